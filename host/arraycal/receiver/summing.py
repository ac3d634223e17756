"""The quick way through a clean window: periods are added first, and transformed afterwards.

Each period's window starts a part of a sample from where it should. A few fixed delays, weighted as
Lagrange's formula has it, stand for any such part. So a group of periods is added into a few sums,
one for each delay, and only those are transformed. Phase and timing are measured beforehand, by
correlating the samples themselves with the template.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.polynomial import chebyshev

from arraycal.arrays import FloatArray
from arraycal.estimation import spectra
from arraycal.receiver.harmonics import Transform, phasor, turns
from arraycal.receiver.template import (
    ErrorMeter,
    Match,
    Template,
    cell_starts,
    snapped_levels,
)
from arraycal.receiver.track import Errors, Track, corrected
from arraycal.receiver.tracking import Batch, Tracker
from arraycal.receiver.weighing import NOISE_FLOOR, Flaw

# Groups are this long, but a window has enough of them to measure the noise from their differences.
_GROUP_PERIODS = 32
_LEAST_GROUPS = 4
LEAST_SUMMED_PERIODS = 8 * _LEAST_GROUPS
"""With fewer periods in a window, the sums would be about as many as the periods."""

# The delays are enough to be right to this across the band of a chip. All elements share the error.
_DELAY_ERROR = 1e-3
_BAND = 0.6
# The windows keep step with the signal to within this many samples, or the window is not clean.
_MOST_SLIDE = 1.0
# One Newton step measures a lateness up to this many chips.
_MOST_LATENESS = 0.3
# A period is disturbed if its unexplained energy is this many median deviations above the rest,
# which is six sigmas, and a share of the signal that matters.
_DISTURBED_DEVIATIONS = 9.0
_LEAST_DISTURBANCE = 1e-3
_PASSES = 2
# A second pass doubles the time of a long recording. This share of the noise costs it 1 % at most.
_TOLERATED_LEAK = 0.02


def summed(tracker: Tracker, track: Track, template: Template) -> Batch | None:
    """The window's periods, in groups; or None if they are not all clean and where `track` says."""
    for _ in range(_PASSES):
        batch = _one_pass(tracker, track, template)
        if batch is None or tracker.settled(track, batch.track, batch.match, _TOLERATED_LEAK):
            return batch
        # The phases and timings are measured again. Only their smooth course is kept.
        period = batch.track.period
        origin = track.origin[0] + period * np.arange(len(track))
        origin += spectra.wrapped(batch.track.origin - origin, period).mean()
        track = replace(batch.track, origin=origin)
    return None


