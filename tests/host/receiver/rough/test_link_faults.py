"""What a radio or a link does to all elements alike costs only the samples that it spoils."""

import itertools

import numpy as np
import pytest

from arraycal import (
    NoResultError,
    Plan,
    Recording,
    assess,
    measure_recording,
    monitor,
    recommend_plan,
)
from arraycal.sources import Block


def assert_right(link, measurement, most_cost=1.8):
    result, errors, sigmas = link.judge(measurement)
    assert set(result.status) == {"ok"}
    assert sigmas.max() < 4.5
    used = np.sqrt(link.periods / measurement.details["periods"])
    assert link.cost(errors) < most_cost * used
    assert link.cost(np.sqrt(2) * np.radians(result.phase_sigma_deg)) < most_cost * used


def causes(measurement):
    return {event["cause"] for event in measurement.details["left_out"]}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("fault", "named"),
    [
        ("late_start", {"no_signal"}),
        ("keyed", {"no_signal", "disturbed"}),
        ("sign_flips", {"sign_flip"}),
        ("dropped", {"dropped_samples"}),
        ("zero_filled", None),
        ("stale_buffer", None),
        ("settling", None),
        ("bursts", None),
        ("far_carrier", None),
        ("own_echoes", None),
    ],
)
def test_each_fault_leaves_every_element_right(rough, fault, named, seed):
    link = rough(seed, fault)
    measurement = link.measure()
    assert_right(link, measurement)
    assert measurement.details["frequency_offset_hz"] == pytest.approx(link.offset_hz, abs=30)
    assert named is None or causes(measurement) & named


def test_a_late_start_is_placed_in_time(rough):
    link = rough(0)
    link.on_air.append(lambda samples, time: samples * (time > 17.4))
    details = link.measure().details
    (event,) = details["left_out"]
    assert (event["start_s"], event["end_s"] * link.period_hz) == pytest.approx((0, 17.4), abs=1)
    assert details["left_out_s"] == pytest.approx(event["end_s"], rel=0.01)


@pytest.mark.parametrize("cycles", [7.0, 20.37, -55.5], ids=["on a line", "between", "halfway"])
def test_a_tone_40_db_above_the_signal_is_named(rough, cycles):
    link = rough(1)
    cycles += link.offset_hz / link.period_hz
    link.in_radio.append(
        (0, lambda x, time: x + 100 * np.sqrt(link.power) * np.exp(2j * np.pi * cycles * time))
    )
    measurement = link.measure()
    assert_right(link, measurement)
    (tone,) = measurement.details["tones"]
    assert tone["frequency_hz"] == pytest.approx(cycles * link.period_hz, abs=50)
    assert tone["level_db"] == pytest.approx(40, abs=2)


@pytest.mark.parametrize("offset_hz", [0, 300, 9000])
def test_an_image_is_measured_and_removed(rough, offset_hz):
    link = rough(2, offset_hz=offset_hz, periods=100, snr_db=36)
    link.in_radio.append((3, lambda samples, _: samples + 0.08j * samples.conj()))
    measurement = link.measure()
    assert_right(link, measurement)
    assert measurement.details["image_db"] == pytest.approx(20 * np.log10(0.08), abs=2)


def test_what_stays_unknown_of_an_image_is_in_the_sigmas(rough):
    sigmas = []
    for seed in range(8):
        link = rough(seed, offset_hz=0, snr_db=58)
        link.in_radio.append((3, lambda samples, _: samples + 0.08 * samples.conj()))
        sigmas.append(link.judge(link.measure())[2])
    assert 0.6 < np.sqrt(np.mean(np.square(sigmas))) < 1.5


def test_an_image_with_no_noise_to_show_it_is_the_same_signal_as_other_gains(rough):
    """The stated limit: these two recordings are equal, sample for sample."""
    link = rough(3, offset_hz=0, snr_db=300)
    samples = link.record()
    link.gains = link.gains + 0.05 * link.gains.conj()
    np.testing.assert_allclose(samples + 0.05 * samples.conj(), link.record(), atol=1e-9)


@pytest.mark.parametrize(("snr_db", "periods"), [(50, 40), (27, 600)])
@pytest.mark.parametrize("turns", [0.1, 1])
def test_a_stale_buffer_with_other_gains_is_left_out(rough, turns, snr_db, periods):
    link, earlier = (rough(seed, snr_db=snr_db, periods=periods) for seed in (4, 5))
    earlier.gains = link.gains * np.exp(2j * np.pi * turns * earlier.rng.uniform(-0.5, 0.5, 12))
    samples, count = link.record(), int(0.2 * periods * link.period)
    samples[:count] = earlier.record()[:count]
    measurement = link.measure(samples)
    assert_right(link, measurement)
    assert measurement.details["left_out"][0]["end_s"] * link.period_hz == pytest.approx(
        0.2 * periods, rel=0.3
    )


@pytest.mark.parametrize(("snr_db", "periods"), [(50, 40), (27, 600)])
@pytest.mark.parametrize("turns", [0.1, 1])
def test_a_stale_buffer_is_left_out_of_a_monitors_first_interval(rough, turns, snr_db, periods):
    link, earlier = (rough(seed, snr_db=snr_db, periods=3 * periods) for seed in (4, 5))
    earlier.gains = link.gains * np.exp(2j * np.pi * turns * earlier.rng.uniform(-0.5, 0.5, 12))
    samples, count = link.record(), int(0.2 * periods * link.period)
    samples[:count] = earlier.record()[:count]
    readings = list(
        monitor(
            Recording.from_array(samples, link.period * link.period_hz),
            link.plan,
            link.period_hz * link.plan.length,
            interval_s=periods / link.period_hz,
        )
    )
    assert len(readings) == 3
    for reading in readings:
        assert not reading.changes.events
        assert set(reading.calibration.status) == {"ok"}


