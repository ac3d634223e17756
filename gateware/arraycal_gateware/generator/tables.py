"""RAM for the weights or the corrections of a generator whose elements take turns."""

from typing import Any

from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import data, wiring
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out

from arraycal_gateware.generator.form import TABLE_LATENCY
from arraycal_gateware.pipeline import delayed
from arraycal_gateware.streams import iq

_PARITY_GROUP = 8


def unity(bits: int) -> dict[str, int]:
    """The nearest to 1 that a complex value of `bits` bits can hold."""
    return {"i": 2 ** (bits - 1) - 1, "q": 0}


class Table(wiring.Component):
    """A complex value for each lane of each row. All start at 1, and outlast a reset.

    A write shows in the reads of every later clock. A read of the same row in the same clock gives
    nothing of use.

    Args:
        rows: The words in the table.
        lanes: The values in each word.
        bits: The width of each I and Q.

    Members:
        write, write_row, write_word: Stores a word, in a clock in which `write` is high.
        row, word: A word follows its row by `latency` clocks.
    """

    latency = 1

    def __init__(self, rows: int, lanes: int, bits: int) -> None:
        self._rows = rows
        word = data.ArrayLayout(iq(bits), lanes)
        self._unity = word.const([unity(bits)] * lanes).as_value()
        super().__init__(
            {
                "write": In(1),
                "write_row": In(range(rows)),
                "write_word": In(word),
                "row": In(range(rows)),
                "word": Out(word),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        write = self.write, self.write_row, self.write_word
        m.d.comb += self.word.eq(self._ram(m, "ram", self._unity, *write).data)
        return m

    def _ram(self, m: Module, name: str, init: Any, write: Value, row: Value, word: Value) -> Any:
        """The read port of a new RAM. It rests in a collision, which spares the bypass logic."""
        depth = max(self._rows, 2)
        m.submodules[name] = ram = Memory(shape=len(init), depth=depth, init=[init.value] * depth)
        reader, writer = ram.read_port(), ram.write_port()
        m.d.comb += [
            writer.en.eq(write),
            writer.addr.eq(row),
            writer.data.eq(word),
            reader.addr.eq(self.row),
            reader.en.eq(~(write & (row == self.row))),
        ]
        return reader


class ProtectedTable(Table):
    """A `Table` that gives the right word, and mends itself, after any one flipped bit.

    It holds each word twice, the main copy with a parity bit. Where a read finds that the two
    differ, the good one is written to both, in a clock that no other write is near. The main copy
    is written a clock after the spare, so that no one flipped bit on the way can spoil both. A read
    in the clock of a write gives the old word.
    """

    latency = TABLE_LATENCY

    def elaborate(self, platform: object) -> Module:
        m = Module()
        bits = len(self._unity)
        word = Signal(bits, name="good", reset_less=True)
        mend = Signal(reset_less=True)
        read_row = delayed(m, self.row, self.latency, name="read_row")
        # A word that was read up to this many clocks after a write may be older than the write.
        written = Signal(self.latency + 1, reset_less=True)
        m.d.sync += written.eq(Cat(self.write, written))

        write, row, given = Signal(), Signal.like(self.row, name="at"), Signal(bits)
        m.d.comb += [
            write.eq(self.write | mend & ~written.any()),
            row.eq(Mux(self.write, self.write_row, read_row)),
            given.eq(Mux(self.write, self.write_word, word)),
        ]
        spare_port = self._ram(m, "spare", self._unity, write, row, given)
        # The parity takes two clocks, which keeps it off the slow way into a RAM.
        parts = Cat(
            given[start : start + _PARITY_GROUP].xor() for start in range(0, bits, _PARITY_GROUP)
        )
        write, row, given, parts = (
            delayed(m, value, 1, name="main_write") for value in (write, row, given, parts)
        )
        odd = Const(self._unity.value.bit_count() & 1, 1)
        init = Const.cast(Cat(self._unity, odd))
        main_port = self._ram(m, "main", init, write, row, Cat(given, parts.xor()))

        # A block RAM's output is slow, so nothing but a register follows it.
        main = delayed(m, main_port.data, 1, name="main_word")
        spare = delayed(m, spare_port.data, 1, name="spare_word")
        collided = delayed(m, ~main_port.en, 2, name="collided")
        # This starts low, so whatever the RAMs show before their first read is not written back.
        both_read = delayed(m, main_port.en & spare_port.en, 3, name="both_read")
        bad = delayed(m, main.xor() | collided, 1, name="bad")
        differ = delayed(m, main[:bits] != spare, 1, name="differ")
        other = Mux(collided, delayed(m, given, 2, name="passing_by"), spare)
        copies = (delayed(m, copy[:bits], 1, name="copy") for copy in (other, main))
        m.d.sync += [word.eq(Mux(bad, *copies)), mend.eq((bad | differ) & both_read)]
        m.d.comb += self.word.eq(word)
        return m
