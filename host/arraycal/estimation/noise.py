"""The noise in a fold, from the scatter between periods and from what a fit leaves unexplained."""

import numpy as np

from arraycal.arrays import ComplexArray, FloatArray
from arraycal.estimation import spectra
from arraycal.estimation.fold import Fold

# The mean of this many harmonics' noise is known to a fifth, so noise alone never shows the excess
# below. One harmonic passes the tone's excess once in a million.
_BAND_HARMONICS = 25
_BAND_EXCESS = 2.5
_TONE_EXCESS = 14.0
# Single precision and the window edges leave about this much, even without noise.
_FLOOR = 1e-7
# The scatter is the surer figure, so the residual replaces it only when it differs by these many
# standard deviations. More noise is believed sooner than less, since that error is the safe one.
_MORE_SIGMAS = 2.0
_LESS_SIGMAS = 3.0
_MISFIT_SIGMAS = 6.0
# A fit that takes up more of the noise than this leaves too little to overrule the scatter.
_MOST_TAKEN = 0.6
# Within this many chip rates of the carrier lies nearly all of any usable pulse.
_SIGNAL_BAND = 0.6


class NoiseModel:
    """One level across the band, raised where there is plainly more: a tone, or a neighbour.

    Attributes:
        level: A harmonic's variance is `level / weights`.
        weights: The periods that each harmonic counts for.
        scattered: The level that the scatter between periods alone would give.
        misfit: The part of `level` that repeats in every period, and so is not noise; 0 unless
            it is beyond doubt.
        unexplained: That part's share of all the energy that repeats.
    """

    def __init__(self, fold: Fold) -> None:
        self._fold, self._scatter = fold, fold.scatter
        self._energy = spectra.power(fold.mean) * fold.counts
        self._floor = max(_FLOOR * self._energy.mean(), 1e-40)
        self._excess = np.ones(len(fold.counts))
        self.level = self.scattered = max(float(np.median(self._scatter)), self._floor)
        self.misfit = self.unexplained = 0.0

    @property
    def weights(self) -> FloatArray:
        return self._fold.counts / self._excess

    def update(
        self, residual: ComplexArray, shape: ComplexArray, taken: FloatArray, trust_residual: bool
    ) -> None:
        """Measure the noise through the filter that matches `shape`, one element's harmonics.

        `taken` is the share of each harmonic's noise that the fit has taken up.
        """
        counts = self._fold.counts
        left = spectra.power(residual) * counts
        seen = spectra.power(shape) * self.weights
        seen /= seen.sum()
        free = 1 - taken
        scatter = seen @ (self._scatter / self._excess)
        remaining = seen @ (left / self._excess) / (seen @ free)
        doubt = np.sqrt(
            seen**2 @ free / (seen @ free) ** 2 + seen @ seen / self._fold.scatter_degrees
        )
        more = remaining > scatter * (1 + _MORE_SIGMAS * doubt)
        # An element that is off frequency scatters the periods, and then averages away.
        less = remaining < scatter * np.exp(-_LESS_SIGMAS * doubt) and seen @ taken < _MOST_TAKEN
        self.level = max(remaining if more or less else scatter, self._floor)
        self.scattered = min(max(scatter, self._floor), self.level)

        beyond_doubt = remaining > scatter * (1 + _MISFIT_SIGMAS * doubt)
        self.misfit = (remaining - scatter) * beyond_doubt
        band = (np.abs(spectra.frequencies(len(seen) // 2)) < _SIGNAL_BAND) & (counts > 0)
        repeating = (self._energy - self._scatter)[band].sum()
        stray = (left - self._scatter * free)[band].sum()
        self.unexplained = float(np.clip(stray / max(repeating, 1e-40), 0, 1)) * beyond_doubt

        left = left * trust_residual
        scattered = self._scatter * min(1, self.level / max(scatter, self._floor))
        local = np.maximum(scattered, left) / self.level
        wide = np.maximum(
            spectra.moving_mean(scattered, _BAND_HARMONICS),
            spectra.moving_mean(left, _BAND_HARMONICS),
        )
        wide /= self.level
        self._excess = np.maximum(
            np.where(wide > _BAND_EXCESS, wide, 1), local * (local > _TONE_EXCESS)
        )
