"""What every generator has behind its registers: a chip clock, and tables awaiting a commit."""

from collections.abc import Iterable
from typing import NamedTuple

from amaranth import Const, Module, Mux, Signal, Value
from amaranth.lib import data
from amaranth.lib.memory import Memory

from arraycal.device.rates import PHASE_BITS
from arraycal_gateware.control.decoder import Decoder
from arraycal_gateware.pipeline import delayed
from arraycal_gateware.streams import iq

HALF_WORD_BITS = 16


class TableWrite(NamedTuple):
    """A write to word `element` (from 0) of a table of complex values."""

    strobe: Signal
    element: Value
    value: data.View


def complex_ram(bits: int, depth: int, init: dict[str, int]) -> Memory:
    """RAM for complex values. Do not read while writing: that would cost bypass logic."""
    depth = max(depth, 2)
    return Memory(shape=iq(bits), depth=depth, init=[init] * depth)


def complex_write(m: Module, decoder: Decoder, name: str, strobe: Signal, bits: int) -> TableWrite:
    """A write to table `name`, which keeps the top `bits` of I and of Q."""
    value = Signal(iq(bits), name=f"{name}_given")
    m.d.comb += [value[rail].eq(decoder.given(name, rail)[-bits:]) for rail in "iq"]
    return TableWrite(strobe, decoder.element, value)


def complex_table(m: Module, decoder: Decoder, name: str, stored: data.View) -> TableWrite:
    """Declare table `name`. `stored` is the word addressed, within two clocks of the address."""
    bits = len(stored.i)
    halves = {rail: stored[rail].shift_left(HALF_WORD_BITS - bits) for rail in "iq"}
    return complex_write(m, decoder, name, decoder.store_table(name, **halves), bits)


def commit_request(m: Module, decoder: Decoder, tables: Iterable[str], committed: Value) -> Signal:
    """High from a commit command until `committed`. Declare the `tables` that it serves first."""
    pending = Signal()
    with m.If(decoder.action("command") & decoder.given("command", "commit")):
        m.d.sync += pending.eq(1)
    with m.Elif(committed):
        m.d.sync += pending.eq(0)
    decoder.show("status", pending=pending)
    for name in tables:
        decoder.refuse(name, pending)
    return pending


def chip_clock(
    m: Module, step: Value, sample: Value, hold: Value | None = None, samples: int = 1
) -> Signal:
    """High, a clock later, for each `sample` that ends a chip. `hold` keeps it at time zero.

    Where each `sample` stands for several `samples`, a chip lasts at least that many.
    """
    held = Const(0) if hold is None else hold
    too_fast = step == 0
    if samples > 1:
        # Shifts and adds, since a product would take DSP blocks.
        shifted = (
            step.shift_left(bit) for bit in range(samples.bit_length()) if samples >> bit & 1
        )
        scaled = delayed(m, sum(shifted), 1, name="beat_step", reset=True)
        step, too_fast = scaled[:PHASE_BITS], (scaled == 0) | scaled[PHASE_BITS:].any()
    phase = Signal(PHASE_BITS + 1, name="chip_phase")
    with m.If(sample | held):
        m.d.sync += phase.eq(Mux(held, 0, phase[:-1] + step))
    stepped = Signal()
    every_sample = Signal(init=1)
    m.d.sync += [stepped.eq(sample & ~held), every_sample.eq(too_fast)]
    strobe = Signal(name="chip_strobe")
    m.d.comb += strobe.eq(stepped & (phase[-1] | every_sample))
    return strobe
