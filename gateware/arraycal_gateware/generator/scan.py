"""The chips of a generator whose elements take turns: a row of them for each beat."""

import numpy as np
from amaranth import Cat, Module, Mux, Signal, Value
from amaranth.lib import data, wiring
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out

from arraycal.codes.plan import Plan
from arraycal_gateware.codes import parity
from arraycal_gateware.generator.form import CHIP_LATENCY
from arraycal_gateware.pipeline import delayed


class ChipScanner(wiring.Component):
    """Counts the beats of each sample, and gives the chips of the elements in each beat.

    Element v is in row `(v - 1) // lanes`. Its chip is the parity of some bits of the code
    register, so no delay line is needed. All elements of a sample use the register as it was at the
    sample's first beat. Nothing here outlasts a sample, so a flipped bit is gone after the next
    `last`.

    Args:
        plan: The codes.
        lanes: The elements in each beat.
        spare_clock: The chips may come a clock later. Where the offsets are in a table, that clock
            goes to a register after it, since a block RAM's output is slow.

    Members:
        state: The code register.
        valid: A beat enters in this clock.
        last: Ends the sample with this beat, even if rows are left.
        row: The row of the beat that enters in this clock, or of the next to enter.
        first, final: Whether that is the first row, and whether it is the last.
        starts_period: From a clock after each beat: its sample is the first of a chip 0.
        chips, mark: `latency` clocks after each beat: its chips (1 for -1), and whether they are
            those of element 1's chip 0.
    """

    def __init__(self, plan: Plan, lanes: int, spare_clock: bool = False) -> None:
        self.plan, self.lanes = plan, lanes
        self.rows = -(-plan.elements // lanes)
        self._listed = not plan.family.delayed or plan.stride is None
        self.latency = CHIP_LATENCY + (spare_clock and self._listed)
        super().__init__(
            {
                "state": In(plan.order),
                "valid": In(1),
                "last": In(1),
                "row": Out(range(self.rows)),
                "first": Out(1, init=1),
                "final": Out(1, init=self.rows == 1),
                "starts_period": Out(1),
                "chips": Out(lanes),
                "mark": Out(1),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        ends = Signal()
        m.d.comb += ends.eq(self.last | self.final)
        with m.If(self.valid):
            m.d.sync += [
                self.row.eq(Mux(ends, 0, self.row + 1)),
                self.first.eq(ends),
                self.final.eq((self.rows == 1) | ~ends & (self.row == self.rows - 2)),
            ]

        state = Signal.like(self.state, name="sample_state", reset_less=True)
        at_chip_0, marked = Signal(), Signal()
        m.d.comb += at_chip_0.eq(self.state == int(self.plan.family.transform_addresses()[0][0]))
        with m.If(self.valid & self.first):
            m.d.sync += [
                state.eq(self.state),
                marked.eq(at_chip_0),
                self.starts_period.eq(at_chip_0 & ~marked),
            ]
        spare = self.latency - CHIP_LATENCY
        masks = [delayed(m, mask, spare, name="listed_mask") for mask in self._masks(m)]
        held = delayed(m, state, spare, name="held_state")
        chips = Cat((held & mask).xor() for mask in masks)
        m.d.comb += [
            self.chips.eq(delayed(m, chips, 1, name="chips")),
            self.mark.eq(delayed(m, marked, 1 + spare, name="mark")),
        ]
        return m

    def _masks(self, m: Module) -> list[Value]:
        """For each lane, a clock after a beat: the register bits whose parity is its chip."""
        plan, lanes = self.plan, self.lanes
        masks = plan.family.transform_addresses()[1]
        if self._listed:
            table = np.resize(masks[list(plan.offsets)], (max(self.rows, 2), lanes))
            layout = data.ArrayLayout(plan.order, lanes)
            m.submodules.masks = rom = Memory(shape=layout, depth=len(table), init=table.tolist())
            port = rom.read_port()
            m.d.comb += port.addr.eq(self.row)
            return list(port.data)
        # Evenly spaced offsets need no table: a further delay is a linear map of the mask.
        stride = plan.stride or 0
        units = [int(np.flatnonzero(masks == 1 << bit)[0]) for bit in range(plan.order)]
        images = [int(masks[(unit + lanes * stride) % plan.length]) for unit in units]
        matrix = [
            sum((image >> out & 1) << bit for bit, image in enumerate(images))
            for out in range(plan.order)
        ]
        result = []
        for lane in range(lanes):
            first = int(masks[lane * stride % plan.length])
            mask = Signal(plan.order, init=first, name=f"mask_{lane}", reset_less=True)
            following = Cat(parity(mask, selected) for selected in matrix)
            with m.If(self.valid):
                m.d.sync += mask.eq(Mux(self.first, first, following))
            result.append(mask)
        return result
