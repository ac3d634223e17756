"""`arraycal capture` against a board's Verilog."""

import json

import numpy as np
import pytest

from arraycal import NoResultError, Plan
from arraycal.codes.hadamard import superpose
from arraycal.device.capture import capture
from arraycal.device.driver import Device, connect
from arraycal.device.self_test import SelfTest, judge
from arraycal_gateware.export import to_verilog
from arraycal_gateware.instrument.top import Instrument
from arraycal_sim.board.port import board_config
from arraycal_sim.simulators.compiled import CompiledModel


def columns(elements, *keys):
    return np.array([[row[key] for row in elements] for key in keys], dtype=float)


def phasors(gain_db, phase_deg):
    return 10 ** (np.array(gain_db) / 20) * np.exp(1j * np.radians(phase_deg))


def connect_array(port, plan, gains, delay=1234, cycles=-2.4, noise=20.0):
    """Put an array, worked out here, on the ADC pins of the 800 kchip/s board."""
    wave, random = superpose(plan, gains), np.random.default_rng(0)

    def adc(first, count):
        n = first + np.arange(count)
        carrier = np.exp(2j * np.pi * n * (10.7 / 40 + cycles / (50 * plan.length)))
        signal = (wave[(n - delay) // 50 % plan.length] * carrier).real
        return np.clip(np.rint(signal + random.normal(0, noise, count)), -2048, 2047).astype(int)

    port.adc = adc
    return Device(port)


def test_capture_apply_and_capture_again_leaves_an_ideal_beam(cli, array_url):
    result = cli("capture --self-test --snr-db 45 --apply --json --port", array_url).json
    preset = result["self_test"]
    assert np.ptp(preset["gain_db"]) > 2.7 and np.ptp(preset["phase_deg"]) > 300
    remaining = result["remaining"]
    assert remaining["gain_rms_db"] < 0.1 and remaining["phase_rms_deg"] < 0.7
    # A line at half-wave spacing has directivity |sum|^2 / sum of squares.
    after = phasors(*columns(remaining["elements"], "gain_db", "phase_deg"))
    assert 10 * np.log10(abs(after.sum()) ** 2 / (64 * np.sum(np.abs(after) ** 2))) > -0.05
    assert result["warnings"] == remaining["warnings"] == []


def test_the_written_weights_undo_the_true_gains(power_up, array_url):
    device = Device(power_up(array_url))
    result = capture(device, self_test=SelfTest(snr_db=45, seed=1), apply=True)
    product = result.verdict.preset.gains * result.weights
    error = np.log(product / product.mean())
    assert 8.686 * error.real.std() < 0.05 and np.degrees(error.imag.std()) < 0.33
    assert not result.weights_ignored
    gain_db, phase_deg = result.remaining_error()
    # Two measurements' noise is in it: 0.049 dB and 0.32 degrees.
    assert 0.035 < gain_db < 0.07 and 0.23 < phase_deg < 0.45
    assert np.ptp(np.abs(device.weights())) == 0, "a self-test must leave the weights as they were"


@pytest.mark.parametrize(("delay_chips", "cycles"), [(0, 0), (126.98, 2.5), (40.5, -20.3)])
def test_acquisition_finds_an_unknown_delay_and_carrier(power_up, array_url, delay_chips, cycles):
    device = Device(power_up(array_url))
    offset_hz = cycles / device.period_s
    test = SelfTest(snr_db=35, delay_chips=delay_chips, frequency_offset_hz=offset_hz)
    result = capture(device, periods=2, self_test=test)
    details = result.measurement.details
    assert details["code_delay_s"] * 8e5 == pytest.approx(delay_chips, abs=0.005)
    assert details["frequency_offset_hz"] * device.period_s == pytest.approx(cycles, abs=0.005)
    assert details["snr_db"] == pytest.approx(35, abs=1.5)
    assert 0.8 < result.verdict.error_ratio < 1.25


def test_the_header_pins_carry_element_1_and_the_mark(small_url):
    config = board_config(small_url)
    model = CompiledModel(to_verilog(Instrument(config), "arraycal_instrument"))
    pins = model.run({"uart_rx": 1}, 2 * 31 * 16)
    assert np.array_equal(pins["chip"][8::16], np.tile(config.plan.bits(), 2))
    assert list(np.flatnonzero(pins["mark"][8::16])) == [0, 31]


def test_the_verdict_fails_a_wrong_measurement(power_up, small_url):
    result = capture(Device(power_up(small_url)), self_test=SelfTest())
    assert result.verdict.passed
    found_chips = result.measurement.details["code_delay_s"] * 2.5e6
    assert found_chips == pytest.approx(result.verdict.preset.delay_chips, abs=0.01)
    result.measurement.gains[3] *= 1.3
    assert not judge(result.measurement, result.verdict.preset).passed


def test_an_array_on_the_adc_pins_is_measured_but_ignores_the_weights(power_up, array_url):
    gains = 40 * np.exp(2j * np.pi * np.random.default_rng(1).random(64))
    device = connect_array(power_up(array_url), Plan(127, 64), gains)
    result = capture(device, periods=1, apply=True)
    ratio = result.measurement.gains / gains
    assert np.std(ratio / ratio.mean()) < 0.02
    assert result.weights_ignored


@pytest.mark.parametrize(
    ("plan", "level", "message"),
    [
        (Plan(127, 64), 0, "no signal"),
        (Plan(127, 64), 200, "ADC clips"),
        (Plan(127, 64, taps=[3]), 40, "does not fit the board's plan"),
    ],
)
def test_a_bad_input_is_named(power_up, array_url, plan, level, message):
    gains = level * np.exp(2j * np.pi * np.random.default_rng(1).random(64))
    with pytest.raises(NoResultError, match=message):
        capture(connect_array(power_up(array_url), plan, gains), periods=1)


def test_a_dead_end_element_is_refused_until_the_delay_is_given(cli, array_url, tmp_path):
    (tmp_path / "gains.csv").write_text("i,q\n0,0\n" + "1,0\n0,1\n-1,-1\n" * 21)
    command = "capture --self-test --gains gains.csv --delay-chips 9.2 --periods 1 --json --port"
    refused = cli(command, array_url)
    assert refused.status == 1 and "ambiguous" in refused.err and not refused.out
    elements = cli(command, array_url, "--code-delay 9").json["elements"]
    assert [row["status"] for row in elements] == ["dead"] + 63 * ["ok"]
    assert "not at the --code-delay" in cli(command, array_url, "--code-delay 12").err


def test_saved_peaks_solve_to_the_same_table(cli, small_url, tmp_path):
    captured = cli("capture --self-test --save peaks.json --json --port", small_url).json
    assert json.loads((tmp_path / "peaks.json").read_text())["plan"] == captured["plan"]
    solved = cli("solve peaks.json --json").json
    keys = ("gain_db", "phase_deg", "gain_sigma_db")
    assert columns(solved["elements"], *keys) == pytest.approx(
        columns(captured["elements"], *keys), rel=0.1
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--port sim://nexys", "choose from sim://icebreaker"),
        ("--port sim://arty?lenght=63", "no 'lenght'"),
        ("--port sim://arty?length=many", "not a number"),
        ("--port sim://arty?length=63", "number of elements"),
        ("--port sim://arty?chip_rate=nan", "positive numbers"),
        ("--port sim://arty?periods=60000", "build for fewer"),
        ("--port sim://arty --baud 0", "baud rate"),
        ("--port sim://arty --snr-db 20", "add --self-test"),
        ("--port sim://arty --self-test --snr-db 90", "from -55 to 55"),
        ("--port SMALL --periods 17", "from 1 to 16"),
        ("--port SMALL --length 31 --elements 3", "another plan"),
        ("--port SMALL --self-test --delay-chips 31", "under 31 chips"),
    ],
)
def test_bad_options_are_named(cli, small_url, words, message):
    outcome = cli("capture", words.replace("SMALL", small_url))
    assert outcome.status == 2 and message in outcome.err


@pytest.mark.slow
@pytest.mark.parametrize("board", ["icebreaker", "ulx3s"])
def test_a_whole_board_recovers_the_preset_gains(cli, board):
    result = cli(f"capture --port sim://{board} --self-test --json").json
    assert len(result["elements"]) == 500
    assert 0.9 < result["self_test"]["error_ratio"] < 1.15


@pytest.mark.slow
@pytest.mark.parametrize(
    ("query", "test"),
    [
        ("length=64&elements=40&scheme=walsh&chip_rate=5e5", SelfTest()),
        ("length=63&elements=63&chip_rate=2e6", SelfTest()),
        ("length=63&elements=1&chip_rate=1e6", SelfTest()),
        ("length=127&elements=30&stride=3&chip_rate=333e3", SelfTest(clock_error_ppm=-100)),
    ],
)
def test_other_plans_pass_the_self_test(query, test):
    with connect(f"sim://arty?{query}") as device:
        result = capture(device, self_test=test)
    assert result.verdict.passed
    found_ppm = result.measurement.details["clock_error_ppm"]
    assert found_ppm == pytest.approx(test.clock_error_ppm, abs=10)
