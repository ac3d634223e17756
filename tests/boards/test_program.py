"""`arraycal program`, with a stand-in for openFPGALoader."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

LOADER = shutil.which("openFPGALoader")
# A record of version 1, with the digest of b"bits".
RECORD = """{"version": 1, "board": "arty", "part": "100t", "loader": "arty_a7_100t",
 "bitstream": "arraycal.bit",
 "bitstream_sha256": "e5e59d10f196504b6e08ac7785f84430a61e1558fd6246075a9566edaab2e814"}"""


@pytest.fixture
def folder(cli, stand_ins):
    (folder := Path("my build")).mkdir()
    (folder / "build.json").write_text(RECORD)
    (folder / "arraycal.bit").write_bytes(b"bits")
    return folder


def test_the_loader_gets_the_part_that_was_built(cli, stand_ins, folder):
    stand_ins.add_model("openFPGALoader", "openfpgaloader.py")
    assert cli("program --board arty --out", folder).status == 0
    assert cli("program --board arty --flash --serial FT12 --json --out", folder).json["loaded"]
    start, file = (
        ["openFPGALoader", "--board", "arty_a7_100t"],
        str(Path.cwd() / folder / "arraycal.bit"),
    )
    assert stand_ins.calls == [
        [*start, file],
        [*start, "--write-flash", "--ftdi-serial=FT12", file],
    ]


def test_a_dry_run_loads_nothing(cli, stand_ins, folder):
    stand_ins.add("openFPGALoader")
    assert "--board arty_a7_100t '" in cli("program --board arty --dry-run --out", folder).out
    assert "ice40_generic" in cli("program --board icebreaker --dry-run --out none").out
    assert stand_ins.calls == []


def test_a_missing_loader_says_how_to_get_it(cli, folder):
    outcome = cli("program --board arty --out", folder)
    assert outcome.status == 2
    assert "install it" in outcome.err


def test_the_loaders_own_complaint_is_passed_on(cli, stand_ins, folder):
    stand_ins.add("openFPGALoader", "sys.exit('unable to open ftdi device')")
    outcome = cli("program --board arty --out", folder)
    assert outcome.status == 1
    assert "unable to open ftdi device" in outcome.err


@pytest.mark.parametrize(
    ("file", "content", "cause"),
    [
        ("arraycal.bit", "other", "has changed"),
        ("arraycal.bit", None, "is missing"),
        ("build.json", None, "no finished build"),
        ("build.json", RECORD[:50], "not the record"),
        ("build.json", "[1]", "not the record"),
        ("build.json", RECORD.replace('"arty_a7_100t"', "3"), "not the record"),
        ("build.json", RECORD.replace('"part"', '"warnings"'), "not the record"),
        ("build.json", RECORD.replace('"version": 1', '"version": 2'), "upgrade arraycal"),
        ("build.json", RECORD.replace('"arty"', '"ulx3s"'), "built for the ulx3s"),
    ],
)
def test_only_this_boards_finished_build_is_loaded(cli, stand_ins, folder, file, content, cause):
    stand_ins.add("openFPGALoader")
    (folder / file).unlink()
    if content is not None:
        (folder / file).write_text(content)
    outcome = cli("program --board arty --out", folder)
    assert (outcome.status, stand_ins.calls) == (2, [])
    assert cause in outcome.err


@pytest.fixture
def icebreaker(cli, stand_ins, folder):
    """Loads an iCEBreaker's build, with these settings of the loader's stand-in."""
    record = {"board": "icebreaker", "loader": "ice40_generic", "bitstream": "arraycal.bin"}
    (folder / "build.json").write_text(json.dumps(json.loads(RECORD) | record))
    (folder / "arraycal.bin").write_bytes(b"bits")

    def load(options="", **settings):
        stand_ins.add_model("openFPGALoader", "openfpgaloader.py", **settings)
        return cli("program --board icebreaker", options, "--out", folder)

    return load


def test_an_icebreaker_is_written_and_read_back_beside_another_kind_of_board(icebreaker, stand_ins):
    assert icebreaker(devices=["0x6015", "0x6010"]).status == 0
    assert {"--write-flash", "--verify"} < set(stand_ins.calls[0])


@pytest.mark.parametrize(
    "says",
    [
        "Wait for CDONE FAIL",
        "Wait for CDONE Fail",
        "Error: block protection is set\nWait for CDONE DONE",
        "Verification failed at 4096\nWait for CDONE DONE",
    ],
)
def test_a_load_that_fails_with_status_0_is_a_failure(icebreaker, says):
    outcome = icebreaker(says=says)
    assert outcome.status == 1 and "loaded" not in outcome.out
    assert says.partition("\n")[0] in outcome.err


@pytest.mark.parametrize(
    ("options", "devices"),
    [("--serial FT3", ["0x6010"]), ("--serial FT3 --dry-run", []), ("", ["0x6010", "0x6010"])],
)
def test_another_boards_flash_is_never_at_risk(icebreaker, stand_ins, options, devices):
    outcome = icebreaker(options, devices=devices)
    assert (outcome.status, stand_ins.calls) == (2, [])
    assert "unplug all but the icebreaker" in outcome.err


def test_the_builds_warnings_are_repeated(cli, stand_ins, folder):
    stand_ins.add_model("openFPGALoader", "openfpgaloader.py")
    (folder / "build.json").write_text(json.dumps(json.loads(RECORD) | {"warnings": ["old PLL"]}))
    assert "old PLL" in cli("program --board arty --out", folder).err


@pytest.mark.skipif(LOADER is None, reason="needs openFPGALoader")
@pytest.mark.parametrize("options", ["icebreaker", "ulx3s --serial FT1", "arty --flash"])
def test_the_real_loader_knows_our_options_and_boards(cli, options):
    _, *arguments = cli("program --dry-run --json --out none --board", options).json["command"]

    def real(*words):
        return subprocess.run([LOADER, *words], capture_output=True, text=True)

    # It parses every option, and then with --help stops before it looks for a cable.
    assert real(*arguments, "--scan-usb", "--help").returncode == 0
    assert real(*arguments, "--no-such-option", "--help").returncode != 0
    assert arguments[1] in real("--list-boards").stdout.split()
