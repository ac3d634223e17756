"""The top module of each export, read as a reviewer reads it, and its instantiation template."""

import json
import re
from functools import cache

import pytest

from arraycal import Plan, Rates
from arraycal_boards.toolchain.tools import run_bundled
from arraycal_gateware import (
    ChipGenerator,
    GeneratorForm,
    ReceiverConfig,
    axi_generator_design,
    axi_receiver_design,
    generator_design,
    receiver_design,
)
from arraycal_gateware.verilog.generator_ports import CHIP_PORTS
from arraycal_gateware.verilog.top import to_plain_verilog
from arraycal_sim.simulators.verilator import run_verilator

PLAN = Plan(15, 3)
SHARED = GeneratorForm(correct=True, clocks_per_sample=3)
IQ = Rates(40e6, 0, 1e6, "iq")
# Between them, these have every port that any export has.
DESIGNS = {
    "generator": lambda: generator_design(PLAN),
    "level": lambda: generator_design(PLAN, 9, GeneratorForm(inject="level", correct=True)),
    "time-shared": lambda: generator_design(PLAN, 9, SHARED),
    "receiver": lambda: receiver_design(ReceiverConfig(PLAN)),
    "sliding-if": lambda: receiver_design(ReceiverConfig(PLAN, "sliding"), Rates()),
    "held-iq": lambda: receiver_design(ReceiverConfig(PLAN, hold=True), IQ),
    "axi-generator": lambda: axi_generator_design(ReceiverConfig(PLAN), 9, SHARED),
    "axi-receiver": lambda: axi_receiver_design(ReceiverConfig(PLAN)),
}
# What release 0.1.0 wrote for the same requests: each port's width, negative for an output.
CAPTURE = "clk 1 rst 1 arm 1 periods 5 busy -1 skipped -1 peaks_valid -1 peaks_ready 1 peaks_i -20 "
CAPTURE += "peaks_q -20 peaks_last -1 peaks_fault -1 "
RELEASED = {
    "generator": "clk 1 rst 1 strobe 1 chips -3 mark -1 mode 2 weight_i 48 weight_q 48 "
    "traffic_i 48 traffic_q 48 sample_i -48 sample_q -48 saturated -1",
    "receiver": CAPTURE + "chips_valid 1 chips_i 12 chips_q 12 chips_mark 1 all_lags 1",
    "sliding-if": CAPTURE + "adc_valid 1 adc_sample 12 adc_sync 1 frequency 32 chip_step 32 "
    "chip_phase 16 code_delay 4 shift 5 clear 1 clip_count -24 saturation_count -24 self_start 1 "
    "threshold 16 correlation_valid -1 correlation_i -16 correlation_q -16",
}
DECLARATION = re.compile(r"  (input|output) +wire +(signed +)?(?:\[(\d+):0\] )?(\w+),? +// (\S.+)")


@cache
def design(name):
    return DESIGNS[name]()


def port_list(name):
    """The top module's groups of ports, each as its lines."""
    text = re.search(r"^module \w+ \(\n(.*?)^\);", design(name).verilog, re.M | re.S)[1]
    return [group.splitlines() for group in text.split("\n\n")]


def declared(name):
    found = (DECLARATION.fullmatch(line) for group in port_list(name) for line in group)
    return {each[4]: each for each in found if each}


@pytest.mark.parametrize("name", DESIGNS)
def test_every_port_is_in_a_group_and_has_a_comment(name):
    groups = port_list(name)
    assert len(groups) >= 5 and all(re.match(r"  // [A-Z]", group[0]) for group in groups)
    code = [line for group in groups for line in group if not re.match(r" *(//|\(\*)", line)]
    assert all(map(DECLARATION.fullmatch, code))
    assert declared(name).keys() - {"clk", "rst"} == {port.name for port in design(name).ports}
    assert max(map(len, design(name).verilog.partition("endmodule")[0].splitlines())) <= 100


