"""Equalisers: an FIR filter to put in front of each element, which makes all of them alike.

Each filter is the weighted least-squares fit to the inverse of its element's response, under a
bound on its gain outside the measured band. The bound's Lagrange multipliers are further weights,
which pull the gain toward zero, and are found by raising them wherever the bound is passed.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft, interpolate, linalg

from arraycal.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from arraycal.beam.corrections import MAX_BOOST_DB, check_word_width, corrections
from arraycal.errors import ArgumentError, NoResultError
from arraycal.estimation.calibration import DB_PER_NEPER
from arraycal.estimation.measurement import name_elements
from arraycal.estimation.response import NULL_DB, Response
from arraycal.estimation.spectra import power

MAX_TAPS = 1024
OUT_OF_BAND_DB = 1.0
"""No filter's gain outside the band is more than this above its highest inside."""

# The top tenth of the filters' own band is left for a fractional delay to turn round in.
_USABLE_RATE = 0.45
# The errors are stated over this many chip rates on each side, where every usable pulse is strong.
_CORE = 0.4
# Where the taps are too few for the whole band, its edges give way first.
_EDGE_WEIGHT = 0.2
# Outside the band, a filter is drawn toward a plain weight and delay, this hard against 1 inside.
_OUTSIDE_WEIGHT = 1e-5
# The latency is chosen with a pull about as strong as the bound's. From 1e-4 to 1e-3 serves.
_LATENCY_OUTSIDE_WEIGHT = 2e-4
_MOST_ROUNDS = 200
# By default the taps are doubled until the design's error is this share of the measurement's noise,
# or is so small (0.01 dB) that nobody would pay for more.
_CHOSEN_TAPS = (15, 31, 63, 127, 255)
_NOISE_SHARE, _SMALL_ERROR = 0.5, 1e-3
# A response within this many sigmas of zero may be a null.
_NULL_SIGMAS = 3.0
# The latency and the length are chosen on at most so many elements.
_TRIED_ELEMENTS = 64
_POINTS_PER_TAP, _LEAST_BAND_POINTS, _MOST_POINTS = 8, 256, 2**15


@dataclass(frozen=True, eq=False, kw_only=True)
class Equalisers:
    """One FIR filter for each element: `y[n] = sum_k taps[v, k] * x[n - k]`, at baseband.

    They replace any corrections that were applied before.

    Attributes:
        taps: Complex (V, N). No filter's gain passes 1 at any frequency. A row is 0 for an
            element that is dead, unsteady, or lost in the noise.
        sample_rate_hz: The rate at which the filters run.
        latency_samples: The delay that they add to the reference.
        band_hz: The lowest and highest distance from the carrier that they equalise.
        gain_error_db: What the filters' length and limits leave of each element's mismatch (V,),
            as an RMS within 0.4 chip rates of the carrier. The measurement's noise comes on top.
        phase_error_deg: The same for phase.
        warnings: Which elements could not be equalised in full, and why.
    """

    taps: ComplexArray
    sample_rate_hz: float
    latency_samples: int
    band_hz: tuple[float, float]
    gain_error_db: FloatArray
    phase_error_deg: FloatArray
    warnings: tuple[str, ...]

    @property
    def latency_s(self) -> float:
        """The latency in seconds."""
        return self.latency_samples / self.sample_rate_hz

    def summary(self) -> dict[str, Any]:
        """What a result's JSON says of the filters. The errors are the RMS over the elements."""
        return {
            "tap_count": self.taps.shape[1],
            "sample_rate_hz": self.sample_rate_hz,
            "latency_samples": self.latency_samples,
            "latency_s": self.latency_s,
            "band_hz": self.band_hz,
            "gain_error_db": math.sqrt(np.nanmean(self.gain_error_db**2)),
            "phase_error_deg": math.sqrt(np.nanmean(self.phase_error_deg**2)),
        }

    def at(self, frequencies_hz: FloatArray) -> ComplexArray:
        """The filters' gains (V, F) at `frequencies_hz` from the carrier, without the latency."""
        delays_s = (np.arange(self.taps.shape[1]) - self.latency_samples) / self.sample_rate_hz
        return self.taps @ np.exp(-2j * np.pi * np.outer(delays_s, frequencies_hz))

    def words(self, width: int = 16) -> IntArray:
        """The taps as signed words (V, N, 2), I then Q, in which 2^(`width`-1) - 1 stands for 1."""
        check_word_width(width)
        scaled = self.taps * (2 ** (width - 1) - 1)
        return np.rint(np.stack([scaled.real, scaled.imag], axis=-1)).astype(np.int64)


