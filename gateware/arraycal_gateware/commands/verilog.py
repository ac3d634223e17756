"""`arraycal verilog`: write the generator and the receiver as Verilog."""

from argparse import ArgumentParser, Namespace
from dataclasses import asdict, fields
from importlib.metadata import entry_points
from pathlib import Path
from typing import TYPE_CHECKING, Any

from arraycal.cli.command import Command
from arraycal.cli.output import emit, progress
from arraycal.cli.plan_options import add_plan_options, required_plan
from arraycal.device.rates import Rates
from arraycal.errors import InputError
from arraycal_gateware.commands.options import add_receiver_options, rates_from, receiver_config

if TYPE_CHECKING:
    from arraycal.codes.plan import Plan
    from arraycal_gateware.config import ReceiverConfig
    from arraycal_gateware.generator.form import GeneratorForm

# A folder of their own keeps the test benches out of a project that takes every `.v` file.
_BENCH_FOLDER = "test_bench"

_Cores = dict[str, tuple[Any, ...]]
"""For the generator and the receiver: the design, and then what it was made from."""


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
    parser.add_argument(
        "--no-test-bench",
        action="store_true",
        help=f"do not write the self-checking test benches to DIR/{_BENCH_FOLDER}",
    )
    group = parser.add_argument_group(
        "generator", "--inject level --correct gives the form that corrects a beam"
    )
    group.add_argument(
        "--inject",
        choices=("weights", "level"),
        default="weights",
        help="what multiplies the codes: a weight for each element (default), or one level for all",
    )
    group.add_argument(
        "--correct", action="store_true", help="multiply traffic and code by each correction"
    )
    group.add_argument(
        "--clocks-per-sample",
        type=int,
        default=1,
        metavar="K",
        help="the elements take turns on a stream, with their corrections in RAM (default 1)",
    )
    group.add_argument(
        "--samples-per-clock",
        type=int,
        default=1,
        metavar="N",
        help="for wide converter buses: up to 16, the earliest in the lowest bits (default 1)",
    )
    size = group.add_mutually_exclusive_group()
    size.add_argument(
        "--sample-width", type=int, default=16, metavar="BITS", help="of its samples (default 16)"
    )
    size.add_argument("--chips-only", action="store_true", help="give the chips, and no samples")


def _generator_form(arguments: Namespace, plan: "Plan") -> "GeneratorForm | None":
    """The form that the options name, or None for a generator with no samples."""
    from arraycal_gateware.generator.form import DEFAULT_FORM, MAX_LANES, GeneratorForm

    given = {field.name: getattr(arguments, field.name) for field in fields(GeneratorForm)}
    form = GeneratorForm(**given)
    if arguments.chips_only:
        if arguments.bus == "axi":
            raise InputError("the AXI generator always has its samples: leave --chips-only out")
        for name, value in given.items():
            if value != getattr(DEFAULT_FORM, name):
                option = name.replace("_", "-")
                raise InputError(f"--{option} needs the samples: leave it or --chips-only out")
        return None
    if form.fits(plan):
        return form
    if form == DEFAULT_FORM:
        return None
    remedy = f"give --clocks-per-sample {-(-plan.elements // MAX_LANES)} or more"
    if plan.elements <= MAX_LANES:
        remedy = f"give --samples-per-clock {MAX_LANES // plan.elements} or less"
    elif form.samples_per_clock > 1:
        remedy += " in place of --samples-per-clock"
    raise InputError(
        f"a generator is limited to {MAX_LANES:,} samples in each clock, and this one would have "
        f"{form.lanes(plan):,}: {remedy}"
    )


def _generator_values(arguments: Namespace, plan: "Plan", form: "GeneratorForm") -> dict[str, Any]:
    return asdict(form) | {
        "sample_width": arguments.sample_width,
        "elements_per_clock": form.elements_per_clock(plan),
        "beats_per_sample": form.beats_per_sample(plan),
        "latency": form.axi_latency if arguments.bus == "axi" else form.latency,
    }


def _generator_lines(arguments: Namespace, generator: dict[str, Any], formula: str) -> list[str]:
    lines = [f"generator: {formula}, {generator['latency']} clocks after the traffic"]
    if not generator["correct"]:
        return [
            *lines,
            "This generator measures the array, but cannot correct its traffic. For one that does, "
            "add --inject level --correct.",
        ]
    axi = arguments.bus == "axi"
    where = "its corrections table" if axi else "correction_i and correction_q"
    width = 16 if axi else arguments.sample_width
    option = "" if width == 16 else f" --word-width {width}"
    return [*lines, f"Load {where} from `arraycal calibrate --corrections FILE.hex{option}`."]


