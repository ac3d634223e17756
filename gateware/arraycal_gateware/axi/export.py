"""The AXI cores as files: Verilog, a C header and a FuseSoC core description."""

from collections.abc import Sequence
from importlib.metadata import version

import yaml

from arraycal.device.map_text import c_header
from arraycal.device.rates import Rates
from arraycal_gateware.axi.generator import AxiGenerator
from arraycal_gateware.axi.wrapper import to_axi_verilog
from arraycal_gateware.config import ReceiverConfig
from arraycal_gateware.cores import axi_receiver_design
from arraycal_gateware.export import Design
from arraycal_gateware.generator.design import PURPOSE
from arraycal_gateware.generator.form import DEFAULT_FORM, GeneratorForm
from arraycal_gateware.verilog.generator_ports import axi_ports

_HEADER = "arraycal_registers.h"


def axi_files(
    config: ReceiverConfig,
    *,
    rates: Rates | None = None,
    sample_width: int = 16,
    form: GeneratorForm = DEFAULT_FORM,
) -> dict[str, str]:
    """The text of each file, by name: the same bytes on every run.

    Args:
        config: The receiver, and through its plan the generator. A plan with too many elements for
            the default form gets a receiver alone.
        rates: Puts the IF front end before the receiver.
        sample_width: Bits in each of the generator's I and Q.
        form: What the generator does to its samples.

    Returns:
        Each core's Verilog, the C header and the FuseSoC core description.

    Raises:
        InputError: The width is out of range, or a form that is not the default cannot be built for
            the plan.
    """
    with_generator = form != DEFAULT_FORM or form.fits(config.plan)
    designs = [axi_generator_design(config, sample_width, form)] if with_generator else []
    return core_files(config, [*designs, axi_receiver_design(config, rates)])


def core_files(config: ReceiverConfig, designs: Sequence[Design]) -> dict[str, str]:
    """The files of `axi_files`, for `designs` that are exported already."""
    return {
        **{f"{design.name}.v": design.verilog for design in designs},
        _HEADER: c_header(),
        "arraycal.core": _core_description(config, [design.name for design in designs]),
    }


def axi_generator_design(
    config: ReceiverConfig, sample_width: int = 16, form: GeneratorForm = DEFAULT_FORM
) -> Design:
    """Module `arraycal_generator`, with AXI ports.

    Args:
        config: The receiver that it goes with, whose plan it sends.
        sample_width: Bits in each I and Q, from 2 to 24.
        form: What is done to the samples.

    Returns:
        The module's name, its Verilog, its ports and its instantiation template.

    Raises:
        InputError: The width is out of range, or the form cannot be built for the plan and width.
    """
    core = AxiGenerator(config.plan, sample_width, form)
    latency = f"One beat leaves for each that enters, {core.latency} clocks later"
    header = [PURPOSE, "", config.plan.describe(), *form.notes(config.plan), latency]
    streams = axi_ports(config.plan, form, sample_width, core.slot)
    return to_axi_verilog(core, "arraycal_generator", header, streams)


def _core_description(config: ReceiverConfig, modules: list[str]) -> str:
    roles = {module.removeprefix("arraycal_"): module for module in modules}
    filesets: dict[str, object] = {
        role: {"files": [f"{module}.v"], "file_type": "verilogSource"}
        for role, module in roles.items()
    }
    # As a `user` file, the header goes to the work directory, and no HDL tool tries to read it.
    filesets["header"] = {"files": [{_HEADER: {"copyto": _HEADER}}], "file_type": "user"}
    lint_targets = {
        f"lint_{role}": {
            "filesets": [role],
            "toplevel": module,
            "flow": "lint",
            "flow_options": {"tool": "verilator"},
        }
        for role, module in roles.items()
    }
    core = {
        "name": f"::arraycal:{version('arraycal')}",
        "description": f"Phased-array calibration on AXI: {config.plan.describe()}",
        "filesets": filesets,
        "targets": {"default": {"filesets": list(filesets)}, **lint_targets},
    }
    return "CAPI=2:\n" + yaml.safe_dump(core, sort_keys=False)
