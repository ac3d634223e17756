import numpy as np
import pytest

PLAN = "--length 127 --elements 16 --stride 6 --chip-rate 100e3"
RATE = "--sample-rate 400e3"
GLONASS = (
    "--format cf32 --sample-rate 6.625e6 --chip-rate 511e3 --length 511 --taps 4 "
    "--state 111111100 --elements 1 --search-hz 6000 --json"
)


@pytest.mark.parametrize(
    ("name", "written", "read"),
    [
        ("a.sigmf-meta", "", ""),
        ("a.sigmf", "--format ci16", ""),
        ("a.wav", "", ""),
        ("a.npy", "", RATE),
        ("a.cu8", "", RATE),
        ("a.bin", "--format ci8", f"--format ci8 {RATE}"),
        ("a.wav", "--real --if-frequency 100e3", "--if-frequency 100e3"),
        ("a.cf32", "--mirror --if-frequency -5e4", f"--conjugate --if-frequency -5e4 {RATE}"),
    ],
)
def test_it_recovers_what_waveform_wrote(cli, name, written, read):
    truth = cli("waveform", PLAN, "--impaired --snr-db 45 --json --out", name, written).json
    result = cli("calibrate", name, PLAN, "--json", read).json
    for key, tolerance in (("gain_db", 0.25), ("phase_deg", 1.7)):
        got, true = ([row[key] for row in values["elements"]] for values in (result, truth))
        assert np.abs((np.subtract(got, true) + 180) % 360 - 180).max() < tolerance
    assert result["code_delay_s"] == pytest.approx(truth["code_delay_s"], abs=1e-7)
    assert result["frequency_offset_hz"] == pytest.approx(truth["frequency_offset_hz"], abs=0.5)
    assert result["warnings"] == []


def test_table_plot_and_corrections(cli, tmp_path):
    cli("waveform", PLAN, "--impaired --dead 5 --out a.wav")
    outcome = cli("calibrate a.wav", PLAN, "--plot a.png --corrections c.csv")
    assert outcome.status == 0
    assert "carrier offset" in outcome.out and "dead" in outcome.out
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "c.csv").exists()


def test_a_refusal_exits_1_and_still_draws_what_was_seen(cli, tmp_path):
    cli("waveform", PLAN, "--impaired --dead 1 --out a.wav")
    outcome = cli("calibrate a.wav", PLAN, "--plot a.svg --json")
    assert (outcome.status, outcome.out) == (1, "")
    assert "ambiguous alignment" in outcome.err
    assert (tmp_path / "a.svg").exists()


def test_start_and_duration_avoid_a_drop(cli):
    cli("waveform", PLAN, "--impaired --drop 4000,77 --out a.wav")
    assert "samples were dropped at 0.01" in cli("calibrate a.wav", PLAN).out
    assert cli("calibrate a.wav", PLAN, "--duration 0.009 --json").json["periods"] == 7
    assert cli("calibrate a.wav", PLAN, "--start 0.011 --json").json["periods"] == 7


@pytest.mark.parametrize(
    ("channel", "delay_us", "offset_hz"), [(0, 202.7, -2750), (-3, 164.6, 2176)]
)
def test_real_satellites(cli, shared, channel, delay_us, offset_hz):
    path = shared / "recordings" / "glonass-l1.cf32"
    result = cli("calibrate", path, GLONASS, f"--if-frequency {channel * 562.5e3}").json
    assert result["code_delay_s"] * 1e6 == pytest.approx(delay_us, abs=0.3)
    assert result["frequency_offset_hz"] == pytest.approx(offset_hz, abs=100)
    assert result["frequency_drift_hz_per_s"] is None


def test_real_noise_between_the_channels_is_no_signal(cli, shared):
    outcome = cli(
        "calibrate", shared / "recordings/glonass-l1.cf32", GLONASS, "--if-frequency 28e4"
    )
    assert outcome.status == 1 and "no signal" in outcome.err
