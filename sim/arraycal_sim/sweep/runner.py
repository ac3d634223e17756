"""Runs points on an executor, and keeps each result so that an interrupted sweep resumes."""

import math
from collections.abc import Sequence
from concurrent.futures import as_completed
from pathlib import Path

from arraycal.errors import InputError
from arraycal.estimation.mismatch import Rmse
from arraycal.files.atomic import write_text
from arraycal.files.documents import document
from arraycal.files.text import read_bytes
from arraycal.json_values import to_json
from arraycal.progress import Progress, silent
from arraycal_sim.sweep.executors import dask_executor, local_executor, source_fingerprint
from arraycal_sim.sweep.points import Point, Result, measure

SWEEP_VERSION = 1


def run_sweep(
    points: Sequence[Point],
    store: Path,
    *,
    rtl: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> dict[Point, Result]:
    """Every point's result. Those in `store` are reused, if the same code made them."""
    if scheduler is not None and workers is not None:
        raise InputError(
            "a Dask cluster has its own workers: give a scheduler or workers, not both"
        )
    fingerprint = source_fingerprint()
    done = _load(store, fingerprint, progress) if store.exists() else {}
    # An unwritable folder should show now, not after the first job.
    _save(store, fingerprint, done)
    missing = [p for p in points if p.name not in done or (rtl and done[p.name].rtl is None)]
    if kept := len(points) - len(missing):
        progress(f"{kept} of {len(points)} points are done already")
    if missing:
        missing.sort(key=lambda point: point.cost, reverse=True)
        pool = local_executor(workers) if scheduler is None else dask_executor(scheduler, progress)
        with pool as executor:
            progress(f"running {len(missing)} points, the longest first")
            jobs = {executor.submit(measure, point, rtl): point for point in missing}
            try:
                for count, job in enumerate(as_completed(jobs), start=kept + 1):
                    done[jobs[job].name] = job.result()
                    _save(store, fingerprint, done)
                    progress(f"{count} of {len(points)}: {jobs[job].name}")
            finally:
                for job in jobs:
                    job.cancel()
    return {p: done[p.name] if rtl else done[p.name]._replace(rtl=None) for p in points}


def _save(store: Path, fingerprint: str, done: dict[str, Result]) -> None:
    points = {name: result._asdict() for name, result in done.items()}
    values = {"format": "arraycal-sweep", "version": SWEEP_VERSION, "sources": fingerprint}
    write_text(store, to_json(values | {"points": points}) + "\n")


def _load(store: Path, fingerprint: str, progress: Progress) -> dict[str, Result]:
    try:
        with document(read_bytes(store), str(store), "sweep", SWEEP_VERSION) as values:
            if values["sources"] != fingerprint:
                progress(f"other code made {store}, so the sweep starts afresh")
                return {}
            return {
                name: Result(_rmse(pair["model"]), pair["rtl"] and _rmse(pair["rtl"]))
                for name, pair in dict(values["points"]).items()
            }
    except InputError as error:
        raise InputError(f"{error}, or delete it to start afresh") from error


def _rmse(values: list[float]) -> Rmse:
    if not all(0 <= value < math.inf for value in values):
        raise ValueError(f"{values} is no RMSE")
    return Rmse(*values)
