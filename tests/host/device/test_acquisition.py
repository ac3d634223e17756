"""Acquisition against a floating-point board, where many trials are cheap."""

import numpy as np
import pytest

from arraycal import InputError, NoResultError, Plan
from arraycal.device.acquisition.loop import Acquisition

PLAN = Plan(63, 24)


@pytest.fixture
def trial(float_board):
    """Measures random gains at a random delay and carrier. Returns it, and errors in sigmas."""

    def run(seed, snr_db, plan=PLAN, dead=(), gains=None, **impairments):
        random = np.random.default_rng([1, seed])
        if gains is None:
            gains = np.exp(random.uniform(-0.2, 0.2, plan.elements))
            gains = gains * np.exp(2j * np.pi * random.random(plan.elements))
        gains[list(dead)] = 0
        place = {
            "delay": random.uniform(0, plan.length),
            "cycles": random.uniform(-1, 1) * (plan.length // 4),
        }
        board = float_board(plan, gains, snr_db, seed=seed, **place | impairments)
        measurement = Acquisition(board, 4).measure().measurement
        scale = np.vdot(gains, measurement.gains) / np.vdot(gains, gains)
        errors = (measurement.gains - scale * gains) / np.sqrt(measurement.noise.diagonal / 2)
        # Taking the common factor out takes one element's worth of error with it.
        errors /= np.sqrt(1 - 1 / plan.elements)
        return measurement, np.concatenate([errors.real, errors.imag])

    return run


@pytest.mark.parametrize(
    ("snr_db", "conditions"),
    [
        (20, {}),
        (50, {}),
        (35, {"ppm": 100}),
        pytest.param(35, {"ppm": -1}, marks=pytest.mark.slow),
        pytest.param(45, {"tone": 1.0}, marks=pytest.mark.slow),
        (45, {"tail": 0.1, "plan": Plan(63, 12, stride=4)}),
        (35, {"plan": Plan(63, 24, stride=2)}),
        pytest.param(35, {"plan": Plan(63, 60)}, marks=pytest.mark.slow),
        (35, {"plan": Plan(63, offsets=[0, 2, 7, 8, 20, 33, 37, 52]), "dead": [0]}),
    ],
)
def test_errors_lie_within_the_error_bars(trial, snr_db, conditions):
    errors = np.concatenate([trial(seed, snr_db, **conditions)[1] for seed in range(20)])
    assert 0.92 < np.mean(np.abs(errors) < 2) < 0.985


def test_the_error_bars_are_no_wider_than_the_noise_asks(trial):
    measurements = [trial(seed, 40)[0] for seed in range(10)]
    relative = [m.noise.diagonal.mean() / np.mean(np.abs(m.gains) ** 2) for m in measurements]
    assert np.mean(relative) == pytest.approx(1e-4, rel=0.2)


def test_a_calibrated_array_that_nearly_fills_the_period_is_aligned(trial):
    for seed in range(5):
        _, errors = trial(seed, 40, Plan(127, 116), gains=np.ones(116, dtype=complex))
        assert np.abs(errors).max() < 5


@pytest.mark.slow
def test_no_table_is_shifted_however_weak_the_signal(trial):
    results = 0
    for seed in range(90):
        try:
            _, errors = trial(seed, 6 + seed / 8)
        except NoResultError:
            continue
        results += 1
        assert np.mean(errors**2) < 2.2
    assert 10 < results < 80


@pytest.mark.parametrize("dead", [0, 23])
@pytest.mark.parametrize("tail", [0, 0.1])
def test_a_dead_end_element_of_an_even_plan_is_refused(trial, dead, tail):
    for seed in range(10):
        with pytest.raises(NoResultError, match="ambiguous"):
            trial(seed, 55, dead=[dead], tail=tail)


def test_noise_alone_is_never_a_signal(trial):
    for seed in range(200):
        with pytest.raises(NoResultError, match="no signal"):
            trial(seed, -100)


@pytest.mark.parametrize("elements", [24, 61])
def test_another_sequence_gives_no_table(trial, elements):
    for seed in range(10):
        with pytest.raises(NoResultError):
            trial(seed, 30, Plan(63, elements), sent=Plan(63, elements, taps=[1]))


def test_a_carrier_is_found_within_the_search_and_refused_beyond_it(trial):
    measurement, errors = trial(0, 40, cycles=31.2)
    assert measurement.details["frequency_offset_hz"] == pytest.approx(49_461, abs=20)
    assert np.mean(errors**2) < 2
    with pytest.raises(NoResultError, match="Hz from the IF"):
        trial(0, 40, cycles=90.2)


def test_tails_on_neighbouring_elements_widen_the_error_bars(trial):
    measurement, errors = trial(0, 45, tail=0.05)
    assert "guard lags" in measurement.warnings[0]
    assert np.mean(errors**2) < 2


@pytest.mark.slow
@pytest.mark.xfail(
    strict=True, reason="the fit allows for far tails that it cannot see: 1.8 times too wide"
)
def test_those_error_bars_are_not_far_too_wide(trial):
    assert np.mean([trial(seed, 45, tail=0.05)[1] ** 2 for seed in range(12)]) > 0.5


def test_timing_that_jumps_by_half_a_chip_is_found_again(float_board):
    gains = np.exp(1j * np.arange(24) ** 2)
    board = float_board(PLAN, gains, 40, delay=5.0)
    acquisition = Acquisition(board, 4)
    acquisition.measure()
    board.delay += 0.5
    ratio = acquisition.measure().measurement.gains / gains
    assert np.std(ratio / ratio.mean()) < 0.02


def test_slight_clipping_is_a_warning(trial):
    assert "clipped" in trial(0, 30, clipped=1e-5)[0].warnings[0]


@pytest.mark.parametrize("plan", [Plan(63, 63), Plan(64, 8, scheme="walsh")])
def test_a_plan_that_cannot_be_aligned_needs_the_delay(float_board, plan):
    gains = np.exp(1j * np.arange(plan.elements) ** 2)
    board = float_board(plan, gains, 40, delay=17.3, cycles=0.2)
    with pytest.raises(InputError, match="give the code's delay"):
        Acquisition(board, 4)
    measurement = Acquisition(board, 4, code_delay_chips=17).measure().measurement
    ratio = measurement.gains / gains
    assert np.std(ratio / ratio.mean()) < 0.03
    assert "rests on `code_delay_chips`" in measurement.warnings[0]
