"""The signals that a receiver's test bench plays: each a few captures after a reset."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from arraycal.arrays import IntArray
from arraycal.device.rates import (
    CHIP_PHASE_BITS,
    DIVISION_CLOCKS,
    HOLD_GAINS,
    OSCILLATOR_AMPLITUDE,
    PHASE_BITS,
    Rates,
)
from arraycal_gateware.config import IQ_FRONT_END_LATENCY, ReceiverConfig
from arraycal_gateware.hold.config import LOCK_SCORE
from arraycal_sim.golden.expectation import Expected, Model, expect
from arraycal_sim.golden.front_end import FrontEndModel, if_receiver_outputs
from arraycal_sim.golden.held_receiver import held_receiver_outputs
from arraycal_sim.golden.receiver import receiver_outputs
from arraycal_sim.verilog_bench.script import placed

# Noise changes at most this often in a scene, so that the vectors of a long code stay small.
_CHANGES = 2048
_STALLS = 64

# The rates can be set at run time, and short chips make a short simulation. These suit either front
# end: the mixer's image is far from the signal, and the chips' edges fall all over a sample.
_SAMPLES_PER_CHIP = 6.3
_CYCLES_PER_SAMPLE = 0.2718
_DELAY_CHIPS = 1.3
_SAMPLES_AS_BUILT = 2048

# Each gain is different, so that no two can be confused, and the loop still locks.
_HOLD_OCTAVES = dict(zip(HOLD_GAINS, (1, -1, -2, 2, -3), strict=True))
_OFFSET_CYCLES_PER_PERIOD = 0.03

Inputs = dict[str, Any]


@dataclass(frozen=True)
class Scene:
    """What happens between two resets.

    Attributes:
        title: Words for it.
        periods: The value of `periods`.
        captures: The signal lasts as long as this many captures.
        signal: Random values; the largest that the input can hold; or the array's own signal.
        slow_reader: No peak is taken until the signal has ended.
        slip: A mark comes out of place.
        switch: An input that is held high: `all_lags`, `self_start` or `hold`.
    """

    title: str
    periods: int = 1
    captures: int = 1
    signal: Literal["noise", "full scale", "array"] = "noise"
    slow_reader: bool = False
    slip: bool = False
    switch: str | None = None


class SceneMaker:
    """Makes the inputs of each scene for one receiver, and what the golden model expects of it."""

    def __init__(self, config: ReceiverConfig, rates: Rates | None) -> None:
        self.config, self.rates = config, rates
        self._loop = config.hold_config(rates)
        self._rng = np.random.default_rng(0)

    def scenes(self) -> list[Scene]:
        """The scenes that suit this receiver, the most telling first."""
        config, most = self.config, self.config.max_periods
        scenes = [Scene("a capture of random samples, with stalls")]
        if self._loop is not None:
            # A period fills the template. After the lock, the timing takes two more to move.
            periods = 4 + math.ceil((LOCK_SCORE + 1) / self._loop.updates)
            scenes.append(Scene("the hold loop locks", 1, periods, "array", switch="hold"))
        if config.engine == "folded":
            scenes.append(Scene("all the lags", min(2, most), switch="all_lags"))
        if config.self_start_obstacle is None:
            scenes.append(Scene("a start with no mark", 1, 3, "array", switch="self_start"))
        return [
            *scenes,
            Scene("captures that wait for a slow reader", min(2, most), 3, slow_reader=True),
            Scene("a mark out of place", min(2, most), slip=True),
            Scene("full-scale samples", min(most, 16), signal="full scale"),
        ]

    def clocks(self, scene: Scene) -> int:
        """How long `scene` lasts, which is known before its inputs are made."""
        config = self.config
        lags = config.plan.length if config.timing.walks_lags else config.plan.elements
        waiting = min(scene.captures, config.timing.buffers)
        drain = waiting * (config.timing.latency + lags + 2) + _STALLS + IQ_FRONT_END_LATENCY
        return self._signal_clocks(scene) + drain

    def inputs(self, scene: Scene, as_built: bool = False) -> Inputs:
        """Every input of the receiver with plain ports: one value, or one for each clock.

        If `as_built`, a front end runs at its built rates for the first chips.
        """
        config, cycles, end = self.config, self.clocks(scene), self._signal_clocks(scene)
        inputs: Inputs = {"arm": 1, "periods": scene.periods}
        if config.engine == "folded":
            inputs["all_lags"] = 0
        if config.self_start_obstacle is None:
            inputs |= {"self_start": 0, "threshold": 0}
        if self._loop is not None:
            inputs |= {"hold": 0} | {f"hold_gains_{n}": g for n, g in _HOLD_OCTAVES.items()}
        if scene.switch:
            inputs[scene.switch] = 1
        if self.rates is None:
            inputs |= self._chip_inputs(scene)
        else:
            inputs |= self._adc_inputs(scene, self.rates, as_built)
        if scene.switch == "hold":
            # One capture before the lock, and one after it.
            chip = np.arange(cycles) / self._clocks_per_chip - _DELAY_CHIPS
            period = chip / config.plan.length
            first_ends = 1.5 if config.capture == "sliding" else 0.5
            inputs["arm"] = (period < first_ends) | (period > scene.captures - 1.5)
        first = end + config.timing.latency * (not scene.slow_reader)
        stalls = first - 8 + np.flatnonzero(self._rng.random(_STALLS) < 0.4)
        inputs["peaks_ready"] = 1 - placed(1, stalls[stalls >= 0], cycles)
        if scene.slow_reader:
            inputs["peaks_ready"][:end] = 0
        if scene.switch == "self_start":
            inputs["threshold"] = self._threshold(inputs, cycles)
        return inputs

    def expected(self, inputs: Inputs, cycles: int) -> Expected:
        """Every output of the receiver with plain ports."""
        model: Model = partial(receiver_outputs, self.config)
        if self.rates is not None and self._loop is not None:
            model = partial(held_receiver_outputs, self._front_end, self._loop, self.config)
        elif self.rates is not None:
            model = partial(if_receiver_outputs, self._front_end, self.config)
        return expect(model, inputs, cycles)

    @property
    def _front_end(self) -> FrontEndModel:
        config, rates = self.config, self.rates
        assert rates is not None
        widths = rates.adc_width, config.input_width
        return FrontEndModel(config.plan.length, *widths, rates.max_samples_per_chip, rates.is_real)

    @property
    def _clocks_per_chip(self) -> float:
        least = self.config.timing.interval
        if self.rates is None:
            return least
        if self._loop is not None:
            least = max(least, math.ceil(2 * DIVISION_CLOCKS / self._loop.update_chips))
        # A chip and a bit is kept in hand, since the chips are not all of one length.
        return min(max(_SAMPLES_PER_CHIP, least + 1.3), self.rates.samples_per_chip)

    @property
    def _slip_chip(self) -> int:
        """A sliding capture starts only once a whole period has followed its mark."""
        return 1 + self.config.plan.length * (self.config.capture == "sliding")

    def _chips(self, scene: Scene) -> int:
        return self.config.capture_samples(scene.periods * scene.captures) + 3 * scene.slip

    def _signal_clocks(self, scene: Scene) -> int:
        if self.rates is None:
            return self._chips(scene) * self.config.timing.interval + _STALLS
        chips = self._chips(scene) + _DELAY_CHIPS + 1
        return math.ceil(chips * self._clocks_per_chip) + _STALLS + self._lead(scene)

    def _lead(self, scene: Scene) -> int:
        """The samples that may come at the built rates, before the chips are made short."""
        if self.rates is None or replace(scene, title="") != Scene(""):
            return 0
        return min(math.ceil((_DELAY_CHIPS + 2) * self.rates.samples_per_chip), _SAMPLES_AS_BUILT)

    def _arrivals(self, scene: Scene, count: int, spacing: int) -> IntArray:
        """The clocks of `count` samples, with a few gaps among the first."""
        gaps = placed(1, self._rng.permutation(min(count, 4 * _STALLS))[: _STALLS // 2], count)
        return 1 + spacing * np.arange(count) + np.cumsum(gaps)

    def _noise(self, width: int, rails: int, count: int) -> IntArray:
        """Random values (rails, count), a few of them at either end of the range."""
        top, run = 2 ** (width - 1), math.ceil(count / _CHANGES)
        wider = top + max(top // 16, 1)
        values = self._rng.integers(-wider, wider, (rails, math.ceil(count / run)))
        return np.clip(values, -top, top - 1).repeat(run, axis=1)[:, :count]

    def _period(self, scene: Scene) -> np.ndarray:
        """One period of a scene that is not noise, as complex chips of at most 1 in I and Q."""
        plan = self.config.plan
        if scene.signal == "full scale":
            return plan.chips(1) * (1 - 1j)
        # A start with no mark needs the first and the last element, and the others may be dead.
        first, last = plan.chips(1), plan.chips(plan.elements)
        return ((1.5 + 0.8j) * first + (-0.6 + 1j) * last) / 2.2

    def _chip_inputs(self, scene: Scene) -> Inputs:
        config, count = self.config, self._chips(scene)
        length, top = config.plan.length, 2 ** (config.input_width - 1)
        if scene.signal == "noise":
            i, q = self._noise(config.input_width, 2, count)
        else:
            chips = np.resize(self._period(scene), count) * top
            i, q = np.clip(np.rint([chips.real, chips.imag]), -top, top - 1)
        mark = np.arange(count) % length == 0
        if scene.slip:
            mark[self._slip_chip] = True
        given = {"valid": 1, "i": i, "q": q, "mark": mark & (scene.switch != "self_start")}
        at = self._arrivals(scene, count, config.timing.interval)
        return _stream("chips", given, at, self.clocks(scene))

    def _adc_inputs(self, scene: Scene, rates: Rates, as_built: bool) -> Inputs:
        config, cycles, length = self.config, self.clocks(scene), self.config.plan.length
        lead = self._lead(scene) * as_built
        count = self._signal_clocks(scene) - _STALLS - self._lead(scene) + lead
        at, sample = self._arrivals(scene, count, 1), np.arange(count)
        per_chip, top = self._clocks_per_chip, 2 ** (rates.adc_width - 1)
        chip = np.floor(sample / per_chip - _DELAY_CHIPS).astype(int)
        carrier = np.exp(2j * np.pi * _CYCLES_PER_SAMPLE * sample)
        if scene.signal == "noise":
            rails = self._noise(rates.adc_width, 2, count)
            rails[:, :lead] //= math.ceil(math.sqrt(rates.samples_per_chip / per_chip))
        else:
            turns = _OFFSET_CYCLES_PER_PERIOD * (scene.switch == "hold") * chip / length
            wave = self._period(scene)[chip % length] * carrier * np.exp(2j * np.pi * turns)
            wave *= top if scene.signal == "full scale" else top / 2
            rails = np.clip(np.rint([wave.real, wave.imag]), -top, top - 1).astype(np.int64)
        given: Inputs = {"sample": rails[0]} if rates.is_real else {"i": rails[0], "q": rails[1]}
        given |= {"valid": 1, "sync": np.zeros(count, dtype=int)}
        if scene.slip:
            given["sync"][np.searchsorted(chip, self._slip_chip)] = 1
        inputs = _stream("adc", given, at, cycles)

        mixed = (rails[0] + 1j * rails[1] * (not rates.is_real)) * carrier.conj()
        sums = np.add.reduceat(mixed[lead:], np.flatnonzero(np.diff(chip[lead:], prepend=np.inf)))
        # The chips' RMS is to be near half of full scale, or else so large that they saturate.
        wanted = 2.0 ** (config.input_width + (1 if scene.signal == "full scale" else -2))
        level = OSCILLATOR_AMPLITUDE * np.sqrt(np.mean(np.abs(sums) ** 2))
        inputs["shift"] = math.ceil(math.log2(max(level / wanted, 1)))
        delay = round(_DELAY_CHIPS * 2**CHIP_PHASE_BITS)
        inputs["code_delay"], inputs["chip_phase"] = divmod(delay, 2**CHIP_PHASE_BITS)
        inputs["clear"] = placed(1, np.array([cycles - 4]), cycles)
        words = {
            "frequency": (rates.frequency_word, round(_CYCLES_PER_SAMPLE * 2**PHASE_BITS)),
            "chip_step": (rates.chip_step, math.ceil(2**PHASE_BITS / per_chip)),
        }
        for name, (built, short) in words.items():
            inputs[name] = np.where(np.arange(cycles) < at[lead], built, short) if lead else short
        return inputs

    def _threshold(self, inputs: Inputs, cycles: int) -> int:
        """Half of the larger peak: below the other one, and above the quiet lags."""
        expected = self.expected(inputs | {"self_start": 0}, cycles)
        levels = sum(np.abs(expected[f"correlation_{rail}"].values) for rail in "iq")
        return int(np.max(levels)) // 2


def _stream(name: str, fields: Inputs, at: IntArray, cycles: int) -> Inputs:
    """The ports of a stream whose `fields` come on the clocks `at`. Its numbers stay in a gap."""
    ports = {f"{name}_{field}": placed(values, at, cycles) for field, values in fields.items()}
    latest = np.maximum.accumulate(placed(at, at, cycles))
    for field in fields.keys() & {"i", "q", "sample"}:
        ports[f"{name}_{field}"] = ports[f"{name}_{field}"][latest]
    return ports
