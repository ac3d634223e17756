"""Combines repeated captures, and measures the noise from how much they differ."""

from typing import NamedTuple

import numpy as np

from arraycal.arrays import ComplexArray
from arraycal.errors import NoResultError
from arraycal.estimation.status import unsteady
from arraycal.estimation.steadiness import Steadiness, examine
from arraycal.theory.covariance import Covariance

# The top eigenvalue of noise alone stays under its usual edge times this.
COHERENCE_MARGIN = 3.0
ROUNDING = 1e-26


class Combined(NamedTuple):
    """What trials (T, V) have in common.

    Attributes:
        turns: (T,) unit factors that bring each trial to the first one's carrier phase.
        peak_variance: The noise power of one peak of one trial, from the scatter.
        degrees: The complex degrees of freedom behind `peak_variance`.
        steadiness: Which elements change from trial to trial. They add nothing to the scatter.
    """

    turns: ComplexArray
    peak_variance: float
    degrees: int
    steadiness: Steadiness


def combine(gains: ComplexArray, shape: Covariance, length: int) -> Combined:
    """Align trials (T, V), T > 1, whose noise has the covariance `shape` times an unknown power.

    A link does not hold its carrier phase or level between captures, so each trial gets its own
    complex factor. What is left after fitting it is the noise. A period has `length` chips.
    """
    trials, elements = gains.shape
    turns = _turns(gains)
    steadiness = examine(gains * turns[:, None], shape.diagonal, np.ones(trials), length)
    steady = ~unsteady(steadiness.faults)
    if not steady.all():
        # Two elements that disagree are both unsteady, and there is then no other to follow.
        steady |= not steady.any()
        gains = gains * steady
        turns = _turns(gains)
    mean = turns @ gains / trials
    power = np.vdot(mean, mean).real
    if power == 0:
        raise NoResultError("every peak is zero: check that the array was sending")
    unit = mean / np.sqrt(power)
    scatter = np.sum(np.abs(gains - np.outer(gains @ unit.conj(), unit)) ** 2, axis=0) / (
        trials - 1
    )
    # Copies of one capture differ only by rounding, which says nothing about their noise.
    scatter[scatter < ROUNDING * power] = 0.0
    # The diagonal of P C P, where P removes the fitted direction.
    along = shape.times(unit)
    fitted = np.vdot(unit, along).real * np.abs(unit) ** 2
    expected = np.maximum(shape.diagonal - 2 * (along * unit.conj()).real + fitted, 1e-300)
    degrees = (trials - 1) * (int(steady.sum()) - 1)
    variance = float(scatter[steady].sum() / expected[steady].sum()) if degrees else 0.0
    edge = variance * shape.diagonal.mean() * (1 + np.sqrt(elements / trials)) ** 2
    if power < COHERENCE_MARGIN * edge:
        raise NoResultError(
            f"the {trials} trials have no gains in common: they are noise, their gains differ, or "
            "the plan has the wrong number of elements"
        )
    return Combined(turns / turns[0], variance, degrees, steadiness)


def _turns(gains: ComplexArray) -> ComplexArray:
    """The unit factors that bring the trials to one phase."""
    mean = gains[np.argmax(np.linalg.norm(gains, axis=1))]
    for _ in range(3):
        turns = np.exp(-1j * np.angle(gains @ mean.conj()))
        mean = turns @ gains / len(gains)
    return turns
