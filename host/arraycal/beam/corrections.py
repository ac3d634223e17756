"""Corrections: the weight to multiply each element's signal by, and its hardware forms."""

import math
from dataclasses import dataclass

import numpy as np

from arraycal.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from arraycal.errors import InputError
from arraycal.estimation.calibration import Calibration
from arraycal.estimation.measurement import name_elements
from arraycal.estimation.status import unsteady
from arraycal.limits import check_range

MAX_BOOST_DB = 15.0
COSTLY_BOOST_DB = 10.0
MAX_WORD_WIDTH = 32
FINEST_STEP = 1e-4
# With a sigma this large, two sigmas reach 60 degrees, where an element adds half of what it could.
MEANINGLESS_SIGMA_DEG = 30.0


@dataclass(frozen=True, kw_only=True)
class Steps:
    """What a phase shifter and an attenuator can be set to. None means any value.

    Attributes:
        phase_step_deg: Code c advances the phase by c steps.
        attenuator_step_db: Code c attenuates by c steps.
        attenuator_range_db: The most that the attenuator can take off.

    Raises:
        InputError: A step or the range is too fine, or too large.
    """

    phase_step_deg: float | None = None
    attenuator_step_db: float | None = None
    attenuator_range_db: float | None = None

    def __post_init__(self) -> None:
        for name, value, highest in (
            ("phase step", self.phase_step_deg, 180),
            ("attenuator step", self.attenuator_step_db, 20),
            ("attenuator range", self.attenuator_range_db, 200),
        ):
            if value is not None and not FINEST_STEP <= value <= highest:
                raise InputError(f"the {name} must be from {FINEST_STEP} to {highest}, not {value}")


@dataclass(frozen=True, eq=False, kw_only=True)
class Corrections:
    """The weights that make the elements alike. They replace any that were applied before.

    Attributes:
        weights: (V,) complex. The largest has magnitude 1. It is 0 for an element that is dead,
            unsteady, or lost in the noise.
        steps: The steps that the weights were rounded to.
        phase_codes: The phase shifters' settings (V,), where there is a phase step.
        attenuator_codes: The attenuators' settings (V,), where there is an attenuator step.
        warnings: Which elements could not be corrected in full, and why.
    """

    weights: ComplexArray
    steps: Steps
    phase_codes: IntArray | None
    attenuator_codes: IntArray | None
    warnings: tuple[str, ...]


