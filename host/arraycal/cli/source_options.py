"""What `calibrate` and `monitor` share: the options that name a file, a pipe or a radio."""

import os
import re
import signal
import threading
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from arraycal.cli.output import progress
from arraycal.cli.values import finite, positive
from arraycal.errors import InputError, NoResultError

if TYPE_CHECKING:
    from arraycal.codes.plan import Plan
    from arraycal.radios.live import LiveSource
    from arraycal.sources import Source

_URL = re.compile(r"[a-z][\w+-]+://", re.IGNORECASE)
_LIVE_OPTIONS = ("gain", "settle", "timeout")


@dataclass(frozen=True)
class Reception:
    """An open source, and where its signal should be.

    Attributes:
        source: The samples, cut to `--start` and `--duration`, and recorded if that was asked.
        chip_rate_hz: From the option, or from the file.
        if_frequency_hz: From the option, the file, or the carrier less the tuned frequency.
        centre_hz: The frequency that the radio was tuned to, where that is known.
        is_mirrored: From `--conjugate`, or from the file.
        is_if_inferred: Whether a file's IF is only the carrier less its centre, and is not 0.
        warnings: What a user should know of the tuning.
    """

    source: "Source"
    chip_rate_hz: float
    if_frequency_hz: float
    centre_hz: float | None
    is_mirrored: bool
    is_if_inferred: bool = False
    warnings: tuple[str, ...] = ()

    def receiver_options(self, arguments: Namespace) -> dict[str, Any]:
        """The keyword arguments that `measure_recording` and `monitor` share."""
        return {
            "if_frequency_hz": self.if_frequency_hz,
            "search_hz": arguments.search_hz,
            "carrier_hz": arguments.carrier,
            "conjugate": self.is_mirrored,
        }


def add_source_options(parser: ArgumentParser, duration_help: str) -> None:
    """Add the source, and the options that `receiving` reads. The command adds `--carrier`."""
    parser.add_argument(
        "recording",
        type=_source,
        metavar="SOURCE",
        help="a file (SigMF, .wav, .iq.tar, .mat, .npy, .csv or raw samples), - for raw samples "
        "on standard input, rtl_tcp://HOST:PORT, or soapy://ARGS such as soapy://driver=hackrf",
    )
    add = parser.add_argument_group("samples").add_argument
    add("--chip-rate", type=positive, metavar="HZ", help="the transmitter's, unless recorded")
    add("--sample-rate", type=positive, metavar="HZ", help="where no file or name states it")
    add("--format", metavar="TYPE", help="of raw samples: cf32, ci16, ci8, cu8, rf32, ri16, ...")
    add("--channel", type=int, metavar="N", help="from 1, where there are several")
    add(
        "--if-frequency",
        type=finite,
        metavar="HZ",
        help="the carrier less the frequency that the radio is tuned to (default 0, or what the "
        "file and --carrier give)",
    )
    add(
        "--search-hz",
        type=finite,
        metavar="HZ",
        help="how far the carrier may be off, either way (default 50 kHz, or 30 ppm of --carrier)",
    )
    add(
        "--conjugate",
        action="store_true",
        help="the spectrum is mirrored: I and Q swapped, or a high-side oscillator",
    )
    add("--start", type=finite, default=0.0, metavar="SECONDS", help="skip this much")
    add("--duration", type=positive, metavar="SECONDS", help=duration_help)
    add("--record", type=Path, metavar="FILE", help="keep the samples and settings as SigMF")
    add = parser.add_argument_group("a radio, tuned to --carrier less --if-frequency").add_argument
    add("--gain", type=finite, metavar="DB", help="its gain (default: as it is)")
    add("--settle", type=finite, metavar="SECONDS", help="dropped after tuning (default 0.2)")
    add("--timeout", type=positive, metavar="SECONDS", help="a silence that ends it (default 5)")


def is_radio(arguments: Namespace) -> bool:
    """Whether the source is a radio, which never ends by itself."""
    return isinstance(arguments.recording, str) and arguments.recording != "-"


@contextmanager
def receiving(arguments: Namespace, plan: "Plan", duration_s: float | None) -> Iterator[Reception]:
    """Open the source. A refusal within the block gains the source's warnings, as likely causes."""
    _check_record(arguments)
    with ExitStack() as stack:
        if isinstance(arguments.recording, Path):
            reception = _from_file(arguments, duration_s)
        else:
            reception = _from_radio(arguments, duration_s, stack)
        if arguments.record:
            reception = _recorded(arguments, plan, reception, stack)
        try:
            yield reception
        except (InputError, NoResultError) as error:
            warnings = (*reception.warnings, *reception.source.warnings)
            for warning in warnings:
                error.add_note(f"warning: {warning}")
            raise


def _source(text: str) -> Path | str:
    return text if text == "-" or _URL.match(text) else Path(text)


