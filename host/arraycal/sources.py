"""Where samples come from. A source yields blocks, and may have no length and no way back."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from numpy.typing import NDArray


@dataclass(frozen=True)
class Block:
    """Samples that follow each other with no gap that the source knows of.

    Attributes:
        values: A row for each sample, holding I and Q or one real value, in any numeric type.
            The source does not write to it again.
        lost: How many samples are missing just before this block. None means that some are, but
            that their number is unknown, as after a radio's overflow.
    """

    values: NDArray[Any]
    lost: int | None = 0


class Source(Protocol):
    """A file, a pipe or a radio. It ends by yielding no more blocks."""

    @property
    def sample_rate_hz(self) -> float:
        """The nominal sample rate."""

    @property
    def is_complex(self) -> bool:
        """False for real samples, which need an IF."""

    @property
    def sample_count(self) -> int | None:
        """How many samples the blocks hold in all, or None where that is not known."""

    @property
    def start_s(self) -> float:
        """The time of the first sample, for messages."""

    @property
    def warnings(self) -> Sequence[str]:
        """What a user should know of the source. It is read after the last block."""

    def blocks(self) -> Iterator[Block]:
        """The samples in order, in blocks of any size. The reader may stop early."""
