"""The receiver's settings, and the steps that change them from the host."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from arraycal.device.acquisition.look import Look
from arraycal.device.acquisition.matching import Overlay
from arraycal.device.bus import Step
from arraycal.device.driver import CHIP_LIMIT, Device, FrontEndTuning
from arraycal.device.rates import MAX_ADC_WIDTH, OSCILLATOR_AMPLITUDE
from arraycal.errors import NoResultError, Refusal

MAX_CLOCK_PPM = 1000.0
# Clipping one sample in a thousand puts distortion about 40 dB below the signal.
MAX_CLIPPED_SHARE = 1e-3
# Steering a clock that is locked would set it drifting, so that takes strong evidence.
_SLIP_SIGMAS = 4.5
# Rounding adds under 1 % to noise of this many steps, so a bit more is better kept as headroom.
_AMPLE_NOISE_STEPS = 8.0
# A chip's noise passes this many times its RMS once in 10^8.
_NOISE_CREST = 4


class Tuner:
    """Keeps a `device`'s `tuning`, and sends it with every capture."""

    def __init__(self, device: Device) -> None:
        self.device = device
        self.samples_per_chip = device.sample_rate_hz / device.chip_rate_hz
        width = device.features["chip_width"]
        self._chip_limit = 2 ** (width - 1) - 1 if width else CHIP_LIMIT
        gain_bits = math.ceil(math.log2(OSCILLATOR_AMPLITUDE * self.samples_per_chip))
        self._highest_shift = gain_bits + MAX_ADC_WIDTH - self._chip_limit.bit_length()
        self._lowest_shift = 0
        self.tuning = FrontEndTuning(shift=gain_bits)

    def look(
        self, periods: int = 1, *, beside_chips: float = 0.0, before: Sequence[Step] = ()
    ) -> Look:
        """Capture a pair, with more headroom for as long as any chip saturates."""
        while True:
            tuning = replace(self.tuning, delay_chips=self.tuning.delay_chips + beside_chips)
            steps = [*before, *self.device.tuning_steps(tuning)]
            burst = self.device.capture(periods, pair=True, before=steps)
            check_clipping(burst.clipped_share)
            if not burst.saturated:
                return Look(self.device.plan, periods, burst, tuning.shift)
            self.add_headroom()

    def levelled_look(self, before: Sequence[Step] = ()) -> Look:
        """A look at one period whose noise is above its rounding. It leaves the scaling set."""
        while True:
            look = self.look(before=before)
            noise = math.sqrt(look.chip_variance)
            largest = np.abs(look.chips).max() + _NOISE_CREST * noise
            spare_bits = math.floor(math.log2(0.9 * self._chip_limit / largest))
            spare_bits -= noise * 2.0**spare_bits >= 2 * _AMPLE_NOISE_STEPS
            shift = int(np.clip(look.shift - spare_bits, self._lowest_shift, self._highest_shift))
            self.tuning = replace(self.tuning, shift=shift)
            if noise >= 1 or shift >= look.shift:
                return look

    def add_headroom(self) -> None:
        """Halve the chips, and never scale them up again until `forget_level`."""
        if self.tuning.shift >= self._highest_shift:
            raise NoResultError("chips saturate at every scaling: check the chip rate")
        self._lowest_shift = self.tuning.shift + 1
        self.tuning = replace(self.tuning, shift=self._lowest_shift)

    def forget_level(self) -> None:
        """Allow any scaling again, since the signal has changed."""
        self._lowest_shift = 0

    def adc_counts(self, shift: int) -> float:
        """The amplitude at the ADC of a carrier that makes chips of 1 at `shift`."""
        rails = 1 if self.device.features["iq"] else 2
        return 2.0**shift * rails / (OSCILLATOR_AMPLITUDE * self.samples_per_chip)

    def steer(self, cycles: float = 0.0, chips: float = 0.0) -> None:
        """Raise the oscillator by `cycles` a period, and delay the chip edges by `chips`."""
        delay, step = self.tuning.delay_chips + chips, self.delay_step_chips
        self.tuning = replace(
            self.tuning,
            offset_hz=self.tuning.offset_hz + cycles / self.device.period_s,
            delay_chips=round(delay / step) * step if step else delay,
        )

    def follow(self, slip: Overlay, interval_s: float) -> bool:
        """Change the chip rate to stop a `slip`, if there clearly is one. Says whether it did."""
        # Edges fall on samples, so a locked clock's timing can step by one.
        if abs(slip.lag) <= max(_SLIP_SIGMAS * slip.lag_sigma, 0.6 * self.delay_step_chips):
            return False
        clock_ppm = self.tuning.clock_ppm - 1e6 * slip.lag / (interval_s * self.device.chip_rate_hz)
        clock_ppm = float(np.clip(clock_ppm, -MAX_CLOCK_PPM, MAX_CLOCK_PPM))
        self.tuning = replace(self.tuning, clock_ppm=clock_ppm)
        return True

    def on_sample(self, delay_chips: float) -> float:
        """Where chip edges that are set to `delay_chips` fall: on the next sample."""
        step = self.delay_step_chips
        return math.ceil(delay_chips / step - 1e-6) * step if step else delay_chips

    @property
    def delay_step_chips(self) -> float:
        """With a whole number of samples in a chip, edges move a sample at a time; else 0."""
        whole = round(self.samples_per_chip)
        is_whole = abs(self.samples_per_chip / whole - 1) < 1e-6 and not self.tuning.clock_ppm
        return 1 / whole if is_whole else 0.0


def check_clipping(share: float) -> None:
    """Refuse a capture in which this `share` of the samples was at the ADC's full scale."""
    if share > MAX_CLIPPED_SHARE:
        raise Refusal("clipped", f"the ADC clips in {share:.1%} of samples: lower the input level")
