"""The names of raw sample types. They are SigMF's, such as `ci16_le`, with the usual synonyms."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from arraycal.errors import InputError

_NAME = re.compile(r"([cr])(f32|f64|[iu](?:8|16|32))(?:_([lb])e)?")
# As GNU Radio, UHD, SoapySDR and rtl_433 call them.
_SYNONYMS = {
    "cfile": "cf32",
    "fc32": "cf32",
    "fc64": "cf64",
    "cs32": "ci32",
    "cs16": "ci16",
    "sc16": "ci16",
    "cs8": "ci8",
    "sc8": "ci8",
}


def sample_type(name: str) -> tuple[np.dtype[Any], bool]:
    """The type of one component of a sample type, and whether samples are complex."""
    match = _NAME.fullmatch(_SYNONYMS.get(name.lower(), name.lower()))
    if match is None:
        raise InputError(
            f"{name!r} is not a sample format: use cf32, ci16, ci8 or cu8, or for real samples "
            "rf32, ri16, ri8 or ru8"
        )
    kind, number, order = match.groups()
    return np.dtype(f"{'>' if order == 'b' else '<'}{number[0]}{int(number[1:]) // 8}"), kind == "c"


def type_name(component: np.dtype[Any], is_complex: bool) -> str:
    """SigMF's name for samples of this type: the inverse of `sample_type`."""
    order = {"<": "_le", ">": "_be", "|": ""}[component.str[0]]
    return f"{'c' if is_complex else 'r'}{component.kind}{8 * component.itemsize}{order}"


def type_from_suffix(path: Path) -> str | None:
    """The raw sample type that a file's suffix names, if it names one."""
    suffix = path.suffix[1:].lower()
    return suffix if _NAME.fullmatch(suffix) else _SYNONYMS.get(suffix)
