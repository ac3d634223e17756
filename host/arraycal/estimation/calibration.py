"""The result: each element's gain and phase against a reference, with error bars and a status."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from arraycal.arrays import BoolArray, ComplexArray, FloatArray
from arraycal.codes.plan import Plan
from arraycal.errors import NoResultError
from arraycal.estimation.geometry import Geometry
from arraycal.estimation.measurement import Measurement, name_elements
from arraycal.estimation.mismatch import mismatch, wrap_degrees
from arraycal.json_values import plain
from arraycal.limits import check_range

Status = Literal["ok", "weak", "dead"]
Reference = int | Literal["mean"]

RESULT_VERSION = 1
DB_PER_NEPER = 20 / np.log(10)

# Noise alone passes this SNR once in 1,000 (exp(-6.9)), so below it nothing was seen.
DEAD_SNR = 6.9
# Below 13 dB the errors are no longer Gaussian, and the error bars are optimistic.
WEAK_SNR = 20.0
WEAK_BELOW_MEDIAN_DB = 10.0
DEAD_BELOW_MEDIAN_DB = 40.0
# An element this far down may be noise alone. It cannot be the reference, nor set the median.
DOUBTFUL_BELOW_DB = 20.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """Each element against the reference. Arrays hold V values; NaN marks one that is unknown.

    A dead element has no gain or phase, and sigmas exist only where the noise was measured.
    """

    plan: Plan
    reference: Reference
    peaks: ComplexArray
    gain_db: FloatArray
    phase_deg: FloatArray
    gain_sigma_db: FloatArray
    phase_sigma_deg: FloatArray
    status: tuple[Status, ...]
    warnings: tuple[str, ...]
    details: Mapping[str, Any]
    element_details: Mapping[str, Any]
    geometry: Geometry | None = None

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

    `reference` is an element (1..V), or `"mean"`: the mean gain in dB and mean phase of the sound
    elements. A dead reference is replaced by the strongest element, with a warning.
    """
    check_reference(reference, measurement.plan.elements)
    if geometry is not None:
        measurement = measurement.without(geometry.path_gains())
    if applied_weights is not None:
        measurement = measurement.without(applied_weights)
    status = grade(measurement)
    dead, weak = (np.array(status) == name for name in ("dead", "weak"))
    if dead.all():
        raise NoResultError("no element stands above the noise: raise the SNR or add periods")
    warnings = list(measurement.warnings)
    if reference == "mean":
        members = ~dead if (dead | weak).all() else ~(dead | weak)
    else:
        reference = _sound_reference(measurement, status, reference, warnings)
        members = np.arange(len(status)) == reference - 1
    for name, chosen in (("dead", dead), ("weak", weak)):
        if chosen.any():
            warnings.append(f"{name}: {name_elements(chosen)}")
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
        warnings=tuple(warnings),
        details=measurement.details,
        element_details=measurement.element_details,
        geometry=geometry,
    )


def check_reference(reference: Reference, elements: int) -> None:
    """Refuse anything but an element's number or `"mean"`."""
    if reference != "mean":
        check_range("the reference element", reference, 1, elements)


def grade(measurement: Measurement) -> tuple[Status, ...]:
    """Each element's status, from its SNR where the noise is known and from its level."""
    power = np.abs(measurement.gains) ** 2
    variance = 0.0 if measurement.noise is None else measurement.noise.diagonal
    median = median_power(measurement)
    dead = (power <= DEAD_SNR * variance) | (power <= median / 10 ** (DEAD_BELOW_MEDIAN_DB / 10))
    weak = (power < WEAK_SNR * variance) | (power < median / 10 ** (WEAK_BELOW_MEDIAN_DB / 10))
    return tuple("dead" if d else "weak" if w else "ok" for d, w in zip(dead, weak, strict=True))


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


def median_power(measurement: Measurement) -> float:
    """The median of the elements that are sending, even where most are not."""
    power = np.abs(measurement.gains) ** 2
    variance = 0.0 if measurement.noise is None else measurement.noise.diagonal
    seen = power[power > DEAD_SNR * variance]
    if not len(seen):
        return 0.0
    high = np.quantile(seen, 0.9, method="nearest")
    return float(np.median(seen[seen >= high / 10 ** (DOUBTFUL_BELOW_DB / 10)]))


def _sound_reference(
    measurement: Measurement, status: tuple[Status, ...], wanted: int, warnings: list[str]
) -> int:
    power = np.abs(measurement.gains) ** 2
    fault: str = status[wanted - 1]
    if fault == "ok":
        return wanted
    if fault == "weak":
        if power[wanted - 1] > median_power(measurement) / 10 ** (DOUBTFUL_BELOW_DB / 10):
            warnings.append(
                f"reference element {wanted} is weak, and its noise is in every row: "
                "use --reference mean, or another element"
            )
            return wanted
        fault = f"dead or over {DOUBTFUL_BELOW_DB:g} dB down"
    strongest = int(np.argmax(np.where(np.array(status) == "dead", 0, power))) + 1
    warnings.append(f"reference element {wanted} is {fault}: element {strongest} replaces it")
    return strongest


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
