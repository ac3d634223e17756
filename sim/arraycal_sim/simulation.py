"""Calibration end to end: generator, channel, receiver and zero forcing."""

import math
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from arraycal.arrays import ComplexArray
from arraycal.codes.hadamard import superpose
from arraycal.codes.plan import Plan
from arraycal.errors import InputError
from arraycal.estimation.measurement import Measurement
from arraycal.estimation.mismatch import ErrorSums, Rmse
from arraycal.estimation.zero_forcing import zero_force
from arraycal.limits import check_range
from arraycal.progress import Progress, silent
from arraycal_gateware.config import ReceiverConfig
from arraycal_sim import benches
from arraycal_sim.channel.chips import add_noise, draw_gains, quantise, radiate
from arraycal_sim.experiment import Experiment
from arraycal_sim.golden.correlation import capture_peaks, cyclic_lags
from arraycal_sim.receive_paths import ROUNDING_POWER, AdcPath, ChipPath
from arraycal_sim.simulators.players import Simulator

MAX_GENERATOR_BITS = 2**28
MAX_TRIAL_CLOCKS = 2**24
COCOTB_CLOCKS = 500_000
"""Past this many clocks, a run with no simulator named takes the bulk path."""

_SPARE_LAGS_FOR_NOISE = 16


@dataclass(frozen=True, eq=False)
class Simulation:
    """What the RTL measured. Every output matched the golden model on every clock.

    Attributes:
        rmse: The error over all trials; NaN for a single element.
        measurement: The first trial. Its `details` name the simulator and count the clocks.
        truth: The first trial's true gains.
    """

    rmse: Rmse
    measurement: Measurement
    truth: ComplexArray


def simulate(
    experiment: Experiment,
    simulator: Simulator | None = None,
    *,
    waves: Path | None = None,
    progress: Progress = silent,
) -> Simulation:
    """Run the generator's Verilog, put its chips through the channel, and run the receiver's.

    Args:
        experiment: The receiver, the signal and the number of trials.
        simulator: `verilator` or `icarus`, both under cocotb, or `bulk`. By default `verilator` for
            a short run and `bulk` for a long one.
        waves: A VCD file for the receiver's first batch of trials.
        progress: Takes news of the simulator's build, and of a long run.

    Returns:
        The error over all trials, and the first trial beside its truth.

    Raises:
        InputError: The experiment is too large, or the simulator is not installed.
        NoResultError: The RTL differs from the golden model.
    """
    config, plan, rates = experiment.config, experiment.config.plan, experiment.rates
    clocks_per_chip = rates.samples_per_chip if rates else config.timing.interval
    clocks = _checked_clocks(config, experiment.periods, clocks_per_chip)
    simulator = simulator or _default_simulator(clocks * experiment.trials, waves)
    if plan.length * plan.elements > MAX_GENERATOR_BITS:
        raise InputError(
            f"co-simulation is limited to L x V = {MAX_GENERATOR_BITS:,}: use fewer elements"
        )
    generator = benches.generator_bench(plan, None, simulator=simulator, progress=progress)
    chips, marks = benches.generate_period(generator, plan)
    bench = benches.receiver_bench(
        config, rates, simulator=simulator, waves=waves, progress=progress
    )
    path = AdcPath(experiment, bench) if rates else ChipPath(experiment, bench, marks)

    gain_rng, noise_rng = experiment.random(1), experiment.random(2)
    amplitudes, chip = experiment.amplitudes, np.arange(experiment.chips) % plan.length
    sums = ErrorSums(plan.elements) if plan.elements > 1 else None
    done, reported = 0, time.monotonic()
    for trials in experiment.batches(clocks):
        gains = draw_gains(gain_rng, amplitudes, trials)
        peaks = path.measure(noise_rng, radiate(gains, chips)[:, chip])
        if not done:
            first_peaks, truth = peaks[0], gains[0]
        if sums:
            sums.add(zero_force(plan, peaks), gains)
        done += trials
        if time.monotonic() > reported + 2:
            progress(f"{done:,} of {experiment.trials:,} trials")
            reported = time.monotonic()

    added = experiment.periods * plan.length
    measurement = Measurement.from_peaks(
        plan,
        first_peaks,
        capture=config.capture,
        periods=experiment.periods,
        peak_variance=added * (path.chip_noise + ROUNDING_POWER),
    )
    details = _details(config, simulator, generator.cycles + bench.cycles) | path.counts
    return Simulation(
        sums.rmse() if sums else Rmse(math.nan, math.nan),
        replace(
            measurement, details={**measurement.details, **details}, warnings=path.warnings(done)
        ),
        truth,
    )


