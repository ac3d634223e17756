"""Turns a stream of bytes, cut anywhere, into whole samples."""

import numpy as np

from arraycal.files.recordings.sample_types import sample_type
from arraycal.sources import Block

READ_BYTES = 2**20


class Unpacker:
    """Holds the part of a sample that one read leaves for the next.

    Args:
        format: The sample type, such as `cu8`.
    """

    def __init__(self, format: str) -> None:
        self._component, self.is_complex = sample_type(format)
        self._rest = b""

    def block(self, data: bytes) -> Block:
        """The samples that `data` completes, which may be none."""
        data = self._rest + data
        width = 1 + self.is_complex
        count = len(data) // (width * self._component.itemsize)
        values = np.frombuffer(data, self._component, count * width).reshape(-1, width)
        self._rest = data[values.nbytes :]
        return Block(values)
