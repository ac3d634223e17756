"""A value change dump (VCD, IEEE 1364), read as the table that a logic analyser would have made.

pyvcd's reader refuses SystemVerilog's types and scopes, so the words are parsed here.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from arraycal.arrays import IntArray
from arraycal.errors import ArgumentError, InputError
from arraycal.files.analyser import PeakLayout, stream_probes
from arraycal.files.tables.delimited import MAX_TEXT_LINES
from arraycal.files.tables.probes import Probe, find_probe, is_clock, list_probes
from arraycal.files.tables.table import Table, shortlist

MAX_SIGNAL_BITS = 2048

_START = re.compile(rb"\$(?:date|version|timescale|comment|scope|var)\s")
_RANGED = re.compile(r"(.*?)\[(\d{1,4}):(\d{1,4})\]")
_NOT_BITS = ("real", "realtime", "shortreal", "string", "event", "parameter")


class _Signal(NamedTuple):
    code: str
    width: int


class _Changes(NamedTuple):
    """Each value of a signal with its time. The first is the unknown one that it starts with."""

    times: IntArray
    values: NDArray[Any]


def is_vcd(data: bytes) -> bool:
    """Whether a file is a value change dump."""
    head = data[:4096].replace(b"\0", b"")
    return bool(_START.search(head)) and b"$end" in head


def sample_vcd(text: str, source: str, layout: PeakLayout) -> tuple[Table, PeakLayout]:
    """The signals that carry the peaks, once for each clock, and how to read them."""
    named = (layout.i_column, layout.q_column, layout.packed_column, layout.last_column)
    if any(re.match(r"\d+(?:\[|$)", name or "") for name in (*named, *layout.valid_columns)):
        raise InputError(f"the signals of {source} have no order: give names, not numbers")
    words = (found[0] for found in re.finditer(r"\S+", text))
    try:
        signals = _declarations(words)
        names = tuple(signals)
        header = _table(source, names, np.full((1, len(names)), "0", object), np.zeros(1, np.int64))
        probes = stream_probes(header, layout)
        used = [names[k] for k in sorted({k for probe in probes for k in probe.columns})]
        clocks = _clocks(header, signals, probes[0], layout.clock_column)
        changes, last_change, end = _changes(words, {signals[name] for name in (*used, *clocks)})
    except InputError:
        raise
    except (ValueError, IndexError, OverflowError) as error:
        raise InputError(f"{source} is a damaged VCD file ({error}): write it again") from error
    data = [changes[signals[name]] for name in used]
    edges = _edges(source, {name: changes[signals[name]] for name in clocks})
    # A register takes the value that its input had just before the edge.
    times = _steps(source, data, last_change, end) if edges is None else edges - 1
    if edges is not None and max(signal.times[-1] for signal in data) >= edges[-1]:
        times = np.append(times, end)
    cells = [values[np.searchsorted(at, times, "right") - 1] for at, values in data]
    table = _table(source, tuple(used), np.column_stack(cells), times + (edges is not None))
    started = np.flatnonzero([bool(re.search("[01]", "".join(row))) for row in table.cells])
    if not len(started):
        raise InputError(f"{source}: {shortlist(used)} never have a value: dump a longer run")
    return table.rows(np.arange(started[0], len(table))), replace(layout, clock_column=None)


def _table(source: str, names: tuple[str, ...], cells: NDArray[Any], times: IntArray) -> Table:
    return Table(
        source=source,
        names=names,
        cells=cells,
        lines=times,
        radices=("binary",) * len(names),
        row_name="time",
    )


def _section(words: Iterator[str]) -> list[str]:
    return list(takewhile(lambda word: word != "$end", words))


def _declarations(words: Iterator[str]) -> dict[str, _Signal]:
    """The signals by their full names, such as `tb/dut/peaks_i[17:0]`."""
    signals: dict[str, _Signal] = {}
    scopes: list[str] = []
    for word in words:
        fields = _section(words) if word.startswith("$") else []
        if word == "$scope":
            # Verilator puts the top module's ports beside it, in a scope of this name.
            scopes.append("".join(fields[1:]).removeprefix("$rootio"))
        elif word == "$upscope":
            scopes.pop()
        elif word == "$var" and fields[0] not in _NOT_BITS:
            width, name = int(fields[1]), "".join(fields[3:]).lstrip("\\")
            found = _RANGED.fullmatch(name)
            if width > 1 and not (found and abs(int(found[2]) - int(found[3])) + 1 == width):
                name += f"[{width - 1}:0]"
            if 0 < width <= MAX_SIGNAL_BITS:
                signals.setdefault(
                    "/".join(filter(None, [*scopes, name])), _Signal(fields[2], width)
                )
        elif word == "$enddefinitions":
            if not signals:
                raise ValueError("it declares no signals")
            return signals
    raise ValueError("its declarations have no end")


def _clocks(
    header: Table, signals: dict[str, _Signal], data: Probe, wanted: str | None
) -> list[str]:
    """The signals that may be the clock of `data`: those in the nearest scope that has any."""
    if wanted is not None:
        column = find_probe(header, wanted, "the clock").column
        if column is None or signals[header.names[column]].width != 1:
            raise ArgumentError(f"{wanted} is not a clock: name a single bit", "clock_column")
        return [header.names[column]]
    clocks = [
        (probe.path, header.names[probe.column])
        for probe in list_probes(header)
        if probe.column is not None and (probe.width or 1) == 1 and is_clock(probe.name)
    ]
    around = [path for path, _ in clocks if data.path.startswith(path)]
    return [name for path, name in clocks if not around or path == max(around, key=len)]


def _changes(
    words: Iterator[str], wanted: set[_Signal]
) -> tuple[dict[_Signal, _Changes], int, int]:
    """The wanted signals' changes, the time of any signal's last change, and the last time."""
    found: dict[str, dict[int, str]] = {signal.code: {-2: "x"} for signal in wanted}
    now = last_change = 0
    for word in words:
        kind = word[0]
        if kind == "#":
            if int(word[1:]) < now:
                raise ValueError(f"its time runs backwards after {now}")
            now = int(word[1:])
        elif word == "$comment":
            _section(words)
        elif kind != "$":
            value, code = (word[1:], next(words, "")) if kind in "bBrRsS" else (kind, word[1:])
            if not code:
                raise ValueError(f"a change at time {now} names no signal")
            last_change = now
            if code in found:
                found[code][now] = value.lower() or "x"
    changes = {
        signal: _Changes(
            np.array(list(found[signal.code]), np.int64),
            # Leading zeros are left out of a dump, and so are leading unknown digits.
            np.array(
                [
                    value.rjust(signal.width, "0" if value[:1] == "1" else value[:1])
                    for value in found[signal.code].values()
                ],
                object,
            ),
        )
        for signal in wanted
    }
    return changes, last_change, int(np.int64(now))


def _edges(source: str, clocks: dict[str, _Changes]) -> IntArray | None:
    """The times of the clock's rising edges, or None if no clock runs."""
    rising = {
        name: times[1:][(values[1:] == "1") & (values[:-1] == "0")]
        for name, (times, values) in clocks.items()
    }
    running = {edges.tobytes(): name for name, edges in rising.items() if len(edges) > 1}
    if len(running) > 1:
        raise ArgumentError(
            f"{source}: any of {shortlist(list(running.values()))} could be the peaks' clock. "
            "Name one",
            "clock_column",
        )
    return next((rising[name] for name in running.values()), None)


def _steps(source: str, data: list[_Changes], last_change: int, end: int) -> IntArray:
    """The sample times of a dump with no clock: even steps that meet every change."""
    times = np.unique(np.concatenate([signal.times[1:] for signal in data]))
    # The first values are those of the dump's start, which need not lie on a step.
    if len(times) > 2 and not any("1" in "".join(signal.values[1:2]) for signal in data):
        times = times[1:]
    if len(times) < 2:
        return np.array([end])
    step = int(np.gcd.reduce(np.diff(times)))
    # A last time with no change after it marks the end of the last sample.
    stop = end + (last_change == end)
    if (stop - int(times[0])) // step > MAX_TEXT_LINES:
        raise ArgumentError(
            f"{source} has no clock, and its changes lie on no even steps: dump the clock too, "
            "or name it",
            "clock_column",
        )
    return np.arange(times[0], stop, step)
