"""Finds a receiver's signal, and gathers captures of it until they are enough."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Self

from arraycal.device.acquisition.held import HeldSource, NoLockError
from arraycal.device.acquisition.look import Look, chance_of_noise
from arraycal.device.acquisition.reading import Acquired, read_stack
from arraycal.device.acquisition.refusals import explain, explain_misfit
from arraycal.device.acquisition.rows import InterruptedCaptureError, Row, Stack
from arraycal.device.acquisition.search import (
    FALSE_ALARM,
    find_signal,
    is_sidelobe,
    outside_search,
    retune,
    tunings_hz,
    whole_cycles,
)
from arraycal.device.acquisition.tuner import Tuner
from arraycal.device.acquisition.unheld import UnheldSource, UnsteadyError
from arraycal.device.driver import Device
from arraycal.device.hold import HoldDriver
from arraycal.errors import ArgumentError, InputError, NoResultError, Refusal
from arraycal.estimation.calibration import phase_rmse
from arraycal.estimation.rectangular import is_blind, is_crowded
from arraycal.estimation.search_range import NEAR_CYCLES, default_search_hz
from arraycal.limits import check_range
from arraycal.progress import Progress, silent

MAX_DETECTION_TRIES = 16
MAX_PERIODS = 8192
"""The most that are added to reach an accuracy."""
MAX_LISTENING_S = 60.0

# Breaks in a row after which a way of capturing is given up.
_MOST_BREAKS = 4
_MOST_ADJUSTMENTS = 4
# A carrier within this share of the chip rate is turned back on the host, at a loss under 0.1 dB.
_NEAR_SHARE = 1 / 8
# Undoing the leak of chips that are this far off time costs 0.4 dB.
_ON_TIME_CHIPS = 0.05
# Periods are added a little beyond the estimate, and at most so many times over at once.
_SPARE_PERIODS = 1.1
_MOST_GROWTH = 4
# Four times the periods should halve the error. If it stays above this, noise is not the limit.
_LEAST_IMPROVEMENT = 0.85


class Acquisition:
    """Finds a signal on the first `measure`, and follows it on later ones.

    Use it in a `with` block, which switches the hold loop off again.

    Args:
        device: The receiver.
        periods: The periods to add, in two captures. One alone is taken as two.
        code_delay_chips: The delay, if it is known to a third of a chip. It settles an alignment
            that the signal leaves ambiguous, and Walsh codes need it.
        progress: Takes a line for each step.
        search_hz: How far from the IF to look; by default as far as for a recording.
        phase_rmse_deg: Go on adding captures until the phases are this accurate.
        hold: Use the hold loop, if the receiver has one.
        hold_gain_octaves: Doubles or halves the loop's bandwidth this many times: -2 to 1.

    Raises:
        InputError: An argument is out of range, or the plan needs the code's delay.
    """

    def __init__(
        self,
        device: Device,
        periods: int,
        code_delay_chips: float | None = None,
        progress: Progress = silent,
        *,
        search_hz: float | None = None,
        phase_rmse_deg: float | None = None,
        hold: bool = True,
        hold_gain_octaves: int = 0,
    ) -> None:
        plan = device.plan
        check_range("the number of periods on this board", periods, 1, device.max_periods)
        if device.features["single_bank"]:
            raise InputError("a receiver with a single bank cannot find a signal: build two")
        if code_delay_chips is None and is_blind(plan):
            raise ArgumentError(
                "Walsh codes, and plans with no unused lag, cannot be aligned from the signal: "
                "give the code's delay",
                "code_delay_chips",
            )
        if code_delay_chips is not None and not abs(code_delay_chips) <= plan.length:
            raise InputError(f"the code delay must be within a period, {plan.length} chips")
        if phase_rmse_deg is not None and not 0 < phase_rmse_deg < math.inf:
            raise ArgumentError("the phase RMSE to reach must be above zero", "phase_rmse_deg")
        if search_hz is None:
            search_hz = default_search_hz(plan, device.chip_rate_hz)
        tunings_hz(device.chip_rate_hz, search_hz)
        self._search_hz = 0.5 / device.period_s if is_blind(plan) else search_hz
        self._device, self._periods, self._progress = device, periods, progress
        self._told_delay, self._target_deg = code_delay_chips, phase_rmse_deg
        self._tuner = Tuner(device)
        self._loop = HoldDriver(device, hold_gain_octaves) if device.features["hold"] else None
        self._holds = bool(hold and device.features["fold"] and self._loop and self._loop.can_run)
        self._source: HeldSource | UnheldSource | None = None
        self._looks: list[Look] = []
        self._searched_s = 0.0
        # The rows' carrier is too low by `_cycles` a period, which the last break left unknown.
        self._cycles: int | None = None
        self._cycles_are_sure = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        # If the line has failed, the first error is the one to tell.
        with suppress(NoResultError):
            self._stop_loop()

    def measure(self) -> Acquired:
        """Capture, and add further captures if an accuracy was asked for.

        Raises:
            NoResultError: There is no signal, or none that could be held and trusted.
        """
        self._tuner.forget_level()
        self._searched_s = self._device.now_s()
        if self._source is None:
            self._progress("looking for the signal")
            self._stop_loop()
            tries = min(max(self._periods, 2), MAX_DETECTION_TRIES)
            self._looks = [find_signal(self._tuner, self._search_hz, tries)]
            self._source = UnheldSource(self._tuner)
            if self._holds and self._loop:
                self._source = HeldSource(self._tuner, self._loop)
            self._source.restart(self._looks[0])
        else:
            self._looks = []
            self._look_again()
        stack = self._gather(Stack(self._device.plan), self._periods)
        if self._target_deg is None:
            return self._read(stack)
        return self._accumulate(stack, self._target_deg)

    def _accumulate(self, stack: Stack, target_deg: float) -> Acquired:
        started_s, before_deg = self._device.now_s(), math.inf
        while True:
            periods, reading, reached_deg = stack.periods, None, math.inf
            spent = periods >= MAX_PERIODS or self._device.now_s() - started_s > MAX_LISTENING_S
            try:
                reading = self._read(stack)
                reached_deg = phase_rmse(reading.measurement)
            except Refusal as refusal:
                if spent or refusal.cause not in ("too_weak", "ambiguous_carrier"):
                    raise
            if reading and not reached_deg > target_deg:
                return reading
            growth = min(_SPARE_PERIODS * (reached_deg / target_deg) ** 2, _MOST_GROWTH)
            if reading and spent:
                return _short_of(reading, target_deg, "the time allowed ran out")
            if reading and reached_deg > _LEAST_IMPROVEMENT * before_deg:
                return _short_of(reading, target_deg, "more periods no longer help")
            before_deg = reached_deg if growth == _MOST_GROWTH else math.inf
            wanted = min(math.ceil(growth * periods), MAX_PERIODS)
            self._progress(f"adding captures, from {periods} periods to {wanted}")
            try:
                stack = self._gather(stack, wanted, started_s + MAX_LISTENING_S)
            except NoResultError as error:
                if reading is None:
                    raise
                reading = self._read(stack) if stack.periods > periods else reading
                return _short_of(reading, target_deg, str(error))

    def _gather(self, stack: Stack, periods: int, deadline_s: float = math.inf) -> Stack:
        """Add to `stack` until it holds `periods`. Returns a new one if the signal has changed."""
        breaks = adjustments = 0
        while stack.periods < periods and self._device.now_s() <= deadline_s:
            assert self._source is not None
            wanted = max(min(periods - stack.periods, self._source.most_periods), 2)
            try:
                rows = self._source.capture(wanted)
                if self._cycles is None and self._adjust(rows, adjustments < _MOST_ADJUSTMENTS):
                    adjustments += 1
                    continue
                rows = [row.retuned(self._cycles or 0) for row in rows]
                if not (self._stacked(rows) and self._continues(stack, rows)):
                    raise InterruptedCaptureError
                stack.add(rows)
                breaks = adjustments = 0
            except InterruptedCaptureError as error:
                breaks = self._recover(breaks + 1, error)
        return stack

    def _continues(self, stack: Stack, rows: list[Row]) -> bool:
        if not stack.rows:
            return True
        same_kind = rows[0].span_chips == stack.rows[0].span_chips
        return same_kind and all(stack.compare(row).is_real for row in rows)

    def _stacked(self, rows: list[Row]) -> Stack | None:
        stack = Stack(self._device.plan)
        return stack if stack.add(rows) else None

    def _adjust(self, rows: list[Row], may_retune: bool) -> bool:
        """Learn the whole cycles from the first `rows` after a start. Says if it has to retune."""
        plan, tuner, source = self._device.plan, self._tuner, self._source
        if (stack := self._stacked(rows)) is None:
            raise InterruptedCaptureError
        assert source is not None
        cycles = 0 if is_blind(plan) else whole_cycles(plan, stack.fold(), self._reach)
        self._cycles_are_sure, cycles = cycles is not None, cycles or 0
        is_far = abs(cycles) > max(_NEAR_SHARE * plan.length, 1)
        late = 0.0
        if is_crowded(plan) and (near := self._stacked([row.retuned(cycles) for row in rows])):
            late = near.timing_error()
        is_late = abs(late) > max(_ON_TIME_CHIPS, tuner.delay_step_chips)
        if not (may_retune and (is_far or is_late)):
            self._cycles = cycles
            return False
        source.restart()
        self._stop_loop()
        if cycles:
            retune(tuner, cycles, self._search_hz)
        tuner.steer(chips=late)
        self._progress(f"retuning to {tuner.tuning.offset_hz:+,.0f} Hz")
        return True

    def _recover(self, breaks: int, error: InterruptedCaptureError) -> int:
        """Get ready for another try after so many `breaks`, or refuse. Returns their new count."""
        if isinstance(error, UnsteadyError):
            self._looks += error.looks
        else:
            self._progress("the signal was interrupted: trying again")
            is_there, held = self._look_again(), isinstance(self._source, HeldSource)
            if held and is_there and (isinstance(error, NoLockError) or breaks >= _MOST_BREAKS):
                self._progress("the loop cannot hold the signal: steering from the host")
                self._source = UnheldSource(self._tuner)
                return 0
            if breaks < _MOST_BREAKS:
                return breaks
        if is_sidelobe(self._tuner, self._looks):
            raise outside_search(self._search_hz) from None
        updates = self._loop.updates if self._loop and self._holds else None
        raise explain(self._looks, updates, self._device.period_s) from None

    def _look_again(self) -> bool:
        """Stop the loop, and set the scaling for the signal if it is there. Says whether it is."""
        assert self._source is not None
        self._source.restart()
        self._cycles, tuning = None, self._tuner.tuning
        look = self._tuner.levelled_look([self._loop.stopping()] if self._loop else [])
        self._looks.append(look)
        if chance_of_noise([look]) > FALSE_ALARM:
            self._tuner.tuning = replace(tuning, shift=max(tuning.shift, look.shift))
            return False
        self._tuner.steer(cycles=look.carrier_cycles)
        self._source.restart(look)
        return True

    def _read(self, stack: Stack) -> Acquired:
        device = self._device
        most = min(NEAR_CYCLES, self._reach) if self._cycles_are_sure else self._reach
        try:
            return read_stack(
                stack,
                device.chip_rate_hz,
                range(-most, most + 1),
                self._told_delay,
                self._tuner.tuning.clock_ppm,
            )
        except Refusal as refusal:
            if refusal.cause == "carrier_outside_search":
                raise outside_search(self._search_hz) from None
            if refusal.cause != "wrong_sequence":
                raise
            drift, listened_s = (
                stack.rows[0].drift_hz_per_s,
                stack.rows[0].time_s - self._searched_s,
            )
            raise explain_misfit(drift, listened_s, device.chip_rate_hz, self._search_hz) from None

    @property
    def _reach(self) -> int:
        """The whole cycles that rows are searched for: all that one tuning can hear."""
        length = self._device.plan.length
        return 3 * length // 4 if isinstance(self._source, HeldSource) else length // 2

    def _stop_loop(self) -> None:
        if self._loop:
            self._device.bus.run([self._loop.stopping()])


def _short_of(reading: Acquired, target_deg: float, why: str) -> Acquired:
    measurement = reading.measurement
    warning = (
        f"the captures ended at a phase RMSE of {phase_rmse(measurement):.2g} degrees, short of "
        f"the {target_deg:g} asked for: {why}"
    )
    warned = replace(measurement, warnings=(*measurement.warnings, warning))
    return replace(reading, measurement=warned)
