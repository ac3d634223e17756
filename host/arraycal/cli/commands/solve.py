"""`arraycal solve`: zero-force peaks that were captured earlier."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from arraycal.cli.command import Command
from arraycal.cli.plan_options import add_plan_options, optional_plan
from arraycal.cli.result_options import (
    add_result_options,
    check_result_options,
    deliver,
    known_from,
)
from arraycal.cli.values import finite, positive
from arraycal.errors import InputError
from arraycal.numerals import number

if TYPE_CHECKING:
    from arraycal.estimation.calibration import Calibration
    from arraycal.estimation.captured import CapturedPeaks

LARGEST_NOISE = 1e100


def _configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "peaks",
        type=Path,
        metavar="PEAKS",
        help="a table of i,q with a row for each element (text, .xlsx, .npy, .mat), a Vivado ILA, "
        "ChipScope or SignalTap export, a VCD file, or a capture file, which holds its own plan",
    )
    add_plan_options(parser)
    group = parser.add_argument_group("capture and noise")
    add = group.add_argument
    add("--capture", choices=("sliding", "cyclic"), help="sets the sigmas only (default cyclic)")
    add("--periods", type=int, metavar="N", help="added into each peak (default 1)")
    add("--trials", type=int, metavar="N", help="the rows are N captures, one after another")
    add("--truth", type=Path, metavar="FILE", help="preset gains: report the trials' RMSE")
    add = group.add_mutually_exclusive_group().add_argument
    add("--snr-db", type=finite, metavar="DB", help="Ev/N0 of the median element, for sigmas")
    add("--noise-rms", type=positive, metavar="RMS", help="of a peak's I, or of its Q, for sigmas")
    add = parser.add_argument_group(
        "columns (a name, the end of one, or a number from 1; NAME[15:0] picks bits)"
    ).add_argument
    add("--i-column", metavar="COLUMN", help="the column of I")
    add("--q-column", metavar="COLUMN", help="the column of Q")
    add("--packed-column", metavar="COLUMN", help="I and Q are the halves of one word")
    add("--i-half", choices=("low", "high"), help="the half of that word which holds I")
    add(
        "--valid-column",
        action="append",
        metavar="COLUMN",
        help="1 in the rows that count, or none; may be repeated",
    )
    add("--last-column", metavar="COLUMN", help="1 at each capture's last peak, or none")
    add("--clock-column", metavar="SIGNAL", help="a VCD file's clock, where it has several")
    add(
        "--radix",
        choices=("hex", "signed", "unsigned", "binary", "octal"),
        help="where the file does not say",
    )
    add("--width", type=int, metavar="BITS", help="of I, and of Q, in two's complement")
    add("--variable", metavar="NAME", help="in a .mat or .npz file, or a workbook's sheet")
    add_result_options(parser)


def _run(arguments: Namespace) -> None:
    from arraycal.estimation.solving import solve
    from arraycal.files.gains import read_gains

    captured = _read(arguments)
    elements = captured.plan.elements
    check_result_options(arguments, captured.plan)
    geometry, weights = known_from(arguments, elements)
    truth = None
    if arguments.truth is not None:
        truth = read_gains(arguments.truth, elements, decimal=arguments.decimal)
    calibration = solve(
        _with_noise(captured, arguments),
        arguments.reference,
        geometry=geometry,
        applied_weights=weights,
        truth=truth,
    )
    deliver(arguments, calibration, _notes(calibration))


def _read(arguments: Namespace) -> "CapturedPeaks":
    from arraycal.files.analyser import PeakLayout
    from arraycal.files.peaks import read_peaks

    return read_peaks(
        arguments.peaks,
        optional_plan(arguments),
        capture=arguments.capture,
        periods=arguments.periods,
        trials=arguments.trials,
        repeated=arguments.truth is not None,
        layout=PeakLayout(
            i_column=arguments.i_column,
            q_column=arguments.q_column,
            packed_column=arguments.packed_column,
            i_half=arguments.i_half,
            valid_columns=tuple(arguments.valid_column or ()),
            last_column=arguments.last_column,
            clock_column=arguments.clock_column,
            radix=arguments.radix,
            width=arguments.width,
            variable=arguments.variable,
            decimal=arguments.decimal,
        ),
    )


def _with_noise(captured: "CapturedPeaks", arguments: Namespace) -> "CapturedPeaks":
    from arraycal.estimation.solving import with_snr

    if arguments.noise_rms is not None:
        if arguments.noise_rms > LARGEST_NOISE:
            raise InputError("--noise-rms is too large: give it in the units of the peaks")
        return replace(captured, peak_variance=2 * arguments.noise_rms**2)
    return captured if arguments.snr_db is None else with_snr(captured, arguments.snr_db)


def _notes(calibration: "Calibration") -> list[str]:
    import numpy as np

    details, notes = calibration.details, []
    if details.get("trials", 1) > 1:
        notes.append(f"the table is the average of {details['trials']} trials")
    if np.isnan(calibration.gain_sigma_db).all():
        notes.append(
            "the noise is unknown: for sigmas, give several trials, --snr-db or --noise-rms"
        )
    if "theory" in details:
        for label, values in (("against the truth", details), ("from noise", details["theory"])):
            gain, phase = number(values["gain_rmse_db"], 4), number(values["phase_rmse_deg"], 3)
            notes.append(f"RMSE of one trial {label}: {gain} dB, {phase} deg")
    return notes


COMMAND = Command(
    summary="Zero-force captured peaks into each element's gain and phase.",
    example=(
        "printf 'i,q\\n1000,20\\n-310,880\\n45,-1190\\n760,700\\n' > peaks.csv\n"
        "arraycal solve peaks.csv --length 63 --elements 4 --corrections corrections.csv"
    ),
    configure=_configure,
    run=_run,
)
