"""One complex number for each element: preset gains, or the weights that were applied."""

import re

import numpy as np

from arraycal.arrays import ComplexArray
from arraycal.errors import InputError
from arraycal.files.atomic import StrPath
from arraycal.files.documents import check_version, document, from_pairs, is_json
from arraycal.files.tables.columns import as_vector, complex_values, element_order
from arraycal.files.tables.numbers import DecimalMark
from arraycal.files.tables.reader import parse_table
from arraycal.files.text import read_bytes

CORRECTIONS_VERSION = 1


def read_gains(path: StrPath, elements: int, *, decimal: DecimalMark | None = None) -> ComplexArray:
    """The gains (V,) in a table of `i,q`, `gain_db,phase_deg` or `3+4i`, or in corrections.

    Args:
        path: The table, or a corrections file in CSV or JSON.
        elements: The number of elements, V, that it must hold.
        decimal: The decimal mark, `point` or `comma`, of a table in which `1,234` is ambiguous.

    Returns:
        A complex number for each element.

    Raises:
        InputError: The file cannot be read, is ambiguous, or does not hold V gains.
    """
    data, source = read_bytes(path), str(path)
    if is_json(data, source):
        with document(data, source, "corrections", CORRECTIONS_VERSION) as values:
            gains = from_pairs([[row["i"], row["q"]] for row in values["elements"]], "weights")
    else:
        table = parse_table(data, source, "gains", decimal)
        if stated := re.search(r"arraycal corrections\W+version (\d{1,9})", table.preamble):
            try:
                check_version(int(stated[1]), CORRECTIONS_VERSION)
            except InputError as error:
                raise InputError(f"{source}: {error}") from error
        table = table.rows(element_order(table))
        # Two bare columns are as likely to be dB and degrees as I and Q.
        gains = as_vector(complex_values(table, bare_pairs=False), source)
    if gains.shape != (elements,):
        raise InputError(
            f"{source} has {len(gains)} values but the plan has {elements} elements: "
            "give one for each element"
        )
    if not np.any(gains):
        raise InputError(f"every value in {source} is zero: check that it is the right file")
    return gains
