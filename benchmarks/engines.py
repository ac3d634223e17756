"""Size and speed of every engine against its baselines: `python -m benchmarks.engines`.

Everything has I and Q at 12 bits and up to 16 periods. Runs that are up to date are not repeated.
"""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from pathlib import Path

from matplotlib.figure import Figure

from arraycal.cli.output import progress
from arraycal.codes.plan import Plan
from arraycal.files.atomic import replacing, write_text
from arraycal.numerals import number
from arraycal_boards.toolchain.measure import place_and_route, synthesise
from arraycal_boards.toolchain.tools import bundled_versions
from arraycal_gateware.config import ReceiverConfig
from arraycal_gateware.cores import receiver_design
from arraycal_gateware.engines.parallel_filter import ParallelFilter
from arraycal_gateware.export import Design, to_verilog
from arraycal_gateware.generator.chips import ChipGenerator
from arraycal_gateware.generator.design import generator_design

OUT = Path("build/bench")
WORKERS = 2
LENGTHS = {14: 15, 60: 63, 500: 511, 4000: 4095}
HEADLINE = 500

FOLDED = "folded"
SHARED = "streaming, 400 clocks a chip"
PARALLEL = "streaming, one sample a clock"
PLAIN = "plain FIR, without capture"
BANK = "Walsh bank"
ACCUMULATORS = "Walsh accumulators"
TRANSFORM = "Walsh through the transform"
GENERATOR = "generator's chip outputs"

# The largest V at which each design is built.
BUILT = {
    FOLDED: 4000,
    SHARED: 4000,
    PARALLEL: 500,
    GENERATOR: 500,
    TRANSFORM: 4000,
    ACCUMULATORS: 60,
    BANK: 14,
    PLAIN: 500,
}


@dataclass(frozen=True)
class Row:
    """One design at one size. The counts are ECP5's unless their name says otherwise."""

    design: str
    elements: int
    luts: int
    flip_flops: int
    ram_blocks: int
    dsps: int
    fmax_mhz: float | None = None
    latency: int | None = None
    ice40: tuple[int, int, int] | None = None
    xilinx: tuple[int, int, int] | None = None
    scaled_from: str | None = None


def build(design: str, elements: int) -> tuple[Design, int]:
    """The Verilog of a design, and its latency in clocks."""
    plan = Plan(LENGTHS[elements], elements)
    walsh = Plan(plan.length + 1, elements, scheme="walsh")
    if design == GENERATOR:
        return generator_design(plan, None), ChipGenerator.latency
    if design == PLAIN:
        plain = ParallelFilter(plan.chips().tolist(), 12, group=1)
        return to_verilog(plain, "plain_fir"), plain.latency
    config = {
        FOLDED: lambda: ReceiverConfig(plan),
        SHARED: lambda: ReceiverConfig(plan, "sliding", clocks_per_chip=400),
        PARALLEL: lambda: ReceiverConfig(plan, "sliding"),
        BANK: lambda: ReceiverConfig(walsh, engine="streaming"),
        ACCUMULATORS: lambda: ReceiverConfig(walsh, engine="accumulators"),
        TRANSFORM: lambda: ReceiverConfig(walsh, engine="folded"),
    }[design]()
    return receiver_design(config), config.timing.latency


def measure(design: str, elements: int, verilog: Design, latency: int) -> Row:
    """Pack a design for ECP5. At its headline size, also route it and map it to other families."""
    folder = OUT / "engines" / f"{''.join(c if c.isalnum() else '-' for c in design)}-{elements}"
    headline = elements == min(HEADLINE, BUILT[design])
    route = (headline and design not in (PLAIN, BANK)) or (design, elements) == (FOLDED, 4000)
    ecp5 = place_and_route(verilog.verilog, verilog.name, folder / "ecp5", route=route)
    others = {}
    for family in ("ice40", "xilinx") if headline else ():
        cells = synthesise(verilog.verilog, verilog.name, family, folder / family)
        others[family] = (cells.luts, cells.flip_flops, cells.ram_blocks)
    progress(f"{design}, V = {elements}: {ecp5.luts:,} LUTs")
    counts = ecp5.luts, ecp5.flip_flops, ecp5.ram_blocks, ecp5.dsps
    return Row(design, elements, *counts, ecp5.fmax_mhz, latency, **others)  # type: ignore[arg-type]


