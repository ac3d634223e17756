"""A receiver whose hold loop is closed, from the models of its front end and of its loop."""

from dataclasses import replace

import numpy as np

from arraycal.device.rates import HOLD_GAINS, PHASE_BITS
from arraycal_gateware.config import ReceiverConfig
from arraycal_gateware.hold.config import HoldConfig
from arraycal_sim.golden.expectation import Expectation, Expected, Signals
from arraycal_sim.golden.front_end import FrontEndModel, take_stream
from arraycal_sim.golden.hold import hold_outputs
from arraycal_sim.golden.receiver import receiver_outputs

_STEERED = ("frequency", "chip_step")


def held_receiver_outputs(
    front_end: FrontEndModel, loop: HoldConfig, config: ReceiverConfig, inputs: Signals, cycles: int
) -> Expected:
    """Every output of an `IfReceiver` with a hold loop. `hold` is constant between resets.

    A clock's steering depends only on earlier clocks. So each pass over the two models gets one
    more update right, and the time taken grows with the square of the number of updates.
    """
    front_end = replace(front_end, steerable=True)
    gains = {f"gains_{name}": inputs[f"hold_gains_{name}"] for name in HOLD_GAINS}
    steering = {name: np.zeros(cycles, dtype=np.int64) for name in ("phase", *_STEERED)}
    while True:
        steered = {"phase": steering["phase"]}
        for name in _STEERED:
            steered[name] = np.roll((inputs[name] + steering[name]) % 2**PHASE_BITS, 1)
        expected = front_end({**inputs, **steered}, cycles)
        halves = dict(take_stream(expected, "halves", cycles))
        halves["halves_valid"] = halves["halves_valid"] * inputs["hold"]
        readings = hold_outputs(loop, gains | halves, cycles)
        if all(np.array_equal(readings[name].values, steering[name]) for name in steering):
            break
        steering = {name: readings[name].values for name in steering}

    chips = take_stream(expected, "chips", cycles)
    expected |= receiver_outputs(config, {**inputs, **chips}, cycles)
    expected |= {f"hold_{name}": each for name, each in readings.items() if name != "phase"}
    unlocked = (inputs["hold"] != 0) & (readings["locked"].values == 0)
    return expected | {"lock_lost": _lock_lost(expected, unlocked)}


def _lock_lost(expected: Expected, unlocked: np.ndarray) -> Expectation:
    """The flag on each last peak for which it is certain: captures that overlap may share one."""
    last, clocks = expected["peaks_last"]
    assert clocks is not None
    at = clocks[last]
    idle = np.flatnonzero(expected["busy"].values == 0)
    starts = idle[np.searchsorted(idle, at) - 1]
    flags = np.array([unlocked[a:b].any() for a, b in zip(starts, at, strict=True)], dtype=bool)
    # Only the first capture after an idle clock has all the clocks since then to itself.
    offers = np.cumsum(np.diff(at, prepend=-2) > 1)
    first = offers == offers[np.searchsorted(at, starts)]
    certain = first | ~flags
    return Expectation(flags[certain], at[certain])
