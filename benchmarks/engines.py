"""Size and speed of every engine against its baselines: `python -m benchmarks.engines`.

Everything has I and Q at 12 bits and up to 16 periods.
"""

from arraycal.codes.plan import Plan
from arraycal_gateware.config import ReceiverConfig
from arraycal_gateware.cores import receiver_design
from arraycal_gateware.engines.parallel_filter import ParallelFilter
from arraycal_gateware.export import to_verilog
from benchmarks import sizes
from benchmarks.sizes import Job, Row, Rows, Target

LENGTHS = {14: 15, 60: 63, 500: 511, 4000: 4095}
HEADLINE = 500
TARGET_SEEDS = 5

FOLDED = "folded"
SINGLE = "folded, single bank"
SHARED = "streaming, 400 clocks a chip"
PARALLEL = "streaming, one sample a clock"
PLAIN = "plain FIR, without capture"
BANK = "Walsh bank"
ACCUMULATORS = "Walsh accumulators"
TRANSFORM = "Walsh through the transform"

# The largest V at which each design is built.
BUILT = {
    FOLDED: 4000,
    SINGLE: 4000,
    SHARED: 4000,
    PARALLEL: 500,
    TRANSFORM: 4000,
    ACCUMULATORS: 60,
    BANK: 14,
    PLAIN: 500,
}
TARGETS = [Target(FOLDED, 500, luts=550, fmax_mhz=140), Target(FOLDED, 4000, fmax_mhz=130)]


def job(label: str, elements: int) -> Job:
    """A design to pack for ECP5. At its headline size it is routed, and mapped to all families."""
    plan = Plan(LENGTHS[elements], elements)
    walsh = Plan(plan.length + 1, elements, scheme="walsh")
    if label == PLAIN:
        plain = ParallelFilter(plan.chips().tolist(), 12, group=1)
        design, latency = to_verilog(plain, "plain_fir"), plain.latency
    else:
        config = {
            FOLDED: lambda: ReceiverConfig(plan),
            SINGLE: lambda: ReceiverConfig(plan, single_bank=True),
            SHARED: lambda: ReceiverConfig(plan, "sliding", clocks_per_chip=400),
            PARALLEL: lambda: ReceiverConfig(plan, "sliding"),
            BANK: lambda: ReceiverConfig(walsh, engine="streaming"),
            ACCUMULATORS: lambda: ReceiverConfig(walsh, engine="accumulators"),
            TRANSFORM: lambda: ReceiverConfig(walsh, engine="folded"),
        }[label]()
        design, latency = receiver_design(config), config.timing.latency
    headline = elements == min(HEADLINE, BUILT[label])
    seeds = int(headline and label not in (PLAIN, BANK))
    if (label, elements) in (target[:2] for target in TARGETS):
        seeds = TARGET_SEEDS
    return Job(label, elements, design, latency, seeds, every_family=headline)


def scaled_rows(built: Rows) -> list[Row]:
    """The Walsh designs that are too large to build, from ones that were built."""
    few = built[ACCUMULATORS, BUILT[ACCUMULATORS]]
    return [
        *(built[PLAIN, v].scaled(v, BANK, v, "V plain FIRs") for v in (60, 500)),
        *(
            few.scaled(v / few.elements, ACCUMULATORS, v, f"V = {few.elements}")
            for v in (500, 4000)
        ),
    ]


def main() -> None:
    """Measure everything, print the tables, and write them with their plot under `build/bench`."""
    built = sizes.measure(
        job(label, v) for label, largest in BUILT.items() for v in LENGTHS if v <= largest
    )
    rows = [*built.values(), *scaled_rows(built)]
    rows.sort(key=lambda row: (list(BUILT).index(row.label), row.elements))
    plain = built[PLAIN, HEADLINE].ecp5.luts
    table = sizes.size_table(
        (row for row in rows if row.elements >= min(HEADLINE, BUILT[row.label])),
        "Of the plain FIR",
        lambda row: f"{row.ecp5.luts / plain:.3g}" if row.elements == HEADLINE else "-",
    )
    sizes.publish("engines", [table, sizes.target_table(TARGETS, built)], rows)
    sizes.plot(rows, "Receiver cost", ("luts", "flip_flops", "ram_blocks"), "Walsh", "cost")


if __name__ == "__main__":
    main()
