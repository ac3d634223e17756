"""The generator whose elements take turns, so that its logic does not grow with their number."""

from typing import NamedTuple

from amaranth import Module, signed
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In, Member, Out

from arraycal.codes.plan import Plan
from arraycal.errors import InputError
from arraycal_gateware.codes import protected_register
from arraycal_gateware.generator.arithmetic import Lanes, Mode, Rails, mode_gates
from arraycal_gateware.generator.form import CHIP_LATENCY, GeneratorForm
from arraycal_gateware.generator.scan import ChipScanner
from arraycal_gateware.generator.tables import LaneTable, ProtectedTable
from arraycal_gateware.generator.weighting import rail_members, rails
from arraycal_gateware.pipeline import delayed, pass_through


class LaneLayout(NamedTuple):
    """How a `TimeSharedCore` is built.

    Attributes:
        lanes: The elements in each beat.
        table_bits: The top bits of each weight and correction that are kept.
        table_delay: Clocks from a beat to the reading of its tables. A host's new words are copied
            in during that time.
        bare: The least logic, for a board's own array: no traffic, samples a bit wider in place
            of saturation, and tables that are not protected.
    """

    lanes: int
    table_bits: int
    table_delay: int = 0
    bare: bool = False


def _beat_members(form: GeneratorForm, width: int, layout: LaneLayout) -> dict[str, Member]:
    """The ports that `TimeSharedGenerator` describes, less `strobe` and the tables'."""
    members = {"mode": In(Mode)}
    if form.inject == "level":
        members["level"] = In(signed(width))
    members["traffic_valid"] = In(1)
    if not layout.bare:
        members |= rail_members("traffic", In(data.ArrayLayout(signed(width), layout.lanes)))
    members |= {"traffic_last": In(1), "sample_valid": Out(1)}
    samples = data.ArrayLayout(signed(width + layout.bare), layout.lanes)
    members |= rail_members("sample", Out(samples))
    return members | {"sample_last": Out(1), "sample_mark": Out(1), "saturated": Out(1)}


class TimeSharedCore(wiring.Component):
    """A `TimeSharedGenerator` less its code register, for the designs that are built round one.

    Drive `scanner.state`, and the write port of each of `tables`. The scanner's outputs say where
    in a sample the present beat is.
    """

    def __init__(self, plan: Plan, width: int, form: GeneratorForm, layout: LaneLayout) -> None:
        self.plan, self.width, self.form, self.layout = plan, width, form, layout
        kind = LaneTable if layout.bare else ProtectedTable
        self._lookup = layout.table_delay + kind.latency
        self._injection = form.waiting_clocks(self._lookup)
        self.latency = self._injection + form.arithmetic_clocks
        spare_clock = self._injection > CHIP_LATENCY and not layout.bare
        self.scanner = ChipScanner(plan, layout.lanes, spare_clock)
        size = self.scanner.rows, layout.lanes, layout.table_bits
        self.tables = {name: kind(*size) for name in form.tables}
        super().__init__(_beat_members(form, width, layout))

    def elaborate(self, platform: object) -> Module:
        m = Module()
        form, layout, wait = self.form, self.layout, self._injection
        m.submodules.scanner = scanner = self.scanner
        m.d.comb += [scanner.valid.eq(self.traffic_valid), scanner.last.eq(self.traffic_last)]
        row = delayed(m, scanner.row, layout.table_delay, name="table_row")
        for name, table in self.tables.items():
            m.submodules[f"{name}s"] = table
            m.d.comb += table.row.eq(row)

        valid = delayed(m, self.traffic_valid, wait, name="valid", reset=True)
        mode = delayed(m, self.mode, wait, name="mode")
        chips = delayed(m, scanner.chips, wait - scanner.latency, name="chips")
        in_use = mode_gates(m, mode, valid)
        # The last row may have lanes to spare.
        filled = self.plan.elements - (scanner.rows - 1) * layout.lanes
        spare = mode_gates(m, mode, valid & ~delayed(m, scanner.final, wait, name="final"))
        level = delayed(m, self.level, wait, name="level") if form.inject == "level" else None

        lanes = Lanes(m, self.width, self.latency)
        for lane in range(layout.lanes):
            amplitude = self._word(m, "weight", lane, wait) if level is None else {"i": level}
            given = {} if layout.bare else rails(self, "traffic", lane)
            traffic = {r: delayed(m, v, wait, name=f"traffic_{r}") for r, v in given.items()}
            gates = in_use if lane < filled else spare
            (total,) = lanes.inject(chips[lane], gates, amplitude, [traffic])
            if form.correct:
                sample = lanes.correct(total, self._word(m, "correction", lane, wait + 1))
            elif layout.bare:
                sample = {r: delayed(m, value, 1, name="sample") for r, value in total.items()}
            else:
                sample = lanes.limit(total)
            m.d.comb += [pin.eq(sample[r]) for r, pin in rails(self, "sample", lane).items()]

        last = delayed(m, self.traffic_last | scanner.final, self.latency, name="last")
        mark = delayed(m, scanner.mark, self.latency - scanner.latency, name="mark")
        m.d.comb += [
            self.sample_valid.eq(delayed(m, valid, self.latency - wait, name="sent", reset=True)),
            self.sample_last.eq(last),
            self.sample_mark.eq(mark),
            self.saturated.eq(lanes.saturated()),
        ]
        return m

    def _word(self, m: Module, name: str, lane: int, clocks: int) -> Rails:
        """A lane of table `name` at the samples' scale, `clocks` clocks after its beat."""
        word = delayed(m, self.tables[name].word[lane], clocks - self._lookup, name=name)
        return {rail: word[rail].shift_left(self.width - self.layout.table_bits) for rail in "iq"}


