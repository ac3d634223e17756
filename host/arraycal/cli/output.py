"""What commands print: a table for people, or one JSON object, with news on standard error."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from arraycal.cli.advice import worded
from arraycal.errors import InputError
from arraycal.json_values import to_json


def progress(message: str) -> None:
    """Tell the user what is happening, without disturbing standard output."""
    print(message, file=sys.stderr, flush=True)


def check_writable(path: Path) -> None:
    """Refuse a file that could not be written, before the work that it would hold is done."""
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    is_special = path.exists() and not path.is_file()
    if is_special or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {path}: name a file in a folder that you may write to")


def emit(arguments: Namespace, values: Mapping[str, Any], text: str) -> None:
    """Print `values` as JSON under `--json`; otherwise `text`, then `values["warnings"]`."""
    if arguments.json:
        print(to_json(values))
        return
    print(text)
    for warning in values.get("warnings", ()):
        print(f"warning: {worded(warning, arguments)}")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Right-aligned columns."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in cells)
