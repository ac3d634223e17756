"""Sources that wrap another: one takes a part of it, and one keeps it as SigMF."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import IO, Any

import numpy as np

from arraycal.errors import ArgumentError
from arraycal.files.atomic import StrPath
from arraycal.files.recordings.sample_types import type_name
from arraycal.files.recordings.sigmf_writer import (
    CHIP_RATE_KEY,
    IF_KEY,
    MIRRORED_KEY,
    OVERFLOW_KEY,
    replacing_sigmf,
    write_metadata,
)
from arraycal.sources import Block, Source


class Stage:
    """A `Source` that is its `source` in all that a subclass does not change."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.sample_rate_hz, self.is_complex = source.sample_rate_hz, source.is_complex
        self.sample_count, self.start_s = source.sample_count, source.start_s

    @property
    def warnings(self) -> Sequence[str]:
        """The source's."""
        return self._source.warnings


class Excerpt(Stage):
    """The part of a source that starts `start_s` in, and lasts at most `duration_s`.

    Args:
        source: Any source. It is not read beyond the end of the part.
        start_s: How much to skip, counted in the samples that arrive.
        duration_s: How much to take, counted likewise, or None for all the rest.

    Raises:
        InputError: A time is negative or not finite.
    """

    def __init__(
        self, source: Source, start_s: float = 0.0, duration_s: float | None = None
    ) -> None:
        super().__init__(source)
        for argument, value in (("start_s", start_s), ("duration_s", duration_s or 0.0)):
            if not 0 <= value * self.sample_rate_hz < math.inf:
                raise ArgumentError(f"a time must be from 0 s up, not {value:g}", argument)
        self._first = round(start_s * self.sample_rate_hz)
        self._end = None
        if duration_s is not None:
            self._end = self._first + round(duration_s * self.sample_rate_hz)
        self.start_s += self._first / self.sample_rate_hz
        if self.sample_count is not None:
            self.sample_count = len(range(self.sample_count)[self._first : self._end])

    def blocks(self) -> Iterator[Block]:
        """The source's blocks, cut to the part."""
        place = 0
        for block in self._source.blocks():
            end = None if self._end is None else self._end - place
            if len(values := block.values[max(0, self._first - place) : end]):
                yield Block(values, block.lost if place > self._first else 0)
            place += len(block.values)
            if self._end is not None and place >= self._end:
                return


@contextmanager
def record(
    source: Source,
    path: StrPath,
    *,
    centre_hz: float | None = None,
    chip_rate_hz: float | None = None,
    if_frequency_hz: float | None = None,
    is_mirrored: bool = False,
    gain_db: float | None = None,
    description: str | None = None,
) -> Iterator[Source]:
    """Keep every sample that is read from a source, as SigMF, with its gaps and settings.

    The recording is completed when the `with` block ends, even by an exception, unless no sample
    was read. If the disk fills up, the samples so far are kept and the source gets a warning.

    Args:
        source: Any source.
        path: A `.sigmf` archive, or the name of a `.sigmf-meta` and `.sigmf-data` pair.
        centre_hz: The frequency that the radio is tuned to.
        chip_rate_hz: The transmitter's chip rate.
        if_frequency_hz: Where the carrier should lie in the samples.
        is_mirrored: Whether the spectrum is mirrored.
        gain_db: The radio's gain.
        description: Any text, such as the radio's name and the plan.

    Yields:
        A source to read in place of `source`.

    Raises:
        InputError: The files cannot be written.
    """
    with ExitStack() as stack:
        described, data = stack.enter_context(replacing_sigmf(Path(path)))
        recorder = _Recorder(source, stack.enter_context(data.open("wb", buffering=0)), centre_hz)
        fields = {
            "core:sample_rate": source.sample_rate_hz,
            "core:recorder": "arraycal",
            "core:description": description,
            CHIP_RATE_KEY: chip_rate_hz,
            IF_KEY: if_frequency_hz,
            MIRRORED_KEY: is_mirrored or None,
            "arraycal:gain_db": gain_db,
        }
        # The metadata takes its room on the disk before the samples can fill it.
        write_metadata(described, fields)
        files = stack.pop_all()
    try:
        yield recorder
    finally:
        with suppress(_NothingRecordedError), files:
            if not recorder.captures:
                raise _NothingRecordedError
            write_metadata(
                described, fields | {"core:datatype": recorder.format}, recorder.captures
            )


class _NothingRecordedError(Exception):
    """Leaves the block that replaces the files, so that any earlier recording stays."""


class _Recorder(Stage):
    """Writes each block as it passes, and starts a SigMF capture after each gap."""

    def __init__(self, source: Source, file: IO[bytes], centre_hz: float | None) -> None:
        super().__init__(source)
        self.captures: list[dict[str, Any]] = []
        self.format = ""
        self._file, self._centre_hz = file, centre_hz
        self._count = self._lost = self._bytes = 0
        self._failure: tuple[str, ...] = ()

    @property
    def warnings(self) -> Sequence[str]:
        return (*self._source.warnings, *self._failure)

    def blocks(self) -> Iterator[Block]:
        for block in self._source.blocks():
            if not self._failure:
                self._write(block)
            yield block

    def _write(self, block: Block) -> None:
        values = np.ascontiguousarray(block.values)
        try:
            rest = values.reshape(-1).view(np.uint8).data
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            self._file.truncate(self._bytes)
            recorded_s = self._count / self.sample_rate_hz
            self._failure = (f"the recording stops after {recorded_s:.3g} s: {error.strerror}",)
            return
        self._lost += block.lost or 0
        if block.lost != 0 or not self.captures:
            now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
            self.format = type_name(values.dtype, self.is_complex)
            self.captures.append(
                {
                    "core:sample_start": self._count,
                    "core:global_index": self._count + self._lost,
                    "core:frequency": self._centre_hz,
                    "core:datetime": None if self.captures else now,
                    OVERFLOW_KEY: True if block.lost is None else None,
                }
            )
        self._count += len(values)
        self._bytes += values.nbytes
