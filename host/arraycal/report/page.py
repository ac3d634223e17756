"""Writes the report: one HTML file, with its pictures inside and no scripts."""

import base64
import io
from importlib.metadata import version
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from arraycal.beam.comparison import compare_beams
from arraycal.beam.corrections import Corrections
from arraycal.beam.equalisers import Equalisers
from arraycal.beam.pattern import MAX_BEAM_ELEMENTS
from arraycal.estimation.calibration import Calibration, mean_phase
from arraycal.estimation.geometry import SPEED_OF_LIGHT_M_S, Geometry, grid_positions
from arraycal.estimation.measurement import name_elements
from arraycal.estimation.mismatch import wrap_degrees
from arraycal.estimation.response import Response
from arraycal.estimation.status import unsteady
from arraycal.files.atomic import StrPath, write_text
from arraycal.files.corrections_file import correction_rows
from arraycal.numerals import number
from arraycal.report.band import response_figure
from arraycal.report.plots import aperture_figure, axis_names, beam_figure, mismatch_figure

DOTS_PER_INCH = 130


def save_report(
    calibration: Calibration,
    corrections: Corrections,
    path: StrPath,
    remaining: Calibration | None = None,
    *,
    response: Response | None = None,
    equalisers: Equalisers | None = None,
) -> None:
    """Write one HTML page with the table, its plots and the beam, atomically.

    Args:
        calibration: The result to show.
        corrections: The weights that were made from it.
        path: Where to write.
        remaining: A second measurement, made with the corrections applied.
        response: From `measure_response`, to draw each element across the band.
        equalisers: From `design_equalisers`, to draw what they leave of that response.
        calibration: The result. The beam is drawn if it has a geometry.
        corrections: The weights that were made from it.
        path: The file to write.
        remaining: A second measurement, made with the corrections applied.

    Raises:
        InputError: The file cannot be written.
        InputError: The file cannot be written.
    """
    result, weights = calibration.to_dict(), correction_rows(calibration, corrections)
    environment = Environment(
        loader=PackageLoader("arraycal.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = number
    page = environment.get_template("report.html").render(
        release=version("arraycal"),
        calibration=calibration,
        rows=zip(result["elements"], weights, strict=True),
        facts=[(key, result[key]) for key in calibration.details if _is_scalar(result[key])],
        warnings=dict.fromkeys(calibration.warnings + corrections.warnings),
        named={
            status: name_elements(np.array(calibration.status) == status)
            for status in ("dead", "weak")
            if status in calibration.status
        },
        spread=_spread(calibration),
        spread_after=remaining and _spread(remaining),
        back_off_db=-np.median([row["gain_db"] for row in weights if row["gain_db"] is not None]),
        has_sigmas=bool(np.isfinite(calibration.gain_sigma_db).any()),
        mismatch_image=_embedded(mismatch_figure(calibration)),
        response_image=response and _embedded(response_figure(response, equalisers)),
        equalisers=equalisers and equalisers.summary(),
        most_elements=MAX_BEAM_ELEMENTS,
        **_array_sections(calibration, corrections, remaining),
    )
    write_text(path, page)


def _array_sections(
    calibration: Calibration, corrections: Corrections, remaining: Calibration | None
) -> dict[str, Any]:
    elements = calibration.plan.elements
    # Without positions, a half-wave line still shows how much the mismatches matter.
    geometry = calibration.geometry or Geometry(
        grid_positions(elements, 1, 0.5), SPEED_OF_LIGHT_M_S, elevation_deg=90
    )
    unit = "m" if calibration.geometry else "wavelengths"
    if elements > MAX_BEAM_ELEMENTS:
        figure = aperture_figure(
            calibration, geometry.positions_m[:, :2], [f"x ({unit})", f"y ({unit})"]
        )
        return {"aperture_image": _embedded(figure), "beam": None}
    comparison = compare_beams(geometry, calibration, corrections, remaining)
    aperture = comparison.aperture
    labels = [f"toward {name} ({unit})" for name in axis_names(aperture)]
    places = aperture.coordinates[:, :2] * geometry.wavelength_m
    reach = min(axis[-1] for axis in aperture.sines if len(axis) > 1)
    return {
        "aperture_image": _embedded(aperture_figure(calibration, places, labels)),
        "beam": {
            "image": _embedded(beam_figure(comparison)),
            "figures": comparison.to_dict(),
            "is_measured": comparison.after_is_measured,
            "reach_deg": np.degrees(np.arcsin(reach)) if reach < 1 else None,
        },
    }


def _spread(calibration: Calibration) -> tuple[float, float]:
    """The RMS gain and phase about the array's own mean, whatever the reference."""
    live = np.isfinite(calibration.gain_db) & ~unsteady(calibration.reason)
    phase_deg = calibration.phase_deg[live]
    return calibration.gain_db[live].std(), wrap_degrees(phase_deg - mean_phase(phase_deg)).std()


def _is_scalar(value: Any) -> bool:
    return isinstance(value, str | int | float)


def _embedded(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=DOTS_PER_INCH, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
