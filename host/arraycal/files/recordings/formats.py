"""Opens recordings: SigMF and its archives, WAV, `.npy` and raw samples."""

import json
import lzma
import os
import re
import shutil
import struct
import tarfile
import tempfile
import tokenize
import warnings
import wave
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from arraycal.errors import InputError
from arraycal.files.atomic import StrPath
from arraycal.files.recordings.recording import Recording

MAX_METADATA_BYTES = 64 * 2**20

_SAMPLE_TYPE = re.compile(r"([cr])(f32|f64|[iu](?:8|16|32))(?:_([lb])e)?")
_SUFFIX_TYPES = {"cfile": "cf32", "fc32": "cf32", "cs16": "ci16", "sc16": "ci16", "cs8": "ci8"}
_SIGMF_PAIR = (".sigmf-meta", ".sigmf-data")
_SIGMF_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_DAMAGE = (
    *(ValueError, TypeError, KeyError, AttributeError, EOFError, RuntimeError, ArithmeticError),
    *(SyntaxError, tokenize.TokenError, IndexError),
    *(struct.error, tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, wave.Error),
)


@dataclass(frozen=True)
class _Contents:
    """What a file holds, and the sample rate that it states, if any."""

    fetch: Callable[[int, int], NDArray[Any]]
    count: int
    is_complex: bool
    sample_rate_hz: float | None = None


def open_recording(
    path: StrPath, *, sample_rate_hz: float | None = None, format: str | None = None
) -> Recording:
    """Open a recording without loading it.

    Args:
        path: SigMF (either file of the pair, or an archive), `.wav`, `.npy`, or raw samples.
        sample_rate_hz: Needed where the file does not state it; otherwise it overrides the file.
        format: For raw samples, a SigMF sample type such as `cf32`, `ci16`, `ci8`, `cu8` or
            `ri16`. Not needed where it is the file's suffix.
    """
    file = Path(path)
    try:
        contents = _contents(file, format)
    except InputError:
        raise
    except OSError as error:
        raise InputError(
            f"cannot read {error.filename or file}: {error.strerror or error}"
        ) from error
    except _DAMAGE as error:
        raise InputError(f"{file} is damaged, or is not what its name says: {error}") from error
    if contents.count <= 0:
        raise InputError(f"{file} holds no samples")
    rate = contents.sample_rate_hz if sample_rate_hz is None else sample_rate_hz
    if rate is None:
        raise InputError(f"{file} does not state its sample rate: add --sample-rate")
    return Recording(rate, contents.count, contents.is_complex, contents.fetch)


def sample_type(name: str) -> tuple[np.dtype[Any], bool]:
    """The type of one component of a SigMF sample type, and whether samples are complex."""
    match = _SAMPLE_TYPE.fullmatch(name.lower())
    if match is None:
        raise InputError(
            f"{name!r} is not a sample format: use cf32, ci16, ci8 or cu8, or for real samples "
            "rf32, ri16, ri8 or ru8"
        )
    kind, number, order = match.groups()
    return np.dtype(f"{'>' if order == 'b' else '<'}{number[0]}{int(number[1:]) // 8}"), kind == "c"


def type_from_suffix(path: Path) -> str | None:
    """The raw sample type that a file's suffix names, if it names one."""
    suffix = path.suffix[1:].lower()
    return suffix if _SAMPLE_TYPE.fullmatch(suffix) else _SUFFIX_TYPES.get(suffix)


def _contents(path: Path, format: str | None) -> _Contents:
    name = path.name.lower()
    if not path.exists() and Path(f"{path}.sigmf-meta").exists():
        return _sigmf_pair(Path(f"{path}.sigmf-meta"))
    path.stat()
    if not path.is_file():
        raise InputError(f"{path} is not a file: save the recording first")
    if name.endswith(".sigmf-data") and format and not path.with_suffix(".sigmf-meta").exists():
        return _raw(path, format)
    readers = {_SIGMF_PAIR: _sigmf_pair, _SIGMF_ARCHIVES: _sigmf_archive}
    for suffixes, reader in {**readers, (".wav",): _wav, (".npy",): _npy}.items():
        if name.endswith(suffixes):
            if format is not None:
                raise InputError(f"{path} states its own sample format: leave --format out")
            return reader(path)
    format = format or type_from_suffix(path)
    if format is None:
        raise InputError(f"the name {path} does not tell its format: add --format, such as cf32")
    return _raw(path, format)


