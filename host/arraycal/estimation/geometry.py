"""Where the elements and the probe are, and the gain that the paths between them add.

Axes: x east, y north, z up. Azimuth turns from +y toward +x; elevation rises from the x-y plane.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from arraycal.arrays import ComplexArray, FloatArray
from arraycal.errors import ArgumentError, InputError
from arraycal.limits import MAX_ORDER, check_range

SPEED_OF_LIGHT_M_S = 299_792_458.0
# WGS 84. The ellipsoids of ETRS89 and ITRF differ from it by a tenth of a millimetre.
EQUATORIAL_RADIUS_M = 6_378_137.0
FLATTENING = 1 / 298.257223563
# A margin about the ground, wider than any mine or mountain.
SURFACE_HEIGHT_M = 30e3
# Past this, a double no longer holds a position to a small part of a wavelength.
FARTHEST_M = 1e9
LOWEST_CARRIER_HZ = 1e4
HIGHEST_CARRIER_HZ = 1e16
# Stations are built on gentler slopes than this, and walls stand straighter than the second.
LEVEL_WITHIN_DEG = 5.0
UPRIGHT_WITHIN_DEG = 0.5
# An array is flat if it is this many times wider, in its narrower direction, than it is thick.
FLAT_WIDTH_RATIO = 20.0
# A site that is rounded to whole degrees still lies this close to its array.
SITE_WITHIN_DEG = 1.0


@dataclass(frozen=True, eq=False, init=False)
class Geometry:
    """An array, its carrier, and a far probe (a direction) or a near one (a position).

    Earth-centred positions are recognised, and become east, north and up about the array's centre.
    A near probe is then either Earth-centred too, or given from that centre. Positions that have
    Earth-centred axes but a local origin cannot be recognised: give their `site_deg`, and a near
    probe as east, north and up from the array's centre.

    Attributes:
        positions_m: Each element's position (V, 3).
        carrier_hz: The frequency on the air.
        azimuth_deg: A far probe's azimuth, or None.
        elevation_deg: A far probe's elevation, or None.
        probe_m: A near probe's position (3,), or None.
        site_deg: The latitude and longitude of an array that was given in Earth-centred axes.

    Raises:
        InputError: A value is not plausible, or the probe is missing or given in both ways.
    """

    positions_m: FloatArray
    carrier_hz: float
    azimuth_deg: float | None
    elevation_deg: float | None
    probe_m: FloatArray | None
    site_deg: tuple[float, float] | None

    def __init__(
        self,
        positions_m: ArrayLike,
        carrier_hz: float,
        *,
        azimuth_deg: float | None = None,
        elevation_deg: float | None = None,
        probe_m: ArrayLike | None = None,
        site_deg: tuple[float, float] | None = None,
    ) -> None:
        positions = _checked_points(positions_m, "the positions")
        if not LOWEST_CARRIER_HZ <= carrier_hz <= HIGHEST_CARRIER_HZ:
            raise InputError(f"a carrier of {carrier_hz:g} Hz is not plausible: give it as 2.2e9")
        probe = None if probe_m is None else _checked_points(np.atleast_2d(probe_m), "the probe")[0]
        if probe is None:
            azimuth_deg = _checked_azimuth(azimuth_deg, elevation_deg)
        elif azimuth_deg is not None or elevation_deg is not None:
            raise InputError(
                "give a far probe (`azimuth_deg`, `elevation_deg`) or a near one (`probe_m`)"
            )
        site, centre = _checked_site(site_deg), positions.mean(axis=0)
        if _is_earth_centred(positions):
            site = _site_at(centre, site)
            if probe is not None:
                probe = _local_probe(probe, centre, _local_axes(site))
        elif site and probe is not None and _is_earth_centred(probe[None]):
            raise InputError(
                "the probe is Earth-centred but the positions are not: give it as east, north and "
                "up from the array's centre"
            )
        if site:
            positions = (positions - centre) @ _local_axes(site).T
        for name, value in (
            ("positions_m", positions),
            ("carrier_hz", float(carrier_hz)),
            ("azimuth_deg", azimuth_deg),
            ("elevation_deg", elevation_deg),
            ("probe_m", probe),
            ("site_deg", site),
        ):
            object.__setattr__(self, name, value)
        self._check_layout()

    @property
    def wavelength_m(self) -> float:
        """The carrier's wavelength in free space."""
        return SPEED_OF_LIGHT_M_S / self.carrier_hz

    @property
    def direction(self) -> FloatArray:
        """The vector from the array's centre toward the probe. It is a unit one for a far probe."""
        if self.probe_m is not None:
            return self.probe_m - self.positions_m.mean(axis=0)
        azimuth, elevation = np.radians([self.azimuth_deg or 0.0, self.elevation_deg or 0.0])
        level = np.cos(elevation)
        return np.array([level * np.sin(azimuth), level * np.cos(azimuth), np.sin(elevation)])

    @property
    def warnings(self) -> tuple[str, ...]:
        """A warning if the array is flat, but neither level nor upright: its axes may be wrong."""
        centred = self.positions_m - self.positions_m.mean(axis=0)
        spreads, axes = np.linalg.eigh(centred.T @ centred)
        thickness, width, length = np.sqrt(np.abs(spreads))
        tilt_deg = math.degrees(math.acos(min(1.0, abs(axes[2, 0]))))
        # The rounding of positions on a line makes a plane of any tilt.
        is_flat = width > FLAT_WIDTH_RATIO * thickness and width > 1e-3 * length
        if not (is_flat and LEVEL_WITHIN_DEG < tilt_deg < 90 - UPRIGHT_WITHIN_DEG):
            return ()
        check = (
            "check the site, and that the positions have Earth-centred axes"
            if self.site_deg
            else "if its positions have Earth-centred axes, give the site's latitude and longitude"
        )
        return (f"the array is tilted {tilt_deg:.0f} degrees from level: {check}",)

    def path_gains(self) -> ComplexArray:
        """What each element's path to the probe multiplies its signal by, up to a common factor.

        Far: `exp(+2 pi j (position . u) / wavelength)`. Near: `exp(-2 pi j d / wavelength) / d`.
        """
        wavenumber = 2 * np.pi / self.wavelength_m
        if self.probe_m is None:
            return np.exp(1j * wavenumber * (self.positions_m @ self.direction))
        distances = np.linalg.norm(self.positions_m - self.probe_m, axis=1)
        return np.exp(-1j * wavenumber * distances) * distances.mean() / distances

    def path_delays_s(self) -> FloatArray:
        """How much later than their mean each element's signal reaches the probe."""
        if self.probe_m is None:
            distances = -(self.positions_m @ self.direction)
        else:
            distances = np.linalg.norm(self.positions_m - self.probe_m, axis=1)
        return (distances - distances.mean()) / SPEED_OF_LIGHT_M_S

    def describe(self) -> str:
        """One line for people."""
        if self.probe_m is None:
            probe = f"far probe at azimuth {self.azimuth_deg:g}, elevation {self.elevation_deg:g}"
        else:
            probe = "near probe at {:g}, {:g}, {:g} m".format(*self.probe_m)
        extent = "{:.4g} x {:.4g} x {:.4g} m".format(*np.ptp(self.positions_m, axis=0))
        text = f"array of {extent}, wavelength {self.wavelength_m:.4g} m, {probe}"
        if self.site_deg:
            text += "; east, north, up at latitude {:.4f}, longitude {:.4f}".format(*self.site_deg)
        return text

    def to_dict(self) -> dict[str, Any]:
        """Everything but the positions, as plain values."""
        names = ("carrier_hz", "azimuth_deg", "elevation_deg", "probe_m", "site_deg")
        return {name: getattr(self, name) for name in names}

    def _check_layout(self) -> None:
        positions = self.positions_m
        if len(positions) > 1 and not np.ptp(positions, axis=0).any():
            raise InputError("every element is at the same position: check the columns")
        if self.probe_m is not None:
            distances = np.linalg.norm(positions - self.probe_m, axis=1)
            if distances.min() < self.wavelength_m / (2 * np.pi):
                raise InputError(
                    f"the probe is {distances.min():.3g} m from element {distances.argmin() + 1}, "
                    "inside its reactive field: check `probe_m` and `carrier_hz`"
                )


