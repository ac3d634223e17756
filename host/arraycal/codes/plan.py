"""The plan: which code each element sends. Gateware, model and host all read it from here."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal, get_args

import numpy as np

from arraycal.arrays import BitArray, IntArray
from arraycal.codes.sequences import DEFAULT_TAPS, sequence_bits, sequence_period
from arraycal.errors import InputError
from arraycal.limits import MAX_ORDER, MIN_ORDER, check_range

Scheme = Literal["csms", "walsh"]
Capture = Literal["sliding", "cyclic"]

SHOWN_CHIPS = 16


@dataclass(frozen=True, init=False)
class Plan:
    """A validated assignment of codes to elements.

    Give `elements` (and a `stride`) for evenly spaced offsets, or give `offsets`.

    Args:
        length: Chips in a period.
        elements: The number of elements, V, where the offsets are evenly spaced.
        stride: The step from each of those offsets to the next. By default 1.
        offsets: Each element's offset, in place of `elements` and `stride`.
        scheme: The family of codes, `csms` or `walsh`.
        taps: The sequence's feedback taps. By default SciPy's for this length.
        state: The sequence's first n bits, as text or as numbers. By default all ones.

    Attributes:
        length: Chips in a period: 2^n - 1 for `csms`, 2^n for `walsh`, with n from 3 to 16.
        offsets: For `csms`, each element's delay in chips, rising from 0. For `walsh`, each
            element's row of the Sylvester Hadamard matrix, rising.
        scheme: `csms` (cyclically shifted m-sequence) or `walsh`.
        taps: Feedback taps, as `scipy.signal.max_len_seq` takes them. Empty for `walsh`.
        state: The first n bits of the sequence, such as `"111111100"`. Empty for `walsh`.

    Raises:
        InputError: The length is not that of a code, the offsets do not rise within it, or the taps
            and the state do not give an m-sequence.

    Example:
        >>> plan = arraycal.Plan(7, 3, stride=2)
        >>> plan.offsets
        (0, 2, 4)
        >>> plan.chips(1).tolist()
        [-1, -1, -1, 1, -1, 1, 1]
    """

    length: int
    offsets: tuple[int, ...]
    scheme: Scheme
    taps: tuple[int, ...]
    state: str

    def __init__(
        self,
        length: int,
        elements: int | None = None,
        *,
        stride: int | None = None,
        offsets: Iterable[int] | None = None,
        scheme: Scheme = "csms",
        taps: Iterable[int] | None = None,
        state: str | Sequence[int] | None = None,
    ) -> None:
        order = _checked_order(length, scheme)
        if scheme == "walsh":
            if taps or state:
                raise InputError("a Walsh plan has no taps or state: leave them out")
            sequence: tuple[tuple[int, ...], str] = (), ""
        else:
            sequence = _checked_sequence(order, taps, state)
        chosen = _checked_offsets(length, elements, stride, offsets)
        if scheme == "csms" and chosen[0] != 0:
            raise InputError(f"the first offset must be 0: subtract {chosen[0]} from every offset")
        object.__setattr__(self, "length", int(length))
        object.__setattr__(self, "offsets", chosen)
        object.__setattr__(self, "scheme", scheme)
        object.__setattr__(self, "taps", sequence[0])
        object.__setattr__(self, "state", sequence[1])

    @property
    def elements(self) -> int:
        """The number of elements, V."""
        return len(self.offsets)

    @property
    def order(self) -> int:
        """The number of bits n in the generator's register."""
        return (self.length - 1).bit_length()

    @property
    def stride(self) -> int | None:
        """The spacing of offsets that rise evenly from 0, or None for any others."""
        step = self.offsets[1] if self.elements > 1 else 1
        return step if self.offsets == tuple(range(0, step * self.elements, step)) else None

    def bits(self, element: int = 1) -> BitArray:
        """One period of the code of `element` (1..V). Bit 0 is chip +1 and bit 1 is chip -1."""
        check_range("the element", element, 1, self.elements)
        offset = self.offsets[element - 1]
        if self.scheme == "walsh":
            return (np.bitwise_count(np.arange(self.length) & offset) & 1).astype(np.uint8)
        return np.roll(sequence_bits(self.taps, self.state), offset)

    def chips(self, element: int = 1) -> IntArray:
        """One period of the code of `element` (1..V), as +1 and -1."""
        return 1 - 2 * self.bits(element).astype(np.int64)

    def describe(self) -> str:
        """One line for people. It has the first chips, since tools disagree on tap order."""
        chips = "".join("+-"[bit] for bit in self.bits()[:SHOWN_CHIPS])
        spacing = f"stride {self.stride}" if self.stride else "listed offsets"
        size = f"L = {self.length}, V = {self.elements}, {spacing}"
        if self.scheme == "walsh":
            return f"Walsh codes, {size}, first chips {chips}"
        taps = ",".join(map(str, self.taps))
        return f"m-sequence, {size}, taps {taps}, state {self.state}, first chips {chips}"

    def to_dict(self) -> dict[str, Any]:
        """The plan as plain values. `Plan(**values)` rebuilds it."""
        values: dict[str, Any] = {"scheme": self.scheme, "length": self.length}
        if self.scheme == "csms":
            values |= {"taps": list(self.taps), "state": self.state}
        return values | {"offsets": list(self.offsets)}


