"""What `solve`, `capture` and `calibrate` share: from a measurement to a table and files.

A command calls `check_result_options` as soon as it knows the plan, so that a mistake in an option
costs no measurement. It then calls `calibration_from`, and last `deliver`.
"""

import os
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from arraycal.cli.geometry_options import add_geometry_options, geometry_from
from arraycal.cli.output import check_writable, emit, table
from arraycal.cli.values import add_decimal_option, finite, positive, reference
from arraycal.errors import InputError
from arraycal.numerals import number

if TYPE_CHECKING:
    from arraycal.arrays import ComplexArray
    from arraycal.beam.corrections import Corrections, Steps
    from arraycal.beam.equalisers import Equalisers
    from arraycal.codes.plan import Plan
    from arraycal.estimation.calibration import Calibration
    from arraycal.estimation.geometry import Geometry
    from arraycal.estimation.measurement import Measurement
    from arraycal.estimation.response import Response


def add_result_options(parser: ArgumentParser) -> None:
    """Add the options that the other functions here read."""
    add_geometry_options(parser)
    add = parser.add_argument_group("result").add_argument
    add(
        "--reference",
        type=reference,
        default=1,
        metavar="ELEMENT|mean",
        help="what to measure against (default 1); the mean has less noise",
    )
    add(
        "--applied-weights",
        type=Path,
        metavar="FILE",
        help="the beamformer's weights during the measurement, to divide out",
    )
    add_decimal_option(parser)
    add("--out", type=Path, metavar="FILE.json", help="store the result, for `arraycal compare`")
    add("--report", type=Path, metavar="FILE.html", help="write one page with plots and the beam")
    add = parser.add_argument_group("corrections (weights to multiply by)").add_argument
    add(
        "--corrections",
        type=Path,
        action="append",
        metavar="FILE",
        help="write them as .csv, .json, or .hex for $readmemh; may be repeated",
    )
    add("--word-width", type=int, default=16, metavar="BITS", help="of I and of Q (default 16)")
    add(
        "--max-boost-db",
        type=finite,
        metavar="DB",
        help="match no element further than this under the median one (default 15)",
    )
    add("--phase-step", type=positive, metavar="DEG", help="a phase shifter's, such as 5.625")
    add("--attenuator-step", type=positive, metavar="DB", help="an attenuator's, such as 0.5")
    add("--attenuator-range", type=positive, metavar="DB", help="its most, such as 31.5")


def check_result_options(arguments: Namespace, plan: "Plan") -> None:
    """Refuse now whatever `calibration_from` or `deliver` would refuse after the measurement."""
    from arraycal.beam.corrections import check_boost, check_word_width
    from arraycal.estimation.calibration import check_reference
    from arraycal.files.corrections_file import check_corrections_path

    check_reference(arguments.reference, plan.elements)
    known_from(arguments, plan.elements)
    _steps(arguments)
    check_word_width(arguments.word_width)
    check_boost(arguments.max_boost_db or 0.0)
    for path in arguments.corrections or ():
        check_corrections_path(path)
    _check_outputs(arguments)


def calibration_from(
    arguments: Namespace, measurement: "Measurement", applied_weights: "ComplexArray | None" = None
) -> "Calibration":
    """Remove what the options say is known, and measure against the chosen reference.

    `applied_weights` are weights that the command itself knows were in use, such as a board's.
    They are divided out together with those of `--applied-weights`.
    """
    from arraycal.estimation.calibration import assess

    geometry, weights = known_from(arguments, measurement.plan.elements)
    if applied_weights is not None:
        measurement = measurement.without(applied_weights)
    return assess(measurement, arguments.reference, geometry=geometry, applied_weights=weights)


def corrections_from(arguments: Namespace, calibration: "Calibration") -> "Corrections":
    """The corrections for `calibration`, limited and rounded as the options say."""
    from arraycal.beam.corrections import corrections

    return corrections(calibration, _steps(arguments), max_boost_db(arguments))


def max_boost_db(arguments: Namespace) -> float:
    """The option's value, or the library's default."""
    from arraycal.beam.corrections import MAX_BOOST_DB

    return MAX_BOOST_DB if arguments.max_boost_db is None else arguments.max_boost_db


