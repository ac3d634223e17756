"""Correlation peaks as a receiver gave them, with all that is needed to solve them."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from arraycal.arrays import ComplexArray
from arraycal.codes.plan import Capture, Plan, check_capture
from arraycal.errors import InputError
from arraycal.limits import MAX_PERIODS, MAX_TRIALS, check_range


@dataclass(frozen=True, eq=False, kw_only=True)
class CapturedPeaks:
    """Correlation peaks, and all that is needed to solve them.

    Attributes:
        plan: The plan that the elements sent.
        peaks: Complex peaks (trials, V). One capture (V,) is stored as one trial.
        capture: `sliding` or `cyclic`.
        periods: The periods added into each peak.
        peak_variance: The noise power of one peak of one trial, I and Q together, if known.
        applied_weights: The beamformer's weights (V,) during the capture, in any common unit.
        warnings: What the receiver reported, such as clipping.

    Raises:
        InputError: The peaks or the weights are not finite or do not fit the plan, or a value is
            out of range.
    """

    plan: Plan
    peaks: ComplexArray
    capture: Capture = "cyclic"
    periods: int = 1
    peak_variance: float | None = None
    applied_weights: ComplexArray | None = None
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        elements = self.plan.elements
        peaks = np.atleast_2d(np.asarray(self.peaks, dtype=np.complex128))
        if peaks.shape[1:] != (elements,):
            raise InputError(
                f"the peaks have shape {peaks.shape} but the plan has {elements} elements: "
                "use the plan that the peaks were captured with"
            )
        if not np.isfinite(peaks).all():
            raise InputError("a peak is NaN or infinite: capture or export the peaks again")
        object.__setattr__(self, "peaks", peaks)
        check_range("the number of trials", len(peaks), 1, MAX_TRIALS)
        check_range("the number of periods", self.periods, 1, MAX_PERIODS)
        check_capture(self.capture)
        variance = self.peak_variance
        if variance is not None and not (isinstance(variance, Real) and 0 <= variance < math.inf):
            raise InputError(f"the peak variance must be a number from 0 up, not {variance!r}")
        if self.applied_weights is not None:
            weights = np.asarray(self.applied_weights, dtype=np.complex128)
            if weights.shape != (elements,) or not np.isfinite(weights).all():
                raise InputError(f"the applied weights must be {elements} finite complex numbers")
            object.__setattr__(self, "applied_weights", weights)
