"""A logic analyser's columns: finding a probe by name, and reading its words in their radix."""

import re
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from arraycal.arrays import BoolArray, FloatArray
from arraycal.errors import InputError
from arraycal.files.tables.table import Table, shortlist

Radix = Literal["hex", "signed", "unsigned", "binary", "octal"]

MAX_WIDTH = 64

_BASES = {"hex": 16, "signed": 10, "unsigned": 10, "binary": 2, "octal": 8}
_RADIX_NAMES = {name[:3]: name for name in _BASES} | {"dec": "signed"}
_DIGITS = {
    "hex": re.compile(r"(?:0x)?[0-9a-f]{1,512}", re.IGNORECASE),
    "signed": re.compile(r"[-+]?[0-9]{1,512}"),
    "unsigned": re.compile(r"[0-9]{1,512}"),
    "binary": re.compile(r"(?:0b)?[01]{1,2048}"),
    "octal": re.compile(r"[0-7]{1,512}"),
}
_RANGE = re.compile(r"(.*?)\s*[\[<](\d{1,4})(?:(?::|\.\.)(\d{1,4}))?[\]>]")
# An analyser or a simulator writes X, or VHDL's U, for a flag that has had no value yet.
_FLAGS = {
    "x": False,
    "u": False,
    "0": False,
    "0.0": False,
    "false": False,
    "1": True,
    "1.0": True,
    "true": True,
}


@dataclass(frozen=True)
class Probe:
    """A signal in a table.

    Attributes:
        name: Its name, without a range of bits.
        column: Its column, or None where it has only a column for each bit.
        bits: The columns of its single bits, lowest first, if it has them.
        width: Its width in bits, where the file tells it.
        first_bit: The number of its lowest bit.
        part: The (lowest bit, width) to take from it, or None for all of it.
    """

    name: str
    column: int | None
    bits: tuple[int, ...] = ()
    width: int | None = None
    first_bit: int = 0
    part: tuple[int, int] | None = None

    @property
    def path(self) -> str:
        """The scopes around the signal, each with the separator after it."""
        return self.name[: len(self.name) - len(re.split(r"[/|\\]", self.name)[-1])]

    @property
    def columns(self) -> tuple[int, ...]:
        """The columns that the signal is read from."""
        return self.bits if self.column is None else (self.column,)

    @property
    def leaf(self) -> str:
        """The name in lower case, without its path or the `_1` that Vivado adds to a copy."""
        return re.sub(r"_\d$", "", re.split(r"[/|\\]", self.name.lower())[-1])

    def sliced(self, high: int, low: int) -> Self:
        """Bits `high` down to `low` of the signal."""
        top = self.first_bit + (self.width or high + 1) - 1
        if not self.first_bit <= low <= high <= top:
            raise InputError(f"{self.name} has no bits [{high}:{low}]: give a range as [msb:lsb]")
        return replace(self, part=(low - self.first_bit, high - low + 1))


def list_probes(table: Table) -> list[Probe]:
    """The table's signals. ChipScope's columns of single bits are gathered into buses."""
    probes: list[Probe] = []
    singles: dict[str, dict[int, int]] = {}
    for column, name in enumerate(table.names):
        found = _RANGE.fullmatch(name)
        if found and found[3] is None:
            singles.setdefault(found[1], {})[int(found[2])] = column
        elif found:
            low, high = sorted((int(found[2]), int(found[3])))
            probes.append(Probe(found[1], column, width=high - low + 1, first_bit=low))
        else:
            probes.append(Probe(name, column))
    places = {probe.name: place for place, probe in enumerate(probes)}
    for name, columns in singles.items():
        low = min(columns)
        if max(columns) - low + 1 != len(columns):
            continue
        bits = tuple(columns[bit] for bit in sorted(columns))
        if name not in places:
            probes.append(Probe(name, None, bits, len(bits), low))
        elif probes[places[name]].width is None and _same_words(table, probes[places[name]], bits):
            probes[places[name]] = Probe(name, None, bits, len(bits), low)
    return probes


