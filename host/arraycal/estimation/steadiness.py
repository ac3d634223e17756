"""Finds the elements whose gains change with time, and says how they change.

Each row of gains may have a complex factor of its own, since a link fades and turns. What is left
of an element, after the steady ones have set that factor, is compared with the noise. The test is
made with the rows joined into 2, 4, 8 and more groups, so that it sees slow and quick change alike.
A single step and a regular ripple each have a test of their own, which sees them sooner.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from arraycal.arrays import BoolArray, ComplexArray, FloatArray
from arraycal.estimation import spectra
from arraycal.estimation.status import Fault, typical_power

FALSE_ALARM = 3e-3
"""The chance that noise makes any element of a steady array look unsteady."""

LEAST_CHANGE = 0.025
"""A smaller RMS change, 0.2 dB or 1.4 degrees, spoils no beam. It only widens the sigmas."""

# A median of this many quiet lags measures the noise without help from the elements.
_ENOUGH_QUIET = 24
# A median is worth about a third of its samples.
_MEDIAN_WORTH = 1 / 3
# A leak fills the lags unevenly, and is at most all the noise. Were it as strong as it can be, it
# would pass for another element's fault in this share of arrays.
_LEAK_CHANCE = 0.1
# A step can lie between any two rows, but these many places are all that differ by much.
_STEP_PLACES = 8
# Among this many elements, all that are half as bad as the worst can be set aside at once.
_MANY = 8
_MAX_ROUNDS = 40
# Change between this many groups is slow enough not to average out of the mean.
_SLOW_GROUPS = 4
# A simple course, a steady turn or one step, names the fault if it leaves this share of the change.
_LEFT_BY_SIMPLE_COURSE = 0.15
# An element cuts out if its power falls by 9 dB, in groups that are long enough for this SNR.
_CUT_POWER = 0.125
_GROUP_SNR = 30.0
# A trip in the last eighth of a recording hardly moves the common factor.
_DEPTH_GROUPS = 8
_MOST_FREQUENCIES = 2048
# Two elements may fail together. The others seem to bear them out in this share of such arrays.
_LEAST_SHARING = 3
_BORNE_OUT = 0.05
# What faulty elements leak can raise the steps of all others to about this many times the noise.
_LEAST_SHARED_STEP = 1.5


class Steadiness(NamedTuple):
    """For each element.

    Attributes:
        faults: How it is unsteady, or None.
        excess: The variance that its changes add to its mean gain.
        frequencies: Its own carrier offset in cycles a unit of time, or NaN.
        changed_at: The time of the first row after one step that most elements share, or NaN.
    """

    faults: tuple[Fault | None, ...]
    excess: FloatArray
    frequencies: FloatArray
    changed_at: float = np.nan


class _Test(NamedTuple):
    """What one choice of steady elements shows.

    Attributes:
        relative: The gains (rows, V) without their common factor.
        strength: Over 1 where the change is beyond the noise.
        change: Its power.
        slow: The power of its slow part.
        noise: The variance of `relative` at unit weight.
        steps: (rows - 1, V) The energy of a step after each row, in units of the noise.
    """

    relative: ComplexArray
    strength: FloatArray
    change: FloatArray
    slow: FloatArray
    noise: FloatArray
    steps: FloatArray


def examine(
    gains: ComplexArray,
    variances: FloatArray,
    weights: FloatArray,
    length: int,
    times: FloatArray | None = None,
    quiet: ComplexArray | None = None,
    unseen: float = 0.0,
) -> Steadiness:
    """Examine the course of each element's gain.

    Args:
        gains: (rows, V), in the order of time, and roughly aligned in phase.
        variances: The noise of each element, in any unit.
        weights: The inverse of each row's noise, in any unit.
        length: The chips in a period.
        times: When the rows were taken. Without them no frequency is measured.
        quiet: (rows, any) values at lags that hold only noise, of 1 in the unit of `variances`.
        unseen: The power of elements that are so far off frequency that `gains` do not show them.
    """
    rows, elements = gains.shape
    faults: list[Fault | None] = [None] * elements
    frequencies = np.full(elements, np.nan)
    if min(rows, elements) < 2:
        return Steadiness(tuple(faults), np.zeros(elements), frequencies)
    power = spectra.power(weights @ gains / weights.sum())
    typical = typical_power(power)
    live, least = power > LEAST_CHANGE * typical, LEAST_CHANGE**2 * np.maximum(power, typical)
    # Elements that fade away are no standard for the others, however many of them there are.
    levels = spectra.power(_grouped(np.abs(gains), weights, min(rows, _DEPTH_GROUPS))[0])
    depth = levels.min(axis=0) / (levels.max(axis=0) + 1e-300)
    steady = ~live | (depth >= _CUT_POWER * depth[live].max(initial=0))
    changes = ~steady * (levels.max(axis=0) - levels.min(axis=0)) / 4
    for _ in range(_MAX_ROUNDS):
        # An element that changes within a period leaks up to all of that change, over all lags.
        leaks = (unseen + changes.sum() - changes) / length
        test = _test(gains, variances, weights, quiet, steady, leaks)
        changing = (test.strength > 1) & (test.change > least)
        fresh = test.strength * (changing & steady)
        if not fresh.any() or (steady & live).sum() < 2:
            break
        if (steady & live).sum() == 2 and live[fresh.argmax()]:
            # Either of two could be the one that moves. One that fades away is the likelier.
            steady[np.where(steady & live, depth, np.inf).argmin()] = False
        else:
            steady &= fresh < fresh.max() / (2 if steady.sum() > _MANY else 1)
        changes = np.maximum(changes, test.change * ~steady)
    for index in np.flatnonzero(changing):
        faults[index], frequencies[index] = _course(
            test.relative[:, index], weights, times, test.noise[index]
        )
    blamed = [faults[index] for index in np.flatnonzero(changing & live)]
    excess = np.where(changing, test.change, test.slow)
    if (live & ~changing).sum() == 1 and set(blamed) - {"cuts_out"}:
        # The last element agrees with no other, so nothing shows that it is the steady one.
        last, other = np.argmax(live & ~changing), np.argmax(changing & live)
        faults[last], excess[last] = faults[other], excess[other]
    after = _shared_step(test, weights, live, int(changing.sum()))
    changed_at = np.nan if after is None or times is None else float(times[after + 1])
    return Steadiness(tuple(faults), excess, frequencies, changed_at)


def _shared_step(test: _Test, weights: FloatArray, live: BoolArray, changing: int) -> int | None:
    """The row after which most elements step together, if there is one."""
    elements = int(live.sum())
    most = max(_LEAST_SHARING, elements // 2 + 1)
    if elements < most or not changing:
        return None
    ranked = np.sort(_steps(test.relative[:, live], weights), axis=1)
    # Where two elements plainly step at one time, the others need only bear them out.
    for known, chance in ((0, FALSE_ALARM / _STEP_PLACES), (2, _BORNE_OUT))[:changing]:
        row = int(ranked[:, -(known or most)].argmax())
        least = -np.log(special.betaincinv(most - known, elements - most + 1, chance))
        if np.sort(test.steps[row, live])[-most] > max(least, _LEAST_SHARED_STEP):
            return row
    return None


def _test(
    gains: ComplexArray,
    variances: FloatArray,
    weights: FloatArray,
    quiet: ComplexArray | None,
    steady: BoolArray,
    leaks: FloatArray,
) -> _Test:
    rows, elements = gains.shape
    mean = weights @ gains / weights.sum()
    for _ in range(2):
        total = steady @ (spectra.power(mean) / variances) + 1e-300
        common = gains @ (steady * mean.conj() / variances) / total
        common /= np.sqrt(weights @ spectra.power(common) / weights.sum()) + 1e-300
        mean = (weights * common.conj()) @ gains / weights.sum()
    # A steady element has set the common factor in part, which hides that part of its change.
    share = spectra.power(mean) / variances
    share /= steady @ share + 1e-300
    kept = np.where(steady, np.maximum(1 - share, 1e-9), 1 + share)
    errors = (gains - np.outer(common, mean)) / np.sqrt(variances * kept)
    measured = quiet is not None and quiet.shape[1] >= _ENOUGH_QUIET
    sample = errors[:, steady & (kept > 1e-6)]
    if quiet is not None:
        sample = quiet if measured else np.hstack([quiet, sample])
    sample_worth = max(_MEDIAN_WORTH * sample.shape[1], 1)

    scales = sorted({rows, *(2**k for k in range(1, rows.bit_length() - 1))}, reverse=True)
    chance = FALSE_ALARM / (elements * (len(scales) + 2))
    finest = _noise(sample, weights, rows)
    strength, change, slow = np.zeros((3, elements))
    to_power = variances * np.where(steady, 1 / kept, 1) / weights.sum()
    tests = [(groups, _scatter(errors, weights, groups), chance) for groups in scales]

    def explained(shapes: Callable[[ComplexArray, FloatArray], FloatArray]) -> FloatArray:
        # A radio that settles, or an element that is off frequency, gives every lag such a shape.
        usual = np.median(shapes(sample, weights), axis=1) / np.log(2) if sample.size else 0.0
        return (shapes(errors, weights).T / np.maximum(usual, finest)).T

    steps = explained(_steps)
    tests.append((2, finest * steps.max(axis=0), chance / _STEP_PLACES))
    tests.append((2, finest * explained(_ripples).max(axis=0), chance / (2 * rows)))
    for groups, scatter, rate in tests:
        noise = max(finest, _noise(sample, weights, groups) * measured)
        limit = noise * special.fdtri(2 * (groups - 1), 2 * (rows - 1) * sample_worth, 1 - rate)
        leaked = np.log(elements / _LEAK_CHANCE) * np.minimum(leaks / (groups * to_power), noise)
        limit = np.minimum(limit + leaked, max(limit, -np.log(rate) * noise))
        strength = np.maximum(strength, scatter / limit)
        excess = (scatter > limit) * (scatter - noise) * (groups - 1) * to_power
        change = np.maximum(change, excess)
        if groups <= max(_SLOW_GROUPS, scales[-1]):
            slow = np.maximum(slow, excess)
    relative = gains * common.conj()[:, None] / (spectra.power(common)[:, None] + 1e-6)
    return _Test(relative, strength, change, slow, finest * variances * kept, steps)


def _grouped(values: np.ndarray, weights: FloatArray, groups: int) -> tuple[np.ndarray, FloatArray]:
    """The weighted means of `groups` runs of rows, and their weights."""
    starts = np.arange(groups) * len(weights) // groups
    joined = np.add.reduceat(weights, starts)
    return (np.add.reduceat((values.T * weights).T, starts).T / joined).T, joined


def _scatter(values: ComplexArray, weights: FloatArray, groups: int) -> FloatArray:
    """Each column's variance at unit weight, from the differences between its groups."""
    means, joined = _grouped(values, weights, groups)
    return joined @ spectra.power(means - joined @ means / joined.sum()) / (groups - 1)


