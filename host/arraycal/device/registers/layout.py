"""What a register map is made of, and the registers that several blocks share."""

from dataclasses import dataclass
from typing import Literal

MAP_VERSION = 1
"""Rises only when a register moves or changes meaning; adding a register leaves it alone."""

WORD_BYTES = 4
BLOCK_ADDRESS_BITS = 20
"""Byte address bits of one block."""

Access = Literal["read", "read/write", "action", "sticky"]
"""An `action` happens on a write, and reads as 0. Writing 1 to a `sticky` bit clears it."""


@dataclass(frozen=True)
class Field:
    """Some bits of a register."""

    name: str
    shift: int
    width: int
    meaning: str

    @property
    def mask(self) -> int:
        """The field's bits, in place."""
        return (2**self.width - 1) << self.shift


@dataclass(frozen=True)
class Register:
    """One word or, as a `table`, one word for each element, element 1 first."""

    name: str
    offset: int
    access: Access
    meaning: str
    fields: tuple[Field, ...] = ()
    table: bool = False

    def field(self, name: str) -> Field:
        """The field called `name`."""
        return {field.name: field for field in self.fields}[name]

    def pack(self, **values: int) -> int:
        """The word with these fields set and the others zero. Negative values wrap."""
        fields = [(self.field(name), int(value)) for name, value in values.items()]
        return sum(value << field.shift & field.mask for field, value in fields)

    def unpack(self, word: int) -> dict[str, int]:
        """Each field of `word`, unsigned."""
        return {field.name: (word & field.mask) >> field.shift for field in self.fields}


@dataclass(frozen=True)
class RegisterBlock:
    """One core's registers. `base` is where a board design puts them."""

    name: str
    identity: int
    base: int
    registers: tuple[Register, ...]

    def __getitem__(self, name: str) -> Register:
        return {register.name: register for register in self.registers}[name]


def flags(**meanings: str) -> tuple[Field, ...]:
    return tuple(Field(name, bit, 1, text) for bit, (name, text) in enumerate(meanings.items()))


COMPLEX = (
    Field("i", 0, 16, "Real part, signed; 32,768 is 1"),
    Field("q", 16, 16, "Imaginary part, likewise"),
)

IDENTITY = (
    Register("identity", 0x00, "read", "Which block this is"),
    Register("version", 0x04, "read", "The version of this map"),
)

PLAN = (
    Register("length", 0x08, "read", "Chips in a period, L"),
    Register("elements", 0x0C, "read", "Elements, V"),
    Register("stride", 0x10, "read", "Chips between offsets; 0 where `offsets` lists them"),
    Register("taps", 0x14, "read", "Bit t is set for each feedback tap t; 0 for Walsh codes"),
    Register("state", 0x18, "read", "Bit j is bit j of the sequence; 0 for Walsh codes"),
)

OFFSETS = Register(
    "offsets", 0x40000, "read", "Each element's offset. Only where `stride` is 0", table=True
)
