"""SigMF recordings, as a pair of files or as an archive.

The `sigmf` library's own readers unpack into memory and refuse SDRangel's metadata, so only its
model of the metadata is used.
"""

import json
import tarfile
import zipfile
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import replace
from itertools import accumulate
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from sigmf import SigMFFile
from sigmf.error import SigMFError
from sigmf.sigmffile import get_dataset_filename_from_metadata

from arraycal.errors import InputError
from arraycal.files.recordings.contents import (
    Contents,
    Span,
    interleaved,
    is_visible,
    opened_member,
    tar_member,
    true_component,
    unpacked,
    whole_file,
)
from arraycal.files.recordings.recording import Gap
from arraycal.files.recordings.sample_types import sample_type
from arraycal.files.recordings.sigmf_writer import CHIP_RATE_KEY, IF_KEY, MIRRORED_KEY, OVERFLOW_KEY

MAX_METADATA_BYTES = 64 * 2**20

Capture = dict[str, Any]


def read_pair(path: Path) -> Contents:
    """The recording that either file of a pair belongs to."""
    described = path if path.suffix.lower() == ".sigmf-meta" else path.with_suffix(".sigmf-meta")
    with described.open("rb") as file:
        metadata = _metadata(file)
    try:
        data = get_dataset_filename_from_metadata(described, metadata)
    except SigMFError as error:
        raise InputError(f"cannot find the samples of {described}: {error}") from error
    if data is None:
        raise InputError(f"{described.with_suffix('.sigmf-data')} is missing: copy both files")
    return _contents(metadata, whole_file(data))


def read_archive(path: Path) -> Contents:
    """The one recording in an archive."""
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            described, data = _members(path, zipped.namelist())
            return _contents(_metadata(zipped.open(described)), unpacked(zipped.open(data)))
    with tarfile.open(path) as tar:
        described, data = _members(path, (member.name for member in tar if member.isfile()))
        return _contents(_metadata(opened_member(tar, described)), tar_member(path, tar, data))


def _members(path: Path, names: Iterable[str]) -> tuple[str, str]:
    visible = list(filter(is_visible, names))
    described, data = (
        [name for name in visible if name.endswith(end)] for end in (".sigmf-meta", ".sigmf-data")
    )
    if len(described) != 1 or len(data) != 1:
        raise InputError(f"{path} must hold exactly one recording: unpack it, and name one")
    return described[0], data[0]


def _metadata(file: IO[bytes]) -> dict[str, Any]:
    text = file.read(MAX_METADATA_BYTES + 1)
    if len(text) > MAX_METADATA_BYTES:
        raise InputError("the SigMF metadata is over 64 MiB: remove its annotations")
    metadata = json.loads(text)
    if not isinstance(metadata, dict) or not isinstance(metadata.get("global"), dict):
        raise ValueError('its metadata has no "global" object')
    return metadata


def _contents(metadata: dict[str, Any], span: Span) -> Contents:
    version = str(metadata["global"].get("core:version", "1"))
    if int(version.lstrip("v").split(".")[0]) > 1:
        raise InputError(f"SigMF version {version} is newer than this arraycal reads: upgrade it")
    described = SigMFFile(metadata=metadata)
    field = described.get_global_field
    if field("core:datatype") is None:
        raise InputError("the SigMF metadata has no core:datatype: add one, such as cf32_le")
    captures = sorted(described.get_captures(), key=_start) or [{}]
    headers = [int(capture.get("core:header_bytes", 0)) for capture in captures]
    trailer = int(field("core:trailing_bytes", 0))
    if min(*headers, trailer) < 0:
        raise ValueError("it has a negative number of header or trailing bytes")
    stated, is_complex = sample_type(field("core:datatype"))
    data = Span(span.file, span.offset + headers[0], span.size - sum(headers) - trailer)
    component, warnings = true_component(data, stated, is_complex)
    channels = int(field("core:num_channels"))
    stored = interleaved(data, component, is_complex, channels)

    starts = _file_starts(captures, int(field("core:offset", 0)), stored.count)
    captures = captures[: len(starts)]
    stride = channels * (1 + is_complex) * component.itemsize
    first, ends = starts[0], [*starts[1:], stored.count]
    skipped = list(accumulate(headers))

    def fetch(channel: int, start: int, count: int) -> NDArray[Any]:
        if not any(headers[1:]):
            return stored.fetch(channel, first + start, count)
        start, stop, parts = first + start, min(first + start + count, stored.count), []
        while start < stop:
            index = bisect_right(starts, start) - 1
            taken = min(stop, ends[index]) - start
            parts.append(span.read(skipped[index] + start * stride, taken * stride))
            start += taken
        values = np.frombuffer(b"".join(parts), component)
        return values.reshape(-1, channels, 1 + is_complex)[:, channel]

    gaps, retunings = _gaps(captures, [start - first for start in starts])
    return replace(
        stored,
        fetch=fetch,
        count=stored.count - first,
        sample_rate_hz=_number(field("core:sample_rate")),
        centre_hz=_number(captures[0].get("core:frequency")),
        chip_rate_hz=_number(field(CHIP_RATE_KEY)),
        if_frequency_hz=_number(field(IF_KEY)),
        is_mirrored=field(MIRRORED_KEY) is True,
        first_sample=first,
        gaps=gaps,
        warnings=warnings + retunings,
    )


def _start(capture: Capture) -> int:
    return int(capture.get("core:sample_start", 0))


def _number(value: Any) -> float | None:
    return None if value is None else float(value)


def _file_starts(captures: list[Capture], offset: int, count: int) -> list[int]:
    """Where each capture starts among the file's samples, for those that start within it."""
    first = _start(captures[0])
    if not 0 <= first - offset < count:
        # Some recorders count from the file's start despite `core:offset`, and some count from
        # the stream's start without one.
        offset = 0 if 0 <= first < count else first
    later = [_start(capture) - offset for capture in captures[1:]]
    return [first - offset, *(start for start in later if start < count)]


def _gaps(captures: list[Capture], starts: list[int]) -> tuple[tuple[Gap, ...], tuple[str, ...]]:
    """The breaks between captures, and a warning if the radio was retuned at any."""
    gaps: dict[int, int | None] = {}
    tunings: list[float] = []
    lost_so_far = 0
    for capture, start in zip(captures, starts, strict=True):
        lead = int(capture.get("core:global_index", _start(capture))) - _start(capture)
        lost: int | None = lead - lost_so_far if lead >= lost_so_far else None
        lost_so_far = lead
        if (frequency := _number(capture.get("core:frequency"))) is not None:
            if tunings and frequency != tunings[-1]:
                lost = None
            tunings.append(frequency)
        if capture.get(OVERFLOW_KEY):
            lost = None
        if start > 0 and lost != 0:
            gaps[start] = None if start in gaps else lost
    warning = (
        f"the radio was retuned during the recording, between {min(tunings, default=0):.10g} and "
        f"{max(tunings, default=0):.10g} Hz: if the array's carrier moved too, use one part alone"
    )
    found = tuple(Gap(start, lost) for start, lost in gaps.items())
    return found, (warning,) if len(set(tunings)) > 1 else ()
