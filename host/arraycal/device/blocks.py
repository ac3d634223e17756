"""One block of registers on a bus, by the names of the register map."""

import numpy as np

from arraycal.arrays import ComplexArray
from arraycal.codes.plan import Plan
from arraycal.device.bus import Bus, Read, RefusedError, Until, Write
from arraycal.device.plan_words import PLAN_REGISTERS, plan_from_words
from arraycal.device.registers import BLOCKS, MAP_VERSION, RegisterBlock
from arraycal.errors import InputError
from arraycal.limits import MAX_ORDER, check_range

_HALF_WORD_BITS = 16


class Registers:
    """The registers of `block`. `reading`, `writing` and `until` make steps for `Bus.run`.

    Touch only registers that the block's `features` show: on a processor's bus, a refused access
    is a fault that ends the program.
    """

    def __init__(self, bus: Bus, block: RegisterBlock) -> None:
        self.bus, self.block = bus, block

    def reading(self, name: str, count: int = 1, *, repeatedly: bool = False) -> Read:
        """The step that `read_words` takes."""
        return Read(self._address(name), count, repeatedly)

    def writing(self, name: str, *words: int, **fields: int) -> Write:
        """The step that `write` takes."""
        return Write(self._address(name), words or [self.block[name].pack(**fields)])

    def until(
        self, name: str, what: str, expected_s: float, timeout_s: float, /, **fields: int
    ) -> Until:
        """The step that waits for a register to hold `fields`. `Until` explains the rest."""
        register = self.block[name]
        mask = sum(register.field(field).mask for field in fields)
        value = register.pack(**fields)
        return Until(self._address(name), mask, value, expected_s, timeout_s, what)

    def read(self, name: str) -> int:
        """A register, unsigned."""
        return self.read_words(name, 1)[0]

    def read_fields(self, name: str) -> dict[str, int]:
        """Each field of a register."""
        return self.block[name].unpack(self.read(name))

    def read_words(self, name: str, count: int, *, repeatedly: bool = False) -> list[int]:
        """`count` words from a register on or, `repeatedly`, from that one alone."""
        return self.bus.read(self._address(name), count, repeatedly=repeatedly)

    def write(self, name: str, *words: int, **fields: int) -> None:
        """Write `words` from a register on, or one word that holds `fields`."""
        self.bus.write(*self.writing(name, *words, **fields))

    def read_complex(self, name: str, count: int) -> ComplexArray:
        """A table of `count` complex numbers, where 1 is full scale."""
        (outcome,) = self.bus.run([self.reading(name, count)])
        halves = np.array(outcome.words, dtype="<u4").view("<i2").reshape(-1, 2)
        return halves @ np.array([1, 1j]) / 2 ** (_HALF_WORD_BITS - 1)

    def write_complex(self, name: str, values: ComplexArray, bits: int) -> ComplexArray:
        """Write a table of which `bits` are kept. Returns the values as they were rounded."""
        scale = 2 ** (bits - 1)
        pairs = np.clip(np.rint(np.stack([values.real, values.imag], 1) * scale), -scale, scale - 1)
        halves = (pairs * 2 ** (_HALF_WORD_BITS - bits)).astype("<i2")
        self.bus.run([self.writing(name, *halves.view("<u4").ravel().tolist())])
        return pairs @ np.array([1, 1j]) / scale

    def read_plan(self) -> Plan:
        """The plan that a receiver or a generator was built with."""
        values = self.read_words(PLAN_REGISTERS[0], len(PLAN_REGISTERS))
        words = dict(zip(PLAN_REGISTERS, values, strict=True))
        try:
            check_range("the number of elements", words["elements"], 1, 2**MAX_ORDER)
        except InputError as error:
            raise _invalid_plan(error) from error
        offsets = None if words["stride"] else self.read_words("offsets", words["elements"])
        try:
            return plan_from_words(words, offsets)
        except InputError as error:
            raise _invalid_plan(error) from error

    def _address(self, name: str) -> int:
        return self.bus.base_of(self.block) + self.block[name].offset


def find_blocks(bus: Bus, *blocks: RegisterBlock) -> list[Registers | None]:
    """The registers of each block, or None where the design on `bus` has no such block.

    Raises:
        InputError: The first block is missing, or one has a register map that is not ours.
    """
    candidates = [Registers(bus, block) for block in blocks]
    try:
        outcomes = bus.run([registers.reading("identity", 2) for registers in candidates])
        names = [outcome.words for outcome in outcomes]
    except RefusedError:
        names = [_identify(registers) for registers in candidates]
    if names[0][0] != blocks[0].identity:
        raise InputError(_missing(blocks[0], names[0][0]))
    found: list[Registers | None] = []
    for registers, (identity, version) in zip(candidates, names, strict=True):
        if identity == registers.block.identity and version != MAP_VERSION:
            raise InputError(
                f"the board has register map version {version}, and this arraycal reads version "
                f"{MAP_VERSION}: rebuild the board, or install the arraycal that built it"
            )
        found.append(registers if identity == registers.block.identity else None)
    return found


def require_block(bus: Bus, block: RegisterBlock) -> Registers:
    """The registers of `block`. If it is missing, the `InputError` says what is there instead."""
    find_blocks(bus, block)
    return Registers(bus, block)


def _identify(registers: Registers) -> list[int]:
    try:
        return registers.read_words("identity", 2)
    except RefusedError:
        return [0, 0]


def _missing(block: RegisterBlock, identity: int) -> str:
    for other in BLOCKS:
        if identity == other.identity:
            return (
                f"this port leads to an arraycal {other.name}, not a {block.name}: "
                f"name the {block.name}'s port"
            )
    return (
        f"this design has no arraycal {block.name} (its identity reads 0x{identity:08X}): load "
        "arraycal's design, and for a memory map check the core's address"
    )


def _invalid_plan(error: InputError) -> InputError:
    return InputError(f"the board's plan is not valid ({error}): rebuild it")
