"""The size and speed of a Verilog module on its own, without pins."""

import re
from pathlib import Path

from arraycal.errors import InputError
from arraycal.files.atomic import StrPath, write_text
from arraycal.progress import Progress, silent
from arraycal_boards.toolchain.resources import Family, Resources, read_placement
from arraycal_boards.toolchain.steps import run_if_changed
from arraycal_boards.toolchain.synthesis import SYNTHESIS_COMMANDS, synthesise_files
from arraycal_boards.toolchain.tools import bundled_versions, run_bundled

_ECP5_PART = ("--85k", "--package", "CABGA381")


def synthesise(
    verilog: str, top: str, family: Family, directory: StrPath, *, progress: Progress = silent
) -> Resources:
    """Count the cells that Yosys maps module `top` to.

    Leaves the netlist `<top>.json` and `yosys.log` in `directory`; give each design and family
    its own. Nothing runs if the design and the tool are as they were last time.
    """
    if family not in SYNTHESIS_COMMANDS:
        raise InputError(f"no FPGA family {family!r}: use ecp5, ice40 or xilinx")
    if not re.fullmatch(r"[A-Za-z_]\w*", top, re.ASCII):
        raise InputError(f"{top!r} is not a module name: use letters, digits and underscores")
    folder = Path(directory)
    write_text(folder / f"{top}.v", verilog)
    return synthesise_files([f"{top}.v"], top, family, folder, progress)[0]


def place_and_route(
    verilog: str,
    top: str,
    directory: StrPath,
    *,
    family: Family = "ecp5",
    route: bool = True,
    target_mhz: float = 150.0,
    seed: int = 1,
    speed_grade: int = 6,
    progress: Progress = silent,
) -> Resources:
    """Implement module `top` on an ECP5 85F of `speed_grade` 6, 7 or 8, placed from `seed`.

    The ports get no pins, so paths from and to them are not timed. Missing `target_mhz` is no
    error: read `fmax_mhz`, and the latest run's critical path in `nextpnr-ecp5.log`. With `route`
    false the design is only packed, which gives the same counts much sooner, and no
    `fmax_mhz`.
    """
    if family != "ecp5":
        raise InputError(f"only ECP5 can be routed without pins: use synthesise for {family!r}")
    synthesis = synthesise(verilog, top, family, directory, progress=progress)
    folder = Path(directory)
    # Each grade and seed keeps its own report, so that none is routed twice.
    step = f"nextpnr-ecp5-grade-{speed_grade}-seed-{seed}" if route else "nextpnr-ecp5-packed"
    report = f"{step}.json"
    arguments = [
        *_ECP5_PART,
        *("--speed", str(speed_grade)),
        *("--out-of-context", "--seed", str(seed), "--json", f"{top}.json", "--report", report),
        *(("--freq", str(target_mhz), "--timing-allow-fail") if route else ("--pack-only",)),
    ]
    tools = bundled_versions("yosys", "nextpnr-ecp5")
    run_if_changed(
        step,
        folder,
        lambda: run_bundled("nextpnr-ecp5", arguments, folder, progress),
        settings=(arguments, tools),
        inputs=[f"{top}.json"],
        outputs=[report],
    )
    return read_placement(folder / report, synthesis, family, tools)
