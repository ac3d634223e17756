"""What a probe records of the array over a real link, with each impairment at the user's choice."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from arraycal.arrays import ComplexArray, FloatArray
from arraycal.codes.hadamard import superpose
from arraycal.codes.plan import Plan
from arraycal.errors import ArgumentError, InputError
from arraycal.limits import check_range
from arraycal_sim.channel.filters import ElementFilters, FirFilters
from arraycal_sim.channel.traffic import Traffic, TrafficBeam

MAX_SAMPLES = 2**33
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
        element_echoes: Each element's own reflection: how many chips after its direct path it
            comes, and its complex gain against that path.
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
    element_echoes: tuple[tuple[float, complex], ...] | None = None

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
            raise InputError("real samples need an IF to keep the phases: add `if_frequency_hz`")
        if not self.real and abs(self.if_frequency_hz) > self.sample_rate_hz / 2:
            raise InputError("the IF must lie within half the sample rate of zero")

    @classmethod
    def impaired(
        cls, plan: Plan, *, sample_rate_hz: float, chip_rate_hz: float, seed: int = 0, **others: Any
    ) -> "Link":
        """A typical link between two radios that share no clock.

        It has 30 dB, any delay, up to 4 cycles a period of carrier offset, 20 ppm, a DC offset and
        a bandwidth of 0.6.

        Args:
            plan: Its period sets the range of the delay and of the carrier offset.
            sample_rate_hz: The recorder's nominal rate.
            chip_rate_hz: The transmitter's.
            seed: Draws the delay and the carrier offset.
            **others: Any other attributes of a `Link`, which override the typical ones.

        Returns:
            The link.

        Raises:
            InputError: A value is out of range.
        """
        clean = cls(sample_rate_hz=sample_rate_hz, chip_rate_hz=chip_rate_hz)
        delay, offset = np.random.default_rng(seed).uniform(-0.5, 0.5, 2).tolist()
        period_s = plan.length / chip_rate_hz
        typical: dict[str, Any] = {
            "snr_db": 30.0,
            "delay_s": (delay + 0.5) * period_s,
            "frequency_offset_hz": offset * min(8, plan.length / 4) / period_s,
            "clock_error_ppm": 20.0,
            "bandwidth": 0.6,
            "dc_offset": 0.2,
        }
        return replace(clean, **(typical | others))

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
        gains: Each element's complex gain (V,).
        link: The path to the recording.
        periods: How many periods of the code it lasts.
        seed: Draws the noise, the wander and the traffic's symbols.
        traffic: What the array sends besides its codes. The link's SNR is that of the codes alone.
        equalisers: The taps (V, N) of an FIR filter for each element. The link's SNR is that
            without them.
        equaliser_rate_hz: The rate at which they run. By default the link's sample rate.

    Attributes:
        gains: Those that were given, less what the amplifiers' compression takes from the codes.
        sample_count: How many samples there are.
        traffic_db: The traffic's power at the probe over that of all codes; None without traffic.
        sidelobe_db: The traffic's beam toward the probe, against the peak of an ideal one.

    Raises:
        InputError: An argument does not fit the plan or the link, or there are too many samples.
    """

    def __init__(
        self,
        plan: Plan,
        gains: ArrayLike,
        link: Link,
        periods: int = 16,
        seed: int = 0,
        *,
        traffic: Traffic | None = None,
        equalisers: ArrayLike | None = None,
        equaliser_rate_hz: float | None = None,
    ) -> None:
        self.plan, self.link, self.periods, self._seed = plan, link, periods, seed
        self.gains = np.asarray(gains, dtype=np.complex128)
        if self.gains.shape != (plan.elements,) or not np.isfinite(self.gains).all():
            raise InputError(f"the plan needs {plan.elements} finite gains, one for each element")
        if len(link.element_delays_chips or plan.offsets) != plan.elements:
            raise InputError(f"the plan needs {plan.elements} delays, one for each element")
        if len(link.element_echoes or plan.offsets) != plan.elements:
            raise InputError(f"the plan needs {plan.elements} echoes, one for each element")
        check_range("the number of periods", periods, 1, MAX_SAMPLES)
        self._sent = round(periods * plan.length * link.samples_per_chip)
        check_range("the number of samples", self._sent, 1, MAX_SAMPLES)
        first, lost = link.drop or (0, 0)
        check_range("the first dropped sample", first, 0, self._sent - 1)
        check_range("the number of dropped samples", lost, 0, self._sent - max(first, 1))
        self.sample_count = self._sent - lost
        rate_hz = link.sample_rate_hz if equaliser_rate_hz is None else equaliser_rate_hz
        filters = ElementFilters(
            chip_rate_hz=link.chip_rate_hz,
            samples_per_chip=link.samples_per_chip,
            bandwidth=link.bandwidth,
            delays_chips=link.element_delays_chips,
            echoes=link.element_echoes,
            equalisers=None
            if equalisers is None
            else FirFilters(equalisers, rate_hz, plan.elements),
        )
        may_hold = not (link.delay_s or link.clock_error_ppm or traffic)
        codes, signal_power, element_power = _chip_shape(plan, self.gains, filters, may_hold)
        self._shape: Shape = codes
        self._beam = (
            None if traffic is None else TrafficBeam(traffic, plan, self.gains, filters, seed)
        )
        self.traffic_db = self.sidelobe_db = None
        if beam := self._beam:
            self._shape = lambda time: codes(time) + beam.at(time)
            self.gains, self.sidelobe_db = beam.gains, beam.sidelobe_db
            self.traffic_db = 10 * math.log10((beam.power + 1e-30) / (signal_power + 1e-30))
        snr = math.inf if link.snr_db is None else 10 ** (link.snr_db / 10)
        live = np.abs(self.gains[np.abs(self.gains) > 1e-6 * np.abs(self.gains).max()])
        mean_power = float(np.mean(live**2)) if len(live) else 1.0
        self._noise_power = mean_power * element_power * self._sent / snr
        self._signal_rms = math.sqrt(signal_power + (beam.power if beam else 0))

    def traffic_copy(self) -> "Transmission":
        """The operator's copy of the traffic: clean, at baseband, and at the nominal sample rate.

        It starts one period before the recording, and ends one period after it.

        Returns:
            A signal to read or save like this one.

        Raises:
            InputError: There is no traffic.
        """
        if self._beam is None:
            raise ArgumentError(
                "there is no traffic to copy: give an injection level", "injection_db"
            )
        link, other = self.link, copy.copy(self)
        other.link = Link(
            sample_rate_hz=link.sample_rate_hz,
            chip_rate_hz=link.chip_rate_hz,
            delay_s=link.delay_s + self.plan.length / link.chip_rate_hz,
        )
        other._shape, other._noise_power = self._beam.copy_at, 0.0
        longer = (self.periods + 2) / self.periods / (1 + link.clock_error_ppm * 1e-6)
        other._sent = other.sample_count = round(self._sent * longer)
        return other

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


