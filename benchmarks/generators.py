"""Size and speed of every form of the generator: `python -m benchmarks.generators`.

Samples have 16 bits, and L is the shortest that holds V unless the plan is the recommended one.
"""

from dataclasses import replace

from arraycal.codes.plan import Plan
from arraycal.theory.planning import recommend_plan
from arraycal_gateware.export import Design
from arraycal_gateware.generator.chips import ChipGenerator
from arraycal_gateware.generator.design import generator_design
from arraycal_gateware.generator.form import GeneratorForm
from benchmarks import sizes
from benchmarks.sizes import Job, Row, Target

PLANS = {v: Plan(length, v) for v, length in {4: 7, 16: 31, 500: 511, 4000: 4095}.items()}
FEW, HEADLINE = 16, 500
# Fewer than for the engines, since 64 multipliers take a minute to place and route.
TARGET_SEEDS = 3

CHIPS = "chip outputs alone"
WEIGHTS = "weights"
LEVEL = "level"
CORRECT = "level, corrected"
BOTH = "weights, corrected"
WIDE = "level, corrected, 4 samples a clock"
SHARED = "level, corrected, time-shared"
UNEVEN = "level, corrected, time-shared, recommended plan"

_CORRECTING = GeneratorForm(inject="level", correct=True)
# The forms that grow with V, each with the V at which it is built: 16 lanes in all.
PARALLEL = {
    WEIGHTS: (GeneratorForm(), FEW),
    LEVEL: (GeneratorForm(inject="level"), FEW),
    CORRECT: (_CORRECTING, FEW),
    BOTH: (GeneratorForm(correct=True), FEW),
    WIDE: (replace(_CORRECTING, samples_per_clock=4), FEW // 4),
}
TARGETS = [
    Target(WEIGHTS, FEW, luts=135 * FEW),
    Target(LEVEL, FEW, luts=60 * FEW, dsps=0, fmax_mhz=200),
    Target(CORRECT, FEW, luts=130 * FEW, dsps=4 * FEW, fmax_mhz=150),
    Target(SHARED, HEADLINE, luts=700, dsps=4, fmax_mhz=150),
]

# Yosys uses none of the registers inside an ECP5's multiplier or block RAM. One of either between
# flip-flops, with no other logic, thus shows the fastest clock that a design with it can have.
CEILINGS = {
    "one multiplier": """
        module ceiling(input clk, input signed [16:0] a, input signed [15:0] b,
                       output reg signed [32:0] product);
          reg signed [16:0] x;
          reg signed [15:0] y;
          always @(posedge clk) begin x <= a; y <= b; product <= x * y; end
        endmodule
    """,
    "one block RAM": """
        module ceiling(input clk, input [8:0] write_row, read_row, input [32:0] given,
                       output reg [32:0] word);
          (* no_rw_check *) reg [32:0] ram [0:511];
          reg [32:0] read;
          always @(posedge clk) begin
            ram[write_row] <= given; read <= ram[read_row]; word <= read;
          end
        endmodule
    """,
}


def job(
    label: str, plan: Plan, form: GeneratorForm | None, seeds: int = 0, every_family: bool = True
) -> Job:
    """A form, or with None the chip outputs alone. A target for its clock overrides `seeds`."""
    design = generator_design(plan, None) if form is None else generator_design(plan, 16, form)
    latency = ChipGenerator.latency if form is None else form.latency
    if (label, plan.elements) in (target[:2] for target in TARGETS if target.fmax_mhz):
        seeds = TARGET_SEEDS
    return Job(label, plan.elements, design, latency, seeds, every_family)


def jobs() -> list[Job]:
    """Every form that is built."""
    shared = {v: replace(_CORRECTING, clocks_per_sample=v) for v in (FEW, HEADLINE, 4000)}
    return [
        job(CHIPS, PLANS[FEW], None, every_family=False),
        job(CHIPS, PLANS[HEADLINE], None, seeds=1),
        *(
            job(label, PLANS[v], form, seeds=int(not form.correct))
            for label, (form, v) in PARALLEL.items()
        ),
        *(job(SHARED, PLANS[v], form, every_family=v == HEADLINE) for v, form in shared.items()),
        job(UNEVEN, recommend_plan(HEADLINE), shared[HEADLINE], seeds=1, every_family=False),
    ]


def largest(row: Row) -> Row:
    """A parallel form at the headline size, or as near to it as its limit on lanes allows."""
    form = PARALLEL[row.label][0]
    elements = max(v for v in range(1, HEADLINE + 1) if form.fits(Plan(PLANS[HEADLINE].length, v)))
    return row.scaled(elements / row.elements, row.label, elements, f"V = {row.elements}")


def ceilings() -> str:
    """A line for each of `CEILINGS`."""
    rows = sizes.measure(
        Job(label, 1, Design("ceiling", verilog, ()), seeds=TARGET_SEEDS)
        for label, verilog in CEILINGS.items()
    )
    return "".join(
        f"With no logic, {row.label} between flip-flops reaches {row.fmax_mhz:.1f} MHz.\n"
        for row in rows.values()
    )


def main() -> None:
    """Measure everything, print the tables, and write them with their plot under `build/bench`."""
    built = sizes.measure(jobs())
    table = sizes.size_table(
        built.values(), "LUTs an element", lambda row: f"{row.ecp5.luts / row.elements:,.1f}"
    )
    rows = [*built.values(), *(largest(row) for row in built.values() if row.label in PARALLEL)]
    sizes.publish("generators", [table, sizes.target_table(TARGETS, built), ceilings()], rows)
    fields = "luts", "flip_flops", "dsps", "ram_blocks"
    sizes.plot(rows, "Generator cost", fields, "weights", "generator-cost")


if __name__ == "__main__":
    main()
