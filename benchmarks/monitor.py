"""Whether `arraycal monitor` keeps up with a stream on one core, in memory that does not grow.

Run `python -m benchmarks.monitor`. Samples are piped in as fast as they are taken. The load is the
command's CPU time over the time that the samples stand for, so it keeps up below 1. It is taken at
the default interval. The memory is taken over short intervals, so that 1,000 need only minutes: it
is the command's own peak, read from Linux's /proc as it prints a line. A tone or bursts in the
samples send the receiver along its careful path, whose load is measured too.
"""

import json
import os
import re
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import IO, NamedTuple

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
USUAL_INTERVAL_S, USUAL_COUNT = 1.0, 60
SHORT_INTERVAL_S, EARLY, LATE = 0.02, 100, 1000
DISTURBED_COUNT = 6
# Both are ten times as strong as all elements together, in power. The bursts come every 3.3 ms.
INTERFERENCE_DB = 10
TONE_HZ = 310e3
BURST_SAMPLES, BURST_SPACING = 200, 2**15
PLAN = FOLDER / "monitor.toml"
# The allocator's own high-water mark creeps by about this much.
MAX_GROWTH = 1.02


class Run(NamedTuple):
    cpu_s: float
    megabytes: list[float]
    refusals: int
    events: int
    phase_rmse_deg: float


def oscillation(frequency_hz: float, count: int) -> np.ndarray:
    """A carrier near that frequency, which makes whole cycles in `count` samples."""
    cycles = round(frequency_hz / SAMPLE_RATE_HZ * count)
    return np.exp(2j * np.pi * cycles / count * np.arange(count))


def signal(interference: str | None = None) -> tuple[bytes, float, np.ndarray]:
    """One seamless loop of 16-bit samples, its chip rate, and the true gains."""
    rng, plan = np.random.default_rng(0), recommend_plan(ELEMENTS)
    save_plan(plan, PLAN)
    waveforms = element_waveforms(plan, SAMPLE_RATE_HZ, samples=BUFFER_SAMPLES)
    gains = 10 ** (rng.uniform(-2, 2, ELEMENTS) / 20) * np.exp(2j * np.pi * rng.random(ELEMENTS))
    samples = np.tile(gains @ waveforms.samples, LOOPS)
    samples *= oscillation(CARRIER_HZ, len(samples))
    strength = samples.std() * 10 ** (INTERFERENCE_DB / 20)
    if interference == "tone":
        samples += strength * oscillation(TONE_HZ, len(samples))
    if interference == "bursts":
        hit = samples.reshape(-1, BURST_SPACING)[:, :BURST_SAMPLES]
        hit += strength * np.exp(2j * np.pi * rng.random(hit.shape))
    rails = samples.view(np.float64) + rng.normal(0, 3, 2 * len(samples))
    return np.rint(400 * rails).astype("<i2").tobytes(), waveforms.chip_rate_hz, gains


def feed(pipe: IO[bytes], loop: bytes) -> None:
    with suppress(BrokenPipeError), pipe:
        while True:
            pipe.write(loop)


def peak_megabytes(process: int) -> float:
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process}/status").read_text())
    return int(found[1]) * 1024 / 1e6 if found else float("nan")


def watch(
    loop: bytes, chip_rate_hz: float, gains: np.ndarray, interval_s: float, count: int
) -> Run:
    """Run the command on one core for `count` intervals."""
    words = (
        f"monitor - --format ci16 --sample-rate {SAMPLE_RATE_HZ} --chip-rate {chip_rate_hz} "
        f"--plan {PLAN} --interval {interval_s} --duration {count * interval_s} "
        "--timeout 600 --json"
    )
    command = [sys.executable, "-m", "arraycal", *words.split()]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert process.stdout is not None
    os.sched_setaffinity(process.pid, {min(os.sched_getaffinity(0))})
    threading.Thread(target=feed, args=(process.stdin, loop), daemon=True).start()
    megabytes, squares, events = [], [], 0
    for line in process.stdout:
        megabytes.append(peak_megabytes(process.pid))
        reading = json.loads(line)
        events += len(reading["events"])
        if reading["error"] is None:
            phasors = np.exp(1j * np.radians([row["phase_deg"] for row in reading["elements"]]))
            squares.append(np.mean(np.angle(phasors * gains[0] / gains, deg=True)[1:] ** 2))
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit("arraycal monitor failed")
    rmse_deg = float(np.sqrt(np.mean(squares)))
    return Run(usage.ru_utime + usage.ru_stime, megabytes, count - len(squares), events, rmse_deg)


def main() -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    stream = signal()
    usual = watch(*stream, USUAL_INTERVAL_S, USUAL_COUNT)
    # One more interval keeps the process there to be measured after the last line that counts.
    short = watch(*stream, SHORT_INTERVAL_S, LATE + 1)
    # Both runs pay the same for each second of samples, and the same for each interval.
    (per_second_s, per_interval_s) = np.linalg.solve(
        [[USUAL_COUNT * USUAL_INTERVAL_S, USUAL_COUNT], [(LATE + 1) * SHORT_INTERVAL_S, LATE + 1]],
        [usual.cpu_s, short.cpu_s],
    )
    early, late = short.megabytes[EARLY - 1], short.megabytes[LATE - 1]
    figures = {
        "load": usual.cpu_s / (USUAL_COUNT * USUAL_INTERVAL_S),
        "cpu_s_per_second": per_second_s,
        "cpu_s_per_interval": per_interval_s,
        "megabytes_at_usual_interval": float(np.nanmax(usual.megabytes)),
        f"megabytes_after_{EARLY}": early,
        f"megabytes_after_{LATE}": late,
        "intervals_with_no_result": usual.refusals + short.refusals,
        "false_events": usual.events + short.events,
        "phase_rmse_deg": usual.phase_rmse_deg,
        "short_phase_rmse_deg": short.phase_rmse_deg,
    }
    for name in ("tone", "bursts"):
        run = watch(*signal(name), USUAL_INTERVAL_S, DISTURBED_COUNT)
        figures[f"load_with_{name}"] = run.cpu_s / (DISTURBED_COUNT * USUAL_INTERVAL_S)
        figures[f"phase_rmse_deg_with_{name}"] = run.phase_rmse_deg
        figures["intervals_with_no_result"] += run.refusals
        figures["false_events"] += run.events
    (FOLDER / "monitor.json").write_text(json.dumps(figures, indent=2) + "\n")
    for name, value in figures.items():
        print(f"{name:28} {value:12,.3f}")
    met = figures["load"] < 1 and late <= MAX_GROWTH * early and not usual.refusals + short.refusals
    print(f"keeps up with 10 MS/s on one core, in steady memory: {'met' if met else 'MISSED'}")


if __name__ == "__main__":
    main()
