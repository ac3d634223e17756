"""How the command line reads numbers."""

import math
from argparse import ArgumentParser, ArgumentTypeError
from typing import Literal


def add_decimal_option(parser: ArgumentParser) -> None:
    """Add `--decimal`, for a command that reads tables."""
    parser.add_argument(
        "--decimal", choices=("point", "comma"), help="for a table in which 1,234 is ambiguous"
    )


def finite(text: str) -> float:
    """A number that is neither NaN nor infinite."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ArgumentTypeError(f"{text!r} is not a finite number, such as 30 or 10.7e6")
    return value


def positive(text: str) -> float:
    """A finite number above zero."""
    value = finite(text)
    if value <= 0:
        raise ArgumentTypeError(f"{text} is not above zero")
    return value


def natural(text: str) -> int:
    """A whole number from zero up, such as a seed."""
    if not (text.isascii() and text.isdigit()):
        raise ArgumentTypeError(f"{text!r} is not a whole number from 0 up")
    return int(text)


def reference(text: str) -> int | Literal["mean"]:
    """An element's number, or `mean`."""
    if text.lower() == "mean":
        return "mean"
    if not (text.isascii() and text.isdigit()):
        raise ArgumentTypeError(f"{text!r} is neither an element's number, from 1, nor mean")
    return int(text)


def integers(text: str) -> list[int]:
    """Whole numbers with commas between them."""
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a list of whole numbers, such as 0,4,9") from None
