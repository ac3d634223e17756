"""The drift between two results, and which changes are more than their noise."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from arraycal.arrays import BoolArray, FloatArray
from arraycal.errors import InputError, NoResultError
from arraycal.estimation.calibration import Calibration, Reference, mean_phase
from arraycal.estimation.measurement import name_elements
from arraycal.estimation.mismatch import wrap_degrees
from arraycal.estimation.status import Status
from arraycal.json_values import plain

FALSE_ALARM = 0.01
# An element with this many times the median sigma is weak, and stays out of the common part.
NOISY_OVER_MEDIAN = 3.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Drift:
    """The later result less the earlier one. Arrays hold V values; NaN marks an unknown one.

    Attributes:
        reference: What the changes are measured against.
        gain_db, phase_deg: Each element's change.
        gain_sigma_db, phase_sigma_deg: The standard deviation of that change.
        threshold_sigma: A change counts when its gain or phase passes this many sigmas.
        exceeds_noise: Whether each change counts; None where a sigma or a value is missing.
        status: Each element's earlier and later status.
        warnings: What a user should know, such as which elements died.
    """

    reference: Reference
    gain_db: FloatArray
    phase_deg: FloatArray
    gain_sigma_db: FloatArray
    phase_sigma_deg: FloatArray
    threshold_sigma: float
    exceeds_noise: tuple[bool | None, ...]
    status: tuple[tuple[Status, Status], ...]
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """The object that `arraycal compare --json` prints."""
        elements = [
            {
                "element": index + 1,
                "gain_db": self.gain_db[index],
                "phase_deg": self.phase_deg[index],
                "gain_sigma_db": self.gain_sigma_db[index],
                "phase_sigma_deg": self.phase_sigma_deg[index],
                "exceeds_noise": self.exceeds_noise[index],
                "status_before": before,
                "status": after,
            }
            for index, (before, after) in enumerate(self.status)
        ]
        return plain(
            {
                "reference": self.reference,
                "elements": elements,
                "gain_rms_db": np.sqrt(np.nanmean(self.gain_db**2)),
                "phase_rms_deg": np.sqrt(np.nanmean(self.phase_deg**2)),
                "threshold_sigma": self.threshold_sigma,
                "warnings": self.warnings,
            }
        )


def compare(before: Calibration, after: Calibration, false_alarm: float = FALSE_ALARM) -> Drift:
    """What changed between two independent measurements of one array.

    Args:
        before: The earlier result.
        after: The later result.
        false_alarm: The highest chance that an array which did not change has any element flagged.

    Returns:
        Each element's change, and whether it is more than noise can explain.

    Raises:
        InputError: The results differ in their number of elements, or the chance is out of range.
        NoResultError: No element is alive in both.
    """
    if before.plan.elements != after.plan.elements:
        raise InputError(
            f"the results have {before.plan.elements} and {after.plan.elements} elements: "
            "compare two measurements of one array"
        )
    if not 1e-9 <= false_alarm <= 0.5:
        raise InputError(f"the false-alarm rate must be from 1e-9 to 0.5, not {false_alarm:g}")
    gain_db = after.gain_db - before.gain_db
    phase_deg = wrap_degrees(after.phase_deg - before.phase_deg)
    sigmas = np.hypot(_sigmas(before), _sigmas(after))
    live = np.isfinite(gain_db)
    if not live.any():
        raise NoResultError("no element is alive in both results, so there is nothing to compare")
    threshold = -NormalDist().inv_cdf(false_alarm / (4 * live.sum()))
    reference, warnings = before.reference, []
    if reference != after.reference or reference == "mean":
        if reference != after.reference:
            warnings.append(
                f"the references differ ({before.describe_reference()}, then "
                f"{after.describe_reference()}): changes are against the elements that held "
                "still, and the sigmas are on the high side"
            )
            # A reference element's own sigma is 0, but it is as noisy as the others here.
            sigmas = np.hypot(_floored(_sigmas(before)), _floored(_sigmas(after)))
        reference = "mean"
        gain_db, phase_deg = _centred(gain_db, phase_deg, threshold * sigmas)
    changes = np.abs([gain_db, phase_deg])
    judged = live & np.isfinite(sigmas).all(axis=0)
    exceeds = judged & (changes > threshold * sigmas + 1e-9).any(axis=0)
    warnings += _warnings(before, after, exceeds, judged, reference)
    return Drift(
        reference=reference,
        gain_db=gain_db,
        phase_deg=phase_deg,
        gain_sigma_db=sigmas[0],
        phase_sigma_deg=sigmas[1],
        threshold_sigma=threshold,
        exceeds_noise=tuple(bool(e) if j else None for e, j in zip(exceeds, judged, strict=True)),
        status=tuple(zip(before.status, after.status, strict=True)),
        warnings=tuple(warnings),
    )


def _sigmas(result: Calibration) -> FloatArray:
    return np.array([result.gain_sigma_db, result.phase_sigma_deg])


def _floored(sigmas: FloatArray) -> FloatArray:
    positive = sigmas[0] > 0
    if not positive.any():
        return sigmas
    return np.where(sigmas == 0, np.median(sigmas[:, positive], axis=1, keepdims=True), sigmas)


def _centred(
    gain_db: FloatArray, phase_deg: FloatArray, limits: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The changes less their common part, which one element's jump must not drag along."""
    live = np.isfinite(gain_db)
    changes = np.array([gain_db, wrap_degrees(phase_deg - mean_phase(phase_deg[live]))])
    changes -= np.nanmedian(changes, axis=1, keepdims=True)
    # Leaving out a change that only just passes its limit would enlarge it, and raise false alarms.
    still = (np.abs(changes) <= 2 * limits).all(axis=0)
    if still.any():
        still &= limits[0] <= NOISY_OVER_MEDIAN * np.median(limits[0, still])
        changes -= changes[:, still].mean(axis=1, keepdims=True)
    return changes[0], wrap_degrees(changes[1])


def _warnings(
    before: Calibration,
    after: Calibration,
    exceeds: BoolArray,
    judged: BoolArray,
    reference: Reference,
) -> list[str]:
    was_dead, is_dead = np.isnan(before.gain_db), np.isnan(after.gain_db)
    warnings = [
        f"{label}: {name_elements(chosen)}"
        for label, chosen in (("died", is_dead & ~was_dead), ("came back", was_dead & ~is_dead))
        if chosen.any()
    ]
    if not judged.any():
        warnings.append(
            "a result has no sigmas, so changes cannot be told from noise: solve several trials, "
            "or state their SNR when solving"
        )
    elif reference != "mean" and exceeds.sum() > max(2, judged.sum() / 2):
        warnings.append(
            f"most elements changed, so reference element {reference} may be the one that moved: "
            "measure both against the array's mean"
        )
    if len({bool(r.geometry or r.details.get("geometry")) for r in (before, after)}) > 1:
        warnings.append("only one result has its geometry removed, which shows up as drift")
    return warnings