def test_a_short_stale_buffer_does_not_win_by_being_the_cleaner(rough):
    link, earlier = rough(4, snr_db=48), rough(5, snr_db=58)
    earlier.gains = link.gains * np.exp(0.5j * earlier.rng.uniform(-1, 1, 12))
    samples = link.record()
    samples[:1800] = earlier.record()[:1800]
    measurement = link.measure(samples)
    assert_right(link, measurement)
    assert measurement.details["periods"] > 28


@pytest.mark.parametrize("elements", [3, 16, 48])
@pytest.mark.parametrize("snr_db", [48, 60, 72])
def test_a_strong_clean_signal_loses_no_period(rough, elements, snr_db):
    """The period that a template is learnt from must not make the others look damaged."""
    for seed in range(3):
        link = rough(seed, elements=elements, snr_db=snr_db, periods=12, offset_hz=-2500 * seed)
        measurement = link.measure()
        assert measurement.details["periods"] == 12
        assert link.judge(measurement)[2].max() < 4.5


@pytest.mark.parametrize(
    ("channel", "named"),
    [
        (lambda x: x.real + 0j, "Q channel is dead"),
        (lambda x: 1j * x.imag, "I channel is dead"),
        (lambda x: x.real * (1 + 1j), "Q channel is a copy of I"),
    ],
)
@pytest.mark.parametrize("offset_hz", [0, 2697, 31e3])
def test_a_radio_with_one_channel_is_refused(rough, channel, named, offset_hz):
    link = rough(6, offset_hz=offset_hz)
    with pytest.raises(NoResultError, match=named):
        link.measure(channel(link.record()))


@pytest.mark.parametrize("periods", [0.7, 1.5, 3.3])
def test_a_looped_buffer_of_broken_periods_is_named_with_its_length(rough, periods):
    link = rough(7)
    loop = round(periods * link.period)
    link.on_air.append(lambda samples, _: np.resize(samples[:loop], len(samples)))
    try:
        measurement = link.measure()
    except NoResultError as refusal:
        assert f"every {loop} samples" in str(refusal)
    else:
        # A period with a wrap in it is used for the part on one side.
        assert_right(link, measurement, 1.8 * np.sqrt(periods / (periods - 0.5)))
        assert f"loops {loop} samples" in " ".join(measurement.warnings)


def test_a_source_with_no_end_is_read_until_the_accuracy_is_reached(rough):
    link = rough(8, offset_hz=1e6 / 63 / 8, periods=8, snr_db=300)
    clean, rng = link.record(), np.random.default_rng(8)

    class Endless:
        sample_rate_hz, is_complex, sample_count, start_s, warnings = 4e6, True, None, 0.0, ()

        def blocks(self):
            for number in itertools.count():
                pairs = clean.view(float).reshape(-1, 2) + rng.normal(0, 8, (len(clean), 2))
                yield Block(pairs, lost=1000 * (number == 300))

    measurement = measure_recording(Endless(), link.plan, 1e6, phase_rmse_deg=0.3)
    result, errors, _ = link.judge(measurement)
    assert 0.2 < np.sqrt(np.mean(result.phase_sigma_deg**2)) <= 0.3
    assert np.degrees(errors.imag.std()) < 0.5


def test_times_allow_for_the_samples_that_a_source_says_it_lost(rough):
    link = rough(8)
    link.on_air.append(lambda samples, time: samples * (time < 30))
    pairs = link.record().view(float).reshape(-1, 2)

    class Overflowing:
        sample_rate_hz, is_complex, sample_count, start_s, warnings = 4e6, True, None, 2.0, ()

        def blocks(self):
            yield Block(pairs[:2000])
            yield Block(pairs[2000:], lost=4_000_000)

    event = measure_recording(Overflowing(), link.plan, 1e6).details["left_out"][-1]
    assert event["start_s"] == pytest.approx(3 + 30 / link.period_hz, abs=1e-4)


def test_a_plan_that_a_board_accepts_is_accepted_from_a_recording(rough):
    link = rough(9, plan=Plan(63, 56), snr_db=45)
    result, _, sigmas = link.judge(link.measure())
    assert set(result.status) == {"ok"} and sigmas.max() < 4.5


@pytest.mark.parametrize("elements", [1500, pytest.param(15_900, marks=pytest.mark.slow)])
def test_any_size_that_can_be_planned_is_fitted(elements):
    plan, rng = recommend_plan(elements), np.random.default_rng(10)
    gains = np.exp(2j * np.pi * rng.random(elements))
    impulses = np.zeros(plan.length, complex)
    impulses[list(plan.offsets)] = gains
    chips = np.fft.ifft(np.fft.fft(impulses) * np.fft.fft(plan.chips()))
    samples = np.tile(np.repeat(chips, 2), 4) * np.exp(0.001j * np.arange(8 * plan.length))
    samples += np.sqrt(len(samples) / 2e4) * rng.normal(size=2 * len(samples)).view(complex)
    measurement = measure_recording(Recording.from_array(samples, 2e6), plan, 1e6)
    ratio = measurement.gains / gains
    assert np.std(ratio / ratio.mean()) < 1.2e-2
    assert set(assess(measurement).status) == {"ok"}
