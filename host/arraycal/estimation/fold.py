"""The running sum of periods: all that is kept of a signal, however long it lasts."""

import copy
from typing import NamedTuple

import numpy as np

from arraycal.arrays import BoolArray, ComplexArray, FloatArray, Samples
from arraycal.estimation import spectra

# So many partial folds are kept: as many as fit the cells, since more of them show quicker change.
# Among the fewest, a fault that moves a gain by one sigma still shows at eight in its part.
_FEWEST_PARTS, _MOST_PARTS = 64, 256
_PART_CELLS = 2**21
# This many neighbouring pairs of one addition measure each harmonic's noise to an eighth.
_SCATTER_PAIRS = 64


class Parts(NamedTuple):
    """Partial folds, in the order of time.

    Attributes:
        totals: The weighted sum of each part's harmonics (parts, 2L).
        counts: The weight that went into each of those sums.
        weights: The weight of each part's periods.
        times: The sum of their times, in periods, with the same weights.
        periods: How many periods each part stands for.
    """

    totals: np.ndarray
    counts: np.ndarray
    weights: np.ndarray
    times: np.ndarray
    periods: np.ndarray


class Fold:
    """The mean harmonics of a period, their scatter, and a bounded record of their course.

    Attributes:
        periods: How many periods were added.
        counts: The weight added to each harmonic. One that holds a tone or the DC offset has less.
    """

    def __init__(self, length: int) -> None:
        self.periods = self._rows = self._dropped = 0
        self.counts = np.zeros(2 * length)
        self._total = np.zeros(2 * length, np.complex128)
        self._squared_steps = np.zeros(2 * length)
        self._steps = np.zeros(2 * length)
        self._room = int(
            np.clip(_PART_CELLS // (2 * length + 2) // 2 * 2, _FEWEST_PARTS, _MOST_PARTS)
        )
        shape = (self._room, 2 * length)
        self._parts = Parts(
            np.zeros(shape, np.complex64), np.zeros(shape, np.float32), *np.zeros((3, self._room))
        )
        self._part_rows = 1
        self._opening: Parts | None = None

    def add(
        self,
        rows: Samples,
        valid: BoolArray,
        weights: FloatArray | None = None,
        times: FloatArray | None = None,
        periods: int | None = None,
    ) -> None:
        """Add periods that agree in phase, timing and level.

        Args:
            rows: The 2L harmonics of each period or capture. They are zero where not `valid`.
            valid: Which harmonics the rows hold.
            weights: The inverse of each row's noise, where 1 is a usual row. By default all 1.
            times: When each row was received, in periods. By default they follow each other.
            periods: How many periods the rows stand for in all. By default, one each.
        """
        count = len(rows)
        weights = np.ones(count) if weights is None else weights
        times = self._rows + np.arange(count, dtype=float) if times is None else times
        later = np.arange(1, count, -(-count // _SCATTER_PAIRS) or 1)
        steps = spectra.power(rows[later] - rows[later - 1])
        self._squared_steps += 1 / (1 / weights[later] + 1 / weights[later - 1]) @ steps
        self._steps += len(later) * valid
        first = 0
        while first < count:
            if self._rows == self._room * self._part_rows:
                self._merge_parts()
            part, filled = divmod(self._rows, self._part_rows)
            taken = slice(first, min(count, first + self._part_rows - filled))
            total, weight = weights[taken].astype(np.complex64) @ rows[taken], weights[taken].sum()
            self._total += total
            self._parts.totals[part] += total
            self._parts.counts[part] += np.float32(weight) * valid
            self._parts.weights[part] += weight
            self._parts.times[part] += weights[taken] @ times[taken]
            self._parts.periods[part] += (taken.stop - first) * (periods or count) / count
            self._rows += taken.stop - first
            first = taken.stop
        self.counts += weights.sum() * valid
        self.periods += periods or count

    def _merge_parts(self) -> None:
        if self._opening is None:
            self._opening = Parts(*(values.copy() for values in self._parts))
        for values in self._parts:
            values[: self._room // 2] = values[::2] + values[1::2]
            values[self._room // 2 :] = 0
        self._part_rows *= 2

    @property
    def weight(self) -> float:
        """The weight of all rows: how many usual periods they are worth."""
        return float(self._parts.weights[self._dropped :].sum())

    @property
    def mean(self) -> ComplexArray:
        """Each harmonic's mean."""
        return self._total / np.where(self.counts > 0, self.counts, 1)

    @property
    def scatter(self) -> FloatArray:
        """Each harmonic's variance in a usual row. Steps between neighbours ignore slow change."""
        return self._squared_steps / np.maximum(self._steps, 1)

    @property
    def scatter_degrees(self) -> float:
        """How many steps that variance rests on."""
        return max(float(self._steps.max()), 1.0)

    def courses(self) -> list[Parts]:
        """The first single rows, which show quick change; then all rows, if there are more."""
        used = -(-self._rows // self._part_rows)
        whole = Parts(*(values[self._dropped : used] for values in self._parts))
        return [whole] if self._opening is None else [self._opening, whole]

    def since(self, time: float) -> "Fold":
        """The fold without the parts that were centred up to `time`. No more can be added to it."""
        whole, other = self.courses()[-1], copy.copy(self)
        first = int(np.searchsorted(whole.times / whole.weights, time, "right"))
        other._dropped += first
        other._total = whole.totals[first:].sum(axis=0, dtype=np.complex128)
        other.counts = whole.counts[first:].sum(axis=0, dtype=np.float64)
        other.periods = round(whole.periods[first:].sum())
        if self._opening is not None:
            later = self._opening.times / self._opening.weights > time
            rest = Parts(*(values[later] for values in self._opening))
            other._opening = rest if len(rest.weights) > 1 else None
        return other

    def retuned(self, cycles: int) -> "Fold":
        """The fold that a carrier higher by whole `cycles` a period would have given."""
        if not cycles:
            return self

        def moved(values: np.ndarray) -> np.ndarray:
            source = np.arange(values.shape[-1]) + cycles
            return np.roll(values, -cycles, axis=-1) * ((source >= 0) & (source < len(source)))

        def moved_parts(parts: Parts) -> Parts:
            return parts._replace(totals=moved(parts.totals), counts=moved(parts.counts))

        other = copy.copy(self)
        other.counts, other._total = moved(self.counts), moved(self._total)
        other._squared_steps, other._steps = moved(self._squared_steps), moved(self._steps)
        other._parts = moved_parts(self._parts)
        other._opening = self._opening and moved_parts(self._opening)
        return other
