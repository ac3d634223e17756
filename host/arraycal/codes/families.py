"""The families of codes. Whatever depends on a plan's family asks its `family` for the reason."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from arraycal.arrays import BitArray, IntArray
from arraycal.codes.sequences import (
    DEFAULT_TAPS,
    delay_masks,
    register_states,
    sequence_bits,
    sequence_period,
)
from arraycal.errors import InputError
from arraycal.limits import MAX_ORDER, MIN_ORDER, check_range

Scheme = Literal["csms", "walsh"]
"""A family's name in a plan. `csms` is the paper's "cyclically shifted m-sequence"."""


@dataclass(frozen=True)
class CodeFamily(ABC):
    """L codes of L chips, of which each element gets the one at its offset.

    Attributes:
        order: The bits n in the register that steps through a period.
        taps: The register's feedback taps, if it has any.
        state: Its first n bits, likewise.
        title: The family's name for people.
        delayed: Each code is the first one, delayed by its offset. One matched filter then serves
            all elements, the generator can be a delay line, and a receiver can find the period's
            start by itself.
        leak: The correlation of any two different codes over a period. A code's own is L.
        unused_states: How many of the register's 2^n states a period leaves out.
    """

    order: int
    taps: tuple[int, ...] = ()
    state: str = ""

    title: ClassVar[str]
    delayed: ClassVar[bool]
    leak: ClassVar[int]
    unused_states: ClassVar[int]
    _length_rule: ClassVar[str]

    @classmethod
    def lengths(cls) -> list[int]:
        """The lengths that the family comes in."""
        return [2**order - cls.unused_states for order in range(MIN_ORDER, MAX_ORDER + 1)]

    @classmethod
    def order_of(cls, length: int) -> int:
        """The order that gives `length`. Any other length is refused."""
        lengths = cls.lengths()
        check_range("the length", length, lengths[0], lengths[-1])
        if length not in lengths:
            below = max(valid for valid in lengths if valid < length)
            above = min(valid for valid in lengths if valid > length)
            raise InputError(f"{cls._length_rule}, which {length} is not: use {below} or {above}")
        return MIN_ORDER + lengths.index(length)

    @classmethod
    @abstractmethod
    def checked(
        cls, length: int, taps: Iterable[int] | None, state: str | Sequence[int] | None
    ) -> "CodeFamily":
        """The family of that length, from a user's taps and state or from the defaults."""

    @property
    def length(self) -> int:
        """The chips in a period, L."""
        return 2**self.order - self.unused_states

    @abstractmethod
    def bits(self, offset: int) -> BitArray:
        """One period of the code at `offset`."""

    @abstractmethod
    def transform_addresses(self) -> tuple[IntArray, IntArray]:
        """Where each chip enters a Hadamard transform, and where each code's correlation leaves it.

        The first are also the register's states, and the second the masks whose parity with a
        state is each code's bit.
        """

    def gram_inverse(self, elements: int) -> tuple[float, float]:
        """`(own, shared)`, such that `own I + shared 1 1^T` inverts so many codes' correlations.

        The codes have unit energy. In the paper's letters, `own = b - a` and `shared = a`.
        """
        own = self.length / (self.length - self.leak)
        return own, -self.leak * own / (self.length + self.leak * (elements - 1))

    def can_align(self, elements: int) -> bool:
        """Whether a receiver with no mark can tell where element 1's period starts."""
        return self.delayed and elements < self.length


class MSequence(CodeFamily):
    """The delays of one maximal-length sequence."""

    title, delayed, leak, unused_states = "m-sequence", True, -1, 1
    _length_rule = "an m-sequence has length 2^n - 1"

    @classmethod
    def checked(
        cls, length: int, taps: Iterable[int] | None, state: str | Sequence[int] | None
    ) -> "MSequence":
        order = cls.order_of(length)
        bits = "1" * order if state is None else "".join(map(str, state))
        if len(bits) != order or set(bits) - {"0", "1"}:
            raise InputError(f"the state must be {order} bits, such as {'1' * order}, not {bits!r}")
        if "1" not in bits:
            raise InputError(
                "the state is all zeros, which the register never leaves: set a bit to 1"
            )
        listed = list(DEFAULT_TAPS[order] if taps is None else taps)
        for tap in listed:
            check_range(f"a tap of a {order}-bit register", tap, 1, order - 1)
        chosen = tuple(sorted({int(tap) for tap in listed}, reverse=True))
        period = sequence_period(chosen, bits)
        if period != length:
            raise InputError(
                f"taps {list(chosen)} are not primitive: the sequence repeats after {period} "
                f"chips, not {length}. Leave the taps out to use {list(DEFAULT_TAPS[order])}"
            )
        return cls(order, chosen, bits)

    def bits(self, offset: int) -> BitArray:
        return np.roll(sequence_bits(self.taps, self.state), offset)

    def transform_addresses(self) -> tuple[IntArray, IntArray]:
        return register_states(self.taps, self.state), delay_masks(self.taps, self.state)


class Walsh(CodeFamily):
    """The rows of Sylvester's Hadamard matrix. The register is a counter."""

    title, delayed, leak, unused_states = "Walsh codes", False, 0, 0
    _length_rule = "a Walsh length is 2^n"

    @classmethod
    def checked(
        cls, length: int, taps: Iterable[int] | None, state: str | Sequence[int] | None
    ) -> "Walsh":
        order = cls.order_of(length)
        if taps or state:
            raise InputError("a Walsh plan has no taps or state: leave them out")
        return cls(order)

    def bits(self, offset: int) -> BitArray:
        return (np.bitwise_count(np.arange(self.length) & offset) & 1).astype(np.uint8)

    def transform_addresses(self) -> tuple[IntArray, IntArray]:
        return np.arange(self.length), np.arange(self.length)


_FAMILIES: dict[str, type[CodeFamily]] = {"csms": MSequence, "walsh": Walsh}


def family_named(scheme: str) -> type[CodeFamily]:
    """The family that a plan calls `scheme`. Any other name is refused."""
    if not isinstance(scheme, str) or scheme not in _FAMILIES:
        raise InputError(f"the scheme must be csms or walsh, not {scheme!r}")
    return _FAMILIES[scheme]
