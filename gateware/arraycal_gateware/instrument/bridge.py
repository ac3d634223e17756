"""From UART pins to the register bus, by the frames of `arraycal.device.protocol`."""

from amaranth import Cat, Module, Mux, Signal, Value, ValueLike
from amaranth.lib import stream, wiring
from amaranth.lib.crc.catalog import CRC32_ISO_HDLC
from amaranth.lib.wiring import In, Out

from arraycal.device.protocol import (
    ADDRESS_BYTES,
    CRC_BYTES,
    MAX_WORDS,
    REQUEST_HEADER_BYTES,
    Operation,
    Status,
)
from arraycal.device.registers import WORD_BYTES
from arraycal_gateware.control.bus import RegisterBus
from arraycal_gateware.instrument.framing import SYMBOL, Escaper, Unescaper
from arraycal_gateware.instrument.one_hot import OneHot
from arraycal_gateware.instrument.uart import UartReceiver, UartTransmitter
from arraycal_gateware.pipeline import delayed, scratch_ram
from arraycal_gateware.streams import unstallable

_BUFFER_BYTES = 512
_BUS = RegisterBus(8 * ADDRESS_BYTES - 2)


class UartBridge(wiring.Component):
    """Carries out each sound request once, however often it is sent.

    Nothing reaches the bus until the whole frame has passed its CRC; a damaged one gets no reply.
    The last reply is kept, and a request with the same sequence number gets it again without being
    carried out. Bytes that arrive during a reply are ignored.

    Members:
        rx, tx: The UART's lines.
        bus: Every block's registers.
    """

    def __init__(self, clocks_per_bit: float) -> None:
        self.clocks_per_bit = clocks_per_bit
        super().__init__({"rx": In(1, init=1), "tx": Out(1, init=1), "bus": Out(_BUS)})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        m.submodules.receiver = receiver = UartReceiver(self.clocks_per_bit)
        m.submodules.transmitter = transmitter = UartTransmitter(self.clocks_per_bit)
        m.submodules.unescaper = unescaper = Unescaper()
        m.submodules.escaper = escaper = Escaper()
        m.submodules.server = server = _Server()
        m.d.comb += [receiver.rx.eq(self.rx), self.tx.eq(transmitter.tx)]
        wiring.connect(m, receiver.received, unescaper.line)
        wiring.connect(m, unescaper.symbols, server.request)
        wiring.connect(m, server.reply, escaper.symbols)
        wiring.connect(m, escaper.line, transmitter.sent)
        wiring.connect(m, server.bus, wiring.flipped(self.bus))
        return m


