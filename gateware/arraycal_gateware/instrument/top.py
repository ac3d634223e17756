"""Generator, self-test array, receiver and UART bridge, wired together."""

import math

from amaranth import Cat, Module, Mux, Signal, Value, signed
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In, Out

from arraycal.device.rates import MIN_ADC_WIDTH
from arraycal.device.registers import GENERATOR, RECEIVER, SELF_TEST
from arraycal_gateware.control.bus import share
from arraycal_gateware.control.receiver import ControlledReceiver
from arraycal_gateware.instrument.bridge import UartBridge
from arraycal_gateware.instrument.config import ADC_WIDTH, InstrumentConfig
from arraycal_gateware.instrument.generator import ScanningGenerator
from arraycal_gateware.instrument.self_test import SelfTestSource

LEDS = data.StructLayout({"heartbeat": 1, "busy": 1, "alarm": 1, "self_test": 1})


class Instrument(wiring.Component):
    """Everything on a board but its clock and pins. `arraycal capture` drives it.

    Members:
        uart_rx, uart_tx: The serial lines. `uart_rx` is synchronised here.
        adc: A two's-complement sample in every clock. An ADC of 8 to 11 bits goes on the top ones.
        chip, mark: Element 1's chip (1 for -1), and high throughout chip 0. Both are registered.
        leds: `heartbeat` blinks about once a second; `busy` during a capture; `alarm` after
            clipping, saturation or an overrun; `self_test` while the ADC is not listened to.
    """

    def __init__(self, config: InstrumentConfig) -> None:
        self.config = config
        super().__init__(
            {
                "uart_rx": In(1, init=1),
                "uart_tx": Out(1, init=1),
                "adc": In(signed(ADC_WIDTH)),
                "chip": Out(1),
                "mark": Out(1),
                "leds": Out(LEDS),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        config = self.config
        m.submodules.bridge = bridge = UartBridge(config.clock_hz / config.baud)
        m.submodules.generator = generator = ScanningGenerator(config)
        m.submodules.self_test = self_test = SelfTestSource(config)
        m.submodules.receiver = receiver = ControlledReceiver(
            config.receiver, config.rates, spram=config.spram
        )
        blocks = ((RECEIVER, receiver), (GENERATOR, generator), (SELF_TEST, self_test))
        share(m, bridge.bus, {block.base: core.bus for block, core in blocks})
        wiring.connect(m, generator.scan, self_test.scan)

        adc = _with_full_rail(m, self.adc)
        heartbeat = Signal(round(math.log2(config.clock_hz)))
        m.d.sync += [
            heartbeat.eq(heartbeat + 1),
            receiver.adc.payload.sample.eq(Mux(self_test.enable, self_test.sample, adc)),
            receiver.adc.payload.sync.eq(self_test.sync),
        ]
        m.d.comb += [
            bridge.rx.eq(self.uart_rx),
            self.uart_tx.eq(bridge.tx),
            receiver.adc.valid.eq(1),
            generator.hold.eq(self_test.hold),
            self.chip.eq(generator.chip),
            self.mark.eq(generator.mark),
            self.leds.heartbeat.eq(heartbeat[-1]),
            self.leds.busy.eq(receiver.busy),
            self.leds.alarm.eq(receiver.alarm),
            self.leds.self_test.eq(self_test.enable),
        ]
        return m


def _with_full_rail(m: Module, sample: Value) -> Value:
    """`sample`, but with a narrow ADC's largest code raised to the largest of all, which clips.

    A low bit that has never been high since the reset is taken to be grounded.
    """
    low, top = sample[:-MIN_ADC_WIDTH], sample[-MIN_ADC_WIDTH:]
    used = Signal(len(low))
    m.d.sync += used.eq(used | low)
    at_rail = (top == 2 ** (MIN_ADC_WIDTH - 1) - 1) & (low | ~used).all()
    return Cat(low | at_rail.replicate(len(low)), top).as_signed()
