"""What `arraycal verilog --bus axi` writes, as other tools read it."""

import json
import re
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

from arraycal.codes.plan import Plan
from arraycal.device.registers import GENERATOR, RECEIVER
from arraycal_boards.toolchain.tools import run_bundled
from arraycal_gateware.axi.export import axi_files
from arraycal_gateware.config import ReceiverConfig
from arraycal_sim.simulators.verilator import run_verilator

MODULES = ("arraycal_generator", "arraycal_receiver")
CONFIG = ReceiverConfig(Plan(15, 3))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("axi")
    for name, text in axi_files(CONFIG).items():
        (folder / name).write_text(text)
    return folder


def test_the_command_writes_the_same_bytes_in_a_new_process(folder, tmp_path):
    options = ["--length", "15", "--elements", "3", "--bus", "axi", "--out", tmp_path]
    subprocess.run([sys.executable, "-m", "arraycal", "verilog", *options], check=True)
    names = {path.name for path in tmp_path.iterdir()}
    names -= {"test_bench", *(f"{module}.veo" for module in MODULES)}
    assert names == {
        *(f"{module}.v" for module in MODULES),
        "arraycal.core",
        "arraycal_registers.h",
    }
    for name in names:
        text = (tmp_path / name).read_text()
        assert text == (folder / name).read_text()
        assert str(Path(__file__).parents[3]) not in text
        assert sys.prefix not in text


@pytest.mark.parametrize("module", MODULES)
def test_verilator_and_yosys_accept_both_files_together(folder, module):
    sources = [f"{name}.v" for name in MODULES]
    assert "%Warning" not in run_verilator(
        ["--lint-only", "--top-module", module, *sources], folder
    )
    script = f"read_verilog {' '.join(sources)}; prep -flatten -top {module}; check -assert"
    run_bundled("yosys", ["-p", script], folder)


@pytest.mark.parametrize("module", MODULES)
def test_every_port_tells_vivado_its_interface(folder, module):
    header = (folder / f"{module}.v").read_text().partition("\n);")[0]
    ports = re.findall(r"(?:input|output) +wire +(?:\[\d+:0\] )?(\w+)", header)
    told = re.findall(r'X_INTERFACE_INFO = "xilinx.com:\w+:(\w+):1.0 (\w+) (\w+)"', header)
    assert len(ports) == len(told) > 25
    protocols = {"s_axi": "aximm", "s_axis": "axis", "m_axis": "axis"}
    for port, (kind, interface, signal) in zip(ports, told, strict=True):
        if port.endswith(("aclk", "aresetn")):
            assert (kind, signal) == (("clock", "CLK") if "aclk" in port else ("reset", "RST"))
        else:
            assert (kind, port) == (protocols[interface], f"{interface}_{signal.lower()}")
    assert "ASSOCIATED_BUSIF s_axis:m_axis, ASSOCIATED_RESET aresetn" in header
    assert "ASSOCIATED_BUSIF s_axi, ASSOCIATED_RESET s_axi_aresetn" in header


def test_only_the_handshake_and_its_held_words_cross_clocks(folder):
    """Simulation cannot show metastability, so the structure is checked instead."""
    script = (
        "read_verilog arraycal_receiver.v; prep -flatten -top arraycal_receiver; memory_map; "
        "opt_clean; write_json flat.json"
    )
    run_bundled("yosys", ["-p", script], folder)
    module = json.loads((folder / "flat.json").read_text())["modules"]["arraycal_receiver"]
    drivers = {
        bit: cell
        for cell in module["cells"].values()
        for bit in cell["connections"].get("Y", cell["connections"].get("Q", ()))
    }

    @cache
    def sources(bit):
        """The flip-flop bits that reach `bit` through logic."""
        if (cell := drivers.get(bit)) is None:
            return frozenset()
        if "CLK" in cell["connections"]:
            return frozenset([bit])
        inputs = (b for port, bits in cell["connections"].items() if port != "Y" for b in bits)
        return frozenset().union(*map(sources, inputs))

    def named(*names):
        nets = module["netnames"]
        return {bit for name in names for bit in nets[f"core.core.lite.crossing.{name}"]["bits"]}

    launching, catching = set(), set()
    for cell in module["cells"].values():
        if clock := (pins := cell["connections"]).get("CLK"):
            reaching = frozenset().union(*map(sources, pins["D"]))
            if foreign := {b for b in reaching if drivers[b]["connections"]["CLK"] != clock}:
                launching |= foreign
                catching |= set(pins["Q"])
    assert launching == named("asked", "answered", "question_sent", "answer_sent")
    assert catching == named(
        "asked_settling", "answered_settling", "question_taken", "answer_taken"
    )


def test_fusesoc_resolves_the_core_as_a_dependency(folder, tmp_path):
    (tmp_path / "user.core").write_text(
        "CAPI=2:\nname: ::user:0\nfilesets: {rtl: {depend: [arraycal]}}\n"
        "targets: {default: {filesets: [rtl], toplevel: arraycal_receiver, flow: lint,"
        " flow_options: {tool: verilator}}}\n"
    )
    (tmp_path / "fusesoc.conf").write_text(f"[main]\ncache_root = {tmp_path / 'cache'}\n")
    fusesoc = [sys.executable, "-m", "fusesoc.main", "--config", "fusesoc.conf"]
    for root, target, core in (("a", "default", "user"), ("b", "lint_generator", "arraycal")):
        roots = ["--cores-root", folder, "--cores-root", "."]
        run = ["run", "--setup", "--work-root", root, "--target", target, core]
        subprocess.run([*fusesoc, *roots, *run], cwd=tmp_path, check=True)
    assert {path.stem for path in (tmp_path / "a").rglob("*.v")} == set(MODULES)
    assert {path.stem for path in (tmp_path / "b").rglob("*.v")} == {"arraycal_generator"}
    assert (tmp_path / "a" / "arraycal_registers.h").exists()


def test_the_header_compiles_and_agrees_with_the_map(folder):
    (folder / "use.cpp").write_text(
        '#include "arraycal_registers.h"\n'
        f"static_assert(ARRAYCAL_RECEIVER_PERIODS == {RECEIVER['periods'].offset});\n"
        f"static_assert(ARRAYCAL_GENERATOR_WEIGHTS(2) == {GENERATOR['weights'].offset + 4});\n"
    )
    subprocess.run(["c++", "-std=c++17", "-fsyntax-only", "use.cpp"], cwd=folder, check=True)


def test_a_plan_too_large_to_weight_gets_a_receiver_alone():
    files = axi_files(ReceiverConfig(Plan(2047, 2000)))
    assert set(files) == {"arraycal_receiver.v", "arraycal.core", "arraycal_registers.h"}
    assert "generator" not in files["arraycal.core"]
