"""The history of a monitored array in bounded memory, and its plot."""

from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from arraycal.arrays import FloatArray
from arraycal.errors import InputError
from arraycal.files.atomic import StrPath, replacing
from arraycal.monitoring.changes import Event
from arraycal.monitoring.readings import Reading

SUFFIXES = (".png", ".svg", ".pdf")
# About one point for every two pixels. A large array gets fewer, within 64 MiB.
MOST_POINTS = 512
MOST_VALUES = 2**22
MOST_MARKS = 200
# The number of colours that can be told apart. All other elements are grey.
MOST_NAMED = 10

_MARKERS = {"drifted": "o", "weakened": "v", "died": "X", "returned": "^"}


def check_trend_path(path: StrPath) -> None:
    """Refuse a name that gives no picture format, before any work is done."""
    if Path(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"the plot's name must end in {', '.join(SUFFIXES)}, unlike {path}")


class Trend:
    """Each element's change against time. When it is full, neighbouring points are averaged.

    Args:
        elements: The number of elements.
    """

    def __init__(self, elements: int) -> None:
        points = min(MOST_POINTS, max(16, MOST_VALUES // elements // 4 * 2))
        # Written to at once, so that the memory is the same from the first reading on.
        self._sums = np.full((points, 2, elements), 0, np.float32)
        self._counts = np.full((points, elements), 0, np.int32)
        self._times = np.zeros((points, 2))
        self._phase_deg = np.zeros(elements)
        self._readings, self._span = 0, 1
        self._marks: deque[tuple[float, Event]] = deque(maxlen=MOST_MARKS)
        self._flagged: dict[int, None] = {}

    def add(self, reading: Reading) -> None:
        """Take the next `reading`. One with no result leaves a gap."""
        if self._readings == self._span * len(self._sums):
            for values in (self._sums, self._counts, self._times):
                half = len(values) // 2
                values[:half], values[half:] = values[::2] + values[1::2], 0
            self._span *= 2
        point, time_s = self._readings // self._span, reading.time_s + reading.duration_s / 2
        self._readings += 1
        self._times[point] += time_s, 1
        if (changes := reading.changes) is None:
            return
        known = np.isfinite(changes.gain_db)
        # Phases are unwrapped, so that they can be averaged and a steady drift is one line.
        self._phase_deg[known] += (changes.phase_deg - self._phase_deg + 180)[known] % 360 - 180
        self._sums[point] += np.where(known, [changes.gain_db, self._phase_deg], 0)
        self._counts[point] += known
        for event in changes.events:
            if event.kind in _MARKERS:
                self._marks.append((time_s, event))
                self._flagged[event.element] = None

    def series(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The times (T,), and the changes in dB and in degrees (T, V), with NaN for a gap."""
        used = -(-self._readings // self._span)
        counts = self._counts[:used, None]
        means = self._sums[:used] / np.where(counts > 0, counts, np.nan)
        return self._times[:used, 0] / self._times[:used, 1], means[:, 0], means[:, 1]

    def save(self, path: StrPath) -> None:
        """Draw gain and phase against time, atomically.

        Args:
            path: A name that ends in `.png`, `.svg` or `.pdf`.

        Raises:
            InputError: The name has another suffix, or the file cannot be written.
        """
        from matplotlib.figure import Figure

        check_trend_path(path)
        times, *series = self.series()
        elements = len(self._phase_deg)
        named = (
            range(1, elements + 1) if elements <= MOST_NAMED else list(self._flagged)[:MOST_NAMED]
        )
        figure = Figure(figsize=(10, 6), layout="constrained")
        panels = figure.subplots(2, sharex=True)
        for axes, values, label in zip(
            panels, series, ("gain (dB)", "phase (degrees)"), strict=True
        ):
            self._draw(axes, times, values, sorted(named))
            axes.set_ylabel(f"change in {label}")
            axes.grid(alpha=0.3)
        averaged = f"; each point averages {self._span:,} intervals" if self._span > 1 else ""
        panels[0].set_title(f"Each element against its first good value{averaged}")
        panels[1].set_xlabel("time (s)")
        for kind in dict.fromkeys(event.kind for _, event in self._marks):
            panels[0].plot([], [], _MARKERS[kind], color="black", label=kind)
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")
        with replacing(path) as temporary:
            figure.savefig(temporary, dpi=100)

    def _draw(self, axes: Any, times: FloatArray, values: FloatArray, named: list[int]) -> None:
        others = np.delete(values, [element - 1 for element in named], axis=1)
        dots = "." if len(times) < MOST_POINTS // 8 else ""
        if others.size:
            # One line with breaks draws thousands of elements as quickly as one.
            joined = np.pad(others, ((0, 1), (0, 0)), constant_values=np.nan).T.ravel()
            repeated = np.tile(np.append(times, np.nan), others.shape[1])
            label = "other elements" if named else "all elements"
            axes.plot(
                repeated, joined, f"{dots}-", color="0.7", linewidth=0.6, markersize=2, label=label
            )
        colours = {element: f"C{place}" for place, element in enumerate(named)}
        for element, colour in colours.items():
            style = {"color": colour, "linewidth": 1.2, "markersize": 3}
            axes.plot(
                times, values[:, element - 1], f"{dots}-", label=f"element {element}", **style
            )
        for time_s, (element, kind) in self._marks:
            known = np.isfinite(column := values[:, element - 1])
            nearest = column[known][np.abs(times[known] - time_s).argmin()] if known.any() else 0
            colour = colours.get(element, "0.4")
            axes.plot(
                time_s, nearest, _MARKERS[kind], color=colour, markeredgecolor="black", markersize=8
            )
