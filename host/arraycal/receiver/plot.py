"""The diagnostic plot: the delay profile with the planned lags, and the signal's course in time."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from arraycal.errors import InputError
from arraycal.estimation import spectra
from arraycal.estimation.alignment import OVERSAMPLING, delay_profile, locate, placements
from arraycal.estimation.status import unsteady
from arraycal.estimation.verdict import Verdict
from arraycal.files.atomic import StrPath, replacing
from arraycal.receiver.segments import Follower
from arraycal.receiver.summary import LOSS_WORDS, named_tones
from arraycal.receiver.tuning import Tuning

_SUFFIXES = (".png", ".svg", ".pdf")
_SHOWN_RANGE_DB = 60
_MOST_LABELS = 8


def check_plot_path(path: StrPath) -> None:
    """Refuse a name that gives no picture format, before any work is done."""
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"the plot's name must end in {', '.join(_SUFFIXES)}, unlike {path}")


def plot_diagnostics(
    path: StrPath, tuning: Tuning, follower: Follower, verdict: Verdict | None, conjugate: bool
) -> None:
    """Draw what was tracked. Without a verdict, the plan is put where it fits best."""
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    profile, level, carrier = figure.subplots(3, height_ratios=(5, 2, 2))
    level.sharex(carrier)
    _draw_profile(profile, tuning, follower, verdict)
    _draw_course(level, carrier, tuning, follower, verdict.cycles if verdict else 0, conjugate)
    for axes in (profile, level, carrier):
        axes.grid(alpha=0.3)
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=100)


def _draw_profile(axes: Axes, tuning: Tuning, follower: Follower, verdict: Verdict | None) -> None:
    plan, fold = tuning.plan, follower.fold.retuned(verdict.cycles if verdict else 0)
    if verdict is None:
        lag = locate(plan, fold, placements(plan, fold, range(1))[0]).lag
    else:
        lag = verdict.plan_lag
    # Half of the quiet end goes in front, so that both ends of the array are seen.
    lead = (plan.length - plan.offsets[-1]) // 2
    profile = np.roll(delay_profile(plan, fold), round((lead - lag) * OVERSAMPLING))
    planned = (np.array(plan.offsets) + lead) * OVERSAMPLING
    # Every code leaks the same constant into all other lags. The fit removes it, so the plot does.
    leak = profile[planned].sum() / (plan.length - plan.elements + 1)
    level_db = 10 * np.log10(spectra.power(profile + leak) + 1e-30)
    lags = np.arange(len(level_db)) / OVERSAMPLING - lead
    axes.plot(lags, level_db, linewidth=0.6, label="correlation")
    bottom = max(-10, level_db.max() - _SHOWN_RANGE_DB)
    marked = np.maximum(level_db[planned], bottom)
    axes.plot(lags[planned], marked, "o", markersize=3, clip_on=False, label="planned lags")
    faulty = np.flatnonzero(unsteady(verdict.steadiness.faults if verdict else ()))
    if verdict and len(faulty):
        places = lags[planned][faulty], marked[faulty]
        axes.plot(*places, "x", color="C3", markersize=9, clip_on=False, label="unsteady")
        for index, x, y in list(zip(faulty, *places, strict=True))[:_MOST_LABELS]:
            text = f"{index + 1}: {verdict.steadiness.faults[index]}"
            axes.annotate(text, (x, y), (5, 7), textcoords="offset points", color="C3")
    axes.set(
        title=f"Delay profile over {fold.periods:,} periods",
        xlabel="lag after element 1 (chips)",
        ylabel="power over noise (dB)",
        xlim=(lags[0], lags[-1]),
        ylim=(bottom, level_db.max() + 0.2 * (level_db.max() - bottom)),
    )
    axes.legend(loc="upper right", ncols=3)


def _draw_course(
    level: Axes, carrier: Axes, tuning: Tuning, follower: Follower, cycles: int, conjugate: bool
) -> None:
    history, time_s = follower.history, follower.reader.time_s
    samples, frequency, snr = history.trace()
    time = [time_s(sample) for sample in samples]
    offset_hz = (
        frequency + cycles / history.first_period
    ) * tuning.sample_rate_hz - tuning.centre_hz
    snr_db = 10 * np.log10(snr / tuning.plan.elements)
    level.plot(time, snr_db, ".", markersize=3)
    carrier.plot(time, -offset_hz if conjugate else offset_hz, ".", markersize=3)
    labelled = set()
    for event in history.events:
        colour = f"C{1 + list(LOSS_WORDS).index(event.cause)}"
        for axes in (level, carrier):
            label = LOSS_WORDS[event.cause].rstrip(",") if event.cause not in labelled else None
            axes.axvspan(
                time_s(event.start), time_s(event.stop), color=colour, alpha=0.3, label=label
            )
            labelled.add(event.cause)
    removed = [
        f"a tone at {tone['frequency_hz']:.0f} Hz" for tone in named_tones(tuning, follower)[:2]
    ]
    removed += ["blanked samples"] * bool(history.blanked)
    level.set(
        title="The periods that were used" + f", without {' and '.join(removed)}" * bool(removed),
        ylabel="SNR of an element\nin a period (dB)",
        ylim=(snr_db.min() - 3, snr_db.max() + 3 + 6 * bool(labelled)),
    )
    level.tick_params(labelbottom=False)
    if labelled:
        level.legend(loc="upper right", ncols=3, fontsize="small")
    carrier.set(
        xlabel="time (s)", ylabel="carrier offset (Hz)", xlim=(time_s(0), time_s(follower.reached))
    )
    carrier.ticklabel_format(useOffset=False)
