"""The hold loop and the half-chip fold, through their registers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from arraycal.arrays import ComplexArray
from arraycal.device.bus import Outcome, Step
from arraycal.device.driver import Device
from arraycal.device.rates import (
    DIVISION_CLOCKS,
    FOLD_CHIP_BITS,
    HOLD_GAIN_OCTAVES,
    HOLD_GAINS,
    PHASE_BITS,
    RATE_UNIT_BITS,
)
from arraycal.device.registers import RECEIVER
from arraycal.errors import InputError

_STEPS_PER_FOLD = 7


def gain_fields(octaves: int) -> dict[str, int]:
    """Each path's gain for a bandwidth that is doubled so many times, at the same damping.

    Raises:
        InputError: The gateware has no such gains.
    """
    gains = {name: n * octaves for name, n in zip(HOLD_GAINS, (1, 2, 3, 1, 2), strict=True)}
    if not all(gain in HOLD_GAIN_OCTAVES for gain in gains.values()):
        raise InputError(f"the hold loop's gain must be from -2 to 1 octave, not {octaves}")
    return gains


@dataclass(frozen=True, eq=False)
class HeldCapture:
    """One fold, and the loop's state at its end.

    Attributes:
        halves: The sums over the 2L half chips, in the units of a chip.
        periods: How many were added.
        time_s: When it ended.
        offset_hz, drift_hz_per_s: What the loop adds to the oscillator, and how fast that changes.
        advance_chips: How far the loop has moved the chip edges forward since it started.
        held: Whether the loop was locked throughout, and still is once the fold has been read.
        saturated: Whether any chip saturated.
        clipped_share: The share of ADC samples at full scale.
    """

    halves: ComplexArray
    periods: int
    time_s: float
    offset_hz: float
    drift_hz_per_s: float
    advance_chips: float
    held: bool
    saturated: bool
    clipped_share: float


class HoldDriver:
    """The loop of a `device` whose features show `hold`.

    Args:
        device: The receiver, with its rates set.
        gain_octaves: How many times to double the loop's bandwidth, or below 0 to halve it.

    Raises:
        InputError: The gateware has no such gain.
    """

    def __init__(self, device: Device, gain_octaves: int = 0) -> None:
        self._device, self._receiver = device, device.receiver
        built_step, self._update_chips = (
            outcome.words[0]
            for outcome in device.bus.run(
                [self._receiver.reading(name) for name in ("built_chip_step", "hold_update_chips")]
            )
        )
        # The loop's scale was built for one chip rate. All paths but the phase follow that rate.
        faster = round(math.log2(device.chip_step / built_step))
        self._gains = {
            name: gain + faster * (name != "phase")
            for name, gain in gain_fields(gain_octaves).items()
        }

    @property
    def can_run(self) -> bool:
        """False at a chip rate too far from the one that the loop was built for."""
        samples = self._device.sample_rate_hz / self._device.chip_rate_hz
        in_time = math.floor(self._update_chips / 2 * samples * 0.999) >= DIVISION_CLOCKS
        return in_time and all(gain in HOLD_GAIN_OCTAVES for gain in self._gains.values())

    @property
    def updates(self) -> float:
        """How often the carrier is steered in a period."""
        return math.ceil(self._device.plan.length / self._update_chips)

    def stopping(self) -> Step:
        """The step that switches the loop off, which takes back all its corrections."""
        return self._receiver.writing("hold", enable=0)

    def starting(self, timing: bool = True) -> Step:
        """The step that switches it on: for the carrier, and perhaps for the chip `timing` too."""
        frozen = {} if timing else dict.fromkeys(("timing", "clock"), HOLD_GAIN_OCTAVES.stop)
        return self._receiver.writing("hold", enable=1, **{**self._gains, **frozen})

    def is_locked(self, before: Sequence[Step] = ()) -> bool:
        """Whether it is locked, after the steps `before`."""
        *_, status = self._device.bus.run([*before, self._receiver.reading("status")])
        return bool(RECEIVER["status"].unpack(status.words[0])["locked"])

    def capture(self, periods: Sequence[int], before: Sequence[Step] = ()) -> list[HeldCapture]:
        """In one batch, take a fold of each number of `periods`, from 1 to 16."""
        receiver, period_s = self._receiver, self._device.period_s
        steps = list(before)
        for count in periods:
            # A fold begins with the next period, and ends half a chip into the one after its last.
            expected_s = (count + 1.1) * period_s
            steps += [
                receiver.writing("flags", 2**32 - 1),
                receiver.writing("fold_start", further_periods=count - 1),
                receiver.until("status", "a fold", expected_s, 3 * expected_s, folding=0),
                receiver.reading("hold_frequency", 4),
                receiver.reading("fold", 2 * self._device.plan.length, repeatedly=True),
                receiver.reading("status", 2),
                receiver.reading("clip_count"),
            ]
        outcomes = self._device.bus.run(steps)[len(before) :]
        return [
            self._decode(count, outcomes[_STEPS_PER_FOLD * index :][:_STEPS_PER_FOLD])
            for index, count in enumerate(periods)
        ]

    def _decode(self, periods: int, outcomes: Sequence[Outcome]) -> HeldCapture:
        device = self._device
        cleared, _, _, loop, fold, state, clips = outcomes
        first, whole = (np.array(fold.words, "<u4").view("<i2").reshape(-1, 2, 2) @ [1, 1j]).T
        dropped_bits = max(device.features["chip_width"] - FOLD_CHIP_BITS, 0)
        frequency, rate, _, slip = np.array(loop.words, "<u4").view("<i4").tolist()
        status, flags = (
            RECEIVER[name].unpack(word)
            for name, word in zip(("status", "flags"), state.words, strict=True)
        )
        rate_hz, period_s = device.sample_rate_hz, device.period_s
        listened_s = max(clips.time_s - cleared.time_s, periods * period_s)
        return HeldCapture(
            halves=np.column_stack([first, whole - first]).ravel() * 2**dropped_bits,
            periods=periods,
            time_s=loop.time_s,
            offset_hz=frequency / 2**PHASE_BITS * rate_hz,
            drift_hz_per_s=rate / 2**RATE_UNIT_BITS * rate_hz * self.updates / period_s,
            advance_chips=slip / 2**PHASE_BITS * rate_hz * period_s,
            held=bool(status["locked"] and not flags["unlocked"]),
            saturated=bool(flags["saturated"]),
            clipped_share=clips.words[0] / (listened_s * rate_hz),
        )
