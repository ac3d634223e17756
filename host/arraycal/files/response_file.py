"""Responses across the band as CSV and as JSON. Each file states its conventions."""

from pathlib import Path

from arraycal.errors import InputError
from arraycal.estimation.response import RESPONSE_VERSION, Response
from arraycal.files.atomic import StrPath, write_text
from arraycal.json_values import to_json

SUFFIXES = (".csv", ".json")
_COLUMNS = ("gain_db", "phase_deg", "gain_sigma_db", "phase_sigma_deg")


def check_response_path(path: StrPath) -> None:
    """Refuse a name that does not say which form to write."""
    if Path(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"cannot tell the form of {path}: end it in {' or '.join(SUFFIXES)}")


def save_response(response: Response, path: StrPath) -> None:
    """Write a response, atomically, in the form that the suffix names.

    Args:
        response: From `measure_response`.
        path: Ends in `.csv`, for a row for each element and frequency, or in `.json`.

    Raises:
        InputError: The suffix names no form, or the file cannot be written.
    """
    check_response_path(path)
    values = response.to_dict()
    if Path(path).suffix.lower() == ".json":
        write_text(path, to_json(values) + "\n")
        return
    lines = [
        f"# arraycal response: version {RESPONSE_VERSION}",
        f"# Each element against {response.calibration.describe_reference()}.",
        "# Frequencies are from the carrier. Phases are unwrapped from there.",
        ",".join(("element", "frequency_hz", *_COLUMNS, "status")),
    ]
    for row in values["elements"]:
        for hertz, *cells in zip(values["frequencies_hz"], *map(row.get, _COLUMNS), strict=True):
            numbers = ",".join("" if cell is None else str(cell) for cell in cells)
            lines.append(f"{row['element']},{hertz:.12g},{numbers},{row['status']}")
    write_text(path, "\n".join(lines) + "\n")
