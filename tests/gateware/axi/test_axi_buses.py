"""The exported AXI cores under cocotbext-axi, an independent model of the buses."""

import json
import pickle
import shutil
from pathlib import Path

import pytest

from arraycal.codes.plan import Plan
from arraycal.device.rates import Rates
from arraycal_gateware.axi.export import axi_generator_design
from arraycal_gateware.config import ReceiverConfig
from arraycal_gateware.cores import axi_receiver_design
from arraycal_gateware.generator.form import GeneratorForm
from arraycal_sim.simulators.cocotb_runner import run_cocotb

PLAN = Plan(15, offsets=[0, 2, 9])
ICARUS = pytest.param(
    "icarus",
    marks=[pytest.mark.slow, pytest.mark.skipif(not shutil.which("vvp"), reason="needs Icarus")],
)


@pytest.fixture
def bench(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent / "benches")

    def run(design, module, simulator="verilator", **settings):
        (path := tmp_path / "settings.pickle").write_bytes(pickle.dumps(settings))
        run_cocotb(design, module, simulator=simulator, env={"AXI_SETTINGS": str(path)})

    return run


def test_control_crosses_clocks_and_resets(bench):
    design = axi_generator_design(ReceiverConfig(PLAN), sample_width=12)
    bench(design, "lite_bench", plan=PLAN, sample_width=12)


@pytest.mark.parametrize("simulator", ["verilator", ICARUS])
def test_generator_streams(bench, simulator):
    design = axi_generator_design(ReceiverConfig(PLAN), sample_width=12)
    bench(design, "generator_bench", simulator, plan=PLAN, sample_width=12, form=GeneratorForm())


CORRECTING = {"inject": "level", "correct": True}
SEVEN = Plan(15, offsets=[0, 1, 4, 6, 7, 11, 13])


@pytest.mark.parametrize(
    ("plan", "width", "form", "simulator"),
    [(SEVEN, 12, {"correct": True, "clocks_per_sample": 3}, "verilator")]
    + [
        pytest.param(*case, simulator, marks=[pytest.mark.slow, *marks])
        for simulator, marks in (("verilator", ()), ("icarus", ICARUS.marks))
        for case in (
            (PLAN, 16, CORRECTING),
            (PLAN, 20, {"correct": True, "samples_per_clock": 3}),
            (PLAN, 12, {"inject": "level", "samples_per_clock": 4}),
            (Plan(7, 7), 20, CORRECTING | {"clocks_per_sample": 4}),
            (Plan(7, 1), 16, CORRECTING | {"clocks_per_sample": 4}),
            (PLAN, 16, {"inject": "level", "clocks_per_sample": 2}),
        )
    ],
    ids=lambda value: f"V{value.elements}" if isinstance(value, Plan) else str(value),
)
def test_generator_streams_in_other_forms(bench, plan, width, form, simulator):
    form = GeneratorForm(**form)
    design = axi_generator_design(ReceiverConfig(plan), width, form)
    bench(design, "generator_bench", simulator, plan=plan, sample_width=width, form=form)


@pytest.fixture
def close_the_loop(bench, tmp_path):
    """Calibrates 32 elements, writes the corrections to `table`, and returns what was measured."""

    def run(form, table):
        plan, form = Plan(63, 32), GeneratorForm(**form)
        design = axi_generator_design(ReceiverConfig(plan), 16, form)
        bench(design, "beam_bench", plan=plan, form=form, table=table, folder=tmp_path)
        figures = json.loads((tmp_path / "figures.json").read_text())
        print(figures)
        assert figures["beam_before_db"] < -10 and figures["before_deg"] > 60
        return figures

    return run


@pytest.mark.parametrize(
    "layout",
    [{"clocks_per_sample": 8}, pytest.param({}, marks=pytest.mark.slow)],
    ids=["time-shared", "parallel"],
)
def test_corrections_written_over_axi_restore_the_traffics_beam(close_the_loop, layout):
    figures = close_the_loop(CORRECTING | layout, "corrections")
    assert figures["beam_after_db"] > -0.05 and figures["after_deg"] < 2


@pytest.mark.slow
def test_corrections_written_as_weights_look_perfect_and_miss_the_traffic(close_the_loop):
    figures = close_the_loop({"correct": True, "clocks_per_sample": 8}, "weights")
    assert figures["after_deg"] < 2
    assert figures["beam_after_db"] == pytest.approx(figures["beam_before_db"], abs=0.01)


@pytest.mark.parametrize("simulator", ["verilator", ICARUS])
def test_receiver_streams(bench, simulator):
    config = ReceiverConfig(PLAN)
    bench(axi_receiver_design(config), "receiver_bench", simulator, config=config, slots=(16, 32))


def test_a_time_shared_receiver_paces_wide_samples(bench):
    config = ReceiverConfig(PLAN, "sliding", input_width=24, max_periods=64, clocks_per_chip=8)
    bench(axi_receiver_design(config), "receiver_bench", config=config, slots=(32, 64))


def test_receiver_with_front_end(bench):
    config, rates = ReceiverConfig(PLAN), Rates(16e6, 4e6, 1e6)
    bench(axi_receiver_design(config, rates), "front_end_bench", config=config, rates=rates)
