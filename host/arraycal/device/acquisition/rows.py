"""Captures at two chip timings, and the fold that they make once they are aligned."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from arraycal.arrays import ComplexArray, FloatArray
from arraycal.codes.plan import Plan
from arraycal.device.acquisition.matching import (
    Overlay,
    farthest_lag,
    harmonics,
    match,
    timing_error,
)
from arraycal.estimation import spectra
from arraycal.estimation.fold import Fold

# Each round cuts the error of the rows' levels by their SNR, which is over 10 where they match.
_LEVEL_ROUNDS = 4
# Over a few periods a slip is mostly noise, so one under this many sigmas is given as none.
_SLIP_SIGMAS = 3.0


class InterruptedCaptureError(Exception):
    """Captures were spoilt by a break in the signal. Acquisition tries again, or refuses."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Row:
    """One capture.

    Attributes:
        samples: The mean period, every half chip (2L,), in ADC counts.
        span_chips: What each sample is the mean of: half a chip, or a whole one.
        periods: How many were added.
        period_s: How long each lasts.
        time_s: When it was taken.
        delay_chips: From the receiver's time zero to the start of the first sample.
        offset_hz: The carrier's distance from the IF.
        drift_hz_per_s: How fast that was changing.
        clipped_share: The share of ADC samples at full scale.
        cycles: How many whole cycles a period of `offset_hz` the host has taken out.
        start: Which start of the hold loop it follows. Delays compare only within one.
    """

    samples: ComplexArray
    span_chips: float
    periods: int
    period_s: float
    time_s: float
    delay_chips: float
    offset_hz: float
    drift_hz_per_s: float
    clipped_share: float
    cycles: int = 0
    start: int = 0

    @cached_property
    def harmonics(self) -> ComplexArray:
        """Its 2L harmonics, with time zero in the middle of the first sample."""
        return harmonics(self.samples)

    def retuned(self, cycles: int) -> "Row":
        """The row that an oscillator higher by whole `cycles` a period would have given."""
        turns = cycles * np.arange(len(self.samples)) / len(self.samples)
        samples = self.samples * np.exp(-2j * np.pi * turns)
        offset_hz = self.offset_hz + cycles / self.period_s
        return replace(self, samples=samples, offset_hz=offset_hz, cycles=self.cycles + cycles)


class Stack:
    """Rows of one signal.

    Attributes:
        rows: In the order of time.
        lags: How many chips later than in the first row the signal lies in each.
        latest: How the last row matched those before it.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.rows: list[Row] = []
        self.lags: list[float] = []
        self.latest = Overlay(0.0, np.inf, 1 + 0j, 1.0, 0.0)
        self._lag_sigma = 0.0
        self._aligned: list[ComplexArray] = []
        self._total = np.zeros(2 * plan.length, np.complex128)
        self._weights = spectra.chip_filter(plan.length) ** 2
        self._weights /= self._weights.max()

    @property
    def periods(self) -> int:
        """The periods in all the rows."""
        return sum(row.periods for row in self.rows)

    @property
    def lag_zero_chips(self) -> float:
        """The delay of a code whose pulse peaks at the fold's lag 0, the first sample's middle."""
        return self.rows[0].delay_chips + self.rows[0].span_chips / 2 - 0.5

    def compare(self, row: Row, reach_chips: float = np.inf) -> Overlay:
        """How `row` lies against the rows so far."""
        reach_chips = min(reach_chips, farthest_lag(self.plan))
        return match(self._total, row.harmonics, self._weights, reach_chips)

    def add(self, rows: Sequence[Row]) -> bool:
        """Add `rows`, which follow each other with no break. False if any is of another signal."""
        for index, row in enumerate(rows):
            if self.rows:
                # An evenly spaced plan also matches itself an element further on.
                found = self.compare(row, abs(self.lags[-1]) + 1 if index else np.inf)
                if not found.is_real:
                    return False
                self.latest = found
                self._lag_sigma = max(self._lag_sigma, found.lag_sigma / np.sqrt(2))
            lag, turn = self.latest.lag, self.latest.turn
            ramp = np.exp(2j * np.pi * spectra.frequencies(self.plan.length) * lag)
            self.rows.append(row)
            self.lags.append(lag)
            self._aligned.append(row.harmonics * ramp / turn)
            self._total += row.periods * self._aligned[-1]
        return True

    def fold(self) -> Fold:
        """The rows at one phase, timing and level, each weighted by its periods and its power."""
        rows, periods = self._levelled()
        times = np.array([row.time_s / row.period_s for row in self.rows])
        fold = Fold(self.plan.length)
        valid = np.ones(rows.shape[1], bool)
        fold.add(rows.astype(np.complex64), valid, periods, times - times[0])
        return fold

    def from_chip(self, chip: int, cycles: int) -> tuple[ComplexArray, FloatArray]:
        """The rows' samples from the first one's `chip` on, at one level, and their weights.

        Their carrier is raised by whole `cycles` a period.
        """
        rows = np.array(
            [
                np.roll(row.retuned(cycles).samples, -2 * (chip + round(lag)))
                for row, lag in zip(self.rows, self.lags, strict=True)
            ]
        )
        levels, weights = self._levels(harmonics(rows))
        return rows / levels[:, None], weights

    def timing_error(self) -> float:
        """About how many chips later than the first row's edges the signal's lie."""
        return timing_error(self._total, self.rows[0].span_chips)

    def slip(self) -> float:
        """The chips a second by which the signal's delay grows, or 0 if that is not clear."""
        starts = np.array([row.start for row in self.rows])
        times = np.array([row.time_s for row in self.rows])
        delays = np.array([row.delay_chips for row in self.rows]) + self.lags
        delays = np.unwrap(delays, period=self.plan.length)
        times -= [times[starts == start].mean() for start in starts]
        slope, sigma = times @ delays / (times @ times), self._lag_sigma / np.sqrt(times @ times)
        return float(slope) if abs(slope) > _SLIP_SIGMAS * sigma else 0.0

    def noise(self) -> float:
        """A harmonic's variance in one period, from what the first two rows differ by.

        An element that changes moves one lag, and a fade or a jump within a row moves them all. So
        this takes the median lag, and leaves the first kind of fault for the verdict to name.
        """
        (first, second, *_), periods = self._levelled()
        step = (first - second) / np.sqrt(np.sum(1 / periods[:2]))
        if not self.plan.family.delayed:
            return float(self._weights @ spectra.power(step) / self._weights.sum())
        matched = spectra.code_spectrum(self.plan).conj() * np.sqrt(self._weights)
        lags = spectra.power(spectra.profile(step * matched, 2))
        return float(np.median(lags) / np.log(2) / spectra.power(matched).sum())

    def _levels(self, rows: ComplexArray) -> tuple[ComplexArray, FloatArray]:
        """The complex level of each row, given as harmonics, and the periods that it is worth.

        The levels are the first singular vector of rows of equal noise. A fit of each row to
        another would shrink it by that one's noise.
        """
        periods = np.array([row.periods for row in self.rows])
        levels = rows @ (self._weights * rows[0].conj())
        for _ in range(_LEVEL_ROUNDS):
            levels = rows @ (self._weights * ((periods * levels.conj()) @ rows).conj())
            levels /= np.sqrt(np.average(spectra.power(levels), weights=periods))
        return levels, periods * spectra.power(levels)

    def _levelled(self) -> tuple[ComplexArray, FloatArray]:
        rows = np.array(self._aligned)
        levels, periods = self._levels(rows)
        return rows / levels[:, None], periods
