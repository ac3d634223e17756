"""What each board's design holds by default. Nothing here imports an HDL tool."""

import math
from dataclasses import dataclass
from functools import partial

from arraycal.codes.plan import Plan
from arraycal.device.protocol import DEFAULT_BAUD
from arraycal.device.rates import Rates
from arraycal.errors import InputError
from arraycal.limits import check_range
from arraycal_gateware.config import ReceiverConfig

ADC_WIDTH = 12
MIN_CLOCKS_PER_BIT = 8
MIN_BAUD = 9600
MAX_LANES = 16


@dataclass(frozen=True)
class InstrumentConfig:
    """A validated `Instrument`. Change one with `dataclasses.replace`.

    Attributes:
        plan: The codes of generator and receiver.
        rates: The ADC takes a sample in every clock, so the sample rate is the clock.
        baud: The UART's rate.
        max_periods: The most periods that a capture can be asked for.
        hold: Builds the hold loop and the half-chip fold, if the code is long enough for them.
        spram: Keeps those two in an iCE40 UltraPlus's single-port RAM.

    Raises:
        InputError: The ADC is not the board's, the baud rate is out of range, or the plan does not
            fit the peaks' width or the self-test.
    """

    plan: Plan
    rates: Rates
    baud: int = DEFAULT_BAUD
    max_periods: int = 16
    hold: bool = True
    spram: bool = False

    def __post_init__(self) -> None:
        if not self.rates.is_real or self.rates.adc_width != ADC_WIDTH:
            raise InputError(
                f"a board has pins for one real ADC of {ADC_WIDTH} bits: put a narrower one on the "
                "top pins"
            )
        check_range("the baud rate", self.baud, MIN_BAUD, int(self.clock_hz / MIN_CLOCKS_PER_BIT))
        if self.receiver.peak_width > 32:
            most = (2 ** (32 - self.receiver.input_width) - 1) // self.plan.length
            raise InputError(
                f"a board's peaks are 32 bits, which holds {most:,} periods of this plan, not "
                f"{self.max_periods:,}: build for fewer"
            )
        if self.lanes > MAX_LANES:
            raise InputError(
                f"the self-test array visits at most {MAX_LANES} elements a clock, and "
                f"{self.plan.elements:,} in {self.rates.samples_per_chip:.4g} clocks need "
                f"{self.lanes}: lower the chip rate"
            )

    @property
    def clock_hz(self) -> float:
        """The design's one clock."""
        return self.rates.sample_rate_hz

    @property
    def receiver(self) -> ReceiverConfig:
        """The correlator: always folded, since acquisition reads every lag."""
        build = partial(
            ReceiverConfig,
            self.plan,
            engine="folded",
            max_periods=self.max_periods,
            compact=True,
            peak_registers=True,
        )
        try:
            held = build(hold=self.hold)
            held.hold_config(self.rates, self.spram)
        except InputError:
            return build()
        return held

    @property
    def lanes(self) -> int:
        """Elements visited in each clock, so that a chip has time for all: a power of two."""
        clocks = math.floor(self.rates.samples_per_chip) - 1
        return 1 << (math.ceil(self.plan.elements / clocks) - 1).bit_length()

    @property
    def multipliers(self) -> int:
        """DSP blocks: four for each lane, and two each for the mixer and the self-test carrier."""
        return 4 * self.lanes + 4


BOARD_DEFAULTS = {
    # The iCE40's PLL makes 39.75 MHz from 12 MHz. Its eight multipliers allow one lane, so a chip
    # must last more than V clocks.
    "icebreaker": InstrumentConfig(Plan(511, 500), Rates(39.75e6, 10.7e6, 75e3), spram=True),
    "ulx3s": InstrumentConfig(Plan(511, 500), Rates(40e6, 10.7e6, 100e3)),
    "arty": InstrumentConfig(Plan(511, 500), Rates(40e6, 10.7e6, 100e3)),
}