def _one_pass(tracker: Tracker, track: Track, template: Template) -> Batch | None:
    tuning, window = tracker.tuning, tracker.window
    length, chip = tuning.plan.length, tuning.samples_per_chip
    transform = Transform(track, length, window.first, len(window.samples))
    valid = tracker.valid(track)
    meter = ErrorMeter(template, valid)
    slide = spectra.wrapped(transform.delay - transform.delay[0], track.period)
    if np.ptp(slide) > 2 * _MOST_SLIDE:
        return None
    delays, shares = _fixed_delays(slide, 2 * np.pi * _BAND / chip)
    moved = turns(0 * delays, (transform.delay[0] + delays) / track.period, range(-length, length))
    probes = transform.probes(np.vstack([moved * probe for probe in meter.probes.T])).T.copy()
    shares = (shares * phasor(-transform.phase)[:, None]).astype(np.complex64)

    starts, sizes = cell_starts(len(track), template.cell)
    cells_each = max(1, min(_GROUP_PERIODS, len(track) // _LEAST_GROUPS) // template.cell)
    firsts, counts = cell_starts(len(starts), cells_each)
    if len(firsts) < _LEAST_GROUPS:
        return None
    phase, lateness, levels = np.empty((3, len(starts)))
    left = np.empty(len(track))
    sums = np.empty((len(firsts), len(delays), transform.width), np.complex64)
    for group, (first, count) in enumerate(zip(firsts, counts, strict=True)):
        cells = slice(first, first + count)
        periods = slice(starts[first], starts[first] + sizes[cells].sum())
        mixed = transform.mix(window.samples, periods, summed=True)
        both = ((mixed @ probes).reshape(len(mixed), 2, -1) * shares[periods, None]).sum(axis=2)
        left[periods] = np.vecdot(mixed, mixed).real * track.period
        left[periods] -= spectra.power(both[:, 0]) * meter.energy
        means = np.add.reduceat(both, starts[cells] - periods.start) / sizes[cells, None]
        phase[cells], lateness[cells] = meter.step(*means.astype(np.complex128).T)
        levels[cells] = np.abs(means[:, 0])
        # The group as a whole is delayed afterwards, which leaves each cell this part of its phase.
        turn = np.angle(means[:, 0]) / (2 * np.pi) + meter.centre * lateness[cells].mean()
        level = float(np.median(levels[cells]))
        levels[cells] = snapped_levels(levels[cells], level, template.snr * sizes[cells])
        weights = np.repeat(levels[cells] * phasor(-turn), sizes[cells])
        weights /= levels[cells] ** 2 @ sizes[cells]
        sums[group] = (shares[periods] * weights[:, None].astype(np.complex64)).T @ mixed

    level, usual = float(np.median(levels)), np.median(left)
    most = _DISTURBED_DEVIATIONS * np.median(np.abs(left - usual))
    most = max(most, _LEAST_DISTURBANCE * level**2 * meter.energy)
    if not (left.max() - usual < most and np.abs(lateness).max() < _MOST_LATENESS):
        return None
    lines = transform.harmonics(sums.reshape(-1, transform.width)).reshape(
        len(firsts), len(delays), -1
    )
    late = np.add.reduceat(lateness, firsts) / counts
    rows = (
        (lines * moved).sum(axis=1) * turns(0 * late, late / length, range(-length, length)) * valid
    )
    levels = np.repeat(levels, sizes)
    worth = np.add.reduceat(levels**2, starts[firsts])
    steps = spectra.power(np.diff(rows, axis=0)).sum(axis=1) / (1 / worth[1:] + 1 / worth[:-1])
    noise = max(float(np.median(steps)), NOISE_FLOOR * level**2 * meter.energy) / meter.lines
    snr, snrs = level**2 * meter.energy / noise, levels**2 * meter.energy / noise
    found, flaws = np.ones(len(starts), bool), np.full(len(track), Flaw.NONE)
    errors = Errors(starts, phase, lateness, found, found, *meter.sigmas(snr * sizes.min()))
    return Batch(
        track=corrected(track, errors, tuning),
        rows=rows,
        valid=valid,
        levels=levels,
        snrs=snrs,
        flaws=flaws,
        filled=np.zeros(len(track)),
        template=replace(template, noise=noise, snr=snr),
        match=Match(errors, levels, snrs, flaws, level, noise, snr),
        groups=starts[firsts],
    )


def _fixed_delays(wanted: FloatArray, turn: float) -> tuple[FloatArray, FloatArray]:
    """Chebyshev's nodes, and the share of each in every wanted delay.

    `turn` is the most radians that one sample of delay turns a harmonic by.
    """
    middle, half = (wanted.max() + wanted.min()) / 2, np.ptp(wanted) / 2 + 1e-9
    count = next(
        count
        for count in range(1, 12)
        if 2 * (turn * half / 2) ** count / math.factorial(count) < _DELAY_ERROR
    )
    nodes = chebyshev.chebpts1(count)
    at_nodes = chebyshev.chebvander(nodes, count - 1)
    shares = chebyshev.chebvander((wanted - middle) / half, count - 1) @ np.linalg.inv(at_nodes)
    return middle + half * nodes, shares
