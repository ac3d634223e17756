"""iCE40 and ECP5 bitstreams: Amaranth's own commands, run with the YoWASP tools."""

import json
from collections.abc import Callable

from arraycal.errors import NoResultError
from arraycal.files.atomic import write_text
from arraycal_boards.flows.project import NAME, UNTIMED_PINS, FlowResult, Job, bitstream_name
from arraycal_boards.toolchain.resources import read_fmax_mhz, read_placement, read_synthesis
from arraycal_boards.toolchain.steps import run_if_changed
from arraycal_boards.toolchain.tools import bundled_versions, run_bundled

_NETLIST = f"{NAME}.json"
_CELLS = f"{NAME}.cells.json"
_REPORT = f"{NAME}.report.json"
_SEED = f"{NAME}.seed"
_ROUTER_LOG = f"{NAME}.tim"
_CONSTRAINTS = {"ice40": f"{NAME}.pcf", "ecp5": f"{NAME}.lpf"}
_ROUTED = {"ice40": f"{NAME}.asc", "ecp5": f"{NAME}.config"}

# Seeds differ by several per cent, so another is worth trying only above this part of the clock.
_NEAR_MISS = 0.9

# Adders that follow a multiplier are kept out of the iCE40's DSP blocks, by turning them into carry
# chains first. Yosys 0.71 drops one product when it packs `a * b + c * d` with both products
# registered, and nextpnr would not time an adder inside the block.
_ICE40_SYNTHESIS = {
    "script_after_read": f"synth_ice40 -top {NAME} -run :coarse; opt_clean; wreduce; "
    "alumacc t:$mul %co4 t:$add %i",
    "synth_opts": "-dsp -run coarse:",
}


def build_lattice(job: Job) -> FlowResult:
    """Synthesise, then place and route, then pack the design if it meets timing."""
    family, directory = job.family, job.directory
    files = job.write_project(
        **(_ICE40_SYNTHESIS if family == "ice40" else {}),
        script_after_synth=f"tee -o {_CELLS} stat -json",
        nextpnr_opts=f"--freq {job.clock_mhz}",
    )
    yosys, nextpnr, packer = json.loads(files[f"build_{NAME}.json"])["commands"]

    sources = [name for name in files if name.endswith((".v", ".il", ".ys"))]
    ran = _step(job, yosys, lambda: _run(job, "synthesising", yosys), sources, [_NETLIST, _CELLS])
    resources = read_synthesis(directory / _CELLS, family, bundled_versions("yosys"))
    if resources.dsps < job.multipliers:
        raise NoResultError(
            f"Yosys kept {resources.dsps} of the design's {job.multipliers} multipliers, so its "
            f"netlist cannot be trusted: reinstall arraycal, and report {directory / NAME}.rpt"
        )
    if not job.route:
        return FlowResult(resources, ran)

    inputs, routed = [_NETLIST, _CONSTRAINTS[family]], _ROUTED[family]
    settings, outputs = [*nextpnr, *map(str, job.seeds)], [routed, _REPORT, _SEED, _ROUTER_LOG]
    try:
        ran |= _step(job, settings, lambda: _route(job, nextpnr), inputs, outputs)
    except NoResultError:
        if obstacle := job.size_obstacle(_ROUTER_LOG):
            return FlowResult(resources, True, obstacle=obstacle)
        raise
    tools = bundled_versions("yosys", nextpnr[0], packer[0])
    resources = read_placement(directory / _REPORT, resources, family, tools)
    seed = int((directory / _SEED).read_text())
    if obstacle := job.timing_obstacle(resources.fmax_mhz, _ROUTER_LOG):
        return FlowResult(resources, ran, seed=seed, obstacle=obstacle)
    bitstream = bitstream_name(family)
    ran |= _step(job, packer, lambda: _run(job, "packing", packer), [routed], [bitstream])
    return FlowResult(resources, ran, has_bitstream=True, seed=seed, untimed=(UNTIMED_PINS,))


def _route(job: Job, nextpnr: list[str]) -> None:
    """Try each seed in turn, until timing is met or is clearly out of reach."""
    for seed in job.seeds:
        options = ["--seed", str(seed), "--timing-allow-fail", "--report", _REPORT]
        _run(job, f"placing and routing from seed {seed}", [*nextpnr, *options])
        # The log is an output of this step, since only it tells of hold violations.
        (job.directory / _ROUTER_LOG).touch()
        write_text(job.directory / _SEED, f"{seed}\n")
        fmax_mhz = read_fmax_mhz(job.directory / _REPORT) or 0.0
        if not _NEAR_MISS * job.clock_mhz <= fmax_mhz < job.clock_mhz:
            return
        job.progress(f"that reached {fmax_mhz:.2f} MHz of {job.clock_mhz:g}")


def _run(job: Job, news: str, command: list[str]) -> None:
    job.progress(f"{news} with {command[0]}")
    run_bundled(command[0], command[1:], job.directory, job.progress)


def _step(
    job: Job, command: list[str], action: Callable[[], None], inputs: list[str], outputs: list[str]
) -> bool:
    settings = (command, bundled_versions(command[0]))
    return run_if_changed(
        command[0], job.directory, action, settings=settings, inputs=inputs, outputs=outputs
    )