def find_probe(table: Table, wanted: str, argument: str) -> Probe:
    """The signal that `wanted` names: by name, the end of a name, or number, with any `[15:0]`."""
    probes = list_probes(table)
    # In `peak[0][15:0]`, the first brackets are part of the name.
    is_whole_name = any(probe.width for probe in _by_name(probes, wanted))
    sliced = None if is_whole_name else _RANGE.fullmatch(wanted)
    name = sliced[1] if sliced else wanted
    exact = [k for k, known in enumerate(table.names) if known.lower() == wanted.lower()]
    if not exact and re.fullmatch(r"[0-9]{1,6}", name) and 1 <= int(name) <= table.width:
        column = int(name) - 1
        matches = [p for p in probes if p.column == column] or [Probe(f"column {name}", column)]
    elif len(exact) == 1 and not any(p.name == name and p.column != exact[0] for p in probes):
        return next((p for p in probes if p.column == exact[0]), Probe(wanted, exact[0]))
    else:
        matches = _by_name(probes, name)
    if sliced and len(matches) > 1:
        span = int(sliced[3] or sliced[2]), int(sliced[2]) - int(sliced[3] or sliced[2]) + 1
        matches = [probe for probe in matches if (probe.first_bit, probe.width) == span] or matches
    if not matches:
        raise InputError(
            f"`{argument}`: {table.source} has no {name!r}; {table.describe_columns()}"
        )
    if len(matches) > 1:
        raise InputError(
            f"`{argument}`: {name!r} could be {shortlist([probe.name for probe in matches])}. "
            "Give more of the name, or the column's number"
        )
    return matches[0].sliced(int(sliced[2]), int(sliced[3] or sliced[2])) if sliced else matches[0]


def is_clock(name: str) -> bool:
    """Whether a signal's name is a clock's, such as `clk`, `s_axi_aclk` or `clock_100`."""
    leaf = re.split(r"[/|\\]", name.lower())[-1]
    return bool(re.search("clk|clock", leaf)) and not re.search(
        r"(?:en|enable|lock(?:ed)?)$", leaf.replace("clock", "clk")
    )


def stated_radix(table: Table, probe: Probe) -> str | None:
    """The radix of a signal, where the file states it or the cells can be read only one way."""
    if probe.column is None:
        return "binary"
    if table.radices:
        stated = table.radices[probe.column]
        if stated[:3] not in _RADIX_NAMES:
            raise InputError(f"{table.source}: {probe.name} is in {stated!r}: export it as HEX")
        return _RADIX_NAMES[stated[:3]]
    cells = _cells(table, probe)
    joined, lengths = " ".join(cells).lower(), set(map(len, cells))
    if not table.is_text or re.search(r"(?:^| )-\d", joined):
        return "signed" if "-" in joined else "unsigned"
    if re.search(r"(?:^| )0x", joined) or re.search("[a-f]", joined):
        return "hex"
    if lengths == {probe.width} and not joined.strip("01 ") and probe.width != 1:
        return "binary"
    # Hex is padded with zeros to one length, so anything else is decimal.
    is_padded = re.search(r"(?:^| )0\d", joined)
    return "unsigned" if len(lengths) > 1 and not is_padded else None


def read_flag(table: Table, probe: Probe, radix: str | None = None) -> BoolArray:
    """A one-bit signal, such as `valid`. `radix` is needed only for one bit of a wider word."""
    if probe.part is not None:
        radix = radix if radix and probe.column is not None else stated_radix(table, probe)
        if probe.part[1] != 1 or radix is None:
            raise InputError(f"a flag in {probe.name} must be one bit, of a word with a `radix`")
        return np.array([bool(word >> probe.part[0] & 1) for word in _words(table, probe, radix)])
    flags = [_FLAGS.get(cell.lower()) for cell in _cells(table, probe)]
    if None in flags:
        raise table.fault(
            flags.index(None), _first_column(probe), "is not a flag: it must be 0 or 1"
        )
    return np.array(flags)