def _stored(
    file: IO[bytes],
    offset: int,
    size: int,
    component: np.dtype[Any],
    is_complex: bool,
    sample_rate_hz: float | None = None,
) -> _Contents:
    """Interleaved samples in `file`. They are read, not mapped, which would count as memory."""
    width = 1 + is_complex
    stride = width * component.itemsize

    def fetch(start: int, count: int) -> NDArray[Any]:
        file.seek(offset + start * stride)
        data = file.read(count * stride)
        return np.frombuffer(data, component, len(data) // stride * width).reshape(-1, width)

    weakref.finalize(fetch, file.close)
    return _Contents(fetch, size // stride, is_complex, sample_rate_hz)


def _raw(path: Path, format: str) -> _Contents:
    component, is_complex = sample_type(format)
    return _stored(path.open("rb"), 0, path.stat().st_size, component, is_complex)


def _npy(path: Path) -> _Contents:
    with path.open("rb") as file:
        np.lib.format.read_magic(file)
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    shape = tuple(size for size in array.shape if size != 1)
    kind = array.dtype.kind
    pairs = len(shape) == 2 and shape[1] == 2 and kind != "c" and array.flags.c_contiguous
    if kind not in "cfiu" or not (pairs or len(shape) == 1):
        raise InputError(
            f"{path} holds {array.dtype} in the shape {array.shape}: save one complex or real "
            "vector, or rows of I and Q in C order"
        )
    is_complex = pairs or kind == "c"
    return _stored(path.open("rb"), array.offset, array.nbytes, array.real.dtype, is_complex)


def _wav(path: Path) -> _Contents:
    from scipy.io import wavfile

    try:
        with warnings.catch_warnings(action="ignore", category=wavfile.WavFileWarning):
            rate, array = wavfile.read(path, mmap=True)
    except UnboundLocalError:
        raise ValueError("it has no data chunk") from None
    except ValueError as error:
        if "3-byte" not in str(error):
            raise
        return _wav_24_bit(path)
    is_complex = _is_stereo(path, array.shape[1] if array.ndim == 2 else 1)
    offset = array.offset if array.size else 0
    return _stored(path.open("rb"), offset, array.nbytes, array.dtype, is_complex, float(rate))


def _wav_24_bit(path: Path) -> _Contents:
    """SciPy can only load these whole."""
    with wave.open(str(path)) as file:
        channels, _, rate, frames, *_ = file.getparams()

    def fetch(start: int, count: int) -> NDArray[Any]:
        with wave.open(str(path)) as file:
            file.setpos(start)
            data = file.readframes(count)
        triples = np.frombuffer(data, np.uint8, len(data) // (3 * channels) * 3 * channels)
        return np.pad(triples.reshape(-1, 3), ((0, 0), (1, 0))).view("<i4").reshape(-1, channels)

    return _Contents(fetch, frames, _is_stereo(path, channels), float(rate))


def _is_stereo(path: Path, channels: int) -> bool:
    if channels > 2:
        raise InputError(f"{path} has {channels} channels: save I and Q alone, as stereo")
    return channels == 2


def _sigmf_pair(path: Path) -> _Contents:
    from sigmf.error import SigMFError
    from sigmf.sigmffile import get_dataset_filename_from_metadata

    described = path if path.suffix.lower() == ".sigmf-meta" else path.with_suffix(".sigmf-meta")
    with described.open("rb") as file:
        metadata = _metadata(file)
    try:
        data = get_dataset_filename_from_metadata(described, metadata)
    except SigMFError as error:
        raise InputError(f"cannot find the samples of {described}: {error}") from error
    if data is None:
        raise InputError(f"{described.with_suffix('.sigmf-data')} is missing: copy both files")
    return _sigmf(metadata, data.open("rb"), 0, data.stat().st_size)


def _sigmf_archive(path: Path) -> _Contents:
    """The library's own archive reader unpacks into memory, and refuses SDRangel's metadata."""
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            described, data = _members(path, zipped.namelist())
            return _unpacked(_metadata(zipped.open(described)), zipped.open(data))
    with tarfile.open(path) as tar:
        described, data = _members(path, (member.name for member in tar if member.isfile()))
        files = [file for name in (described, data) if (file := tar.extractfile(name))]
        metadata, member = _metadata(files[0]), tar.getmember(data)
        if member.issparse() or not hasattr(tar.fileobj, "raw"):
            return _unpacked(metadata, files[1])
        return _sigmf(metadata, path.open("rb"), member.offset_data, member.size)


def _members(path: Path, names: Iterable[str]) -> tuple[str, str]:
    visible = [name for name in names if not Path(name).name.startswith("._")]
    described, data = ([name for name in visible if name.endswith(end)] for end in _SIGMF_PAIR)
    if len(described) != 1 or len(data) != 1:
        raise InputError(f"{path} must hold exactly one recording: unpack it, and name one")
    return described[0], data[0]


def _unpacked(metadata: dict[str, Any], packed: IO[bytes]) -> _Contents:
    file = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the recording)
    shutil.copyfileobj(packed, file)
    return _sigmf(metadata, file, 0, file.seek(0, os.SEEK_END))


def _metadata(file: IO[bytes]) -> dict[str, Any]:
    text = file.read(MAX_METADATA_BYTES + 1)
    if len(text) > MAX_METADATA_BYTES:
        raise InputError("the SigMF metadata is over 64 MiB: remove its annotations")
    metadata = json.loads(text)
    if not isinstance(metadata, dict) or not isinstance(metadata.get("global"), dict):
        raise ValueError('its metadata has no "global" object')
    return metadata


def _sigmf(metadata: dict[str, Any], file: IO[bytes], offset: int, size: int) -> _Contents:
    from sigmf import SigMFFile

    version = str(metadata["global"].get("core:version", "1"))
    described = SigMFFile(metadata=metadata)
    field = described.get_global_field
    headers = [int(capture.get("core:header_bytes", 0)) for capture in described.get_captures()]
    if int(version.lstrip("v").split(".")[0]) > 1:
        raise InputError(f"SigMF version {version} is newer than this arraycal reads: upgrade it")
    if int(field("core:num_channels")) != 1:
        raise InputError("the SigMF recording has several channels: save the probe's alone")
    if any(headers[1:]):
        raise InputError("the SigMF recording has headers between its captures: save one capture")
    if field("core:datatype") is None:
        raise InputError("the SigMF metadata has no core:datatype: add one, such as cf32_le")
    rate = field("core:sample_rate")
    return _stored(
        file,
        offset + sum(headers),
        size - sum(headers) - int(field("core:trailing_bytes", 0)),
        *sample_type(field("core:datatype")),
        None if rate is None else float(rate),
    )
