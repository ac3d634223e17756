"""The hold loop: a third-order PLL for the carrier, and a second-order one for the chip timing."""

from amaranth import Module, Mux, Signal, Value, signed
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In, Member, Out

from arraycal.device.rates import HOLD_GAINS, PHASE_BITS, STEERING_BITS
from arraycal_gateware.hold.config import (
    CLOCK_BITS,
    CLOCK_FRACTION_BITS,
    LOCK_PENALTY,
    LOCK_SCORE,
    LOCK_STEP,
    OFFSET_BITS,
    QUOTIENT_BITS,
    RATE_BITS,
    RATE_FRACTION_BITS,
    SEARCH_BITS,
    SLIP_BITS,
    HoldConfig,
)
from arraycal_gateware.hold.discriminator import Discriminator
from arraycal_gateware.hold.divider import Divider
from arraycal_gateware.pipeline import delayed
from arraycal_gateware.streams import half_chip_stream

GAIN_BITS = 4


def loop_members() -> dict[str, Member]:
    """The members of `HoldLoop` that its user sees."""
    readings = dict.fromkeys(("frequency", "rate", "chip_step", "slip"), Out(signed(PHASE_BITS)))
    gains = data.StructLayout(dict.fromkeys(HOLD_GAINS, signed(GAIN_BITS)))
    return {"gains": In(gains), "locked": Out(1), **readings}


class HoldLoop(wiring.Component):
    """Locks to whatever repeats every period, and so needs no knowledge of the gains or the code.

    `config.updates` times a period, the carrier's error is the `Discriminator`'s `quadrature` over
    its `in_phase`, limited to 1. Once a period, the timing's is `early` over `in_phase`. That is
    used only while the lock's score is full, so that the chips coast through a fade. Until the loop
    locks, its template is just the last period, which makes it a frequency-locked loop. It cannot
    see whole cycles a period or whole chips, and locks wherever it is within half of one.

    Every output is zero after a reset. All values are rounded down and wrap; `hold.config` has the
    latencies.

    Members:
        halves: From the front end.
        gains: For each path, octaves above its default, from -8 to 3. From 4 up, it is frozen.
        locked: Most recent updates were within 41 degrees.
        phase: To add to the oscillator's, in 2^-12 cycles.
        frequency: To add to the oscillator's step, in 2^-32 cycles a sample.
        rate: The change of `frequency` in each update, in 2^-40 cycles a sample.
        chip_step: To add to the chip clock's step, in 2^-32 chips a sample.
        slip: The sum of `chip_step` over the periods that have passed.
    """

    def __init__(self, config: HoldConfig) -> None:
        self.config = config
        members = {"halves": In(half_chip_stream(config.width)), **loop_members()}
        super().__init__(members | {"phase": Out(STEERING_BITS)})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        config = self.config
        m.submodules.discriminator = sums = Discriminator(config)
        m.submodules.divider = divider = Divider(config.sum_width)
        wiring.connect(m, wiring.flipped(self.halves), sums.halves)
        timing = Signal()
        m.d.comb += [
            sums.copy.eq(~self.locked),
            divider.start.eq(sums.quadrature_valid | sums.early_valid),
            divider.numerator.eq(Mux(sums.early_valid, sums.early, sums.quadrature)),
        ]
        denominator = Signal.like(divider.denominator, reset_less=True)
        m.d.comb += divider.denominator.eq(denominator)
        with m.If(sums.in_phase_valid):
            m.d.sync += denominator.eq(sums.in_phase)
        with m.If(divider.start):
            m.d.sync += timing.eq(sums.early_valid)

        def at(name: str, octave: Value | int, of_timing: bool) -> Signal:
            """High for the clock in which the quotient has the gain of `octave`."""
            now = divider.stepped & (divider.octave == octave) & (timing == of_timing)
            return delayed(m, now, 1, name=f"at_{name}", reset=True)

        due = {name: at(name, self.gains[name], name in ("timing", "clock")) for name in HOLD_GAINS}
        error = divider.quotient
        judged = at("lock", LOCK_STEP - QUOTIENT_BITS, of_timing=False)
        sure, restart = self._detect_lock(m, error, judged, sums.in_phase_valid)

        offset = _accumulator(m, "offset", OFFSET_BITS, error, due["phase"], restart)
        rate = _accumulator(m, "rate", RATE_BITS, error, due["rate"], restart)
        change = delayed(m, error + rate.shift_right(RATE_FRACTION_BITS), 1, name="change")
        changing = delayed(m, due["frequency"], 1, name="changing", reset=True)
        frequency = _accumulator(m, "frequency", config.frequency_bits, change, changing, restart)

        clock = _accumulator(m, "clock", CLOCK_BITS, error, due["clock"] & sure, restart)
        steady = clock.shift_right(CLOCK_FRACTION_BITS)
        step = Signal(signed(len(error) + 1))
        with m.If(restart):
            m.d.sync += step.eq(0)
        with m.Elif(due["timing"]):
            m.d.sync += step.eq(Mux(sure, steady + error, steady))
        slip = _accumulator(m, "slip", SLIP_BITS, step, sums.early_valid, restart=0)

        values = {"frequency": frequency, "rate": rate, "chip_step": step, "slip": slip}
        for name, shift in config.shifts.items():
            m.d.comb += getattr(self, name).eq(values[name].shift_left(shift))
        m.d.comb += self.phase.eq(offset[-STEERING_BITS:])
        return m

    def _detect_lock(self, m: Module, error: Value, judged: Value, updating: Value) -> list[Signal]:
        """Drive `locked`. Returns whether the score is full, and a pulse to give a search up."""
        top = error[: LOCK_STEP + 1].as_signed()
        good = delayed(m, (top != 2**LOCK_STEP - 1) & (top != -(2**LOCK_STEP)), 1, name="good")
        score = Signal(range(LOCK_SCORE + 1))
        with m.If(judged):
            with m.If(good & (score == LOCK_SCORE)):
                m.d.sync += self.locked.eq(1)
            with m.Elif(~good & (score < LOCK_PENALTY)):
                m.d.sync += self.locked.eq(0)
            with m.Else():
                m.d.sync += score.eq(score + Mux(good, 1, -LOCK_PENALTY))
        searched = Signal(SEARCH_BITS + 1)
        restart = delayed(m, updating & searched[-1], 1, name="restart", reset=True)
        with m.If(self.locked | restart):
            m.d.sync += searched.eq(0)
        with m.Elif(updating):
            m.d.sync += searched.eq(searched + 1)
        return [delayed(m, self.locked & (score == LOCK_SCORE), 1, name="sure"), restart]


def _accumulator(
    m: Module, name: str, width: int, term: Value, enable: Value, restart: Value | int
) -> Signal:
    total = Signal(signed(width), name=name)
    with m.If(restart):
        m.d.sync += total.eq(0)
    with m.Elif(enable):
        m.d.sync += total.eq(total + term)
    return total
