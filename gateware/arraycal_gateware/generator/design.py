"""The generator that users drop into a design, as Verilog."""

from arraycal.codes.plan import Plan
from arraycal.errors import InputError
from arraycal_gateware.export import Design
from arraycal_gateware.generator.chips import ChipGenerator
from arraycal_gateware.generator.form import DEFAULT_FORM, GeneratorForm
from arraycal_gateware.generator.time_shared import TimeSharedGenerator
from arraycal_gateware.generator.weighting import Generator
from arraycal_gateware.verilog.generator_ports import CHIP_PORTS, plain_ports
from arraycal_gateware.verilog.top import to_plain_verilog

_NAME = "arraycal_generator"
PURPOSE = (
    f"{_NAME} gives each element of a phased array its calibration code, so that one probe can "
    "measure all the elements at once."
)


def generator_design(
    plan: Plan, sample_width: int | None = 16, form: GeneratorForm = DEFAULT_FORM
) -> Design:
    """Module `arraycal_generator`, with plain ports.

    Args:
        plan: The codes.
        sample_width: Bits in each I and Q, from 2 to 24; or None for a `ChipGenerator` alone.
        form: What is done to the samples, by a `Generator` or a `TimeSharedGenerator`.

    Returns:
        The module's name, its Verilog, its ports and its instantiation template.

    Raises:
        InputError: The width is out of range, or the form cannot be built for the plan and width.
    """
    if sample_width is None:
        if form != DEFAULT_FORM:
            raise InputError("the chip outputs alone have no samples, so they have no other form")
        header = [PURPOSE, "", plan.describe()]
        return to_plain_verilog(ChipGenerator(plan), _NAME, header, CHIP_PORTS)
    component = (TimeSharedGenerator if form.time_shared else Generator)(plan, sample_width, form)
    latency = f"Latency from traffic: {form.latency} clocks"
    header = [PURPOSE, "", plan.describe(), *form.notes(plan), latency]
    return to_plain_verilog(component, _NAME, header, plain_ports(form, sample_width))