class TimeSharedGenerator(wiring.Component):
    """A `Generator` for a stream on which the elements take turns.

    A beat holds `form.elements_per_clock(plan)` elements, the first in the lowest bits, and a
    sample of the whole array is `form.beats_per_sample(plan)` beats, with any gaps. Lanes past the
    last element send zero. A beat leaves `latency` clocks after it enters, with the `mode`, `level`
    and tables of that clock. The arithmetic is that of `Generator`.

    Weights and corrections are in RAM. They start at 1, outlast a reset, and are mended after a
    flipped bit. A write is used by the beats that enter after its clock.

    Args:
        plan: The codes.
        sample_width: Bits in each I and Q, from 2 to 24.
        form: What is done to the samples. It must be time-shared.

    Raises:
        InputError: The width is out of range, or the form cannot be built for the plan.

    Members:
        strobe: High for one clock to step to the next chip, from the next sample that starts.
        mode: 0 sends the traffic, 1 the codes in its place, and 2 their sum.
        level: What every element's code is multiplied by.
        weight_write: High to store the weights of one beat.
        weight_address: Which beat of a sample they are for, from 0.
        weight_i, weight_q: What each element's code, but not its traffic, is multiplied by.
        correction_write: High to store the corrections of one beat.
        correction_address: Which beat of a sample they are for, from 0.
        correction_i, correction_q: What each element's traffic and code are both multiplied by.
            Full scale is 1.
        traffic_valid: A beat enters. There is no back-pressure.
        traffic_i, traffic_q: Each element's own signal.
        traffic_last: Set on a sample's last beat, to keep the count of beats in step.
        sample_valid: A beat leaves.
        sample_i, sample_q: What each element sends; zero between beats.
        sample_last: Set on a sample's last beat.
        sample_mark: Set on every beat of element 1's chip 0.
        saturated: High with a beat that was limited, in any lane.
    """

    def __init__(self, plan: Plan, sample_width: int, form: GeneratorForm) -> None:
        form.check(plan, sample_width)
        if not form.time_shared:
            raise InputError("with one clock for each sample, use Generator")
        self.plan, self.sample_width, self.form = plan, sample_width, form
        layout = LaneLayout(form.elements_per_clock(plan), sample_width)
        self._core = TimeSharedCore(plan, sample_width, form, layout)
        self.latency = form.latency
        members = {"strobe": In(1)}
        for name in form.tables:
            members[f"{name}_write"] = In(1)
            members[f"{name}_address"] = In(max(1, len(self._core.scanner.row)))
            members |= rail_members(name, In(data.ArrayLayout(signed(sample_width), layout.lanes)))
        super().__init__(members | _beat_members(form, sample_width, layout))

    def elaborate(self, platform: object) -> Module:
        m = Module()
        m.submodules.core = core = self._core
        m.d.comb += core.scanner.state.eq(protected_register(m, self.plan, self.strobe))
        pass_through(m, self, core, core.signature.members)
        for name, table in core.tables.items():
            address = getattr(self, f"{name}_address")
            m.d.comb += [
                table.write.eq(getattr(self, f"{name}_write") & (address < core.scanner.rows)),
                table.write_row.eq(address),
            ]
            for lane in range(core.layout.lanes):
                given = rails(self, name, lane)
                m.d.comb += [table.write_word[lane][r].eq(value) for r, value in given.items()]
        return m
