"""What a generator's test bench does, with plain ports or on AXI."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from arraycal.arrays import IntArray
from arraycal.codes.plan import Plan
from arraycal.device.rates import PHASE_BITS
from arraycal.device.registers import GENERATOR
from arraycal.errors import InputError
from arraycal_gateware.control.weights import HALF_WORD_BITS
from arraycal_gateware.generator.form import GeneratorForm
from arraycal_sim.golden.expectation import Expectation, expect, stream
from arraycal_sim.golden.generator import chip_outputs, generator_model, sample_outputs
from arraycal_sim.verilog_bench.lite import RegisterScript
from arraycal_sim.verilog_bench.script import MAX_CLOCKS, Script, placed

MAX_CODE_CHIPS = 2**26
"""The golden model holds every element's code at once, in this many bytes at most."""

# These keep the vectors near 200 kB for any plan with up to a few hundred elements.
_SAMPLES = 4096
_CHIPS = 2**19
_TABLE_WRITES = 128
# The model of a time-shared generator has a row of lanes for every clock, even an idle one.
_IDLE_SAMPLES = 2**21

_PASS, _REPLACE, _ADD = range(3)


def check_size(plan: Plan) -> None:
    """Refuse a plan whose codes are too large for the golden model."""
    if (chips := plan.length * plan.elements) > MAX_CODE_CHIPS:
        raise InputError(
            f"a generator's test bench is limited to {MAX_CODE_CHIPS:,} chips (L x V), and this "
            f"plan has {chips:,}"
        )


