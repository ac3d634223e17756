"""The options that say how `capture` finds and holds a signal."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from arraycal.cli.values import positive

if TYPE_CHECKING:
    from arraycal.device.driver import Device


def add_acquisition_options(parser: ArgumentParser) -> None:
    """Add the options that `acquisition_arguments` reads."""
    add = parser.add_argument_group("finding and holding the signal").add_argument
    add("--phase-rmse-deg", type=positive, metavar="DEG", help="add captures until this accurate")
    add(
        "--search-hz",
        type=positive,
        metavar="HZ",
        help="how far from the IF to look (default 50 kHz, or 30 ppm of --carrier if more)",
    )
    add("--no-hold", action="store_true", help="steer from the host, not with the hold loop")
    add(
        "--hold-gain",
        type=int,
        choices=range(-2, 2),
        default=0,
        metavar="OCTAVES",
        help="the loop's bandwidth, from -2 for a weak and steady signal to 1 for a fast one",
    )


def acquisition_arguments(arguments: Namespace, device: "Device") -> dict[str, Any]:
    """The keyword arguments of `capture` that the options give."""
    from arraycal.estimation.search_range import default_search_hz

    usual_hz = default_search_hz(device.plan, device.chip_rate_hz, arguments.carrier)
    return {
        "search_hz": arguments.search_hz or usual_hz,
        "phase_rmse_deg": arguments.phase_rmse_deg,
        "hold": not arguments.no_hold,
        "hold_gain_octaves": arguments.hold_gain,
    }
