"""NumPy values as strict JSON, in which a value that does not exist is null."""

import json
import math
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any


def plain(value: Any) -> Any:
    """`value` with arrays as lists, paths as text, and NaN and infinity as None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return str(value) if isinstance(value, PurePath) else value


def to_json(value: Any) -> str:
    """`value` as JSON text."""
    return json.dumps(plain(value), indent=2, allow_nan=False)
