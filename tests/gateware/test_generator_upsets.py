"""Flips every stored bit of each form of the generator in turn, and watches it heal."""

import numpy as np
import pytest
from amaranth import Value
from amaranth.hdl import Fragment, MemoryInstance
from amaranth.sim import Simulator

from arraycal import Plan
from arraycal_gateware import Generator, GeneratorForm, TimeSharedGenerator
from arraycal_gateware.generator import time_shared
from arraycal_gateware.generator.tables import ProtectedTable
from arraycal_sim.golden.expectation import expect
from arraycal_sim.golden.generator import generator_model

WIDTH = 3
SHARED = GeneratorForm(inject="level", correct=True, clocks_per_sample=2)


def walk(fragment):
    yield fragment
    for child, *_ in fragment.subfragments:
        yield from walk(child)


def stored(fragment):
    """The design's flip-flops, and the rows of each of its RAMs."""
    registers, rams = [], []
    for part in walk(fragment):
        if isinstance(part, MemoryInstance):
            registers += [port._data for port in part._read_ports]
            if part._write_ports:
                rams.append([part._data[row] for row in range(part._data.depth)])
        elif "sync" in part.statements:
            registers += part.statements["sync"]._lhs_signals()
    return registers, rams


def traffic(plan, form, rng, busy, cycles):
    """A chip in every sample. The tables are filled, then written only near the `busy` clocks."""
    rows, clock = form.beats_per_sample(plan), np.arange(cycles)

    def values(*lanes):
        return rng.integers(-(2 ** (WIDTH - 1)), 2 ** (WIDTH - 1), (cycles, *lanes))

    inputs = {"strobe": clock % rows == rows - 1, "mode": np.full(cycles, 2)}
    inputs |= {f"traffic_{rail}": values(form.lanes(plan)) for rail in "iq"}
    if form.inject == "level":
        inputs["level"] = values()
    for name in form.tables:
        inputs |= {f"{name}_{rail}": values(form.elements_per_clock(plan)) for rail in "iq"}
        if form.time_shared:
            near = np.isin(clock, busy + rng.integers(-3, 3, len(busy)))
            inputs[f"{name}_write"] = near | (clock < rows)
            inputs[f"{name}_address"] = np.where(near, rng.integers(0, rows, cycles), clock % rows)
    if form.time_shared:
        inputs |= {"traffic_valid": np.ones(cycles, int), "traffic_last": inputs["strobe"]}
    return inputs


def upset(plan, form):
    """For each flip: its name, whether it was in an idle RAM, and how much later outputs erred.

    Asserts that the copies of each table are alike again before the next flip.
    """
    generator = (TimeSharedGenerator if form.time_shared else Generator)(plan, WIDTH, form)
    fragment = Fragment.get(generator, None)
    registers, rams = stored(fragment)
    words = [(word, False) for word in registers] + [(word, True) for ram in rams for word in ram]
    bits = [(word, bit, ram) for word, ram in words for bit in range(len(word))]
    rng = np.random.default_rng(0)
    rng.shuffle(order := np.arange(len(bits)))
    rows = form.beats_per_sample(plan)
    # After the time to heal, a whole period shows that the code kept its phase.
    healing = (plan.length + plan.order) * rows + form.latency
    spacing = healing + plan.length * rows + 4
    flips = spacing * np.arange(1, len(bits) + 1) + rng.integers(0, 4, len(bits))
    cycles = flips[-1] + spacing
    # A write would hide a flip in RAM, so most of those are left in peace.
    in_peace = np.array([bits[k][2] for k in order]) & (rng.random(len(bits)) < 0.7)
    inputs = traffic(plan, form, rng, flips[~in_peace], cycles)
    expected = expect(generator_model(plan, WIDTH, form), inputs, cycles)
    flipping = dict(zip(flips.tolist(), order, strict=True))

    def packed(name, values):
        values = np.asarray(values, dtype=object).reshape(len(values), -1)
        size = len(Value.cast(getattr(generator, name))) // values.shape[1]
        return (values % 2**size) @ [1 << size * lane for lane in range(values.shape[1])]

    driven = [(Value.cast(getattr(generator, n)), packed(n, 1 * v)) for n, v in inputs.items()]
    watched = [Value.cast(getattr(generator, name)) for name in expected]
    seen = []

    async def bench(context):
        for clock in range(cycles):
            for port, values in driven:
                context.set(port, values[clock])
            if clock + 5 in flipping:
                for main, spare in zip(rams[::2], rams[1::2], strict=True):
                    assert [context.get(w) for w in main] == [context.get(w) for w in spare]
            if clock in flipping:
                word, bit, _ = bits[flipping[clock]]
                context.set(word, context.get(word) ^ 1 << bit)
            seen.append((await context.tick().sample(*watched))[2:])

    simulator = Simulator(fragment)
    simulator.add_clock(1e-6)
    simulator.add_testbench(bench)
    simulator.run()
    wrong = np.zeros(cycles, dtype=bool)
    for column, (name, (values, at)) in zip(np.array(seen).T, expected.items(), strict=True):
        at = slice(None) if at is None else at
        wrong[at] |= column[at] != packed(name, 1 * values)
    assert not wrong[: flips[0]].any()
    spans = np.split(wrong, flips)[1:]
    names = (f"bit {bits[k][1]} of {bits[k][0]!r}" for k in order)
    return healing, list(zip(names, in_peace, map(np.flatnonzero, spans), strict=True))


def assert_heals(plan, form):
    healing, outcomes = upset(plan, form)
    assert [name for name, _, ages in outcomes if ages.max(initial=0) > healing] == []
    assert [name for name, idle_ram, ages in outcomes if idle_ram and len(ages)] == []
    assert sum(len(ages) > 0 for *_, ages in outcomes) > len(outcomes) / 10


@pytest.mark.parametrize(
    ("plan", "form"), [(Plan(7, 1), GeneratorForm(inject="level")), (Plan(7, 2), SHARED)]
)
def test_a_flipped_bit_heals(plan, form):
    assert_heals(plan, form)


@pytest.mark.slow
@pytest.mark.parametrize("correct", [False, True])
@pytest.mark.parametrize("inject", ["weights", "level"])
@pytest.mark.parametrize(
    ("plan", "layout"),
    [
        (Plan(7, 2), {}),
        (Plan(7, 1), {"samples_per_clock": 2}),
        (Plan(7, 3, stride=2), {"clocks_per_sample": 3}),
        (Plan(8, 3, scheme="walsh"), {"clocks_per_sample": 2}),
    ],
)
def test_a_flipped_bit_heals_in_every_form(plan, layout, inject, correct):
    assert_heals(plan, GeneratorForm(inject=inject, correct=correct, **layout))


def test_a_table_that_is_not_mended_is_found(monkeypatch):
    class Unmended(ProtectedTable):
        def _ram(self, m, name, init, write, row, word):
            return super()._ram(m, name, init, self.write, self.write_row, word)

    monkeypatch.setattr(time_shared, "ProtectedTable", Unmended)
    with pytest.raises(AssertionError):
        assert_heals(Plan(7, 2), SHARED)
