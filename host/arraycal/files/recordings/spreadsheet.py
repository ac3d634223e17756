"""Recordings kept as a table of text, with a row for each sample."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arraycal.errors import InputError
from arraycal.files.recordings.contents import Contents
from arraycal.files.recordings.matrices import from_array, with_settings
from arraycal.files.tables.binary import MAX_BINARY_BYTES
from arraycal.files.tables.columns import complex_values, counts_up
from arraycal.files.tables.delimited import parse_text
from arraycal.files.tables.names import meaning
from arraycal.files.tables.numbers import DecimalMark, parse_number
from arraycal.files.tables.reader import parse_table
from arraycal.files.tables.table import Table
from arraycal.files.text import MIB, decode_text, read_bytes

_TIME = re.compile(r"(?:t|time)(?:[\W_]+(s|sec|seconds|ms|us|\u00b5s|ns|ps))?\W*", re.IGNORECASE)
_SECONDS = {"ms": 1e-3, "us": 1e-6, "\u00b5s": 1e-6, "ns": 1e-9, "ps": 1e-12}
_SETTING = re.compile(r"^\W*([a-z][a-z_ ]*?(?:\W*hz\W)?)[ :=]+(\S+)(?: hz)? *$", re.I | re.M)
_KEYSIGHT_Y = re.compile(r"^Y[,;\t ]*$", re.MULTILINE)
_NUMBERED = re.compile(r"(?:ch(?:annel)?)?[\W_]*(\d{1,4})[\W_]*", re.IGNORECASE)


def read_spreadsheet(path: Path, decimal: DecimalMark | None) -> Contents:
    """Columns of I and Q, of complex numbers, or one of real samples, perhaps beside the time."""
    table, rate_hz = _without_time(_table(path, decimal))
    samples = _channels(table)
    contents = replace(from_array(lambda: samples, table.source), sample_rate_hz=rate_hz)
    return with_settings(contents, _settings(table))


def _table(path: Path, decimal: DecimalMark | None) -> Table:
    data, source = read_bytes(path, MAX_BINARY_BYTES), str(path)
    # A Keysight 89600 writes its settings as rows of the same width as the samples, and then a Y.
    if b"XDelta" in data[:MIB] and (found := _KEYSIGHT_Y.search(text := decode_text(data, source))):
        head = text[: found.end()]
        table = parse_text("\n" * head.count("\n") + text[found.end() :], source)
        return replace(table, preamble=re.sub("[,;\t]", " ", head), decimal=decimal)
    return parse_table(data, source, "samples", decimal)


def _channels(table: Table) -> NDArray[Any]:
    """A row for each channel."""
    if table.width == 1:
        if table.names and meaning(table.names[0]).role in ("i", "q"):
            raise InputError(f"{table.source} has only one of I and Q: export both")
        return table.numbers(0)
    numbered: dict[int, dict[str, int]] = {}
    for column, name in enumerate(table.names):
        if (found := _NUMBERED.search(name)) and (rest := _NUMBERED.sub("", name)):
            numbered.setdefault(int(found[1]), {})[meaning(rest).role] = column
    pairs = [roles for _, roles in sorted(numbered.items()) if {"i", "q"} <= roles.keys()]
    if pairs:
        return np.array([table.reals(pair["i"]) + 1j * table.reals(pair["q"]) for pair in pairs])
    return complex_values(table, fix="call them i1,q1,i2,q2 for several channels").T


def _without_time(table: Table) -> tuple[Table, float | None]:
    """The table less its column of times, and the sample rate if those state one."""
    units = {k: found[1] for k, name in enumerate(table.names) if (found := _TIME.fullmatch(name))}
    is_bare = not table.names and table.width in (2, 3)
    if not (units or is_bare) or len(table) < 3 or table.width == 1:
        return table, None
    column = next(iter(units), 0)
    times = table.numbers(column)
    rows = np.arange(len(times))
    step, origin = np.polyfit(rows, times.real, 1)
    # Printed times are rounded, so each may miss the line by a little, though not by a row.
    is_even = (
        step > 0 and np.abs(times - origin - step * rows).max() < max(1, len(rows) / 1e3) * step
    )
    if not (is_even or units):
        return table, None
    unit = (units.get(column) or "").lower()
    kept = [k for k in range(table.width) if k != column]
    names = tuple(table.names[k] for k in kept) if table.names else ()
    is_time = is_even and (unit or not counts_up(times))
    rate_hz = float(f"{1 / (step * _SECONDS.get(unit, 1.0)):.9g}") if is_time else None
    return replace(table, names=names, cells=table.cells[:, kept]), rate_hz


def _settings(table: Table) -> dict[str, float]:
    """The named numbers above the table, such as `XDelta,2.5e-7`."""
    settings = {}
    for name, text in _SETTING.findall(table.preamble):
        with suppress(ValueError):
            settings[name] = parse_number(text, table.mark).real
    return settings
