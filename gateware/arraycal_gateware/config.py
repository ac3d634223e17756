"""What to build: the receiver's engine and sizes, and the timing that follows from them.

Nothing here imports an HDL tool, so the golden model and the command line can read it too.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, get_args

from arraycal.codes.plan import Capture, Plan, check_capture
from arraycal.device.rates import Rates
from arraycal.errors import InputError
from arraycal.limits import MAX_PERIODS, check_range
from arraycal_gateware.hold.config import HoldConfig

Engine = Literal["streaming", "folded", "accumulators"]

MIN_WIDTH = 2
MAX_WIDTH = 24
MAX_PARALLEL_TAPS = 4096
MAX_LANES = 512
MAX_ACCUMULATORS = 512
MAX_BANK_TAPS = 16_384

# A lane costs about as much as eight taps of the parallel filter, which shares its partial sums.
TIME_SHARING_CLOCKS = 8
# Up to this many Walsh accumulators are smaller than the transform.
CHEAP_ACCUMULATORS = 4

SEGMENT_TAPS = 96
MAX_LUT_RAM_ELEMENTS = 512
BUTTERFLY_LATENCY = 5
FRONT_END_LATENCY = 9
IQ_FRONT_END_LATENCY = FRONT_END_LATENCY + 1


@dataclass(frozen=True)
class Timing:
    """A receiver's timing, in clocks.

    Attributes:
        interval: The least spacing of input samples. A sample that comes sooner is lost.
        correlation: From a sample to its filter output; None where there is no such port.
        decision: From a sample to the `busy` or `skipped` that it causes.
        handover: From a capture's last sample to the start of its transform, if it has one.
        transform: From there to the first lag; 0 without a transform.
        walks_lags: The readout spends a clock on every lag, planned or not.
        buffers: Captures that the receiver can hold at once.
    """

    interval: int
    correlation: int | None
    decision: int
    handover: int
    transform: int
    walks_lags: bool
    buffers: int

    @property
    def latency(self) -> int:
        """From a capture's last sample to its first peak, when no older capture is waiting."""
        return self.handover + self.transform


