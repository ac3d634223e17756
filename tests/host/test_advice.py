"""The library names its own arguments, and each command words them as its options."""

from pathlib import Path

import numpy as np
import pytest

from arraycal import InputError, open_recording
from arraycal.cli.advice import advice
from arraycal.cli.main import parse

PLAN = "--length 31 --elements 3 --stride 9"
LINK = f"{PLAN} --chip-rate 1e5"


@pytest.fixture
def noise(cli):
    np.random.default_rng(0).normal(size=2 * 5000).astype("<f4").tofile("noise.cf32")
    return "noise.cf32"


@pytest.mark.parametrize("command", ["calibrate", "monitor --interval 0.01"])
def test_a_refusal_names_the_options_that_may_help(cli, noise, command):
    outcome = cli(command, noise, LINK, "--sample-rate 4e5")
    assert outcome.status == 1
    assert "(see --chip-rate, --sample-rate, --format, --if-frequency, --taps" in outcome.err


@pytest.mark.parametrize("command", ["calibrate", "monitor"])
def test_an_argument_becomes_the_commands_option(cli, noise, command):
    with pytest.raises(InputError, match="add `sample_rate_hz`"):
        open_recording(noise)
    assert cli(command, noise, LINK).err.endswith("add --sample-rate\n")
    assert cli(command, noise, LINK, "--sample-rate 4e5 --search-hz 1e6").err.endswith(
        "(--search-hz)\n"
    )


def test_a_warning_is_worded_too(cli):
    Path("p.csv").write_text("i,q\n" + "10,65000\n65100,20\n30,40\n65200,65300\n")
    assert "give --width 16" in cli("solve p.csv --length 31 --elements 4").out


def test_monitor_does_not_advise_its_options_that_do_another_job():
    assert advice("too_weak", parse(["monitor", "-"])) == " (see --interval)"
    assert advice("too_weak", parse(["calibrate", "-"])) == " (see --duration)"
