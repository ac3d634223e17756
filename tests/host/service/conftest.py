"""An array in service, as a radio records it. It owes nothing to the project's channel model.

Everything is built in the frequency domain, as one long period, and then read at the recorder's
own times.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from scipy import fft, ndimage, signal

from arraycal import (
    Measurement,
    Recording,
    Response,
    TrafficCanceller,
    assess,
    measure_recording,
    measure_response,
    recommend_plan,
)

CHIP_RATE = 1e6
FINE = 4
plan_for = cache(lambda elements, length: recommend_plan(elements, length=length))


@dataclass
class Scene:
    """Frequencies are in chip rates and delays in chips, unless their names say otherwise."""

    seed: int = 0
    elements: int = 12
    length: int = 127
    periods: int = 40
    snr_db: float = 40.0
    samples_per_chip: int = 4
    cutoff: float = 0.7
    offset_hz: float = 2697.0
    drift_hz_per_s: float = 0.0
    wander_deg: float = 0.0
    clock_ppm: float = 20.0
    if_hz: float = 0.0
    real: bool = False
    traffic_db: float = 40.0
    kind: str = "gaussian"
    width: float = 1.8
    echo: tuple = (2.6, 0.2j)
    lead: int = 900
    backoff_db: float | None = None

    def __post_init__(self):
        self.rng = rng = np.random.default_rng([self.seed, 15])
        self.plan = plan_for(self.elements, self.length)
        self.rate = self.samples_per_chip * CHIP_RATE
        levels, turns = rng.uniform(-0.5, 0.5, (2, self.elements))
        self.gains = 10 ** (levels * 3 / 20) * np.exp(2j * np.pi * turns)
        self.own = lambda frequency: np.ones((self.elements, len(frequency)))
        self.period = self.length * self.samples_per_chip
        self.count = self.periods * self.period
        self.size = (self.periods + 2 + -(-2 * self.lead // self.period)) * self.period
        self.frequency = fft.fftfreq(self.size, 1 / self.samples_per_chip)
        self.start = self.lead + rng.random()
        self.copy = self.traffic()

    def response(self, frequency):
        """Each element's own (V, F)."""
        return self.gains[:, None] * self.own(frequency)

    def reflect(self, delay=1.2, level_db=-16.0, earliest=1.0, latest=6.0):
        """Give each element a delay and a reflection of its own."""
        delays, later, turns = self.rng.random((3, self.elements, 1))
        later = earliest + later * (latest - earliest)
        echo = 10 ** (level_db / 20) * np.exp(2j * np.pi * turns)
        self.own = lambda f: (
            np.exp(-2j * np.pi * f * delay * delays) * (1 + echo * np.exp(-2j * np.pi * f * later))
        )
        return self

    def noise(self, count):
        return self.rng.normal(0, np.sqrt(0.5), 2 * count).view(complex)

    def traffic(self):
        edge = np.clip((self.width / 2 - np.abs(self.frequency)) / (0.1 * self.width), 0, 1)
        if self.kind == "fm":
            steps = fft.ifft(fft.fft(self.noise(self.size).real) * (abs(self.frequency) < 0.2)).real
            steps = (steps - steps.mean()) / steps.std()
            return np.exp(1j * np.cumsum(steps) * self.width / self.samples_per_chip)
        values = self.noise(self.size)
        if self.kind in ("qpsk", "bpsk"):
            values = np.sign(values.real) + 1j * np.sign(values.imag) * (self.kind == "qpsk")
            values *= np.arange(self.size) % round(1.1 * self.samples_per_chip / self.width) == 0
        if self.kind == "slots":
            values *= np.arange(self.size) % 3100 < 1300
        values = fft.ifft(fft.fft(values) * np.sin(np.pi / 2 * edge))
        return values / values.std()

    def codes(self):
        """The sum of the elements' codes, and the power of one of unit gain."""
        frequency = fft.fftfreq(self.period, 1 / self.samples_per_chip)
        chips = 1 - 2.0 * signal.max_len_seq(self.length.bit_length())[0]
        lines = np.tile(fft.fft(chips), self.samples_per_chip) * np.sinc(frequency)
        lines /= np.sqrt(1 + (frequency / self.cutoff) ** 16)
        turns = np.exp(-2j * np.pi * np.outer(self.plan.offsets, frequency))
        period = fft.ifft(lines * (turns * self.response(frequency)).sum(axis=0))
        return np.tile(period, self.size // self.period), np.mean(np.abs(fft.ifft(lines)) ** 2)

    def record(self):
        """The samples with the traffic, and the same samples without it."""
        codes, element_power = self.codes()
        ratio = 10 ** (self.traffic_db / 20) * codes.std()
        sent = self.copy + codes / ratio
        if self.backoff_db is not None:
            sent = sent / (1 + (np.abs(sent) ** 2 / 10 ** (self.backoff_db / 10)) ** 2) ** 0.25
        delay, gain = self.echo
        path = 1 + gain * np.exp(-2j * np.pi * self.frequency * delay)
        path *= np.exp(0.3j * self.frequency**2 + 0.1 * self.frequency) / np.hypot(1, abs(gain))
        traffic = fft.ifft(fft.fft(self.copy) * path) * ratio + (sent - self.copy) * ratio - codes
        index = np.arange(self.count)
        places = FINE * (self.start + index / (1 + self.clock_ppm * 1e-6))
        time = index / self.rate
        cycles = (self.offset_hz + self.if_hz + self.drift_hz_per_s * time / 2) * time
        cycles += np.cumsum(
            self.rng.normal(0, self.wander_deg / 360 / self.period**0.5, self.count)
        )
        noise = self.noise(self.count) * np.sqrt(
            element_power * self.count / 10 ** (self.snr_db / 10)
        )

        def received(values):
            fine = signal.resample(values, FINE * self.size)
            values = ndimage.map_coordinates(fine, [places], order=5, mode="wrap")
            values = values * np.exp(2j * np.pi * cycles)
            return (np.sqrt(2) * values + noise).real if self.real else values + noise

        return received(codes + traffic), received(codes)

    def recording(self, samples):
        return Recording.from_array(samples, self.rate)

    def canceller(self, samples, copy=None, **options):
        copy = self.recording(self.copy if copy is None else copy)
        return TrafficCanceller(self.recording(samples), copy, self.plan, CHIP_RATE, **options)

    def measure(self, source=None, **options):
        """By default, without the traffic."""
        source = self.record()[1] if source is None else source
        source = self.recording(source) if isinstance(source, np.ndarray) else source
        return measure_recording(
            source, self.plan, CHIP_RATE, if_frequency_hz=self.if_hz, **options
        )

    def errors(self, source, **options):
        """Each element's errors in nepers and radians (2, V), and the same in sigmas."""
        result = assess(self.measure(source, **options), "mean")
        ratio = 10 ** (result.gain_db / 20) * np.exp(1j * np.radians(result.phase_deg)) / self.gains
        errors = np.log(ratio / ratio.sum())
        errors -= errors.mean()
        assert set(result.status) == {"ok"}, result.reason
        parts = np.array([errors.real, errors.imag])
        return parts, parts / np.radians(result.phase_sigma_deg)


@pytest.fixture(scope="session")
def scene():
    """Makes an array in service from any of its fields."""
    return Scene


class Wideband(NamedTuple):
    scene: Scene
    measurement: Measurement
    response: Response


@pytest.fixture(scope="session")
def wideband():
    """16 elements on 511 chips at 52 dB, each up to 1.2 chips late and with a reflection."""
    made = Scene(seed=1, elements=16, length=511, snr_db=52, periods=16).reflect()
    measurement = made.measure()
    return Wideband(made, measurement, measure_response(measurement, CHIP_RATE, "mean"))
