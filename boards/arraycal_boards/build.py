"""Building a board design: from a plan and rates to a bitstream and its record."""

from dataclasses import asdict, dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, get_args

from amaranth.build import ResourceError
from filelock import FileLock, Timeout

from arraycal.device.usb_serial import CHIPS
from arraycal.errors import InputError, NoResultError
from arraycal.files.atomic import StrPath
from arraycal.files.plan_file import save_plan
from arraycal.limits import check_range
from arraycal.progress import Progress, silent
from arraycal_boards.board import Board, load_board
from arraycal_boards.flows.lattice import build_lattice
from arraycal_boards.flows.project import NAME, FlowResult, Job, bitstream_name
from arraycal_boards.flows.xilinx import build_xilinx
from arraycal_boards.pll import choose_dividers
from arraycal_boards.record import RECORD, save_record
from arraycal_boards.toolchain.resources import Resources
from arraycal_boards.top import AdcFormat, BoardTop
from arraycal_gateware.instrument.config import InstrumentConfig

_SEEDS = (1, 2, 3, 4, 5)


@dataclass(frozen=True)
class Build:
    """What `build_board` made.

    Attributes:
        board, part, config, adc_format: What was asked for, with the defaults filled in.
        seed: The seed that nextpnr placed it from, if it did.
        resources: The size, speed and tool versions; None after a dry run.
        bitstream: Its path, or None if there is none.
        skipped: Nothing had changed, so no tool ran.
        untimed: The kinds of path that the router did not time.
        warnings: Reasons to doubt the bitstream, such as a router with known faults.
    """

    board: Board
    part: str
    config: InstrumentConfig
    adc_format: AdcFormat
    seed: int | None = None
    resources: Resources | None = None
    bitstream: Path | None = None
    skipped: bool = False
    untimed: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The build as plain values."""
        config, resources = self.config, asdict(self.resources) if self.resources else {}
        return {
            "board": self.board.name,
            "part": self.part,
            "plan": config.plan.to_dict(),
            **asdict(config.rates),
            "baud": config.baud,
            "max_periods": config.max_periods,
            "hold": config.receiver.hold,
            "adc_format": self.adc_format,
            "seed": self.seed,
            "tools": {name: version(name) for name in ("arraycal", "amaranth", "amaranth-boards")}
            | resources.pop("tools", {}),
            "fmax_mhz": resources.pop("fmax_mhz", None),
            "resources": resources or None,
            "bitstream": self.bitstream,
            "untimed": list(self.untimed),
            "warnings": list(self.warnings),
        }


class NoBitstreamError(NoResultError):
    """Timing was not met, or no router is installed.

    Args:
        message: The cause and the fix.
        build: What was measured nonetheless. It is kept as the attribute `build`.
    """

    def __init__(self, message: str, build: Build) -> None:
        super().__init__(message)
        self.build = build


def build_board(
    board: str | Board,
    directory: StrPath,
    config: InstrumentConfig | None = None,
    *,
    part: str | None = None,
    adc_format: AdcFormat = "offset-binary",
    seed: int | None = None,
    route: bool = True,
    dry_run: bool = False,
    progress: Progress = silent,
) -> Build:
    """Build `config`, or else the board's default, in `directory`. Unchanged steps are skipped.

    The directory is left with a bitstream only if this call made or confirmed one that meets
    timing.

    Args:
        board: An installed board's name, the path of a board's Python file, or a `Board`.
        directory: Where to build. It is made if it is not there.
        config: The plan and rates.
        part: The FPGA, where the board is sold with several. The default is the board's first.
        adc_format: How the ADC codes its samples: `offset-binary` or `twos-complement`.
        seed: nextpnr's seed. With none, a Lattice design that narrowly misses timing is placed
            again, up to five times.
        route: If false, stop after synthesis.
        dry_run: Only check the request.
        progress: Takes a line for each step.

    Returns:
        What was built, with its resources and timing.

    Raises:
        InputError: The request is impossible on this board, or the installed router lacks its
            database or is known to be faulty.
        NoBitstreamError: Timing was not met, the design does not fit, or no router is installed.
        NoResultError: A tool failed.
    """
    board = load_board(board)
    asked = Build(board, board.choose_part(part), config or board.defaults, adc_format)
    _check(asked)
    if seed is not None:
        check_range("the seed", seed, 0, 2**31 - 1)
    if dry_run:
        return asked
    folder = Path(directory)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / ".lock", timeout=0):
            return _run(asked, folder, route, _SEEDS if seed is None else (seed,), progress)
    except Timeout:
        raise InputError(f"another build is running in {folder}: wait for it to end") from None
    except OSError as error:
        raise InputError(f"cannot build in {folder}: {error}. Choose another folder") from error


def _check(asked: Build) -> None:
    part, config = asked.board.parts[asked.part], asked.config
    if asked.adc_format not in get_args(AdcFormat):
        raise InputError(f"the ADC's format must be {' or '.join(get_args(AdcFormat))}")
    choose_dividers(part.family, part.platform().default_clk_frequency, config.clock_hz)
    if asked.board.usb_chip is not None:
        CHIPS[asked.board.usb_chip].check_baud(config.baud, f"the {asked.board.name}")
    if config.multipliers > part.multipliers:
        raise InputError(
            f"{config.plan.elements:,} elements in {config.rates.samples_per_chip:.4g} clocks a "
            f"chip need {config.multipliers} multipliers, and the {asked.board.name} has "
            f"{part.multipliers}: lower the chip rate, or use fewer elements"
        )


def _run(
    asked: Build, folder: Path, route: bool, seeds: tuple[int, ...], progress: Progress
) -> Build:
    part, config = asked.board.parts[asked.part], asked.config
    top = BoardTop(asked.board, part.family, config, asked.adc_format)
    job = Job(
        platform=part.platform(),
        top=top,
        family=part.family,
        directory=folder,
        clock_mhz=config.clock_hz / 1e6,
        multipliers=config.multipliers,
        route=route,
        seeds=seeds,
        progress=progress,
    )
    (folder / RECORD).unlink(missing_ok=True)
    outcome: FlowResult | None = None
    try:
        progress(f"writing the design for the {asked.board.name} to {folder}")
        save_plan(config.plan, folder / f"{NAME}.plan.toml")
        outcome = build_xilinx(job) if part.family == "xilinx" else build_lattice(job)
    except (ResourceError, NameError) as error:
        raise InputError(f"the pins of board {asked.board.name} are wrong: {error}") from error
    finally:
        if outcome is None or not outcome.has_bitstream:
            # An older bitstream would be taken for this design's.
            for suffix in ("bin", "bit", "svf"):
                (folder / f"{NAME}.{suffix}").unlink(missing_ok=True)
    file = bitstream_name(part.family) if outcome.has_bitstream else None
    build = replace(
        asked,
        seed=outcome.seed,
        resources=outcome.resources,
        bitstream=folder / file if file else None,
        skipped=not outcome.ran,
        untimed=outcome.untimed,
        warnings=outcome.warnings,
    )
    save_record(folder, build.to_dict() | {"bitstream": file, "loader": part.loader})
    if outcome.obstacle:
        raise NoBitstreamError(outcome.obstacle, build)
    return build