def read_signed(table: Table, probe: Probe, radix: str, width: int | None) -> FloatArray:
    """A signal's two's-complement values. `width` is how many of its bits hold the value."""
    words = _words(table, probe, radix)
    low, lane = probe.part or (0, probe.width)
    width = width or lane
    if width is None:
        if radix != "signed":
            fix = ', or `radix="signed"` if none is negative' if radix == "unsigned" else ""
            raise InputError(
                f"{table.source} does not give the width of {probe.name}, so its sign bit is "
                f"unknown: add `width=BITS`{fix}"
            )
        width = MAX_WIDTH
    if width > (lane or width):
        raise InputError(f"`width={width}` is more than the {lane} bits of {probe.name}: lower it")
    digit_bits = {"hex": 4, "octal": 3, "binary": 1}.get(radix, 0)
    if lane is None and 0 < digit_bits * word_length(table, probe) < width:
        raise InputError(f"the {radix} words of {probe.name} are shorter than `width={width}`")
    if width > MAX_WIDTH:
        raise InputError(f"{probe.name} has over {MAX_WIDTH} bits: pick a range, as in NAME[31:0]")
    values = np.empty(len(words))
    for row, word in enumerate(words):
        field = word >> low & (1 << lane) - 1 if probe.part and lane else word
        value = (field + (1 << width - 1)) % (1 << width) - (1 << width - 1)
        if radix == "signed" and not probe.part:
            fits = field == value or (
                lane is not None and lane > width and field == value % 2**width
            )
        else:
            # The bits above the value are zeros, or copies of its sign.
            extended = lane or max(width, field.bit_length() + 3 & ~3)
            fits = field in (value % 2**width, value % 2**extended)
        if not fits or (probe.width and word.bit_length() > probe.width):
            raise table.fault(
                row, _first_column(probe), f"is not {radix} in {width} bits: check `width`, `radix`"
            )
        values[row] = value
    return values


def word_length(table: Table, probe: Probe) -> int:
    """The characters in a signal's longest cell, without any `0x`."""
    return max(len(cell.lower().removeprefix("0x")) for cell in _cells(table, probe))


def check_complete(table: Table, probe: Probe) -> None:
    """Refuse a last word that is shorter than all the others, which are padded alike."""
    *others, last = cells = _cells(table, probe)
    if len(set(map(len, others))) == 1 and len(others) > 1 and len(last) < len(others[0]):
        raise table.fault(len(cells) - 1, _first_column(probe), "is truncated: export it again")


def _by_name(probes: list[Probe], name: str) -> list[Probe]:
    wanted = re.escape(name)
    for pattern in (wanted, rf".*[/|\\]{wanted}", rf".*[/|\\_.]{wanted}", rf".*\b{wanted}_\d"):
        if found := [p for p in probes if re.fullmatch(pattern, p.name, re.IGNORECASE)]:
            return found
    return []


def _first_column(probe: Probe) -> int:
    return probe.bits[0] if probe.column is None else probe.column


def _cells(table: Table, probe: Probe) -> list[str]:
    if probe.column is None:
        return ["".join(map(str, row)) for row in table.cells[:, list(probe.bits[::-1])]]
    if table.is_text:
        return table.cells[:, probe.column].tolist()
    values = table.reals(probe.column)
    for row in np.flatnonzero(np.abs(values) >= 2**53)[:1]:
        raise table.fault(row, probe.column, "is too large to be exact: save I and Q apart")
    return [str(int(value) if value.is_integer() else value) for value in values]


def _words(table: Table, probe: Probe, radix: str) -> list[int]:
    cells = _cells(table, probe)
    for row, cell in enumerate(cells):
        if not _DIGITS[radix].fullmatch(cell):
            raise table.fault(row, _first_column(probe), f"is not a {radix} number: check `radix`")
    return [int(cell, _BASES[radix]) for cell in cells]


def _same_words(table: Table, bus: Probe, bits: tuple[int, ...]) -> bool:
    """Whether the single bits are the whole of `bus`, whichever radix that is in."""
    try:
        words = _words(table, Probe(bus.name, None, bits), "binary")
    except InputError:
        return False
    signed = [word - (word >> len(bits) - 1 << len(bits)) for word in words]
    cells = [cell.lower() for cell in _cells(table, bus)]
    return any(
        cells == [format(word, style) for word in values]
        for values, style in (
            (words, f"0{-(-len(bits) // 4)}x"),
            (words, f"0{len(bits)}b"),
            (words, "d"),
            (signed, "d"),
        )
    )
