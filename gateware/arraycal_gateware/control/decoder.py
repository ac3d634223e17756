"""Turns one block of the register map into logic."""

from functools import reduce
from operator import or_
from typing import Any

from amaranth import Cat, Const, Module, Mux, Signal, Value, ValueLike
from amaranth.lib.memory import Memory

from arraycal.codes.plan import Plan
from arraycal.device.plan_words import plan_words
from arraycal.device.registers import MAP_VERSION, WORD_BYTES, Access, RegisterBlock
from arraycal_gateware.control.bus import WORD_BITS
from arraycal_gateware.pipeline import delayed


class Decoder:
    """Answers a `RegisterBus` for the registers that a core declares. Any other is an error.

    Declare each register with the method for its kind, then call `finish`. The identity and the
    version are there already. An access is acknowledged after `latency` clocks, and by then a
    write has taken effect.
    """

    latency = 4

    def __init__(self, m: Module, bus: Any, block: RegisterBlock, elements: int) -> None:
        self._m, self._bus, self._block, self._elements = m, bus, block, elements
        self._selected: dict[str, Signal] = {}
        self._values: dict[str, Value] = {}
        self._refusals: list[Value] = []
        # A clock to decode the address, one to decide whether to refuse, and one to act.
        self._deciding = delayed(m, bus.request, 1, name="deciding", reset=True)
        self._acting = delayed(m, self._deciding, 1, name="acting", reset=True)
        self._refused = Signal(name="refused")
        self.element = bus.address[: (elements - 1).bit_length()]
        """Which word of a table is meant, from 0. Steady from two clocks before it is read."""
        self.show("identity", block.identity)
        self.show("version", MAP_VERSION)

    def show(self, name: str, value: ValueLike = 0, **fields: ValueLike) -> None:
        """A read-only register that holds `value`, or these `fields`."""
        self._declare(name, "read", self._pack(name, fields) if fields else value)

    def show_plan(self, plan: Plan) -> None:
        """The registers from which a host rebuilds `plan`."""
        for name, word in plan_words(plan).items():
            self.show(name, word)
        if plan.stride is None:
            table = Memory(shape=plan.order, depth=max(plan.elements, 2), init=plan.offsets)
            self._m.submodules.offsets = table
            port = table.read_port()
            self._m.d.comb += port.addr.eq(self.element)
            self.show("offsets", port.data)

    def store(self, name: str, width: int = WORD_BITS, init: int = 0) -> Signal:
        """A read/write register that keeps the low `width` bits."""
        value = Signal(width, init=init, name=name)
        self._declare(name, "read/write", value)
        with self._m.If(self._strobe(name, self._bus.write)):
            self._m.d.sync += value.eq(self._bus.write_data)
        return value

    def store_fields(self, name: str, **widths: int) -> dict[str, Signal]:
        """A read/write register that keeps this many low bits of each field. Others read as 0."""
        values = {field: Signal(width, name=field) for field, width in widths.items()}
        self._declare(name, "read/write", self._pack(name, values))
        with self._m.If(self._strobe(name, self._bus.write)):
            self._m.d.sync += [value.eq(self.given(name, key)) for key, value in values.items()]
        return values

    def store_outside(self, name: str, value: ValueLike) -> Signal:
        """A read/write register whose `value` the core keeps. Returns the write strobe."""
        self._declare(name, "read/write", value)
        return self._strobe(name, self._bus.write)

    def store_table(self, name: str, **fields: ValueLike) -> Signal:
        """A table that the core keeps. `fields` are of word `element`; returns the write strobe."""
        return self.store_outside(name, self._pack(name, fields))

    def action(self, name: str) -> Signal:
        """High for one clock on each write, while `given` holds what was written."""
        self._declare(name, "action", 0)
        return self._strobe(name, self._bus.write)

    def sticky(self, name: str, **events: ValueLike) -> tuple[dict[str, Signal], Signal]:
        """Flags that each event sets, and the write strobe. An event beats a clear."""
        flags = {field: Signal(name=f"{name}_{field}") for field in events}
        self._declare(name, "sticky", self._pack(name, flags))
        written = self._strobe(name, self._bus.write)
        for field, flag in flags.items():
            self._m.d.sync += flag.eq(events[field] | flag & ~(written & self.given(name, field)))
        return flags, written

    def given(self, name: str, field: str) -> Value:
        """A field of the word being written to register `name`."""
        bits = self._block[name].field(field)
        return self._bus.write_data[bits.shift : bits.shift + bits.width]

    def taken(self, name: str) -> Signal:
        """High for one clock after each read of a register that is declared already."""
        return self._strobe(name, ~self._bus.write)

    def refuse(self, name: str, condition: Value) -> None:
        """Make any access to a declared register an error while `condition` holds."""
        self._refusals.append(self._selected[name] & condition)

    def finish(self) -> None:
        """Build the answer, once every register is declared."""
        m, bus = self._m, self._bus
        writable = Cat(
            s for name, s in self._selected.items() if self._block[name].access != "read"
        )
        allowed = Mux(bus.write, writable.any(), Cat(self._selected.values()).any())
        with m.If(self._deciding):
            m.d.sync += self._refused.eq(~allowed | Cat(self._refusals).any())
        words = [Mux(self._selected[name], value, 0) for name, value in self._values.items()]
        with m.If(self._acting):
            m.d.sync += bus.read_data.eq(reduce(or_, words))
        m.d.comb += [
            bus.error.eq(self._refused),
            bus.acknowledge.eq(delayed(m, self._acting, 2, name="answering", reset=True)),
        ]

    def _declare(self, name: str, access: Access, value: ValueLike) -> None:
        register = self._block[name]
        assert register.access == access, f"the map says that {name} is {register.access}"
        address, word = self._bus.address, register.offset // WORD_BYTES
        if register.table:
            low = len(self.element)
            hit = (address[low:] == word >> low) & (self.element < self._elements)
        else:
            hit = address == word
        self._selected[name] = delayed(self._m, hit, 1, name=f"at_{name}")
        self._values[name] = Value.cast(value)

    def _strobe(self, name: str, direction: Value) -> Signal:
        acts = self._acting & ~self._refused & self._selected[name] & direction
        return delayed(self._m, acts, 1, name=f"{name}_strobe", reset=True)

    def _pack(self, name: str, fields: dict[str, Any]) -> Value:
        register = self._block[name]
        parts = [
            Value.cast(value).as_unsigned().shift_left(register.field(field).shift)
            for field, value in fields.items()
        ]
        return reduce(or_, parts, Const(0))
