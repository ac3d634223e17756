"""Rows from a receiver that the host must steer: one with no hold loop, or too weak a signal."""

import numpy as np

from arraycal.device.acquisition.look import Look
from arraycal.device.acquisition.rows import InterruptedCaptureError, Row
from arraycal.device.acquisition.tuner import Tuner
from arraycal.estimation.rectangular import is_crowded

_ROUNDS = 6
_UNSTEADY_ROUNDS = 3
# A pair gives the carrier only to within whole turns in a capture. One that has moved by more than
# this since the last look may have moved by any number more.
_MOST_TURNS = 0.3
# Each longer capture measures more finely what the one before left unambiguous: its error may grow
# to this sigma, in radians. More than four times the length would leave no room for drift.
_MOST_TURN_SIGMA = 0.4
_LENGTHENING = (2, 4)
# The pulse that the fit learns takes up half of such a slip between the two timings.
_HARMLESS_SLIP_CHIPS = 0.3


class UnsteadyError(InterruptedCaptureError):
    """The signal did not keep still through several rounds; `looks` are those at one period."""

    def __init__(self, looks: list[Look]) -> None:
        super().__init__()
        self.looks = looks


class UnheldSource:
    """Takes the two timings in turn through the correlator, while the signal keeps nearly still."""

    def __init__(self, tuner: Tuner) -> None:
        self._tuner = tuner
        self._looks: list[Look] = []
        self.most_periods = 2 * tuner.device.max_periods

    def restart(self, look: Look | None = None) -> None:
        """Nothing runs between captures, so nothing has to start again."""

    def capture(self, periods: int) -> list[Row]:
        """Two rows that share `periods` at each timing, rounded up to an even number.

        Raises:
            InterruptedCaptureError: The carrier or the chips would not keep still.
        """
        each, tuner, unsteady = -(-periods // 2), self._tuner, 0
        self._looks = []
        for _ in range(_ROUNDS):
            length = 1
            while length < each:
                growth = _MOST_TURN_SIGMA / self._look(length).product_sigma
                length *= int(np.clip(growth, *_LENGTHENING))
            offset_hz = tuner.tuning.offset_hz
            first, late = self._look(each), self._look(each, beside_chips=0.5)
            if _is_still(first, late) and _is_still(first, again := self._look(each)):
                slip, interval_s = first.slip_to(again), again.burst.time_s - first.burst.time_s
                drift = (late.carrier_cycles + again.carrier_cycles) / interval_s
                harmless = abs(slip.lag) < _HARMLESS_SLIP_CHIPS and not is_crowded(first.plan)
                if not tuner.follow(slip, interval_s) or harmless:
                    return self._rows(first, late, first.slip_to(late).turn, offset_hz, drift)
            elif (unsteady := unsteady + 1) == _UNSTEADY_ROUNDS:
                break
        raise UnsteadyError(self._looks)

    def _look(self, periods: int, beside_chips: float = 0.0) -> Look:
        look = self._tuner.look(periods, beside_chips=beside_chips)
        self._tuner.steer(cycles=look.carrier_cycles)
        if periods == 1:
            self._looks.append(look)
        return look

    def _rows(
        self, first: Look, late: Look, turn: complex, offset_hz: float, drift: float
    ) -> list[Row]:
        """`late` leads by `turn`, and `drift` is in cycles a period for each second."""
        tuner, period_s = self._tuner, self._tuner.device.period_s
        on_time, beside = (
            look.still_chips * tuner.adc_counts(look.shift) / look.periods for look in (first, late)
        )
        return [
            Row(
                samples=np.column_stack([on_time[index], beside[index] / turn]).ravel(),
                span_chips=1.0,
                periods=first.periods,
                period_s=period_s,
                time_s=first.burst.time_s + index * first.periods * period_s,
                delay_chips=tuner.tuning.delay_chips,
                offset_hz=offset_hz + first.carrier_cycles / period_s,
                drift_hz_per_s=drift / period_s,
                clipped_share=max(first.burst.clipped_share, late.burst.clipped_share),
            )
            for index in range(2)
        ]


def _is_still(first: Look, later: Look) -> bool:
    turns = abs(later.carrier_cycles) * later.periods
    return turns <= _MOST_TURNS and first.slip_to(later).is_real
