"""Each element's gain and phase against frequency, with error bars."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from arraycal.arrays import BoolArray, ComplexArray, FloatArray
from arraycal.codes.plan import Plan
from arraycal.errors import ArgumentError, InputError
from arraycal.estimation import spectra
from arraycal.estimation.calibration import DB_PER_NEPER, Calibration, Reference, assess, mean_phase
from arraycal.estimation.fit import Fit
from arraycal.estimation.geometry import Geometry
from arraycal.estimation.guards import Guards, ImpulseResponses
from arraycal.estimation.measurement import Measurement, name_elements
from arraycal.estimation.paths import spacings
from arraycal.estimation.status import unsteady
from arraycal.json_values import plain

RESPONSE_VERSION = 1
LEAST_SPACING = 3
"""With offsets closer than this, no lag is one element's alone."""

NULL_DB = 12.0
"""A response that falls this far under its own median has a null."""

# The band ends where the pulse is 10 dB under its best, so the sigmas there are 3 times as wide.
_BAND_EDGE = 0.1
# The step between frequencies, in chip rates, gives the longest echo this many points a turn.
_COARSEST_STEP, _POINTS_PER_TURN = 0.01, 8
# A gap in the harmonics that is narrower than this, such as a tone's, does not end the band.
_BRIDGED_HARMONICS = 9


@dataclass(frozen=True, eq=False, kw_only=True)
class Response:
    """Each element against the reference, across the band. `measure_response` makes one.

    A row is NaN for an element that is dead or unsteady.

    Attributes:
        calibration: The same measurement at the direct paths, with each element's status.
        chip_rate_hz: The chip rate.
        frequencies_hz: Evenly spaced distances (F,) from the carrier, 0 among them.
        values: The complex responses (V, F).
        sigmas: The standard deviation (V, F) of the gain in nepers, and of the phase in radians.
        warnings: What a user should know of the responses.
    """

    calibration: Calibration
    chip_rate_hz: float
    frequencies_hz: FloatArray
    values: ComplexArray
    sigmas: FloatArray
    warnings: tuple[str, ...]

    @property
    def gain_db(self) -> FloatArray:
        """The gains (V, F)."""
        return 20 * np.log10(np.maximum(np.abs(self.values), 1e-15))

    @property
    def phase_deg(self) -> FloatArray:
        """The phases (V, F), unwrapped from the carrier, where they lie within 180 degrees."""
        return np.degrees(_unwrapped(self.values, self.frequencies_hz))

    @property
    def gain_sigma_db(self) -> FloatArray:
        """The gains' standard deviations (V, F)."""
        return DB_PER_NEPER * self.sigmas

    @property
    def phase_sigma_deg(self) -> FloatArray:
        """The phases' standard deviations (V, F)."""
        return np.degrees(self.sigmas)

    def to_dict(self) -> dict[str, Any]:
        """The object in a response's JSON file. A value that does not exist is None."""
        names = ("gain_db", "phase_deg", "gain_sigma_db", "phase_sigma_deg")
        columns = {name: getattr(self, name).round(6) + 0.0 for name in names}
        calibration = self.calibration
        return plain(
            {
                "format": "arraycal-response",
                "version": RESPONSE_VERSION,
                "plan": calibration.plan.to_dict(),
                "reference": calibration.reference,
                "chip_rate_hz": self.chip_rate_hz,
                "frequencies_hz": self.frequencies_hz,
                "elements": [
                    {"element": index + 1, "status": status}
                    | {name: values[index] for name, values in columns.items()}
                    for index, status in enumerate(calibration.status)
                ],
                **({"geometry": calibration.geometry.to_dict()} if calibration.geometry else {}),
                "warnings": calibration.warnings + self.warnings,
            }
        )


