"""Every element's chips from one register."""

from amaranth import Cat, Module, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from arraycal.codes.plan import Plan
from arraycal_gateware.codes import parity, protected_register

# Past this gap an XOR of register bits is cheaper than more flip-flops of delay.
LONGEST_DELAY = 4


class ChipGenerator(wiring.Component):
    """Gives all V elements their chips.

    An element close behind another taps a delay line. Any other is an XOR of register bits, since
    a delayed m-sequence is linear in the register: no offset costs more than four flip-flops.

    The register is held twice. After any one flipped bit the code keeps its phase, and every output
    is right again within L + n chips. From any state at all, the register does not lock up.

    Args:
        plan: The codes.

    Members:
        strobe: High for one clock to step to the next chip, which shows on the next clock.
        chips: Bit v - 1 is element v's chip: 0 for +1 and 1 for -1. Held between strobes.
        mark: High while element 1's chip 0 shows, as it does after reset.
    """

    latency = 1

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        super().__init__({"strobe": In(1), "chips": Out(plan.elements), "mark": Out(1, init=1)})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        plan = self.plan
        states, masks = plan.family.transform_addresses()
        first = int(states[0])

        # The register runs one chip ahead of the outputs.
        state = protected_register(m, plan, self.strobe, chip=1)
        with m.If(self.strobe):
            m.d.sync += self.mark.eq(state == first)

        outputs = []
        for run in self._runs():
            lags = range(run[0], run[-1] + 1)
            bits = ((first & int(masks[lag])).bit_count() & 1 for lag in lags)
            init = sum(bit << index for index, bit in enumerate(bits))
            line = Signal(len(lags), init=init, name=f"line_{run[0]}")
            with m.If(self.strobe):
                m.d.sync += line.eq(Cat(parity(state, masks[run[0]]), line[:-1]))
            outputs += [line[offset - run[0]] for offset in run]
        m.d.comb += self.chips.eq(Cat(outputs))
        return m

    def _runs(self) -> list[list[int]]:
        """The offsets, in groups that share a delay line."""
        runs: list[list[int]] = []
        for offset in self.plan.offsets:
            if self.plan.family.delayed and runs and offset - runs[-1][-1] <= LONGEST_DELAY:
                runs[-1].append(offset)
            else:
                runs.append([offset])
        return runs
