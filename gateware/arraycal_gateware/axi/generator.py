"""The generator with AXI4-Lite control, and AXI4-Stream traffic and samples."""

from amaranth import Cat, Module, Signal
from amaranth.lib import wiring
from amaranth.lib.fifo import SyncFIFO
from amaranth.lib.wiring import In, Out

from arraycal.codes.plan import Plan
from arraycal_gateware.axi.lite import add_lite_bridge, lite_members
from arraycal_gateware.axi.stream import axi_stream, into_slots, slot_bits
from arraycal_gateware.control.generator import ControlledGenerator, ControlledTimeSharedGenerator
from arraycal_gateware.generator.form import DEFAULT_FORM, GeneratorForm
from arraycal_gateware.pipeline import delayed


class AxiGenerator(wiring.Component):
    """A generator of any form, with its registers, on AXI. Both streams are in the `sync` domain.

    Each beat that comes in gives one that goes out, `latency` clocks later unless that is stalled.
    The code counts samples, so a stall on either side loses no chip. A beat holds I then Q for each
    lane, in the order of the plain generator's ports.

    Members:
        s_axi: The map's generator block, on a clock of its own.
        s_axis: The traffic. Only the low `sample_width` bits of each slot are read. If the form is
            time-shared, `tlast` may end each sample.
        m_axis: What the elements send. `tuser` is high throughout element 1's chip 0. If the form
            is time-shared, `tlast` ends each sample.
    """

    latency = DEFAULT_FORM.axi_latency

    def __init__(
        self, plan: Plan, sample_width: int = 16, form: GeneratorForm = DEFAULT_FORM
    ) -> None:
        self.plan, self.sample_width, self.form = plan, sample_width, form
        kind = ControlledTimeSharedGenerator if form.time_shared else ControlledGenerator
        self._core = kind(plan, sample_width, form)
        self.latency = form.axi_latency
        self.slot = slot_bits(sample_width)
        bits, last = 2 * form.lanes(plan) * self.slot, form.time_shared
        streams = {
            "s_axis": In(axi_stream(bits, user=False, last=last)),
            "m_axis": Out(axi_stream(bits, last=last)),
        }
        super().__init__(lite_members() | streams)

    def elaborate(self, platform: object) -> Module:
        m = Module()
        m.submodules.core = core = self._core
        add_lite_bridge(m, self.s_axi, core.bus)
        source, sink, lanes = self.s_axis, self.m_axis, range(self.form.lanes(self.plan))

        # The arithmetic cannot stall, so a beat is let in only when the queue has a place for it.
        places = self.latency + 1
        promised = Signal(range(places + 1))
        m.d.comb += [
            source.tready.eq(promised != places),
            core.advance.eq(source.tvalid & source.tready),
        ]
        m.d.sync += promised.eq(promised + core.advance - (sink.tvalid & sink.tready))

        # A clock after `advance`, the chips show every earlier sample's step, but not this one's.
        for first, (name, traffic) in enumerate({"i": core.traffic_i, "q": core.traffic_q}.items()):
            slots = (source.tdata.word_select(2 * lane + first, self.slot) for lane in lanes)
            values = Cat(slot[: self.sample_width] for slot in slots)
            m.d.comb += traffic.eq(delayed(m, values, 1, name=f"traffic_{name}"))

        if self.form.time_shared:
            m.d.comb += core.traffic_last.eq(delayed(m, source.tlast, 1, name="last"))
            flags, sent = Cat(core.sample_mark, core.sample_last), Cat(sink.tuser, sink.tlast)
        else:
            flags, sent = delayed(m, core.mark, core.latency, name="mark"), sink.tuser

        samples = Cat(Cat(core.sample_i[lane], core.sample_q[lane]) for lane in lanes)
        m.submodules.queue = queue = SyncFIFO(width=len(samples) + len(flags), depth=places)
        queued = (queue.r_data.word_select(n, self.sample_width) for n in range(2 * len(lanes)))
        m.d.comb += [
            queue.w_en.eq(delayed(m, core.advance, core.latency + 1, name="weighted", reset=True)),
            queue.w_data.eq(Cat(samples, flags)),
            queue.r_en.eq(sink.tready),
            sink.tvalid.eq(queue.r_rdy),
            sink.tdata.eq(into_slots(queued, self.slot)),
            sent.eq(queue.r_data[len(samples) :]),
        ]
        return m
