"""What the reader of each form gives, and the reading of interleaved samples that most share."""

import os
import shutil
import tarfile
import tempfile
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from arraycal.files.recordings.recording import Gap

# Enough numbers that chance cannot pass for a pattern, and few enough to read at once.
_PROBED_BYTES = 2**16


@dataclass(frozen=True)
class Contents:
    """A file's samples, and whatever it states about them.

    Attributes:
        fetch: Takes a channel (from 0), a first sample and a count, and gives a row for each
            sample. The other attributes are those of a `Recording`.
    """

    fetch: Callable[[int, int, int], NDArray[Any]]
    count: int
    is_complex: bool
    channels: int = 1
    sample_rate_hz: float | None = None
    centre_hz: float | None = None
    chip_rate_hz: float | None = None
    if_frequency_hz: float | None = None
    is_mirrored: bool = False
    first_sample: int = 0
    gaps: tuple[Gap, ...] = ()
    warnings: tuple[str, ...] = ()


class Span(NamedTuple):
    """Bytes of an open file. They are read, not mapped, which would count as memory."""

    file: IO[bytes]
    offset: int
    size: int

    def read(self, start: int, count: int) -> bytes:
        """Up to `count` bytes, from `start` bytes into the span."""
        self.file.seek(self.offset + start)
        return self.file.read(max(0, min(count, self.size - start)))


def whole_file(path: Path) -> Span:
    """All of a file."""
    return Span(path.open("rb"), 0, path.stat().st_size)


def unpacked(packed: IO[bytes]) -> Span:
    """A compressed stream, copied to a temporary file in which one can seek."""
    file = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the recording)
    shutil.copyfileobj(packed, file)
    return Span(file, 0, file.seek(0, os.SEEK_END))


def tar_member(path: Path, tar: tarfile.TarFile, name: str) -> Span:
    """A member of the archive at `path`. It is read in place unless it is compressed."""
    member = tar.getmember(name)
    if member.issparse() or not hasattr(tar.fileobj, "raw"):
        return unpacked(opened_member(tar, name))
    return Span(path.open("rb"), member.offset_data, member.size)


def opened_member(tar: tarfile.TarFile, name: str) -> IO[bytes]:
    """A member of an archive, as a stream."""
    file = tar.extractfile(name)
    if file is None:
        raise ValueError(f"its member {name} is not a file")
    return file


def is_visible(name: str) -> bool:
    """False for the members that macOS adds to an archive beside each file."""
    return not Path(name).name.startswith("._")


def interleaved(
    span: Span, component: np.dtype[Any], is_complex: bool, channels: int = 1
) -> Contents:
    """Samples that follow each other, with all channels of one instant together."""
    width = 1 + is_complex
    stride = channels * width * component.itemsize
    if channels < 1:
        raise ValueError(f"it claims {channels} channels")

    def fetch(channel: int, start: int, count: int) -> NDArray[Any]:
        data = span.read(start * stride, count * stride)
        values = np.frombuffer(data, component, len(data) // stride * channels * width)
        return values.reshape(-1, channels, width)[:, channel]

    weakref.finalize(fetch, span.file.close)
    return Contents(fetch, span.size // stride, is_complex, channels)


def true_component(
    span: Span, component: np.dtype[Any], is_complex: bool
) -> tuple[np.dtype[Any], tuple[str, ...]]:
    """The type that samples said to be `component` really have, and a warning if that differs.

    NumPy's `complex64` is SigMF's `cf32`, so such data is often labelled `cf64`. Taken as singles,
    the halves of a true double have nothing to do with each other, while I and Q are of one size.
    """
    if not is_complex or component.kind != "f" or component.itemsize != 8:
        return component, ()
    single = np.dtype(f"{component.str[0]}f4")
    places = (0, span.size // 32 * 16, max(0, span.size - _PROBED_BYTES) // 16 * 16)
    probes = (span.read(place, _PROBED_BYTES) for place in places)
    words = np.concatenate([np.frombuffer(data, single, len(data) // 8 * 2) for data in probes])
    pairs = np.abs(words.reshape(-1, 2))
    pairs = pairs[(np.isfinite(pairs) & (pairs != 0)).all(axis=1)]
    # A double that holds a short number has only a few values in its lower half.
    if any(len(np.unique(half)) < 3 for half in pairs.T):
        return component, ()
    # The lower half of a double spans 256 octaves, so an eighth of them come this close by chance.
    alike = np.abs(np.diff(np.log2(pairs.astype(np.float64)))) < 16
    if alike.mean() < 0.9:
        return component, ()
    return single, (
        "the samples are labelled cf64 but are cf32 (NumPy's complex64), and were read as cf32",
    )