def deliver(
    arguments: Namespace,
    calibration: "Calibration",
    notes: Sequence[str] = (),
    remaining: "Calibration | None" = None,
    *,
    response: "Response | None" = None,
    equalisers: "Equalisers | None" = None,
) -> None:
    """Write the files that the options ask for, and print the result, with `notes` for people.

    `remaining` is a second measurement, made with the corrections applied and not divided out.
    The report then shows the beam that it measured, in place of a predicted one. It also draws the
    `response` and the `equalisers`, whose own files the command has written.
    """
    from arraycal.files.corrections_file import save_corrections
    from arraycal.files.result_file import save_result

    lines = [result_table(calibration), *notes]
    if response is not None:
        calibration = replace(calibration, warnings=calibration.warnings + response.warnings)
    if equalisers is not None:
        calibration = replace(calibration, warnings=calibration.warnings + equalisers.warnings)
        details = {**calibration.details, "equalisers": equalisers.summary()}
        calibration = replace(calibration, details=details)
    if arguments.corrections or arguments.report:
        corrections = corrections_from(arguments, calibration)
        warnings = dict.fromkeys(calibration.warnings + corrections.warnings)
        calibration = replace(calibration, warnings=tuple(warnings))
        for path in arguments.corrections or ():
            save_corrections(calibration, corrections, path, arguments.word_width)
    if arguments.report:
        from arraycal.report.page import save_report

        save_report(
            calibration,
            corrections,
            arguments.report,
            remaining,
            response=response,
            equalisers=equalisers,
        )
    if arguments.out:
        save_result(calibration, arguments.out)
    lines += [f"wrote {path}" for path in _outputs(arguments)]
    emit(arguments, calibration.to_dict(), "\n".join(lines))


def result_table(calibration: "Calibration") -> str:
    """The plan, a row for each element, and what the rows are measured against."""
    rows = [
        (
            row["element"],
            row["offset"],
            number(row["gain_db"], 3),
            number(row["gain_sigma_db"], 3),
            number(row["phase_deg"], 2),
            number(row["phase_sigma_deg"], 2),
            row["status"],
        )
        for row in calibration.to_dict()["elements"]
    ]
    header = ("element", "offset", "gain dB", "sigma", "phase deg", "sigma", "status")
    heading, *body = table(header, rows).splitlines()
    if any(calibration.reason):
        heading += "  reason"
        body = [
            f"{row}  {why or ''}".rstrip()
            for row, why in zip(body, calibration.reason, strict=True)
        ]
    lines = [calibration.plan.describe(), heading, *body]
    lines.append(f"reference: {calibration.describe_reference()}")
    if calibration.geometry:
        lines.append(f"removed: {calibration.geometry.describe()}")
    return "\n".join(lines)


def element_notes(calibration: "Calibration") -> list[str]:
    """The range of the elements' delays, and which are off frequency, as far as that is known."""
    import numpy as np

    details = calibration.element_details
    notes, delays_ns = [], 1e9 * np.asarray(details.get("delay_s", ()), float)
    if np.isfinite(delays_ns).any():
        sigma_ns = 1e9 * np.nanmedian(details["delay_sigma_s"])
        early, late = np.nanargmin(delays_ns), np.nanargmax(delays_ns)
        notes.append(
            f"element delays from {delays_ns[early]:+.1f} ns (element {early + 1}) to "
            f"{delays_ns[late]:+.1f} ns (element {late + 1}), sigma {sigma_ns:.1f} ns each"
        )
    return notes + [
        f"element {element} is {offset_hz:+.1f} Hz from the other elements"
        for element, offset_hz in enumerate(details.get("frequency_offset_hz", ()), 1)
        if np.isfinite(offset_hz)
    ]


def known_from(
    arguments: Namespace, elements: int
) -> "tuple[Geometry | None, ComplexArray | None]":
    """The geometry and weights. They are kept, since a pipe can be read only once."""
    from arraycal.files.gains import read_gains

    if not hasattr(arguments, "_known"):
        path = arguments.applied_weights
        weights = None if path is None else read_gains(path, elements, decimal=arguments.decimal)
        arguments._known = geometry_from(arguments, elements), weights
    return arguments._known


def _steps(arguments: Namespace) -> "Steps":
    from arraycal.beam.corrections import Steps

    return Steps(
        phase_step_deg=arguments.phase_step,
        attenuator_step_db=arguments.attenuator_step,
        attenuator_range_db=arguments.attenuator_range,
    )


def _outputs(arguments: Namespace) -> list[Path]:
    repeated = (getattr(arguments, name, None) for name in ("corrections", "response", "equaliser"))
    paths = [path for paths in repeated for path in paths or ()]
    return [*paths, *filter(None, (arguments.report, arguments.out))]


def _check_outputs(arguments: Namespace) -> None:
    # New corrections may replace the applied ones: that is how one iterates.
    exempt = ("out", "report", "applied_weights")
    others = [
        v for name, v in vars(arguments).items() if isinstance(v, Path) and name not in exempt
    ]
    taken = {os.path.realpath(path) for path in others}
    for path in _outputs(arguments):
        if os.path.realpath(path) in taken:
            raise InputError(f"{path} is named twice, and would be overwritten: use another name")
        taken.add(os.path.realpath(path))
        check_writable(path)
