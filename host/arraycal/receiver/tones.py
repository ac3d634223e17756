"""Finds steady tones in the samples, and takes them out.

The signal is itself a comb of lines, one period's rate apart, and a steered array puts most of its
power into a few of them. So a tone is not told by its strength, but by having no comb beside it.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from arraycal.arrays import BoolArray, FloatArray, Samples
from arraycal.estimation import spectra
from arraycal.receiver.harmonics import carrier

MOST_TONES = 12

NOTCH_CYCLES = 0.8
"""Harmonics this near a tone lose part of themselves with it. The others lose at most 1 %."""

# A line of random gains is never this far above the highest of 16 neighbours. Equal gains at even
# offsets reach it only if they fill 85 % of the period, and then lose no more than their mean.
_TONE_CONTRAST = 30.0
_NEIGHBOURS = 8
# Hann's window has fallen by 42 dB this many bins from a line.
_SKIRT_BINS = 4
# Weaker tones than this, against all that is in the samples, only cost their harmonic its weight.
_LEAST_POWER = 1e-3
# A strong tone hides weak ones, so the samples are looked at again when it has gone.
_ROUNDS = 3
_BLOCKS_PER_PERIOD = 8


class Tone(NamedTuple):
    """A frequency in cycles a sample, and a power."""

    frequency: float
    power: float


def remove_tones(samples: Samples, kept: BoolArray, period: float) -> list[Tone]:
    """Subtract each tone from `samples`, which are zero where not `kept`, and stay so."""
    tones: list[Tone] = []
    for _ in range(_ROUNDS):
        found = _find(samples, period)[: MOST_TONES - len(tones)]
        tones += [_subtract(samples, kept, frequency, period) for frequency in found]
        if not len(found):
            break
    return tones


def _find(samples: Samples, period: float) -> FloatArray:
    """The tones' frequencies, strongest first."""
    size = fft.next_fast_len(len(samples))
    window = (1 - carrier(1 / len(samples), len(samples)).real) / 2
    power = spectra.power(fft.fft(samples * window, size, overwrite_x=True))
    # Hann's window leaves two thirds of a line's power in its own bin.
    places = np.flatnonzero(power > _LEAST_POWER * power.sum() / 1.5)
    places = places[
        (power[places] > power[places - 1]) & (power[places] >= power[(places + 1) % size])
    ]
    spacing = size / period
    steps = np.ceil(_SKIRT_BINS / spacing) + np.arange(min(_NEIGHBOURS, period // 4))
    beside = np.rint(np.append(steps, -steps) * spacing).astype(np.intp)[:, None] + np.arange(-1, 2)
    neighbours = power[(places[:, None] + beside.ravel()) % size].max(axis=1)
    places = places[power[places] > _TONE_CONTRAST * neighbours]
    return spectra.wrapped(places[np.argsort(-power[places])] / size, 1)


def _subtract(samples: Samples, kept: BoolArray, frequency: float, period: float) -> Tone:
    """Follow the tone's amplitude and phase over about two periods, as it may drift."""
    count, block = len(samples), max(1, round(period / _BLOCKS_PER_PERIOD))
    starts, width = np.arange(0, count, block), round(period / block)
    kernel = np.convolve(np.convolve(np.ones(width), np.ones(width)), np.ones(width))
    kernel = kernel if len(kernel) % 2 else np.convolve(kernel, [1, 1])
    held = ndimage.convolve1d(np.add.reduceat(kept, starts, dtype=float), kernel, mode="constant")

    def envelope(tone: Samples) -> np.ndarray:
        sums = np.add.reduceat(samples * tone.conj(), starts).astype(np.complex128)
        return ndimage.convolve1d(sums, kernel, mode="constant") / np.maximum(held, 1e-9)

    rough = envelope(carrier(frequency, count))[width:-width]
    if len(rough) > 1:
        frequency += float(np.median(np.angle(rough[1:] * rough[:-1].conj()))) / (2 * np.pi * block)
    tone = carrier(frequency, count)
    course = envelope(tone)
    tone *= np.interp(np.arange(count), starts + (block - 1) / 2, course) * kept
    samples -= tone
    return Tone(frequency, float(np.average(spectra.power(course), weights=held + 1e-9)))
