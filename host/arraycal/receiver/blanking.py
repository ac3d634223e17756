"""Finds the samples that hold no signal to use: padding, and bursts of interference."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from arraycal.arrays import BoolArray, Samples
from arraycal.estimation import spectra
from arraycal.limits import MAX_ORDER
from arraycal.receiver.tuning import MAX_CLOCK_ERROR, Tuning

# No code holds one value for more chips than its order, so a longer run was written by a driver.
_PADDING_CHIPS = MAX_ORDER + 1
# Power is averaged over two chips, and over enough samples that noise alone is smooth.
_BURST_CHIPS = 2
_BURST_SAMPLES = 8
# A Gaussian signal passes this many times its usual power in about one such average in 50,000.
_BURST_EXCESS = 8.0
# A peak is the signal's own if this share of it comes again in the periods on both sides.
_REPEATED = 0.25
# Less than this share of the signal's power is no burst: a faulty element or wander can leave it.
_LEAST_BURST = 0.5


def padding(samples: Samples, tuning: Tuning) -> BoolArray:
    """The runs of one value, as drivers write in place of lost samples."""
    same = np.concatenate([[False], samples[1:] == samples[:-1], [False]])
    edges = np.flatnonzero(same[1:] != same[:-1]).reshape(-1, 2)
    padded = np.zeros(len(samples), bool)
    for first, last in edges[np.diff(edges)[:, 0] > _PADDING_CHIPS * tuning.samples_per_chip]:
        padded[first : last + 1] = True
    return padded


def plain_bursts(samples: Samples, tuning: Tuning) -> BoolArray:
    """The bursts that stand far above the signal, and so can be found before it is."""
    power, period = _smoothed_power(samples, tuning), round(tuning.period)
    # Three quarters, so that a signal which is often zero still sets the level. The louder
    # neighbour counts, so that the start of a transmission is no burst.
    usual = ndimage.maximum_filter1d(_period_levels(power, tuning, 0.75), 3)
    places = np.flatnonzero(power > _BURST_EXCESS * _for_samples(usual, period, len(power)))
    burst = np.zeros(len(samples), bool)
    if len(places):
        reach = ndimage.maximum_filter1d(power, 2 * int(MAX_CLOCK_ERROR * period + 1) + 1)
        reach = np.pad(reach, period, constant_values=np.inf)
        again = np.minimum(reach[places], reach[places + 2 * period])
        burst[places[again < _REPEATED * power[places]]] = True
    return burst


def remaining_bursts(left: Samples, signal_power: float, tuning: Tuning) -> BoolArray:
    """The bursts in what is `left` when the signal has been subtracted."""
    power = _smoothed_power(left, tuning)
    least = np.maximum(
        _BURST_EXCESS * _period_levels(power, tuning, 0.5), _LEAST_BURST * signal_power
    )
    return power > _for_samples(least, round(tuning.period), len(power))


def _width(tuning: Tuning) -> int:
    return max(_BURST_SAMPLES, round(_BURST_CHIPS * tuning.samples_per_chip))


def _smoothed_power(samples: Samples, tuning: Tuning) -> NDArray[np.float32]:
    return ndimage.uniform_filter1d(spectra.power(samples), _width(tuning))


def _period_levels(power: NDArray[np.float32], tuning: Tuning, share: float) -> NDArray[np.float32]:
    """The power that `share` of each period stays under."""
    period = min(round(tuning.period), len(power))
    rows = power[: len(power) // period * period].reshape(-1, period)[:, :: _width(tuning) // 2]
    return np.sort(rows, axis=1)[:, int(share * rows.shape[1])]


def _for_samples(levels: NDArray[np.float32], period: int, count: int) -> NDArray[np.float32]:
    return np.repeat(np.append(levels, levels[-1]), period)[:count]
