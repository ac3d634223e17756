"""The diagnostic plot: the delay profile with the planned lags, and the carrier's phase."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from arraycal.errors import InputError
from arraycal.estimation import spectra
from arraycal.estimation.alignment import OVERSAMPLING, delay_profile, placements
from arraycal.estimation.fold import Fold
from arraycal.files.atomic import StrPath, replacing
from arraycal.receiver.history import History
from arraycal.receiver.tuning import Tuning

_SUFFIXES = (".png", ".svg", ".pdf")
_SHOWN_RANGE_DB = 60


def check_plot_path(path: StrPath) -> None:
    """Refuse a name that gives no picture format, before any work is done."""
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"the plot's name must end in {', '.join(_SUFFIXES)}, unlike {path}")


def plot_diagnostics(
    path: StrPath, tuning: Tuning, fold: Fold, history: History, conjugate: bool
) -> None:
    """Draw what was tracked, with the plan where it fits best."""
    plan = tuning.plan
    lag = placements(plan, fold, range(1))[0].lag
    # Half of the quiet end goes in front, so that both ends of the array are seen.
    lead = (plan.length - plan.offsets[-1]) // 2
    profile = delay_profile(plan, fold)
    # Every code leaks the same constant into all other lags. The fit removes it, so the plot does.
    at_offsets = (np.array(plan.offsets) * OVERSAMPLING + round(lag * OVERSAMPLING)) % len(profile)
    leak = profile[at_offsets].sum() / (plan.length - plan.elements + 1)
    energy = spectra.power(profile + leak)
    level_db = 10 * np.log10(np.roll(energy, round((lead - lag) * OVERSAMPLING)) + 1e-30)
    lags = np.arange(len(level_db)) / OVERSAMPLING - lead
    planned = (np.array(plan.offsets) + lead) * OVERSAMPLING

    figure = Figure(figsize=(10, 6), layout="constrained")
    above, below = figure.subplots(2, height_ratios=(3, 2))
    above.plot(lags, level_db, linewidth=0.6, label="correlation")
    bottom = max(-10, level_db.max() - _SHOWN_RANGE_DB)
    marked = np.maximum(level_db[planned], bottom)
    above.plot(lags[planned], marked, "o", markersize=3, clip_on=False, label="planned lags")
    above.set(
        title=f"Delay profile over {fold.periods:,} periods",
        xlabel="lag after element 1 (chips)",
        ylabel="power over noise (dB)",
        xlim=(lags[0], lags[-1]),
        ylim=(bottom, level_db.max() + 0.2 * (level_db.max() - bottom)),
    )
    above.legend(loc="upper right", ncols=2)

    sign = -1 if conjugate else 1
    rate = tuning.recording.sample_rate_hz
    time, phase = history.trace()
    offset_hz = sign * (history.frequency * rate - tuning.centre_hz)
    unit, per_cycle = ("degrees", 360) if np.ptp(phase) < 2 else ("cycles", 1)
    below.plot(tuning.recording.start_s + time / rate, sign * per_cycle * phase, ".-", markersize=3)
    below.set(
        title=f"Carrier phase, less a steady offset of {offset_hz:+.1f} Hz",
        xlabel="time (s)",
        ylabel=f"phase ({unit})",
    )
    for axes in (above, below):
        axes.grid(alpha=0.3)
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=100)