@pytest.mark.parametrize("name", [name for name in DESIGNS if "axi" not in name])
def test_clock_and_reset_come_first_and_each_q_follows_its_i(name):
    names = list(declared(name))
    assert names[:2] == ["clk", "rst"]
    rails = [index for index, port in enumerate(names) if port.endswith("_q")]
    assert rails and all(names[index - 1] == names[index][:-1] + "i" for index in rails)


@pytest.mark.parametrize(
    ("name", "signed"),
    [
        ("generator", ""),
        ("level", "level"),
        ("time-shared", r"\w+_[iq]"),
        ("receiver", "(chips|peaks)_[iq]"),
        ("sliding-if", "adc_sample|(peaks|correlation)_[iq]"),
        ("held-iq", r"(adc|peaks)_[iq]|hold_(?!locked)\w+"),
    ],
)
def test_a_port_is_signed_if_it_is_one_signed_number(name, signed):
    ports = declared(name)
    assert {n for n in ports if ports[n][2]} == {n for n in ports if re.fullmatch(signed, n)}


def test_a_port_of_lanes_says_that_they_are_signed():
    comments = re.sub(r"\n +//", "", design("level").verilog)
    assert re.search(r"traffic_q, +// Q of .*\(3 signed values of 9 bits\)\n", comments)


@pytest.mark.parametrize("name", RELEASED)
def test_yosys_finds_the_released_ports_and_only_wires_round_the_core(name, tmp_path):
    (tmp_path / "top.v").write_text(design(name).verilog.partition("endmodule")[0] + "endmodule")
    run_bundled("yosys", ["-p", "read_verilog top.v; opt_clean; write_json top.json"], tmp_path)
    (top,) = json.loads((tmp_path / "top.json").read_text())["modules"].values()
    ports, words = top["ports"], RELEASED[name].split()
    widths = {
        n: len(p["bits"]) * (1 if p["direction"] == "input" else -1) for n, p in ports.items()
    }
    assert widths == dict(zip(words[::2], map(int, words[1::2]), strict=True))
    (core,) = top["cells"].values()
    assert core["connections"] == {n: port["bits"] for n, port in ports.items()}


def test_a_port_without_a_comment_is_refused():
    component = ChipGenerator(PLAN)
    notes = {"The codes": {"strobe": CHIP_PORTS["The codes"]["strobe"], "chips": "The chips"}}
    with pytest.raises(ValueError, match="no comment for mark"):
        to_plain_verilog(component, "codes", [], notes)


@pytest.mark.parametrize("pair", [("level", "held-iq"), ("axi-generator", "axi-receiver")])
def test_both_templates_go_into_one_module_as_they_are(pair, tmp_path):
    designs = [design(name) for name in pair]
    pasted = "".join(each.template for each in designs)
    (tmp_path / "user.v").write_text(f"`default_nettype none\nmodule user;\n{pasted}endmodule\n")
    (tmp_path / "cores.v").write_text("".join(each.verilog for each in designs))
    # A missing pin or a wrong width is a warning, and any warning is fatal.
    assert "%" not in run_verilator(["--lint-only", "cores.v", "user.v"], tmp_path)
    for name, each in zip(pair, designs, strict=True):
        wires = re.findall(r"^wire +(signed )?.*?; +// (In|Out): ", each.template, re.MULTILINE)
        ports = declared(name).values()
        assert [(bool(s), f"{way.lower()}put") for s, way in wires] == [
            (bool(port[2]), port[1]) for port in ports
        ]


def test_no_private_part_of_amaranth_is_imported(project):
    folders = (project / name for name in ("gateware", "sim", "boards", "benchmarks"))
    sources = [path for folder in folders for path in folder.rglob("*.py")]
    private = re.compile(r"^\s*(from|import) amaranth[\w.]*(\._| import _)", re.MULTILINE)
    assert len(sources) > 50 and [p.name for p in sources if private.search(p.read_text())] == []
