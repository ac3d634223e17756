"""`arraycal calibrate`: calibrate from a recording or a radio, with no synchronisation."""

import math
from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from arraycal.cli.band_options import add_band_options, band_from, check_band_options, save_band
from arraycal.cli.command import Command
from arraycal.cli.output import progress
from arraycal.cli.plan_options import add_plan_options, required_plan
from arraycal.cli.result_options import (
    add_result_options,
    calibration_from,
    check_result_options,
    deliver,
    element_notes,
)
from arraycal.cli.source_options import Reception, add_source_options, is_radio, receiving
from arraycal.cli.traffic_options import (
    add_traffic_options,
    check_traffic_options,
    traffic_details,
    traffic_notes,
    without_traffic,
)
from arraycal.cli.values import positive
from arraycal.errors import NoResultError
from arraycal.numerals import number

if TYPE_CHECKING:
    from arraycal.codes.plan import Plan
    from arraycal.estimation.measurement import Measurement

# A radio never ends by itself, so it is given a time: a fixed one, or a limit on the wait for an
# accuracy. The first grows for a slow code, to hold the periods that the receiver likes.
LISTENING_S = 1.0
LISTENING_PERIODS = 16
LONGEST_LISTENING_S = 60.0


def _configure(parser: ArgumentParser) -> None:
    add_source_options(
        parser, duration_help="use at most this much (for a radio 1, or 60 with --phase-rmse-deg)"
    )
    add_plan_options(parser)
    add = parser.add_argument_group("measurement").add_argument
    add("--phase-rmse-deg", type=positive, metavar="DEG", help="stop once it is this accurate")
    add(
        "--plot",
        type=Path,
        metavar="FILE.png",
        help="draw the delay profile, the carrier and what was left out",
    )
    add_traffic_options(parser)
    add_result_options(parser)
    add_band_options(parser)


def _run(arguments: Namespace) -> None:
    # Loading the receiver takes a second, for which a radio should not have to wait.
    import arraycal.receiver.measure  # noqa: F401

    plan = required_plan(arguments)
    check_result_options(arguments, plan)
    check_traffic_options(arguments)
    with (
        receiving(arguments, plan, _duration_s(arguments, plan)) as received,
        without_traffic(arguments, plan, received) as reception,
    ):
        check_band_options(arguments, plan, reception)
        measurement = _measure(arguments, plan, reception)
        warnings = (*measurement.warnings, *reception.warnings)
        details = {**measurement.details, **traffic_details(reception)}
        measurement = replace(measurement, warnings=warnings, details=details)
        calibration = calibration_from(arguments, measurement)
    band = band_from(arguments, measurement, reception)
    notes = [
        *_link_notes(measurement.details),
        *traffic_notes(details),
        *element_notes(calibration),
        *save_band(arguments, band),
    ]
    if reception.is_if_inferred:
        notes.append(f"the file is centred on {reception.centre_hz:.10g} Hz")
    notes += [f"wrote {path}" for path in (arguments.plot, arguments.record) if path]
    deliver(arguments, calibration, notes, response=band.response, equalisers=band.equalisers)


def _duration_s(arguments: Namespace, plan: "Plan") -> float | None:
    if arguments.duration is not None or not is_radio(arguments):
        return arguments.duration
    usual_s = LONGEST_LISTENING_S if arguments.phase_rmse_deg else LISTENING_S
    return max(usual_s, LISTENING_PERIODS * plan.length / (arguments.chip_rate or math.inf))


def _measure(arguments: Namespace, plan: "Plan", reception: Reception) -> "Measurement":
    from arraycal.receiver.measure import measure_recording

    def measure(reception: Reception) -> "Measurement":
        return measure_recording(
            reception.source,
            plan,
            reception.chip_rate_hz,
            phase_rmse_deg=arguments.phase_rmse_deg,
            plot=arguments.plot,
            progress=progress,
            **reception.receiver_options(arguments),
        )

    try:
        return measure(reception)
    except NoResultError:
        if not reception.is_if_inferred or arguments.record:
            raise
        # A carrier that is only near enough for the geometry gives a wrong IF.
        with suppress(NoResultError):
            measurement = measure(replace(reception, if_frequency_hz=0.0))
            warning = "the signal lies at the file's centre frequency, and not at --carrier"
            return replace(measurement, warnings=(*measurement.warnings, warning))
        raise


def _link_notes(details: Mapping[str, Any]) -> list[str]:
    link = [
        f"{name} {number(details[key], digits)} {unit}"
        for name, key, digits, unit in (
            ("carrier offset", "frequency_offset_hz", 2, "Hz"),
            ("drift", "frequency_drift_hz_per_s", 1, "Hz/s"),
            ("clock error", "clock_error_ppm", 1, "ppm"),
        )
        if details[key] is not None
    ]
    return [
        f"{details['periods']:,} periods, median Ev/N0 {number(details['snr_db'], 1)} dB, "
        f"code delay {number(details['code_delay_s'] * 1e6, 3)} us",
        ", ".join(link),
    ]


COMMAND = Command(
    summary="Calibrate from an SDR or its recording, with no synchronisation",
    example=(
        "arraycal waveform --length 127 --elements 16 --stride 6 --impaired --out probe.sigmf\n"
        "arraycal calibrate probe.sigmf --length 127 --elements 16 --stride 6 --chip-rate 100e3"
    ),
    configure=_configure,
    run=_run,
)
