"""What happened in a recording: the carrier's course, the breaks, and what was left out."""

from collections import Counter
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from arraycal.arrays import FloatArray
from arraycal.estimation.spectra import wrapped
from arraycal.receiver.track import Track, joined, pooled_slope
from arraycal.receiver.tracking import Batch
from arraycal.receiver.tuning import Tuning
from arraycal.receiver.weighing import Flaw

Loss = Literal[
    "no_signal",
    "missing_samples",
    "dropped_samples",
    "sign_flip",
    "phase_jump",
    "disturbed",
    "settling",
    "other_signal",
    "buffer_wrap",
]

MOST_EVENTS = 200
"""So many events are listed. Later ones are only counted."""

_TRACE_POINTS = 2000
# Noise makes a step this large once in 500 million periods.
_JUMP_SIGMAS = 6.0
_LEAST_JUMP_CHIPS = 0.05
# Wander of 10 degrees a period stays under this many cycles; a flip comes within it of a half.
_LEAST_JUMP_CYCLES = 0.15
# A break damages the cell that it falls in, and a tone's notch rings for one more on each side.
_BREAK_CELLS = 4
# The period is known to this across a gap, and is reported once it is known that well.
_CLOCK_DOUBT = 20e-6
# Noise passes for a drift this seldom. That is four sigmas, and more where few periods set them.
_DRIFT_CHANCE = 6e-5
# Four sigmas, in median deviations.
_CARRIER_DEVIATIONS = 6.0
_CAUSES: dict[int, Loss] = {
    Flaw.SILENT: "no_signal",
    Flaw.DISTURBED: "disturbed",
    Flaw.FOREIGN: "other_signal",
    Flaw.MISSING: "missing_samples",
}


@dataclass
class LeftOut:
    """A stretch that was left out, in samples. A break that cost nothing has no length."""

    start: float
    stop: float
    cause: Loss


def breaks(tuning: Tuning, batch: Batch, last: Track | None) -> dict[int, Loss]:
    """The breaks before the batch's used periods, which are counted from 0 and follow `last`."""
    track, errors, snrs = batch.track[batch.used], batch.match.errors, batch.snrs[batch.used]
    if not len(track):
        return {}
    track = joined(last or track[:1], track, like=track)
    lasts = np.diff(track.middle)
    # A weaker period than the usual one is measured less well.
    weakness = np.maximum(batch.match.snr / snrs, 1)
    sigmas = _JUMP_SIGMAS * np.sqrt(weakness + np.append(weakness[0], weakness[:-1]))
    slip = np.abs(wrapped(np.diff(track.origin), track.period)) - _CLOCK_DOUBT * lasts
    slipped = slip / tuning.samples_per_chip > sigmas * errors.lateness_sigma + _LEAST_JUMP_CHIPS
    turn = np.diff(track.phase) - (track.frequency[1:] + track.frequency[:-1]) / 2 * lasts
    turn = np.abs(wrapped(turn, 1))
    jumped = turn > np.maximum(sigmas * errors.phase_sigma, _LEAST_JUMP_CYCLES)
    jumped &= lasts < (_BREAK_CELLS * batch.template.cell + 1.5) * track.period
    found: dict[int, Loss] = {}
    for index in np.flatnonzero(slipped | jumped).tolist():
        flipped = turn[index] > 0.5 - _LEAST_JUMP_CYCLES
        found[index] = (
            "dropped_samples" if slipped[index] else "sign_flip" if flipped else "phase_jump"
        )
    return found


