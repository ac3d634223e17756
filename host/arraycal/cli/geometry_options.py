"""The options that say where the elements and the probe are."""

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from arraycal.cli.values import finite, positive
from arraycal.errors import InputError

if TYPE_CHECKING:
    from arraycal.arrays import FloatArray
    from arraycal.estimation.geometry import Geometry

_NEED_POSITIONS = ("azimuth", "elevation", "probe", "spacing", "geometry_filter", "site")


def add_geometry_options(parser: ArgumentParser) -> None:
    """Add the options that `geometry_from` reads."""
    group = parser.add_argument_group("geometry (x east, y north, z up; positions, carrier, probe)")
    source = group.add_mutually_exclusive_group()
    source.add_argument(
        "--geometry", type=Path, metavar="FILE", help="x,y,z in metres, local or Earth-centred"
    )
    source.add_argument("--line", type=int, metavar="N", help="N elements along x, centred")
    source.add_argument(
        "--grid", type=_size, metavar="NXxNY", help="such as 8x4, centred, numbered along x first"
    )
    add = group.add_argument
    add("--spacing", type=_spacing, metavar="M[,M]", help="of a line or grid, in metres")
    add(
        "--geometry-filter",
        type=_condition,
        action="append",
        metavar="COLUMN=VALUE",
        help="use only these rows of the file; may be repeated",
    )
    add(
        "--site",
        type=_site,
        metavar="LAT,LON",
        help="in degrees, for a file with Earth-centred axes but a local origin",
    )
    add("--carrier", type=positive, metavar="HZ", help="the frequency on the air")
    add("--azimuth", type=finite, metavar="DEG", help="of a far probe, from +y toward +x")
    add("--elevation", type=finite, metavar="DEG", help="of a far probe; 90 is straight up")
    add("--probe", type=_point, metavar="X,Y,Z", help="a near probe's position in metres")


def geometry_from(arguments: Namespace, elements: int) -> "Geometry | None":
    """The geometry that the options give, or None where none of them was used."""
    from arraycal.estimation.geometry import Geometry

    if arguments.geometry is None and arguments.line is None and arguments.grid is None:
        # A command that takes an IF also uses the carrier to find the signal.
        carrier = () if "if_frequency" in arguments else ("carrier",)
        for name in (*carrier, *_NEED_POSITIONS):
            if getattr(arguments, name) is not None:
                raise InputError(
                    f"--{name.replace('_', '-')} needs the elements' positions: add "
                    "--geometry FILE, --line N or --grid NXxNY"
                )
        return None
    if arguments.carrier is None:
        raise InputError("positions need a wavelength: add --carrier HZ, such as --carrier 2.2e9")
    return Geometry(
        _positions(arguments, elements),
        arguments.carrier,
        azimuth_deg=arguments.azimuth,
        elevation_deg=arguments.elevation,
        probe_m=arguments.probe,
        site_deg=arguments.site,
    )


def _positions(arguments: Namespace, elements: int) -> "FloatArray":
    from arraycal.estimation.geometry import grid_positions
    from arraycal.files.positions import read_positions

    if arguments.geometry is not None:
        if arguments.spacing:
            raise InputError("--spacing is for --line and --grid: leave it out with --geometry")
        conditions = arguments.geometry_filter or []
        if len({name.casefold() for name, _ in conditions}) < len(conditions):
            raise InputError("--geometry-filter names a column twice: give it one value")
        where = dict(conditions)
        return read_positions(arguments.geometry, elements, where=where, decimal=arguments.decimal)
    if arguments.geometry_filter:
        raise InputError("--geometry-filter picks rows of a --geometry file: leave it out")
    if arguments.site:
        raise InputError("--site turns the axes of a --geometry file: leave it out")
    if not arguments.spacing:
        raise InputError("a line or grid needs --spacing, in metres")
    columns, rows = arguments.grid or (arguments.line, 1)
    if columns * rows != elements:
        raise InputError(
            f"the line or grid has {columns * rows} elements but the plan has {elements}: "
            "make them agree"
        )
    return grid_positions(columns, rows, *arguments.spacing)


def _size(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch(r"(\d{1,6})[xX,\u00d7](\d{1,6})", text)):
        raise ArgumentTypeError(f"{text!r} is not a size such as 8x4")
    return int(found[1]), int(found[2])


def _spacing(text: str) -> list[float]:
    # With a decimal comma, 1,5 would pass for two spacings.
    if text.count(",") > 1 or re.fullmatch(r"\d+,\d+", text):
        raise ArgumentTypeError(f"write {text!r} with decimal points, as in 0.068 or 1.0,2.0")
    return [positive(part) for part in text.split(",")]


def _point(text: str) -> list[float]:
    if text.count(",") != 2:
        raise ArgumentTypeError(f"{text!r} is not a position such as 0,1.5,20")
    return [finite(part) for part in text.split(",")]


def _site(text: str) -> tuple[float, float]:
    if text.count(",") != 1:
        raise ArgumentTypeError(f"{text!r} is not a latitude and longitude such as 48.1,11.3")
    latitude, longitude = map(finite, text.split(","))
    return latitude, longitude


def _condition(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"{text!r} is not a condition such as STATION=DE601")
    return name.strip(), value.strip()
