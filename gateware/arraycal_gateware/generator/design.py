"""The generator that users drop into a design, as Verilog."""

from arraycal.codes.plan import Plan
from arraycal_gateware.export import Design, to_verilog
from arraycal_gateware.generator.chips import ChipGenerator
from arraycal_gateware.generator.weighting import Generator


def generator_design(plan: Plan, sample_width: int | None = 16) -> Design:
    """Module `arraycal_generator`: a `Generator`, or with no `sample_width` a `ChipGenerator`."""
    component = ChipGenerator(plan) if sample_width is None else Generator(plan, sample_width)
    return to_verilog(component, "arraycal_generator", plan.describe())
