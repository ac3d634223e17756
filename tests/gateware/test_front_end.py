from functools import cache

import numpy as np
import pytest

from arraycal import InputError, Plan
from arraycal.device.rates import Rates
from arraycal_gateware.config import ReceiverConfig
from arraycal_gateware.export import to_verilog
from arraycal_gateware.front_end import FrontEnd
from arraycal_sim.benches import Bench, receiver_bench
from arraycal_sim.channel.chips import quantise
from arraycal_sim.channel.intermediate import IfChannel
from arraycal_sim.golden.front_end import FrontEndModel

SMALL = {"length": 7, "adc_width": 10, "chip_width": 8, "max_samples_per_chip": 40}
PAPER = {"length": 63, "max_samples_per_chip": 1024}


@cache
def bench(simulator="bulk", **sizes):
    return Bench(to_verilog(FrontEnd(**sizes), "front_end"), FrontEndModel(**sizes), simulator)


def random_inputs(spells, seed=0):
    """Spells of samples with gaps; every setting changes in the pause between two of them."""
    rng, spell = np.random.default_rng(seed), 400
    cycles = spells * spell

    def setting(low, high):
        return np.roll(np.repeat(rng.integers(low, high, spells), spell), -5)

    return {
        "adc_valid": (rng.random(cycles) < 0.8) & (np.arange(cycles) % spell < spell - 20),
        "adc_sample": np.clip(rng.normal(0, 300, cycles), -512, 511).astype(int),
        "adc_sync": rng.random(cycles) < 0.002,
        "frequency": setting(0, 2**32),
        "chip_step": 2**32 // setting(3, 50) - 12345,
        "chip_phase": setting(0, 2**16) * setting(0, 2),
        "code_delay": setting(0, 7),
        "shift": setting(0, 32) // setting(1, 3),
        "clear": rng.random(cycles) < 0.001,
        "rst": rng.random(cycles) < 0.0005,
    }, cycles


def test_it_is_bit_exact_while_every_setting_changes():
    outputs = bench(**SMALL).run(*random_inputs(500))
    assert (outputs["chips_valid"] & outputs["chips_mark"]).sum() > 500
    assert min(outputs["clip_count"].max(), outputs["saturation_count"].max()) > 50


@pytest.mark.parametrize(
    ("real", "adc_width"),
    [
        (False, 8),
        pytest.param(False, 16, marks=pytest.mark.slow),
        pytest.param(True, 16, marks=pytest.mark.slow),
    ],
)
def test_a_steerable_one_is_bit_exact_for_both_kinds_of_sample(real, adc_width):
    inputs, cycles = random_inputs(300, seed=adc_width)
    rng, top = np.random.default_rng(1), 2 ** (adc_width - 1)
    del inputs["adc_sample"]
    for rail in ["sample"] if real else "iq":
        inputs[f"adc_{rail}"] = np.clip(rng.normal(0, top / 2, cycles), -top, top - 1).astype(int)
    inputs["phase"] = rng.integers(0, 4096, cycles)
    sizes = SMALL | {"adc_width": adc_width, "real": real, "steerable": True}
    outputs = bench(**sizes).run(inputs, cycles)
    assert 1.9 < outputs["halves_valid"].sum() / outputs["chips_valid"].sum() < 2.1
    assert min(outputs["clip_count"].max(), outputs["saturation_count"].max()) > 50


def test_complex_samples_keep_their_sideband_and_cannot_overflow():
    sizes = SMALL | {"adc_width": 8, "real": False, "steerable": True}
    turns = 2 * np.pi * (np.arange(400) / 4 + 1 / 8)
    inputs = {"adc_valid": 1, "chip_step": 2**27, "shift": 13}
    inputs |= {"adc_i": np.where(np.cos(turns) > 0, 127, -128)}
    inputs |= {"adc_q": np.where(np.sin(turns) > 0, 127, -128)}
    above, below = (bench(**sizes).run(inputs | {"frequency": f << 30}, 400) for f in (1, 3))
    chips = [(o["chips_i"] + 1j * o["chips_q"])[o["chips_valid"] == 1] for o in (above, below)]
    assert chips[0] == pytest.approx(32 * 127 * 127.5 * (1 + 1j) / 2**13, abs=1.5)
    assert not chips[1].any()


def test_under_cocotb(cocotb_simulator):
    assert bench(cocotb_simulator, **SMALL).run(*random_inputs(8))["chips_valid"].sum() > 50


