"""Words the library's messages with a command's options. The library itself names none.

A message can point to an option in three ways: a `Refusal` has a cause, an `ArgumentError` names
one argument, and any text may name arguments in backticks, as in "add `trials=2`".
"""

import re
from argparse import Namespace

from arraycal.errors import ArgumentError, Cause, Refusal

_OPTIONS: dict[Cause, tuple[str, ...]] = {
    "no_signal": ("chip_rate", "sample_rate", "format", "if_frequency", "taps", "search_hz"),
    "interference": ("traffic",),
    "carrier_outside_search": ("if_frequency", "search_hz", "carrier"),
    "mirrored": ("if_frequency", "conjugate"),
    "radio_channel": ("format", "channel"),
    "loop_length": ("chip_rate", "sample_rate", "length"),
    "wrong_sequence": ("plan", "taps", "plot"),
    "full_plan": ("plan", "length"),
    "too_weak": ("duration", "interval", "periods"),
    "ambiguous_alignment": ("plot", "code_delay"),
    "ambiguous_carrier": ("search_hz",),
    "stray_signal": ("plot",),
    "unsteady": ("start", "duration", "interval"),
}
# These commands have an option of that name, but it does another job.
_NO_HELP = {"monitor": ("start", "duration", "plot"), "solve": ("periods",)}
# An option is otherwise named as the library's argument, perhaps less its unit.
_RENAMED = {"valid_columns": "valid_column", "where": "geometry_filter"}
_ARGUMENT = re.compile(r"`([a-z][a-z\d_]*)(?:=([^`]+))?`")


def explained(error: Exception, arguments: Namespace) -> str:
    """The message of `error`, with the options of this command that may mend it."""
    message = worded(str(error), arguments)
    if isinstance(error, ArgumentError) and (option := _option(error.argument, arguments)):
        return f"{message} ({option})"
    return message + advice(error.cause if isinstance(error, Refusal) else None, arguments)


def advice(cause: Cause | None, arguments: Namespace) -> str:
    """What to add to a refusal with that cause: those of the options that this command has."""
    unhelpful = _NO_HELP.get(arguments.command, ())
    names = [name for name in _OPTIONS.get(cause, ()) if name not in unhelpful] if cause else []
    options = [_option(name, arguments) for name in names if name in arguments]
    return f" (see {', '.join(options)})" if options else ""


def worded(message: str, arguments: Namespace) -> str:
    """`message` with each argument in backticks replaced by the command's option, if it has one."""

    def as_option(found: re.Match[str]) -> str:
        option, value = _option(found[1], arguments), (found[2] or "").strip('"')
        return f"{option} {value}".rstrip() if option else found[0]

    return _ARGUMENT.sub(as_option, message)


def _option(argument: str, arguments: Namespace) -> str:
    for name in (argument, _RENAMED.get(argument, argument.rpartition("_")[0])):
        if name in arguments:
            return f"--{name.replace('_', '-')}"
    return ""
