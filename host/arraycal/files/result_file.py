"""Results as versioned JSON: what `--out` stores, `--json` prints and `compare` reads."""

from typing import Any, get_args

import numpy as np

from arraycal.arrays import FloatArray
from arraycal.errors import InputError
from arraycal.estimation.calibration import RESULT_VERSION, Calibration, check_reference
from arraycal.estimation.status import REASONS, Status, status_of
from arraycal.files.atomic import StrPath, write_text
from arraycal.files.documents import document, from_pairs, text_list
from arraycal.files.plan_file import plan_from_values
from arraycal.files.text import read_bytes
from arraycal.json_values import to_json

_NUMBERS = ("gain_db", "phase_deg", "gain_sigma_db", "phase_sigma_deg")
_ROW = ("element", "offset", "peak", *_NUMBERS, "status", "reason")
_FRAME = ("format", "version", "plan", "reference", "elements", "warnings")


def save_result(calibration: Calibration, path: StrPath) -> None:
    """Write a calibration as JSON, atomically.

    Args:
        calibration: The result.
        path: The file to write.

    Raises:
        InputError: The file cannot be written.
    """
    write_text(path, to_json(calibration.to_dict()) + "\n")


def load_result(path: StrPath) -> Calibration:
    """Read a result. Its further top-level keys, the geometry's among them, become `details`.

    Args:
        path: A JSON file from `save_result`, or the stored output of a command.

    Returns:
        The calibration.

    Raises:
        InputError: The file cannot be read, is not a result, or is of a newer version.
    """
    with document(read_bytes(path), str(path), "result", RESULT_VERSION) as values:
        plan = plan_from_values(values["plan"])
        rows = sorted(values["elements"], key=lambda row: row["element"])
        if [row["element"] for row in rows] != list(range(1, plan.elements + 1)):
            raise InputError(f"it must list elements 1 to {plan.elements}, as its plan does")
        check_reference(values["reference"], plan.elements)
        numbers = {key: _numbers(rows, key) for key in _NUMBERS}
        for row in rows:
            has_values = row["gain_db"] is not None and row["phase_deg"] is not None
            if row["status"] not in get_args(Status) or has_values == (row["status"] == "dead"):
                raise InputError(f"the status of element {row['element']} does not fit its values")
            reason = row.get("reason")
            if reason is not None and (reason not in REASONS or status_of(reason) != row["status"]):
                raise InputError(f"the reason of element {row['element']} does not fit its status")
        return Calibration(
            plan=plan,
            reference=values["reference"],
            peaks=from_pairs([row["peak"] for row in rows], "peaks"),
            status=tuple(row["status"] for row in rows),
            reason=tuple(row.get("reason") for row in rows),
            warnings=text_list(values.get("warnings", []), "warnings"),
            details={key: value for key, value in values.items() if key not in _FRAME},
            element_details={key: _details(rows, key) for key in rows[0] if key not in _ROW},
            gain_db=numbers["gain_db"],
            phase_deg=numbers["phase_deg"],
            gain_sigma_db=numbers["gain_sigma_db"],
            phase_sigma_deg=numbers["phase_sigma_deg"],
        )


def _details(rows: list[dict[str, Any]], key: str) -> FloatArray | list[Any]:
    values = [row.get(key) for row in rows]
    is_numeric = all(value is None or type(value) is float for value in values)
    return np.array(values, dtype=np.float64) if is_numeric else values


def _numbers(rows: list[dict[str, Any]], key: str) -> FloatArray:
    for row in rows:
        if row[key] is not None and not (type(row[key]) in (int, float) and abs(row[key]) < 1e9):
            raise InputError(f"{key} of element {row['element']} must be a number or null")
    return np.array([row[key] for row in rows], dtype=np.float64)
