"""A moving signal through a board's ADC and UART pins."""

import gzip
from pathlib import Path

import numpy as np
import pytest

import arraycal
from arraycal import InputError, NoResultError, Recording
from arraycal.device.capture import capture
from arraycal.device.driver import Device
from arraycal.device.self_test import SelfTest
from arraycal.estimation.calibration import phase_rmse
from arraycal_gateware import ReceiverConfig
from arraycal_gateware.cores import axi_receiver_design
from arraycal_gateware.export import Design, Port
from arraycal_sim.board.axi import SimulatedAxi
from arraycal_sim.board.port import SimulatedPort, board_config

LOW_ORBIT = {"rate": 0.022, "wander_deg": 10}


@pytest.fixture
def facing(power_up, link_url, satellite):
    """Gives a new board, and the satellite on its ADC pins."""

    def connect(seed=0, url=link_url, reply_delay_s=0.0, **signal):
        source = satellite(board_config(url), seed, **signal)
        return Device(power_up(url, adc=source, reply_delay_s=reply_delay_s)), source

    return connect


def over_the_bound(source, measurement, snr_db=15):
    """The RMS error, over that of a still carrier with its timing known."""
    errors, _ = source.errors(measurement)
    return np.sqrt(np.mean(errors**2) * 2 * measurement.details["periods"] * 10 ** (snr_db / 10))


def beside_calibrate(device, source, periods):
    """The board's measurement, and a recording's of as many periods from the board's first fold."""
    run, starts = device.bus.run, []

    def noting_folds(steps):
        outcomes = run(steps)
        start = device.receiver.writing("fold_start").address
        found = [o.time_s for s, o in zip(steps, outcomes, strict=True) if s[0] == start]
        starts[:] = found or starts
        return outcomes

    device.bus.run = noting_folds
    held = capture(device, periods=periods).measurement
    # A recording may begin and end within a period, and uses the whole ones.
    samples = source(
        round(starts[0] * device.sample_rate_hz), round((periods + 0.5) * source.period)
    )
    recorded = arraycal.measure_recording(
        Recording.from_array(samples, device.sample_rate_hz),
        device.plan,
        device.chip_rate_hz,
        if_frequency_hz=10.7e6 + held.details["frequency_offset_hz"],
    )
    return held, recorded


def compare_with_calibrate(runs):
    """The ratio of the RMS errors for equal periods, and the board's share within two sigmas."""
    ratios, sigmas = [], []
    for device, source, periods in runs:
        held, recorded = beside_calibrate(device, source, periods)
        assert held.details["held"] and held.details["periods"] == periods
        ratios.append([over_the_bound(source, result) for result in (held, recorded)])
        sigmas.append(source.errors(held)[1])
    board, recording = np.sqrt(np.mean(np.square(ratios), axis=0))
    within = np.mean(np.abs(sigmas) < 2)
    print(
        f"over the bound: board {board:.3f}, calibrate {recording:.3f}; within 2 sigma {within:.3f}"
    )
    return board / recording, within


@pytest.mark.slow
def test_a_low_orbit_is_measured_as_well_as_from_a_recording(facing):
    ratio, within = compare_with_calibrate(
        (*facing(seed, rate=0.022 * (-1) ** seed, wander_deg=10), 16) for seed in range(60)
    )
    assert ratio < 1.2 and 0.92 <= within <= 0.98


@pytest.mark.slow
def test_the_papers_link_through_a_slow_usb_port(facing):
    offsets = ",".join(map(str, arraycal.recommend_plan(96, length=511).offsets))
    signal = {"cycles": 40e3 * 511e-5, "rate": -850 * 511e-5**2, "wander_deg": 10}
    device, source = facing(0, f"sim://ulx3s?length=511&offsets={offsets}", 0.016, **signal)
    ratio, within = compare_with_calibrate([(device, source, 8)])
    print(f"listened for {device.now_s() / device.period_s:.0f} periods")
    assert ratio < 1.2 and 0.92 <= within <= 0.98
    assert device.now_s() < 200 * device.period_s


def test_it_reports_the_link_and_each_delay_and_adds_captures_to_an_accuracy(facing):
    device, source = facing(1, **LOW_ORBIT, cycles=-9.3)
    measurement = capture(device, phase_rmse_deg=1.5).measurement
    details, period_s = measurement.details, device.period_s
    assert 1.0 < phase_rmse(measurement) <= 1.5 and 20 < details["periods"] < 60
    assert over_the_bound(source, measurement) < 1.5 and not measurement.warnings
    assert details["frequency_drift_hz_per_s"] * period_s**2 == pytest.approx(0.022, abs=0.004)
    assert (
        -9.3 < details["frequency_offset_hz"] * period_s < -9.3 + 0.022 * device.now_s() / period_s
    )
    assert details["clock_error_ppm"] == pytest.approx(20, abs=10)
    delays = measurement.element_details["delay_s"] * device.chip_rate_hz
    assert np.std(delays - source.delays) < 0.02
    assert np.isfinite(arraycal.measure_response(measurement, device.chip_rate_hz).gain_db).all()
    assert device.receiver.read("hold") == 0, "a released program must find the loop off"