@dataclass(frozen=True, init=False)
class ReceiverConfig:
    """A validated receiver. With no engine named, the capture and the rates choose the cheapest.

    Attributes:
        plan: The codes to correlate with.
        capture: `cyclic` (the default), or `sliding` as in the paper.
        engine: For the m-sequence, `folded` (cyclic) or `streaming` (sliding). For Walsh codes,
            `folded`, `accumulators`, or `streaming`: the paper's bank of V filters.
        max_periods: The most periods that can be asked for at run time.
        input_width: Bits in each of I and Q, signed.
        clocks_per_chip: The least number of clocks between input samples.
        block_ram: Keeps the full-rate streaming engine's peaks in block RAM, as every other engine
            does. That saves LUTs, but on ECP5 a block RAM's output limits the clock.
        single_bank: Gives the folded engine one bank of RAM in place of two. A capture then cannot
            start until the last one's peaks have left.
        compact: The folded engine chooses between its banks before a register, and not after one.
            The timing is the same. That saves 100 logic cells on an iCE40, and lowers the clock on
            an ECP5.
        peak_registers: On a bus, the peaks are read from a register and do not leave on a stream.
        hold: Adds the hold loop, which steers a front end to follow the carrier and the chips.

    Raises:
        InputError: A value is out of range, the engine does not suit the plan or the capture, or
            the plan is too large for it.
    """

    plan: Plan
    capture: Capture
    engine: Engine
    max_periods: int
    input_width: int
    clocks_per_chip: int
    block_ram: bool
    single_bank: bool
    compact: bool
    peak_registers: bool
    hold: bool

    def __init__(
        self,
        plan: Plan,
        capture: Capture | None = None,
        engine: Engine | None = None,
        max_periods: int = 16,
        input_width: int = 12,
        clocks_per_chip: int = 1,
        block_ram: bool = False,
        *,
        single_bank: bool = False,
        compact: bool = False,
        peak_registers: bool = False,
        hold: bool = False,
    ) -> None:
        check_range("the number of periods", max_periods, 1, MAX_PERIODS)
        check_range("the input width", input_width, MIN_WIDTH, MAX_WIDTH)
        check_range("the clocks for each chip", clocks_per_chip, 1, 2**24)
        capture, engine = _choose(plan, capture, engine)
        if single_bank and engine != "folded":
            raise InputError(
                f"only the folded engine has two banks to halve, and this is the {engine} engine"
            )
        vars(self).update(
            plan=plan,
            capture=capture,
            engine=engine,
            max_periods=max_periods,
            input_width=input_width,
            clocks_per_chip=clocks_per_chip,
            block_ram=block_ram,
            single_bank=single_bank,
            compact=compact,
            peak_registers=peak_registers,
            hold=hold,
        )
        self._check_size()

    @property
    def peak_width(self) -> int:
        """Bits in each of a peak's I and Q: enough for any input."""
        terms = self.max_periods * self.plan.length
        if not self.plan.family.delayed:
            # No Walsh row is all -1, so the sum stays below +terms * 2^(width - 1).
            terms -= 1
        return sum_width(self.input_width, terms)

    @property
    def correlation_width(self) -> int:
        """Bits in each of the matched filter's I and Q outputs."""
        return sum_width(self.input_width, self.plan.length)

    @property
    def lanes(self) -> int | None:
        """Adder lanes of the time-shared filter; None for every other engine."""
        if self.capture != "sliding" or self.clocks_per_chip < TIME_SHARING_CLOCKS:
            return None
        return math.ceil(self.plan.length / self.clocks_per_chip)

    @property
    def segments(self) -> int:
        """The pieces that the full-rate filter is cut into, to keep its nets short."""
        return math.ceil(self.plan.length / SEGMENT_TAPS)

    @property
    def peaks_in_lut_ram(self) -> bool:
        """Whether a streaming engine keeps its peaks in RAM made of LUTs."""
        wanted = self.lanes is None and not self.block_ram
        return wanted and self.plan.elements <= MAX_LUT_RAM_ELEMENTS

    @property
    def quiet_lags(self) -> int:
        """The unused lags between the last element's peak and element 1's next."""
        return self.plan.length - 1 - self.plan.offsets[-1]

    @property
    def self_start_obstacle(self) -> str | None:
        """Why this receiver cannot find element 1 without a mark, or None if it can."""
        if self.capture != "sliding":
            return "only the m-sequence's streaming engine self-starts: use sliding capture"
        if self.quiet_lags == 0:
            return (
                "the plan leaves no quiet lags before element 1, so it cannot self-start: "
                "drive the mark, or use a longer code"
            )
        if any(b - a - 1 == self.quiet_lags for a, b in pairwise(self.plan.offsets)):
            return (
                f"the {self.quiet_lags} quiet lags before element 1 look like another gap in the "
                "plan, so it cannot self-start: drive the mark, or move the last offset"
            )
        return None

    @property
    def timing(self) -> Timing:
        """The receiver's latencies."""
        if self.engine == "folded":
            passes = self.plan.order * (2**self.plan.order + BUTTERFLY_LATENCY)
            banks = 1 if self.single_bank else 2
            return Timing(
                1, None, 2, handover=6, transform=passes + 3, walks_lags=True, buffers=banks
            )
        if not self.plan.family.delayed:
            return Timing(1, None, 2, handover=5, transform=0, walks_lags=False, buffers=1)
        steps, filtered = 1, 2 + self.segments
        if self.lanes is not None:
            steps = math.ceil(self.plan.length / self.lanes)
            filtered = steps + (self.lanes - 1).bit_length() + 4
        return Timing(
            steps,
            correlation=filtered + 1,
            decision=filtered + 6,
            handover=filtered + 14,
            transform=0,
            walks_lags=False,
            buffers=1,
        )

    def capture_samples(self, periods: int) -> int:
        """The samples that a capture of `periods` periods reads, counting from its mark."""
        tail = self.plan.offsets[-1] if self.capture == "sliding" else 0
        return periods * self.plan.length + tail

    def gapless_periods(self, all_lags: bool = False) -> int:
        """The least N at which the folded engine skips nothing, if its peaks are taken at once.

        With `all_lags`, it sends all L lags in place of the planned ones.
        """
        if self.single_bank:
            raise InputError(
                "a single bank cannot capture without gaps: it is busy until its peaks have left"
            )
        lags = self.plan.length if all_lags else self.plan.offsets[-1] + 1
        clocks = self.timing.latency + lags - 1 - self.clocks_per_chip
        return max(1, math.ceil(clocks / (self.plan.length * self.clocks_per_chip)))

    def hold_config(self, rates: Rates | None, spram: bool = False) -> HoldConfig | None:
        """The hold loop behind a front end of `rates`, or None if there is to be none.

        With `spram`, it keeps its memories in an iCE40 UltraPlus's single-port RAM.
        """
        if not self.hold:
            return None
        if rates is None:
            raise InputError("the hold loop steers a front end, and this receiver has none")
        # One clock is kept in hand, since the loop may steer the chip rate upward.
        clocks = max(self.clocks_per_chip, math.ceil(rates.samples_per_chip * 0.999) - 1)
        return HoldConfig(self.plan.length, self.input_width, rates.samples_per_chip, clocks, spram)

    def describe(self) -> str:
        """One line for people."""
        lanes = f" with {self.lanes} adder lane(s)" if self.lanes else ""
        bank = " with a single bank" if self.single_bank else ""
        return f"{self.engine} engine{lanes}{bank}, {self.capture} capture"

    def _check_size(self) -> None:
        length, elements = self.plan.length, self.plan.elements
        if self.engine == "folded":
            return
        if self.engine == "accumulators":
            size, limit, unit = elements, MAX_ACCUMULATORS, "elements"
        elif not self.plan.family.delayed:
            size, limit, unit = length * elements, MAX_BANK_TAPS, "taps (L x V)"
        elif self.lanes is None:
            size, limit, unit = length, MAX_PARALLEL_TAPS - 1, "taps at one sample a clock"
        else:
            size, limit, unit = self.lanes, MAX_LANES, "adder lanes (L / clocks per chip)"
        if size > limit:
            raise InputError(
                f"the {self.engine} engine is limited to {limit:,} {unit}, and this plan needs "
                f"{size:,}: use the folded engine"
            )


def sum_width(width: int, terms: int) -> int:
    """Signed bits that hold `terms` signed samples of `width` bits, each added or subtracted."""
    return width + terms.bit_length()


def _choose(plan: Plan, capture: Capture | None, engine: Engine | None) -> tuple[Capture, Engine]:
    if capture is not None:
        check_capture(capture)
    if engine not in (None, *get_args(Engine)):
        raise InputError(f"the engine must be one of {', '.join(get_args(Engine))}, not {engine!r}")
    if not plan.family.delayed:
        # Walsh codes all start together, so the two captures are the same.
        cheapest: Engine = "accumulators" if plan.elements <= CHEAP_ACCUMULATORS else "folded"
        return "cyclic", engine or cheapest
    if engine == "accumulators":
        raise InputError("the accumulators engine is for Walsh codes: use streaming or folded")
    if engine is None:
        engine = "streaming" if capture == "sliding" else "folded"
    served: Capture = "sliding" if engine == "streaming" else "cyclic"
    if capture not in (None, served):
        raise InputError(
            f"the {engine} engine does {served} capture, not {capture}: name only one of the two"
        )
    return served, engine
