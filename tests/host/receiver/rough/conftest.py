"""Recordings as radios make them, with faults. They owe nothing to the project's channel model."""

from dataclasses import dataclass, field

import numpy as np
import pytest
from scipy import signal

from arraycal import Plan, Recording, assess, measure_recording, recommend_plan

CHIP_RATE = 1e6
FINE = 16


@dataclass
class Rough:
    """A link that faults change, and that `record` then samples. Times are in periods."""

    rng: np.random.Generator
    plan: Plan
    periods: int = 40
    snr_db: float = 40.0
    samples_per_chip: float = 4.0
    offset_hz: float = 2697.0
    clock_error: float = 0.0
    cutoff: float = 0.7
    spread_db: float = 3.0
    stale_periods: float = 0.0
    faulty: dict = field(default_factory=dict)
    notes: dict = field(default_factory=dict)

    def __post_init__(self):
        count = self.plan.elements
        levels, turns = self.rng.uniform(-0.5, 0.5, (2, count))
        self.gains = 10 ** (levels * self.spread_db / 20) * np.exp(2j * np.pi * turns)
        self.delays, self.echoes = np.zeros(count), {}
        self.courses, self.on_air, self.in_radio = {}, [], []
        self.period = self.plan.length * self.samples_per_chip
        self.period_hz = CHIP_RATE / self.plan.length
        self.start = self.rng.uniform(0, 1)

    def table(self, gains):
        """One period of these elements, finely sampled."""
        length = self.plan.length
        frequency = np.fft.fftfreq(FINE * length, 1 / FINE)
        passed = np.abs(frequency) < 1.5
        paths = np.exp(-2j * np.pi * np.outer(frequency[passed], self.plan.offsets + self.delays))
        for element, (delay, gain) in self.echoes.items():
            paths[:, element] *= 1 + gain * np.exp(-2j * np.pi * frequency[passed] * delay)
        code = 1 - 2.0 * signal.max_len_seq(length.bit_length())[0]
        lines = np.fft.fft(np.repeat(code, FINE)) * passed
        taps = signal.firwin(8 * FINE + 1, self.cutoff, fs=FINE)
        lines[passed] *= (paths @ gains) * signal.freqz(taps, 1, frequency[passed], fs=FINE)[1]
        return np.fft.ifft(lines)

    def sent(self, gains, time):
        table = signal.resample(self.table(gains), 4 * FINE * self.plan.length)
        place = (time * (1 + self.clock_error) - self.start) * len(table)
        below = np.floor(place).astype(int)
        low, high = table[below % len(table)], table[(below + 1) % len(table)]
        return low + (place - below) * (high - low)

    def noise(self, count):
        return self.rng.normal(0, np.sqrt(0.5), 2 * count).view(complex)

    def record(self):
        time = np.arange(round(self.periods * self.period)) / self.period
        own, self.mean_gains = np.eye(self.plan.elements), self.gains.copy()
        steady = self.gains * (1 - own[list(self.courses)].sum(axis=0))
        samples = self.sent(steady, time)
        heard = 1.0 * (time >= self.stale_periods)
        for fault in self.on_air:
            heard = np.abs(fault(heard, time))
        for element, course in self.courses.items():
            factor = course(time)
            self.mean_gains[element] *= np.average(factor, weights=heard)
            samples += self.sent(self.gains * own[element], time) * factor
        element_power = np.mean(np.abs(self.table(own[0])) ** 2)
        self.power = element_power * self.plan.elements
        for fault in self.on_air:
            samples = fault(samples, time)
        samples = samples * np.exp(2j * np.pi * self.offset_hz / self.period_hz * time)
        noise_power = element_power * len(time) / 10 ** (self.snr_db / 10)
        samples += np.sqrt(noise_power) * self.noise(len(time))
        self.rms = np.sqrt(self.power + noise_power)
        for _, fault in sorted(self.in_radio, key=lambda pair: pair[0]):
            samples = fault(samples, np.arange(len(samples)) / self.period)
        return samples

    def measure(self, samples=None, **options):
        samples = self.record() if samples is None else samples
        recording = Recording.from_array(samples, self.samples_per_chip * CHIP_RATE)
        return measure_recording(recording, self.plan, CHIP_RATE, **options)

    def judge(self, measurement, truth=None):
        """The table; the `ok` elements' errors, in nepers and radians; and those in sigmas."""
        result = assess(measurement, "mean")
        ok = np.array(result.status) == "ok"
        ratio = (10 ** (result.gain_db / 20) * np.exp(1j * np.radians(result.phase_deg)))[ok]
        ratio /= (self.gains if truth is None else truth)[ok]
        errors = np.log(ratio / ratio.sum())
        errors -= errors.mean()
        sigmas = np.radians(result.phase_sigma_deg[ok]) + 1e-30
        return result, errors, np.abs([errors.real, errors.imag]) / sigmas

    def cost(self, errors):
        """The RMS of `errors`, over that of ideal codes on the whole of a faultless recording."""
        return np.sqrt(np.mean(np.abs(errors) ** 2) * 10 ** (self.snr_db / 10))

    def time(self, low=0.15, high=0.85):
        return self.rng.uniform(low, high) * self.periods

    def between(self, low, high):
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def victim(self, reason):
        """A healthy element, which is often the usual reference."""
        healthy = [index for index in range(self.plan.elements) if index not in self.faulty]
        element = healthy[0] if self.rng.random() < 0.25 else int(self.rng.choice(healthy))
        self.faulty[element] = reason
        return element

    def switch(self, shortest_on, longest_on, shortest_off, longest_off):
        """A function of time that is 1 and 0 by turns."""
        on, off = (
            self.rng.uniform(shortest_on, longest_on),
            self.rng.uniform(shortest_off, longest_off),
        )
        lead = self.rng.uniform(0, on + off)
        return lambda time: (time + lead) % (on + off) < on


