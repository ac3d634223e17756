"""The carrier and the timing of consecutive periods, and how measurements correct them.

Every cell of periods has a phase and a timing of its own, so a break needs no special treatment
here. Only the frequency and the period's length are shared, and they are measured from the steps
between neighbouring cells. A break is one outlying step.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from arraycal.arrays import BoolArray, FloatArray, IntArray
from arraycal.estimation.spectra import wrapped
from arraycal.receiver.tuning import MAX_CLOCK_ERROR, Tuning

# A step is a break if it is this many sigmas from its neighbours. Noise does that once in a
# million.
_BREAK_SIGMAS = 5.0
# A smaller step in timing is no loss of samples at any rate that radios use.
_LEAST_BREAK_CHIPS = 0.03
# Acquisition leaves the timing to slide by up to half a chip over its span.
_ACQUIRED_SLIDE_CHIPS = 0.5
# A drift is believed at this many sigmas. One that is missed at that costs no tracking.
_DRIFT_SIGMAS = 3.0
# A median of five steps ignores the two that one damaged period gives.
_NEIGHBOURING_STEPS = 5
# The frequency is carried forward from this many periods, which averages their wander.
_RECENT_PERIODS = 128


@dataclass(frozen=True)
class Track:
    """Times are in samples, phases in cycles, and frequencies in cycles a sample.

    Attributes:
        middle: The middle of the window from which each period is taken.
        period: How long a period lasts.
        origin: For each window, a time at which the template's period starts.
        phase: The carrier's phase in the middle of each.
        frequency: Its slope there.
        drift: The slope of the frequency.
    """

    middle: FloatArray
    period: float
    origin: FloatArray
    phase: FloatArray
    frequency: FloatArray
    drift: float = 0.0

    def __len__(self) -> int:
        return len(self.middle)

    def __getitem__(self, chosen: slice | BoolArray | IntArray) -> "Track":
        return replace(self, **{name: getattr(self, name)[chosen] for name in _ARRAYS})

    def continued(self, middle: FloatArray) -> "Track":
        """The prediction for windows that all lie after this track, or all before it."""
        later = not len(middle) or middle[0] > self.middle[-1]
        recent = self[-_RECENT_PERIODS:] if later else self[:_RECENT_PERIODS]
        end = -1 if later else 0
        latest = np.median(recent.frequency + self.drift * (self.middle[end] - recent.middle))
        ahead = middle - self.middle[end]
        frequency = latest + self.drift * ahead
        phase = self.phase[end] % 1 + (latest + frequency) / 2 * ahead
        origin = self.origin[end] + self.period * np.rint(ahead / self.period)
        return Track(middle, self.period, origin, phase, frequency, self.drift)

    def widened(self, before: FloatArray, after: FloatArray) -> "Track":
        """This track, between its predictions for the windows `before` it and `after` it."""
        return joined(self.continued(before), self, self.continued(after), like=self)


_ARRAYS = ("middle", "origin", "phase", "frequency")


def joined(*tracks: Track, like: Track) -> Track:
    """The tracks one after another, with the period and the drift of `like`."""
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(t, name) for t in tracks]) for name in _ARRAYS
    }
    return replace(like, **arrays)


@dataclass(frozen=True)
class Errors:
    """How far each cell, a few consecutive periods, is from its track.

    Attributes:
        starts: Each cell's first period.
        phase: In cycles.
        lateness: In chips.
        found: Where these two were measured. Elsewhere they are 0.
        trusted: Where they are good enough to measure the frequency and the period by.
        phase_sigma: What noise gives a usual cell's phase.
        lateness_sigma: And its lateness.
    """

    starts: IntArray
    phase: FloatArray
    lateness: FloatArray
    found: BoolArray
    trusted: BoolArray
    phase_sigma: float
    lateness_sigma: float


def corrected(track: Track, errors: Errors, tuning: Tuning) -> Track:
    """The track that `errors` point to."""
    if not errors.found.any():
        return track
    chip, count = tuning.samples_per_chip, len(track)
    sizes = np.diff(errors.starts, append=count)
    # A cell is carried by one of its periods, and the measurement is of the cell's own middle.
    carriers = errors.starts + sizes // 2
    time = np.add.reduceat(track.middle, errors.starts) / sizes
    ahead = (track.phase - _integral(track.frequency, track.middle))[carriers] + errors.phase
    origin = track.origin[carriers] + errors.lateness * chip

    slide = wrapped(np.diff(origin), track.period) / chip
    unbroken = errors.trusted[1:] & errors.trusted[:-1]
    tolerance = _BREAK_SIGMAS * np.sqrt(2) * errors.lateness_sigma + _LEAST_BREAK_CHIPS
    possible = 2 * MAX_CLOCK_ERROR * tuning.plan.length * np.diff(carriers)
    unbroken &= np.abs(slide) < np.minimum(possible, 3 * _ACQUIRED_SLIDE_CHIPS) + tolerance
    if unbroken.any():
        unbroken &= np.abs(slide - np.median(slide[unbroken])) < tolerance
    period = _period(track, time, slide, unbroken, errors.lateness_sigma, tuning)
    frequency, drift = _frequency(track, time, np.diff(ahead), unbroken, errors.phase_sigma)

    # Each period follows its own cell or, where that holds no signal, the last one that did.
    found = np.flatnonzero(errors.found)
    cell = found[
        np.maximum(np.searchsorted(errors.starts[found], np.arange(count), "right") - 1, 0)
    ]
    old, new = (_integral(values, track.middle) for values in (track.frequency, frequency))
    phase = ahead[cell] + new - np.interp(time, track.middle, new - old)[cell]
    later = np.arange(count) - carriers[cell]
    stretch = (period - track.period) * ((track.middle - time[cell]) / period)
    origin = origin[cell] + later * track.period + stretch
    # The transform takes its origin at the window, so one far from there would feel the period.
    origin = track.middle + wrapped(origin - track.middle, track.period)
    return Track(track.middle, period, origin, phase, frequency, drift)


def _integral(frequency: FloatArray, time: FloatArray) -> FloatArray:
    return np.append(0, np.cumsum((frequency[1:] + frequency[:-1]) / 2 * np.diff(time)))


def pooled_slope(x: FloatArray, steps: FloatArray, unbroken: BoolArray) -> tuple[float, float]:
    """The sums of xy and xx for one slope through runs that each have a level of their own."""
    run = np.append(0, np.cumsum(~unbroken))
    x = x - (np.bincount(run, x) / np.bincount(run))[run]
    return float(x @ np.append(0, np.cumsum(steps * unbroken))), float(x @ x)


def _period(
    track: Track,
    time: FloatArray,
    slide: FloatArray,
    unbroken: BoolArray,
    sigma: float,
    tuning: Tuning,
) -> float:
    """Few noisy periods say little about the clock, so the nominal rate has a weight too."""
    if not unbroken.any():
        return track.period
    moment, spread = pooled_slope(time / track.period, slide * tuning.samples_per_chip, unbroken)
    weight = (sigma / (MAX_CLOCK_ERROR / 2 * tuning.plan.length)) ** 2
    return track.period + (moment + weight * (tuning.period - track.period)) / (spread + weight)


def _frequency(
    track: Track, time: FloatArray, steps: FloatArray, unbroken: BoolArray, sigma: float
) -> tuple[FloatArray, float]:
    """Each period's frequency, and the drift: a straight line, and the wander about it."""
    chosen = np.flatnonzero(unbroken)
    if not len(chosen):
        return track.frequency, track.drift
    # As in a Costas loop, half a cycle is no error: it is data on the carrier.
    steps, lasts = wrapped(steps[chosen], 0.5), np.diff(time)[chosen]
    when = time[chosen] + lasts / 2
    used = np.diff(np.interp(time, track.middle, _integral(track.frequency, track.middle)))[chosen]
    measured, noise = (used + steps) / lasts, np.sqrt(2) * sigma / lasts.mean()
    if len(chosen) >= _NEIGHBOURING_STEPS:
        slope = np.median(np.diff(measured) / np.diff(when))
        level = measured - slope * when
        away = np.abs(level - ndimage.median_filter(level, _NEIGHBOURING_STEPS, mode="mirror"))
        # Twice the median, since one step in five is its own neighbours' median.
        usual = away <= _BREAK_SIGMAS * max(noise, 2 * np.median(away))
        when, measured = when[usual], measured[usual]

    since, mean = when - when.mean(), measured.mean()
    drift = track.drift
    if len(when) > 1:
        drift = float(since @ (measured - mean) / (since @ since))
        rest = measured - mean - drift * since
        variance = max(noise**2, rest @ rest / max(len(rest) - 2, 1))
        drift *= drift**2 * (since @ since) > _DRIFT_SIGMAS**2 * variance
    wander = np.interp(track.middle, when, measured - mean - drift * since)
    wander *= np.abs(track.middle - np.clip(track.middle, when[0], when[-1])) <= lasts.max()
    return mean + drift * (track.middle - when.mean()) + wander, drift
