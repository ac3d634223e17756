import numpy as np
import pytest
from scipy.signal.windows import chebwin
from scipy.spatial.transform import Rotation

from arraycal.beam.pattern import Aperture
from arraycal.estimation.geometry import SPEED_OF_LIGHT_M_S, Geometry, grid_positions


def aperture(positions_in_wavelengths):
    return Aperture.of(Geometry(positions_in_wavelengths, SPEED_OF_LIGHT_M_S, elevation_deg=90))


def test_a_uniform_half_wave_line_has_the_textbook_figures():
    beam = aperture(grid_positions(200, 1, 0.5)).beam(np.ones(200))
    assert beam.directivity_dbi == pytest.approx(10 * np.log10(200))
    assert beam.sidelobe_db == pytest.approx(-13.26, abs=0.01)
    assert beam.pointing_error_deg == 0


@pytest.mark.filterwarnings("ignore:This window is not suitable")
def test_a_chebyshev_taper_has_its_designed_sidelobes():
    weights = np.outer(chebwin(9, 35), chebwin(12, 30)).ravel()
    beam = aperture(grid_positions(12, 9, 0.5)).beam(weights)
    assert beam.sidelobe_db == pytest.approx(-30, abs=0.01)


@pytest.mark.parametrize("turn_deg", [(0, 0, 0), (90, 0, 0), (20, -35, 50)])
def test_a_phase_ramp_is_a_pointing_error_however_the_array_is_mounted(turn_deg):
    flat = grid_positions(8, 6, 0.5)
    ramp = np.exp(-2j * np.pi * np.sin(np.radians(3.7)) * (flat @ [0.6, 0.8, 0]))
    mounted = Rotation.from_euler("xyz", turn_deg, degrees=True).apply(flat)
    assert aperture(mounted).beam(ramp).pointing_error_deg == pytest.approx(3.7, abs=0.002)


def test_directivity_agrees_with_integration_over_the_sphere(gains_of):
    positions = np.random.default_rng(4).normal(size=(20, 3)) * [1, 1, 0.15]
    array, weights = aperture(positions), np.sqrt(gains_of(20))
    heights, shares = np.polynomial.legendre.leggauss(60)
    z, turn = np.meshgrid(heights, np.linspace(0, 2 * np.pi, 120, endpoint=False))
    ring = np.sqrt(1 - z**2)
    directions = np.stack([ring * np.cos(turn), ring * np.sin(turn), z], axis=-1)
    power = np.abs(np.exp(2j * np.pi * (directions - array.axes[2]) @ positions.T) @ weights) ** 2
    expected = np.abs(weights.sum()) ** 2 / (power.mean(axis=0) @ shares / 2)
    assert array.beam(weights).directivity_dbi == pytest.approx(10 * np.log10(expected), abs=1e-6)


def test_a_grating_lobe_is_a_sidelobe_and_not_a_pointing_error():
    beam = aperture(grid_positions(5, 5, 3.3)).beam(np.ones(25))
    assert beam.pointing_error_deg == 0 and beam.sidelobe_db == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("elements", [1, 2])
def test_the_smallest_arrays_have_no_sidelobe(elements):
    beam = aperture(grid_positions(elements, 1, 0.5)).beam(np.ones(elements))
    assert np.isnan(beam.sidelobe_db) and beam.pointing_error_deg == 0
