"""Gain and phase against a reference element, and their error against known gains."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from arraycal.arrays import FloatArray
from arraycal.errors import InputError
from arraycal.limits import check_range


class Mismatch(NamedTuple):
    """Each element against the reference.

    Attributes:
        gain_db: The ratio of their amplitudes, in dB.
        phase_deg: The difference of their phases, in (-180, 180].
    """

    gain_db: FloatArray
    phase_deg: FloatArray


class Rmse(NamedTuple):
    """Root-mean-square error: for each element over trials, then averaged over elements.

    Attributes:
        gain_rmse_db: That of the gain.
        phase_rmse_deg: That of the phase.
    """

    gain_rmse_db: float
    phase_rmse_deg: float


def wrap_degrees(phase_deg: ArrayLike) -> FloatArray:
    """The same angles, in (-180, 180]."""
    return 180.0 - (180.0 - np.asarray(phase_deg, dtype=np.float64)) % 360.0


def mismatch(gains: ArrayLike, reference: int = 1) -> Mismatch:
    """Each element against a reference: `20 log10 |w_v / w_ref|` and `arg(w_v / w_ref)`.

    Args:
        gains: The complex gains (..., V). Axes before the last are trials.
        reference: The element (1..V) that the others are measured against.

    Returns:
        The gains in dB and the phases in degrees, each with the shape of `gains`.

    Raises:
        InputError: The reference is out of range, or its gain is zero.
    """
    values = np.atleast_1d(np.asarray(gains, dtype=np.complex128))
    check_range("the reference element", reference, 1, values.shape[-1])
    anchor = values[..., reference - 1 : reference]
    if (anchor == 0).any():
        raise InputError(
            f"reference element {reference} has zero gain, so nothing can be measured against it: "
            "choose another reference"
        )
    ratio = values / anchor
    with np.errstate(divide="ignore"):
        return Mismatch(20 * np.log10(np.abs(ratio)), wrap_degrees(np.angle(ratio, deg=True)))


class ErrorSums:
    """Running sums of squared mismatch errors, so that memory does not grow with the trials."""

    def __init__(self, elements: int, reference: int = 1) -> None:
        if elements < 2:
            raise InputError("an RMSE needs at least two elements: one is the reference")
        self.trials = 0
        self._reference = reference
        self._squares = np.zeros((2, elements))

    def add(self, estimates: ArrayLike, truth: ArrayLike) -> None:
        """Add trials: `estimates` is (trials, V), and `truth` is (V,) or (trials, V)."""
        measured = mismatch(np.atleast_2d(np.asarray(estimates)), self._reference)
        true = mismatch(truth, self._reference)
        self._squares[0] += np.sum((measured.gain_db - true.gain_db) ** 2, axis=0)
        self._squares[1] += np.sum(wrap_degrees(measured.phase_deg - true.phase_deg) ** 2, axis=0)
        self.trials += len(measured.gain_db)

    def rmse(self) -> Rmse:
        """The RMSE of the trials so far, averaged over every element but the reference."""
        others = np.delete(self._squares, self._reference - 1, axis=1)
        gain, phase = np.sqrt(others / self.trials).mean(axis=1)
        return Rmse(float(gain), float(phase))


def rmse(estimates: ArrayLike, truth: ArrayLike, reference: int = 1) -> Rmse:
    """The root-mean-square error of estimated gains against true ones, with phases wrapped.

    Args:
        estimates: The complex gains that were measured (trials, V).
        truth: The true ones, (V,) for all trials or (trials, V).
        reference: The element (1..V) that the others are measured against.

    Returns:
        Each other element's error over the trials, averaged over those elements.

    Raises:
        InputError: There is only one element, or the reference is out of range or has zero gain.
    """
    sums = ErrorSums(np.shape(estimates)[-1], reference)
    sums.add(estimates, truth)
    return sums.rmse()
