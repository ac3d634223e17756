"""Registers and RAM for data paths."""

from collections.abc import Iterable

from amaranth import Module, ShapeLike, Signal, Value, ValueLike
from amaranth.lib import wiring
from amaranth.lib.memory import Memory

SCRATCH_ATTRIBUTE = "no_rw_check"


def delayed(m: Module, value: ValueLike, clocks: int, *, name: str, reset: bool = False) -> Signal:
    """`value`, `clocks` clocks later. Only flags that give data a meaning need a `reset`."""
    for index in range(clocks):
        shape = value.shape() if hasattr(value, "shape") else Value.cast(value).shape()
        register = Signal(shape, name=f"{name}_{index + 1}", reset_less=not reset)
        m.d.sync += register.eq(value)
        value = register
    return value


def scratch_ram(shape: ShapeLike, depth: int) -> Memory:
    """RAM whose user ignores a word read before it is written, or in the clock it is written.

    Saying so spares the bypass logic that synthesis would put round a block RAM.
    """
    return Memory(shape=shape, depth=max(depth, 2), init=[], attrs={SCRATCH_ATTRIBUTE: 1})


def pass_through(
    m: Module, outer: wiring.Component, inner: wiring.Component, names: Iterable[str]
) -> None:
    """Join the plain ports of these `names` on `inner` to those of the component round it."""
    for name in names:
        ports = getattr(inner, name), getattr(outer, name)
        driven, source = ports if inner.signature.members[name].flow == wiring.In else ports[::-1]
        m.d.comb += driven.eq(source)
