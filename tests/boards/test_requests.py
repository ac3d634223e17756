"""What `arraycal build` refuses, before any tool runs."""

from pathlib import Path

import pytest

CUSTOM = """
from dataclasses import replace
from arraycal_boards.pinouts.icebreaker import BOARD as ICEBREAKER
BOARD = replace(ICEBREAKER, name="mine", {})
"""


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--board basys", "arty, icebreaker, ulx3s"),
        ("--board missing.py", "no board"),
        ("--board ulx3s --part 90f", "85f, 45f"),
        ("--board icebreaker --sample-rate 40e6", "39.75e6 or 40.5e6"),
        ("--board icebreaker --length 511 --elements 500 --chip-rate 200e3", "lower the chip rate"),
        ("--board ulx3s --length 100 --elements 4", "63 or 127"),
        ("--board ulx3s --baud 50000000", "baud"),
        ("--board ulx3s --baud 4000000", "FT231X, cannot make 4,000,000 baud: use 3,000,000"),
        ("--board ulx3s --baud 2500000", "use 2,000,000 or 3,000,000"),
        ("--board arty --baud 4900000", "use 4,800,000 or 5,052,632"),
        ("--board ulx3s --periods 0", "periods"),
        ("--board ulx3s --seed 9999999999", "seed"),
    ],
)
def test_bad_requests_name_the_cause_and_write_nothing(cli, options, cause):
    outcome = cli("build --out b", options)
    assert (outcome.status, Path("b").exists()) == (2, False)
    assert cause in outcome.err


def test_a_dry_run_shows_the_design_and_writes_nothing(cli):
    values = cli("build --board ulx3s --out b --chip-rate 50e3 --dry-run --json").json
    assert (values["plan"]["length"], len(values["plan"]["offsets"])) == (511, 500)
    assert (values["sample_rate_hz"], values["chip_rate_hz"]) == (40e6, 50e3)
    assert (values["resources"], Path("b").exists()) == (None, False)


@pytest.mark.parametrize("options", ["ulx3s --baud 921600", "icebreaker --baud 4000000"])
def test_a_rate_that_the_usb_chip_makes_is_taken(cli, options):
    assert cli("build --out b --dry-run --board", options).status == 0


@pytest.mark.parametrize(("options", "hold"), [("", True), ("--no-hold", False)])
def test_the_hold_loop_can_be_left_out(cli, options, hold):
    assert cli("build --board ulx3s --out b --dry-run --json", options).json["hold"] == hold


def test_a_file_is_no_folder(cli):
    Path("b").write_text("mine")
    outcome = cli("build --board ulx3s --out b")
    assert (outcome.status, Path("b").read_text()) == (2, "mine")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("BOARD = 3", "defines no board"),
        ("BOARD = (", "SyntaxError"),
        (CUSTOM.format('adc_data="1 2 3"'), "3 ADC data pins"),
        (CUSTOM.format('leds={"power": "39"}'), "no LED is called 'power'"),
        (CUSTOM.format('usb_chip="CH340"'), "no USB chip is called 'CH340'"),
        (CUSTOM.format('chip="pmod_0:1"'), "already used"),
        (CUSTOM.format('chip="pmod_7:1"'), "pmod_7:1"),
        (CUSTOM.format('reset=("lever", 0)'), "lever"),
    ],
)
def test_mistakes_in_a_board_file_are_named(cli, small_core, text, cause):
    Path("mine.py").write_text(text)
    outcome = cli("build --board mine.py --out b")
    assert outcome.status == 2
    assert cause in outcome.err
