"""What any receiver hands over: one complex gain for each element, and what is known of noise."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from arraycal.arrays import BoolArray, ComplexArray
from arraycal.codes.plan import Capture, Plan
from arraycal.errors import InputError
from arraycal.estimation.status import Fault
from arraycal.estimation.trials import combine
from arraycal.estimation.zero_forcing import zero_force
from arraycal.theory.covariance import Covariance, noise_covariance, noise_enlargement_db

if TYPE_CHECKING:
    from arraycal.estimation.verdict import Verdict

# With fewer complex degrees of freedom, a sigma is itself uncertain by over a sixth.
FEW_DEGREES = 9
SHOWN_ELEMENTS = 12


@dataclass(frozen=True, eq=False, kw_only=True)
class Measurement:
    """The elements' complex gains, before a reference is chosen or any geometry is removed.

    Attributes:
        plan: The plan that the elements sent.
        gains: The zero-forced gains (V,), in any unit common to all.
        peaks: The correlation peaks (V,) that the gains came from.
        noise: The covariance of `gains`, or None where the noise is unknown.
        faults: How each element was seen to be unsteady, or None. Empty if none was examined.
        warnings: What a user should know before trusting the numbers.
        details: Further top-level JSON keys, such as `frequency_offset_hz`.
        element_details: Further JSON keys for each element, each with V values.
        verdict: The fit behind a measurement of a fold, for later stages. It is not public API.
        mirrored: The gains are the conjugates of that fit's.
    """

    plan: Plan
    gains: ComplexArray
    peaks: ComplexArray
    noise: Covariance | None = None
    faults: tuple[Fault | None, ...] = ()
    warnings: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)
    element_details: Mapping[str, Any] = field(default_factory=dict)
    verdict: "Verdict | None" = field(default=None, repr=False)
    mirrored: bool = False

    @classmethod
    def from_peaks(
        cls,
        plan: Plan,
        peaks: ArrayLike,
        *,
        capture: Capture = "cyclic",
        periods: int = 1,
        peak_variance: float | None = None,
    ) -> "Measurement":
        """Zero-force one capture (V,), or average trials (T, V) after aligning their phases.

        Args:
            plan: The plan that the elements sent.
            peaks: The complex correlation peaks, (V,) or (T, V).
            capture: `cyclic` or `sliding`, which decides how the noise of the peaks is correlated.
            periods: The periods added into each peak.
            peak_variance: The noise power of one peak of one trial, I and Q together. Trials
                measure it themselves, and overrule a value that is clearly too low.

        Returns:
            The gains, with their noise if that was given or could be measured.

        Raises:
            InputError: The peaks are not finite or do not fit the plan, or the variance is
                negative.
        """
        values = np.asarray(peaks, dtype=np.complex128)
        if values.ndim > 2 or values.size == 0:
            raise InputError(f"peaks have shape (V,) or (trials, V), not {values.shape}")
        if peak_variance is not None and not 0 <= peak_variance < np.inf:
            raise InputError(f"the peak variance must be a number from 0 up, not {peak_variance}")
        values = np.atleast_2d(values)
        gains, shape = zero_force(plan, values), noise_covariance(plan, capture, periods)
        first = cls(
            plan=plan,
            gains=gains[0],
            peaks=values[0],
            noise=None if peak_variance is None else shape.scaled(peak_variance),
            details={
                "capture": capture,
                "periods": periods,
                "noise_enlargement_db": noise_enlargement_db(plan, capture, periods),
            },
        )
        return first if len(values) == 1 else _averaged(first, values, gains, shape, peak_variance)

    def conjugated(self) -> "Measurement":
        """What the mirrored spectrum would have given."""
        noise = before = self.noise
        if before is not None:
            noise = Covariance(before.diagonal, lambda vector: before.times(vector.conj()).conj())
        return replace(
            self,
            gains=self.gains.conj(),
            peaks=self.peaks.conj(),
            noise=noise,
            mirrored=not self.mirrored,
        )

    def without(self, known: ArrayLike) -> "Measurement":
        """The gains divided by `known` (V,). A factor of 0 means off, and gives a gain of 0."""
        factors = np.asarray(known, dtype=np.complex128)
        if factors.shape != self.gains.shape or not np.isfinite(factors).all():
            raise InputError(
                f"there are {factors.size} positions or weights but the plan has "
                f"{self.plan.elements} elements: give a finite one for each element"
            )
        inverse = np.divide(1, factors, out=np.zeros_like(factors), where=factors != 0)
        noise = before = self.noise
        if before is not None:
            noise = Covariance(
                before.diagonal * np.abs(inverse) ** 2,
                lambda vector: inverse * before.times(inverse.conj() * vector),
            )
        return replace(self, gains=self.gains * inverse, noise=noise)


def name_elements(chosen: BoolArray) -> str:
    """The elements that a mask picks, for a message: `element 3`, or `elements 3, 7`."""
    numbers = np.flatnonzero(chosen) + 1
    shown = ", ".join(map(str, numbers[:SHOWN_ELEMENTS]))
    more = f" and {len(numbers) - SHOWN_ELEMENTS} more" if len(numbers) > SHOWN_ELEMENTS else ""
    return f"element{'s' * (len(numbers) > 1)} {shown}{more}"


def _averaged(
    first: Measurement,
    peaks: ComplexArray,
    gains: ComplexArray,
    shape: Covariance,
    stated_variance: float | None,
) -> Measurement:
    trials = len(peaks)
    turns, variance, degrees, steadiness = combine(gains, shape, first.plan.length)
    warnings = []
    if stated_variance is None:
        if variance and degrees < FEW_DEGREES:
            warnings.append(f"the sigmas come from only {trials} trials, and are rough")
    elif degrees and variance > stated_variance * (1.2 + 8 / np.sqrt(degrees)):
        warnings.append("the trials differ more than the stated noise: sigmas follow the trials")
    else:
        variance = stated_variance
    return replace(
        first,
        gains=turns @ gains / trials,
        peaks=turns @ peaks / trials,
        noise=shape.scaled(variance / trials).plus(steadiness.excess) if variance else None,
        faults=steadiness.faults,
        warnings=tuple(warnings),
        details={**first.details, "trials": trials},
    )
