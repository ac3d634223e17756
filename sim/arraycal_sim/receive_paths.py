"""The two ways from the probe to the receiver's Verilog: at chip rate, or at an IF."""

import math
from abc import ABC, abstractmethod

import numpy as np

from arraycal.arrays import BitArray, ComplexArray
from arraycal_sim import benches
from arraycal_sim.channel.chips import HEADROOM, add_noise, quantise
from arraycal_sim.channel.intermediate import IfChannel
from arraycal_sim.channel.quadrature import IqChannel
from arraycal_sim.experiment import Experiment

ROUNDING_POWER = 1 / 6
"""The noise that rounding I and Q adds."""

_NOTABLE_CLIPPING = 1e-4
_NOTABLE_QUANTISATION = 0.05


class ReceivePath(ABC):
    """From the noise-free signal at the probe to the RTL's peaks.

    `chip_noise` is the channel's noise power in a chip, in the correlator's input steps.
    """

    def __init__(self, experiment: Experiment, bench: benches.Bench, chip_gain: float) -> None:
        self.experiment = experiment
        self.bench = bench
        self.chip_gain = chip_gain
        self.chip_noise = experiment.noise_power * chip_gain**2
        self.counts = {"saturated_chips": 0}

    @abstractmethod
    def measure(self, rng: np.random.Generator, signal: ComplexArray) -> ComplexArray:
        """The peaks (trials, V) for `signal` (trials, chips), with noise from `rng`."""

    def warnings(self, trials: int) -> tuple[str, ...]:
        """What, besides the channel's noise, has spoiled the first `trials` trials."""
        found = [
            f"{count:,} {name.replace('_', ' ')}: the result includes their distortion"
            for name, count in self.counts.items()
            if count > 2 + _NOTABLE_CLIPPING * trials * self.experiment.chips
        ]
        if _NOTABLE_QUANTISATION * self.chip_noise < ROUNDING_POWER:
            found.append("rounding adds noticeably to the noise at this SNR: raise the input width")
        return tuple(found)


class ChipPath(ReceivePath):
    """Straight into the correlator, with the generator's marks."""

    def __init__(self, experiment: Experiment, bench: benches.Bench, marks: BitArray) -> None:
        config = experiment.config
        rms = math.sqrt((config.plan.elements + experiment.noise_power) / 2)
        super().__init__(experiment, bench, 2 ** (config.input_width - 1) / HEADROOM / rms)
        self._marks = np.resize(marks, experiment.chips)

    def measure(self, rng: np.random.Generator, signal: ComplexArray) -> ComplexArray:
        config = self.experiment.config
        received = add_noise(rng, self.chip_gain * signal, self.chip_noise)
        samples, clipped = quantise(np.stack([received.real, received.imag]), config.input_width)
        self.counts["saturated_chips"] += clipped
        periods = self.experiment.periods
        return benches.capture_chips(self.bench, config, samples, self._marks, periods)


class AdcPath(ReceivePath):
    """Through the IF or the I/Q channel, an ADC and the gateware's front end."""

    def __init__(self, experiment: Experiment, bench: benches.Bench) -> None:
        assert experiment.rates is not None
        config = experiment.config
        rates, channel = experiment.rates, IfChannel if experiment.rates.is_real else IqChannel
        self._channel = channel(
            rates, config.plan.elements, experiment.noise_power, rates.adc_width
        )
        self._shift = self._channel.shift(config.input_width)
        super().__init__(experiment, bench, self._channel.chip_gain / 2**self._shift)
        self.counts["clipped_samples"] = 0

    def measure(self, rng: np.random.Generator, signal: ComplexArray) -> ComplexArray:
        channel, experiment = self._channel, self.experiment
        samples, _ = quantise(channel.analogue(rng, signal), channel.adc_width)
        peaks, clipped, saturated = benches.capture_adc(
            self.bench, experiment.config, samples, experiment.periods, channel.rates, self._shift
        )
        self.counts["clipped_samples"] += clipped
        self.counts["saturated_chips"] += saturated
        return peaks
