"""Writes SigMF atomically: a pair of files, or an archive."""

import tarfile
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from arraycal.errors import InputError
from arraycal.files.atomic import replacing

SUFFIXES = (".sigmf-meta", ".sigmf-data", ".sigmf")
EXTENSION = {"name": "arraycal", "version": "1.0.0", "optional": True}
CHIP_RATE_KEY = "arraycal:chip_rate_hz"
IF_KEY = "arraycal:if_frequency_hz"
MIRRORED_KEY = "arraycal:mirrored"
OVERFLOW_KEY = "arraycal:overflow"
"""In a capture: samples were lost before it, and their number is not known."""


def check_uncompressed(path: Path) -> None:
    """Refuse the name of a compressed archive."""
    if path.name.lower().endswith((".sigmf.gz", ".sigmf.xz", ".sigmf.zip")):
        raise InputError("compressed archives are not written: name a .sigmf file")


def sigmf_paths(path: Path) -> list[Path]:
    """The files that make up the recording called `path`. Any other suffix is part of the name."""
    check_uncompressed(path)
    if path.suffix.lower() == ".sigmf":
        return [path]
    base = path.with_suffix("") if path.suffix.lower() in SUFFIXES else path
    return [Path(f"{base}.sigmf-meta"), Path(f"{base}.sigmf-data")]


@contextmanager
def replacing_sigmf(path: Path) -> Iterator[tuple[Path, Path]]:
    """Yield paths for the metadata and the samples. They become `path` if the block succeeds."""
    targets = sigmf_paths(path)
    for target in targets:
        if target.exists() and not target.is_file():
            raise InputError(f"{target} is not a file: choose another path")
    if len(targets) == 2:
        with replacing(targets[0]) as described, replacing(targets[1]) as data:
            yield described, data
        return
    with replacing(path) as temporary, tempfile.TemporaryDirectory(dir=path.parent) as folder:
        described, data = sigmf_paths(Path(folder, f"{path.stem}.sigmf-meta"))
        yield described, data
        with tarfile.open(temporary, "w", format=tarfile.PAX_FORMAT) as archive:
            for file in (described, data):
                member = tarfile.TarInfo(f"{path.stem}/{file.name}")
                member.size = file.stat().st_size
                with file.open("rb") as contents:
                    archive.addfile(member, contents)


def write_metadata(
    path: Path, fields: Mapping[str, Any], captures: Sequence[Mapping[str, Any]] = ()
) -> None:
    """Write the global `fields` and the `captures`, less any value that is None."""
    from sigmf import SigMFFile

    stated = _present(fields)
    if any(key.startswith("arraycal:") for key in stated):
        stated["core:extensions"] = [EXTENSION]
    listed = [_present(capture) for capture in captures] or [{"core:sample_start": 0}]
    metadata = SigMFFile({"global": stated, "captures": listed, "annotations": []})
    path.write_text(metadata.dumps() + "\n", encoding="utf-8")


def _present(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if value is not None}
