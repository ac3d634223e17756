"""Adds periods of half-chip sums in RAM: a capture at two chip timings at once."""

from amaranth import Module, Mux, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from arraycal.device.rates import FOLD_CHIP_BITS, MAX_FOLD_PERIODS
from arraycal_gateware.hold.ram import add_ram
from arraycal_gateware.pipeline import delayed
from arraycal_gateware.streams import half_chip_stream, iq

WORD = iq(FOLD_CHIP_BITS + (MAX_FOLD_PERIODS - 1).bit_length())


class HalfChipFold(wiring.Component):
    """Word 2k is the sum of chip k's first halves over some periods, and word 2k + 1 of its wholes.

    The sums are exact, and cannot overflow. Chips of over 12 bits lose their lowest bits first.

    Args:
        length: Chips in a period.
        width: Bits in each of a chip's I and Q.
        spram: Uses an iCE40 UltraPlus's single-port RAM. Sums must then be four clocks apart.

    Members:
        halves: From the front end.
        start: Abandons any fold, and begins one at the next mark.
        further_periods: The periods to add after the first, read with `start`.
        busy: High from `start` until the mark that follows the last period.
        word: While not `busy`, word 0 at first. It is valid two clocks after `busy` or `advance`.
        advance: Moves on to the next word.
    """

    def __init__(self, length: int, width: int, spram: bool = False) -> None:
        self.length, self.width, self.spram = length, width, spram
        super().__init__(
            {
                "halves": In(half_chip_stream(width)),
                "start": In(1),
                "further_periods": In(range(MAX_FOLD_PERIODS)),
                "busy": Out(1),
                "word": Out(WORD),
                "advance": In(1),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        given = self.halves.payload
        address = Signal(range(2 * self.length), reset_less=True)
        remaining = Signal.like(self.further_periods)
        adding, first = Signal(), Signal()
        marked = self.halves.valid & given.mark & ~given.whole & self.busy
        with m.If(marked):
            m.d.sync += address.eq(0)
        with m.Elif(Mux(self.busy, self.halves.valid, self.advance)):
            m.d.sync += address.eq(address + 1)
        with m.If(self.start):
            m.d.sync += [self.busy.eq(1), adding.eq(0), remaining.eq(self.further_periods)]
        with m.Elif(marked & ~adding):
            m.d.sync += [adding.eq(1), first.eq(1)]
        with m.Elif(marked):
            m.d.sync += [first.eq(0), remaining.eq(remaining - 1)]
            with m.If(remaining == 0):
                m.d.sync += [self.busy.eq(0), adding.eq(0)]

        # The address is ready a clock after a sum comes, its word in two, and the total in three.
        # With a single port, sums are so far apart that the address and the sum are still there.
        wait = 0 if self.spram else 2
        held = delayed(m, given, wait, name="held")
        storing = delayed(m, self.halves.valid, 1, name="reading", reset=True) & adding
        total = Signal(WORD, reset_less=True)
        stored = add_ram(
            m,
            WORD,
            2 * self.length,
            read_address=address,
            write_address=delayed(m, address, wait, name="written"),
            write_enable=delayed(m, storing, 2, name="storing", reset=True),
            write_data=total,
            spram=self.spram,
        )
        fresh = delayed(m, first, 1, name="fresh")
        for rail in "iq":
            value = held[rail].shift_right(max(self.width - FOLD_CHIP_BITS, 0))
            m.d.sync += total[rail].eq(Mux(fresh, value, value + stored[rail]))
        m.d.comb += self.word.eq(stored)
        return m
