"""`calibrate` from a pipe or a radio, as a user runs it."""

import json
import signal
import socket
import subprocess
import time

import numpy as np
import pytest

from arraycal import Recording, record

TUNE = "--carrier 915e6 --settle 0.02 --json"


def start(air, *words):
    command = [*air.command, *" ".join(map(str, words)).split()]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )


def test_per_element_waveforms_calibrate_and_then_measure_flat(cli, air):
    plan = "--length 127 --offsets 0,9,20,33,43,55,69,80,95,107"
    rng = np.random.default_rng(11)
    true = 10 ** (rng.uniform(-3, 3, 10) / 20) * np.exp(2j * np.pi * rng.random(10))

    def calibrate(transmit="", receive=""):
        made = cli(
            "waveform --per-element --samples 4096 --sample-rate 2e6 --json --out tx.npy",
            plan,
            transmit,
        ).json
        rows = np.load("tx.npy")
        assert rows.shape == (10, 4096)
        looped = np.tile(true @ rows, 12)[777:]
        looped *= np.exp(2j * np.pi * 3100 / 2e6 * np.arange(len(looped)))
        energy = np.mean(np.abs(true[:, None] * rows) ** 2) * len(looped)
        noise = rng.normal(0, np.sqrt(energy / 10**4.5 / 2), (len(looped), 2)) @ [1, 1j]
        process = start(
            air,
            "calibrate - --format cf32 --sample-rate 2e6 --reference mean --json",
            plan,
            "--chip-rate",
            made["chip_rate_hz"],
            receive,
        )
        out, err = process.communicate((looped + noise).astype("c8").tobytes(), timeout=120)
        assert process.returncode == 0, err
        result = json.loads(out)
        assert result["warnings"] == []
        return np.array([[row["gain_db"], row["phase_deg"]] for row in result["elements"]]).T

    gain_db, phase_deg = calibrate(receive="--corrections c.csv")
    ratio = 10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg)) / true
    error = np.log(ratio / ratio.mean())
    assert np.degrees(np.sqrt(np.mean([error.real**2, error.imag**2], axis=1))).max() < 0.5
    gain_db, phase_deg = calibrate(transmit="--gains c.csv")
    assert np.sqrt(np.mean(phase_deg**2)) < 0.8 and np.abs(gain_db).max() < 0.3


def test_it_tunes_below_the_carrier_and_its_record_gives_the_same_result(cli, air, rtl_server):
    commands = []
    url = rtl_server(air.cu8(if_hz=40e3), "loop", commands=commands)
    options = "--if-frequency 40e3 --gain 20.7 --duration 0.15 --record kept.sigmf-meta"
    result = cli("calibrate", url, air.options, TUNE, options).json
    air.check(result)
    assert result["warnings"] == [] and (1, 914_960_000) in commands and (4, 207) in commands
    assert np.fromfile("kept.sigmf-data", "u1").tobytes() == air.cu8(if_hz=40e3)[10_000:85_000]
    again = cli("calibrate kept.sigmf-meta --length 63 --offsets 0,7,16,30,41 --json").json
    for row, same in zip(result["elements"], again["elements"], strict=True):
        assert same["phase_deg"] == pytest.approx(row["phase_deg"], abs=0.02)


def test_it_listens_only_until_the_accuracy_is_reached(cli, air, rtl_server):
    result = cli(
        "calibrate", rtl_server(air.cu8(), "loop"), air.options, TUNE, "--phase-rmse-deg 0.3"
    ).json
    air.check(result, within_deg=1.2)
    assert result["periods"] < 2000


@pytest.mark.parametrize(
    ("then", "warning"), [("close", "closed the connection"), ("stall", "stalled")]
)
def test_a_stream_that_fails_keeps_what_was_measured(cli, air, rtl_server, then, warning):
    result = cli("calibrate", rtl_server(air.cu8(), then), air.options, TUNE, "--timeout 0.5").json
    air.check(result)
    assert len(result["warnings"]) == 1 and warning in result["warnings"][0]


def test_a_refusal_names_the_stall_and_keeps_the_record(cli, air, rtl_server, tmp_path):
    noise = np.random.default_rng(0).normal(128, 20, 40_000).astype("u1").tobytes()
    outcome = cli(
        "calibrate", rtl_server(noise, "stall"), air.options, TUNE, "--timeout 0.5 --record a"
    )
    assert outcome.status == 1 and "no signal" in outcome.err and "stalled" in outcome.err
    assert (tmp_path / "a.sigmf-data").stat().st_size == 30_000


@pytest.mark.parametrize(
    "number", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.slow)]
)
def test_ctrl_c_keeps_what_was_measured(air, tmp_path, number):
    data = air.samples(periods=800).tobytes()  # More than a pipe holds, so it is being read.
    process = start(
        air, "calibrate - --format cf32 --json --timeout 60 --record", tmp_path / "a", air.options
    )
    with process:
        process.stdin.write(data)
        process.stdin.flush()
        deadline = time.monotonic() + 60
        while sum(path.stat().st_size for path in tmp_path.glob(".*-data")) < len(data):
            assert time.monotonic() < deadline
            time.sleep(0.05)
        process.send_signal(number)
        result = json.loads(process.stdout.read())
        assert process.wait(60) == 0 and b"Traceback" not in process.stderr.read()
    air.check(result)
    assert "interrupted" in result["warnings"][0]
    assert (tmp_path / "a.sigmf-data").read_bytes() == data


@pytest.mark.parametrize(
    ("centre_hz", "if_hz", "warnings"),
    [(914.92e6, 80e3, 0), (70e6, 0, 0), (914.91e6, 0, 1)],
    ids=["tuned aside", "behind a converter", "a rough carrier"],
)
def test_a_files_centre_frequency_gives_the_if(cli, air, centre_hz, if_hz, warnings):
    with record(
        Recording.from_array(air.samples(if_hz=if_hz), air.rate_hz), "a", centre_hz=centre_hz
    ) as kept:
        list(kept.blocks())
    result = cli("calibrate a.sigmf-meta --carrier 915e6 --search-hz 5e3 --json", air.options).json
    air.check(result)
    assert result["frequency_offset_hz"] == pytest.approx(1230, abs=5)
    assert len(result["warnings"]) == warnings


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("{url}", "add --carrier"),
        ("{url} --carrier 915e6", "start rtl_tcp"),
        ("{url} --carrier 5.8e9", "below 4.29 GHz"),
        ("{url} --carrier 915e6 --channel 2", "(--channel)"),
        ("{url} --carrier 915e6 --format ci16", "(--format)"),
        ("{url} --carrier 915e6 --settle -1", "(--settle)"),
        ("rtl_tcp://127.0.0.1:99999 --carrier 915e6", "is not an address"),
        ("rtl_tcp:// --carrier 915e6", "is not an address"),
        ("nothing://here --carrier 915e6", "rtl_tcp://, soapy://"),
        ("-", "(--format)"),
        ("- --format cf32 --gain 3", "(--gain)"),
        ("two.npy", "from 1 to 2 (--channel)"),
        ("two.npy --gain 3", "is for a radio"),
        ("a.sigmf-data --record a", "named twice"),
        ("two.npy --channel 1 --record a --out a.sigmf-meta", "named twice"),
    ],
)
def test_bad_options_name_the_fix(cli, air, words, message):
    np.save("two.npy", np.ones((2, 9), complex))
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        url = f"rtl_tcp://127.0.0.1:{unanswered.getsockname()[1]}"
        outcome = cli("calibrate", words.format(url=url), air.options)
    assert outcome.status == 2 and message in outcome.err