def scaled_rows(rows: dict[tuple[str, int], Row]) -> list[Row]:
    """The Walsh designs that are too large to build, from ones that were built."""

    def scale(row: Row, factor: float, design: str, elements: int, source: str) -> Row:
        luts, flip_flops = round(row.luts * factor), round(row.flip_flops * factor)
        return Row(design, elements, luts, flip_flops, 0, 0, scaled_from=source)

    few = rows[ACCUMULATORS, BUILT[ACCUMULATORS]]
    return [
        *(scale(rows[PLAIN, v], v, BANK, v, "V plain FIRs") for v in (60, 500)),
        *(
            scale(few, v / few.elements, ACCUMULATORS, v, f"V = {few.elements}")
            for v in (500, 4000)
        ),
    ]


def markdown(rows: list[Row]) -> str:
    """The table of the documentation: each design at its largest sizes."""
    plain = next(row for row in rows if (row.design, row.elements) == (PLAIN, HEADLINE))
    lines = [
        "| Design | V | LUTs | Of the plain FIR | Flip-flops | RAM blocks | Fmax (MHz) "
        "| Latency (clocks) | iCE40 LUT / FF / RAM | Xilinx 7 LUT / FF / RAM |",
        "|---|" + "--:|" * 9,
    ]
    for row in rows:
        if row.elements < min(HEADLINE, BUILT[row.design]):
            continue
        cells = [
            row.design + (f", *scaled from {row.scaled_from}*" if row.scaled_from else ""),
            f"{row.elements:,}",
            f"{row.luts:,}",
            f"{row.luts / plain.luts:.3g}" if row.elements == HEADLINE else "-",
            f"{row.flip_flops:,}",
            str(row.ram_blocks),
            number(row.fmax_mhz, 0),
            "-" if row.latency is None else f"{row.latency:,}",
            *(" / ".join(f"{n:,}" for n in c) if c else "-" for c in (row.ice40, row.xilinx)),
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def plot(rows: list[Row], path: Path) -> None:
    """LUTs, flip-flops and RAM against V. A hollow marker is scaled, not built."""
    figure = Figure(figsize=(11, 4.8), layout="constrained")
    figure.suptitle("Receiver cost on ECP5; hollow markers are scaled from smaller builds")
    panels = {"luts": "LUTs", "flip_flops": "flip-flops", "ram_blocks": "RAM blocks"}
    for axes, (field, label) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        for index, design in enumerate(name for name in BUILT if name != GENERATOR):
            points = [row for row in rows if row.design == design]
            x, y = [row.elements for row in points], [getattr(row, field) for row in points]
            axes.plot(x, y, "--" if "Walsh" in design else "-", color=f"C{index}", label=design)
            faces = ["white" if row.scaled_from else f"C{index}" for row in points]
            axes.scatter(x, y, c=faces, edgecolors=f"C{index}", zorder=3)
        scale = "linear" if field == "ram_blocks" else "log"
        axes.set(xscale="log", yscale=scale, xlabel="elements V", ylabel=label)
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=100)


def main() -> None:
    """Measure everything, print the table, and write it with its plot under `build/bench`."""
    jobs = [
        (design, elements)
        for design, largest in BUILT.items()
        for elements in LENGTHS
        if elements <= largest and (design != GENERATOR or elements == HEADLINE)
    ]
    with ThreadPoolExecutor(WORKERS) as pool:
        futures = [pool.submit(measure, *job, *build(*job)) for job in jobs]
        built = {job: future.result() for job, future in zip(jobs, futures, strict=True)}
    order = list(BUILT)
    rows = sorted(
        [*built.values(), *scaled_rows(built)], key=lambda r: (order.index(r.design), r.elements)
    )
    tools = bundled_versions("yosys", "nextpnr-ecp5")
    print(markdown(rows))
    print(f"DSP blocks in all designs: {sum(row.dsps for row in rows)}. Tools: {tools}")
    write_text(OUT / "engines.md", markdown(rows))
    record = {"tools": tools, "rows": [asdict(row) for row in rows]}
    write_text(OUT / "engines.json", json.dumps(record, indent=2))
    plot(rows, OUT / "cost.png")


if __name__ == "__main__":
    main()
