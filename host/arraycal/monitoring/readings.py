"""`monitor`: a calibration for each interval of a source, with what has changed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import ArrayLike

from arraycal.codes.plan import Plan
from arraycal.errors import ArgumentError, Cause, NoResultError, Refusal
from arraycal.estimation.calibration import Calibration, Reference, assess, check_reference
from arraycal.estimation.geometry import Geometry
from arraycal.json_values import plain
from arraycal.monitoring.changes import DRIFT_DB, DRIFT_DEG, Changes, Watcher
from arraycal.receiver.measure import measure_intervals
from arraycal.sources import Source

READING_VERSION = 1


@dataclass(frozen=True, eq=False, kw_only=True)
class Reading:
    """What one interval gave.

    Attributes:
        interval: Its number, from 1.
        time_s: When it starts, by the source's own samples.
        duration_s: How long it lasts.
        calibration: Its result, or None if there is none to trust.
        changes: Each element against its first good value, or None likewise. It has `gain_db`,
            `phase_deg` and `drifted` (V,), and `events`, each with an `element` and a `kind`.
        error: Why there is no result, or None.
        cause: The kind of that error, such as `"no_signal"`, or None.
    """

    interval: int
    time_s: float
    duration_s: float
    calibration: Calibration | None = None
    changes: Changes | None = None
    error: str | None = None
    cause: Cause | None = None

    def to_dict(self) -> dict[str, Any]:
        """The object that `monitor --json` prints on one line."""
        values: dict[str, Any] = {"elements": [], "warnings": []}
        events = []
        if self.calibration is not None and self.changes is not None:
            values = self.calibration.to_dict()
            events = [event._asdict() for event in self.changes.events]
            columns = plain([self.changes.gain_db, self.changes.phase_deg, self.changes.drifted])
            for row, gain, phase, drifted in zip(values["elements"], *columns, strict=True):
                row.update(gain_change_db=gain, phase_change_deg=phase, drifted=drifted)
        own = {
            "format": "arraycal-reading",
            "version": READING_VERSION,
            "interval": self.interval,
            "time_s": self.time_s,
            "duration_s": self.duration_s,
            "events": events,
            "error": self.error,
            "cause": self.cause,
        }
        return own | {key: value for key, value in values.items() if key not in own}


def monitor(
    source: Source,
    plan: Plan,
    chip_rate_hz: float,
    interval_s: float,
    *,
    reference: Reference = 1,
    geometry: Geometry | None = None,
    applied_weights: ArrayLike | None = None,
    drift_db: float = DRIFT_DB,
    drift_deg: float = DRIFT_DEG,
    **receiver_options: Any,
) -> Iterator[Reading]:
    """Calibrate each interval of a source, in memory that does not grow.

    Args:
        source: A recording or a radio. It is read once, as the readings are taken.
        plan: What the elements send.
        chip_rate_hz: The nominal chip rate.
        interval_s: How much of the signal goes into each reading.
        reference: An element, or `"mean"`, as for `assess`. Changes do not depend on it.
        geometry: The paths to remove, as for `assess`.
        applied_weights: The weights to divide out, as for `assess`.
        drift_db: The least change of gain that is flagged, however small the noise.
        drift_deg: Likewise for phase.
        **receiver_options: `if_frequency_hz`, `search_hz`, `carrier_hz` and `conjugate`, as for
            `measure_recording`.

    Yields:
        A reading for each interval. One with no result has an `error`, and the next is tried. A
        last interval of less than half the length is left out.

    Raises:
        InputError: An argument does not serve, or the source ends within half an interval.
    """
    check_reference(reference, plan.elements)
    watcher, number = Watcher(plan.elements, drift_db, drift_deg), 0
    measured = measure_intervals(source, plan, chip_rate_hz, interval_s, **receiver_options)
    for start_s, end_s, outcome in measured:
        if end_s - start_s < interval_s / 2:
            continue
        number += 1
        reading = Reading(interval=number, time_s=start_s, duration_s=end_s - start_s)
        if isinstance(outcome, NoResultError):
            yield _refused(reading, outcome)
            continue
        try:
            calibration, against_mean = (
                assess(outcome, chosen, geometry=geometry, applied_weights=applied_weights)
                for chosen in (reference, "mean")
            )
        except NoResultError as error:
            yield _refused(reading, error)
        else:
            yield replace(reading, calibration=calibration, changes=watcher.update(against_mean))
    if not number:
        raise ArgumentError(
            f"the samples end within half an interval of {interval_s:g} s: shorten it", "interval_s"
        )


def _refused(reading: Reading, error: NoResultError) -> Reading:
    cause = error.cause if isinstance(error, Refusal) else None
    return replace(reading, error=str(error), cause=cause)