def late_start(link):
    start = link.time(0.05, 0.6)
    link.on_air.append(lambda samples, time: samples * (time > start))


def keyed(link):
    switch = link.switch(4, 12, 0.5, 6)
    link.on_air.append(lambda samples, time: samples * switch(time))


def sign_flips(link):
    bit, lead = link.between(2, 15), link.rng.uniform(0, 15)
    signs = link.rng.choice([-1, 1], link.periods + 16)
    link.on_air.append(lambda samples, time: samples * signs[((time + lead) / bit).astype(int)])


def far_carrier(link):
    link.offset_hz = link.offset_hz and link.rng.uniform(-50e3, 50e3)


def image_at_zero(link):
    link.offset_hz = 0.0
    image = link.between(0.015, 0.1) * np.exp(2j * np.pi * link.rng.random())
    link.in_radio.append((3, lambda samples, _: samples + image * samples.conj()))


def tone(link):
    level, cycles = link.between(1, 100), link.rng.uniform(-0.9, 0.9) * link.plan.length
    link.notes["tone_hz"] = cycles * link.period_hz

    def add(samples, time):
        return samples + level * np.sqrt(link.power) * np.exp(2j * np.pi * cycles * time)

    link.in_radio.append((0, add))


def bursts(link):
    level, count = link.between(3, 50), int(link.between(0.05, 1) * link.periods) + 1
    width = int(link.between(0.005, 0.08) * link.period) + 1

    def add(samples, _):
        for first in link.rng.integers(0, len(samples) - width, count):
            samples[first : first + width] += level * link.rms * link.noise(width)
        return samples

    link.in_radio.append((1, add))


def settling(link):
    lasts = link.rng.uniform(0.01, 0.04) * link.periods
    offset, gain, turns = link.between(0.5, 10), link.rng.uniform(-0.9, 3), link.rng.uniform(-2, 2)

    def settle(samples, time):
        decay = np.exp(-time / lasts)
        moved = samples * (1 + gain * decay) * np.exp(2j * np.pi * turns * decay)
        return moved + offset * link.rms * decay

    link.in_radio.append((2, settle))


def dropped(link):
    drops = [
        (link.time(0.05, 0.95), int(link.between(1, 2 * link.period)))
        for _ in range(link.rng.integers(1, 4))
    ]

    def drop(samples, time):
        kept = np.ones(len(samples), bool)
        for start, count in drops:
            kept[int(start * link.period) :][:count] = False
        return samples[kept]

    link.in_radio.append((4, drop))


def zero_filled(link):
    gaps = [(link.time(0.05, 0.9), link.between(0.05, 3)) for _ in range(link.rng.integers(1, 3))]

    def fill(samples, time):
        for start, lasts in gaps:
            samples[(time > start) & (time < start + lasts)] = 0
        return samples

    link.in_radio.append((5, fill))


def stale_buffer(link):
    count, kind = int(link.time(0.02, 0.2) * link.period), link.rng.integers(3)
    link.stale_periods = count / link.period

    def replace(samples, time):
        if kind == 0:
            stale = samples[link.rng.integers(count, len(samples) - count) :][:count].copy()
        elif kind == 1:
            # The array as it was before its weights were changed, by little or by much.
            turns = link.between(0.1, 1) * link.rng.uniform(-0.5, 0.5, link.plan.elements)
            earlier = time[:count] + link.rng.random()
            stale = link.sent(link.gains * np.exp(2j * np.pi * turns), earlier)
            stale *= np.exp(2j * np.pi * link.offset_hz / link.period_hz * earlier)
            stale += link.between(0.3, 1) * np.sqrt(link.rms**2 - link.power) * link.noise(count)
        else:
            stale = link.between(0.1, 30) * link.rms * link.noise(count)
        samples[:count] = stale
        return samples

    link.in_radio.append((2.5, replace))


