"""A state machine with a flip-flop for each state.

Amaranth's own counts its states in binary, and Yosys leaves that as it is. Decoding them put nine
LUTs in a row on an iCE40, and was what limited the board's clock.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from amaranth import Module, Signal


class OneHot:
    """States by name. The first one that is named is the one after a reset."""

    def __init__(self, m: Module) -> None:
        self._m = m
        self._active: dict[str, Signal] = {}
        self._entered: dict[str, Signal] = {}
        self._leaving = Signal()

    @contextmanager
    def state(self, name: str) -> Iterator[None]:
        """Statements for the clocks that are spent in state `name`."""
        active, self._leaving = self._flip_flop(name), Signal(name=f"leaving_{name}")
        self._m.d.sync += active.eq(self._entered[name] | active & ~self._leaving)
        with self._m.If(active):
            yield

    def go(self, name: str) -> None:
        """Move on to state `name`. At most one `go` may apply in a clock."""
        self._flip_flop(name)
        self._m.d.comb += [self._leaving.eq(1), self._entered[name].eq(1)]

    def _flip_flop(self, name: str) -> Signal:
        if name not in self._active:
            self._entered[name] = Signal(name=f"entering_{name}")
            self._active[name] = Signal(name=f"in_{name}", init=not self._active)
        return self._active[name]
