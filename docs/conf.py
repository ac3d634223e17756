"""The manual as a site, for Sphinx: `make docs`.

The pages stay plain Markdown that reads well in the repository. What only the site needs is added
here as they are read: the README's links become the contents, and api.md gains the docstrings.
"""

import inspect
import re
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

PACKAGES = ("arraycal", "arraycal_gateware", "arraycal_sim", "arraycal_boards")

project = "arraycal"
copyright = "the arraycal authors"
release = metadata.version("arraycal")
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md"]
exclude_patterns = [".*", "build"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
myst_heading_anchors = 4
# Single backticks mean code in the docstrings, as they do in Markdown.
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
napoleon_custom_sections = [("Members", "params_style")]


def contents(readme: str) -> str:
    """The pages in the order of the README's last links to them. One that it omits is an error."""
    pages = re.findall(r"\]\(([\w/-]+)\.md\)", readme)
    listed = "\n".join(reversed(dict.fromkeys(reversed(pages))))
    return f"\n```{{toctree}}\n:hidden:\n\n{listed}\n```\n"


def directive(name: str, thing: Any) -> str:
    if not inspect.isclass(thing):
        return f".. autofunction:: {name}\n"
    if hasattr(thing, "elaborate"):
        # Amaranth's `__new__` takes any arguments, and would hide those of the component.
        _, *own = inspect.signature(thing.__init__).parameters.values()
        name += str(inspect.Signature([one.replace(annotation=one.empty) for one in own]))
    return f".. autoclass:: {name}\n   :members:\n   :exclude-members: elaborate, {fields(thing)}\n"


def fields(cls: type) -> str:
    """The attributes, which the class's own docstring describes already."""
    return ", ".join([*inspect.get_annotations(cls), *getattr(cls, "__members__", ())]) or "_"


def reference() -> str:
    """Every public name, and then the classes that the functions return."""
    sections, public = {}, []
    for package in map(import_module, PACKAGES):
        things = {f"{package.__name__}.{name}": getattr(package, name) for name in package.__all__}
        sections[f"Reference for {package.__name__}"] = things
        public += things.values()
    results = [inspect.get_annotations(thing).get("return") for thing in public]
    sections["What the functions return"] = {
        f"{cls.__module__}.{cls.__name__}": cls
        for cls in results
        if hasattr(cls, "__match_args__") and cls not in public
    }
    text = ""
    for title, things in sections.items():
        directives = "\n".join(directive(name, thing) for name, thing in things.items())
        text += f"\n## {title}\n\n```{{eval-rst}}\n{directives}```\n"
    return text


def add_to_page(app: Sphinx, name: str, source: list[str]) -> None:
    if name == root_doc:
        source[0] += contents(source[0])
    elif name == "docs/api":
        source[0] += reference()


def escape_bars(app: Sphinx, what: str, name: str, thing: Any, options: Any, lines: list) -> None:
    """Outside backticks, |I| is a magnitude to us and a substitution to Sphinx."""
    lines[:] = [re.sub(r"(`[^`]*`)|\|", lambda found: found[1] or r"\|", line) for line in lines]


def write_index(app: Sphinx, error: Exception | None) -> None:
    """A web server looks for index.html."""
    if error is None:
        Path(app.outdir, "index.html").write_bytes(Path(app.outdir, "README.html").read_bytes())


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_to_page)
    app.connect("autodoc-process-docstring", escape_bars)
    app.connect("build-finished", write_index)
