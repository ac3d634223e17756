"""The options of `calibrate` that ask for each element's response, and for its equaliser."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from arraycal.cli.result_options import known_from, max_boost_db
from arraycal.cli.values import positive
from arraycal.errors import InputError
from arraycal.numerals import number

if TYPE_CHECKING:
    from arraycal.beam.equalisers import Equalisers
    from arraycal.cli.source_options import Reception
    from arraycal.codes.plan import Plan
    from arraycal.estimation.measurement import Measurement
    from arraycal.estimation.response import Response


class Band(NamedTuple):
    """What the options asked for. The equalisers need the response, but not the reverse."""

    response: "Response | None" = None
    equalisers: "Equalisers | None" = None


def add_band_options(parser: ArgumentParser) -> None:
    """Add the options that the other functions here read."""
    add = parser.add_argument_group("across the band (--report then draws it)").add_argument
    add(
        "--response",
        type=Path,
        action="append",
        metavar="FILE",
        help="write each element's gain and phase against frequency, as .csv or .json",
    )
    add(
        "--equaliser",
        type=Path,
        action="append",
        metavar="FILE",
        help="write an FIR filter for each element that makes all alike, as .npy, .csv, .json, or "
        ".hex for $readmemh; may be repeated",
    )
    add("--equaliser-taps", type=int, metavar="N", help="default: the fewest that serve, to 255")
    add("--equaliser-rate", type=positive, metavar="HZ", help="default: the source's sample rate")


def check_band_options(arguments: Namespace, plan: "Plan", reception: "Reception") -> None:
    """Refuse now whatever `band_from` or `save_band` would refuse after the measurement."""
    for name in ("taps", "rate"):
        if not arguments.equaliser and getattr(arguments, f"equaliser_{name}") is not None:
            raise InputError(f"--equaliser-{name} describes the filters: add --equaliser FILE")
    if not (arguments.response or arguments.equaliser):
        return
    from arraycal.beam.equalisers import check_design
    from arraycal.estimation.response import check_guards
    from arraycal.files.equaliser_file import check_equaliser_path
    from arraycal.files.response_file import check_response_path

    check_guards(plan)
    for path in arguments.response or ():
        check_response_path(path)
    for path in arguments.equaliser or ():
        check_equaliser_path(path)
        check_design(
            reception.chip_rate_hz, _rate_hz(arguments, reception), arguments.equaliser_taps
        )


def band_from(arguments: Namespace, measurement: "Measurement", reception: "Reception") -> Band:
    """The response and the equalisers, as far as they are asked for."""
    if not (arguments.response or arguments.equaliser):
        return Band()
    from arraycal.beam.equalisers import design_equalisers
    from arraycal.estimation.response import measure_response

    geometry, weights = known_from(arguments, measurement.plan.elements)
    response = measure_response(
        measurement,
        reception.chip_rate_hz,
        arguments.reference,
        geometry=geometry,
        applied_weights=weights,
    )
    if not arguments.equaliser:
        return Band(response)
    equalisers = design_equalisers(
        response,
        _rate_hz(arguments, reception),
        arguments.equaliser_taps,
        max_boost_db=max_boost_db(arguments),
    )
    return Band(response, equalisers)


def save_band(arguments: Namespace, band: Band) -> list[str]:
    """Write the files, and return the lines that describe them."""
    response, equalisers = band
    if response is None:
        return []
    from arraycal.files.equaliser_file import save_equalisers
    from arraycal.files.response_file import save_response

    for path in arguments.response or ():
        save_response(response, path)
    hertz = response.frequencies_hz
    notes = [f"response at {len(hertz):,} frequencies, from {hertz[0]:+.6g} to {hertz[-1]:+.6g} Hz"]
    if equalisers is not None:
        for path in arguments.equaliser:
            save_equalisers(equalisers, path, arguments.word_width)
        facts = equalisers.summary()
        notes.append(
            f"equalisers of {facts['tap_count']:,} taps at {facts['sample_rate_hz']:.10g} Hz, "
            f"latency {facts['latency_samples']:,} samples, design error "
            f"{number(facts['gain_error_db'], 3)} dB and {number(facts['phase_error_deg'], 2)} deg"
        )
    return notes


def _rate_hz(arguments: Namespace, reception: "Reception") -> float:
    return arguments.equaliser_rate or reception.source.sample_rate_hz