def design_equalisers(
    response: Response,
    sample_rate_hz: float,
    taps: int | None = None,
    *,
    max_boost_db: float = MAX_BOOST_DB,
) -> Equalisers:
    """The filters that give every element the reference's gain, phase and delay across the band.

    A null is not inverted: where an element is over 12 dB under its own median, or is lost in the
    noise, its filter's gain stops rising and falls with it.

    Args:
        response: From `measure_response`.
        sample_rate_hz: The rate at which the filters will run.
        taps: The length of each, up to 1,024. By default, the first of 15, 31, 63, 127 and 255
            whose error is small beside the measurement's noise.
        max_boost_db: How far under the median element the array may be turned down.

    Returns:
        The filters, their common latency, and the error that they leave.

    Raises:
        InputError: The length or the rate is out of range.
        NoResultError: No element is known well enough to equalise.
    """
    check_design(response.chip_rate_hz, sample_rate_hz, taps)
    plain = corrections(response.calibration, max_boost_db=max_boost_db)
    live = (plain.weights != 0) & np.isfinite(response.values).all(axis=1)
    if not live.any():
        raise NoResultError("no element's response is known, so none can be equalised")
    rows = np.flatnonzero(live)
    tried = rows[:: -(-len(rows) // _TRIED_ELEMENTS)]
    for count in _CHOSEN_TAPS if taps is None else (taps,):
        grid = _Grid(response, plain.weights, sample_rate_hz, count)
        goals = [grid.goal(row) for row in tried]
        latency = grid.best_latency(goals)
        if taps is None:
            errors = [grid.error(goal, grid.solve(goal, latency), latency) for goal in goals]
            if _rms(np.abs(errors)) <= max(_NOISE_SHARE * grid.noise(tried), _SMALL_ERROR):
                break

    filters = np.zeros((len(live), count), np.complex128)
    left, peak = np.full(len(live), np.nan * (1 + 1j)), 0.0
    limited = np.zeros(len(live), bool)
    for row in rows.tolist():
        goal = grid.goal(row)
        filters[row] = grid.solve(goal, latency)
        left[row], limited[row] = grid.error(goal, filters[row], latency), goal.is_limited
        peak = max(peak, float(np.abs(fft.fft(filters[row], 64 * count)).max()))
    is_short = _rms(np.abs(left[live & ~limited])) > max(2 * grid.noise(rows), 3 * _SMALL_ERROR)
    return Equalisers(
        # A peak between two of the frequencies that were looked at is under 0.1 % higher.
        taps=filters / (1.001 * peak),
        sample_rate_hz=float(sample_rate_hz),
        latency_samples=latency,
        band_hz=grid.band_hz,
        gain_error_db=DB_PER_NEPER * left.real,
        phase_error_deg=np.degrees(left.imag),
        warnings=(*plain.warnings, *_warnings(count, limited, is_short)),
    )


def check_design(chip_rate_hz: float, sample_rate_hz: float, taps: int | None) -> None:
    """Refuse a rate or a length that `design_equalisers` cannot use."""
    if taps is not None and not (isinstance(taps, int | np.integer) and 1 <= taps <= MAX_TAPS):
        raise ArgumentError(
            f"an equaliser has from 1 to {MAX_TAPS:,} taps, not {taps}", "equaliser_taps"
        )
    if not chip_rate_hz / 4 <= sample_rate_hz <= 256 * chip_rate_hz:
        raise ArgumentError(
            f"the equalisers' rate must be from a quarter of the chip rate to 256 times it, not "
            f"{sample_rate_hz:g} Hz",
            "equaliser_rate",
        )


@dataclass(frozen=True, eq=False)
class _Goal:
    """What one filter should do, before the latency.

    Attributes:
        wanted: Its response at every frequency of the grid.
        weights: How much each counts; 0 outside the band.
        exact: What would equalise the element exactly, in the core of the band.
        is_limited: Whether a null keeps `wanted` from that.
    """

    wanted: ComplexArray
    weights: FloatArray
    exact: ComplexArray
    is_limited: bool


class _Grid:
    """The frequencies on which filters of one length are designed, in the order of an FFT."""

    def __init__(
        self, response: Response, weights: ComplexArray, rate_hz: float, taps: int
    ) -> None:
        self._response, self._weights, self._taps = response, weights, taps
        measured = response.frequencies_hz
        edge_hz = _USABLE_RATE * rate_hz
        self.band_hz = (max(float(measured[0]), -edge_hz), min(float(measured[-1]), edge_hz))
        fine = max(_LEAST_BAND_POINTS, len(measured)) * rate_hz / np.ptp(measured)
        size = 2 ** math.ceil(math.log2(max(_POINTS_PER_TAP * taps, min(fine, _MOST_POINTS))))
        self._hz = fft.fftfreq(size, 1 / rate_hz)
        self._turn = -2j * np.pi * fft.fftfreq(size)
        self._inside = (self._hz >= self.band_hz[0]) & (self._hz <= self.band_hz[1])
        self._core = self._inside & (np.abs(self._hz) <= _CORE * response.chip_rate_hz)
        # The band's edges are noisy, so they count for less.
        noisy = response.sigmas[np.nan_to_num(response.sigmas).any(axis=1)]
        usual = np.median(noisy, axis=0) if len(noisy) else np.ones(len(measured))
        self._trust = np.interp(self._hz, measured, (usual.min() / usual) ** 2) * self._inside
        self._trust[~self._core] *= _EDGE_WEIGHT

    def noise(self, rows: IntArray) -> float:
        """The RMS of the measurement's complex error in the core of the band."""
        response = self._response
        core = np.abs(response.frequencies_hz) <= _CORE * response.chip_rate_hz
        return math.sqrt(2) * float(np.median(response.sigmas[rows][:, core].mean(axis=1)))

    def goal(self, row: int) -> _Goal:
        """The goal of one element's filter."""
        response, calibration = self._response, self._response.calibration
        measured, inside = response.frequencies_hz, self._inside
        direct = 10 ** (calibration.gain_db[row] / 20) * np.exp(
            1j * np.radians(calibration.phase_deg[row])
        )
        values = response.values[row] / direct
        own = np.ones(len(self._hz), np.complex128)
        own[inside] = interpolate.make_interp_spline(measured, values, 5)(self._hz[inside])
        noise = np.interp(self._hz, measured, response.sigmas[row] * np.abs(values))
        least = np.maximum(np.median(np.abs(values)) / 10 ** (NULL_DB / 20), _NULL_SIGMAS * noise)
        inverse = own.conj() / np.maximum(power(own), least**2)
        # The strongest path's delay and gain serve outside the band.
        delays_s = fft.fftfreq(16 * len(measured), measured[1] - measured[0])
        delay_s = delays_s[np.abs(fft.ifft(values, len(delays_s))).argmax()]
        path = np.mean(values * np.exp(2j * np.pi * measured * delay_s))
        outside = np.exp(2j * np.pi * self._hz * delay_s) * path.conj() / power(values).mean()
        return _Goal(
            wanted=self._weights[row] * np.where(inside, inverse, outside),
            weights=self._trust * power(own) / power(values).mean(),
            exact=self._weights[row] / own[self._core],
            is_limited=bool((np.abs(own) < least)[self._core].any()),
        )

    def best_latency(self, goals: list[_Goal]) -> int:
        """The latency with the least error. Echoes come late, so it is often before the middle."""
        weights = np.where(self._inside, self._trust, _LATENCY_OUTSIDE_WEIGHT)
        column = fft.ifft(weights)[: self._taps]
        factor = linalg.cholesky(linalg.toeplitz(column), lower=True)
        latencies = np.arange(0, self._taps, -(-self._taps // 64))
        lags = np.arange(self._taps)[:, None] - latencies
        explained = np.zeros(len(latencies))
        for goal in goals:
            right = fft.ifft(weights * goal.wanted)[lags]
            parts = linalg.solve_triangular(factor, right, lower=True, check_finite=False)
            explained += power(parts).sum(axis=0) / (weights @ power(goal.wanted))
        return int(latencies[explained.argmax()])

    def solve(self, goal: _Goal, latency: int) -> ComplexArray:
        """The filter. If none keeps the bound outside the band, it is a plain weight."""
        inside, weights = self._inside, goal.weights + _OUTSIDE_WEIGHT
        right = fft.ifft(weights * goal.wanted * np.exp(self._turn * latency))[: self._taps]
        highest, pulls = np.abs(goal.wanted[inside]).max(), _OUTSIDE_WEIGHT * 0.01 * ~inside
        for _ in range(_MOST_ROUNDS):
            taps = linalg.solve_toeplitz(fft.ifft(weights + pulls)[: self._taps], right)
            gains = np.abs(fft.fft(taps, len(weights)))
            top = min(highest, gains[inside].max())
            # The grid can miss a peak by a little, for which a tenth of the bound is kept back.
            if gains[~inside].max() <= 10 ** (0.9 * OUT_OF_BAND_DB / 20) * top:
                return taps
            pulls *= np.clip((gains / top) ** 2, 0.5, 4)
        plain = np.zeros(self._taps, np.complex128)
        plain[latency] = goal.wanted[0]
        return plain

    def error(self, goal: _Goal, taps: ComplexArray, latency: int) -> complex:
        """The RMS errors that a filter leaves, as nepers + j radians."""
        got = (fft.fft(taps, len(self._hz)) * np.exp(-self._turn * latency))[self._core]
        logs = np.log(got / goal.exact + 1e-300)
        return complex(_rms(logs.real), _rms(logs.imag))


def _rms(values: FloatArray) -> float:
    return float(np.sqrt(np.mean(values**2))) if len(values) else 0.0


def _warnings(taps: int, limited: BoolArray, is_short: bool) -> Iterator[str]:
    if limited.any():
        yield (
            f"the equaliser of {name_elements(limited)} is limited where the response has a null "
            "or is lost in the noise"
        )
    if is_short:
        yield (
            f"with {taps:,} tap{'s' * (taps > 1)}, the equalisers leave more error than the "
            "measurement has: use more taps, or run them at a lower rate"
        )
