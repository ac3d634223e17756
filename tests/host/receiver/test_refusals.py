import re

import numpy as np
import pytest

from arraycal import InputError, NoResultError, Plan, Recording, measure_recording
from arraycal.receiver import acquisition
from arraycal.receiver.tuning import Tuning

PLAN = Plan(511, 96, stride=4)


def noise(seed, count=39_245):
    return np.random.default_rng(seed).normal(size=2 * count).view(complex) + 0.3


@pytest.mark.parametrize("count", [10, pytest.param(1000, marks=pytest.mark.slow)])
def test_noise_alone_is_not_detected(count):
    for seed in range(count):
        with pytest.raises(NoResultError, match="no signal"):
            measure_recording(Recording.from_array(noise(seed), 480e3), PLAN, 100e3)


@pytest.mark.parametrize("plan", [Plan(127, 1), Plan(127, 24, stride=4)], ids=["one", "many"])
def test_the_false_alarm_rate_is_a_bound_and_not_a_loose_one(plan, monkeypatch):
    monkeypatch.setattr(acquisition, "FALSE_ALARM_RATE", 0.5)
    alarms = 0
    for seed in range(150):
        tuning = Tuning(plan, 480e3, True, 100e3, centre_hz=0, search_hz=1600)
        samples = (noise(seed, 9_754) - 0.3).astype(np.complex64)
        alarms += acquisition.acquire(tuning, samples) is not None
    assert 3 <= alarms <= 75


@pytest.mark.parametrize("level", [0.0, 1.0])
def test_a_constant_is_no_signal(level):
    with pytest.raises(NoResultError, match="no signal"):
        measure_recording(Recording.from_array(np.full(9_000, level + 0j), 480e3), PLAN, 100e3)


@pytest.mark.parametrize(
    ("sent", "expected"),
    [
        (Plan(511, 96, stride=4, taps=[4]), PLAN),
        (Plan(511, 96, stride=5), PLAN),
        (Plan(511, 1, taps=[4]), Plan(511, 1)),
        (Plan(63, 50, taps=[1]), Plan(63, 50)),
    ],
    ids=["taps", "stride", "one element", "crowded"],
)
def test_a_wrong_sequence_is_named(scene, sent, expected):
    with pytest.raises(NoResultError, match="wrong sequence"):
        scene(plan=sent, snr_db=35).changed(plan=expected).measure()


def test_a_carrier_outside_the_search_is_named(scene):
    with pytest.raises(NoResultError, match=r"within 3000 Hz.*carrier \+9\d{3} Hz"):
        scene(frequency_offset_hz=9100).measure(search_hz=3000)


@pytest.mark.parametrize("snr_db", [15, 30, None])
@pytest.mark.parametrize("dead", [1, 96])
def test_even_offsets_with_a_dead_end_are_ambiguous(scene, dead, snr_db):
    with pytest.raises(NoResultError, match=r"ambiguous alignment.*moved by"):
        scene(dead=[dead], snr_db=snr_db).measure()


def test_an_echo_is_not_taken_for_a_last_element(scene):
    made = scene(dead=[1], sample_rate_hz=500e3, snr_db=45, spread_db=0)
    with pytest.raises(NoResultError, match="ambiguous alignment"):
        made.changed(samples=made.samples[20:] + 0.15 * made.samples[:-20]).measure()


@pytest.mark.parametrize("plan", [Plan(511, 73, stride=7), Plan(63, 63)], ids=["stride", "all"])
def test_offsets_that_fill_the_period_are_ambiguous(scene, plan):
    with pytest.raises(NoResultError, match=r"ambiguous alignment.*fill the period"):
        scene(plan=plan).measure()


def test_a_far_echo_widens_the_error_bars(scene):
    made = scene(sample_rate_hz=500e3, snr_db=45)
    measurement = made.changed(samples=made.samples[300:] + 0.1 * made.samples[:-300]).measure()
    assert any("unexplained" in warning for warning in measurement.warnings)
    assert made.sigmas_off(measurement).max() < 4.5


def test_heavy_clipping_is_refused(scene):
    with pytest.raises(NoResultError, match="clipped"):
        scene(clip_level=2).measure()


def test_light_clipping_is_named_and_lies_within_the_error_bars(scene):
    made = scene(clip_level=3, snr_db=50)
    measurement = made.measure()
    assert "clipped" in measurement.warnings[0]
    assert made.sigmas_off(measurement).max() < 4.5


