"""What `calibrate` and `monitor` share to work in service: the options that name the traffic."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from arraycal.cli.source_options import Reception
from arraycal.cli.values import finite
from arraycal.errors import ArgumentError, InputError, NoResultError
from arraycal.numerals import number

if TYPE_CHECKING:
    from arraycal.codes.plan import Plan
    from arraycal.files.recordings.recording import Recording


def add_traffic_options(parser: ArgumentParser) -> None:
    """Add the options that `without_traffic` reads."""
    add = parser.add_argument_group("in service (subtracts the array's own traffic)").add_argument
    add(
        "--traffic",
        type=Path,
        metavar="FILE",
        help="a copy of the traffic without the codes, at the source's sample rate",
    )
    add(
        "--traffic-channel",
        type=int,
        metavar="N",
        help="the copy's channel in that file or, without --traffic, in the recording itself",
    )
    add("--traffic-format", metavar="TYPE", help="of a raw copy (default: its suffix, or --format)")
    add(
        "--traffic-start",
        type=finite,
        metavar="SECONDS",
        help="about where in a long copy the source begins (default 0)",
    )


def check_traffic_options(arguments: Namespace) -> None:
    """Refuse options that name no copy, before a radio is opened."""
    if arguments.traffic is not None:
        return
    if arguments.traffic_channel is None:
        for name in ("format", "start"):
            if getattr(arguments, f"traffic_{name}") is not None:
                raise InputError(f"--traffic-{name} describes a copy: add --traffic FILE")
    elif not isinstance(arguments.recording, Path):
        raise InputError("a pipe or a radio gives one channel: give the copy as --traffic FILE")
    elif arguments.traffic_channel == (arguments.channel or 1):
        raise InputError("--traffic-channel names the probe's own channel: choose another")


@contextmanager
def without_traffic(arguments: Namespace, plan: "Plan", given: Reception) -> Iterator[Reception]:
    """`given`, less any traffic that is named. A refusal in the block gains the copy's warnings."""
    if arguments.traffic is None and arguments.traffic_channel is None:
        yield given
        return
    from arraycal.receiver.traffic.canceller import TrafficCanceller

    canceller = TrafficCanceller(
        given.source,
        _open_copy(arguments, given.source.sample_rate_hz),
        plan,
        given.chip_rate_hz,
        copy_start_s=arguments.traffic_start or 0.0,
        conjugate=given.is_mirrored,
    )
    try:
        yield replace(given, source=canceller)
    except (InputError, NoResultError) as error:
        for warning in canceller.warnings[len(given.source.warnings) :]:
            error.add_note(f"warning: {warning}")
        for note in traffic_notes(canceller.traffic_details()):
            error.add_note(note)
        raise


def traffic_details(reception: Reception, latest: bool = False) -> Mapping[str, Any]:
    """The keys that a result's JSON gains from the canceller, if there is one."""
    details = getattr(reception.source, "traffic_details", None)
    return details(latest) if details else {}


def traffic_notes(details: Mapping[str, Any]) -> list[str]:
    """The same for people."""
    if details.get("traffic_cancellation_db") is None:
        return []
    return [
        f"traffic cancelled by {number(details['traffic_cancellation_db'], 1)} dB; against its "
        f"copy: delay {number(details['traffic_delay_s'] * 1e6, 2)} us, carrier "
        f"{number(details['traffic_frequency_offset_hz'], 2)} Hz, clock "
        f"{number(details['traffic_clock_error_ppm'], 1)} ppm"
    ]


def _open_copy(arguments: Namespace, sample_rate_hz: float) -> "Recording":
    """What the copy does not state of itself is taken from the source."""
    from arraycal.files.recordings.formats import open_recording

    opened = partial(
        open_recording,
        arguments.traffic or arguments.recording,
        format=arguments.traffic_format,
        channel=arguments.traffic_channel,
        decimal=arguments.decimal,
    )
    if arguments.traffic is not None:
        with suppress(InputError):
            return opened()
    try:
        return opened(sample_rate_hz=sample_rate_hz)
    except InputError as error:
        if arguments.format and not arguments.traffic_format:
            with suppress(InputError):
                return opened(sample_rate_hz=sample_rate_hz, format=arguments.format)
        argument = f"traffic_{getattr(error, 'argument', '')}".rstrip("_")
        raise ArgumentError(f"the traffic's copy: {error}", argument) from error
