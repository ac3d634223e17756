"""Rows from a receiver whose hold loop keeps the signal still."""

import math

from arraycal.device.acquisition.look import Look
from arraycal.device.acquisition.matching import harmonics, timing_error
from arraycal.device.acquisition.rows import InterruptedCaptureError, Row, Stack
from arraycal.device.acquisition.tuner import Tuner, check_clipping
from arraycal.device.bus import Pause
from arraycal.device.hold import HeldCapture, HoldDriver
from arraycal.device.rates import MAX_FOLD_PERIODS
from arraycal.estimation.rectangular import is_crowded

# A strong signal locks within 6 periods, and the weakest that can be held within 40.
_LOCK_PERIODS = 6
_LOCK_POLLS = 7
# What the template keeps of the pull-in falls by 1.2 dB a period, from about 15 dB below a chip.
_SETTLING_PERIODS = 8
_SETTLING_DB_PER_PERIOD = 1.2
# A pair is captured again if it differs by this much more than noise, in the deviations of that
# measure. It is then a rare loss of time, and no bias.
_DISTURBED_DEVIATIONS = 8.0
_LEAST_DISTURBANCE = 0.5
_TRIES = 3
# Above this SNR in a chip, the loop's own steps of the chip edges can show above the noise. So it
# leaves the edges alone unless they slip, which such a signal shows at once.
_STRONG_CHIP_DB = 13.0


class NoLockError(InterruptedCaptureError):
    """The loop ran for a long time without locking."""


class HeldSource:
    """Starts the loop when it must, and takes pairs of folds while it is locked."""

    most_periods = 2 * MAX_FOLD_PERIODS

    def __init__(self, tuner: Tuner, loop: HoldDriver) -> None:
        self._tuner, self._loop = tuner, loop
        self._last: HeldCapture | None = None
        self._coasting_from: HeldCapture | None = None
        self._running = False
        self._starts = 0
        self._noise = self._settling_periods = 0.0
        self._advance_chips = 0.0
        self._slips = self._is_strong = False

    def restart(self, look: Look | None = None) -> None:
        """Start the loop afresh before the next rows, from where it last had the signal.

        A `look` at one period tells it the noise to expect.
        """
        if self._last is not None:
            self._tuner.steer(cycles=self._last.offset_hz * self._tuner.device.period_s)
            self._advance_chips += self._last.advance_chips
            self._coasting_from = self._last
        self._last, self._running = None, False
        if look is not None:
            variance = look.chip_variance * self._tuner.adc_counts(look.shift) ** 2
            self._noise = variance / look.plan.length
            snr_db = 10 * math.log10(
                max(abs(look.product) / look.plan.length / look.chip_variance, 1)
            )
            self._is_strong = snr_db > _STRONG_CHIP_DB
            self._settling_periods = _SETTLING_PERIODS + snr_db / _SETTLING_DB_PER_PERIOD

    def capture(self, periods: int) -> list[Row]:
        """Two rows that share `periods`, from 2 to `most_periods`.

        Raises:
            InterruptedCaptureError: The loop did not lock, or lost its lock.
        """
        plan = self._tuner.device.plan
        allowed = 1 + max(_DISTURBED_DEVIATIONS / math.sqrt(plan.length), _LEAST_DISTURBANCE)
        tried: list[tuple[float, list[Row]]] = []
        while len(tried) < _TRIES:
            stack = Stack(plan)
            if not stack.add(self._pair(periods)):
                raise InterruptedCaptureError
            if self._is_strong and not self._slips and self._follow(stack):
                continue
            tried.append((stack.noise(), stack.rows))
            if tried[-1][0] <= allowed * self._noise:
                break
        noise, rows = min(tried, key=lambda pair: pair[0])
        if len(tried) == _TRIES:
            # It is no passing disturbance, so the verdict must bear it.
            self._noise = max(self._noise, noise)
        return rows

    def _follow(self, stack: Stack) -> bool:
        """If the chips slip, start the loop again at their rate. Says if they do."""
        first, second = stack.rows
        interval_s, tuner = second.time_s - first.time_s, self._tuner
        self._slips = tuner.follow(stack.latest, interval_s)
        if self._slips:
            self.restart()
        return self._slips

    def _pair(self, periods: int) -> list[Row]:
        while True:
            wait_s = 0.0 if self._running else self._lock()
            captures = self._loop.capture([periods - periods // 2, periods // 2], [Pause(wait_s)])
            check_clipping(max(capture.clipped_share for capture in captures))
            for capture in captures:
                self._last = capture if capture.held else self._last
            if not all(capture.held for capture in captures):
                raise InterruptedCaptureError
            if not any(capture.saturated for capture in captures):
                return [self._row(capture) for capture in captures]
            self._tuner.add_headroom()
            self.restart()

    def _lock(self) -> float:
        """Start the loop and wait for its lock. Returns how long it still needs to settle."""
        device, loop = self._tuner.device, self._loop
        timing = self._slips or not self._is_strong
        if self._is_strong or is_crowded(device.plan):
            # The loop would take some tens of periods to bring the edges in.
            tuned = [loop.stopping(), *device.tuning_steps(self._tuner.tuning)]
            (fold,) = loop.capture([1], tuned)
            self._tuner.steer(chips=timing_error(harmonics(fold.halves), 0.5))
        if last := self._coasting_from:
            # The carrier has gone on drifting, perhaps by whole cycles, while the loop was off.
            drifted_hz = last.drift_hz_per_s * (device.now_s() - last.time_s)
            self._tuner.steer(cycles=drifted_hz * device.period_s)
            self._coasting_from = None
        steps = [loop.stopping(), *device.tuning_steps(self._tuner.tuning), loop.starting(timing)]
        for _ in range(_LOCK_POLLS):
            if loop.is_locked([*steps, Pause(_LOCK_PERIODS * device.period_s)]):
                self._running, self._starts = True, self._starts + 1
                return self._settling_periods * device.period_s
            steps = []
        raise NoLockError

    def _row(self, capture: HeldCapture) -> Row:
        tuning = self._tuner.tuning
        delay = tuning.delay_chips - self._advance_chips - capture.advance_chips
        return Row(
            samples=capture.halves * 2 * self._tuner.adc_counts(tuning.shift) / capture.periods,
            span_chips=0.5,
            periods=capture.periods,
            period_s=self._tuner.device.period_s,
            time_s=capture.time_s,
            delay_chips=self._tuner.on_sample(delay),
            offset_hz=tuning.offset_hz + capture.offset_hz,
            drift_hz_per_s=capture.drift_hz_per_s,
            clipped_share=capture.clipped_share,
            start=self._starts,
        )
