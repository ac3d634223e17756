"""Tables in NumPy, MATLAB and Excel files, each read by its own library."""

import io
import subprocess
import sys
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from arraycal.errors import InputError
from arraycal.files.tables.layout import arrange
from arraycal.files.tables.names import meaning
from arraycal.files.tables.table import Table, shortlist
from arraycal.files.text import MAX_TEXT_BYTES, MIB

MAX_BINARY_BYTES = 256 * MIB
MAX_WORKBOOK_CELLS = 2_000_000


def parse_npy(data: bytes, source: str) -> Table:
    """The array in a `.npy` file. Pickled objects are never loaded."""
    with _library_errors(source, "a NumPy array of numbers"):
        array = np.load(io.BytesIO(data), allow_pickle=False)
    if array.dtype.names:
        return _from_variables({name: array[name] for name in array.dtype.names}, source, None, "")
    return _from_array(array, source)


def parse_mat(data: bytes, source: str, variable: str | None, usual: str) -> Table:
    """The table in a `.mat` file: `variable`, the only one, the one called `usual`, or vectors."""
    return parse_zip(mat_as_npz(data, source, usual), source, variable, usual)


def mat_as_npz(data: bytes, source: str, content: str) -> bytes:
    """The numeric variables of a `.mat` file, as an `.npz` archive."""
    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{source} is a version 7.3 MAT-file: save it with save(..., '-v7')")
    command = [sys.executable, "-P", "-W", "ignore", "-m", "arraycal.files.tables.matlab"]
    child = subprocess.run(command, input=data, capture_output=True, check=False)
    if child.returncode:
        cause = child.stderr.decode(errors="replace").strip().partition("\n")[0] or "it is damaged"
        raise InputError(f"cannot read the MAT-file {source} ({cause}): save the {content} again")
    return child.stdout


def load_npz(file: IO[bytes], source: str) -> dict[str, NDArray[Any]]:
    """The arrays in an `.npz` archive. Pickled objects are never loaded."""
    with _library_errors(source, "an .npz archive of numbers"):
        _check_size(sum(member.file_size for member in zipfile.ZipFile(file).infolist()), source)
        file.seek(0)
        return dict(np.load(file, allow_pickle=False))


def parse_zip(data: bytes, source: str, variable: str | None, usual: str) -> Table:
    """The table in an `.npz` archive, or on the sheet `variable` of an `.xlsx` workbook."""
    with _library_errors(source, "an .xlsx workbook or an .npz archive"):
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
        if all(member.filename.endswith(".npy") for member in members):
            return _from_variables(load_npz(io.BytesIO(data), source), source, variable, usual)
        _check_size(sum(member.file_size for member in members), source, MAX_TEXT_BYTES)
        sheets = _read_sheets(data, source)
    rows = sheets[_choose(list(sheets), source, variable, usual, "sheet")]
    return replace(arrange(list(enumerate(rows, 1)), source), decimal="point")


def _read_sheets(data: bytes, source: str) -> dict[str, list[list[str]]]:
    from openpyxl import load_workbook

    sheets, count = {}, 0
    for sheet in load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
        sheet.reset_dimensions()  # Some programs write a size that leaves rows out.
        rows = []
        for row in sheet.iter_rows(values_only=True):
            count += len(row) + 1
            if count > MAX_WORKBOOK_CELLS:
                raise InputError(f"{source} has over {MAX_WORKBOOK_CELLS:,} cells: save it as CSV")
            rows.append(["" if value is None else str(value).strip() for value in row])
        if any(map(any, rows)):
            width = max(map(len, rows))
            sheets[sheet.title] = [row + [""] * (width - len(row)) for row in rows]
    return sheets


def _from_variables(
    variables: Mapping[str, NDArray[Any]], source: str, variable: str | None, usual: str
) -> Table:
    arrays = {name: array for name, array in variables.items() if array.dtype.kind in "iufc"}
    # Scalars beside an array are settings, such as a sample rate.
    large = {name: array for name, array in arrays.items() if array.size > 1} or arrays
    vectors = {name: array for name, array in large.items() if meaning(name).role}
    shapes = {array.shape for array in vectors.values()}
    are_columns = len(shapes) == 1 and all(np.squeeze(v).ndim <= 1 for v in vectors.values())
    if variable is None and usual not in large and len(vectors) > 1 and are_columns:
        table = _from_array(np.column_stack([v.ravel() for v in vectors.values()]), source)
        return replace(table, names=tuple(vectors))
    return _from_array(large[_choose(list(large), source, variable, usual, "variable")], source)


def _choose(names: list[str], source: str, wanted: str | None, usual: str, kind: str) -> str:
    if not names:
        raise InputError(f"{source} has no {kind} of numbers: save the {usual} as a plain array")
    if wanted is None and len(names) == 1:
        return names[0]
    for name in sorted(names, key=lambda name: name != wanted):
        if name.lower() == (wanted or usual).lower():
            return name
    fix = "choose one with `variable`, or " if usual == "peaks" else ""
    raise InputError(
        f"{source} has no {kind} called {wanted or usual!r}, only {shortlist(names)}: "
        f"{fix}rename the right one"
    )


def _from_array(array: NDArray[Any], source: str) -> Table:
    if array.dtype.kind not in "iufc" or array.size == 0:
        raise InputError(f"{source} holds no numbers: save a real or complex array")
    _check_size(array.size * (16 if array.dtype.kind == "c" else 8), source)
    with np.errstate(all="ignore"):
        values = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)
        if values.ndim == 3 and values.shape[2] == 2 and array.dtype.kind != "c":
            values = values[..., 0] + 1j * values[..., 1]
    if values.ndim > 2:
        raise InputError(f"{source} has shape {array.shape}: save one or two dimensions")
    cells = values if values.ndim == 2 else values.reshape(-1, 1)
    return Table(source=source, names=(), cells=cells, lines=np.arange(1, len(cells) + 1))


def _check_size(size: int, source: str, limit: int = MAX_BINARY_BYTES) -> None:
    if size > limit:
        raise InputError(f"{source} unpacks to more than the limit of {limit // MIB} MiB: split it")


@contextmanager
def _library_errors(source: str, kind: str) -> Iterator[None]:
    """These libraries raise errors of many types on a damaged file, and warn about its styles."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{source} is not {kind}, or is damaged ({error}): save it again"
        ) from error
