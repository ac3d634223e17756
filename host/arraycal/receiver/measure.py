"""From a recording to a measurement: runs the stages, and names what went wrong."""

from dataclasses import replace

import numpy as np

from arraycal.codes.plan import Plan
from arraycal.errors import NoResultError
from arraycal.estimation.alignment import (
    MismatchError,
    Placement,
    check_alignment,
    check_match,
    check_quiet_lags,
    placements,
)
from arraycal.estimation.fit import Fit, fit_fold
from arraycal.estimation.measurement import Measurement
from arraycal.estimation.pulse import LONG_REACH, USUAL_REACH
from arraycal.files.atomic import StrPath
from arraycal.files.recordings.recording import Recording
from arraycal.progress import Progress, silent
from arraycal.receiver.acquisition import FALSE_ALARM_RATE, acquire
from arraycal.receiver.levels import LevelMeter
from arraycal.receiver.summary import summarise
from arraycal.receiver.tracking import Tracker
from arraycal.receiver.tuning import Tuning, default_search_hz

_MOST_CYCLES = 64
_RETUNINGS = 4
_SLOW_ELEMENTS = 1500
_LEAST_LEAD = 12.0


def measure_recording(
    recording: Recording,
    plan: Plan,
    chip_rate_hz: float,
    *,
    if_frequency_hz: float = 0.0,
    search_hz: float | None = None,
    conjugate: bool = False,
    plot: StrPath | None = None,
    progress: Progress = silent,
) -> Measurement:
    """Measure every element's gain from a recording that has no synchronisation.

    Args:
        recording: From `open_recording` or `Recording.from_array`.
        plan: What the elements sent.
        chip_rate_hz: The nominal chip rate. The clocks may differ by 100 ppm.
        if_frequency_hz: Where the carrier should lie in the recording, once it is not mirrored.
        search_hz: How far from there to look; by default 16 cycles a period.
        conjugate: The spectrum is mirrored, by swapped I and Q or a high-side oscillator.
        plot: Where to draw the delay profile and the carrier's phase. It is also drawn when a
            signal is tracked and then refused for its sequence or its alignment.
        progress: Takes news of a long run.

    Raises:
        NoResultError: There is no signal, or one whose numbers could not be trusted.
    """
    if search_hz is None:
        search_hz = default_search_hz(plan, chip_rate_hz)
    # Real samples have both sides of the spectrum, so only complex ones move when mirrored.
    centre_hz = -if_frequency_hz if conjugate and recording.is_complex else if_frequency_hz
    tuning = Tuning(recording, plan, chip_rate_hz, centre_hz, search_hz)
    if plot is not None:
        from arraycal.receiver.plot import check_plot_path, plot_diagnostics

        check_plot_path(plot)
    check_quiet_lags(plan)
    if plan.elements > _SLOW_ELEMENTS:
        progress(f"fitting {plan.elements:,} elements may take minutes")
    meter = LevelMeter(recording)
    tracker, lag = None, 0.0
    try:
        try:
            tracker = _tracker(tuning, meter)
            lag, fit = _identify(tuning, tracker)
        except NoResultError:
            _check_mirror(tuning, conjugate)
            raise
        locked = tracker.fold.periods
        tracker.finish(progress)
        if tracker.fold.periods > locked:
            lag, fit = _fitted(plan, tracker)
        if fit.noise.misfit and plan.length > 4 * USUAL_REACH:
            # A pulse that is cut short bends to make up for it, and that bends the gains.
            longer = fit_fold(plan, tracker.fold, lag, LONG_REACH)
            fit = longer if longer.noise.level < 0.8 * fit.noise.level else fit
        check_alignment(plan, fit)
    finally:
        if plot is not None and tracker is not None:
            plot_diagnostics(plot, tuning, tracker.fold, tracker.history, conjugate)
    return summarise(tuning, meter, tracker, lag, fit, conjugate)


def _tracker(tuning: Tuning, meter: LevelMeter) -> Tracker:
    detection = acquire(tuning, meter)
    if detection is None:
        raise NoResultError(
            f"no signal: nothing stands above the noise within {tuning.search_hz:.6g} Hz of the IF "
            f"(false-alarm rate {FALSE_ALARM_RATE:g}). Check the rates, --format, --if-frequency "
            "and the sequence; widen --search-hz; or skip a silent beginning with --start"
        )
    return Tracker(tuning, meter, detection)


def _fitted(plan: Plan, tracker: Tracker) -> tuple[float, Fit]:
    lag = placements(plan, tracker.fold, range(1))[0].lag
    fit = fit_fold(plan, tracker.fold, lag)
    check_match(plan, fit)
    return lag, fit


def _identify(tuning: Tuning, tracker: Tracker) -> tuple[float, Fit]:
    """Settle the carrier's whole cycles a period, and fit the periods tracked so far.

    A wrong number of cycles spreads the signal over all lags. Acquisition sees that well, unless
    the plan leaves few lags quiet; then the likeliest few are tried until one explains the signal.
    """
    ranked = placements(tuning.plan, tracker.fold, _cycles_in_reach(tuning, tracker))
    tuned = 0
    for rank, place in enumerate(ranked[:_RETUNINGS]):
        if place.cycles != tuned:
            tracker.retune(place.cycles - tuned)
            tuned = place.cycles
        try:
            found = _fitted(tuning.plan, tracker)
        except MismatchError:
            if rank + 1 == len(ranked[:_RETUNINGS]) or _far_behind(ranked[rank + 1], ranked[0]):
                raise
        else:
            break
    if any(place.energy - other.energy < _LEAST_LEAD for other in ranked[rank + 1 :]):
        raise NoResultError(
            "ambiguous carrier: the plan fits about as well whole cycles a period away. Check the "
            "sequence and its length, record a stronger signal, narrow --search-hz, or "
            "leave more lags quiet"
        )
    return found


def _far_behind(place: Placement, best: Placement) -> bool:
    return place.energy < 0.9 * best.energy


def _cycles_in_reach(tuning: Tuning, tracker: Tracker) -> range:
    """The moves of the carrier that keep it within the search, or a cycle beyond."""
    rate = tuning.recording.sample_rate_hz
    offset = (tracker.history.frequency - tuning.centre_hz / rate) * tuning.period
    search = tuning.search_hz / rate * tuning.period + 1
    most = min(_MOST_CYCLES, tuning.plan.length // 2)
    low, high = np.clip([-search - offset, search - offset], [-most, 1], [-1, most])
    return range(int(low), int(high) + 1)


def _check_mirror(tuning: Tuning, conjugate: bool) -> None:
    """Raise if the signal that could not be found lies on the other side of zero."""
    if not tuning.recording.is_complex or tuning.centre_hz == 0:
        return
    mirror = replace(tuning, centre_hz=-tuning.centre_hz)
    try:
        tracker = _tracker(mirror, LevelMeter(mirror.recording))
        _identify(mirror, tracker)
    except NoResultError:
        return
    found_hz = tracker.history.frequency * tuning.recording.sample_rate_hz
    raise NoResultError(
        f"the signal is on the mirror frequency, at {found_hz:.6g} Hz in the file. Either the "
        "spectrum is mirrored (I and Q swapped, or a high-side oscillator), which negates every "
        f"phase: {'leave out' if conjugate else 'add'} --conjugate. Or --if-frequency has the "
        "wrong sign"
    ) from None
