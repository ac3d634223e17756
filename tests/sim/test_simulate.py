import json
import tracemalloc

import numpy as np
import pytest

from arraycal import Plan, Rates
from arraycal_gateware import ReceiverConfig, receiver_design
from arraycal_sim import Experiment, benches, simulate, simulate_float

SMALL = "simulate --length 15 --elements 5"
SATELLITES = "--length 511 --taps 4 --state 111111100 --offsets 0,45,65,304 --periods 3"


def accuracy(values):
    return values["gain_rmse_db"], values["phase_rmse_deg"]


def test_both_captures_side_by_side(cli, tmp_path):
    outcome = cli(SMALL, "--capture both --gain-spread-db 3 --simulator bulk --plot plot.png")
    assert outcome.status == 0
    assert "sliding dB" in outcome.out and "cyclic dB" in outcome.out
    assert outcome.out.count("RMSE over 100 trial(s)") == 2
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_brief_run_ends_on_its_verdict(cli):
    lines = cli(SMALL, "--simulator bulk --brief").out.splitlines()
    result = cli(SMALL, "--simulator bulk --json").json
    ratio = result["phase_rmse_deg"] / result["theory"]["phase_rmse_deg"]
    assert len(lines) == 7
    assert lines[-1].startswith(
        f"Verdict: the Verilog is right on all {result['clocks_checked']:,}"
    )
    assert f"{ratio:.2f} times that of theory" in lines[-1]


def test_every_simulator_gives_the_same_numbers_and_waves(cli, tmp_path, cocotb_simulator):
    options = "--capture sliding --periods 2 --trials 5 --seed 3 --json --simulator"
    bulk = cli(SMALL, options, "bulk").json
    traced = cli(SMALL, options, cocotb_simulator, "--waves").json
    assert traced == bulk | {"simulator": cocotb_simulator}
    assert "peaks_valid" in (tmp_path / "waves.vcd").read_text()


def test_saved_peaks_solve_to_the_same_result(cli):
    simulated = cli(SMALL, "--trials 1 --simulator bulk --save peaks.json --json").json
    solved = cli("solve peaks.json --json").json
    assert [e["gain_db"] for e in solved["elements"]] == pytest.approx(
        [e["gain_db"] for e in simulated["elements"]]
    )


def test_a_single_element_has_no_rmse_and_a_lost_trial_keeps_one(cli):
    assert (
        cli("simulate --length 15 --elements 1 --simulator bulk --json").json["gain_rmse_db"]
        is None
    )
    assert cli(SMALL, "--snr-db -20 --simulator bulk --json").json["phase_rmse_deg"] > 90


def test_rounding_that_hides_the_noise_is_named(cli):
    assert "rounding" in cli(SMALL, "--snr-db 90 --simulator bulk --json").json["warnings"][0]


@pytest.mark.parametrize(
    ("length", "capture", "options"),
    [
        (63, "sliding", "--capture sliding"),
        (63, "cyclic", ""),
        (64, "walsh", "--scheme walsh"),
    ],
)
def test_the_rtl_meets_the_reference(cli, reference_rows, length, capture, options):
    command = f"simulate --length {length} --elements 50 --trials 4000 --simulator bulk --json"
    result = cli(command, options).json
    expected = accuracy(reference_rows[length, 50, capture, 30])
    assert accuracy(result) == pytest.approx(expected, rel=0.03)
    assert accuracy(result["theory"]) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("capture", ["sliding", "cyclic"])
def test_rtl_floating_point_and_added_periods_agree(capture):
    config = ReceiverConfig(Plan(15, 5), capture)
    experiment = Experiment(config, trials=6000, periods=3, gain_spread_db=6)
    assert simulate(experiment, "bulk").rmse == pytest.approx(simulate_float(experiment), rel=0.04)


def test_memory_does_not_grow_with_the_trials():
    peaks = []
    for trials in (600, 3000):
        tracemalloc.start()
        simulate(Experiment(ReceiverConfig(Plan(63, 50)), trials=trials), "bulk")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize(
    "options", ["--length 15 --capture sliding", "--length 16 --scheme walsh --engine accumulators"]
)
def test_the_if_front_end_keeps_the_accuracy(cli, options):
    rates = "--front-end if --sample-rate 8e6 --if-frequency 2.2e6 --chip-rate 97e3"
    result = cli("simulate --elements 5 --snr-db 25 --trials 1500 --json", options, rates).json
    assert accuracy(result) == pytest.approx(accuracy(result["theory"]), rel=0.05)
    assert result["saturated_chips"] <= 1


