"""Every form of the generator against its golden model, and that against floating point."""

import re
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from arraycal import InputError, Plan
from arraycal_boards.toolchain.measure import synthesise
from arraycal_gateware import Generator, GeneratorForm, TimeSharedGenerator, generator_design
from arraycal_sim.benches import generator_bench
from arraycal_sim.golden.expectation import expect
from arraycal_sim.golden.generator import generator_model

CORRECTING = GeneratorForm(inject="level", correct=True)
EVEN, UNEVEN = Plan(15, 5, stride=2), Plan(15, offsets=[0, 1, 4, 6, 7, 11, 13])
# Between them, these have every branch of the design. Three lanes leave two to spare in a row.
QUICK = [
    (EVEN, 16, GeneratorForm(inject="level", samples_per_clock=2)),
    (EVEN, 16, CORRECTING),
    (UNEVEN, 16, GeneratorForm(correct=True, clocks_per_sample=3)),
    (EVEN, 9, replace(CORRECTING, clocks_per_sample=5)),
]
EVERY = [
    (plan, width, GeneratorForm(inject=inject, correct=correct, **layout))
    for inject, correct in product(("weights", "level"), (False, True))
    for plan, width, layout in (
        (EVEN, 24, {}),
        (Plan(7, 1), 2, {"samples_per_clock": 3}),
        (Plan(7, 2), 16, {"samples_per_clock": 16}),
        (Plan(31, 11, stride=2), 16, {"clocks_per_sample": 4}),
        (Plan(8, 6, scheme="walsh"), 3, {"clocks_per_sample": 100}),
        (Plan(7, 1), 12, {"clocks_per_sample": 2}),
    )
]
EVERY.append((Plan(511, 500), 16, replace(CORRECTING, clocks_per_sample=500)))


def label(plan, width, form):
    sizes = f"V{plan.elements}-W{width}-K{form.clocks_per_sample}-N{form.samples_per_clock}"
    return f"{form.inject}{'-correct' * form.correct}-{sizes}"


def stimulus(plan, width, form, cycles):
    """Random inputs, half of them at or beside an end of their range or zero."""
    rng, top = np.random.default_rng(width), 2 ** (width - 1)

    def values(*lanes):
        shape = (cycles, *lanes)
        worst = rng.choice([-top, -top, 1 - top, -1, 0, 1, top - 1, top - 1], shape)
        return np.where(rng.random(shape) < 0.5, worst, rng.integers(-top, top, shape))

    inputs = {"strobe": rng.integers(0, 2, cycles), "mode": rng.choice([0, 1, 2, 2, 2, 3], cycles)}
    inputs["rst"] = np.isin(np.arange(cycles), [100, 103, 200, 201])
    inputs |= {f"traffic_{rail}": values(form.lanes(plan)) for rail in "iq"}
    for name, rail in product(form.tables, "iq"):
        inputs[f"{name}_{rail}"] = values(form.elements_per_clock(plan))
    if form.inject == "level":
        inputs["level"] = values()
    if form.time_shared:
        rows = form.beats_per_sample(plan)
        inputs["traffic_valid"] = rng.random(cycles) < 0.8
        inputs["traffic_last"] = rng.random(cycles) < 0.2 / rows
        for name in form.tables:
            inputs[f"{name}_write"] = (rng.random(cycles) < 0.4) & (np.arange(cycles) > 30)
            inputs[f"{name}_address"] = rng.integers(
                0, 2 ** max(1, (rows - 1).bit_length()), cycles
            )
    return inputs


@pytest.mark.parametrize(
    ("plan", "width", "form"),
    [pytest.param(*case, id=label(*case)) for case in QUICK]
    + [pytest.param(*case, id=label(*case), marks=pytest.mark.slow) for case in EVERY],
)
def test_each_form_equals_the_model_on_every_clock(plan, width, form, cocotb_simulator):
    cycles = 800 + 10 * plan.elements
    bench = generator_bench(plan, width, form, simulator=cocotb_simulator)
    outputs = bench.run(stimulus(plan, width, form, cycles), cycles)
    assert 0 < outputs["saturated"].mean() < 1


@pytest.mark.parametrize(
    ("inject", "width", "values"),
    [
        ("weights", 16, [-32768, 32767]),
        pytest.param("level", 4, range(-8, 8), marks=pytest.mark.slow),
        pytest.param("weights", 3, range(-4, 4), marks=pytest.mark.slow),
    ],
)
def test_every_combination_of_inputs_equals_the_model(inject, width, values):
    form = GeneratorForm(inject=inject, correct=True)
    names = [f"{name}_{rail}" for name in ("traffic", *form.tables) for rail in "iq"]
    names += ["level"] * (inject == "level")
    # No run of this code is longer than three chips, so four clocks meet both signs.
    grid = np.array(list(product(values, repeat=len(names)))).repeat(4, axis=0)
    inputs = dict(zip(names, np.pad(grid, ((0, form.latency), (0, 0))).T, strict=True))
    bench = generator_bench(Plan(7, 1), width, form, simulator="bulk")
    outputs = bench.run(inputs | {"mode": 2, "strobe": 1}, len(grid) + form.latency)
    assert {values[0], values[-1]} < set(outputs["sample_q"])


