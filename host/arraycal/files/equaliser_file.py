"""Equalisers as an array, as CSV, as JSON, and as words for `$readmemh`."""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from arraycal.arrays import ComplexArray
from arraycal.beam.equalisers import MAX_TAPS, Equalisers
from arraycal.errors import InputError
from arraycal.files.atomic import StrPath, replacing, write_text
from arraycal.files.documents import check_version, document, from_pairs, is_json, to_pairs
from arraycal.files.tables.numbers import DecimalMark
from arraycal.files.tables.reader import parse_table
from arraycal.files.tables.table import Table
from arraycal.files.text import read_bytes
from arraycal.json_values import to_json

EQUALISERS_VERSION = 1
SUFFIXES = (".npy", ".csv", ".json", ".hex", ".mem")
CONVENTION = (
    "Filter each element's baseband signal by y[n] = sum over k of (i + jq)[k] x[n - k]. "
    "This replaces any earlier weight."
)


class StoredEqualisers(NamedTuple):
    """The filters in a file.

    Attributes:
        taps: Each element's taps (V, N).
        sample_rate_hz: The rate at which they run, or None if the file does not say.
    """

    taps: ComplexArray
    sample_rate_hz: float | None


def check_equaliser_path(path: StrPath) -> None:
    """Refuse a name that does not say which form to write."""
    if Path(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"cannot tell the form of {path}: end it in {', '.join(SUFFIXES)}")


def save_equalisers(equalisers: Equalisers, path: StrPath, word_width: int = 16) -> None:
    """Write equalisers, atomically, in the form that the suffix names.

    Args:
        equalisers: From `design_equalisers`.
        path: Ends in `.npy`, for a bare complex array (V, N), or in `.csv`, `.json`, or for
            `$readmemh` in `.hex` or `.mem`. Those four state the rate and the latency.
        word_width: Bits in each integer word.

    Raises:
        InputError: The suffix names no form, the width is out of range, or the file cannot be
            written.
    """
    check_equaliser_path(path)
    suffix, words = Path(path).suffix.lower(), equalisers.words(word_width)
    if suffix == ".npy":
        with replacing(path) as temporary, temporary.open("wb") as file:
            np.save(file, equalisers.taps)
        return
    notes, places = _notes(equalisers, word_width), list(np.ndindex(*equalisers.taps.shape))
    pairs = words.reshape(-1, 2).tolist()
    if suffix == ".json":
        lines = [to_json(_document(equalisers, word_width))]
    elif suffix == ".csv":
        lines = [f"# {note}" for note in notes] + ["element,tap,i,q,word_i,word_q"]
        lines += [
            f"{row + 1},{tap},{value.real:z.9f},{value.imag:z.9f},{i},{q}"
            for (row, tap), value, (i, q) in zip(places, equalisers.taps.flat, pairs, strict=True)
        ]
    else:
        notes.append(f"One line for each tap: Q in the upper {word_width} bits and I below.")
        lines, mask = [f"// {note}" for note in notes], 2**word_width - 1
        lines += [
            f"{(q & mask) << word_width | i & mask:0{-(-word_width // 2)}x} "
            f"// element {row + 1}, tap {tap}"
            for (row, tap), (i, q) in zip(places, pairs, strict=True)
        ]
    write_text(path, "\n".join(lines) + "\n")


