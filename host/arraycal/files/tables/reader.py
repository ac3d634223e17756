"""Opens any table, telling its form from its first bytes and not from its name."""

from dataclasses import replace

from arraycal.errors import InputError
from arraycal.files.atomic import StrPath
from arraycal.files.tables.binary import MAX_BINARY_BYTES, parse_mat, parse_npy, parse_zip
from arraycal.files.tables.delimited import parse_text
from arraycal.files.tables.numbers import DecimalMark
from arraycal.files.tables.signaltap import parse_signaltap
from arraycal.files.tables.table import Table
from arraycal.files.text import decode_text, read_bytes


def read_table(path: StrPath, content: str, decimal: DecimalMark | None = None) -> Table:
    """The table in `path`. `content`, such as `gains`, picks among variables or sheets."""
    return parse_table(read_bytes(path, MAX_BINARY_BYTES), str(path), content, decimal)


def parse_table(
    data: bytes,
    source: str,
    content: str,
    decimal: DecimalMark | None = None,
    variable: str | None = None,
) -> Table:
    """The table in `data`, which came from the file `source`."""
    if data.startswith(b"\x93NUMPY"):
        return parse_npy(data, source)
    if data.startswith(b"PK\x03\x04"):
        return parse_zip(data, source, variable, content)
    is_version_4 = source.lower().endswith(".mat") and 0 in data[:4]
    if is_version_4 or (data.startswith(b"MATLAB") and data[126:128] in (b"IM", b"MI")):
        return parse_mat(data, source, variable, content)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source} is an old or encrypted workbook: save it as .xlsx or CSV")
    text = decode_text(data, source)
    return parse_signaltap(text, source) or replace(parse_text(text, source), decimal=decimal)