@pytest.mark.parametrize("width", [3, 8, 16, 24])
@pytest.mark.parametrize("inject", ["weights", "level"])
def test_the_model_rounds_the_formula_without_bias(inject, width):
    form, cycles, top = GeneratorForm(inject=inject, correct=True), 4000, 2 ** (width - 1)
    inputs = stimulus(EVEN, width, form, cycles) | {"rst": 0}
    expected = expect(generator_model(EVEN, width, form), inputs, cycles)
    sent = (expected["sample_i"].values + 1j * expected["sample_q"].values)[form.latency :]

    def given(name):
        return inputs[f"{name}_i"] + 1j * inputs[f"{name}_q"]

    chip = np.cumsum(inputs["strobe"]) - inputs["strobe"]
    chips = np.array([EVEN.chips(v + 1) for v in range(EVEN.elements)]).T[chip % EVEN.length]
    code = chips * (inputs["level"][:, None] if inject == "level" else given("weight"))
    mode = inputs["mode"][:, None]
    total = np.select([mode == 1, mode == 2], [code, code + given("traffic")], given("traffic"))
    exact = (given("correction") / top * total)[: len(sent)]
    for part in (np.real, np.imag):
        error = part(sent) - np.clip(part(exact), -top, top - 1)
        assert np.abs(error).max() <= 0.75
        assert abs(error.mean()) <= 1 / 8


def test_multipliers_and_logic_are_within_their_budgets(tmp_path):
    def cost(elements, form):
        design = generator_design(Plan(511, elements), 16, form)
        return synthesise(design.verilog, design.name, "ecp5", tmp_path)

    shared = cost(500, replace(CORRECTING, clocks_per_sample=500))
    assert shared.dsps == 4 and shared.luts <= 700
    # Were the two copies of the table merged, an upset could not be mended.
    assert shared.ram_blocks == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "luts", "dsps"),
    [(GeneratorForm(), 135, 0), (GeneratorForm(inject="level"), 60, 0), (CORRECTING, 130, 4)],
    ids=["weights", "level", "correct"],
)
def test_each_element_is_within_its_budget(tmp_path, form, luts, dsps):
    design = generator_design(Plan(31, 16), 16, form)
    cells = synthesise(design.verilog, design.name, "ecp5", tmp_path)
    assert cells.luts <= 16 * luts and cells.dsps == 16 * dsps


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: GeneratorForm(inject="gain"), "weights or a level"),
        (lambda: GeneratorForm(samples_per_clock=17), "from 1 to 16"),
        (lambda: GeneratorForm(clocks_per_sample=0), "clocks for each sample"),
        (lambda: GeneratorForm(clocks_per_sample=2, samples_per_clock=2), "not both"),
        (lambda: Generator(Plan(127, 65), 16, GeneratorForm(samples_per_clock=16)), "1,040"),
        (lambda: Generator(EVEN, 16, GeneratorForm(clocks_per_sample=2)), "TimeSharedGenerator"),
        (lambda: TimeSharedGenerator(EVEN, 16, CORRECTING), "use Generator"),
        (lambda: generator_design(EVEN, None, CORRECTING), "have no samples"),
        (lambda: generator_design(EVEN, 25, CORRECTING), "sample width"),
    ],
)
def test_impossible_forms_are_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--elements 4 --chips-only --correct", "--correct needs the samples"),
        ("--elements 2000 --correct", "give --clocks-per-sample 2 or more"),
        ("--elements 100 --samples-per-clock 16", "give --samples-per-clock 10 or less"),
    ],
)
def test_the_command_names_the_option_to_change(cli, tmp_path, options, cause):
    outcome = cli("verilog --length 4095 --out rtl", options)
    assert outcome.status == 2 and cause in outcome.err
    assert not (tmp_path / "rtl").exists()


def test_the_command_leads_to_the_form_that_corrects(cli, tmp_path):
    command = "verilog --length 7 --elements 3 --out ."
    (advice,) = re.findall(r"cannot correct its traffic.* add (.*)\.", cli(command).out)
    assert "correction_i" not in (tmp_path / "arraycal_generator.v").read_text()
    assert "--word-width 12" in cli(command, advice, "--sample-width 12").out
    assert "correction_i" in (tmp_path / "arraycal_generator.v").read_text()
    generator = cli(command, advice, "--clocks-per-sample 2 --json").json["generator"]
    assert (generator["elements_per_clock"], generator["beats_per_sample"]) == (2, 2)
