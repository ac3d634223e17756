"""Raw peaks stored with their plan, so that they cannot be solved with the wrong one."""

import json

from arraycal.errors import InputError
from arraycal.estimation.captured import CapturedPeaks
from arraycal.files.atomic import StrPath, write_text
from arraycal.files.documents import document, from_pairs, text_list, to_pairs
from arraycal.files.plan_file import plan_from_values
from arraycal.files.text import MAX_TEXT_BYTES, MIB, read_bytes
from arraycal.json_values import plain

CAPTURE_VERSION = 1


def save_capture(captured: CapturedPeaks, path: StrPath) -> None:
    """Write captured peaks as JSON, atomically, with a line for each trial.

    Args:
        captured: The peaks and their plan.
        path: The file to write.

    Raises:
        InputError: The file cannot be written, or would be too large to be read again.
    """
    weights = captured.applied_weights
    values = {
        "format": "arraycal-capture",
        "version": CAPTURE_VERSION,
        "plan": captured.plan.to_dict(),
        "capture": captured.capture,
        "periods": captured.periods,
        "peak_variance": captured.peak_variance,
        "applied_weights": None if weights is None else to_pairs(weights),
        "warnings": captured.warnings,
    }
    head = "".join(f'  "{key}": {json.dumps(value)},\n' for key, value in plain(values).items())
    trials = ",\n".join(f"    {json.dumps(trial)}" for trial in to_pairs(captured.peaks))
    text = f'{{\n{head}  "peaks": [\n{trials}\n  ]\n}}\n'
    if len(text) > MAX_TEXT_BYTES:
        raise InputError(
            f"{path} would pass the limit of {MAX_TEXT_BYTES // MIB} MiB: save fewer trials"
        )
    write_text(path, text)


def load_capture(path: StrPath) -> CapturedPeaks:
    """Read a file that `save_capture` wrote.

    Args:
        path: The JSON file.

    Returns:
        The peaks and their plan, for `solve`.

    Raises:
        InputError: The file cannot be read, is not a capture, or is of a newer version.
    """
    return parse_capture(read_bytes(path), str(path))


def parse_capture(data: bytes, source: str) -> CapturedPeaks:
    """The capture in `data`, which came from the file `source`."""
    with document(data, source, "capture", CAPTURE_VERSION) as values:
        weights = values.get("applied_weights")
        return CapturedPeaks(
            plan=plan_from_values(values["plan"]),
            peaks=from_pairs(values["peaks"], "peaks"),
            capture=values["capture"],
            periods=values["periods"],
            peak_variance=values.get("peak_variance"),
            applied_weights=None if weights is None else from_pairs(weights, "applied weights"),
            warnings=text_list(values.get("warnings", []), "warnings"),
        )
