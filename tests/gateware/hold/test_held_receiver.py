"""The exported receiver with its loop closed, on I and Q samples that are made here."""

import numpy as np
import pytest

from arraycal import Plan, zero_force
from arraycal.device.rates import HOLD_GAINS, Rates
from arraycal_gateware.config import ReceiverConfig
from arraycal_gateware.cores import receiver_design
from arraycal_sim.golden.expectation import check
from arraycal_sim.golden.front_end import FrontEndModel, take_stream
from arraycal_sim.golden.hold import hold_outputs
from arraycal_sim.simulators.compiled import CompiledModel

PLAN = Plan(255, 20, stride=9)
RATES = Rates(4e6, 0.3e6, 1e6, "iq", adc_width=10)
CONFIG = ReceiverConfig(PLAN, max_periods=4, hold=True)
PERIOD = 4 * PLAN.length
GAINS = 25 * np.exp(2j * np.pi * np.random.default_rng(0).random(PLAN.elements))
RATE, CLOCK_ERROR = 0.01, 1e-4


@pytest.fixture(scope="module")
def design():
    return receiver_design(CONFIG, RATES)


def inputs_for(periods, silent=(0, 0), **settings):
    """A carrier that slides from 0.2 cycle a period, with chips 100 ppm fast and a quarter late."""
    rng, time = np.random.default_rng(1), np.arange(periods * PERIOD) / PERIOD
    period = GAINS @ np.array([PLAN.chips(v + 1) for v in range(PLAN.elements)])
    chips = time * PLAN.length * (1 + CLOCK_ERROR) - 0.25
    # Each sample is the mean over its own quarter of a chip.
    wave = np.mean([period[np.floor(chips + n / 32).astype(int) % 255] for n in range(8)], axis=0)
    wave *= np.exp(2j * np.pi * (PERIOD * 0.075 * time + 0.2 * time + RATE / 2 * time**2))
    wave *= (time < silent[0]) | (time >= silent[1])
    i, q = np.rint(rng.normal([wave.real, wave.imag], 30)).astype(int)
    inputs = {"adc_valid": 1, "adc_i": i, "adc_q": q, "shift": 8, "hold": 1, "periods": 4}
    inputs |= {"frequency": RATES.frequency_word, "chip_step": RATES.chip_step}
    return inputs | {"arm": 1, "peaks_ready": 1} | settings, len(time)


