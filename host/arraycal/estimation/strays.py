"""Sorts the paths that are no element's direct one, and says what they may hide.

An echo within its element's guard harms nothing. One from further away can fall on another
element, where it cannot be seen, so it is inferred from those of its kind that can.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, special

from arraycal.arrays import BoolArray, FloatArray, IntArray
from arraycal.estimation import spectra
from arraycal.estimation.fit import Fit
from arraycal.estimation.paths import RESOLUTION_CHIPS
from arraycal.estimation.status import typical_power

# An echo is weaker than its direct path. One within 2 dB could be the direct path, or an element.
_MOST_OWN_ECHO = 0.63
# A path that no element can own, and that is within 10 dB of the elements, could be one of them.
_MOST_STRAY = 0.1
# Noise passes for an echo in one fold of 1,000, and reaches this SNR in under one of a million.
_LEAST_STRAY_SNR = 20.0
# A filter of an element's own rings this long before its direct path.
_PRECURSOR_CHIPS = 1.5
# Unrelated echoes seem to share a delay in this share of folds.
_SHARED_CHANCE = 1e-2
# A reflector returns every element, though some of its echoes fall below the noise.
_LEAST_SHARED = 0.5
_STEPS_PER_CHIP = 4


class Strays(NamedTuple):
    """What the echoes say.

    Attributes:
        foreign: Which echoes lie in no element's guard.
        rivals: Which echoes are strong enough to be elements.
        neighbours: The elements (V,) on either side of those.
        hidden: The power (V,) of echoes that may lie on each element.
    """

    foreign: BoolArray
    rivals: BoolArray
    neighbours: BoolArray
    hidden: FloatArray


def sort_echoes(fit: Fit) -> Strays:
    """Sort the fit's echoes."""
    plan, direct, strength = fit.plan, fit.direct_lags, spectra.power(fit.gains)
    lags, powers = fit.echoes
    neighbours, hidden = np.zeros(plan.elements, bool), np.zeros(plan.elements)
    if not len(lags):
        return Strays(np.zeros(0, bool), np.zeros(0, bool), neighbours, hidden)
    lags = (lags - direct[0] + _PRECURSOR_CHIPS) % plan.length + direct[0] - _PRECURSOR_CHIPS
    owner = np.maximum(np.searchsorted(direct, lags) - 1, 0)
    # The quiet end of the period is the last element's guard only as far as the others have one.
    foreign = lags > direct[-1] + np.median(np.diff(plan.offsets)) - RESOLUTION_CHIPS
    owned = ~foreign & (powers < _MOST_OWN_ECHO * strength[owner])
    sure = powers > _LEAST_STRAY_SNR * fit.lag_variance
    rivals = sure & ~owned & (powers > _MOST_STRAY * typical_power(strength))
    neighbours[owner[rivals]] = neighbours[(owner[rivals] + 1) % plan.elements] = True

    shared, covered = shared_delay(plan.length, direct, lags)
    if shared.any():
        hidden += covered * powers[shared].mean()
    if len(unplaced := powers[sure & foreign & ~shared]):
        hidden += unplaced[unplaced > unplaced.max() / 10].mean()
    return Strays(foreign, rivals, neighbours, hidden)


def shared_delay(
    length: int, direct: FloatArray, echoes: FloatArray
) -> tuple[BoolArray, BoolArray]:
    """The echoes that lie one delay after most elements, and the elements that such ones cover."""
    size = _STEPS_PER_CHIP * length

    def places(lags: FloatArray) -> IntArray:
        return np.rint(lags * _STEPS_PER_CHIP).astype(np.int64) % size

    def near(lags: FloatArray, chips: float) -> BoolArray:
        marked = np.bincount(places(lags), minlength=size)
        return (
            ndimage.maximum_filter1d(marked, 2 * int(chips * _STEPS_PER_CHIP) + 1, mode="wrap") > 0
        )

    def count(marked: BoolArray) -> FloatArray:
        return np.rint(fft.irfft(fft.rfft(marked) * comb, size))

    comb = fft.rfft(near(direct, 0)).conj()
    visible = ~near(direct, RESOLUTION_CHIPS)
    echoed = near(echoes, RESOLUTION_CHIPS / 2) & visible
    hits, chances = count(echoed), count(visible).astype(np.int64)
    by_chance = special.bdtrc(
        hits - 1, np.maximum(chances, 1), echoed.sum() / max(visible.sum(), 1)
    )
    by_chance[(hits < _LEAST_SHARED * chances) | (hits < 1)] = 1
    best = int(by_chance.argmin())
    if by_chance[best] * length > _SHARED_CHANCE:
        return np.zeros(len(echoes), bool), np.zeros(len(direct), bool)
    delayed = direct + best / _STEPS_PER_CHIP
    shared = spectra.nearest_distance(echoes, delayed, length) < RESOLUTION_CHIPS
    unseen = delayed[spectra.nearest_distance(delayed, echoes, length) >= RESOLUTION_CHIPS]
    if not len(unseen):
        return shared, np.zeros(len(direct), bool)
    # A pulse's correlation reaches half a chip beyond where two paths can be told apart.
    return shared, spectra.nearest_distance(direct, unseen, length) < RESOLUTION_CHIPS + 0.5
