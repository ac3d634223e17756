"""The receiver as users instantiate it: from chips, or from ADC samples, to peaks."""

from amaranth import Module
from amaranth.lib import wiring
from amaranth.lib.wiring import Out

from arraycal.device.rates import Rates
from arraycal_gateware.config import ReceiverConfig
from arraycal_gateware.engines.folded import FoldedEngine
from arraycal_gateware.engines.ports import receiver_members
from arraycal_gateware.engines.streaming import StreamingEngine
from arraycal_gateware.engines.walsh import WalshEngine
from arraycal_gateware.front_end import FrontEnd
from arraycal_gateware.hold.front_end import HeldFrontEnd, flag_lost_lock, forward


class Receiver(wiring.Component):
    """Correlates chip-rate I/Q with every element's code, by the engine that `config` names.

    The arithmetic is exact: nothing is rounded and no input can overflow it. `config.timing` has
    every latency. A reset abandons any capture.

    Args:
        config: The plan, the engine and their sizes.

    Members:
        chips: One signed sample for each chip, with any gaps. `mark` is set on element 1's chip 0;
            only a capture's first mark is needed.
        arm: While high, a mark starts a capture if a buffer is free. Sliding capture needs it high
            L - 1 samples later too.
        periods: The periods to add, from 1 to `config.max_periods`; others act as the nearest.
        peaks: V peaks for each capture. `fault` is set on them all if a mark came out of place, or
            a sample was lost, during the capture.
        busy: High from the start of a capture until its last peak is taken.
        skipped: High for one clock for each armed mark that found no free buffer.
        all_lags: Folded engine only. Sends all L lags in place of the V planned ones.
        correlation: Sliding capture only. The matched filter's output for every sample from the
            L-th on.
        self_start, threshold: Sliding capture only, if the plan allows it. Ignores marks, and
            starts on the first |I| + |Q| above `threshold` that follows the quiet lags.
    """

    def __init__(self, config: ReceiverConfig) -> None:
        self.config = config
        super().__init__(receiver_members(config))

    @property
    def latency(self) -> int:
        """Clocks from a capture's last sample to its first peak."""
        return self.config.timing.latency

    def elaborate(self, platform: object) -> Module:
        m = Module()
        if self.config.engine == "folded":
            engine: wiring.Component = FoldedEngine(self.config)
        elif self.config.plan.family.delayed:
            engine = StreamingEngine(self.config)
        else:
            engine = WalshEngine(self.config)
        m.submodules.engine = engine
        wiring.connect(m, wiring.flipped(self), engine)
        return m


class IfReceiver(wiring.Component):
    """A `FrontEnd` feeding a `Receiver`. It has the members of both, less `chips`.

    Args:
        config: The receiver. With `config.hold`, a hold loop steers the front end.
        adc_width, max_samples_per_chip: As for `FrontEnd`.
        rates: Chooses between real and complex samples, and sets the hold loop's scale. Without
            it, samples are real and there can be no loop.

    Members:
        hold: With the loop. Runs it; while low, nothing is steered and its outputs are zero.
        hold_gains: With the loop. Octaves above each path's default, from -8 to 3: tie them to 0.
        hold_locked: With the loop. It is following the signal.
        hold_frequency: With the loop. What it adds to `frequency`.
        hold_rate: With the loop. The change of that in each update, in 2^-40 cycles a sample.
        hold_chip_step: With the loop. What it adds to `chip_step`.
        hold_slip: With the loop. The sum of `hold_chip_step` over the periods that have passed.
        lock_lost: With the loop. Read with a capture's last peak: it ran without lock meanwhile.
    """

    def __init__(
        self,
        config: ReceiverConfig,
        adc_width: int = 12,
        max_samples_per_chip: int = 4096,
        *,
        rates: Rates | None = None,
    ) -> None:
        self.config = config
        self._front_end = choose_front_end(config, rates, adc_width, max_samples_per_chip)
        members = dict(self._front_end.signature.members) | receiver_members(config)
        members = {name: m for name, m in members.items() if name not in ("chips", "halves")}
        super().__init__(members | ({"lock_lost": Out(1)} if config.hold else {}))

    @property
    def latency(self) -> int:
        """Clocks from the first ADC sample after a capture to its first peak."""
        return self._front_end.latency + self.config.timing.latency

    def elaborate(self, platform: object) -> Module:
        m = Module()
        m.submodules.front_end = front_end = self._front_end
        m.submodules.receiver = receiver = Receiver(self.config)
        wiring.connect(m, front_end.chips, receiver.chips)
        for inner in (front_end, receiver):
            for name in inner.signature.members:
                if name in self.signature.members:
                    forward(m, self, name, getattr(inner, name))
        if isinstance(front_end, HeldFrontEnd):
            m.d.comb += self.lock_lost.eq(flag_lost_lock(m, front_end, receiver))
        return m


def choose_front_end(
    config: ReceiverConfig,
    rates: Rates | None,
    adc_width: int,
    max_samples_per_chip: int,
    spram: bool = False,
) -> FrontEnd | HeldFrontEnd:
    """The front end for `rates`, with a hold loop round it if `config` asks for one."""
    hold = config.hold_config(rates, spram)
    front_end = FrontEnd(
        config.plan.length,
        adc_width,
        config.input_width,
        max_samples_per_chip,
        real=rates is None or rates.is_real,
        steerable=hold is not None,
    )
    return front_end if hold is None else HeldFrontEnd(front_end, hold)
