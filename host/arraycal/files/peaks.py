"""Captured peaks, from a capture file, a plain table or a logic analyser's export."""

from dataclasses import replace
from typing import Any

import numpy as np

from arraycal.arrays import BoolArray, ComplexArray, IntArray
from arraycal.codes.plan import Capture, Plan
from arraycal.errors import ArgumentError, InputError, NoResultError
from arraycal.estimation.captured import CapturedPeaks
from arraycal.files.analyser import PeakLayout, Stream, read_stream
from arraycal.files.atomic import StrPath
from arraycal.files.capture_file import parse_capture
from arraycal.files.documents import is_json
from arraycal.files.tables.binary import MAX_BINARY_BYTES
from arraycal.files.tables.columns import complex_values, counts_up, element_order, has_labels
from arraycal.files.tables.names import names_elements
from arraycal.files.tables.reader import parse_table
from arraycal.files.tables.table import Table
from arraycal.files.text import decode_text, read_bytes
from arraycal.files.vcd import is_vcd, sample_vcd
from arraycal.limits import MAX_TRIALS, check_range


def read_peaks(
    path: StrPath,
    plan: Plan | None = None,
    *,
    capture: Capture | None = None,
    periods: int | None = None,
    trials: int | None = None,
    repeated: bool = False,
    layout: PeakLayout | None = None,
) -> CapturedPeaks:
    """Read peaks from a capture file, a table, a logic analyser's export or a VCD file.

    A capture file has its own plan, capture and periods, and any that are given must agree with it.
    A table's rows are split into trials only where the file marks them or an argument allows it,
    since twice the rows may just mean the wrong plan.

    Args:
        path: The file.
        plan: The plan that the elements sent. All but a capture file need it.
        capture: `cyclic`, which is the default, or `sliding`.
        periods: The periods added into each peak. By default 1.
        trials: How many captures the rows hold, one after another.
        repeated: Allows any number of such captures.
        layout: The columns and the radix, where the file does not tell them.

    Returns:
        The peaks, for `solve`.

    Raises:
        InputError: The file cannot be read, is ambiguous, or does not fit the plan.
        NoResultError: The receiver flagged a fault during a capture.
    """
    if trials is not None:
        check_range("the number of trials", trials, 1, MAX_TRIALS)
    layout = layout or PeakLayout()
    data, source = read_bytes(path, MAX_BINARY_BYTES), str(path)
    if is_json(data, source):
        captured = parse_capture(data, source)
        if replace(layout, decimal=None) != PeakLayout():
            raise InputError(f"{source} is a capture file: it has no columns to choose")
        _check_agreement(source, "plan", captured.plan, plan)
        _check_agreement(source, "capture", captured.capture, capture)
        _check_agreement(source, "periods", captured.periods, periods)
    elif plan is None:
        raise InputError(f"{source} does not hold its plan: give `plan`")
    else:
        stream = read_stream(*_table(data, source, layout))
        peaks, warnings = _trials(stream, plan.elements, repeated or trials is not None)
        captured = CapturedPeaks(
            plan=plan,
            peaks=peaks,
            capture=capture or "cyclic",
            periods=1 if periods is None else periods,
            warnings=(*warnings, *_wrap_warnings(peaks)),
        )
    if trials not in (None, len(captured.peaks)):
        raise InputError(
            f"{source} holds {len(captured.peaks)} trials of {captured.plan.elements} peaks, "
            f"not {trials}: check the plan and `trials`"
        )
    return captured


def _table(data: bytes, source: str, layout: PeakLayout) -> tuple[Table, PeakLayout]:
    if is_vcd(data):
        return sample_vcd(decode_text(data, source), source, layout)
    if layout.clock_column is not None:
        raise ArgumentError(f"{source} is not a VCD file: leave the clock out", "clock_column")
    return parse_table(data, source, "peaks", layout.decimal, layout.variable), layout


def _wrap_warnings(peaks: ComplexArray) -> list[str]:
    """Two's-complement words taken for unsigned crowd both ends of their range."""
    parts = np.array([peaks.real.ravel(), peaks.imag.ravel()])
    if peaks.size < 4 or parts.min() < 0 or parts.max() < 128 or (parts % 1).any():
        return []
    width = int(parts.max()).bit_length()
    low, high = parts < 0.3 * 2.0**width, parts > 0.7 * 2.0**width
    if (low | high).mean() < 0.9 or not (low.any(axis=1) & high.any(axis=1)).any():
        return []
    return [
        f"no peak is negative, and they crowd both ends of a {width}-bit range: if they are "
        f"two's-complement words, give `width={width}`"
    ]


def _check_agreement(source: str, name: str, stored: Any, given: Any) -> None:
    if given not in (None, stored):
        was, now = (v.describe() if isinstance(v, Plan) else v for v in (stored, given))
        differs = ", with other offsets" if was == now else ""
        raise InputError(
            f"{source} was captured with {name} [{was}], not [{now}{differs}]: leave out "
            f"`{name}`, since the file holds it"
        )