def trips(link):
    when = link.time(0.25, 0.85)
    link.courses[link.victim("cuts_out")] = lambda time: time < when


def cuts_in_and_out(link):
    link.courses[link.victim("cuts_out")] = link.switch(2, 10, 2, 6)


def steps(link):
    when, ratio = (
        link.time(0.25, 0.75),
        10 ** (link.rng.choice([-1, 1]) * link.rng.uniform(1, 6) / 20),
    )
    link.courses[link.victim("gain_change")] = lambda time: np.where(time < when, 1, ratio)


def off_frequency(link):
    cycles = link.rng.choice([-1, 1]) * link.between(0.2 / link.periods, 5)
    element = link.victim("off_frequency")
    link.notes[element] = cycles * link.period_hz
    link.courses[element] = lambda time: np.exp(2j * np.pi * cycles * (time - link.periods / 2))


def phase_noise(link):
    rms, memory = np.radians(link.between(10, 90)), link.between(0.5, link.periods / 8)

    def course(time):
        pole = np.exp(-time[1] / memory)
        kicks = link.rng.normal(0, rms * np.sqrt(1 - pole**2), len(time))
        kicks[0] = link.rng.normal(0, rms)
        return np.exp(1j * signal.lfilter([1], [1, -pole], kicks))

    link.courses[link.victim("phase_noise")] = course


def own_delays(link):
    count, rng = link.plan.elements, link.rng
    gaps = np.diff([*link.plan.offsets, link.plan.length])
    room = np.minimum(gaps, np.roll(gaps, 1)) / 3
    link.delays = [
        room * rng.uniform(-1, 1) * (np.arange(count) == rng.integers(count)),
        room.min() * rng.uniform(-1, 1) * (np.arange(count) < count // 2),
        room * rng.uniform(-1, 1, count),
    ][rng.integers(3)]


def own_echoes(link):
    gaps = np.diff(link.plan.offsets)
    for element, gap in enumerate([*gaps, gaps.min()]):
        if link.rng.random() < 0.6:
            gain = link.between(0.05, 0.3) * np.exp(2j * np.pi * link.rng.random())
            link.echoes[element] = link.rng.uniform(1.25, max(gap / 2, 1.5)), gain


LINK_FAULTS = (
    *(late_start, keyed, sign_flips, far_carrier, image_at_zero, tone, bursts, settling),
    *(dropped, zero_filled, stale_buffer, own_delays, own_echoes),
)
ELEMENT_FAULTS = (trips, cuts_in_and_out, steps, off_frequency, phase_noise)
FAULTS = {fault.__name__: fault for fault in LINK_FAULTS + ELEMENT_FAULTS}
PLANS = {}


def make(seed, *faults, elements=12, **link):
    if "plan" not in link and elements not in PLANS:
        PLANS[elements] = recommend_plan(elements)
    link.setdefault("plan", PLANS.get(elements))
    made = Rough(np.random.default_rng([seed, 10]), **link)
    for name in faults:
        FAULTS[name](made)
    return made


def draw(seed, faults=None):
    """Any size, rate and SNR from 25 dB, with one to three faults unless they are given."""
    rng = np.random.default_rng([seed, 11])
    if faults is None:
        faults = rng.choice(list(FAULTS), rng.integers(1, 4), replace=False).tolist()
    return faults, make(
        seed,
        *faults,
        elements=int(rng.choice([5, 8, 12, 16, 24, 48])),
        periods=int(rng.choice([24, 40, 64, 150])),
        snr_db=rng.uniform(25, 50),
        samples_per_chip=rng.choice([2.4, 4, 4.8, 8]),
        offset_hz=rng.uniform(-10e3, 10e3),
        clock_error=rng.uniform(-50e-6, 50e-6),
        cutoff=rng.uniform(0.55, 0.8),
    )


@pytest.fixture(scope="session")
def rough():
    """Makes a link from a seed, the names of its faults, and any of its fields."""
    return make


@pytest.fixture(scope="session")
def any_rough():
    """Draws a link at random."""
    return draw


@pytest.fixture(scope="session")
def link_faults():
    """The names of the faults that are no element's."""
    return [fault.__name__ for fault in LINK_FAULTS]
