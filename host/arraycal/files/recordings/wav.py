"""WAV recordings, including those whose recorder never wrote the right length.

libsndfile reads the header. It believes a length of zero, or one that has wrapped at 4 GiB, so
plain samples are found here and read in place. It decodes all other encodings itself.
"""

import struct
import weakref
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from numpy.typing import NDArray

from arraycal.files.recordings.contents import Contents, Span, interleaved, whole_file

_PLAIN = {
    "PCM_U8": "u1",
    "PCM_16": "<i2",
    "PCM_24": "V3",
    "PCM_32": "<i4",
    "FLOAT": "<f4",
    "DOUBLE": "<f8",
}
_WRAP_BYTES = 2**32
_MOST_CHUNKS = 1000
# Taggers append this much after the last chunk (ID3v1), and it is no samples.
_TAG_BYTES = 128


def read_wav(path: Path) -> Contents:
    """An even number of audio channels are pairs of I and Q; an odd number are real channels."""
    whole = whole_file(path)
    try:
        sound = soundfile.SoundFile(path)
    except soundfile.LibsndfileError as error:
        whole.file.close()
        raise ValueError(error.error_string) from error
    is_complex = sound.channels % 2 == 0
    channels, rate = sound.channels // (1 + is_complex), float(sound.samplerate)
    if whole.read(0, 4) not in (b"RIFF", b"RF64") or sound.subtype not in _PLAIN:
        whole.file.close()
        return replace(_decoded(sound, is_complex, channels), sample_rate_hz=rate)
    with sound:
        component = np.dtype(_PLAIN[sound.subtype])
    span, warnings = _samples(whole)
    contents = interleaved(span, component, is_complex, channels)
    if component.kind == "V":
        packed = contents.fetch
        contents = replace(contents, fetch=lambda *place: _widened(packed(*place)))
    return replace(contents, sample_rate_hz=rate, warnings=warnings)


def _decoded(sound: soundfile.SoundFile, is_complex: bool, channels: int) -> Contents:
    def fetch(channel: int, start: int, count: int) -> NDArray[Any]:
        sound.seek(start)
        values = sound.read(count, "float32" if sound.subtype in ("FLOAT", "DOUBLE") else "int32")
        return values.reshape(-1, channels, 1 + is_complex)[:, channel]

    weakref.finalize(fetch, sound.close)
    return Contents(fetch, sound.frames, is_complex, channels)


def _widened(triples: NDArray[Any]) -> NDArray[np.int32]:
    """Words of three bytes, in the upper bytes of words of four."""
    octets = np.ascontiguousarray(triples).view(np.uint8).reshape(*triples.shape, 3)
    return np.pad(octets, ((0, 0), (0, 0), (1, 0))).view("<i4")[..., 0]


def _samples(whole: Span) -> tuple[Span, tuple[str, ...]]:
    """The data chunk at its true length, and a warning if the header has another."""
    offset, stated = _data_chunk(whole)
    rest = whole.size - offset
    unwrapped = stated + max(0, rest - stated) // _WRAP_BYTES * _WRAP_BYTES
    if unwrapped <= rest and _only_chunks_follow(whole, offset + unwrapped):
        return Span(whole.file, offset, unwrapped), ()
    # A program that writes to a pipe cannot go back, and puts one of these in on purpose.
    is_open_ended = stated in (0, _WRAP_BYTES - 1)
    warning = (
        f"the WAV header states {stated:,} bytes of samples but {rest:,} follow it, and those "
        "were read"
    )
    return Span(whole.file, offset, rest), () if is_open_ended else (warning,)


def _data_chunk(whole: Span) -> tuple[int, int]:
    place, long_size = 12, None
    for _ in range(_MOST_CHUNKS):
        name, size = struct.unpack("<4sI", whole.read(place, 8))
        if name == b"ds64":
            long_size = struct.unpack("<Q", whole.read(place + 16, 8))[0]
        if name == b"data":
            return place + 8, size if long_size is None else long_size
        place += 8 + size + size % 2
    raise ValueError("it has no data chunk")


def _only_chunks_follow(whole: Span, place: int) -> bool:
    """Whether the file ends at `place`, or goes on with chunks of metadata up to its end."""
    for _ in range(_MOST_CHUNKS):
        place += place % 2
        if place + _TAG_BYTES >= whole.size:
            return place <= whole.size + 1
        name, size = struct.unpack("<4sI", whole.read(place, 8))
        if not name.rstrip(b" ").isalnum():
            return False
        place += 8 + size
    return False
