"""The hold loop's pull-in range, weakest signal and size: `python -m benchmarks.hold`.

The ranges come from the exported receiver's Verilog, with I and Q samples at 4 a chip. Times are in
periods, and frequencies in cycles a period, so the figures hold at any chip rate.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from arraycal import Plan, Rates, recommend_plan
from arraycal.cli.output import table
from arraycal.codes.hadamard import superpose
from arraycal.device.hold import gain_fields
from arraycal.device.rates import PHASE_BITS
from arraycal_boards.toolchain.measure import place_and_route
from arraycal_gateware.config import ReceiverConfig
from arraycal_gateware.cores import receiver_design
from arraycal_gateware.export import to_verilog
from arraycal_gateware.hold.loop import HoldLoop
from arraycal_sim.simulators.compiled import CompiledModel

OUT = Path("build/bench/hold")
PLAN = recommend_plan(96, length=511)
SAMPLES_PER_CHIP = 4
RATES = Rates(SAMPLES_PER_CHIP * 100e3, 0.0, 100e3, "iq")
PERIOD = SAMPLES_PER_CHIP * PLAN.length
TRIALS = 10
# The driver waits this long for a lock, and this much longer covers any pair of folds.
LOCK_PERIODS, HELD_PERIODS = 42, 64
# The loop holds a signal if it says so, and is this near the truth, whole cycles and chips aside.
MOST_CYCLES, MOST_CHIPS = 0.1, 0.25
_FINE_STEPS = 32
_RMS_COUNTS = 300


@dataclass(frozen=True)
class Case:
    """A link. Each trial draws the gains, the timing, the signs and the noise afresh."""

    snr_db: float = 15.0
    cycles: float | None = None
    rate: float = 0.022
    wander_deg: float = 10.0
    clock_ppm: float = 20.0
    gain_octaves: int = 0


def is_held(model: CompiledModel, case: Case, seed: int) -> bool:
    """Run one trial from a reset."""
    random = np.random.default_rng(seed)
    time = np.arange((LOCK_PERIODS + HELD_PERIODS) * PERIOD) / PERIOD
    signs = random.choice([-1, 1], 3)
    start = random.uniform(-0.5, 0.5) if case.cycles is None else signs[0] * case.cycles
    cycles = start + signs[1] * case.rate * time
    advance = random.random() + signs[2] * case.clock_ppm / 1e6 * PLAN.length * time
    walk = random.normal(0, case.wander_deg / 360 / np.sqrt(PERIOD), len(time))

    chips = superpose(PLAN, np.exp(2j * np.pi * random.random(PLAN.elements)))
    fine = np.repeat(chips, _FINE_STEPS)
    # Each sample is the mean over its own part of a chip.
    wave = np.mean([np.roll(fine, -n) for n in range(_FINE_STEPS // SAMPLES_PER_CHIP)], axis=0)
    signal = wave[np.rint((time * PLAN.length + advance) * _FINE_STEPS).astype(int) % len(wave)]
    signal *= np.exp(2j * np.pi * np.cumsum(cycles / PERIOD + walk))
    variance = PERIOD / 10 ** (case.snr_db / 10)
    rails = random.normal([signal.real, signal.imag], np.sqrt(variance / 2))
    i, q = np.rint(rails * _RMS_COUNTS / np.sqrt(variance + PLAN.elements)).astype(int)

    inputs = {f"hold_gains_{name}": gain for name, gain in gain_fields(case.gain_octaves).items()}
    inputs |= {"adc_valid": 1, "shift": 9, "hold": 1, "chip_step": RATES.chip_step, "rst": 0}
    model.run({"rst": 1}, 4)
    outputs = model.run({**inputs, "adc_i": i, "adc_q": q}, len(time))
    late = slice(LOCK_PERIODS * PERIOD, None)
    followed = outputs["hold_frequency"] / 2**PHASE_BITS * PERIOD
    moved = np.cumsum(outputs["hold_chip_step"] / 2**PHASE_BITS)
    errors = (followed - cycles)[late], (moved - advance)[late]
    off_cycles, off_chips = (np.sqrt(np.mean((e - np.rint(e.mean())) ** 2)) for e in errors)
    is_near = off_cycles < MOST_CYCLES and off_chips < MOST_CHIPS
    return bool(outputs["hold_locked"][late].all() and is_near)


def sweep(model: CompiledModel, base: Case, field: str, values: Iterable[float]) -> str:
    """How many trials are held, at each value of one `field`."""
    counts = (
        (value, sum(is_held(model, replace(base, **{field: value}), n) for n in range(TRIALS)))  # type: ignore[arg-type]
        for value in values
    )
    return ", ".join(f"{value:g}: {count}" for value, count in counts)


def ranges() -> str:
    """The table of what is pulled in and held."""
    model = CompiledModel(receiver_design(ReceiverConfig(PLAN, hold=True), RATES))
    orbit, still = Case(), Case(rate=0, wander_deg=0)
    sweeps = [
        ("offset, cycles a period", orbit, "cycles", (0.25, 0.5, 20.4)),
        ("drift, cycles a period squared", orbit, "rate", (0.1, 0.2, 0.3, 0.4, 0.5)),
        ("the same, gain -1", Case(gain_octaves=-1), "rate", (0.03, 0.05, 0.1, 0.2)),
        ("clock error, ppm", orbit, "clock_ppm", (100, 300, 400, 500, 700)),
        ("Ev/N0 a period, dB", orbit, "snr_db", (6, 5, 4, 3, 2)),
        ("the same, gain -1", Case(gain_octaves=-1), "snr_db", (8, 6, 5, 4, 3)),
        ("the same, gain 1", Case(gain_octaves=1), "snr_db", (8, 6, 5, 4, 3)),
        ("the same, still carrier", still, "snr_db", (5, 4, 3, 2)),
    ]
    rows = [(name, sweep(model, *arguments)) for name, *arguments in sweeps]  # type: ignore[arg-type]
    return table(("changed", f"value: trials held, of {TRIALS}"), rows)


def sizes() -> str:
    """The table of the loop's cost on an ECP5, at the paper's rates."""
    rates, plain = Rates(), ReceiverConfig(Plan(511, 500), clocks_per_chip=399)
    held = replace(plain, hold=True)
    config = held.hold_config(rates)
    assert config is not None
    designs = {
        "loop": to_verilog(HoldLoop(config), "hold_loop"),
        "receiver": receiver_design(plain, rates),
        "receiver-with-loop": receiver_design(held, rates),
    }
    rows = []
    for name, design in designs.items():
        cost = place_and_route(design.verilog, design.name, OUT / name)
        counts = (cost.luts, cost.flip_flops, cost.ram_blocks, cost.dsps)
        rows.append((name, *counts, f"{cost.fmax_mhz:.0f}"))
    return table(("design", "LUTs", "flip-flops", "RAM blocks", "DSPs", "Fmax (MHz)"), rows)


def main() -> None:
    """Measure everything, and print both tables."""
    print(ranges(), sizes(), sep="\n\n")


if __name__ == "__main__":
    main()
