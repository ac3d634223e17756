"""A whole calibration through a board: acquire, measure, and perhaps correct and measure again."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np

from arraycal.arrays import ComplexArray
from arraycal.beam.corrections import corrections
from arraycal.device.acquisition.loop import Acquisition
from arraycal.device.driver import Device
from arraycal.device.self_test import SelfTest, SelfTestVerdict, judge, periods_to_test, running
from arraycal.errors import InputError, NoResultError
from arraycal.estimation.calibration import assess
from arraycal.estimation.captured import CapturedPeaks
from arraycal.estimation.geometry import Geometry
from arraycal.estimation.measurement import Measurement
from arraycal.estimation.mismatch import Rmse
from arraycal.estimation.rectangular import needs_sharp_chips
from arraycal.limits import check_range
from arraycal.progress import Progress, silent

DEFAULT_PERIODS = 4

Corrector = Callable[[Measurement], ComplexArray]


@dataclass(frozen=True, eq=False, kw_only=True)
class CaptureResult:
    """What `capture` found.

    Attributes:
        measurement: The array as it was. `assess` turns it into a table.
        peaks: The peaks that ideal chips would have given, for `save_capture`.
        verdict: With a self-test, how the measurement compares with the preset gains.
        weights: With `apply`, the weights that were written, as the board rounded them.
        remaining: With `apply`, the array measured again with those weights.
    """

    measurement: Measurement
    peaks: CapturedPeaks
    verdict: SelfTestVerdict | None = None
    weights: ComplexArray | None = None
    remaining: Measurement | None = None

    @property
    def weights_ignored(self) -> bool:
        """Whether the second measurement is clearly the first again, with no weights in it."""
        if self.remaining is None or self.weights is None or self.remaining.noise is None:
            return False
        before, after = self.measurement.gains, self.remaining.gains
        unchanged, changed = (_misfit(after, model) for model in (before, before * self.weights))
        return changed > 2 * unchanged + 20 * self.remaining.noise.diagonal.mean()

    def remaining_error(self, geometry: Geometry | None = None) -> Rmse:
        """How far the elements still are from the array's mean, with the corrections applied.

        Args:
            geometry: The paths to the probe, if the corrections were chosen with them removed.

        Returns:
            The RMS gain in dB and the RMS phase in degrees, over the elements that are not dead.

        Raises:
            InputError: No corrections were applied, or the geometry does not fit the plan.
            NoResultError: No steady element stands above the noise.
        """
        if self.remaining is None:
            raise InputError("nothing was corrected: capture with `apply`")
        table = assess(self.remaining, "mean", geometry=geometry)
        return Rmse(*(float(np.sqrt(np.nanmean(x**2))) for x in (table.gain_db, table.phase_deg)))


def capture(
    device: Device,
    *,
    periods: int | None = None,
    code_delay_chips: float | None = None,
    self_test: SelfTest | None = None,
    apply: bool | Corrector = False,
    progress: Progress = silent,
    search_hz: float | None = None,
    phase_rmse_deg: float | None = None,
    hold: bool = True,
    hold_gain_octaves: int = 0,
) -> CaptureResult:
    """Find the array's signal and measure every element.

    Args:
        device: From `connect`.
        periods: The periods added: by default 4, or as many as the board allows. The noise is
            measured between two captures, so 1 is taken as 2. A self-test rounds them up to a
            multiple of 4.
        code_delay_chips: The delay after the board's generator, if it is known to a third of a
            chip. It settles an ambiguous alignment.
        self_test: Measure the board's on-chip array in place of its ADC input.
        apply: Measure with all weights 1, write corrections, and measure again. A function
            chooses the weights itself, each of magnitude at most 1.
        progress: Takes a line for each step.
        search_hz: How far from the IF to look for the carrier: by default 50 kHz, or 16 cycles a
            period if that is more.
        phase_rmse_deg: Go on adding captures until the phases against the array's mean are this
            accurate. If that is out of reach, the result has a warning.
        hold: Use the receiver's hold loop, if it has one. Otherwise the host steers.
        hold_gain_octaves: From -2 to 1. Each step up doubles the loop's bandwidth.

    Returns:
        The measurement, and what the self-test and the corrections showed.

    Raises:
        InputError: An argument does not suit this receiver, or it cannot run the self-test.
        NoResultError: There is no signal, it would not hold still, the alignment is ambiguous, or
            the line failed.
    """
    plan = device.plan
    periods = min(DEFAULT_PERIODS, device.max_periods) if periods is None else periods
    check_range("the number of periods on this board", periods, 1, device.max_periods)
    retries, warnings = device.bus.retries, []
    with ExitStack() as stack:
        preset = None
        if self_test is not None:
            if device.generator_is_apart:
                raise InputError("a self-test uses the board's own generator: name no other")
            periods = periods_to_test(device, periods)
            preset = stack.enter_context(running(device, self_test, max(periods, 2)))
            if needs_sharp_chips(plan) and code_delay_chips is None:
                code_delay_chips = preset.delay_chips
        acquisition = Acquisition(
            device,
            periods,
            code_delay_chips,
            progress,
            search_hz=search_hz,
            phase_rmse_deg=phase_rmse_deg,
            hold=hold,
            hold_gain_octaves=hold_gain_octaves,
        )
        stack.enter_context(acquisition)
        if preset is None:
            if device.has_self_test:
                device.self_test().write("control", enable=0)
            device.restart()
            if apply:
                stack.enter_context(_restored_on_failure(device, device.weights()))
                device.set_weights(np.ones(plan.elements))
            elif not device.codes_are_alike():
                warnings.append("the board's weights are not all alike, and were left in use")

        reading = acquisition.measure()
        result = CaptureResult(
            measurement=reading.measurement,
            peaks=reading.peaks,
            verdict=None if preset is None else judge(reading.measurement, preset),
        )
        if apply:
            progress("applying the corrections")
            choose = apply if callable(apply) else _equalise
            written = device.set_weights(choose(reading.measurement))
            result = replace(result, weights=written, remaining=acquisition.measure().measurement)
    if repeats := device.bus.retries - retries:
        warnings.append(f"{repeats} frame(s) had to be sent again: the result is not affected")
    told = (*result.measurement.warnings, *warnings)
    return replace(result, measurement=replace(result.measurement, warnings=told))


@contextmanager
def _restored_on_failure(device: Device, weights: ComplexArray) -> Iterator[None]:
    """Weights that could not be checked must not replace the ones that were in use."""
    try:
        yield
    except BaseException:
        with suppress(NoResultError):
            device.set_weights(weights)
        raise


def _equalise(measurement: Measurement) -> ComplexArray:
    return corrections(assess(measurement, "mean")).weights


def _misfit(values: ComplexArray, model: ComplexArray) -> float:
    """The energy of `values` that no multiple of `model` explains."""
    explained = abs(np.vdot(model, values)) ** 2 / np.vdot(model, model).real
    return float(np.vdot(values, values).real - explained)
