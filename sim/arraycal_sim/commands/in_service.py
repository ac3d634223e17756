"""The options of `arraycal waveform` that put traffic on the array."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from arraycal.cli.values import finite, positive
from arraycal.errors import InputError

if TYPE_CHECKING:
    from arraycal_sim.channel.traffic import Traffic

OPTIONS = ("symbol_rate", "modulation", "steer_deg", "backoff_db", "traffic_out")
"""The options that mean nothing without `--injection-db`."""


def add_traffic_options(parser: ArgumentParser) -> None:
    """Add `--injection-db` and the options that go with it."""
    add = parser.add_argument_group("in service (no traffic by default)").add_argument
    add(
        "--injection-db",
        type=finite,
        metavar="DB",
        help="add traffic: an element's code against its traffic, such as -30",
    )
    add("--symbol-rate", type=positive, metavar="HZ", help="default the chip rate")
    add("--modulation", choices=("bpsk", "qpsk", "16qam", "gaussian"), help="default qpsk")
    add(
        "--steer-deg",
        type=finite,
        metavar="DEG",
        help="from the probe, for a line with half-wave spacing (default 0, the main beam)",
    )
    add("--backoff-db", type=finite, metavar="DB", help="compress: the input under saturation")
    add("--traffic-out", type=Path, metavar="FILE", help="write the copy for calibrate --traffic")


def traffic_from(arguments: Namespace, elements: int) -> "Traffic | None":
    """The traffic that the options give, if any."""
    from arraycal_sim.channel.traffic import Traffic, line_steering

    if arguments.injection_db is None:
        for name in OPTIONS:
            if getattr(arguments, name) is not None:
                raise InputError(f"--{name.replace('_', '-')} is for traffic: add --injection-db")
        return None
    return Traffic(
        injection_db=arguments.injection_db,
        symbol_rate_hz=arguments.symbol_rate,
        modulation=arguments.modulation or "qpsk",
        steering=line_steering(elements, arguments.steer_deg or 0.0),
        backoff_db=arguments.backoff_db,
    )
