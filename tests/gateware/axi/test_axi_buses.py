"""The exported AXI cores under cocotbext-axi, an independent model of the buses."""

import pickle
import shutil
from pathlib import Path

import pytest

from arraycal.codes.plan import Plan
from arraycal.device.rates import Rates
from arraycal_gateware.axi.export import axi_generator_design
from arraycal_gateware.config import ReceiverConfig
from arraycal_gateware.cores import axi_receiver_design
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
    bench(design, "generator_bench", simulator, plan=PLAN, sample_width=12)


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
