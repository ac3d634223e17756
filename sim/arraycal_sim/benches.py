"""Benches that run the generated Verilog, and check every output on every clock."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arraycal.arrays import BitArray, ComplexArray, IntArray
from arraycal.codes.plan import Plan
from arraycal.device.rates import Rates
from arraycal.errors import NoResultError
from arraycal.progress import Progress, silent
from arraycal_gateware.config import FRONT_END_LATENCY, ReceiverConfig
from arraycal_gateware.cores import receiver_design
from arraycal_gateware.export import Design
from arraycal_gateware.generator.design import generator_design
from arraycal_gateware.generator.form import DEFAULT_FORM, GeneratorForm
from arraycal_sim.golden.expectation import Model, check, expect
from arraycal_sim.golden.front_end import FrontEndModel, if_receiver_outputs
from arraycal_sim.golden.generator import generator_model
from arraycal_sim.golden.receiver import receiver_outputs
from arraycal_sim.simulators.players import Simulator, open_player
from arraycal_sim.simulators.vectors import Inputs, Outputs


class Bench:
    """A design beside its golden model."""

    def __init__(
        self,
        design: Design,
        model: Model,
        simulator: Simulator,
        waves: Path | None = None,
        progress: Progress = silent,
    ) -> None:
        self.cycles = 0
        self._model = model
        self._idle = {port.name: 0 for port in design.ports if port.is_input}
        self._play = open_player(design, simulator, waves, progress)

    def run(self, inputs: Inputs, cycles: int) -> Outputs:
        """The outputs after a reset, with missing inputs at 0; or a `MismatchError`."""
        driven = {**self._idle, "rst": 0, **inputs}
        outputs = self._play(driven, cycles)
        check(outputs, expect(self._model, driven, cycles), first_cycle=self.cycles)
        self.cycles += cycles
        return outputs


def generator_bench(
    plan: Plan, sample_width: int | None, form: GeneratorForm = DEFAULT_FORM, **options: Any
) -> Bench:
    """The bench of a generator of any `form`, or with no `sample_width` of its chips alone."""
    design = generator_design(plan, sample_width, form)
    ports = tuple(
        replace(port, width=1, lanes=plan.elements) if port.name == "chips" else port
        for port in design.ports
    )
    return Bench(replace(design, ports=ports), generator_model(plan, sample_width, form), **options)


def receiver_bench(config: ReceiverConfig, rates: Rates | None = None, **options: Any) -> Bench:
    """The bench of any receiver; `rates` put the IF front end before it."""
    model: Model = partial(receiver_outputs, config)
    if rates is not None:
        front_end = FrontEndModel(
            config.plan.length,
            rates.adc_width,
            config.input_width,
            rates.max_samples_per_chip,
            rates.is_real,
        )
        model = partial(if_receiver_outputs, front_end, config)
    return Bench(receiver_design(config, rates), model, **options)


def generate_period(bench: Bench, plan: Plan) -> tuple[BitArray, BitArray]:
    """One period of a generator's chips (L, V) and marks (L,). It is checked past the wrap."""
    outputs = bench.run({"strobe": 1}, plan.length + plan.order + 1)
    chips = outputs["chips"][: plan.length].reshape(plan.length, -1)
    return chips.astype(np.uint8, copy=False), outputs["mark"][: plan.length].astype(np.uint8)


def trial_clocks(config: ReceiverConfig, periods: int, clocks_per_chip: float) -> int:
    """The clocks from one trial to the next, such that each finds a free buffer."""
    chips = config.capture_samples(periods)
    if config.timing.buffers == 2:
        overlap = chips - 1
    else:
        overlap = config.plan.length - 2 if config.capture == "sliding" else 0
    pause = max(0, _drain_clocks(config) - math.floor(overlap * clocks_per_chip))
    return math.ceil(chips * clocks_per_chip) + pause + 1


def capture_chips(
    bench: Bench, config: ReceiverConfig, samples: IntArray, marks: BitArray, periods: int
) -> ComplexArray:
    """The peaks (trials, V) of chip-rate `samples` (2, trials, chips), with `marks` (chips,)."""
    _, trials, chips = samples.shape
    interval = config.timing.interval
    spacing = trial_clocks(config, periods, interval)
    at = spacing * np.arange(trials)[:, None] + interval * np.arange(chips)
    cycles = int(at[-1, -1]) + _drain_clocks(config)
    fields = {"valid": 1, "i": samples[0], "q": samples[1], "mark": marks}
    inputs = {f"chips_{name}": _scatter(values, at, cycles) for name, values in fields.items()}
    return _peaks(bench.run(inputs | _controls(periods), cycles), trials, config.plan.elements)


def capture_adc(
    bench: Bench, config: ReceiverConfig, samples: IntArray, periods: int, rates: Rates, shift: int
) -> tuple[ComplexArray, int, int]:
    """The peaks of ADC `samples`, and the counts of clips and of saturated chips.

    Real samples are (trials, n), and complex ones (2, trials, n).
    """
    trials, count = samples.shape[-2:]
    rails = {"sample": samples} if rates.is_real else dict(zip("iq", samples, strict=True))
    spacing = max(count, trial_clocks(config, periods, rates.samples_per_chip))
    # A chip leaves when the next begins. So the pause follows each trial's first sample, which
    # completes the trial before, and one more such sample ends the run.
    starts = spacing * np.arange(trials + 1)
    at = starts[:-1, None] + np.r_[0, spacing - count + 1 : spacing]
    cycles = int(starts[-1]) + FRONT_END_LATENCY + (not rates.is_real) + _drain_clocks(config)
    sync = _scatter(1, starts, cycles)
    inputs = {
        "adc_valid": _scatter(1, at, cycles) | sync,
        **{f"adc_{rail}": _scatter(values, at, cycles) for rail, values in rails.items()},
        "adc_sync": sync,
    }
    settings = {"frequency": rates.frequency_word, "chip_step": rates.chip_step, "shift": shift}
    outputs = bench.run(inputs | settings | _controls(periods), cycles)
    peaks = _peaks(outputs, trials, config.plan.elements)
    return peaks, int(outputs["clip_count"][-1]), int(outputs["saturation_count"][-1])


def _drain_clocks(config: ReceiverConfig) -> int:
    plan = config.plan
    readout = plan.offsets[-1] + 1 if config.timing.walks_lags else plan.elements
    return config.timing.latency + readout + 2


def _controls(periods: int) -> dict[str, int]:
    return {"arm": 1, "periods": periods, "peaks_ready": 1}


def _scatter(values: NDArray[Any] | int, at: IntArray, cycles: int) -> NDArray[np.int32]:
    signal = np.zeros(cycles, dtype=np.int32)
    signal[at] = values
    return signal


def _peaks(outputs: Outputs, trials: int, elements: int) -> ComplexArray:
    at = np.flatnonzero(outputs["peaks_valid"])
    if len(at) != trials * elements or outputs["peaks_fault"][at].any():
        raise NoResultError(
            f"the receiver gave {len(at)} peaks for {trials} captures of {elements} elements, or "
            "flagged a fault"
        )
    i, q = (np.asarray(outputs[name][at]) for name in ("peaks_i", "peaks_q"))
    return (i + 1j * q).reshape(trials, elements)
