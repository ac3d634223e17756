"""Measures the carrier's phase and the chip timing against a template of past periods."""

from amaranth import Cat, Const, Module, Mux, Signal, Value, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from arraycal_gateware.hold.config import LEAK_BITS, HoldConfig
from arraycal_gateware.hold.ram import add_ram
from arraycal_gateware.pipeline import delayed
from arraycal_gateware.streams import half_chip_stream


class Discriminator(wiring.Component):
    """Correlates chips c, and their first halves h, with the signs s of a template t.

        in_phase = Re sum(conj(s) c)     quadrature = Im sum(conj(s) (c - t))
        early = Re sum(conj(s) (2 h - c))

    The first two are over one update's chips, and the third over a period less one chip. Signs
    need no multiplier, but they are up to 45 degrees from the chips. Taking t off removes that
    error, which would otherwise repeat every period and so pass for a change in the gains.

    I and Q take a clock each. So a first half that comes a clock after a whole chip is left out,
    and so is the Q of one that comes a clock before. The first period only fills the template.

    Members:
        halves: From the front end. Marks are not needed.
        copy: The template becomes the last period. Otherwise it moves an eighth of the way there.
        in_phase, quadrature, early: Each is valid for the one clock that its `_valid` is high.
    """

    def __init__(self, config: HoldConfig) -> None:
        self.config = config
        width = config.sum_width
        sums = {"in_phase": width, "quadrature": width, "early": width + 1}
        super().__init__(
            {"halves": In(half_chip_stream(config.width)), "copy": In(1)}
            | {name: Out(signed(bits)) for name, bits in sums.items()}
            | {f"{name}_valid": Out(1) for name in sums}
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        config, given = self.config, self.halves.payload
        taking_i, taking_q, whole, was_whole = (Signal(name=name) for name in _TAKING)
        m.d.sync += was_whole.eq(self.halves.valid & given.whole)
        m.d.comb += [
            taking_i.eq(self.halves.valid & (given.whole | ~was_whole)),
            taking_q.eq(delayed(m, taking_i, 1, name="took_i", reset=True) & ~taking_i),
            whole.eq(self.halves.valid & given.whole | was_whole),
        ]
        chip = Signal(range(config.length))
        ends = self._count_chips(m, chip, was_whole)

        # Each name ends in the clocks since its I or Q was taken.
        rail = Mux(taking_i, given.i, delayed(m, given.q, 1, name="q"))
        value_2 = delayed(m, rail, 2, name="value")
        whole_2 = delayed(m, whole, 2, name="whole", reset=True)
        whole_3 = delayed(m, whole_2, 1, name="subtracting", reset=True)
        whole_4 = delayed(m, whole_3, 1, name="writing", reset=True)
        is_q_3 = delayed(m, taking_q, 3, name="is_q")
        any_3 = delayed(m, taking_i | taking_q, 3, name="any", reset=True)

        word = signed(config.width + LEAK_BITS)
        new_4 = Signal(word, reset_less=True)
        is_q_4 = delayed(m, is_q_3, 1, name="writing_q")
        written = Signal.like(chip, reset_less=True)
        with m.If(was_whole):
            m.d.sync += written.eq(chip)
        stored = add_ram(
            m,
            word,
            2 * config.length,
            read_address=Cat(taking_q, chip),
            write_address=Cat(is_q_4, self._still(m, written)),
            write_enable=whole_4,
            write_data=new_4,
            spram=config.spram,
        )
        word_2 = delayed(m, stored, 1, name="word")
        change_3 = delayed(m, value_2 - word_2.shift_right(LEAK_BITS), 1, name="change")
        copied = Cat(Const(2 ** (LEAK_BITS - 1), LEAK_BITS), value_2).as_signed()
        kept_3 = delayed(m, Mux(self.copy, copied, word_2), 1, name="kept")
        copy_3 = delayed(m, self.copy, 1, name="copying")
        m.d.sync += new_4.eq(Mux(copy_3, kept_3, kept_3 + change_3))

        negative_2 = word_2[-1]
        negative_4 = delayed(m, negative_2, 2, name="negative")
        in_phase = _add_up(m, "in_phase", len(self.in_phase), value_2, negative_2)
        crossed = Mux(is_q_3, negative_4, ~negative_2)
        quadrature = _add_up(m, "quadrature", len(self.quadrature), change_3, crossed)
        period_bits = (config.updates - 1).bit_length()
        weighted = Mux(whole_2, value_2, value_2.shift_left(1))
        early = _add_up(m, "early", len(self.early) + period_bits, weighted, negative_2 ^ whole_2)

        primed, update_end, timing_end, dropping = ends
        m.d.comb += [
            in_phase.enable.eq(whole_3),
            quadrature.enable.eq(whole_4),
            early.enable.eq(any_3),
            in_phase.clear.eq(update_end | ~primed),
            early.clear.eq(dropping | ~primed),
            self.in_phase.eq(in_phase.total),
            self.quadrature.eq(quadrature.total),
            self.early.eq(early.total.shift_right(period_bits)),
            self.in_phase_valid.eq(update_end),
            self.early_valid.eq(timing_end),
        ]
        m.d.sync += [quadrature.clear.eq(in_phase.clear), self.quadrature_valid.eq(update_end)]
        return m

    def _count_chips(self, m: Module, chip: Signal, step: Value) -> tuple[Value, ...]:
        """Count `chip` at each `step`. The flags that it returns follow four clocks later."""
        config = self.config
        bits = config.update_chips.bit_length() - 1
        last = delayed(m, chip == config.length - 1, 1, name="last")
        closes = delayed(m, chip[:bits].all(), 1, name="closes")
        times = delayed(m, chip == config.update_chips // 2 - 1, 1, name="times")
        filled, skipping = Signal(), Signal()
        with m.If(step):
            m.d.sync += [chip.eq(Mux(last, 0, chip + 1)), filled.eq(filled | last)]
            m.d.sync += skipping.eq(times)
        ended = step & filled
        return (
            delayed(m, filled, 3, name="primed", reset=True),
            delayed(m, ended & (closes | last), 4, name="update_end", reset=True),
            delayed(m, ended & times, 4, name="timing_end", reset=True),
            delayed(m, skipping, 3, name="dropping", reset=True),
        )

    def _still(self, m: Module, address: Signal) -> Signal:
        """`address`, which is needed for four clocks after it is set, and may last only three."""
        return delayed(m, address, int(self.config.clocks_per_chip < 4), name="still")


_TAKING = ("taking_i", "taking_q", "whole", "was_whole")


class _Sum:
    """An accumulator's `total`, and its controls."""

    def __init__(self, name: str, width: int) -> None:
        self.total = Signal(signed(width), name=f"{name}_total", reset_less=True)
        self.enable = Signal(name=f"{name}_enable")
        self.clear = Signal(name=f"{name}_clear", init=1)


def _add_up(m: Module, name: str, width: int, value: Value, negate: Value) -> _Sum:
    """Adds `value` or its negative to a sum, if that is enabled in the next clock."""
    result = _Sum(name, width)
    flipped = delayed(m, value ^ negate.as_signed(), 1, name=f"{name}_term")
    carry = delayed(m, negate, 1, name=f"{name}_carry")
    with m.If(result.clear):
        m.d.sync += result.total.eq(0)
    with m.Elif(result.enable):
        m.d.sync += result.total.eq(add_with_carry(result.total, flipped, carry))
    return result


def add_with_carry(first: Value, second: Value, carry: Value) -> Value:
    """`first + second + carry` for signed values, in one carry chain."""
    return (Cat(carry, first).as_signed() + Cat(carry, second).as_signed()).shift_right(1)
