"""Finds where the plan lies in a fold: the carrier's whole cycles, element 1, and late elements."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from arraycal.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from arraycal.codes.plan import Plan
from arraycal.estimation import spectra
from arraycal.estimation.fold import Fold
from arraycal.estimation.paths import DELAY_ROOM, delay_room, spacings
from arraycal.estimation.status import typical_power

OVERSAMPLING = 8

LEAST_ELEMENT = 0.05
"""A peak weaker than this, against the typical element, could be an echo or a pulse's tail."""

LEAST_LEAD = 12.0
"""The log likelihood by which one reading of a fold must lead another: odds of 160,000."""

# Peaks merge where offsets are nearer than this, so only there can an element be found elsewhere.
_LATE_SPACING = 3
# A peak within 6 dB of the typical element is worth this log likelihood, and no more however
# strong it is: a lag that holds an element says the same at any SNR.
_ELEMENT_EVIDENCE = 30.0
_FULL_POWER = 0.25
# Delays are explained in each of these ways, and the likeliest counts: this share of the elements
# is off its planned lag, anywhere within this share of its room. So an element that is on time is
# strong evidence among others that are, and none where all have delays of their own.
_LATE_MODELS = ((0.02, 1.0), (0.3, 1.0), (0.5, 0.4), (0.5, 0.7), (1.0, 0.4), (1.0, 0.7), (1.0, 1.0))
# A rival numbering must trail by this log likelihood: odds of 1,000.
_LEAST_NUMBERING_LEAD = 7.0
_RIVALS = 8
_ROOM_CLASSES = 6
# A peak this near its planned lag is on it. It is the element unless one is five times as strong.
_ON_TIME_CHIPS = 0.5
_ON_TIME_SHARE = 0.2
# The highest of some tens of noise peaks passes this once in 10,000.
_PEAK_SNR = 14.0


@dataclass(frozen=True)
class Placement:
    """Where the plan fits a fold, after moving the carrier by `cycles` a period.

    `energy` is what it explains there, in units of one lag's noise, and `share` is that as a part
    of what the best of all signals would explain.
    """

    energy: float
    cycles: int
    lag: float
    share: float


@dataclass(frozen=True, eq=False)
class ElementLags:
    """Where the elements are, before any fit.

    Attributes:
        lag: Element 1's planned place.
        delays: Each element's distance from its own, in chips; all 0 unless some are late.
        doubtful: The late or missing elements, if another numbering would fit about as well.
    """

    lag: float
    delays: FloatArray
    doubtful: BoolArray


def delay_profile(plan: Plan, fold: Fold, cycles: int = 0) -> ComplexArray:
    """The fold's correlation with the code, `OVERSAMPLING` lags a chip, in units of its noise."""
    matched = spectra.code_spectrum(plan).conj() * spectra.chip_filter(plan.length)
    noise = spectra.power(matched) @ fold.scatter / fold.weight
    lines = np.roll(fold.mean, -cycles) * matched
    floor = 1e-12 * spectra.power(lines).sum() + 1e-60
    return spectra.profile(lines / np.sqrt(noise + floor), OVERSAMPLING)


def placements(plan: Plan, fold: Fold, cycles: range, near: float | None = None) -> list[Placement]:
    """The best lag for each move of the carrier, best first: anywhere, or `near` a known one."""
    found = []
    for move in cycles:
        lags = delay_profile(plan, fold, move)
        each = spectra.power(lags)
        # Zero forcing explains this much: each code leaks -1/L of itself into the other lags.
        leaked = spectra.power(spectra.sum_over_plan(plan, lags))
        energy = spectra.sum_over_plan(plan, each) + leaked / (plan.length - plan.elements + 1)
        best = int((energy * _allowed(plan, near)).argmax())
        share = energy[best] / (each.mean() * plan.length + 1e-300)
        found.append(Placement(float(energy[best]), move, best / OVERSAMPLING, float(share)))
    return sorted(found, key=lambda place: -place.energy)


def _allowed(plan: Plan, near: float | None) -> BoolArray:
    lags = np.arange(OVERSAMPLING * plan.length) / OVERSAMPLING
    if near is None:
        return np.ones(len(lags), bool)
    return np.abs(spectra.wrapped(lags - near, plan.length)) <= _ON_TIME_CHIPS


