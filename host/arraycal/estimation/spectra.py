"""One period of a signal as its 2L harmonics, -L to L - 1, and the delay profiles they make.

The band is one chip rate on each side of the carrier: the main lobe of a rectangular chip.
Frequencies are in cycles a chip, and lags in chips.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from arraycal.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from arraycal.codes.plan import Plan

# Cubic interpolation in a table this fine is right to 80 dB across the band of a chip.
_OVERSAMPLING = 16
_CHUNK = 2**16


def frequencies(length: int) -> FloatArray:
    """The frequency of each harmonic."""
    return np.arange(-length, length) / length


@lru_cache(maxsize=2)
def code_spectrum(plan: Plan) -> ComplexArray:
    """The harmonics of element 1's chips, sent as impulses."""
    spectrum = np.tile(fft.fft(plan.chips()) / plan.length, 2)
    spectrum.flags.writeable = False
    return spectrum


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


def profile_at(
    spectrum: NDArray[Any], lags: NDArray[Any], oversampling: int = _OVERSAMPLING
) -> ComplexArray:
    """The same sum at any `lags`, by cubic interpolation: exact at `oversampling` lags a chip."""
    flat = np.ravel(lags)
    oversampling = _enough(flat, oversampling)
    table = profile(spectrum, oversampling)
    result = np.zeros((*table.shape[:-1], len(flat)), np.complex128)
    for first in range(0, len(flat), _CHUNK):
        part = slice(first, first + _CHUNK)
        for index, share in _cubic(flat[part] * float(oversampling), table.shape[-1]):
            result[..., part] += share * table[..., index]
    return result.reshape(table.shape[:-1] + np.shape(lags))


def impulses(length: int, lags: FloatArray, amplitudes: ComplexArray) -> ComplexArray:
    """The harmonics of impulses at any `lags`: the adjoint of `profile_at`."""
    oversampling = _enough(lags, _OVERSAMPLING)
    table = np.zeros(oversampling * length, np.complex128)
    for index, share in _cubic(lags * float(oversampling), len(table)):
        np.add.at(table, index, share * amplitudes)
    lines = fft.fft(table, overwrite_x=True)
    return np.concatenate([lines[-length:], lines[:length]])


def _enough(lags: NDArray[Any], oversampling: int) -> int:
    """Lags that are all whole or half chips need no finer table than that."""
    return oversampling if (lags * 2 % 1).any() else 2


def _cubic(places: FloatArray, size: int) -> Iterator[tuple[IntArray, FloatArray]]:
    """Lagrange's four points round each place in a circular table, and their shares."""
    below = np.floor(places)
    x, index = places - below, below.astype(np.int64)
    yield index % size, (x + 1) * (x - 1) * (x - 2) / 2
    if x.any():
        yield (index - 1) % size, -x * (x - 1) * (x - 2) / 6
        yield (index + 1) % size, -(x + 1) * x * (x - 2) / 2
        yield (index + 2) % size, (x + 1) * x * (x - 1) / 6


def wrapped(values: Any, period: float) -> Any:
    """The values moved by whole periods to lie within half a period of zero."""
    return values - period * np.rint(values / period)


def nearest_distance(lags: FloatArray, others: FloatArray, length: int) -> FloatArray:
    """How far each of `lags` lies from the nearest of `others`, round the period."""
    ordered = np.sort(others % length)
    ring = np.concatenate([ordered[-1:] - length, ordered, ordered[:1] + length])
    places = lags % length
    after = np.clip(np.searchsorted(ring, places), 1, len(ring) - 1)
    return np.minimum(places - ring[after - 1], ring[after] - places)


def summits(values: FloatArray) -> BoolArray:
    """Where a circular sequence has a local maximum."""
    return (values > np.roll(values, 1)) & (values >= np.roll(values, -1))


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
