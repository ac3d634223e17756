"""Raw samples on standard input, from any program that can write them."""

import select
import sys
from contextlib import suppress

from arraycal.errors import ArgumentError, InputError
from arraycal.radios.radio import POLL_S, RadioSettings
from arraycal.radios.unpacking import READ_BYTES, Unpacker
from arraycal.sources import Block


class Pipe:
    """Standard input as a `Radio`. The program that writes to it has done the tuning."""

    warnings: tuple[str, ...] = ()

    def __init__(self, settings: RadioSettings) -> None:
        if settings.format is None:
            raise ArgumentError(
                "standard input does not state its sample format: give one, such as cf32", "format"
            )
        if settings.gain_db is not None:
            raise ArgumentError("set the gain in the program that writes the samples", "gain_db")
        if settings.channel != 1:
            raise ArgumentError("standard input has one channel: pipe in only that", "channel")
        self._unpacker = Unpacker(settings.format)
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("standard input is not a pipe: put a radio's program in front of it")
        self.sample_rate_hz, self.centre_hz = settings.sample_rate_hz, settings.centre_hz
        self.is_complex = self._unpacker.is_complex
        # A thread that waits in the buffered reader would hold its lock as Python exits.
        self._file = getattr(sys.stdin.buffer, "raw", sys.stdin.buffer)
        if sys.platform == "linux":
            import fcntl

            # The usual 64 KiB last under a millisecond at 10 MS/s.
            with suppress(OSError):
                fcntl.fcntl(self._file, fcntl.F_SETPIPE_SZ, READ_BYTES)

    def read(self) -> Block | None:
        # Windows cannot wait on a pipe with a time-out, and simply blocks in the read.
        with suppress(OSError):
            if not select.select([self._file], [], [], POLL_S)[0]:
                return None
        data = self._file.read(READ_BYTES)
        if data == b"":
            raise EOFError
        return self._unpacker.block(data or b"")

    def close(self) -> None:
        """Standard input is not ours to close."""
