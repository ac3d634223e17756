"""The paths that the fit models: each element's direct one, and any echoes that the data shows."""

import numpy as np

from arraycal.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from arraycal.codes.plan import Plan
from arraycal.estimation import spectra
from arraycal.theory.offsets import gaps

DELAY_ROOM = 0.49
"""An element may be early or late by this share of the gap on that side: no two can meet."""

MIN_DELAY_SPACING = 2
"""An element's own delay is measured when no other offset is nearer than this."""

RESOLUTION_CHIPS = 0.75
"""Paths that lie closer than this are one path: their pulses differ by little but a slope."""

# A slope stands for a delay only within a part of a chip, so a path moves no further at a time.
_LONGEST_MOVE_CHIPS = 0.25
# A path that is earlier than this, before an empty lag, is more likely the last element's echo.
_EARLIEST_CLAIM_CHIPS = 1.0
# No echo is 10 dB stronger than its direct path.
_NOTHING = 0.1


def spacings(plan: Plan) -> FloatArray:
    """The chips from each offset to the nearest other one, round the period."""
    after = gaps(plan.length, plan.offsets).astype(float)
    return np.minimum(after, np.roll(after, 1))


def delay_room(plan: Plan) -> tuple[FloatArray, FloatArray]:
    """The earliest and the latest lag that can still be each element's own."""
    after = DELAY_ROOM * gaps(plan.length, plan.offsets)
    offsets = np.array(plan.offsets, dtype=float)
    return offsets - np.roll(after, 1), offsets + after


class Paths:
    """The V direct paths, then the echoes.

    A path adds `(amplitude + 2 pi f slope) exp(-2 pi j f lag)` times the shared pulse. The slope is
    how the fit moves a path, and it also takes up a tilt of the element's own response.

    Attributes:
        lags: In chips.
        sloped: Which paths have a slope. The others stay where they are.
    """

    def __init__(self, plan: Plan, delays: FloatArray) -> None:
        self._plan = plan
        self.lags = np.array(plan.offsets) + delays
        self.sloped = delays != 0
        self.amplitudes = np.zeros(plan.elements, np.complex128)
        self.slopes = np.zeros(plan.elements, np.complex128)

    @property
    def orders(self) -> IntArray:
        """For each unknown of the fit, 0 if it is an amplitude and 1 if it is a slope."""
        return np.repeat([0, 1], [len(self.lags), int(self.sloped.sum())])

    def for_unknowns(self, values: np.ndarray) -> np.ndarray:
        """A value of each path, repeated for its slope."""
        return np.concatenate([values, values[self.sloped]])

    @property
    def unknowns(self) -> ComplexArray:
        """The amplitudes, then the slopes."""
        return np.concatenate([self.amplitudes, self.slopes[self.sloped]])

    def step(self, change: ComplexArray) -> None:
        """Add `change` to the unknowns."""
        self.amplitudes = self.amplitudes + change[: len(self.lags)]
        self.slopes[self.sloped] += change[len(self.lags) :]

    def spectrum(self) -> ComplexArray:
        """The harmonics of all paths, sent as impulses."""
        length = self._plan.length
        total = spectra.impulses(length, self.lags, self.amplitudes)
        if self.sloped.any():
            turn = 2 * np.pi * spectra.frequencies(length)
            total += turn * spectra.impulses(length, self.lags, self.slopes)
        return total

    def project(self, spectrum: np.ndarray, shifts: FloatArray, **table: int) -> ComplexArray:
        """The adjoint of `spectrum`, for each shift of the paths: (..., unknowns, shifts)."""
        lags = self.lags[:, None] + shifts
        parts = [spectra.profile_at(spectrum, lags, **table)]
        if self.sloped.any():
            turn = 2 * np.pi * spectra.frequencies(self._plan.length)
            sloped = spectrum * turn.astype(spectrum.real.dtype)
            parts.append(spectra.profile_at(sloped, lags[self.sloped], **table))
        return np.concatenate(parts, axis=-2)

    def move(self, anchored: bool) -> None:
        """Turn slopes into delays. Unless some element is `anchored`, the mean delay stays."""
        strength = spectra.power(self.amplitudes) * self.sloped + 1e-300
        moves = (1j * self.slopes * self.amplitudes.conj()).real / strength
        elements = self._plan.elements
        if not anchored:
            moves -= np.average(moves[:elements], weights=strength[:elements]) * self.sloped
        lags = self.lags + np.clip(moves, -_LONGEST_MOVE_CHIPS, _LONGEST_MOVE_CHIPS)
        lags[:elements] = np.clip(lags[:elements], *delay_room(self._plan))
        if len(lags) > elements:
            order = np.argsort(lags % self._plan.length)
            close = np.diff(lags[order], append=lags[order[0]]) % self._plan.length
            close = close < RESOLUTION_CHIPS
            crowded = order[close | np.roll(close, 1)]
            lags[crowded] = self.lags[crowded]
        self.slopes += 1j * self.amplitudes * (lags - self.lags)
        self.lags = lags

    def add_echoes(self, lags: FloatArray, amplitudes: ComplexArray) -> None:
        """Model further paths."""
        self.lags = np.append(self.lags, lags)
        self.amplitudes = np.append(self.amplitudes, amplitudes)
        self.slopes = np.append(self.slopes, np.zeros(len(lags)))
        self.sloped = np.append(self.sloped, np.ones(len(lags), bool))

    def claim_echoes(self) -> None:
        """An element with nothing at its lag, but with a path soon after, is that path."""
        elements, power = self._plan.elements, spectra.power(self.amplitudes)
        offsets, latest = np.array(self._plan.offsets), delay_room(self._plan)[1]
        kept = np.ones(len(self.lags) - elements, bool)
        for path in elements + np.argsort(-power[elements:]):
            lag = (
                self.lags[path] + _EARLIEST_CLAIM_CHIPS
            ) % self._plan.length - _EARLIEST_CLAIM_CHIPS
            owner = np.searchsorted(offsets, lag + _EARLIEST_CLAIM_CHIPS, "right") - 1
            if lag <= latest[owner] and power[owner] < _NOTHING * power[path]:
                kept[path - elements], power[owner] = False, power[path]
                self.lags[owner], self.sloped[owner] = lag, True
                self.amplitudes[owner], self.slopes[owner] = (
                    self.amplitudes[path],
                    self.slopes[path],
                )
        self.keep_echoes(kept)

    def keep_echoes(self, kept: BoolArray) -> None:
        """Forget the other echoes."""
        chosen = np.append(np.ones(self._plan.elements, bool), kept)
        self.lags, self.sloped = self.lags[chosen], self.sloped[chosen]
        self.amplitudes, self.slopes = self.amplitudes[chosen], self.slopes[chosen]
