"""Where to look in a source: its rates, checked, and in the units of its samples."""

import math
from dataclasses import dataclass

import numpy as np

from arraycal.arrays import BoolArray, FloatArray
from arraycal.codes.plan import Plan
from arraycal.errors import ArgumentError, InputError

MAX_PERIOD_SAMPLES = 2**21
MIN_SAMPLES_PER_CHIP = 2
MIN_PERIODS = 2
MAX_CLOCK_ERROR = 100e-6
# A last period that is short by less than this is completed from the one before it.
_PERIOD_SHORTFALL = 0.05


@dataclass(frozen=True)
class Tuning:
    """A source's rates, the plan that was sent, and where its carrier is expected.

    Attributes:
        centre_hz: The expected carrier as it lies in the samples, before any conjugation.
        search_hz: How far the carrier may lie on either side of that.
    """

    plan: Plan
    sample_rate_hz: float
    is_complex: bool
    chip_rate_hz: float
    centre_hz: float
    search_hz: float

    def __post_init__(self) -> None:
        if not self.plan.family.delayed:
            raise InputError(
                "Walsh codes cannot be told apart without synchronisation: send an m-sequence plan"
            )
        self._check_rates()
        self._check_band()

    @property
    def samples_per_chip(self) -> float:
        """By the nominal rates."""
        return self.sample_rate_hz / self.chip_rate_hz

    @property
    def period(self) -> float:
        """The samples in a period of the code, by the nominal rates."""
        return self.samples_per_chip * self.plan.length

    def cycles(self, frequency_hz: float) -> float:
        """A frequency in cycles a period."""
        return frequency_hz * self.plan.length / self.chip_rate_hz

    def usable(self, frequencies_hz: FloatArray) -> BoolArray:
        """Which frequencies are free of the image that real samples have."""
        if self.is_complex:
            return np.ones(np.shape(frequencies_hz), dtype=bool)
        half_rate = self.sample_rate_hz / 2
        return np.asarray(frequencies_hz // half_rate == self.centre_hz // half_rate)

    def check_length(self, sample_count: int) -> None:
        """Refuse a recording that is too short to show any noise."""
        if whole_periods(sample_count, self.period) < MIN_PERIODS:
            raise InputError(
                f"the recording holds {sample_count / self.period:.2f} periods of the code, and "
                f"at least {MIN_PERIODS} are needed: record for longer"
            )

    def _check_rates(self) -> None:
        if not 0 < self.chip_rate_hz < math.inf:
            raise InputError(f"the chip rate must be above zero, not {self.chip_rate_hz}")
        if self.samples_per_chip < MIN_SAMPLES_PER_CHIP * (1 - 1e-9):
            raise InputError(
                f"there are {self.samples_per_chip:.3g} samples a chip, and at least "
                f"{MIN_SAMPLES_PER_CHIP} are needed: check the sample rate and the chip rate, "
                "which are in hertz"
            )
        if self.period > MAX_PERIOD_SAMPLES:
            raise ArgumentError(
                f"a period is {self.period:,.0f} samples, and the limit is {MAX_PERIOD_SAMPLES:,}: "
                "decimate the recording, or check that the chip rate is in hertz",
                "chip_rate_hz",
            )

    def _check_band(self) -> None:
        half_rate = self.sample_rate_hz / 2
        if not 0 <= self.search_hz <= half_rate:
            raise ArgumentError(
                f"the search must be from 0 to half the sample rate, {half_rate:g} Hz", "search_hz"
            )
        if not math.isfinite(self.centre_hz):
            raise InputError("the IF must be a finite number of hertz")
        if self.is_complex:
            if abs(self.centre_hz) > half_rate:
                raise ArgumentError(
                    f"the IF lies outside the recorded band of +-{half_rate:g} Hz: give it as the "
                    "carrier less the frequency that the radio was tuned to",
                    "if_frequency_hz",
                )
            return
        alias = self.centre_hz % half_rate
        if min(alias, half_rate - alias) < self.chip_rate_hz / 2:
            raise ArgumentError(
                "real samples need an IF at least half the chip rate away from 0 and from every "
                "multiple of half the sample rate",
                "if_frequency_hz",
            )


def whole_periods(samples: float, period: float) -> int:
    """How many periods can be taken from so many samples."""
    return max(0, int(samples / period + _PERIOD_SHORTFALL))
