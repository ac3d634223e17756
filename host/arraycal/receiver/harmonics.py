"""Takes each period's harmonics straight from the samples, along a track, and goes back again.

A chirp-z transform evaluates them at the code's own frequencies, so nothing is resampled and the
samples in a period need not be a whole number.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from arraycal.arrays import ComplexArray, FloatArray, IntArray, Samples
from arraycal.receiver.track import Track

EDGE_SAMPLES = 8
"""A period's window rises and falls over this many samples, so its length can be fractional."""

BLOCK_SAMPLES = 2**16
"""About how many samples are transformed at once. It changes the speed, and no result."""

# Straight lines in a table this fine are right to 65 dB across the band of a chip.
_TABLE_STEPS_PER_CHIP = 64


def phasor(cycles: NDArray[np.floating]) -> Samples:
    """`exp(2 pi j cycles)` in single precision, several times as fast as `np.exp`."""
    angle = (cycles - np.rint(cycles)).astype(np.float32, copy=False)
    angle *= np.float32(2 * np.pi)
    result = np.empty(angle.shape, np.complex64)
    result.real = np.cos(angle)
    result.imag = np.sin(angle)
    return result


def turns(phase: FloatArray, slope: FloatArray, steps: range) -> Samples:
    """`phasor(phase + slope * k)` for each row and each k of `steps`, as a product of tables."""
    fine = 64
    low = phasor(slope[:, None] * np.arange(fine))
    high = phasor(phase[:, None] % 1 + slope[:, None] * np.arange(steps.start, steps.stop, fine))
    return (high[:, :, None] * low[:, None, :]).reshape(len(phase), -1)[:, : len(steps)]


def carrier(frequency: float, count: int) -> Samples:
    """`count` samples of a tone, whose frequency is in cycles a sample."""
    return turns(np.zeros(1), np.array([frequency]), range(count))[0]


def period_harmonics(samples: Samples, first: int, track: Track, length: int) -> Samples:
    """The harmonics -length to length - 1 of each period. `samples` begins at sample `first`."""
    period = track.period
    width = int(period) + EDGE_SAMPLES + 1
    # The signal repeats, so a window that is moved to fit the samples only turns the harmonics.
    begin = np.rint(track.middle - first - (period + EDGE_SAMPLES) / 2).astype(np.intp)
    begin = np.clip(begin, 0, len(samples) - width)
    lead = begin + first + period / 2 - track.middle

    index = np.arange(width)
    # Lengths with no factor above 5, as for real transforms, are the quickest.
    size = fft.next_fast_len(width + 2 * length - 1, real=True)
    frequency = track.frequency + track.drift * lead
    phase = track.phase + (track.frequency + frequency) / 2 * lead
    common = frequency.mean()
    offset = index - period / 2
    before = phasor(-(index**2) / (2 * period) - (common + track.drift / 2 * offset) * offset)
    before *= (_edge(index) - _edge(index - period)) / period
    kernel = fft.fft(phasor(np.arange(1 - width - length, length) ** 2 / (2 * period)), size)
    after = phasor(-(np.arange(-length, length) ** 2) / (2 * period))
    spread = common - frequency

    windows = sliding_window_view(samples, width)
    result = np.empty((len(begin), 2 * length), np.complex64)
    # The transform works on several rows at once, so they come in eights where they can.
    step = BLOCK_SAMPLES // size // 8 * 8 or max(1, BLOCK_SAMPLES // size)
    for row in range(0, len(begin), step):
        rows = slice(row, row + step)
        block = np.zeros((len(begin[rows]), size), np.complex64)
        np.multiply(windows[begin[rows]], before, out=block[:, :width])
        block[:, :width] *= turns(-spread[rows] * period / 2, spread[rows], range(width))
        block = fft.fft(block, overwrite_x=True)
        block *= kernel
        lines = fft.ifft(block, overwrite_x=True)[:, width - 1 : width - 1 + 2 * length]
        np.multiply(lines, after, out=result[rows])
    result *= turns(-phase, (track.origin - begin - first) / period, range(-length, length))
    return result


def period_bounds(track: Track, first: int, count: int) -> IntArray:
    """Where each period begins among `count` samples from `first`, and where the last one ends."""
    edges = np.append(track.middle - track.period / 2, track.middle[-1] + track.period / 2)
    return np.clip(np.rint(edges - first).astype(np.int64), 0, count)


def synthesised(
    harmonics: ComplexArray, levels: FloatArray, track: Track, first: int, count: int
) -> Samples:
    """The `count` samples from `first` that a signal along `track` gives."""
    length = len(harmonics) // 2
    size = fft.next_fast_len(_TABLE_STEPS_PER_CHIP * length)
    lines = np.zeros(size, np.complex64)
    lines[np.arange(-length, length)] = harmonics
    table = fft.ifft(lines, norm="forward", overwrite_x=True)
    slopes = np.roll(table, -1) - table
    bounds = period_bounds(track, first, count)
    bounds[[0, -1]] = 0, count
    result = np.empty(count, np.complex64)
    step = max(1, int(BLOCK_SAMPLES / track.period))
    for row in range(0, len(levels), step):
        edges = bounds[row : row + step + 1]
        rows = np.repeat(row + np.arange(len(edges) - 1), np.diff(edges))
        time = np.arange(first + edges[0], first + edges[-1])
        place = (time - track.origin[rows]) * (size / track.period)
        below = np.floor(place)
        index = below.astype(np.int64) % size
        since = time - track.middle[rows]
        turn = track.phase[rows] + (track.frequency[rows] + track.drift / 2 * since) * since
        shape = table[index] + (place - below).astype(np.float32) * slopes[index]
        result[edges[0] : edges[-1]] = shape * phasor(turn) * levels[rows].astype(np.float32)
    return result


def _edge(index: NDArray[np.number]) -> FloatArray:
    return np.sin(np.pi / 2 * np.clip(index / EDGE_SAMPLES, 0, 1)) ** 2
