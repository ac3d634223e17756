"""What a user can depend on, read from whichever arraycal is installed.

Run it with a release's own Python to freeze that release: `python surface.py FOLDER`. The tests
then read the same facts from today's code, and compare.
"""

import contextlib
import dataclasses
import enum
import inspect
import io
import json
import os
import re
import runpy
import shutil
import sys
import tempfile
from argparse import ArgumentParser
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path

from arraycal.cli.main import main
from arraycal.device.map_text import c_header

PACKAGES = ("arraycal", "arraycal_gateware", "arraycal_sim", "arraycal_boards")
SMALL = "--length 15 --elements 3"
GRID = "--grid 2x2 --spacing 0.07 --carrier 2.2e9 --azimuth 20 --elevation 60"
CORRECTIONS = " ".join(f"--corrections corrections.{suffix}" for suffix in ("csv", "json", "hex"))
PEAKS = "trial,i,q\n1,1000,20\n1,-310,880\n1,45,-1190\n1,760,700\n"
PEAKS += "2,990,35\n2,-322,871\n2,61,-1184\n2,748,712\n"

# In this order, these write the stored files and read them. Each line's JSON is kept.
COMMANDS = {
    "plan": "plan --length 63 --offsets 0,9,21,38 --out plan.toml",
    "predict": "predict --plan plan.toml --snr-db 30 --capture sliding",
    "budget": "predict --plan plan.toml --chip-rate 1e6 --eirp-dbw -20 --range 1200e3 "
    "--carrier 20e9 --g-over-t-dbk 18 --phase-rmse-deg 1",
    "waveform": "waveform --plan plan.toml --impaired --periods 8 --snr-db 45 --format ci16 "
    "--out probe.sigmf-meta --truth truth.csv",
    "calibrate": "calibrate probe.sigmf-meta --plan plan.toml --chip-rate 100e3 --out heard.json",
    "solve": f"solve peaks.csv --plan plan.toml {GRID} --phase-step 5.625 {CORRECTIONS} "
    "--out solved.json",
    "truth": "solve peaks.csv --plan plan.toml --truth truth.csv --reference mean",
    "weights": "solve peaks.csv --plan plan.toml --applied-weights corrections.csv",
    "weights-json": "solve peaks.csv --plan plan.toml --applied-weights corrections.json",
    "compare": "compare heard.json solved.json",
    "simulate": f"simulate {SMALL} --trials 2 --simulator bulk --save capture.json",
    "resolve": "solve capture.json",
    "capture": "capture --port sim://icebreaker --length 63 --elements 16 --self-test",
    "figures": "figures --out scratch --trials 20 --no-rtl --workers 1",
    "build": "build --board icebreaker --out scratch --length 63 --elements 16 --dry-run",
    "program": "program --board icebreaker --out board --dry-run",
    "verilog": f"verilog {SMALL} --out scratch",
}
CORES = {
    "cyclic": SMALL,
    "chips-only": f"{SMALL} --capture sliding --chips-only",
    "walsh": "--length 16 --elements 3 --scheme walsh --engine accumulators --sample-width 12",
    "if": f"{SMALL} --capture sliding --front-end if",
    "axi": f"{SMALL} --bus axi",
    "axi-if": f"{SMALL} --bus axi --front-end if",
}


def parameters(function):
    """Each as `name kind default`. A default that is not a plain value is only said to exist."""
    listed = []
    for one in inspect.signature(function).parameters.values():
        is_plain = isinstance(one.default, int | float | str | tuple | None)
        default = "required" if one.default is one.empty else repr(one.default) if is_plain else "-"
        listed.append(f"{one.name} {one.kind.name.lower()} {default}")
    return listed


def class_facts(name, thing):
    """Its bases, and its public attributes and methods: None, or the parameters."""
    bases = [base.__name__ for base in thing.__mro__[1:] if issubclass(base, Exception)]
    facts = {f"{name} is {base}": None for base in bases}
    if issubclass(thing, enum.Enum):
        return {f"{name}.{member.name} = {member.value}": None for member in thing}
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    facts |= {f"{name}.{field.name}": None for field in fields}
    own = [base for base in thing.__mro__ if base.__module__.startswith("arraycal")]
    for member in sorted({key for base in own for key in vars(base) if key[0] != "_"}):
        value = getattr(thing, member)
        facts[f"{name}.{member}"] = parameters(value) if inspect.isroutine(value) else None
    return facts


