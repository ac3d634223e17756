"""The front end's outputs on every clock, from the equations in its documentation.

Its oscillator's and its chip clock's settings may change at any time, and the others only while no
sample is on its way through.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arraycal.arrays import IntArray
from arraycal.device.rates import (
    CHIP_PHASE_BITS,
    OSCILLATOR_AMPLITUDE,
    OSCILLATOR_TABLE_BITS,
    PHASE_BITS,
    STEERING_BITS,
)
from arraycal_gateware.config import FRONT_END_LATENCY, IQ_FRONT_END_LATENCY, ReceiverConfig
from arraycal_gateware.front_end import CLIP_LATENCY, COUNT_WIDTH
from arraycal_sim.golden.expectation import Expectation, Expected, Signals, stream
from arraycal_sim.golden.receiver import receiver_outputs

_TURNS = (np.arange(2**OSCILLATOR_TABLE_BITS) + 0.5) / 2**OSCILLATOR_TABLE_BITS
_OSCILLATOR = OSCILLATOR_AMPLITUDE * np.exp(-2j * np.pi * _TURNS)
_TABLES = np.rint([_OSCILLATOR.real, _OSCILLATOR.imag]).astype(np.int64)


@dataclass(frozen=True)
class FrontEndModel:
    """A `FrontEnd` with the same parameters."""

    length: int
    adc_width: int = 12
    chip_width: int = 12
    max_samples_per_chip: int = 4096
    real: bool = True
    steerable: bool = False

    def __call__(self, inputs: Signals, cycles: int) -> Expected:
        clocks = np.flatnonzero(inputs["adc_valid"])
        rails = ["sample"] if self.real else "iq"
        samples = np.array([inputs[f"adc_{rail}"][clocks] for rail in rails], dtype=np.int64)
        sync = inputs["adc_sync"][clocks] != 0
        sync[:1] = True

        phase = _since_sync(inputs["frequency"][clocks], sync) >> PHASE_BITS - STEERING_BITS
        if self.steerable:
            phase += inputs["phase"][np.minimum(clocks + 1, cycles - 1)]
        entry = phase >> STEERING_BITS - OSCILLATOR_TABLE_BITS
        oscillator = _TABLES[:, entry & 2**OSCILLATOR_TABLE_BITS - 1]
        products = samples[0] * oscillator
        if not self.real:
            products += samples[1] * np.array([-oscillator[1], oscillator[0]])
        time = _since_sync(inputs["chip_step"][clocks], sync) >> PHASE_BITS - CHIP_PHASE_BITS
        time -= inputs["chip_phase"][clocks]
        # A chip begins where the time within a chip passes from its second half to its first.
        late = (time & 2 ** (CHIP_PHASE_BITS - 1)) != 0
        begins = sync | np.roll(late, 1) & ~late
        ends = np.flatnonzero(begins | self.steerable & late & ~np.roll(late, 1))[1:]
        edges, whole = np.flatnonzero(begins), begins[ends]
        starts = edges[np.searchsorted(edges, ends) - 1]

        chip = time[starts] >> CHIP_PHASE_BITS
        mark = (chip - inputs["code_delay"][clocks[starts]]) % self.length == 0
        mark &= ~(sync[starts] & (chip < 0))
        totals = np.cumsum(products, axis=1, out=products)
        sums = totals[:, ends - 1] - totals[:, starts - 1] * (starts > 0)
        scaled = ((2 * sums >> inputs["shift"][clocks[ends]].astype(np.int64)) + 1) >> 1
        top = 2 ** (self.chip_width - 1)
        too_long = ends - starts > self.max_samples_per_chip
        limited = np.clip(scaled, -top, top - 1)
        saturated = whole & (too_long | (limited != scaled).any(axis=0))
        i, q = limited * ~too_long

        at = clocks[ends] + (FRONT_END_LATENCY if self.real else IQ_FRONT_END_LATENCY)
        adc_top = 2 ** (self.adc_width - 1)
        clipped = clocks[((samples == -adc_top) | (samples == adc_top - 1)).any(axis=0)]
        expected = stream("chips", at[whole], cycles, i=i[whole], q=q[whole], mark=mark[whole])
        if self.steerable:
            expected |= stream("halves", at, cycles, i=i, q=q, mark=mark, whole=whole)
        return expected | {
            "clip_count": _count(clipped + CLIP_LATENCY, inputs["clear"]),
            "saturation_count": _count(at[saturated] + 1, inputs["clear"]),
        }


def if_receiver_outputs(
    front_end: FrontEndModel, config: ReceiverConfig, inputs: Signals, cycles: int
) -> Expected:
    """Every output of an `IfReceiver` that has no hold loop."""
    expected = front_end(inputs, cycles)
    chips = take_stream(expected, "chips", cycles)
    return expected | receiver_outputs(config, {**inputs, **chips}, cycles)


def take_stream(expected: Expected, name: str, cycles: int) -> Signals:
    """Remove stream `name` from `expected`, and give it as the inputs of the next component."""
    signals = {}
    for key in [key for key in expected if key.startswith(f"{name}_")]:
        values, at = expected.pop(key)
        signals[key] = np.zeros(cycles, dtype=values.dtype)
        signals[key][slice(None) if at is None else at] = values
    return signals


def _since_sync(steps: NDArray[Any], sync: NDArray[Any]) -> IntArray:
    """The sum of the steps that have followed the latest time zero."""
    total = np.cumsum(steps, dtype=np.int64)
    zeros = np.flatnonzero(sync)
    total -= np.repeat(total[zeros], np.diff(zeros, append=len(total)))
    return total


def _count(shown_at: IntArray, clear: NDArray[Any]) -> Expectation:
    """A count that rises on the clocks `shown_at`, and is 0 on the clock after `clear`."""
    total = np.cumsum(np.bincount(shown_at, minlength=len(clear))[: len(clear)])
    cleared = np.r_[True, clear[:-1] != 0]
    if cleared[1:].any():
        total -= np.maximum.accumulate(total * cleared)
    return Expectation(np.minimum(total, 2**COUNT_WIDTH - 1))
