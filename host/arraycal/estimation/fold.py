"""The running sum of periods: all that is kept of a signal, however long it lasts."""

import numpy as np

from arraycal.arrays import BoolArray, ComplexArray, FloatArray, Samples
from arraycal.estimation import spectra


class Fold:
    """The mean harmonics of a period, and their scatter.

    Attributes:
        periods: How many were added.
        counts: How many were added to each harmonic: one that holds the DC offset is left out.
    """

    def __init__(self, length: int) -> None:
        self.periods = 0
        self.counts = np.zeros(2 * length)
        self._total = np.zeros(2 * length, np.complex128)
        self._squared_steps = np.zeros(2 * length)
        self._steps = np.zeros(2 * length)

    def add(self, rows: Samples, valid: BoolArray) -> None:
        """Add periods, which are zero wherever a harmonic is not `valid`."""
        self.periods += len(rows)
        self.counts += len(rows) * valid
        self._total += rows.sum(axis=0)
        self._squared_steps += spectra.power(np.diff(rows, axis=0)).sum(axis=0)
        self._steps += (len(rows) - 1) * valid

    @property
    def mean(self) -> ComplexArray:
        """Each harmonic's mean."""
        return self._total / np.maximum(self.counts, 1)

    @property
    def scatter(self) -> FloatArray:
        """Each harmonic's variance in one period. Steps between neighbours ignore slow fading."""
        return self._squared_steps / (2 * np.maximum(self._steps, 1))
