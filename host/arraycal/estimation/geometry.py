"""Where the elements and the probe are, and the gain that the paths between them add.

Axes: x east, y north, z up. Azimuth turns from +y toward +x; elevation rises from the x-y plane.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from arraycal.arrays import ComplexArray, FloatArray
from arraycal.errors import InputError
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


@dataclass(frozen=True, eq=False, init=False)
class Geometry:
    """An array, its carrier, and a far probe (a direction) or a near one (a position).

    Earth-centred positions are recognised, and become east, north and up about the array's centre.
    A near probe is then either Earth-centred too, or given from that centre.

    Attributes:
        positions_m: Each element's position (V, 3).
        carrier_hz: The frequency on the air.
        azimuth_deg: A far probe's azimuth, or None.
        elevation_deg: A far probe's elevation, or None.
        probe_m: A near probe's position (3,), or None.
        site_deg: The latitude and longitude of an array that was given in Earth-centred metres.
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
    ) -> None:
        positions = _checked_points(positions_m, "the positions")
        if not LOWEST_CARRIER_HZ <= carrier_hz <= HIGHEST_CARRIER_HZ:
            raise InputError(f"a carrier of {carrier_hz:g} Hz is not plausible: give it as 2.2e9")
        probe = None if probe_m is None else _checked_points(np.atleast_2d(probe_m), "the probe")[0]
        if probe is None:
            azimuth_deg = _checked_azimuth(azimuth_deg, elevation_deg)
        elif azimuth_deg is not None or elevation_deg is not None:
            raise InputError("give a far probe (--azimuth, --elevation) or a near one (--probe)")
        site = None
        if _is_earth_centred(positions):
            centre = positions.mean(axis=0)
            site, axes = _local_axes(centre)
            positions = (positions - centre) @ axes.T
            if probe is not None:
                probe = _local_probe(probe, centre, axes)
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

    def path_gains(self) -> ComplexArray:
        """What each element's path to the probe multiplies its signal by, up to a common factor.

        Far: `exp(+2 pi j (position . u) / wavelength)`. Near: `exp(-2 pi j d / wavelength) / d`.
        """
        wavenumber = 2 * np.pi / self.wavelength_m
        if self.probe_m is None:
            return np.exp(1j * wavenumber * (self.positions_m @ self.direction))
        distances = np.linalg.norm(self.positions_m - self.probe_m, axis=1)
        return np.exp(-1j * wavenumber * distances) * distances.mean() / distances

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
                    "inside its reactive field: check --probe and --carrier"
                )


def grid_positions(
    columns: int, rows: int, spacing_m: float, row_spacing_m: float | None = None
) -> FloatArray:
    """A grid in the x-y plane, centred on the origin. Numbers run along +x, then rows along +y."""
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
            "the geometry needs the probe: give --azimuth DEG --elevation DEG (--elevation 90 is "
            "straight up), or --probe X,Y,Z"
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


def _local_axes(point: FloatArray) -> tuple[tuple[float, float], FloatArray]:
    """The geodetic latitude and longitude of `point`, and east, north and up there as rows."""
    x, y, z = point
    eccentricity_squared = FLATTENING * (2 - FLATTENING)
    longitude, latitude = math.atan2(y, x), 0.0
    # Each pass shrinks the error by the eccentricity squared, 1/150.
    for _ in range(8):
        sine = math.sin(latitude)
        curvature_m = EQUATORIAL_RADIUS_M / math.sqrt(1 - eccentricity_squared * sine**2)
        latitude = math.atan2(z + eccentricity_squared * curvature_m * sine, math.hypot(x, y))
    outward = np.array([math.cos(longitude), math.sin(longitude), 0.0])
    up = math.cos(latitude) * outward + [0.0, 0.0, math.sin(latitude)]
    east = np.array([-outward[1], outward[0], 0.0])
    axes = np.array([east, np.cross(up, east), up])
    return (math.degrees(latitude), math.degrees(longitude)), axes


def _local_probe(probe: FloatArray, centre: FloatArray, axes: FloatArray) -> FloatArray:
    distance_m = np.linalg.norm(probe)
    if distance_m < EQUATORIAL_RADIUS_M * (1 - FLATTENING) - SURFACE_HEIGHT_M:
        return probe
    if distance_m > 2 * EQUATORIAL_RADIUS_M:
        raise InputError(
            "a probe that far away could be Earth-centred or given from the array: "
            "give --azimuth and --elevation instead"
        )
    return axes @ (probe - centre)
