"""Xilinx 7-series builds: always a Vivado project, and a bitstream where a router is installed."""

import re
import shutil
from collections.abc import Sequence
from dataclasses import replace

from amaranth.build import Platform

from arraycal.errors import NoResultError
from arraycal.files.atomic import write_text
from arraycal_boards.flows.project import NAME, UNTIMED_PINS, FlowResult, Job, bitstream_name
from arraycal_boards.toolchain import openxc7
from arraycal_boards.toolchain.resources import (
    Resources,
    read_placement,
    read_router_log,
    read_vivado_utilisation,
)
from arraycal_boards.toolchain.steps import run_if_changed
from arraycal_boards.toolchain.synthesis import synthesise_files
from arraycal_boards.toolchain.tools import ask, installed, run_tool

_BITSTREAM = bitstream_name("xilinx")
_VIVADO_ARGUMENTS = ("-mode", "batch", "-nolog", "-nojournal", "-source", f"{NAME}.tcl")
_OPEN_CONSTRAINTS = f"{NAME}.nextpnr.xdc"
_REPORT = f"{NAME}.report.json"

# The old fork's timing model has only LUTs, carry chains and the fabric's flip-flops.
_UNTIMED_BY_THE_FORK = ("paths into and out of block RAM", "hold times")
_ADC_REGISTERS_WARNING = (
    "this nextpnr-xilinx leaves the ADC's input registers in the fabric, not at the pins, so their "
    "delays differ from bit to bit and from build to build"
)

# Left to itself, Vivado writes a bitstream whether or not timing is met.
_TIMING_CHECK = """\
phys_opt_design
set setup_ns [get_property SLACK [get_timing_paths -setup]]
set hold_ns [get_property SLACK [get_timing_paths -hold]]
puts "arraycal: setup slack $setup_ns ns"
if {$setup_ns < 0 || $hold_ns < 0} {
    report_timing_summary -max_paths 10 -file arraycal_timing.rpt
    puts "ERROR: timing is not met: setup slack $setup_ns ns, hold slack $hold_ns ns"
    exit 1
}"""


def build_xilinx(job: Job) -> FlowResult:
    """Write the project and count its cells, then run Vivado, or else nextpnr-xilinx."""
    files = job.write_project(script_after_route=_TIMING_CHECK)
    write_text(job.directory / _OPEN_CONSTRAINTS, _open_constraints(job.platform))
    sources = [name for name in files if name.endswith(".v")]
    # Until October 2026 the open tools set up an inferred DSP block so that its products were
    # wrong, and they still do not time a registered one. Vivado starts from the Verilog instead.
    resources, ran = synthesise_files(
        sources, NAME, "xilinx", job.directory, job.progress, dsps=False
    )
    if not job.route:
        return FlowResult(resources, ran)
    if shutil.which("vivado"):
        outcome = _run_vivado(job, resources, [*sources, f"{NAME}.xdc", f"{NAME}.tcl"])
    elif missing := [tool for tool in openxc7.TOOLS if not shutil.which(tool)]:
        obstacle = (
            f"no bitstream was made: the PATH has neither vivado nor {missing[0]}. The project is "
            f"complete. To finish, run `vivado -mode batch -source {NAME}.tcl` in {job.directory}, "
            f"or put Vivado or {openxc7.INSTALL} on the PATH and build again. If the project is "
            "all that you need, build with no routing"
        )
        return FlowResult(resources, ran, obstacle=obstacle)
    else:
        outcome = _run_open_tools(job, resources)
    return replace(outcome, ran=ran or outcome.ran)


def _run_vivado(job: Job, synthesis: Resources, inputs: list[str]) -> FlowResult:
    version = ask("vivado", "-version").strip().partition("\n")[0] or "unknown"
    log = "vivado.log"
    ran = _step(job, ["vivado", *_VIVADO_ARGUMENTS], version, inputs, [_BITSTREAM, log])
    slack = re.search(r"^arraycal: setup slack (-?[\d.]+) ns", job.read_log(log), re.MULTILINE)
    resources = replace(
        read_vivado_utilisation(job.read_log(f"{NAME}_utilization_place.rpt"), synthesis),
        fmax_mhz=1e3 / (1e3 / job.clock_mhz - float(slack[1])) if slack else None,
        tools=synthesis.tools | {"vivado": version},
    )
    # The script has judged the slack itself: all that is left is to see that it did.
    if not slack:
        return FlowResult(resources, ran, obstacle=job.timing_obstacle(None, log))
    return FlowResult(resources, ran, has_bitstream=True, untimed=(UNTIMED_PINS,))


def _run_open_tools(job: Job, synthesis: Resources) -> FlowResult:
    router, part = openxc7.Router.find(), openxc7.XrayPart.of(job.platform)
    warnings, untimed = router.check_release(), [UNTIMED_PINS]
    if not router.is_successor:
        warnings.append(_ADC_REGISTERS_WARNING)
        untimed += _UNTIMED_BY_THE_FORK
    part_file, log, seed = router.part_file(part), f"{openxc7.ROUTER}.log", job.seeds[0]
    netlist, fasm, frames = (f"{NAME}.{suffix}" for suffix in ("json", "fasm", "frames"))

    route = [
        *(openxc7.ROUTER, *router.design_options(part, _OPEN_CONSTRAINTS, fasm)),
        *("--json", netlist, "--seed", seed, "--freq", job.clock_mhz, "--timing-allow-fail"),
        *(["--report", _REPORT] if router.is_successor else []),
    ]
    outputs = [fasm, log, *([_REPORT] if router.is_successor else [])]
    try:
        ran = _step(job, route, router.version, [netlist, _OPEN_CONSTRAINTS], outputs)
    except NoResultError:
        if obstacle := job.size_obstacle(log):
            return FlowResult(synthesis, True, obstacle=obstacle)
        raise
    tools = synthesis.tools | {openxc7.ROUTER: router.version}
    if router.is_successor:
        resources = read_placement(job.directory / _REPORT, synthesis, "xilinx", tools)
    else:
        resources = read_router_log(job.read_log(log), synthesis, "xilinx", tools)
    outcome = FlowResult(
        resources, ran, seed=seed, untimed=tuple(untimed), warnings=tuple(warnings)
    )
    if obstacle := job.timing_obstacle(resources.fmax_mhz, log):
        return replace(outcome, obstacle=obstacle)

    assemble = ["fasm2frames", "--part", part.name, "--db-root", part_file.parents[1], fasm, frames]
    pack = ["xc7frames2bit", "--part_file", part_file, "--part_name", part.name]
    pack += ["--frm_file", frames, "--output_file", _BITSTREAM]
    ran |= _step(job, assemble, router.version, [fasm], [frames])
    ran |= _step(job, pack, router.version, [frames], [_BITSTREAM])
    return replace(outcome, ran=ran, has_bitstream=True)


def _step(
    job: Job, words: Sequence[object], version: str, inputs: list[str], outputs: list[str]
) -> bool:
    tool, *arguments = map(str, words)
    command = [installed(tool), *arguments]

    def run() -> None:
        job.progress(f"running {tool}")
        run_tool(tool, command, job.directory)

    return run_if_changed(
        tool, job.directory, run, settings=(command, version), inputs=inputs, outputs=outputs
    )


def _open_constraints(platform: Platform) -> str:
    """The pins alone: nextpnr-xilinx reads only a little of the language that Vivado does."""
    return "".join(
        f"set_property {key} {value} [get_ports {{{port}}}]\n"
        for port, pin, attributes in platform.iter_port_constraints_bits()
        for key, value in {"LOC": pin, **attributes}.items()
    )
