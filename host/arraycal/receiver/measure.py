"""From a source to a measurement: runs the stages, and names what went wrong."""

import itertools
import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from arraycal.codes.plan import Plan
from arraycal.errors import ArgumentError, Refusal
from arraycal.estimation.calibration import phase_rmse
from arraycal.estimation.measurement import Measurement
from arraycal.estimation.search_range import NEAR_CYCLES, default_search_hz
from arraycal.estimation.verdict import Verdict, check_quiet_lags, judge
from arraycal.files.atomic import StrPath
from arraycal.progress import Progress, silent
from arraycal.receiver.acquisition import widest_search_hz
from arraycal.receiver.diagnosis import true_cause
from arraycal.receiver.reader import Reader
from arraycal.receiver.segments import Follower
from arraycal.receiver.summary import summarise
from arraycal.receiver.tuning import MIN_PERIODS, Tuning
from arraycal.sources import Source

# The verdict tries whole cycles a period for about a second.
_CYCLE_CELLS = 2**20
_PROGRESS_SAMPLES = 2**25
# The accuracy is looked at again when it should have been reached, but after a tenth more periods
# at least, and after four times as many at most.
_LEAST_GROWTH, _MOST_GROWTH = 1.1, 4.0
# A stale start is a small part of a recording. After a later change, neither part is the array.
_MOST_STALE = 1 / 3


def measure_recording(
    recording: Source,
    plan: Plan,
    chip_rate_hz: float,
    *,
    if_frequency_hz: float = 0.0,
    search_hz: float | None = None,
    carrier_hz: float | None = None,
    phase_rmse_deg: float | None = None,
    conjugate: bool = False,
    plot: StrPath | None = None,
    progress: Progress = silent,
) -> Measurement:
    """Measure every element's gain from samples that have no synchronisation.

    The samples are read once, in bounded memory. Whatever part of them is good is used, and the
    result's warnings and details say what was left out.

    Args:
        recording: From `open_recording` or `Recording.from_array`, or a live source.
        plan: What the elements sent.
        chip_rate_hz: The nominal chip rate. The clocks may differ by 100 ppm.
        if_frequency_hz: Where the carrier should lie in the recording, once it is not mirrored.
        search_hz: How far from there to look. By default, as far as a crystal can be off.
        carrier_hz: The frequency on the air. The default search is at least 30 ppm of it.
        phase_rmse_deg: Stop reading once the phases against the array's mean are this accurate.
        conjugate: The spectrum is mirrored, by swapped I and Q or a high-side oscillator.
        plot: Where to draw the delay profile, the carrier and what was left out. It is also drawn
            when a signal is tracked and then refused.
        progress: Takes news of a long run.

    Returns:
        The gains, for `assess`.

    Raises:
        InputError: The rates do not suit the plan, or the samples are too few or are not numbers.
        NoResultError: There is no signal, or one whose numbers could not be trusted.

    Example:
        >>> plan = arraycal.recommend_plan(3)
        >>> chips = np.array([1, 1j, -1j]) @ [plan.chips(element) for element in (1, 2, 3)]
        >>> samples = np.tile(np.repeat(chips, 4), 200)[100:]
        >>> noise = np.random.default_rng(0).normal(0, 0.2, (len(samples), 2)) @ [1, 1j]
        >>> recording = arraycal.Recording.from_array(samples + noise, sample_rate_hz=4e6)
        >>> measurement = arraycal.measure_recording(recording, plan, chip_rate_hz=1e6)
        >>> arraycal.assess(measurement).phase_deg.round().tolist()
        [0.0, 90.0, -90.0]
    """
    tuning = _tuning(
        recording, plan, chip_rate_hz, if_frequency_hz, search_hz, carrier_hz, conjugate
    )
    if phase_rmse_deg is not None and not 0 < phase_rmse_deg < math.inf:
        raise ArgumentError("the phase RMSE must be above zero", "phase_rmse_deg")
    if plot is not None:
        from arraycal.receiver.plot import check_plot_path, plot_diagnostics

        check_plot_path(plot)
    follower, verdict = Follower(tuning, Reader(recording)), None
    try:
        with closing(follower.reader), _diagnosed(tuning, follower, conjugate):
            verdict = _listen(tuning, follower, recording.sample_count, phase_rmse_deg, progress)
            follower.history.finish()
            verdict = _without_stale(tuning, follower, verdict or _verdict(tuning, follower))
    finally:
        if plot is not None and follower.fold.periods >= MIN_PERIODS:
            plot_diagnostics(plot, tuning, follower, verdict, conjugate)
    return summarise(
        tuning, follower, verdict, conjugate, tuple(recording.warnings), phase_rmse_deg
    )


class Interval(NamedTuple):
    """A stretch of a source, in seconds, and what was measured in it or why nothing was."""

    start_s: float
    end_s: float
    outcome: Measurement | Refusal