class History:
    """Takes batches in the order of time, and keeps a bounded record of them.

    Attributes:
        start: The first sample that it covers.
        events: The first `MOST_EVENTS`.
        counts: How many there were of each cause.
        lost: How many samples each cause cost.
        blanked: How many samples were filled in, within the periods that were used.
        origin: When the template's first period starts, as the first segment has it.
        first_period: How long a period lasts there.
        last: The latest period that was used.
    """

    def __init__(self, tuning: Tuning, start: float = 0.0) -> None:
        self._tuning, self.start = tuning, start
        self.events: list[LeftOut] = []
        self.counts: Counter[Loss] = Counter()
        self.lost: Counter[Loss] = Counter()
        self._reached, self._flaws, self._periods = start, Counter[int](), 0
        self.restart()

    def restart(self) -> None:
        """Forget the signal so far, which was not the main one."""
        if self._periods:
            self.counts, self.lost = Counter(), Counter()
            self.discard(self._reached)
        self.blanked = self.origin = self.first_period = self._times = 0.0
        self._periods, self._thinning = 0, 1
        self.last: Track | None = None
        self._clock, self._cell = np.zeros(2), 1
        self._trace = np.empty((0, 3))

    def discard(self, stop: float) -> None:
        """All that came before sample `stop` turns out to be another signal."""
        earlier = [event for event in self.events if event.start < stop]
        later = self.events[len(earlier) :]
        for event in earlier:
            self.counts -= Counter([event.cause])
            self.lost -= Counter({event.cause: round(event.stop - event.start)})
        self.events = []
        self._record(self.start, max([stop, *(event.stop for event in earlier)]), "other_signal")
        self.events += later

    def skip(self, periods: int) -> None:
        """So many periods hold no signal."""
        self._flaws[Flaw.SILENT] += periods

    def add(self, batch: Batch) -> None:
        """Add the next periods."""
        used = np.flatnonzero(batch.used)
        if not len(used):
            self._flaws.update(batch.flaws.tolist())
            return
        track, found = batch.track[used], breaks(self._tuning, batch, self.last)
        previous = np.append(-1, used[:-1])
        for index in sorted({0, *found, *np.flatnonzero(used - previous > 1).tolist()}):
            self._flaws.update(batch.flaws[previous[index] + 1 : used[index]].tolist())
            start = track.middle[index - 1] + track.period / 2 if index else self._reached
            stop = track.middle[index] - track.period / 2
            self._close(
                start,
                stop,
                found.get(index),
                batch.template.cell,
                self.last is None and not index,
            )
        self._flaws.update(batch.flaws[used[-1] + 1 :].tolist())
        self.blanked += batch.filled[used].sum() * track.period
        unbroken = np.diff(used) == 1
        unbroken[[index - 1 for index in found if index]] = False
        self._measure(track, batch, unbroken)
        self._reached, self.last = track.middle[-1] + track.period / 2, track[-1:]

    def finish(self) -> None:
        """There is no more."""
        self._close(
            self._reached, self._reached + self._flaws.total() * self._tuning.period, None, 0, False
        )

    def rename(self, old: Loss, new: Loss) -> None:
        """All events of one cause turn out to have another."""
        for event in self.events:
            event.cause = new if event.cause == old else event.cause
        self.counts[new], self.lost[new] = self.counts.pop(old), self.lost.pop(old)

    def _close(
        self, start: float, stop: float, jump: Loss | None, cell: int, is_first: bool
    ) -> None:
        """Name the stretch that ends here. The periods at its edges are damaged, whatever it is."""
        flaws, self._flaws = self._flaws, Counter()
        if not flaws:
            if jump:
                self._record(stop, stop, jump)
            return
        if len(flaws) > 1 and Flaw.DISTURBED in flaws:
            flaws[Flaw.DISTURBED] -= 2
        cause = _CAUSES[max(flaws, key=lambda flaw: (flaws[flaw], flaw))]
        if jump and cause != "missing_samples" and flaws.total() <= _BREAK_CELLS * cell:
            cause = jump
        elif is_first and not self.start and cause == "disturbed":
            cause = "settling"
        self._record(start, stop, cause)

    def _record(self, start: float, stop: float, cause: Loss) -> None:
        self.lost[cause] += round(stop - start)
        last = self.events[-1] if self.events else None
        # A break within a period shows at both of its ends.
        if (
            last
            and last.cause == cause
            and start - last.stop < 1.5 * self._tuning.period
            and start == stop
        ):
            return
        self.counts[cause] += 1
        if len(self.events) < MOST_EVENTS:
            self.events.append(LeftOut(start, stop, cause))

    def _measure(self, track: Track, batch: Batch, unbroken: np.ndarray) -> None:
        slide = wrapped(np.diff(track.origin), track.period)
        if not self._periods:
            run = np.append(0, np.cumsum(slide[: np.argmin(np.append(unbroken, False))]))
            self.origin, self.first_period = track.origin[0] + run.mean(), track.period
        moment, spread = pooled_slope(track.middle / track.period, slide, unbroken)
        sigma = batch.match.errors.lateness_sigma * self._tuning.samples_per_chip
        weight = 1 / (sigma**2 * batch.template.cell)
        self._clock += weight * np.array(
            [spread * (track.period - self._tuning.period) + moment, spread]
        )
        self._cell = batch.template.cell

        shown = (self._periods + np.arange(len(track))) % self._thinning == 0
        points = np.column_stack([track.middle, track.frequency, batch.snrs[batch.used]])
        self._trace = np.vstack([self._trace, points[shown]])
        while len(self._trace) > _TRACE_POINTS:
            self._trace, self._thinning = self._trace[::2], 2 * self._thinning
        self._periods += len(track)
        self._times += track.middle.sum()

    def carrier(self) -> tuple[float, float | None]:
        """The mean carrier in cycles a sample, and its slope, which is None if none shows.

        Periods that lie far from the straight line of the rest, as while a radio settles, have no
        say.
        """
        time, frequency, _ = self._trace.T
        half = len(time) // 2
        if half > 1:
            slope = np.median((frequency[-half:] - frequency[:half]) / (time[-half:] - time[:half]))
            away = np.abs(frequency - slope * time - np.median(frequency - slope * time))
            usual = away <= _CARRIER_DEVIATIONS * np.median(away)
            time, frequency = time[usual], frequency[usual]
        since, change = time - time.mean(), frequency - frequency.mean()
        slope = since @ change / (since @ since + 1e-300)
        left = change - slope * since
        # Neighbouring cells share a step of phase, so only every other one is news.
        independent = len(time) * min(1, self._thinning / (2 * self._cell)) - 1
        sigmas = special.stdtrit(max(independent, 1), 1 - _DRIFT_CHANCE / 2)
        if not slope**2 * (since @ since) * independent > sigmas**2 * (left @ left):
            return float(frequency.mean()), None
        return frequency.mean() + slope * (self._times / self._periods - time.mean()), float(slope)

    @property
    def period(self) -> float | None:
        """The mean number of samples in a period; None where noise leaves it too unsure."""
        excess, information = self._clock
        if information * (_CLOCK_DOUBT * self._tuning.period) ** 2 < 1:
            return None
        return self._tuning.period + excess / information

    def trace(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Some of the used periods: their times in samples, their carriers and their SNRs."""
        time, frequency, snr = self._trace.T
        return time, frequency, snr
