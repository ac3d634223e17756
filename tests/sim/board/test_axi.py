"""The driver against the AXI cores' Verilog."""

from types import SimpleNamespace

import numpy as np
import pytest

from arraycal import Plan, capture, connect
from arraycal.device import bus
from arraycal.device.bus import RefusedError
from arraycal.device.driver import Device
from arraycal.device.registers import GENERATOR, RECEIVER
from arraycal_gateware import GeneratorForm, ReceiverConfig
from arraycal_gateware.axi.export import axi_generator_design
from arraycal_sim.board.axi import SimulatedAxi, open_axi

PLAN = Plan(63, offsets=[0, 3, 9, 19, 27, 41, 52])
SAMPLES_PER_CHIP = 20
KEYS = "length=63&offsets=0,3,9,19,27,41,52&chip_rate=2e6"
GAINS = 10 ** (np.array([0, 1, -2, 2, -1, 0.5, -3]) / 20) * np.exp(1j * np.arange(7) ** 2)
CODES = np.array([PLAN.chips(element) for element in range(1, 8)])


def array_signal(first, count, gains, *, cycles=1.3, drift=0.0, seed=0):
    """ADC counts from an array whose carrier is off by `cycles` a period, and slides by `drift`."""
    n = first + np.arange(count)
    periods = n / (SAMPLES_PER_CHIP * PLAN.length)
    turns = n * 10.7 / 40 + cycles * periods + drift * periods**2 / 2
    chips = (gains @ CODES)[(n - 333) // SAMPLES_PER_CHIP % PLAN.length]
    # This leaves 0.005 RMS in a ratio of two gains, after four periods.
    noise = np.random.default_rng([seed, first]).normal(0, 15, count)
    return np.rint(120 * (chips * np.exp(2j * np.pi * turns)).real + noise).astype("<i2")


def relative(gains):
    return gains / gains[0]


def measured(result):
    rows = result["elements"]
    return np.array(
        [10 ** (r["gain_db"] / 20) * np.exp(1j * np.radians(r["phase_deg"])) for r in rows]
    )


def test_an_array_is_measured_with_no_self_test_block_and_no_generator(cli):
    array_signal(0, 3_000_000, GAINS).tofile("adc.i16")
    result = cli(f"capture --json --port sim://axi?{KEYS}&adc=adc.i16").json
    np.testing.assert_allclose(measured(result), relative(GAINS), atol=0.02)


def test_an_object_with_read_and_write_measures_the_same(monkeypatch):
    core = open_axi(f"sim://axi?{KEYS}")
    core.samples = lambda first, count: array_signal(first, count, GAINS)
    mmio = SimpleNamespace(
        read=lambda offset: core.read(offset)[0],
        write=lambda offset, value: core.write(offset, [value]),
    )
    # Such an object runs on the host's clock, which here must be the simulation's.
    monkeypatch.setattr(bus, "time", SimpleNamespace(sleep=core.pause, monotonic=core.now_s))
    with connect(mmio) as device:
        gains = capture(device).measurement.gains
    np.testing.assert_allclose(relative(gains), relative(GAINS), atol=0.02)


def test_corrections_on_a_second_port_flatten_the_generators_traffic():
    form = GeneratorForm(inject="level", correct=True)
    generator = SimulatedAxi(axi_generator_design(ReceiverConfig(PLAN), form=form), 40e6)
    generator.samples = lambda first, count: [20000, 0] * PLAN.elements
    generator.write(GENERATOR["mode"].offset, [0])

    def radiated():
        """The array's gains, times whatever the generator's Verilog now does to its traffic."""
        return GAINS * (generator.step(16)["sent"][-1].reshape(-1, 2) @ [1, 1j]) / 20000

    receiver = open_axi(f"sim://axi?{KEYS}")
    receiver.samples = lambda first, count: array_signal(first, count, radiated())
    result = capture(Device(receiver, generator), apply=True)
    assert not result.weights_ignored
    np.testing.assert_allclose(relative(result.measurement.gains), relative(GAINS), atol=0.02)
    np.testing.assert_allclose(relative(radiated()), 1, atol=0.02)


@pytest.mark.slow
def test_a_file_does_not_follow_a_simulated_generator(cli):
    array_signal(0, 6_000_000, GAINS).tofile("adc.i16")
    ports = (
        f"--port sim://axi?{KEYS}&adc=adc.i16 --generator-port sim://axi-generator?chip_rate=2e6"
    )
    outcome = cli("capture --apply", ports)
    assert outcome.status == 1 and "did not follow" in outcome.err


def test_slverr_is_a_refusal_and_latency_is_paid_once_for_a_batch():
    core = open_axi(f"sim://axi?{KEYS}&latency=0.002")
    with pytest.raises(RefusedError, match="read at 0x00038 with SLVERR"):
        core.read(RECEIVER["peak"].offset)
    with pytest.raises(RefusedError, match="write at 0x00000 with SLVERR"):
        core.write(0, [1])
    device = Device(core)
    started_s = core.now_s()
    device.capture(1)
    assert 0.002 < core.now_s() - started_s < 0.003


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (f"--port sim://axi?{KEYS} --self-test", "no on-chip array"),
        (f"--port sim://axi?{KEYS} --apply", "name its port with --generator-port"),
        ("--port sim://axi-generator?adc=x", "has no ADC"),
        ("--port sim://axi?adc=none.i16", "no ADC file"),
    ],
)
def test_what_an_axi_receiver_lacks_is_named(cli, options, cause):
    outcome = cli("capture", options)
    assert outcome.status == 2 and cause in outcome.err
