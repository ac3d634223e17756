"""Calibrates a mismatched array through the AXI generator, and measures its traffic's beam.

The array, the probe and the beam are worked out here, from the samples that leave the Verilog.
"""

import json
from pathlib import Path

import cocotb
import numpy as np
from axi_rig import Rig, pack, settings, unpack
from cocotbext.axi import AxiStreamFrame

import arraycal
from arraycal.cli.main import main
from arraycal.device.registers import GENERATOR

PLAN, FORM, TABLE, FOLDER = (settings()[name] for name in ("plan", "form", "table", "folder"))
BEATS = FORM.beats_per_sample(PLAN)
RANDOM = np.random.default_rng(0)
GAINS = 10 ** (RANDOM.uniform(-3, 3, PLAN.elements) / 20)
GAINS = GAINS * np.exp(2j * np.pi * RANDOM.random(PLAN.elements))
# The elements are in a line, half a wavelength apart. The probe is at broadside, and the beam is
# steered to 25 degrees.
PATHS = np.exp(1j * np.pi * np.arange(PLAN.elements) * np.sin(np.radians(25)))
LEVEL, SNR_DB = 8000, 40


async def radiate(rig, traffic):
    """What the elements radiate (samples, V) for complex `traffic`, and the code's marks."""
    words = np.rint(np.stack([traffic.real, traffic.imag], axis=-1)).astype(int)
    for sample in words:
        await rig.source.send(AxiStreamFrame([pack(b, 16) for b in sample.reshape(BEATS, -1)]))
    packets = [await rig.sink.recv(compact=False) for _ in words]
    sent = [[unpack(beat, 16, 2 * FORM.lanes(PLAN)) for beat in p.tdata] for p in packets]
    return GAINS * (np.reshape(sent, words.shape) @ [1, 1j]), [p.tuser[0] for p in packets]


def steered_traffic(count):
    symbols = 12_000 * np.exp(0.5j * np.pi * (RANDOM.integers(0, 4, count) + 0.5))
    return np.outer(symbols, PATHS.conj())


async def beam_db(rig):
    """The traffic's power along the beam, over that of equal elements at the same total power."""
    await rig.write("mode", 0)
    radiated, _ = await radiate(rig, steered_traffic(PLAN.length))
    ideal = PLAN.elements * np.sum(np.abs(radiated) ** 2)
    return 10 * np.log10(np.sum(np.abs(radiated @ PATHS) ** 2) / ideal)


async def calibrate(rig, name):
    """One noisy period at the probe goes to `arraycal solve`. Returns the phases' RMS."""
    await rig.write("mode", 1)
    radiated, marks = await radiate(rig, steered_traffic(PLAN.length))
    assert np.flatnonzero(marks).tolist() == [0]
    power = np.mean(np.abs(radiated) ** 2) * PLAN.length / 10 ** (SNR_DB / 10)
    noise = RANDOM.normal(0, np.sqrt(power / 2), (PLAN.length, 2)) @ [1, 1j]
    codes = np.array([PLAN.chips(element + 1) for element in range(PLAN.elements)])
    stem = Path(FOLDER, name)
    np.save(f"{stem}.npy", codes @ (radiated.sum(axis=1) + noise))
    options = (
        f"--length {PLAN.length} --elements {PLAN.elements} --capture cyclic --snr-db {SNR_DB}"
    )
    files = ["--corrections", f"{stem}.hex", "--out", f"{stem}.json"]
    assert main(["solve", f"{stem}.npy", *options.split(), *files]) == 0
    return np.sqrt(np.mean(arraycal.load_result(f"{stem}.json").phase_deg ** 2))


@cocotb.test(timeout_time=2, timeout_unit="ms")
async def close_the_loop(dut):
    rig = await Rig(dut, GENERATOR).start(stalling=False)
    if FORM.inject == "level":
        await rig.write("level", LEVEL)
    figures = {"beam_before_db": await beam_db(rig), "before_deg": await calibrate(rig, "before")}
    lines = Path(FOLDER, "before.hex").read_text().splitlines()
    words = [int(line.split()[0], 16) for line in lines if not line.startswith("//")]
    for element, word in enumerate(words, 1):
        await rig.write(TABLE, word, element)
    await rig.write("command", commit=1)
    await radiate(rig, steered_traffic(PLAN.length))
    assert not await rig.read("status")
    figures |= {"beam_after_db": await beam_db(rig), "after_deg": await calibrate(rig, "after")}
    assert not GENERATOR["flags"].unpack(await rig.read("flags"))["saturated"]
    Path(FOLDER, "figures.json").write_text(json.dumps(figures))
