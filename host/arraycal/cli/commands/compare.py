"""`arraycal compare`: the drift between two results."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from arraycal.cli.command import Command
from arraycal.cli.output import emit, table
from arraycal.cli.values import positive
from arraycal.numerals import number


def _configure(parser: ArgumentParser) -> None:
    parser.add_argument("before", type=Path, metavar="BEFORE.json", help="from --out or --json")
    parser.add_argument("after", type=Path, metavar="AFTER.json", help="the later result")
    parser.add_argument(
        "--false-alarm",
        type=positive,
        default=0.01,
        metavar="P",
        help="the chance of flagging any element of an unchanged array (default 0.01)",
    )


def _run(arguments: Namespace) -> None:
    from arraycal.estimation.drift import compare
    from arraycal.files.result_file import load_result

    before, after = load_result(arguments.before), load_result(arguments.after)
    values = compare(before, after, arguments.false_alarm).to_dict()
    rows = [
        (
            row["element"],
            number(row["gain_db"], 3),
            number(row["gain_sigma_db"], 3),
            number(row["phase_deg"], 2),
            number(row["phase_sigma_deg"], 2),
            _verdict(row),
        )
        for row in values["elements"]
    ]
    flags = [row["exceeds_noise"] for row in values["elements"] if row["exceeds_noise"] is not None]
    reference = "the array" if values["reference"] == "mean" else f"element {values['reference']}"
    lines = [
        f"{arguments.after} less {arguments.before}, against {reference}",
        table(("element", "gain dB", "sigma", "phase deg", "sigma", "change"), rows),
        f"RMS drift: {values['gain_rms_db']:.3f} dB, {values['phase_rms_deg']:.2f} deg",
    ]
    if flags:
        threshold = values["threshold_sigma"]
        lines.append(f"{sum(flags)} of {len(flags)} exceed the noise ({threshold:.1f} sigma)")
    emit(arguments, values, "\n".join(lines))


def _verdict(row: dict[str, Any]) -> str:
    words = {True: ["exceeds noise"], False: [], None: []}[row["exceeds_noise"]]
    if row["status"] != row["status_before"]:
        words.append(f"{row['status_before']} to {row['status']}")
    elif row["status"] == "dead":
        words.append("dead")
    return ", ".join(words) or "-"


COMMAND = Command(
    summary="Show the drift between two results, and which changes exceed the noise.",
    example=(
        "printf 'i,q\\n1000,20\\n-310,880\\n760,700\\n' > monday.csv\n"
        "printf 'i,q\\n1003,17\\n-400,845\\n757,704\\n' > friday.csv\n"
        "arraycal solve monday.csv --length 63 --elements 3 --snr-db 45 --out monday.json\n"
        "arraycal solve friday.csv --length 63 --elements 3 --snr-db 45 --out friday.json\n"
        "arraycal compare monday.json friday.json"
    ),
    configure=_configure,
    run=_run,
)
