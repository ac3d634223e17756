"""The outside recordings, one for each kind of fault, through the command."""

import numpy as np
import pytest

RATES = "--sample-rate 4e6 --chip-rate 1e6 --reference mean --json"
# What ideal codes give at the recordings' 40 dB.
BOUND_DEG = np.degrees(np.sqrt(1e-4 / 2))
DEG_PER_DB = np.degrees(np.log(10) / 20)


@pytest.fixture
def calibrate(cli, shared):
    folder = shared / "samples" / "recordings"
    return lambda name, options="": cli(
        "calibrate", folder / f"{name}.ci16", "--plan", folder / "plan.toml", RATES, options
    )


@pytest.fixture
def assert_right(shared):
    truth = np.loadtxt(shared / "samples/recordings/truth.csv", delimiter=",", skiprows=1)

    def check(result, faulty=None, periods=None):
        rows = [row for row in result["elements"] if row["element"] != faulty]
        assert {row["status"] for row in rows} == {"ok"}
        true = truth[[row["element"] - 1 for row in rows]]
        errors = np.array([[row["gain_db"], row["phase_deg"]] for row in rows]) - true
        errors[:, 1] = (errors[:, 1] - errors[0, 1] + 180) % 360 - 180
        errors -= errors.mean(axis=0)
        sigmas = np.array([[row["gain_sigma_db"], row["phase_sigma_deg"]] for row in rows])
        bound = BOUND_DEG * np.sqrt(40 / (periods or result["periods"]))
        assert np.abs(errors / sigmas).max() < 4
        assert (errors * [DEG_PER_DB, 1]).std() < 1.6 * bound
        assert np.median(sigmas[:, 1]) < 1.6 * bound

    return check


@pytest.mark.parametrize(
    ("name", "left_out"),
    [
        ("clean", set()),
        ("own-echoes", set()),
        ("image-at-zero", set()),
        ("late-start", {"no_signal"}),
        ("dropped-samples", {"dropped_samples"}),
        ("zero-filled", {"missing_samples"}),
        ("settling", {"settling"}),
    ],
)
def test_every_element_is_right_and_what_was_left_out_is_named(
    calibrate, assert_right, name, left_out
):
    result = calibrate(name).json
    assert_right(result)
    assert {event["cause"] for event in result["left_out"]} == left_out


def test_a_loop_of_one_and_a_half_periods_gives_what_its_whole_periods_can(calibrate, assert_right):
    result = calibrate("buffer-wraps").json
    assert_right(result, periods=40 / 3)
    assert any("loops 772 samples" in warning for warning in result["warnings"])


def test_a_strong_tone_is_named(calibrate, assert_right):
    result = calibrate("strong-tone").json
    assert_right(result)
    assert len(result["tones"]) == 1 and "a tone at" in result["warnings"][0]


def test_bursts_are_blanked(calibrate, assert_right):
    result = calibrate("bursts").json
    assert_right(result)
    assert result["blanked_fraction"] > 0


def test_data_on_the_carrier_is_no_offset_and_no_drift(calibrate, assert_right):
    result = calibrate("sign-flips").json
    assert_right(result)
    assert result["frequency_offset_hz"] == pytest.approx(2697, abs=5)
    assert result["frequency_drift_hz_per_s"] is None


def test_the_search_widens_with_the_carrier(calibrate, assert_right):
    assert_right(calibrate("carrier-far-off", "--carrier 10e9").json)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("carrier-far-off", "with its carrier +19"),
        ("q-dead", "Q channel is dead"),
        ("under-traffic", "strong interference"),
    ],
)
def test_a_refusal_names_the_true_cause(calibrate, name, cause):
    outcome = calibrate(name)
    assert outcome.status == 1 and cause in outcome.err


def test_no_element_is_dead_for_want_of_snr(calibrate):
    result = calibrate("low-snr").json
    assert {row["reason"] for row in result["elements"]} <= {None, "low_snr"}
    assert any("record for longer" in warning for warning in result["warnings"])


@pytest.mark.parametrize(
    ("name", "reason", "offset_hz"),
    [("element-6-trips", "cuts_out", None), ("element-6-unlocked", "off_frequency", 59)],
)
def test_a_faulty_element_is_named(calibrate, assert_right, name, reason, offset_hz):
    result = calibrate(name).json
    assert_right(result, faulty=6)
    row = result["elements"][5]
    assert (row["status"], row["reason"]) == ("weak", reason)
    assert row["frequency_offset_hz"] == pytest.approx(offset_hz, abs=2)


def test_a_late_element_has_its_delay(calibrate, assert_right):
    result = calibrate("element-6-late").json
    assert_right(result)
    delays = np.array([row["delay_s"] for row in result["elements"]])
    assert delays[5] - np.delete(delays, 5).mean() == pytest.approx(1e-6, abs=5e-8)
