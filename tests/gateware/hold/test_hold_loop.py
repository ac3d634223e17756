"""The hold loop's Verilog against its integer model, on every clock."""

from functools import cache, partial

import numpy as np
import pytest

from arraycal import InputError
from arraycal.device.rates import HOLD_GAINS
from arraycal_gateware.export import to_verilog
from arraycal_gateware.hold.config import HoldConfig
from arraycal_gateware.hold.loop import HoldLoop
from arraycal_sim.benches import Bench
from arraycal_sim.golden.hold import hold_outputs

# The tightest for each kind of RAM, and the largest scale.
QUICK = HoldConfig(127, 8, samples_per_chip=4, clocks_per_chip=3)
SINGLE_PORT = HoldConfig(31, 12, samples_per_chip=16, clocks_per_chip=15, spram=True)
LONG = HoldConfig(64, 12, samples_per_chip=32768, clocks_per_chip=8)


@cache
def bench(config, simulator="bulk"):
    return Bench(to_verilog(HoldLoop(config), "hold"), partial(hold_outputs, config), simulator)


def stimulus(config, periods, seed, levels=(1, 1, 1, 0.03, 0, 50)):
    """A period that repeats, turns and fades; then noise, silence and full-scale values."""
    rng, top = np.random.default_rng(seed), 2 ** (config.width - 1)
    count = periods * config.length
    time = np.arange(count) / config.length
    wave = rng.normal(0, top / 4, (2, config.length, 2)) @ [1, 1j]
    level = np.repeat(rng.choice(levels, 8), -(-count // 8))[:count]
    sums = np.tile(wave, periods) * level * np.exp(1j * np.sin(time / 3))
    sums += rng.normal(0, top / 200, (2, count, 2)) @ [1, 1j] * (time % 29 > 3)
    chip_clocks = config.clocks_per_chip + rng.integers(0, 2, count) * (time % 7 > 4)
    wholes = np.cumsum(chip_clocks)
    halves = wholes - (chip_clocks + rng.integers(0, 2, count)) // 2
    cycles = int(wholes[-1]) + 1
    inputs = {f"halves_{name}": np.zeros(cycles, int) for name in ("valid", "whole", "i", "q")}
    inputs["halves_whole"][wholes] = 1
    for at, values in zip((halves, wholes), sums, strict=True):
        inputs["halves_valid"][at] = 1
        for rail, part in zip("iq", (values.real, values.imag), strict=True):
            inputs[f"halves_{rail}"][at] = np.clip(part, -top, top - 1)
    return inputs, cycles


@pytest.mark.parametrize(
    "config",
    [
        pytest.param(QUICK, marks=pytest.mark.slow),
        SINGLE_PORT,
        pytest.param(LONG, marks=pytest.mark.slow),
    ],
    ids=["quick", "spram", "long"],
)
def test_it_is_bit_exact_through_locks_losses_and_resets_at_any_gains(config):
    locks = 0
    for seed in range(12):
        rng = np.random.default_rng([seed, 1])
        inputs, cycles = stimulus(config, 160, seed)
        gains = rng.integers(-8, 6, 5) if seed % 2 else rng.integers(0, 4, 5)
        inputs |= {f"gains_{name}": gain for name, gain in zip(HOLD_GAINS, gains, strict=True)}
        inputs["rst"] = rng.random(cycles) < 1 / cycles
        locks += np.sum(np.diff(bench(config).run(inputs, cycles)["locked"].astype(int)) == 1)
    assert locks > 20


@pytest.mark.slow
def test_under_cocotb(cocotb_simulator):
    outputs = bench(SINGLE_PORT, cocotb_simulator).run(*stimulus(SINGLE_PORT, 9, 0, levels=[1]))
    assert outputs["locked"].any() and outputs["chip_step"].any()


@pytest.mark.slow
def test_noise_never_locks_it_and_cannot_walk_it_far():
    inputs, cycles = stimulus(SINGLE_PORT, 1500, seed=0)
    noise = np.random.default_rng(0).normal(0, 300, (2, cycles)).astype(int)
    outputs = bench(SINGLE_PORT).run(inputs | {"halves_i": noise[0], "halves_q": noise[1]}, cycles)
    assert not outputs["locked"].any()
    restarts = np.sum((outputs["frequency"][1:] == 0) & (np.abs(outputs["frequency"][:-1]) > 1e6))
    assert restarts >= 20


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((511, 12, 3, 8), "4 samples a chip"),
        ((7, 12, 16, 15), "at least 15 chips"),
        ((63, 12, 4, 3), "at least 127 chips"),
        ((4095, 12, 8000, 7999), "samples a period"),
        ((511, 12, 8, 7, True), "single-port"),
    ],
)
def test_impossible_loops_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        HoldConfig(*arguments)