def test_the_longest_full_scale_chip_does_not_overflow():
    inputs = {"adc_valid": 1, "adc_sample": -2048, "chip_step": 2**22, "shift": 17}
    outputs = bench(**PAPER).run(inputs, 3000)
    assert outputs["chips_i"][outputs["chips_valid"] == 1].tolist() == [-127 * 16] * 2


def test_the_mark_follows_the_code_delay_and_the_chip_phase():
    settings = {"chip_step": 2**26, "code_delay": 5, "chip_phase": 2**14}
    outputs = bench(**PAPER).run({"adc_valid": 1, **settings}, 5000)
    marks = np.flatnonzero(outputs["chips_valid"] & outputs["chips_mark"]) - FrontEnd.latency
    assert marks.tolist() == [64 * 6.25, 64 * 69.25]


@pytest.mark.parametrize("rates", [Rates(), Rates(39.75e6, 10.7e6, 511e3)], ids=str)
def test_it_costs_under_a_tenth_of_a_db_against_floating_point(rates):
    """The same analogue signal, through an exact mixer and through the ADC and the RTL."""
    rng, noise_power = np.random.default_rng(2), 63 / 10**4
    channel = IfChannel(rates, signal_power=50, noise_power=noise_power)
    chips = rng.normal(0, 5, (1, 3000, 2)) @ [1, 1j]
    analogue = channel.analogue(rng, chips)[0]
    shift = channel.shift(12)
    inputs = {"adc_valid": 1, "adc_sample": quantise(analogue, 12)[0], "shift": shift}
    inputs |= {"frequency": rates.frequency_word, "chip_step": rates.chip_step}
    outputs = bench(**PAPER).run(inputs, len(analogue))
    valid = outputs["chips_valid"] == 1
    fixed = (outputs["chips_i"] + 1j * outputs["chips_q"])[valid] * 2**shift / channel.chip_gain

    turns = np.arange(len(analogue)) * rates.if_frequency_hz / rates.sample_rate_hz
    starts = np.flatnonzero(np.diff(channel.chip_of_samples(len(analogue)), prepend=-1))
    exact = np.add.reduceat(analogue * np.exp(-2j * np.pi * turns), starts)[: len(fixed)]
    exact *= 127 / channel.chip_gain
    added = np.mean(np.abs(fixed - exact) ** 2)
    assert 0 < 10 * np.log10(1 + added / noise_power) < 0.1


def test_a_receiver_behind_the_front_end_under_cocotb(cocotb_simulator):
    rates = Rates(4e6, 1.07e6, 230e3)
    config = ReceiverConfig(Plan(7, 3), "sliding", max_periods=2, clocks_per_chip=16)
    inputs = {"adc_valid": 1, "adc_sample": np.random.default_rng(3).integers(-2048, 2048, 1000)}
    inputs |= {"frequency": rates.frequency_word, "chip_step": rates.chip_step, "shift": 10}
    inputs |= {"arm": 1, "periods": 2, "peaks_ready": 1}
    outputs = receiver_bench(config, rates, simulator=cocotb_simulator).run(inputs, 1000)
    assert outputs["peaks_valid"].sum() >= 6


@pytest.mark.parametrize(
    ("rates", "cause"),
    [
        ((40e6, 10.7e6, 5e6), "samples a chip"),
        ((40e6, 20.1e6, 1e5), "image"),
        ((0, 1, 1), "positive"),
        ((4e6, 0, 3e6, "iq"), "samples a chip"),
        ((4e6, -2.1e6, 1e6, "iq"), "half the sample rate"),
        ((4e6, float("nan"), 1e6, "iq"), "half the sample rate"),
        ((40e6, 10.7e6, 1e5, "if", 7), "ADC width"),
        ((40e6, 10.7e6, 1e5, "if", 17), "ADC width"),
    ],
)
def test_impossible_rates_are_refused(rates, cause):
    with pytest.raises(InputError, match=cause):
        Rates(*rates)


@pytest.mark.slow
def test_simulate_reaches_theory_through_a_narrow_complex_adc(cli):
    words = "--front-end iq --adc-width 8 --sample-rate 4e6 --chip-rate 1e6 --if-frequency=-3e5"
    result = cli("simulate --length 31 --elements 8 --trials 600 --simulator bulk --json", words)
    rmse, theory = result.json["phase_rmse_deg"], result.json["theory"]["phase_rmse_deg"]
    assert rmse == pytest.approx(theory, rel=0.06)
