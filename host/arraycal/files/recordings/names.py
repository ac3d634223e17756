"""The settings that recorders put in a file's name."""

import re
from pathlib import Path
from typing import NamedTuple

from arraycal.files.recordings.sample_types import type_from_suffix

_NUMBER = r"(?<![a-z\d.])(\d{1,12}(?:\.\d{1,9})?)"
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_GQRX = re.compile(r"gqrx_\d+_\d+_(\d{1,12})_(\d{1,12})_fc(?![a-z\d])")
_RTL_433 = re.compile(rf"_{_NUMBER}m_{_NUMBER}k\.\w+$")
_RATE = re.compile(rf"{_NUMBER}([kmg]?)sps(?![a-z])")
_FREQUENCY = re.compile(rf"{_NUMBER}([kmg]?)hz(?![a-z])")


class Named(NamedTuple):
    """What a name states. None stands for what it does not."""

    format: str | None
    sample_rate_hz: float | None
    centre_hz: float | None


def read_name(path: Path) -> Named:
    """The settings in a name from Gqrx or rtl_433, or in parts like `2.4Msps` and `437500kHz`."""
    name, format = path.name.lower(), type_from_suffix(path)
    if found := _GQRX.search(name):
        return Named(format or "cf32", float(found[2]), float(found[1]))
    if found := _RTL_433.search(name):
        return Named(format, 1e3 * float(found[2]), 1e6 * float(found[1]))
    return Named(format, _only(_RATE, name), _only(_FREQUENCY, name))


def _only(pattern: re.Pattern[str], name: str) -> float | None:
    values = [float(number) * _PREFIXES[prefix] for number, prefix in pattern.findall(name)]
    return values[0] if len(values) == 1 else None
