"""Zero forcing for chips whose edges are sharp, where `Fit` has too little to go by.

Walsh codes, and plans that leave hardly a lag quiet, give `Fit` nothing to learn the pulse from.
With offsets one chip apart, it cannot tell a tail from the next element, and allowing for tails
doubles or trebles the error. But a receiver's two timings show whether each edge is over within
half a chip. If it is, a chip leaks only into its two neighbours, by amounts that can be measured.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from arraycal.arrays import ComplexArray, FloatArray
from arraycal.codes.hadamard import correlate_all, superpose
from arraycal.codes.plan import Plan
from arraycal.errors import Refusal
from arraycal.estimation import spectra
from arraycal.estimation.alignment import LEAST_ELEMENT, LEAST_LEAD
from arraycal.estimation.measurement import Measurement
from arraycal.estimation.paths import MIN_DELAY_SPACING, spacings
from arraycal.estimation.status import typical_power
from arraycal.estimation.verdict import LEAST_QUIET_LAGS, check_quiet_lags
from arraycal.estimation.zero_forcing import zero_force

# A filter three chip rates wide leaks this much both ways. A narrower one has longer tails too.
_SHARP_LEAK = 0.02
# A leak, or an excess over the noise, is believed beyond this many sigmas.
_SIGMAS = 3.0
# Noise alone makes an unused lag stand out in this share of captures.
_STRAY_CHANCE = 1e-4
# The second round measures the leaks against chips that the first has cleaned.
_ROUNDS = 2
# Undoing a leak of half a chip would divide by zero.
_MOST_LEAK = 0.2


class Rectangular(NamedTuple):
    """Gains by zero forcing.

    Attributes:
        measurement: The gains, with their noise.
        late_chips: How much later than the receiver's edges the signal's lie.
        is_sharp: Whether the chips are shown to be nearly rectangular, with quiet unused lags.
        is_aligned: Whether the plan fits far better here than moved by any number of chips.
        misfit: What each unused lag holds beyond noise, as a share of an element's power.
        chance: How likely a wrong code or carrier is to leave the unused lags as quiet.
    """

    measurement: Measurement
    late_chips: float
    is_sharp: bool
    is_aligned: bool
    misfit: float
    chance: float


def is_blind(plan: Plan) -> bool:
    """Whether `plan` needs the code's delay, and a carrier within half a cycle a period."""
    return not plan.family.can_align(plan.elements)


def needs_sharp_chips(plan: Plan) -> bool:
    """Whether `plan` is blind, or so full that `judge` refuses it."""
    try:
        check_quiet_lags(plan)
    except Refusal:
        return True
    return is_blind(plan)


def is_crowded(plan: Plan) -> bool:
    """Whether `plan` needs sharp chips or has adjacent offsets, and so needs its chips on time."""
    adjacent = plan.elements > 1 and spacings(plan).min() < MIN_DELAY_SPACING
    return bool(adjacent or needs_sharp_chips(plan))


def solve_rectangular(
    plan: Plan, rows: ComplexArray, weights: FloatArray, span_chips: float
) -> Rectangular:
    """Solve captures whose edges are nearly on time.

    Args:
        plan: What the elements sent.
        rows: Two captures or more at one level (rows, 2L), sampled every half chip from element
            1's chip 0 on.
        weights: The inverse of each row's noise, in any unit.
        span_chips: What each sample is the mean of: half a chip, or a whole one.
    """
    early, late = rows[:, ::2], rows[:, 1::2]
    if span_chips == 1:
        parts = early, late - (early + np.roll(early, -1, axis=1)) / 2
    else:
        parts = (early + late) / 2, (early - late) / 2
    (measured, variance), (uneven, uneven_variance) = (_mean(part, weights) for part in parts)

    chips = measured
    for _ in range(_ROUNDS):
        leaks, sigmas, left = _leaks(_explained(plan, chips), uneven, span_chips)
        used = np.clip(leaks, -_MOST_LEAK, _MOST_LEAK) * (np.abs(leaks) > _SIGMAS * sigmas)
        turns = np.exp(-2j * np.pi * np.fft.fftfreq(plan.length))
        response = 1 + used[0] * (turns - 1) + used[1] * (turns.conj() - 1)
        chips = np.fft.ifft(np.fft.fft(measured) / response)
    variance *= np.mean(1 / spectra.power(response))
    chips, leakage_variance = _without_leakage(plan, chips, variance)
    misfit, has_stray = _misfit(plan, chips, variance)

    solved = Measurement.from_peaks(plan, _peaks(plan, chips), peak_variance=variance / plan.length)
    assert solved.noise is not None
    # The smaller leak is the filter's alone. Its tails beyond are unseen, and may be half as large.
    blur = max(float(np.min(leaks - _SIGMAS * sigmas)), 0.0)
    unknown = np.where(used, sigmas, np.minimum(np.abs(leaks), sigmas)) ** 2 + (blur / 2) ** 2
    power = spectra.power(solved.gains).mean()
    # Elements with delays of their own leak by their own amounts. That shows between the two
    # timings as strongly as in the chips, where it falls on the elements' own lags.
    excess = left - uneven_variance
    unequal = excess * (excess > _SIGMAS * uneven_variance * math.sqrt(2 / plan.length))
    extra = unknown @ _neighbours(plan, solved.gains) + leakage_variance
    extra += max(misfit, unequal / plan.elements)
    measurement = Measurement(
        plan=plan,
        gains=solved.gains,
        peaks=solved.peaks,
        noise=solved.noise.plus(extra),
        details={**solved.details, "snr_db": 10 * np.log10(power * plan.length / variance)},
    )
    is_sharp = blur <= _SHARP_LEAK and np.abs(leaks).max() <= _MOST_LEAK and not has_stray
    is_aligned = _is_aligned(plan, chips, variance / plan.length + float(extra.mean()))
    quiet = plan.length - plan.elements
    loudness = spectra.power(chips - _explained(plan, chips)).sum()
    loudness = max(loudness, quiet * variance) / spectra.power(chips).mean()
    return Rectangular(
        measurement=measurement,
        late_chips=float(used[0] - used[1]),
        is_sharp=bool(is_sharp),
        is_aligned=is_aligned,
        misfit=float(misfit / power),
        chance=float(special.gammainc(quiet, loudness)) if quiet else 1.0,
    )


