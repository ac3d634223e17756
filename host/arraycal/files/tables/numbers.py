"""Numbers as people spell them: decimal commas, thousands separators, and `3+4i`."""

import re
from collections.abc import Iterable
from typing import Literal

from arraycal.errors import InputError

DecimalMark = Literal["point", "comma"]

_MINUS_SIGNS = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '")
_DIGITS = r"(?:\d(?:[\d.,]|[ '](?=\d{3}))*|[.,]\d+)"
_MAGNITUDE = rf"(?:{_DIGITS}(?:e[-+]?\d+)?|nan|inf(?:inity)?)"
_FLAGS = re.ASCII | re.IGNORECASE
_REAL = re.compile(rf"[-+]?{_MAGNITUDE}", _FLAGS)
_COMPLEX = re.compile(
    rf"(?:(?P<real>[-+]?{_MAGNITUDE}) *(?=[-+]))?(?P<sign>\+ *-|[-+]?) *"
    rf"(?:(?P<before>{_MAGNITUDE})? ?\*?[ij]|[ij] ?\*?(?P<after>{_MAGNITUDE}))",
    _FLAGS,
)
_MARKED = re.compile(r"[\d.,]*[.,][\d.,]*", re.ASCII)
_SPELLING = {
    mark: re.compile(rf"(?:\d*|[1-9]\d{{0,2}}(?:[ '{group}]\d{{3}})+)(?:[{point}]\d*)?", re.ASCII)
    for mark, point, group in (("point", ".", ","), ("comma", ",", "."))
}
_SMALL_WHOLE = re.compile(r"[-+]?[1-9]\d{0,2}")
_LONGEST_NUMBER = 128


def is_number(cell: str) -> bool:
    """Whether `cell` has the shape of a real or complex number, with either decimal mark."""
    return _parts(cell) is not None and cell.lower() not in ("i", "j")


def parse_number(cell: str, mark: DecimalMark) -> complex | float:
    """The value of `cell`: a float, or a complex where it is written as one."""
    parts = _parts(cell)
    if parts is None:
        raise ValueError(cell)
    real, imaginary = parts
    if imaginary is None:
        return _real(real, mark)
    return complex(_real(real, mark), _real(imaginary, mark))


def decimal_mark(cells: Iterable[str], delimiter: str, source: str) -> DecimalMark:
    """The decimal mark of a table. One cell that can be read only one way settles it."""
    doubtful, has_whole = "", False
    for cell in cells:
        if "." not in cell and "," not in cell:
            has_whole = has_whole or bool(_SMALL_WHOLE.fullmatch(cell))
            continue
        for part in filter(None, _parts(cell) or ()):
            for digits in _MARKED.findall(part):
                as_point, as_comma = (_SPELLING[m].fullmatch(digits) for m in ("point", "comma"))
                if as_point and as_comma and not _REAL.fullmatch(cell.lower().replace("e", "?")):
                    # No program groups thousands in a complex number or before an exponent.
                    return "point" if "." in digits else "comma"
                if as_point and as_comma:
                    doubtful = doubtful or cell
                elif as_point or as_comma:
                    return "point" if as_point else "comma"
    if not doubtful or ("." in doubtful and delimiter == ","):
        return "point"
    # Three decimals on every value is a fixed format; beside whole numbers it may be grouping.
    if not has_whole and ("," in doubtful) == (delimiter == ";"):
        return "comma" if delimiter == ";" else "point"
    raise InputError(
        f"{source}: {doubtful!r} could have three decimals or a thousands separator. Name the "
        'decimal mark with `decimal="point"` or `decimal="comma"`, or save it with four decimals'
    )


def _parts(cell: str) -> tuple[str, str | None] | None:
    """The real and imaginary parts of `cell`, still as text."""
    if len(cell) > _LONGEST_NUMBER:
        return None
    text = cell if cell.isascii() else cell.translate(_MINUS_SIGNS)
    if _REAL.fullmatch(text):
        return text, None
    # NumPy brackets complex numbers. A bracketed real is an accountant's negative: not ours.
    found = _COMPLEX.fullmatch(text[1:-1].strip() if text[:1] + text[-1:] == "()" else text)
    if found is None:
        return None
    sign = "-" if "-" in found["sign"] else ""
    return found["real"] or "0", sign + (found["before"] or found["after"] or "1")


def _real(text: str, mark: DecimalMark) -> float:
    digits = text.lower().lstrip("+-").partition("e")[0]
    if not digits.isalpha() and not _SPELLING[mark].fullmatch(digits):
        raise ValueError(text)
    return float(re.sub("[ ',]" if mark == "point" else "[ '.]", "", text).replace(",", "."))