def simulate_float(experiment: Experiment) -> Rmse:
    """Run an experiment in floating point at chip rate, with no RTL and so no compiler.

    Args:
        experiment: As for `simulate`. The random numbers drawn are not the same as there.

    Returns:
        The error over all trials.

    Example:
        >>> config = arraycal_gateware.ReceiverConfig(arraycal.Plan(63, 8))
        >>> experiment = arraycal_sim.Experiment(config, snr_db=30, trials=2000)
        >>> round(float(arraycal_sim.simulate_float(experiment).phase_rmse_deg), 1)
        1.8
    """
    config, plan = experiment.config, experiment.config.plan
    rng, amplitudes = experiment.random(3), experiment.amplitudes
    chip = np.arange(experiment.chips) % plan.length
    sums = ErrorSums(plan.elements)
    for trials in experiment.batches(experiment.chips, 2**16):
        gains = draw_gains(rng, amplitudes, trials)
        received = add_noise(rng, superpose(plan, gains)[:, chip], experiment.noise_power)
        peaks = capture_peaks(plan, config.capture, received, experiment.periods)
        sums.add(zero_force(plan, peaks), gains)
    return sums.rmse()


def replay(
    config: ReceiverConfig,
    chips: ArrayLike,
    periods: int = 1,
    simulator: Simulator | None = None,
    *,
    waves: Path | None = None,
    progress: Progress = silent,
) -> Measurement:
    """Put recorded `chips` through the receiver's Verilog, checked against the golden model.

    Args:
        config: The receiver.
        chips: Complex whole numbers, one for each chip. The first is element 1's chip 0.
        periods: The periods to add.
        simulator: As for `simulate`.
        waves: A VCD file to trace the receiver into.
        progress: Takes news of the simulator's build.

    Returns:
        The gains, for `assess`.

    Raises:
        InputError: The chips are too few, are not whole numbers, or do not fit the input's width.
        NoResultError: The RTL differs from the golden model.
    """
    check_range("the number of periods", periods, 1, config.max_periods)
    plan, needed = config.plan, config.capture_samples(periods)
    clocks = _checked_clocks(config, periods, config.timing.interval)
    recorded = np.asarray(chips, dtype=np.complex128).ravel()
    if len(recorded) < needed:
        raise InputError(
            f"there are {len(recorded):,} samples, but {periods} period(s) of {config.capture} "
            f"capture need {needed:,}: use fewer periods"
        )
    parts = np.stack([recorded.real, recorded.imag])[:, None, :needed]
    if not (parts == np.rint(parts)).all():
        raise InputError("the gateware takes whole numbers: scale the samples and round them")
    samples, clipped = quantise(parts, config.input_width)
    if clipped:
        raise InputError(
            f"samples reach {np.abs(parts).max():.0f}, which does not fit {config.input_width} "
            "signed bits: raise `input_width`"
        )
    simulator = simulator or _default_simulator(clocks, waves)
    bench = benches.receiver_bench(config, simulator=simulator, waves=waves, progress=progress)
    marks = (np.arange(needed) % plan.length == 0).astype(np.uint8)
    measurement = Measurement.from_peaks(
        plan,
        benches.capture_chips(bench, config, samples, marks, periods)[0],
        capture=config.capture,
        periods=periods,
        peak_variance=_spare_lag_variance(plan, recorded, periods),
    )
    details = _details(config, simulator, bench.cycles)
    return replace(measurement, details={**measurement.details, **details})


def _checked_clocks(config: ReceiverConfig, periods: int, clocks_per_chip: float) -> int:
    clocks = benches.trial_clocks(config, periods, clocks_per_chip)
    if clocks > MAX_TRIAL_CLOCKS:
        raise InputError(
            f"one capture would take {clocks:,} clocks, past the limit of {MAX_TRIAL_CLOCKS:,}: "
            "use fewer periods, or fewer clocks for each chip"
        )
    return clocks


def _default_simulator(clocks: int, waves: Path | None) -> Simulator:
    return "verilator" if waves or clocks <= COCOTB_CLOCKS else "bulk"


def _details(config: ReceiverConfig, simulator: str, clocks: int) -> dict[str, object]:
    return {"engine": config.engine, "simulator": simulator, "clocks_checked": clocks}


def _spare_lag_variance(plan: Plan, recorded: ComplexArray, periods: int) -> float | None:
    """A peak's noise power, from the lags that no element uses, where there are enough."""
    spare = np.delete(cyclic_lags(plan, recorded, periods), plan.offsets)
    return float(np.var(spare, ddof=1)) if len(spare) >= _SPARE_LAGS_FOR_NOISE else None
