"""The result: each element's gain and phase against a reference, with error bars and a status."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from arraycal.arrays import BoolArray, ComplexArray, FloatArray
from arraycal.codes.plan import Plan
from arraycal.errors import Refusal
from arraycal.estimation.geometry import Geometry
from arraycal.estimation.measurement import Measurement, name_elements
from arraycal.estimation.mismatch import mismatch, wrap_degrees
from arraycal.estimation.status import (
    DOUBTFUL_BELOW_DB,
    MEANINGS,
    SEEN_SNR,
    WEAK_BELOW_MEDIAN_DB,
    Reason,
    Status,
    grade,
    median_power,
    status_of,
    unsteady,
)
from arraycal.json_values import plain
from arraycal.limits import check_range

Reference = int | Literal["mean"]

RESULT_VERSION = 1
DB_PER_NEPER = 20 / np.log(10)


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """Each element against the reference. Arrays hold V values; NaN marks one that is unknown.

    A dead element has no gain or phase, and sigmas exist only where the noise was measured.

    Attributes:
        plan: The plan that the elements sent.
        reference: The element, from 1, that the others are measured against, or `"mean"`.
        peaks: The correlation peaks that the gains came from.
        gain_db: Each element's gain against the reference.
        phase_deg: Its phase, in (-180, 180].
        gain_sigma_db: The standard deviation of the gain.
        phase_sigma_deg: The standard deviation of the phase.
        status: `ok` is fit to steer by, `dead` is shown to be absent, and all else is `weak`.
        reason: Why an element is not `ok`, and None for one that is: `absent`, `low_snr`,
            `low_level`, `cuts_out`, `gain_change`, `off_frequency` or `phase_noise`. If it is
            left out, it is worked out from the status and the gains.
        warnings: What a user should know before trusting the numbers.
        details: Further top-level JSON keys.
        element_details: Further JSON keys for each element, each with V values.
        geometry: The paths that were removed, if any were.
    """

    plan: Plan
    reference: Reference
    peaks: ComplexArray
    gain_db: FloatArray
    phase_deg: FloatArray
    gain_sigma_db: FloatArray
    phase_sigma_deg: FloatArray
    status: tuple[Status, ...]
    reason: tuple[Reason | None, ...] = ()
    warnings: tuple[str, ...]
    details: Mapping[str, Any]
    element_details: Mapping[str, Any]
    geometry: Geometry | None = None

    def __post_init__(self) -> None:
        if tuple(map(status_of, self.reason)) != self.status:
            low = self.gain_db < np.nanmedian(self.gain_db) - WEAK_BELOW_MEDIAN_DB
            reason = tuple(
                {"ok": None, "dead": "absent"}.get(status, "low_level" if is_low else "low_snr")
                for status, is_low in zip(self.status, low, strict=True)
            )
            object.__setattr__(self, "reason", reason)

    def describe_reference(self) -> str:
        """The reference, for people."""
        return "the array's mean" if self.reference == "mean" else f"element {self.reference}"

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints. A value that does not exist is None."""
        elements = [
            {
                "element": index + 1,
                "offset": offset,
                "peak": [_tidy(self.peaks[index].real), _tidy(self.peaks[index].imag)],
                "gain_db": self.gain_db[index],
                "phase_deg": self.phase_deg[index],
                "gain_sigma_db": self.gain_sigma_db[index],
                "phase_sigma_deg": self.phase_sigma_deg[index],
                "status": self.status[index],
                "reason": self.reason[index],
            }
            | {key: values[index] for key, values in self.element_details.items()}
            for index, offset in enumerate(self.plan.offsets)
        ]
        return plain(
            {
                "format": "arraycal-result",
                "version": RESULT_VERSION,
                "plan": self.plan.to_dict(),
                "reference": self.reference,
                "elements": elements,
                **self.details,
                **({"geometry": self.geometry.to_dict()} if self.geometry else {}),
                "warnings": self.warnings,
            }
        )


def assess(
    measurement: Measurement,
    reference: Reference = 1,
    *,
    geometry: Geometry | None = None,
    applied_weights: ArrayLike | None = None,
) -> Calibration:
    """Remove what is known, grade each element, and measure it against `reference`.

    Args:
        measurement: From any receiver.
        reference: An element (1..V), or `"mean"`: the mean gain in dB and mean phase of the sound
            elements. A dead or unsteady reference is replaced, with a warning.
        geometry: The paths to the probe, to divide out. Their delays leave `delay_s` too.
        applied_weights: The beamformer's weights (V,) during the measurement, to divide out.

    Returns:
        The table that the commands print.

    Raises:
        InputError: The reference, the geometry or the weights do not fit the plan.
        NoResultError: No steady element stands above the noise.
    """
    elements = measurement.plan.elements
    check_reference(reference, elements)
    if geometry is not None:
        measurement = measurement.without(geometry.path_gains())
    if applied_weights is not None:
        measurement = measurement.without(applied_weights)
    power = np.abs(measurement.gains) ** 2
    variance = np.zeros(elements) if measurement.noise is None else measurement.noise.diagonal
    reason = grade(power, variance, measurement.faults or (None,) * elements)
    status = tuple(map(status_of, reason))
    ok, dead = (np.array(status) == name for name in ("ok", "dead"))
    usable = (power > SEEN_SNR * variance) & ~dead & ~unsteady(reason)
    if not usable.any():
        raise _nothing_usable(reason)
    warnings = [*measurement.warnings, *(geometry.warnings if geometry else ())]
    if reference == "mean":
        # Where most elements are noisy, the few that pass by luck would make a poor mean.
        noisy = usable & np.array([why == "low_snr" for why in reason])
        members = ok if ok.sum() > noisy.sum() else (ok | noisy) if noisy.any() else usable
    else:
        least = median_power(power, variance, ~usable) / 10 ** (DOUBTFUL_BELOW_DB / 10)
        merit = power * (ok if ok.any() else usable)
        reference = _sound_reference(reference, reason, usable & (power > least), merit, warnings)
        members = np.arange(elements) == reference - 1
    warnings += _status_warnings(reason)
    gain_db, phase_deg = mismatch(measurement.gains, int(members.argmax()) + 1)
    sigma = np.where(dead, np.nan, _relative_sigma(measurement, members))
    return Calibration(
        plan=measurement.plan,
        reference=reference,
        peaks=measurement.peaks,
        gain_db=np.where(dead, np.nan, gain_db - gain_db[members].mean()),
        phase_deg=np.where(dead, np.nan, wrap_degrees(phase_deg - mean_phase(phase_deg[members]))),
        gain_sigma_db=DB_PER_NEPER * sigma,
        phase_sigma_deg=np.degrees(sigma),
        status=status,
        reason=reason,
        warnings=tuple(warnings),
        details=measurement.details,
        element_details=_without_path_delays(measurement.element_details, geometry, power),
        geometry=geometry,
    )