def _is_aligned(plan: Plan, chips: ComplexArray, variance: float) -> bool:
    """A verdict's test of the alignment, for gains of this `variance`."""
    if is_blind(plan):
        return False
    # The codes leak the same into every lag, and the quiet ones show how much.
    lags = correlate_all(plan, chips) / plan.length
    powers = spectra.power(lags - np.delete(lags, plan.offsets).mean())
    planned = np.isin(np.arange(plan.length), plan.offsets).astype(float)
    explained = spectra.sum_over_plan(plan, powers)
    moved = np.maximum(plan.elements - spectra.sum_over_plan(plan, planned), 0)
    needed = variance * (LEAST_LEAD + 4 * np.sqrt(2 * moved))
    needed += LEAST_ELEMENT * typical_power(powers[list(plan.offsets)])
    return bool((explained[0] - explained > needed)[1:].all())


def _mean(rows: ComplexArray, weights: FloatArray) -> tuple[ComplexArray, float]:
    """The mean row, and the variance of each of its values."""
    mean = weights @ rows / weights.sum()
    scatter = weights @ spectra.power(rows - mean).sum(axis=1)
    degrees = (len(rows) - 1) * (len(mean) - 1)
    return mean, max(float(scatter / (degrees * weights.sum())), 1e-12 * spectra.power(mean).mean())


def _leaks(
    sent: ComplexArray, uneven: ComplexArray, span_chips: float
) -> tuple[FloatArray, FloatArray, float]:
    """The shares of a chip that come from the one before and the one after, and their sigmas.

    `uneven` is what the two timings would not show of rectangular chips that were on time. The
    last result is the variance that those shares leave of it.
    """
    before, after, second = (np.roll(sent, step) for step in (1, -1, -2))
    if span_chips == 1:
        shapes = [sent - after - (before - after) / 2, after - sent - (second - sent) / 2]
    else:
        shapes = [before - sent, sent - after]
    # The two timings may differ in level and in phase, which is no leak.
    columns = np.array([*shapes, sent, 1j * sent])
    inverse = np.linalg.pinv((columns.conj() @ columns.T).real)
    values = inverse @ (columns.conj() @ uneven).real
    variance = spectra.power(uneven - values @ columns).sum() / (len(uneven) - 2)
    return values[:2], np.sqrt(inverse.diagonal()[:2] * variance / 2), float(variance)


def _without_leakage(
    plan: Plan, chips: ComplexArray, variance: float
) -> tuple[ComplexArray, float]:
    """`chips` less any clear carrier leakage, and the variance that this adds to each gain."""
    quiet = plan.length - plan.elements
    if not plan.family.delayed or quiet < LEAST_QUIET_LAGS:
        return chips, 0.0
    constant = np.ones(plan.length, np.complex128)
    unexplained = constant - _explained(plan, constant)
    energy = spectra.power(unexplained).sum()
    leakage = np.vdot(unexplained, chips) / energy
    if abs(leakage) ** 2 <= _SIGMAS**2 * variance / energy:
        return chips, 0.0
    cost = spectra.power(zero_force(plan, _peaks(plan, constant))).mean() * variance / energy
    return chips - leakage, float(cost)


def _misfit(plan: Plan, chips: ComplexArray, variance: float) -> tuple[float, bool]:
    """What the unused lags clearly hold beyond noise, as a gain's variance; and if one stands out.

    Distortion fills all lags alike. A tail or an echo shows in a few, and is in every element.
    """
    if (quiet := plan.length - plan.elements) < 2:
        return 0.0, False
    left = chips - _explained(plan, chips)
    excess = spectra.power(left).sum() / quiet - variance
    chance = _SIGMAS * variance * (math.sqrt(1 / quiet + 1 / plan.length) + 1 / quiet)
    lags = np.delete(correlate_all(plan, left), plan.offsets)
    powers = spectra.power(lags - np.median(lags.real) - 1j * np.median(lags.imag)) / plan.length
    usual = max(variance, float(np.median(powers)) / math.log(2))
    stands_out = powers.max() > usual * math.log(quiet / _STRAY_CHANCE)
    return float(excess * (excess > chance)) / plan.length, bool(stands_out)


def _explained(plan: Plan, chips: ComplexArray) -> ComplexArray:
    return superpose(plan, zero_force(plan, _peaks(plan, chips)))


def _peaks(plan: Plan, chips: ComplexArray) -> ComplexArray:
    return correlate_all(plan, chips)[list(plan.offsets)] / plan.length


def _neighbours(plan: Plan, gains: ComplexArray) -> FloatArray:
    """The power (2, V) that a whole chip of leak, from either side, would add to each gain."""
    chips = superpose(plan, gains)
    errors = np.array([zero_force(plan, _peaks(plan, np.roll(chips, step))) for step in (1, -1)])
    # The part that scales every element alike is no error.
    errors -= np.outer(errors @ gains.conj(), gains) / np.vdot(gains, gains)
    return spectra.power(errors)
