"""Corrections as CSV, as JSON, and as words for `$readmemh`. Each file states its conventions."""

from pathlib import Path
from typing import Any

import numpy as np

from arraycal.beam.corrections import Corrections, weight_words
from arraycal.errors import InputError
from arraycal.estimation.calibration import Calibration
from arraycal.estimation.mismatch import wrap_degrees
from arraycal.files.atomic import StrPath, write_text
from arraycal.files.gains import CORRECTIONS_VERSION
from arraycal.json_values import plain, to_json

SUFFIXES = (".csv", ".json", ".hex", ".mem")
CONVENTION = "Multiply each element's signal by its weight i + jq; it replaces any earlier weight."
NUMBERING = "Elements are numbered from 1 in the order of the plan. A dead element has weight 0."
DESTINATION = (
    "Load these where they multiply the traffic: the generator's correction_i and correction_q,",
    "its `corrections` table on AXI, or your own beamformer's multipliers.",
    "Do not load them into the generator's weight_i and weight_q. Those multiply only the code, so",
    "a second calibration would look perfect while the beam stayed as it was.",
)


def check_corrections_path(path: StrPath) -> None:
    """Refuse a name that does not say which form to write."""
    if Path(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"cannot tell the form of {path}: end it in {', '.join(SUFFIXES)}")


def save_corrections(
    calibration: Calibration, corrections: Corrections, path: StrPath, word_width: int = 16
) -> None:
    """Write corrections, atomically, in the form that the suffix names.

    Args:
        calibration: The result that the corrections were made from.
        corrections: What to multiply each element's signal by.
        path: Ends in `.csv`, `.json`, or for `$readmemh` in `.hex` or `.mem`.
        word_width: Bits in each integer word. For a generator, this is its sample width.

    Raises:
        InputError: The suffix names no form, or the width is out of range.
    """
    check_corrections_path(path)
    rows = correction_rows(calibration, corrections, word_width)
    suffix = Path(path).suffix.lower()
    if suffix == ".json":
        lines = [to_json(_document(calibration, corrections, rows, word_width))]
    elif suffix == ".csv":
        lines = [f"# {line}" for line in _notes(corrections, word_width)]
        lines += [",".join(rows[0])]
        lines += [",".join("" if v is None else str(v) for v in row.values()) for row in rows]
    else:
        notes = _notes(corrections, word_width)[:4]
        notes.append(f"One line for each element: Q in the upper {word_width} bits and I below.")
        notes += DESTINATION
        lines = [f"// {line}" for line in notes] + [_packed(row, word_width) for row in rows]
    write_text(path, "\n".join(lines) + "\n")


def correction_rows(
    calibration: Calibration, corrections: Corrections, width: int = 16
) -> list[dict[str, Any]]:
    """Each element's correction as plain values, with words of `width` bits."""
    weights = np.where(corrections.weights != 0, corrections.weights, np.nan)
    words = weight_words(corrections.weights, width)
    columns = {
        "element": np.arange(1, len(weights) + 1),
        # Adding zero turns the -0.0 of rounding into 0.0.
        "i": corrections.weights.real.round(9) + 0.0,
        "q": corrections.weights.imag.round(9) + 0.0,
        "gain_db": (20 * np.log10(np.abs(weights))).round(6) + 0.0,
        "phase_deg": wrap_degrees(np.angle(weights, deg=True).round(6)).round(6) + 0.0,
        "word_i": words[:, 0],
        "word_q": words[:, 1],
    }
    for name, codes in (
        ("phase_code", corrections.phase_codes),
        ("attenuator_code", corrections.attenuator_codes),
    ):
        if codes is not None:
            # Code 0 is full power, which is the wrong thing to tell a dead element.
            columns[name] = np.ma.masked_array(codes, np.isnan(weights))
    listed = plain(columns | {"status": calibration.status})
    return [dict(zip(listed, row, strict=True)) for row in zip(*listed.values(), strict=True)]


def _notes(corrections: Corrections, width: int) -> list[str]:
    notes = [
        f"arraycal corrections: version {CORRECTIONS_VERSION}",
        CONVENTION,
        NUMBERING,
        f"Words are signed with {width} bits: {2 ** (width - 1) - 1} stands for a weight of 1.",
    ]
    if step := corrections.steps.phase_step_deg:
        notes.append(f"Each count of phase_code advances the phase by {step:g} degrees.")
    if step := corrections.steps.attenuator_step_db:
        notes.append(f"Each count of attenuator_code attenuates by {step:g} dB.")
    return notes


def _document(
    calibration: Calibration, corrections: Corrections, rows: list[dict[str, Any]], width: int
) -> dict[str, Any]:
    return {
        "format": "arraycal-corrections",
        "version": CORRECTIONS_VERSION,
        "convention": CONVENTION,
        "numbering": NUMBERING,
        "plan": calibration.plan.to_dict(),
        "reference": calibration.reference,
        "word_width": width,
        "phase_step_deg": corrections.steps.phase_step_deg,
        "attenuator_step_db": corrections.steps.attenuator_step_db,
        "elements": rows,
        "warnings": list(dict.fromkeys(calibration.warnings + corrections.warnings)),
    }


def _packed(row: dict[str, Any], width: int) -> str:
    word = (row["word_q"] % 2**width) << width | row["word_i"] % 2**width
    return f"{word:0{-(-width // 2)}x} // element {row['element']}"