def add_plain(script: Script, plan: Plan, width: int | None, form: GeneratorForm) -> None:
    """Every part for a generator with plain ports, or with no `width` for its chips alone."""
    rng = np.random.default_rng(0)
    if width is not None and form.time_shared:
        _add_time_shared(script, plan, width, form, rng)
        return
    _add_codes(script, plan)
    if width is None:
        return
    script.part("random traffic and settings, in every mode")
    cycles = _count(_SAMPLES // form.lanes(plan), least=12) + form.latency
    inputs = {"strobe": rng.integers(0, 2, cycles), **_settings(form, width, rng, cycles)}
    inputs |= _rails("traffic", _values(rng, width, 2, cycles, form.lanes(plan)))
    for name in form.tables:
        inputs |= _rails(name, _values(rng, width, 2, cycles, plan.elements))
    script.reset(rst=1)
    script.play(inputs, expect(generator_model(plan, width, form), inputs, cycles), cycles)


def add_axi(script: Script, plan: Plan, width: int, form: GeneratorForm) -> None:
    """Every part for a generator on AXI."""
    registers = RegisterScript(script, GENERATOR)
    registers.check_identity(plan)
    core = _AxiGenerator(script, registers, plan, width, form)
    count = _count(_SAMPLES // (4 * plan.elements * form.samples_per_clock), least=3)

    script.part("the codes at full scale, as after a reset")
    core.send(min(count, plan.length - 1))
    title = "new tables, which wait for the start of a period"
    if form.tables and plan.length * form.beats_per_sample(plan) > MAX_CLOCKS:
        script.left_out.append(title)
    elif form.tables:
        script.part(title)
        core.load_tables()
    script.part("random traffic in every mode, with longer chips and a stalled output")
    core.set_level_and_rate()
    for mode in (_ADD, _PASS, _REPLACE):
        core.set_mode(mode)
        core.send(count)
    registers.read("flags", committed=core.committed, saturated=core.saturated)


def _add_codes(script: Script, plan: Plan) -> None:
    script.part("a whole period of the codes, and the start of the next")
    held = 3
    cycles = held + plan.length + plan.order + 1
    clocks = np.arange(cycles)
    inputs = {"strobe": (clocks == 0) | (clocks > held)}
    expected = chip_outputs(plan, inputs, cycles)
    # The chips at the end of a period are right only if the register was right all through it.
    ends = _count(_CHIPS // plan.elements // 2, least=plan.order + 4)
    shown = clocks[(clocks < ends) | (clocks >= cycles - ends)]
    expected["chips"] = Expectation(expected["chips"].values[shown], shown)
    script.reset(rst=1)
    script.play(inputs, expected, cycles)


def _add_time_shared(
    script: Script, plan: Plan, width: int, form: GeneratorForm, rng: np.random.Generator
) -> None:
    rows, lanes = form.beats_per_sample(plan), form.lanes(plan)
    model = generator_model(plan, width, form)

    def add(samples: int, skipped_chips: int, writes: int) -> None:
        """After `skipped_chips` strobes and `writes` table writes, a chip for each sample."""
        # A stray beat comes first, and its `traffic_last` must bring the count back into step.
        beat = np.arange(-1, samples * rows)
        at = skipped_chips + writes + 1 + beat + np.cumsum(rng.random(len(beat)) < 0.2)
        cycles, last = int(at[-1]) + form.latency + 3, beat % rows == rows - 1
        # The second sample ends by the core's own count.
        given = {"traffic_valid": 1, "traffic_last": last & (beat // rows != 1)}
        given["strobe"] = last & (beat >= 0)
        given |= _settings(form, width, rng, len(at))
        given |= _rails("traffic", _values(rng, width, 2, len(at), lanes))
        inputs = {name: placed(values, at, cycles) for name, values in given.items()}
        inputs["strobe"][:skipped_chips] = 1
        for name in form.tables:
            # Some writes come before the traffic, and a few in the midst of it.
            when = np.r_[:writes, at[:: -(-len(at) // 4)]]
            table = {
                f"{name}_write": 1,
                f"{name}_address": np.resize(rng.permutation(rows), len(when)),
            }
            table |= _rails(name, _values(rng, width, 2, len(when), lanes))
            inputs |= {key: placed(values, when, cycles) for key, values in table.items()}
        script.reset(rst=1)
        script.play(inputs, expect(model, inputs, cycles), cycles)

    script.part("writes to the tables, and random traffic and settings in every mode")
    # One row is left as it started.
    add(_count(_SAMPLES // (2 * plan.elements), least=2), 0, min(rows - 1, _TABLE_WRITES))
    title = "the end of a period and the start of the next, after a reset that the tables outlast"
    if plan.length * lanes > _IDLE_SAMPLES:
        script.left_out.append(title)
    else:
        script.part(title)
        add(3, plan.length - 1, 0)


class _AxiGenerator:
    """Follows what the registers of an AXI generator hold, and so what its samples must be."""

    def __init__(
        self, script: Script, registers: RegisterScript, plan: Plan, width: int, form: GeneratorForm
    ) -> None:
        self._script, self._registers = script, registers
        self._plan, self._width, self._form = plan, width, form
        self._rng = np.random.default_rng(0)
        one = np.array([2 ** (HALF_WORD_BITS - 1) - 1, 0])
        self._tables = {name: np.tile(one[:, None], plan.elements) for name in form.tables}
        self._level, self._mode = int(one[0]), _REPLACE
        # The code's position, and its step for each of an element's beats, in 2^-32 chips.
        self._position, self._step = 0, 2**PHASE_BITS
        self.committed = self.saturated = False

    def set_mode(self, mode: int) -> None:
        self._mode = mode
        self._registers.write("mode", mode)

    def set_level_and_rate(self) -> None:
        if self._form.inject == "level":
            self._level = 0x2B6D
            self._registers.write("level", self._level)
        step = 2 * 2**PHASE_BITS // (5 * self._form.samples_per_clock)
        self._step = step * self._form.samples_per_clock
        self._registers.write("chip_step", step)
        self._registers.read("chip_step", step)

    def load_tables(self) -> None:
        """Write and commit the tables, and send silence until they come into use."""
        plan, registers, script = self._plan, self._registers, self._script
        chosen = np.unique(np.linspace(0, plan.elements - 1, _TABLE_WRITES, dtype=int)).tolist()
        tables = {name: table.copy() for name, table in self._tables.items()}
        for name, table in tables.items():
            table[:, chosen] = _values(self._rng, HALF_WORD_BITS, 2, len(chosen), 1)[..., 0]
            for index in chosen:
                registers.write(f"{name}s", index=index, i=table[0, index], q=table[1, index])
            i, q = table[:, -1] & -(2 ** max(HALF_WORD_BITS - self._width, 0))
            registers.read(f"{name}s", index=plan.elements - 1, i=i, q=q)
        registers.write("command", commit=1)
        registers.read("status", pending=1)
        self.send(1)
        self.set_mode(_PASS)
        chips = -(self._position >> PHASE_BITS) % plan.length
        if beats := chips * self._form.beats_per_sample(plan):
            script.set(s_axis_tdata=0, s_axis_tvalid=1, m_axis_tready=1, m_axis_tvalid=None)
            script.run(beats, "the rest of the period")
            script.set(s_axis_tvalid=0)
            script.run(self._form.axi_latency)
        self._position, self._tables, self.committed = 0, tables, True

    def send(self, count: int) -> None:
        """`count` samples of the whole array at full rate. The output stalls on the last few."""
        form, plan = self._form, self._plan
        traffic = _values(self._rng, self._width, 2, count, plan.elements * form.samples_per_clock)
        samples, marks = self._outputs(traffic)
        rows, latency = form.beats_per_sample(plan), form.axi_latency
        beat = np.arange(count * rows)
        # A beat enters in each clock, and is offered `latency` later unless another is waiting.
        stall = np.arange(len(beat), len(beat) + latency + 2)
        taken = beat + latency
        taken[taken >= stall[0]] += max(stall[-1] + 1 - max(latency, stall[0]), 0)
        cycles, offered = int(taken[-1]) + 3, np.arange(latency, taken[-1] + 1)
        shown = np.searchsorted(taken, offered)

        given = {"s_axis_tvalid": 1, "s_axis_tdata": self._beats(traffic)}
        fields = {"tdata": self._beats(samples)[shown], "tuser": marks[shown // rows]}
        if form.time_shared:
            last = beat % rows == rows - 1
            given["s_axis_tlast"], fields["tlast"] = last, last[shown]
        inputs = {name: placed(values, beat, cycles) for name, values in given.items()}
        inputs["m_axis_tready"] = 1 - placed(1, stall, cycles)
        expected = stream("m_axis", offered, cycles, **fields)
        expected["m_axis_tvalid"] = expected.pop("m_axis_valid")
        expected["s_axis_tready"] = Expectation(np.ones_like(beat), beat)
        self._script.play(inputs, expected, cycles)

    def _outputs(self, traffic: IntArray) -> tuple[IntArray, IntArray]:
        """The samples and marks for `traffic`, from the model of a generator with every lane."""
        plan, form = self._plan, replace(self._form, clocks_per_sample=1)
        count = traffic.shape[1]
        cycles = 1 + count + form.latency
        # The model counts strobes, so one clock that holds many of them takes it to the first chip.
        chips = (self._position + self._step * np.arange(count + 1)) >> PHASE_BITS
        self._position += self._step * count
        at = np.arange(1, count + 1)
        inputs: dict[str, Any] = {"mode": self._mode}
        inputs["strobe"] = placed(np.diff(chips, prepend=0), np.arange(count + 1), cycles)
        inputs |= {name: placed(v, at, cycles) for name, v in _rails("traffic", traffic).items()}
        if form.inject == "level":
            inputs["level"] = self._scaled(self._level)
        for name, table in self._tables.items():
            inputs |= _rails(name, self._scaled(table)[:, None])
        model = partial(sample_outputs, plan, self._width, form)
        expected = {name: each.values for name, each in expect(model, inputs, cycles).items()}
        leaves = at + form.latency
        self.saturated |= bool(expected["saturated"][leaves].any())
        return np.array([expected[f"sample_{r}"][leaves] for r in "iq"]), expected["mark"][at]

    def _scaled(self, half_words: Any) -> Any:
        """Values of the registers' 16 bits, at the width of a sample."""
        return half_words << self._width >> HALF_WORD_BITS

    def _beats(self, samples: IntArray) -> IntArray:
        """`samples` (2, count, all lanes) as the slots of each beat, with spare lanes at zero."""
        lanes = self._form.lanes(self._plan)
        padded = np.pad(samples, [(0, 0), (0, 0), (0, -samples.shape[2] % lanes)])
        return np.moveaxis(padded, 0, -1).reshape(-1, 2 * lanes)


def _count(wanted: int, least: int) -> int:
    return min(max(wanted, least), 256)


def _values(rng: np.random.Generator, width: int, rails: int, rows: int, lanes: int) -> IntArray:
    """Signed values (rails, rows, lanes). Some rows are small, and some values at full scale."""
    top, shape = 2 ** (width - 1), (rails, rows, lanes)
    values = np.clip(rng.integers(-top - top // 8, top + top // 8, shape), -top, top - 1)
    return values >> rng.integers(0, 3, (rows, 1))


def _rails(name: str, values: IntArray) -> dict[str, IntArray]:
    return {f"{name}_i": values[0], f"{name}_q": values[1]}


def _settings(
    form: GeneratorForm, width: int, rng: np.random.Generator, count: int
) -> dict[str, IntArray]:
    settings = {"mode": rng.permutation(np.resize([_ADD, _REPLACE, _PASS, _ADD], count))}
    if form.inject == "level":
        settings["level"] = _values(rng, width, 1, count, 1).ravel()
    return settings
