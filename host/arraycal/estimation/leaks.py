"""Keeps an unsteady element out of the other elements' gains.

A gain that changes within a period moves part of the element's signal by whole cycles a period.
Such a moved code correlates with every lag, so it is fitted as a signal of its own.
"""

import numpy as np

from arraycal.arrays import ComplexArray
from arraycal.estimation import spectra
from arraycal.estimation.fit import Fit
from arraycal.estimation.status import unsteady
from arraycal.estimation.steadiness import Steadiness

# The moved parts fall as the square of the move, so these hold nineteen twentieths of them.
_MOVES = np.arange(-12, 13)
# Each move costs a transform, so only the worst elements get them, and fewer on a long code.
_MOST_ELEMENTS = 6
_MOST_CELLS = 2**22
# A move is fitted if it takes this many times the noise out of the residual: once in 50 by chance.
_LEAST_GAIN = 4.0
# The fit gives up at most this share of its quiet lags, which widens the sigmas by a sixth.
_MOST_QUIET_SHARE = 0.3


def remove_leaks(fit: Fit, steadiness: Steadiness) -> bool:
    """Add to `fit` whatever moved parts of unsteady elements it shows. Returns whether any did."""
    length = fit.plan.length
    most = int(np.clip(_MOST_CELLS // (2 * length * len(_MOVES)), 1, _MOST_ELEMENTS))
    worst = np.argsort(-steadiness.excess)[:most]
    worst = worst[unsteady(steadiness.faults)[worst]]
    if not len(worst):
        return False
    signals = np.vstack([_moved(fit, index, steadiness.frequencies[index]) for index in worst])
    chosen = _worth_fitting(fit, signals)
    if chosen:
        fit.absorb(signals[chosen])
    return bool(chosen)


def _moved(fit: Fit, element: int, frequency: float) -> ComplexArray:
    length = fit.plan.length
    own = fit.shape * np.exp(-2j * np.pi * spectra.frequencies(length) * fit.direct_lags[element])
    moves = _MOVES[np.abs(_MOVES) < length / 2] + (
        round(frequency) if np.isfinite(frequency) else 0
    )
    return np.array([np.roll(own, move) for move in moves if move])


def _worth_fitting(fit: Fit, signals: ComplexArray) -> list[int]:
    """Forward selection: each signal in turn that explains most of what the earlier ones leave."""
    matrix, right, _ = fit.beside_paths(signals)
    own = matrix.diagonal().real.copy()
    quiet = fit.plan.length - len(fit.paths.unknowns)
    seen = np.abs(spectra.frequencies(fit.plan.length)) < 0.5
    left = fit.noise.weights[seen] @ spectra.power(fit.residual[seen])
    chosen: list[int] = []
    while len(chosen) < _MOST_QUIET_SHARE * quiet:
        diagonal = matrix.diagonal().real
        gains = spectra.power(right) / np.maximum(diagonal, 1e-300) * (diagonal > own / 10)
        best = int(gains.argmax())
        if gains[best] < _LEAST_GAIN * max(left - gains[best], left / 100) / (quiet - len(chosen)):
            break
        chosen.append(best)
        left = max(left - gains[best], left / 100)
        pivot = matrix[:, best] / diagonal[best]
        right = right - pivot * right[best]
        matrix = matrix - np.outer(pivot, matrix[best])
    return chosen
