"""The broadside beam of an array of isotropic elements: its pattern, and three figures of merit."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from arraycal.arrays import ComplexArray, FloatArray
from arraycal.errors import InputError
from arraycal.estimation.geometry import Geometry

# Directivity sums over every pair of elements.
MAX_BEAM_ELEMENTS = 8_192
SAMPLES_PER_LOBE = 4
FEWEST_SAMPLES = 64
MOST_SAMPLES = 256
MOST_LINE_SAMPLES = 8_192
# An array with depth needs a phasor for each element and direction, not just for each axis.
MOST_PHASORS = 20_000_000
BLOCK = 1_000_000
FLAT_WAVELENGTHS = 0.01
REFINED_LOBES = 8
# Grating lobes are as high as the beam, and the one nearest broadside is taken for it.
GRATING_LOBE_DB = 0.5


class Beam(NamedTuple):
    """One excitation's beam.

    Attributes:
        directivity_dbi: Toward broadside.
        pointing_error_deg: From broadside to the highest lobe.
        sidelobe_db: The second highest lobe against the highest, or NaN where there is none.
        level_db: The directivity in dBi over `Aperture.sines` (v, u); NaN outside real space.
    """

    directivity_dbi: float
    pointing_error_deg: float
    sidelobe_db: float
    level_db: FloatArray


@dataclass(frozen=True, eq=False)
class Aperture:
    """An array in its own frame, in wavelengths: two axes in its plane, and broadside.

    Attributes:
        coordinates: (V, 3).
        axes: The frame's unit vectors as rows, in x, y and z.
    """

    coordinates: FloatArray
    axes: FloatArray

    @classmethod
    def of(cls, geometry: Geometry) -> "Aperture":
        """The plane that fits the positions best. Broadside is its normal on the probe's side."""
        centred = (geometry.positions_m - geometry.positions_m.mean(axis=0)) / geometry.wavelength_m
        if len(centred) > MAX_BEAM_ELEMENTS:
            raise InputError(f"a beam is computed for at most {MAX_BEAM_ELEMENTS:,} elements")
        principal = np.linalg.eigh(centred.T @ centred).eigenvectors.T
        if np.ptp(centred @ principal[1]) < FLAT_WAVELENGTHS:
            along = principal[2] if len(centred) > 1 else np.eye(3)[0]
            along = along * np.sign(along[np.argmax(np.abs(along))])
            normal = _nearest_axis(along, (2, 1))
        else:
            normal = principal[0] * (np.sign(principal[0] @ geometry.direction) or 1.0)
            along = _nearest_axis(normal, (0, 1))
        axes = np.array([along, np.cross(normal, along), normal])
        return cls(centred @ axes.T, axes)

    @property
    def is_line(self) -> bool:
        """Whether the elements lie on the first axis."""
        return bool(np.ptp(self.coordinates[:, 1:], axis=0).max() < FLAT_WAVELENGTHS)

    @property
    def sines(self) -> tuple[FloatArray, FloatArray]:
        """The direction sines u and v that are sampled: -1 to 1, unless the array is huge."""
        if self.is_line:
            return self._samples(0, MOST_LINE_SAMPLES), np.zeros(1)
        most = MOST_SAMPLES
        if not self._is_flat:
            most = min(most, int(np.sqrt(MOST_PHASORS / len(self.coordinates)) / 2))
        return self._samples(0, most), self._samples(1, most)

    def beam(self, excitation: ArrayLike) -> Beam:
        """The beam when each element's signal is `excitation` (V,) times its steering weight."""
        weights = np.asarray(excitation, dtype=np.complex128)
        weights = weights * np.exp(-2j * np.pi * self.coordinates[:, 2])
        weights = weights / np.sqrt(self._radiated_power(weights))
        u, v = self.sines
        power = self._power(weights, u, v)
        lobes = np.array([self._refined(weights, *start) for start in _lobes(power, u, v)])
        highest = lobes[:, 2] >= lobes[:, 2].max() / 10 ** (GRATING_LOBE_DB / 10)
        offsets = np.hypot(lobes[:, 0], lobes[:, 1])
        main = np.argmin(np.where(highest, offsets, np.inf))
        steps = [np.ptp(axis) / max(len(axis) - 1, 1) for axis in (u, v)]
        apart = (np.abs(lobes[:, :2] - lobes[main, :2]) > steps).any(axis=1)
        sidelobe = lobes[apart, 2].max() / lobes[main, 2] if apart.any() else np.nan
        return Beam(
            directivity_dbi=float(_decibels(power[len(v) // 2, len(u) // 2])),
            pointing_error_deg=float(np.degrees(np.arcsin(min(offsets[main], 1.0)))),
            sidelobe_db=float(_decibels(sidelobe)),
            level_db=_decibels(power),
        )

    @property
    def _is_flat(self) -> bool:
        return bool(np.ptp(self.coordinates[:, 2]) < FLAT_WAVELENGTHS)

    def _samples(self, axis: int, most: int) -> FloatArray:
        needed = SAMPLES_PER_LOBE * np.ptp(self.coordinates[:, axis])
        # Twice what finding the lobes needs makes a smoother picture.
        count = min(max(int(2 * needed), FEWEST_SAMPLES), most)
        return np.linspace(-1, 1, 2 * count + 1) * count / max(count, needed)

    def _radiated_power(self, weights: ComplexArray) -> float:
        """The mean of the pattern over the sphere, `sum w_m conj(w_n) sinc(k d_mn)`."""
        from scipy.spatial.distance import cdist

        total, parts = 0.0, np.column_stack([weights.real, weights.imag])
        for rows in _blocks(len(weights), len(weights)):
            coupling = np.sinc(2 * cdist(self.coordinates[rows], self.coordinates))
            total += np.sum(parts[rows] * (coupling @ parts))
        return max(total, 1e-300)

    def _power(self, weights: ComplexArray, u: FloatArray, v: FloatArray) -> FloatArray:
        """The squared array factor (v, u)."""
        x, y, z = 2 * np.pi * self.coordinates.T
        depth = 1 - u**2 - v[:, None] ** 2
        field = np.zeros(depth.shape, dtype=np.complex128)
        if self._is_flat:
            level = weights * np.exp(1j * z)
            for part in _blocks(len(x), len(u) + len(v)):
                field += (
                    np.exp(1j * np.outer(v, y[part]))
                    * level[part]
                    @ np.exp(1j * np.outer(x[part], u))
                )
        else:
            for row, heights in enumerate(np.sqrt(np.maximum(depth, 0))):
                field[row] = (
                    np.exp(1j * (np.outer(u, x) + v[row] * y + np.outer(heights, z))) @ weights
                )
        return np.where(depth >= -1e-12, np.abs(field) ** 2, np.nan)

    def _refined(self, weights: ComplexArray, u: float, v: float) -> tuple[float, float, float]:
        """The top of the lobe that was sampled at (u, v), and its power."""
        steps = [np.ptp(axis) / max(len(axis) - 1, 1) for axis in self.sines]
        # The centre comes first, so that it wins a tie.
        offsets = np.array([0, -1, 1, -2, 2, -3, 3]) / 3
        for zoom in 3.0 ** -np.arange(7):
            us, vs = (
                u + offsets * steps[0] * zoom,
                v + offsets[: 7 if steps[1] else 1] * steps[1] * zoom,
            )
            power = self._power(weights, us, vs)
            row, column = np.unravel_index(np.nanargmax(power), power.shape)
            u, v = us[column], vs[row]
        return u, v, power[row, column]


def _nearest_axis(unit: FloatArray, preferred: tuple[int, int]) -> FloatArray:
    """The first of two coordinate axes that is not close to `unit`, made normal to it."""
    axis = np.eye(3)[preferred[0] if abs(unit[preferred[0]]) < 0.9 else preferred[1]]
    across = axis - (axis @ unit) * unit
    return across / np.linalg.norm(across)


def _lobes(power: FloatArray, u: FloatArray, v: FloatArray) -> list[tuple[float, float]]:
    """Where the highest local maxima were sampled, and the one nearest broadside."""
    from scipy.ndimage import maximum_filter

    filled = np.nan_to_num(power, nan=-1.0)
    rows, columns = np.nonzero(
        (filled == maximum_filter(filled, 3, mode="nearest")) & (filled >= 0)
    )
    chosen = {*np.argsort(-filled[rows, columns])[:REFINED_LOBES]}
    chosen.add(np.argmin(np.hypot(u[columns], v[rows])))
    if np.ptp(filled[filled >= 0]) <= 1e-9 * filled.max():
        return [(0.0, 0.0)]
    return [(u[columns[index]], v[rows[index]]) for index in sorted(chosen)]


def _blocks(count: int, row_size: int) -> list[slice]:
    step = max(BLOCK // row_size, 1)
    return [slice(start, start + step) for start in range(0, count, step)]


def _decibels(power: ArrayLike) -> FloatArray:
    return 10 * np.log10(np.maximum(power, 1e-30))
