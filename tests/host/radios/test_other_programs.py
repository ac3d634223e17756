"""Live input from programs that we did not write. Every one of them talks on 127.0.0.1 alone."""

import contextlib
import importlib.util
import json
import os
import shutil
import socket
import struct
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest


def needs(present, what):
    """CI installs these, so there their absence is a failure."""
    return pytest.mark.skipif(not present and not os.environ.get("CI"), reason=f"needs {what}")


@needs(shutil.which("rtl_433"), "Debian's rtl-433")
def test_rtl_433_as_the_server(cli, air, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = ["rtl_433", "-c", "0", "-R", "0", "-F", f"rtl_tcp:127.0.0.1:{port}", "-r", "cu8:-"]
    data, log, done = air.cu8(periods=520, if_hz=40e3), tmp_path / "log", threading.Event()

    def feed():
        # It passes on only its latest buffer, so it must be fed at a radio's pace.
        with contextlib.suppress(OSError):
            while not done.wait(0.25):
                server.stdin.write(data)

    with log.open("wb") as file:
        server = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=file, stderr=file, bufsize=0
        )
    feeder = threading.Thread(target=feed)
    feeder.start()
    try:
        options = "--carrier 915e6 --if-frequency 40e3 --gain 20 --duration 0.6 --timeout 30 --json"
        for _ in range(100):
            outcome = cli(f"calibrate rtl_tcp://127.0.0.1:{port}", air.options, options)
            if "cannot connect" not in outcome.err:
                break
            time.sleep(0.1)
    finally:
        done.set()
        server.kill()
        feeder.join()
        server.communicate()
    air.check(outcome.json)
    for heard in ("SET_FREQ with 914960000", "SET_SAMPLE_RATE with 250000", "SET_GAIN with 200"):
        assert heard in log.read_text()


@needs(importlib.util.find_spec("SoapySDR"), "SoapySDR, as docs/radios.md installs it")
def test_soapysdr_with_the_red_pitaya_driver(air, serve):
    data, commands = air.samples(if_hz=40e3).tobytes(), []

    def board(listener, done):
        """The driver opens one connection for its commands, and then one for the samples."""
        with listener.accept()[0] as control, listener.accept()[0] as samples:
            commands.extend(struct.unpack("<3I", control.recv(12, socket.MSG_WAITALL)))
            while not done.wait(0.05):
                samples.sendall(data)

    url = f"soapy://driver=redpitaya,addr=127.0.0.1,port={serve(board)}"
    options = "--carrier 14.04e6 --if-frequency 40e3 --duration 0.4 --timeout 30 --json"
    command = [*air.command, "calibrate", url, *f"{air.options} {options}".split()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    air.check(result := json.loads(done.stdout))
    assert result["warnings"] == []
    # The driver's words for receiving, for 14 MHz, and for 250 kS/s.
    assert commands == [0, 14_000_000, 1 << 28 | 3]


def gnu_radio_python():
    for python in (sys.executable, "/usr/bin/python3"):
        command = [python, "-c", "import gnuradio.channels"]
        if Path(python).exists() and not subprocess.run(command, capture_output=True).returncode:
            return python
    pytest.skip("needs GNU Radio, such as Debian's gnuradio")


@pytest.mark.slow
@pytest.mark.parametrize("shaping", ["", "--rolloff 0.35"])
def test_gnu_radio_loops_the_files_through_its_channel_model(cli, air, shaping):
    python, plan = gnu_radio_python(), "--length 127 --offsets 0,9,20,33,43,55,69,80,95,107"
    rng = np.random.default_rng(5)
    true = 10 ** (rng.uniform(-3, 3, 10) / 20) * np.exp(2j * np.pi * rng.random(10))

    def calibrate(transmit="", receive=""):
        options = "--per-element --samples 4096 --sample-rate 2e6 --out tx.cf32 --json"
        made = cli("waveform", plan, options, shaping, transmit).json
        paths = json.dumps({name: str(g) for name, g in zip(made["files"], true, strict=True)})
        graph = [python, Path(__file__).with_name("flow_graph.py"), paths]
        options = f"--format cf32 --sample-rate 2e6 --chip-rate {made['chip_rate_hz']} {plan}"
        command = [
            *air.command,
            "calibrate",
            "-",
            *f"{options} --duration 0.2 --json {receive}".split(),
        ]
        with subprocess.Popen(graph, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as radio:
            done = subprocess.run(command, stdin=radio.stdout, capture_output=True, timeout=200)
            radio.kill()
        assert done.returncode == 0, done.stderr
        result = json.loads(done.stdout)
        assert result["frequency_offset_hz"] == pytest.approx(0.0031 * 2e6, abs=2)
        assert result["clock_error_ppm"] == pytest.approx(-30, abs=1)
        rows = result["elements"]
        assert {row["status"] for row in rows} == {"ok"}
        return np.array(
            [10 ** (r["gain_db"] / 20) * np.exp(1j * np.radians(r["phase_deg"])) for r in rows]
        )

    measured = calibrate(receive="--corrections c.csv")
    errors = np.log(measured / (true / true[0]))[1:], np.log(calibrate("--gains c.csv"))[1:]
    for error, limit_deg in zip(errors, (0.5, 0.8), strict=True):
        print(f"{shaping}: {np.degrees(np.sqrt(np.mean(error.imag**2))):.3f} degrees RMS")
        assert np.sqrt(np.mean([error.real**2, error.imag**2], axis=1)).max() < np.radians(
            limit_deg
        )
