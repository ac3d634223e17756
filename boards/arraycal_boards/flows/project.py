"""What a flow is given and what it gives back, with the steps that all flows share."""

import re
from dataclasses import dataclass
from pathlib import Path

from amaranth import Elaboratable
from amaranth.build import Platform

from arraycal.files.atomic import write_text
from arraycal.progress import Progress
from arraycal_boards.toolchain.resources import Family, Resources, logged_usage

NAME = "arraycal"
"""The top module, and the stem of the files of a build."""

UNTIMED_PINS = "paths through the pins, the ADC's among them"
"""No flow times these, since the design does not know the delays outside the FPGA."""


def bitstream_name(family: Family) -> str:
    """The file that a build leaves for openFPGALoader."""
    return f"{NAME}.bin" if family == "ice40" else f"{NAME}.bit"


@dataclass(frozen=True)
class Job:
    """One design to implement in `directory`; only as far as synthesis unless `route`."""

    platform: Platform
    top: Elaboratable
    family: Family
    directory: Path
    clock_mhz: float
    multipliers: int
    route: bool
    seeds: tuple[int, ...]
    progress: Progress

    def write_project(self, **overrides: str) -> dict[str, str]:
        """Write the sources, constraints and scripts that Amaranth makes, and return them."""
        plan = self.platform.prepare(self.top, NAME, emit_src=False, **overrides)
        files = {name: text for name, text in plan.files.items() if ".debug." not in name}
        for name, text in files.items():
            write_text(self.directory / name, text.rstrip("\n") + "\n")
        return files

    def read_log(self, name: str) -> str:
        """A file that a tool wrote, or nothing if it wrote none."""
        path = self.directory / name
        return path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""

    def size_obstacle(self, log_name: str) -> str | None:
        """What nextpnr ran out of: its own error names only the first cell that found no place."""
        usage = logged_usage(self.read_log(log_name))
        short = [f"{n} {cell} of {there}" for cell, (n, there) in usage.items() if n > there]
        if not short:
            return None
        return (
            f"the design does not fit, so no bitstream was made: it needs {' and '.join(short)}. "
            "Use a smaller plan, fewer periods or a larger board"
        )

    def timing_obstacle(self, fmax_mhz: float | None, log_name: str) -> str | None:
        """Why the routed design must not be loaded, or None if it meets timing."""
        log = self.directory / log_name
        if fmax_mhz is None:
            return f"the router reported no timing, so no bitstream was made: see {log}"
        if fmax_mhz < self.clock_mhz:
            return (
                f"timing is not met, so no bitstream was made: the design reaches {fmax_mhz:.2f} "
                f"MHz and needs {self.clock_mhz:g}. Try another `seed`, a lower `sample_rate_hz` "
                f"or a smaller plan. The critical path is in {log}"
            )
        if _misses_hold(self.read_log(log_name)):
            return (
                "a hold time is not met, so no bitstream was made: the design would fail at any "
                f"clock rate. Try another `seed`. The paths are in {log}"
            )
        return None


def _misses_hold(log: str) -> bool:
    """nextpnr's report leaves hold out, and `--timing-allow-fail` makes it only a warning."""
    # A router that mends violations lists them first, and then counts those that are left.
    if left := re.findall(r"(\d+) hold violation\(s\) remain", log):
        return int(left[-1]) > 0
    return "Hold/min time violation" in log


@dataclass(frozen=True)
class FlowResult:
    """What a flow made.

    Attributes:
        resources: The size and speed.
        ran: False if every step was up to date.
        has_bitstream: There is one, and it meets timing.
        seed: The seed that nextpnr placed it from.
        obstacle: Why a bitstream that was asked for is missing, and what to do.
        untimed: The kinds of path that the router did not time.
        warnings: Reasons to doubt the bitstream.
    """

    resources: Resources
    ran: bool
    has_bitstream: bool = False
    seed: int | None = None
    obstacle: str | None = None
    untimed: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
