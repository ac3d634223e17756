"""Rohde & Schwarz `.iq.tar`: one XML file of settings, and one of little-endian samples."""

import tarfile
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from arraycal.errors import InputError
from arraycal.files.recordings.contents import (
    Contents,
    interleaved,
    is_visible,
    opened_member,
    tar_member,
)

MAX_XML_BYTES = 16 * 2**20

_COMPONENTS = {"int8": "i1", "int16": "<i2", "int32": "<i4", "float32": "<f4", "float64": "<f8"}


def read_iq_tar(path: Path) -> Contents:
    """The samples as stored. `ScalingFactor` is common to all elements, so it is not applied."""
    with tarfile.open(path) as tar:
        names = [member.name for member in tar if member.isfile() and is_visible(member.name)]
        settings = _settings(tar, names)

        def text(name: str, default: str | None = None) -> str:
            found = settings.findtext(f"{{*}}{name}", default)
            if found is None:
                raise ValueError(f"its XML file has no {name}")
            return found.strip()

        form, kind = text("Format").lower(), text("DataType").lower()
        if form not in ("complex", "real", "polar") or kind not in _COMPONENTS:
            raise InputError(f"{path} holds {form} {kind} samples: save them as complex float32")
        wanted = PurePosixPath(text("DataFilename")).name
        data = [name for name in names if PurePosixPath(name).name == wanted]
        if len(data) != 1:
            raise ValueError(f"it does not hold {wanted}, which its XML file names")
        stored = interleaved(
            tar_member(path, tar, data[0]),
            np.dtype(_COMPONENTS[kind]),
            form != "real",
            int(text("NumberOfChannels", "1")),
        )
    stated = int(text("Samples"))
    centre = settings.findtext(".//{*}CenterFrequency")
    short = f"the archive states {stated:,} samples but holds {stored.count:,}, which were read"
    return replace(
        stored,
        fetch=(lambda *place: _from_polar(stored.fetch(*place)))
        if form == "polar"
        else stored.fetch,
        count=min(stated, stored.count),
        sample_rate_hz=float(text("Clock")),
        centre_hz=float(centre) if centre else None,
        warnings=(short,) if stored.count < stated else (),
    )


def _settings(tar: tarfile.TarFile, names: list[str]) -> ElementTree.Element:
    described = [name for name in names if name.lower().endswith(".xml")]
    if len(described) != 1:
        raise ValueError(f"it holds {len(described)} XML files, where one belongs")
    text = opened_member(tar, described[0]).read(MAX_XML_BYTES + 1)
    if len(text) > MAX_XML_BYTES:
        raise ValueError(f"its XML file is over {MAX_XML_BYTES >> 20} MiB")
    return ElementTree.fromstring(text)


def _from_polar(rows: NDArray[Any]) -> NDArray[Any]:
    """Rows of magnitude and radians as rows of I and Q."""
    return rows[:, :1] * np.column_stack([np.cos(rows[:, 1]), np.sin(rows[:, 1])])
