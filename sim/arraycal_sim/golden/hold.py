"""The hold loop in integers, from the equations and the latencies in its documentation.

The model takes one update's chips at a time. Its gains are taken to be constant between resets.
"""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from arraycal.arrays import IntArray
from arraycal.device.rates import HOLD_GAIN_OCTAVES, HOLD_GAINS, PHASE_BITS, STEERING_BITS
from arraycal_gateware.hold import config as sizes
from arraycal_gateware.hold.config import HoldConfig, step_latency
from arraycal_sim.golden.expectation import Expectation, Expected, Signals

OUTPUTS = ("phase", "frequency", "rate", "chip_step", "slip", "locked")


class HoldModel:
    """A `HoldLoop` since its reset, with `gains` in octaves by path.

    Attributes:
        changes: For each output, the clocks on which it was set, each with the new value.
    """

    def __init__(self, config: HoldConfig, gains: Mapping[str, int] | None = None) -> None:
        self.config = config
        self.changes: dict[str, list[tuple[int, int]]] = {name: [(0, 0)] for name in OUTPUTS}
        octaves = dict.fromkeys(HOLD_GAINS, 0) | dict(gains or {})
        self._bits = {
            name: sizes.QUOTIENT_BITS + octave
            for name, octave in octaves.items()
            if octave in HOLD_GAIN_OCTAVES
        }
        self._widths = {
            "phase": sizes.OFFSET_BITS,
            "frequency": config.frequency_bits,
            "rate": sizes.RATE_BITS,
            "clock": sizes.CLOCK_BITS,
            "chip_step": sizes.DIVISION_STEPS + 2,
            "slip": sizes.SLIP_BITS,
        }
        self._state: dict[str, int] = defaultdict(int)
        self._template = np.zeros((2, config.length), dtype=np.int64)
        self._chips = self._early = self._in_phase = self._score = self._searched = 0

    def __getitem__(self, name: str) -> int:
        """An output, once all the chips so far have had their effect."""
        return self.changes[name][-1][1]

    @property
    def wanted_chips(self) -> int:
        """How many chips the next update takes."""
        return min(self.config.update_chips, self.config.length - self._chips % self.config.length)

    def update(self, wholes: IntArray, halves: IntArray, clocks: IntArray) -> None:
        """Take `wanted_chips` chips (2, n) and their first halves, or fewer to end the run.

        `clocks` (n,) says when each whole chip came.
        """
        first, count = self._chips % self.config.length, len(clocks)
        primed, complete = self._chips >= self.config.length, count == self.wanted_chips
        template = self._template[:, first : first + count]
        signs = np.where(template < 0, -1, 1)
        change = wholes - (template >> sizes.LEAK_BITS)
        copied = (2 * wholes + 1) << sizes.LEAK_BITS - 1
        read_at = clocks + sizes.COPY_LATENCY + np.arange(2)[:, None]
        template[:] = np.where(self._locked_at(read_at), template + change, copied)
        self._chips += count
        if not primed:
            return
        early = (signs * (2 * halves - wholes)).sum(axis=0)
        middle = self.config.update_chips // 2
        if first == 0 and count >= middle:
            self._early += int(early[:middle].sum())
            self._steer_timing(int(clocks[middle - 1]) + sizes.TIMING_LATENCY)
            self._early, early = 0, early[middle + 1 :]
        self._early += int(early.sum())
        if complete:
            self._in_phase = int((signs * wholes).sum())
            quadrature = int(signs[0] @ change[1] - signs[1] @ change[0])
            self._steer_carrier(quadrature, int(clocks[-1]) + sizes.CARRIER_LATENCY)

    def _steer_carrier(self, quadrature: int, clock: int) -> None:
        if self._searched == 2**sizes.SEARCH_BITS:
            self._searched = 0
            for name in self._widths.keys() - {"slip"}:
                self._set(name, 0, clock + 1)
        else:
            self._searched += 1
        self._judge(self._ratio(quadrature, sizes.LOCK_STEP), clock)
        # A path that takes fewer bits of the quotient has them sooner.
        for name in self._in_order("phase", "frequency", "rate"):
            bits = self._bits[name]
            step, seen = self._ratio(quadrature, bits), clock + step_latency(bits)
            if name == "frequency":
                step, seen = step + (self._state["rate"] >> sizes.RATE_FRACTION_BITS), seen + 1
            self._set(name, self._state[name] + step, seen)

    def _steer_timing(self, clock: int) -> None:
        self._set("slip", self._state["slip"] + self._state["chip_step"], clock + 1)
        early = self._early >> (self.config.updates - 1).bit_length()
        sure = self["locked"] and self._score == sizes.LOCK_SCORE
        for name in self._in_order("timing", "clock"):
            bits = self._bits[name]
            error, seen = self._ratio(early, bits) * sure, clock + step_latency(bits)
            steady = self._state["clock"]
            if name == "clock":
                self._set("clock", steady + error, seen)
            else:
                self._set("chip_step", (steady >> sizes.CLOCK_FRACTION_BITS) + error, seen)

    def _judge(self, eighths: int, clock: int) -> None:
        good = -(2**sizes.LOCK_STEP) < eighths < 2**sizes.LOCK_STEP - 1
        score = self._score + (1 if good else -sizes.LOCK_PENALTY)
        if self["locked"]:
            self._searched = 0
        if 0 <= score <= sizes.LOCK_SCORE:
            self._score = score
        elif good != self["locked"]:
            self.changes["locked"].append((clock + step_latency(sizes.LOCK_STEP), int(good)))
            self._searched = 0

    def _ratio(self, numerator: int, bits: int) -> int:
        if self._in_phase <= 0:
            return 2**bits - 1 if numerator >= 0 else -(2**bits)
        return max(-(2**bits), min(2**bits - 1, (numerator << bits) // self._in_phase))

    def _in_order(self, *paths: str) -> list[str]:
        return sorted((name for name in paths if name in self._bits), key=self._bits.__getitem__)

    def _set(self, name: str, value: int, clock: int) -> None:
        self._state[name] = value = _wrapped(value, self._widths[name])
        if name == "phase":
            shown = value >> sizes.OFFSET_BITS - STEERING_BITS
            self.changes[name].append((clock, shown % 2**STEERING_BITS))
        elif name in OUTPUTS:
            shift = self.config.shifts[name]
            shown = value << shift if shift >= 0 else value >> -shift
            self.changes[name].append((clock, _wrapped(shown, PHASE_BITS)))

    def _locked_at(self, clocks: IntArray) -> IntArray:
        since, locked = self.changes["locked"][-1]
        return np.where(clocks >= since, locked, 1 - locked)


def hold_outputs(config: HoldConfig, inputs: Signals, cycles: int) -> Expected:
    """Every output of a `HoldLoop`."""
    model = HoldModel(config, {name: int(inputs[f"gains_{name}"][0]) for name in HOLD_GAINS})
    valid = inputs["halves_valid"] != 0
    whole = valid & (inputs["halves_whole"] != 0)
    sums = np.array([inputs["halves_i"], inputs["halves_q"]])
    clocks = np.flatnonzero(whole)
    early = np.flatnonzero(valid & ~whole & ~np.r_[False, whole[:-1]])
    firsts = sums[:, early].astype(np.int64)
    firsts[1] *= ~np.r_[whole[1:], False][early]
    halves = np.zeros((2, len(clocks) + 1), dtype=np.int64)
    halves[:, np.searchsorted(clocks, early)] = firsts
    wholes, done = sums[:, clocks].astype(np.int64), 0
    while done < len(clocks):
        part = slice(done, min(done + model.wanted_chips, len(clocks)))
        model.update(wholes[:, part], halves[:, part], clocks[part])
        done = part.stop
    return {name: _held(changes, cycles) for name, changes in model.changes.items()}


def _held(changes: list[tuple[int, int]], cycles: int) -> Expectation:
    clocks, values = np.array(changes).T
    return Expectation(np.repeat(values, np.diff(np.minimum(clocks, cycles), append=cycles)))


def _wrapped(value: int, width: int) -> int:
    return (value + 2 ** (width - 1)) % 2**width - 2 ** (width - 1)
