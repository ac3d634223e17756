"""The rates of a front end, and the words that set its oscillator and its chip timing."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

from arraycal.errors import InputError
from arraycal.limits import check_range

PHASE_BITS = 32
"""The oscillator and the chip clock count in units of 2^-32 of a cycle."""

CHIP_PHASE_BITS = 16
"""The chip phase is set in units of 2^-16 of a chip."""

OSCILLATOR_AMPLITUDE = 127
"""The peak of the sine table."""

OSCILLATOR_TABLE_BITS = 9
"""The bits of phase that address the sine table."""

STEERING_BITS = 12
"""The hold loop moves the oscillator's phase in units of 2^-12 of a cycle, or 0.09 degrees."""

HOLD_GAINS = ("phase", "frequency", "rate", "timing", "clock")
"""The hold loop's paths: three steer the carrier, and two the chip clock."""

HOLD_GAIN_OCTAVES = range(-8, 4)
"""What each path's gain may be, in powers of two from its default."""

RATE_UNIT_BITS = 40
"""The hold loop's rate is in units of 2^-40 cycles a sample, for each update."""

DIVISION_CLOCKS = 30
"""The hold loop needs this many clocks in half the time between two updates."""

FOLD_CHIP_BITS = 12
MAX_FOLD_PERIODS = 16
"""The half-chip fold adds up to this many periods of a chip's top 12 bits, in 16."""

FrontEndKind = Literal["if", "iq"]

MIN_SAMPLES_PER_CHIP = {"if": 16, "iq": 2}
"""Real samples need more, so that a chip's sum rejects the mixer's image."""
MAX_SAMPLES_PER_CHIP = 32_768
MIN_ADC_WIDTH = 8
MAX_ADC_WIDTH = 16


@dataclass(frozen=True)
class Rates:
    """What a front end takes in: by default the paper's signal.

    Attributes:
        sample_rate_hz: The ADC's rate.
        if_frequency_hz: Where the carrier lies. With I and Q samples it may be zero or negative.
        chip_rate_hz: The code's rate.
        front_end: `if` for real samples, or `iq` for complex ones.
        adc_width: Bits in a sample, or in each of its I and Q: from 8 to 16.

    Raises:
        InputError: No front end can work at these rates.
    """

    sample_rate_hz: float = 40e6
    if_frequency_hz: float = 10.7e6
    chip_rate_hz: float = 100e3
    front_end: FrontEndKind = "if"
    adc_width: int = 12

    def __post_init__(self) -> None:
        if self.front_end not in get_args(FrontEndKind):
            raise InputError(f"the front end must be if or iq, not {self.front_end!r}")
        check_range("the ADC width", self.adc_width, MIN_ADC_WIDTH, MAX_ADC_WIDTH)
        rates = [self.sample_rate_hz, self.chip_rate_hz]
        if not all(0 < rate < math.inf for rate in rates + [self.if_frequency_hz] * self.is_real):
            raise InputError("the sample rate, IF and chip rate must be positive numbers of hertz")
        least = MIN_SAMPLES_PER_CHIP[self.front_end]
        if not least <= self.samples_per_chip <= MAX_SAMPLES_PER_CHIP:
            raise InputError(
                f"the {self.front_end.upper()} front end needs {least} to {MAX_SAMPLES_PER_CHIP:,} "
                f"samples a chip, not {self.samples_per_chip:.4g}: change the chip rate"
            )
        half_rate = self.sample_rate_hz / 2
        alias = self.if_frequency_hz % half_rate
        if self.is_real and min(alias, half_rate - alias) < 2 * self.chip_rate_hz:
            raise InputError(
                "the IF overlaps its own image: keep it at least twice the chip rate away from "
                "every multiple of half the sample rate"
            )
        if not (self.is_real or abs(self.if_frequency_hz) <= half_rate):
            raise InputError("the IF of I and Q samples must be within half the sample rate of 0")

    @property
    def is_real(self) -> bool:
        """Whether the samples are real, and not I and Q."""
        return self.front_end == "if"

    @property
    def chip_gain(self) -> float:
        """A chip's sum, before the shift, for a carrier that peaks at one ADC count."""
        return OSCILLATOR_AMPLITUDE * self.samples_per_chip / (2 if self.is_real else 1)

    @property
    def samples_per_chip(self) -> float:
        """ADC samples in a chip; not always a whole number."""
        return self.sample_rate_hz / self.chip_rate_hz

    @property
    def max_samples_per_chip(self) -> int:
        """The longest chip that a front end built for these rates takes: at least twice theirs."""
        return 2 ** math.ceil(math.log2(2 * self.samples_per_chip))

    @property
    def frequency_word(self) -> int:
        """The oscillator's phase step for each sample."""
        return round(self.if_frequency_hz / self.sample_rate_hz * 2**PHASE_BITS) % 2**PHASE_BITS

    @property
    def chip_step(self) -> int:
        """The chip clock's step, rounded up so that a whole-sample chip does not end late."""
        return math.ceil(2**PHASE_BITS / self.samples_per_chip)
