"""`arraycal build` with the real Lattice tools, on a core small enough to take seconds."""

import json
import re
import shutil
from pathlib import Path

import pytest
from filelock import FileLock

from arraycal.codes.plan import Plan
from arraycal.errors import NoResultError
from arraycal.files.plan_file import load_plan
from arraycal_boards import build_board
from arraycal_gateware.instrument.config import InstrumentConfig

pytestmark = pytest.mark.usefixtures("small_core")

ICE40_PREAMBLE = bytes.fromhex("7eaa997e")
ECP5_PREAMBLE = bytes.fromhex("ffffbdb3")


@pytest.fixture(scope="module")
def first_build(small_core, tmp_path_factory):
    return build_board("icebreaker", tmp_path_factory.mktemp("first"))


@pytest.fixture
def out(first_build, tmp_path):
    return Path(shutil.copytree(first_build.bitstream.parent, tmp_path / "a build"))


def test_a_build_records_its_plan_tools_and_timing(first_build):
    folder = first_build.bitstream.parent
    record = json.loads((folder / "build.json").read_text())
    assert ICE40_PREAMBLE in first_build.bitstream.read_bytes()[:64]
    assert Plan(**record["plan"]) == load_plan(folder / "arraycal.plan.toml")
    assert Plan(**record["plan"]) == first_build.board.defaults.plan
    assert {"arraycal", "amaranth", "yosys", "nextpnr-ice40"} <= set(record["tools"])
    assert record["fmax_mhz"] >= record["sample_rate_hz"] / 1e6
    assert record["resources"]["available"]["luts"] == 5280


def test_nothing_runs_when_nothing_changed(cli, out):
    outcome = cli("build --board icebreaker --out", out)
    assert outcome.status == 0
    assert "timing: met" in outcome.out
    assert "no tool ran" in outcome.out
    assert "yosys" not in outcome.err


def test_missed_timing_fails_and_takes_the_old_bitstream_away(cli, out):
    outcome = cli("build --board icebreaker --sample-rate 240e6 --json --out", out)
    assert outcome.status == 1
    assert "timing is not met" in outcome.err
    values = json.loads(outcome.out)
    assert (values["bitstream"], values["skipped"]) == (None, False)
    assert values["fmax_mhz"] < 240
    assert not (out / "arraycal.bin").exists()
    assert "made no bitstream" in cli("program --board icebreaker --out", out).err


@pytest.mark.parametrize(
    ("options", "parts_of_the_clock", "seed", "status"),
    [("", [0.95, 0.99, 1.0], 3, 0), ("", [0.95] * 5, 5, 1), ("--seed 7", [0.95], 7, 1)],
)
def test_a_near_miss_is_placed_again(
    cli, out, monkeypatch, options, parts_of_the_clock, seed, status
):
    made = {name: (out / name).read_text() for name in ("arraycal.asc", "arraycal.report.json")}
    report, results = json.loads(made["arraycal.report.json"]), list(parts_of_the_clock)
    clock_mhz = json.loads((out / "build.json").read_text())["sample_rate_hz"] / 1e6

    def router(tool, arguments, directory, progress):
        assert tool == "nextpnr-ice40"
        report["fmax"] = {"clock": {"achieved": results.pop(0) * clock_mhz}}
        (directory / "arraycal.asc").write_text(made["arraycal.asc"])
        (directory / "arraycal.report.json").write_text(json.dumps(report))

    monkeypatch.setattr("arraycal_boards.flows.lattice.run_bundled", router)
    (out / "arraycal.asc").unlink()
    for skipped in (False, True):
        outcome = cli("build --board icebreaker --json", options, "--out", out)
        values = json.loads(outcome.out)
        assert (outcome.status, values["seed"], values["skipped"]) == (status, seed, skipped)
    assert results == []


def test_a_hold_violation_gives_no_bitstream(cli, out, monkeypatch):
    made = {name: (out / name).read_text() for name in ("arraycal.asc", "arraycal.report.json")}
    made["arraycal.tim"] = "Warning: Hold/min time violation for clock 'posedge clk':\n"

    def router(tool, arguments, directory, progress):
        for name, text in made.items():
            (directory / name).write_text(text)

    monkeypatch.setattr("arraycal_boards.flows.lattice.run_bundled", router)
    outcome = cli("build --board icebreaker --seed 2 --out", out)
    assert (outcome.status, (out / "arraycal.bin").exists()) == (1, False)
    assert "hold time is not met" in outcome.err


def test_a_design_that_does_not_fit_names_what_ran_out(cli, out, monkeypatch):
    def router(tool, arguments, directory, progress):
        (directory / "arraycal.tim").write_text(
            "Info: \t         ICESTORM_LC:    4000/   5280    75%\n"
            "Info: \t        ICESTORM_RAM:      46/     30   153%\n"
        )
        raise NoResultError("unable to place a cell")

    monkeypatch.setattr("arraycal_boards.flows.lattice.run_bundled", router)
    outcome = cli("build --board icebreaker --seed 2 --out", out)
    assert outcome.status == 1
    assert "it needs 46 ICESTORM_RAM of 30. Use" in outcome.err


def test_no_route_stops_after_synthesis(cli, out):
    values = cli(
        "build --board icebreaker --no-route --length 63 --elements 9 --json --out", out
    ).json
    assert (values["bitstream"], values["fmax_mhz"], values["skipped"]) == (None, None, False)
    assert values["plan"]["length"] == 63
    assert not (out / "arraycal.bin").exists()


def test_a_netlist_that_lost_a_multiplier_is_refused(cli, out, monkeypatch):
    monkeypatch.setattr(InstrumentConfig, "multipliers", 1)
    outcome = cli("build --board icebreaker --out", out)
    assert (outcome.status, (out / "arraycal.bin").exists()) == (1, False)
    assert "kept 0 of the design's 1 multipliers" in outcome.err


def test_an_ecp5_bitstream_is_for_the_part_that_was_named(cli):
    values = cli("build --board ulx3s --part 12F --out b --json").json
    start = Path(values["bitstream"]).read_bytes()[:200]
    assert ECP5_PREAMBLE in start
    assert b"LFE5U-12F" in start
    assert re.search(r'"adc_data_0__io\[11\]" SITE "B8"', Path("b/arraycal.lpf").read_text())
    # The ESP32's GPIO 0, on the early and the late revisions of the board.
    held = re.findall(r'"held_high\S*" SITE "(\w+)"', Path("b/arraycal.lpf").read_text())
    assert sorted(held) == ["F1", "L2"]


def test_two_builds_do_not_share_a_folder(cli, out):
    with FileLock(out / ".lock"):
        outcome = cli("build --board icebreaker --out", out)
    assert (outcome.status, (out / "arraycal.bin").exists()) == (2, True)
    assert "another build" in outcome.err
