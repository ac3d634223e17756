"""`arraycal monitor`: calibrate again every interval, and flag the elements that change."""

import json
import re
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from arraycal.cli.advice import advice, worded
from arraycal.cli.command import Command
from arraycal.cli.geometry_options import add_geometry_options
from arraycal.cli.output import check_writable, progress
from arraycal.cli.plan_options import add_plan_options, required_plan
from arraycal.cli.result_options import known_from
from arraycal.cli.source_options import add_source_options, receiving
from arraycal.cli.traffic_options import (
    add_traffic_options,
    check_traffic_options,
    traffic_details,
    without_traffic,
)
from arraycal.cli.values import add_decimal_option, finite, positive, reference
from arraycal.errors import NoResultError
from arraycal.numerals import number

if TYPE_CHECKING:
    from arraycal.monitoring.readings import Reading

# Drawing takes about half a second, which a stream can spare this often.
REDRAW_S = 30.0
_HEADER = "   time s  Ev/N0 dB    ok  weak  dead  drifted  largest change dB    deg"


def _configure(parser: ArgumentParser) -> None:
    add_source_options(
        parser, duration_help="stop after this much (default: at the end, or Ctrl-C)"
    )
    add_plan_options(parser)
    add = parser.add_argument_group(
        "watching (--json prints one line for each interval)"
    ).add_argument
    add("--interval", type=positive, default=1.0, metavar="SECONDS", help="default 1")
    add("--drift-db", type=finite, metavar="DB", help="the least change to flag (default 0.3)")
    add("--drift-deg", type=finite, metavar="DEG", help="the least change to flag (default 2)")
    add("--plot", type=Path, metavar="FILE.png", help="draw gain and phase against time")
    add(
        "--reference",
        type=reference,
        default=1,
        metavar="ELEMENT|mean",
        help="for the gains and phases in the JSON (default 1); changes do not depend on it",
    )
    add("--applied-weights", type=Path, metavar="FILE", help="the beamformer's, to divide out")
    add_decimal_option(parser)
    add_traffic_options(parser)
    add_geometry_options(parser)


def _run(arguments: Namespace) -> None:
    from arraycal.monitoring.readings import monitor

    plan = required_plan(arguments)
    geometry, weights = known_from(arguments, plan.elements)
    limits = {
        name: v for name in ("drift_db", "drift_deg") if (v := getattr(arguments, name)) is not None
    }
    check_traffic_options(arguments)
    count = results = 0
    with (
        _plotting(arguments.plot, plan.elements) as add_to_plot,
        receiving(arguments, plan, arguments.duration) as received,
        without_traffic(arguments, plan, received) as reception,
    ):
        readings = monitor(
            reception.source,
            plan,
            reception.chip_rate_hz,
            arguments.interval,
            reference=arguments.reference,
            geometry=geometry,
            applied_weights=weights,
            **limits,
            **reception.receiver_options(arguments),
        )
        show = _Printer(arguments)
        try:
            for reading in readings:
                count, results = count + 1, results + (reading.error is None)
                add_to_plot(reading)
                reading = _with_details(reading, traffic_details(reception, latest=True))
                show(reading, (*reception.warnings, *reception.source.warnings))
        except KeyboardInterrupt:
            if not count:
                raise
        if not results:
            last = _why(reading, arguments)
            raise NoResultError(f"no interval gave a result; the last said: {last}")
        show.warn(reception.source.warnings)
    progress(f"{results:,} of {count:,} intervals gave a result")
    for path in filter(None, (arguments.plot, arguments.record)):
        progress(f"wrote {path}")


def _with_details(reading: "Reading", details: Mapping[str, object]) -> "Reading":
    if reading.calibration is None:
        return reading
    merged = {**reading.calibration.details, **details}
    return replace(reading, calibration=replace(reading.calibration, details=merged))


@contextmanager
def _plotting(path: Path | None, elements: int) -> "Iterator[Callable[[Reading], None]]":
    """Yield a function that takes each reading. The plot is kept fresh, and drawn on any exit."""
    if path is None:
        yield lambda reading: None
        return
    from arraycal.monitoring.trend import Trend, check_trend_path

    check_trend_path(path)
    check_writable(path)
    trend, drawn_s, has_result = Trend(elements), time.monotonic(), False

    def add(reading: "Reading") -> None:
        nonlocal drawn_s, has_result
        trend.add(reading)
        has_result = has_result or reading.error is None
        if has_result and time.monotonic() - drawn_s > REDRAW_S:
            trend.save(path)
            drawn_s = time.monotonic()

    try:
        yield add
    finally:
        if has_result:
            trend.save(path)


class _Printer:
    """Prints one line for each reading, at once. A warning is shown when it first appears."""

    def __init__(self, arguments: Namespace) -> None:
        self._arguments = arguments
        self._header = None if arguments.json else _HEADER
        self._warned: set[str] = set()

    def __call__(self, reading: "Reading", warnings: Sequence[str]) -> None:
        if self._header:
            print(self._header)
            self._header = None
        if self._arguments.json:
            print(json.dumps(reading.to_dict(), allow_nan=False), flush=True)
        else:
            print(_line(reading, self._arguments), flush=True)
            warnings = (*warnings, *(reading.calibration.warnings if reading.calibration else ()))
        self.warn(warnings)

    def warn(self, warnings: Sequence[str]) -> None:
        # The figures in a warning change from one interval to the next, and its wording does not.
        kinds = {re.sub(r"[-+\d.,]+", "", warning): warning for warning in warnings}
        for kind, warning in kinds.items():
            if kind not in self._warned:
                progress(f"warning: {worded(warning, self._arguments)}")
        self._warned = set(kinds)


def _why(reading: "Reading", arguments: Namespace) -> str:
    return worded(reading.error or "", arguments) + advice(reading.cause, arguments)


def _line(reading: "Reading", arguments: Namespace) -> str:
    import numpy as np

    from arraycal.estimation.measurement import name_elements

    start, calibration, changes = f"{reading.time_s:9.3f}", reading.calibration, reading.changes
    if calibration is None or changes is None:
        return f"{start}  no result: {_why(reading, arguments)}"
    counts = "".join(f"{calibration.status.count(name):6}" for name in ("ok", "weak", "dead"))
    gain_db, phase_deg = (np.fmax.reduce(np.abs(v)) for v in (changes.gain_db, changes.phase_deg))
    numbers = np.arange(1, len(calibration.status) + 1)
    by_kind: dict[str, list[int]] = {}
    for element, kind in changes.events:
        by_kind.setdefault(kind, []).append(element)
    events = [f"{name_elements(np.isin(numbers, own))} {kind}" for kind, own in by_kind.items()]
    snr_db = number(calibration.details.get("snr_db"), 1)
    return (
        f"{start}{snr_db:>10}{counts}{changes.drifted.sum():9}"
        f"{number(gain_db, 2):>19}{number(phase_deg, 1):>7}  {'; '.join(events)}"
    ).rstrip()


COMMAND = Command(
    summary="Calibrate again every interval, and flag elements that drift, die or return",
    example=(
        "arraycal waveform --length 127 --elements 8 --stride 12 --impaired --snr-db 50 "
        "--periods 160 --out long.sigmf\n"
        "arraycal monitor long.sigmf --length 127 --elements 8 --stride 12 --chip-rate 100e3 "
        "--interval 0.05 --plot trend.png"
    ),
    configure=_configure,
    run=_run,
)
