"""Solves captured peaks, and scores their trials against gains that are known."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from arraycal.arrays import ComplexArray
from arraycal.errors import ArgumentError, InputError
from arraycal.estimation.calibration import Calibration, Reference, assess
from arraycal.estimation.captured import CapturedPeaks
from arraycal.estimation.geometry import Geometry
from arraycal.estimation.measurement import Measurement, name_elements
from arraycal.estimation.mismatch import Rmse, rmse
from arraycal.estimation.status import median_power
from arraycal.estimation.zero_forcing import zero_force

# What rounding leaves of a gain that is exactly zero, against the largest one.
NUMERICAL_ZERO = 1e-12
LARGEST_SNR_DB = 200


def solve(
    captured: CapturedPeaks,
    reference: Reference = 1,
    *,
    geometry: Geometry | None = None,
    applied_weights: ArrayLike | None = None,
    truth: ArrayLike | None = None,
) -> Calibration:
    """Zero-force captured peaks, average their trials, and measure each element.

    Args:
        captured: The peaks and their plan.
        reference: The element (1..V) that the others are measured against, or `"mean"`.
        geometry: The paths to the probe, to divide out.
        applied_weights: The beamformer's weights (V,) during the capture, to divide out.
        truth: The preset gains (V,), without geometry or weights. With it, `details` gains the RMSE
            of a single trial, and under `theory` the RMSE that the noise alone explains.

    Returns:
        The table that the commands print.

    Raises:
        InputError: An argument does not fit the plan, the reference is zero, or weights are given
            for a capture that has its own.
        NoResultError: No element stands above the noise.

    Example:
        >>> plan = arraycal.Plan(63, 3)
        >>> codes = np.array([plan.chips(element) for element in (1, 2, 3)])
        >>> received = np.array([1, 0.5j, -2j]) @ codes
        >>> result = arraycal.solve(arraycal.CapturedPeaks(plan=plan, peaks=codes @ received))
        >>> result.gain_db.round(2).tolist(), result.phase_deg.round(1).tolist()
        ([0.0, -6.02, 6.02], [0.0, 90.0, -90.0])
    """
    if captured.applied_weights is not None:
        if applied_weights is not None:
            raise InputError("the capture holds its applied weights: leave `applied_weights` out")
        applied_weights = captured.applied_weights
    measurement = Measurement.from_peaks(
        captured.plan,
        captured.peaks,
        capture=captured.capture,
        periods=captured.periods,
        peak_variance=captured.peak_variance,
    )
    measurement = replace(measurement, warnings=captured.warnings + measurement.warnings)
    calibration = assess(measurement, reference, geometry=geometry, applied_weights=applied_weights)
    known = np.ones(captured.plan.elements, np.complex128)
    if geometry is not None:
        known *= geometry.path_gains()
    if applied_weights is not None:
        known *= np.asarray(applied_weights)
    if reference != "mean" and known[reference - 1] != 0 and measurement.noise is None:
        _check_not_zero(measurement, reference)
    if truth is None:
        return calibration
    return _scored(calibration, zero_force(captured.plan, captured.peaks), truth, known)


def with_snr(captured: CapturedPeaks, snr_db: float) -> CapturedPeaks:
    """`captured` with the noise that gives its median element an Ev/N0 of `snr_db`."""
    if not abs(snr_db) <= LARGEST_SNR_DB:
        raise ArgumentError(f"the SNR must be within {LARGEST_SNR_DB} dB of zero", "snr_db")
    power = np.abs(zero_force(captured.plan, captured.peaks[0])) ** 2
    median = median_power(power, np.zeros(len(power)), np.zeros(len(power), bool))
    return replace(captured, peak_variance=median / 10 ** (snr_db / 10))


def _check_not_zero(measurement: Measurement, reference: int) -> None:
    """With no noise to judge by, an exact zero is more likely a gap in the file than a reading."""
    gains = np.abs(measurement.gains)
    for what, is_zero in (
        ("peak", measurement.peaks[reference - 1] == 0),
        ("gain", gains[reference - 1] <= NUMERICAL_ZERO * gains.max()),
    ):
        if is_zero:
            raise InputError(
                f"reference element {reference} has zero {what}, so nothing can be measured "
                'against it: choose another with `reference`, or use `reference="mean"`'
            )


def _scored(
    calibration: Calibration, gains: ComplexArray, truth: ArrayLike, known: ComplexArray
) -> Calibration:
    preset = np.asarray(truth, dtype=np.complex128)
    if preset.shape != known.shape or not np.isfinite(preset).all():
        raise InputError(f"the truth must be {len(known)} finite gains, one for each element")
    status = np.array(calibration.status)
    scored = (preset * known != 0) & (status != "dead")
    reference = calibration.reference
    if reference != "mean" and not scored[reference - 1]:
        raise InputError(f"reference element {reference} is zero in the truth: choose another")
    if scored.sum() < 2:
        raise InputError("an RMSE needs at least two elements that are not dead")
    ratios = gains[:, scored] / (preset * known)[scored]
    others = scored.copy()
    if reference == "mean":
        anchors = _centres(ratios)
    else:
        others[reference - 1] = False
        anchors = gains[:, reference - 1] / (preset * known)[reference - 1]
        ratios = ratios[:, others[scored]]
    error = rmse(np.column_stack([anchors, ratios]), np.ones(ratios.shape[1] + 1))
    # The sigmas are those of the average, and the RMSE is that of one trial.
    theory = Rmse(
        *(
            np.sqrt(len(gains)) * sigma[others].mean()
            for sigma in (calibration.gain_sigma_db, calibration.phase_sigma_deg)
        )
    )
    warnings = [] if scored.all() else [f"the RMSE leaves out {name_elements(~scored)}"]
    return replace(
        calibration,
        details={
            **calibration.details,
            "trials": len(gains),
            **error._asdict(),
            "theory": theory._asdict(),
        },
        warnings=(*calibration.warnings, *warnings),
    )


def _centres(ratios: ComplexArray) -> ComplexArray:
    """Each trial's mean gain in dB and mean phase, as one complex number."""
    rough = np.exp(1j * np.angle(ratios.sum(axis=1)))
    with np.errstate(divide="ignore", invalid="ignore"):
        return rough * np.exp(np.log(ratios / rough[:, None]).mean(axis=1))
