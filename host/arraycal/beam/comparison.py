"""The beam of a calibrated array: ideal, before the corrections, and after them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from arraycal.arrays import ComplexArray
from arraycal.beam.corrections import Corrections
from arraycal.beam.pattern import Aperture, Beam
from arraycal.estimation.calibration import Calibration
from arraycal.estimation.geometry import Geometry
from arraycal.json_values import plain


@dataclass(frozen=True, eq=False)
class BeamComparison:
    """Three broadside beams of one aperture.

    Attributes:
        aperture: The array in its own frame.
        beams: `ideal` (every element alike, none dead), `before` and `after`.
        after_is_measured: Whether `after` comes from a second measurement, or is predicted.
    """

    aperture: Aperture
    beams: dict[str, Beam]
    after_is_measured: bool

    def to_dict(self) -> dict[str, Any]:
        """Each beam's figures. The gain loss is the directivity lost against the ideal beam."""
        return plain(
            {
                name: {
                    "directivity_dbi": beam.directivity_dbi,
                    "gain_loss_db": self.beams["ideal"].directivity_dbi - beam.directivity_dbi,
                    "pointing_error_deg": beam.pointing_error_deg,
                    "sidelobe_db": beam.sidelobe_db,
                }
                for name, beam in self.beams.items()
            }
        )


def compare_beams(
    geometry: Geometry,
    calibration: Calibration,
    corrections: Corrections,
    remaining: Calibration | None = None,
) -> BeamComparison:
    """The beams of the array that `calibration` measured.

    Args:
        geometry: The elements' positions and the carrier.
        calibration: The array before it was corrected.
        corrections: The weights that were made from `calibration`.
        remaining: A second measurement, with the corrections applied. Without it the beam after is
            predicted: it has the rounding, the limits and the dead elements, but not the
            measurement's own errors.

    Returns:
        The ideal beam, and those before and after the corrections.
    """
    aperture = Aperture.of(geometry)
    before = _excitation(calibration)
    after = before * corrections.weights if remaining is None else _excitation(remaining)
    excitations = {"ideal": np.ones(len(before)), "before": before, "after": after}
    beams = {name: aperture.beam(values) for name, values in excitations.items()}
    return BeamComparison(aperture, beams, remaining is not None)


def _excitation(calibration: Calibration) -> ComplexArray:
    phasors: ComplexArray = np.exp(1j * np.radians(calibration.phase_deg))
    return np.nan_to_num(10 ** (calibration.gain_db / 20) * phasors)
