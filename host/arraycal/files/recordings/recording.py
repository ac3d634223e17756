"""A recording: samples that are read a piece at a time, so that none need fit in memory."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from arraycal.errors import InputError
from arraycal.sources import Block

BLOCK_SAMPLES = 2**17


class Gap(NamedTuple):
    """Samples that are missing just before `sample`. `lost` is their number, or None if unknown."""

    sample: int
    lost: int | None


@dataclass(frozen=True)
class Recording:
    """Samples at a known rate. `open_recording` and `Recording.from_array` make one.

    Attributes:
        sample_rate_hz: The nominal sample rate.
        sample_count: How many samples there are.
        is_complex: False for real samples, which need an IF.
        fetch: Gives `count` samples from `start` as they are stored: a row for each sample,
            holding I and Q, or one real value.
        start_s: Where the first sample lies in the file, for messages.
        warnings: What a user should know of the file.
        gaps: Where the file says that samples are missing, in order.
        centre_hz: The frequency that the radio was tuned to, if the file states it.
        chip_rate_hz: The transmitter's chip rate, if the file states it.
        if_frequency_hz: Where the carrier should lie in the recording, if the file states it.
        is_mirrored: Whether the file states that its spectrum is mirrored.

    Raises:
        InputError: The sample rate is not a positive number.
    """

    sample_rate_hz: float
    sample_count: int
    is_complex: bool
    fetch: Callable[[int, int], NDArray[Any]]
    start_s: float = 0.0
    warnings: tuple[str, ...] = ()
    gaps: tuple[Gap, ...] = ()
    centre_hz: float | None = None
    chip_rate_hz: float | None = None
    if_frequency_hz: float | None = None
    is_mirrored: bool = False

    def __post_init__(self) -> None:
        if not 0 < self.sample_rate_hz < math.inf:
            raise InputError(
                f"the sample rate must be a positive number of hertz, not {self.sample_rate_hz}"
            )

    @classmethod
    def from_array(cls, samples: ArrayLike, sample_rate_hz: float) -> "Recording":
        """A recording of samples that are in memory.

        Args:
            samples: A one-dimensional array, complex or real.
            sample_rate_hz: Their nominal rate.

        Returns:
            The recording, for `measure_recording` or `monitor`.

        Raises:
            InputError: The samples are not such an array, or the rate is not positive.
        """
        values = np.ascontiguousarray(samples)
        if values.ndim != 1 or values.dtype.kind not in "cfiu":
            raise InputError("the samples must be a one-dimensional array of numbers")
        is_complex = values.dtype.kind == "c"
        rows = values.view(values.real.dtype).reshape(-1, 1 + is_complex)
        return cls(
            sample_rate_hz, len(rows), is_complex, lambda start, count: rows[start : start + count]
        )

    def section(self, start_s: float = 0.0, duration_s: float | None = None) -> "Recording":
        """The part that starts `start_s` in, and lasts at most `duration_s`, of stored samples."""
        whole_s = self.sample_count / self.sample_rate_hz
        if not 0 <= start_s < whole_s:
            raise InputError(
                f"the recording lasts {whole_s:.6g} s, so it cannot be read from {start_s:g} s"
            )
        first = round(start_s * self.sample_rate_hz)
        count = self.sample_count - first
        if duration_s is not None and duration_s < whole_s:
            count = max(0, min(count, round(duration_s * self.sample_rate_hz)))
        return replace(
            self,
            sample_count=count,
            fetch=lambda start, wanted: self.fetch(first + start, wanted),
            start_s=self.time_s(first),
            gaps=tuple(
                Gap(at - first, lost) for at, lost in self.gaps if first < at < first + count
            ),
        )

    def time_s(self, sample: float) -> float:
        """The time of the sample numbered `sample` from 0, from the start of the file."""
        return self.start_s + sample / self.sample_rate_hz

    def blocks(self) -> Iterator[Block]:
        """The samples in order, which makes a recording a `Source`."""
        lost = dict(self.gaps)
        for first, end in pairwise([0, *lost, self.sample_count]):
            for start in range(first, end, BLOCK_SAMPLES):
                yield Block(self.read(start, min(BLOCK_SAMPLES, end - start)), lost.get(start, 0))

    def read(self, start: int, count: int) -> NDArray[np.float32]:
        """The rows that `fetch` gives for `count` samples from `start`, in single precision."""
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.ascontiguousarray(self.fetch(start, count), dtype=np.float32)
        if len(values) != count:
            raise InputError("the recording ends before its stated length: copy it again")
        return values
