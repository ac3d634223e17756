"""How the benchmarks of gateware measure a design, and show what it costs.

Each design has a folder under `build/bench`, and a run that is up to date is not repeated.
"""

import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import median
from typing import NamedTuple

from matplotlib.figure import Figure

from arraycal.cli.output import progress
from arraycal.files.atomic import replacing, write_text
from arraycal.numerals import number
from arraycal_boards.toolchain.measure import place_and_route, synthesise
from arraycal_boards.toolchain.resources import Resources
from arraycal_boards.toolchain.tools import bundled_versions
from arraycal_gateware.export import Design

OUT = Path("build/bench")
WORKERS = 2
FASTEST_GRADE = 8

_LABELS = {"luts": "LUTs", "flip_flops": "flip-flops", "ram_blocks": "RAM blocks", "dsps": "DSPs"}


class Counts(NamedTuple):
    """The cells of one design in one family."""

    luts: int
    flip_flops: int
    ram_blocks: int
    dsps: int

    @classmethod
    def of(cls, cells: Resources) -> "Counts":
        """The counts in a tool's report."""
        return cls(cells.luts, cells.flip_flops, cells.ram_blocks, cells.dsps)


class Job(NamedTuple):
    """One design at one size: how often to route it, and whether to map it to other families.

    Placement is random, and moves a clock limit by several per cent, so a design that has a target
    for its clock is routed from several seeds. It is then routed once for the fastest grade too.
    """

    label: str
    elements: int
    design: Design
    latency: int | None = None
    seeds: int = 0
    every_family: bool = False


@dataclass(frozen=True)
class Row:
    """What a job found, with a clock limit for each seed; or counts scaled from another row."""

    label: str
    elements: int
    ecp5: Counts
    limits_mhz: tuple[float, ...] = ()
    latency: int | None = None
    ice40: Counts | None = None
    xilinx: Counts | None = None
    fastest_grade_mhz: float | None = None
    scaled_from: str | None = None

    @property
    def fmax_mhz(self) -> float | None:
        """The median clock limit, if the design was routed."""
        return median(self.limits_mhz) if self.limits_mhz else None

    def scaled(self, factor: float, label: str, elements: int, source: str) -> "Row":
        """The row of a design that is `factor` times this one, and too large to build."""
        counts = Counts(*(round(count * factor) for count in self.ecp5))
        return Row(label, elements, counts, scaled_from=source)


Rows = Mapping[tuple[str, int], Row]


class Target(NamedTuple):
    """The most cells and the least clock that a design is meant to have. None sets no bound."""

    label: str
    elements: int
    luts: int | None = None
    dsps: int | None = None
    fmax_mhz: int | None = None


def measure(jobs: Iterable[Job]) -> Rows:
    """Run the tools. The rows are keyed by label and number of elements."""
    with ThreadPoolExecutor(WORKERS) as pool:
        return {(row.label, row.elements): row for row in pool.map(_measure, jobs)}


def _measure(job: Job) -> Row:
    folder = OUT / "sizes" / re.sub(r"\W+", "-", f"{job.label} {job.elements}").strip("-")
    source = job.design.verilog, job.design.name
    runs = [place_and_route(*source, folder / "ecp5", seed=seed + 1) for seed in range(job.seeds)]
    ecp5 = Counts.of(runs[0] if runs else place_and_route(*source, folder / "ecp5", route=False))
    limits = tuple(run.fmax_mhz for run in runs if run.fmax_mhz)
    fastest = None
    if job.seeds > 1:
        fastest = place_and_route(*source, folder / "ecp5", speed_grade=FASTEST_GRADE).fmax_mhz
    ice40, xilinx = (
        Counts.of(synthesise(*source, family, folder / family)) if job.every_family else None
        for family in ("ice40", "xilinx")
    )
    progress(f"{job.label}, V = {job.elements}: {ecp5.luts:,} LUTs")
    return Row(job.label, job.elements, ecp5, limits, job.latency, ice40, xilinx, fastest)