def _from_file(arguments: Namespace, duration_s: float | None) -> Reception:
    from arraycal.files.recordings.formats import open_recording

    for name in _LIVE_OPTIONS:
        if getattr(arguments, name) is not None:
            raise InputError(f"--{name} is for a radio: leave it out for a file")
    recording = open_recording(
        arguments.recording,
        sample_rate_hz=arguments.sample_rate,
        format=arguments.format,
        channel=arguments.channel,
        decimal=arguments.decimal,
    )
    stated_hz = (
        recording.if_frequency_hz if arguments.if_frequency is None else arguments.if_frequency
    )
    inferred_hz = _if_in_band(arguments.carrier, recording.centre_hz, recording.sample_rate_hz)
    return Reception(
        recording.section(arguments.start, duration_s),
        _chip_rate(arguments.chip_rate or recording.chip_rate_hz),
        (inferred_hz or 0.0) if stated_hz is None else stated_hz,
        recording.centre_hz,
        arguments.conjugate or recording.is_mirrored,
        is_if_inferred=stated_hz is None and bool(inferred_hz),
    )


def _from_radio(arguments: Namespace, duration_s: float | None, stack: ExitStack) -> Reception:
    from arraycal.radios.opening import open_radio
    from arraycal.radios.radio import RadioSettings
    from arraycal.radios.stages import Excerpt

    chip_rate_hz, wanted_hz = _chip_rate(arguments.chip_rate), arguments.if_frequency or 0.0
    if arguments.sample_rate is None:
        raise InputError("live samples need a rate: add --sample-rate, such as 2.4e6")
    if arguments.carrier is None and is_radio(arguments):
        raise InputError("the radio must be tuned: add --carrier HZ, such as --carrier 915e6")
    settings = RadioSettings(
        sample_rate_hz=arguments.sample_rate,
        centre_hz=None if arguments.carrier is None else arguments.carrier - wanted_hz,
        gain_db=arguments.gain,
        channel=1 if arguments.channel is None else arguments.channel,
        format=arguments.format,
        settle_s=arguments.settle,
        timeout_s=arguments.timeout,
    )
    live = stack.enter_context(open_radio(arguments.recording, settings))
    stack.enter_context(_stopping_on_signals(live))
    source = Excerpt(live, arguments.start, duration_s)
    reception = Reception(source, chip_rate_hz, wanted_hz, live.centre_hz, arguments.conjugate)
    if is_radio(arguments):
        tuned = "" if live.centre_hz is None else f", tuned to {live.centre_hz:.10g} Hz"
        progress(f"listening at {live.sample_rate_hz:.10g} samples a second{tuned}")
    if live.centre_hz in (None, settings.centre_hz):
        return reception
    found_hz = _if_in_band(arguments.carrier, live.centre_hz, live.sample_rate_hz)
    if found_hz is not None:
        return replace(reception, if_frequency_hz=found_hz)
    warning = (
        f"the radio reports {live.centre_hz:.10g} Hz, not the {settings.centre_hz:.10g} Hz that it "
        "was asked for: check its tuning range"
    )
    return replace(reception, warnings=(warning,))


def _chip_rate(chip_rate_hz: float | None) -> float:
    if chip_rate_hz is None:
        raise InputError("the transmitter's chip rate is needed: add --chip-rate, such as 100e3")
    return chip_rate_hz


def _if_in_band(
    carrier_hz: float | None, centre_hz: float | None, sample_rate_hz: float
) -> float | None:
    """The carrier less the centre. Outside the band, a converter must have stood between them."""
    if carrier_hz is None or centre_hz is None or abs(carrier_hz - centre_hz) >= sample_rate_hz / 2:
        return None
    return carrier_hz - centre_hz


@contextmanager
def _stopping_on_signals(live: "LiveSource") -> Iterator[None]:
    """The first Ctrl-C or SIGTERM ends the samples, and not the program. A second ends that."""

    def restore() -> None:
        for number, handler in before.items():
            signal.signal(number, handler)

    def stop(*_: object) -> None:
        live.stop("it was interrupted")
        restore()

    before = {}
    if threading.current_thread() is threading.main_thread():
        before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    for number in before:
        signal.signal(number, stop)
    try:
        yield
    finally:
        restore()


def _check_record(arguments: Namespace) -> None:
    from arraycal.files.recordings.sigmf_writer import sigmf_paths

    if arguments.record is None:
        return
    named = [v for name, v in vars(arguments).items() if isinstance(v, Path) and name != "record"]
    if isinstance(arguments.recording, Path):
        # A SigMF pair can be named by either file, or by neither's suffix.
        named.append(Path(str(arguments.recording).removesuffix(".sigmf-data") + ".sigmf-meta"))
    taken = set(map(os.path.realpath, named))
    for path in sigmf_paths(arguments.record):
        if os.path.realpath(path) in taken:
            raise InputError(f"{path} is named twice, and would be overwritten: use another name")


def _recorded(
    arguments: Namespace, plan: "Plan", reception: Reception, stack: ExitStack
) -> Reception:
    from arraycal.radios.stages import record

    origin = "standard input" if arguments.recording == "-" else arguments.recording
    recording = record(
        reception.source,
        arguments.record,
        centre_hz=reception.centre_hz,
        chip_rate_hz=reception.chip_rate_hz,
        if_frequency_hz=reception.if_frequency_hz,
        is_mirrored=reception.is_mirrored,
        gain_db=arguments.gain,
        description=f"From {origin}: {plan.describe()}",
    )
    return replace(reception, source=stack.enter_context(recording))
