"""The plan: which code each element sends. Gateware, model and host all read it from here."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal, get_args

import numpy as np

from arraycal.arrays import BitArray, IntArray
from arraycal.codes.families import CodeFamily, Scheme, family_named
from arraycal.errors import InputError
from arraycal.limits import MAX_ORDER, check_range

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
        family = family_named(scheme).checked(length, taps, state)
        chosen = _checked_offsets(length, elements, stride, offsets)
        if family.delayed and chosen[0] != 0:
            raise InputError(f"the first offset must be 0: subtract {chosen[0]} from every offset")
        object.__setattr__(self, "length", int(length))
        object.__setattr__(self, "offsets", chosen)
        object.__setattr__(self, "scheme", scheme)
        object.__setattr__(self, "taps", family.taps)
        object.__setattr__(self, "state", family.state)

    @property
    def family(self) -> CodeFamily:
        """The codes that the offsets choose from. It is not public API."""
        return family_named(self.scheme)(self.order, self.taps, self.state)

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
        return self.family.bits(self.offsets[element - 1])

    def chips(self, element: int = 1) -> IntArray:
        """One period of the code of `element` (1..V), as +1 and -1."""
        return 1 - 2 * self.bits(element).astype(np.int64)

    def describe(self) -> str:
        """One line for people. It has the first chips, since tools disagree on tap order."""
        chips = "".join("+-"[bit] for bit in self.bits()[:SHOWN_CHIPS])
        spacing = f"stride {self.stride}" if self.stride else "listed offsets"
        size = f"L = {self.length}, V = {self.elements}, {spacing}"
        register = f"taps {','.join(map(str, self.taps))}, state {self.state}, " * bool(self.taps)
        return f"{self.family.title}, {size}, {register}first chips {chips}"

    def to_dict(self) -> dict[str, Any]:
        """The plan as plain values. `Plan(**values)` rebuilds it."""
        values: dict[str, Any] = {"scheme": self.scheme, "length": self.length}
        if self.taps:
            values |= {"taps": list(self.taps), "state": self.state}
        return values | {"offsets": list(self.offsets)}


def check_capture(capture: str) -> None:
    """Refuse anything but the name of a capture."""
    if capture not in get_args(Capture):
        raise InputError(f"the capture must be sliding or cyclic, not {capture!r}")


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