def grid_positions(
    columns: int, rows: int, spacing_m: float, row_spacing_m: float | None = None
) -> FloatArray:
    """A grid in the x-y plane, centred on the origin. Numbers run along +x, then rows along +y.

    Args:
        columns: The number of elements along x.
        rows: The number along y, which is 1 for a line.
        spacing_m: The distance between columns.
        row_spacing_m: The distance between rows. By default the same.

    Returns:
        Each element's position (V, 3) in metres, for `Geometry`.

    Raises:
        InputError: There are no elements, or more than any plan holds.
    """
    check_range("the number of columns", columns, 1, 2**MAX_ORDER)
    check_range("the number of rows", rows, 1, 2**MAX_ORDER // columns)
    y, x = np.divmod(np.arange(columns * rows), columns)
    positions = np.column_stack([x * spacing_m, y * (row_spacing_m or spacing_m), 0.0 * x])
    return positions - positions.mean(axis=0)


def _checked_points(points: ArrayLike, name: str) -> FloatArray:
    values = np.array(points, dtype=np.float64)
    if values.ndim != 2 or values.shape[1] != 3 or not len(values):
        raise InputError(f"{name} must be given as x, y and z in metres")
    if not (np.abs(values) <= FARTHEST_M).all():
        raise InputError(f"{name} must be finite and within {FARTHEST_M:g} m of the origin")
    return values


def _checked_azimuth(azimuth_deg: float | None, elevation_deg: float | None) -> float:
    if elevation_deg is None or (azimuth_deg is None and abs(elevation_deg) != 90):
        raise InputError(
            "the geometry needs the probe: give `azimuth_deg` and `elevation_deg` "
            "(`elevation_deg=90` is straight up), or `probe_m`"
        )
    if not -90 <= elevation_deg <= 90 or not math.isfinite(azimuth_deg or 0.0):
        raise InputError("the elevation must be from -90 to 90 degrees, and the azimuth finite")
    return azimuth_deg or 0.0


def _is_earth_centred(points: FloatArray) -> bool:
    """Whether the points are on the ground or above it, measured from the Earth's centre."""
    radii = np.linalg.norm(points, axis=1)
    heights = radii - EQUATORIAL_RADIUS_M * (
        1 - FLATTENING * (points[:, 2] / np.maximum(radii, 1)) ** 2
    )
    # Map coordinates, such as UTM, can be as large by chance. Taken as Earth-centred they would lie
    # over the equator: in the middle of the Indian Ocean, or off the ground.
    x, y, z = points[0]
    could_be_map = x > 1e5 and 0 < y < 1.01e7 and abs(z) < 9e3
    if could_be_map and (x < 9e5 or abs(heights[0]) > SURFACE_HEIGHT_M):
        return False
    outside = heights > -SURFACE_HEIGHT_M
    if outside.any() and not outside.all():
        raise InputError(
            f"the positions are Earth-centred, but not that of element {outside.argmin() + 1}: "
            "give all of them in one frame"
        )
    return bool(outside.all())


def _checked_site(site_deg: tuple[float, float] | None) -> tuple[float, float] | None:
    if site_deg is None:
        return None
    if len(site_deg) != 2 or not (abs(site_deg[0]) <= 90 and abs(site_deg[1]) <= 360):
        raise ArgumentError(
            "a site is a latitude from -90 to 90 and then a longitude, in degrees", "site_deg"
        )
    return float(site_deg[0]), float(site_deg[1])


def _site_at(point: FloatArray, given: tuple[float, float] | None) -> tuple[float, float]:
    """The geodetic latitude and longitude of `point`, with which a given site must agree."""
    from pymap3d import ecef2geodetic

    latitude, longitude, _ = map(float, ecef2geodetic(*point))
    if given:
        alignment = _local_axes(given)[2] @ _local_axes((latitude, longitude))[2]
        if alignment < math.cos(math.radians(SITE_WITHIN_DEG)):
            raise ArgumentError(
                f"the positions are Earth-centred, and lie at latitude {latitude:.2f}, longitude "
                f"{longitude:.2f}: leave the site out",
                "site_deg",
            )
    return latitude, longitude


def _local_axes(site_deg: tuple[float, float]) -> FloatArray:
    """East, north and up at a site, as rows of Earth-centred components."""
    from pymap3d import ecef2enuv

    return np.array(ecef2enuv(*np.eye(3), *site_deg))


def _local_probe(probe: FloatArray, centre: FloatArray, axes: FloatArray) -> FloatArray:
    distance_m = np.linalg.norm(probe)
    if distance_m < EQUATORIAL_RADIUS_M * (1 - FLATTENING) - SURFACE_HEIGHT_M:
        return probe
    if distance_m > 2 * EQUATORIAL_RADIUS_M:
        raise InputError(
            "a probe that far away could be Earth-centred or given from the array: "
            "give `azimuth_deg` and `elevation_deg` instead"
        )
    return axes @ (probe - centre)
