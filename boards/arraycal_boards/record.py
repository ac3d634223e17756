"""`build.json`: what a build directory holds, and what it was made from."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from arraycal.errors import InputError
from arraycal.files.atomic import write_text
from arraycal.json_values import to_json

RECORD = "build.json"
RECORD_VERSION = 1


def save_record(directory: Path, values: Mapping[str, Any]) -> None:
    """Write `values`, with the format's version and the digest of `values["bitstream"]`."""
    bitstream = values["bitstream"]
    digest = _sha256(directory / bitstream) if bitstream else None
    record = {"version": RECORD_VERSION, **values, "bitstream_sha256": digest}
    write_text(directory / RECORD, to_json(record) + "\n")


def load_record(directory: Path) -> dict[str, Any]:
    """Read the record of a build whose bitstream is there, exactly as the build left it."""
    path = directory / RECORD
    rebuild = f"run `arraycal build --board NAME --out {directory}`"
    try:
        record = json.loads(path.read_bytes())
        version = record["version"]
        if version != RECORD_VERSION:
            raise InputError(f"{path} has version {version!r}: upgrade arraycal, or {rebuild}")
        if record["bitstream"] is None:
            raise InputError(f"the build in {directory} made no bitstream: {rebuild} to see why")
        texts = [record[key] for key in ("board", "loader", "bitstream")]
        if not all(isinstance(text, str) for text in texts + record.setdefault("warnings", [])):
            raise TypeError
        digest = record["bitstream_sha256"]
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{directory} holds no finished build: {rebuild}") from None
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path} is not the record of a build: {rebuild}") from None
    bitstream = directory / record["bitstream"]
    if not bitstream.is_file() or _sha256(bitstream) != digest:
        raise InputError(f"{bitstream} is missing, or has changed since it was built: {rebuild}")
    return record


def _sha256(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
