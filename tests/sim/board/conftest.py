import functools

import numpy as np
import pytest
from scipy import signal

from arraycal.device import uart_bus
from arraycal_gateware.export import to_verilog
from arraycal_gateware.instrument.top import Instrument
from arraycal_sim.board.port import SimulatedPort, board_config


@pytest.fixture(autouse=True)
def fixed_sequence_numbers(monkeypatch):
    """They decide which bytes are escaped, and so the timing and the noise of all that follows."""
    monkeypatch.setattr(uart_bus.secrets, "randbelow", lambda _: 0)


@pytest.fixture(scope="session")
def small_url():
    """Listed offsets, 16 samples a chip and 8 clocks a bit: the quickest board to run."""
    return "sim://ulx3s?length=31&offsets=0,1,2,5,11,12,20&chip_rate=2.5e6&baud=5000000"


@pytest.fixture(scope="session")
def array_url():
    """64 elements at stride 1, visited two at a time."""
    return "sim://ulx3s?length=127&elements=64&chip_rate=8e5&baud=5000000"


@pytest.fixture(scope="session")
def power_up():
    """Gives the port of a new board. Each URL's Verilog is made once."""

    @functools.cache
    def design(url):
        return to_verilog(Instrument(board_config(url)), "arraycal_instrument")

    return lambda url, **options: SimulatedPort(board_config(url), design(url), **options)


@pytest.fixture(scope="session")
def link_url():
    """The recommended plan for 12 elements on 63 chips, at 20 samples a chip."""
    offsets = "0,5,9,13,17,21,26,31,36,40,44,50"
    return f"sim://ulx3s?length=63&offsets={offsets}&chip_rate=2e6&baud=5000000"


class Satellite:
    """What a probe gives a board's ADC, worked out here and not by the project's channel model.

    Times are in periods, so `cycles` is the carrier's offset and `rate` its change in a period.
    Chips pass a fourth-order analogue filter. `level` and `turns` add any course to the amplitude
    and to the phase. `factors` multiply the gains, and `snr_db` is Ev/N0 in one period. Call it as
    `SimulatedPort.adc`, for any samples in any order.
    """

    STEPS, BLOCK = 256, 2**14

    def __init__(self, config, seed=0, *, snr_db=15, cycles=None, rate=0, wander_deg=0, **others):
        self.config, self.seed, self.rate, self.others = config, seed, rate, others
        plan, random = others.get("sent", config.plan), np.random.default_rng([7, seed])
        self.period = plan.length * config.rates.samples_per_chip
        self.cycles = random.uniform(-1.5, 1.5) if cycles is None else cycles
        self.start = random.uniform(0, plan.length)
        self.delays = random.uniform(-1, 1, plan.elements) * others.get("delay_chips", 0.2)
        self.gains = np.exp(random.uniform(-0.17, 0.17, plan.elements))
        self.gains = self.gains * np.exp(2j * np.pi * random.random(plan.elements))
        self.gains = self.gains * others.get("factors", 1)
        self.walk = np.cumsum(random.normal(0, wander_deg / 360 / 4, 2**17))

        orders = np.arange(-8 * plan.length, 8 * plan.length + 1)
        f = orders / plan.length
        band = others.get("bandwidth", 0.75)
        pulse = np.sinc(f) * signal.freqs(*signal.butter(4, band, analog=True), f)[1]
        lags = np.array(plan.offsets) + self.delays + 0.5
        array = np.exp(-2j * np.pi * np.outer(f, lags)) @ self.gains
        lines = np.zeros(self.STEPS * plan.length, complex)
        lines[orders] = np.fft.fft(plan.chips())[orders % plan.length] * pulse * array
        self.wave = np.fft.ifft(lines) * self.STEPS
        energy = np.sum(np.abs(pulse) ** 2) / plan.length * np.mean(np.abs(self.gains) ** 2)
        noise = np.sqrt(energy * self.period / 4 / 10 ** (snr_db / 10))
        scale = 350 / np.sqrt(noise**2 + np.mean(np.abs(self.wave) ** 2) / 2)
        self.wave, self.noise = self.wave * scale, noise * scale
        self._block = functools.lru_cache(4)(self._block)

    def __call__(self, first, count):
        blocks = range(first // self.BLOCK, (first + count - 1) // self.BLOCK + 1)
        return np.concatenate([self._block(n) for n in blocks])[first % self.BLOCK :][:count]

    def _block(self, number):
        rates, others = self.config.rates, self.others
        n = number * self.BLOCK + np.arange(self.BLOCK)
        time = n / self.period
        chips = n / rates.samples_per_chip / (1 + others.get("ppm", 20) / 1e6) - self.start
        wave = self.wave[np.rint(chips * self.STEPS).astype(int) % len(self.wave)]
        turns = n * rates.if_frequency_hz / rates.sample_rate_hz + self.cycles * time
        near = np.arange(int(16 * time[0]), int(16 * time[-1]) + 2)
        turns += self.rate / 2 * time**2 + np.interp(16 * time, near, self.walk[near])
        angles = (2 * np.pi * ((turns + others.get("turns", np.zeros_like)(time)) % 1)).astype("f4")
        wave = wave.real * np.cos(angles) - wave.imag * np.sin(angles)
        noise = np.random.default_rng([self.seed, number]).standard_normal(self.BLOCK, "f4")
        samples = wave * others.get("level", np.ones_like)(time) + noise * self.noise
        return np.clip(np.rint(samples), -2048, 2047).astype(np.int16)

    def errors(self, measurement):
        """Each gain's real and imaginary error, as a share of it and in its own sigmas."""
        scale = np.vdot(self.gains, measurement.gains) / np.vdot(self.gains, self.gains)
        # Taking the common factor out takes one element's worth of error with it.
        errors = (measurement.gains / scale - self.gains) / np.sqrt(1 - 1 / len(self.gains))
        sigmas = np.sqrt(measurement.noise.diagonal / 2) / abs(scale)
        parts = np.array([errors.real, errors.imag])
        return (parts / np.abs(self.gains)).ravel(), (parts / sigmas).ravel()


@pytest.fixture(scope="session")
def satellite():
    return Satellite
