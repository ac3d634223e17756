"""What every generator does to a sample: `correction * (traffic + amplitude * chip)`.

A flip-flop's synchronous set or reset costs no LUT in any family, so gates and limits are written
as registers that load a constant.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

from amaranth import Cat, Const, Module, Mux, ResetSignal, Signal, Value, signed
from amaranth.lib import enum

from arraycal_gateware.generator.form import GUARD_BITS
from arraycal_gateware.pipeline import delayed

Rails = Mapping[str, Value]
"""A complex value, under the keys `i` and `q`. A real one has no `q`."""


class Mode(enum.Enum, shape=2):  # type: ignore[call-arg]
    """What the elements send, before any correction. The unused value 3 acts as `TRAFFIC`.

    Attributes:
        TRAFFIC: The traffic alone.
        REPLACE: The codes alone.
        ADD: The codes on top of the traffic.
    """

    TRAFFIC = 0
    REPLACE = 1
    ADD = 2


class Gates(NamedTuple):
    """Whether an element sends its code, and whether it sends its traffic."""

    code: Value
    traffic: Value


def mode_gates(m: Module, mode: Value, enable: Value | int = 1) -> Gates:
    """What `mode` lets through: nothing, while `enable` is low."""
    gates = Gates(Signal(name="calibrating"), Signal(name="passing"))
    m.d.comb += [
        gates.code.eq(((mode == Mode.REPLACE) | (mode == Mode.ADD)) & enable),
        gates.traffic.eq((mode != Mode.REPLACE) & enable),
    ]
    return gates


class Lanes:
    """Builds the arithmetic of a generator, one lane at a time.

    Call `inject` for each element, then `limit` or `correct` for each of its samples, and last
    `saturated`. Outputs are zero from a reset until the first input after it has come through,
    which takes `latency` clocks in the whole generator.
    """

    def __init__(self, m: Module, width: int, latency: int) -> None:
        self._m, self._width, self._latency = m, width, latency
        self._limited: list[Value] = []
        self._blank: Signal | None = None

    def inject(
        self, chip: Value, gates: Gates, amplitude: Rails, traffic: Sequence[Rails]
    ) -> list[Rails]:
        """`traffic + amplitude * chip` for each sample of one element: exact, and a clock later."""
        m = self._m
        # Negating is inverting and adding one, and the adder has a carry input to spare.
        terms = {
            rail: self._gated(value ^ chip.as_signed(), gates.code, f"term_{rail}")
            for rail, value in amplitude.items()
        }
        carry = self._gated(chip, gates.code, "negated")
        totals: list[Rails] = []
        for sample in traffic:
            total = {r: self._gated(v, gates.traffic, f"traffic_{r}") for r, v in sample.items()}
            for rail, term in terms.items():
                passed = total.get(rail, 0)
                total[rail] = Signal(signed(self._width + 1), name=f"total_{rail}")
                m.d.comb += total[rail].eq(passed + term + carry)
            totals.append(total)
        return totals

    def limit(self, total: Rails) -> Rails:
        """A result of `inject`, saturated, and a clock later."""
        m, width = self._m, self._width
        sample = {rail: Signal(signed(width), name=f"sample_{rail}") for rail in total}
        overflows = []
        for rail, value in total.items():
            if len(value) > width:
                overflows.append(value[-1] != value[-2])
                bound = Cat((~value[-1]).replicate(width - 1), value[-1])
                value = Mux(overflows[-1], bound, value[:width])
            m.d.sync += sample[rail].eq(value)
        self._limited.append(delayed(m, Cat(overflows).any(), 1, name="limited", reset=True))
        return sample

    def correct(self, total: Rails, correction: Rails) -> Rails:
        """A result of `inject` times `correction`, rounded and saturated, five clocks later.

        In `correction`, which comes with `total`, 2^(width - 1) stands for 1.
        """
        m = self._m
        guard = min(GUARD_BITS, self._width - 1)
        dropped = self._width - 1 - guard
        factor = {rail: delayed(m, total[rail], 1, name=f"factor_{rail}") for rail in "iq"}
        held = {rail: delayed(m, correction[rail], 1, name=f"correction_{rail}") for rail in "iq"}
        ii, iq, qi, qq = (
            delayed(m, (factor[a] * held[b]).shift_right(dropped), 1, name=f"product_{a}{b}")
            for a, b in product("iq", repeat=2)
        )
        # A sum's whole part reaches four times full scale only if Q has a code on it too.
        bits, whole = self._width - 1, 4 if len(total["q"]) > self._width else 3
        i, q = (delayed(m, s[: guard + bits + whole], 1, name="sum") for s in (ii - qq, iq + qi))
        # An ECP5 spends four LUTs on entering and leaving a carry chain, so both rails round on
        # one. The bit between them takes I's carry out, and gives Q its carry in.
        half_i, half_q = i[guard - 1], q[guard - 1]
        rounded = Signal(2 * (bits + 1))
        fractions = Cat(i[guard:-whole], half_q, q[guard:-whole])
        m.d.comb += rounded.eq(fractions + half_q.shift_left(bits) + half_i)
        sample_i, outside_i = self._saturate(rounded[: bits + 1], i[-whole:])
        sample_q, outside_q = self._saturate(rounded[bits + 1 :], q[-whole:])
        limited = Signal(init=1, reset_less=True)
        m.d.sync += limited.eq(Mux(outside_i, 1, outside_q))
        self._limited.append(limited)
        return {"i": sample_i, "q": sample_q}

    def saturated(self) -> Value:
        """High with a sample that was limited, in any lane."""
        limited = Cat(self._limited).any()
        if self._blank is None:
            return limited
        return delayed(self._m, Mux(self._blank, 0, limited), 1, name="saturated")

    def _gated(self, value: Value, gate: Value, name: str) -> Signal:
        register = Signal(value.shape(), name=name)
        self._m.d.sync += register.eq(Mux(gate, value, 0))
        return register

    def _saturate(self, rounded: Value, excess: Value) -> tuple[Signal, Signal]:
        """`rounded`, an unsigned number with a carry on top, plus `excess` times full scale.

        One register sets the bits of a result that is out of range, and the next clears them if
        it is negative. Returns the sample, and two clocks before it whether it is out of range.
        """
        m, bits = self._m, self._width - 1
        # As a table, this takes one LUT for each flag. As a sum, it would take a carry chain.
        outside, negative = Signal(), Signal()
        with m.Switch(Cat(excess, rounded[-1])):
            top = 2 ** (len(excess) - 1)
            for carry, whole in product((0, 1), range(-top, top)):
                with m.Case(2 * top * carry + whole % (2 * top)):
                    m.d.comb += outside.eq(whole + carry not in (-1, 0))
                    m.d.comb += negative.eq(whole + carry < 0)
        # An ECP5 flip-flop can be set only to the value that it starts with.
        capped = Signal(bits, init=2**bits - 1, reset_less=True)
        was_outside, was_negative = delayed(m, Cat(outside, negative), 1, name="range")
        sample = Signal(signed(bits + 1), name="sample", reset_less=True)
        blank = self._blanking()
        m.d.sync += [
            capped.eq(Mux(outside, capped.init, rounded[:bits])),
            sample[:bits].eq(Mux(was_outside & was_negative | blank, 0, capped)),
            sample[bits].eq(Mux(blank, 0, was_negative)),
        ]
        return sample, outside

    def _blanking(self) -> Signal:
        """High in a reset, and until it has emptied the multipliers' registers, which have none."""
        if self._blank is None:
            emptied = delayed(self._m, Const(1), self._latency - 2, name="emptied", reset=True)
            self._blank = Signal(name="blank")
            self._m.d.comb += self._blank.eq(ResetSignal() | ~emptied)
        return self._blank
