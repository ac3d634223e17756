"""The filters between an element's chips and the probe: each one's own, and the one they share."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike

from arraycal.arrays import ComplexArray, FloatArray
from arraycal.beam.equalisers import MAX_TAPS
from arraycal.errors import ArgumentError

FILTER_ORDER = 6


class FirFilters:
    """An FIR filter for each of `elements`: complex `taps` (V, N) that run at `rate_hz`."""

    def __init__(self, taps: ArrayLike, rate_hz: float, elements: int) -> None:
        self._taps, self._rate_hz = np.asarray(taps, np.complex128), rate_hz
        shape = self._taps.shape
        is_sound = np.isfinite(self._taps).all() and self._taps.any()
        if len(shape) != 2 or shape[0] != elements or shape[1] > MAX_TAPS or not is_sound:
            raise ArgumentError(
                f"the equalisers need a row of up to {MAX_TAPS:,} finite taps for each of "
                f"{elements} elements, and not all of them zero",
                "equaliser",
            )
        if not 1e-6 <= rate_hz < math.inf:
            raise ArgumentError("the equalisers' rate must be above zero", "equaliser_rate_hz")
        self.duration_s = shape[1] / rate_hz

    def at(self, element: int, frequencies_hz: FloatArray) -> ComplexArray:
        """The gain of filter number `element`, from 0, at distances from the carrier."""
        turns = np.exp(-2j * np.pi * frequencies_hz / self._rate_hz)
        return polynomial.polyval(turns, self._taps[element])


@dataclass(frozen=True, eq=False, kw_only=True)
class ElementFilters:
    """Frequencies are in chip rates. The attributes are those of `Link`, and any equalisers."""

    chip_rate_hz: float
    samples_per_chip: float
    bandwidth: float | None
    delays_chips: tuple[float, ...] | None
    echoes: tuple[tuple[float, complex], ...] | None
    equalisers: FirFilters | None

    @property
    def differ(self) -> bool:
        """Whether any element has a filter of its own."""
        return bool(self.delays_chips or self.echoes or self.equalisers)

    @property
    def longest_chips(self) -> float:
        """The farthest that an element's own filter can move its signal."""
        delay = max(map(abs, self.delays_chips or (0,)))
        echo = max(abs(later) for later, _ in self.echoes or ((0, 0),))
        return (
            delay
            + echo
            + (self.equalisers.duration_s * self.chip_rate_hz if self.equalisers else 0)
        )

    def shared(self, frequency: FloatArray) -> FloatArray:
        """The link's low-pass filter."""
        if self.bandwidth is None:
            # Even a converter with no filter averages over a sample.
            return np.sinc(frequency / self.samples_per_chip)
        return (1 + (frequency / self.bandwidth) ** (2 * FILTER_ORDER)) ** -0.5

    def own(self, element: int, frequency: FloatArray) -> ComplexArray:
        """The delay, echo and equaliser of number `element`, from 0. It may be one number."""
        response = np.ones(1, np.complex128)
        if self.delays_chips:
            response = np.exp(-2j * np.pi * frequency * self.delays_chips[element])
        if self.echoes:
            later, gain = self.echoes[element]
            response = response * (1 + gain * np.exp(-2j * np.pi * frequency * later))
        if self.equalisers:
            response = response * self.equalisers.at(element, frequency * self.chip_rate_hz)
        return response
