"""A board, through its registers."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from arraycal.arrays import ComplexArray
from arraycal.codes.plan import Plan
from arraycal.device.blocks import Registers, find_blocks, require_block
from arraycal.device.bus import Bus, Pause, Step, WordBus, Words
from arraycal.device.generator import GeneratorDriver
from arraycal.device.ports import UartPort, open_port
from arraycal.device.rates import CHIP_PHASE_BITS, PHASE_BITS, FrontEndKind, Rates
from arraycal.device.registers import GENERATOR, RECEIVER, SELF_TEST
from arraycal.device.uart_bus import UartBus
from arraycal.errors import InputError, NoResultError
from arraycal.limits import check_range
from arraycal.progress import Progress, silent

# More than the clocks that the folded engine's pipeline adds to a pass over its RAM.
_PASS_CLOCKS = 16
_NEEDED = {"front_end": "a front end", "all_lags": "the folded engine", "peak": "peak registers"}
# A chip is 12 bits on every board; `CHIP_LIMIT` is the largest that does not saturate.
CHIP_LIMIT = 2047


@dataclass(frozen=True)
class FrontEndTuning:
    """How the receiver is set, against its nominal rates.

    Attributes:
        shift: Bits dropped from each chip's sum.
        offset_hz: The oscillator's distance from the IF.
        clock_ppm: How much faster the chips run.
        delay_chips: From time zero to the start of a period.
    """

    shift: int
    offset_hz: float = 0.0
    clock_ppm: float = 0.0
    delay_chips: float = 0.0


@dataclass(frozen=True, eq=False)
class Burst:
    """One capture, or two with no gap.

    Attributes:
        lags: All L correlation peaks of each capture (captures, L).
        time_s: When it was asked for.
        clipped_share: The share of ADC samples at full scale.
        saturated: Whether any chip saturated.
        flags: The fields of the receiver's `flags` register, which was cleared at the start.
        after: The words read by each step that the caller added after the capture.
    """

    lags: ComplexArray
    time_s: float
    clipped_share: float
    saturated: bool
    flags: Mapping[str, int] = field(default_factory=dict)
    after: Sequence[list[int]] = ()


class Device:
    """A receiver, and the generator beside it if there is one.

    Use it in a `with` block, which closes its buses.

    Args:
        bus: The receiver's bus, or a serial line to it.
        generator_bus: The generator's, if it is not on `bus`.

    Attributes:
        plan: The plan that the receiver was built with.
        sample_rate_hz: The ADC's rate.
        frequency_word, chip_step: The nominal oscillator and chip steps.
        max_periods: The most periods in one capture.
        features: The fields of the receiver's `features` register.
        bus, receiver: Lower-level access.
    """

    def __init__(self, bus: Bus | UartPort, generator_bus: Bus | UartPort | None = None) -> None:
        self.bus = as_bus(bus)
        self._generator_bus = self.bus if generator_bus is None else as_bus(generator_bus)
        _, self._own_generator, self._self_test = find_blocks(
            self.bus, RECEIVER, GENERATOR, SELF_TEST
        )
        self.receiver = Registers(self.bus, RECEIVER)
        self.plan = self.receiver.read_plan()
        self.features = self.receiver.read_fields("features")
        if lacking := [part for name, part in _NEEDED.items() if not self.features[name]]:
            raise InputError(
                f"this receiver was built without {' or '.join(lacking)}, which the driver needs: "
                "build it again with them"
            )
        self.max_periods = self.features["max_periods"]
        self.sample_rate_hz, self.frequency_word, self.chip_step = self.receiver.read_words(
            "sample_rate", 3
        )
        generator = self._own_generator
        if generator_bus is not None:
            generator = require_block(self._generator_bus, GENERATOR)
            if (sent := generator.read_plan()) != self.plan:
                raise InputError(
                    f"the generator holds one plan ({sent.describe()}) and the receiver another "
                    f"({self.plan.describe()}): build both from one plan"
                )
        self._generator = GeneratorDriver(generator, self.plan.elements) if generator else None
        self._tuned: list[int] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.bus.close()
        if self.generator_is_apart:
            self._generator_bus.close()

    @property
    def link(self) -> Bus:
        """`bus`, by the name that it was first released under."""
        return self.bus

    @property
    def has_generator(self) -> bool:
        """Whether there is a generator, and so `weights` and `set_weights`."""
        return self._generator is not None

    @property
    def has_self_test(self) -> bool:
        """Whether there is an on-chip array, as in a board's design."""
        return self._self_test is not None

    @property
    def generator_is_apart(self) -> bool:
        """Whether the generator is on a port of its own."""
        return self._generator_bus is not self.bus

    @property
    def generator(self) -> Registers:
        """The generator's registers."""
        return self._generator_driver().registers

    @property
    def chip_rate_hz(self) -> float:
        """The nominal chip rate."""
        return self.chip_step / 2**PHASE_BITS * self.sample_rate_hz

    @property
    def period_s(self) -> float:
        """The time of L chips."""
        return self.plan.length / self.chip_rate_hz

    def set_rates(
        self, if_frequency_hz: float | None = None, chip_rate_hz: float | None = None
    ) -> None:
        """Use other nominal rates than those built in. A negative IF mirrors real samples."""
        built_hz = self.frequency_word / 2**PHASE_BITS * self.sample_rate_hz
        wanted_hz = built_hz if if_frequency_hz is None else if_frequency_hz
        kind: FrontEndKind = "iq" if self.features["iq"] else "if"
        if kind == "iq" and if_frequency_hz is None:
            wanted_hz = math.remainder(built_hz, self.sample_rate_hz)
        rates = Rates(self.sample_rate_hz, abs(wanted_hz), chip_rate_hz or self.chip_rate_hz, kind)
        if chip_rate_hz is not None:
            if rates.chip_step < self.chip_step / 2:
                raise InputError(
                    f"this board goes down to {self.chip_rate_hz / 2:,.0f} chips a second: "
                    "build it for a lower chip rate"
                )
            self.chip_step = rates.chip_step
        self.frequency_word = int(np.sign(wanted_hz)) * rates.frequency_word % 2**PHASE_BITS

    def frequency_word_at(self, offset_hz: float) -> int:
        """The oscillator step for a carrier `offset_hz` from the IF."""
        offset = round(offset_hz / self.sample_rate_hz * 2**PHASE_BITS)
        return (self.frequency_word + offset) % 2**PHASE_BITS

    def chip_step_at(self, clock_ppm: float) -> int:
        """The chip step for a clock that is `clock_ppm` fast."""
        return round(self.chip_step * (1 + clock_ppm / 1e6))

    def tune(self, tuning: FrontEndTuning) -> None:
        """Set the oscillator, the chip timing and the scaling."""
        self.bus.run(self.tuning_steps(tuning))

    def tuning_steps(self, tuning: FrontEndTuning) -> list[Step]:
        """What `tune` does, for a batch. From now on, `capture` checks that it holds."""
        # The register's two fields are the whole and the fractional part of one number. Rounding
        # it up could move an edge that falls on a sample to the next.
        period = self.plan.length << CHIP_PHASE_BITS
        self._tuned = [
            self.frequency_word_at(tuning.offset_hz),
            self.chip_step_at(tuning.clock_ppm),
            math.floor(tuning.delay_chips * 2**CHIP_PHASE_BITS) % period,
            tuning.shift,
        ]
        # The change spoils the chip in hand.
        return [self.receiver.writing("frequency", *self._tuned), Pause(3 / self.chip_rate_hz)]

    def capture(
        self,
        periods: int,
        *,
        pair: bool = False,
        before: Sequence[Step] = (),
        after: Sequence[Step] = (),
    ) -> Burst:
        """Capture every lag with the present tuning, in one batch.

        Args:
            periods: The periods added in a capture.
            pair: Capture twice, with no gap.
            before, after: Steps to add to the batch, at its start and at its end.

        Raises:
            NoResultError: The capture was disturbed or never finished, or the line failed.
        """
        check_range("the number of periods", periods, 1, self.max_periods)
        receiver, length = self.receiver, self.plan.length
        # The folded engine passes over its RAM once for each bit of the order, and once to read it.
        transform_s = 2 * (self.plan.order + 2) * (length + _PASS_CLOCKS) / self.sample_rate_hz
        capture_s = periods * self.period_s

        def reading_lags(expected_s: float) -> list[Step]:
            timeout_s = 2 * (capture_s + 3 * self.period_s + transform_s)
            return [
                receiver.until("status", "a capture", expected_s, timeout_s, ready=1),
                receiver.reading("peak", 2 * length, repeatedly=True),
            ]

        steps = [
            receiver.writing("command", abort=1),
            receiver.writing("control", RECEIVER["control"].pack(all_lags=1), periods),
            receiver.writing("flags", 2**32 - 1),
            receiver.writing("command", **{"start_pair" if pair else "start": 1}),
            # A capture begins with the next period.
            *reading_lags(capture_s + self.period_s + transform_s),
            *(reading_lags(capture_s + transform_s) if pair else ()),
            receiver.reading("flags"),
            receiver.reading("frequency", 5),
        ]
        outcomes = self.bus.run([*before, *steps, *after])[len(before) :]
        _, _, cleared, _, *waits_and_lags, flagged, settings = outcomes[: len(steps)]
        flags = RECEIVER["flags"].unpack(flagged.words[0])
        *tuned, clip_count = settings.words
        if flags["overrun"] or flags["skipped"] or self._tuned not in ([], tuned):
            raise NoResultError(
                "the capture was disturbed: the board lost samples, was reset, or is in use by "
                "another program. Try again"
            )
        words = np.array([lags.words for lags in waits_and_lags[1::2]], dtype=np.uint32)
        samples = max(settings.time_s - cleared.time_s, capture_s) * self.sample_rate_hz
        return Burst(
            lags=words.view(np.int32).reshape(1 + pair, -1, 2) @ np.array([1, 1j]),
            time_s=cleared.time_s,
            clipped_share=clip_count / samples,
            saturated=bool(flags["saturated"]),
            flags=flags,
            after=[outcome.words for outcome in outcomes[len(steps) :]],
        )

    def weights(self) -> ComplexArray:
        """What the generator multiplies each element by (V,), where 1 is full scale.

        That is its table of corrections where it has one, and otherwise its weights.

        Raises:
            InputError: There is no generator.
        """
        return self._generator_driver().weights(self.period_s)

    def set_weights(self, weights: ArrayLike) -> ComplexArray:
        """Change every element's weight at one period boundary.

        Args:
            weights: A complex number for each element, with I and Q from -1 to 1.

        Returns:
            The weights as the generator rounds them.

        Raises:
            InputError: There is no generator, or it cannot correct its traffic.
            NoResultError: The change never took effect, or the line failed.
        """
        return self._generator_driver().set_weights(weights, self.period_s)

    def codes_are_alike(self) -> bool:
        """False if there is a generator, and it sends the elements' codes at unequal weights."""
        return self._generator is None or self._generator.codes_are_alike(self.period_s)

    def restart(self, delay_samples: int = 0, clock_ppm: float = 0.0) -> None:
        """Restart the receiver's timing, and `delay_samples` later the generator's.

        Only the self-test block can do that. Without one, the receiver is just tuned to nominal.
        """
        steps = self.tuning_steps(FrontEndTuning(shift=0))
        if self._self_test and self._own_generator:
            steps += [
                self._own_generator.writing("chip_step", self.chip_step_at(clock_ppm)),
                self._self_test.writing("restart", delay_samples),
                # A delay line on the generator's pins takes a period to refill.
                Pause(delay_samples / self.sample_rate_hz + self.period_s),
            ]
        self.bus.run(steps)

    def self_test(self) -> Registers:
        """The self-test block."""
        if self._self_test is None:
            raise InputError("this design has no on-chip array: only a board's design has one")
        return self._self_test

    def pause(self, seconds: float) -> None:
        """Let the board run."""
        self.bus.pause(seconds)

    def now_s(self) -> float:
        """The time, on the clock that `Burst.time_s` is on."""
        return self.bus.now_s()

    def _generator_driver(self) -> GeneratorDriver:
        if self._generator is None:
            raise InputError("there is no generator beside this receiver: name its port too")
        return self._generator


