"""An array on the chip: each element's path gain, a carrier at the IF, and noise."""

import math

from amaranth import Cat, Module, Mux, Signal, Value, signed
from amaranth.lib import data, wiring
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out

from arraycal.device.rates import OSCILLATOR_AMPLITUDE, PHASE_BITS
from arraycal.device.registers import SELF_TEST
from arraycal_gateware.control.bus import RegisterBus
from arraycal_gateware.control.decoder import Decoder
from arraycal_gateware.control.weights import complex_write
from arraycal_gateware.instrument.config import ADC_WIDTH, InstrumentConfig
from arraycal_gateware.instrument.generator import VALUE_BITS, lane_rams, scan_stream, write_lanes
from arraycal_gateware.pipeline import delayed
from arraycal_gateware.streams import iq

# Bits kept below an ADC count until the last step.
_FRACTION_BITS = 4
_DRIFT_WIDTH = SELF_TEST["drift"].field("step").width
_CARRIER_TABLE_BITS = 8
_CARRIER_BITS = OSCILLATOR_AMPLITUDE.bit_length()

# x^71 + x^6 + 1 is primitive. It gives three fresh bytes a clock, whose sum has an RMS of 2^7.
_NOISE_ORDER, _NOISE_TAP = 71, 6
_NOISE_SEED = 0x6A09E667F3BCC908B2
_NOISE_RMS_BITS = 7


