"""`arraycal verilog`: write the generator and the receiver as Verilog."""

from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from pathlib import Path

from arraycal.cli.command import Command
from arraycal.cli.output import emit, progress
from arraycal.cli.plan_options import add_plan_options, required_plan
from arraycal.errors import InputError
from arraycal_gateware.commands.options import add_receiver_options, rates_from, receiver_config


def _configure(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder to fill")
    add_plan_options(parser)
    add_receiver_options(parser)
    parser.add_argument(
        "--periods", type=int, default=16, metavar="N", help="the most at run time (default 16)"
    )
    parser.add_argument(
        "--bus", choices=("none", "axi"), help="axi: AXI4-Lite control and AXI4-Stream data"
    )
    generator = parser.add_argument_group("generator").add_mutually_exclusive_group()
    generator.add_argument(
        "--sample-width", type=int, default=16, metavar="BITS", help="of its samples (default 16)"
    )
    generator.add_argument("--chips-only", action="store_true", help="leave the weighting out")


def _run(arguments: Namespace) -> None:
    from arraycal.files.atomic import write_text
    from arraycal_gateware.cores import receiver_design
    from arraycal_gateware.generator.design import generator_design
    from arraycal_gateware.generator.weighting import MAX_WEIGHTED_ELEMENTS

    plan, rates = required_plan(arguments), rates_from(arguments)
    config = receiver_config(arguments, plan, arguments.periods)
    warnings = []
    if config.capture == "sliding" and config.self_start_obstacle:
        warnings.append(config.self_start_obstacle)
    if arguments.bus == "axi" and arguments.chips_only:
        raise InputError("the AXI generator always has its weights: leave --chips-only out")

    progress("generating Verilog; the first time, Yosys takes up to a minute to compile itself")
    if arguments.bus == "axi":
        from arraycal_gateware.axi.export import axi_files

        files = axi_files(config, rates=rates, sample_width=arguments.sample_width)
    else:
        too_many = plan.elements > MAX_WEIGHTED_ELEMENTS
        if too_many and not arguments.chips_only:
            warnings.append(
                f"the weighting stage is limited to {MAX_WEIGHTED_ELEMENTS:,} elements, so the "
                "generator has its chip outputs alone"
            )
        width = None if arguments.chips_only or too_many else arguments.sample_width
        designs = generator_design(plan, width), receiver_design(config, rates)
        files = {f"{design.name}.v": design.verilog for design in designs}

    paths = [arguments.out / name for name in files]
    for path, text in zip(paths, files.values(), strict=True):
        write_text(path, text)
    values = {
        "plan": plan.to_dict(),
        "capture": config.capture,
        "engine": config.engine,
        "peak_width": config.peak_width,
        "timing": asdict(config.timing) | {"latency": config.timing.latency},
        "files": paths,
        "warnings": warnings,
    }
    lines = [
        plan.describe(),
        f"{config.describe()}: {config.peak_width}-bit peaks, the first "
        f"{config.timing.latency:,} clocks after a capture's last chip",
        *(f"wrote {path}" for path in paths),
    ]
    emit(arguments, values, "\n".join(lines))


COMMAND = Command(
    summary="Write the generator and the receiver as Verilog",
    example="arraycal verilog --length 127 --elements 50 --out rtl",
    configure=_configure,
    run=_run,
)
