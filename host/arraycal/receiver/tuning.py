"""Where to look in a recording: its rates, checked, and in the units of its samples."""

import math
from dataclasses import dataclass

import numpy as np

from arraycal.arrays import BoolArray, FloatArray
from arraycal.codes.plan import Plan
from arraycal.errors import InputError
from arraycal.files.recordings.recording import Recording

MAX_ELEMENTS = 4096
MAX_PERIOD_SAMPLES = 2**21
MIN_SAMPLES_PER_CHIP = 2
MIN_PERIODS = 2
DEFAULT_SEARCH_CYCLES = 16
# A last period that is short by less than this is completed from the one before it.
PERIOD_SHORTFALL = 0.05


@dataclass(frozen=True)
class Tuning:
    """A recording, the plan that was sent, and where its carrier is expected.

    Attributes:
        centre_hz: The expected carrier as it lies in the file, before any conjugation.
        search_hz: How far the carrier may lie on either side of that.
    """

    recording: Recording
    plan: Plan
    chip_rate_hz: float
    centre_hz: float
    search_hz: float

    def __post_init__(self) -> None:
        self._check_plan()
        self._check_rates()
        self._check_band()

    @property
    def samples_per_chip(self) -> float:
        """By the nominal rates."""
        return self.recording.sample_rate_hz / self.chip_rate_hz

    @property
    def period(self) -> float:
        """The samples in a period of the code, by the nominal rates."""
        return self.samples_per_chip * self.plan.length

    def periods_from(self, start: float, period: float) -> int:
        """How many periods of `period` samples lie between sample `start` and the end."""
        return int((self.recording.sample_count - start) / period + PERIOD_SHORTFALL)

    def usable(self, frequencies_hz: FloatArray) -> BoolArray:
        """Which frequencies are free of the image that real samples have."""
        if self.recording.is_complex:
            return np.ones(np.shape(frequencies_hz), dtype=bool)
        half_rate = self.recording.sample_rate_hz / 2
        return np.asarray(frequencies_hz // half_rate == self.centre_hz // half_rate)

    def _check_plan(self) -> None:
        if self.plan.scheme != "csms":
            raise InputError(
                "Walsh codes cannot be told apart without synchronisation: send an m-sequence plan"
            )
        if self.plan.elements > MAX_ELEMENTS:
            raise InputError(
                f"the software receiver takes at most {MAX_ELEMENTS:,} elements, not "
                f"{self.plan.elements:,}: calibrate the array in parts"
            )

    def _check_rates(self) -> None:
        if not 0 < self.chip_rate_hz < math.inf:
            raise InputError(f"the chip rate must be above zero, not {self.chip_rate_hz}")
        if self.samples_per_chip < MIN_SAMPLES_PER_CHIP * (1 - 1e-9):
            raise InputError(
                f"there are {self.samples_per_chip:.3g} samples a chip, and at least "
                f"{MIN_SAMPLES_PER_CHIP} are needed: check --sample-rate and --chip-rate (in hertz)"
            )
        if self.period > MAX_PERIOD_SAMPLES:
            raise InputError(
                f"a period is {self.period:,.0f} samples, and the limit is {MAX_PERIOD_SAMPLES:,}: "
                "check --chip-rate (in hertz), or decimate the recording"
            )
        if self.periods_from(0, self.period) < MIN_PERIODS:
            raise InputError(
                f"the recording holds {self.recording.sample_count / self.period:.2f} periods of "
                f"the code, and at least {MIN_PERIODS} are needed: record for longer"
            )

    def _check_band(self) -> None:
        half_rate = self.recording.sample_rate_hz / 2
        if not 0 <= self.search_hz <= half_rate:
            raise InputError(f"--search-hz must be from 0 to half the sample rate, {half_rate:g}")
        if not math.isfinite(self.centre_hz):
            raise InputError("the IF must be a finite number of hertz")
        if self.recording.is_complex:
            if abs(self.centre_hz) > half_rate:
                raise InputError(
                    f"the IF lies outside the recorded band of +-{half_rate:g} Hz: give "
                    "--if-frequency as the carrier less the frequency that the radio was tuned to"
                )
            return
        alias = self.centre_hz % half_rate
        if min(alias, half_rate - alias) < self.chip_rate_hz / 2:
            raise InputError(
                "real samples need an --if-frequency at least half the chip rate away from 0 and "
                "from every multiple of half the sample rate"
            )


def default_search_hz(plan: Plan, chip_rate_hz: float) -> float:
    """16 cycles a period, or a quarter of the chip rate for a short code."""
    return chip_rate_hz * min(DEFAULT_SEARCH_CYCLES / plan.length, 0.25)
