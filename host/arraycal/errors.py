"""The two ways in which arraycal declines to give a number."""

from typing import Literal

Cause = Literal[
    "no_signal",
    "interference",
    "carrier_outside_search",
    "mirrored",
    "clipped",
    "radio_channel",
    "loop_length",
    "wrong_sequence",
    "full_plan",
    "too_weak",
    "ambiguous_alignment",
    "ambiguous_carrier",
    "stray_signal",
    "unsteady",
]


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the fix. Exit status 2."""


class NoResultError(RuntimeError):
    """The input was sound, but it gave no result to trust. Exit status 1."""


class ArgumentError(InputError):
    """Bad input that one argument mends. A command adds its own option for it to the message.

    Attributes:
        argument: The argument's name in the library, such as `sample_rate_hz`.
    """

    def __init__(self, message: str, argument: str = "") -> None:
        super().__init__(message)
        self.argument = argument


class Refusal(NoResultError):
    """A `NoResultError` with a `cause`, by which a caller can add advice in its own terms."""

    def __init__(self, cause: Cause, message: str) -> None:
        super().__init__(cause, message)
        self.cause = cause

    def __str__(self) -> str:
        return str(self.args[1])