class SelfTestSource(wiring.Component):
    """The map's self-test block: ADC samples as a probe would give them, facing a real array.

    `sample = Re(127/128 * 2^amplitude_bits * sum_v(gain_v weight_v chip_v) * carrier) + noise`,
    rounded down and saturated. The noise is white. Gains start at zero and outlast a reset;
    writing one spoils a chip.

    Members:
        bus: The registers.
        scan: From a `ScanningGenerator`.
        hold: To that generator: high for the samples that `restart` asks for.
        enable: The bit of that name in `control`.
        sample: One for each clock.
        sync: The receiver's time zero. After a restart of 0, it is the first sample of chip 0.
    """

    def __init__(self, config: InstrumentConfig) -> None:
        self.config = config
        # Gains of about a third then fill half the ADC's range, whatever the number of elements.
        self.amplitude_bits = 10 - math.ceil(math.log2(config.plan.elements) / 2)
        # The largest drift is then from 0.125 to 0.25 cycle a period squared.
        period_bits = math.log2(config.plan.length**2 * config.rates.samples_per_chip)
        self.drift_bits = math.floor(period_bits) + _DRIFT_WIDTH + 2
        super().__init__(
            {
                "bus": In(RegisterBus()),
                "scan": In(scan_stream(config)),
                "hold": Out(1),
                "enable": Out(1),
                "sample": Out(signed(ADC_WIDTH)),
                "sync": Out(1),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        config = self.config
        decoder = Decoder(m, self.bus, SELF_TEST, config.plan.elements)
        decoder.show(
            "features",
            gain_bits=VALUE_BITS,
            amplitude_bits=self.amplitude_bits,
            drift_bits=self.drift_bits,
        )
        m.d.comb += self.enable.eq(decoder.store_fields("control", enable=1)["enable"])

        restart = decoder.action("restart")
        longest = 2 * config.plan.length * math.ceil(config.rates.samples_per_chip)
        countdown = Signal(signed(longest.bit_length() + 1), init=-1)
        with m.If(restart):
            m.d.sync += countdown.eq(self.bus.write_data[: len(countdown) - 1])
        with m.Elif(self.hold):
            m.d.sync += countdown.eq(countdown - 1)
        m.d.comb += self.hold.eq(~countdown[-1])
        m.d.comb += self.sync.eq(self._timed(m, restart))

        baseband = self._add_elements(m, decoder)
        signal = self._modulate(m, baseband, self._frequency(m, decoder), restart)
        noisy = delayed(m, signal + self._noise(m, decoder.store("noise", 4)), 1, name="noisy")
        m.d.sync += self.sample.eq(_saturated(noisy.shift_right(_FRACTION_BITS), ADC_WIDTH))
        decoder.finish()
        return m

    def _timed(self, m: Module, restart: Value) -> Value:
        """`restart`, as much later as a chip edge takes from the chip clock to `sample`."""
        lane_sums = (self.config.lanes - 1).bit_length()
        return delayed(m, restart, 17 + lane_sums, name="restarted", reset=True)

    def _add_elements(self, m: Module, decoder: Decoder) -> data.View:
        """The sum of the last whole scan, in 2^-4 ADC counts."""
        config, scan = self.config, self.scan
        rams = lane_rams(m, config, "gains", {"i": 0, "q": 0})
        given = complex_write(m, decoder, "gains", decoder.action("gains"), VALUE_BITS)
        write_lanes(m, rams, *given)
        products: dict[str, list[Value]] = {"i": [], "q": []}
        for lane, ram in enumerate(rams):
            port = ram.read_port()
            m.d.comb += [port.addr.eq(scan.payload.row), port.en.eq(~given.strobe)]
            gain = delayed(m, port.data, 1, name=f"gain_{lane}")
            sample = delayed(m, scan.payload.samples[lane], 2, name=f"sample_{lane}")
            ii, iq_, qi, qq = (
                delayed(m, gain[a] * sample[b], 1, name=f"product_{a}{b}{lane}")
                for a in "iq"
                for b in "iq"
            )
            products["i"].append(delayed(m, ii - qq, 1, name=f"path_i{lane}"))
            products["q"].append(delayed(m, iq_ + qi, 1, name=f"path_q{lane}"))

        clocks = 4 + (config.lanes - 1).bit_length()
        valid = delayed(m, scan.valid, clocks, name="valid", reset=True)
        first = delayed(m, scan.valid & (scan.payload.row == 0), clocks, name="first", reset=True)
        dropped = 2 * (VALUE_BITS - 1) - self.amplitude_bits - _FRACTION_BITS
        width = 2 * VALUE_BITS + 1 + (config.plan.elements - 1).bit_length()
        baseband = Signal(iq(ADC_WIDTH + _FRACTION_BITS))
        for rail, terms in products.items():
            while len(terms) > 1:
                pairs = zip(terms[::2], terms[1::2], strict=True)
                terms = [delayed(m, a + b, 1, name=f"lanes_{rail}") for a, b in pairs]
            total = Signal(signed(width), name=f"total_{rail}", reset_less=True)
            with m.If(valid):
                # Starting from a half rounds the sum. A bias would look like a gain common to all.
                m.d.sync += total.eq(Mux(first, 2 ** (dropped - 1), total) + terms[0])
            with m.If(first):
                scaled = total.shift_right(dropped)
                m.d.sync += baseband[rail].eq(_saturated(scaled, len(baseband[rail])))
        return baseband

    def _frequency(self, m: Module, decoder: Decoder) -> Value:
        """The `frequency` register, to which `drift` is added once a chip."""
        drift = Signal(signed(_DRIFT_WIDTH))
        with m.If(decoder.action("drift")):
            m.d.sync += drift.eq(decoder.given("drift", "step"))
        step = drift.shift_left(PHASE_BITS - self.drift_bits)
        chip = self.scan.valid & (self.scan.payload.row == 0)
        chip = delayed(m, chip, 1, name="drifting", reset=True)
        if (fraction_bits := self.drift_bits - PHASE_BITS) > 0:
            total = Signal(signed(max(fraction_bits + 1, _DRIFT_WIDTH) + 1))
            with m.If(chip):
                m.d.sync += total.eq(total[:fraction_bits] + drift)
            step = total.shift_right(fraction_bits)
        frequency = Signal(PHASE_BITS, init=self.config.rates.frequency_word)
        with m.If(decoder.store_outside("frequency", frequency)):
            m.d.sync += frequency.eq(self.bus.write_data)
        with m.Elif(chip):
            m.d.sync += frequency.eq(frequency + step)
        return frequency

    def _modulate(self, m: Module, baseband: data.View, step: Value, restart: Value) -> Value:
        phase = Signal(PHASE_BITS)
        m.d.sync += phase.eq(Mux(restart, 0, phase + step))
        entries = 2**_CARRIER_TABLE_BITS
        angles = [2 * math.pi * (index + 0.5) / entries for index in range(entries)]
        table = [
            {
                "i": round(OSCILLATOR_AMPLITUDE * math.cos(angle)),
                "q": round(OSCILLATOR_AMPLITUDE * math.sin(angle)),
            }
            for angle in angles
        ]
        m.submodules.carrier = rom = Memory(shape=iq(_CARRIER_BITS + 1), depth=entries, init=table)
        port = rom.read_port()
        m.d.comb += port.addr.eq(phase[-_CARRIER_TABLE_BITS:])
        carrier = delayed(m, port.data, 1, name="carrier")
        i, q = (delayed(m, baseband[r] * carrier[r], 1, name=f"modulated_{r}") for r in "iq")
        return delayed(m, (i - q).shift_right(_CARRIER_BITS), 1, name="modulated")

    def _noise(self, m: Module, level: Value) -> Value:
        bits = Signal(_NOISE_ORDER, init=_NOISE_SEED)
        fresh = bits[:24] ^ bits[_NOISE_TAP : _NOISE_TAP + 24]
        m.d.sync += bits.eq(Cat(bits[24:], fresh))
        a, b, c = (bits.word_select(index, 8).as_signed() for index in range(3))
        total = delayed(m, delayed(m, a + b, 1, name="two_bytes") + c, 1, name="three_bytes")
        scaled = (total << level).shift_right(_NOISE_RMS_BITS + 1 - _FRACTION_BITS)
        noise = Signal(signed(ADC_WIDTH + _FRACTION_BITS))
        m.d.sync += noise.eq(Mux(level == 0, 0, scaled))
        return noise


def _saturated(value: Value, width: int) -> Value:
    excess = value[width - 1 :]
    limit = Mux(value[-1], -(2 ** (width - 1)), 2 ** (width - 1) - 1)
    return Mux(excess.any() & ~excess.all(), limit, value)
