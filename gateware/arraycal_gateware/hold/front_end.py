"""A front end that a hold loop steers, and the flag on captures that it did not hold."""

from amaranth import Module, ResetInserter, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Member, Out

from arraycal_gateware.front_end import FrontEnd
from arraycal_gateware.hold.config import HoldConfig
from arraycal_gateware.hold.loop import HoldLoop, loop_members
from arraycal_gateware.pipeline import delayed
from arraycal_gateware.streams import half_chip_stream


def hold_members() -> dict[str, Member]:
    """The members that `HeldFrontEnd` has beyond a plain `FrontEnd`'s, less `halves`."""
    return {"hold": In(1)} | {f"hold_{name}": member for name, member in loop_members().items()}


class HeldFrontEnd(wiring.Component):
    """A steerable `FrontEnd` with a `HoldLoop` round it. It has the members of the first, and:

    Members:
        hold: Runs the loop. While it is low, the loop is held in reset and steers nothing.
        hold_gains, hold_locked, hold_frequency, hold_rate, hold_chip_step, hold_slip: The loop's.

    The loop's corrections are added to `frequency` and `chip_step`, which takes those a clock more.
    """

    def __init__(self, front_end: FrontEnd, config: HoldConfig) -> None:
        self.front_end, self.config = front_end, config
        self.latency = front_end.latency
        members = dict(front_end.signature.members) | hold_members()
        del members["phase"]
        super().__init__(members | {"halves": Out(half_chip_stream(config.width))})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        loop = HoldLoop(self.config)
        m.submodules.front_end = front_end = self.front_end
        m.submodules.loop = ResetInserter(~self.hold)(loop)
        wiring.connect(m, front_end.halves, loop.halves)
        m.d.comb += front_end.phase.eq(loop.phase)
        steered = ("frequency", "chip_step")
        for name in steered:
            total = getattr(self, name) + getattr(loop, name).as_unsigned()
            m.d.comb += getattr(front_end, name).eq(delayed(m, total[:-1], 1, name=f"held_{name}"))
        for name in loop_members():
            forward(m, self, f"hold_{name}", getattr(loop, name))
        for name in front_end.signature.members:
            if name not in (*steered, "phase"):
                forward(m, self, name, getattr(front_end, name))
        return m


def forward(m: Module, component: wiring.Component, name: str, inner: Value) -> None:
    """Connect member `name` of `component` to the `inner` member that it stands for."""
    member, outer = component.signature.members[name], getattr(component, name)
    if member.is_signature:
        wiring.connect(m, wiring.flipped(outer), inner)
    else:
        m.d.comb += inner.eq(outer) if member.flow == wiring.In else outer.eq(inner)


def flag_lost_lock(m: Module, front_end: HeldFrontEnd, receiver: wiring.Component) -> Signal:
    """High with the last peak of each capture during which the loop ran without lock.

    The receiver does not say which of its buffers are in use, so a capture that ended just before
    the loss, or began just after it, may be flagged too.
    """
    peaks, buffers = receiver.peaks, receiver.config.timing.buffers
    suspects = Signal(buffers)
    with m.If(front_end.hold & ~front_end.hold_locked):
        m.d.sync += suspects.eq(-1)
    with m.Elif(~receiver.busy):
        m.d.sync += suspects.eq(0)
    with m.Elif(peaks.valid & peaks.ready & peaks.payload.last):
        m.d.sync += suspects.eq(suspects >> 1)
    return suspects[0]