def captures(outputs, ready=1):
    """Each capture's last clock, whether it is flagged, and its error against the true gains."""
    at = np.flatnonzero(outputs["peaks_valid"] * ready)
    at = at[: len(at) // PLAN.elements * PLAN.elements].reshape(-1, PLAN.elements)
    ratios = zero_force(PLAN, outputs["peaks_i"][at] + 1j * outputs["peaks_q"][at]) / GAINS
    errors = np.std(ratios / ratios.mean(axis=1, keepdims=True), axis=1)
    return at[:, -1] / PERIOD, outputs["lock_lost"][at[:, -1]] == 1, errors


def test_it_follows_the_carrier_and_the_chips_and_says_by_how_much(design):
    outputs = CompiledModel(design).run(*inputs_for(120))
    ends, flagged, errors = captures(outputs)
    assert flagged[0] and not flagged[ends > 20].any()
    # Noise alone gives 0.026.
    assert np.sqrt(np.mean(errors[ends > 40] ** 2)) < 0.035
    late = slice(60 * PERIOD, None)
    cycles = outputs["hold_frequency"][late] / 2**32 * PERIOD
    assert cycles == pytest.approx(
        0.2 + RATE * np.arange(60 * PERIOD, 120 * PERIOD) / PERIOD, abs=0.02
    )
    assert outputs["hold_rate"][late].mean() / 2**40 * 8 * PERIOD == pytest.approx(RATE, rel=0.05)
    assert outputs["hold_chip_step"][late].mean() / 2**30 == pytest.approx(CLOCK_ERROR, rel=0.15)
    slip_chips = outputs["hold_slip"][-1] / 2**32 * PERIOD
    assert slip_chips == pytest.approx(120 * 255 * CLOCK_ERROR - 0.25, abs=0.2)


def test_without_the_loop_or_with_its_gains_frozen_the_same_signal_is_lost(design):
    for settings in ({"hold": 0}, {f"hold_gains_{name}": 4 for name in HOLD_GAINS}):
        outputs = CompiledModel(design).run(*inputs_for(60, **settings))
        assert not outputs["hold_frequency"].any() and captures(outputs)[2][-1] > 0.5


def test_every_capture_that_a_fade_spoils_is_flagged_and_the_loop_locks_again(design):
    outputs = CompiledModel(design).run(*inputs_for(80, silent=(30.5, 36)))
    ends, flagged, errors = captures(outputs)
    assert flagged[(ends > 32) & (ends < 41)].all() and not flagged[ends > 56].any()
    assert not outputs["hold_locked"][34 * PERIOD] and errors[-1] < 0.06


def test_a_spoilt_capture_stays_flagged_while_it_waits_behind_another(design):
    inputs, cycles = inputs_for(80, silent=(30.5, 36))
    time = np.arange(cycles) / PERIOD
    inputs |= {"arm": time > 25.5, "peaks_ready": time > 60}
    _, flagged, errors = captures(CompiledModel(design).run(inputs, cycles), time > 60)
    assert errors[0] < 0.06 < errors[1] and flagged[1] and not flagged[2:].any()


def test_no_capture_is_flagged_for_a_search_before_it_or_with_the_loop_off(design):
    inputs, cycles = inputs_for(40)
    for settings in ({"arm": np.arange(cycles) > 20 * PERIOD}, {"hold": 0}):
        flagged = captures(CompiledModel(design).run(inputs | settings, cycles))[1]
        assert len(flagged) > 2 and not flagged.any()


def test_the_closed_loop_equals_the_two_models_on_every_clock(design):
    """Each model is fed what the other must have given, so by induction both are right."""
    inputs, cycles = inputs_for(16, silent=(11, 14))
    outputs = CompiledModel(design).run(inputs, cycles)
    signals = {name: np.broadcast_to(values, cycles) for name, values in inputs.items()}
    signals |= dict.fromkeys(
        ("adc_sync", "chip_phase", "code_delay", "clear"), np.zeros(cycles, int)
    )
    signals |= {f"gains_{name}": [0] for name in HOLD_GAINS}
    for name in ("frequency", "chip_step"):
        signals[name] = np.r_[0, signals[name][1:] + outputs[f"hold_{name}"][:-1]]
    front_end = FrontEndModel(255, 10, 12, RATES.max_samples_per_chip, real=False, steerable=True)
    # The phase has no port. Each pass gets it right for one more update.
    phase, settled = np.zeros(cycles, int), 0
    while settled < cycles:
        size = min(settled + 2 * PERIOD, cycles)
        part = {name: values[:size] for name, values in (signals | {"phase": phase}).items()}
        halves = take_stream(front_end(part, size), "halves", size)
        expected = hold_outputs(CONFIG.hold_config(RATES), part | halves, size)
        found = expected.pop("phase").values
        settled = np.r_[np.flatnonzero(found != phase[:size]), size][0]
        phase[:size] = found
    check({name: outputs[f"hold_{name}"] for name in expected}, expected)


def test_the_command_builds_it_and_names_what_it_lacks(cli, tmp_path):
    words = "verilog --length 31 --elements 4 --chips-only --out rtl"
    assert "add --front-end" in cli(words, "--hold").err
    assert "4 samples a chip" in cli(words, "--hold --front-end iq --chip-rate 20e6").err
    assert "add --bus axi" in cli(words, "--peak-registers").err
    assert cli(words, "--hold --front-end iq --adc-width 14").status == 0
    text = (tmp_path / "rtl" / "arraycal_receiver.v").read_text()
    assert all(name in text for name in ("adc_q", "hold_locked", "lock_lost"))
