"""Which generator to build, and the sizes and timing that follow. No HDL tool is imported here."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

from arraycal.codes.plan import Plan
from arraycal.errors import InputError
from arraycal.limits import check_range
from arraycal_gateware.config import MAX_WIDTH, MIN_WIDTH

Injection = Literal["weights", "level"]

# Writing the Verilog takes minutes past this, and no FPGA has the pins or the multipliers.
MAX_LANES = 1024
# The widest converter buses, those of an RFSoC, carry this many.
MAX_SAMPLES_PER_CLOCK = 16
MAX_CLOCKS_PER_SAMPLE = 2**24

# Each product keeps this many bits below the output's last. The sum is then within 1/2 + 1/4 of
# exact, and each further bit would cost two LUTs an element.
GUARD_BITS = 2

INJECTION_LATENCY = 2
CORRECTION_LATENCY = 4
# From a beat to its chips, and to its word from a table that is checked for upsets.
CHIP_LATENCY = 2
TABLE_LATENCY = 4
# On AXI, a committed row is read, registered and written before its beat looks it up.
AXI_TABLE_DELAY = 3


@dataclass(frozen=True, kw_only=True)
class GeneratorForm:
    """What a generator does to each element's signal, and how its samples are laid out in time.

    `GeneratorForm(inject="level", correct=True)` sends `correction * (traffic + level * chip)`,
    which is the form that corrects a beam. The default sends `traffic + weight * chip`.

    Attributes:
        inject: What multiplies the code: `weights`, a complex one for each element, or `level`, one
            real value for all. Neither touches the traffic.
        correct: Multiplies each element's traffic and code alike by a complex correction.
        clocks_per_sample: Above 1, the elements take turns on a stream, at most this many beats for
            each sample, and their weights and corrections are kept in RAM.
        samples_per_clock: The samples of each element that pass in one clock, up to 16.

    Raises:
        InputError: A value is out of range, or both of the last two are above 1.
    """

    inject: Injection = "weights"
    correct: bool = False
    clocks_per_sample: int = 1
    samples_per_clock: int = 1

    def __post_init__(self) -> None:
        if self.inject not in get_args(Injection):
            raise InputError(f"the code is injected by weights or a level, not {self.inject!r}")
        check_range("the clocks for each sample", self.clocks_per_sample, 1, MAX_CLOCKS_PER_SAMPLE)
        check_range("the samples in each clock", self.samples_per_clock, 1, MAX_SAMPLES_PER_CLOCK)
        if self.time_shared and self.samples_per_clock > 1:
            raise InputError(
                "a generator has several clocks for each sample, or several samples in each clock, "
                "but not both: leave one of them at 1"
            )

    @property
    def time_shared(self) -> bool:
        """Whether the elements take turns."""
        return self.clocks_per_sample > 1

    @property
    def tables(self) -> tuple[str, ...]:
        """The complex values that each element has: `weight`, `correction`, both or neither."""
        return ("weight",) * (self.inject == "weights") + ("correction",) * bool(self.correct)

    @property
    def latency(self) -> int:
        """Clocks from traffic to the sample that is made of it, with plain ports."""
        return self.waiting_clocks(TABLE_LATENCY) + self.arithmetic_clocks

    @property
    def axi_latency(self) -> int:
        """The same on AXI, where the traffic has a register before it and a queue after."""
        return 2 + self.waiting_clocks(AXI_TABLE_DELAY + TABLE_LATENCY) + self.arithmetic_clocks

    @property
    def arithmetic_clocks(self) -> int:
        """The part of the latency that adding and multiplying take."""
        return INJECTION_LATENCY + CORRECTION_LATENCY * bool(self.correct)

    def waiting_clocks(self, lookup: int) -> int:
        """The part that traffic waits for its chips, and for tables that take `lookup` clocks."""
        if not self.time_shared:
            return 0
        # Weights are wanted with the chips, and corrections a clock later.
        return max([CHIP_LATENCY, *(lookup - (name == "correction") for name in self.tables)])

    def elements_per_clock(self, plan: Plan) -> int:
        """The elements of `plan` that pass in one clock."""
        return math.ceil(plan.elements / self.clocks_per_sample)

    def beats_per_sample(self, plan: Plan) -> int:
        """The clocks of traffic that hold one sample of every element of `plan`."""
        return math.ceil(plan.elements / self.elements_per_clock(plan))

    def lanes(self, plan: Plan) -> int:
        """The complex samples of `plan` that pass in one clock, each with its own arithmetic."""
        return self.elements_per_clock(plan) * self.samples_per_clock

    def fits(self, plan: Plan) -> bool:
        """Whether this form can be built for `plan`."""
        return self.lanes(plan) <= MAX_LANES

    def check(self, plan: Plan, sample_width: int) -> None:
        """Raise `InputError` unless it can be built for `plan`, with `sample_width` bits."""
        check_range("the sample width", sample_width, MIN_WIDTH, MAX_WIDTH)
        if not self.fits(plan):
            raise InputError(
                f"a generator is limited to {MAX_LANES:,} samples in each clock, and "
                f"{plan.elements:,} elements need {self.lanes(plan):,} in this form: allow more "
                "clocks for each sample, or use the chip outputs alone"
            )

    @property
    def formula(self) -> str:
        """What each element sends when its code is added to its traffic."""
        total = f"traffic + {'level' if self.inject == 'level' else 'weight'} * chip"
        return f"correction * ({total})" if self.correct else total

    def notes(self, plan: Plan) -> list[str]:
        """Lines for people: what this form sends, and how it lays out the elements of `plan`."""
        order = "Element 1 is in the lowest bits"
        if self.time_shared:
            each, beats = self.elements_per_clock(plan), self.beats_per_sample(plan)
            order += f" of the first beat; a sample is {beats:,} beat(s) of {each:,} element(s)"
        elif self.samples_per_clock > 1:
            order += f"; each element has {self.samples_per_clock} samples, the earliest lowest"
        warning = [] if self.correct else ["This form does not correct the traffic"]
        return [f"Each element sends {self.formula}", *warning, order]


DEFAULT_FORM = GeneratorForm()
