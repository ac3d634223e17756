"""Says how noisy each cell of periods is, once it has been aligned with the template.

What a cell does not share with the template is of two kinds. Noise, interference and breaks lower
the cell's weight. A change in the elements does not, or it would be hidden from the verdict.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from arraycal.arrays import BoolArray, ComplexArray, FloatArray, IntArray, Samples
from arraycal.estimation import spectra

OWN_SIGMAS = 4.0
"""A cell's level or noise counts as its own, not as the usual one, at this many sigmas."""

NOISE_FLOOR = 3e-5
"""What lies 45 dB under the signal is the arithmetic's own error, or as harmless."""

# Interference and breaks raise every lag, and differ from one cell to the next. If the median lag
# shows under the first share of what was added, or a neighbour differs by under the second share of
# all that is left, the change is in the elements.
_SPREAD_SHARE = 0.25
_UNSHARED_SHARE = 0.5
# Where the change outweighs what still matches by this much, the signal is another one.
_FOREIGN = 1.5
# Unless the template is there at this share of its usual level: then elements have only joined it.
_SAME_LEVEL = 0.75
# Or elements have only left it: those that remain explain the cell but for this share.
_LEFT_BY_PART = 0.2


class Flaw(IntEnum):
    """Why a period is not used."""

    NONE = 0
    SILENT = 1
    DISTURBED = 2
    FOREIGN = 3
    MISSING = 4


class Expected(NamedTuple):
    """What the cells should hold.

    Attributes:
        harmonics: The template's, where they are valid.
        lines: How many are valid.
        code: The phases of the code's harmonics.
        noise: That of a harmonic in earlier periods.
        is_learnt: The template comes from some of these cells.
    """

    harmonics: ComplexArray
    lines: int
    code: ComplexArray
    noise: float
    is_learnt: bool


def weigh(
    cells: Samples, levels: FloatArray, worth: FloatArray, expected: Expected
) -> tuple[FloatArray, FloatArray, IntArray]:
    """Each cell's level, its noise in one period, and its flaw should it prove unusable.

    A cell is `worth` so many periods, and matches the template at its one of `levels`.
    """
    totals, lines = np.vecdot(cells, cells).real.astype(np.float64), expected.lines
    explained = levels**2 * spectra.power(expected.harmonics).sum()
    noises = np.maximum((totals - explained) * worth, NOISE_FLOOR * totals) / lines + 1e-30
    unshared = _unshared(cells, totals, worth) / lines
    if expected.is_learnt:
        # A cell that the template was learnt from matches its own noise, and would seem far better.
        noises = np.maximum(noises, unshared.min() if len(cells) > 1 else expected.noise)
    quietest = min(expected.noise, usual(noises, explained / noises))
    raised = np.flatnonzero(noises > quietest * (1 + OWN_SIGMAS / np.sqrt(lines)))
    flaws = np.full(len(cells), Flaw.SILENT)
    if not len(raised):
        return levels, noises, flaws

    left = (cells[raised] - levels[raised, None] * expected.harmonics) / expected.code
    lags = spectra.power(spectra.profile(left.astype(np.complex64), 2))
    spread = np.median(lags, axis=1) / (np.log(2) * lines) * worth[raised]
    excess = noises[raised] - quietest
    few = spread - quietest < _SPREAD_SHARE * excess
    # The mean of two cells' noise is at least half of the higher one.
    repeats = 2 * unshared[raised] - quietest < _UNSHARED_SHARE * noises[raised]
    changed, excess = raised[few | repeats], excess[few | repeats]
    noises[changed] = np.maximum(np.minimum(spread, unshared[raised])[few | repeats], quietest)

    level = usual(levels, explained / noises)
    is_low = levels[changed] < _SAME_LEVEL * level
    low, excess = changed[is_low], excess[is_low]
    is_part = _is_part(cells[low], level, noises[low] / worth[low] * lines, expected)
    flaws[raised] = Flaw.DISTURBED
    flaws[low[~is_part & (excess * lines / worth[low] > _FOREIGN * explained[low])]] = Flaw.FOREIGN
    levels = levels.copy()
    levels[low[is_part]] = level
    return levels, noises, flaws


def usual(values: FloatArray, snrs: FloatArray) -> float:
    """A median in which periods with no signal have no say, and a few fine ones not all of it."""
    order = np.argsort(values)
    total = np.cumsum(np.sqrt(snrs[order]) + 1e-300)
    return float(values[order[np.searchsorted(total, total[-1] / 2)]])


def shared_energy(cells: Samples) -> FloatArray:
    """The size of each cell's correlation with the next."""
    return np.abs(np.vecdot(cells[:-1], cells[1:]).astype(np.complex128))


def _unshared(cells: Samples, totals: FloatArray, worth: FloatArray) -> FloatArray:
    """The energy of a period's noise, from how a cell differs from the neighbour most like it."""
    pairs = (totals[:-1] + totals[1:] - 2 * shared_energy(cells)) / (1 / worth[:-1] + 1 / worth[1:])
    return np.minimum(np.append(pairs, np.inf), np.append(np.inf, pairs))


def _is_part(cells: Samples, level: float, noises: FloatArray, expected: Expected) -> BoolArray:
    """Which cells hold some of the template's elements at `level`, and otherwise only `noises`."""
    lags = spectra.profile(cells / expected.code, 2)
    whole = spectra.profile(level * expected.harmonics / expected.code, 2)
    present = whole * ((lags * whole.conj()).real > spectra.power(whole) / 2)
    left, kept = (spectra.power(part).mean(axis=1) for part in (lags - present, present))
    return left - noises * (1 - OWN_SIGMAS / np.sqrt(expected.lines)) < _LEFT_BY_PART * kept
