"""One period of a signal as its 2L harmonics, -L to L - 1, and the delay profiles they make.

The band is one chip rate on each side of the carrier: the main lobe of a rectangular chip.
Frequencies are in cycles a chip, and lags in chips.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from arraycal.arrays import ComplexArray, FloatArray
from arraycal.codes.plan import Plan

_OVERSAMPLING = 16
_CHUNK = 2**18


def frequencies(length: int) -> FloatArray:
    """The frequency of each harmonic."""
    return np.arange(-length, length) / length


def code_spectrum(plan: Plan) -> ComplexArray:
    """The harmonics of element 1's chips, sent as impulses."""
    return np.tile(fft.fft(plan.chips()) / plan.length, 2)


def power(values: NDArray[Any]) -> NDArray[Any]:
    """The squared magnitude."""
    return values.real**2 + values.imag**2


def profile(spectrum: NDArray[Any], oversampling: int) -> NDArray[Any]:
    """`sum_k spectrum[k] exp(2 pi j f_k t)` at `oversampling` (from 2) lags t a chip."""
    length = spectrum.shape[-1] // 2
    padded = np.zeros(
        (*spectrum.shape[:-1], oversampling * length), np.result_type(spectrum, np.complex64)
    )
    padded[..., :length] = spectrum[..., length:]
    padded[..., -length:] = spectrum[..., :length]
    return fft.ifft(padded, norm="forward", overwrite_x=True)


def profile_at(spectrum: NDArray[Any], lags: NDArray[Any]) -> ComplexArray:
    """The same sum at any `lags`, by cubic interpolation: exact at sixteenths of a chip."""
    table = profile(spectrum, _OVERSAMPLING)
    flat = np.ravel(lags)
    result = np.empty(len(flat), np.complex128)
    for first in range(0, len(flat), _CHUNK):
        below, x = np.divmod(flat[first : first + _CHUNK] * float(_OVERSAMPLING), 1)
        index = below.astype(np.int64)
        a, b, c, d = (table[(index + step) % len(table)] for step in (-1, 0, 1, 2))
        outer = x * (x - 1) / 6 * (d * (x + 1) - a * (x - 2))
        result[first : first + _CHUNK] = outer + (x + 1) * (x - 2) / 2 * (b * (x - 1) - c * x)
    return result.reshape(np.shape(lags))


def array_spectrum(plan: Plan, gains: ComplexArray, delays: FloatArray) -> ComplexArray:
    """The harmonics of impulses of `gains` at the offsets, each late by a part of a chip."""
    slope = -2j * np.pi * frequencies(plan.length)
    lags = np.zeros(plan.length, np.complex128)
    offsets = list(plan.offsets)
    total, term = np.zeros_like(slope), np.ones_like(slope)
    # The series of exp(slope * delay) takes one transform a term, not one an element.
    order, size = 0, 1.0
    while size > 1e-7:
        lags[offsets] = gains * delays**order
        total += term * np.tile(fft.fft(lags), 2)
        order += 1
        term = term * slope / order
        size *= 2 * np.pi * np.abs(delays).max() / order
    return total


def chip_filter(length: int) -> FloatArray:
    """A filter close to a rectangular chip's, after which noise a chip apart is independent."""
    shape = np.sinc(frequencies(length))
    return shape / np.sqrt(length * (shape**2 + np.roll(shape, length) ** 2))


def sum_over_plan(plan: Plan, values: NDArray[Any]) -> NDArray[Any]:
    """For each place of element 1 in a profile (..., k L), the sum of the values at the offsets."""
    size = values.shape[-1]
    if plan.elements == 1:
        return values
    comb = np.zeros(size, values.real.dtype)
    comb[np.array(plan.offsets) * (size // plan.length)] = 1
    if np.iscomplexobj(values):
        return fft.ifft(fft.fft(values) * fft.fft(comb).conj())
    return fft.irfft(fft.rfft(values) * fft.rfft(comb).conj(), size)


def moving_mean(values: NDArray[Any], width: int) -> NDArray[Any]:
    """The mean of `width` neighbours, with the window held inside the ends."""
    width = min(width, len(values))
    means = np.convolve(values, np.full(width, 1 / width), "valid")
    return means[np.clip(np.arange(len(values)) - width // 2, 0, len(means) - 1)]
