"""Writes a test signal in the formats that `arraycal calibrate` reads, a block at a time."""

import wave
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arraycal.arrays import ComplexArray
from arraycal.errors import InputError
from arraycal.estimation.mismatch import wrap_degrees
from arraycal.files.atomic import StrPath, replacing, write_text
from arraycal.files.recordings import sigmf_writer
from arraycal.files.recordings.sample_types import sample_type, type_from_suffix, type_name
from arraycal_sim.channel.link import Transmission
from arraycal_sim.waveforms.e8267d import playable_words

DEAD_GAIN_DB = -300.0
HEADROOM = 0.9
"""The peak of an integer file, as a share of full scale."""

_MAX_WAV_BYTES = 2**32 - 64


def save_waveform(transmission: Transmission, path: StrPath, format: str | None = None) -> None:
    """Write `transmission` atomically, in the form that the suffix of `path` names.

    Args:
        transmission: The signal. Floats keep the gains' unit; integers are scaled to fill their
            range.
        path: Ends in `.sigmf-meta` or `.sigmf-data` (both are written), `.sigmf`, `.wav`, `.npy`,
            `.wfm` for the E8267D, or anything else for raw samples.
        format: The sample type of SigMF and raw files, such as `ci16`.

    Raises:
        InputError: The file cannot be written, or its format is unknown or does not suit the
            signal.
    """
    target = Path(path)
    suffix = target.suffix.lower()
    if target.exists() and not target.is_file():
        raise InputError(f"{target} is not a file: choose another path")
    sigmf_writer.check_uncompressed(target)
    if suffix in (".wav", ".npy", ".wfm"):
        if format is not None:
            raise InputError(f"a {suffix} file has a fixed sample format: leave `format` out")
        with replacing(target) as temporary:
            {".wav": _wav, ".npy": _npy, ".wfm": _wfm}[suffix](transmission, temporary)
    elif suffix in sigmf_writer.SUFFIXES:
        with sigmf_writer.replacing_sigmf(target) as (described, data):
            _sigmf(transmission, described, data, format)
    else:
        format = format or type_from_suffix(target)
        if format is None:
            raise InputError(
                f"the name {target} does not tell the format: end it in .sigmf-meta, .sigmf, .wav, "
                ".npy, .wfm or .cf32, or add `format`"
            )
        with replacing(target) as temporary:
            _raw(transmission, temporary, format)


def save_gains(gains: ComplexArray, path: StrPath) -> None:
    """Write `gains` as a CSV of `element,gain_db,phase_deg`; a gain of zero is -300 dB."""
    gain_db = 20 * np.log10(np.maximum(np.abs(gains), 10 ** (DEAD_GAIN_DB / 20)))
    rows = enumerate(zip(gain_db, wrap_degrees(np.angle(gains, deg=True)), strict=True), 1)
    lines = [f"{element},{gain:z.6f},{phase:z.6f}\n" for element, (gain, phase) in rows]
    write_text(path, "element,gain_db,phase_deg\n" + "".join(lines))


def _components(transmission: Transmission, component: np.dtype[Any]) -> Iterator[NDArray[Any]]:
    """Interleaved I and Q, or real values, as `component`."""

    def values() -> Iterator[NDArray[Any]]:
        return (np.ascontiguousarray(block).view(np.float64) for block in transmission.blocks())

    if component.kind == "f":
        return (block.astype(component) for block in values())
    peak = max(np.abs(block).max(initial=0) for block in values()) or 1.0
    limits = np.iinfo(component)
    middle = (limits.max + limits.min + 1) // 2
    scale = HEADROOM * (limits.max - middle) / peak
    return (np.rint(block * scale + middle).astype(component) for block in values())


def _raw(transmission: Transmission, path: Path, format: str) -> None:
    component, is_complex = sample_type(format)
    if is_complex == transmission.link.real:
        fix = "use a real one, such as ri16" if is_complex else "add `real`"
        raise InputError(f"{format} is a {'complex' if is_complex else 'real'} format: {fix}")
    with path.open("wb") as file:
        file.writelines(block.tobytes() for block in _components(transmission, component))


def _npy(transmission: Transmission, path: Path) -> None:
    header = {
        "descr": "<f4" if transmission.link.real else "<c8",
        "fortran_order": False,
        "shape": (transmission.sample_count,),
    }
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        file.writelines(block.tobytes() for block in _components(transmission, np.dtype("<f4")))


def _wav(transmission: Transmission, path: Path) -> None:
    rate, channels = transmission.link.sample_rate_hz, 1 if transmission.link.real else 2
    if not float(rate).is_integer():
        raise InputError("a WAV file's sample rate is a whole number of hertz: write SigMF")
    if max(transmission.sample_count, rate) * channels * 2 > _MAX_WAV_BYTES:
        raise InputError("a WAV file holds under 4 GiB, in all and in a second: write SigMF")
    with path.open("wb") as raw, wave.open(raw, "wb") as file:
        file.setparams((channels, 2, int(rate), transmission.sample_count, "NONE", ""))
        for block in _components(transmission, np.dtype("=i2")):
            file.writeframesraw(block.tobytes())


def _wfm(transmission: Transmission, path: Path) -> None:
    path.write_bytes(playable_words(transmission).tobytes())


def _sigmf(transmission: Transmission, described: Path, data: Path, format: str | None) -> None:
    link = transmission.link
    format = format or ("rf32" if link.real else "cf32")
    _raw(transmission, data, format)
    fields = {
        "core:datatype": type_name(*sample_type(format)),
        "core:sample_rate": link.sample_rate_hz,
        "core:recorder": "arraycal waveform",
        "core:description": (
            f"Simulated array: {transmission.plan.describe()}; {link.chip_rate_hz:.10g} "
            f"chips a second at an IF of {link.if_frequency_hz:.10g} Hz"
        ),
    }
    sigmf_writer.write_metadata(described, fields)