def check_capture(capture: str) -> None:
    """Refuse anything but the name of a capture."""
    if capture not in get_args(Capture):
        raise InputError(f"the capture must be sliding or cyclic, not {capture!r}")


def _checked_order(length: int, scheme: str) -> int:
    if scheme not in get_args(Scheme):
        raise InputError(f"the scheme must be csms or walsh, not {scheme!r}")
    shortfall = int(scheme == "csms")
    lengths = [2**order - shortfall for order in range(MIN_ORDER, MAX_ORDER + 1)]
    check_range("the length", length, lengths[0], lengths[-1])
    if length not in lengths:
        kind = "an m-sequence has length 2^n - 1" if shortfall else "a Walsh length is 2^n"
        below = max(valid for valid in lengths if valid < length)
        above = min(valid for valid in lengths if valid > length)
        raise InputError(f"{kind}, which {length} is not: use {below} or {above}")
    return MIN_ORDER + lengths.index(length)


def _checked_sequence(
    order: int, taps: Iterable[int] | None, state: str | Sequence[int] | None
) -> tuple[tuple[int, ...], str]:
    bits = "1" * order if state is None else "".join(map(str, state))
    if len(bits) != order or set(bits) - {"0", "1"}:
        raise InputError(f"the state must be {order} bits, such as {'1' * order}, not {bits!r}")
    if "1" not in bits:
        raise InputError("the state is all zeros, which the register never leaves: set a bit to 1")
    listed = list(DEFAULT_TAPS[order] if taps is None else taps)
    for tap in listed:
        check_range(f"a tap of a {order}-bit register", tap, 1, order - 1)
    chosen = tuple(sorted({int(tap) for tap in listed}, reverse=True))
    period = sequence_period(chosen, bits)
    if period != 2**order - 1:
        raise InputError(
            f"taps {list(chosen)} are not primitive: the sequence repeats after {period} chips, "
            f"not {2**order - 1}. Leave the taps out to use {list(DEFAULT_TAPS[order])}"
        )
    return chosen, bits


def _checked_offsets(
    length: int, elements: int | None, stride: int | None, offsets: Iterable[int] | None
) -> tuple[int, ...]:
    if offsets is None:
        return _even_offsets(length, elements, 1 if stride is None else stride)
    if stride is not None:
        raise InputError("give a stride or offsets, not both")
    listed = list(offsets)
    if not listed:
        raise InputError("the list of offsets is empty: give one for each element")
    if elements not in (None, len(listed)):
        raise InputError(
            f"{len(listed)} offsets do not match {elements} elements: leave the element count out"
        )
    for offset in listed:
        check_range("an offset", offset, 0, length - 1)
    for earlier, later in pairwise(listed):
        if later == earlier:
            raise InputError(f"offset {later} is repeated: give each element its own")
        if later < earlier:
            raise InputError(
                f"offsets must rise, but {later} follows {earlier}: sort them. Sorting renumbers "
                "the elements, since element 1 has the lowest offset: reorder their positions and "
                "corrections to match"
            )
    return tuple(int(offset) for offset in listed)


def _even_offsets(length: int, elements: int | None, stride: int) -> tuple[int, ...]:
    if elements is None:
        raise InputError("the plan needs a number of elements, or their offsets")
    check_range("the number of elements", elements, 1, 2**MAX_ORDER)
    check_range("the stride", stride, 1, length - 1)
    if elements > length:
        raise InputError(
            f"{elements} elements do not fit a code of {length} chips (V > L): use a longer code"
        )
    if (elements - 1) * stride >= length:
        raise InputError(
            f"{elements} elements at stride {stride} do not fit {length} chips: use a longer code, "
            f"or a stride of at most {(length - 1) // (elements - 1)}"
        )
    return tuple(range(0, elements * stride, stride))
