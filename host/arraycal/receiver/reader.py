"""Holds the stretch of a source that is being worked on, and knows when each sample was taken."""

from bisect import bisect_right
from collections import deque

import numpy as np
from numpy.typing import NDArray

from arraycal.sources import Source

# Past this many gaps, later ones are added to the last, so that memory stays bounded.
_MOST_GAPS = 10_000


class Reader:
    """Numbers the samples from 0 as they arrive. It reads the source once, and never goes back.

    Samples on both sides of a gap are simply joined. The tracker finds the break as it finds those
    that no source declares.
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        self._blocks = source.blocks()
        self._held: deque[tuple[int, np.ndarray]] = deque()
        self._end = 0
        self._gap_places, self._lost_before = [0], [0]

    def available(self, wanted: int) -> int:
        """Read until `wanted` samples have arrived or the source ends; how many of them have."""
        while self._end < wanted and (block := next(self._blocks, None)) is not None:
            if block.lost:
                if len(self._gap_places) < _MOST_GAPS:
                    self._gap_places.append(self._end)
                    self._lost_before.append(self._lost_before[-1])
                self._lost_before[-1] += block.lost
            self._held.append((self._end, block.values))
            self._end += len(block.values)
        return min(wanted, self._end)

    def take(self, first: int, stop: int) -> NDArray[np.float32]:
        """A copy of some samples that have arrived, as rows of I and Q or of one real value."""
        result = np.empty((stop - first, 1 + self._source.is_complex), np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            for start, values in self._held:
                low, high = max(first, start), min(stop, start + len(values))
                if low < high:
                    result[low - first : high - first] = values[low - start : high - start]
        return result

    def forget(self, first: int) -> None:
        """Nothing before sample `first` will be asked for again."""
        while self._held and self._held[0][0] + len(self._held[0][1]) <= first:
            self._held.popleft()

    def close(self) -> None:
        """Let the source end, as a radio or a file that is being written must."""
        if close := getattr(self._blocks, "close", None):
            close()

    def time_s(self, sample: float) -> float:
        """The time of a sample, allowing for the gaps whose lengths the source gave."""
        sample = max(sample, 0.0)
        lost = self._lost_before[bisect_right(self._gap_places, sample) - 1]
        return self._source.start_s + (sample + lost) / self._source.sample_rate_hz
