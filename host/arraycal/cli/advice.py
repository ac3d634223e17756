"""The options that may help after each kind of refusal. The library itself names none."""

from argparse import Namespace

from arraycal.errors import Cause, Refusal

_OPTIONS: dict[Cause, tuple[str, ...]] = {
    "no_signal": ("chip_rate", "sample_rate", "format", "if_frequency", "taps", "search_hz"),
    "interference": ("traffic",),
    "carrier_outside_search": ("if_frequency", "search_hz", "carrier"),
    "mirrored": ("if_frequency", "conjugate"),
    "loop_length": ("chip_rate", "sample_rate", "length"),
    "wrong_sequence": ("plan", "taps", "plot"),
    "too_weak": ("duration", "periods"),
    "ambiguous_alignment": ("plot", "code_delay"),
    "ambiguous_carrier": ("search_hz",),
    "stray_signal": ("plot",),
    "unsteady": ("start", "duration"),
}


def advice(error: Exception, arguments: Namespace) -> str:
    """What to add to the message of `error`: those of the options that this command has."""
    names = _OPTIONS.get(error.cause, ()) if isinstance(error, Refusal) else ()
    options = [f"--{name.replace('_', '-')}" for name in names if name in arguments]
    return f" (see {', '.join(options)})" if options else ""
