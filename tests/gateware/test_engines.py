"""One bench for every engine. `Bench.run` compares every output with the model on every clock."""

from functools import cache

import numpy as np
import pytest

from arraycal import Plan
from arraycal.codes.hadamard import superpose
from arraycal_gateware.config import ReceiverConfig
from arraycal_sim.benches import capture_chips, receiver_bench, trial_clocks

UNEVEN = Plan(31, offsets=[0, 1, 4, 11, 12, 20], taps=[2], state="01101")
ROWS = Plan(16, offsets=[1, 2, 7, 12], scheme="walsh")
CONFIGS = {
    "folded": ReceiverConfig(UNEVEN, max_periods=5),
    "folded-smallest": ReceiverConfig(Plan(7, 7), max_periods=1, input_width=2),
    "folded-wide": ReceiverConfig(Plan(127, 50, stride=2), input_width=24),
    "folded-walsh": ReceiverConfig(ROWS, engine="folded", max_periods=4),
    "folded-single-bank": ReceiverConfig(UNEVEN, max_periods=5, single_bank=True),
    "folded-compact": ReceiverConfig(UNEVEN, max_periods=5, compact=True),
    "parallel": ReceiverConfig(UNEVEN, "sliding", max_periods=3),
    "parallel-full": ReceiverConfig(Plan(7, 7), "sliding", max_periods=2, input_width=3),
    "parallel-single": ReceiverConfig(Plan(127, 1), "sliding", max_periods=1, input_width=24),
    "parallel-banks": ReceiverConfig(Plan(63, 40), "sliding", max_periods=2),
    "shared-lanes": ReceiverConfig(UNEVEN, "sliding", max_periods=3, clocks_per_chip=11),
    "shared-one-lane": ReceiverConfig(Plan(15, 4, stride=3), "sliding", None, 2, 8, 400),
    "accumulators": ReceiverConfig(ROWS, engine="accumulators", max_periods=4),
    "bank": ReceiverConfig(Plan(8, 8, scheme="walsh"), engine="streaming", max_periods=2),
}
LARGE = {
    "parallel-1023": ReceiverConfig(Plan(1023, 1000), "sliding", max_periods=2),
    "parallel-4095": ReceiverConfig(Plan(4095, 4000), "sliding", max_periods=1),
    "shared-511": ReceiverConfig(Plan(511, 500), "sliding", None, 2, 12, 8),
    "block-ram": ReceiverConfig(Plan(511, 500), "sliding", max_periods=2, block_ram=True),
    "folded-65535": ReceiverConfig(Plan(65535, 5000, stride=13), max_periods=2),
}
every_engine = pytest.mark.parametrize("config", CONFIGS.values(), ids=CONFIGS)


@cache
def bench(config, simulator="bulk"):
    return receiver_bench(config, simulator=simulator)


def traffic(config, seed, captures, gaps=0.0, stalls=0.0):
    """Random full-range chips, marked once a period, with random gaps and back-pressure."""
    rng, interval = np.random.default_rng(seed), config.timing.interval
    cycles = captures * trial_clocks(config, config.max_periods, interval / (1 - gaps))
    at = np.cumsum(interval - 1 + rng.geometric(1 - gaps, cycles))
    valid = np.isin(np.arange(cycles), at)
    top = 2 ** (config.input_width - 1)
    inputs = {
        "chips_valid": valid,
        "chips_i": rng.integers(-top, top, cycles),
        "chips_q": rng.integers(-top, top, cycles),
        "chips_mark": np.where(valid, np.cumsum(valid) % config.plan.length == 3, True),
        "arm": 1,
        "periods": rng.integers(0, 2 ** config.max_periods.bit_length(), cycles),
        "peaks_ready": rng.random(cycles) >= stalls,
    }
    return inputs, cycles


def captures_taken(inputs, outputs):
    return np.flatnonzero(outputs["peaks_valid"] & outputs["peaks_last"] & inputs["peaks_ready"])


def disturb(config, inputs, cycles):
    """Adds resets, stray marks, samples that come too soon, and spells without `arm`."""
    rng, trial = np.random.default_rng(9), trial_clocks(config, config.max_periods, 1)
    rare = rng.random((3, cycles)) * trial * config.timing.interval
    inputs["rst"] = rare[0] < 0.15
    inputs["chips_mark"] = inputs["chips_mark"] | (rare[1] < 0.3 * config.timing.interval)
    inputs["chips_valid"] = inputs["chips_valid"] | (rare[2] < 0.2)
    inputs["arm"] = rng.random(cycles) < 0.8


@every_engine
@pytest.mark.parametrize(("gaps", "stalls"), [(0, 0), (0.5, 0), (0, 0.6), (0.3, 0.97)])
def test_gaps_and_back_pressure(config, gaps, stalls):
    inputs, cycles = traffic(config, 0, 40, gaps, stalls)
    outputs = bench(config).run(inputs, cycles)
    assert len(captures_taken(inputs, outputs)) >= 2
    assert not (outputs["peaks_valid"] & outputs["peaks_fault"]).any()


@every_engine
def test_resets_and_disturbances(config):
    inputs, cycles = traffic(config, 1, 300, gaps=0.2, stalls=0.3)
    disturb(config, inputs, cycles)
    outputs = bench(config).run(inputs, cycles)
    assert (inputs["rst"] & outputs["busy"]).any()
    faults = outputs["peaks_fault"][captures_taken(inputs, outputs)]
    assert not faults.all()
    # A sliding capture starts at its first peak, L - 1 samples after the latest mark. If it also
    # ends there, a stray mark can only put it off, and never falls inside it.
    samples = config.capture_samples(config.max_periods)
    one_output = config.capture == "sliding" and samples == config.plan.length
    assert faults.any() != one_output


