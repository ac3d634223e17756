"""Follows carrier and timing through one window of samples.

A pass takes each period's harmonics along the predicted track, measures them against the template,
and corrects the track. Passes repeat until what is left cannot matter. A new signal is followed
outwards from the periods in which it was detected, and gives its own template as it goes.
"""

from dataclasses import dataclass, replace

import numpy as np

from arraycal.arrays import BoolArray, FloatArray, IntArray, Samples
from arraycal.estimation import spectra
from arraycal.receiver.acquisition import Detection
from arraycal.receiver.blanking import remaining_bursts
from arraycal.receiver.cleaning import Window
from arraycal.receiver.harmonics import period_bounds, period_harmonics, synthesised
from arraycal.receiver.template import Match, Template, align
from arraycal.receiver.tones import NOTCH_CYCLES
from arraycal.receiver.track import Track, corrected, joined
from arraycal.receiver.tuning import Tuning
from arraycal.receiver.weighing import Flaw

# Past this share, what is left of a period says too little of the lags apart.
_MOST_FILLED = 0.3
_MAX_PASSES = 5
# A pass is good enough if its errors leak under this share of the noise between the elements, or
# 80 dB under the signal, and turn the phase by less than this many radians in a cell.
_SETTLED_LEAK = 0.001
_LEAST_LEAK = 1e-8
_SETTLED_TURN = 0.3


@dataclass(frozen=True, eq=False)
class Batch:
    """Tracked periods.

    Attributes:
        track: Their carrier and timing.
        rows: Their harmonics, at the template's phase, timing and level.
        valid: Which harmonics the rows hold.
        levels: The amplitude that each was received at.
        snrs: The SNR of each; 0 for one that is not to be used.
        flaws: Why not.
        filled: The share of each that was blanked or missing.
        template: For the periods that follow.
        match: The last measurement.
        groups: Where a row is the mean of several periods, the first period of each.
    """

    track: Track
    rows: Samples
    valid: BoolArray
    levels: FloatArray
    snrs: FloatArray
    flaws: IntArray
    filled: FloatArray
    template: Template
    match: Match
    groups: IntArray | None = None

    @property
    def used(self) -> BoolArray:
        """Which periods are good."""
        return self.snrs > 0

    def spliced(self, first: int, other: "Batch") -> "Batch":
        """This batch with `other` in place of its periods from `first`."""
        stop, valid = first + len(other.track), self.valid & other.valid
        last = other if stop == len(self.track) else self
        arrays = {}
        for name in ("rows", "levels", "snrs", "flaws", "filled"):
            arrays[name] = getattr(self, name).copy()
            arrays[name][first:stop] = getattr(other, name)
        arrays["rows"][:, ~valid] = 0
        track = joined(self.track[:first], other.track, self.track[stop:], like=last.track)
        return replace(last, track=track, valid=valid, **arrays)


