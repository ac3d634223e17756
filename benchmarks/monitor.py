"""Whether `arraycal monitor` keeps up with a stream on one core, in memory that does not grow.

Run `python -m benchmarks.monitor`. Samples are piped in as fast as they are taken. The load is the
command's CPU time over the time that the samples stand for, so it keeps up below 1. The memory is
the command's own peak, read from Linux's /proc as it prints each line.
"""

import json
import os
import re
import subprocess
import sys
import threading
from argparse import ArgumentParser
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np

from arraycal import recommend_plan, save_plan
from arraycal_sim import element_waveforms

FOLDER = Path("build/bench")
SAMPLE_RATE_HZ = 10e6
ELEMENTS = 64
BUFFER_SAMPLES = 4096
# The noise repeats only after many intervals, and the carrier makes whole cycles in that time.
LOOPS = 2048
CARRIER_HZ = 7300.0
EARLY, LATE = 100, 1000
# The allocator's own high-water mark creeps by about this much.
MAX_GROWTH = 1.02


def signal(plan_path: Path) -> tuple[bytes, float, np.ndarray]:
    """One seamless loop of 16-bit samples, its chip rate, and the true gains."""
    rng, plan = np.random.default_rng(0), recommend_plan(ELEMENTS)
    save_plan(plan, plan_path)
    waveforms = element_waveforms(plan, SAMPLE_RATE_HZ, samples=BUFFER_SAMPLES)
    gains = 10 ** (rng.uniform(-2, 2, ELEMENTS) / 20) * np.exp(2j * np.pi * rng.random(ELEMENTS))
    samples = np.tile(gains @ waveforms.samples, LOOPS)
    cycles = round(CARRIER_HZ / SAMPLE_RATE_HZ * len(samples))
    samples *= np.exp(2j * np.pi * cycles / len(samples) * np.arange(len(samples)))
    rails = samples.view(np.float64) + rng.normal(0, 3, 2 * len(samples))
    return np.rint(500 * rails).astype("<i2").tobytes(), waveforms.chip_rate_hz, gains


def feed(pipe: IO[bytes], loop: bytes) -> None:
    with suppress(BrokenPipeError), pipe:
        while True:
            pipe.write(loop)


def peak_megabytes(process: int) -> float:
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process}/status").read_text())
    return int(found[1]) * 1024 / 1e6 if found else float("nan")


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--interval", type=float, default=0.1, metavar="SECONDS")
    parser.add_argument("--intervals", type=int, default=LATE)
    arguments = parser.parse_args()
    late, early = arguments.intervals, arguments.intervals * EARLY // LATE
    FOLDER.mkdir(parents=True, exist_ok=True)
    loop, chip_rate_hz, gains = signal(FOLDER / "monitor.toml")
    # One more interval keeps the process there to be measured after the last line that counts.
    duration_s = (late + 1) * arguments.interval
    words = (
        f"monitor - --format ci16 --sample-rate {SAMPLE_RATE_HZ} --chip-rate {chip_rate_hz} "
        f"--plan {FOLDER}/monitor.toml --interval {arguments.interval} --duration {duration_s} "
        f"--timeout 600 --json"
    )
    process = subprocess.Popen(
        [sys.executable, "-m", "arraycal", *words.split()],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    )
    assert process.stdout is not None
    os.sched_setaffinity(process.pid, {min(os.sched_getaffinity(0))})
    threading.Thread(target=feed, args=(process.stdin, loop), daemon=True).start()
    megabytes, squares, events = {}, [], 0
    for count, line in enumerate(process.stdout, 1):
        if count in (early, late):
            megabytes[count] = peak_megabytes(process.pid)
        reading = json.loads(line)
        events += len(reading["events"])
        if reading["error"] is None:
            phasors = np.exp(1j * np.radians([row["phase_deg"] for row in reading["elements"]]))
            squares.append(np.mean(np.angle(phasors * gains[0] / gains, deg=True)[1:] ** 2))
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit("arraycal monitor failed")
    figures = {
        "signal_s": duration_s,
        "cpu_s": usage.ru_utime + usage.ru_stime,
        "load": (usage.ru_utime + usage.ru_stime) / duration_s,
        f"megabytes_after_{early}": megabytes[early],
        f"megabytes_after_{late}": megabytes[late],
        "intervals_with_no_result": late + 1 - len(squares),
        "false_events": events,
        "phase_rmse_deg": float(np.sqrt(np.mean(squares))),
    }
    (FOLDER / "monitor.json").write_text(json.dumps(figures, indent=2) + "\n")
    for name, value in figures.items():
        print(f"{name:26} {value:12,.3f}")
    is_right = len(squares) == late + 1 and not events
    met = is_right and figures["load"] < 1 and megabytes[late] <= MAX_GROWTH * megabytes[early]
    print(f"keeps up with 10 MS/s on one core, in steady memory: {'met' if met else 'MISSED'}")


if __name__ == "__main__":
    main()