def _export(
    arguments: Namespace,
    config: "ReceiverConfig",
    rates: Rates | None,
    form: "GeneratorForm | None",
) -> tuple[_Cores, dict[str, str]]:
    """The cores, and the text of each file that goes into a user's project."""
    from arraycal_gateware.axi.export import axi_generator_design, core_files
    from arraycal_gateware.cores import axi_receiver_design, receiver_design
    from arraycal_gateware.generator.design import generator_design

    axi, plan, width = arguments.bus == "axi", config.plan, arguments.sample_width
    cores: _Cores = {}
    if form is not None:
        design = (
            axi_generator_design(config, width, form)
            if axi
            else generator_design(plan, width, form)
        )
        cores["generator"] = design, plan, width, form
    elif not axi:
        cores["generator"] = generator_design(plan, None), plan, None
    design = (axi_receiver_design if axi else receiver_design)(config, rates)
    cores["receiver"] = design, config, rates
    designs = [design for design, *_ in cores.values()]
    if axi:
        return cores, core_files(config, designs)
    return cores, {f"{design.name}.v": design.verilog for design in designs}


def _test_benches(cores: _Cores, warnings: list[str]) -> dict[str, str]:
    """The files of each core's test bench. A core that cannot have one gets a warning."""
    # The golden model is in a package that this one may not import.
    writers = entry_points(group="arraycal.test_benches")
    files: dict[str, str] = {}
    for role, made_from in cores.items():
        if role not in writers.names:
            warnings.append(f"the {role} has no test bench: install arraycal again to get one")
            continue
        try:
            files |= writers[role].load()(*made_from).files
        except InputError as error:
            warnings.append(f"the {role} has no test bench: {error}")
    return files


def _write(folder: Path, files: dict[str, str]) -> list[Path]:
    from arraycal.files.atomic import write_text

    for name, text in files.items():
        write_text(folder / name, text)
    return [folder / name for name in files]


def _run(arguments: Namespace) -> None:
    from arraycal_gateware.generator.form import MAX_LANES

    plan, rates = required_plan(arguments), rates_from(arguments)
    config = receiver_config(arguments, plan, arguments.periods)
    warnings = []
    if config.capture == "sliding" and config.self_start_obstacle:
        warnings.append(config.self_start_obstacle)
    form = _generator_form(arguments, plan)
    if form is None and not arguments.chips_only:
        left = "is left out" if arguments.bus == "axi" else "has its chip outputs alone"
        warnings.append(
            f"a lane for each element is limited to {MAX_LANES:,} elements, so the generator "
            f"{left}: --clocks-per-sample shares the lanes in time"
        )

    progress("generating Verilog; the first time, Yosys takes up to a minute to compile itself")
    cores, files = _export(arguments, config, rates, form)
    templates = {f"{design.name}.veo": design.template for design, *_ in cores.values()}
    benches = {} if arguments.no_test_bench else _test_benches(cores, warnings)
    paths, template_paths = _write(arguments.out, files), _write(arguments.out, templates)
    bench_paths = _write(arguments.out / _BENCH_FOLDER, benches)
    generator = None if form is None else _generator_values(arguments, plan, form)
    values = {
        "plan": plan.to_dict(),
        "capture": config.capture,
        "engine": config.engine,
        "peak_width": config.peak_width,
        "timing": asdict(config.timing) | {"latency": config.timing.latency},
        "generator": generator,
        "files": paths,
        "templates": template_paths,
        "test_bench_files": bench_paths,
        "warnings": warnings,
    }
    lines = [
        plan.describe(),
        f"{config.describe()}: {config.peak_width}-bit peaks, the first "
        f"{config.timing.latency:,} clocks after a capture's last chip",
        *(f"wrote {path}" for path in paths),
        *(f"wrote {path}, an instantiation template" for path in template_paths),
        *(
            f"wrote {path} and its vectors; its head says how to run it"
            for path in bench_paths
            if path.suffix == ".v"
        ),
        *(_generator_lines(arguments, generator, form.formula) if form and generator else ()),
    ]
    emit(arguments, values, "\n".join(lines))


COMMAND = Command(
    summary="Write the generator and the receiver as Verilog",
    example="arraycal verilog --length 127 --elements 50 --inject level --correct --out rtl",
    configure=_configure,
    run=_run,
)
