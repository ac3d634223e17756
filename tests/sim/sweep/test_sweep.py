import csv
import json
import os
import signal
import socket
import subprocess
import sys

import pytest
from matplotlib.image import imread

from arraycal import InputError, NoResultError
from arraycal_sim.sweep import executors, points, runner
from arraycal_sim.sweep.points import Curve, Point, measure, paper_points
from arraycal_sim.sweep.runner import run_sweep

SMALL = [Point(Curve(15, "sliding"), 12, snr_db, trials=2000) for snr_db in (20, 30, 40)]
STORE_VERSION_1 = """{"format": "arraycal-sweep", "version": 1, "sources": "abc", "points": {
  "sliding, L = 15, V = 12, 20 dB, 2000 trials, seed 0": {"model": [1.5, 9.5], "rtl": null}}}"""


@pytest.fixture(scope="module")
def local_results(tmp_path_factory):
    return run_sweep(SMALL, tmp_path_factory.mktemp("sweep") / "sweep.json", workers=2)


@pytest.fixture
def store(tmp_path, monkeypatch):
    """A stored sweep that has the first point, without its RTL."""
    monkeypatch.setattr(runner, "source_fingerprint", lambda: "abc")
    path = tmp_path / "sweep.json"
    path.write_text(STORE_VERSION_1)
    return path


def test_model_and_rtl_agree_with_theory(local_results):
    for point, (model, rtl) in local_results.items():
        theory = point.curve.theory(point.elements, point.snr_db)
        expected = pytest.approx((theory.gain_rmse_db, theory.phase_rmse_deg), rel=0.05)
        assert model == expected
        assert rtl == expected
        assert model != rtl


def test_dask_gives_the_same_numbers(local_results, tmp_path):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        address = cluster.scheduler_address
        assert run_sweep(SMALL, tmp_path / "sweep.json", scheduler=address) == local_results


def test_a_scheduler_that_does_not_answer_is_named(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(executors, "_CONNECT_TIMEOUT_S", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            run_sweep(SMALL, tmp_path / "sweep.json", scheduler=address)


def test_resumes_from_a_version_1_store(store, local_results):
    results = run_sweep(SMALL[:2], store, rtl=False, workers=1)
    assert results[SMALL[0]] == ((1.5, 9.5), None)
    assert results[SMALL[1]] == (local_results[SMALL[1]].model, None)
    assert len(json.loads(store.read_text())["points"]) == 2


def test_a_stored_point_without_rtl_is_run_again(store, local_results):
    assert run_sweep(SMALL[:1], store, workers=1)[SMALL[0]] == local_results[SMALL[0]]


def test_results_of_other_code_are_not_reused(store, local_results):
    store.write_text(STORE_VERSION_1.replace("abc", "xyz"))
    results = run_sweep(SMALL[:1], store, rtl=False, workers=1)
    assert results[SMALL[0]].model == local_results[SMALL[0]].model


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [('"version": 1', '"version": 2', "upgrade"), ("9.5", "NaN", "damaged"), ("}}}", "", "cut")],
)
def test_a_bad_store_is_refused_and_kept(store, old, new, message):
    store.write_text(text := STORE_VERSION_1.replace(old, new))
    with pytest.raises(InputError, match=f"{message}.*delete it"):
        run_sweep(SMALL, store)
    assert store.read_text() == text


def test_a_mismatch_names_its_point(monkeypatch):
    def differ(*_):
        raise NoResultError("peaks_i differs")

    monkeypatch.setattr(points, "simulate", differ)
    with pytest.raises(NoResultError, match=r"L = 15, V = 12, 20 dB.*peaks_i differs"):
        measure(SMALL[0], rtl=True)


def test_points_have_seeds_of_their_own():
    both = paper_points(100, 0, rtl=True) + paper_points(100, 1, rtl=True)
    assert len({point.experiment().seed for point in both}) == len(both)


def test_points_include_every_reference_row(reference_rows):
    points = paper_points(1, 0, rtl=False)
    assert set(reference_rows) <= {
        (p.curve.length, p.elements, p.curve.kind, p.snr_db) for p in points
    }


def test_command_resumes_after_ctrl_c(cli, tmp_path):
    command = "figures --out figures --trials 100 --no-rtl --workers 1"
    with subprocess.Popen(
        [sys.executable, "-m", "arraycal", *command.split()],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell's background job ignores Ctrl-C, and its children inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as first:
        next(line for line in first.stderr if line.startswith("2 of"))
        os.killpg(first.pid, signal.SIGINT)
        rest = first.stderr.read()
    assert first.returncode == 130
    assert "Traceback" not in rest

    second = cli(command, "--json")
    assert "done already" in second.err
    *pictures, table = second.json["files"]
    assert [imread(picture).shape[:2] for picture in pictures] == [(700, 800)] * 4
    with (tmp_path / table).open() as file:
        rows = list(csv.DictReader(file))
    for row, point in zip(rows, second.json["points"], strict=True):
        assert float(row["float_gain_rmse_db"]) == pytest.approx(
            point["float_gain_rmse_db"], abs=1e-4
        )
        assert point["float_gain_rmse_db"] == pytest.approx(point["theory_gain_rmse_db"], rel=0.5)
        assert (row["rtl_gain_rmse_db"], point["rtl_gain_rmse_db"]) == ("", None)


@pytest.mark.parametrize(
    ("options", "message"),
    [("--trials 0", "trials"), ("--workers 0", "workers"), ("--workers 1 --scheduler x", "both")],
)
def test_command_names_bad_input(cli, options, message):
    outcome = cli(f"figures --out figures {options}")
    assert outcome.status == 2
    assert message in outcome.err


@pytest.mark.slow
def test_the_full_sweep_matches_every_reference_row(cli, reference_rows):
    measured = {
        (row["length"], row["elements"], row["capture"], row["snr_db"]): row
        for row in cli("figures --out figures --json").json["points"]
    }
    for place, expected in reference_rows.items():
        length, elements, capture, _ = place
        tolerance = 0.05 if capture == "sliding" and elements == length else 0.03
        for key in ("gain_rmse_db", "phase_rmse_deg"):
            for source in ("float", "rtl"):
                value = measured[place][f"{source}_{key}"]
                assert value == pytest.approx(expected[key], rel=tolerance), (place, source)
