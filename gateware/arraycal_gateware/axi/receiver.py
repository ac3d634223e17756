"""The receiver with AXI4-Lite control, and AXI4-Stream samples and peaks."""

from amaranth import Module, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from arraycal.device.rates import Rates
from arraycal.device.registers import RECEIVER, WORD_BYTES
from arraycal_gateware.axi.lite import add_lite_bridge, lite_members
from arraycal_gateware.axi.stream import axi_stream, into_slots, slot_bits
from arraycal_gateware.config import ReceiverConfig
from arraycal_gateware.control.receiver import ControlledReceiver
from arraycal_gateware.pipeline import delayed


class AxiReceiver(wiring.Component):
    """A `ControlledReceiver` on AXI. Both streams are in the `sync` domain.

    Members:
        s_axi: The map's receiver block, on a clock of its own.
        s_axis: Chips as I then Q, with the mark in `tuser`; or, with `rates`, ADC samples, real or
            as I then Q, with `sync` in `tuser`. Only the low bits of each slot are read. `tready`
            falls only to give a time-shared filter its clocks.
        m_axis: A packet for each capture, with a peak's I then Q in each beat. `tuser` on the last
            beat condemns the packet: the capture was faulty, the hold loop lost its lock, or an
            abort cut it short. With `config.peak_registers` there is no such stream.
    """

    def __init__(self, config: ReceiverConfig, rates: Rates | None = None) -> None:
        self.config, self.rates = config, rates
        self._core = ControlledReceiver(config, rates)
        self.input_width = config.input_width if rates is None else rates.adc_width
        self.input_slot = slot_bits(self.input_width)
        self.peak_slot = slot_bits(config.peak_width, least=32)
        rails = 1 if rates is not None and rates.is_real else 2
        streams = {"s_axis": In(axi_stream(self.input_slot * rails))}
        if not config.peak_registers:
            streams["m_axis"] = Out(axi_stream(2 * self.peak_slot, last=True))
        super().__init__(lite_members() | streams)

    def elaborate(self, platform: object) -> Module:
        m = Module()
        m.submodules.core = self._core
        add_lite_bridge(m, self.s_axi, self._core.bus)
        self._take_samples(m)
        if not self.config.peak_registers:
            self._send_peaks(m)
        return m

    def _take_samples(self, m: Module) -> None:
        port, core = self.s_axis, self._core
        taken = port.tvalid & port.tready
        interval = self.config.timing.interval if self.rates is None else 1
        pause = Signal(range(interval + 1))
        with m.If(taken):
            m.d.sync += pause.eq(interval - 1)
        with m.Elif(~port.tready):
            m.d.sync += pause.eq(pause - 1)
        m.d.comb += port.tready.eq(1 if interval == 1 else pause == 0)

        rails = {"i": port.tdata, "q": port.tdata[self.input_slot :]}
        if self.rates is None:
            samples, fields = core.chips, rails | {"mark": port.tuser}
        else:
            rails = {"sample": port.tdata} if self.rates.is_real else rails
            samples, fields = core.adc, rails | {"sync": port.tuser}
        m.d.comb += samples.valid.eq(taken)
        m.d.comb += [samples.payload[name].eq(value) for name, value in fields.items()]

    def _send_peaks(self, m: Module) -> None:
        """AXI may not withdraw a beat, and an open packet would run into the next capture's."""
        port, peaks = self.m_axis, self._core.peaks
        lock_lost = self._core.lock_lost if self.config.hold else 0
        packet_open = Signal()
        closing = Signal()
        with m.If(~port.tvalid | port.tready):
            m.d.comb += peaks.ready.eq(~closing)
            m.d.sync += [
                port.tvalid.eq(peaks.valid),
                port.tdata.eq(into_slots((peaks.payload.i, peaks.payload.q), self.peak_slot)),
                port.tlast.eq(peaks.payload.last),
                port.tuser.eq(peaks.payload.fault | lock_lost),
            ]
            with m.If(closing):
                m.d.sync += [port.tvalid.eq(1), port.tlast.eq(1), port.tuser.eq(1)]
                m.d.sync += [packet_open.eq(0), closing.eq(0)]
            with m.Elif(peaks.valid):
                m.d.sync += packet_open.eq(~peaks.payload.last)
        with m.If(self._aborted(m) & packet_open & ~closing):
            m.d.sync += closing.eq(1)

    def _aborted(self, m: Module) -> Value:
        """High for a clock once an abort has emptied the receiver."""
        bus, command = self._core.bus, RECEIVER["command"]
        written = bus.acknowledge & bus.write & ~bus.error
        commanded = written & (bus.address == command.offset // WORD_BYTES)
        asked = bus.write_data[command.field("abort").shift]
        return delayed(m, commanded & asked, 2, name="aborted", reset=True)
