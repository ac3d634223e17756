"""Splits text into cells, after finding what separates them."""

import csv
import io
import re
from collections.abc import Iterator

from arraycal.errors import InputError
from arraycal.files.tables.layout import COMMENT, Row, arrange
from arraycal.files.tables.numbers import is_number
from arraycal.files.tables.table import Table

MAX_TEXT_LINES = 2_000_000
SAMPLED_LINES = 60

# In order of preference. A space stands for any run of blanks, and nothing for a single column.
_DELIMITERS = ("\t", ";", "|", ",", " ", "")
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)
# MATLAB prints `3 + 4i`, which stays one cell when blanks separate the cells.
_WORD = re.compile(r'"[^"]*"|\S+ [-+] +\S+[ij](?!\S)|\S+(?: [(\[][^\d\s]+[)\]])?')


def parse_text(text: str, source: str) -> Table:
    """The table in `text`."""
    check_lines(text, source)
    if declared := _DECLARED.match(text):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        delimiter = _delimiter(text)
    try:
        return arrange(list(_split(text, delimiter)), source, delimiter)
    except csv.Error as error:
        raise InputError(f"{source} is not a table ({error}): check its quotes") from error


def check_lines(text: str, source: str) -> None:
    """Refuse a text that has too many lines to hold as a table."""
    if text.count("\n") > MAX_TEXT_LINES:
        raise InputError(
            f"{source} has more than the limit of {MAX_TEXT_LINES:,} lines: split it, or save it "
            "as .npy"
        )


def _split(text: str, delimiter: str) -> Iterator[Row]:
    if delimiter in (" ", ""):
        for number, line in enumerate(text.split("\n"), 1):
            cells = _WORD.findall(line) if delimiter else [line.strip()]
            yield number, [cell.strip('"') for cell in cells]
        return
    if delimiter == '"':
        raise csv.Error("a quote cannot separate cells")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, [cell.strip() for cell in cells]


def _delimiter(text: str) -> str:
    """The delimiter that leaves the least text which is not a number."""
    # The end of a file is past any title, however long.
    lines = text.rstrip().rsplit("\n", SAMPLED_LINES)[-SAMPLED_LINES:]
    lines = [line[:4096] for line in lines if re.search(r"\d", line) and not COMMENT.match(line)]
    numeric = [line for line in lines if re.match(r'[\s"(]*[-+.,]?\d', line)]
    sample = "\n".join(numeric if len(numeric) > len(lines) / 2 else lines)

    def leftover(delimiter: str) -> int:
        try:
            cells = [cell for _, row in _split(sample, delimiter) for cell in row]
        except csv.Error:
            return len(sample)
        return sum(len(cell.replace(" ", "")) for cell in cells if not is_number(cell))

    present = [
        delimiter
        for delimiter in _DELIMITERS
        if 2 * sum(delimiter in line.strip(" ") for line in sample.split("\n")) > sample.count("\n")
    ]
    return min(present, key=leftover)
