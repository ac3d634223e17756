"""Follows carrier and timing through the recording, and adds its periods up.

Each period is compared with a template, the mean of the first ones, so tracking needs neither the
gains nor the pulse. Periods are taken in batches: predict the track, measure its error in every
period, fit, and repeat until what is left cannot matter. The first batch grows by doubling from
the periods that acquisition used.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Polynomial

from arraycal.arrays import BoolArray, ComplexArray, FloatArray, Samples
from arraycal.estimation.fold import Fold
from arraycal.progress import Progress
from arraycal.receiver.acquisition import MAX_SPAN_SAMPLES, Detection
from arraycal.receiver.continuity import ContinuityCheck
from arraycal.receiver.discriminator import Errors, compare, denoised, interfered, row_noise
from arraycal.receiver.harmonics import EDGE_SAMPLES, Track, period_harmonics, turns
from arraycal.receiver.history import History
from arraycal.receiver.levels import LevelMeter
from arraycal.receiver.tuning import MIN_PERIODS, Tuning

BATCH_SAMPLES = 2**19
MIN_BATCH_PERIODS = 4
MAX_BATCH_PERIODS = 1024

_MAX_PASSES = 6
_CLOCK_SIGMA = 50e-6
_PROGRESS_SAMPLES = 2**25


@dataclass(frozen=True)
class _Batch:
    """Tracked periods: their harmonics, and the errors that were last measured on them."""

    track: Track
    rows: Samples
    valid: BoolArray
    errors: Errors
    measured_start: FloatArray
    measured_phase: FloatArray


class Tracker:
    """Locks on to a detection when it is made; `finish` then follows the rest of the recording.

    Attributes:
        fold: The periods so far.
        history: Their carrier and timing.
    """

    def __init__(self, tuning: Tuning, meter: LevelMeter, detection: Detection) -> None:
        self._tuning, self._meter, self._detection = tuning, meter, detection
        self._length = tuning.plan.length
        self._available = max(MIN_PERIODS, tuning.periods_from(0, detection.period))
        usual = np.clip(BATCH_SAMPLES // tuning.period, MIN_BATCH_PERIODS, MAX_BATCH_PERIODS)
        weak = min(4 * detection.periods, 2 * MAX_SPAN_SAMPLES // tuning.period)
        self._batch_periods = int(max(usual, weak))
        count = max(MIN_PERIODS, detection.periods)
        start = np.arange(count, dtype=np.float64) * detection.period
        frequency = np.full(count, detection.frequency)
        track = Track(
            start, detection.period, frequency * (start + detection.period / 2), frequency
        )
        self._lock(track)

    def retune(self, cycles: int) -> None:
        """Move the carrier by whole cycles a period, which the template cannot tell apart."""
        track = self._last.track
        phase = track.phase + cycles * (np.arange(len(track.start)) + 0.5)
        self._lock(replace(track, phase=phase, frequency=track.frequency + cycles / track.period))

    def finish(self, progress: Progress) -> None:
        """Add the remaining periods. Raises `NoResultError` at a break in the signal."""
        total = self._tuning.recording.sample_count
        reported = 0.0
        while (count := self._next_count(self._last.track, self._batch_periods)) > 0:
            self._accept(self._settle(_predicted(self._last.track, count), self._template))
            reached = self._last.track.start[-1]
            if reached - reported > _PROGRESS_SAMPLES:
                reported = reached
                progress(f"tracked {reached / total:.0%} of the recording")

    def _next_count(self, track: Track, wanted: int) -> int:
        """How many periods to take after `track`: never so many that only a few are left."""
        left = self._tuning.periods_from(track.start[-1] + track.period, track.period)
        return left if left < 1.5 * wanted else wanted

    def _lock(self, track: Track) -> None:
        batch = self._settle(track, None)
        while True:
            self._continuity = ContinuityCheck(self._tuning, self._meter)
            self._template = self._template_of(batch.rows)[0]
            done = len(batch.rows)
            count = self._next_count(batch.track, min(done, self._batch_periods - done))
            if count <= 0:
                break
            # A track that is grown across a break would go astray, and hide where the break is.
            self._continuity.check_level(batch.errors, batch.measured_start)
            grown = _joined(batch.track, _predicted(batch.track, count))
            batch = self._settle(self._settle(grown, self._template, passes=1).track, None)
        self.fold = Fold(self._length)
        self.history = History(batch.track, self._available)
        self._accept(batch)

    def _accept(self, batch: _Batch) -> None:
        self._continuity.check(
            self.fold,
            batch.rows,
            batch.valid,
            batch.errors,
            batch.measured_start,
            batch.measured_phase,
        )
        self.fold.add(batch.rows, batch.valid)
        start_variance = batch.errors.lateness_variance * self._tuning.samples_per_chip**2
        self.history.add(
            batch.track, batch.measured_phase, batch.errors.phase_variance, start_variance
        )
        self._last = batch

    def _template_of(self, rows: Samples) -> tuple[ComplexArray, float]:
        noise = row_noise(rows) / len(rows)
        return denoised(self._tuning.plan, rows.mean(axis=0), noise, self._detection.lag)

    def _settle(
        self, track: Track, template: ComplexArray | None, passes: int = _MAX_PASSES
    ) -> _Batch:
        """Refine `track` against `template`, or against its own periods where there is none."""
        margin = EDGE_SAMPLES + 4 * self._tuning.samples_per_chip
        last = min(
            self._tuning.recording.sample_count, int(track.start[-1] + track.period + margin)
        )
        first = max(0, int(min(track.start[0], last - track.period) - 2 * margin))
        samples = self._meter.read(first, last - first)
        for _ in range(passes):
            rows = period_harmonics(samples, first, track, self._length)
            valid = self._valid(track)
            valid &= ~interfered(rows, valid)
            rows[:, ~valid] = 0
            reference, own_noise = self._template_of(rows) if template is None else (template, 0.0)
            errors = compare(rows, reference * valid, own_noise)
            used, track = track, self._corrected(track, errors)
            if self._settled(used, track, errors):
                break
        late = track.start - used.start
        turn = track.phase - used.phase - used.frequency * late
        rows *= turns(-turn, late / track.period, range(-self._length, self._length))
        start = used.start + errors.lateness * self._tuning.samples_per_chip
        return _Batch(track, rows, valid, errors, start, track.phase - turn + errors.phase)

    def _valid(self, track: Track) -> BoolArray:
        """The harmonics that hold neither an image nor, in any period, the DC offset."""
        carrier = track.frequency.mean() + np.arange(-self._length, self._length) / track.period
        valid = self._tuning.usable(carrier * self._tuning.recording.sample_rate_hz)
        nearest = np.rint((np.rint(track.frequency) - track.frequency) * track.period)
        inside = nearest[np.abs(nearest) < self._length]
        valid[inside.astype(np.intp) + self._length] = False
        return valid

    def _corrected(self, track: Track, errors: Errors) -> Track:
        """The track that `errors` point to: a straight line in timing, and a smooth carrier."""
        count = len(track.start)
        number = np.arange(count) - (count - 1) / 2
        chip = self._tuning.samples_per_chip
        measured = track.start + errors.lateness * chip
        # Few noisy periods say little about the clock, so the nominal rate has a weight too.
        weight = errors.lateness_variance / (_CLOCK_SIGMA * self._length) ** 2
        usual = self._tuning.period if count > 1 else track.period
        period = (number @ (measured - measured.mean()) + weight * usual) / (
            number @ number + weight
        )
        start = measured.mean() + number * period
        middle = start + period / 2
        phase = track.phase + errors.phase + track.frequency * (middle - track.middle)
        if count == 1:
            return Track(start, period, phase, track.frequency, track.drift)
        common = track.frequency.mean()
        curve, wander = _carrier_fit(middle, phase - common * middle, errors)
        frequency = common + curve.deriv()(middle) + np.gradient(wander, period)
        phase = common * middle + curve(middle) + wander
        return Track(start, period, phase, frequency, float(curve.deriv(2)(middle[0])))

    def _settled(self, used: Track, better: Track, errors: Errors) -> bool:
        """Whether what `used` leaks between the elements is far below the noise."""
        slope = 2 * np.pi * (better.frequency - used.frequency) * used.period
        bend = 2 * np.pi * (better.drift - used.drift) * used.period**2
        stretch = 2 * (better.period - used.period) / self._tuning.samples_per_chip
        steady = (slope.mean() ** 2 + stretch**2) / 12 + bend**2 / 720
        leak = steady + slope.var() / 12 / len(slope)
        noise = self._length / (errors.snr * len(slope))
        moved = np.abs(better.start - used.start).max() / self._tuning.samples_per_chip
        small = moved < 0.1 and np.abs(slope).max() < 0.3
        return bool(small and leak < max(0.02 * noise, 1e-8))


def _carrier_fit(
    time: FloatArray, phase: FloatArray, errors: Errors
) -> tuple[Polynomial, FloatArray]:
    """A line or, where it is plainly better, a parabola; and the wander about it, if any shows."""
    variance = errors.phase_variance
    curve = Polynomial.fit(time, phase, 1)
    rest = phase - curve(time)
    if len(time) > 2:
        parabola = Polynomial.fit(time, phase, 2)
        smaller = phase - parabola(time)
        if rest @ rest - smaller @ smaller > 9 * variance:
            curve, rest = parabola, smaller
    independent = len(time) / errors.smoothing
    wanders = rest @ rest > variance * (independent + 4 * np.sqrt(2 * independent))
    return curve, rest * wanders


def _predicted(track: Track, count: int) -> Track:
    """The `count` periods that follow `track`."""
    ahead = track.period * np.arange(1, count + 1)
    recent = slice(len(track.start) // 2, None)
    since = track.start[-1] - track.start[recent].mean()
    latest = track.frequency[recent].mean() + track.drift * since
    frequency = latest + track.drift * ahead
    phase = track.phase[-1] + (latest + frequency) / 2 * ahead
    return Track(track.start[-1] + ahead, track.period, phase, frequency, track.drift)


def _joined(first: Track, second: Track) -> Track:
    return replace(
        first,
        start=np.append(first.start, second.start),
        phase=np.append(first.phase, second.phase),
        frequency=np.append(first.frequency, second.frequency),
    )
