"""Steers a board's oscillator and chip timing until a capture can be trusted."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from arraycal.device.acquisition.alignment import Alignment, align, search_cycles
from arraycal.device.acquisition.error_budget import error_budget
from arraycal.device.acquisition.look import (
    Estimate,
    Look,
    chance_of_noise,
    coarse_timing_chips,
    slip_chips,
    timing_error_chips,
)
from arraycal.device.driver import CHIP_LIMIT, Device, Tuning
from arraycal.device.rates import OSCILLATOR_AMPLITUDE
from arraycal.errors import InputError, NoResultError
from arraycal.estimation.captured import CapturedPeaks
from arraycal.estimation.measurement import Measurement
from arraycal.limits import check_range
from arraycal.progress import Progress, silent
from arraycal.theory.covariance import Covariance

# For each of at most `MAX_DETECTION_PAIRS` tries.
FALSE_ALARM = 1e-6
MAX_DETECTION_PAIRS = 16
MAX_ROUNDS = 10
MAX_CLOCK_PPM = 1000.0
MAX_TIMING_ERROR_CHIPS = 0.05
MAX_CLIPPED_SHARE = 1e-3
# An error is left alone if it is within this many sigmas of zero, or adds this little to the noise.
SIGNIFICANT_SIGMAS = 3.5
NEGLIGIBLE_SHARE = 0.1
# Steering a clock that is locked would set it drifting, so that takes more evidence.
DRIFT_SIGMAS = 4.5


@dataclass(frozen=True, eq=False)
class Reading:
    """One trusted capture: solved, and raw as `arraycal solve` reads it."""

    measurement: Measurement
    peaks: CapturedPeaks


class Acquisition:
    """Finds a board's signal on the first `measure`, and follows it on later ones.

    Args:
        device: The board.
        periods: The periods added in each capture.
        code_delay_chips: The delay, if it is known to a third of a chip. It settles an alignment
            that the signal leaves ambiguous, and Walsh codes need it.
        progress: Takes a line for each step.
    """

    def __init__(
        self,
        device: Device,
        periods: int,
        code_delay_chips: float | None = None,
        progress: Progress = silent,
    ) -> None:
        plan = device.plan
        check_range("the number of periods on this board", periods, 1, device.max_periods)
        if code_delay_chips is None and (plan.scheme == "walsh" or plan.elements == plan.length):
            raise InputError(
                "Walsh codes, and plans with no unused lag, cannot be aligned from the signal: "
                "give the delay with --code-delay"
            )
        if code_delay_chips is not None and not abs(code_delay_chips) <= plan.length:
            raise InputError(f"the code delay must be within a period, {plan.length} chips")
        self._device, self._periods, self._progress = device, periods, progress
        self._told_delay = code_delay_chips
        self._found = False
        self._samples_per_chip = device.sample_rate_hz / device.chip_rate_hz
        self._full_scale_shift = math.ceil(math.log2(OSCILLATOR_AMPLITUDE * self._samples_per_chip))
        self._lowest_shift = 0
        self._tuning = Tuning(self._full_scale_shift)

    def measure(self) -> Reading:
        """Capture with the carrier, the timing and the alignment all checked on that capture."""
        self._lowest_shift = 0
        if not self._found:
            self._find_carrier()
            self._find_chip_edges()
        look, timing, alignment = self._track()
        reading = self._reading(look, timing, self._judge(look, timing, alignment))
        self._found = True
        return reading

    def _find_carrier(self) -> None:
        """Detect the signal, and bring its offset to a whole number of cycles a period."""
        self._progress("looking for the signal")
        look = self._look(1, pair=True)
        while self._raise_level(look):
            look = self._look(1, pair=True)
        looks = [look]
        while chance_of_noise(looks) > FALSE_ALARM:
            if len(looks) >= min(max(self._periods, 2), MAX_DETECTION_PAIRS):
                raise NoResultError(
                    f"no signal: nothing repeats every {self._device.plan.length} chips within "
                    f"{self._reach_hz:,.0f} Hz of the IF. Check the input, the IF and the chip "
                    "rate, raise --periods, or try --self-test"
                )
            looks.append(self._look(1, pair=True))
        self._steer(cycles=float(np.angle(sum(look.product for look in looks))) / (2 * np.pi))
        # Each longer capture measures more finely what the one before left unambiguous.
        periods = 1
        while True:
            self._follow(slip_chips(look), periods * self._device.period_s)
            if periods == self._periods:
                return
            periods = min(4 * periods, self._periods)
            look = self._look(periods, pair=True)
            self._steer(cycles=look.carrier_cycles.value)

    def _find_chip_edges(self) -> None:
        """Sweep the timing over a chip and back to the start, until the chips have stood still."""
        self._progress("finding the chip timing")
        for _ in range(MAX_ROUNDS):
            first = self._look(self._periods, pair=True)
            self._steer(cycles=first.carrier_cycles.value)
            *thirds, again = (self._look(self._periods, beside_chips=n / 3) for n in (1, 2, 0))
            slip = slip_chips(first, again)
            if not self._follow(slip, again.burst.time_s - first.burst.time_s):
                break
        delay = coarse_timing_chips([first, *thirds])
        if self._told_delay is not None:
            delay += round(self._told_delay - delay)
        self._steer(chips=delay)

    def _track(self) -> tuple[Look, Estimate, Alignment]:
        """Capture early, on time and late, and steer, until the capture on time needed nothing."""
        spread = round(self._samples_per_chip / 4) / self._samples_per_chip
        corrected_s = None
        for attempt in range(1, MAX_ROUNDS + 1):
            self._progress(f"capturing at {self._tuning.offset_hz:+.1f} Hz")
            early = self._look(self._periods, beside_chips=-spread)
            look = self._look(self._periods, pair=True)
            late = self._look(self._periods, beside_chips=spread)
            timing = timing_error_chips(early, look, late, spread)
            alignment = align(look, delay_known=self._told_delay is not None)
            moves = bool(alignment.cycles or alignment.chips)
            if attempt == MAX_ROUNDS:
                break
            carrier_off, timing_off = self._still_off(look, timing)
            if not (self._raise_level(look) | moves | carrier_off | timing_off):
                break
            error = float(np.clip(timing.value, -spread, spread))
            self._steer(alignment.cycles + look.carrier_cycles.value, alignment.chips + error)
            if timing_off and corrected_s is not None and not moves:
                # The error has come back since it was last corrected, so the chip rate is off.
                interval_s = look.burst.time_s - corrected_s
                self._steer(chips=error * (self._device.now_s() - look.burst.time_s) / interval_s)
                self._follow(Estimate(error, 0.0), interval_s)
            corrected_s = None if moves or abs(error) > 0.8 * spread else look.burst.time_s
        return look, timing, alignment

    def _still_off(self, look: Look, timing: Estimate) -> tuple[bool, bool]:
        """Whether the carrier, and whether the timing, is worth another round."""
        budget = error_budget(look, timing)
        bearable = NEGLIGIBLE_SHARE * look.peak_variance
        carrier = look.carrier_cycles.exceeds(SIGNIFICANT_SIGMAS) and budget.carrier > bearable
        matters = budget.timing > bearable or abs(timing.value) > 0.02
        movable = abs(timing.value) > 0.6 * self._delay_step_chips
        return carrier, bool(matters and movable and timing.exceeds(SIGNIFICANT_SIGMAS))

    def _judge(self, look: Look, timing: Estimate, alignment: Alignment) -> list[str]:
        """Refuse a capture that cannot be trusted. Returns the warnings for one that can."""
        clipped = look.burst.clipped_share
        if clipped > MAX_CLIPPED_SHARE:
            raise NoResultError(f"the ADC clips in {clipped:.1%} of samples: lower the input level")
        if alignment.contradicted:
            raise NoResultError(
                "the signal is not at the --code-delay given: leave that option out"
            )
        if not alignment.fits:
            raise NoResultError(
                "a signal repeats every period, but it does not fit the board's plan: the array "
                f"sends another sequence or other offsets, is over {self._reach_hz:,.0f} Hz from "
                "the IF, or is hidden by an interferer"
            )
        if not (alignment.unique or self._told_delay is not None):
            raise NoResultError(
                "the alignment is ambiguous: an element at an end of the plan is dead or too weak, "
                "so the table could be shifted. Raise the SNR or --periods, build with a plan "
                "from `arraycal plan`, or give --code-delay"
            )
        allowed = max(MAX_TIMING_ERROR_CHIPS, SIGNIFICANT_SIGMAS * timing.sigma)
        if alignment.cycles or alignment.chips or abs(timing.value) > allowed:
            raise NoResultError(
                "the carrier or the chip timing does not hold still: give the array and the board "
                "one frequency reference, or record the signal and use `arraycal calibrate`"
            )
        warnings = [f"the ADC clipped in {clipped:.1e} of samples"] if clipped else []
        if look.plan.length < 15:
            warnings.append("so short a code measures the noise only roughly, and so the sigmas")
        if not alignment.unique:
            warnings.append(
                "the signal alone does not settle the alignment: it rests on --code-delay, and on "
                "a carrier within half a cycle a period of the IF"
            )
        if any(self._still_off(look, timing)):
            warnings.append("the carrier or the chip timing kept moving: the sigmas include that")
        return warnings

    def _reading(self, look: Look, timing: Estimate, warnings: list[str]) -> Reading:
        plan, tuning = look.plan, self._tuning
        budget = error_budget(look, timing)
        peaks = look.burst.lags[0][list(plan.offsets)] + budget.peak_offset
        variance = budget.noise + budget.carrier
        solved = Measurement.from_peaks(plan, peaks, periods=look.periods, peak_variance=variance)
        shared, own = solved.noise, budget.neighbours
        assert shared is not None
        details: dict[str, Any] = {
            "snr_db": 10 * np.log10(np.mean(np.abs(solved.gains) ** 2) / look.peak_variance),
            "code_delay_s": tuning.delay_chips % plan.length / self._device.chip_rate_hz,
            "frequency_offset_hz": tuning.offset_hz,
            "clock_error_ppm": 0.0 - tuning.clock_ppm,
        }
        measurement = replace(
            solved,
            noise=Covariance(shared.diagonal + own, lambda v: shared.times(v) + own * v),
            warnings=(*warnings, *budget.warnings),
            details={**solved.details, **details},
        )
        raw = CapturedPeaks(
            plan=plan,
            peaks=peaks,
            periods=look.periods,
            peak_variance=variance + float(own.mean()),
            warnings=measurement.warnings,
        )
        return Reading(measurement, raw)

    def _look(self, periods: int, *, pair: bool = False, beside_chips: float = 0.0) -> Look:
        """Capture, with more headroom for as long as any chip saturates."""
        while True:
            tuning = self._tuning
            self._device.tune(replace(tuning, delay_chips=tuning.delay_chips + beside_chips))
            burst = self._device.capture(periods, pair=pair)
            if not burst.saturated:
                return Look(self._device.plan, periods, burst, tuning.shift)
            if tuning.shift > self._full_scale_shift:
                raise NoResultError("chips saturate at every scaling: check the chip rate")
            self._lowest_shift = tuning.shift + 1
            self._tuning = replace(tuning, shift=self._lowest_shift)

    def _raise_level(self, look: Look) -> bool:
        """Use more of a chip's bits, if its rounding is near the noise. Says whether it did."""
        deviation = np.sqrt(look.chip_variance / look.periods)
        largest = np.abs(look.chips).max() / look.periods + 4 * deviation
        spare_bits = math.floor(math.log2(0.9 * CHIP_LIMIT / largest))
        shift = max(look.shift - spare_bits, self._lowest_shift)
        if deviation > 4 or shift >= self._tuning.shift:
            return False
        self._tuning = replace(self._tuning, shift=shift)
        return True

    def _steer(self, cycles: float = 0.0, chips: float = 0.0) -> None:
        delay, step = self._tuning.delay_chips + chips, self._delay_step_chips
        self._tuning = replace(
            self._tuning,
            offset_hz=self._tuning.offset_hz + cycles / self._device.period_s,
            delay_chips=round(delay / step) * step if step else delay,
        )

    def _follow(self, slip: Estimate, interval_s: float) -> bool:
        """Change the chip rate to stop a slip, if there clearly is one. Says whether it did."""
        # Edges fall on samples, so a locked clock's timing can step by one.
        if not slip.exceeds(DRIFT_SIGMAS) or abs(slip.value) <= 0.6 * self._delay_step_chips:
            return False
        change_ppm = 1e6 * slip.value / (interval_s * self._device.chip_rate_hz)
        clock_ppm = float(
            np.clip(self._tuning.clock_ppm - change_ppm, -MAX_CLOCK_PPM, MAX_CLOCK_PPM)
        )
        self._tuning = replace(self._tuning, clock_ppm=clock_ppm)
        self._device.tune(self._tuning)
        return True

    @property
    def _delay_step_chips(self) -> float:
        """With a whole number of samples in a chip, edges move a sample at a time."""
        whole = round(self._samples_per_chip)
        is_whole = abs(self._samples_per_chip / whole - 1) < 1e-6 and not self._tuning.clock_ppm
        return 1 / whole if is_whole else 0.0

    @property
    def _reach_hz(self) -> float:
        return (search_cycles(self._device.plan) + 0.5) / self._device.period_s