class Tracker:
    """Works on one window, whose blanked samples it may fill in."""

    def __init__(self, tuning: Tuning, window: Window) -> None:
        self.tuning, self.window = tuning, window

    def lock(self, detection: Detection, middle: FloatArray, template: Template | None) -> Batch:
        """Follow a detection through the windows at `middle`, with a template or to learn one."""
        first = int(np.abs(middle - detection.start - detection.period / 2).argmin())
        stop = min(first + detection.periods, len(middle))
        frequency = np.full(len(middle), detection.frequency)
        origin = middle + spectra.wrapped(detection.origin - middle, detection.period)
        whole = Track(
            middle, detection.period, origin, frequency * (middle - middle[first]), frequency
        )
        learn = template is None
        template = template or self._first_template(whole, first, stop)
        track = whole[first:stop]
        while True:
            done = stop - first == len(middle)
            batch = self.settle(track, template, learn=learn, passes=_MAX_PASSES if done else 2)
            if done:
                return batch
            template, reach = batch.template if learn else template, stop - first
            low, high = max(0, first - reach), min(len(middle), stop + reach)
            track = batch.track.widened(middle[low:first], middle[stop:high])
            first, stop = low, high

    def settle(
        self,
        track: Track,
        template: Template,
        learn: bool = False,
        search: bool = True,
        passes: int = _MAX_PASSES,
    ) -> Batch:
        """Refine `track`. To `learn` is to make the template anew from these periods."""
        plan, window = self.tuning.plan, self.window
        filled, missing = (self._shares(track, mask) for mask in (window.unusable, window.missing))
        for _ in range(passes):
            rows = period_harmonics(window.samples, window.first, track, plan.length)
            valid = self.valid(track)
            rows[:, ~valid] = 0
            match = align(plan, rows, valid, template, 1 - filled, search, learn)
            used = (match.snrs > 0) & (filled <= _MOST_FILLED)
            snrs = match.snrs * used * (1 - filled)
            levels = match.levels / (match.level if learn and used.any() else 1)
            rows *= (1 / np.where(used, levels, 1)).astype(np.float32)[:, None]
            last, track = track, corrected(track, match.errors, self.tuning)
            expected = template.harmonics * valid * (match.level if learn else 1)
            if learn and used.any():
                mean = (snrs / snrs.sum()).astype(np.complex64) @ rows
                template = Template.of(
                    plan, mean.astype(np.complex128), match.noise, snrs.sum() / match.snr
                )
            if self.settled(last, track, match):
                break
        if not learn and used.any():
            template = replace(template, noise=match.noise, snr=match.snr)
        if self.window.whole is None and filled.any():
            # What was filled in agrees with the template by design, and must not count as data.
            part = np.flatnonzero(used & (filled > 0))
            rows[part] = expected + (rows[part] - expected) / (1 - filled[part, None])
        flaws = np.where(
            used, Flaw.NONE, np.where(filled > _MOST_FILLED, Flaw.DISTURBED, match.flaws)
        )
        flaws[~used & (missing > filled / 2) & (missing > 0)] = Flaw.MISSING
        return Batch(track, rows, valid, levels, snrs, flaws, filled, template, match)

    def model(self, batch: Batch) -> Samples:
        """The samples that the template gives along the batch's track."""
        window = self.window
        levels = np.where(batch.levels > 0, batch.levels, np.median(batch.levels[batch.used]))
        model = synthesised(
            batch.template.harmonics, levels, batch.track, window.first, len(window.samples)
        )
        return model if self.tuning.is_complex else (2 * model.real).astype(np.complex64)

    def repaired(self, batch: Batch, model: Samples, learn: bool) -> Batch:
        """Find the bursts against the `model`, fill in what is unusable from it, and go again."""
        window = self.window
        if window.whole is None or window.missing is None or window.blanked is None:
            return batch
        power = float(spectra.power(batch.template.harmonics).sum()) * (2 - self.tuning.is_complex)
        bounds = period_bounds(batch.track, window.first, len(model))
        bounds[[0, -1]] = 0, len(model)
        followed = np.repeat(
            batch.levels > batch.match.level / 2 / (batch.match.level if learn else 1),
            np.diff(bounds),
        )
        left = (window.whole - model) * ~window.missing
        level = np.median(batch.levels[batch.used])
        blanked = np.where(
            followed, remaining_bursts(left, power * level**2, self.tuning), window.blanked
        )
        unusable = blanked | window.missing
        if not (unusable.any() or window.blanked.any()):
            return batch
        samples = np.where(unusable, model * followed, window.whole)
        self.window = replace(window, samples=samples, blanked=blanked, whole=None)
        return self.settle(batch.track, batch.template, learn)

    def _first_template(self, track: Track, first: int, stop: int) -> Template:
        """The mean of the detection's periods. Its noise is what neighbouring ones do not share."""
        plan, window = self.tuning.plan, self.window
        around = track[max(0, first - 2) : stop + 2]
        rows = period_harmonics(window.samples, window.first, around, plan.length)
        valid = self.valid(around)
        rows = (rows * valid).astype(np.complex128)
        energy = np.vecdot(rows, rows).real
        unshared = (energy[:-1] + energy[1:]) / 2 - np.abs(np.vecdot(rows[:-1], rows[1:]))
        whole = self._shares(around, window.missing) < _MOST_FILLED
        unshared = unshared[whole[1:] & whole[:-1]]
        noise = np.quantile(unshared, 0.25, method="lower") if len(unshared) else energy.max()
        mean = rows[min(first, 2) :][: stop - first].mean(axis=0)
        return Template.of(plan, mean, noise / valid.sum(), stop - first)

    def _shares(self, track: Track, chosen: BoolArray | None) -> FloatArray:
        """The share of each period's samples that is `chosen`."""
        if chosen is None or not chosen.any():
            return np.zeros(len(track))
        bounds = period_bounds(track, self.window.first, len(chosen))
        places = np.searchsorted(np.flatnonzero(chosen), bounds)
        return np.minimum(np.diff(places) / track.period, 1)

    def valid(self, track: Track) -> BoolArray:
        """The harmonics that hold no image and, in every period, no DC offset and no notch."""
        length = self.tuning.plan.length
        lines = track.frequency.mean() + np.arange(-length, length) / track.period
        valid = self.tuning.usable(lines * self.tuning.sample_rate_hz)
        low, high = (
            extreme(track.frequency) - track.frequency.mean() for extreme in (np.min, np.max)
        )
        tones = [(tone.frequency, NOTCH_CYCLES) for tone in self.window.tones]
        for frequency, reach in [(0.0, 0.5), *tones]:
            beyond = spectra.wrapped(frequency - lines, 1)
            valid &= np.abs(beyond - np.clip(beyond, low, high)) * track.period > reach
        return valid

    def settled(
        self, last: Track, better: Track, match: Match, share: float = _SETTLED_LEAK
    ) -> bool:
        """Whether what `last` leaks between the elements is under that `share` of the noise."""
        used = np.repeat(match.errors.trusted, np.diff(match.errors.starts, append=len(last)))
        if not used.any():
            return True
        slope = 2 * np.pi * (better.frequency - last.frequency)[used] * last.period
        bend = 2 * np.pi * (better.drift - last.drift) * last.period**2
        stretch = 2 * (better.period - last.period) / self.tuning.samples_per_chip
        leak = (slope.mean() ** 2 + stretch**2 + slope.var() / len(slope)) / 12 + bend**2 / 720
        noise = self.tuning.plan.length / (match.snr * len(slope))
        cell = len(used) / len(match.errors.starts)
        turn = (np.abs(slope).max() + abs(stretch)) * cell
        most = _SETTLED_TURN + 4 * np.pi * match.errors.phase_sigma
        return bool(turn < most and leak < max(share * noise, _LEAST_LEAK))
