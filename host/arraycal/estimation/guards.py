"""Each element's impulse response, from the lags between its direct path and the next one's.

The fit's paths are the start. Taps half a chip apart then take up what those leave unexplained:
always next to a path, and elsewhere only where the residual shows something. So a plain element
is not charged with the noise of its whole guard, and a rippled one is not forced into a few paths.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from arraycal.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from arraycal.estimation import spectra
from arraycal.estimation.fit import Fit
from arraycal.estimation.paths import RESOLUTION_CHIPS
from arraycal.estimation.strays import shared_delay, sort_echoes
from arraycal.theory.planning import MAX_DELAY_SPREAD_CHIPS

# A filter rings before its direct path too. That gets this share of the gap, and at most so much.
_PRECURSOR_SHARE, _PRECURSOR_CHIPS = 0.3, 3.0
# Taps this near a path can move it, tilt it and bend it.
_NEAR_CHIPS = 1.0
# Their prior, as a share of the element's power, is wide enough to leave the data the say.
_FREE_VARIANCE = 0.01
# Noise alone shows as a tap of some element in this share of folds.
_TAP_CHANCE = 0.05
# The elements together show a tail once their mean residual is this many sigmas above the noise.
_TAIL_SIGMAS = 2.5
# Once an echo is longer than some guard, the longest were not seen at all. With this factor, the
# sigmas fit the errors where echoes of up to 9 chips meet guards of 4 to 9.
_UNSEEN_REACH = 1.6


class Guards(NamedTuple):
    """The elements' responses at some frequencies, less the pulse that they share.

    Attributes:
        values: (V, F), in the unit of the fit's gains, each against its element's planned lag.
        variances: (V, F).
        crowded: The elements whose guards are shorter than an echo that another one has.
        has_far_echo: Whether some echoes were left out, as no element's own.
    """

    values: ComplexArray
    variances: FloatArray
    crowded: BoolArray
    has_far_echo: bool


class ImpulseResponses:
    """Sorts the lags of `fit` among its elements.

    Attributes:
        span: How many chips the longest response lasts.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, direct, length = fit, fit.direct_lags, fit.plan.length
        gaps = np.diff(direct, append=direct[0] + length)
        precursors = np.minimum(_PRECURSOR_SHARE * np.roll(gaps, 1), _PRECURSOR_CHIPS)
        self._starts = direct - precursors
        # The quiet end of the period is the last element's guard only as far as others have one.
        gaps[-1] = min(gaps[-1], gaps[:-1].max(initial=0) or gaps[-1])
        self._rooms = np.minimum(
            gaps - np.roll(precursors, -1), MAX_DELAY_SPREAD_CHIPS + _NEAR_CHIPS
        )
        self._path_owners, self._path_delays = self._owners(fit.paths.lags)
        self._path_owners[: len(direct)] = np.arange(len(direct))
        self._path_owners[len(direct) :][self._far_echoes()] = -1

        weights = fit.noise.weights
        strength = weights @ spectra.power(fit.shape)
        self._seen = spectra.profile(weights * fit.shape.conj() * fit.residual, 2) / strength
        self._overlap = spectra.profile(weights * spectra.power(fit.shape), 2) / strength
        self._owner, self._delay = self._owners(np.arange(2 * length) / 2)
        self._least_noise = fit.lag_variance * fit.noise.scattered / fit.noise.level
        self._prior = self._priors()
        self.span = float(np.ptp(np.append(self._delay[self._prior > 0], 0)))

    def at(self, frequencies: FloatArray) -> Guards:
        """The responses at `frequencies`, in cycles a chip."""
        fit, paths, turn = self._fit, self._fit.paths, 2 * np.pi * frequencies
        elements, noise = fit.plan.elements, self._noise()
        values, variances = np.zeros((elements, len(turn)), np.complex128), []
        own_paths = _grouped(self._path_owners, elements)
        own_taps = _grouped(np.where(self._prior > 0, self._owner, -1), elements)
        for element, (own, taps) in enumerate(zip(own_paths, own_taps, strict=True)):
            # The neighbours' taps are unknown too, and their pulses reach into this guard.
            neighbours = {(element - 1) % elements, (element + 1) % elements} - {element}
            free = np.concatenate([taps, *(own_taps[other] for other in neighbours)])
            matrix = self._overlap[free[:, None] - free] + np.diag(noise / self._prior[free])
            inverse = linalg.inv(matrix, check_finite=False)[: len(taps)]
            turns = np.exp(-1j * np.outer(self._delay[taps], turn))
            heights = paths.amplitudes[own, None] + paths.slopes[own, None] * turn
            values[element] = inverse @ self._seen[free] @ turns
            values[element] += np.sum(
                heights * np.exp(-1j * np.outer(self._path_delays[own], turn)), 0
            )
            variances.append(
                noise * np.sum(turns * (inverse[:, : len(taps)] @ turns.conj()), 0).real
            )
        values *= np.exp(-1j * np.outer(fit.direct_lags - fit.plan.offsets, turn))
        overrun = self._overrun()
        return Guards(
            values,
            np.array(variances) + overrun[:, None],
            overrun > np.array(variances).min(axis=1),
            bool((self._path_owners < 0).any()),
        )

    def _owners(self, lags: FloatArray) -> tuple[IntArray, FloatArray]:
        """Whose each lag is, or -1, and how long after that element's direct path it lies."""
        lags = (lags - self._starts[0]) % self._fit.plan.length + self._starts[0]
        owners = np.maximum(np.searchsorted(self._starts, lags, "right") - 1, 0)
        delays = lags - self._fit.direct_lags[owners]
        return np.where(delays <= self._rooms[owners], owners, -1), delays

    def _far_echoes(self) -> BoolArray:
        """The echoes of a reflector that returns each element into some other one's guard."""
        fit, lags = self._fit, self._fit.echoes[0]
        if not len(lags):
            return np.zeros(0, bool)
        shared = shared_delay(fit.plan.length, fit.direct_lags, lags)[0]
        delays = self._path_delays[fit.plan.elements :][shared]
        is_far = shared.any() and np.ptp(delays) > 2 * RESOLUTION_CHIPS
        return shared & (is_far or (shared & sort_echoes(fit).foreign).any())

    def _priors(self) -> FloatArray:
        """The variance that each tap is allowed, which is 0 for most."""
        fit, owned = self._fit, self._owner >= 0
        lags, energy = np.arange(len(self._seen)) / 2, spectra.power(self._seen)
        distance = spectra.nearest_distance(lags, fit.paths.lags, fit.plan.length)
        apart = distance > _NEAR_CHIPS
        noise = max(self._least_noise, np.median(energy[apart]) / np.log(2) if apart.any() else 0)
        shows = owned & (energy > noise * np.log(owned.sum() / 2 / _TAP_CHANCE))
        free = ndimage.maximum_filter1d(shows, int(4 * _NEAR_CHIPS) + 1, mode="wrap")
        own_paths = fit.paths.lags[self._path_owners >= 0]
        free |= spectra.nearest_distance(lags, own_paths, fit.plan.length) <= _NEAR_CHIPS + 1e-9
        strength = spectra.power(fit.gains)[self._owner] + noise

        # A tail that is too faint to see in one element can be seen in all of them together.
        rest = owned & ~free
        steps = np.rint(2 * self._delay + 2 * _PRECURSOR_CHIPS).astype(np.int64).clip(0) * owned
        counts, sums = (
            np.convolve(np.bincount(steps, part * rest, 5), np.ones(5), "same")
            for part in (1.0, energy / noise - 1)
        )
        # Taps half a chip apart share their noise, so only half of them count.
        tail = sums / np.maximum(counts, 1) * (sums > _TAIL_SIGMAS * np.sqrt(2 * counts))
        wide = np.maximum(_FREE_VARIANCE * strength, 10 * np.maximum(energy, noise))
        return owned * np.where(free, wide, noise * tail[steps])

    def _noise(self) -> float:
        """The variance of a lag. The fit's own figure includes what the taps now explain."""
        # The lags next to a tap hold some of it, so they count only where the others are too few.
        for width in (3, 1):
            quiet = ~ndimage.maximum_filter1d(self._prior > 0, width, mode="wrap")
            if quiet.sum() >= 4 * np.sqrt(len(quiet)):
                left = spectra.power(self._seen[quiet]).mean()
                return float(np.clip(left, self._least_noise, self._fit.lag_variance))
        return self._fit.lag_variance

    def _overrun(self) -> FloatArray:
        """The power that each element may have lost to the next, or gained from the last.

        An echo that is longer than its element's guard cannot be seen as such. Its size is
        inferred from the echoes of that length in the guards that have room for them.
        """
        elements = self._fit.plan.elements
        own = self._path_owners[elements:] >= 0
        delays, powers = self._path_delays[elements:][own], self._fit.echoes[1][own]
        order = np.argsort(-delays)
        chances = elements - np.searchsorted(np.sort(self._rooms), delays[order])
        later = np.append(0, np.cumsum(powers[order] / np.maximum(chances, 1)))
        reach = _UNSEEN_REACH if (chances < elements).any() else 1.0
        lost = later[np.searchsorted(-reach * delays[order], -self._rooms)]
        return lost + np.roll(lost, 1)


def _grouped(owners: IntArray, elements: int) -> list[IntArray]:
    """For each element, the indices that `owners` gives to it."""
    order = np.argsort(owners, kind="stable")
    return np.split(order, np.searchsorted(owners[order], np.arange(elements)))[1:]
