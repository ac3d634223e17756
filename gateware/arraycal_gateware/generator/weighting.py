"""The generator that has a lane of arithmetic for every sample of every element."""

from typing import Any

from amaranth import Module, signed
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In, Member, Out

from arraycal.codes.plan import Plan
from arraycal.errors import InputError
from arraycal_gateware.generator.arithmetic import Lanes, Mode, Rails, mode_gates
from arraycal_gateware.generator.chips import ChipGenerator
from arraycal_gateware.generator.form import DEFAULT_FORM, GeneratorForm
from arraycal_gateware.pipeline import delayed


def rail_members(name: str, member: Member) -> dict[str, Member]:
    """The ports `name_i` and `name_q`."""
    return {f"{name}_{rail}": member for rail in "iq"}


def rails(component: Any, name: str, lane: int) -> Rails:
    """One lane of the ports `name_i` and `name_q`."""
    return {rail: getattr(component, f"{name}_{rail}")[lane] for rail in "iq"}


class Generator(wiring.Component):
    """Sends each element's code in place of its traffic or on top of it, and can correct both.

    All values are signed and `sample_width` bits wide, with element 1 in the lowest bits. With
    several samples in a clock, each element's lie together, the earliest lowest, and share a chip.
    Only a correction rounds, with an error of at most 3/4, and results saturate. A sample
    follows its chip and every input but `strobe` by `latency` clocks. Flipped bits heal as in
    `ChipGenerator`.

    Args:
        plan: The codes.
        sample_width: Bits in each I and Q, from 2 to 24.
        form: What is done to the samples. It must not be time-shared.

    Raises:
        InputError: The width is out of range, or the form cannot be built for the plan.

    Members:
        strobe: High for one clock to step to the next chip, which shows on the next clock.
        chips: Bit v - 1 is element v's chip: 0 for +1 and 1 for -1.
        mark: High while element 1's chip 0 shows, as it does after reset.
        mode: 0 sends the traffic, 1 the codes in its place, and 2 their sum.
        weight_i, weight_q: What each element's code, but not its traffic, is multiplied by.
        level: What every element's code is multiplied by.
        correction_i, correction_q: What each element's traffic and code are both multiplied by.
            Full scale is 1.
        traffic_i, traffic_q: Each element's own signal, in every clock.
        sample_i, sample_q: What each element sends.
        saturated: High with a sample that was limited, in any lane.
    """

    latency = DEFAULT_FORM.latency

    def __init__(
        self, plan: Plan, sample_width: int = 16, form: GeneratorForm = DEFAULT_FORM
    ) -> None:
        form.check(plan, sample_width)
        if form.time_shared:
            raise InputError("with several clocks for each sample, use TimeSharedGenerator")
        self.plan, self.sample_width, self.form = plan, sample_width, form
        self.latency = form.latency
        members = {"strobe": In(1), "chips": Out(plan.elements), "mark": Out(1), "mode": In(Mode)}
        if form.inject == "level":
            members["level"] = In(signed(sample_width))
        for name in form.tables:
            members |= rail_members(name, In(data.ArrayLayout(signed(sample_width), plan.elements)))
        samples = data.ArrayLayout(signed(sample_width), form.lanes(plan))
        members |= rail_members("traffic", In(samples)) | rail_members("sample", Out(samples))
        super().__init__(members | {"saturated": Out(1)})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        form = self.form
        m.submodules.codes = codes = ChipGenerator(self.plan)
        m.d.comb += [
            codes.strobe.eq(self.strobe),
            self.chips.eq(codes.chips),
            self.mark.eq(codes.mark),
        ]
        gates, lanes = mode_gates(m, self.mode), Lanes(m, self.sample_width, self.latency)
        count = form.samples_per_clock
        for element in range(self.plan.elements):
            own = range(element * count, (element + 1) * count)
            level = form.inject == "level"
            amplitude = {"i": self.level} if level else rails(self, "weight", element)
            traffic = [rails(self, "traffic", lane) for lane in own]
            totals = lanes.inject(codes.chips[element], gates, amplitude, traffic)
            if form.correct:
                correction = {
                    rail: delayed(m, value, 1, name=f"correction_{rail}{element}")
                    for rail, value in rails(self, "correction", element).items()
                }
            for lane, total in zip(own, totals, strict=True):
                sample = lanes.correct(total, correction) if form.correct else lanes.limit(total)
                m.d.comb += [pin.eq(sample[r]) for r, pin in rails(self, "sample", lane).items()]
        m.d.comb += self.saturated.eq(lanes.saturated())
        return m