def _steps(values: ComplexArray, weights: FloatArray) -> FloatArray:
    """The energy that one step explains, after each row but the last."""
    centred = values - weights @ values / weights.sum()
    early = np.cumsum(weights)[:-1]
    sums = np.cumsum((centred.T * weights).T, axis=0)[:-1]
    return (spectra.power(sums).T / (early * (1 - early / weights.sum()))).T


def _ripples(values: ComplexArray, weights: FloatArray) -> FloatArray:
    """The energy that one steady turn explains, at twice as many frequencies as there are rows."""
    centred = values - weights @ values / weights.sum()
    return spectra.power(fft.fft(centred.T * weights, 2 * len(weights))).T / weights.sum()


def _noise(values: ComplexArray, weights: FloatArray, groups: int) -> float:
    """What `_scatter` gives a usual column."""
    if not values.size:
        return 1e-300
    median = np.median(_scatter(values, weights, groups))
    return max(float(median * (groups - 1) / special.gammaincinv(groups - 1, 0.5)), 1e-100)


def _course(
    gain: ComplexArray, weights: FloatArray, times: FloatArray | None, noise: float
) -> tuple[Fault, float]:
    """Which fault an unsteady element's gain shows, and its frequency if it turns steadily."""
    rows, total = len(gain), weights.sum()
    energy, whole = weights @ spectra.power(gain), weights @ gain
    change = energy - spectra.power(whole) / total
    allowed = _LEFT_BY_SIMPLE_COURSE * change + noise * (rows + 2 * np.sqrt(rows))
    stepped = _steps(gain, weights)
    left_by_step = change - stepped.max()
    if times is not None and rows > 2:
        frequency, turning = strongest_turn(gain, weights, times)
        if energy - turning < min(allowed, left_by_step):
            return "off_frequency", frequency

    level = spectra.power(gain) - noise / weights
    groups = int(np.clip(energy / (_GROUP_SNR * noise + 1e-300), 2, rows))
    grouped = _grouped(level, weights, groups)[0]
    split = int(stepped.argmax()) + 1
    sides = [np.average(level[side], weights=weights[side]) for side in np.s_[:split, split:]]
    if any(min(levels) < _CUT_POWER * max(levels) for levels in (grouped, sides)):
        return "cuts_out", np.nan
    size = np.abs(gain)
    radial = weights @ (size - weights @ size / total) ** 2
    # Noise is half radial, and so counts for neither.
    in_amplitude = radial > change / 2 or left_by_step < min(allowed, change / 2)
    return "gain_change" if in_amplitude else "phase_noise", np.nan


def strongest_turn(
    values: ComplexArray, weights: FloatArray, times: FloatArray
) -> tuple[float, float]:
    """The frequency of the steady turn that fits `values` best, and the energy that it explains."""
    times = times - times.mean()
    centre, reach = 0.0, 0.5 / np.median(np.diff(times))
    count = int(min(8 * reach * np.ptp(times) + 2, _MOST_FREQUENCIES))
    for _ in range(4):
        tried = centre + np.linspace(-reach, reach, count)
        energy = spectra.power(np.exp(-2j * np.pi * np.outer(tried, times)) @ (weights * values))
        centre, reach, count = tried[energy.argmax()], tried[1] - tried[0], 17
    return float(centre), float(energy.max() / weights.sum())
