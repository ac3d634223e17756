"""The generators with their registers, for other people's designs."""

from amaranth import Module, Value
from amaranth.lib import wiring
from amaranth.lib.wiring import In

from arraycal.codes.plan import Plan
from arraycal.device.registers import GENERATOR
from arraycal_gateware.codes import protected_register
from arraycal_gateware.control.bus import RegisterBus
from arraycal_gateware.control.decoder import Decoder
from arraycal_gateware.control.tables import commit_rams, commit_registers
from arraycal_gateware.control.weights import HALF_WORD_BITS, chip_clock
from arraycal_gateware.generator.arithmetic import Mode
from arraycal_gateware.generator.form import AXI_TABLE_DELAY, DEFAULT_FORM, GeneratorForm
from arraycal_gateware.generator.time_shared import LaneLayout, TimeSharedCore
from arraycal_gateware.generator.weighting import Generator
from arraycal_gateware.pipeline import pass_through

_SAMPLES = ("traffic_i", "traffic_q", "sample_i", "sample_q")


class ControlledGenerator(wiring.Component):
    """A `Generator` run by the map's generator block.

    After a reset it sends codes in place of traffic, at full scale and a chip for each `advance`.
    Committed weights and corrections all change in the clock in which chip 0 shows. `chips` and
    `mark` move on two clocks after the `advance` that ends a chip; samples follow them and traffic
    by `latency`.

    Members:
        bus: The registers.
        advance: High in each clock that holds samples; `chip_step` divides these into chips.
        chips, mark, traffic_i, traffic_q, sample_i, sample_q: As for `Generator`.
    """

    latency = Generator.latency
    _PASSED_ON = ("chips", "mark", *_SAMPLES)

    def __init__(
        self, plan: Plan, sample_width: int = 16, form: GeneratorForm = DEFAULT_FORM
    ) -> None:
        self.plan, self.sample_width, self.form = plan, sample_width, form
        self._core = Generator(plan, sample_width, form)
        self.latency = self._core.latency
        members = {name: self._core.signature.members[name] for name in self._PASSED_ON}
        super().__init__({"bus": In(RegisterBus()), "advance": In(1), **members})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        m.submodules.core = core = self._core
        pass_through(m, self, core, self._PASSED_ON)
        decoder = Decoder(m, self.bus, GENERATOR, self.plan.elements)
        step = _settings(m, decoder, core, self.sample_width)
        strobe = chip_clock(m, step, self.advance, samples=self.form.samples_per_clock)
        m.d.comb += core.strobe.eq(strobe)
        committed = commit_registers(m, decoder, core)
        decoder.sticky("flags", committed=committed, saturated=core.saturated)
        decoder.finish()
        return m


class ControlledTimeSharedGenerator(wiring.Component):
    """A `TimeSharedGenerator` run by the map's generator block.

    It starts as a `ControlledGenerator` does, but its tables outlast a reset. Committed weights and
    corrections all change with the first sample of chip 0. Samples follow traffic by `latency`.

    Members:
        bus: The registers.
        advance: High a clock before each beat of traffic.
        traffic_i, traffic_q, traffic_last: As for `TimeSharedGenerator`. A `traffic_last` that
            comes early sets `flags.overrun`.
        sample_i, sample_q, sample_last, sample_mark: Likewise.
    """

    _PASSED_ON = (*_SAMPLES, "traffic_last", "sample_last", "sample_mark")

    def __init__(self, plan: Plan, sample_width: int, form: GeneratorForm) -> None:
        form.check(plan, sample_width)
        self.plan, self.sample_width, self.form = plan, sample_width, form
        bits = min(sample_width, HALF_WORD_BITS)
        layout = LaneLayout(form.elements_per_clock(plan), bits, AXI_TABLE_DELAY)
        self._core = TimeSharedCore(plan, sample_width, form, layout)
        self.latency = self._core.latency
        members = {name: self._core.signature.members[name] for name in self._PASSED_ON}
        super().__init__({"bus": In(RegisterBus()), "advance": In(1), **members})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        m.submodules.core = core = self._core
        scanner = core.scanner
        pass_through(m, self, core, self._PASSED_ON)
        m.d.sync += core.traffic_valid.eq(self.advance)
        decoder = Decoder(m, self.bus, GENERATOR, self.plan.elements)
        step = _settings(m, decoder, core, self.sample_width)
        # The code moves two clocks after this, which must be in time for the next sample.
        counted = self.advance if scanner.rows == 1 else scanner.valid & scanner.first
        m.d.comb += scanner.state.eq(protected_register(m, self.plan, chip_clock(m, step, counted)))
        decoder.sticky(
            "flags",
            committed=commit_rams(m, decoder, core),
            overrun=scanner.valid & scanner.last & ~scanner.final,
            saturated=core.saturated,
        )
        decoder.finish()
        return m


def _settings(m: Module, decoder: Decoder, core: Generator | TimeSharedCore, width: int) -> Value:
    """Declare what was built, and the settings that act at once. Returns `chip_step`."""
    form, bits = core.form, min(width, HALF_WORD_BITS)
    decoder.show_plan(core.plan)
    kept = {f"{name}_bits": bits for name in form.tables}
    decoder.show("features", traffic=1, level=int(form.inject == "level"), **kept)
    m.d.comb += core.mode.eq(decoder.store("mode", 2, Mode(Mode.REPLACE).value))
    if form.inject == "level":
        level = decoder.store("level", HALF_WORD_BITS, 2 ** (HALF_WORD_BITS - 1) - 1)
        m.d.comb += core.level.eq(level[-bits:].shift_left(width - bits))
    return decoder.store("chip_step")
