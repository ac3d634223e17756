"""Looks through a fold's course in time for faulty elements."""

from typing import NamedTuple

import numpy as np
from scipy import fft, special

from arraycal.arrays import BoolArray, FloatArray, Samples
from arraycal.estimation import spectra
from arraycal.estimation.alignment import LEAST_ELEMENT
from arraycal.estimation.fit import Fit
from arraycal.estimation.fold import Fold, Parts
from arraycal.estimation.paths import delay_room
from arraycal.estimation.status import Fault, typical_power
from arraycal.estimation.steadiness import FALSE_ALARM, Steadiness, examine, strongest_turn

# A pulse's correlation is under a tenth this far from its peak.
_QUIET_CHIPS = 1.5
_MOST_QUIET = 512
# An element that is over half a cycle a period off keeps under half of its power in a period, and
# less in the mean. It may be anywhere, so it is looked for at every frequency.
_SUSPECT_POWER = 0.5
# Between two whole cycles such an element shows 0.4 of its power; this finds one 4 dB down.
_FAR_POWER = 0.15
# A nearer carrier than this, in cycles a period, is measured from the gains themselves.
_FAR_CYCLES = 0.4
# About a second of work.
_SEARCH_CELLS = 2**25
_CHUNK_CELLS = 2**20
# Lags are tried half a chip apart, out to four chips on either side.
_MOST_LAGS = 17
_REFINEMENTS_CHIPS = (0.25, 0.125)


class FarCarriers(NamedTuple):
    """The elements whose carriers are half a cycle a period, or more, from the array's.

    Attributes:
        frequencies: Of each element, in cycles a period; NaN for the others.
        powers: Of each element; 0 for the others.
        lags: Where each element was found, or else where the fit has it.
    """

    frequencies: FloatArray
    powers: FloatArray
    lags: FloatArray


def find_faults(fit: Fit, fold: Fold, far: FarCarriers) -> Steadiness:
    """Each element's fault. Frequencies are in cycles a period."""
    elements = fit.plan.elements
    faults: list[Fault | None] = [None] * elements
    excess, frequencies = np.zeros(elements), np.full(elements, np.nan)
    if elements < 2:
        return Steadiness(tuple(faults), excess, frequencies)
    courses, mean = fold.courses(), fold.mean.astype(np.complex64)
    variances = fit.enlargements()[:elements]
    changed_at = np.nan
    for parts in courses:
        gains, quiet = _changes(fit, parts, mean)
        times = parts.times / parts.weights
        found = examine(
            fit.gains + gains,
            variances,
            parts.weights,
            fit.plan.length,
            times,
            quiet,
            far.powers.sum(),
        )
        changed_at = np.fmax(changed_at, found.changed_at)
        # The opening alone says little of how sure the whole mean is, unless it shows a fault.
        counts = np.array([bool(fault) for fault in found.faults]) | (parts is courses[-1])
        excess = np.maximum(excess, found.excess * counts)
        for index, fault in enumerate(found.faults):
            # A quick turn is measured in the opening. In the long parts it would be an alias.
            turns_quickly = abs(frequencies[index]) * np.median(np.diff(times)) > 0.25
            if fault and not turns_quickly:
                faults[index], frequencies[index] = fault, found.frequencies[index]
    for index in np.flatnonzero(np.isfinite(far.frequencies)).tolist():
        faults[index], frequencies[index] = "off_frequency", far.frequencies[index]
    return Steadiness(tuple(faults), np.maximum(excess, far.powers), frequencies, changed_at)


def _differences(fit: Fit, parts: Parts, mean: Samples, rows: slice) -> Samples:
    """How some parts differ from the mean, where they have harmonics at all."""
    weights = parts.weights[rows, None].astype(np.float32)
    return fit.aligned((parts.totals[rows] - parts.counts[rows] * mean) / weights)


