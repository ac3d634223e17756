"""`arraycal program`: load a built bitstream into a board."""

import shlex
from argparse import ArgumentParser, Namespace

from arraycal.cli.command import Command
from arraycal.cli.output import emit, progress
from arraycal_boards.commands.board_options import add_board_options


def _configure(parser: ArgumentParser) -> None:
    add_board_options(parser)
    parser.add_argument(
        "--flash", action="store_true", help="write the flash, to outlast a power cycle"
    )
    parser.add_argument(
        "--serial", help="the FTDI serial number, to choose among several boards (not iCE40)"
    )
    parser.add_argument("--dry-run", action="store_true", help="only print the loader's command")


def _run(arguments: Namespace) -> None:
    from arraycal_boards.programming import program_board

    command = program_board(
        arguments.board,
        arguments.out,
        flash=arguments.flash,
        serial=arguments.serial,
        dry_run=arguments.dry_run,
        progress=progress,
    )
    done = f"loaded {command[-1]}\nnext: arraycal capture --port PORT --self-test"
    values = {"command": command, "loaded": not arguments.dry_run}
    emit(arguments, values, shlex.join(command) if arguments.dry_run else done)


COMMAND = Command(
    summary="Load a built bitstream into a board, through openFPGALoader",
    example="arraycal program --board ulx3s --out build/ulx3s --dry-run",
    configure=_configure,
    run=_run,
)
