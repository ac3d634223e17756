"""The streaming engine's RAM, which holds a sum for each element."""

import math
from functools import reduce
from operator import or_

from amaranth import Module, Mux, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from arraycal_gateware.pipeline import delayed, scratch_ram

LUT_RAM_DEPTH = 16


class PeakStore(wiring.Component):
    """A RAM with a read port and a write port, each of which decodes its address a clock ahead.

    With `in_luts`, it is cut into banks so shallow that synthesis makes them of LUTs.

    Members:
        read_address, read_enable, word: The word follows its address by two enabled clocks.
        write_address, write_enable, new_word: The word is taken a clock after the other two.
    """

    def __init__(self, width: int, depth: int, in_luts: bool) -> None:
        self.depth = depth
        self.bank_depth = min(depth, LUT_RAM_DEPTH) if in_luts else depth
        super().__init__(
            {
                "read_address": In(range(depth)),
                "read_enable": In(1),
                "word": Out(width),
                "write_address": In(range(depth)),
                "write_enable": In(1),
                "new_word": In(width),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        bits = (self.bank_depth - 1).bit_length()
        read_row = Signal(bits, reset_less=True)
        with m.If(self.read_enable):
            m.d.sync += read_row.eq(self.read_address)
        write_row = delayed(m, self.write_address[:bits], 1, name="write_row")
        banked, words = self.bank_depth < self.depth, []
        for index in range(math.ceil(self.depth / self.bank_depth)):
            m.submodules[f"bank_{index}"] = bank = scratch_ram(len(self.word), self.bank_depth)
            read, write = bank.read_port(domain="comb"), bank.write_port()
            writes_here = self.write_enable & (self.write_address[bits:] == index)
            m.d.comb += [
                read.addr.eq(read_row),
                write.addr.eq(write_row),
                write.en.eq(delayed(m, writes_here, 1, name=f"write_{index}", reset=True)),
                write.data.eq(self.new_word),
            ]
            chosen = Signal(name=f"chosen_{index}", reset_less=True)
            words.append(Signal.like(self.word, name=f"word_{index}", reset_less=True))
            with m.If(self.read_enable):
                m.d.sync += chosen.eq(self.read_address[bits:] == index)
                # A flip-flop's reset zeroes the other banks for nothing, so an OR can join them.
                m.d.sync += words[-1].eq(Mux(chosen if banked else 1, read.data, 0))
        m.d.comb += self.word.eq(reduce(or_, words))
        return m
