"""Loading a finished build into a board, through openFPGALoader."""

import re
import shlex
import shutil
from pathlib import Path

from arraycal.errors import InputError, NoResultError
from arraycal.files.atomic import StrPath
from arraycal.progress import Progress, silent
from arraycal_boards.board import Board, load_board
from arraycal_boards.flows.project import bitstream_name
from arraycal_boards.record import RECORD, load_record
from arraycal_boards.toolchain.tools import ask, installed, run_tool

_LOADER = "openFPGALoader"
# It prints these and still exits 0: when an iCE40 does not start, and when its flash is protected,
# does not answer or reads back wrongly.
_FAILURE = re.compile(
    r"^.*\bfail\W*$|^\W*(error:|verification failed|read id failed).*", re.I | re.M
)
# It loads an iCE40 through the first USB device of this kind, whatever serial number it is given.
# Its choice by bus and address is no cure: it too is ignored on bus 0.
_ICE40_CABLE = "0x0403:0x6010"


def program_board(
    board: str | Board,
    directory: StrPath,
    *,
    flash: bool = False,
    serial: str | None = None,
    dry_run: bool = False,
    progress: Progress = silent,
) -> list[str]:
    """Load the bitstream that `build_board` left in `directory`.

    Args:
        board: An installed board's name, the path of a board's Python file, or a `Board`.
        directory: The folder of the build.
        flash: Write the flash, so that the design outlasts a power cycle. An iCE40 board is always
            loaded that way.
        serial: The serial number of the board's FTDI chip, where several are plugged in. An iCE40
            board cannot be chosen so, and must be the only FT2232 device that is plugged in.
        dry_run: Only return the command. With no build there, it is that for the default part.
        progress: Takes a line for each step, and for each warning that the build gave.

    Returns:
        The loader's command, as a list of words.

    Raises:
        InputError: There is no such build, it is another board's, the loader is not installed, or
            it might load another board.
        NoResultError: The loader failed, or the FPGA did not start.
    """
    board, folder = load_board(board), Path(directory)
    if dry_run and not (folder / RECORD).exists():
        part = board.parts[board.choose_part(None)]
        loader, file = part.loader, bitstream_name(part.family)
        warnings = []
    else:
        record = load_record(folder)
        if record["board"] != board.name:
            raise InputError(
                f"{folder} was built for the {record['board']}, not the {board.name}: build again, "
                "or name the other board"
            )
        loader, file = record["loader"], record["bitstream"]
        warnings = record["warnings"]
    is_ice40 = file == bitstream_name("ice40")
    if is_ice40 and serial:
        raise InputError(
            f"{_LOADER} ignores the serial number for an iCE40 board, and could overwrite another "
            f"board's flash: unplug all but the {board.name}, and give no serial number"
        )
    command = [
        *(_LOADER, "--board", loader),
        *(["--write-flash"] if flash or is_ice40 else []),
        # After a write that did not take, an iCE40 would start with the design that it had.
        *(["--verify"] if is_ice40 else []),
        *([f"--ftdi-serial={serial}"] if serial else []),
        str((folder / file).absolute()),
    ]
    if dry_run:
        return command
    if not shutil.which(_LOADER):
        raise InputError(
            f"{_LOADER} is not on the PATH: install it (the package is openfpgaloader in Debian, "
            f"Ubuntu and Homebrew), then try again or run `{shlex.join(command)}`"
        )
    if is_ice40 and (count := ask(_LOADER, "--scan-usb").count(_ICE40_CABLE)) > 1:
        raise InputError(
            f"{count} FT2232 devices are plugged in, and {_LOADER} would overwrite the flash of "
            f"whichever it finds first: unplug all but the {board.name}"
        )
    for warning in warnings:
        progress(f"warning, from the build: {warning}")
    progress(f"loading {folder / file} with {_LOADER}")
    _load(command, folder)
    return command


def _load(command: list[str], folder: Path) -> None:
    try:
        run_tool(_LOADER, [installed(_LOADER), *command[1:]], folder)
    except NoResultError as error:
        advice = "Check the cable, and that you may open the USB device (udev rules on Linux)"
        raise NoResultError(f"{error}. {advice}") from None
    log = folder / f"{_LOADER}.log"
    if failure := _FAILURE.search(log.read_text(encoding="utf-8")):
        raise NoResultError(
            f"the design was not loaded: {_LOADER} says {failure[0].strip()[-200:]!r} (its log is "
            f"{log}). Check the board's power, jumpers and flash, and try again"
        )
