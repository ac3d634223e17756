"""Runs what the manual and `--help` tell users to type.

A page's `sh` and `python` blocks run in order in one empty folder. `console` blocks need hardware,
`make`, outside data or minutes, so their `arraycal` commands are only parsed.
"""

import os
import re
import shlex
import subprocess
import sys
from importlib.metadata import entry_points
from pathlib import Path

import pytest

from arraycal.cli.main import parse
from arraycal.device.map_text import markdown_tables

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMANDS = entry_points(group="arraycal.commands")


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    return [(language, text) for language, text in found if language in languages]


def pages_with(*languages):
    pages = [page for page in PAGES if blocks(page, *languages)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def run(language, text, folder):
    command = ["bash", "-ec", text] if language == "sh" else [sys.executable, "-c", text]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, f"{text}\n{done.stderr}"


@pages_with("sh", "python")
def test_the_pages_commands_run(page, tmp_path):
    for language, text in blocks(page, "sh", "python"):
        run(language, text, tmp_path)


@pages_with("console")
def test_the_other_commands_exist(page):
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    for _, text in blocks(page, "console"):
        for line in re.findall(r"^\$ (.*)", text.replace("\\\n", " "), re.MULTILINE):
            program, *words = shlex.split(line, comments=True)
            if program == "arraycal":
                assert parse(words).command == words[0]
            elif program == "make":
                assert words[0] in targets


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("name", sorted(COMMANDS.names))
def test_the_example_in_each_help_runs(cli, name, tmp_path):
    example = cli(name, "--help").out.partition("\nexample:\n")[2]
    assert f"arraycal {name}" in example
    run("sh", example, tmp_path)


def test_the_register_tables_are_the_maps():
    assert markdown_tables() in (ROOT / "docs" / "registers.md").read_text()