def locate(plan: Plan, fold: Fold, place: Placement, is_known: bool = False) -> ElementLags:
    """The elements' places in a fold whose carrier is right.

    `place` has them all on time. If its lag `is_known`, no other is tried.
    """
    on_time = ElementLags(place.lag, np.zeros(plan.elements), np.zeros(plan.elements, bool))
    movable = spacings(plan) >= _LATE_SPACING
    if plan.elements < 2 or not movable.any():
        return on_time
    profile = delay_profile(plan, fold)
    # The median is what the codes leak into every lag.
    energy = spectra.power(profile - np.median(profile.real) - 1j * np.median(profile.imag))
    summits = spectra.summits(energy)
    if not summits.any():
        return on_time
    typical = typical_power(np.sort(energy[summits])[-plan.elements :])
    peaks = np.flatnonzero(summits & (energy > max(LEAST_ELEMENT * typical, _PEAK_SNR)))
    score = _score(plan, energy, peaks, typical) * _allowed(plan, place.lag if is_known else None)
    best = int(score.argmax())
    chosen = _assigned(plan, energy, peaks, best)
    found = chosen >= 0
    delays = (chosen - best) / OVERSAMPLING - plan.offsets
    delays = spectra.wrapped(delays, plan.length)
    middle = float(np.quantile(delays[found], 0.5, method="lower")) if found.any() else 0.0
    late = found & movable & (np.abs(delays - middle) > _ON_TIME_CHIPS)
    if not late.any():
        return on_time

    rivals = np.flatnonzero(spectra.summits(score) & (score > score[best] - _LEAST_NUMBERING_LEAD))
    rivals = rivals[np.abs(spectra.wrapped(rivals - best, len(score))) > OVERSAMPLING]
    renumbered = False
    for rival in rivals[np.linspace(0, len(rivals) - 1, min(len(rivals), _RIVALS)).astype(int)]:
        other = _assigned(plan, energy, peaks, rival)
        renumbered |= bool((found & (other != chosen) & np.isin(chosen, other)).any())
    # The origin is put among the elements, but no further than leaves each within its own room.
    earliest, latest = (edge[found] - np.array(plan.offsets)[found] for edge in delay_room(plan))
    middle = float(
        np.clip(middle, (delays[found] - latest).max(), (delays[found] - earliest).min())
    )
    return ElementLags(
        lag=best / OVERSAMPLING + middle,
        # The smallest of delays marks an element as one that the fit may move.
        delays=np.where(found & movable, delays - middle + 1e-9, 0.0),
        doubtful=(late | ~found) & renumbered,
    )


def _score(plan: Plan, energy: FloatArray, peaks: IntArray, typical: float) -> FloatArray:
    """For each place of element 1, the log likelihood that every element finds a peak."""
    unit = max(1.0, _FULL_POWER * typical / _ELEMENT_EVIDENCE)
    # The second term prefers the direct paths to a set of echoes that are as telling.
    evidence = np.minimum(energy / unit, _ELEMENT_EVIDENCE) + np.minimum(energy / typical, 4)
    at_peaks = np.zeros(len(energy))
    at_peaks[peaks] = evidence[peaks]
    spacing = spacings(plan)
    classes = np.unique(np.quantile(spacing, np.linspace(0, 1, _ROOM_CLASSES), method="lower"))
    members = classes[np.searchsorted(classes, spacing, side="right") - 1]
    totals = np.zeros((len(_LATE_MODELS), len(energy) // 2 + 1), np.complex128)
    for gap in classes:
        comb = np.zeros(len(energy))
        comb[np.array(plan.offsets)[members == gap] * OVERSAMPLING] = 1
        comb_lines = fft.rfft(comb).conj()
        for total, (share, reach) in zip(totals, _LATE_MODELS, strict=True):
            best = evidence
            if gap >= _LATE_SPACING:
                chips = max(reach * DELAY_ROOM * gap, _ON_TIME_CHIPS)
                late = share * _ON_TIME_CHIPS / chips
                size = 2 * int(chips * OVERSAMPLING) + 1
                nearby = ndimage.maximum_filter1d(at_peaks, size, mode="wrap")
                # An element with no peak has no delay, and so pays for none.
                best = np.maximum(evidence + np.log(1 - share + late), nearby + np.log(late))
            total += fft.rfft(np.maximum(best, 0)) * comb_lines
    return fft.irfft(totals, len(energy)).max(axis=0)


def _assigned(plan: Plan, energy: FloatArray, peaks: IntArray, origin: int) -> IntArray:
    """The peak that is each element's, or -1, with element 1's planned place at `origin`."""
    earliest, latest = delay_room(plan)
    lags = ((peaks - origin) / OVERSAMPLING - earliest[0]) % plan.length + earliest[0]
    owner = np.searchsorted(earliest, lags, side="right") - 1
    on_time = np.abs(lags - np.array(plan.offsets)[owner]) <= _ON_TIME_CHIPS
    order = np.argsort(energy[peaks] / np.where(on_time, _ON_TIME_SHARE, 1))
    order = order[lags[order] <= latest[owner[order]]]
    chosen = np.full(plan.elements, -1)
    # The strongest peak of each element is written last.
    chosen[owner[order]] = peaks[order]
    return chosen
