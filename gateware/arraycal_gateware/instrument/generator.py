"""A board's generator: the time-shared one, which visits every element once in each chip."""

import math

from amaranth import Cat, Module, Mux, Signal, Value
from amaranth.lib import data, stream, wiring
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out

from arraycal.device.registers import GENERATOR
from arraycal_gateware.codes import parity, protected_register
from arraycal_gateware.control.bus import RegisterBus
from arraycal_gateware.control.decoder import Decoder
from arraycal_gateware.control.tables import COPY_CLOCKS, commit_rams
from arraycal_gateware.control.weights import chip_clock, complex_ram
from arraycal_gateware.generator.arithmetic import Mode
from arraycal_gateware.generator.form import GeneratorForm
from arraycal_gateware.generator.time_shared import LaneLayout, TimeSharedCore
from arraycal_gateware.generator.weighting import rails
from arraycal_gateware.instrument.config import InstrumentConfig
from arraycal_gateware.streams import iq, unstallable

# With 12 bits, 512 complex values fill three iCE40 RAMs, and a weight is right to 0.01 dB.
VALUE_BITS = 12


def rows(config: InstrumentConfig) -> int:
    """Clocks that a scan takes. Element v is in row `(v - 1) // lanes`."""
    return math.ceil(config.plan.elements / config.lanes)


def scan_stream(config: InstrumentConfig) -> stream.Signature:
    """A row of elements' `chip * weight`; a lane past the last element holds zero."""
    samples = data.ArrayLayout(iq(VALUE_BITS + 1), config.lanes)
    return unstallable(data.StructLayout({"samples": samples, "row": range(rows(config))}))


def lane_rams(m: Module, config: InstrumentConfig, name: str, init: dict[str, int]) -> list[Memory]:
    """One RAM for each lane, with a word for each row."""
    rams = [complex_ram(VALUE_BITS, rows(config), init) for _ in range(config.lanes)]
    for lane, ram in enumerate(rams):
        m.submodules[f"{name}_{lane}"] = ram
    return rams


def write_lanes(m: Module, rams: list[Memory], strobe: Value, element: Value, value: Value) -> None:
    """Write `value` to the lane and row of `element`, counted from 0."""
    lane_bits = (len(rams) - 1).bit_length()
    for lane, ram in enumerate(rams):
        port = ram.write_port()
        m.d.comb += [
            port.addr.eq(element[lane_bits:]),
            port.data.eq(value),
            port.en.eq(strobe & (element[:lane_bits] == lane)),
        ]


class ScanningGenerator(wiring.Component):
    """The map's generator block: a `TimeSharedGenerator` with weights, and with no traffic.

    Each chip begins a scan of all elements for the *next* chip. Weights start at 1, and outlast a
    reset. A commit copies them during the scan for chip 0, so all change with that chip. Nothing is
    rounded. Row 0 leaves `latency` clocks after `chip` changes. The code keeps its phase through a
    flipped bit, as in `ChipGenerator`, but the weights are not protected.

    Members:
        bus: The registers.
        hold: Keeps the code at time zero.
        chip, mark: Element 1's chip (1 for -1), and high throughout chip 0.
        scan: The weighted chips.
    """

    latency = 4

    def __init__(self, config: InstrumentConfig) -> None:
        self.config = config
        super().__init__(
            {
                "bus": In(RegisterBus()),
                "hold": In(1),
                "chip": Out(1, init=int(config.plan.bits()[0])),
                "mark": Out(1, init=1),
                "scan": Out(scan_stream(config)),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        config, plan = self.config, self.config.plan
        decoder = Decoder(m, self.bus, GENERATOR, plan.elements)
        decoder.show_plan(plan)
        decoder.show("features", weight_bits=VALUE_BITS)
        step = decoder.store("chip_step", init=config.rates.chip_step)
        strobe = chip_clock(m, step, 1, self.hold)

        form = GeneratorForm(clocks_per_sample=math.floor(config.rates.samples_per_chip))
        layout = LaneLayout(config.lanes, VALUE_BITS, COPY_CLOCKS, bare=True)
        m.submodules.core = core = TimeSharedCore(plan, VALUE_BITS, form, layout)
        scanner = core.scanner
        state = protected_register(m, plan, strobe, chip=1, restart=self.hold)
        scanning = Signal()
        m.d.sync += scanning.eq(strobe | scanning & ~scanner.final)
        m.d.comb += [
            scanner.state.eq(state),
            core.mode.eq(Mode.REPLACE),
            core.traffic_valid.eq(scanning),
            core.traffic_last.eq(strobe),
        ]

        states, masks = plan.family.transform_addresses()
        shown = Signal(2, init=self.chip.init | self.mark.init << 1)
        with m.If(self.hold):
            m.d.sync += shown.eq(shown.init)
        with m.Elif(strobe):
            chip = parity(state, masks[plan.offsets[0]])
            m.d.sync += shown.eq(Cat(chip, state == int(states[0])))
        m.d.sync += Cat(self.chip, self.mark).eq(Mux(self.hold, shown.init, shown))

        scan = self.scan.payload
        for lane in range(config.lanes):
            sample = rails(core, "sample", lane)
            m.d.comb += [scan.samples[lane][rail].eq(value) for rail, value in sample.items()]
        m.d.comb += self.scan.valid.eq(core.sample_valid)
        # Counting the rows again takes less than delaying them.
        m.d.sync += scan.row.eq(Mux(core.sample_valid & ~core.sample_last, scan.row + 1, 0))
        decoder.sticky("flags", committed=commit_rams(m, decoder, core), overrun=strobe & scanning)
        decoder.finish()
        return m
