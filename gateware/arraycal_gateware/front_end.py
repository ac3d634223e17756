"""From ADC samples, real at an IF or complex, to one complex sample for each chip."""

import math

from amaranth import Cat, Const, Module, Mux, Signal, Value, signed
from amaranth.lib import data, wiring
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Member, Out

from arraycal.device.rates import (
    CHIP_PHASE_BITS,
    OSCILLATOR_AMPLITUDE,
    OSCILLATOR_TABLE_BITS,
    PHASE_BITS,
    STEERING_BITS,
)
from arraycal.limits import check_range
from arraycal_gateware.config import FRONT_END_LATENCY, IQ_FRONT_END_LATENCY, MAX_WIDTH, MIN_WIDTH
from arraycal_gateware.pipeline import delayed
from arraycal_gateware.streams import chip_stream, half_chip_stream, iq, unstallable

COUNT_WIDTH = 24
CLIP_LATENCY = 3
SHIFT_WIDTH = 5


def front_end_members(length: int, adc_width: int, real: bool = True) -> dict[str, Member]:
    """The members of a plain `FrontEnd`, all but its output."""
    rails = dict.fromkeys(["sample"] if real else "iq", signed(adc_width))
    return {
        "adc": In(unstallable(data.StructLayout(rails | {"sync": 1}))),
        "frequency": In(PHASE_BITS),
        "chip_step": In(PHASE_BITS),
        "chip_phase": In(CHIP_PHASE_BITS),
        "code_delay": In(range(length)),
        "shift": In(SHIFT_WIDTH),
        "clear": In(1),
        "clip_count": Out(COUNT_WIDTH),
        "saturation_count": Out(COUNT_WIDTH),
    }


