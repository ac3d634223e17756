"""The course of carrier and timing through a recording."""

import numpy as np

from arraycal.arrays import FloatArray
from arraycal.receiver.harmonics import Track

TRACE_POINTS = 2000


class History:
    """The course of carrier and timing: least-squares sums, and a thinned trace for the plot."""

    def __init__(self, first: Track, periods: int) -> None:
        self._span = periods * first.period
        self._frequency = float(first.frequency.mean())
        self._period = first.period
        self._thinning = -(-periods // TRACE_POINTS)
        self._count = 0
        self._normal = np.zeros((3, 3))
        self._variances = np.zeros(2)
        self._moments = np.zeros((3, 2))
        self._trace: list[FloatArray] = []
        self.first_start = float(first.start[0])
        self.first_period = first.period

    def add(
        self, track: Track, measured_phase: FloatArray, phase_variance: float, start_variance: float
    ) -> None:
        """Add the next periods, with the variances that noise gives each one's phase and start."""
        self._variances += len(track.start) * np.array([phase_variance, start_variance])
        number = self._count + np.arange(len(track.start))
        phase = measured_phase - self._frequency * track.middle
        lateness = track.start - number * self._period
        basis = np.vander(track.middle / self._span - 0.5, 3, increasing=True)
        self._normal += basis.T @ basis
        self._moments += basis.T @ np.column_stack([phase, lateness])
        shown = number % self._thinning == 0
        if shown.any():
            self._trace.append(np.column_stack([track.middle, phase])[shown])
        self._count += len(number)

    def _line(self) -> FloatArray:
        return np.asarray(np.linalg.solve(self._normal[:2, :2], self._moments[:2]), np.float64)

    @property
    def frequency(self) -> float:
        """The mean carrier, in cycles a sample."""
        return self._frequency + self._line()[1, 0] / self._span

    @property
    def drift(self) -> float | None:
        """The mean slope of the carrier, in cycles a sample squared; None if none shows."""
        if self._count < 3:
            return None
        inverse = np.linalg.inv(self._normal)
        bend = inverse[2] @ self._moments[:, 0]
        shows = bend**2 > 16 * inverse[2, 2] * self._variances[0] / self._count
        return float(2 * bend / self._span**2) if shows else None

    @property
    def period(self) -> float | None:
        """The mean number of samples in a period; None where noise leaves it over 20 ppm unsure."""
        if 12 * self._variances[1] / self._count**2 > (20e-6 * self._span) ** 2:
            return None
        return self._period / (1 - self._line()[1, 1] / self._span)

    def trace(self) -> tuple[FloatArray, FloatArray]:
        """Times in samples, and the carrier's phase in cycles less that of its mean frequency."""
        time, phase = np.concatenate(self._trace).T
        intercept, slope = self._line()[:, 0]
        return time, phase - intercept - slope * (time / self._span - 0.5)
