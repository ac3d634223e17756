"""The register bus that the driver talks to, and batches of accesses on it."""

import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

from arraycal.device.registers import WORD_BYTES, RegisterBlock
from arraycal.errors import NoResultError


class RefusedError(NoResultError):
    """The core answered, but has no such register, or was not ready for the access."""


class Read(NamedTuple):
    """Read some `words` from byte `address` on or, `repeatedly`, all from that one address."""

    address: int
    words: int = 1
    repeatedly: bool = False


class Write(NamedTuple):
    """Write unsigned `values` from byte `address` on."""

    address: int
    values: Sequence[int]


class Pause(NamedTuple):
    """Let at least this much time pass."""

    seconds: float


class Until(NamedTuple):
    """Read a register until its bits under `mask` equal `value`.

    Attributes:
        expected_s: How long after the step before it a sound core is sure to be there. A bus that
            cannot poll within a batch waits this long and reads once.
        timeout_s: When to give up.
        what: What is waited for, to complete "... never finished".
    """

    address: int
    mask: int
    value: int
    expected_s: float
    timeout_s: float
    what: str


Step = Read | Write | Pause | Until


class Outcome(NamedTuple):
    """The words that a step read, and the bus's time when it began."""

    words: list[int]
    time_s: float


# Polling this often adds at most a sixteenth to a wait.
_POLLS_WHILE_EXPECTED = 16


class Bus(ABC):
    """32-bit registers at byte addresses, with a clock, since a simulation keeps its own time.

    Attributes:
        retries: Requests that had to be sent again.
    """

    retries = 0

    @abstractmethod
    def read(self, address: int, count: int = 1, *, repeatedly: bool = False) -> list[int]:
        """`count` words from byte `address` on or, `repeatedly`, all from that one address."""

    @abstractmethod
    def write(self, address: int, words: Sequence[int]) -> None:
        """Write unsigned `words` from byte `address` on."""

    def base_of(self, block: RegisterBlock) -> int:
        """Where to look for `block`. A bus onto a single core has it at 0."""
        return 0

    def run(self, steps: Sequence[Step]) -> list[Outcome]:
        """Carry out a batch in order, and return one outcome for each step.

        A bus with a long round trip sends the whole batch at once. If part of that attempt is
        lost, the other steps still happen, and the batch is then run again from its first step. So
        a batch must do no harm with steps missing, and must start from a state that it sets itself:
        abort, start and read a capture in one batch, but commit a table in a batch of its own.

        Raises:
            RefusedError: The core refused an access.
            NoResultError: A wait timed out, or the line failed.
        """
        outcomes = []
        for step in steps:
            time_s, words = self.now_s(), []
            if isinstance(step, Read):
                words = self.read(step.address, step.words, repeatedly=step.repeatedly)
            elif isinstance(step, Write):
                self.write(*step)
            elif isinstance(step, Pause):
                self.pause(step.seconds)
            else:
                words = self._poll(step)
            outcomes.append(Outcome(words, time_s))
        return outcomes

    def pause(self, seconds: float) -> None:
        """Let the core run."""
        time.sleep(seconds)

    def now_s(self) -> float:
        """The time, from any origin."""
        return time.monotonic()

    def close(self) -> None:  # noqa: B027 (a bus that opened nothing has nothing to close)
        """Give the bus up."""

    def _poll(self, step: Until) -> list[int]:
        deadline_s = self.now_s() + step.timeout_s
        while True:
            overdue = self.now_s() > deadline_s
            words = self.read(step.address)
            if words[0] & step.mask == step.value:
                return words
            if overdue:
                raise NoResultError(
                    f"{step.what} never finished: check the board's clock, or reset it"
                )
            self.pause(step.expected_s / _POLLS_WHILE_EXPECTED)


@runtime_checkable
class Words(Protocol):
    """One core's registers, a word at a time. PYNQ's `MMIO` is such an object."""

    def read(self, offset: int, /) -> int:
        """The 32-bit word at `offset` bytes from the core's base."""

    def write(self, offset: int, value: int, /) -> None:
        """Set the 32-bit word at `offset` bytes from the core's base."""


class WordBus(Bus):
    """A `Bus` onto the one core behind `target`, which stays open for its owner."""

    def __init__(self, target: Words) -> None:
        self._target = target

    def read(self, address: int, count: int = 1, *, repeatedly: bool = False) -> list[int]:
        stride = 0 if repeatedly else WORD_BYTES
        # Some targets give NumPy integers, or signed ones.
        return [int(self._target.read(address + stride * word)) % 2**32 for word in range(count)]

    def write(self, address: int, words: Sequence[int]) -> None:
        for index, word in enumerate(words):
            self._target.write(address + WORD_BYTES * index, int(word))
