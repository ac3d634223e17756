"""RAM for the weights or the corrections of a generator whose elements take turns."""

from typing import Any

from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import data, wiring
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out

from arraycal_gateware.generator.form import TABLE_LATENCY
from arraycal_gateware.pipeline import delayed
from arraycal_gateware.streams import iq


def unity(bits: int) -> dict[str, int]:
    """The nearest to 1 that a complex value of `bits` bits can hold."""
    return {"i": 2 ** (bits - 1) - 1, "q": 0}


class LaneTable(wiring.Component):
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


class ProtectedTable(LaneTable):
    """A `LaneTable` that gives the right word, and mends itself, after any one flipped bit.

    It holds each word twice, with a parity bit. Where a read finds that the two differ, the good
    one is written back, in a clock that no other write is near. The main copy is written with no
    register on the way, so its word is right if its parity is. A read in the clock of a write gives
    the old word.
    """

    latency = TABLE_LATENCY

    def elaborate(self, platform: object) -> Module:
        m = Module()
        init = Const.cast(Cat(self._unity, Const(self._unity.value.bit_count() & 1, 1)))
        good = Signal(len(init), reset_less=True)
        mend, was_bad = Signal(reset_less=True), Signal(reset_less=True)
        # A word that was read in the clock of a write, or before it, must not be written back.
        written = Signal(self.latency, reset_less=True)
        m.d.sync += written.eq(Cat(self.write, written))
        read_row = delayed(m, self.row, self.latency, name="read_row")
        write, row, word = Signal(), Signal.like(self.row, name="stored_row"), Signal(len(init))
        given = self.write_word.as_value()
        m.d.comb += [
            write.eq(self.write | mend & ~written.any()),
            row.eq(Mux(self.write, self.write_row, read_row)),
            word.eq(Mux(self.write, Cat(given, given.xor()), good)),
        ]
        # A good main copy is left alone, since a read that met the write would use the bad spare.
        main_port = self._ram(m, "main", init, self.write | write & was_bad, row, word)
        # Writing the spare a clock later leaves it free for a read that meets the main write.
        write, row, word = (delayed(m, v, 1, name="spare_write") for v in (write, row, word))
        spare_port = self._ram(m, "spare", init, write, row, word)

        # A block RAM's output is slow, so nothing but a register follows it.
        main = delayed(m, main_port.data, 1, name="main_word")
        spare = delayed(m, spare_port.data, 1, name="spare_word")
        main_read, spare_read = delayed(m, Cat(main_port.en, spare_port.en), 2, name="read")
        other = Mux(spare_read, spare, delayed(m, word, 2, name="passing_by"))
        # This starts low, so whatever the RAMs show before their first read is not written back.
        differ = delayed(m, main_read & spare_read & (main != spare), 1, name="differ")
        bad = delayed(m, main.xor() | ~main_read, 1, name="bad")
        copies = (delayed(m, copy, 1, name="copy") for copy in (other, main))
        m.d.sync += [good.eq(Mux(bad, *copies)), mend.eq(differ), was_bad.eq(bad)]
        m.d.comb += self.word.eq(good[:-1])
        return m