@pytest.mark.slow
def test_a_dead_and_an_unsteady_element_get_their_reasons(power_up, link_url, satellite):
    factors = np.ones((2, 12))
    factors[:, 2], factors[1, 7] = 0, 0.6
    before, after = (
        satellite(board_config(link_url), **LOW_ORBIT, snr_db=25, factors=row) for row in factors
    )

    port = power_up(link_url, adc=before)

    def progress(line):
        """Element 8 falls by 4 dB part of the way through the captures."""
        port.adc = after if "from 16 periods" in line else port.adc

    measurement = capture(Device(port), phase_rmse_deg=0.4, progress=progress).measurement
    reasons = arraycal.assess(measurement).reason
    assert {v: why for v, why in enumerate(reasons) if why} == {2: "absent", 7: "gain_change"}


@pytest.mark.slow
@pytest.mark.parametrize(("bandwidth", "delay_chips"), [(6, 0), (6, 0.04), (0.75, 0)])
def test_the_sigmas_of_adjacent_offsets_are_honest(facing, array_url, bandwidth, delay_chips):
    signal = {"snr_db": 30, "bandwidth": bandwidth, "delay_chips": delay_chips, "rate": 0.01}
    runs = [facing(seed, array_url, **signal) for seed in range(4)]
    sigmas = [source.errors(capture(device).measurement)[1] for device, source in runs]
    print(f"the errors are {np.sqrt(np.mean(np.square(sigmas))):.2f} sigmas RMS")
    assert 0.6 < np.sqrt(np.mean(np.square(sigmas))) < 1.2


def fade(start, stop):
    return {"level": lambda time: np.where((start < time) & (time < stop), 0.01, 1)}


def jump(start, cycles):
    return {"turns": lambda time: cycles * np.maximum(time - start, 0)}


# The two folds are taken at about 210 and 260 periods.
@pytest.mark.parametrize("event", [fade(208, 300), jump(211, 7.3)], ids=["fade", "jump"])
def test_a_capture_that_loses_lock_is_taken_again(facing, event):
    (device, source), told = facing(**LOW_ORBIT, **event), []
    measurement = capture(device, progress=told.append).measurement
    assert any("interrupted" in line for line in told)
    assert over_the_bound(source, measurement) < 1.5


@pytest.mark.slow
def test_a_fade_or_a_jump_at_any_time_gives_a_right_result(facing):
    random, sigmas = np.random.default_rng(0), []
    for seed in range(40):
        start, size = random.uniform(150, 270), random.choice([0.3, 0.6, 1, 3, 20.4])
        event = fade(start, start + size) if seed % 2 else jump(start, size * (-1) ** (seed // 2))
        device, source = facing(seed, **LOW_ORBIT, **event)
        measurement = capture(device).measurement
        assert over_the_bound(source, measurement) < 2
        sigmas.append(source.errors(measurement)[1])
    assert 0.92 <= np.mean(np.abs(sigmas) < 2) <= 0.98


@pytest.mark.parametrize(
    ("signal", "options", "cause"),
    [
        (LOW_ORBIT | fade(170, np.inf), {}, "the signal fades"),
        ({"snr_db": -80}, {"periods": 2}, "no signal"),
        pytest.param(
            {"rate": 0.022, "cycles": -10},
            {"hold": False},
            "the carrier moves too fast",
            marks=pytest.mark.slow,
        ),
        pytest.param({"rate": 0.3}, {}, "the carrier moves too fast", marks=pytest.mark.slow),
        pytest.param(
            LOW_ORBIT | {"snr_db": 4}, {"periods": 16}, "too weak", marks=pytest.mark.slow
        ),
        ({"turns": lambda time: 0.7 * (time % 8) ** 2}, {}, "the carrier moves too fast"),
    ],
)
def test_a_refusal_names_the_true_cause(facing, signal, options, cause):
    with pytest.raises(NoResultError, match=cause):
        capture(facing(**signal)[0], **options)


@pytest.mark.slow
def test_a_far_carrier_is_found_within_the_search_and_never_taken_for_a_near_one(facing):
    device, source = facing(cycles=1.7 * 63, snr_db=35)
    with pytest.raises(NoResultError, match="Hz from the IF"):
        capture(device)
    measurement = capture(device, search_hz=4e6).measurement
    assert measurement.details["frequency_offset_hz"] == pytest.approx(3.4e6, abs=1e3)
    assert np.abs(source.errors(measurement)[1]).max() < 4


def test_a_narrow_adc_on_the_top_bits_is_seen_to_clip_at_its_positive_rail(power_up, link_url):
    def clips(samples):
        device = Device(power_up(link_url, adc=lambda _, count: np.resize(samples, count)))
        return device.receiver.read("clip_count") > 0

    assert clips([0, 2032]) and clips([4, 8, 2044]) and clips([0, -2048])
    assert not clips([0, 2016]) and not clips([15, 2032, 2046])


@pytest.mark.slow
def test_the_self_test_drifts(cli, link_url):
    result = cli("capture --self-test --drift -2.2e7 --json --port", link_url).json
    assert result["self_test"]["passed"] and result["held"]
    assert result["frequency_drift_hz_per_s"] == pytest.approx(-2.2e7, rel=0.1)
    assert "drifts by at most" in cli("capture --self-test --drift 1e9 --port", link_url).err


@pytest.mark.parametrize("name", ["ulx3s", pytest.param("axi", marks=pytest.mark.slow)])
def test_a_drifting_carrier_is_calibrated_from_a_file(cli, satellite, link_url, tmp_path, name):
    source = satellite(board_config(link_url), 3, **LOW_ORBIT, cycles=-4)
    source(0, round(600 * source.period)).astype("<i2").tofile(tmp_path / "a+b.i16")
    url = link_url.replace("ulx3s", name)
    result = cli("capture --json --periods 16 --port", f"{url}&adc=a+b.i16&latency=1e-4").json
    gains = np.array(
        [
            10 ** (r["gain_db"] / 20) * np.exp(1j * np.radians(r["phase_deg"]))
            for r in result["elements"]
        ]
    )
    ratios = gains / source.gains
    print(f"{name}: the error is {np.std(ratios / ratios.mean()):.3f} RMS")
    # Noise alone gives 0.044.
    assert np.std(ratios / ratios.mean()) < 0.065 and result["held"]
    assert result["frequency_drift_hz_per_s"] == pytest.approx(0.022 * (2e6 / 63) ** 2, rel=0.3)


@pytest.mark.slow
def test_delayed_replies_outlast_a_short_file(cli, link_url, tmp_path):
    np.zeros(40_000, "<i2").tofile(tmp_path / "short.i16")
    late = cli("capture --port", f"{link_url}&adc=short.i16&latency=0.002")
    assert late.status == 1 and "ran out after 0.001 s" in late.err


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("adc=absent.i16", "no ADC file"),
        ("adc=empty.i16", "cannot play"),
        ("adc=odd.i16", "cannot play"),
        ("adc=complex.npy", "signed integers"),
        ("latency=16", "from 0 to 1 second"),
        ("latency=nan", "from 0 to 1 second"),
    ],
)
def test_a_bad_rehearsal_is_named(cli, tmp_path, key, message):
    (tmp_path / "empty.i16").touch()
    (tmp_path / "odd.i16").write_bytes(b"abc")
    np.save(tmp_path / "complex.npy", np.ones(4, complex))
    outcome = cli(f"capture --port sim://arty?{key}")
    assert outcome.status == 2 and message in outcome.err


