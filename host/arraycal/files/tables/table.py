"""A table of named columns, whose cells become numbers only when they are asked for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from arraycal.arrays import FloatArray, IntArray
from arraycal.errors import InputError
from arraycal.files.tables.names import meaning, names_elements
from arraycal.files.tables.numbers import DecimalMark, decimal_mark, parse_number

# Squares and sums of anything smaller stay finite.
LARGEST_VALUE = 1e100
SHOWN_NAMES = 24

_PLAIN = re.compile(r"[-+0-9.eE\n]*")


@dataclass(frozen=True, eq=False, kw_only=True)
class Table:
    """Cells in rows and columns.

    Attributes:
        source: The file's name, for messages.
        names: The header, or nothing where the file has none.
        cells: (rows, columns) of `str` objects, or of numbers from a binary file.
        lines: Each row's line in the file, from 1.
        radices: A logic analyser's row of radices, or nothing.
        preamble: The text above the header.
        delimiter: What separated the cells of a text file.
        decimal: The decimal mark, where the file or the user gave it.
        row_name: What `lines` count in a text file, for messages.
    """

    source: str
    names: tuple[str, ...]
    cells: NDArray[Any]
    lines: IntArray
    radices: tuple[str, ...] = ()
    preamble: str = ""
    delimiter: str = ""
    decimal: DecimalMark | None = None
    row_name: str = "line"

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.cells.shape[1]

    @property
    def is_text(self) -> bool:
        """Whether the cells are text that is yet to be parsed."""
        return self.cells.dtype == object

    def rows(self, chosen: NDArray[Any]) -> Self:
        """The rows that a mask or a list of indices picks."""
        return replace(self, cells=self.cells[chosen], lines=self.lines[chosen])

    def find(self, role: str) -> int | None:
        """The column whose name gives it `role`, if there is one."""
        found = [index for index, name in enumerate(self.names) if meaning(name).role == role]
        if role == "element":
            # An exported row index often stands beside the element's own number.
            named = [index for index in found if names_elements(self.names[index])]
            return next(iter(named or found), None)
        if len(found) > 1:
            first, second = (self.names[index] for index in found[:2])
            raise InputError(
                f"{self.source}: both {first!r} and {second!r} could be the {role} column. "
                "Rename or remove one"
            )
        return found[0] if found else None

    def unit(self, column: int) -> str:
        """The unit in a column's name, if it has one."""
        return meaning(self.names[column]).unit if self.names else ""

    def numbers(self, column: int) -> NDArray[Any]:
        """A column as finite numbers: complex if any cell is written so, and otherwise real."""
        values = self._parsed(column) if self.is_text else self.cells[:, column]
        for row in np.flatnonzero(~(np.abs(values) < LARGEST_VALUE))[:1]:
            kind = "NaN" if np.isnan(values[row]) else "infinite or too large"
            raise self.fault(row, column, f"is {kind}: measure or export that value again")
        return values

    def reals(self, column: int) -> FloatArray:
        """A column as finite real numbers."""
        values = self.numbers(column)
        for row in np.flatnonzero(np.imag(values))[:1]:
            raise self.fault(row, column, "is complex, where a real number belongs")
        return np.real(values)

    def fault(self, row: int, column: int, problem: str) -> InputError:
        """The error for one cell: where it is, what it holds, and `problem`."""
        name = repr(self.names[column]) if self.names else column + 1
        place = f"{self.row_name if self.is_text else 'row'} {self.lines[row]}, column {name}"
        return InputError(
            f"{self.source}, {place}: {str(self.cells[row, column])[:40]!r} {problem}"
        )

    def describe_columns(self) -> str:
        """The columns, for a message that asks the user to choose among them."""
        if not self.names:
            return f"it has no header and {self.width} column{'s' * (self.width > 1)}"
        return f"its columns are {shortlist(self.names)}"

    @cached_property
    def mark(self) -> DecimalMark:
        """The decimal mark."""
        if self.decimal:
            return self.decimal
        # Row numbers and labels say nothing about how the measured values are spelled.
        roles = [meaning(name).role for name in self.names]
        measured = [k for k, role in enumerate(roles) if role not in ("", "element", "trial")]
        columns = (self.cells[:, column] for column in measured or range(self.width))
        return decimal_mark(chain.from_iterable(columns), self.delimiter, self.source)

    def _parsed(self, column: int) -> NDArray[Any]:
        cells = self.cells[:, column]
        joined = "\n".join(cells)
        if _PLAIN.fullmatch(joined) and ("." not in joined or self.mark == "point"):
            try:
                return cells.astype(np.float64)
            except ValueError:
                pass  # The loop below finds the cell.
        mark, values = self.mark, []
        for row, cell in enumerate(cells):
            try:
                values.append(parse_number(cell, mark))
            except ValueError:
                problem = f"is not a number with a decimal {mark}" if cell else "is empty"
                raise self.fault(row, column, f"{problem}: mend that cell") from None
        return np.array(values)


def shortlist(names: Sequence[str]) -> str:
    """Names from a file, quoted, and cut off after a screenful."""
    shown = ", ".join(repr(name[-60:]) for name in names[:SHOWN_NAMES])
    return shown + (f" and {len(names) - SHOWN_NAMES} more" if len(names) > SHOWN_NAMES else "")
