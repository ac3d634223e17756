"""Closed-form accuracy: the paper's equations 27 to 30, for any plan, capture and gains."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from arraycal.arrays import BoolArray, ComplexArray, FloatArray
from arraycal.codes.plan import Capture, Plan
from arraycal.errors import InputError
from arraycal.limits import check_range
from arraycal.theory.covariance import noise_covariance, noise_enlargement_db

MAX_SNR_DB = 200.0
# Both are SNRs after zero forcing. At the first, the equations are up to 2 % low; under the
# second they have poles and say nothing.
ACCURATE_SNR_DB = 15.0
USABLE_SNR_DB = 0.0
# With given phases, shared noise can cancel and leave only second-order terms, which
# equation 30 gets wrong. This is how much of the gain RMSE they may make up.
SECOND_ORDER_SHARE = 0.03

# The midpoint rule over half a turn, which for these smooth periodic terms is all but exact.
_UNIFORM_COSINES = np.cos(np.pi * (np.arange(8) + 0.5) / 8)[:, np.newaxis]
_DB_PER_POWER_RATIO = 10 / math.log(10)


@dataclass(frozen=True, eq=False)
class Prediction:
    """The accuracy to expect against the reference element. NaN marks what theory cannot tell.

    Attributes:
        gain_rmse_db: The gain RMSE, averaged over every element but the reference.
        phase_rmse_deg: The same for phase.
        noise_enlargement_db: The SNR lost against orthogonal codes.
        element_gain_rmse_db: Each element's gain RMSE (V,); 0 for the reference.
        element_phase_rmse_deg: Each element's phase RMSE (V,).
        warnings: Where the high-SNR approximation does not hold.
    """

    gain_rmse_db: float
    phase_rmse_deg: float
    noise_enlargement_db: float
    element_gain_rmse_db: FloatArray
    element_phase_rmse_deg: FloatArray
    warnings: tuple[str, ...]


def predict(
    plan: Plan,
    snr_db: float,
    *,
    capture: Capture = "cyclic",
    periods: int = 1,
    gains: ArrayLike | None = None,
    random_phases: bool = False,
    reference: int = 1,
) -> Prediction:
    """The gain and phase RMSE that noise causes, without a V x V matrix.

    Args:
        plan: The codes that the elements send.
        snr_db: Ev/N0 over all the periods together, for an element of the array's mean power.
        capture: `cyclic` or `sliding`; the same for a Walsh plan.
        periods: The periods added. At a given `snr_db` it matters only to sliding capture.
        gains: The elements' complex gains (V,), in any unit. By default the amplitudes are equal
            and the result is averaged over uniform phases.
        random_phases: Take only the amplitudes from `gains`, and average over uniform phases.
        reference: The element (1..V) that the others are measured against.

    Returns:
        The errors to expect, for the whole array and for each element.

    Raises:
        InputError: The SNR, the periods or the reference is out of range, or the gains do not fit
            the plan.

    Example:
        >>> prediction = arraycal.predict(arraycal.Plan(127, 50), snr_db=30)
        >>> round(prediction.gain_rmse_db, 2), round(prediction.phase_rmse_deg, 1)
        (0.28, 1.8)
    """
    if not abs(snr_db) <= MAX_SNR_DB:
        raise InputError(f"the SNR must lie within {MAX_SNR_DB:g} dB of 0 dB, not at {snr_db:g}")
    check_range("the reference element", reference, 1, plan.elements)
    anchor = reference - 1
    weights = _unit_power_gains(plan, gains, anchor)
    noise = noise_covariance(plan, capture, periods).scaled(10 ** (-snr_db / 10))
    amplitudes = np.abs(weights)
    visible = amplitudes**2 >= noise.diagonal * 10 ** (USABLE_SNR_DB / 10)
    amplitudes = np.where(visible & visible[anchor], amplitudes, np.nan)

    own = noise.diagonal / amplitudes**2
    shared = noise.column(anchor) / (amplitudes * amplitudes[anchor])
    if gains is None or random_phases:
        cosines = _UNIFORM_COSINES
    else:
        cosines = np.cos(np.angle(weights) - np.angle(weights[anchor]))[np.newaxis]
    gain_db = _DB_PER_POWER_RATIO * _rms(_gain_squared_error(own, own[anchor], shared, cosines))
    phase_rad = _rms(_phase_squared_error(own, own[anchor], shared, cosines))
    gain_db[anchor] = phase_rad[anchor] = 0.0

    counted = np.isfinite(gain_db)
    counted[anchor] = False
    # To first order, the error in nepers equals the error in radians.
    first_order_db = 2 * _DB_PER_POWER_RATIO * _mean(phase_rad, counted)
    second_order = abs(_mean(gain_db, counted) - first_order_db)
    return Prediction(
        gain_rmse_db=_mean(gain_db, counted),
        phase_rmse_deg=math.degrees(_mean(phase_rad, counted)),
        noise_enlargement_db=noise_enlargement_db(plan, capture, periods),
        element_gain_rmse_db=gain_db,
        element_phase_rmse_deg=np.degrees(phase_rad),
        warnings=_warnings(own, counted, second_order > SECOND_ORDER_SHARE * first_order_db),
    )


def _unit_power_gains(plan: Plan, gains: ArrayLike | None, anchor: int) -> ComplexArray:
    if gains is None:
        return np.ones(plan.elements, dtype=np.complex128)
    values = np.asarray(gains, dtype=np.complex128)
    if values.shape != (plan.elements,):
        raise InputError(
            f"there are {values.size} gains but the plan has {plan.elements} elements: "
            "give one for each"
        )
    if not np.isfinite(values).all():
        raise InputError("a gain is NaN or infinite: give a dead element the gain 0")
    if values[anchor] == 0:
        raise InputError(f"reference element {anchor + 1} has zero gain: choose another reference")
    values = values / np.abs(values).max()
    return values / np.sqrt(np.mean(np.abs(values) ** 2))


def _gain_squared_error(
    own: FloatArray, anchor: float, shared: FloatArray, cosines: FloatArray
) -> FloatArray:
    """Equations 27, 29 and 30: the mean square error of the power ratio.

    `own` is sigma_v^2 / a_v^2, `anchor` is the same for the reference, and `shared` is
    rho sigma_1 sigma_v / (a_1 a_v). The ones that the paper adds and subtracts are cancelled
    here, since rounding would swamp the rest at high SNR.
    """
    mean, anchor_mean = 1 + own, 1 + anchor
    variance, anchor_variance = own * (own + 2), anchor * (anchor + 2)
    covariance = 2 * shared * cosines + 0.625 * shared**2 - 0.5 * own * anchor
    spread = (
        anchor_variance * mean**2 / anchor_mean**4
        + variance / anchor_mean**2
        - 2 * covariance * mean / anchor_mean**3
    )
    bias = (
        (own - anchor) / anchor_mean
        + anchor_variance * mean / anchor_mean**3
        - covariance / anchor_mean**2
    )
    return spread + bias**2


def _phase_squared_error(
    own: FloatArray, anchor: float, shared: FloatArray, cosines: FloatArray
) -> FloatArray:
    """Equation 28, in radians squared."""
    aligned = shared * cosines
    return (own + anchor) / 2 - 2 * aligned / (2 + aligned)


def _rms(squares: FloatArray) -> FloatArray:
    return np.sqrt(np.maximum(squares.mean(axis=0), 0.0))


def _mean(values: FloatArray, counted: BoolArray) -> float:
    return float(values[counted].mean()) if counted.any() else math.nan


def _warnings(own: FloatArray, counted: BoolArray, second_order: bool) -> tuple[str, ...]:
    others = len(counted) - 1
    if not others:
        return ("one element has nothing to be measured against, so there is no RMSE",)
    floor = f"under {USABLE_SNR_DB:g} dB of SNR after zero forcing"
    if not counted.any():
        return (
            f"the reference, or every other element, has {floor}, where theory gives no RMSE: "
            "raise the SNR",
        )
    warnings = []
    if lost := others - int(counted.sum()):
        warnings.append(f"the RMSE leaves out {lost} of {others + 1} elements, with {floor}")
    lowest_db = -10 * math.log10(np.nanmax(own))
    if lowest_db < ACCURATE_SNR_DB:
        warnings.append(
            f"the SNR after zero forcing is as low as {lowest_db:.1f} dB, and the closed form "
            f"needs {ACCURATE_SNR_DB:g} dB: expect larger errors than these, or run "
            "`arraycal simulate`"
        )
    elif second_order:
        warnings.append(
            "with these phases the noise that elements share nearly cancels, and the closed form "
            "is unreliable: average over phases, or run `arraycal simulate`"
        )
    return tuple(warnings)
