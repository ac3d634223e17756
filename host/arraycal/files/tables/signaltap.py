"""The two text exports of Quartus SignalTap: CSV, and a table whose columns have a legend."""

import re

import numpy as np

from arraycal.errors import InputError
from arraycal.files.tables.delimited import check_lines
from arraycal.files.tables.layout import Row, fitted
from arraycal.files.tables.probes import is_clock
from arraycal.files.tables.table import Table

# A spreadsheet that saves the CSV again may quote the cells, and change what separates them.
_CSV_HEADER = re.compile(r'^"?time unit:[^,;\t\n]*([,;\t])', re.MULTILINE | re.IGNORECASE)
_LEGEND = re.compile(r"^Signal Legend:(.*?)^Data Table:", re.MULTILINE | re.DOTALL)
_KEY = re.compile(r"^ *\d+\s+= *(\S.*?)\s*$", re.MULTILINE)
_BUS = re.compile(r"(.*)\[(\d{1,4})\.\.(\d{1,4})\]")


def parse_signaltap(text: str, source: str) -> Table | None:
    """The samples that were taken, or None if `text` is not from SignalTap."""
    if found := _CSV_HEADER.search(text, 0, 2**20):
        check_lines(text, source)
        (_, names), *rows = _rows(text, found.start(), found[1])
        while not names[-1]:
            names.pop()
    elif "Data Table:" in text and (found := _LEGEND.search(text)):
        check_lines(text, source)
        names, rows = ["sample", *_KEY.findall(found[1])], _rows(text, found.end(), None)
        titles = [k for k, (_, cells) in enumerate(rows) if cells[0] in ("sample", "time")]
        rows = rows[titles[0] + 1 :] if titles else []
    else:
        return None
    # Every digit of a sample that was not taken is an X.
    rows = [row for row in rows if len(row[1]) < 2 or "".join(row[1][1:]).strip("xX")]
    if not rows:
        raise InputError(f"{source} holds no samples: run the analysis before exporting it")
    cells = np.array([fitted(row, len(names), source) for row in rows], dtype=object)
    kept = [k for k, name in enumerate(names) if not _has_bits(name, set(names))]
    table = Table(
        source=source,
        names=tuple(names[k] for k in kept),
        cells=cells[:, kept],
        lines=np.array([line for line, _ in rows]),
    )
    return _once_a_clock(table)


def _rows(text: str, start: int, delimiter: str | None) -> list[Row]:
    lines = enumerate(text[start:].split("\n"), text.count("\n", 0, start) + 1)
    rows = [(number, [c.strip(' \t"') for c in line.split(delimiter)]) for number, line in lines]
    return [row for row in rows if any(row[1])]


def _has_bits(name: str, names: set[str]) -> bool:
    """Whether a bus also has a column for each bit. Those leave no doubt about the radix."""
    if not (found := _BUS.fullmatch(name)):
        return False
    low, high = sorted((int(found[2]), int(found[3])))
    return all(f"{found[1]}[{bit}]" in names for bit in range(low, high + 1))


def _once_a_clock(table: Table) -> Table:
    """One row for each sample, where an export that includes the clock has one for each level."""
    for column in (k for k, name in enumerate(table.names) if k and is_clock(name)):
        levels = table.cells[:, column]
        others = np.delete(table.cells, [0, column], axis=1)
        repeats = (others[1:] == others[:-1]).all(axis=1)
        for first in (0, 1) if len(table) > 3 and (levels[1:] != levels[:-1]).all() else ():
            if repeats[first::2].all():
                return table.rows(np.unique([0, *range(first, len(table), 2)]))
    return table
