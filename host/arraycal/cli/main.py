"""Parses the command line, runs one subcommand, and turns its errors into exit statuses."""

import os
import re
import sys
import textwrap
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections.abc import Sequence
from importlib.metadata import entry_points, version

from arraycal.cli.advice import explained
from arraycal.cli.command import Command
from arraycal.errors import InputError, NoResultError

EXIT_NO_RESULT = 1
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130

_NEGATIVE_VALUE = re.compile(r"-\.?\d")


def main(argv: Sequence[str] | None = None) -> int:
    """Run `arraycal` with `argv`, and return its exit status."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    try:
        arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has what it wanted, as with `| head`. Python would complain again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, NoResultError, OSError) as error:
        message, notes = explained(error, arguments), getattr(error, "__notes__", ())
        print(f"arraycal {arguments.command}: {message}", *notes, sep="\n", file=sys.stderr)
        return EXIT_NO_RESULT if isinstance(error, NoResultError) else EXIT_BAD_INPUT
    except KeyboardInterrupt:
        print(f"arraycal {arguments.command}: interrupted", file=sys.stderr)
        return EXIT_INTERRUPTED
    return 0


def parse(argv: Sequence[str]) -> Namespace:
    """The options in `argv`. Only the command that it names is loaded."""
    return _parser(argv[0] if argv else "").parse_args(_attach_negative_values(argv))


def _parser(wanted: str) -> ArgumentParser:
    parser = ArgumentParser(
        prog="arraycal",
        description="Measure the gain and phase of every element of a phased array at once.",
        epilog="`arraycal COMMAND --help` shows a command's options and an example.",
    )
    parser.add_argument("--version", action="version", version=f"arraycal {version('arraycal')}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    entries = entry_points(group="arraycal.commands")
    for entry in entries.select(name=wanted) or entries:
        command: Command = entry.load()
        subparser = subparsers.add_parser(
            entry.name,
            help=command.summary,
            description=command.summary,
            epilog="example:\n" + textwrap.indent(command.example, "  "),
            formatter_class=RawDescriptionHelpFormatter,
            # An abbreviation that works today would break when a later option shares its prefix.
            allow_abbrev=False,
        )
        subparser.add_argument("--json", action="store_true", help="print one JSON object")
        subparser.set_defaults(run=command.run)
        command.configure(subparser)
    return parser


def _attach_negative_values(words: Sequence[str]) -> list[str]:
    """Join `--option -1.5e6` into one word: argparse takes such a value for an option."""
    joined: list[str] = []
    for word in words:
        follows_option = joined and joined[-1].startswith("--") and "=" not in joined[-1]
        if follows_option and _NEGATIVE_VALUE.match(word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
