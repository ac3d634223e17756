"""An array in service: a steered, modulated beam, with each element's code added to it.

    element v sends  own_v * amplifier(gain_v * (steering_v * traffic + chip_v))

Time is in the transmitter's chips, and a chip has unit amplitude. The signal is made on a fine
grid, a piece at a time, from symbols that depend only on the seed and on their own number.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage, signal

from arraycal.arrays import ComplexArray, FloatArray
from arraycal.codes.plan import Plan
from arraycal.errors import ArgumentError
from arraycal.theory.traffic import ROLLOFF, check_traffic, traffic_spectrum
from arraycal_sim.channel.filters import ElementFilters

Modulation = Literal["bpsk", "qpsk", "16qam", "gaussian"]

# A cubic spline through this many points a symbol, and a chip, is right to 90 dB.
_GRID_POINTS = 8
_PIECE_POINTS = 2**15
_PAGE_SYMBOLS = 2**12
# The pulse is cut where it is 70 dB down, and the link's own filter rings for less than this.
_PULSE_SYMBOLS = 24
_RINGING_CHIPS = 32


@dataclass(frozen=True, eq=False, kw_only=True)
class Traffic:
    """What an array sends besides its codes: symbols with a root-raised-cosine pulse of 0.35.

    Attributes:
        injection_db: The power of an element's code against its traffic, such as -30.
        symbol_rate_hz: By default the chip rate. The traffic is 1.35 times as wide.
        modulation: `bpsk`, `qpsk`, `16qam`, or `gaussian`, which stands for OFDM.
        steering: What multiplies each element's traffic (V,), the path to the probe included. By
            default 1, which aims the beam at the probe.
        backoff_db: How far an average amplifier's input lies under saturation, in Rapp's model
            with a smoothness of 2. By default the amplifiers are linear.

    Raises:
        InputError: The modulation is unknown, or the back-off is out of range.
    """

    injection_db: float
    symbol_rate_hz: float | None = None
    modulation: Modulation = "qpsk"
    steering: ArrayLike | None = None
    backoff_db: float | None = None

    def __post_init__(self) -> None:
        if self.modulation not in get_args(Modulation):
            known = ", ".join(get_args(Modulation))
            raise ArgumentError(f"the modulation must be one of {known}", "modulation")
        if not -20 <= (self.backoff_db or 0) <= 100:
            raise ArgumentError("the back-off must be from -20 to 100 dB", "backoff_db")


def line_steering(elements: int, angle_deg: float) -> ComplexArray:
    """Steers a line with half-wave spacing `angle_deg` away from a probe at its broadside."""
    return np.exp(-1j * np.pi * math.sin(math.radians(angle_deg)) * np.arange(elements))


class TrafficBeam:
    """What the traffic adds to the codes at the probe, the amplifiers' distortion of both included.

    Attributes:
        gains: What a code meets on average: each element's gain, less its compression.
        sidelobe_db: The beam toward the probe, against the peak of an ideal one.
        power: That of the traffic at the probe.
    """

    def __init__(
        self, traffic: Traffic, plan: Plan, gains: ComplexArray, filters: ElementFilters, seed: int
    ) -> None:
        self._traffic, self._plan, self._gains = traffic, plan, gains
        self._filters, self._seed = filters, seed
        rate = (traffic.symbol_rate_hz or filters.chip_rate_hz) / filters.chip_rate_hz
        check_traffic(traffic.injection_db, rate)
        if (1 + ROLLOFF) * rate > filters.samples_per_chip:
            raise ArgumentError(
                f"the traffic is {(1 + ROLLOFF) * rate * filters.chip_rate_hz:.6g} Hz wide, which "
                "the sample rate cannot hold: lower its symbol rate",
                "symbol_rate_hz",
            )
        steering = _unit_steering(traffic.steering, plan.elements)
        self._weights = steering * 10 ** (-traffic.injection_db / 20)
        self._points = math.ceil(_GRID_POINTS * max(1, 1 / rate))
        self._step = 1 / (rate * self._points)
        self._piece = _PIECE_POINTS // self._points * self._points
        reach = 2 * (_RINGING_CHIPS + filters.longest_chips)
        self._margin = math.ceil(reach * rate) * self._points
        self._pulse = _pulse(self._points)
        size = fft.next_fast_len(self._piece + 2 * self._margin)
        self._frequency = fft.fftfreq(size, self._step)
        self._linear = sum(
            weight * gain * filters.own(element, self._frequency)
            for element, (weight, gain) in enumerate(zip(self._weights, gains, strict=True))
        )
        power = np.abs(gains) ** 2
        usual = np.mean(power[power > 0] if power.any() else 1) * (1 + np.abs(self._weights) ** 2)
        self._saturation = usual.mean() * 10 ** ((traffic.backoff_db or 0) / 10)
        self._table = lru_cache(maxsize=2)(self._received)
        self._copy_table = lru_cache(maxsize=2)(self._sent)

        self.gains = gains if traffic.backoff_db is None else self._compressed_gains()
        peak = plan.elements * math.sqrt(power.mean()) or 1.0
        self.sidelobe_db = 20 * math.log10(abs(steering @ self.gains) / peak + 1e-15)
        self.power = float(
            np.mean(np.abs(self.at(self._step * np.arange(self._piece, dtype=float))) ** 2)
        )

    def at(self, chips: FloatArray) -> ComplexArray:
        """What the probe receives at these times, besides the linear elements' codes."""
        return self._read(self._table, chips)

    def copy_at(self, chips: FloatArray) -> ComplexArray:
        """The traffic itself, of unit power, as its operator has it."""
        return self._read(self._copy_table, chips)

    def _read(self, table: Callable[[int], ComplexArray], chips: FloatArray) -> ComplexArray:
        pieces, places = np.divmod(chips / self._step, self._piece)
        values = np.empty(len(chips), np.complex128)
        for piece in np.unique(pieces):
            own = pieces == piece
            values[own] = ndimage.map_coordinates(
                table(int(piece)), [places[own] + self._margin], prefilter=False
            )
        return values

    def _sent(self, piece: int) -> ComplexArray:
        return ndimage.spline_filter1d(self._modulated(piece), output=np.complex128)

    def _received(self, piece: int) -> ComplexArray:
        traffic, frequency = self._modulated(piece), self._frequency
        fade = signal.windows.tukey(len(traffic), self._margin / len(traffic))
        lines = fft.fft(traffic * fade, len(frequency)) * self._linear
        if self._traffic.backoff_db is not None:
            edges = piece * self._piece - self._margin + np.arange(len(traffic) + 1) - 0.5
            for element, gain in enumerate(self._gains):
                chips = _held(self._plan.chips(element + 1), edges * self._step)
                driven = gain * (self._weights[element] * traffic + chips)
                distortion = fft.fft((self._amplified(driven) - driven) * fade, len(frequency))
                lines += distortion * self._filters.own(element, frequency)
        received = fft.ifft(lines * self._filters.shared(frequency))
        return ndimage.spline_filter1d(received, output=np.complex128)

    def _amplified(self, values: ComplexArray) -> ComplexArray:
        drive = (values.real**2 + values.imag**2) / self._saturation
        return values / np.sqrt(np.sqrt(1 + drive * drive))

    def _compressed_gains(self) -> ComplexArray:
        """Half of what a chip's change of sign does to the output, over a piece of the traffic."""
        traffic, amplified = self._modulated(0), self._amplified
        changes = [
            np.mean(
                amplified(gain * (weight * traffic + 1)) - amplified(gain * (weight * traffic - 1))
            )
            for gain, weight in zip(self._gains, self._weights, strict=True)
        ]
        return np.array(changes, np.complex128) / 2

    def _modulated(self, piece: int) -> ComplexArray:
        """The traffic at the points of a piece and of its margins."""
        count, points = self._piece + 2 * self._margin, self._points
        first = (piece * self._piece - self._margin) // points - _PULSE_SYMBOLS
        symbols = self._symbols(first, count // points + 2 * _PULSE_SYMBOLS)
        return signal.upfirdn(self._pulse, symbols, points)[2 * _PULSE_SYMBOLS * points :][:count]

    def _symbols(self, first: int, count: int) -> ComplexArray:
        pages = range(first // _PAGE_SYMBOLS, (first + count) // _PAGE_SYMBOLS + 1)
        generators = (np.random.default_rng([self._seed, page % 2**63, 1]) for page in pages)
        symbols = np.concatenate([_page(rng, self._traffic.modulation) for rng in generators])
        return symbols[first % _PAGE_SYMBOLS :][:count]


def _page(rng: np.random.Generator, modulation: Modulation) -> ComplexArray:
    """Symbols of unit power."""
    if modulation == "gaussian":
        return rng.normal(0, math.sqrt(0.5), 2 * _PAGE_SYMBOLS).view(np.complex128)
    if modulation == "bpsk":
        return rng.choice([-1 + 0j, 1 + 0j], _PAGE_SYMBOLS)
    levels = np.array([-1.0, 1.0] if modulation == "qpsk" else [-3.0, -1.0, 1.0, 3.0])
    levels /= math.sqrt(2 * np.mean(levels**2))
    return rng.choice(levels, 2 * _PAGE_SYMBOLS).view(np.complex128)


def _pulse(points: int) -> FloatArray:
    """The root-raised-cosine pulse at `points` a symbol, which keeps the symbols' power."""
    reach = _PULSE_SYMBOLS * points
    whole = fft.ifft(np.sqrt(traffic_spectrum(fft.fftfreq(16 * reach, 1 / points)))).real
    return points * whole[np.arange(-reach, reach + 1)]


def _held(chips: ArrayLike, edges: FloatArray) -> FloatArray:
    """The mean of a repeating code of rectangular chips, from each of `edges` to the next."""
    sums = np.append(0, np.cumsum(chips, dtype=float))
    periods, within = np.divmod(edges, len(sums) - 1)
    areas = periods * sums[-1] + np.interp(within, np.arange(len(sums)), sums)
    return np.diff(areas) / np.diff(edges)


def _unit_steering(steering: ArrayLike | None, elements: int) -> ComplexArray:
    values = np.asarray(np.ones(elements) if steering is None else steering, np.complex128)
    if values.shape != (elements,) or not np.isfinite(values).all() or not values.any():
        raise ArgumentError(
            f"the beam needs {elements} finite weights, and not all of them zero", "steering"
        )
    return values / np.sqrt(np.mean(np.abs(values) ** 2))
