"""What a design costs, read from the reports of Yosys and nextpnr."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Literal

Family = Literal["ecp5", "ice40", "xilinx"]

# For each kind of resource, how many of it one cell of a matching type occupies. Carry cells,
# shift registers and distributed RAM count as the LUTs that they take.
_COST: dict[Family, dict[str, dict[str, int]]] = {
    "ecp5": {
        "luts": {"TRELLIS_COMB": 1, "LUT4": 1, "CCU2C": 2, "TRELLIS_DPR16X4": 4},
        "flip_flops": {"TRELLIS_FF": 1},
        "ram_blocks": {"DP16KD": 1, "PDPW16KD": 1},
        "dsps": {"MULT18X18D": 1},
    },
    "ice40": {
        "luts": {"ICESTORM_LC": 1, "SB_LUT4": 1},
        "flip_flops": {"SB_DFF*": 1},
        "ram_blocks": {"ICESTORM_RAM": 1, "SB_RAM40_4K*": 1},
        "dsps": {"ICESTORM_DSP": 1, "SB_MAC16": 1},
    },
    "xilinx": {
        "luts": {
            "SLICE_LUTX": 1,
            "LUT[1-6]": 1,
            "INV": 1,
            "SRL*": 1,
            "RAM32M": 4,
            "RAM64M": 4,
            "RAM32X1S": 1,
            "RAM64X1S": 1,
            "RAM128X1S": 2,
            "RAM256X1S": 4,
            "RAM32X1D": 2,
            "RAM64X1D": 2,
            "RAM128X1D": 4,
        },
        "flip_flops": {"SLICE_FFX": 1, "FD[RSCP]E*": 1},
        "ram_blocks": {"RAMB18E1*": 1, "RAMB36E1*": 2},
        "dsps": {"DSP48E1*": 1},
    },
}

# Each resource's row in Vivado's report, and how many of the resource one of those is.
_VIVADO_ROWS = {
    "luts": ("Slice LUTs", 1),
    "flip_flops": ("Slice Registers", 1),
    "ram_blocks": ("Block RAM Tile", 2),
    "dsps": ("DSPs", 1),
}


@dataclass(frozen=True)
class Resources:
    """The size and speed of one design.

    Attributes:
        luts: After nextpnr, ECP5 TRELLIS_COMB cells, iCE40 logic cells or Xilinx SLICE_LUTX cells,
            of which a six-input LUT has room for two. After Yosys alone, LUTs with those that
            carry chains (ECP5), shift registers and distributed RAM take.
        flip_flops: Registers in the fabric.
        ram_blocks: Blocks of 18 kbit (ECP5, Xilinx) or 4 kbit (iCE40).
        dsps: Hard multipliers.
        cells: The count of every cell type that is used.
        tools: The release of each tool that ran.
        fmax_mhz: The slowest clock's limit; None unless the design was routed.
        available: What the part holds of the first four; empty after Yosys alone.
    """

    luts: int
    flip_flops: int
    ram_blocks: int
    dsps: int
    cells: dict[str, int]
    tools: dict[str, str]
    fmax_mhz: float | None = None
    available: dict[str, int] = field(default_factory=dict)


def read_synthesis(statistics: Path, family: Family, tools: dict[str, str]) -> Resources:
    """The resources in the output of Yosys's `stat -json`."""
    counts = json.loads(statistics.read_text())["design"]["num_cells_by_type"]
    cells = {name: count for name, count in counts.items() if not name.startswith("$scopeinfo")}
    return Resources(**_totals(cells, family), cells=cells, tools=tools)  # type: ignore[arg-type]


def read_placement(
    report: Path, synthesis: Resources, family: Family, tools: dict[str, str]
) -> Resources:
    """The resources and speed in the output of nextpnr's `--report`."""
    entries = json.loads(report.read_text())["utilization"]
    usage = {name: (entry["used"], entry["available"]) for name, entry in entries.items()}
    return _placed(usage, synthesis, family, tools, read_fmax_mhz(report))


def read_router_log(
    log: str, synthesis: Resources, family: Family, tools: dict[str, str]
) -> Resources:
    """The same as `read_placement`, from the log of a nextpnr that may have no `--report`."""
    # Each clock is reported after placement and again after routing; the later figure stays.
    limits = dict(re.findall(r"Max frequency for clock +'(.*)': (\d+\.\d+) MHz", log))
    fmax_mhz = min(map(float, limits.values()), default=None)
    if usage := logged_usage(log):
        return _placed(usage, synthesis, family, tools, fmax_mhz)
    return replace(synthesis, tools=tools, fmax_mhz=fmax_mhz)


def logged_usage(log: str) -> dict[str, tuple[int, int]]:
    """For each type of cell in nextpnr's log, how many are used and how many the part has."""
    rows = re.findall(r"^Info:\s+(\w+):\s+(\d+)/\s*(\d+)", log, re.MULTILINE)
    return {cell: (int(used), int(there)) for cell, used, there in rows}


def read_vivado_utilisation(report: str, synthesis: Resources) -> Resources:
    """The resources in the text of `report_utilization`, or `synthesis` if they are not there."""
    used, available = {}, {}
    for resource, (label, size) in _VIVADO_ROWS.items():
        # Releases differ in the columns between "Used" and the last two, "Available" and "Util%".
        pattern = rf"^\| {label}\*? +\| +(\d+(?:\.5)?) \|.*\| +(\d+) \|[^|]*\|\s*$"
        if not (row := re.search(pattern, report, re.MULTILINE)):
            return synthesis
        used[resource], available[resource] = (round(size * float(n)) for n in row.groups())
    return replace(synthesis, **used, available=available)  # type: ignore[arg-type]


def read_fmax_mhz(report: Path) -> float | None:
    """The slowest clock's limit in the output of nextpnr's `--report`, if it was routed."""
    clocks = json.loads(report.read_text())["fmax"].values()
    return min((clock["achieved"] for clock in clocks), default=None)


def _placed(
    usage: Mapping[str, tuple[int, int]],
    synthesis: Resources,
    family: Family,
    tools: dict[str, str],
    fmax_mhz: float | None,
) -> Resources:
    cells = {name: count for name, (count, _) in usage.items() if count}
    used = _totals(cells, family)
    # A Xilinx RAMB36 is the same silicon as two RAMB18s, which are counted already.
    sites = {name: there for name, (_, there) in usage.items() if not name.startswith("RAMB36")}
    available = _totals(sites, family)
    if family == "ice40":
        # nextpnr counts only logic cells, each of which is one LUT and one flip-flop.
        used["flip_flops"], available["flip_flops"] = synthesis.flip_flops, available["luts"]
    return Resources(**used, cells=cells, tools=tools, fmax_mhz=fmax_mhz, available=available)


def _totals(cells: Mapping[str, int], family: Family) -> dict[str, int]:
    return {
        resource: sum(
            count * cost
            for pattern, cost in costs.items()
            for name, count in cells.items()
            if fnmatchcase(name, pattern)
        )
        for resource, costs in _COST[family].items()
    }
