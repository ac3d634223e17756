"""What captures say about the carrier, the noise and the chip rate, before any alignment.

A capture of every lag can be turned back into its period of chips. Whatever the gains and the
delay, that period repeats, so two captures with no gap differ only by the carrier's turn, the
timing's slip and noise.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import special

from arraycal.arrays import ComplexArray, FloatArray
from arraycal.codes.hadamard import superpose
from arraycal.codes.plan import Plan
from arraycal.device.acquisition.matching import Overlay, farthest_lag, low_band, low_weights, match
from arraycal.device.driver import Burst

# Rounding adds 1/12 to each of a chip's I and Q.
ROUNDING_VARIANCE = 1 / 6


def lag_gains(plan: Plan, lags: ComplexArray) -> ComplexArray:
    """Zero forcing with an element at every lag: 2^n times the gain at each."""
    return lags - plan.family.leak * lags.sum(axis=-1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Look:
    """Two captures with no gap, of `periods` periods each."""

    plan: Plan
    periods: int
    burst: Burst
    shift: int

    @cached_property
    def chips(self) -> ComplexArray:
        """Each capture's periods, added (captures, L)."""
        plan = self.plan
        return superpose(_filled(plan), lag_gains(plan, self.burst.lags)) / 2**plan.order

    @cached_property
    def spectra(self) -> ComplexArray:
        """The spectrum of each capture's chips, at their scale, without any DC offset."""
        spectra = np.fft.fft(self.chips, norm="ortho")
        spectra[:, 0] = 0
        return spectra

    @property
    def energies(self) -> FloatArray:
        """Each capture's energy."""
        return np.sum(np.abs(self.spectra) ** 2, axis=1)

    @cached_property
    def product(self) -> complex:
        """The second capture's correlation with the first. Its angle is the carrier's turn."""
        return complex(np.vdot(*self.spectra))

    @cached_property
    def chip_variance(self) -> float:
        """The noise power in each of `chips`, and so in each bin of `spectra`."""
        unexplained = np.sqrt(self.energies.prod()) - abs(self.product)
        return max(float(unexplained) / (self.plan.length - 2), self.periods * ROUNDING_VARIANCE)

    @property
    def repeating_energy(self) -> float:
        """What both captures hold, for one period and before the shift."""
        return abs(self.product) * (2.0**self.shift / self.periods) ** 2

    @property
    def coherence(self) -> float:
        """The share of a capture's energy that repeats."""
        return abs(self.product) / max(float(np.sqrt(self.energies.prod())), 1e-300)

    @property
    def carrier_cycles(self) -> float:
        """The carrier's offset in cycles a period, give or take whole turns in a capture."""
        return float(np.angle(self.product)) / (2 * np.pi * self.periods)

    @property
    def product_sigma(self) -> float:
        """The noise in `product`, as a share of it, in each of its real and imaginary parts."""
        size, noise = max(abs(self.product), 1e-9), self.chip_variance
        return float(np.sqrt(size * noise + self.plan.length * noise**2 / 2)) / size

    @cached_property
    def still_chips(self) -> ComplexArray:
        """`chips`, with that offset taken out of each capture and from between them."""
        length = self.plan.length
        periods = np.arange(length) / length + self.periods * np.arange(2)[:, None]
        return self.chips * np.exp(-2j * np.pi * self.carrier_cycles * periods)

    def slip_to(self, later: "Look | None" = None) -> Overlay:
        """How the chips moved within this pair, or from it to a `later` one."""
        weights = low_weights(self.plan.length)
        if later is None:
            first, second = low_band(self.still_chips)
            return match(first, second, weights, reach_chips=1)
        first, second = (low_band(look.still_chips.sum(0)) for look in (self, later))
        return match(first, second, weights, farthest_lag(self.plan))


def chance_of_noise(looks: list[Look]) -> float:
    """The probability that noise alone repeats as well as these pairs, of one tuning, do.

    A still carrier turns all pairs alike, so their products add. Under one that moves, only their
    separate probabilities can be joined, by Fisher's method.
    """
    samples = looks[0].plan.length - 1
    energy = np.sum([look.energies for look in looks], axis=0).prod()
    still = _chance(abs(sum(look.product for look in looks)) ** 2, energy, len(looks) * samples)
    each = [_chance(abs(look.product) ** 2, look.energies.prod(), samples) for look in looks]
    moving = special.gammaincc(len(looks), -np.log(np.maximum(each, 1e-300)).sum())
    return min(still, float(moving))


def chance_of_sliding_noise(look: Look) -> float:
    """The same for one pair, but at any whole cycles a period between its two captures."""
    first, second = look.chips - look.chips.mean(axis=1, keepdims=True)
    products = np.abs(np.fft.fft(first.conj() * second)) ** 2
    return len(first) * _chance(products.max(), look.energies.prod(), len(first) - 1)


def _chance(squared_product: float, energies: float, samples: int) -> float:
    return max(1 - squared_product / energies, 0.0) ** (samples - 1) if energies else 1.0


@lru_cache(maxsize=4)
def _filled(plan: Plan) -> Plan:
    """The same codes, with an element at every lag."""
    fields: dict[str, Any] = plan.to_dict() | {"offsets": range(plan.length)}
    return Plan(**fields)
