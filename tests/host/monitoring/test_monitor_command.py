"""`arraycal monitor` on a signal that plain NumPy makes."""

import json
import signal
import subprocess
import sys

import numpy as np
import pytest

from arraycal import Plan, open_recording

PLAN = Plan(63, offsets=[0, 7, 16, 30, 41, 50])
OPTIONS = "--length 63 --offsets 0,7,16,30,41,50 --chip-rate 63e3 --sample-rate 252e3"
OPTIONS += " --interval 0.04"
GAINS = np.exp(1j * np.arange(6) ** 2)
INTERVAL = 40 * 252


def stream(factors):
    """An interval of 40 periods for each row of `factors`, with a carrier that slides."""
    held = np.repeat([PLAN.chips(element) for element in range(1, 7)], 4, axis=1)
    smooth = (held + np.roll(held, 1, axis=1) + np.roll(held, 2, axis=1)) / 3
    samples = np.tile((GAINS * factors) @ smooth, 40).ravel()
    time = np.arange(len(samples)) / 252e3
    noise = np.random.default_rng(0).normal(0, 0.2, (len(samples), 2)) @ [1, 1j]
    return (samples * np.exp(2j * np.pi * (900 * time + 20 * time**2)) + noise).astype("c8")


@pytest.fixture
def story(tmp_path):
    """Element 1 drifts, element 4 dies and returns, and the whole array is off for a while."""
    factors = np.ones((8, 6), complex)
    factors[2:, 0] = np.exp(1j * np.radians(8))
    factors[3:5, 3] = 0
    factors[6] = 0
    samples = stream(factors)
    np.concatenate([samples, samples[:300]]).tofile(tmp_path / "long.cf32")


def test_json_lines_tell_the_story(cli, story):
    outcome = cli("monitor long.cf32 --json --reference 2", OPTIONS)
    assert outcome.status == 0 and "7 of 8 intervals" in outcome.err
    lines = [json.loads(line) for line in outcome.out.splitlines()]
    assert [line["time_s"] for line in lines] == pytest.approx(0.04 * np.arange(8), abs=1e-3)
    found = [(line["interval"], e["element"], e["kind"]) for line in lines for e in line["events"]]
    assert found == [(3, 1, "drifted"), (4, 4, "died"), (6, 4, "returned")]
    assert "no signal" in lines[6]["error"] and lines[6]["elements"] == []
    assert lines[3]["elements"][3]["phase_change_deg"] is None
    last = lines[7]["elements"]
    assert [row["drifted"] for row in last] == [True] + [False] * 5
    np.testing.assert_allclose(
        [row["phase_change_deg"] for row in last], [8, 0, 0, 0, 0, 0], atol=0.6
    )
    assert last[2]["phase_deg"] == pytest.approx(np.degrees(3), abs=0.6)


def test_people_get_a_line_for_each_interval_and_a_plot(cli, story, tmp_path):
    outcome = cli("monitor long.cf32 --plot a.png --start 0.08 --duration 0.16", OPTIONS)
    header, *lines = outcome.out.splitlines()
    assert "drifted" in header
    assert [line.split()[0] for line in lines] == ["0.080", "0.120", "0.160", "0.200"]
    assert lines[1].endswith("element 4 died") and lines[3].endswith("element 4 returned")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_lines_come_as_the_stream_does_and_ctrl_c_keeps_all(tmp_path):
    words = f"monitor - --format cf32 --json --timeout 60 --plot a.svg --record a {OPTIONS}"
    command = [sys.executable, "-m", "arraycal", *words.split()]
    sent = stream(np.ones((3, 6)))[: 2 * INTERVAL + 500]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=tmp_path, **pipes) as process:
        for number, samples in enumerate(np.split(sent, [INTERVAL + 500]), 1):
            process.stdin.write(samples.tobytes())
            process.stdin.flush()
            assert json.loads(process.stdout.readline())["interval"] == number
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0 and b"2 of 2 intervals" in process.stderr.read()
    assert (tmp_path / "a.svg").exists()
    assert open_recording(tmp_path / "a").sample_count == len(sent)


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ("--interval 0.001", 2, "at least 0.003 s (--interval)"),
        ("--interval 5", 2, "shorten it (--interval)"),
        ("--drift-deg -1", 2, "(--drift-deg)"),
        ("--reference 7", 2, "the reference element"),
        ("--plot a.txt", 2, "must end in"),
        ("--chip-rate 200e3", 2, "samples"),
        ("--start 0.24 --duration 0.04 --plot a.png", 1, "no interval gave a result"),
    ],
)
def test_refusals(cli, story, tmp_path, options, status, message):
    outcome = cli("monitor long.cf32", OPTIONS, options)
    assert outcome.status == status and message in outcome.err
    assert not (tmp_path / "a.png").exists()
