"""A test bench as files: a Verilog module, and the vectors that it plays."""

from collections.abc import Mapping
from dataclasses import replace
from importlib.resources import files
from typing import NamedTuple

import jinja2

from arraycal.codes.plan import Plan
from arraycal.device.rates import Rates
from arraycal_gateware.axi.stream import slot_bits
from arraycal_gateware.config import ReceiverConfig
from arraycal_gateware.export import Design, Port
from arraycal_gateware.generator.form import DEFAULT_FORM, GeneratorForm
from arraycal_gateware.verilog.top import RESET, comment_lines, declared_types, instance_lines
from arraycal_sim.verilog_bench import generator, receiver
from arraycal_sim.verilog_bench.script import FORMAT_VERSION, WORD_BITS, Script

_AXI_CLOCKS = ("aclk", "s_axi_aclk")
# A wait for the next peak may take a clock for each lag of the code, and a bus access under 100.
_SPARE_CLOCKS = 1000


class VerilogBench(NamedTuple):
    """A self-checking test bench that needs nothing but a Verilog simulator.

    Attributes:
        files: The text of `NAME_tb.v` and of its vectors, `NAME_tb.mem`, by name.
        parts: What it tests, in order.
        left_out: What it would test too, if the design were smaller.
    """

    files: dict[str, str]
    parts: list[str]
    left_out: list[str]


def generator_test_bench(
    design: Design, plan: Plan, sample_width: int | None = 16, form: GeneratorForm = DEFAULT_FORM
) -> VerilogBench:
    """The test bench of an exported generator: the same bytes on every run.

    Args:
        design: The generator, with plain ports or on AXI.
        plan: The codes that it was made for.
        sample_width: The width that it was made for, or None if it has its chips alone.
        form: The form that it was made in.

    Returns:
        The files, and what they test.

    Raises:
        InputError: The plan has more than 2^26 chips (L x V).
    """
    generator.check_size(plan)
    if sample_width is None or not _is_axi(design):
        script = _script(design, {"chips": 1})
        generator.add_plain(script, plan, sample_width, form)
    else:
        script = _script(
            design, dict.fromkeys(("s_axis_tdata", "m_axis_tdata"), slot_bits(sample_width))
        )
        generator.add_axi(script, plan, sample_width, form)
    return _bench(design, plan, script)


def receiver_test_bench(
    design: Design, config: ReceiverConfig, rates: Rates | None = None
) -> VerilogBench:
    """The test bench of an exported receiver: the same bytes on every run.

    Args:
        design: The receiver, with plain ports or on AXI.
        config: What it was made from.
        rates: The rates that its front end was made for, if it has one.

    Returns:
        The files, and what they test.

    Raises:
        InputError: One capture would take more than 1,500,000 clocks.
    """
    slots = {
        "s_axis_tdata": slot_bits(config.input_width if rates is None else rates.adc_width),
        "m_axis_tdata": slot_bits(config.peak_width, least=32),
    }
    script = _script(design, slots)
    (receiver.add_axi if _is_axi(design) else receiver.add_plain)(script, config, rates)
    return _bench(design, config.plan, script)


def _is_axi(design: Design) -> bool:
    return any(port.name in _AXI_CLOCKS for port in design.ports)


def _script(design: Design, lane_widths: Mapping[str, int]) -> Script:
    """An empty script, in which each port named in `lane_widths` is a row of separate values."""

    def in_lanes(port: Port) -> Port:
        if (width := lane_widths.get(port.name)) is None:
            return port
        return replace(port, width=width, lanes=port.bits // width, signed=width > 1)

    ports = design.ports if _is_axi(design) else (RESET, *design.ports)
    return Script(in_lanes(port) for port in ports if port.name not in _AXI_CLOCKS)


def _bench(design: Design, plan: Plan, script: Script) -> VerilogBench:
    name, vectors, ports = f"{design.name}_tb", script.finish(), list(script.ports.values())
    clocks = _AXI_CLOCKS if _is_axi(design) else ("clk",)
    nets = dict.fromkeys(clocks, clocks[0]) | {port.name: port.name for port in ports}
    header = [
        f"A self-checking test bench for {design.name}. It plays the vectors in {name}.mem, and "
        "compares the outputs with those of arraycal's golden model, which computes them in "
        "integers from the equations.",
        "",
        plan.describe(),
        "",
        *(f"Part {number}: {title}" for number, title in enumerate(script.parts, 1)),
        *(f"Left out, to keep it short: {title}" for title in script.left_out),
    ]
    template = jinja2.Template(
        (files(__package__) / "bench.v.jinja").read_text(encoding="utf-8"),
        trim_blocks=True,
        keep_trailing_newline=True,
        undefined=jinja2.StrictUndefined,
    )
    verilog = template.render(
        name=name,
        design=design.name,
        header="\n".join(comment_lines(header)),
        version=FORMAT_VERSION,
        words=script.words,
        widest=-(-max(port.bits for port in ports) // WORD_BITS) * WORD_BITS,
        patience=plan.length + _SPARE_CLOCKS,
        clock=clocks[0],
        ports=ports,
        inputs=[port for port in ports if port.is_input],
        outputs=[port for port in ports if not port.is_input],
        types=declared_types(ports),
        instance="\n".join(instance_lines(design.name, "dut", nets)),
    )
    note = f"// The vectors of {name}.v, which explains them.\n"
    texts = {f"{name}.v": verilog, f"{name}.mem": note + vectors}
    return VerilogBench(texts, script.parts, script.left_out)
