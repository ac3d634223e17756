"""What a driver provides, and what it is asked for."""

import math
from dataclasses import dataclass
from typing import Protocol

from arraycal.errors import ArgumentError
from arraycal.files.recordings.sample_types import sample_type
from arraycal.limits import check_range
from arraycal.sources import Block

MAX_CHANNELS = 4096
POLL_S = 0.1
"""About how long a driver's `read` should wait. A source notices a stop after that long."""


@dataclass(frozen=True, kw_only=True)
class RadioSettings:
    """How to set a radio up.

    Attributes:
        sample_rate_hz: The sample rate to ask for. For standard input, the rate that it has.
        centre_hz: The frequency to tune to: the carrier less the IF. Standard input needs none.
        gain_db: The receiver's gain, or None to leave it as it is.
        channel: Which of the radio's channels to read, from 1.
        format: The sample type on standard input, such as `cf32`, `ci16` or `cu8`.
        settle_s: How much to drop after tuning. By default 0.2 s, or none of standard input.
        timeout_s: How long a silence ends the stream. By default 5 s, or 30 s for the first
            sample on standard input, whose program may still be starting.

    Raises:
        InputError: A value is out of range.
    """

    sample_rate_hz: float
    centre_hz: float | None = None
    gain_db: float | None = None
    channel: int = 1
    format: str | None = None
    settle_s: float | None = None
    timeout_s: float | None = None

    def __post_init__(self) -> None:
        check_range("the channel", self.channel, 1, MAX_CHANNELS)
        for argument, name, lowest, highest in (
            ("sample_rate_hz", "the sample rate in hertz", 1, 1e12),
            ("centre_hz", "the frequency to tune to, in hertz,", 0, 1e16),
            ("gain_db", "the gain in dB", -200, 200),
            ("settle_s", "the time to settle, in seconds,", 0, 3600),
            ("timeout_s", "the time-out in seconds", POLL_S, math.inf),
        ):
            value = getattr(self, argument)
            if value is not None and not lowest <= value <= highest:
                raise ArgumentError(
                    f"{name} must be from {lowest:g} to {highest:g}, not {value:g}", argument
                )

    def check_format(self, own: str) -> None:
        """Refuse a `format` other than the radio's `own`."""
        if sample_type(self.format or own) != sample_type(own):
            raise ArgumentError(f"this radio's samples are {own}: leave the format out", "format")


class Radio(Protocol):
    """A receiver that is set up and streaming.

    A package adds a URL scheme through the `arraycal.sources` entry points, with a function that
    takes the URL and the `RadioSettings`, and returns a `Radio` or raises `InputError`. Settling,
    buffering and time-outs are done for it.

    Attributes:
        sample_rate_hz: The rate that the radio really has.
        centre_hz: The frequency that it is really tuned to, or None if that is not known.
        is_complex: False for real samples.
        warnings: What a user should know of how it was set up.
    """

    sample_rate_hz: float
    centre_hz: float | None
    is_complex: bool
    warnings: tuple[str, ...]

    def read(self) -> Block | None:
        """The next samples, or None after a short wait. It is called from a thread of its own.

        Raises:
            EOFError: The stream has ended. A message makes that a warning.
        """

    def close(self) -> None:
        """Stop streaming, and give the radio up."""
