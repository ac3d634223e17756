"""Takes each period's harmonics straight from the samples, along a track, and goes back again.

A chirp-z transform evaluates them at the code's own frequencies, so nothing is resampled and the
samples in a period need not be a whole number.
"""

import itertools

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from arraycal.arrays import ComplexArray, FloatArray, IntArray, Samples
from arraycal.receiver.track import Track

EDGE_SAMPLES = 8
"""A period's window rises and falls over this many samples, so its length can be fractional."""

BLOCK_SAMPLES = 2**16
"""About how many samples are transformed at once. It changes the speed, and no result."""

# Periods whose carriers differ by less than this many cycles a period share one mixer. The errors
# leak under a thousandth of the signal, and cancel in the sum.
_SAME_CYCLES = 0.03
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


class Transform:
    """The chirp-z transform along one track, in its two halves.

    Args:
        track: The periods to take.
        length: The harmonics are -length to length - 1.
        first: The number of the first of the samples.
        count: How many there are.

    Attributes:
        width: The samples in a period's window.
        phase: The carrier's phase in the middle of each window, which `mix` leaves in.
        delay: How many samples after each window's first the template's period starts.
        step: How many periods are best worked on at once.
    """

    def __init__(self, track: Track, length: int, first: int, count: int) -> None:
        self._period = period = track.period
        self.width = width = int(period) + EDGE_SAMPLES + 1
        # The signal repeats, so a window that is moved to fit the samples only turns the harmonics.
        begin = np.rint(track.middle - first - (period + EDGE_SAMPLES) / 2).astype(np.intp)
        self._begin = np.clip(begin, 0, count - width)
        lead = self._begin + first + period / 2 - track.middle
        frequency = track.frequency + track.drift * lead
        self.phase = track.phase + (track.frequency + frequency) / 2 * lead
        self.delay = track.origin - self._begin - first

        index, common = np.arange(width), frequency.mean()
        offset = index - period / 2
        self._spread = common - frequency
        self._before = phasor(
            -(index**2) / (2 * period) - (common + track.drift / 2 * offset) * offset
        )
        self._before *= (_edge(index) - _edge(index - period)) / period
        # Lengths with no factor above 5, as for real transforms, are the quickest.
        size = fft.next_fast_len(width + 2 * length - 1, real=True)
        self._kernel = fft.fft(
            phasor(np.arange(1 - width - length, length) ** 2 / (2 * period)), size
        )
        self._after = phasor(-(np.arange(-length, length) ** 2) / (2 * period))
        self._lines = slice(width - 1, width - 1 + 2 * length)
        # The transform works on several rows at once, so they come in eights where they can.
        self.step = BLOCK_SAMPLES // size // 8 * 8 or max(1, BLOCK_SAMPLES // size)

    def mix(self, samples: Samples, rows: slice, summed: bool = False) -> Samples:
        """The windows of some periods, at baseband. Those that will be `summed` need less care."""
        own = self._spread[rows]
        block = np.empty((len(own), self.width), np.complex64)
        if summed and np.ptp(own) * self._period < _SAME_CYCLES:
            own = own.mean(keepdims=True)
        mixer = turns(-own * self._period / 2, own, range(self.width))
        mixer *= self._before
        for line, start, factor in zip(block, self._begin[rows], itertools.cycle(mixer)):
            np.multiply(samples[start : start + self.width], factor, out=line)
        return block

    def harmonics(self, mixed: Samples) -> Samples:
        """The harmonics of mixed windows, or of any sums of them, from each window's own start."""
        block = fft.fft(mixed, len(self._kernel))
        block *= self._kernel
        return fft.ifft(block, overwrite_x=True)[:, self._lines] * self._after

    def probes(self, weights: Samples) -> Samples:
        """What to multiply a mixed window by, and add up, to get `harmonics(mixed) @ weights.T`."""
        block = np.zeros((len(weights), len(self._kernel)), np.complex64)
        block[:, self._lines] = weights * self._after
        return fft.fft(fft.ifft(block) * self._kernel)[:, : self.width]


def period_harmonics(samples: Samples, first: int, track: Track, length: int) -> Samples:
    """The harmonics -length to length - 1 of each period. `samples` begins at sample `first`."""
    transform = Transform(track, length, first, len(samples))
    result = turns(-transform.phase, transform.delay / track.period, range(-length, length))
    result = np.ascontiguousarray(result)
    for row in range(0, len(track), transform.step):
        rows = slice(row, row + transform.step)
        result[rows] *= transform.harmonics(transform.mix(samples, rows))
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
