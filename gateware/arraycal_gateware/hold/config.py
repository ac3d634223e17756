"""The hold loop's sizes, units and timing. Nothing here imports an HDL tool."""

import math
from dataclasses import dataclass

from arraycal.device.rates import DIVISION_CLOCKS, HOLD_GAIN_OCTAVES, PHASE_BITS, RATE_UNIT_BITS
from arraycal.errors import InputError

MIN_SAMPLES_PER_CHIP = 4
"""With fewer, a chip's halves are too unequal to measure its timing."""

MAX_PERIOD_SAMPLES = 2**24
"""One step of the oscillator's word is then 1/256 of a cycle a period."""

MIN_SHARED_PORT_CLOCKS = 13
"""Clocks in a chip that leave a single-port RAM time to be read and written for each half."""

LEAK_BITS = 3
"""The template forgets an eighth each period. A sixteenth holds no weaker signal, and is slower."""

UPDATES_PER_PERIOD = 8

QUOTIENT_BITS = 10
"""Bits of an error that a path takes at its default gain. Each octave of gain is one more."""

DIVISION_STEPS = QUOTIENT_BITS + HOLD_GAIN_OCTAVES[-1]

# The default gains, for each update. A third-order loop with equal poles has g, g^2 / 3 and
# g^3 / 27; these are the powers of two near those for g = 2 pi / 32, which is 0.2.
OFFSET_BITS = QUOTIENT_BITS + 5
_FREQUENCY_GAIN = 1 / 64
RATE_FRACTION_BITS = 5
# The timing loop, updated once a period, is critically damped: its gains are g and g^2 / 4.
_TIMING_GAIN = 1 / 4
CLOCK_FRACTION_BITS = 4

RATE_BITS = 18
"""The rate reaches four times the frequency's default step: 0.6 cycle a period squared."""
CLOCK_BITS = 17
"""The chip clock's correction reaches about a chip a period."""
SLIP_BITS = 23
"""The sum of those corrections reaches about 1,000 chips."""

LOCK_STEP = 3
"""An update is good if its first three bits are not at their limit: an angle under 41 degrees."""
LOCK_SCORE = 15
LOCK_PENALTY = 2
"""Noise gives a good update a quarter of the time, and so the full score once in 10^9 updates."""
SEARCH_BITS = 9
"""After 2^9 updates without lock, the loop starts again, so that noise cannot walk it far away."""

# Clocks from a chip's whole sum, and then from the start of a division.
COPY_LATENCY = 2
CARRIER_LATENCY = 6
TIMING_LATENCY = 5


def step_latency(step: int) -> int:
    """Clocks from the start of a division until what its `step`-th bit decides can be seen."""
    return 4 + 2 * step


@dataclass(frozen=True)
class HoldConfig:
    """A validated hold loop.

    Attributes:
        length: Chips in a period.
        width: Bits in each of a chip's I and Q.
        samples_per_chip: The nominal number, which sets the loop's scale.
        clocks_per_chip: The least number of clocks in a chip.
        spram: Keeps the template in an iCE40 UltraPlus's single-port RAM.

    Raises:
        InputError: Chips or periods are too short for the loop, or periods too long.
    """

    length: int
    width: int
    samples_per_chip: float
    clocks_per_chip: int
    spram: bool = False

    def __post_init__(self) -> None:
        if self.samples_per_chip < MIN_SAMPLES_PER_CHIP:
            raise InputError(
                f"the hold loop needs {MIN_SAMPLES_PER_CHIP} samples a chip or more, not "
                f"{self.samples_per_chip:.4g}: lower the chip rate"
            )
        if self.spram and self.clocks_per_chip < MIN_SHARED_PORT_CLOCKS:
            raise InputError(f"single-port RAM needs {MIN_SHARED_PORT_CLOCKS} clocks a chip")
        if self.updates < UPDATES_PER_PERIOD // 2:
            raise InputError(
                f"at {self.clocks_per_chip} clocks a chip, the hold loop needs a code of at least "
                f"{self.update_chips * UPDATES_PER_PERIOD // 2 - 1} chips, not {self.length}"
            )
        if self.length * self.samples_per_chip > MAX_PERIOD_SAMPLES:
            raise InputError(
                f"the hold loop is limited to {MAX_PERIOD_SAMPLES:,} samples a period, not "
                f"{self.length * self.samples_per_chip:,.0f}: raise the chip rate"
            )

    @property
    def update_chips(self) -> int:
        """Chips from one update of the carrier to the next: a power of two, with time to divide."""
        least = 2 * max(math.ceil(DIVISION_CLOCKS / self.clocks_per_chip), 2)
        wanted = math.ceil(self.length / UPDATES_PER_PERIOD)
        return 1 << (max(least, wanted) - 1).bit_length()

    @property
    def updates(self) -> int:
        """The carrier's updates in a period. With an m-sequence, the last is a chip short."""
        return math.ceil(self.length / self.update_chips)

    @property
    def sum_width(self) -> int:
        """Bits in a correlation over one update's chips: enough for any input."""
        return self.width + 1 + self.update_chips.bit_length()

    @property
    def frequency_bits(self) -> int:
        """The loop counts frequency in 2^-this cycles a sample."""
        samples = self.update_chips * self.samples_per_chip
        return QUOTIENT_BITS + round(math.log2(2 * math.pi * samples / _FREQUENCY_GAIN))

    @property
    def step_bits(self) -> int:
        """The loop counts the chip clock's step in 2^-this chips a sample."""
        samples = self.length * self.samples_per_chip
        return QUOTIENT_BITS + round(math.log2(samples / _TIMING_GAIN))

    @property
    def shifts(self) -> dict[str, int]:
        """How far left each of the loop's values moves to be in the units of its output."""
        rate = RATE_UNIT_BITS - self.frequency_bits - RATE_FRACTION_BITS
        step = PHASE_BITS - self.step_bits
        frequency = PHASE_BITS - self.frequency_bits
        return {"frequency": frequency, "rate": rate, "chip_step": step, "slip": step}
