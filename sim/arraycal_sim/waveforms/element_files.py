"""Writes each element's waveform in the forms that transmitters load."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arraycal.arrays import Samples
from arraycal.errors import ArgumentError, InputError
from arraycal.files.atomic import StrPath, replacing
from arraycal.files.recordings import sigmf_writer
from arraycal.files.recordings.sample_types import sample_type, type_from_suffix, type_name
from arraycal.limits import check_range
from arraycal_sim.waveforms.elements import ElementWaveforms

_ARRAYS = (".npy", ".mat")
_INTERLEAVED_SAMPLES = 2**20


def save_element_waveforms(
    waveforms: ElementWaveforms,
    path: StrPath,
    format: str | None = None,
    *,
    full_scale: int | None = None,
) -> list[Path]:
    """Write the waveforms atomically, in the form that the suffix of `path` names.

    Args:
        waveforms: From `element_waveforms`.
        path: `.npy` or `.mat` for one complex64 array (V, N); `.sigmf-meta`, `.sigmf-data` or
            `.sigmf` for a recording with a channel for each element; or any other name for a raw
            file for each element, so that `tx.cf32` gives `tx-01.cf32`, `tx-02.cf32` and so on.
        format: The sample type of SigMF and raw files, such as `ci16`. By default the suffix, or
            `cf32` for SigMF.
        full_scale: For an integer type, the word that stands for 1. By default the largest.

    Returns:
        The files that were written.

    Raises:
        InputError: The name or the type does not serve, or a file cannot be written.
    """
    target = Path(path)
    component, scale = element_format(target, format, full_scale)
    paths = element_paths(target, waveforms.plan.elements)
    if target.suffix.lower() in sigmf_writer.SUFFIXES:
        with sigmf_writer.replacing_sigmf(target) as (described, data):
            _sigmf(waveforms, described, data, component, scale)
        return paths
    # No file is replaced until all are written: a mixture of two runs would be a wrong array.
    with ExitStack() as stack:
        temporaries = [stack.enter_context(replacing(path)) for path in paths]
        if target.suffix.lower() in _ARRAYS:
            _array(waveforms, temporaries[0])
        else:
            for row, temporary in zip(waveforms.samples, temporaries, strict=True):
                _words(row, component, scale).tofile(temporary)
    return paths


def element_paths(path: Path, elements: int) -> list[Path]:
    """The files that `save_element_waveforms` writes for `path`."""
    sigmf_writer.check_uncompressed(path)
    if path.suffix.lower() in _ARRAYS:
        paths = [path]
    elif path.suffix.lower() in sigmf_writer.SUFFIXES:
        paths = sigmf_writer.sigmf_paths(path)
    else:
        digits = max(2, len(str(elements)))
        paths = [path.with_stem(f"{path.stem}-{k:0{digits}}") for k in range(1, elements + 1)]
    for taken in (name for name in (path, *paths) if name.exists() and not name.is_file()):
        raise InputError(f"{taken} is not a file: choose another path")
    return paths


def element_format(
    path: Path, format: str | None, full_scale: int | None
) -> tuple[np.dtype[Any], int]:
    """The type of I and of Q in the files for `path`, and the value that stands for 1."""
    suffix = path.suffix.lower()
    if suffix in _ARRAYS and format is not None:
        raise ArgumentError(f"a {suffix} file holds complex64: leave the format out", "format")
    is_described = suffix in (*_ARRAYS, *sigmf_writer.SUFFIXES)
    format = format or type_from_suffix(path) or ("cf32" if is_described else None)
    if format is None or suffix in (".wav", ".wfm") or not path.stem:
        raise InputError(
            f"the name {path} does not tell a format for each element: end it in .npy, .mat, "
            ".sigmf-meta, .sigmf, or a sample type such as .cf32 or .ci16"
        )
    component, is_complex = sample_type(format)
    if not is_complex:
        raise ArgumentError(f"{format} is a real format: use a complex one", "format")
    if component.kind == "f":
        if full_scale is not None:
            raise ArgumentError("floats have a full scale of 1: leave it out", "full_scale")
        return component, 1
    largest = 2 ** (8 * component.itemsize - 1) - 1
    full_scale = largest if full_scale is None else full_scale
    check_range(f"the full scale of {format}", full_scale, 1, largest)
    return component, full_scale


def _words(samples: Samples, component: np.dtype[Any], scale: int) -> NDArray[Any]:
    """I and Q in turn. An unsigned type has its zero in the middle."""
    values = np.ascontiguousarray(samples).view(np.float32)
    if component.kind == "f":
        return values.astype(component)
    middle = 2 ** (8 * component.itemsize - 1) if component.kind == "u" else 0
    return (np.rint(values.astype(np.float64) * scale) + middle).astype(component)


def _array(waveforms: ElementWaveforms, path: Path) -> None:
    with path.open("wb") as file:
        if path.suffix.lower() == ".npy":
            np.save(file, waveforms.samples)
            return
        from scipy.io import savemat

        names = ("samples", "sample_rate_hz", "chip_rate_hz", "if_frequency_hz")
        savemat(file, {name: getattr(waveforms, name) for name in names})


def _sigmf(
    waveforms: ElementWaveforms, described: Path, data: Path, component: np.dtype[Any], scale: int
) -> None:
    elements, count = waveforms.samples.shape
    step = max(1, _INTERLEAVED_SAMPLES // elements)
    with data.open("wb") as file:
        for start in range(0, count, step):
            _words(waveforms.samples[:, start : start + step].T, component, scale).tofile(file)
    fields = {
        "core:datatype": type_name(component, is_complex=True),
        "core:num_channels": elements,
        "core:sample_rate": waveforms.sample_rate_hz,
        "core:recorder": "arraycal waveform",
        "core:description": f"A channel for each element to loop: {waveforms.plan.describe()}",
        sigmf_writer.CHIP_RATE_KEY: waveforms.chip_rate_hz,
        sigmf_writer.IF_KEY: waveforms.if_frequency_hz,
        "arraycal:full_scale": scale,
    }
    sigmf_writer.write_metadata(described, fields)
