import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest

from arraycal import Plan
from arraycal.estimation.captured import CapturedPeaks
from arraycal.files.capture_file import save_capture

PLAN, OPTIONS = Plan(15, 8), "--length 15 --elements 8"


@pytest.mark.parametrize("capture", ["sliding", "cyclic"])
def test_real_peaks_give_the_recorded_gains_and_phases(cli, write, shared, capture):
    expected = json.loads((shared / "recordings" / "four-satellites.expected.json").read_text())
    write("p.csv", np.array(expected[capture]["peaks"]) @ [1, 1j])
    plan = "--length 511 --taps 4 --state 111111100 --offsets 0,45,65,304"
    rows = cli("solve p.csv --json --periods 3 --capture", capture, plan).json["elements"]
    assert [round(row["gain_db"], 4) for row in rows] == expected[capture]["gain_db"]
    assert [round(row["phase_deg"], 3) for row in rows] == expected[capture]["phase_deg"]


@pytest.mark.parametrize("scheme", ["csms", "walsh"])
def test_a_plain_table_gives_the_gains_and_no_sigmas(
    cli, write, peaks_of, gains_of, ratios, scheme
):
    plan, gains = Plan(15 + (scheme == "walsh"), 8, scheme=scheme), gains_of(8)
    write("p.csv", peaks_of(plan, gains))
    command = f"solve p.csv --length {plan.length} --elements 8 --scheme {scheme} --reference 4"
    result = cli(command, "--json").json
    np.testing.assert_allclose(ratios(result), gains / gains[3])
    assert {row["gain_sigma_db"] for row in result["elements"]} == {None}
    assert "the noise is unknown" in cli(command).out


@pytest.mark.parametrize("noise", ["--snr-db 40", f"--noise-rms {0.01 / np.sqrt(2)}"])
def test_a_stated_noise_gives_sigmas(cli, write, gains_of, noise):
    write("p.csv", gains_of(8, 0))
    rows = cli("solve p.csv --length 8 --elements 8 --scheme walsh --json", noise).json["elements"]
    assert rows[1]["phase_sigma_deg"] == pytest.approx(np.degrees(0.01))


def test_the_rmse_of_trials_agrees_with_the_reference(
    cli, peaks_of, gains_of, write, reference_rows
):
    plan, gains = Plan(63, 50), gains_of(50, 0)
    np.save("p.npy", peaks_of(plan, gains, trials=3000, snr_db=30).T)
    result = cli("solve p.npy --length 63 --elements 50 --json --truth", write("t.csv", gains)).json
    for key in ("gain_rmse_db", "phase_rmse_deg"):
        assert result[key] == pytest.approx(reference_rows[63, 50, "cyclic", 30][key], rel=0.03)
        assert result["theory"][key] == pytest.approx(result[key], rel=0.02)


@pytest.mark.parametrize(("reference", "share"), [("1", 1 / 7), ("mean", 2 * 7 / 64)])
def test_a_known_error_gives_its_rmse(cli, write, peaks_of, gains_of, reference, share):
    truth = gains_of(8)
    actual = truth * np.r_[1, 1, 10 ** (1 / 20) * np.exp(1j * np.radians(10)), np.ones(5)]
    write("p.csv", peaks_of(PLAN, actual, trials=3))
    truth_file = write("t.csv", truth)
    result = cli("solve p.csv --json --truth", truth_file, OPTIONS, "--reference", reference).json
    assert result["trials"] == 3
    assert (result["gain_rmse_db"], result["phase_rmse_deg"]) == pytest.approx((share, 10 * share))


def test_the_rmse_leaves_out_an_element_that_is_off(cli, write, peaks_of):
    truth = np.r_[np.ones(7), 0]
    write("p.csv", peaks_of(PLAN, truth, trials=20, snr_db=40))
    result = cli("solve p.csv --json --truth", write("t.csv", truth), OPTIONS).json
    assert result["gain_rmse_db"] < 0.2 and "the RMSE leaves out element 8" in result["warnings"]


def test_every_way_to_mark_trials_gives_one_result(cli, write, peaks_of, gains_of):
    peaks = peaks_of(PLAN, gains_of(8), trials=3, snr_db=30)
    expected = cli("solve --trials 3 --json", write("p.csv", peaks), OPTIONS).json
    cells = [(t + 1, v + 1, peaks[t, v].real, peaks[t, v].imag) for t in range(3) for v in range(8)]
    tables = {
        "by-element.csv": [("trial", "element", "i", "q"), *sorted(cells, key=lambda c: -c[1])],
        "numbered.csv": [("element", "i", "q"), *(cell[1:] for cell in cells)],
        "matrix.csv": peaks.tolist(),
    }
    for name, rows in tables.items():
        with Path(name).open("w", newline="") as file:
            csv.writer(file).writerows(rows)
        assert cli("solve --json", name, OPTIONS).json == expected, name
    assert "does not count the plan's 12" in cli("solve numbered.csv --length 15 --elements 12").err
    assert (
        "has 8 peaks but the plan has 4" in cli("solve by-element.csv --length 7 --elements 4").err
    )
    assert "holds 3 trials" in cli("solve p.csv --trials 2", OPTIONS).err


