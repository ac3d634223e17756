import json

import numpy as np
import pytest

from arraycal import load_plan, recommend_plan, review_plan, save_plan

RATES = "--plan plan.toml --sample-rate 4e6 --chip-rate 1e6"


@pytest.fixture
def serving(scene, cli):
    """An array in service, as files in the folder in which the commands run."""
    made = scene(seed=5, periods=48).reflect(delay=0.5, latest=2.5)
    received = made.record()[0].astype(np.complex64)
    save_plan(made.plan, "plan.toml")
    np.save("probe.npy", received)
    np.save("both.npy", [made.copy[: made.count].astype(np.complex64), received])
    made.copy.astype(np.complex64).tofile("copy.cf32")
    return made


def phase_errors(result, truth):
    turns = np.exp(1j * np.radians([row["phase_deg"] for row in result["elements"]])) / truth
    return np.angle(turns / turns.sum(), deg=True)


def test_calibrate_in_service_and_across_the_band(cli, serving, tmp_path):
    outputs = "--response band.csv --equaliser taps.npy --equaliser taps.hex --report page.html"
    design = "--equaliser-taps 40 --equaliser-rate 2e6"
    result = cli("calibrate probe.npy --traffic copy.cf32 --json", RATES, outputs, design).json
    assert phase_errors(result, serving.gains).std() < 1
    assert result["traffic_cancellation_db"] > 38
    assert result["equalisers"]["sample_rate_hz"] == 2e6
    taps = np.load("taps.npy")
    assert taps.shape == (12, 40) and taps.dtype.kind == "c"
    whole = taps.sum(axis=1) * serving.response(np.zeros(1))[:, 0]
    assert np.abs(whole / whole.mean() - 1).max() < 0.06
    page = (tmp_path / "page.html").read_text()
    assert "Across the band" in page
    assert f"latency of {result['equalisers']['latency_samples']} samples" in page
    assert (tmp_path / "band.csv").exists() and (tmp_path / "taps.hex").exists()


def test_another_channel_can_be_the_copy(cli, serving):
    outcome = cli("calibrate both.npy --channel 2 --traffic-channel 1", RATES)
    assert "traffic cancelled by 39" in outcome.out


def test_monitor_takes_the_copy(cli, serving):
    outcome = cli("monitor probe.npy --traffic copy.cf32 --interval 0.003 --json", RATES)
    readings = [json.loads(line) for line in outcome.out.splitlines()]
    assert len(readings) == 2
    for reading in readings:
        assert reading["traffic_cancellation_db"] > 38
        assert phase_errors(reading, serving.gains).std() < 1.5


def test_a_refusal_names_a_wrong_copy(cli, serving):
    np.save("other.npy", serving.traffic())
    outcome = cli("calibrate probe.npy --traffic other.npy", RATES)
    assert outcome.status == 1 and "copy matches nothing" in outcome.err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--traffic none.cf32", "the traffic's copy: cannot read"),
        ("--traffic both.npy", "--traffic-channel"),
        ("--traffic-start 2", "add --traffic FILE"),
        ("--traffic-channel 1", "the probe's own channel"),
        ("--traffic copy.cf32 --response copy.cf32", "named twice"),
        ("--response band.txt", ".csv or .json"),
        ("--equaliser taps.npy --equaliser-taps 0", "--equaliser-taps"),
        ("--equaliser taps.npy --equaliser-rate 4", "--equaliser-rate"),
        ("--equaliser-taps 8", "add --equaliser FILE"),
        ("--equaliser probe.npy", "named twice"),
    ],
)
def test_bad_options_are_refused_before_the_measurement(cli, tmp_path, options, words):
    save_plan(recommend_plan(4), "plan.toml")
    np.save("probe.npy", np.zeros(8, complex))
    np.save("both.npy", np.zeros((2, 8), complex))
    outcome = cli("calibrate probe.npy", RATES, options)
    assert outcome.status == 2 and words in outcome.err


def test_a_response_needs_guard_lags(cli):
    np.save("probe.npy", np.zeros(8, complex))
    rates = "--sample-rate 4e6 --chip-rate 1e6"
    outcome = cli("calibrate probe.npy --length 63 --elements 4 --response band.csv", rates)
    assert outcome.status == 2 and "delay spread" in outcome.err


def test_the_outside_recording_under_traffic(cli, shared):
    folder = shared / "samples" / "recordings"
    save_plan(load_plan(folder / "plan.toml"), "plan.toml")
    command = ("calibrate", folder / "under-traffic.ci16", RATES, "--reference mean --json")
    result = cli(*command, "--traffic", folder / "under-traffic-copy.ci16").json
    truth_deg = np.loadtxt(folder / "truth.csv", delimiter=",", skiprows=1)[:, 1]
    error_deg = phase_errors(result, np.exp(1j * np.radians(truth_deg))).std()
    assert {row["status"] for row in result["elements"]} == {"ok"}
    assert error_deg < 1.3 * 0.45
    assert 0.6 < error_deg / np.mean([row["phase_sigma_deg"] for row in result["elements"]]) < 1.4
    outcome = cli(*command)
    assert outcome.status == 1 and "strong interference" in outcome.err


def test_a_plan_allows_for_the_delay_spread(cli):
    usual = cli("plan --elements 12 --json").json
    wide = cli("plan --elements 12 --delay-spread 10 --json").json
    assert usual["spacing"] < 14 and wide["spacing"] >= 21 and wide["warnings"] == []
    assert cli("plan --elements 12 --delay-spread-s 2e-6 --chip-rate 5e6 --json").json == wide
    review = review_plan(recommend_plan(12), delay_spread_chips=10)
    assert "needs a spacing of 21" in review.warnings[0]
    for options in ("--delay-spread -1", "--delay-spread 65", "--delay-spread-s 1e-6"):
        assert "--delay-spread" in cli("plan --elements 12", options).err
    assert "do not fit" in cli("plan --elements 12 --length 127 --delay-spread 10").err
