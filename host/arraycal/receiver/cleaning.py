"""Turns a stretch of raw samples into a window that holds only the signal and noise."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from arraycal.arrays import BoolArray, Samples
from arraycal.errors import ArgumentError
from arraycal.estimation import spectra
from arraycal.receiver.blanking import padding, plain_bursts
from arraycal.receiver.reader import Reader
from arraycal.receiver.tones import Tone, remove_tones
from arraycal.receiver.tuning import Tuning

# No converter spans 140 dB, so a value this far above the usual one is not a sample.
_ABSURD = 1e7
# Padding and stale buffers are a few runs of such values. A wrong format scatters them everywhere.
_MOST_ABSURD_RUNS = 16
# A period's mean is left out of the DC offset if it is this many median deviations from the rest.
_DC_DEVIATIONS = 6.0
_LEVEL_SAMPLES = 2**14


@dataclass(frozen=True, eq=False)
class Window:
    """Consecutive samples, scaled, with no DC offset, tones or image.

    Attributes:
        first: The number of the first sample.
        samples: They are zero where `missing` or `blanked`, until the tracker fills them in.
        missing: Which were padding, or not numbers. None in a window that was not inspected.
        blanked: Which were struck by a burst. None likewise.
        whole: The samples with their bursts.
        tones: What was taken out.
    """

    first: int
    samples: Samples
    missing: BoolArray | None = None
    blanked: BoolArray | None = None
    whole: Samples | None = None
    tones: tuple[Tone, ...] = ()

    @property
    def unusable(self) -> BoolArray | None:
        """Which samples are missing or blanked."""
        return None if self.missing is None or self.blanked is None else self.missing | self.blanked


class Cleaner:
    """Makes windows from a reader.

    Attributes:
        scale: What the samples are multiplied by, so that single precision suits any unit.
        image: The radio's I/Q imbalance: the share of a sample's conjugate that it adds.
        complaint: What to say of values that were not numbers, should nothing else be found.
    """

    def __init__(self, tuning: Tuning, reader: Reader) -> None:
        self._tuning, self._reader = tuning, reader
        self.scale = 1.0
        self.image = 0j
        self.complaint: ArgumentError | None = None

    def quick(self, first: int, stop: int) -> Window | None:
        """The window, on trust that it is as clean as the last; None if it plainly is not."""
        samples = _as_complex(self._reader.take(first, stop))
        with np.errstate(over="ignore", invalid="ignore"):
            samples *= np.float32(self.scale)
            offset = samples.mean()
        if not abs(offset) < _ABSURD / len(samples) * _LEVEL_SAMPLES:
            return None
        samples -= offset
        return Window(first, self._without_image(samples))

    def careful(self, first: int, stop: int, rescale: bool = False) -> Window:
        """The window, inspected for everything. `rescale` sets the scale from it."""
        tuning = self._tuning
        samples = _as_complex(self._reader.take(first, stop))
        missing = ~np.isfinite(samples)
        padded = padding(samples, tuning)
        some = samples[~missing & ~padded][:: len(samples) // _LEVEL_SAMPLES + 1]
        sizes = np.abs(some[some != 0].astype(np.complex128))
        usual = float(np.median(sizes)) if len(sizes) else 1.0
        if rescale:
            self.scale = float(np.clip(1 / usual, 1e-30, 1e30))
        with np.errstate(over="ignore", invalid="ignore"):
            samples *= np.float32(self.scale)
            missing = ~(spectra.power(samples) < _ABSURD**2)
        self._note_absurd(missing, first)
        missing |= padded
        samples[missing] = 0
        samples -= _offset(samples, ~missing, round(tuning.period))
        samples[missing] = 0
        whole = self._without_image(samples)

        # Bursts spoil the measuring of tones, and tones hide bursts, so each is sought twice.
        blanked, tones = plain_bursts(whole, tuning), []
        for _ in range(2):
            kept = ~(missing | blanked)
            rest = whole * kept
            tones = remove_tones(rest, kept, tuning.period)
            if not tones:
                return Window(first, rest, missing, blanked, whole)
            more = plain_bursts(rest, tuning) & kept
            if not more.any():
                break
            blanked |= more
        # Under a burst the tones are not known, so what was blanked stays so.
        whole = np.where(blanked, whole, rest)
        return Window(first, rest * ~blanked, missing, blanked, whole, tuple(tones))

    def _without_image(self, samples: Samples) -> Samples:
        if self.image:
            samples -= np.complex64(self.image) * samples.conj()
        return samples

    def _note_absurd(self, absurd: BoolArray, first: int) -> None:
        if not absurd.any():
            return
        self.complaint = self.complaint or ArgumentError(
            f"sample {first + int(absurd.argmax()):,} is NaN, infinite or absurdly large: check "
            "the sample format",
            "format",
        )
        later = absurd[len(absurd) // 2 :]
        if np.count_nonzero(later[1:] & ~later[:-1]) > _MOST_ABSURD_RUNS:
            raise self.complaint


def _as_complex(components: NDArray[np.float32]) -> Samples:
    if components.shape[1] == 2:
        return components.view(np.complex64)[:, 0]
    return components[:, 0].astype(np.complex64)


def _offset(samples: Samples, kept: BoolArray, period: int) -> np.complex64:
    """The DC offset, unmoved by the periods in which a radio settles or a burst strikes."""
    starts = np.arange(0, len(samples), period)
    sums, counts = np.add.reduceat(samples, starts), np.add.reduceat(kept, starts, dtype=np.int64)
    sums, counts = sums[counts > 0].astype(np.complex128), counts[counts > 0]
    if not len(counts):
        return np.complex64(0)
    means = sums / counts
    away = np.abs(means - np.median(means.real) - 1j * np.median(means.imag))
    usual = (away * np.sqrt(counts / period)) <= _DC_DEVIATIONS * np.median(away)
    return np.complex64(sums[usual].sum() / counts[usual].sum())
