"""The software receiver's time and memory: on a 1 GB recording, and with many elements.

Run `python -m benchmarks.recording`. The recordings are made under build/bench/ and removed again.
"""

import json
import os
import subprocess
import sys
import tempfile
from argparse import ArgumentParser
from pathlib import Path

FOLDER = Path("build/bench")
PLAN = "--length 511 --elements 96 --stride 4 --chip-rate 100e3 --sample-rate 480e3"
PERIOD_BYTES = 511 * 4.8 * 8
# The carrier sweeps through 5 kHz in a gigabyte, so that no batch can reuse the last one's track.
LINK = "--impaired --snr-db 60 --frequency-offset 2500 --drift 20 --wander-deg 2"
# The quickest way found to run the convolution: in single precision, a million samples at a time.
PASS_SAMPLES = 2**20
MAX_MEGABYTES = 500
SIZES = (1_200, 12_000)
MAX_SIZE_RATIO = 15
MAX_LARGE_MEGABYTES = 1_500


def convolution_pass(path: Path) -> None:
    """Read `path`, and convolve it with one period of the code."""
    # Imported late: a child process starts with its parent's peak memory.
    import numpy as np
    from scipy import signal

    chips = 1 - 2.0 * signal.max_len_seq(9)[0]
    code = chips[(np.arange(round(511 * 4.8)) / 4.8).astype(int)][::-1].astype(np.complex64)
    with path.open("rb") as file:
        while len(block := np.fromfile(file, np.complex64, PASS_SAMPLES)):
            signal.oaconvolve(block, code)


def python(*words: object) -> tuple[bytes, float, float]:
    """Run a module: its output, its CPU seconds, and its peak memory in megabytes."""
    with tempfile.TemporaryFile() as output:
        process = subprocess.Popen([sys.executable, "-m", *map(str, words)], stdout=output)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise SystemExit(f"{words[0]} {words[1]} failed")
        output.seek(0)
        megabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
        return output.read(), usage.ru_utime + usage.ru_stime, megabytes


def arraycal(*words: object) -> tuple[dict, float, float]:
    """The same for a command, with its JSON."""
    output, cpu, megabytes = python("arraycal", *words, "--json")
    return json.loads(output), cpu, megabytes


def worst_error_db(result: dict, truth: dict) -> float:
    pairs = zip(result["elements"], truth["elements"], strict=True)
    return max(abs(got["gain_db"] - true["gain_db"]) for got, true in pairs)


def many_elements(folder: str) -> dict[str, float]:
    """The whole command, on 16 periods of a recommended plan at 50 dB."""
    figures = {}
    for elements in SIZES:
        plan, path = Path(folder, "plan.toml"), Path(folder, "many.sigmf-meta")
        options = ("--plan", plan, "--chip-rate", 10e6)
        arraycal("plan", "--elements", elements, "--out", plan)
        truth, *_ = arraycal("waveform", *options, "--impaired", "--snr-db", 50, "--out", path)
        result, cpu, megabytes = arraycal("calibrate", path, *options)
        figures[f"cpu_s_{elements}"], figures[f"megabytes_{elements}"] = cpu, megabytes
        figures[f"worst_error_db_{elements}"] = worst_error_db(result, truth)
    return figures | {"size_ratio": figures[f"cpu_s_{SIZES[1]}"] / figures[f"cpu_s_{SIZES[0]}"]}


def long_recording(folder: str, gigabytes: float) -> dict[str, float]:
    """The command against the convolution, each as a whole program."""
    path, periods = Path(folder, "recording.cf32"), round(gigabytes * 1e9 / PERIOD_BYTES)
    truth, *_ = arraycal("waveform", *f"{PLAN} {LINK} --periods {periods} --out".split(), path)
    result, cpu, megabytes = arraycal("calibrate", path, *PLAN.split())
    pass_cpu = python("benchmarks.recording", "--convolve", path)[1]
    return {
        "gigabytes": path.stat().st_size / 1e9,
        "periods": result["periods"],
        "worst_gain_error_db": worst_error_db(result, truth),
        "peak_megabytes": megabytes,
        "calibrate_cpu_s": cpu,
        "convolution_cpu_s": pass_cpu,
        "cpu_ratio": cpu / pass_cpu,
    }


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=1.0)
    parser.add_argument("--convolve", type=Path, help="only make the pass over this file")
    arguments = parser.parse_args()
    if arguments.convolve:
        return convolution_pass(arguments.convolve)
    FOLDER.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=FOLDER) as folder:
        figures = many_elements(folder) | long_recording(folder, arguments.gigabytes)
    (FOLDER / "recording.json").write_text(json.dumps(figures, indent=2) + "\n")
    for name, value in figures.items():
        print(f"{name:22} {value:12,.3f}")
    for target, met in {
        f"{SIZES[1]:,} elements in {MAX_SIZE_RATIO} times the time of {SIZES[0]:,}": (
            figures["size_ratio"] <= MAX_SIZE_RATIO
        ),
        f"and in {MAX_LARGE_MEGABYTES:,} MB": figures[f"megabytes_{SIZES[1]}"]
        < MAX_LARGE_MEGABYTES,
        "a long recording in one convolution pass": figures["cpu_ratio"] <= 1,
        f"and in {MAX_MEGABYTES} MB": figures["peak_megabytes"] < MAX_MEGABYTES,
    }.items():
        print(f"{target}: {'met' if met else 'MISSED'}")


if __name__ == "__main__":
    main()