def measure_intervals(
    source: Source,
    plan: Plan,
    chip_rate_hz: float,
    interval_s: float,
    *,
    if_frequency_hz: float = 0.0,
    search_hz: float | None = None,
    carrier_hz: float | None = None,
    conjugate: bool = False,
) -> Iterator[Interval]:
    """Measure each `interval_s` of a source by itself, as `measure_recording` would.

    The signal is followed from one interval into the next, so it is sought only once, and the
    elements keep their numbers when one of them dies. The source's own warnings are not passed on.
    """
    tuning = _tuning(source, plan, chip_rate_hz, if_frequency_hz, search_hz, carrier_hz, conjugate)
    samples = interval_s * source.sample_rate_hz
    if not (MIN_PERIODS + 1) * tuning.period <= samples < math.inf:
        least_s = (MIN_PERIODS + 1) * plan.length / chip_rate_hz
        raise ArgumentError(f"an interval must last at least {least_s:.3g} s", "interval_s")
    follower = Follower(tuning, Reader(source))
    with closing(follower.reader):
        for number in itertools.count(1):
            start = follower.reached
            try:
                with _diagnosed(tuning, follower, conjugate):
                    for _ in follower.windows(number * samples):
                        pass
                    if follower.reached - start < (MIN_PERIODS - 0.5) * tuning.period:
                        return
                    follower.history.finish()
                    verdict = _verdict(tuning, follower)
                    # In a later interval such a change is the array's, and must be shown.
                    if number == 1:
                        verdict = _without_stale(tuning, follower, verdict)
                follower.plan_lag = verdict.plan_lag
                outcome: Measurement | Refusal = summarise(
                    tuning, follower, verdict, conjugate, (), None
                )
            except (Refusal, ArgumentError) as error:
                # Values that are not numbers spoil their interval, and no other.
                outcome = error if isinstance(error, Refusal) else Refusal("no_signal", str(error))
                follower.skip(number * samples)
            yield Interval(
                follower.reader.time_s(start), follower.reader.time_s(follower.reached), outcome
            )
            follower.start_again()


@contextmanager
def _diagnosed(tuning: Tuning, follower: Follower, conjugate: bool) -> Iterator[None]:
    """Replace a refusal with its true cause, where the samples show one."""
    try:
        yield
    except Refusal as refusal:
        if not follower.fold.periods and follower.cleaner.complaint:
            raise follower.cleaner.complaint from None
        if follower.specimen is None:
            raise
        given = None if refusal.cause == "no_signal" else refusal
        raise true_cause(tuning, follower.specimen, given, conjugate) from None


def _tuning(
    source: Source,
    plan: Plan,
    chip_rate_hz: float,
    if_frequency_hz: float,
    search_hz: float | None,
    carrier_hz: float | None,
    conjugate: bool,
) -> Tuning:
    rate = source.sample_rate_hz
    # Real samples have both sides of the spectrum, so only complex ones move when mirrored.
    centre_hz = -if_frequency_hz if conjugate and source.is_complex else if_frequency_hz
    tuning = Tuning(plan, rate, source.is_complex, chip_rate_hz, centre_hz, search_hz or 0.0)
    widest_hz = widest_search_hz(plan.length, chip_rate_hz)
    if search_hz is None:
        wanted_hz = default_search_hz(plan, chip_rate_hz, carrier_hz)
        tuning = replace(tuning, search_hz=min(wanted_hz, rate / 2, widest_hz))
    elif search_hz > widest_hz:
        raise ArgumentError(
            f"the search is too wide for so long a code: centre it with the IF, and keep it under "
            f"{widest_hz:.3g} Hz",
            "search_hz",
        )
    if source.sample_count is not None:
        tuning.check_length(source.sample_count)
    check_quiet_lags(plan)
    return tuning


def _listen(
    tuning: Tuning,
    follower: Follower,
    total: int | None,
    phase_rmse_deg: float | None,
    progress: Progress,
) -> Verdict | None:
    """Follow the source to its end, or return the verdict that is accurate enough before that."""
    reported, next_look = 0.0, float(MIN_PERIODS)
    for _ in follower.windows():
        if follower.reached - reported > _PROGRESS_SAMPLES:
            reported = follower.reached
            done = (
                f"{reported / total:.0%} of the recording"
                if total
                else f"{reported / tuning.sample_rate_hz:.0f} s"
            )
            progress(f"tracked {done}" if follower.fold.periods else f"no signal in {done}")
        if phase_rmse_deg is None or follower.fold.periods < next_look:
            continue
        growth = _MOST_GROWTH
        try:
            verdict = _verdict(tuning, follower)
            growth = (phase_rmse(verdict.measurement(tuning.chip_rate_hz)) / phase_rmse_deg) ** 2
            if growth <= 1:
                return verdict
        except Refusal as refusal:
            if refusal.cause not in ("too_weak", "ambiguous_carrier"):
                raise
        next_look = follower.fold.periods * float(np.clip(growth, _LEAST_GROWTH, _MOST_GROWTH))
    return None


def _without_stale(tuning: Tuning, follower: Follower, verdict: Verdict) -> Verdict:
    """Leave out a start in which most elements had other gains, as a radio's stale buffer does."""
    changed_at = verdict.steadiness.changed_at
    if not changed_at * tuning.period < _MOST_STALE * follower.reached:
        return verdict
    follower.plan_lag = verdict.plan_lag
    follower.fold = follower.fold.since(changed_at)
    follower.history.discard((changed_at + 0.5) * tuning.period)
    return _verdict(tuning, follower)


def _verdict(tuning: Tuning, follower: Follower) -> Verdict:
    follower.clipping.check()
    if not follower.fold.periods:
        raise Refusal("no_signal", "no signal: the signal that was being followed has gone")
    if follower.fold.periods < MIN_PERIODS:
        raise Refusal(
            "too_weak",
            f"only one period of the signal is whole, and at least {MIN_PERIODS} are needed to "
            "measure the noise: record for longer",
        )
    length = tuning.plan.length
    offset = tuning.cycles(follower.history.carrier()[0] * tuning.sample_rate_hz - tuning.centre_hz)
    search = tuning.cycles(tuning.search_hz) + 1
    most = min(length // 2, max(NEAR_CYCLES, _CYCLE_CELLS // length))
    low, high = np.clip([-search - offset, search - offset], [-most, 1], [-1, most])
    return judge(tuning.plan, follower.fold, range(int(low), int(high) + 1), follower.plan_lag)