class _Server(wiring.Component):
    """Receives a request into one RAM, runs it, and sends the reply from another."""

    def __init__(self) -> None:
        super().__init__(
            {
                "request": In(unstallable(SYMBOL)),
                "reply": Out(stream.Signature(SYMBOL)),
                "bus": Out(_BUS),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        bus, symbol = self.bus, self.request.payload
        m.submodules.crc = crc = CRC32_ISO_HDLC(8).create()
        m.submodules.requests = requests = scratch_ram(8, _BUFFER_BYTES)
        m.submodules.replies = replies = scratch_ram(8, _BUFFER_BYTES)
        keep, fetch = requests.write_port(), requests.read_port()
        record, recall = replies.write_port(), replies.read_port()

        # `place` counts bytes through the request, and later through the reply. Its top bit stays
        # set in a frame that is too long.
        place = Signal(range(2 * _BUFFER_BYTES))
        recorded = Signal(range(_BUFFER_BYTES))
        part = Signal(range(WORD_BYTES))
        sequence, operation, count = Signal(8), Signal(8), Signal(8)
        address = Signal(8 * ADDRESS_BYTES)
        header = Cat(sequence, operation, count, address)
        last_sequence = Signal(9, init=256)
        status = Signal(Status, init=Status.DONE)
        m.d.comb += [
            keep.addr.eq(place),
            keep.data.eq(symbol.byte),
            fetch.addr.eq(place),
            recall.addr.eq(place),
            record.addr.eq(recorded),
            record.data.eq(bus.read_data.word_select(part, 8)),
            bus.address.eq(address[2:]),
        ]
        m.d.sync += [bus.write.eq(operation == Operation.WRITE), bus.request.eq(0)]

        # Bytes are many clocks apart, so these have settled by the time the next one asks.
        def settled(value: Value, name: str) -> Signal:
            return delayed(m, value, 1, name=name)

        framing = REQUEST_HEADER_BYTES + CRC_BYTES
        expected = settled(Mux(bus.write, WORD_BYTES * count, 0) + framing, "expected")
        known = (operation <= max(Operation)) & (count <= MAX_WORDS) & (address[:2] == 0)
        checks = Cat(crc.match_detected, place == expected, known)
        sound = settled(settled(checks, "checks").all(), "sound")
        repeated = settled(sequence == last_sequence, "repeated")
        in_header = settled(place < REQUEST_HEADER_BYTES, "in_header")
        all_done = settled(count == 0, "all_done")
        all_recalled = settled(place == recorded, "all_recalled")
        m.d.sync += [crc.valid.eq(0), crc.start.eq(0)]

        states = OneHot(m)

        def send(byte: ValueLike, following: str, checked: bool = True) -> None:
            m.d.comb += [self.reply.valid.eq(1), self.reply.payload.byte.eq(byte)]
            with m.If(self.reply.ready):
                m.d.sync += [crc.valid.eq(checked), crc.data.eq(byte)]
                states.go(following)

        with states.state("listen"):
            with m.If(self.request.valid & symbol.end):
                m.d.sync += [place.eq(0), crc.start.eq(1)]
                with m.If(sound):
                    states.go("accept")
            with m.Elif(self.request.valid):
                m.d.comb += keep.en.eq(1)
                m.d.sync += [crc.valid.eq(1), crc.data.eq(symbol.byte)]
                with m.If(~place[-1]):
                    m.d.sync += place.eq(place + 1)
                with m.If(in_header):
                    m.d.sync += header.eq(Cat(header[8:], symbol.byte))
        with states.state("accept"):
            with m.If(repeated):
                states.go("open")
            with m.Else():
                m.d.sync += [last_sequence.eq(sequence), status.eq(Status.DONE)]
                m.d.sync += [place.eq(REQUEST_HEADER_BYTES), recorded.eq(0)]
                states.go("next_word")

        with states.state("next_word"):
            m.d.sync += [count.eq(count - 1), place.eq(place + 1)]
            with m.If(all_done):
                states.go("open")
            with m.Else():
                states.go("fetch")
        with states.state("fetch"):
            m.d.sync += [bus.write_data.eq(Cat(bus.write_data[8:], fetch.data))]
            m.d.sync += part.eq(part + 1)
            with m.If(part.all()):
                m.d.sync += bus.request.eq(1)
                states.go("access")
            with m.Else():
                m.d.sync += place.eq(place + 1)
        with states.state("access"):
            with m.If(bus.acknowledge):
                states.go("record")
        with states.state("record"):
            with m.If(bus.error):
                m.d.sync += status.eq(Status.REFUSED)
                states.go("open")
            with m.Else():
                m.d.comb += record.en.eq(1)
                m.d.sync += [part.eq(part + 1), recorded.eq(recorded + ~bus.write)]
                with m.If(part.all()):
                    states.go("step")
        with states.state("step"):
            with m.If(operation[:2] != Operation.READ_REPEATEDLY):
                m.d.sync += address[2:].eq(address[2:] + 1)
            states.go("next_word")

        with states.state("open"):
            m.d.sync += place.eq(0)
            m.d.comb += self.reply.payload.end.eq(1)
            send(0, "sequence", checked=False)
        with states.state("sequence"):
            send(sequence, "status")
        with states.state("status"):
            send(status, "recall")
        with states.state("recall"):
            states.go("choose")
        with states.state("choose"):
            with m.If(all_recalled):
                states.go("check")
            with m.Else():
                states.go("word")
        with states.state("word"):
            send(recall.data, "advance")
        with states.state("advance"):
            m.d.sync += place.eq(place + 1)
            states.go("recall")
        with states.state("check"):
            send(crc.crc.word_select(part, 8), "checked", checked=False)
        with states.state("checked"):
            m.d.sync += part.eq(part + 1)
            with m.If(part.all()):
                states.go("close")
            with m.Else():
                states.go("check")
        with states.state("close"):
            m.d.sync += [place.eq(0), crc.start.eq(1)]
            m.d.comb += self.reply.payload.end.eq(1)
            send(0, "listen", checked=False)
        return m
