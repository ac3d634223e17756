"""Opens a recording, choosing the reader by the file's name."""

import lzma
import math
import struct
import tarfile
import tokenize
import zipfile
import zlib
from dataclasses import replace
from functools import partial
from pathlib import Path

from arraycal.errors import ArgumentError, InputError
from arraycal.files.atomic import StrPath
from arraycal.files.recordings.contents import Contents, interleaved, true_component, whole_file
from arraycal.files.recordings.iq_tar import read_iq_tar
from arraycal.files.recordings.matrices import read_npy, read_variables
from arraycal.files.recordings.names import read_name
from arraycal.files.recordings.recording import Recording
from arraycal.files.recordings.sample_types import sample_type
from arraycal.files.recordings.spreadsheet import read_spreadsheet
from arraycal.files.tables.numbers import DecimalMark
from arraycal.limits import check_range

_SIGMF_PAIR = (".sigmf-meta", ".sigmf-data")
_SIGMF_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_SOUND = (".wav", ".rf64", ".w64", ".flac")
_SELF_DESCRIBED = (*_SIGMF_PAIR, *_SIGMF_ARCHIVES, ".wav", ".npy")
_DAMAGE = (
    *(ValueError, TypeError, KeyError, AttributeError, EOFError, RuntimeError, ArithmeticError),
    *(SyntaxError, tokenize.TokenError, LookupError),
    *(struct.error, tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError),
)


def open_recording(
    path: StrPath,
    *,
    sample_rate_hz: float | None = None,
    format: str | None = None,
    channel: int | None = None,
    decimal: DecimalMark | None = None,
) -> Recording:
    """Open a recording. Only tables, `.mat` and `.npz` files are loaded into memory.

    Args:
        path: SigMF (either file of the pair, or an archive), `.wav`, `.iq.tar`, `.mat`, `.npy`,
            `.npz`, a table such as `.csv`, or raw samples.
        sample_rate_hz: Needed where neither the file nor its name states it; otherwise it
            overrides them.
        format: For raw samples, a SigMF sample type such as `cf32`, `ci16`, `ci8`, `cu8` or
            `ri16`. Not needed where the file's name tells it.
        channel: Which channel to read, from 1. Needed where the file has several.
        decimal: The decimal mark of a table in which `1,234` is ambiguous.

    Returns:
        The recording, with the settings and the gaps that the file states.

    Raises:
        InputError: The file cannot be read, or needs an argument that was not given.
    """
    file = Path(path)
    try:
        contents = _contents(file, format, decimal)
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
    if channel is None and contents.channels > 1:
        two_rails = contents.channels == 2 and not contents.is_complex
        rails = "if they are I and Q, save one complex or real vector; otherwise " * two_rails
        raise ArgumentError(
            f"{file} has several channels: {rails}choose one, from 1 to {contents.channels}",
            "channel",
        )
    channel = 1 if channel is None else channel
    check_range(f"the channel of {file}", channel, 1, contents.channels)
    named = read_name(file)
    rates = (sample_rate_hz, contents.sample_rate_hz, named.sample_rate_hz)
    rate = next((rate for rate in rates if rate is not None), None)
    if rate is None:
        raise InputError(f"{file} does not state its sample rate: add `sample_rate_hz`")
    recording = Recording(
        rate,
        contents.count,
        contents.is_complex,
        partial(contents.fetch, channel - 1),
        warnings=contents.warnings,
        gaps=contents.gaps,
        # Recorders that do not know the frequency write 0.
        centre_hz=_finite(contents.centre_hz or named.centre_hz or None),
        chip_rate_hz=_finite(contents.chip_rate_hz),
        if_frequency_hz=_finite(contents.if_frequency_hz),
        is_mirrored=contents.is_mirrored,
    )
    return replace(recording, start_s=contents.first_sample / rate)


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def _contents(path: Path, format: str | None, decimal: DecimalMark | None) -> Contents:
    if not path.exists() and Path(f"{path}.sigmf-meta").exists():
        path = Path(f"{path}.sigmf-meta")
    path.stat()
    if not path.is_file():
        raise InputError(f"{path} is not a file: save the recording first, or pipe it in as -")
    name = path.name.lower()
    if format is not None:
        is_bare = name.endswith(".sigmf-data") and not path.with_suffix(".sigmf-meta").exists()
        if name.endswith((*_SELF_DESCRIBED, ".iq.tar", ".mat", ".npz")) and not is_bare:
            raise InputError(f"{path} states its own sample format: leave `format` out")
        return _raw(path, format)
    # The libraries behind these two take a while to load.
    if name.endswith(_SIGMF_PAIR + _SIGMF_ARCHIVES):
        from arraycal.files.recordings.sigmf_reader import read_archive, read_pair

        return read_pair(path) if name.endswith(_SIGMF_PAIR) else read_archive(path)
    if name.endswith(_SOUND):
        from arraycal.files.recordings.wav import read_wav

        return read_wav(path)
    for suffixes, reader in (
        ((".iq.tar",), read_iq_tar),
        ((".npy",), read_npy),
        ((".mat", ".npz"), read_variables),
        ((".csv", ".tsv", ".txt", ".xlsx"), partial(read_spreadsheet, decimal=decimal)),
    ):
        if name.endswith(suffixes):
            return reader(path)
    format = read_name(path).format
    if format is None:
        raise InputError(f"the name {path} does not tell its format: add `format`, such as cf32")
    return _raw(path, format)


def _raw(path: Path, format: str) -> Contents:
    stated, is_complex = sample_type(format)
    span = whole_file(path)
    component, warnings = true_component(span, stated, is_complex)
    return replace(interleaved(span, component, is_complex), warnings=warnings)
