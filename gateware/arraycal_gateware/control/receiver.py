"""The receiver with its registers."""

import math
from typing import Any

from amaranth import Cat, Module, Mux, ResetInserter, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from arraycal.device.rates import CHIP_PHASE_BITS, Rates
from arraycal.device.registers import RECEIVER
from arraycal.errors import InputError
from arraycal_gateware.config import ReceiverConfig
from arraycal_gateware.control.bus import WORD_BITS, RegisterBus
from arraycal_gateware.control.decoder import Decoder
from arraycal_gateware.control.hold import add_fold, add_hold_registers
from arraycal_gateware.front_end import SHIFT_WIDTH, FrontEnd, front_end_members
from arraycal_gateware.hold.front_end import HeldFrontEnd, flag_lost_lock
from arraycal_gateware.pipeline import delayed
from arraycal_gateware.receiver import Receiver, choose_front_end
from arraycal_gateware.streams import chip_stream, peak_stream


class ControlledReceiver(wiring.Component):
    """A `Receiver`, behind a `FrontEnd` if `rates` are given, run by the map's receiver block.

    After a reset it is idle, set for one period, for `rates`, and for a `shift` at which a
    full-scale tone just fits. The chip rate may be set down to half of that in `rates`. With
    `config.hold` it has a hold loop, which starts switched off, and if its peaks are in registers a
    half-chip fold too. `spram` keeps those two in an iCE40 UltraPlus's single-port RAM.

    Members:
        bus: The registers.
        adc: With `rates`, as for `FrontEnd`.
        chips: Without `rates`, as for `Receiver`.
        peaks: As for `Receiver`, but an abort withdraws a peak that is on offer. With
            `config.peak_registers` there is no such stream, and the `peak` register serves instead.
        busy: The bit of that name in `status`.
        alarm: High while `flags` shows an overrun, clipping or saturation.
        lock_lost: With `config.hold`, as for `IfReceiver`.
    """

    def __init__(
        self,
        config: ReceiverConfig,
        rates: Rates | None = None,
        *,
        spram: bool = False,
    ) -> None:
        if config.peak_registers and config.peak_width > WORD_BITS:
            raise InputError(
                f"peaks of {config.peak_width} bits do not fit the {WORD_BITS}-bit peak register: "
                "build for fewer periods"
            )
        if rates is not None and round(rates.sample_rate_hz) >= 2**WORD_BITS:
            raise InputError("the sample rate does not fit its register: keep it under 4.29 GHz")
        self.config, self.rates = config, rates
        self.spram = spram
        config.hold_config(rates, spram)
        members = {"bus": In(RegisterBus()), "busy": Out(1), "alarm": Out(1)}
        if rates is None:
            members["chips"] = In(chip_stream(config.input_width))
        else:
            members["adc"] = front_end_members(1, rates.adc_width, rates.is_real)["adc"]
        if config.hold:
            members["lock_lost"] = Out(1)
        if not config.peak_registers:
            members["peaks"] = Out(peak_stream(config.peak_width))
        super().__init__(members)

    def elaborate(self, platform: object) -> Module:
        m = Module()
        config = self.config
        abort = Signal()
        core = Receiver(config)
        m.submodules.core = ResetInserter(abort)(core)
        optional = {name: name in core.signature.members for name in ("all_lags", "self_start")}

        decoder = Decoder(m, self.bus, RECEIVER, config.plan.elements)
        decoder.show_plan(config.plan)
        decoder.show(
            "features",
            sliding=config.capture == "sliding",
            front_end=self.rates is not None,
            peak=config.peak_registers,
            hold=config.hold,
            fold=config.hold and config.peak_registers,
            iq=self.rates is not None and not self.rates.is_real,
            chip_width=config.input_width,
            single_bank=config.single_bank,
            max_periods=config.max_periods,
            **optional,
        )
        switches = [name for name, built in optional.items() if built]
        control = decoder.store_fields("control", continuous=1, **dict.fromkeys(switches, 1))
        m.d.comb += [getattr(core, name).eq(control[name]) for name in switches]
        if optional["self_start"]:
            width = min(len(core.threshold), WORD_BITS)
            m.d.comb += core.threshold.eq(decoder.store("threshold", width))
        m.d.comb += core.periods.eq(decoder.store("periods", len(core.periods), 1))
        # A count that is out of range would otherwise wrap, and scale every peak without a word.
        asked = self.bus.write_data
        in_range = (asked != 0) & (asked[len(core.periods) :] == 0)
        in_range &= asked[: len(core.periods)] <= config.max_periods
        decoder.refuse("periods", delayed(m, self.bus.write & ~in_range, 1, name="out_of_range"))

        clear = Signal()
        events: dict[str, Value] = {}
        status = {"busy": self.busy, "ready": core.peaks.valid}
        unlocked = {}
        if self.rates is None:
            wiring.connect(m, wiring.flipped(self.chips), core.chips)
        else:
            front_end = self._add_front_end(m, decoder, core, self.rates)
            m.d.comb += front_end.clear.eq(clear)
            events["clipped"] = _counted(m, front_end.clip_count, clear, "clip")
            events["saturated"] = _counted(m, front_end.saturation_count, clear, "saturation")
            if isinstance(front_end, HeldFrontEnd):
                unlocked["unlocked"] = self._add_hold(m, decoder, core, front_end, status)
        self._sequence(m, decoder, core, control["continuous"], abort)
        self._deliver(m, decoder, core.peaks, abort)

        peaks = core.peaks
        flags, written = decoder.sticky(
            "flags",
            done=peaks.valid & peaks.ready & peaks.payload.last,
            overrun=peaks.valid & peaks.payload.fault,
            skipped=core.skipped,
            **events,
            **unlocked,
        )
        if events:
            m.d.comb += clear.eq(written & decoder.given("flags", "clipped"))
        m.d.sync += self.alarm.eq(Cat(flags[name] for name in ("overrun", *events)).any())
        decoder.show("status", **status)
        decoder.finish()
        return m

    def _add_front_end(
        self, m: Module, decoder: Decoder, core: Receiver, rates: Rates
    ) -> FrontEnd | HeldFrontEnd:
        longest = 2 * math.ceil(rates.samples_per_chip)
        front_end = choose_front_end(self.config, rates, rates.adc_width, longest, self.spram)
        m.submodules.front_end = front_end
        wiring.connect(m, wiring.flipped(self.adc), front_end.adc)
        wiring.connect(m, front_end.chips, core.chips)
        decoder.show("sample_rate", round(rates.sample_rate_hz))
        for name, word in (("frequency", rates.frequency_word), ("chip_step", rates.chip_step)):
            decoder.show(f"built_{name}", word)
            m.d.comb += getattr(front_end, name).eq(decoder.store(name, init=word))
        delay = decoder.store_fields(
            "delay", chip_phase=CHIP_PHASE_BITS, code_delay=len(front_end.code_delay)
        )
        gain_bits = math.ceil(math.log2(rates.chip_gain))
        shift = max(gain_bits + rates.adc_width - self.config.input_width, 0)
        m.d.comb += [
            *(getattr(front_end, name).eq(value) for name, value in delay.items()),
            front_end.shift.eq(decoder.store("shift", SHIFT_WIDTH, shift)),
        ]
        decoder.show("clip_count", front_end.clip_count)
        decoder.show("saturation_count", front_end.saturation_count)
        return front_end

    def _add_hold(
        self,
        m: Module,
        decoder: Decoder,
        core: Receiver,
        front_end: HeldFrontEnd,
        status: dict[str, Value],
    ) -> Value:
        """Adds its fields to `status`, and returns the event for `flags.unlocked`."""
        add_hold_registers(m, decoder, front_end)
        m.d.comb += self.lock_lost.eq(flag_lost_lock(m, front_end, core))
        status["locked"], capturing = front_end.hold_locked, core.busy
        if self.config.peak_registers:
            status["folding"] = add_fold(m, decoder, front_end)
            capturing |= status["folding"]
        return delayed(m, capturing & front_end.hold & ~front_end.hold_locked, 1, name="unlocked")

    def _sequence(
        self, m: Module, decoder: Decoder, core: Receiver, continuous: Value, abort: Signal
    ) -> None:
        """Hold `arm` until the capture has begun or, for a pair, until the second's mark."""
        written = decoder.action("command")
        start, pair, stop = (decoder.given("command", f) for f in ("start", "start_pair", "abort"))
        pairs = self.config.timing.buffers == 2
        impossible = (start | pair) & self.busy | (0 if pairs else pair)
        decoder.refuse("command", delayed(m, self.bus.write & impossible, 1, name="impossible"))
        m.d.sync += abort.eq(written & stop)

        wanted = Signal()
        marks = Signal.like(core.periods)
        passed = delayed(
            m, core.busy & core.chips.valid & core.chips.payload.mark, 1, name="passed"
        )
        with m.If(~wanted):
            m.d.sync += wanted.eq(written & (start | pair) & ~stop)
            m.d.sync += marks.eq(Mux(pair, core.periods, 0) if pairs else 0)
        with m.Else():
            m.d.sync += [wanted.eq(~abort & ~(core.busy & (marks == 0))), marks.eq(marks - passed)]
        m.d.comb += [core.arm.eq(wanted | continuous), self.busy.eq(core.arm | core.busy)]

    def _deliver(self, m: Module, decoder: Decoder, peaks: Any, abort: Value) -> None:
        if not self.config.peak_registers:
            wiring.connect(m, peaks, wiring.flipped(self.peaks))
            return
        second = Signal()
        word = Mux(second, peaks.payload.q, peaks.payload.i)
        decoder.show("peak", word)
        decoder.refuse("peak", ~peaks.valid)
        taken = decoder.taken("peak")
        with m.If(abort | taken):
            m.d.sync += second.eq(~abort & ~second)
        m.d.sync += peaks.ready.eq(taken & second)


def _counted(m: Module, count: Value, clear: Value, name: str) -> Value:
    """High when `count` steps, or while it has stopped at its top."""
    before = delayed(m, count[0] & ~clear, 1, name=f"{name}_parity", reset=True)
    full = delayed(m, count.all() & ~clear, 1, name=f"{name}_full", reset=True)
    return ((count[0] != before) | full) & ~clear
