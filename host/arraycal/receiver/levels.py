"""Counts the values that lie on the converter's rails."""

import numpy as np
from numpy.typing import NDArray

from arraycal.errors import Refusal

# At these shares of values, clipping distorts a Gaussian signal by about -50 dB and -27 dB.
CLIPPED_WARNING = 1e-4
CLIPPED_REFUSAL = 1e-2
# A signal of few levels, such as a two-bit recording, rests on its extremes without any fault.
_MIN_LEVELS = 100
_LEVEL_SAMPLES = 2**14


class ClipMeter:
    """The share of I and Q values so far that lay on a rail."""

    def __init__(self) -> None:
        self._values = self._clipped = 0.0

    @property
    def fraction(self) -> float:
        """That share."""
        return self._clipped / max(1.0, self._values)

    def add(self, components: NDArray[np.float32], stands_for: int) -> None:
        """Count raw samples, which stand for `stands_for` samples in all."""
        if len(components):
            self._values += stands_for
            self._clipped += stands_for * _on_rails(components) / components.size

    def check(self) -> None:
        """Refuse a recording that is clipped too hard."""
        if self.fraction > CLIPPED_REFUSAL:
            raise Refusal(
                "clipped",
                f"the recording is clipped: {self.fraction:.1%} of its values lie on the rails. "
                "Lower the receiver's gain, and record again",
            )


def _on_rails(components: NDArray[np.float32]) -> int:
    """Rails show as extreme values that recur, wherever in the format's range they lie."""
    clipped = 0
    for rail in {float(components.min()), float(components.max())}:
        hits = components == rail
        count = int(np.count_nonzero(hits))
        if 2 < count < components.size:
            # A noiseless periodic signal repeats its peak too, but no more than other values.
            rest = np.abs(components[~hits] - rail)
            clipped += count * bool(count > 2 * np.count_nonzero(rest == rest.min()) + 2)
    if clipped and len(np.unique(components[:_LEVEL_SAMPLES])) <= _MIN_LEVELS:
        return 0
    return clipped