def api():
    """Each public name, and the members of the classes and of what the functions return."""
    facts = {}
    for package in map(import_module, PACKAGES):
        for short in package.__all__:
            name, thing = f"{package.__name__}.{short}", getattr(package, short)
            facts[name] = None
            with contextlib.suppress(ValueError):  # A plain exception has no signature.
                facts[name] = None if isinstance(thing, enum.EnumType) else parameters(thing)
            if inspect.isclass(thing):
                facts |= class_facts(name, thing)
            elif hasattr(result := thing.__annotations__.get("return"), "__match_args__"):
                facts |= dict.fromkeys(f"{name}().{field}" for field in result.__annotations__)
    return facts


def options():
    """For each command's flags and positional arguments: what they take, and their defaults."""
    facts = {}
    for entry in entry_points(group="arraycal.commands"):
        entry.load().configure(parser := ArgumentParser(add_help=False))
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                facts[f"{entry.name} {flag}"] = {
                    "nargs": action.nargs,
                    "required": action.required,
                    "default": None if action.default is None else str(action.default),
                    "choices": action.choices and list(action.choices),
                }
    return facts


def registers():
    """The C header's definitions: every offset, shift, mask and identity."""
    return dict(re.findall(r"^#define (\S+) (.*?)(?: /\*.*)?$", c_header(), re.MULTILINE))


def run(words):
    """The JSON that a command prints."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main([*words.split(), "--json"]) == 0, words
    return json.loads(output.getvalue())


def ports(core):
    """Each file that `arraycal verilog` writes, and the ports of the module of that name."""
    with tempfile.TemporaryDirectory() as folder:
        run(f"verilog {CORES[core]} --out {folder}")
        texts = {path.name: path.read_text() for path in sorted(Path(folder).glob("*.*"))}
    facts = {name: {} for name in texts}
    for name, text in texts.items():
        if top := re.search(rf"^module {Path(name).stem}\b.*?^endmodule", text, re.M | re.S):
            declaration = r"^ *(input|output) +(?:wire +)?(?:signed +)?(?:\[(\d+):0\] +)?(\w+)"
            for direction, high, port in sorted(re.findall(declaration, top[0], re.MULTILINE)):
                facts[name][port] = f"{direction} {int(high or 0) + 1}"
    return facts


def program():
    """What a program that uses the Python API works out."""
    results = runpy.run_path(str(Path(__file__).with_name("program.py")))["RESULTS"]
    return json.loads(json.dumps(results))


def stand_in_build(described):
    """A build's record as `arraycal build` writes it, round a few bytes in place of a bitstream."""
    from arraycal_boards.record import save_record

    Path("board").mkdir()
    Path("board/top.bin").write_text("not a bitstream\n")
    save_record(Path("board"), described | {"loader": "ice40_generic", "bitstream": "top.bin"})


def freeze(folder):
    """Write the facts, and in `files` all that the commands stored."""
    (folder / "files").mkdir(parents=True)
    os.chdir(folder / "files")
    Path("peaks.csv").write_text(PEAKS)
    outputs = {}
    for name, words in COMMANDS.items():
        if name == "program":
            stand_in_build(outputs["build"])
        outputs[name] = run(words)
        shutil.rmtree("scratch", ignore_errors=True)
    outputs["figures"]["points"] = outputs["figures"]["points"][:1]
    cores = {core: ports(core) for core in CORES}
    everything = {"api": api(), "options": options(), "registers": registers(), "ports": cores}
    for name, facts in (everything | {"outputs": outputs, "program": program()}).items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in facts.items())
        text = "{\n" + ",\n".join(lines) + "\n}\n"
        (folder / f"{name}.json").write_text(text.replace(f"{Path.cwd()}/", ""))


if __name__ == "__main__":
    freeze(Path(sys.argv[1]).resolve())
