"""The vectors of a Verilog test bench: what to drive and what to expect, as `$readmemh` text.

Only changes are stored, so idle clocks cost nothing. `bench.v.jinja` plays the text, and describes
its commands.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from arraycal.arrays import IntArray
from arraycal.errors import InputError
from arraycal_gateware.export import Port
from arraycal_sim.golden.expectation import Expected

FORMAT_VERSION = 1
WORD_BITS = 32

MAX_CLOCKS = 1_500_000
"""Enough for one capture of the longest code by the folded engine: some minutes in Icarus."""


class Opcode(IntEnum):
    """The last three are added to a port's number."""

    RUN = 1
    PART = 2
    END = 3
    SET = 0x100
    IGNORE = 0x200
    WAIT = 0x300


def check_clocks(clocks: int) -> None:
    """Refuse a test bench that cannot do without this many `clocks`, if they are too many."""
    if clocks > MAX_CLOCKS:
        raise InputError(
            f"a test bench is limited to {MAX_CLOCKS:,} clocks, and this one needs {clocks:,}"
        )


def placed(values: Any, at: IntArray, cycles: int) -> IntArray:
    """A port that has `values` (or one for all) on the clocks `at`, and is 0 on all others."""
    signal = np.zeros((cycles, *np.shape(values)[1:]), dtype=np.int64)
    signal[at] = values
    return signal


class Script:
    """Vectors in the making. At first every input is 0, and no output is checked.

    Args:
        ports: The design's ports, with its resets and without its clocks.

    Attributes:
        parts: The title of each part so far.
        left_out: The title of each part that would have made the bench too large.
        clocks: The clocks so far, but for those spent in `wait`.
        words: The length of the text in words.
    """

    def __init__(self, ports: Iterable[Port]) -> None:
        self.ports = {port.name: port for port in ports}
        self.parts: list[str] = []
        self.left_out: list[str] = []
        self.clocks = self.words = 0
        self._numbers = {name: number for number, name in enumerate(self.ports)}
        self._values = {name: 0 if port.is_input else None for name, port in self.ports.items()}
        self._lines: list[str] = []
        self._line: list[int] = []
        self._end_line(FORMAT_VERSION, comment="The version of this format")

    def part(self, title: str) -> None:
        """Begin a part, whose number a failure will give."""
        self.parts.append(title)
        self._end_line(Opcode.PART, comment=f"Part {len(self.parts)}: {title}")

    def set(self, **values: ArrayLike | None) -> None:
        """Drive inputs, and expect outputs, from this clock on. None stops an output's check.

        A port with lanes takes a value for each, or one for all.
        """
        for name, given in values.items():
            port, number = self.ports[name], self._numbers[name]
            value = None if given is None else _packed(port, given)
            if value == self._values[name]:
                continue
            self._values[name] = value
            if value is None:
                self._line.append(Opcode.IGNORE + number)
            else:
                words = (value >> low & 2**WORD_BITS - 1 for low in range(0, port.bits, WORD_BITS))
                self._line += [Opcode.SET + number, *words]

    def run(self, clocks: int, comment: str = "") -> None:
        """Let `clocks` clocks pass, checking the outputs in each."""
        self.clocks += clocks
        self._end_line(Opcode.RUN, clocks, comment=comment)

    def wait(self, name: str) -> None:
        """Let clocks pass until output `name` is high, which it may be already."""
        self._line.append(Opcode.WAIT + self._numbers[name])

    def reset(self, clocks: int = 1, **active: int) -> None:
        """Hold each reset at its `active` level, with every flag low and no output checked."""
        self.set(**{name: None for name, port in self.ports.items() if not port.is_input})
        flags = (name for name, port in self.ports.items() if port.is_input and port.bits == 1)
        self.set(**dict.fromkeys(flags, 0) | active)
        self.run(clocks, "reset")
        self.set(**{name: 1 - level for name, level in active.items()})

    def play(self, inputs: Mapping[str, Any], expected: Expected, cycles: int) -> None:
        """Add `cycles` clocks. Each of `inputs` has a row for each clock, or is one for all.

        The outputs in `expected` are checked on the clocks that it gives, and no longer.
        """
        changes: dict[int, dict[str, Any]] = defaultdict(dict)
        for name, given in inputs.items():
            rows = np.atleast_1d(given)
            for clock in np.flatnonzero(_differs(rows)).tolist():
                changes[clock][name] = rows[clock]
        for name, (rows, listed) in expected.items():
            at = np.arange(cycles) if listed is None else listed
            changes[0][name] = None
            if not len(at):
                continue
            resumes = np.diff(at, prepend=-2) > 1
            for clock in at[np.roll(resumes, -1)].tolist():
                changes[clock + 1][name] = None
            for index in np.flatnonzero(_differs(rows) | resumes).tolist():
                changes[int(at[index])][name] = rows[index]
        clocks = sorted(changes.keys() | {cycles})
        for clock, following in zip(clocks, [*clocks[1:], None], strict=True):
            self.set(**changes[clock])
            if following is not None:
                self.run(following - clock)

    def finish(self) -> str:
        """End the vectors, and give their text."""
        self._end_line(Opcode.END, comment="The end")
        return "\n".join(self._lines) + "\n"

    def _end_line(self, *words: int, comment: str = "") -> None:
        line, self._line = [*self._line, *words], []
        self.words += len(line)
        self._lines.append(
            " ".join(f"{word:x}" for word in line) + f" // {comment}" * bool(comment)
        )


def _differs(rows: NDArray[Any]) -> NDArray[np.bool_]:
    """Which rows are not the same as the one before."""
    flat = rows.reshape(len(rows), -1)
    return np.r_[True, (flat[1:] != flat[:-1]).any(axis=1)]


def _packed(port: Port, value: Any) -> int:
    if port.lanes == 1:
        return int(np.asarray(value).item()) & 2**port.width - 1
    lanes = np.broadcast_to(np.asarray(value, dtype=np.int64), port.lanes)
    bits = (lanes[:, None] >> np.arange(port.width) & 1).astype(np.uint8)
    return int.from_bytes(np.packbits(bits, bitorder="little").tobytes(), "little")