def corrections(
    calibration: Calibration, steps: Steps | None = None, max_boost_db: float = MAX_BOOST_DB
) -> Corrections:
    """The weights that undo `calibration`'s mismatches, rounded to `steps`.

    No weight may pass 1, so every element is turned down to match the weakest. So that one failing
    element cannot silence the array, any more than `max_boost_db` under the median is not matched,
    and just gets a weight of magnitude 1. An element whose numbers mean nothing is turned off.

    Args:
        calibration: From `assess`, `solve` or `load_result`.
        steps: What the hardware can be set to. By default, any value.
        max_boost_db: How far under the median element the array may be turned down.

    Returns:
        The weights, and their codes where there are steps.

    Raises:
        InputError: `max_boost_db` is negative.

    Example:
        >>> peaks = arraycal.CapturedPeaks(plan=arraycal.Plan(8, 2, scheme="walsh"), peaks=[1, 2j])
        >>> weights = arraycal.corrections(arraycal.solve(peaks)).weights
        >>> np.abs(weights).round(3).tolist(), np.angle(weights, deg=True).round().tolist()
        ([1.0, 0.5], [0.0, -90.0])
    """
    check_boost(max_boost_db)
    steps = steps or Steps()
    unknown = unsteady(calibration.reason) | _lost_in_noise(calibration)
    live = np.isfinite(calibration.gain_db) & ~unknown
    gain_db = calibration.gain_db[live]
    median_db = np.median(gain_db)
    floor_db = gain_db[gain_db >= median_db - max_boost_db].min()
    wanted_db = np.where(live, calibration.gain_db - floor_db, 0.0)
    range_db = steps.attenuator_range_db or math.inf
    attenuation_db = np.clip(wanted_db, 0.0, range_db)
    phase_deg = np.where(live, -calibration.phase_deg, 0.0) % 360
    phase_codes = attenuator_codes = None
    if step_db := steps.attenuator_step_db:
        highest = np.floor(range_db / step_db + 1e-9)
        attenuator_codes = np.minimum(np.rint(attenuation_db / step_db), highest).astype(np.int64)
        attenuation_db = attenuator_codes * step_db
    if step_deg := steps.phase_step_deg:
        phase_codes = _phase_codes(phase_deg, step_deg)
        phase_deg = phase_codes * step_deg
    warnings = [
        f"the correction of {name_elements(chosen)} is limited by {cause}"
        for chosen, cause in (
            (wanted_db < 0, f"the largest boost, {max_boost_db:g} dB (`max_boost_db`)"),
            (wanted_db > range_db, f"the attenuator's range, {range_db:g} dB"),
        )
        if chosen.any()
    ]
    if unknown.any():
        warnings.append(f"no correction is known for {name_elements(unknown)}: the weight is 0")
    if median_db - floor_db > COSTLY_BOOST_DB:
        warnings.append(
            f"matching the weakest element turns the median one down by "
            f"{median_db - floor_db:.1f} dB: a lower `max_boost_db` keeps more power"
        )
    weights = 10 ** (-attenuation_db / 20) * np.exp(1j * np.radians(phase_deg))
    return Corrections(
        weights=np.where(live, weights, 0),
        steps=steps,
        phase_codes=phase_codes,
        attenuator_codes=attenuator_codes,
        warnings=tuple(warnings),
    )


def weight_words(weights: ComplexArray, width: int = 16) -> IntArray:
    """Weights as the signed integers that hardware takes.

    The largest magnitude becomes 2^(width-1) - 1, so no word clips at any phase, and every word can
    be negated.

    Args:
        weights: The complex weights (V,), in any unit.
        width: Bits in each I and each Q.

    Returns:
        The words (V, 2), I then Q.

    Raises:
        InputError: The width is out of range, or the weights are not finite or are all zero.
    """
    check_word_width(width)
    values = np.asarray(weights, dtype=np.complex128)
    largest = np.abs(values).max()
    if not 0 < largest < math.inf:
        raise InputError("the weights must be finite, and not all zero")
    scaled = values * ((2 ** (width - 1) - 1) / largest)
    return np.rint(np.stack([scaled.real, scaled.imag], axis=-1)).astype(np.int64)


def check_boost(max_boost_db: float) -> None:
    """Refuse a limit of boost that `corrections` cannot use."""
    if not 0 <= max_boost_db < math.inf:
        raise InputError(f"the largest boost must be 0 dB or more, not {max_boost_db:g}")


def check_word_width(width: int) -> None:
    """Refuse a width that `weight_words` cannot use."""
    check_range("the word width", width, 2, MAX_WORD_WIDTH)


def _lost_in_noise(calibration: Calibration) -> BoolArray:
    """The noisy elements whose phases mean nothing. The surest element is never one of them."""
    sigma_deg = np.nan_to_num(calibration.phase_sigma_deg, nan=np.inf)
    noisy = np.array([reason in ("low_snr", "low_level") for reason in calibration.reason])
    return (
        noisy & np.isfinite(sigma_deg) & (sigma_deg > max(MEANINGLESS_SIGMA_DEG, sigma_deg.min()))
    )


def _phase_codes(phase_deg: FloatArray, step_deg: float) -> IntArray:
    """The nearest setting round the circle, also where the steps do not divide 360 degrees."""
    codes = np.minimum(np.rint(phase_deg / step_deg), math.ceil(360 / step_deg - 1e-9) - 1)
    zero_is_nearer = 360 - phase_deg < np.abs(phase_deg - codes * step_deg)
    return np.where(zero_is_nearer, 0, codes).astype(np.int64)
