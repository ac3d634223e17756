"""Programs and stored files from release 0.1.0 (commit 9f12f37) still work.

The release itself wrote the folder `0.1.0`, by running `surface.py`. Never edit that folder to make
a test pass. Today's code may add to what is there, and may take nothing away.
"""

import json
import re
import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

from arraycal import load_result
from arraycal.device.driver import Device

HERE = Path(__file__).parent
RELEASE = HERE / "0.1.0"
surface = SimpleNamespace(**runpy.run_path(str(HERE / "surface.py")))

SLOW = {"simulate", "capture", "figures", "build", "chips-only", "walsh", "if", "axi", "axi-if"}
# These commands do exact arithmetic on stored inputs, so their numbers must not move either.
EXACT = {"predict", "budget", "solve", "truth", "weights", "weights-json", "compare", "resolve"}
EXACT |= {"plan", "waveform"}
# These get their defaults after parsing, where a new option or the file may give another.
LATE_DEFAULTS = {"calibrate --if-frequency", "waveform --chip-rate", "waveform --periods"}


def released(name):
    return json.loads((RELEASE / f"{name}.json").read_text())


def each(names):
    cases = [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in names]
    return pytest.mark.parametrize("name", cases)


def broken_calls(before, now):
    """How a call that suited the parameters `before` could fail, or mean something else, `now`."""
    old, new = ([one.split(" ", 2) for one in listed] for listed in (before, now))
    found = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in found:
            yield f"{name} is gone"
            continue
        if kind == "positional_or_keyword" and found[name][:2] != (place, kind):
            yield f"{name} has moved"
        if default not in ("required", found[name][2]):
            yield f"{name} has another default"
    for name, kind, default in new:
        if default == "required" and "var_" not in kind and name not in (one[0] for one in old):
            yield f"{name} is new and required"


def differences(before, now, exact, path=""):
    """The keys that are gone or hold another type, and with `exact` the values that differ."""
    if isinstance(before, dict) and isinstance(now, dict):
        for key, value in before.items():
            if key not in now:
                yield f"{path}.{key} is gone"
            elif key != "warnings":
                yield from differences(value, now[key], exact, f"{path}.{key}")
    elif isinstance(before, list) and isinstance(now, list):
        if len(now) < len(before) or (exact and len(now) > len(before)):
            yield f"{path} has {len(now)} values, not {len(before)}"
        for place, pair in enumerate(zip(before, now, strict=False)):
            yield from differences(*pair, exact, f"{path}[{place}]")
    else:
        kinds = {float if type(value) is int else type(value) for value in (before, now)}
        wanted = pytest.approx(before, rel=1e-6, abs=1e-9) if kinds == {float} else before
        if exact and now != wanted:
            yield f"{path} is {now!r}, not {before!r}"
        elif before is not None and len(kinds) > 1:
            yield f"{path} is {now!r}, unlike {before!r}"


def test_the_comparisons_can_fail():
    before = ["a positional_or_keyword required", "b positional_or_keyword 1", "c keyword_only 2"]
    now = [
        "b positional_or_keyword 3",
        "a positional_or_keyword required",
        "d keyword_only required",
    ]
    assert len(list(broken_calls(before, now))) == 5
    before, now = {"a": [{"b": 1, "c": 2}], "d": 3}, {"a": [{"b": "1"}], "d": 3.5, "e": 0}
    assert [len(list(differences(before, now, exact))) for exact in (False, True)] == [2, 3]


def test_every_name_takes_the_calls_that_it_took():
    before, now = released("api"), surface.api()
    assert [name for name in before if name not in now] == []
    broken = {name: list(broken_calls(before[name] or [], now[name] or [])) for name in before}
    assert {name: ways for name, ways in broken.items() if ways} == {}
    for member in ("set_rates", "weights", "set_weights"):
        assert callable(getattr(Device, member))


def test_a_released_program_gives_the_same_answers():
    assert list(differences(released("program"), surface.program(), exact=True)) == []


def test_every_option_is_still_taken():
    before, now = released("options"), surface.options()
    assert [flag for flag in before if flag not in now] == []
    commands, changed = {flag.split()[0] for flag in before}, []
    for flag, new in now.items():
        old = before.get(flag, new | {"required": False})
        default = None if flag in LATE_DEFAULTS else old["default"]
        is_alike = (new["nargs"], new["default"]) == (old["nargs"], default)
        has_choices = new["choices"] is None or set(new["choices"]) >= set(old["choices"] or [None])
        is_optional = old["required"] or not new["required"]
        if flag.split()[0] in commands and not (is_alike and has_choices and is_optional):
            changed.append((flag, old, new))
    assert changed == []


def test_every_register_is_where_it_was():
    assert list(differences(released("registers"), surface.registers(), exact=True)) == []


@each(surface.CORES)
def test_the_same_request_gives_the_same_verilog_ports(name):
    before, now = released("ports")[name], surface.ports(name)
    assert all(len(ports) > 3 for file, ports in before.items() if file.endswith(".v"))
    # An input that is added would float in a user's design, so nothing may be added either.
    assert {file: now.get(file) for file in before} == before


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """A folder with a copy of every file that the release stored."""
    monkeypatch.chdir(shutil.copytree(RELEASE / "files", tmp_path / "files"))


@each(surface.COMMANDS)
def test_each_command_reads_the_stored_files_and_prints_the_same_keys(stored, name):
    now = surface.run(surface.COMMANDS[name])
    assert list(differences(released("outputs")[name], now, name in EXACT)) == []


def test_the_late_defaults_are_the_released_ones(stored):
    before = released("options")
    command = "waveform --plan plan.toml --snr-db 45 --out a.npy"
    stated = (
        f"{flag} {before[f'waveform {flag}']['default']}" for flag in ("--chip-rate", "--periods")
    )
    assert surface.run(command) == surface.run(" ".join([command, *stated]))
    command = surface.COMMANDS["calibrate"]
    assert surface.run(command) == surface.run(f"{command} --if-frequency 0")


def test_a_stored_recording_gives_the_result_that_was_stored_with_it(stored):
    before = load_result("heard.json")
    surface.run(surface.COMMANDS["calibrate"])
    now = load_result("heard.json")
    assert now.status == before.status == ("ok",) * 4
    # Both receivers had the same samples, so they must agree to well within the noise.
    assert (abs(now.phase_deg - before.phase_deg) <= before.phase_sigma_deg).all()
    assert (abs(now.gain_db - before.gain_db) <= before.gain_sigma_db).all()


def test_stored_results_open_whole():
    for path in (RELEASE / "files" / "heard.json", RELEASE / "files" / "solved.json"):
        before = json.loads(path.read_text())
        assert list(differences(before, load_result(path).to_dict(), exact=True)) == []


def test_a_reader_of_the_released_formats_can_read_todays_files(stored):
    def data(path):
        if path.suffix == ".json":
            return json.loads(path.read_text())
        lines = [line for line in path.read_text().splitlines() if not line.startswith(("#", "//"))]
        cells = [line.split(",") for line in lines]
        return [[float(c) if re.fullmatch(r"-?\d+\.\S+", c) else c for c in row] for row in cells]

    for command in ("plan", "solve"):
        surface.run(surface.COMMANDS[command])
    for name in ("plan.toml", "solved.json", *(f"corrections.{s}" for s in ("csv", "json", "hex"))):
        before, now = data(RELEASE / "files" / name), data(Path(name))
        assert list(differences(before, now, exact=True)) == [], name