def read_equalisers(
    path: StrPath, elements: int, *, decimal: DecimalMark | None = None
) -> StoredEqualisers:
    """Read the taps that `save_equalisers` wrote as `.npy`, `.csv` or `.json`.

    Args:
        path: The file. A table needs the columns `element`, `tap`, `i` and `q`.
        elements: How many filters there must be.
        decimal: The decimal mark of a table in which `1,234` is ambiguous.

    Returns:
        The taps, and their rate where the file states it.

    Raises:
        InputError: The file cannot be read, or does not hold one filter for each element.
    """
    data, source, rate_hz = read_bytes(path), str(path), None
    if Path(path).suffix.lower() in (".hex", ".mem"):
        raise InputError(f"{source} holds words for gateware: give the .npy, .csv or .json form")
    if is_json(data, source):
        with document(data, source, "equalisers", EQUALISERS_VERSION) as values:
            taps = np.array([from_pairs(row["taps"], "taps") for row in values["elements"]])
            rate_hz = float(values["sample_rate_hz"])
    elif (table := parse_table(data, source, "taps", decimal)).is_text or table.names:
        taps, rate_hz = _from_rows(table), _stated_rate(table)
    else:
        columns = range(min(table.width, MAX_TAPS + 1))
        taps = np.array([table.numbers(column) for column in columns], np.complex128).T
    if taps.ndim != 2 or len(taps) != elements or not 1 <= taps.shape[1] <= MAX_TAPS:
        raise InputError(
            f"{source} holds taps of shape {taps.shape}: give a row for each of the plan's "
            f"{elements} elements, with at most {MAX_TAPS:,} taps"
        )
    if not taps.any():
        raise InputError(f"every tap in {source} is zero: check that it is the right file")
    if rate_hz is not None and not 0 < rate_hz < math.inf:
        raise InputError(f"{source} states a sample rate of {rate_hz:g} Hz: mend it")
    return StoredEqualisers(taps, rate_hz)


def _notes(equalisers: Equalisers, width: int) -> list[str]:
    low_hz, high_hz = equalisers.band_hz
    return [
        f"arraycal equalisers: version {EQUALISERS_VERSION}",
        CONVENTION,
        "Elements are numbered from 1 and taps from 0. A dead element's taps are 0.",
        f"sample_rate_hz = {equalisers.sample_rate_hz:.12g}",
        f"The common latency is {equalisers.latency_samples} samples.",
        f"The band is from {low_hz:+.6g} to {high_hz:+.6g} Hz about the carrier.",
        f"Words are signed with {width} bits: {2 ** (width - 1) - 1} stands for 1.",
    ]


def _document(equalisers: Equalisers, width: int) -> dict[str, Any]:
    words = equalisers.words(width)
    return {
        "format": "arraycal-equalisers",
        "version": EQUALISERS_VERSION,
        "convention": CONVENTION,
        **equalisers.summary(),
        "word_width": width,
        "elements": [
            {
                "element": row + 1,
                "gain_error_db": equalisers.gain_error_db[row],
                "phase_error_deg": equalisers.phase_error_deg[row],
                "taps": to_pairs(taps),
                "words": words[row],
            }
            for row, taps in enumerate(equalisers.taps)
        ],
        "warnings": equalisers.warnings,
    }


def _stated_rate(table: Table) -> float | None:
    if stated := re.search(r"arraycal equalisers\W+version (\d{1,9})", table.preamble):
        try:
            check_version(int(stated[1]), EQUALISERS_VERSION)
        except InputError as error:
            raise InputError(f"{table.source}: {error}") from error
    rate = re.search(r"sample_rate_hz\s*=\s*(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)", table.preamble)
    return float(rate[1].replace(",", ".")) if rate else None


def _from_rows(table: Table) -> ComplexArray:
    names = [name.strip().lower() for name in table.names]
    wanted = ("element", "tap", "i", "q")
    if any(names.count(name) != 1 for name in wanted):
        raise InputError(
            f"{table.source} needs the columns {', '.join(wanted)}, once each: "
            f"{table.describe_columns()}"
        )
    element, tap, i, q = (table.reals(names.index(name)) for name in wanted)
    shape = len(np.unique(element)), len(np.unique(tap))
    order = np.lexsort((tap, element))
    if shape[0] * shape[1] != len(table) or not np.array_equal(
        [element[order] - 1, tap[order]], np.indices(shape).reshape(2, -1)
    ):
        raise InputError(
            f"{table.source} must give each tap of each element once, with elements numbered "
            "from 1 and taps from 0"
        )
    return (i + 1j * q)[order].reshape(shape)
