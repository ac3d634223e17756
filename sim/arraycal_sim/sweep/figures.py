"""The whole job: run the paper's points, draw its four figures, and write the numbers."""

import csv
import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from arraycal.estimation.mismatch import Rmse
from arraycal.files.atomic import StrPath, write_text
from arraycal.limits import MAX_TRIALS, check_range
from arraycal.progress import Progress, silent
from arraycal_sim.sweep.plots import draw_figures
from arraycal_sim.sweep.points import Point, Result, paper_points
from arraycal_sim.sweep.runner import run_sweep


@dataclass(frozen=True)
class Figures:
    """What `make_figures` wrote.

    Attributes:
        files: The pictures, and `rmse.csv`.
        points: The rows of `rmse.csv`, with None for an empty cell.
    """

    files: tuple[Path, ...]
    points: tuple[dict[str, Any], ...]


def make_figures(
    folder: StrPath,
    *,
    trials: int = 10_000,
    seed: int = 0,
    rtl: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Figures:
    """Write the paper's Figs. 5 to 8 and `rmse.csv` into `folder`, resuming any earlier run there.

    Workers are new processes, so a script must call this under `if __name__ == "__main__":`.

    Args:
        folder: Where to write. It also keeps the points that are done.
        trials: For each point; a tenth as many through the IF front end.
        seed: The same seed gives the same numbers, whatever the workers.
        rtl: False leaves out the RTL, and so needs no compiler.
        workers: Local processes; by default one for each core.
        scheduler: The address of a Dask scheduler, to use in their place.
        progress: Takes news of the run.

    Returns:
        The files that were written, and the figures in them.

    Raises:
        InputError: The trials or the seed are out of range, or the folder cannot be written.
        NoResultError: The RTL differs from the golden model.
    """
    check_range("the number of trials", trials, 1, MAX_TRIALS)
    check_range("the seed", seed, 0, 2**128)
    out = Path(folder)
    results = run_sweep(
        paper_points(trials, seed, rtl),
        out / "sweep.json",
        rtl=rtl,
        workers=workers,
        scheduler=scheduler,
        progress=progress,
    )
    rows = tuple(_row(point, result) for point, result in results.items())
    text = io.StringIO()
    writer = csv.DictWriter(text, rows[0], lineterminator="\n")
    writer.writeheader()
    writer.writerows(
        {key: f"{value:z.4f}" if isinstance(value, float) else value for key, value in row.items()}
        for row in rows
    )
    write_text(out / "rmse.csv", text.getvalue())
    return Figures((*draw_figures(results, out), out / "rmse.csv"), rows)


def _row(point: Point, result: Result) -> dict[str, Any]:
    theory = point.curve.theory(point.elements, point.snr_db)
    row: dict[str, Any] = {
        "length": point.curve.length,
        "elements": point.elements,
        "capture": point.curve.kind,
        "snr_db": point.snr_db,
        "front_end": "if" if point.through_if else "none",
        "trials": point.trials,
        "noise_enlargement_db": theory.noise_enlargement_db,
        "theory_holds": int(not theory.warnings),
    }
    for source, values in {"theory": theory, "float": result.model, "rtl": result.rtl}.items():
        row |= {f"{source}_{key}": getattr(values, key, None) for key in Rmse._fields}
    return row
