"""A whole calibration through a board: acquire, measure, and perhaps correct and measure again."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np

from arraycal.arrays import ComplexArray
from arraycal.beam.corrections import corrections
from arraycal.device.acquisition.loop import Acquisition
from arraycal.device.driver import Device
from arraycal.device.self_test import SelfTest, Verdict, judge, running
from arraycal.errors import InputError, NoResultError
from arraycal.estimation.calibration import assess
from arraycal.estimation.captured import CapturedPeaks
from arraycal.estimation.measurement import Measurement
from arraycal.limits import check_range
from arraycal.progress import Progress, silent

DEFAULT_PERIODS = 4

Corrector = Callable[[Measurement], ComplexArray]


@dataclass(frozen=True, eq=False, kw_only=True)
class CaptureResult:
    """What `capture` found.

    Attributes:
        measurement: The array as it was. `assess` turns it into a table.
        peaks: Its raw peaks, for `save_capture`.
        verdict: With a self-test, how the measurement compares with the preset gains.
        weights: With `apply`, the weights that were written, as the board rounded them.
        remaining: With `apply`, the array measured again with those weights.
    """

    measurement: Measurement
    peaks: CapturedPeaks
    verdict: Verdict | None = None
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


def capture(
    device: Device,
    *,
    periods: int | None = None,
    code_delay_chips: float | None = None,
    self_test: SelfTest | None = None,
    apply: bool | Corrector = False,
    progress: Progress = silent,
) -> CaptureResult:
    """Find the array's signal and measure every element.

    Args:
        device: From `connect`.
        periods: The periods added: by default 4, or as many as the board allows.
        code_delay_chips: The delay after the board's generator, if it is known to a third of a
            chip. It settles an ambiguous alignment.
        self_test: Measure the board's on-chip array in place of its ADC input.
        apply: Measure with all weights 1, write corrections, and measure again. A function
            chooses the weights itself, each of magnitude at most 1.
        progress: Takes a line for each step.

    Returns:
        The measurement and its raw peaks, and what `self_test` and `apply` add.

    Raises:
        NoResultError: There is no signal, the alignment is ambiguous, or the line failed.
        InputError: The periods are more than the board allows, or it cannot run the self-test.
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
            preset = stack.enter_context(running(device, self_test, periods))
            blind = plan.scheme == "walsh" or plan.elements == plan.length
            if blind and code_delay_chips is None:
                code_delay_chips = preset.delay_chips
        acquisition = Acquisition(device, periods, code_delay_chips, progress)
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
