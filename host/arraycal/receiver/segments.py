"""Works through a source window by window, and adds whatever is good to one fold.

While the signal is clean, a window is only tracked. Anything unusual in it has it done again with
care: inspected for tones and bursts, and searched at every delay. A stretch that still does not
match is searched anew, since the carrier may have jumped, or the first signal may not have been the
main one.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from arraycal.arrays import BoolArray, FloatArray, Samples
from arraycal.estimation import spectra
from arraycal.estimation.fold import Fold
from arraycal.receiver.acquisition import MAX_SPAN_PERIODS, MAX_SPAN_SAMPLES, Detection, acquire
from arraycal.receiver.cleaning import Cleaner, Window
from arraycal.receiver.harmonics import EDGE_SAMPLES, period_bounds
from arraycal.receiver.history import History, breaks
from arraycal.receiver.imbalance import Imbalance, check_channels, measure_imbalance
from arraycal.receiver.levels import ClipMeter
from arraycal.receiver.reader import Reader
from arraycal.receiver.summing import LEAST_SUMMED_PERIODS, summed
from arraycal.receiver.template import Template
from arraycal.receiver.tones import MOST_TONES, Tone
from arraycal.receiver.tracking import Batch, Tracker
from arraycal.receiver.tuning import MIN_PERIODS, Tuning, whole_periods
from arraycal.receiver.weighing import Flaw

BATCH_SAMPLES = 2**19
# A clean signal is predicted further ahead, which spreads the cost of each window.
_CALM_BATCHES = 3
_MIN_BATCH_PERIODS = 4
_MAX_BATCH_PERIODS = 1024
# A window holds this many cells at least, so that its frequency and drift can be measured.
_LEAST_CELLS = 8
# The longest spans cost seconds, so a silent source gets them only in windows 1, 2, 4, 8 and so on.
_QUICK_SPAN_PERIODS = 16
_MOST_SEARCHES = 3
# A stretch that is as quiet as noise is searched only if it is this share of its window.
_LONG_SILENCE = 0.25
# One period alone gives the carrier to about a quarter of a cycle.
_SAME_CARRIER = 0.35
# A clean window's SNR is within 1 dB of the last one's.
_CALM_SNR = 0.8
# The first periods are kept singly, so that an element which changes quickly is seen.
_SINGLE_PERIODS = 256
# So many samples of a clean window stand for all when clipping is counted.
_CLIP_SAMPLES = 2**14


class Follower:
    """Follows the signal through a source.

    Attributes:
        fold: The good periods so far, in the unit of the cleaner's samples.
        history: What else is known of them.
        tones: The tones that were removed, with powers as shares of the signal's.
        imbalance: The radio's.
        clipping: Of the samples that were used.
        specimen: The window in which the signal was found or, until then, the loudest one.
        reached: The first sample that has not been dealt with.
        plan_lag: Where an earlier verdict put element 1, for as long as the template is the same.
    """

    def __init__(self, tuning: Tuning, reader: Reader) -> None:
        self._tuning, self.reader = tuning, reader
        self.cleaner = Cleaner(tuning, reader)
        self.fold = Fold(tuning.plan.length)
        self.history = History(tuning)
        self.tones: list[Tone] = []
        self.imbalance = Imbalance()
        self.clipping = ClipMeter()
        self.specimen: Window | None = None
        self.reached = 0.0
        self.plan_lag: float | None = None
        self._last: Batch | None = None
        self._calm = False
        self._searches = self._rival_periods = 0
        self._loudest = self._unit = 0.0

    def windows(self, until: float = math.inf) -> Iterator[None]:
        """Deal with one window after another, up to about sample `until`, and pause after each."""
        while len(middle := self._next_middles(until)):
            period = self._last.track.period if self._last else self._tuning.period
            first = max(0, int(min(middle[0] - period / 2, middle[-1] - period)) - 2 * EDGE_SAMPLES)
            stop = self.reader.available(int(middle[-1] + period / 2) + 2 * EDGE_SAMPLES)
            if self._last is None:
                self._find(first, stop, middle)
            else:
                self._follow(first, stop, middle, self._last)
            self.reached = middle[-1] + period / 2
            self.reader.forget(int(self.reached - period) - 2 * EDGE_SAMPLES)
            yield

    def skip(self, until: float) -> None:
        """Pass over whatever is left before sample `until`, as after a refusal."""
        period = self._last.track.period if self._last else self._tuning.period
        while (
            end := self.reader.available(int(min(until, self.reached + BATCH_SAMPLES + period)))
        ) >= self.reached + period:
            self.reached += (end - self.reached) // period * period
            self.reader.forget(int(self.reached - period) - 2 * EDGE_SAMPLES)

    def start_again(self) -> None:
        """Empty the fold and the history, and go on with the signal as the fold last had it."""
        fold, last = self.fold, self._last
        if last is not None and fold.periods >= last.template.cell:
            noise = last.template.noise / last.match.level**2
            learnt = Template.of(
                self._tuning.plan, fold.mean, noise, fold.weight * self._unit / last.match.snr
            )
            self._last = replace(last, template=replace(last.template, harmonics=learnt.harmonics))
        self.fold, self.tones = Fold(self._tuning.plan.length), []
        self.history, self.clipping = History(self._tuning, self.reached), ClipMeter()
        self._rival_periods, self.specimen, self.cleaner.complaint = 0, None, None

    def _next_middles(self, until: float) -> FloatArray:
        """The next window's periods: never so many that only a few are left."""
        period = self._last.track.period if self._last else self._tuning.period
        samples = BATCH_SAMPLES * (_CALM_BATCHES if self._calm else 1)
        usual = np.clip(samples // period, _MIN_BATCH_PERIODS, _MAX_BATCH_PERIODS)
        if self._last is None:
            weak = min(MAX_SPAN_PERIODS, MAX_SPAN_SAMPLES // period)
        else:
            weak = min(_LEAST_CELLS * self._last.template.cell, 2 * MAX_SPAN_SAMPLES // period)
        wanted = int(max(usual, weak))
        end = self.reader.available(
            int(min(self.reached + (1.5 * wanted + 1) * period, until + period / 2))
        )
        if not self.reached:
            self._tuning.check_length(end)
        left = whole_periods(end - self.reached, period)
        return self.reached + (np.arange(left if left <= 1.5 * wanted else wanted) + 0.5) * period

    def _find(self, first: int, stop: int, middle: FloatArray) -> None:
        tuning = self._tuning
        window = self.cleaner.careful(first, stop, rescale=True)
        check_channels(tuning, window)
        loudness = float(spectra.power(window.samples).mean()) / self.cleaner.scale**2
        self._searches += 1
        thorough = self._searches.bit_count() == 1
        detection = acquire(
            tuning,
            window.samples,
            first,
            longest=MAX_SPAN_PERIODS if thorough else _QUICK_SPAN_PERIODS,
            # These shares add up to 1, however many windows there are.
            share=1 / (self._searches * (self._searches + 1)),
        )
        tracker = Tracker(tuning, window)
        batch = self._lock(tracker, detection, middle) if detection else None
        found = batch is not None and batch.used.any()
        if found or self.specimen is None or loudness > 2 * self._loudest:
            self.specimen, self._loudest = window, loudness
            self.clipping = ClipMeter()
        if batch is None or not found:
            if self.specimen is window:
                self._count_clipping(window, np.ones(len(window.samples), bool))
            self.history.skip(len(middle))
            return
        self._begin(tracker, self._completed(tracker, batch)[0])

    def _begin(self, tracker: Tracker, batch: Batch) -> None:
        """Measure the radio's imbalance beside a new signal, and add its first batch."""
        first, stop = tracker.window.first, tracker.window.first + len(tracker.window.samples)
        model = tracker.model(batch)
        self.imbalance = measure_imbalance(self._tuning, tracker.window, batch, model)
        if self.imbalance.image:
            self.cleaner.image += self.imbalance.image
            tracker = Tracker(self._tuning, self.cleaner.careful(first, stop))
            batch = tracker.settle(batch.track, batch.template, learn=True)
            model = tracker.model(batch) if batch.used.any() else model
        self.imbalance = self.imbalance._replace(image=self.cleaner.image)
        self._accept(tracker, batch, model, learn=True)

    def _follow(self, first: int, stop: int, middle: FloatArray, last: Batch) -> None:
        track = last.track.continued(middle)
        if self._calm and (window := self.cleaner.quick(first, stop)):
            tracker = Tracker(self._tuning, window)
            is_long = self.fold.periods >= _SINGLE_PERIODS and len(track) >= LEAST_SUMMED_PERIODS
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                if is_long:
                    batch = summed(tracker, track, last.template)
                else:
                    batch = tracker.settle(track, last.template, search=False)
            if batch and self._is_calm(batch) and batch.match.snr > _CALM_SNR * last.match.snr:
                self._add(window, batch)
                return
        tracker = Tracker(self._tuning, self.cleaner.careful(first, stop))
        whole, is_new = self._completed(tracker, tracker.settle(track, last.template))
        if is_new:
            self._begin(tracker, whole)
        else:
            self._accept(tracker, whole, None, learn=False)

    def _lock(self, tracker: Tracker, detection: Detection, middle: FloatArray) -> Batch:
        """Follow a new signal.

        A span with a break in it can put the carrier half a cycle a period out, which the template
        then hides. So the carrier is measured again in the longest segment.
        """
        batch = tracker.lock(detection, middle, None)
        joins = batch.used[1:] & batch.used[:-1]
        after_breaks = np.flatnonzero(batch.used)[list(breaks(self._tuning, batch, None))]
        joins[after_breaks - 1] = False
        if joins.all() or not joins.any():
            return batch
        first, stop = _runs(joins)[0]
        again = self._search(tracker.window, batch, slice(first, stop + 1))
        if again is None or not again.sharp:
            return batch
        moved = (again.frequency - batch.track.frequency[first : stop + 1].mean()) * again.period
        return tracker.lock(again, middle, None) if abs(moved) > _SAME_CARRIER else batch

    def _completed(self, tracker: Tracker, batch: Batch) -> tuple[Batch, bool]:
        """The batch with whatever else can be found in it, and whether its signal is a new one."""
        searched, is_new = np.zeros(len(batch.track), bool), False
        for _ in range(_MOST_SEARCHES):
            stretch = self._unexplained(batch, searched)
            if stretch is None:
                break
            searched[stretch] = True
            middle = batch.track.middle
            detection = self._search(tracker.window, batch, stretch)
            if detection is None:
                continue
            piece = tracker.lock(detection, middle[stretch], batch.template)
            if piece.used.sum() >= detection.periods:
                batch = batch.spliced(stretch.start, piece)
                searched[stretch] = piece.used
            elif detection.sharp:
                # It is learnt in its own stretch, where a stronger signal cannot take it over.
                own = self._lock(tracker, detection, middle[stretch])
                track = own.track.widened(middle[: stretch.start], middle[stretch.stop :])
                rival = tracker.settle(track, own.template)
                others = int((rival.used & ~batch.used).sum())
                # One that uses the same periods is the same signal, perhaps at a wrong carrier.
                self._rival_periods += others * (2 * others > rival.used.sum())
                if self._rival_periods > self.fold.periods + batch.used.sum():
                    self._restart()
                    batch, is_new, searched = rival, True, rival.used.copy()
        return batch, is_new

    def _unexplained(self, batch: Batch, searched: BoolArray) -> slice | None:
        """The longest run of unused periods that is worth a search."""
        unused = ~batch.used & ~searched & (batch.flaws != Flaw.MISSING)
        for first, stop in _runs(unused):
            loud = np.mean(batch.flaws[first:stop] != Flaw.SILENT) > 0.5
            if stop - first > max(MIN_PERIODS, batch.template.cell) and (
                loud or stop - first >= _LONG_SILENCE * len(unused)
            ):
                return slice(first, stop)
        return None

    def _search(self, window: Window, batch: Batch, stretch: slice) -> Detection | None:
        bounds = period_bounds(batch.track[stretch], window.first, len(window.samples))
        # A loud stretch that outweighs all that was used may be the main signal, and a weak one.
        loud = np.count_nonzero(batch.flaws[stretch] == Flaw.DISTURBED)
        is_most = loud > self.fold.periods + batch.used.sum()
        return acquire(
            self._tuning,
            window.samples[bounds[0] : bounds[-1]],
            window.first + int(bounds[0]),
            longest=max(
                MAX_SPAN_PERIODS if is_most else _QUICK_SPAN_PERIODS, 4 * batch.template.cell
            ),
        )

    def _restart(self) -> None:
        self.fold, self._rival_periods = Fold(self._tuning.plan.length), 0
        self.history.restart()
        self.plan_lag = None

    def _accept(self, tracker: Tracker, batch: Batch, model: Samples | None, learn: bool) -> None:
        """Repair a batch that was tracked with care, and add it."""
        if batch.used.any():
            batch = tracker.repaired(batch, tracker.model(batch) if model is None else model, learn)
        window = tracker.window
        power = spectra.power(batch.template.harmonics).sum() * batch.levels.max() ** 2 + 1e-30
        for tone in window.tones:
            known = (abs(tone.frequency - other.frequency) for other in self.tones)
            if len(self.tones) < MOST_TONES and min(known, default=1) * batch.track.period > 1:
                self.tones.append(Tone(tone.frequency, tone.power / power))
        self._calm = not window.tones and not batch.filled.any() and self._is_calm(batch)
        self._add(window, batch)

    def _is_calm(self, batch: Batch) -> bool:
        snrs = batch.snrs
        return bool(
            snrs.min() > batch.match.snr / 2 and not breaks(self._tuning, batch, self.history.last)
        )

    def _add(self, window: Window, batch: Batch) -> None:
        self._last = batch
        self.history.add(batch)
        used = batch.used
        if not used.any():
            return
        if not self.fold.periods:
            self._unit = batch.match.snr
        rows = batch.rows if used.all() else batch.rows[used]
        weights, times = (
            batch.snrs[used] / self._unit,
            batch.track.middle[used] / self._tuning.period,
        )
        if batch.groups is not None:
            times = np.add.reduceat(weights * times, batch.groups)
            weights = np.add.reduceat(weights, batch.groups)
            times /= weights
        self.fold.add(rows, batch.valid, weights, times, int(used.sum()))
        if window.missing is None:
            some = self.reader.take(
                window.first, window.first + min(_CLIP_SAMPLES, len(window.samples))
            )
            self.clipping.add(some, len(window.samples))
        else:
            bounds = period_bounds(batch.track, window.first, len(window.samples))
            chosen = np.zeros(len(window.samples), bool)
            chosen[bounds[0] : bounds[-1]] = np.repeat(used, np.diff(bounds))
            self._count_clipping(window, chosen)
        self.clipping.check()

    def _count_clipping(self, window: Window, chosen: BoolArray) -> None:
        unusable = window.unusable
        if unusable is not None:
            chosen = chosen & ~unusable
        raw = self.reader.take(window.first, window.first + len(chosen))
        self.clipping.add(raw if chosen.all() else raw.compress(chosen, axis=0), int(chosen.sum()))


def _runs(chosen: BoolArray) -> list[tuple[int, int]]:
    """Where each run of chosen values starts and stops, the longest first."""
    runs = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
    return sorted(
        ((int(first), int(stop)) for first, stop in runs), key=lambda run: run[0] - run[1]
    )
