"""Mapping Verilog files to the cells of an FPGA family, with Yosys."""

from collections.abc import Sequence
from pathlib import Path

from arraycal.progress import Progress
from arraycal_boards.toolchain.resources import Family, Resources, read_synthesis
from arraycal_boards.toolchain.steps import run_if_changed
from arraycal_boards.toolchain.tools import bundled_versions, run_bundled

SYNTHESIS_COMMANDS = {
    "ecp5": "synth_ecp5",
    "ice40": "synth_ice40 -dsp",
    "xilinx": "synth_xilinx -flatten -abc9 -family xc7",
}


def synthesise_files(
    sources: Sequence[str],
    top: str,
    family: Family,
    directory: Path,
    progress: Progress,
    *,
    dsps: bool = True,
) -> tuple[Resources, bool]:
    """Write the netlist `<top>.json`. Returns its cells, and whether Yosys had to run.

    Without `dsps`, a Xilinx or ECP5 netlist has its multipliers in LUTs.
    """
    command = SYNTHESIS_COMMANDS[family] + ("" if dsps else " -nodsp")
    cells = f"{top}.cells.json"
    # nextpnr-xilinx cannot place the cells that only record the hierarchy or rename a wire.
    script = (
        f"read_verilog {' '.join(sources)}; {command} -top {top}; delete t:$scopeinfo; "
        f"simplemap t:$buf; write_json {top}.json; tee -o {cells} stat -json"
    )
    tools = bundled_versions("yosys")

    def run() -> None:
        progress("synthesising with yosys")
        run_bundled("yosys", ["-p", script], directory, progress)

    outputs = [f"{top}.json", cells]
    ran = run_if_changed(
        "yosys", directory, run, settings=(script, tools), inputs=sources, outputs=outputs
    )
    return read_synthesis(directory / cells, family, tools), ran
