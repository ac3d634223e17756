import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from arraycal import InputError, Measurement, NoResultError, Plan, assess
from arraycal.estimation.calibration import mean_phase
from arraycal.estimation.mismatch import wrap_degrees

PLAN = Plan(31, 24)


@pytest.mark.parametrize("capture", ["sliding", "cyclic"])
@pytest.mark.parametrize("reference", [3, "mean"])
def test_sigmas_match_the_scatter_of_noisy_captures(peaks_of, gains_of, capture, reference):
    weights = gains_of(24, seed=5)
    # Phases within half a turn keep the mean phase away from its jumps.
    gains = np.sqrt(gains_of(24))
    trials = peaks_of(PLAN, gains * weights, trials=1000, snr_db=40, capture=capture)
    results = [
        assess(
            Measurement.from_peaks(PLAN, peaks, capture=capture, peak_variance=1e-4),
            reference,
            applied_weights=weights,
        )
        for peaks in trials
    ]
    for value, sigma in (("gain_db", "gain_sigma_db"), ("phase_deg", "phase_sigma_deg")):
        values = np.array([getattr(result, value) for result in results])
        scatter = wrap_degrees(values - values[0]).std(axis=0)
        np.testing.assert_allclose(getattr(results[0], sigma), scatter, rtol=0.1, atol=1e-9)


def test_the_mean_has_less_noise_than_an_element(peaks_of, gains_of):
    measurement = Measurement.from_peaks(PLAN, peaks_of(PLAN, gains_of(24, 0)), peak_variance=1e-3)
    mean, first = assess(measurement, "mean"), assess(measurement, 1)
    assert mean.phase_sigma_deg.mean() < 0.75 * first.phase_sigma_deg[1:].mean()
    assert mean.phase_deg.mean() == pytest.approx(0, abs=1e-9)


@given(st.lists(st.floats(-179.9, 180), min_size=1, max_size=12))
def test_no_angle_is_closer_to_the_phases_than_their_mean(phases):
    phases = np.array(phases)
    costs = (wrap_degrees(phases - np.arange(-180, 180, 0.5)[:, None]) ** 2).sum(axis=1)
    assert (wrap_degrees(phases - mean_phase(phases)) ** 2).sum() <= costs.min() + 1e-6


def test_dead_and_weak_elements_are_marked_and_left_out_of_the_mean(peaks_of):
    gains = np.ones(24)
    gains[[4, 9]] = 0, 0.2
    peaks = peaks_of(PLAN, gains, snr_db=35)
    result = assess(Measurement.from_peaks(PLAN, peaks, peak_variance=10**-3.5), "mean")
    assert {k: s for k, s in enumerate(result.status) if s != "ok"} == {4: "dead", 9: "weak"}
    assert result.warnings == ("dead: element 5", "weak: element 10")
    assert np.delete(result.gain_db, [4, 9]).mean() == pytest.approx(0, abs=1e-9)
    row = result.to_dict()["elements"][4]
    assert row["gain_db"] is row["phase_deg"] is row["gain_sigma_db"] is None


@pytest.mark.parametrize(("snr_db", "variance"), [(None, None), (30, 1e-3), (30, None)])
def test_a_dead_reference_is_replaced_with_or_without_a_noise_figure(peaks_of, snr_db, variance):
    gains = np.r_[0, 1, 1.5, np.ones(21)]
    peaks = peaks_of(PLAN, gains, snr_db=snr_db)
    result = assess(Measurement.from_peaks(PLAN, peaks, peak_variance=variance))
    assert result.reference == 3 and "element 3 replaces it" in result.warnings[0]
    assert result.gain_db[1] == pytest.approx(-3.5, abs=0.8)


def test_noise_is_not_called_ok_when_most_elements_are_off(peaks_of):
    peaks = peaks_of(PLAN, np.r_[np.zeros(18), np.ones(6)], snr_db=30)
    status = assess(Measurement.from_peaks(PLAN, peaks)).status
    assert "ok" not in status[:18] and set(status[18:]) == {"ok"}


def test_a_weak_reference_is_kept_with_a_warning(peaks_of):
    result = assess(Measurement.from_peaks(PLAN, peaks_of(PLAN, np.r_[0.2, np.ones(23)])))
    assert result.reference == 1 and "element 1 is weak" in result.warnings[0]


