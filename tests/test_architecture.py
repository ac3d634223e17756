import ast
import doctest
import inspect
import re
import subprocess
import sys
import textwrap
from collections import Counter
from dataclasses import dataclass
from importlib import import_module
from importlib.metadata import entry_points

import numpy as np
import pytest

FOLDERS = {
    "arraycal": "host",
    "arraycal_gateware": "gateware",
    "arraycal_sim": "sim",
    "arraycal_boards": "boards",
}
HDL_TOOLS = ("amaranth", "cocotb", "verilator", "yowasp")
FORBIDDEN = {
    "arraycal": ("arraycal_", *HDL_TOOLS),
    "arraycal_gateware": ("arraycal_sim", "arraycal_boards", "cocotb", "verilator", "yowasp"),
    "arraycal_sim": ("arraycal_boards",),
    "arraycal_boards": ("arraycal_sim",),
}


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module


@pytest.mark.parametrize("package", FOLDERS)
def test_imports_go_one_way(project, package):
    paths = list((project / FOLDERS[package] / package).rglob("*.py"))
    assert len(paths) > 5
    wrong = [
        (path.name, module)
        for path in paths
        for module in imported_modules(path)
        if module.startswith(FORBIDDEN[package])
    ]
    assert wrong == []


def source_files(project):
    return [path for folder in FOLDERS.values() for path in (project / folder).rglob("*.py")]


def test_no_two_classes_share_a_name(project):
    found = (re.findall(r"^class ([A-Z]\w*)", p.read_text(), re.M) for p in source_files(project))
    names = Counter(name for names in found for name in names)
    assert [name for name, count in names.items() if count > 1] == []


def test_only_the_family_knows_which_scheme_a_plan_has(project):
    asking = re.compile(r"\bscheme (==|!=|in) ")
    assert [path.name for path in source_files(project) if asking.search(path.read_text())] == []


def test_help_loads_nothing_heavy():
    script = (
        "import sys\nfrom arraycal.cli.main import main\n"
        "try: main(['--help'])\nfinally: print(*sys.modules, file=sys.stderr)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert all(entry.name in done.stdout for entry in entry_points(group="arraycal.commands"))
    assert not {"numpy", "scipy", "matplotlib", *HDL_TOOLS} & set(done.stderr.split())


def public(package):
    module = import_module(package)
    return {name: inspect.unwrap(getattr(module, name)) for name in module.__all__}


@pytest.mark.parametrize("package", FOLDERS)
def test_the_api_page_lists_exactly_the_public_names(project, package):
    page = (project / "docs" / "api.md").read_text()
    section = page.partition(f"## `{package}`\n")[2].partition("\n## ")[0]
    cells = re.findall(r"^\|[^|]*\|([^|]*)\|", section, re.MULTILINE)
    assert set(re.findall(r"`(\w+)`", " ".join(cells))) == set(public(package))


def section_of(docstring, *titles):
    """The text under those headings of a docstring in Google's style."""
    pattern = rf"^(?:{'|'.join(titles)}):\n((?: {{4}}.*\n?)+)"
    return "\n".join(re.findall(pattern, docstring, re.MULTILINE))


def entries(docstring, *titles):
    labels = re.findall(r"^ {4}(\S[\w*, ]*): \S", section_of(docstring, *titles), re.MULTILINE)
    return {name for label in labels for name in re.findall(r"\w+", label)}


def arguments(function):
    given = function.args
    listed = (*given.posonlyargs, *given.args, given.vararg, *given.kwonlyargs, given.kwarg)
    return {argument.arg for argument in listed if argument} - {"self", "cls"}


def refuses(function):
    """Whether its own body raises, or calls one of the `check_` functions, which do."""
    return any(
        isinstance(node, ast.Raise)
        or (isinstance(node, ast.Call) and re.search(r"(^|[._])check", ast.unparse(node.func)))
        for node in ast.walk(function)
    )


def function_faults(node, docstring):
    documented = entries(docstring, "Args")
    yield from (f"argument {name}" for name in sorted(arguments(node) - documented))
    yield from (f"stale argument {name}" for name in sorted(documented - arguments(node)))
    if ast.unparse(node.returns) != "None" and not section_of(docstring, "Returns", "Yields"):
        yield "result"
    if refuses(node) and not entries(docstring, "Raises"):
        yield "what it raises"


def class_faults(node, docstring):
    methods = {item.name: item for item in node.body if isinstance(item, ast.FunctionDef)}
    makers = [methods[name] for name in ("__init__", "__post_init__") if name in methods]
    names = {item.target.id for item in node.body if isinstance(item, ast.AnnAssign)}
    names = names.union(*map(arguments, makers)) - entries(docstring, "Args", "Attributes")
    yield from (f"argument or attribute {name}" for name in sorted(names) if name[0] != "_")
    if any(map(refuses, makers)) and not entries(docstring, "Raises"):
        yield "what it raises"
    for name, method in methods.items():
        # Amaranth calls `elaborate`. A short method may name its arguments in a sentence.
        if name[0] != "_" and name != "elaborate":
            text = ast.get_docstring(method) or ""
            named = entries(text, "Args") | set(re.findall(r"`(\w+)`", text))
            yield from [f"docstring of {name}"] * (not text)
            yield from (f"argument {one} of {name}" for one in sorted(arguments(method) - named))


def docstring_faults(thing):
    """What is missing. The source is read, since a dataclass makes up a `__doc__` of its own."""
    node = ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]
    if not (docstring := ast.get_docstring(node)):
        return ["docstring"]
    return list((class_faults if inspect.isclass(thing) else function_faults)(node, docstring))


def with_results(things):
    """Also the project's own classes that the functions return: a caller reads those too."""
    results = [getattr(thing, "__annotations__", {}).get("return") for thing in things]
    own = [one for one in results if inspect.isclass(one) and one.__module__.startswith("arraycal")]
    return {*things, *(one for one in own if hasattr(one, "__match_args__"))}


@pytest.mark.parametrize("package", FOLDERS)
def test_every_argument_result_and_error_is_documented(package):
    things = with_results(public(package).values())
    lacking = [f"{t.__name__}: {fault}" for t in things for fault in docstring_faults(t)]
    assert not lacking, "\n".join(sorted(lacking))


def test_the_docstring_check_can_fail():
    @dataclass
    class Bare:
        size: int

    @dataclass
    class Partial:
        """Some of it.

        Attributes:
            size_m: Only begins like the field's name.
        """

        size: int

        def scaled(self, factor):
            """Larger."""

    def halve(value, *, rounded) -> int:
        """Half.

        Args:
            value: A number.
            exact: No longer there.
        """
        raise ValueError

    assert docstring_faults(Bare) == ["docstring"]
    assert docstring_faults(Partial) == ["argument or attribute size", "argument factor of scaled"]
    assert docstring_faults(halve) == [
        "argument rounded",
        "stale argument exact",
        "result",
        "what it raises",
    ]


def test_the_examples_in_the_docstrings_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    imported = {"np": np} | {package: import_module(package) for package in FOLDERS}
    runner, shown = doctest.DocTestRunner(verbose=False), set()
    for package in FOLDERS:
        for name, thing in public(package).items():
            test = doctest.DocTestParser().get_doctest(thing.__doc__, imported, name, None, 0)
            if runner.run(test).attempted:
                shown.add(name)
    assert runner.failures == 0
    assert shown >= {"Plan", "predict", "solve", "measure_recording", "corrections"}
