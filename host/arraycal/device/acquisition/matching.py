"""How well one period matches another, and how much later it is."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from arraycal.arrays import ComplexArray, FloatArray
from arraycal.codes.plan import Plan
from arraycal.estimation import spectra

_OVERSAMPLING = 8
_NEWTON_STEPS = 2
_CURVE_POINTS = 33
# Two periods of unrelated signals pass for one in this share of tries.
_CHANCE_MATCH = 1e-3


class Overlay(NamedTuple):
    """The best way to lay a second period on a first.

    Attributes:
        lag, lag_sigma: How many chips later the second is, and the standard deviation of that.
        turn: The phase by which it leads, as a unit complex number.
        coherence: From 0 for unrelated periods to 1 for equal ones.
        needed: The coherence that chance does not reach.
    """

    lag: float
    lag_sigma: float
    turn: complex
    coherence: float
    needed: float

    @property
    def is_real(self) -> bool:
        """Whether the two hold the same signal, at the same whole cycles a period."""
        return self.coherence > self.needed


def harmonics(halves: ComplexArray) -> ComplexArray:
    """The harmonics -L to L - 1 of a period that is sampled every half chip."""
    return fft.fftshift(fft.fft(halves, norm="forward"), axes=-1)


def timing_error(period: ComplexArray, span_chips: float) -> float:
    """About how many chips later than the receiver's edges the signal's lie.

    `period` is the harmonics of samples that each span half a chip or a whole one. Harmonics a chip
    rate apart carry the same data, so the phase between them is the timing.
    """
    lower, upper = period.reshape(2, -1)
    turns = -np.angle(np.vdot(lower, upper)) / (2 * np.pi) - (1 - span_chips) / 2
    turns = float(spectra.wrapped(turns, 1))
    if span_chips == 1:
        return turns
    # Half chips alias sharp edges, which bends that phase. For others this is off by 0.04 at most.
    late = np.linspace(0, 0.5, _CURVE_POINTS)
    bent = np.arctan2(np.pi * late * (1 - 2 * late), 1 - 4 * late) / (2 * np.pi)
    return float(np.copysign(np.interp(abs(turns), bent, late), turns))


def low_band(chips: ComplexArray) -> ComplexArray:
    """The harmonics of a period of whole chips, for `match` with `low_weights`."""
    return np.tile(fft.fft(chips, norm="forward"), 2)


def low_weights(length: int) -> FloatArray:
    """A quarter of the chip rate on each side, where one sample a chip is nearly enough.

    A delay is a slope of phase there whatever the timing, to within a third.
    """
    return (np.abs(spectra.frequencies(length)) <= 0.25).astype(float)


def farthest_lag(plan: Plan) -> float:
    """How far one period may lie from another. A few Walsh codes repeat within a few chips."""
    return np.inf if plan.family.delayed else 1.0


def match(
    first: ComplexArray, second: ComplexArray, weights: FloatArray, reach_chips: float = np.inf
) -> Overlay:
    """Compare two periods' harmonics, with these `weights`, at lags up to `reach_chips`."""
    length = len(first) // 2
    cross = weights * first.conj() * second
    lags = spectra.wrapped(np.arange(_OVERSAMPLING * length) / _OVERSAMPLING, length)
    allowed = np.abs(lags) <= reach_chips
    lag = float(lags[np.argmax(np.abs(spectra.profile(cross, _OVERSAMPLING)) * allowed)])
    slopes = 2 * np.pi * spectra.frequencies(length)
    for _ in range(_NEWTON_STEPS):
        terms = cross * np.exp(1j * slopes * lag)
        total = complex(terms.sum())
        terms *= np.exp(-1j * np.angle(total))
        arms = slopes - slopes @ terms.real / max(abs(total), 1e-300)
        leverage = max(float(arms**2 @ terms.real), 1e-300)
        lag -= float(np.clip(arms @ terms.imag, -leverage / 8, leverage / 8)) / leverage

    energy = np.sqrt(weights @ spectra.power(first) * (weights @ spectra.power(second)))
    noise = max(energy - abs(total), 0.0) / weights.sum()
    sigma = np.sqrt(leverage * noise + (weights * arms) @ (weights * arms) * noise**2 / 2)
    degrees = max(weights.sum() ** 2 / (weights @ weights) - 1, 1)
    chance = _CHANCE_MATCH * _OVERSAMPLING / allowed.sum()
    return Overlay(
        lag=lag,
        lag_sigma=float(sigma / leverage) if energy else np.inf,
        turn=complex(np.exp(1j * np.angle(total))),
        coherence=abs(total) / energy if energy else 0.0,
        needed=float(np.sqrt(1 - min(chance, _CHANCE_MATCH) ** (1 / degrees))),
    )