@pytest.mark.parametrize("elements", [1, 3, 8])
def test_the_few_levels_of_a_clean_signal_are_not_clipping(scene, elements):
    clean = {"delay_s": 0, "frequency_offset_hz": 0, "clock_error_ppm": 0, "bandwidth": None}
    plan = Plan(127, offsets=[0, 5, 11, 20, 26, 40, 47, 60][:elements])
    made = scene(plan=plan, snr_db=None, sample_rate_hz=400e3, **clean)
    measurement = made.measure()
    assert measurement.warnings == ()
    assert np.abs(made.errors(measurement)).max() < 1e-3


@pytest.mark.parametrize(
    ("first", "count", "options"),
    [
        (20_000, 1, {}),
        (9_000, 1000, {}),
        (36_000, 333, {}),
        (20_000, 96, {"gains": np.ones(96)}),  # Exactly five elements.
        (700_000, 2, {"periods": 340, "snr_db": 40}),
    ],
)
def test_dropped_samples_are_named_with_their_time(scene, first, count, options):
    made = scene(drop=(first, count), **options)
    measurement = made.measure()
    (event,) = measurement.details["left_out"]
    # With no whole period after it, a drop cannot be told from any other damage.
    is_last = first + count > len(made.samples) - 3000
    assert event["cause"] == ("disturbed" if is_last else "dropped_samples")
    assert event["start_s"] == pytest.approx(first / 480e3, abs=0.008)
    assert made.sigmas_off(measurement).max() < 4.5
    assert measurement.details["periods"] >= options.get("periods", 16) - 2


def test_samples_replaced_by_zeros_are_filled_in_or_left_out(scene):
    made = scene()
    made.samples[20_000:20_200] = made.samples[30_000:33_000] = 0
    measurement = made.measure()
    assert re.search(r"zeros or padding at 0\.06", measurement.warnings[0])
    assert measurement.details["blanked_fraction"] > 200 / len(made.samples)
    assert made.sigmas_off(measurement).max() < 4.5


def test_a_transmitter_that_stops_is_named(scene):
    made = scene()
    made.samples[30_000:] = noise(0, len(made.samples) - 30_000)
    measurement = made.measure()
    assert re.search(r"no signal at 0\.06", measurement.warnings[0])
    assert made.sigmas_off(measurement).max() < 4.5


@pytest.mark.parametrize("if_hz", [10e3, -100e3])
def test_a_signal_on_the_mirror_frequency_is_named(scene, if_hz):
    with pytest.raises(NoResultError, match=r"mirror frequency.*spectrum is mirrored"):
        scene(if_frequency_hz=if_hz, mirrored=True).measure()
    with pytest.raises(NoResultError, match=r"mirror frequency.*spectrum is not mirrored"):
        scene(if_frequency_hz=if_hz).measure(conjugate=True)


def test_a_mirror_inside_the_search_gets_a_warning(scene):
    made = scene(if_frequency_hz=1000, frequency_offset_hz=50, mirrored=True)
    assert "mirror frequency" in made.measure().warnings[0]


@pytest.mark.parametrize(("if_hz", "real"), [(0, False), (100e3, False), (120e3, True)])
def test_conjugate_undoes_a_mirror(scene, if_hz, real):
    made = scene(if_frequency_hz=if_hz, real=real, mirrored=True)
    measurement = made.measure(conjugate=True)
    assert made.sigmas_off(measurement).max() < 4.5
    offset_hz = measurement.details["frequency_offset_hz"]
    assert offset_hz == pytest.approx(made.link.frequency_offset_hz, abs=0.5)


def test_at_zero_if_a_mirror_negates_every_phase(scene):
    made = scene(mirrored=True)
    assert made.changed(gains=made.gains.conj()).sigmas_off(made.measure()).max() < 4.5


@pytest.mark.parametrize(
    ("samples", "plan", "chip_rate_hz", "options", "message"),
    [
        (noise(0), PLAN, 300e3, {}, "samples a chip"),
        (noise(0), PLAN, 100, {}, "the limit is"),
        (noise(0, 4000), PLAN, 100e3, {}, "record for longer"),
        (noise(0), Plan(64, 8, scheme="walsh"), 100e3, {}, "Walsh"),
        (noise(0).real, PLAN, 100e3, {}, "real samples need"),
        (noise(0), PLAN, 100e3, {"if_frequency_hz": 2.4e9}, "outside the recorded band"),
        (noise(0), PLAN, 100e3, {"search_hz": -1}, "the search must be"),
        (noise(0), PLAN, 100e3, {"plot": "plot.txt"}, "must end in"),
        (np.append(noise(0, 99), [np.nan] * 9000), PLAN, 100e3, {}, "sample 99 is NaN"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_names_its_cause(samples, plan, chip_rate_hz, options, message):
    with pytest.raises(InputError, match=message):
        measure_recording(Recording.from_array(samples, 480e3), plan, chip_rate_hz, **options)
