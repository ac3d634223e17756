"""The linear algebra of the canceller: its filter, its smoother, and its forecast of the codes."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg, signal

from arraycal.arrays import BoolArray, ComplexArray, FloatArray
from arraycal.estimation import spectra
from arraycal.receiver.tuning import MAX_CLOCK_ERROR

# The penalties on a course's curvature that are tried. The stiffest averages over 1,000 cells.
_STIFFNESSES = 10.0 ** np.arange(-2, 12.5, 1.5)
# A looser course must predict unseen cells better by this many standard deviations.
_LOOSER_SIGMAS = 2.0
# Taps on each side of a period, which take up its fraction of a sample.
_FORECAST_REACH = 6
# Codes with less of the remainder's power than this disturb the fit less than the noise does.
_LEAST_FORECAST = 0.2


def normal_matrix(
    samples: ComplexArray, weights: FloatArray, taps: int, first_row: ComplexArray
) -> ComplexArray:
    """`R[i, j] = sum_n weights[n] conj(samples[n + i]) samples[n + j]`, from its first row.

    Along a diagonal it changes only by what enters and leaves where the weights step. A Toeplitz
    matrix would ignore that, and so misjudge the band's edges, where the traffic is weak.
    """
    steps = -np.diff(weights, prepend=0, append=0)
    places = np.flatnonzero(steps)
    rows = sliding_window_view(samples, taps - 1)[places]
    change = (rows.conj().T * steps[places]) @ rows
    matrix = np.empty((taps, taps), np.complex128)
    matrix[0], matrix[:, 0] = first_row, first_row.conj()
    for row in range(1, taps):
        matrix[row, 1:] = matrix[row - 1, :-1] + change[row - 1]
    return matrix


def smoothed(values: FloatArray, weights: FloatArray, stiffness: float) -> FloatArray:
    """Whittaker's smoother: the course nearest to `values`, with a penalty on its curvature."""
    if stiffness == np.inf:
        return np.zeros(len(values))
    ones = np.ones(len(values) - 2)
    band = np.zeros((3, len(values)))
    band[0] = np.convolve(ones, [1, 4, 1])
    band[1, :-1], band[2, :-2] = np.convolve(ones, [-2, -2]), 1
    weights = weights / weights.mean() + 1e-6
    band *= stiffness
    band[0] += weights
    return linalg.solveh_banded(band, weights * values, lower=True, check_finite=False)


def best_stiffness(values: FloatArray, weights: FloatArray) -> float:
    """The stiffness with which every other value best predicts the rest; infinite if none helps."""
    odd = np.arange(len(values)) % 2 == 1
    if not (weights[odd].any() and weights[~odd].any()):
        return np.inf
    best, least = np.inf, weights * values**2
    for stiffness in _STIFFNESSES[::-1]:
        from_odd, from_even = (smoothed(values, weights * half, stiffness) for half in (odd, ~odd))
        errors = weights * (values - np.where(odd, from_even, from_odd)) ** 2
        if (least - errors).sum() > _LOOSER_SIGMAS * np.linalg.norm(least - errors):
            best, least = float(stiffness), errors
    return best


def forecast(left: ComplexArray, good: BoolArray, period: float) -> ComplexArray | None:
    """The part of `left` that repeats, as the periods on both sides of each sample predict it.

    That is the codes, whatever their carrier. None if there is too little of it to matter.
    """
    count, reach = len(left), _FORECAST_REACH
    slack = round(MAX_CLOCK_ERROR * period) + 1
    farthest = round(period) + slack + reach
    if count < 2 * farthest or period < 4 * reach:
        return None
    left = left * good
    size = fft.next_fast_len(count + farthest)
    correlation = fft.ifft(spectra.power(fft.fft(left, size)))[: farthest + 1]
    correlation /= count - np.arange(farthest + 1)
    lag = round(period) - slack
    lag += int(np.abs(correlation[lag : lag + 2 * slack + 1]).argmax())
    near = linalg.toeplitz(correlation[: 2 * reach + 1])
    wanted = correlation[lag - reach : lag + reach + 1]
    taps = np.linalg.solve(near + (1e-4 * near[0, 0] + 1e-300) * np.eye(len(near)), wanted)
    if np.vdot(wanted, taps).real <= _LEAST_FORECAST * correlation[0].real:
        return None
    total, sides = np.zeros(count, np.complex128), np.zeros(count)
    total[lag:] += signal.oaconvolve(left[:-lag], taps, "same")
    total[:-lag] += signal.oaconvolve(left[lag:], taps[::-1].conj(), "same")
    sides[lag:] += good[:-lag]
    sides[:-lag] += good[lag:]
    return total / np.maximum(sides, 1)
