"""Notices breaks in a tracked signal: dropped samples, a lost signal, or gains that change."""

from typing import NoReturn

import numpy as np

from arraycal.arrays import BoolArray, FloatArray, Samples
from arraycal.errors import NoResultError
from arraycal.estimation import spectra
from arraycal.estimation.fold import Fold
from arraycal.estimation.spectra import moving_mean
from arraycal.receiver.discriminator import SAMPLED_PERIODS, Errors
from arraycal.receiver.levels import LevelMeter
from arraycal.receiver.tuning import Tuning

_SIGMAS = 7.0
_LOST_LEVEL = 0.4
_STEP_SAMPLES = 0.6
_STEP_CHIPS = 0.03
_IMAGE_SKIRT = 0.3


class ContinuityCheck:
    """Checks batch after batch, and raises `NoResultError` with the time of the first break."""

    def __init__(self, tuning: Tuning, meter: LevelMeter) -> None:
        self._tuning, self._meter = tuning, meter
        self._level = 0.0
        self._starts = np.empty(0)
        # The skirt of a real signal's image beats with it, which would look like change.
        band_hz = tuning.centre_hz + spectra.frequencies(tuning.plan.length) * tuning.chip_rate_hz
        skirt_hz = _IMAGE_SKIRT * tuning.chip_rate_hz
        self._clear = tuning.usable(band_hz - skirt_hz) & tuning.usable(band_hz + skirt_hz)

    def check(
        self,
        fold: Fold,
        rows: Samples,
        valid: BoolArray,
        errors: Errors,
        starts: FloatArray,
        phase: FloatArray,
    ) -> None:
        """Check the periods `rows`, with their measured `starts` and `phase`, against `fold`."""
        self.check_level(errors, starts)
        self._check_timing(errors, starts)
        self._check_response(fold, rows, valid & self._clear, _wander(phase), starts)

    def _refuse(self, sample: float, cause: str) -> NoReturn:
        time_s = self._tuning.recording.time_s(max(sample, 0))
        raise NoResultError(
            f"the signal breaks near {time_s:.4g} s: {cause}. Record again, or choose an unbroken "
            "part with --start and --duration"
        )

    def check_level(self, errors: Errors, starts: FloatArray) -> None:
        """The part of `check` that asks only whether the signal is still there."""
        gap = self._meter.first_gap
        if gap is not None and gap < starts[-1] + self._tuning.period:
            self._refuse(gap, "samples were dropped and replaced by zeros")
        width = min(len(starts), int(np.ceil(2 * _SIGMAS**2 / errors.snr)))
        level = moving_mean(errors.level, width)
        usual = max(self._level, float(np.percentile(level, 75)))
        lost = level < _LOST_LEVEL * usual
        if lost.any():
            # The template follows the longer side of a break, which may be the later one.
            changed = lost ^ (lost[0] and not self._level)
            self._refuse(
                starts[np.argmax(changed)],
                "samples were dropped, or the signal was lost or jumped in frequency",
            )
        self._level = float(np.median(level))

    def _check_timing(self, errors: Errors, starts: FloatArray) -> None:
        """Fit a line with one step in it to the timing of this batch and the last."""
        both = np.append(self._starts, starts)
        self._starts = starts
        count = len(both)
        if count < 4:
            return
        number = np.arange(count) - (count - 1) / 2
        rest = both - both.mean()
        rest -= number * (number @ rest) / (number @ number)
        before = np.arange(1, count)
        spread = before * (1 - before / count) - np.cumsum(number)[:-1] ** 2 / (number @ number)
        steps = -np.cumsum(rest)[:-1] / spread
        place = int(np.argmax(steps**2 * spread))
        explained = steps[place] ** 2 * spread[place]
        chip = self._tuning.samples_per_chip
        variance = errors.lateness_variance * chip**2
        large = abs(steps[place]) > max(_STEP_SAMPLES, _STEP_CHIPS * chip)
        if large and explained > max(_SIGMAS**2 * variance, 0.3 * rest @ rest):
            kind = "dropped" if steps[place] < 0 else "dropped or repeated"
            self._refuse(both[place + 1], f"its timing jumps, so samples were {kind}")

    def _check_response(
        self, fold: Fold, rows: Samples, valid: BoolArray, wander: float, starts: FloatArray
    ) -> None:
        """At every period, compare the sum of all that came before with the rest of the batch.

        This sees what level and timing miss: when equal gains slip by a whole element, only the
        ends of the array change.
        """
        if len(rows) < 2:
            return
        shared = valid & ((fold.counts > 0) | (fold.periods == 0))
        after = np.cumsum(rows[::-1], axis=0)[::-1]
        after[:, ~shared] = 0
        before = (fold.mean * fold.periods * shared).astype(np.complex64) + after[0] - after
        later = np.arange(len(rows), 0, -1)
        earlier = np.maximum(fold.periods + len(rows) - later, 1)
        first = np.vecdot(before, before).real / earlier
        second = np.vecdot(after, after).real / later
        cross = np.abs(np.vecdot(before, after)) / np.sqrt(earlier * later)
        # The smaller eigenvalue of the two sums' Gram matrix is what no common factor explains.
        unshared = (first + second) / 2 - np.hypot((first - second) / 2, cross)
        scatter = spectra.power(np.diff(rows[:SAMPLED_PERIODS], axis=0)) / 2
        noise = max(float(np.median(scatter.sum(axis=1))), float(fold.scatter.sum()))
        shape = scatter.mean(axis=0) / (scatter.mean(axis=0).sum() + 1e-30)
        excess = unshared - noise * (1 + _SIGMAS * np.sqrt(2 * shape @ shape))
        signal = (first + second - unshared - noise) / (earlier + later)
        # Wander inside a period spoils it, and some periods far more than the usual one.
        excess -= 2 * wander * signal
        least = np.clip(1 / self._tuning.plan.elements, 0.002, 0.1)
        changed = excess * (1 / earlier + 1 / later) > least * np.maximum(signal, 0)
        if changed.any():
            self._refuse(
                starts[np.argmax(np.where(changed, excess, 0))],
                "samples were dropped, interference struck, or the elements' gains changed",
            )


def _wander(phase: FloatArray) -> float:
    """The variance that the phase gains in a period, in radians squared, ignoring single jumps."""
    bends = np.sort((2 * np.pi * np.diff(phase, 2)) ** 2)
    return 2 * float(np.median(bends[:-2] if len(bends) > 4 else bends)) if len(bends) else 0.0
