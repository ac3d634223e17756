"""Follows each element from one calibration to the next, and names what happens to it."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from arraycal.arrays import BoolArray, FloatArray
from arraycal.errors import ArgumentError
from arraycal.estimation.calibration import Calibration
from arraycal.estimation.drift import Drift, compare
from arraycal.estimation.mismatch import wrap_degrees

EventKind = Literal["drifted", "settled", "weakened", "recovered", "died", "returned"]

# Either of these, left in every element at random, raises the sidelobes to about -29 dB less the
# array's gain: the least that is worth a new correction.
DRIFT_DB = 0.3
DRIFT_DEG = 2.0
# For each interval: at one a second, noise alone flags a steady array about once in 12 days.
FALSE_ALARM = 1e-6
# A flag is lowered only at this share of what raised it, so that noise does not make it flicker.
SETTLED_SHARE = 0.5
# An element that moves within an interval is weak for these reasons. Its mean is no number to steer
# by, but it does show how far the element has gone.
_MOVING = ("gain_change", "off_frequency", "phase_noise")
# These are news at once. Any other reason comes from a test at its margin, or from one step that
# is flagged as drift, and is news only if it stays.
_PLAINLY_WEAK = ("cuts_out", "low_level")


class Event(NamedTuple):
    """What happened to an element (1..V) in one interval.

    `drifted`: it has moved from its first value by more than the limit and the noise. `settled`:
    it is back. `weakened` and `recovered`: its status went from `ok` to `weak`, and back. `died`
    and `returned`: it became `dead`, and is sending again.
    """

    element: int
    kind: EventKind


@dataclass(frozen=True, eq=False)
class Changes:
    """Each element against its first good value, less what the steady elements have in common.

    Attributes:
        gain_db: The change in gain (V,), or NaN where the element is dead, faint or cutting out.
        phase_deg: Likewise in phase.
        drifted: Which elements are flagged as having drifted.
        events: What is new in this interval.
    """

    gain_db: FloatArray
    phase_deg: FloatArray
    drifted: BoolArray
    events: tuple[Event, ...]


class Watcher:
    """Holds each element's first good value and its flags: a few numbers for each."""

    def __init__(self, elements: int, drift_db: float, drift_deg: float) -> None:
        for argument, limit in (("drift_db", drift_db), ("drift_deg", drift_deg)):
            if not 0 <= limit < np.inf:
                raise ArgumentError(f"a limit of drift must be from 0 up, not {limit:g}", argument)
        self._limits = np.array([[drift_db], [drift_deg]])
        self._first: Calibration | None = None
        self._was_weak: BoolArray | None = None
        self._drifted, self._dead, self._weakened = np.zeros((3, elements), bool)

    def update(self, calibration: Calibration) -> Changes:
        """Take the next calibration, which must be against the array's mean.

        Against one element, that element's own drift would look like that of all the others.
        """
        status = np.array(calibration.status)
        ok, weak, dead = (status == name for name in ("ok", "weak", "dead"))
        moving = np.array([reason in _MOVING for reason in calibration.reason])
        change, limits = self._change(_only(calibration, ok | moving), ok)
        size = np.abs(change)
        beyond = (size > limits).any(axis=0)
        within = (size <= SETTLED_SHARE * limits).all(axis=0)
        if self._was_weak is None:
            self._was_weak, self._weakened, self._dead = weak, weak, dead
        stays_weak = weak & self._was_weak
        plainly_weak = np.array([reason in _PLAINLY_WEAK for reason in calibration.reason])
        events: dict[EventKind, BoolArray] = {
            "died": dead & ~self._dead,
            # Noise alone lifts a dead element to weak now and then, but hardly twice running.
            "returned": self._dead & (ok | stays_weak),
            "weakened": (plainly_weak | stays_weak) & ~self._weakened & ~self._dead,
            "recovered": self._weakened & ok,
            "drifted": beyond & ~self._drifted,
            "settled": within & self._drifted,
        }
        self._dead = dead | (self._dead & ~events["returned"])
        self._weakened = (self._weakened | events["weakened"] | events["returned"]) & weak
        self._drifted = (self._drifted | beyond) & ~within & ~dead
        self._was_weak = weak
        listed = [
            Event(int(k) + 1, kind) for kind, mask in events.items() for k in np.flatnonzero(mask)
        ]
        return Changes(change[0], change[1], self._drifted, tuple(listed))

    def _change(self, now: Calibration, ok: BoolArray) -> tuple[FloatArray, FloatArray]:
        """The change in gain and phase (2, V), and the size from which it is flagged."""
        if not ok.any():
            return np.full((2, len(ok)), np.nan), self._limits
        if self._first is None or not (ok & np.isfinite(self._first.gain_db)).any():
            self._first = _only(now, ok)
        drift = compare(self._first, now, FALSE_ALARM)
        fresh = ok & np.isnan(self._first.gain_db)
        if fresh.any():
            self._first = _joined(self._first, now, drift, fresh)
        change = np.where(fresh, 0.0, [drift.gain_db, drift.phase_deg])
        noise = drift.threshold_sigma * np.array([drift.gain_sigma_db, drift.phase_sigma_deg])
        return change, np.fmax(noise, self._limits)


def _only(calibration: Calibration, chosen: BoolArray) -> Calibration:
    """`calibration` with no gain or phase for the other elements."""
    return replace(
        calibration,
        gain_db=np.where(chosen, calibration.gain_db, np.nan),
        phase_deg=np.where(chosen, calibration.phase_deg, np.nan),
    )


def _joined(first: Calibration, now: Calibration, drift: Drift, fresh: BoolArray) -> Calibration:
    """`first` with values for elements that are good for the first time, against its own mean."""
    k = int(np.isfinite(drift.gain_db).argmax())
    common_db = now.gain_db[k] - first.gain_db[k] - drift.gain_db[k]
    common_deg = now.phase_deg[k] - first.phase_deg[k] - drift.phase_deg[k]
    return replace(
        first,
        gain_db=np.where(fresh, now.gain_db - common_db, first.gain_db),
        phase_deg=np.where(fresh, wrap_degrees(now.phase_deg - common_deg), first.phase_deg),
        gain_sigma_db=np.where(fresh, now.gain_sigma_db, first.gain_sigma_db),
        phase_sigma_deg=np.where(fresh, now.phase_sigma_deg, first.phase_sigma_deg),
    )