def _chip_shape(
    plan: Plan, gains: ComplexArray, filters: ElementFilters, may_hold: bool
) -> tuple[Shape, float, float]:
    """The baseband signal as a function of time in chips, its power, and one element's."""
    length = plan.length
    chips = superpose(plan, gains)
    is_unfiltered = filters.bandwidth is None and not filters.differ
    if may_hold and is_unfiltered and filters.samples_per_chip.is_integer():
        # As a generator plays it: each chip is held for whole samples.
        half = 0.5 / filters.samples_per_chip
        power = float(np.mean(np.abs(chips) ** 2))
        return lambda time: chips[(time + half).astype(np.int64) % length], power, 1.0

    size = _STEPS_PER_CHIP * length
    harmonic = np.rint(np.fft.fftfreq(size) * size).astype(np.int64)
    frequency = harmonic / length
    pulse = np.sinc(frequency) * filters.shared(frequency) * np.exp(-1j * np.pi * frequency)
    lines = _lines(plan, gains, filters, harmonic, pulse) * pulse / length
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
    filters: ElementFilters,
    harmonic: NDArray[np.int64],
    pulse: ComplexArray,
) -> ComplexArray:
    """The harmonics of all elements' chips, sent as impulses."""
    if not filters.differ:
        return np.fft.fft(superpose(plan, gains))[harmonic % plan.length]
    lines = np.zeros(len(harmonic), np.complex128)
    passed = np.flatnonzero(np.abs(pulse) > 1e-6)
    kept = harmonic[passed]
    for element, gain in enumerate(gains):
        code = np.fft.fft(plan.chips(element + 1))[kept % plan.length]
        lines[passed] += gain * code * filters.own(element, kept / plan.length)
    return lines
