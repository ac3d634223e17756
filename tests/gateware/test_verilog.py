import json
import re
import subprocess
import sys

import pytest

from arraycal import InputError, Plan, Rates
from arraycal_boards.toolchain.measure import synthesise
from arraycal_gateware import GeneratorForm, ReceiverConfig, generator_design, receiver_design
from arraycal_sim.simulators.verilator import run_verilator

VARIANTS = [
    "--length 15 --offsets 0,3,9",
    "--length 15 --elements 4 --capture sliding --chips-only",
    "--length 15 --elements 4 --engine streaming --front-end if",
    "--length 8 --elements 2 --scheme walsh --inject level --correct --samples-per-clock 2",
    "--length 8 --elements 2 --scheme walsh --engine streaming --correct --clocks-per-sample 2",
]
NAMES = ("arraycal_generator", "arraycal_receiver")


@pytest.mark.parametrize("options", VARIANTS)
def test_the_export_passes_lint(cli, tmp_path, options):
    assert cli("verilog --json --out rtl", options).json["files"] == [f"rtl/{n}.v" for n in NAMES]
    # Both in one run, as in a user's design: their inner modules must not collide.
    files = [f"rtl/{name}.v" for name in NAMES]
    for name in NAMES:
        assert "%" not in run_verilator(["--lint-only", "--top-module", name, *files], tmp_path)


def test_the_export_is_the_same_bytes_in_any_process_and_holds_no_path(cli, tmp_path):
    options = "verilog --length 31 --offsets 0,3,20 --capture sliding --front-end if --out"
    assert cli(options, "a").status == 0
    subprocess.run([sys.executable, "-m", "arraycal", *options.split(), "b"], check=True)
    for name in NAMES:
        text = (tmp_path / "a" / f"{name}.v").read_text()
        assert text == (tmp_path / "b" / f"{name}.v").read_text()
        assert not re.search(r"\.py\b|/\w+/\w+", text)


def test_the_ports_are_the_documented_ones(project):
    page = (project / "docs" / "integration.md").read_text()
    plan = Plan(15, 3)
    designs = [
        generator_design(plan),
        generator_design(plan, 16, GeneratorForm(inject="level", correct=True)),
        generator_design(plan, 16, GeneratorForm(correct=True, clocks_per_sample=2)),
        receiver_design(ReceiverConfig(plan)),
        receiver_design(ReceiverConfig(plan, "sliding"), Rates()),
    ]
    rows = re.findall(r"^\| (`.*?`) \| (in|out) \|", page, re.MULTILINE)
    documented = {(n, way == "in") for names, way in rows for n in re.findall(r"`(\w+)`", names)}
    assert documented == {(port.name, port.is_input) for d in designs for port in d.ports}


def test_synthesis_keeps_both_registers_and_spends_none_on_sparse_offsets(tmp_path):
    design = generator_design(Plan(65535, offsets=[0, 20000, 40000, 65000]), None)
    assert synthesise(design.verilog, design.name, "ice40", tmp_path).flip_flops == 2 * 17 + 4 + 1


def test_only_the_mixer_uses_multipliers(tmp_path):
    design = receiver_design(ReceiverConfig(Plan(7, 3), "sliding", max_periods=2), Rates())
    assert synthesise(design.verilog, design.name, "ecp5", tmp_path).dsps == 2


def test_a_plan_without_quiet_lags_says_that_it_cannot_self_start(cli, tmp_path):
    outcome = cli("verilog --length 7 --elements 7 --capture sliding --out . --json")
    assert "cannot self-start" in json.loads(outcome.out)["warnings"][0]
    assert not re.search(r"input .*self_start", (tmp_path / "arraycal_receiver.v").read_text())
    ambiguous = ReceiverConfig(Plan(15, offsets=[0, 5, 10]), "sliding")
    assert "look like another gap" in ambiguous.self_start_obstacle


@pytest.mark.parametrize(
    ("plan", "options", "chosen"),
    [
        (Plan(511, 500), {}, ("folded", "cyclic", None)),
        (Plan(511, 500), {"engine": "streaming"}, ("streaming", "sliding", None)),
        (
            Plan(511, 500),
            {"capture": "sliding", "clocks_per_chip": 400},
            ("streaming", "sliding", 2),
        ),
        (Plan(64, 50, scheme="walsh"), {}, ("folded", "cyclic", None)),
        (Plan(64, 2, scheme="walsh"), {"capture": "sliding"}, ("accumulators", "cyclic", None)),
    ],
)
def test_the_capture_and_the_rates_choose_the_engine(plan, options, chosen):
    config = ReceiverConfig(plan, **options)
    assert (config.engine, config.capture, config.lanes) == chosen


@pytest.mark.parametrize(
    ("plan", "options", "cause"),
    [
        (Plan(63, 5), {"engine": "folded", "capture": "sliding"}, "does cyclic capture"),
        (Plan(63, 5), {"engine": "accumulators"}, "for Walsh codes"),
        (Plan(63, 5), {"input_width": 25}, "input width"),
        (Plan(63, 5), {"max_periods": 0}, "number of periods"),
        (Plan(8191, 5), {"capture": "sliding"}, "limited to 4,095 taps"),
        (Plan(512, 500, scheme="walsh"), {"engine": "streaming"}, "use the folded engine"),
    ],
)
def test_impossible_receivers_are_refused(plan, options, cause):
    with pytest.raises(InputError, match=cause):
        ReceiverConfig(plan, **options)
