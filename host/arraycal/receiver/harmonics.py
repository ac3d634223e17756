"""Takes each period's harmonics straight from the samples, along a track of timing and carrier.

A chirp-z transform evaluates them at the code's own frequencies, so nothing is resampled and the
samples in a period need not be a whole number.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from arraycal.arrays import FloatArray, Samples

EDGE_SAMPLES = 8
"""A period's window rises and falls over this many samples, so its length can be fractional."""

BLOCK_SAMPLES = 2**17
"""About how many samples are transformed at once. It changes the speed, and no result."""


@dataclass(frozen=True)
class Track:
    """Timing and carrier over consecutive periods. Times are in samples, and phases in cycles.

    Attributes:
        start: When each period starts.
        period: How long they last.
        phase: The carrier's phase in the middle of each.
        frequency: Its slope there.
        drift: The slope of the frequency.
    """

    start: FloatArray
    period: float
    phase: FloatArray
    frequency: FloatArray
    drift: float = 0.0

    @property
    def middle(self) -> FloatArray:
        """The time of each period's middle."""
        return self.start + self.period / 2


def phasor(cycles: NDArray[np.floating]) -> Samples:
    """`exp(2 pi j cycles)` in single precision, several times as fast as `np.exp`."""
    angle = (cycles - np.rint(cycles)).astype(np.float32, copy=False)
    angle *= np.float32(2 * np.pi)
    result = np.empty(angle.shape, np.complex64)
    result.real = np.cos(angle)
    result.imag = np.sin(angle)
    return result


def period_harmonics(samples: Samples, first: int, track: Track, length: int) -> Samples:
    """The 2L harmonics of each period of `track`. `samples` begins at sample `first`."""
    period = track.period
    width = int(period) + EDGE_SAMPLES + 1
    # The signal repeats, so a window that is moved to fit the samples only turns the harmonics.
    begin = np.rint(track.start - first - EDGE_SAMPLES / 2).astype(np.intp)
    begin = np.clip(begin, 0, len(samples) - width)
    lead = begin + first - track.start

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
    result *= turns(-phase, -lead / period, range(-length, length))
    return result


def turns(phase: FloatArray, slope: FloatArray, steps: range) -> Samples:
    """`phasor(phase + slope * k)` for each row and each k of `steps`, as a product of tables."""
    fine = 64
    low = phasor(slope[:, None] * np.arange(fine))
    high = phasor(phase[:, None] % 1 + slope[:, None] * np.array(steps[::fine]))
    return (high[:, :, None] * low[:, None, :]).reshape(len(phase), -1)[:, : len(steps)]


def _edge(index: NDArray[np.number]) -> FloatArray:
    return np.sin(np.pi / 2 * np.clip(index / EDGE_SAMPLES, 0, 1)) ** 2
