import numpy as np
import pytest

from arraycal import (
    Geometry,
    InputError,
    Measurement,
    Plan,
    assess,
    grid_positions,
    measure_response,
)


def errors(scene, response, truth=None):
    """Against the truth, in nepers and radians (V, F), about the mean of the live elements."""
    ratio = response.values / (truth or scene.response)(response.frequencies_hz / 1e6)
    logs = np.log(ratio / ratio[0])
    return logs - np.nanmean(logs, axis=0)


def rms(values):
    return np.sqrt(np.nanmean(np.abs(values) ** 2))


def in_sigmas(scene, response, truth=None):
    return rms(errors(scene, response, truth) / response.sigmas) / np.sqrt(2)


def test_delays_and_reflections_are_measured_with_honest_sigmas(wideband):
    scene, _, response = wideband
    assert response.frequencies_hz[0] < -0.6e6 and response.frequencies_hz[-1] > 0.6e6
    assert np.degrees(rms(errors(scene, response).imag)) < 0.4
    assert 0.85 < in_sigmas(scene, response) < 1.15
    assert response.warnings == ()


def test_the_reference_element_is_flat_and_its_noise_is_in_the_others(wideband):
    scene, measurement, against_mean = wideband
    response = measure_response(measurement, 1e6, 3)
    assert np.allclose(response.values[2], 1) and not response.sigmas[2].any()
    truth = scene.response(response.frequencies_hz / 1e6)
    others = np.arange(16) != 2
    error = np.log(response.values / truth * truth[2])[others]
    assert 0.7 < rms(error / response.sigmas[others]) / np.sqrt(2) < 1.3
    assert rms(response.sigmas[others]) > 1.2 * rms(against_mean.sigmas)


def test_a_mirrored_recording_gives_the_same_response(scene):
    made = scene(seed=3, snr_db=45).reflect(delay=0.6, latest=2.5)
    mirrored = made.measure(made.record()[1].conj(), conjugate=True)
    assert in_sigmas(made, measure_response(mirrored, 1e6, "mean")) < 1.3


def test_geometry_removes_each_paths_true_delay(scene):
    # A far probe in line with a row of elements 25 m apart: the paths differ by 0.9 chips in all.
    made = scene(seed=4, snr_db=48)
    east_m, carrier_hz = 25.0 * (np.arange(12) - 5.5), 30e6
    early_s = east_m[:, None] / 299_792_458
    made.own = lambda f: np.exp(2j * np.pi * (carrier_hz + 1e6 * f) * early_s)
    geometry = Geometry(grid_positions(12, 1, 25.0), carrier_hz, azimuth_deg=90, elevation_deg=0)
    measurement = made.measure()
    response = measure_response(measurement, 1e6, "mean", geometry=geometry)
    assert np.degrees(rms(errors(made, response, lambda f: made.gains[:, None]))) < 0.6
    assert np.ptp(assess(measurement).element_details["delay_s"]) > 900e-9
    assert np.abs(response.calibration.element_details["delay_s"]).max() < 6e-9


def test_a_near_probes_delays_are_its_distances():
    geometry = Geometry([[0, 0, 0], [4, 0, 0]], 2e9, probe_m=[0, 0, 3])
    assert geometry.path_delays_s() * 299_792_458 == pytest.approx([-1, 1])


def test_applied_weights_are_divided_out(wideband):
    _, measurement, response = wideband
    weights = np.exp(0.02 * np.arange(16) + 0.3j * np.arange(16))
    ratio = (
        response.values / measure_response(measurement, 1e6, "mean", applied_weights=weights).values
    )
    assert np.allclose(ratio / ratio[0], weights[:, None])


@pytest.mark.slow
def test_echoes_longer_than_the_guards_are_named_and_widen_the_sigmas(scene):
    scores = []
    for seed in range(4):
        made = scene(seed=seed, snr_db=45).reflect(latest=9)
        response = measure_response(made.measure(), 1e6, "mean")
        assert "longer delay spread" in response.warnings[0]
        scores.append(in_sigmas(made, response))
    assert 0.6 < rms(scores) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fields", "echo"),
    [
        ({"snr_db": 32}, {}),
        ({"snr_db": 70}, {}),
        ({"samples_per_chip": 2}, {}),
        ({"cutoff": 0.45}, {}),
        ({"real": True, "if_hz": 2e6, "samples_per_chip": 8}, {}),
        ({}, {"earliest": 0.2, "latest": 1}),
        ({}, {"earliest": 10, "latest": 20}),
        ({}, {"level_db": -4}),
        ({"elements": 96}, {"delay": 0.5, "earliest": 0.3, "latest": 1, "level_db": -20}),
    ],
    ids=str,
)
def test_the_sigmas_are_honest_on_other_links(scene, fields, echo):
    made = scene(**{"elements": 16, "length": 511, "snr_db": 52, "periods": 16} | fields)
    response = measure_response(made.reflect(**echo).measure(), 1e6, "mean")
    assert 0.75 < in_sigmas(made, response) < 1.25


def test_peaks_alone_have_no_response():
    peaks = Measurement.from_peaks(Plan(63, 4, stride=8), np.ones(4), peak_variance=1e-4)
    with pytest.raises(InputError, match="measure a recording"):
        measure_response(peaks, 1e6)