def size_table(rows: Iterable[Row], heading: str, comparison: Callable[[Row], str]) -> str:
    """The rows as Markdown, with a column under `heading` that puts the LUTs in proportion."""
    headings = [
        *("Design", "V", "LUTs", heading, "Flip-flops", "RAM blocks", "DSPs", "Fmax (MHz)"),
        "Latency (clocks)",
        *(f"{family} LUT / FF / RAM / DSP" for family in ("iCE40", "Xilinx 7")),
    ]
    cells = [
        [
            row.label + (f", *scaled from {row.scaled_from}*" if row.scaled_from else ""),
            *(f"{count:,}" for count in (row.elements, row.ecp5.luts)),
            comparison(row),
            *(f"{count:,}" for count in row.ecp5[1:]),
            number(row.fmax_mhz, 0),
            "-" if row.latency is None else f"{row.latency:,}",
            *(" / ".join(f"{n:,}" for n in c) if c else "-" for c in (row.ice40, row.xilinx)),
        ]
        for row in rows
    ]
    return _markdown(headings, cells)


def target_table(targets: Iterable[Target], rows: Rows) -> str:
    """Each target beside what was measured, as Markdown."""
    cells = []
    for target in targets:
        row = rows[target.label, target.elements]
        missed, line = [], [row.label, f"{row.elements:,}"]
        for field in ("luts", "dsps"):
            used, most = getattr(row.ecp5, field), getattr(target, field)
            line += [f"{used:,}", "-" if most is None else f"{most:,}"]
            if most is not None and used > most:
                missed.append(_LABELS[field])
        if target.fmax_mhz and (row.fmax_mhz or 0) < target.fmax_mhz:
            missed.append("Fmax")
        spread = f"{min(row.limits_mhz):.0f} to {max(row.limits_mhz):.0f}"
        line += [number(row.fmax_mhz, 1), spread if len(row.limits_mhz) > 1 else "-"]
        line += [number(target.fmax_mhz, 0), " and ".join(missed) or "Nothing"]
        cells.append([*line, number(row.fastest_grade_mhz, 0)])
    headings = [
        *("Design", "V", "LUTs", "At most", "DSPs", "At most"),
        *("Fmax (MHz)", "Over the seeds", "At least", "Missed", f"Fmax at grade {FASTEST_GRADE}"),
    ]
    return _markdown(headings, cells)


def _markdown(headings: Sequence[str], cells: Iterable[Sequence[str]]) -> str:
    head, *body = (f"| {' | '.join(line)} |" for line in (headings, *cells))
    return "\n".join([head, "|---|" + "--:|" * (len(headings) - 1), *body]) + "\n"


def publish(name: str, tables: Sequence[str], rows: Iterable[Row]) -> None:
    """Print the tables, and keep them and every row as `name.md` and `name.json`."""
    tools = bundled_versions("yosys", "nextpnr-ecp5")
    text = "\n".join(tables)
    print(f"{text}\nTools: {tools}")
    write_text(OUT / f"{name}.md", text)
    record = {"tools": tools, "counts": Counts._fields, "rows": [asdict(row) for row in rows]}
    write_text(OUT / f"{name}.json", json.dumps(record, indent=2))


def plot(rows: Sequence[Row], title: str, fields: Sequence[str], dashed: str, name: str) -> None:
    """Draw ECP5 counts against V as `name.png`. Labels that hold `dashed` get dashed lines."""
    figure = Figure(figsize=(11, 4.8), layout="constrained")
    figure.suptitle(f"{title} on ECP5; hollow markers are scaled from smaller builds")
    for axes, field in zip(figure.subplots(1, len(fields)), fields, strict=True):
        for index, label in enumerate(dict.fromkeys(row.label for row in rows)):
            points = [row for row in rows if row.label == label]
            x, y = [row.elements for row in points], [getattr(row.ecp5, field) for row in points]
            axes.plot(x, y, "--" if dashed in label else "-", color=f"C{index}", label=label)
            faces = ["white" if row.scaled_from else f"C{index}" for row in points]
            axes.scatter(x, y, c=faces, edgecolors=f"C{index}", zorder=3)
        # Some designs have no RAM or no DSP, and a logarithm cannot show that.
        scale = {"ram_blocks": "linear", "dsps": "symlog"}.get(field, "log")
        axes.set(xscale="log", yscale=scale, xlabel="elements V", ylabel=_LABELS[field])
        if scale == "symlog":
            axes.set_ylim(-0.3, 2 * max(getattr(row.ecp5, field) for row in rows))
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    with replacing(OUT / f"{name}.png") as temporary:
        figure.savefig(temporary, dpi=100)