def as_bus(way: Bus | UartPort) -> Bus:
    """A bus as it is, or the bus over a serial line."""
    return way if isinstance(way, Bus) else UartBus(way)


def connect(
    url: str | Words,
    *,
    baud: int | None = None,
    plan: Plan | None = None,
    generator: str | Words | None = None,
    progress: Progress = silent,
) -> Device:
    """Open a board, or an AXI receiver.

    Args:
        url: A serial device, a pyserial URL, `sim://BOARD`, `mmap://PATH?offset=N`, or any object
            with `read(offset)` and `write(offset, value)` for the receiver's 32-bit registers.
        baud: The rate of a serial line, as the board was built. The default is 3,000,000.
        plan: A simulated design is built for it, and a real one must hold it.
        generator: Where the generator is, in any form that `url` takes, if it is not on `url`.
        progress: Told of the build of a simulated design.

    Returns:
        The device. Use it in a `with` block, which closes whatever was opened here.

    Raises:
        InputError: A port does not open, or what it leads to is not the design that is needed.
        NoResultError: The board does not answer.
    """
    with ExitStack() as opened:

        def open_bus(target: str | Words, plan: Plan | None) -> Bus:
            if isinstance(target, str):
                bus = as_bus(open_port(target, baud=baud, plan=plan, progress=progress))
                opened.callback(bus.close)
                return bus
            if not isinstance(target, Words):
                raise InputError(
                    f"a port is a name, a URL, or an object with read and write, not {target!r}"
                )
            return WordBus(target)

        bus = open_bus(url, plan)
        generator_bus = None
        if generator is not None:
            generator_bus = open_bus(generator, require_block(bus, RECEIVER).read_plan())
        device = Device(bus, generator_bus)
        if plan not in (None, device.plan):
            raise InputError(
                f"the board holds another plan ({device.plan.describe()}): leave the plan out, "
                "or rebuild the board with it"
            )
        opened.pop_all()
    return device