def phase_rmse(measurement: Measurement) -> float:
    """The RMS sigma, in degrees, of the phases against the array's mean.

    It is taken over the elements that more periods can help: not the dead, faint or unsteady ones.
    """
    result = assess(measurement, "mean")
    counted = np.array([reason in (None, "low_snr") for reason in result.reason])
    return float(np.sqrt(np.mean(result.phase_sigma_deg[counted] ** 2)))


def check_reference(reference: Reference, elements: int) -> None:
    """Refuse anything but an element's number or `"mean"`."""
    if reference != "mean":
        check_range("the reference element", reference, 1, elements)


def mean_phase(phase_deg: FloatArray) -> float:
    """The angle from which the wrapped phases differ least, in the mean square.

    The angle of the phasors' sum would do for similar phases, but for an uncalibrated array the
    sum is small and its angle is as noisy as one element's. This mean keeps 1/V of the variance.
    """
    ordered, count = np.sort(phase_deg), len(phase_deg)
    # Candidate k cuts the circle above the lowest k phases, which then gain a turn.
    lifted = np.arange(count)
    sums = ordered.sum() + 360 * lifted
    added_squares = 720 * (np.cumsum(ordered) - ordered) + 360**2 * lifted
    return float(wrap_degrees(sums[np.argmin(added_squares - sums**2 / count)] / count))


def _without_path_delays(
    details: Mapping[str, Any], geometry: Geometry | None, power: FloatArray
) -> Mapping[str, Any]:
    """The details with each element's own delay, from their mean weighted by power."""
    if geometry is None or "delay_s" not in details:
        return details
    delays_s = np.asarray(details["delay_s"], float) - geometry.path_delays_s()
    weights = power * np.isfinite(delays_s)
    mean_s = weights @ np.nan_to_num(delays_s) / (weights.sum() or 1)
    return {**details, "delay_s": delays_s - mean_s}


def _nothing_usable(reason: tuple[Reason | None, ...]) -> Refusal:
    if unsteady(reason).any():
        return Refusal(
            "unsteady",
            "no two elements keep their gains against each other: the array was steered, the "
            "probe moved, or the elements do not share a carrier. Measure over a shorter time",
        )
    return Refusal("too_weak", "no element stands above the noise: raise the SNR or add periods")


def _sound_reference(
    wanted: int,
    reason: tuple[Reason | None, ...],
    sound: BoolArray,
    merit: FloatArray,
    warnings: list[str],
) -> int:
    why = reason[wanted - 1]
    if why is None:
        return wanted
    if sound[wanted - 1]:
        warnings.append(
            f"reference element {wanted} is weak, and its noise is in every row: measure against "
            "the mean, or another element"
        )
        return wanted
    fault = {
        "absent": "dead",
        "low_level": f"dead or over {DOUBTFUL_BELOW_DB:g} dB down",
        "low_snr": "lost in the noise",
    }.get(why, "unsteady")
    strongest = int(merit.argmax()) + 1
    warnings.append(f"reference element {wanted} is {fault}: element {strongest} replaces it")
    return strongest


def _status_warnings(reason: tuple[Reason | None, ...]) -> Iterator[str]:
    status = np.array([status_of(why) for why in reason])
    for name in ("dead", "weak"):
        if name in status:
            yield f"{name}: {name_elements(status == name)}"
    for why, meaning in MEANINGS.items():
        if why in reason:
            yield f"{name_elements(np.array([given == why for given in reason]))}: {meaning}"


def _relative_sigma(measurement: Measurement, members: BoolArray) -> FloatArray:
    """The deviation of either part of `ln w_v`, less its mean over the reference's `members`."""
    gains, noise = measurement.gains, measurement.noise
    if noise is None:
        return np.full(len(gains), np.nan)
    inverse = np.divide(1, gains, out=np.zeros_like(gains), where=gains != 0)
    own = noise.diagonal * np.abs(inverse) ** 2
    shared = (inverse * noise.times(inverse.conj() * members / members.sum())).real
    variance = (own - 2 * shared + shared[members].mean()) / 2
    if members.sum() == 1:
        variance[members] = 0.0
    return np.sqrt(np.maximum(variance, 0.0))


def _tidy(value: float) -> int | float:
    """Gateware peaks are whole numbers, and are printed as such."""
    return int(value) if float(value).is_integer() and abs(value) < 2**53 else value
