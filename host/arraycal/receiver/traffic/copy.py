"""The operator's copy of the traffic, read at any place between its samples."""

import numpy as np
from scipy import fft, signal

from arraycal.arrays import ComplexArray, FloatArray, Samples
from arraycal.estimation import spectra
from arraycal.files.recordings.recording import Recording
from arraycal.receiver.tuning import MAX_CLOCK_ERROR

# Cubic interpolation in a table this fine is right to 70 dB up to half the sample rate, and to
# 90 dB up to a quarter.
_OVERSAMPLING = 8
# An excerpt fades over this many samples at each end, so that its transform sees no step.
_FADE_SAMPLES = 256
# The copy is described from a few pieces of this size, since its start may be silent.
_PIECE_SAMPLES, _PIECES = 2**14, 8
_LONGEST_COHERENCE = 64
# Traffic correlates with itself one period later by a few hundredths, and the codes by 1.
_REPEATS = 0.5
# The square of real traffic has all of its mean in one line, and that of QPSK a few hundredths.
_ONE_AXIS = 0.3


class Copy:
    """A recording of the traffic. It is taken to start again at its end, as a looped buffer does.

    Args:
        recording: The samples.
        analytic: They are real and at an IF, so only their positive frequencies are wanted.

    Attributes:
        count: How many samples it has.
        is_silent: Whether the pieces that were looked at are constant.
        coherence: The samples over which its correlation with itself falls to a half.
        is_circular: False for traffic that favours one axis, as BPSK and a carrier do.
    """

    def __init__(self, recording: Recording, analytic: bool) -> None:
        self._recording, self._analytic, self._scale = recording, analytic, 1.0
        self.count = recording.sample_count
        starts = np.linspace(0, max(self.count - _PIECE_SAMPLES, 0), _PIECES).astype(int)
        pieces = np.array([self._stored(start, _PIECE_SAMPLES) for start in starts], np.complex128)
        pieces -= pieces.mean(axis=1, keepdims=True)
        powers = spectra.power(pieces).mean(axis=1)
        self.is_silent = not powers.any()
        self._scale = float(np.clip((powers.max() + 1e-300) ** -0.5, 1e-30, 1e30))
        self._loudest = int(starts[powers.argmax()])
        correlation = _autocorrelation(self.take(self._loudest, _PIECE_SAMPLES))
        self.coherence = 1 + int(np.argmax(np.append(correlation[1:_LONGEST_COHERENCE], 0) < 0.5))
        piece = pieces[powers.argmax()]
        line = np.abs(fft.fft(piece**2, 2 * len(piece))).max()
        self.is_circular = analytic or line <= _ONE_AXIS * spectra.power(piece).sum()

    def repeats_after(self, period: float) -> bool:
        """Whether the copy is much the same `period` samples later, as the codes are."""
        slack = round(MAX_CLOCK_ERROR * period) + 1
        first = self.take(self._loudest, _PIECE_SAMPLES)
        later = self.take(self._loudest + round(period) - slack, _PIECE_SAMPLES + 2 * slack)
        first, later = first - first.mean(), later - later.mean()
        best = np.abs(signal.correlate(later, first, "valid")).max()
        return bool(best > _REPEATS * np.linalg.norm(first) * np.linalg.norm(later))

    def take(self, first: int, count: int) -> Samples:
        """`count` samples from number `first`, scaled to about unit power."""
        if not self._analytic:
            return self._stored(first, count)
        size = fft.next_fast_len(count + 2 * _FADE_SAMPLES)
        lines = fft.fft(_faded(self._stored(first - _FADE_SAMPLES, size)))
        lines[0] = lines[size // 2 :] = 0
        return fft.ifft(lines)[_FADE_SAMPLES:][:count]

    def _stored(self, first: int, count: int) -> Samples:
        start = first % self.count
        if count >= self.count:
            rows = self._recording.read(0, self.count)[(start + np.arange(count)) % self.count]
        else:
            rows = self._recording.read(start, min(count, self.count - start))
            if len(rows) < count:
                rows = np.concatenate([rows, self._recording.read(0, count - len(rows))])
        return as_samples(rows, self._scale)


class CopyWindow:
    """The copy from place `low` to place `high`, or its conjugate, between the samples too."""

    def __init__(self, copy: Copy, low: float, high: float, conjugated: bool) -> None:
        self._first = int(low) - _FADE_SAMPLES
        half = fft.next_fast_len((int(high) - self._first + _FADE_SAMPLES) // 2 + 1)
        samples = _faded(copy.take(self._first, 2 * half))
        lines = fft.fft(samples.conj() if conjugated else samples, norm="forward")
        self._table = spectra.profile(fft.fftshift(lines), 2 * _OVERSAMPLING)

    def at(self, places: FloatArray) -> ComplexArray:
        """Its values, by Lagrange's cubic."""
        steps = np.clip((places - self._first) * _OVERSAMPLING, 1, len(self._table) - 3)
        index = steps.astype(np.int64)
        x = (steps - index).astype(np.float32)
        before, below, above, after = (self._table[index + shift] for shift in range(-1, 3))
        bend = (2 - x) * (before - 2 * below + above) + (1 + x) * (below - 2 * above + after)
        return (below + x * (above - below + (x - 1) / 6 * bend)).astype(np.complex128)


def as_samples(rows: np.ndarray, scale: float = 1.0) -> Samples:
    """Rows of I and Q or of one real value, with zero for whatever is not a number."""
    with np.errstate(over="ignore", invalid="ignore"):
        rows = np.nan_to_num(rows * np.float32(scale), nan=0, posinf=0, neginf=0)
    return rows.view(np.complex64)[:, 0] if rows.shape[1] == 2 else rows[:, 0].astype(np.complex64)


def _faded(samples: Samples) -> Samples:
    ramp = np.sin(np.linspace(0, np.pi / 2, _FADE_SAMPLES, dtype=np.float32)) ** 2
    samples[:_FADE_SAMPLES] *= ramp
    samples[-_FADE_SAMPLES:] *= ramp[::-1]
    return samples


def _autocorrelation(samples: Samples) -> FloatArray:
    size = np.abs(fft.ifft(spectra.power(fft.fft(samples - samples.mean()))))
    return size / (size[0] + 1e-30)
