import tracemalloc

import numpy as np
import pytest
from scipy import signal

from arraycal import Plan, Recording, assess, measure_recording, rmse
from arraycal.receiver import harmonics, segments

DB_PER_NEPER = 20 / np.log(10)


def assert_exact(errors):
    assert np.abs(errors.real).max() * DB_PER_NEPER < 0.05
    assert np.degrees(np.abs(errors.imag).max()) < 0.3


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 30))]
)
def test_without_noise_every_element_is_exact(scene, seed):
    made = scene(seed, snr_db=None)
    measurement = made.measure()
    assert_exact(made.errors(measurement))
    assert measurement.warnings == ()
    details = measurement.details
    assert details["code_delay_s"] == pytest.approx(made.link.delay_s, abs=5e-8)
    assert details["frequency_offset_hz"] == pytest.approx(made.link.frequency_offset_hz, abs=0.01)
    assert details["clock_error_ppm"] == pytest.approx(made.link.clock_error_ppm, abs=0.1)


FILTERS = {
    "butterworth": lambda f: signal.freqs(*signal.butter(5, 0.6, analog=True), f)[1],
    "windowed": lambda f: signal.freqz(signal.firwin(513, 0.6, fs=32), 1, f, fs=32)[1],
    "brick wall": lambda f: np.abs(f) <= 0.6,
    "chebyshev": lambda f: signal.freqs(*signal.cheby1(7, 0.5, 0.6, analog=True), f)[1],
}


@pytest.mark.parametrize("name", FILTERS)
def test_any_low_pass_on_a_signal_made_without_our_channel_model(scene, name):
    made = scene(5)
    code = 1 - 2.0 * signal.max_len_seq(9)[0]
    chips = sum(gain * np.roll(code, 4 * index) for index, gain in enumerate(made.gains))
    fine = np.fft.fft(np.repeat(chips, 32))
    fine = np.fft.ifft(fine * FILTERS[name](np.fft.fftfreq(len(fine), 1 / 32)))
    time = np.arange(39_245) / 4.8
    samples = np.interp(32 * (time * 1.00002 - 77.7), np.arange(len(fine)), fine, period=len(fine))
    samples = samples * np.exp(2j * np.pi * 3.3 * time / 511) + 2 - 1j
    assert_exact(made.errors(made.changed(samples=samples).measure()))


@pytest.mark.parametrize("trials", [20, pytest.param(200, marks=pytest.mark.slow)])
def test_at_30_db_it_matches_synchronised_walsh_codes_with_honest_error_bars(scene, trials):
    scenes = [scene(seed, spread_db=0) for seed in range(trials)]
    measured = [made.measure() for made in scenes]
    # Against the array's mean, so that one reference's luck does not decide a short run.
    errors = np.concatenate([m.errors(r) for m, r in zip(scenes, measured, strict=True)])
    assert 0.95 < np.sqrt(np.mean(np.abs(errors) ** 2) * 1000) < 1.1
    got = rmse([result.gains for result in measured], [made.gains for made in scenes])
    assert got.gain_rmse_db < 1.15 * DB_PER_NEPER / np.sqrt(1000)
    assert got.phase_rmse_deg < 1.15 * np.degrees(1 / np.sqrt(1000))
    assert sum(any(assess(result).reason) for result in measured) < 0.01 * trials
    sigmas = np.hstack([m.sigmas_off(r) for m, r in zip(scenes, measured, strict=True)])
    assert 0.92 < np.mean(sigmas < 2) < 0.98


LINKS = {
    "two samples a chip": {"sample_rate_hz": 200e3},
    "forty samples a chip": {"sample_rate_hz": 4.03e6, "if_frequency_hz": -1e6, "periods": 4},
    "square chips": {"bandwidth": None},
    "100 ppm": {"clock_error_ppm": -100},
    "fast drift": {"drift_hz_per_s": 3000},
    "wander": {"wander_deg": 15},
    "a large DC offset on the carrier": {"dc_offset": 3, "frequency_offset_hz": 0},
    "real samples": {"real": True, "if_frequency_hz": 120e3},
    "real samples from the second Nyquist zone": {"real": True, "if_frequency_hz": 360e3},
    "two periods": {"periods": 2},
    "equal gains": {"gains": np.ones(96)},
    "a pass, in several batches": {"periods": 560, "drift_hz_per_s": -600, "wander_deg": 5},
}


@pytest.mark.parametrize("name", LINKS)
def test_each_impairment_costs_almost_nothing(scene, name):
    made = scene(3, spread_db=0, **LINKS[name])
    measurement = made.measure()
    assert np.sqrt(np.mean(np.abs(made.errors(measurement)) ** 2) * 1000) < 1.25
    assert made.sigmas_off(measurement).max() < 4.5
    assert measurement.details["snr_db"] == pytest.approx(30, abs=1)
    assert measurement.details["periods"] >= LINKS[name].get("periods", 16) - 1
    if drift := made.link.drift_hz_per_s:
        assert measurement.details["frequency_drift_hz_per_s"] == pytest.approx(drift, rel=0.02)


