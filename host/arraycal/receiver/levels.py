"""What the raw samples show by themselves: clipping, runs of zeros, and NaN."""

import numpy as np
from numpy.typing import NDArray

from arraycal.arrays import Samples
from arraycal.errors import InputError, NoResultError
from arraycal.files.recordings.recording import Recording

CLIPPED_WARNING = 1e-4
CLIPPED_REFUSAL = 1e-2
# A signal of few levels, such as a two-bit recording, rests on its extremes without any fault.
MIN_LEVELS = 100
ZERO_RUN = 64
_LEVEL_SAMPLES = 2**14


class LevelMeter:
    """Reads a recording, and checks each sample the first time that it passes."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self._checked = 0
        self._clipped = 0
        self._scale = 0.0
        self._many_levels = False
        self.first_gap: int | None = None
        """Where the first run of zeros starts, as a driver writes in place of lost samples."""

    @property
    def clipped_fraction(self) -> float:
        """The share of I and Q values so far that lay on a rail."""
        return self._clipped / max(1, self._checked * (1 + self._recording.is_complex))

    @property
    def scale(self) -> float:
        """What `read` multiplies by, so that single precision suits a file in any unit."""
        return self._scale or 1.0

    def read(self, start: int, count: int) -> Samples:
        """`count` samples from `start`, scaled, and with their DC offset removed."""
        components = self._recording.read(start, count)
        fresh = components[max(0, self._checked - start) :]
        if len(fresh):
            self._inspect(fresh, start + count - len(fresh))
        return centred(components, self.scale)

    def _inspect(self, components: NDArray[np.float32], start: int) -> None:
        low, high = float(components.min()), float(components.max())
        if not high - low < 1e30:
            bad = np.flatnonzero(~(np.abs(components) < 1e29).all(axis=1))[0]
            raise InputError(
                f"sample {start + bad:,} is NaN, infinite or absurdly large: check --format"
            )
        if not self._scale and high - low > 1e-30:
            self._scale = 1 / (high - low)
            self._many_levels = len(np.unique(components[:_LEVEL_SAMPLES])) > MIN_LEVELS
        self._checked = start + len(components)
        if self._many_levels:
            self._count_clipping(components, low, high)
            self._find_gap(components, start)

    def _count_clipping(self, components: NDArray[np.float32], low: float, high: float) -> None:
        """Rails show as extreme values that recur, wherever in the format's range they lie."""
        if low == high:
            return
        for rail in (low, high):
            hits = components == rail
            count = np.count_nonzero(hits)
            if count > 2:
                # A noiseless periodic signal repeats its peak too, but no more than other values.
                rest = np.abs(components[~hits] - rail)
                if count > 2 * np.count_nonzero(rest == rest.min()) + 2:
                    self._clipped += int(count)
        if self.clipped_fraction > CLIPPED_REFUSAL:
            raise NoResultError(
                f"the recording is clipped: {self.clipped_fraction:.1%} of its values lie on the "
                "rails. Lower the receiver's gain, and record again"
            )

    def _find_gap(self, components: NDArray[np.float32], start: int) -> None:
        if self.first_gap is not None:
            return
        runs = components[: len(components) // ZERO_RUN * ZERO_RUN].reshape(
            -1, ZERO_RUN * components.shape[1]
        )
        suspects = np.flatnonzero(runs[:, 0] == 0)
        silent = suspects[~runs[suspects].any(axis=1)]
        if len(silent):
            self.first_gap = start + int(silent[0]) * ZERO_RUN


def centred(components: NDArray[np.float32], scale: float) -> Samples:
    """`Recording.read`'s rows as complex samples, times `scale`, less their DC offset."""
    is_complex = components.shape[1] == 2
    samples = (components.view(np.complex64) if is_complex else components)[:, 0]
    result = (samples * np.float32(scale)).astype(np.complex64, copy=False)
    result -= result.mean()
    return result
