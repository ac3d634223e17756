"""What a probe records of the array over a real link, with each impairment at the user's choice."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from arraycal.arrays import ComplexArray, FloatArray
from arraycal.codes.hadamard import superpose
from arraycal.codes.plan import Plan
from arraycal.errors import InputError
from arraycal.limits import check_range

MAX_SAMPLES = 2**33
FILTER_ORDER = 6
BLOCK_SAMPLES = 2**16

_STEPS_PER_CHIP = 64

Shape = Callable[[FloatArray], ComplexArray]


@dataclass(frozen=True, kw_only=True)
class Link:
    """The path from the elements to a recording. The defaults leave the signal clean.

    Attributes:
        sample_rate_hz: The recorder's nominal rate.
        chip_rate_hz: The transmitter's.
        if_frequency_hz: Where the carrier should lie in the recording.
        real: Record real samples, not I and Q.
        snr_db: Ev/N0 over the whole recording, of an element with the live ones' mean power, as
            it is received.
        delay_s: From the first sample to the start of element 1's next period.
        frequency_offset_hz: The carrier's distance from the IF, in the middle of the recording.
        drift_hz_per_s: The slope of that offset.
        wander_deg: A random walk of the carrier's phase: its RMS change in one period.
        clock_error_ppm: How much faster than nominal the recorder samples.
        bandwidth: Low-pass the chips at this share of the chip rate, with the magnitude of a
            sixth-order Butterworth filter and no delay.
        element_delays_chips: Each element's own further delay.
        dc_offset: Added to every sample, as a share of the signal's RMS.
        clip_level: Limit I and Q at this many times their RMS.
        mirrored: Mirror the spectrum, as swapped I and Q or a high-side oscillator do.
        drop: Lose samples: the index of the first, and how many.

    Raises:
        InputError: A value is out of range, or real samples have no IF.
    """

    sample_rate_hz: float
    chip_rate_hz: float
    if_frequency_hz: float = 0.0
    real: bool = False
    snr_db: float | None = None
    delay_s: float = 0.0
    frequency_offset_hz: float = 0.0
    drift_hz_per_s: float = 0.0
    wander_deg: float = 0.0
    clock_error_ppm: float = 0.0
    bandwidth: float | None = None
    element_delays_chips: tuple[float, ...] | None = None
    dc_offset: complex = 0.0
    clip_level: float | None = None
    mirrored: bool = False
    drop: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is not None and not (np.abs(value) < 1e15).all():
                raise InputError(f"{field.name} must be a finite number of sane size, not {value}")
        for name in ("sample_rate_hz", "chip_rate_hz", "bandwidth", "clip_level"):
            if (value := getattr(self, name)) is not None and value < 1e-6:
                raise InputError(f"{name} must be above zero, not {value}")
        if self.sample_rate_hz < self.chip_rate_hz:
            raise InputError("the sample rate is below the chip rate: give both in hertz")
        if abs(self.clock_error_ppm) > 1e5 or abs(self.snr_db or 0) > 300:
            raise InputError("the clock error must be within 100,000 ppm, and the SNR 300 dB")
        if self.real and self.if_frequency_hz == 0:
            raise InputError("real samples need an IF to keep the phases: add --if-frequency")
        if not self.real and abs(self.if_frequency_hz) > self.sample_rate_hz / 2:
            raise InputError("the IF must lie within half the sample rate of zero")

    @property
    def samples_per_chip(self) -> float:
        """By the nominal rates."""
        return self.sample_rate_hz / self.chip_rate_hz


class Transmission:
    """`periods` of the array's signal through a link, made a block at a time.

    An element of unit gain has unit amplitude. The same seed gives the same samples, wherever
    the blocks are cut.

    Args:
        plan: The codes that the elements send.
        gains: The elements' complex gains (V,).
        link: The rates, the noise and the impairments.
        periods: How many periods of the code to send.
        seed: Draws the noise and the wander.

    Raises:
        InputError: The gains or the delays do not fit the plan, or the signal would be too long.
    """

    def __init__(
        self, plan: Plan, gains: ArrayLike, link: Link, periods: int = 16, seed: int = 0
    ) -> None:
        self.plan, self.link, self.periods, self._seed = plan, link, periods, seed
        self.gains = np.asarray(gains, dtype=np.complex128)
        if self.gains.shape != (plan.elements,) or not np.isfinite(self.gains).all():
            raise InputError(f"the plan needs {plan.elements} finite gains, one for each element")
        if len(link.element_delays_chips or plan.offsets) != plan.elements:
            raise InputError(f"the plan needs {plan.elements} delays, one for each element")
        check_range("the number of periods", periods, 1, MAX_SAMPLES)
        self._sent = round(periods * plan.length * link.samples_per_chip)
        check_range("the number of samples", self._sent, 1, MAX_SAMPLES)
        first, lost = link.drop or (0, 0)
        check_range("the first dropped sample", first, 0, self._sent - 1)
        check_range("the number of dropped samples", lost, 0, self._sent - max(first, 1))
        self.sample_count = self._sent - lost
        self._shape, signal_power, element_power = _chip_shape(plan, self.gains, link)
        snr = math.inf if link.snr_db is None else 10 ** (link.snr_db / 10)
        live = np.abs(self.gains[np.abs(self.gains) > 1e-6 * np.abs(self.gains).max()])
        mean_power = float(np.mean(live**2)) if len(live) else 1.0
        self._noise_power = mean_power * element_power * self._sent / snr
        self._signal_rms = math.sqrt(signal_power)

    def samples(self) -> NDArray[Any]:
        """The whole recording."""
        return np.concatenate(list(self.blocks()))

    def blocks(self, size: int = BLOCK_SAMPLES) -> Iterator[NDArray[Any]]:
        """The recording in pieces of up to `size` samples: complex, or real for a real link."""
        link = self.link
        noise, walk = np.random.default_rng(self._seed).spawn(2)
        step_cycles = link.wander_deg / 360 / math.sqrt(self.plan.length * link.samples_per_chip)
        first_lost, lost = link.drop or (0, 0)
        wander = np.zeros(1)
        for first in range(0, self._sent, size):
            index = np.arange(first, min(first + size, self._sent))
            if step_cycles:
                wander = wander[-1] + np.cumsum(walk.normal(0, step_cycles, len(index)))
            signal = self._received(index, wander)
            if self._noise_power:
                pairs = noise.normal(0, math.sqrt(self._noise_power / 2), 2 * len(index))
                signal += pairs.view(np.complex128)
            yield self._recorded(signal)[(index < first_lost) | (index >= first_lost + lost)]

    def _received(self, index: NDArray[np.int64], wander: FloatArray) -> ComplexArray:
        link = self.link
        time = index / link.sample_rate_hz
        chips = (time - link.delay_s) * link.chip_rate_hz / (1 + link.clock_error_ppm * 1e-6)
        signal = self._shape(chips)
        # The offset is stated against the recorder's own clock, which is all that it can see.
        from_middle = time - self._sent / link.sample_rate_hz / 2
        cycles = (
            link.frequency_offset_hz * time + link.drift_hz_per_s / 2 * from_middle**2
        ) + wander
        if link.mirrored and link.real:
            signal, cycles = signal.conj(), -cycles
        signal = signal * np.exp(2j * np.pi * ((cycles + link.if_frequency_hz * time) % 1))
        return signal * math.sqrt(2) if link.real else signal

    def _recorded(self, signal: ComplexArray) -> NDArray[Any]:
        link = self.link
        if link.mirrored and not link.real:
            signal = signal.conj()
        signal += link.dc_offset * self._signal_rms
        if link.clip_level is not None:
            power = self._signal_rms**2 * (2 if link.real else 1) + self._noise_power
            limit = link.clip_level * math.sqrt(power / 2)
            signal = np.clip(signal.view(np.float64), -limit, limit).view(np.complex128)
        return signal.real if link.real else signal


def _chip_shape(plan: Plan, gains: ComplexArray, link: Link) -> tuple[Shape, float, float]:
    """The baseband signal as a function of time in chips, its power, and one element's."""
    length = plan.length
    chips = superpose(plan, gains)
    untimed = not (link.delay_s or link.clock_error_ppm or link.element_delays_chips)
    if link.bandwidth is None and untimed and link.samples_per_chip.is_integer():
        # As a generator plays it: each chip is held for whole samples.
        half = 0.5 / link.samples_per_chip
        power = float(np.mean(np.abs(chips) ** 2))
        return lambda time: chips[(time + half).astype(np.int64) % length], power, 1.0

    size = _STEPS_PER_CHIP * length
    harmonic = np.rint(np.fft.fftfreq(size) * size).astype(np.int64)
    frequency = harmonic / length
    if link.bandwidth is None:
        # Even a converter with no filter averages over a sample.
        response = np.sinc(frequency / link.samples_per_chip)
    else:
        response = (1 + (frequency / link.bandwidth) ** (2 * FILTER_ORDER)) ** -0.5
    pulse = np.sinc(frequency) * response * np.exp(-1j * np.pi * frequency)
    lines = _lines(plan, gains, link.element_delays_chips, harmonic, pulse) * pulse / length
    table = np.fft.ifft(lines, norm="forward")
    slopes = np.roll(table, -1) - table

    def shape(time: FloatArray) -> ComplexArray:
        steps = time * _STEPS_PER_CHIP
        below = np.floor(steps)
        index = below.astype(np.int64) % size
        return table[index] + (steps - below) * slopes[index]

    return shape, float(np.sum(np.abs(lines) ** 2)), float(np.sum(np.abs(pulse) ** 2) / length)


def _lines(
    plan: Plan,
    gains: ComplexArray,
    delays: tuple[float, ...] | None,
    harmonic: NDArray[np.int64],
    pulse: ComplexArray,
) -> ComplexArray:
    """The harmonics of all elements' chips, sent as impulses."""
    if delays is None:
        return np.fft.fft(superpose(plan, gains))[harmonic % plan.length]
    lines = np.zeros(len(harmonic), np.complex128)
    passed = np.flatnonzero(np.abs(pulse) > 1e-6)
    kept = harmonic[passed]
    for element, (gain, delay) in enumerate(zip(gains, delays, strict=True), 1):
        turn = np.exp(-2j * np.pi * kept * delay / plan.length)
        lines[passed] += gain * np.fft.fft(plan.chips(element))[kept % plan.length] * turn
    return lines