def _trials(stream: Stream, elements: int, repeated: bool) -> tuple[ComplexArray, list[str]]:
    table = stream.table
    values = _plain_values(table, elements) if stream.values is None else stream.values[:, None]
    if stream.last is None and stream.fault is not None:
        _check_faults(table, stream.fault)
    if 1 not in values.shape:
        return _oriented(values, elements, table.source), []
    flat = values.ravel()
    if stream.last is not None and len(flat) == len(table):
        return _framed(flat, stream.last, stream, elements)
    count = len(flat)
    is_marked = table.find("trial") is not None or _numbers_repeat(table)
    if count % elements or (count > elements and not (repeated or is_marked)):
        fix = "use the plan that the peaks were captured with"
        if count % elements == 0:
            fix += f", or add `trials={count // elements}` if they are repeated captures"
        elif any(name.lower().startswith("sample in ") for name in table.names):
            fix += ", or mark the peaks with `valid_columns` and `last_column`"
        raise InputError(
            f"{table.source} has {count} peaks but the plan has {elements} elements: {fix}"
        )
    if len(table) == count:
        flat = flat[_row_order(table, elements)]
    return flat.reshape(-1, elements), []


def _plain_values(table: Table, elements: int) -> ComplexArray:
    is_two_rows = not table.names and len(table) == 2 and table.width == elements > 2
    if is_two_rows:
        rows = np.column_stack([table.numbers(column) for column in range(table.width)])
        if not np.iscomplexobj(rows):
            return (rows[0] + 1j * rows[1])[None, :]
    return complex_values(table, fix="name them with `i_column` and `q_column`")


def _oriented(matrix: ComplexArray, elements: int, source: str) -> ComplexArray:
    rows, columns = matrix.shape
    if rows == columns == elements:
        raise InputError(
            f"{source} is square, so its trials could be rows or columns: save it as one column, "
            f"trial after trial, and add `trials={rows}`"
        )
    if elements not in matrix.shape:
        raise InputError(
            f"{source} has {rows} x {columns} peaks but the plan has {elements} elements: "
            "use the plan that the peaks were captured with"
        )
    return matrix if columns == elements else matrix.T


def _framed(
    values: ComplexArray, last: BoolArray, stream: Stream, elements: int
) -> tuple[ComplexArray, list[str]]:
    """Whole captures. An analyser's buffer may open and close in the middle of one."""
    table = stream.table
    ends = np.flatnonzero(last) + 1
    sizes = np.diff(ends, prepend=0)
    whole = sizes == elements
    wrong = ~whole & ((np.arange(len(ends)) > 0) | (sizes > elements))
    unmarked = len(values) - (ends[-1] if len(ends) else 0)
    if wrong.any() or not whole.any() or unmarked >= elements:
        size = sizes[wrong][0] if wrong.any() else max(unmarked, sizes.max(initial=0))
        raise InputError(
            f"{table.source}: the last flag marks a capture of {size} peaks but the plan has "
            f"{elements} elements. Check the plan and `last_column`, or take a longer export"
        )
    rows = (ends[whole, None] - elements + np.arange(elements)).ravel()
    if stream.fault is not None:
        _check_faults(table.rows(rows), stream.fault[rows])
    spare = len(values) - len(rows)
    warnings = [f"left out {spare} peaks of captures that the export cuts short"] if spare else []
    return values[rows].reshape(-1, elements), warnings


def _check_faults(table: Table, fault: BoolArray) -> None:
    if fault.any():
        raise NoResultError(
            f"{table.source}, {table.row_name} {table.lines[fault.argmax()]}: the receiver flagged "
            "a fault, so a mark slipped or a sample was lost. Capture again"
        )


def _numbers_repeat(table: Table) -> bool:
    column = table.find("element")
    return column is not None and len(set(table.cells[:, column])) < len(table)


def _row_order(table: Table, elements: int) -> IntArray:
    """The rows by trial and then by element, wherever columns number them."""
    trial, element = table.find("trial"), table.find("element")
    order = np.arange(len(table))
    if trial is not None:
        _, first, inverse, sizes = np.unique(
            table.cells[:, trial], return_index=True, return_inverse=True, return_counts=True
        )
        for index in np.flatnonzero(sizes != elements)[:1]:
            raise table.fault(
                first[index],
                trial,
                f"has {sizes[index]} peaks but the plan has {elements} elements: check the plan",
            )
        order = np.argsort(first[inverse], kind="stable")
    if element is None or has_labels(table, element):
        return order
    if len(table) == elements:
        return element_order(table)
    numbers = table.reals(element)[order]
    if counts_up(numbers) and not names_elements(table.names[element]):
        return order
    numbers = numbers.reshape(-1, elements)
    ranks = np.argsort(numbers, axis=1)
    ranked = np.take_along_axis(numbers, ranks, axis=1)
    if not (counts_up(ranked[0]) and (ranked == ranked[0]).all()):
        raise InputError(
            f"{table.source}: column {table.names[element]!r} does not count the plan's {elements} "
            "elements once in each trial. Check the plan, or add a column called trial"
        )
    return np.take_along_axis(order.reshape(-1, elements), ranks, axis=1).ravel()
