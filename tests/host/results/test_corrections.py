import csv
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import arraycal
from arraycal import Measurement, Plan, assess
from arraycal.beam.corrections import Steps, corrections, weight_words

OPTIONS = "--length 16 --elements 16 --scheme walsh"


def calibration_of(gains, reference=1):
    plan = Plan(128, len(gains), scheme="walsh")
    return assess(Measurement.from_peaks(plan, gains), reference)


@pytest.mark.parametrize("reference", [1, 7, "mean"])
def test_multiplying_by_the_corrections_makes_the_elements_alike(gains_of, reference):
    gains = gains_of(16, 3) * (np.arange(16) != 4)
    weights = corrections(calibration_of(gains, reference)).weights
    assert weights[4] == 0 and np.abs(weights).max() == pytest.approx(1)
    np.testing.assert_allclose(np.delete(gains * weights, 4), gains[0] * weights[0])


def test_a_failing_element_does_not_turn_the_others_down():
    calibration = calibration_of(np.array([1, 1, 0.1j, 1]))
    limited = corrections(calibration)
    np.testing.assert_allclose(limited.weights, [1, 1, -1j, 1], atol=1e-12)
    assert "element 3 is limited by the largest boost" in limited.warnings[0]
    full = corrections(calibration, max_boost_db=25)
    np.testing.assert_allclose(full.weights, [0.1, 0.1, -1j, 0.1], atol=1e-12)
    assert "down by 20.0 dB" in full.warnings[0]


@pytest.mark.parametrize("step_deg", [5.625, 50, 180])
def test_steps_take_the_nearest_setting(gains_of, step_deg):
    calibration = calibration_of(gains_of(100, 2))
    exact = corrections(calibration).weights
    stepped = corrections(calibration, Steps(phase_step_deg=step_deg, attenuator_step_db=0.5))
    settings = np.exp(1j * np.radians(np.arange(0, 360, step_deg)))
    assert (stepped.phase_codes == np.abs(np.angle(exact[:, None] / settings)).argmin(axis=1)).all()
    rebuilt = 10 ** (-0.5 * stepped.attenuator_codes / 20) * settings[stepped.phase_codes]
    np.testing.assert_allclose(stepped.weights, rebuilt)
    assert np.abs(20 * np.log10(np.abs(stepped.weights / exact))).max() <= 0.25


def test_an_attenuator_stops_at_its_range():
    steps = Steps(attenuator_step_db=2, attenuator_range_db=7.5)
    result = corrections(calibration_of(np.array([1, 1, 1.6, 4])), steps)
    assert result.attenuator_codes.tolist() == [0, 0, 2, 3]
    assert "element 4 is limited by the attenuator's range" in result.warnings[0]


@given(
    st.lists(st.complex_numbers(min_magnitude=1e-3, max_magnitude=1e3), min_size=1, max_size=8),
    st.integers(2, 32),
)
def test_words_fill_their_width_and_never_clip(weights, width):
    words, full = weight_words(np.array(weights), width), 2 ** (width - 1) - 1
    assert np.abs(words).max() <= full
    assert np.abs(words @ [1, 1j] - np.array(weights) / np.abs(weights).max() * full).max() < 0.71


def test_the_three_files_agree_and_state_their_conventions(cli, write, gains_of):
    gains = gains_of(16) * (np.arange(16) != 4)
    outputs = "--corrections c.csv --corrections c.json --corrections c.hex --word-width 10"
    assert cli("solve", write("p.csv", gains), OPTIONS, outputs, "--phase-step 0.01").status == 0
    texts = {suffix: Path(f"c.{suffix}").read_text() for suffix in ("csv", "json", "hex")}
    for text in texts.values():
        assert "Multiply each element's signal" in text and "numbered from 1" in text
    rows = json.loads(texts["json"])["elements"]
    table = csv.DictReader(line for line in texts["csv"].splitlines() if line[0] != "#")
    assert list(table) == [{k: "" if v is None else str(v) for k, v in r.items()} for r in rows]
    words = [int(line.split()[0], 16) for line in texts["hex"].splitlines() if line[0] != "/"]
    assert words == [row["word_q"] % 1024 * 1024 + row["word_i"] % 1024 for row in rows]
    assert (rows[4]["status"], words[4], rows[4]["phase_code"]) == ("dead", 0, None)
    corrected = np.delete(gains * [row["word_i"] + 1j * row["word_q"] for row in rows], 4)
    np.testing.assert_allclose(corrected, corrected[0], rtol=0.01)


@pytest.mark.parametrize("name", ["c.csv", "c.json"])
def test_corrections_read_back_as_applied_weights(cli, write, gains_of, ratios, name):
    gains = gains_of(16)
    cli("solve", write("p.csv", gains), OPTIONS, "--corrections", name)
    write("again.csv", np.ones(16))
    result = cli(
        "solve again.csv --json", OPTIONS, "--applied-weights", name, "--corrections", name
    )
    np.testing.assert_allclose(ratios(result.json), gains / gains[0], rtol=1e-7)


def test_an_element_that_is_lost_in_the_noise_gets_no_weight():
    peaks = [3.2, 3.1j, -3.3, 3.0, 0.9j, 3.2, 3.1, -3.2j]
    plan = arraycal.Plan(8, 8, scheme="walsh")
    result = arraycal.solve(arraycal.CapturedPeaks(plan=plan, peaks=peaks, peak_variance=1.0))
    assert set(result.reason) == {"low_snr"}
    assert np.flatnonzero(arraycal.corrections(result).weights == 0).tolist() == [4]
