"""Element positions."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from arraycal.arrays import FloatArray
from arraycal.errors import InputError
from arraycal.files.atomic import StrPath
from arraycal.files.tables.columns import counts_up, element_order
from arraycal.files.tables.names import meaning
from arraycal.files.tables.numbers import DecimalMark
from arraycal.files.tables.reader import read_table
from arraycal.files.tables.table import Table, shortlist

_METRES = {"": 1.0, "m": 1.0, "cm": 1e-2, "mm": 1e-3, "km": 1e3}


def read_positions(
    path: StrPath,
    elements: int,
    *,
    where: Mapping[str, str] | None = None,
    decimal: DecimalMark | None = None,
) -> FloatArray:
    """The positions (V, 3) in metres from a table of `x,y,z`, or `x,y` for a flat array.

    Args:
        path: The table.
        elements: The number of elements, V, that it must hold.
        where: Keeps only the rows in which each named column has the given text.
        decimal: The decimal mark, `point` or `comma`, of a table in which `1,234` is ambiguous.

    Returns:
        Each element's position, for `Geometry`.

    Raises:
        InputError: The file cannot be read, is ambiguous, or does not hold V positions.
    """
    table = read_table(path, "positions", decimal)
    for name, wanted in (where or {}).items():
        table = _filtered(table, name, wanted)
    if table.find("x") is not None and table.find("y") is None:
        # Beside an east, N is north and no element number.
        names = (re.sub(r"(?i)^n(?![a-z])", "north", name) for name in table.names)
        table = replace(table, names=tuple(names))
    if not table.names:
        positions = _bare_positions(table, elements)
    elif len(table) == elements:
        positions = _named_positions(table.rows(element_order(table, gaps=True)))
    else:
        positions = _named_positions(table)
    if len(positions) != elements:
        raise InputError(
            f"{table.source} has {len(positions)} positions but the plan has {elements} elements: "
            f"give one for each element{_filter_hint(table)}"
        )
    return np.pad(positions, ((0, 0), (0, 3 - positions.shape[1])))


def _filtered(table: Table, name: str, wanted: str) -> Table:
    names = [known.casefold() for known in table.names]
    if name.casefold() not in names:
        raise InputError(f"{table.source} has no column {name!r}; {table.describe_columns()}")
    cells = table.cells[:, names.index(name.casefold())]
    texts = [cell if table.is_text else f"{cell:g}" for cell in cells]
    keep = np.array([text.casefold() == wanted.casefold() for text in texts])
    if not keep.any():
        raise InputError(
            f"{table.source} has no row in which {name} is {wanted!r}: choose among "
            f"{shortlist(list(dict.fromkeys(texts)))}"
        )
    return table.rows(keep)


def _filter_hint(table: Table) -> str:
    for column, name in enumerate(table.names):
        values = list(dict.fromkeys(map(str, table.cells[:, column])))
        if not meaning(name).role and 1 < len(values) <= len(table) / 2:
            return (
                f", or choose one array with `where` COLUMN=VALUE ({name!r} holds "
                f"{shortlist(values)})"
            )
    return ""


def _named_positions(table: Table) -> FloatArray:
    axes = [column for axis in "xyz" if (column := table.find(axis)) is not None]
    unknown = [name for name in table.names if not meaning(name).role]
    # A height under a name that we do not know must not pass for a flat array.
    hides_height = table.find("z") is None and any(name[:1] in ("z", "Z") for name in unknown)
    if table.find("x") is None or table.find("y") is None or hides_height:
        raise InputError(
            f"{table.source}: cannot tell which columns hold the positions; "
            f"{table.describe_columns()}. Call them x, y and z, in metres"
        )
    for column in axes:
        if table.unit(column) not in _METRES:
            raise InputError(f"{table.source}: {table.names[column]!r} is not a length: use metres")
    return np.column_stack([table.reals(column) * _METRES[table.unit(column)] for column in axes])


def _bare_positions(table: Table, elements: int) -> FloatArray:
    is_transposed = table.width == elements != len(table) and len(table) in (2, 3)
    if is_transposed or table.width in (2, 3, 4):
        values = np.column_stack([table.reals(column) for column in range(table.width)])
        if is_transposed:
            return values.T
        # A first column of 1, 2, 3 is either the elements' numbers, or x on a line.
        is_numbered = len(table) > 2 and counts_up(values[:, 0])
        if table.width == 4 and is_numbered:
            return values[:, 1:]
        if table.width < 4 and not (is_numbered and np.ptp(values[:, 1:], axis=0).any()):
            return values
    raise InputError(
        f"{table.source}: cannot tell which columns hold the positions; "
        f"{table.describe_columns()}. Give it a header, such as x,y,z or element,x,y"
    )
