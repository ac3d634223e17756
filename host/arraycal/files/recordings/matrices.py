"""Recordings kept as arrays: `.npy`, `.npz`, and MAT-files such as a Keysight 89600's."""

import io
import re
import weakref
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arraycal.errors import InputError
from arraycal.files.recordings.contents import Contents
from arraycal.files.tables.binary import MAX_BINARY_BYTES, load_npz, mat_as_npz
from arraycal.files.tables.names import meaning
from arraycal.files.tables.table import shortlist
from arraycal.files.text import read_bytes

# Names are compared in lower case, with nothing but their letters and digits.
_RATE = re.compile(r"fs|(?:samp|sample|sampling)(?:rate|freq|frequency)(?:hz)?")
_STEP = re.compile(r"xdelta")
_CENTRE = re.compile(r"fc|inputcenter|cent(?:er|re)(?:freq|frequency)?(?:hz)?")
_CHIP_RATE = re.compile(r"chiprate(?:hz)?")
_USUAL_NAMES = ("samples", "iq", "y", "data")


def read_npy(path: Path) -> Contents:
    """An array of any size. Each read maps it anew, so that no page stays in memory."""
    with path.open("rb") as file:
        np.lib.format.read_magic(file)
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    layout = array.dtype, "r", array.offset, array.shape, "F" if np.isfortran(array) else "C"
    file = path.open("rb")
    contents = from_array(lambda: np.memmap(file, *layout), str(path))  # type: ignore[call-overload]
    weakref.finalize(contents.fetch, file.close)
    return contents


def read_variables(path: Path) -> Contents:
    """The samples among the variables of a `.mat` or `.npz` file, and the settings beside them."""
    data, source = read_bytes(path, MAX_BINARY_BYTES), str(path)
    if path.suffix.lower() == ".mat":
        data = mat_as_npz(data, source, "samples")
    variables = load_npz(io.BytesIO(data), source)
    numeric = {name: value for name, value in variables.items() if value.dtype.kind in "iufc"}
    samples = _samples({name: v for name, v in numeric.items() if v.size > 1}, source)
    settings = {name: float(v.real.item()) for name, v in numeric.items() if v.size == 1}
    return with_settings(from_array(lambda: samples, source), settings)


def from_array(load: Callable[[], NDArray[Any]], source: str) -> Contents:
    """The samples in the array that `load` gives. Time runs along its longest axis."""
    channels, count, is_complex = _arranged(load(), source)[1]

    def fetch(channel: int, start: int, count: int) -> NDArray[Any]:
        values = np.array(_arranged(load(), source)[0][channel, start : start + count], order="C")
        return values.view(values.real.dtype).reshape(-1, 1 + is_complex)

    return Contents(fetch, count, is_complex, channels)


def with_settings(contents: Contents, settings: Mapping[str, float]) -> Contents:
    """`contents` with the rates and the centre frequency that these named numbers state."""

    def stated(pattern: re.Pattern[str]) -> float | None:
        names = (name for name in settings if pattern.fullmatch(re.sub(r"[\W_]", "", name.lower())))
        return next((settings[name] for name in names), None)

    step_s = stated(_STEP)
    # The reciprocal of a rounded step is a round rate with an error in its last digits.
    from_step = float(f"{1 / step_s:.12g}") if step_s else contents.sample_rate_hz
    return replace(
        contents,
        sample_rate_hz=stated(_RATE) or from_step,
        centre_hz=stated(_CENTRE),
        chip_rate_hz=stated(_CHIP_RATE),
    )


def _arranged(array: NDArray[Any], source: str) -> tuple[NDArray[Any], tuple[int, int, bool]]:
    """A view whose axes are channel, time and perhaps I or Q; and channels, count and kind."""
    view, kind = np.squeeze(array), array.dtype.kind
    has_pairs = kind != "c" and view.ndim > 1 and view.shape[-1] == 2
    axes = view.ndim - has_pairs
    if kind not in "cfiu" or axes not in (1, 2):
        raise InputError(
            f"{source} holds {array.dtype} in the shape {array.shape}: save one complex or real "
            "vector, rows of I and Q, or a row for each channel"
        )
    if axes == 1:
        view = view[None]
    elif view.shape[0] > view.shape[1]:
        view = view.swapaxes(0, 1)
    return view, (view.shape[0], view.shape[1], kind == "c" or has_pairs)


def _samples(arrays: Mapping[str, NDArray[Any]], source: str) -> NDArray[Any]:
    """The samples among named arrays, of which others may be times or a code."""
    numbered = [f"Y{number}" for number in range(1, len(arrays) + 1) if f"Y{number}" in arrays]
    if len(numbered) > 1:
        count = min(arrays[name].size for name in numbered)
        return np.array([arrays[name].ravel()[:count] for name in numbered])
    i, q = ([v for name, v in arrays.items() if meaning(name).role == role] for role in "iq")
    if len(i) == len(q) == 1 and i[0].shape == q[0].shape:
        return i[0] + 1j * q[0]
    complex_names = [name for name, array in arrays.items() if array.dtype.kind == "c"]
    names = complex_names or list(arrays)
    if len(names) > 1:
        names = [name for name in names if name.lower() in _USUAL_NAMES]
    if len(names) != 1:
        held = f"the arrays {shortlist(list(arrays))}" if arrays else "no array of numbers"
        raise InputError(f"{source} holds {held}: save the samples in one that is called samples")
    return arrays[names[0]]
