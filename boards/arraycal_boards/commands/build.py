"""`arraycal build`: a bitstream for a board, with its resources and timing."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from typing import TYPE_CHECKING

from arraycal.cli.command import Command
from arraycal.cli.output import emit, progress, table
from arraycal.cli.plan_options import add_plan_options, optional_plan
from arraycal.cli.values import natural, positive
from arraycal_boards.commands.board_options import add_board_options

if TYPE_CHECKING:
    from arraycal_boards.build import Build
    from arraycal_gateware.instrument.config import InstrumentConfig

_LABELS = {"luts": "LUTs", "flip_flops": "flip-flops", "ram_blocks": "RAM blocks", "dsps": "DSPs"}


def _configure(parser: ArgumentParser) -> None:
    add_board_options(parser)
    parser.add_argument("--part", help="the FPGA, where there is a choice: 45f, 100t and so on")
    parser.add_argument("--no-route", action="store_true", help="stop after synthesis")
    parser.add_argument("--dry-run", action="store_true", help="check and show, but build nothing")
    parser.add_argument(
        "--seed",
        type=natural,
        metavar="N",
        help="nextpnr's; by default 1, then more after a near miss",
    )
    add_plan_options(parser)
    group = parser.add_argument_group("design (each board has defaults, as it has a default plan)")
    group.add_argument(
        "--sample-rate", type=positive, metavar="HZ", help="the ADC's, and the clock"
    )
    group.add_argument("--if-frequency", type=positive, metavar="HZ", help="the IF after a reset")
    group.add_argument("--chip-rate", type=positive, metavar="HZ", help="chips a second")
    group.add_argument("--periods", type=int, metavar="N", help="the most that a capture can add")
    group.add_argument("--baud", type=int, help="the UART's rate")
    group.add_argument("--no-hold", action="store_true", help="leave out the hold loop and its RAM")
    group.add_argument(
        "--adc-format",
        choices=("offset-binary", "twos-complement"),
        default="offset-binary",
        help="how the ADC codes its samples (default offset-binary)",
    )


def _run(arguments: Namespace) -> None:
    from arraycal_boards.board import load_board
    from arraycal_boards.build import NoBitstreamError, build_board

    board = load_board(arguments.board)
    try:
        build = build_board(
            board,
            arguments.out,
            _config(arguments, board.defaults),
            part=arguments.part,
            adc_format=arguments.adc_format,
            seed=arguments.seed,
            route=not arguments.no_route,
            dry_run=arguments.dry_run,
            progress=progress,
        )
    except NoBitstreamError as error:
        _show(arguments, error.build)
        raise
    _show(arguments, build)


def _config(arguments: Namespace, defaults: "InstrumentConfig") -> "InstrumentConfig":
    def given(**values: object) -> dict:
        return {name: value for name, value in values.items() if value is not None}

    rates = given(
        sample_rate_hz=arguments.sample_rate,
        if_frequency_hz=arguments.if_frequency,
        chip_rate_hz=arguments.chip_rate,
    )
    others = given(
        plan=optional_plan(arguments),
        baud=arguments.baud,
        max_periods=arguments.periods,
        hold=False if arguments.no_hold else None,
    )
    return replace(defaults, rates=replace(defaults.rates, **rates), **others)


def _show(arguments: Namespace, build: "Build") -> None:
    config, rates, resources = build.config, build.config.rates, build.resources
    lines = [
        f"{build.board.name} ({build.part}): {config.plan.describe()}",
        f"{rates.sample_rate_hz / 1e6:g} MHz {build.adc_format} ADC, "
        f"IF {rates.if_frequency_hz / 1e6:g} MHz, {rates.chip_rate_hz / 1e3:g} kchip/s, "
        f"up to {config.max_periods} periods, {config.baud} baud, "
        f"{'with' if config.receiver.hold else 'without'} the hold loop",
    ]
    if resources is None:
        lines.append("dry run: the board can be asked for this, and nothing was built")
    else:
        rows = [
            (label, getattr(resources, key), resources.available.get(key, "-"))
            for key, label in _LABELS.items()
        ]
        lines += ["", table(("", "used", "of"), rows), ""]
        clock_mhz = config.clock_hz / 1e6
        if resources.fmax_mhz is None:
            lines.append("timing: not known, since the design is not routed")
        else:
            verdict = "met" if build.bitstream else "NOT met"
            lines.append(f"timing: {verdict}, {resources.fmax_mhz:.2f} MHz for {clock_mhz:g} MHz")
        if build.untimed:
            lines.append(f"not timed: {'; '.join(build.untimed)}")
        lines.append("tools: " + ", ".join(map(" ".join, resources.tools.items())))
        unchanged = " (nothing had changed, so no tool ran)" if build.skipped else ""
        lines.append(f"bitstream: {build.bitstream or 'none'}{unchanged}")
    emit(arguments, build.to_dict() | {"skipped": build.skipped}, "\n".join(lines))


COMMAND = Command(
    summary="Build a board's bitstream, and report its resources and timing",
    example="arraycal build --board ulx3s --out build/ulx3s --length 255 --elements 96 --dry-run",
    configure=_configure,
    run=_run,
)