def test_a_taper_is_not_weakness_and_a_zero_weight_is_dead(peaks_of):
    weights = np.r_[0, 0.1, np.ones(22)]
    measurement = Measurement.from_peaks(PLAN, peaks_of(PLAN, weights), peak_variance=1e-6)
    assert assess(measurement, 3, applied_weights=weights).status[:3] == ("dead", "ok", "ok")


def test_noise_alone_gives_no_result(peaks_of):
    peaks = peaks_of(PLAN, np.zeros(24), snr_db=0)
    with pytest.raises(NoResultError, match="above the noise"):
        assess(Measurement.from_peaks(PLAN, peaks, peak_variance=1.0))


@pytest.mark.parametrize("reference", [0, 25, "median"])
def test_an_impossible_reference_is_refused(reference):
    with pytest.raises(InputError, match="reference element"):
        assess(Measurement.from_peaks(PLAN, np.ones(24)), reference)


@pytest.mark.parametrize("capture", ["sliding", "cyclic"])
def test_trials_measure_the_noise_whatever_their_carrier_phases(peaks_of, gains_of, capture):
    gains = gains_of(24)
    trials = peaks_of(PLAN, gains, trials=400, snr_db=25, capture=capture)
    turned = trials * np.exp(2j * np.pi * np.random.default_rng(2).random((400, 1)))
    found = assess(Measurement.from_peaks(PLAN, turned, capture=capture))
    stated = assess(Measurement.from_peaks(PLAN, trials, capture=capture, peak_variance=10**-2.5))
    np.testing.assert_allclose(found.gain_sigma_db, stated.gain_sigma_db, rtol=0.03)
    errors = wrap_degrees(found.phase_deg - np.angle(gains / gains[0], deg=True))[1:]
    assert np.abs(errors / found.phase_sigma_deg[1:]).max() < 4
    assert found.warnings == stated.warnings == ()


def test_trials_overrule_a_noise_figure_that_is_too_low(peaks_of, gains_of):
    trials = peaks_of(PLAN, gains_of(24), trials=20, snr_db=25)
    measurement = Measurement.from_peaks(PLAN, trials, peak_variance=1e-5)
    assert "more than the stated noise" in measurement.warnings[0]
    assert measurement.noise.diagonal[0] * 20 == pytest.approx(1.09 * 10**-2.5, rel=0.15)


def test_an_unsteady_element_is_named_and_gets_a_wider_bar(peaks_of):
    gains = np.ones((30, 24), complex)
    gains[:, 6] = np.exp(1j * np.random.default_rng(3).normal(0, 0.2, 30))
    result = assess(Measurement.from_peaks(PLAN, peaks_of(PLAN, gains, trials=30, snr_db=35)))
    assert (result.status[6], result.reason[6]) == ("weak", "phase_noise")
    assert set(result.reason[:6] + result.reason[7:]) == {None}
    assert result.warnings[0] == "weak: element 7" and "phase wanders" in result.warnings[1]
    assert result.phase_sigma_deg[6] > 5 * result.phase_sigma_deg[7]


@pytest.mark.parametrize("trials", [2, 5, 2000])
def test_unrelated_trials_are_not_averaged_into_a_result(peaks_of, trials):
    with pytest.raises(NoResultError, match="no gains in common"):
        Measurement.from_peaks(PLAN, peaks_of(PLAN, np.zeros(24), trials=trials, snr_db=0))


def test_copies_of_one_capture_give_no_sigmas(peaks_of, gains_of):
    copies = peaks_of(PLAN, gains_of(24)) * np.exp(1j * np.arange(40))[:, None]
    measurement = Measurement.from_peaks(PLAN, copies)
    assert (measurement.noise, measurement.warnings) == (None, ())


def test_two_trials_measure_the_noise_without_bias():
    plan, rng = Plan(4096, 4000, scheme="walsh"), np.random.default_rng(0)
    peaks = 100 + rng.normal(0, np.sqrt(0.5), (2, 8000)).view(complex)
    assert Measurement.from_peaks(plan, peaks).noise.diagonal == pytest.approx(0.5, rel=0.1)
