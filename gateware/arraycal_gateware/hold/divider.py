"""A divider that gives one more bit of its quotient every two clocks."""

from amaranth import Cat, Module, Signal, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from arraycal_gateware.hold.config import DIVISION_STEPS, QUOTIENT_BITS
from arraycal_gateware.hold.discriminator import add_with_carry
from arraycal_gateware.pipeline import delayed


class Divider(wiring.Component):
    """Non-restoring division, for a ratio from -1 to just under 1.

    After k steps, `quotient` is `floor(2^k numerator / denominator)`. So taking it at a later step
    doubles it, which is how the loop's gains are set with no shifter. A ratio beyond the range,
    and any with a denominator that is not positive, gives the limit on the numerator's side.

    Members:
        start, numerator: Begins a division, and abandons any other.
        denominator: Steady from the clock after `start`.
        stepped: High for one clock, `2 + 2 k` clocks after `start`, for k from 0 up.
        octave: k less `QUOTIENT_BITS`, with `stepped`.
        quotient: With `stepped`, and for one clock more.
    """

    def __init__(self, width: int) -> None:
        super().__init__(
            {
                "start": In(1),
                "numerator": In(signed(width + 1)),
                "denominator": In(signed(width)),
                "stepped": Out(1),
                "octave": Out(range(-QUOTIENT_BITS, DIVISION_STEPS - QUOTIENT_BITS + 1)),
                "quotient": Out(signed(DIVISION_STEPS + 1)),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        width = len(self.denominator)
        remainder = Signal(signed(width + 2), reset_less=True)
        positive = ~remainder[-1]
        term = delayed(m, self.denominator ^ positive.as_signed(), 1, name="term")
        carry = delayed(m, positive, 1, name="carry")
        # A remainder beyond every denominator can only grow, so it is left as it is.
        excess = remainder[width - 1 :]
        fits = delayed(m, excess.all() | ~excess.any(), 1, name="fits")
        with m.If(self.start):
            m.d.sync += remainder.eq(self.numerator)
        with m.Elif(self.stepped & fits):
            m.d.sync += remainder.eq(add_with_carry(remainder.shift_left(1), term, carry))

        first = delayed(m, self.start, 1, name="first", reset=True)
        shifting = Signal()
        more = self.stepped & (self.octave != DIVISION_STEPS - QUOTIENT_BITS)
        m.d.sync += [shifting.eq(self.start | more), self.stepped.eq(shifting & ~self.start)]
        with m.If(first):
            m.d.sync += self.quotient.eq(remainder[-1].as_signed())
            m.d.sync += self.octave.eq(-QUOTIENT_BITS)
        with m.Elif(shifting):
            m.d.sync += self.quotient.eq(Cat(positive, self.quotient))
            m.d.sync += self.octave.eq(self.octave + 1)
        return m