@pytest.mark.slow
def test_the_papers_rates_meet_the_reference(reference_rows):
    config = ReceiverConfig(Plan(63, 50), "sliding", clocks_per_chip=399)
    rmse = simulate(Experiment(config, trials=1000, rates=Rates())).rmse
    assert rmse == pytest.approx(accuracy(reference_rows[63, 50, "sliding", 30]), rel=0.06)


@pytest.mark.parametrize(
    ("plan", "simulator"),
    [
        (Plan(4095, 4000), "bulk"),
        pytest.param(Plan(4095, 4000), "verilator", marks=pytest.mark.slow),
        pytest.param(Plan(65535, 1000, stride=64), "bulk", marks=pytest.mark.slow),
    ],
    ids=["4095", "4095-cocotb", "65535"],
)
def test_large_arrays_co_simulate(plan, simulator):
    run = simulate(Experiment(ReceiverConfig(plan), snr_db=40, trials=2), simulator)
    assert run.rmse.gain_rmse_db < 0.2


@pytest.mark.parametrize("capture", ["sliding", "cyclic"])
def test_real_satellites_give_exactly_the_expected_peaks(cli, shared, capture):
    recording = shared / "recordings" / "four-satellites.csv"
    expected = json.loads(recording.with_suffix(".expected.json").read_text())[capture]
    options = f"{SATELLITES} --capture {capture} --simulator bulk --json --input"
    elements = cli("simulate", options, recording).json["elements"]
    assert [e["peak"] for e in elements] == expected["peaks"]
    assert [round(e["gain_db"], 4) for e in elements] == expected["gain_db"]
    assert [round(e["phase_deg"], 3) for e in elements] == expected["phase_deg"]


def test_noise_alone_is_no_result(cli, tmp_path):
    noise = np.random.default_rng(0).integers(-500, 500, (63, 2))
    np.savetxt(tmp_path / "noise.csv", noise, "%d", ",", header="i,q", comments="")
    outcome = cli("simulate --length 63 --elements 3 --simulator bulk --input noise.csv")
    assert (outcome.status, outcome.out) == (1, "")


@pytest.mark.parametrize(
    ("rows", "options", "cause"),
    [
        (["1,2"] * 14, "", "need 15"),
        (["0.5,2"] * 15, "", "whole numbers"),
        (["2048,0"] * 15, "", "--input-width"),
        (["1,2"] * 15, "--snr-db 3", "does not go with --input"),
    ],
)
def test_unusable_recordings_name_the_cause(cli, tmp_path, rows, options, cause):
    (tmp_path / "chips.csv").write_text("\n".join(["i,q", *rows]))
    outcome = cli(SMALL, "--input chips.csv", options)
    assert outcome.status == 2
    assert cause in outcome.err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--trials 0", "number of trials"),
        ("--trials 100000000", "10,000,000"),
        ("--periods 0", "number of periods"),
        ("--snr-db nan", "not a finite number"),
        ("--chip-rate 1e5", "add --front-end if"),
        ("--front-end if --clocks-per-chip 500", "lower the clocks"),
        ("--front-end if --periods 60000", "past the limit"),
        ("--capture both --engine folded", "one capture"),
        ("--simulator bulk --waves", "no waves"),
        ("--plot plot.txt", "must end in"),
    ],
)
def test_bad_options_name_the_cause(cli, options, cause):
    outcome = cli(SMALL, options)
    assert outcome.status == 2
    assert cause in outcome.err


@pytest.mark.parametrize(("simulator", "cause"), [("bulk", "C++ compiler"), ("icarus", "iverilog")])
def test_a_missing_tool_is_named(cli, monkeypatch, simulator, cause):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CXX", raising=False)
    outcome = cli(SMALL, "--simulator", simulator)
    assert outcome.status == 2
    assert cause in outcome.err


def test_a_wrong_tap_in_the_rtl_is_caught_and_named(cli, monkeypatch):
    def other_sequence(config, rates):
        return receiver_design(ReceiverConfig(Plan(15, 5, state="0111"), "sliding"), rates)

    monkeypatch.setattr(benches, "receiver_design", other_sequence)
    outcome = cli(SMALL, "--capture sliding --simulator bulk")
    assert (outcome.status, outcome.out) == (1, "")
    assert "differ at cycle 18: correlation_i is " in outcome.err
