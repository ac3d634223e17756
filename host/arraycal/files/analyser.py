"""The stream of peaks in a logic analyser's export: its I and Q, and the rows that count."""

import re
from dataclasses import dataclass
from itertools import chain
from typing import Literal, NamedTuple

import numpy as np

from arraycal.arrays import BoolArray, ComplexArray
from arraycal.errors import InputError
from arraycal.files.tables.numbers import DecimalMark
from arraycal.files.tables.probes import (
    MAX_WIDTH,
    Probe,
    Radix,
    check_complete,
    find_probe,
    list_probes,
    read_flag,
    read_signed,
    stated_radix,
    word_length,
)
from arraycal.files.tables.table import Table, shortlist
from arraycal.limits import check_range

_IN_PHASE = re.compile(r"(|.*[_.]|peaks?|data)(i|re|real)")
_QUADRATURE = {"i": "q", "re": "im", "real": "imag"}
_VALID = re.compile(r"(.*?)(?<!in)(valid|vld)")
_PADDED = re.compile(r"(?:0x)?[0-9a-f]+", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class PeakLayout:
    """How a table holds its peaks, where it does not say so itself.

    A column is a name, the end of a name, or a number from 1, with an optional range: `data[15:0]`.

    Attributes:
        i_column: The column of I.
        q_column: The column of Q.
        packed_column: A column with I in one half of each word and Q in the other.
        i_half: Which half holds I.
        valid_columns: Flags that are all 1 in the rows that count. `("none",)` takes every row.
        last_column: A flag that is 1 at each capture's last peak, or `"none"`.
        radix: The radix of words, where the file does not state it.
        width: The bits in I, and in Q.
        variable: The variable of a `.mat` or `.npz` file, or the sheet of a workbook.
        decimal: The decimal mark.
        clock_column: The signal of a VCD file at whose rising edges the others are read.

    Raises:
        InputError: The columns of I and Q are named in two ways or only in part, or the width is
            out of range.
    """

    i_column: str | None = None
    q_column: str | None = None
    packed_column: str | None = None
    i_half: Literal["low", "high"] | None = None
    valid_columns: tuple[str, ...] = ()
    last_column: str | None = None
    radix: Radix | None = None
    width: int | None = None
    variable: str | None = None
    decimal: DecimalMark | None = None
    clock_column: str | None = None

    def __post_init__(self) -> None:
        if (self.i_column is None) != (self.q_column is None):
            raise InputError("give both `i_column` and `q_column`")
        if self.packed_column is not None and self.i_column is not None:
            raise InputError("give `packed_column`, or `i_column` and `q_column`, not both")
        if self.i_half not in (("low", "high") if self.packed_column is not None else (None,)):
            raise InputError(
                '`packed_column` goes with `i_half="low"` or `i_half="high"`: with I and Q '
                "swapped, every phase would be negated"
            )
        if self.width is not None:
            check_range("the width", self.width, 2, MAX_WIDTH)


class Stream(NamedTuple):
    """The rows that count, and for each its peak (if I and Q were found) and `last` flag."""

    table: Table
    values: ComplexArray | None
    last: BoolArray | None
    fault: BoolArray | None


def read_stream(table: Table, layout: PeakLayout) -> Stream:
    """Pick the valid rows of `table` and decode them. A plain table is left to the caller."""
    probes = list_probes(table)
    is_export = bool(table.radices) or any(
        probe.width or probe.name.lower().startswith("sample in ") for probe in probes
    )
    as_words = is_export or any((layout.radix, layout.width, layout.packed_column))
    pair = _named_pair(table, layout) or _found_pair(table, probes, as_words)
    as_words = as_words or (pair is not None and _is_padded_hex(table, pair))
    radices = _radices(table, pair, layout) if pair and as_words else None
    flags = _flags(table, probes, pair, layout)
    radix = layout.radix if not table.radices else None
    valid = np.ones(len(table), dtype=bool)
    for probe in flags["valid"]:
        valid &= read_flag(table, probe, radix)
    if not valid.any():
        names = shortlist([probe.name for probe in flags["valid"]])
        raise InputError(
            f"{table.source} holds no peaks: no row has a 1 in {names}. Trigger on the valid flag, "
            "or name it with `valid_columns`"
        )
    _check_gaps(table, probes, valid)
    chosen = table.rows(valid)
    last, fault = (
        read_flag(chosen, flags[name][0], radix) if flags[name] else None
        for name in ("last", "fault")
    )
    if pair is None:
        return Stream(chosen, None, last, fault)
    if radices is None and all(p.column is not None and p.part is None for p in pair):
        i, q = (chosen.reals(probe.column or 0) for probe in pair)
        return Stream(chosen, i + 1j * q, last, fault)
    radices = radices or _radices(table, pair, layout)
    if layout.packed_column is not None:
        pair = _halves(table, pair[0], radices[0], layout)
    for probe, base in zip(pair, radices, strict=True):
        if valid[-1] and base not in ("signed", "unsigned"):
            check_complete(table, probe)
    i, q = (read_signed(chosen, p, r, layout.width) for p, r in zip(pair, radices, strict=True))
    return Stream(chosen, i + 1j * q, last, fault)


def stream_probes(table: Table, layout: PeakLayout) -> list[Probe]:
    """The signals that `read_stream` would read from a table with these names, I's first."""
    probes = list_probes(table)
    pair = _named_pair(table, layout) or _found_pair(table, probes, required=True) or []
    return [*pair, *chain.from_iterable(_flags(table, probes, pair, layout).values())]


def _named_pair(table: Table, layout: PeakLayout) -> list[Probe] | None:
    if layout.packed_column is not None:
        return [find_probe(table, layout.packed_column, "packed_column")] * 2
    if layout.i_column is None or layout.q_column is None:
        return None
    i = find_probe(table, layout.i_column, "i_column")
    q = find_probe(table, layout.q_column, "q_column")
    are_apart = i.part and q.part and (sum(i.part) <= q.part[0] or sum(q.part) <= i.part[0])
    if (i.column, i.bits) == (q.column, q.bits) and not are_apart:
        raise InputError("`i_column` and `q_column` name the same bits: change one")
    return [i, q]


def _found_pair(table: Table, probes: list[Probe], required: bool) -> list[Probe] | None:
    if not table.names and table.width == 2:
        pair = [Probe("column 1", 0), Probe("column 2", 1)]
        return pair if required or _is_padded_hex(table, pair) else None
    by_name: dict[tuple[str, str], list[Probe]] = {}
    for probe in probes:
        by_name.setdefault((probe.path, probe.leaf), []).append(probe)
    pairs = [
        [i, q]
        for i in probes
        if (found := _IN_PHASE.fullmatch(i.leaf))
        for q in by_name.get((i.path, found[1] + _QUADRATURE[found[2]]), ())
    ]
    pairs = [pair for pair in pairs if "peak" in pair[0].leaf] or pairs
    outermost = _outermost([pair[0] for pair in pairs])
    pairs = [pair for pair in pairs if pair[0] in outermost]
    pairs = [pair for pair in pairs if pair[0].leaf == "peaks_i"] or pairs
    if len(pairs) == 1:
        return pairs[0]
    if required or pairs:
        raise InputError(
            f"{table.source}: cannot tell which columns hold the peaks. Give `i_column` and "
            f"`q_column`, or `packed_column` and `i_half`; {table.describe_columns()}"
        )
    return None


def _outermost(probes: list[Probe]) -> list[Probe]:
    """`probes` less those in a scope within another's. A dump repeats a port at every level."""
    paths = {probe.path for probe in probes}
    return [p for p in probes if not any(p.path.startswith(path) for path in paths - {p.path})]


def _is_padded_hex(table: Table, pair: list[Probe]) -> bool:
    """Whether a plain table's cells look like a memory dump, such as `0113` or `ff2e`."""
    if not table.is_text or pair[0].column is None or pair[1].column is None:
        return False
    cells = table.cells[:, [pair[0].column, pair[1].column]].ravel()
    if not all(map(_PADDED.fullmatch, cells)):
        return False
    is_even = len(set(map(len, cells))) == 1
    return any(re.match(r"0.|.*[a-df]" + "|.*e" * is_even, cell, re.IGNORECASE) for cell in cells)


def _radices(table: Table, pair: list[Probe], layout: PeakLayout) -> list[str]:
    stated = [stated_radix(table, probe) for probe in pair]
    if layout.radix is not None:
        if table.radices and layout.radix not in stated:
            raise InputError(f"{table.source} says its radix is {stated[0]}: leave `radix` out")
        fixed = [bool(table.radices) or probe.column is None for probe in pair]
        return [
            own if own and keep else layout.radix for own, keep in zip(stated, fixed, strict=True)
        ]
    if not table.radices and set(stated) == {"signed", "unsigned"}:
        return ["signed", "signed"]
    radices = [own or other for own, other in zip(stated, stated[::-1], strict=True)]
    for probe in pair:
        if not all(radices) and probe.column is not None:
            raise table.fault(
                0,
                probe.column,
                "could be hex or decimal, and the file does not say: add `radix` as hex, signed, "
                "unsigned or binary",
            )
    return [radix for radix in radices if radix]


def _halves(table: Table, word: Probe, radix: str, layout: PeakLayout) -> list[Probe]:
    start, total = word.part or (0, word.width)
    if total is None:
        if layout.width is None:
            raise InputError(
                f"{table.source} does not give the width of {word.name}: add `width=BITS`, "
                "the bits in I alone"
            )
        total = 2 * layout.width
        digits = {"hex": -(-total // 4), "binary": total}.get(radix)
        if digits is not None and word_length(table, word) > digits:
            raise InputError(
                f"{word.name} is wider than I and Q of {layout.width} bits each: name their bits, "
                "as in `i_column='NAME[11:0]'` `q_column='NAME[27:16]'`"
            )
    if total % 2:
        raise InputError(
            f"{word.name} has {total} bits, which do not halve: name the bits of I and Q, as in "
            "`i_column='NAME[15:0]'` `q_column='NAME[31:16]'`"
        )
    whole = word.width or (None if word.part else total)
    halves = [
        Probe(word.name, word.column, word.bits, whole, part=(low, total // 2))
        for low in (start, start + total // 2)
    ]
    return halves if layout.i_half == "low" else halves[::-1]


def _flags(
    table: Table, probes: list[Probe], pair: list[Probe] | None, layout: PeakLayout
) -> dict[str, list[Probe]]:
    """The flags that belong to the peaks. `ready`, `last` and `fault` are named as `valid` is."""
    stem = re.sub(r"(data|payload_*)?_?(i|re|real|iq)?$", "", pair[0].leaf) if pair else ""
    probes = _plainest(probes)
    if layout.valid_columns == ("none",):
        valid = []
    elif layout.valid_columns:
        valid = [find_probe(table, name, "valid_columns") for name in layout.valid_columns]
    else:
        valid = [probe for probe in probes if _VALID.fullmatch(probe.leaf)]
        valid = [probe for probe in valid if _is_named(probe, stem, "valid|vld")] or valid
        valid = [probe for probe in valid if pair and probe.path == pair[0].path] or valid
        if len(valid) > 1:
            raise InputError(
                f"{table.source}: any of {shortlist([probe.name for probe in valid])} could mark "
                "the peaks. Name one with `valid_columns`, or give it as none"
            )
    if valid and (found := _VALID.fullmatch(valid[0].leaf)):
        stem = found[1]
    flags = {
        name: [probe for probe in probes if _is_named(probe, stem, name)]
        for name in ("ready", "last", "fault")
    }
    for name, named in flags.items():
        if len(named) > 1:
            flags[name] = [p for p in named if p.path == (valid or pair or named)[0].path]
    if layout.last_column is not None:
        is_off = layout.last_column == "none"
        flags["last"] = [] if is_off else [find_probe(table, layout.last_column, "last_column")]
    return flags | {"valid": valid + flags["ready"] if valid else []}


def _plainest(probes: list[Probe]) -> list[Probe]:
    """One for each name. Amaranth's Verilog has a net `a__valid` behind the port `a_valid`."""
    by_name = {
        re.sub("_+", "_", probe.name): probe
        for probe in sorted(probes, key=lambda probe: -len(probe.name))
    }
    return [probe for probe in probes if by_name[re.sub("_+", "_", probe.name)].name == probe.name]


def _is_named(probe: Probe, stem: str, endings: str) -> bool:
    return bool(re.fullmatch(rf"{re.escape(stem.rstrip('_.'))}[_.]*t?(?:{endings})", probe.leaf))


def _check_gaps(table: Table, probes: list[Probe], valid: BoolArray) -> None:
    for probe in probes:
        if probe.name.upper() == "GAP" and probe.column is not None:
            first, last = np.flatnonzero(valid)[[0, -1]]
            for row in np.flatnonzero(read_flag(table, probe)[first : last + 1])[:1]:
                raise table.fault(first + row, probe.column, "marks lost samples: capture again")