@pytest.mark.slow
@pytest.mark.parametrize("width", [8, 16])
def test_an_axi_core_holds_i_and_q_samples_and_sees_them_clip(link_url, width):
    plan, rates = board_config(link_url).plan, arraycal.Rates(16e6, -1e6, 2e6, "iq", width)
    config = ReceiverConfig(
        plan, engine="folded", max_periods=4, clocks_per_chip=7, peak_registers=True, hold=True
    )
    gains = np.exp(1j * np.arange(12) ** 2)
    chips, top = gains @ [plan.chips(v + 1) for v in range(12)], 2 ** (width - 1)

    def measure(level):
        def samples(first, count):
            n = first + np.arange(count)
            turns = -n / 16 + 3.2 * n / 504 + 0.011 * (n / 504) ** 2
            wave = chips[(n - 99) // 8 % 63] * np.exp(2j * np.pi * turns)
            rails = np.random.default_rng(first).normal([wave.real, wave.imag], 1).T
            return np.clip(np.rint(rails * level * top), -top, top - 1).astype(int)

        core = SimulatedAxi(axi_receiver_design(config, rates), 16e6, samples=samples)
        return capture(Device(core), periods=4).measurement

    measurement = measure(1 / 14)
    ratios = measurement.gains / gains
    # Noise alone gives 0.031.
    assert np.std(ratios / ratios.mean()) < 0.045 and measurement.details["held"]
    with pytest.raises(NoResultError, match="ADC clips"):
        measure(1 / 4)


def test_a_board_built_by_the_first_release_still_works(link_url, satellite):
    """The Verilog is what release 9f12f37 gave for `link_url`."""
    with gzip.open(Path(__file__).parent / "released" / "instrument-9f12f37.v.gz", "rt") as file:
        ports = (Port("uart_rx", True, 1), Port("uart_tx", False, 1), Port("adc", True, 12, True))
        design = Design("arraycal_instrument", file.read(), ports)
    config = board_config(link_url)
    source = satellite(config, rate=0.001)
    device = Device(SimulatedPort(config, design, adc=source))
    assert not device.features["hold"]
    measurement = capture(device).measurement
    assert over_the_bound(source, measurement) < 1.2 and not measurement.details["held"]
    assert np.isfinite(measurement.element_details["delay_s"]).all()
    assert capture(device, self_test=SelfTest()).verdict.passed
    with pytest.raises(InputError, match="no drift"):
        capture(device, self_test=SelfTest(drift_hz_per_s=1e6))
