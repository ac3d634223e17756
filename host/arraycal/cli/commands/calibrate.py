"""`arraycal calibrate`: calibrate from a recording that has no synchronisation."""

from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from arraycal.cli.command import Command
from arraycal.cli.output import progress
from arraycal.cli.plan_options import add_plan_options, required_plan
from arraycal.cli.result_options import (
    add_result_options,
    calibration_from,
    check_result_options,
    deliver,
)
from arraycal.cli.values import finite, positive
from arraycal.numerals import number

if TYPE_CHECKING:
    from arraycal.estimation.measurement import Measurement


def _configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "recording",
        type=Path,
        metavar="RECORDING",
        help="SigMF (either file, or an archive), .wav, .npy, or raw samples",
    )
    add_plan_options(parser)
    add = parser.add_argument_group("recording").add_argument
    add("--chip-rate", type=positive, required=True, metavar="HZ", help="the transmitter's")
    add("--sample-rate", type=positive, metavar="HZ", help="where the file does not state it")
    add("--format", metavar="TYPE", help="of raw samples: cf32, ci16, ci8, cu8, rf32, ri16, ...")
    add("--channel", type=int, metavar="N", help="from 1, where there are several")
    add(
        "--if-frequency",
        type=finite,
        default=0.0,
        metavar="HZ",
        help="the carrier less the frequency that the radio was tuned to (default 0)",
    )
    add(
        "--search-hz",
        type=finite,
        metavar="HZ",
        help="how far the carrier may be off, either way (default 16 cycles a period)",
    )
    add(
        "--conjugate",
        action="store_true",
        help="the spectrum is mirrored: I and Q swapped, or a high-side oscillator",
    )
    add("--start", type=finite, default=0.0, metavar="SECONDS", help="skip this much")
    add("--duration", type=positive, metavar="SECONDS", help="use at most this much")
    add("--plot", type=Path, metavar="FILE.png", help="draw the delay profile and carrier phase")
    add_result_options(parser)


def _run(arguments: Namespace) -> None:
    from arraycal.files.recordings.formats import open_recording
    from arraycal.receiver.measure import measure_recording

    plan = required_plan(arguments)
    check_result_options(arguments, plan)
    recording = open_recording(
        arguments.recording,
        sample_rate_hz=arguments.sample_rate,
        format=arguments.format,
        channel=arguments.channel,
        decimal=arguments.decimal,
    )
    measurement = measure_recording(
        recording.section(arguments.start, arguments.duration),
        plan,
        arguments.chip_rate,
        if_frequency_hz=arguments.if_frequency,
        search_hz=arguments.search_hz,
        conjugate=arguments.conjugate,
        plot=arguments.plot,
        progress=progress,
    )
    notes = [*_link_notes(measurement.details), *_delay_notes(measurement)]
    if arguments.plot:
        notes.append(f"wrote {arguments.plot}")
    deliver(arguments, calibration_from(arguments, measurement), notes)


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


def _delay_notes(measurement: "Measurement") -> list[str]:
    import numpy as np

    delays_ns = 1e9 * measurement.element_details["delay_s"]
    if np.isnan(delays_ns).all():
        return []
    sigma_ns = 1e9 * np.nanmedian(measurement.element_details["delay_sigma_s"])
    early, late = np.nanargmin(delays_ns), np.nanargmax(delays_ns)
    return [
        f"element delays from {delays_ns[early]:+.1f} ns (element {early + 1}) to "
        f"{delays_ns[late]:+.1f} ns (element {late + 1}), sigma {sigma_ns:.1f} ns each"
    ]


COMMAND = Command(
    summary="Calibrate from an SDR recording, with no synchronisation",
    example=(
        "arraycal waveform --length 127 --elements 16 --stride 6 --impaired --out probe.sigmf\n"
        "arraycal calibrate probe.sigmf --length 127 --elements 16 --stride 6 --chip-rate 100e3"
    ),
    configure=_configure,
    run=_run,
)
