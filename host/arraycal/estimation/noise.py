"""The noise in a fold, from the scatter between periods and from what a fit leaves unexplained."""

import numpy as np

from arraycal.arrays import ComplexArray, FloatArray
from arraycal.estimation import spectra
from arraycal.estimation.fold import Fold
from arraycal.estimation.spectra import moving_mean

_BAND_HARMONICS = 25
_BAND_EXCESS = 2.5
_TONE_EXCESS = 14.0
# Single precision and the window edges leave about this much, even without noise.
_FLOOR = 1e-7


class NoiseModel:
    """One level across the band, raised where there is plainly more: a tone, or a neighbour.

    Attributes:
        level: A harmonic's variance is `level / weights`.
        weights: The periods that each harmonic counts for.
        misfit: The part of `level` that repeats in every period, and so is not noise; 0 unless
            it is beyond doubt.
        unexplained: That part's share of all the energy that repeats.
    """

    def __init__(self, fold: Fold, elements: int, taps: int) -> None:
        self._fold, self._scatter = fold, fold.scatter
        self._elements, self._taps = elements, taps
        self._energy = spectra.power(fold.mean) * fold.counts
        self._excess = np.ones(len(fold.counts))
        self.level = self.misfit = self.unexplained = 0.0

    @property
    def weights(self) -> FloatArray:
        return self._fold.counts / self._excess

    def update(self, residual: ComplexArray, shape: ComplexArray, trust_residual: bool) -> None:
        """Measure the noise through the filter that matches `shape`, one element's harmonics."""
        counts = self._fold.counts
        left = spectra.power(residual) * counts
        seen = spectra.power(shape) * self.weights
        seen /= seen.sum()
        # The fit takes up a share of each harmonic's noise.
        free = np.clip(1 - self._elements * seen - self._taps / (2 * len(seen)), 0.05, 1)
        scatter = seen @ (self._scatter / self._excess)
        remaining = seen @ (left / self._excess) / (seen @ free)
        doubt = np.sqrt(seen**2 @ free / (seen @ free) ** 2 + seen @ seen / self._fold.periods)
        level = remaining if remaining > scatter * (1 + 2 * doubt) else scatter
        self.level = max(level, _FLOOR * self._energy.mean(), 1e-40)

        present = counts > 0
        beyond_doubt = remaining > scatter * (1 + 6 * doubt)
        self.misfit = (remaining - scatter) * beyond_doubt
        band = np.abs(spectra.frequencies(len(seen) // 2)) < 0.6
        repeating = ((self._energy - self._scatter) * band * present).sum()
        stray = ((left - self._scatter * free) * band * present).sum()
        self.unexplained = float(np.clip(stray / max(repeating, 1e-40), 0, 1)) * beyond_doubt

        local = np.maximum(self._scatter, left * trust_residual) / self.level
        tones = local > _TONE_EXCESS
        wide = np.maximum(
            moving_mean(self._scatter, _BAND_HARMONICS),
            moving_mean(left * trust_residual, _BAND_HARMONICS),
        )
        wide /= self.level
        self._excess = np.maximum(np.where(wide > _BAND_EXCESS, wide, 1), local * tones)
