"""Decides which lag is element 1 and which harmonic is the carrier, or refuses to."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from arraycal.arrays import ComplexArray, FloatArray
from arraycal.codes.plan import Plan
from arraycal.errors import NoResultError
from arraycal.estimation import spectra
from arraycal.estimation.fit import Fit
from arraycal.estimation.fold import Fold
from arraycal.estimation.pulse import USUAL_REACH

OVERSAMPLING = 8

# An end element weaker than this, against the median, could be an echo or a pulse's tail.
_LEAST_ELEMENT = 0.05
_LEAST_LOG_LIKELIHOOD = 12.0
_MOST_MISFIT = 0.1
_MOST_TAIL = 0.1
_STRAY_WEIGHT = 7.0
_CHANCE_MATCH = 1e-9
_LEAST_QUIET_LAGS = 10


class MismatchError(NoResultError):
    """A signal repeats with the code's period, but it is not the plan's."""


@dataclass(frozen=True)
class Placement:
    """Where the plan fits a fold, after moving the carrier by `cycles` a period.

    `energy` is what it explains there, in units of one lag's noise.
    """

    energy: float
    cycles: int
    lag: float


def delay_profile(plan: Plan, fold: Fold, cycles: int = 0) -> ComplexArray:
    """The fold's correlation with the code, `OVERSAMPLING` lags a chip, in units of its noise."""
    matched = spectra.code_spectrum(plan).conj() * spectra.chip_filter(plan.length)
    noise = spectra.power(matched) @ fold.scatter / fold.periods
    lines = np.roll(fold.mean, -cycles) * matched
    floor = 1e-12 * spectra.power(lines).sum() + 1e-60
    return spectra.profile(lines / np.sqrt(noise + floor), OVERSAMPLING)


def placements(plan: Plan, fold: Fold, cycles: range) -> list[Placement]:
    """The best lag for each move of the carrier, best first."""
    found = []
    for move in cycles:
        lags = delay_profile(plan, fold, move)
        # Zero forcing explains this much: each code leaks -1/L of itself into the other lags.
        energy = spectra.sum_over_plan(plan, spectra.power(lags))
        leaked = spectra.power(spectra.sum_over_plan(plan, lags))
        energy = energy + leaked / (plan.length - plan.elements + 1)
        best = int(energy.argmax())
        found.append(Placement(float(energy[best]), move, best / OVERSAMPLING))
    return sorted(found, key=lambda place: -place.energy)


def check_quiet_lags(plan: Plan) -> None:
    """Refuse a plan so full that it would fit any signal, at any lag and any carrier."""
    quiet = plan.length - plan.elements
    if quiet < min(_LEAST_QUIET_LAGS, plan.elements):
        raise NoResultError(
            f"ambiguous alignment: the offsets fill the period, leaving {quiet} quiet lags where "
            f"{_LEAST_QUIET_LAGS} are needed to find element 1 and the carrier. Use a longer code"
        )


def check_match(plan: Plan, fit: Fit) -> None:
    """Refuse a fit that leaves as much of the signal unexplained as a wrong code might."""
    quiet = plan.length - plan.elements
    spare = max(2 * quiet // 3, quiet - 2 * USUAL_REACH)
    by_chance = special.betaincinv(spare, plan.length - spare, _CHANCE_MATCH)
    misfit = fit.lag_variance * fit.noise.misfit / fit.noise.level
    if (
        fit.noise.unexplained > min(by_chance, _MOST_MISFIT + 2 / plan.elements)
        or misfit > _MOST_MISFIT * spectra.power(fit.gains).mean()
        # With few quiet lags, a pulse with long tails can explain any signal.
        or (quiet < 6 * USUAL_REACH and plan.elements > quiet / 3 and fit.tail_share > _MOST_TAIL)
    ):
        raise MismatchError(
            "wrong sequence: a signal repeats with the code's period, but the plan does not "
            "explain it. Check --taps and the offsets against the transmitter's, and widen "
            "--search-hz in case the carrier lies outside it"
        )


def check_alignment(plan: Plan, fit: Fit) -> None:
    """Refuse unless the plan fits far better where it is than moved by any number of chips."""
    offsets = list(plan.offsets)
    strength = spectra.power(fit.gains)
    energy = spectra.power(spectra.profile_at(fit.residual, np.arange(plan.length)))
    variance = np.median(fit.covariance.diagonal().real)
    # A signal in a lag that should be quiet speaks against this alignment far more than its
    # energy says: were it an element that the plan lacks, the strongest ones would win by chance.
    energy += _STRAY_WEIGHT * np.maximum(energy - _LEAST_LOG_LIKELIHOOD * variance, 0)
    energy[offsets] = strength
    planned = np.zeros(plan.length)
    planned[offsets] = 1
    explained = spectra.sum_over_plan(plan, energy)
    moved = np.maximum(plan.elements - spectra.sum_over_plan(plan, planned), 0)
    needed = variance * (_LEAST_LOG_LIKELIHOOD + 4 * np.sqrt(2 * moved))
    needed += _LEAST_ELEMENT * _typical(strength)
    margin = (explained[0] - explained - needed)[1:]
    if margin.min() > 0 and abs(fit.centre) < 0.75:
        return
    shift = (int(margin.argmin()) + 1 + plan.length // 2) % plan.length - plan.length // 2
    if moved[shift] < 0.5:
        cause = "its offsets fill the period evenly"
    elif _typical(strength) < 2 * _LEAST_LOG_LIKELIHOOD * variance:
        cause = "the elements are too weak to mark its ends: record for longer"
    else:
        cause = "an end element is dead or weak, or the array sends more elements than the plan has"
    raise NoResultError(
        f"ambiguous alignment: the plan fits about as well when moved by {abs(shift)} chips, "
        f"because {cause}. Uneven offsets, as from `arraycal plan`, avoid this"
    )


def _typical(strength: FloatArray) -> float:
    """The median power of the elements that are not far below the rest."""
    return float(np.median(strength[strength >= 0.01 * strength.mean()]))