@pytest.mark.parametrize("name", ["folded", "parallel", "shared-lanes", "accumulators", "bank"])
def test_under_cocotb(name, cocotb_simulator):
    config = CONFIGS[name]
    inputs, cycles = traffic(config, 2, 6, gaps=0.2, stalls=0.3)
    disturb(config, inputs, cycles)
    assert bench(config, cocotb_simulator).run(inputs, cycles)["peaks_valid"].any()


@pytest.mark.parametrize(
    "config",
    [*CONFIGS.values(), *(pytest.param(c, marks=pytest.mark.slow) for c in LARGE.values())],
    ids=[*CONFIGS, *LARGE],
)
def test_worst_case_amplitudes_do_not_overflow(config):
    plan, periods, top = config.plan, config.max_periods, 2 ** (config.input_width - 1)
    chips = config.capture_samples(periods)
    codes = np.array([np.resize(plan.chips(v), chips) for v in (1, plan.elements)])
    samples = np.array([np.where(sign * codes > 0, top - 1, -top) for sign in (1, -1)])
    marks = np.arange(chips) % plan.length == 0
    peaks = capture_chips(bench(config), config, samples, marks, periods)
    for peak in (peaks[0, 0], peaks[1, -1]):
        assert min(peak.real, -peak.imag) >= (top - 1) * periods * plan.length


@every_engine
def test_a_stalled_reader_loses_nothing_and_skips_are_flagged(config):
    inputs, cycles = traffic(config, 3, 12)
    inputs["peaks_ready"] = np.arange(cycles) > cycles // 2
    outputs = bench(config).run(inputs, cycles)
    assert outputs["skipped"][: cycles // 2].sum() >= 2
    assert len(captures_taken(inputs, outputs)) >= 2


@every_engine
def test_the_stated_latency_holds(config):
    inputs, cycles = traffic(config, 4, 2)
    inputs["periods"] = 1
    first_peak = np.flatnonzero(bench(config).run(inputs, cycles)["peaks_valid"])[0]
    last_sample = np.flatnonzero(inputs["chips_valid"])[2 + config.capture_samples(1) - 1]
    unused_lags = config.plan.offsets[0] if config.engine == "folded" else 0
    assert first_peak - last_sample == config.timing.latency + unused_lags


@pytest.mark.parametrize("name", ["folded", "folded-walsh"])
def test_all_lags(name):
    config = CONFIGS[name]
    inputs, cycles = traffic(config, 5, 10, stalls=0.3)
    outputs = bench(config).run(inputs | {"all_lags": 1}, cycles)
    sent = np.cumsum(outputs["peaks_valid"] & inputs["peaks_ready"])
    assert sent[captures_taken(inputs, outputs)][:2].tolist() == [
        config.plan.length,
        2 * config.plan.length,
    ]


@pytest.mark.parametrize("all_lags", [0, 1])
def test_double_buffering_is_gapless_from_the_stated_periods(all_lags):
    config = CONFIGS["folded-wide"]
    inputs, cycles = traffic(config, 6, 8)
    needed = config.gapless_periods(all_lags=bool(all_lags))
    skips = [
        bench(config).run(inputs | {"periods": n, "all_lags": all_lags}, cycles)["skipped"].sum()
        for n in (needed - 1, needed)
    ]
    assert skips[0] > 0
    assert skips[1] == 0


def test_a_sample_that_comes_too_soon_faults_its_capture():
    config = CONFIGS["shared-lanes"]
    inputs, cycles = traffic(config, 7, 4)
    inputs["periods"] = 1
    early = np.flatnonzero(inputs["chips_valid"])[10] + 1
    inputs["chips_valid"][early] = True
    outputs = bench(config).run(inputs, cycles)
    assert outputs["peaks_fault"][captures_taken(inputs, outputs)][:2].tolist() == [1, 0]


@pytest.mark.parametrize("name", ["parallel", "shared-lanes"])
@pytest.mark.parametrize("dead", [None, 0, 2, 5])
def test_self_start_finds_element_1_or_does_not_start(name, dead):
    config = CONFIGS[name]
    gains = np.array([200, -150, 180, 160, -210, -170])
    if dead is not None:
        gains[dead] = 0
    inputs, cycles = traffic(config, 8, 6, gaps=0.2)
    chip = (np.cumsum(inputs["chips_valid"]) + 17) % UNEVEN.length
    inputs |= {"chips_i": superpose(UNEVEN, gains)[chip], "chips_q": 0, "periods": 2}
    outputs = bench(config).run(inputs | {"self_start": 1, "threshold": 2000}, cycles)
    peaks = outputs["peaks_i"][outputs["peaks_valid"] == 1]
    if dead in (0, 5):
        assert not outputs["busy"].any()
    else:
        assert peaks[:6].tolist() == (2 * (32 * gains - gains.sum())).tolist()


def test_self_start_on_noise_follows_the_model():
    config = CONFIGS["parallel"]
    inputs, cycles = traffic(config, 10, 300, gaps=0.1, stalls=0.3)
    disturb(config, inputs, cycles)
    outputs = bench(config).run(inputs | {"self_start": 1, "threshold": 18_000}, cycles)
    assert outputs["peaks_fault"][captures_taken(inputs, outputs)].any()