def measure_response(
    measurement: Measurement,
    chip_rate_hz: float,
    reference: Reference = 1,
    *,
    geometry: Geometry | None = None,
    applied_weights: ArrayLike | None = None,
) -> Response:
    """Each element's gain and phase over the band that the signal supports.

    A response holds the element's delay and its own echoes. Whatever all elements share, such as
    the probe's filter, divides out.

    Args:
        measurement: From `measure_recording`.
        chip_rate_hz: The chip rate that it was given.
        reference: An element (1..V), or `"mean"`, as for `assess`.
        geometry: The paths to the probe. Their delays are removed as well as their phases.
        applied_weights: The beamformer's weights (V,) during the measurement, to divide out.

    Returns:
        The responses and their sigmas.

    Raises:
        InputError: The measurement holds only peaks, the plan has no guard lags, or an argument
            does not fit the plan.
        NoResultError: No steady element stands above the noise.
    """
    if measurement.verdict is None or measurement.noise is None:
        raise InputError("a response needs the lags between the peaks: measure a recording")
    if not 0 < chip_rate_hz < math.inf:
        raise ArgumentError("the chip rate must be above zero", "chip_rate_hz")
    check_guards(measurement.plan)
    calibration = assess(measurement, reference, geometry=geometry, applied_weights=applied_weights)
    fit, sign = measurement.verdict.fit, -1 if measurement.mirrored else 1
    path_chips = np.zeros(fit.plan.elements)
    if geometry is not None:
        measurement = measurement.without(geometry.path_gains())
        path_chips = geometry.path_delays_s() * chip_rate_hz
    if applied_weights is not None:
        measurement = measurement.without(applied_weights)
    known = np.isfinite(calibration.gain_db) & ~unsteady(calibration.reason)
    delays = fit.direct_lags - fit.plan.offsets - path_chips

    impulses = ImpulseResponses(fit)
    frequencies = np.sort(sign * _frequencies(fit, impulses.span + np.ptp(delays[known]))) + 0.0
    guards = impulses.at(sign * frequencies)
    # Each response is taken against its own direct path, whose gain the measurement has.
    direct = np.where(known, fit.gains, 1)[:, None]
    shapes = guards.values / direct
    shapes = shapes.conj() if measurement.mirrored else shapes
    turn = 2j * np.pi * frequencies
    shapes *= np.exp(np.outer(delays + path_chips, turn))
    variances = guards.variances / spectra.power(direct)
    variances += _other_variance(measurement, guards.has_far_echo)[:, None]
    variances /= 2 * np.maximum(spectra.power(shapes), 1e-30)

    has_null = known & (np.abs(shapes).min(axis=1) < _null_level(shapes))
    members = _members(calibration, known, has_null)
    gains = np.where(known, measurement.gains, np.nan)
    logs = np.log(np.abs(shapes[members]) + 1e-15) + 1j * _unwrapped(shapes[members], frequencies)
    level = np.log(np.abs(gains[members])).mean()
    level += 1j * np.radians(mean_phase(np.angle(gains[members], deg=True)))
    against = level + logs.mean(axis=0) + np.outer(delays - delays[members].mean(), turn)
    share = members / members.sum()
    variances = variances * (1 - 2 * share[:, None]) + share[members] ** 2 @ variances[members]
    return Response(
        calibration=calibration,
        chip_rate_hz=float(chip_rate_hz),
        frequencies_hz=frequencies * chip_rate_hz,
        values=gains[:, None] * shapes * np.exp(-against),
        sigmas=np.where(known[:, None], np.sqrt(np.maximum(variances, 0)), np.nan),
        warnings=tuple(_warnings(guards, known, has_null, members)),
    )


def check_guards(plan: Plan) -> None:
    """Refuse a plan whose elements' responses would overlap."""
    if plan.elements > 1 and (nearest := int(spacings(plan).min())) < LEAST_SPACING:
        raise InputError(
            f"a response needs offsets at least {LEAST_SPACING} chips apart, and the plan has "
            f"{nearest}: use a plan that allows for the elements' delay spread"
        )


def _frequencies(fit: Fit, span_chips: float) -> FloatArray:
    """Even steps across the band in which the shared pulse is strong, in cycles a chip."""
    received = ndimage.maximum_filter1d(fit.noise.weights > 0, _BRIDGED_HARMONICS)
    received = ndimage.minimum_filter1d(received, _BRIDGED_HARMONICS)
    pulse = spectra.power(fit.pulse.spectrum()) * received
    strong = spectra.frequencies(fit.plan.length)[pulse >= _BAND_EDGE * pulse.max()]
    step = _COARSEST_STEP / max(1, math.ceil(_COARSEST_STEP * _POINTS_PER_TURN * span_chips))
    low, high = math.ceil(strong[0] / step), math.floor(strong[-1] / step)
    return np.round(np.arange(min(low, -3), max(high, 3) + 1) * step, 12)


def _other_variance(measurement: Measurement, has_far_echo: bool) -> FloatArray:
    """What each gain's variance holds besides the fit's own, over its power.

    An echo that may hide in its own element's direct path is part of the response, and no error.
    """
    assert measurement.noise is not None and measurement.verdict is not None
    fit = measurement.verdict.fit
    total = measurement.noise.diagonal / (spectra.power(measurement.gains) + 1e-300)
    noise = fit.covariance().diagonal + measurement.verdict.hidden * (not has_far_echo)
    return np.maximum(total - noise / (spectra.power(fit.gains) + 1e-300), 0)


def _null_level(values: ComplexArray) -> FloatArray:
    return np.median(np.abs(values), axis=1) / 10 ** (NULL_DB / 20)


def _members(calibration: Calibration, known: BoolArray, has_null: BoolArray) -> BoolArray:
    """The elements that make the reference. A null in one of them would be a peak in all others."""
    if calibration.reference != "mean":
        return np.arange(len(known)) == calibration.reference - 1
    ok = np.array(calibration.status) == "ok"
    return next(chosen for chosen in (ok & ~has_null, known & ~has_null, known) if chosen.any())


def _unwrapped(values: ComplexArray, frequencies: FloatArray) -> FloatArray:
    angles, carrier = np.angle(values), np.abs(frequencies).argmin()
    phases = np.unwrap(angles)
    return phases + (angles - phases)[:, [carrier]]


def _warnings(
    guards: Guards, known: BoolArray, has_null: BoolArray, members: BoolArray
) -> Iterator[str]:
    if has_null.any():
        yield f"the response of {name_elements(has_null)} has a null, over {NULL_DB:g} dB deep"
    if (has_null & members).any():
        yield "the reference's null is in every row: measure against the mean, or another element"
    if (guards.crowded & known).any():
        yield (
            f"some echoes are longer than the guard before or after "
            f"{name_elements(guards.crowded & known)}, whose sigmas across the band are widened "
            "for it: use a plan that allows for a longer delay spread"
        )
    if guards.has_far_echo:
        yield (
            "some echoes lie beyond their elements' guards, and are left out of the responses. If "
            "they are the array's own, use a plan that allows for a longer delay spread"
        )