def test_a_wide_search_finds_a_far_carrier(scene):
    made = scene(frequency_offset_hz=-31_234.5)
    measurement = made.measure(search_hz=40e3)
    assert measurement.details["frequency_offset_hz"] == pytest.approx(-31_234.5, abs=0.5)
    assert made.sigmas_off(measurement).max() < 4.5


def test_a_signal_too_weak_to_see_in_one_period(scene, uneven):
    made = scene(plan=Plan(511, offsets=uneven.offsets[:8]), periods=256, snr_db=22, spread_db=0)
    measurement = made.measure(search_hz=800)
    assert made.sigmas_off(measurement).max() < 4.5
    assert measurement.details["snr_db"] == pytest.approx(22, abs=1.5)


def test_an_interfering_tone_is_left_out(scene):
    made = scene(spread_db=0)
    tone = 10 * np.exp(2j * np.pi * 0.0317 * np.arange(len(made.samples)))
    errors = made.errors(made.changed(samples=made.samples + tone).measure())
    assert np.sqrt(np.mean(np.abs(errors) ** 2) * 1000) < 1.3


def test_each_elements_own_delay_is_reported_and_allowed_for(scene):
    delays = np.random.default_rng(2).uniform(-0.3, 0.3, 96)
    made = scene(snr_db=40, element_delays_chips=tuple(delays))
    measurement = made.measure()
    error = measurement.element_details["delay_s"] - delays / 100e3
    sigmas = (error - error.mean()) / measurement.element_details["delay_sigma_s"]
    assert 0.75 < sigmas.std() < 1.25
    assert made.sigmas_off(measurement).max() < 4.5
    first_s = made.link.delay_s + delays[0] / 100e3
    assert measurement.details["code_delay_s"] == pytest.approx(first_s, abs=2e-7)


@pytest.mark.parametrize("plan", [Plan(127, 50), Plan(63, 50)], ids=["127", "63"])
def test_adjacent_offsets_get_a_warning_wider_error_bars_and_no_delays(scene, plan):
    made = scene(plan=plan)
    measurement = made.measure()
    assert "too few guard lags" in measurement.warnings[0]
    assert measurement.details["noise_enlargement_db"] > 3
    assert made.sigmas_off(measurement).max() < 4
    assert np.isnan(measurement.element_details["delay_s"]).all()


def test_dead_and_weak_elements_are_marked_and_a_dead_reference_is_replaced(scene, uneven):
    dead = (1, 2, 17, 30, 31, 55, 70, 95, 96)
    gains = np.exp(1j * np.arange(96) ** 2)
    gains[40] *= 0.2
    made = scene(plan=uneven, gains=gains, dead=dead)
    measurement = made.measure()
    result = assess(measurement)
    graded = {index + 1: status for index, status in enumerate(result.status) if status != "ok"}
    assert graded == dict.fromkeys(dead, "dead") | {41: "weak"}
    assert result.reference not in dead
    assert any("reference element 1" in warning for warning in result.warnings)
    assert made.sigmas_off(measurement).max() < 4.5


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_files_unit_does_not_matter(scene, scale):
    made = scene(plan=Plan(127, 16, stride=6))
    scaled = made.changed(samples=made.samples * scale).measure()
    np.testing.assert_allclose(scaled.gains / scale, made.measure().gains, rtol=1e-3)


def test_results_do_not_depend_on_where_blocks_are_cut(scene, monkeypatch):
    made = scene(periods=48, drift_hz_per_s=200)
    whole = made.measure()
    monkeypatch.setattr(harmonics, "BLOCK_SAMPLES", 7_777)
    np.testing.assert_allclose(made.measure().gains, whole.gains, rtol=1e-5)
    # Batches set how the carrier is fitted, so they matter a little: far less than the noise.
    monkeypatch.setattr(segments, "BATCH_SAMPLES", 27_000)
    monkeypatch.setattr(segments, "MAX_SPAN_PERIODS", 8)
    batched = made.measure()
    assert batched.details["periods"] == whole.details["periods"]
    ratio = batched.gains / whole.gains
    assert np.abs(ratio / ratio.mean() - 1).max() < 0.1 * 10 ** (-30 / 20)


def test_memory_does_not_grow_with_the_recording(scene):
    plan = Plan(127, 16, stride=6)
    clean = {"clock_error_ppm": 0, "frequency_offset_hz": 0, "sample_rate_hz": 400e3}
    period = scene(plan=plan, periods=1, snr_db=None, **clean).samples
    rows = period.astype(np.complex64).view(np.float32).reshape(-1, 2)

    def peak_bytes(periods):
        def fetch(start, count):
            return rows[np.arange(start, start + count) % len(rows)]

        tracemalloc.start()
        result = measure_recording(Recording(400e3, periods * len(rows), True, fetch), plan, 100e3)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert result.details["periods"] == periods
        return peak

    assert peak_bytes(1024 * 12) < 1.1 * peak_bytes(1024 * 3)