def test_a_capture_file_brings_its_plan_noise_and_weights(cli, peaks_of, gains_of, ratios, write):
    gains, weights = gains_of(8), gains_of(8, seed=2)
    captured = CapturedPeaks(
        plan=PLAN,
        peaks=peaks_of(PLAN, gains * weights),
        capture="sliding",
        periods=4,
        peak_variance=1e-4,
        applied_weights=weights,
        warnings=("the ADC clipped",),
    )
    save_capture(captured, "c.json")
    result = cli("solve c.json --json").json
    np.testing.assert_allclose(ratios(result), gains / gains[0])
    assert (result["capture"], result["periods"]) == ("sliding", 4)
    assert result["warnings"] == ["the ADC clipped"] and result["elements"][1]["gain_sigma_db"] > 0
    assert cli("solve c.json --json", OPTIONS).json == result
    for conflict in (OPTIONS + " --stride 2", "--capture cyclic", "--periods 1"):
        outcome = cli("solve c.json", conflict)
        assert outcome.status == 2 and "was captured with" in outcome.err
    assert (
        "holds its applied weights" in cli("solve c.json --applied-weights", write("w", gains)).err
    )


def test_a_zero_reference_is_refused_and_another_one_works(cli, write, peaks_of, gains_of):
    gains = gains_of(8)
    write("gain.csv", peaks_of(PLAN, np.r_[0, gains[1:]]))
    write("peak.csv", np.r_[0, gains[1:]])
    for what in ("gain", "peak"):
        outcome = cli(f"solve {what}.csv", OPTIONS)
        assert outcome.status == 2 and f"reference element 1 has zero {what}" in outcome.err
    rows = cli("solve gain.csv --reference 2 --json", OPTIONS).json["elements"]
    assert rows[0]["status"] == "dead"
    assert cli("solve", write("zeros.csv", np.zeros(8)), OPTIONS).status == 1


LINE = OPTIONS + " --line 8 --spacing 0.07"
FAR = " --carrier 2e9 --elevation 90"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "does not hold its plan"),
        ("--length 15 --elements 8 --taps 2", "not primitive"),
        ("--length 7 --elements 8", "V > L"),
        ("--length 15 --offsets 0,3,3", "repeated"),
        (OPTIONS + " --state 0000", "all zeros"),
        (OPTIONS + " --reference 9", "reference element must be.* 1 to 8"),
        (OPTIONS + " --periods 0", "periods"),
        (OPTIONS + " --trials 99999999999", "trials must be"),
        (OPTIONS + " --snr-db 1e9", "--snr-db"),
        (OPTIONS + " --truth absent.csv", "cannot read absent.csv"),
        (OPTIONS + " --corrections c.xlsx", r"end it in \.csv"),
        (OPTIONS + " --corrections p.csv", "would be overwritten"),
        (OPTIONS + " --report same.json", "would be overwritten"),
        (OPTIONS + " --report p.csv/r.html", "cannot write"),
        (OPTIONS + " --report .", "cannot write"),
        (OPTIONS + " --word-width 1", "word width"),
        (OPTIONS + " --phase-step 400", "phase step"),
        (OPTIONS + " --max-boost-db -1", "boost"),
        (OPTIONS + FAR, "--carrier needs the elements' positions"),
        (OPTIONS + " --line 8" + FAR, "--spacing"),
        (OPTIONS + " --grid 3x3 --spacing 1" + FAR, "9 elements but the plan has 8"),
        (OPTIONS + " --grid 4x2 --spacing 1,5" + FAR, "decimal points"),
        (LINE + " --elevation 90", "--carrier"),
        (LINE + " --carrier 2.2 --elevation 90", "not plausible"),
        (LINE + " --carrier 2e9", "needs the probe"),
        (LINE + " --carrier 2e9 --elevation 40", "--azimuth"),
        (LINE + " --carrier 2e9 --azimuth 0 --elevation 100", "-90 to 90"),
        (LINE + FAR + " --probe 0,0,5", "far probe.*or a near one"),
        (LINE + " --carrier 2e9 --probe 0.035,0,0", "from element 5"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(cli, write, gains_of, options, message):
    outcome = cli("solve", write("p.csv", gains_of(8)), "--out same.json", options)
    assert (outcome.status, outcome.out) == (2, "")
    assert re.search(message, outcome.err), outcome.err
    assert [path.name for path in Path().iterdir()] == ["p.csv"]
