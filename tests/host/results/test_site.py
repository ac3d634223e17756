"""Positions with Earth-centred axes and a local origin, as observatories publish them."""

import numpy as np
import pytest

from arraycal import Geometry, InputError, Plan, grid_positions, read_positions

LEVEL = grid_positions(3, 2, 5.0)


def earth_axes(latitude_deg, longitude_deg):
    """East, north and up as rows, from their definitions."""
    latitude, longitude = np.radians([latitude_deg, longitude_deg])
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    up = np.array([*np.cos(latitude) * np.array([east[1], -east[0]]), np.sin(latitude)])
    return np.array([east, np.cross(up, east), up])


def geometry(positions, **options):
    return Geometry(positions, 60e6, azimuth_deg=30, elevation_deg=40, **options)


@pytest.mark.parametrize("site", [(48.1, 11.3), (-26.7, 116.7), (34.1, -107.6)])
def test_a_site_makes_the_array_level(site):
    published = (LEVEL - LEVEL[0]) @ earth_axes(*site)
    level = geometry(published, site_deg=site)
    np.testing.assert_allclose(level.positions_m, LEVEL, atol=1e-9)
    assert level.warnings == () and level.site_deg == site
    assert f"tilted {90 - abs(site[0]):.0f} degrees" in geometry(published).warnings[0]
    assert "check the site" in geometry(LEVEL, site_deg=site).warnings[0]


def test_the_sample_table(shared):
    positions = read_positions(shared / "samples/tables/earth-axes-local-origin.csv", 6)
    level = geometry(positions, site_deg=(48.1, 11.3))
    np.testing.assert_allclose(level.positions_m, LEVEL, atol=1e-3)
    assert "tilted 42 degrees" in geometry(positions).warnings[0]


def test_level_upright_solid_and_straight_arrays_get_no_warning():
    wall = LEVEL[:, [0, 0, 1]] * [0.6, 0.8, 1]
    solid = np.random.default_rng(0).normal(size=(9, 3))
    line = np.outer(range(5), [1.23456, 2.34567, 3.45678]).round(4)
    assert [geometry(p).warnings for p in (LEVEL, wall, solid, line, LEVEL[:1])] == [()] * 5


def test_a_site_must_agree_with_earth_centred_positions():
    axes = earth_axes(48.1, 11.3)
    positions = LEVEL @ axes + 6.37e6 * axes[2]
    assert geometry(positions, site_deg=(48, 11)).site_deg == geometry(positions).site_deg
    with pytest.raises(InputError, match="leave the site out"):
        geometry(positions, site_deg=(11.3, 48.1))


def test_the_option_removes_the_true_paths(cli):
    site, plan = (-26.7, 116.7), Plan(63, 6)
    np.savetxt("xyz.csv", LEVEL @ earth_axes(*site), delimiter=",", header="x,y,z")
    codes = np.array([plan.chips(element) for element in range(1, 7)])
    np.save("peaks.npy", codes @ (geometry(LEVEL).path_gains() @ codes))
    command = "solve peaks.npy --length 63 --elements 6 --carrier 60e6 --azimuth 30 --elevation 40"
    result = cli(command, "--geometry xyz.csv --site -26.7,116.7 --json").json
    assert max(abs(row["phase_deg"]) for row in result["elements"]) < 1e-6
    assert "(--site)" in cli(command, "--geometry xyz.csv --site 116.7,-26.7").err
    assert "leave it out" in cli(command, "--grid 3x2 --spacing 5 --site 1,2").err
