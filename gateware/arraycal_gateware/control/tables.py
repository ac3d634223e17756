"""A host's weights and corrections, and how they come into use at the start of a period."""

from amaranth import Module, Mux, Signal, Value
from amaranth.lib import data
from amaranth.lib.memory import Memory

from arraycal_gateware.control.decoder import Decoder
from arraycal_gateware.control.weights import (
    HALF_WORD_BITS,
    commit_request,
    complex_ram,
    complex_table,
)
from arraycal_gateware.generator.tables import unity
from arraycal_gateware.generator.time_shared import TimeSharedCore
from arraycal_gateware.generator.weighting import Generator, rails
from arraycal_gateware.pipeline import delayed
from arraycal_gateware.streams import iq

COPY_CLOCKS = 2
"""The least `table_delay`: a clock to read a waiting row, and one to write it to the core."""


def commit_registers(m: Module, decoder: Decoder, core: Generator) -> Value:
    """Declare the tables of `core`, and the commit. High in the clock before they all change."""
    plan, bits = core.plan, min(core.sample_width, HALF_WORD_BITS)
    committing = Signal()
    for name in core.form.tables:
        # Reading back from RAM spares a multiplexer over every lane. RAM has no reset, so a flag
        # for each word says whether it was written since the last one.
        m.submodules[f"written_{name}s"] = copies = complex_ram(bits, plan.elements, unity(bits))
        read, write = copies.read_port(), copies.write_port()
        changed = Signal(plan.elements)
        stored = Signal(iq(bits))
        initial = iq(bits).const(unity(bits))
        m.d.sync += stored.eq(Mux(changed.bit_select(decoder.element, 1), read.data, initial))
        given = complex_table(m, decoder, f"{name}s", stored)
        m.d.comb += [read.addr.eq(given.element), write.addr.eq(given.element)]
        m.d.comb += [write.data.eq(given.value), write.en.eq(given.strobe)]
        m.d.comb += read.en.eq(~given.strobe)
        for lane in range(plan.elements):
            waiting = Signal(iq(bits), init=unity(bits), name=f"waiting_{name}_{lane}")
            in_use = Signal(iq(bits), init=unity(bits), name=f"{name}_{lane}")
            with m.If(given.strobe & (given.element == lane)):
                m.d.sync += [waiting.eq(given.value), changed[lane].eq(1)]
            with m.If(committing):
                m.d.sync += in_use.eq(waiting)
            for rail, pin in rails(core, name, lane).items():
                m.d.comb += pin.eq(in_use[rail].shift_left(core.sample_width - bits))

    chip = Signal(range(plan.length))
    last_chip = Signal()
    with m.If(core.strobe):
        m.d.sync += [chip.eq(Mux(core.mark, 1, chip + 1))]
        m.d.sync += last_chip.eq(~core.mark & (chip == plan.length - 2))
    pending = commit_request(m, decoder, (f"{name}s" for name in core.form.tables), committing)
    m.d.comb += committing.eq(pending & core.strobe & last_chip)
    return committing


def commit_rams(m: Module, decoder: Decoder, core: TimeSharedCore) -> Value:
    """Declare the tables of `core`, and the commit. High once for each commit that is complete.

    The host writes to RAMs of its own. During the first sample of a period, each row is copied to
    the core just ahead of the beat that reads it, so all elements change with that sample.
    """
    scanner, lanes, bits = core.scanner, core.layout.lanes, core.layout.table_bits
    row, lane = _locate(m, decoder.element, core.plan.elements, lanes)
    # A commit that comes in mid-sample waits, since the rows before it were not read.
    pending, asked, copying = Signal(), Signal(), Signal()
    with m.If(scanner.valid & scanner.first):
        m.d.sync += asked.eq(pending)
    beat = delayed(m, scanner.valid, 1, name="beat", reset=True)
    m.d.comb += copying.eq(beat & asked & scanner.starts_period)
    spare_clocks = core.layout.table_delay - COPY_CLOCKS

    for name, table in core.tables.items():
        offered = Signal(data.ArrayLayout(iq(bits), lanes))
        given = complex_table(m, decoder, f"{name}s", offered[lane])
        for index in range(lanes):
            ram = complex_ram(bits, scanner.rows, unity(bits))
            m.submodules[f"waiting_{name}s_{index}"] = ram
            read, write = ram.read_port(), ram.write_port()
            m.d.comb += [
                write.addr.eq(row),
                write.data.eq(given.value),
                write.en.eq(given.strobe & (lane == index)),
                read.addr.eq(Mux(pending, scanner.row, row)),
                read.en.eq(~given.strobe),
                offered[index].eq(read.data),
            ]
        m.d.comb += [
            table.write.eq(delayed(m, copying, spare_clocks, name="copying", reset=True)),
            table.write_row.eq(delayed(m, scanner.row, 1 + spare_clocks, name="copied_row")),
            table.write_word.eq(delayed(m, offered, spare_clocks, name="copied")),
        ]

    committed = Signal()
    m.d.comb += committed.eq(copying & delayed(m, scanner.final, 1, name="final"))
    tables = (f"{name}s" for name in core.tables)
    m.d.comb += pending.eq(commit_request(m, decoder, tables, committed))
    return committed


def _locate(m: Module, element: Value, elements: int, lanes: int) -> tuple[Value, Value]:
    """The row and the lane of `element`, counted from 0, at most a clock after it."""
    lane_bits = (lanes - 1).bit_length()
    if lanes == 2**lane_bits:
        return element[lane_bits:], element[:lane_bits]
    # A table is smaller and faster than a divider.
    places = [index // lanes << lane_bits | index % lanes for index in range(elements)]
    rom = Memory(shape=range(max(places) + 1), depth=elements, init=places)
    m.submodules.places = rom
    port = rom.read_port()
    m.d.comb += port.addr.eq(element)
    return port.data[lane_bits:], port.data[:lane_bits]