class FrontEnd(wiring.Component):
    """An oscillator, an I/Q mixer, and a rectangular chip filter that adds and dumps.

    Sample n after time zero is multiplied by `127 exp(-2 pi j n frequency / 2^32)`, and belongs to
    chip `floor(n chip_step / 2^32 - chip_phase / 2^16) - code_delay`. Each chip's sum is divided by
    `2^shift`, rounded half up and saturated. It leaves `latency` clocks after the first sample of
    the next chip. Moving `chip_phase` or `code_delay` spoils the chip in hand and moves the mark.

    Args:
        length: Chips in a period.
        adc_width, chip_width: Bits in a sample and in a chip, or in each of their I and Q.
        max_samples_per_chip: The longest chip that can be added up.
        real: Takes real samples. Otherwise it takes I and Q, with two more multipliers and one more
            clock of latency.
        steerable: Adds the two members that a hold loop needs.

    Raises:
        InputError: A width or the number of samples in a chip is out of range.

    Members:
        adc: Signed samples. `sync` makes this one time zero, as the first after a reset is.
        frequency: The oscillator's step for each sample, in 2^-32 cycles.
        chip_step: The chip clock's step for each sample, in 2^-32 chips; less than half a chip.
        chip_phase, code_delay: The delay of the code, in 2^-16 chips and in chips from 0 to L - 1.
        shift: Bits to drop from each sum.
        chips: The result. `mark` is set on chip 0 of every period.
        clip_count: ADC samples at either end of the range, in I or Q, counted three clocks later.
        saturation_count: Chips that were limited, or that were longer than `max_samples_per_chip`
            and so were replaced by zero.
        clear: Zeroes both counts, which otherwise stop at their maximum.
        phase: Steerable only. Added to the oscillator's phase, in 2^-12 cycles, a clock late.
        halves: Steerable only. The chips, and between them the sums over their first halves.
    """

    latency = FRONT_END_LATENCY

    def __init__(
        self,
        length: int,
        adc_width: int = 12,
        chip_width: int = 12,
        max_samples_per_chip: int = 4096,
        *,
        real: bool = True,
        steerable: bool = False,
    ) -> None:
        check_range("the ADC width", adc_width, MIN_WIDTH, 16)
        check_range("the chip width", chip_width, MIN_WIDTH, MAX_WIDTH)
        check_range("the samples in a chip", max_samples_per_chip, 2, 2**16)
        self.length = length
        self.chip_width = chip_width
        self.max_samples_per_chip = max_samples_per_chip
        self.real, self.steerable = real, steerable
        self.latency = FRONT_END_LATENCY if real else IQ_FRONT_END_LATENCY
        self._product_width = adc_width + OSCILLATOR_AMPLITUDE.bit_length() + (not real)
        members = front_end_members(length, adc_width, real)
        members["chips"] = Out(chip_stream(chip_width))
        if steerable:
            members["phase"] = In(STEERING_BITS)
            members["halves"] = Out(half_chip_stream(chip_width))
        super().__init__(members)

    def elaborate(self, platform: object) -> Module:
        m = Module()
        started = Signal()
        sync = Signal()
        m.d.comb += sync.eq(self.adc.payload.sync | ~started)
        with m.If(self.adc.valid):
            m.d.sync += started.eq(1)
        valid = delayed(m, self.adc.valid, 1, name="valid", reset=True)
        rails = ["sample"] if self.real else "iq"
        sample = [delayed(m, self.adc.payload[rail], 1, name=f"adc_{rail}") for rail in rails]
        top = 2 ** (len(sample[0]) - 1)
        clipped = valid & Cat((rail == top - 1) | (rail == -top) for rail in sample).any()
        self._count(m, self.clip_count, delayed(m, clipped, 1, name="clipped", reset=True))

        products = self._mix(m, sync, sample)
        more = self.latency - FRONT_END_LATENCY
        edge, middle, mark = (
            delayed(m, flag, 2 + more, name=name)
            for name, flag in self._find_chips(m, sync, valid).items()
        )
        mixed = delayed(m, valid, 3 + more, name="mixed", reset=True)

        width = self._product_width + (self.max_samples_per_chip - 1).bit_length()
        running = Signal(iq(width, mark=1, too_long=1), reset_less=True)
        samples = Signal(range(self.max_samples_per_chip + 1), reset_less=True)
        has_chip = Signal()
        with m.If(mixed):
            for rail, product in products.items():
                m.d.sync += running[rail].eq(Mux(edge, product, running[rail] + product))
            with m.If(edge):
                m.d.sync += [running.mark.eq(mark), running.too_long.eq(0)]
                m.d.sync += [samples.eq(1), has_chip.eq(1)]
            with m.Elif(samples == self.max_samples_per_chip):
                m.d.sync += running.too_long.eq(1)
            with m.Else():
                m.d.sync += samples.eq(samples + 1)
        self._scale(m, running, mixed & edge & has_chip, mixed & middle)
        return m

    def _mix(self, m: Module, sync: Value, sample: list[Signal]) -> dict[str, Value]:
        """The mixer's I and Q, four clocks after real samples, and five after complex ones."""
        phase = Signal(PHASE_BITS, reset_less=True)
        with m.If(self.adc.valid):
            m.d.sync += phase.eq(Mux(sync, 0, phase + self.frequency))
        entries = 2**OSCILLATOR_TABLE_BITS
        # Each entry stands for the middle of its span, since the phase is truncated.
        angles = [2 * math.pi * (index + 0.5) / entries for index in range(entries)]
        table = [
            {
                "i": round(OSCILLATOR_AMPLITUDE * math.cos(angle)),
                "q": round(-OSCILLATOR_AMPLITUDE * math.sin(angle)),
            }
            for angle in angles
        ]
        layout = iq(OSCILLATOR_AMPLITUDE.bit_length() + 1)
        m.submodules.oscillator = rom = Memory(shape=layout, depth=entries, init=table)
        port = rom.read_port()
        steered = (phase[-STEERING_BITS:] + self.phase)[:-1] if self.steerable else phase
        m.d.comb += port.addr.eq(steered[-OSCILLATOR_TABLE_BITS:])
        held = [delayed(m, rail, 2, name=f"held_{index}") for index, rail in enumerate(sample)]
        oscillator = {r: delayed(m, port.data[r], 1, name=f"lo_{r}") for r in "iq"}
        of_i, *of_q = (
            {r: delayed(m, rail * oscillator[r], 1, name=f"mixed_{r}{index}") for r in "iq"}
            for index, rail in enumerate(held)
        )
        if self.real:
            return of_i
        sums = {"i": of_i["i"] - of_q[0]["q"], "q": of_i["q"] + of_q[0]["i"]}
        return {r: delayed(m, value, 1, name=f"product_{r}") for r, value in sums.items()}

    def _find_chips(self, m: Module, sync: Value, valid: Value) -> dict[str, Value]:
        """Whether a sample starts a chip, its second half, or chip 0, two clocks after the ADC."""
        clock = Signal(PHASE_BITS + 1, reset_less=True)
        with m.If(self.adc.valid):
            m.d.sync += clock.eq(Mux(sync, 0, clock[:-1] + self.chip_step))
        synced = delayed(m, sync, 1, name="synced")

        # Whole chips are counted before the delay is taken off, so changing it cannot lose count.
        count = Signal(range(self.length), reset_less=True)
        within = Signal(CHIP_PHASE_BITS + 1, reset_less=True)
        was_late = Signal(reset_less=True)
        late, borrow = within[-2], within[-1]
        with m.If(valid):
            m.d.sync += within.eq(clock[-1 - CHIP_PHASE_BITS : -1] - self.chip_phase)
            m.d.sync += was_late.eq(late)
            with m.If(synced | clock[-1]):
                m.d.sync += count.eq(Mux(synced | (count == self.length - 1), 0, count + 1))
        restarted = delayed(m, synced, 1, name="restarted")
        wrapped = Mux(self.code_delay == self.length - 1, 0, self.code_delay + 1)
        following = delayed(m, wrapped, 1, name="following")
        # The part of a chip that follows time zero is not a chip 0.
        mark = Mux(borrow, (count == following) & ~restarted, count == self.code_delay)
        edge = restarted | was_late & ~late
        return {"edge": edge, "middle": ~restarted & ~was_late & late, "mark": mark}

    def _scale(self, m: Module, running: data.View, dump: Value, halfway: Value) -> None:
        """Shift, round and saturate a finished sum, or one that is `halfway`, in five clocks."""
        flags = delayed(m, Cat(running.mark, running.too_long), 4, name="flags")
        ready = done = delayed(m, dump, 4, name="done", reset=True)
        result = Signal(iq(self.chip_width, mark=1), reset_less=True)
        if self.steerable:
            ready = delayed(m, dump | halfway, 4, name="ready", reset=True)
            m.d.sync += self.halves.valid.eq(ready)
            m.d.comb += self.halves.payload.eq(Cat(result, self.chips.valid))
        (i, i_limited), (q, q_limited) = (self._scale_rail(m, running[r], r) for r in "iq")
        with m.If(ready):
            m.d.sync += result.eq(Cat(Mux(flags[1], 0, Cat(i, q)), flags[0]))
        m.d.sync += self.chips.valid.eq(done)
        m.d.comb += self.chips.payload.eq(result)
        saturated = done & (i_limited | q_limited | flags[1])
        self._count(m, self.saturation_count, delayed(m, saturated, 1, name="over", reset=True))

    def _scale_rail(self, m: Module, total: Value, rail: str) -> tuple[Signal, Signal]:
        """One rail's result, and whether it was limited, four clocks after its sum."""
        # One bit is kept below the point, for the rounding. The first shift is by whole nibbles,
        # and keeps only the bits that the second can bring into the result, and one more.
        doubled, nibbles = Cat(Const(0, 1), total).as_signed(), self.shift[2:]
        coarse = Signal(signed(self.chip_width + 5), name=f"coarse_{rail}", reset_less=True)
        m.d.sync += coarse.eq(doubled >> nibbles.shift_left(2))
        above = enumerate(range(len(coarse) - 1, len(doubled) - 1, 4))
        lost = Cat(
            Cat(bit ^ total[-1] for bit in doubled[low : low + 4]).any() & (nibbles <= n)
            for n, low in above
        )
        too_large = delayed(m, lost.any(), 3, name=f"too_large_{rail}")
        negative = delayed(m, total[-1], 3, name=f"negative_{rail}")
        fine = delayed(m, coarse >> self.shift[:2], 1, name=f"fine_{rail}")
        rounded = delayed(m, (fine + 1).shift_right(1), 1, name=f"rounded_{rail}")
        excess, highest = rounded[self.chip_width - 1 :], 2 ** (self.chip_width - 1) - 1
        limited = too_large | excess.any() & ~excess.all()
        value = Mux(limited, Mux(negative, -highest - 1, highest), rounded)[: self.chip_width]
        return (
            delayed(m, value, 1, name=f"scaled_{rail}"),
            delayed(m, limited, 1, name=f"limited_{rail}"),
        )

    def _count(self, m: Module, count: Signal, event: Value) -> None:
        with m.If(self.clear):
            m.d.sync += count.eq(0)
        with m.Elif(event & ~count.all()):
            m.d.sync += count.eq(count + 1)
