"""Fits the traffic in one stretch of samples, by weighted least squares.

    sample[n] = level[n] exp(j phase[n]) sum_i taps[i] copy(place[n + i]) + the rest

The level and phase, the taps and the place are improved in turn. The rest is the codes and the
noise. Once the traffic is gone from it, the codes are forecast and kept out of the fit, so that
they neither disturb it nor are taken for traffic.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import polynomial
from scipy import fft, linalg, ndimage

from arraycal.arrays import BoolArray, ComplexArray, FloatArray
from arraycal.estimation.spectra import power
from arraycal.receiver.traffic import filters
from arraycal.receiver.traffic.copy import Copy, CopyWindow

LEAST_REACH, MOST_REACH = 12, 256
"""How many taps the filter may have on each side of its middle."""

# Each tap adds one sample's worth of noise to the stretch, so there are at most this share as many.
_TAP_SHARE = 1 / 16
# A further tap is kept if it explains twice what it would of noise.
_TAP_WORTH = 2.0
# A cell is the step of the level and the phase. It holds many independent samples of the traffic.
_LEAST_CELL, _CELL_COHERENCES = 32, 16
# Cells are added in runs of this many to unwrap the phase.
_UNWRAP_CELLS = 8
# Against the quietest quarter of the cells, a cell counts for less from the first figure up, and
# for nothing from the second. Gaussian traffic at 3 dB of back-off stays under the second.
_LOUD, _SPOILT = 3.0, 30.0
# From one stretch to the next, what is left may rise by this factor without a new search.
_MOST_RISE = 2.0
# A fit that follows on from another takes this many rounds, unless its filter has changed.
_USUAL_ROUNDS, _MOST_ROUNDS = 3, 12
# The fit has settled when a round takes less than this share off what is left.
_SETTLED = 0.03
# The place may move this far from where the excerpt of the copy was cut for it.
_PLACE_ROOM = 64
# The codes have under this share of their power at the carrier itself. More is a leak.
_CARRIER_LEAK = 0.01


@dataclass(frozen=True, eq=False)
class Course:
    """What is known of the traffic at one sample, from which a fit nearby can start.

    Attributes:
        sample: The number of that sample.
        place: Where it lies in the copy.
        rate: The copy's samples in each received one.
        frequency: The carrier against the copy's, in cycles a sample.
        taps: The filter.
        conjugated: Whether the copy's conjugate is what was received.
        usual: The power that is left in a quiet cell; infinite until a fit has shown it.
        is_settled: Whether it comes from a full fit, whose filter is as long as it need be.
    """

    sample: float
    place: float
    rate: float
    frequency: float
    taps: ComplexArray
    conjugated: bool
    usual: float = np.inf
    is_settled: bool = False

    def place_of(self, sample: float) -> float:
        """Where another sample lies in the copy."""
        return self.place + self.rate * (sample - self.sample)


def cell_samples(copy: Copy) -> int:
    """The length of a cell."""
    return max(_LEAST_CELL, _CELL_COHERENCES * copy.coherence)


def is_spoilt(left: FloatArray, usual: float) -> BoolArray:
    """Which of these powers are too high to be only the codes and the noise."""
    return left > _SPOILT * usual


class Stretch:
    """Fitted when it is made.

    Args:
        samples: What was received, in any unit; real samples have no imaginary part.
        first: The number of the first of them.
        is_complex: False for real samples.
        copy: The traffic.
        course: Where to start from.
        period: The samples in a period of the code, or None for a rough fit that ignores the codes.

    Attributes:
        traffic: What to subtract from the samples.
        good: The samples in which that leaves only the codes and the noise.
        before: The energy in the good samples, without their mean.
        after: What is left of it.
        parts: The codes as they were forecast, or zeros, and the filtered copy. Both are at the
            copy's carrier, and are zero outside the good samples.
        distortion: The energy of the third-order terms that were subtracted.
    """

    def __init__(
        self,
        samples: ComplexArray,
        first: int,
        is_complex: bool,
        copy: Copy,
        course: Course,
        period: float | None,
    ) -> None:
        self._samples, self._is_complex = samples - samples.mean(), is_complex
        self._course, self._count = course, len(samples)
        self._middle, self._half = first + (self._count - 1) / 2, self._count / 2
        cell = cell_samples(copy)
        self._starts = np.arange(self._count // cell) * cell
        self._sizes = np.diff(self._starts, append=self._count)
        # Time runs from -1 to 1 across the stretch, and a little beyond for the filter.
        size = fft.next_fast_len(self._count + 2 * MOST_REACH)
        self._wide_time = (np.arange(size) - MOST_REACH + 0.5) / self._half - 1
        self._time = self._wide_time[MOST_REACH:][: self._count]
        self._cell_time = self._sums(self._time) / self._sizes
        self._place = np.array([course.place_of(self._middle), course.rate * self._half, 0.0])
        low, high = polynomial.polyval(self._wide_time[[0, -1]], self._place)
        self._excerpt = CopyWindow(copy, low - _PLACE_ROOM, high + _PLACE_ROOM, course.conjugated)
        self._taps = course.taps
        self._phase = np.zeros(len(self._starts))
        self._cell_level = np.ones(len(self._starts))
        self._phase_trend = np.zeros(3)
        self._level: FloatArray = np.ones(self._count)
        self._carrier = self._turn = np.exp(2j * np.pi * course.frequency * np.arange(self._count))
        self._others = self._codes = self._standing = np.zeros(self._count, np.complex128)
        self._model = self._others
        self._weights: FloatArray = np.ones(len(self._starts))
        self.distortion = 0.0
        self._is_full = period is not None
        self._fit(period)

    def course_at(self, sample: float) -> Course:
        """The course at a sample of this stretch."""
        time = (sample - self._middle) / self._half
        turning = polynomial.polyval(time, polynomial.polyder(self._phase_trend)) / self._half
        level = np.median(self._cell_level[self._weights > 0]) if self._weights.any() else 1.0
        return replace(
            self._course,
            sample=sample,
            place=float(polynomial.polyval(time, self._place)),
            rate=self._place[1] / self._half,
            frequency=self._course.frequency + float(turning) / (2 * np.pi),
            taps=self._taps * level,
            usual=self._usual,
            is_settled=self._is_full,
        )

    def _fit(self, period: float | None) -> None:
        is_new = not self._course.is_settled
        remaining = np.inf
        for turn in range(_MOST_ROUNDS):
            self._copy = self._excerpt.at(polynomial.polyval(self._wide_time, self._place))
            self._lines = fft.fft(self._copy)
            self._shaped = self._filtered(self._lines)
            self._weigh(is_first=turn == 0)
            if not self._weights.any():
                break
            self._step_level_and_phase(is_first=turn == 0)
            self._step_taps(may_grow=is_new or turn >= _USUAL_ROUNDS)
            self._step_place_and_others()
            left = self._left(self._model)
            last, remaining = remaining, self._mean_power(left - self._codes)
            is_settled = remaining >= (1 - _SETTLED) * last
            is_gone = is_settled or (not is_new and remaining < _MOST_RISE * self._course.usual)
            if period is not None and is_gone:
                good = np.repeat(self._weights > 0, self._sizes)
                codes, period = filters.forecast(left, good, period), None
                if codes is not None:
                    self._codes, remaining = codes, self._mean_power(left - codes)
                    continue
            if is_settled:
                break
        self._finish()

    def _finish(self) -> None:
        model = self._model if self._weights.any() else 0 * self._shaped
        traffic = model * self._turn
        traffic = traffic if self._is_complex else traffic.real + 0j
        left = power(self._samples - traffic)
        self._usual = self._quiet(self._sums(left) / self._sizes)
        spoilt = is_spoilt(self._sums(left) / self._sizes, self._usual) | ~self._weights.any()
        # The samples next to a spoilt cell may hold the edge of whatever spoilt it.
        self.good = np.repeat(~ndimage.binary_dilation(spoilt), self._sizes)
        self.before = float(power(self._samples)[self.good].sum())
        self.after = float(left[self.good].sum())
        self.traffic = traffic - self._standing
        self.parts = self._codes * self.good, self._shaped * self.good

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self._starts)

    def _mean_power(self, values: ComplexArray) -> float:
        return float(self._weights @ self._sums(power(values)) / (self._weights @ self._sizes))

    def _left(self, model: ComplexArray) -> ComplexArray:
        """What `model` leaves, at the copy's carrier. Real samples show half of an error there."""
        if self._is_complex:
            return self._samples * self._turn.conj() - model
        return 2 * (self._samples.real - (model * self._turn).real) * self._turn.conj()

    def _error(self) -> ComplexArray:
        return self._left(self._level * self._shaped + self._others) - self._codes

    def _filtered(self, lines: ComplexArray) -> ComplexArray:
        taps = np.zeros(len(lines), np.complex128)
        taps[MOST_REACH - len(self._taps) // 2 :][: len(self._taps)] = self._taps
        return fft.ifft(lines * fft.ifft(taps, norm="forward"))[: self._count]

    def _quiet(self, left: FloatArray) -> float:
        """The usual power of what is left, in the cells that hold traffic."""
        strength = self._sums(power(self._shaped))
        busy = (strength >= strength.mean() / 2) & (
            self._sums(self._samples != self._samples[0]) > 0
        )
        least = 1e-12 * power(self._samples).mean() + 1e-300
        own = np.quantile(left[busy], 0.25) if busy.any() else 0.0
        return float(max(min(own, _MOST_RISE * self._course.usual), least))

    def _weigh(self, is_first: bool) -> None:
        """Weigh each cell by what is left in it, were its level and phase right."""
        error = self._error()
        self._strength = self._sums(power(self._shaped)) + 1e-300
        self._pull = self._sums(self._shaped.conj() * error) / self._strength
        left = self._sums(power(error + self._codes)) - power(self._pull) * self._strength
        left /= self._sizes * (1 if self._is_complex else 4)
        self._usual = self._quiet(left)
        self._weights = _LOUD * self._usual / np.maximum(left, _LOUD * self._usual)
        if not is_first:
            self._weights *= ~is_spoilt(left, self._usual)

    def _step_level_and_phase(self, is_first: bool) -> None:
        weights = self._weights * self._strength
        seen = self._cell_level + self._pull
        rough = np.zeros(len(seen))
        if is_first:
            runs = np.convolve(weights * seen, np.ones(_UNWRAP_CELLS), "same")
            sure = np.flatnonzero(np.abs(runs) >= np.abs(runs).max() / 100)
            rough = np.interp(np.arange(len(seen)), sure, np.unwrap(np.angle(runs[sure])))
        seen *= np.exp(-1j * rough)
        phase = self._phase + rough + np.angle(seen)
        level = np.abs(seen) if is_first else seen.real
        self._phase_trend, self._phase, phase = self._followed(phase, weights * level.clip(0))
        _, self._cell_level, self._level = self._followed(level, weights)
        self._turn = self._carrier * np.exp(1j * phase)

    def _followed(
        self, values: FloatArray, weights: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """A parabola through `values`, and the whole smooth course at the cells and the samples."""
        weights = weights / (weights.max() + 1e-300) + 1e-12
        trend = polynomial.polyfit(self._cell_time, values, 2, w=np.sqrt(weights))
        at_cells = polynomial.polyval(self._cell_time, trend)
        at_samples = polynomial.polyval(self._time, trend)
        stiffness = filters.best_stiffness(values - at_cells, weights)
        if stiffness < np.inf:
            rest = filters.smoothed(values - at_cells, weights, stiffness)
            at_samples += np.interp(self._time, self._cell_time, rest)
        return trend, self._sums(at_samples) / self._sizes, at_samples

    def _step_taps(self, may_grow: bool) -> None:
        own = len(self._taps) // 2
        most = int(np.clip(_TAP_SHARE * self._weights @ self._sizes / 2, LEAST_REACH, MOST_REACH))
        reach = max(own, most if may_grow else LEAST_REACH)
        # Weights in steps of a fifth seldom change from cell to cell, which makes the matrix cheap.
        coarse = 1.2 ** np.rint(np.log(self._weights * self._cell_level**2 + 1e-30) / np.log(1.2))
        coarse = np.repeat(coarse, self._sizes)
        weights, error = coarse / (self._level**2 + 1e-12), self._error()
        copy, lags = (
            self._copy[MOST_REACH - reach :],
            slice(MOST_REACH - reach, MOST_REACH + reach + 1),
        )

        def correlated(values: ComplexArray) -> ComplexArray:
            return fft.ifft(self._lines * fft.fft(values, len(self._lines)).conj())[lags]

        first_row = correlated(coarse * copy[: self._count])
        matrix = filters.normal_matrix(copy, coarse, 2 * reach + 1, first_row)
        right = correlated(weights * self._level * error).conj()
        noise = weights @ power(error) / weights.sum()
        usual_tap = self._strength.sum() / (power(copy[: self._count]).sum() + 1e-300)
        matrix += np.eye(len(right)) * (
            1e-9 * first_row[0].real + noise / (usual_tap + 1e-300) + 1e-30
        )
        # With the taps in order of their distance, one factorisation serves every length.
        order = np.argsort(np.abs(np.arange(-reach, reach + 1)), kind="stable")
        factor = linalg.cholesky(matrix[np.ix_(order, order)], lower=True, check_finite=False)
        parts = linalg.solve_triangular(factor, right[order], lower=True, check_finite=False)
        noise = max(noise - power(parts).sum() / weights.sum(), 0)
        worth = np.cumsum(power(parts) - _TAP_WORTH * noise)[::2]
        least = max(own, LEAST_REACH)
        chosen = least + int(worth[least:].argmax())
        kept = 2 * chosen + 1
        self._taps = np.pad(self._taps, chosen - own)
        self._taps[order[:kept] - reach + chosen] += linalg.solve_triangular(
            factor[:kept, :kept], parts[:kept], trans="C", lower=True, check_finite=False
        )
        self._shaped = self._filtered(self._lines)

    def _step_place_and_others(self) -> None:
        """Move the place, and fit what a radio and an amplifier add to the traffic."""
        main, time, back = self._level * self._shaped, self._time, self._turn.conj()
        slope = self._level * self._filtered(
            self._lines * 2j * np.pi * fft.fftfreq(len(self._lines))
        )
        bend = time**2 - 1 / 3
        # The last two of these keep a carrier's turning from passing for a move of the place.
        moves = [slope * time, slope * bend, main * time, main * bend]
        compressed = self._level * self._filtered(fft.fft(self._copy * power(self._copy)))
        others = [np.ones(self._count), main, compressed, main * power(main)]
        if self._is_complex:
            others += [main.conj() * back**2, back]
        columns = np.array(moves + others)
        weighted = columns.conj() * np.repeat(self._weights, self._sizes)
        gram = weighted @ columns.T
        sizes = np.sqrt(gram.diagonal().real) + 1e-150
        right = weighted @ (self._error() + self._others)
        shares = np.linalg.solve(
            gram / np.outer(sizes, sizes) + 1e-9 * np.eye(len(gram)), right / sizes
        )
        shares /= sizes
        third = shares[len(moves) + 2 :][:2] @ columns[len(moves) + 2 :][:2]
        linear = abs(np.vdot(main, third)) ** 2 / (power(main).sum() + 1e-300)
        self.distortion = float(power(third).sum() - linear)
        self._place += np.array([-shares[1].real / 3, shares[0].real, shares[1].real])
        self._others = shares[len(moves) :] @ columns[len(moves) :]
        self._model = main + self._others + shares[: len(moves)] @ columns[: len(moves)]
        # What stands at the carrier stays in the samples, unless the codes have less there.
        leak = shares[len(moves)]
        self._standing = leak * self._turn * (abs(leak) ** 2 < _CARRIER_LEAK * self._usual)
        self._standing = (
            self._standing + shares[-1] if self._is_complex else self._standing.real + 0j
        )
