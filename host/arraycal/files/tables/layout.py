"""Finds the header and the data among a file's rows, and refuses rows that do not fit them."""

import re
from collections import Counter
from itertools import zip_longest

import numpy as np

from arraycal.errors import InputError
from arraycal.files.tables.names import is_unit, meaning
from arraycal.files.tables.numbers import is_number
from arraycal.files.tables.table import Table

Row = tuple[int, list[str]]

# A spreadsheet's `#N/A` is a damaged value and no comment: skipping it would shift every row.
COMMENT = re.compile(r"\s*(?:#+(?:\s|$)|%|//)")
SEARCHED_ROWS = 200
MAX_COLUMNS = 65_536

_HEXADECIMAL = re.compile(r"[-+]?(?:0x)?[0-9a-f]+", re.IGNORECASE)
_RADIX_LABEL = re.compile(r"^radix\W*", re.IGNORECASE)


def arrange(rows: list[Row], source: str, delimiter: str = "") -> Table:
    """The table among `rows`, each of which is a line number and that line's cells."""
    rows = [row for row in rows if any(row[1])]
    rows[:SEARCHED_ROWS] = [(line, _with_rail_names(cells)) for line, cells in rows[:SEARCHED_ROWS]]
    width = _usual_width(rows)
    if not width:
        raise InputError(f"{source} has no rows of numbers: check that it is the right file")
    if width > MAX_COLUMNS:
        raise InputError(f"{source} has over {MAX_COLUMNS:,} columns: save one value to a row")
    header, start = _find_header(rows, width)
    names = _header_names(rows[header][1], width) if header is not None else []
    preamble = "\n".join(" ".join(cells) for _, cells in rows[: header or start])
    header_cells = rows[header][1] if header is not None else None
    body = [
        row
        for row in rows[start:]
        if row[1] != header_cells and not (row[1][0][:1] in "#%/" and COMMENT.match(row[1][0]))
    ]
    radices: list[str] = []
    if names and body and _is_radices(body[0][1]):
        label = body[0][1]
        radices = [_RADIX_LABEL.sub("", cell).lower() for cell in _trimmed(label)]
        body = [row for row in body if row[1] != label]
    elif names and body and _is_units(body[0][1]):
        units = body.pop(0)[1][: len(names)]
        names = [f"{name} {unit}".strip() for name, unit in zip_longest(names, units, fillvalue="")]
    width = len(names) or width
    while body and width > 1 and _is_remark(body[-1][1]):
        body.pop()
    if not body:
        raise InputError(f"{source} has a header but no rows: export it again")
    cells = np.array([fitted(row, width, source) for row in body], dtype=object)
    # A table that starts in a spreadsheet's second column has an empty one before it.
    used = [k for k in range(width) if (names and names[k]) or any(cells[:, k])]
    return Table(
        source=source,
        names=tuple(names[k] for k in used) if names else (),
        cells=cells[:, used],
        lines=np.array([line for line, _ in body]),
        radices=tuple(radices[k] for k in used) if len(radices) >= width else (),
        preamble=preamble,
        delimiter=delimiter,
    )


def _with_rail_names(cells: list[str]) -> list[str]:
    """Beside `q1`, the cell `i1` is a name and no imaginary number, so it is spelled `i_1`."""
    if not any(re.fullmatch(r"[qQ]\d+", cell) for cell in cells):
        return cells
    return [re.sub(r"^([iI])(\d+)$", r"\1_\2", cell) for cell in cells]


def _usual_width(rows: list[Row]) -> int:
    widths = Counter(
        len(_trimmed(cells))
        for _, cells in rows[-SEARCHED_ROWS:]
        if any(map(_is_value, cells)) and not COMMENT.match(cells[0])
    )
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _find_header(rows: list[Row], width: int) -> tuple[int | None, int]:
    """The index of the header row, if there is one, and of the row after it or the first data."""
    top = [cells for _, cells in rows[:SEARCHED_ROWS]]
    first_data = next((k for k, cells in enumerate(top) if _is_data(cells)), len(top))
    widest = len(top[first_data]) if first_data < len(top) else width
    scores = {k: _header_score(cells, width, widest) for k, cells in enumerate(top[:first_data])}
    if any(scores.values()):
        header = max(scores, key=lambda index: (scores[index], index))
        return header, header + 1
    # Without a header, a row that holds any number is data, even a damaged one.
    for index, cells in enumerate(top[:first_data]):
        fits = len(_trimmed(cells)) == width and any(map(is_number, cells))
        if fits and not COMMENT.match(cells[0]):
            return None, index
    return None, first_data if first_data < len(top) else 0


def _header_score(cells: list[str], width: int, widest: int) -> int:
    """0 for a title or a comment, 1 for a row of unknown names, and more for known ones."""
    names = _header_names(cells, width)
    if any(map(is_number, cells)) or _is_radices(cells) or _is_units(cells):
        return 0
    known = len({meaning(name).role for name in names} - {"", "element", "trial"})
    if not width <= len(names) <= widest:
        # Rows that do not fit a plain `i,q` are an error, and no reason to call it a title.
        return int(known >= 2)
    return 1 + known if known or not COMMENT.match(cells[0]) else 0


def _header_names(cells: list[str], width: int) -> list[str]:
    """NumPy writes its header as a comment, yet `#` alone may name a column of row numbers."""
    names = _trimmed(cells)
    if names[0] in ("#", "%"):
        return names if len(names) == width else names[1:]
    return [names[0].lstrip("#%/ "), *names[1:]]


def _is_value(cell: str) -> bool:
    return is_number(cell) or bool(_HEXADECIMAL.fullmatch(cell) and len(cell) > 2)


def _is_data(cells: list[str]) -> bool:
    """More numbers than words: `Elements,50` above a header is not data, but `LBA,1,2` is."""
    filled = [cell for cell in cells if cell]
    values = sum(map(_is_value, filled))
    return not COMMENT.match(cells[0]) and (values > len(filled) / 2 or values >= 3)


def _is_radices(cells: list[str]) -> bool:
    return any(map(_RADIX_LABEL.match, cells)) and not any(map(is_number, cells))


def _is_units(cells: list[str]) -> bool:
    return all(map(is_unit, cells)) and any(cell.strip("-") for cell in cells)


def _is_remark(cells: list[str]) -> bool:
    """A line of prose under the table, such as `End of export`."""
    return len(_trimmed(cells)) == 1 and bool(re.match(r"[^\W\d]{2,}:? +\S", cells[0]))


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def fitted(row: Row, width: int, source: str) -> list[str]:
    """The `width` cells of a row, which may have only empty ones beyond them."""
    line, cells = row
    if len(cells) == width:
        return cells
    if len(cells) < width:
        raise InputError(
            f"{source}, line {line}: the row is truncated, with {len(cells)} of {width} cells. "
            "Export the file again, or mend or remove that line"
        )
    if any(cells[width:]):
        raise InputError(
            f"{source}, line {line}: the row has {len(_trimmed(cells))} cells, not {width}. Name "
            "every column in the header; with decimal commas, put semicolons between the cells"
        )
    return cells[:width]