def _changes(fit: Fit, parts: Parts, mean: Samples) -> tuple[np.ndarray, np.ndarray]:
    """How each part differs from the mean: in the gains, and at lags far from every path."""
    length = fit.plan.length
    lags = np.arange(length)
    lags = lags[
        spectra.nearest_distance(lags.astype(np.float64), fit.paths.lags, length) >= _QUIET_CHIPS
    ]
    lags = lags[:: len(lags) // _MOST_QUIET + 1]
    gains, quiet = [], []
    step = max(1, _CHUNK_CELLS // (4 * length))
    for first in range(0, len(parts.weights), step):
        rows = _differences(fit, parts, mean, slice(first, first + step))
        gains.append(fit.gains_in(rows))
        quiet.append(spectra.profile(rows * fit.matched.astype(np.complex64), 2)[:, 2 * lags])
    return np.vstack(gains), np.vstack(quiet).astype(np.complex128)


def find_far_carriers(fit: Fit, fold: Fold) -> FarCarriers:
    """Search the opening of `fold` for each faint element, at other carriers and lags.

    What the fit leaves of a period is multiplied by the element's code, which leaves its carrier.
    """
    length, power = fit.plan.length, spectra.power(fit.gains)
    typical = typical_power(power)
    suspects: BoolArray = power < _SUSPECT_POWER * typical
    far = FarCarriers(np.full(len(power), np.nan), np.zeros(len(power)), fit.direct_lags.copy())
    if not suspects.any():
        return far
    parts, mean = fold.courses()[0], fold.mean.astype(np.complex64)
    if len(parts.weights) < 2:
        return far
    rows = slice(max(2, _CHUNK_CELLS // length))
    weights, times = parts.weights[rows], (parts.times / parts.weights)[rows]
    left = _differences(fit, parts, mean, rows) + fit.residual.astype(np.complex64)
    samples = spectra.profile(left, 2)
    searches = _SEARCH_CELLS // samples.size
    searched = np.argsort(power)[: min(suspects.sum(), searches)]
    cycles = fft.fftfreq(2 * length, 1 / (2 * length))
    effective = weights.sum() ** 2 / (weights @ weights)
    limit = special.gammainccinv(effective, FALSE_ALARM / (2 * length * suspects.sum())) / effective
    turn = 2 * np.pi * spectra.frequencies(length)

    def carriers(index: int, lag: float) -> tuple[FloatArray, Samples, float]:
        code = (fit.matched * np.exp(1j * turn * lag)).conj().astype(np.complex64)
        tones = fft.fft(samples * spectra.profile(code, 2).conj(), norm="forward")
        tones[:, 0] += fit.gains[index] * (lag == fit.direct_lags[index])
        return weights @ spectra.power(tones) / weights.sum(), tones, lag

    def strongest(index: int, lags: FloatArray) -> tuple[FloatArray, Samples, float]:
        return max((carriers(index, lag) for lag in lags), key=lambda tried: tried[0].max())

    for index in searched:
        lags = _possible_lags(fit, index, power[index] < LEAST_ELEMENT * typical)
        lags = lags[: min(searches // len(searched), _MOST_LAGS)]
        energy, tones, lag = strongest(index, lags)
        best, noise = int(energy.argmax()), np.median(energy)
        if energy[best] < max(limit * noise, noise + _FAR_POWER * typical):
            continue
        for step in _REFINEMENTS_CHIPS * (len(lags) > 1):
            energy, tones, lag = strongest(index, lag + step * np.arange(-1, 2))
        far.lags[index] = lag
        near = np.arange(-1, 2)
        sizes = np.sqrt(np.maximum(energy[(best + near) % len(energy)] - noise, 0))
        if not best and sizes[::2].max() < sizes[1] / 2:
            continue
        side = int(np.argmax(sizes[::2])) * 2 - 1
        # The stronger neighbour only decides between two turns that are half a cycle away.
        rough = cycles[best] + side * (0.5 - _FAR_CYCLES)
        fine, turning = strongest_turn(tones[:, best].astype(np.complex128), weights, times)
        frequency = rough + spectra.wrapped(fine - rough, 1)
        is_turning = best or turning > weights.sum() * sizes[1] ** 2 / 2
        if is_turning and abs(frequency) > _FAR_CYCLES:
            far.frequencies[index], far.powers[index] = frequency, sizes @ sizes
    return far


def _possible_lags(fit: Fit, element: int, is_faint: bool) -> FloatArray:
    """Where an element may be, likeliest first. A faint one's fitted lag may be its own leak's."""
    if not is_faint:
        return fit.direct_lags[[element]]
    offset = fit.plan.offsets[element]
    earliest, latest = (edge[element] - offset for edge in delay_room(fit.plan))
    delays = np.arange(np.ceil(2 * earliest), 2 * latest) / 2
    lags = offset + delays[np.argsort(np.abs(delays), kind="stable")]
    others = np.delete(fit.direct_lags, element)
    apart = spectra.nearest_distance(lags, others, fit.plan.length) >= _QUIET_CHIPS
    return lags[apart | (lags == offset)]
