"""The on-chip array: setting it up, and judging what was measured of it."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from arraycal.arrays import ComplexArray
from arraycal.codes.hadamard import superpose
from arraycal.device.driver import Device
from arraycal.device.rates import OSCILLATOR_AMPLITUDE
from arraycal.device.registers import SELF_TEST
from arraycal.errors import InputError, NoResultError
from arraycal.estimation.measurement import Measurement
from arraycal.estimation.mismatch import Rmse, mismatch, wrap_degrees
from arraycal.estimation.rectangular import needs_sharp_chips
from arraycal.theory.accuracy import predict
from arraycal.theory.covariance import noise_covariance

# Above this the rounding of chips to 12 bits, which the prediction leaves out, begins to count.
MAX_SNR_DB = 55.0
MAX_SPREAD_DB = 40.0
MAX_CLOCK_PPM = 200.0

_ADC_LIMIT = 2040
_NOISE_LEVELS = range(9, 0, -1)
# The noise is a sum of three uniform parts, so it never passes this many times its RMS.
_NOISE_CREST = 3
_SMALLEST_GAIN_STEPS = 8


@dataclass(frozen=True, eq=False, kw_only=True)
class SelfTest:
    """What the on-chip array sends. The receiver is told none of it.

    Attributes:
        gains: The elements' complex gains (V,), in any unit. By default they are random.
        gain_spread_db: The range of random gains, which lie evenly in it, at uniform phases.
        snr_db: Ev/N0 of an element of mean power, over all the periods of a capture.
        delay_chips: The code's delay, rounded to a sample. By default it is random.
        frequency_offset_hz: The carrier's. By default 2 to 3 cycles a period, of either sign.
        clock_error_ppm: How much faster than the array's the receiver's clock runs.
        drift_hz_per_s: How fast the carrier slides, from the start of the test on.
        seed: Draws whatever is random.

    Raises:
        InputError: The spread, the SNR or the clock error is out of range.
    """

    gains: ArrayLike | None = None
    gain_spread_db: float = 3.0
    snr_db: float = 30.0
    delay_chips: float | None = None
    frequency_offset_hz: float | None = None
    clock_error_ppm: float = 0.0
    drift_hz_per_s: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        for name, value, lowest, highest in (
            ("gain spread in dB", self.gain_spread_db, 0, MAX_SPREAD_DB),
            ("SNR in dB", self.snr_db, -MAX_SNR_DB, MAX_SNR_DB),
            ("clock error in ppm", self.clock_error_ppm, -MAX_CLOCK_PPM, MAX_CLOCK_PPM),
        ):
            if not lowest <= value <= highest:
                raise InputError(
                    f"the self-test's {name} must be from {lowest:g} to {highest:g}, not {value:g}"
                )


@dataclass(frozen=True, eq=False, kw_only=True)
class Preset:
    """What the on-chip array was set to, after rounding. Its SNR is over `periods`."""

    gains: ComplexArray
    snr_db: float
    delay_chips: float
    frequency_offset_hz: float
    drift_hz_per_s: float = 0.0
    periods: int | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class SelfTestVerdict:
    """A measurement against the preset gains.

    Attributes:
        preset: The truth.
        rmse: The RMS error over the elements, against element 1; NaN where there is none.
        theory: What `predict` gives for that.
        error_ratio: The RMS error over its prediction, with the part common to all removed. One
            capture's `rmse` swings with element 1's own noise, and this does not.
        highest_ratio: The most that passes.
    """

    preset: Preset
    rmse: Rmse
    theory: Rmse
    error_ratio: float
    highest_ratio: float

    @property
    def passed(self) -> bool:
        """Whether the gains were recovered within the predicted error."""
        return self.error_ratio <= self.highest_ratio


def periods_to_test(device: Device, periods: int) -> int:
    """`periods`, raised where it can be so that each of two captures adds an even number.

    The mixer's image then cancels within each capture: see `_clear_of_the_image`.
    """
    return min(4 * math.ceil(periods / 4), device.max_periods)


@contextlib.contextmanager
def running(device: Device, test: SelfTest, periods: int) -> Iterator[Preset]:
    """Listen to the on-chip array, with all weights 1. The ADC and old weights return after."""
    plan, block = device.plan, device.self_test()
    random = np.random.default_rng(test.seed)
    levels_db, turns = random.uniform(-0.5, 0.5, (2, plan.elements))
    drawn = 10 ** (test.gain_spread_db * levels_db / 20) * np.exp(2j * np.pi * turns)
    shape = drawn if test.gains is None else np.asarray(test.gains, dtype=np.complex128)
    if shape.shape != (plan.elements,) or not 0 < np.abs(shape).max() < math.inf:
        raise InputError(f"the self-test needs {plan.elements} finite gains, not all zero")
    delay_chips = random.uniform(0, plan.length)
    cycles = random.choice([-1, 1]) * random.uniform(2, 3)
    cycles = _clear_of_the_image(
        device, cycles / 10 if needs_sharp_chips(plan) or plan.length < 15 else cycles
    )
    delay_chips = delay_chips if test.delay_chips is None else test.delay_chips
    offset_hz = test.frequency_offset_hz
    if offset_hz is None:
        offset_hz = cycles / device.period_s
    if not (0 <= delay_chips < plan.length and abs(offset_hz) <= device.chip_rate_hz):
        raise InputError(
            f"the self-test's delay must be from 0 to under {plan.length} chips, and its carrier "
            f"offset within {device.chip_rate_hz:,.0f} Hz"
        )
    features = block.read_fields("features")
    level, gains, snr_at_unity = _levels(device, shape, test.snr_db, periods, features)
    drift, drift_hz_per_s = _drift(device, test.drift_hz_per_s, features["drift_bits"])
    samples_per_chip = device.sample_rate_hz / device.chip_rate_hz
    delay_samples = round(delay_chips * samples_per_chip)

    weights = device.weights()
    try:
        device.set_weights(np.ones(plan.elements))
        gains = block.write_complex("gains", gains, features["gain_bits"])
        block.write("control", 1, device.frequency_word_at(offset_hz), level)
        device.restart(delay_samples, -test.clock_error_ppm)
        if features["drift_bits"]:
            block.write("drift", step=drift)
        if device.generator.read_fields("flags")["overrun"]:
            raise InputError("the self-test array cannot run at this chip rate: use the built one")
        yield Preset(
            gains=gains,
            snr_db=10 * math.log10(snr_at_unity * np.mean(np.abs(gains) ** 2)),
            delay_chips=delay_samples / samples_per_chip,
            frequency_offset_hz=offset_hz,
            drift_hz_per_s=drift_hz_per_s,
            periods=periods,
        )
    finally:
        # If the line has failed, the first error is the one to tell.
        with contextlib.suppress(NoResultError):
            block.write("control", enable=0)
            if drift:
                block.write("drift", step=0)
            device.set_weights(weights)


def judge(measurement: Measurement, preset: Preset) -> SelfTestVerdict:
    """Compare `measurement` with the gains that were set, and with theory."""
    plan, truth, measured = measurement.plan, preset.gains, measurement.gains
    scale = np.vdot(truth, measured) / np.vdot(truth, truth)
    error_power = np.sum(np.abs(measured / scale - truth) ** 2)
    noise = noise_covariance(plan)
    common = np.vdot(truth, noise.times(truth)).real / np.vdot(truth, truth).real
    # More periods than planned are added to reach an accuracy.
    added = measurement.details["periods"] / preset.periods if preset.periods else 1
    snr_db = preset.snr_db + 10 * math.log10(added)
    unit = np.mean(np.abs(truth) ** 2) / 10 ** (snr_db / 10)
    degrees = plan.elements - 1
    ratio = math.sqrt(error_power / (unit * (noise.diagonal.sum() - common))) if degrees else 0.0

    rmse = theory = Rmse(math.nan, math.nan)
    if degrees and truth.all():
        got, wanted = mismatch(measured), mismatch(truth)
        errors = got.gain_db - wanted.gain_db, wrap_degrees(got.phase_deg - wanted.phase_deg)
        rmse = Rmse(*(math.sqrt(np.mean(error[1:] ** 2)) for error in errors))
        prediction = predict(plan, snr_db, gains=truth)
        theory = Rmse(prediction.gain_rmse_db, prediction.phase_rmse_deg)
    # A tenth for timing and rounding, and four sigmas of chance. Zero forcing's shared noise is
    # one large part where V nears L, which leaves fewer independent ones.
    shared = plan.elements * (noise.diagonal[0] - 1)
    independent = (degrees + shared) ** 2 / max(degrees + shared**2 + 2 * shared, 1e-9)
    highest = 1.1 + 2 / math.sqrt(max(independent, 1))
    return SelfTestVerdict(
        preset=preset, rmse=rmse, theory=theory, error_ratio=ratio, highest_ratio=highest
    )


def _clear_of_the_image(device: Device, cycles: float) -> float:
    """An offset near `cycles` a period at which the mixer's image changes sign every period.

    A chip of few samples lets some of the image through, which theory leaves out. At this offset
    it cancels between periods. The result lies between the same two half cycles as `cycles`.
    """
    if_cycles = device.frequency_word / device.chip_step * device.plan.length
    return math.floor(2 * cycles) / 2 + (0.25 - if_cycles) % 0.5


def _drift(device: Device, drift_hz_per_s: float, drift_bits: int) -> tuple[int, float]:
    """The word for the `drift` register, and the drift that it gives."""
    if not drift_bits:
        if drift_hz_per_s:
            raise InputError("this board's self-test has no drift: build and load it again")
        return 0, 0.0
    step_hz_per_s = device.sample_rate_hz * device.chip_rate_hz / 2**drift_bits
    most = 2 ** (SELF_TEST["drift"].field("step").width - 1) - 1
    if not abs(drift_hz_per_s) <= most * step_hz_per_s:
        raise InputError(
            f"this board's self-test drifts by at most {most * step_hz_per_s:,.0f} Hz/s, not "
            f"{drift_hz_per_s:g}"
        )
    word = round(drift_hz_per_s / step_hz_per_s)
    return word, word * step_hz_per_s


def _levels(
    device: Device, shape: ComplexArray, snr_db: float, periods: int, features: dict[str, int]
) -> tuple[int, ComplexArray, float]:
    """The loudest noise that leaves the ADC unclipped, the gains for it, and gain 1's SNR."""
    shape = shape / np.abs(shape).max()
    shape /= np.sqrt(np.mean(np.abs(shape) ** 2))
    # Leave room for corrections, which may line the phases up or leave them in any order.
    waveforms = superpose(device.plan, np.array([shape, np.abs(shape)]))
    crest = max(np.abs(waveforms).max(), min(np.abs(shape).sum(), 3.5 * math.sqrt(len(shape))))
    counts = 2 ** features["amplitude_bits"] * OSCILLATOR_AMPLITUDE / (OSCILLATOR_AMPLITUDE + 1)
    samples = periods * device.period_s * device.sample_rate_hz
    for level in _NOISE_LEVELS:
        noise_rms = 2.0 ** (level - 1)
        snr_at_unity = counts**2 * samples / (4 * (noise_rms**2 + 1 / 12))
        gain = math.sqrt(10 ** (snr_db / 10) / snr_at_unity)
        if gain * 2 ** (features["gain_bits"] - 1) < _SMALLEST_GAIN_STEPS:
            raise InputError(f"this board's self-test cannot go down to {snr_db:g} dB: raise it")
        peak = gain * counts * crest + _NOISE_CREST * noise_rms
        if peak <= _ADC_LIMIT and gain * np.abs(shape).max() < 1:
            return level, gain * shape, snr_at_unity
    raise InputError(f"this board's self-test cannot reach {snr_db:g} dB: lower it, or add periods")
