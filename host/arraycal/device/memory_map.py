"""`mmap://PATH?offset=N`: an AXI core's registers through UIO, `/dev/mem` or a plain file."""

import errno
import mmap
import os
import stat
from collections.abc import Sequence
from urllib.parse import parse_qsl, unquote

import numpy as np

from arraycal.device.bus import Bus
from arraycal.device.registers import BLOCK_ADDRESS_BITS, WORD_BYTES
from arraycal.errors import InputError

_BLOCK_BYTES = 2**BLOCK_ADDRESS_BITS
_EXAMPLES = "mmap:///dev/uio0 or mmap:///dev/mem?offset=0x43C00000"


def open_memory_map(url: str) -> "MemoryMap":
    """The bus of a URL. `offset` is in bytes, in decimal or with `0x`, and is 0 by default."""
    path, _, query = url.partition("://")[2].partition("?")
    pairs = parse_qsl(query, keep_blank_values=True)
    if not path or [key for key, _ in pairs] not in ([], ["offset"]):
        raise InputError(f"a memory map takes a path and at most an offset, as in {_EXAMPLES}")
    text = pairs[0][1] if pairs else "0"
    try:
        offset = int(text, 0)
    except ValueError:
        offset = -1
    if not 0 <= offset < 2**63 or offset % WORD_BYTES:
        raise InputError(
            f"offset={text} is not the address of a 32-bit word: give a multiple of "
            f"{WORD_BYTES}, in decimal or as in 0x43C00000"
        )
    return MemoryMap(unquote(path), offset)


class MemoryMap(Bus):
    """A `Bus` onto the one core whose registers start `offset` bytes into the file at `path`."""

    def __init__(self, path: str, offset: int = 0) -> None:
        self._path = path
        # A mapping starts on a page.
        lead = offset % mmap.ALLOCATIONGRANULARITY
        try:
            # O_SYNC asks for a mapping of /dev/mem that is not cached.
            descriptor = os.open(path, os.O_RDWR | getattr(os, "O_SYNC", 0))
            try:
                self._map = _map_what_there_is(descriptor, offset - lead, lead + _BLOCK_BYTES)
            finally:
                os.close(descriptor)
        except (OSError, ValueError, OverflowError) as error:
            raise InputError(
                f"cannot map {path!r} at 0x{offset:X}: {getattr(error, 'strerror', error)}. Check "
                f"the path, the offset and your right to write there, as in {_EXAMPLES}"
            ) from error
        # Indexing this array makes one 32-bit access, where copying bytes might make several.
        self._words = np.frombuffer(self._map, "<u4", len(self._map) // WORD_BYTES)
        self._words = self._words[lead // WORD_BYTES :]

    def read(self, address: int, count: int = 1, *, repeatedly: bool = False) -> list[int]:
        first = self._first_word(address, 1 if repeatedly else count)
        return [int(self._words[first if repeatedly else first + word]) for word in range(count)]

    def write(self, address: int, words: Sequence[int]) -> None:
        for index, word in enumerate(words, self._first_word(address, len(words))):
            self._words[index] = word

    def close(self) -> None:
        # A mapping cannot be closed while an array looks into it.
        self._words = np.empty(0, "<u4")
        self._map.close()

    def _first_word(self, address: int, count: int) -> int:
        if self._map.closed:
            raise InputError(f"the memory map of {self._path!r} is closed: connect again")
        if address + WORD_BYTES * count > self._words.nbytes:
            raise InputError(
                f"{self._path!r} holds only 0x{self._words.nbytes:X} bytes from the offset, and a "
                f"register at 0x{address:X} is needed: give the core an address range of 1 MiB"
            )
        return address // WORD_BYTES


def _map_what_there_is(descriptor: int, start: int, size: int) -> mmap.mmap:
    """Most registers are on the first page, so a range that is short may still serve."""
    status = os.fstat(descriptor)
    if stat.S_ISREG(status.st_mode):
        if start >= status.st_size:
            raise OSError(errno.EINVAL, "the file ends before that")
        size = min(size, status.st_size - start)
    while True:
        try:
            return mmap.mmap(descriptor, size, offset=start)
        except OSError as error:
            # UIO refuses a mapping that is longer than the device's range.
            if error.errno != errno.EINVAL or size <= mmap.PAGESIZE:
                raise
            size //= 2
