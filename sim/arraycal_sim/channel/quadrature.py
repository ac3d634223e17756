"""The same test bench as a radio with I and Q outputs gives it."""

import math

import numpy as np
from numpy.typing import NDArray

from arraycal.arrays import ComplexArray
from arraycal_sim.channel.chips import HEADROOM
from arraycal_sim.channel.intermediate import IfChannel


class IqChannel(IfChannel):
    """An `IfChannel` with complex samples, whose noise fills the whole sampled band."""

    @property
    def adc_gain(self) -> float:
        """ADC steps for a carrier of unit amplitude."""
        power = (self.signal_power + self.noise_power * self.rates.samples_per_chip) / 2
        return 2 ** (self.adc_width - 1) / HEADROOM / math.sqrt(power)

    @property
    def chip_gain(self) -> float:
        """The front end's sum, before its shift, for a chip of unit amplitude."""
        return self.adc_gain * self.rates.chip_gain

    def analogue(self, rng: np.random.Generator, chips: ComplexArray) -> NDArray[np.float32]:
        """The ADC's I and Q (2, trials, samples) in ADC steps, for `chips` (trials, n)."""
        rates, count = self.rates, self.sample_count(chips.shape[1])
        turns = np.arange(count) * (rates.if_frequency_hz / rates.sample_rate_hz) % 1
        wave = np.take(chips, self.chip_of_samples(count), axis=1) * np.exp(2j * np.pi * turns)
        rails = rng.standard_normal((2, *wave.shape), dtype=np.float32)
        rails *= math.sqrt(self.noise_power * rates.samples_per_chip / 2)
        rails += [wave.real, wave.imag]
        return rails * np.float32(self.adc_gain)
