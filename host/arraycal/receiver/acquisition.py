"""Finds the signal: a search over carrier, clock rate and code phase at the recording's start.

The statistic is the energy at the planned lags, in units of the noise. Noise alone gives it a
gamma distribution of shape V, so the threshold follows from the false-alarm rate and the number
of cells tried. Short spans come first: they are cheap, and tolerate drift and wander.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from arraycal.arrays import FloatArray, Samples
from arraycal.errors import InputError
from arraycal.estimation import spectra
from arraycal.receiver.levels import LevelMeter
from arraycal.receiver.tuning import Tuning

FALSE_ALARM_RATE = 1e-4
"""The most that the chance can be of detecting a signal in a recording of noise alone."""

MAX_CLOCK_ERROR = 100e-6
MAX_SPAN_PERIODS = 256
MAX_SPAN_SAMPLES = 2**22
# A cell costs some tens of nanoseconds. Longer spans are left out past the first number, and a
# search of one period is refused past the second.
SPAN_CELLS = 1e8
MAX_CELLS = 4e9

_PADDING = 4
_CHUNK_CELLS = 2**16
_WHITENING_BANDS_PER_CHIP_RATE = 8
_WHITENING_FLOOR = 0.05
_TONE_LIMIT = 10.0


@dataclass(frozen=True)
class Detection:
    """The best cell of a search.

    Attributes:
        frequency: The carrier, in cycles a sample.
        period: The samples in a period.
        lag: Where element 1 seems to lie, in chips. It may be out by whole elements.
        periods: How many periods were added.
        margin: The statistic's excess over its mean in noise, over the threshold's: 1 detects.
    """

    frequency: float
    period: float
    lag: float
    periods: int
    margin: float


def acquire(tuning: Tuning, meter: LevelMeter) -> Detection | None:
    """The signal's place, or None where nothing passes the threshold."""
    spans = _spans(tuning)
    best = None
    for periods in spans:
        count = min(tuning.recording.sample_count, round(periods * tuning.period))
        found = _search(tuning, meter.read(0, count), periods, FALSE_ALARM_RATE / len(spans))
        if found.margin > (best.margin if best else 1):
            best = found
        if found.margin > 3:
            break
    return best


def _spans(tuning: Tuning) -> list[int]:
    if _cells(tuning, 1) > MAX_CELLS:
        widest = tuning.search_hz * MAX_CELLS / _cells(tuning, 1)
        raise InputError(
            f"the search is too wide for so long a code: keep --search-hz under {widest:.3g}, and "
            "centre it with --if-frequency"
        )
    longest = min(
        tuning.periods_from(0, tuning.period),
        MAX_SPAN_PERIODS,
        int(MAX_SPAN_SAMPLES / tuning.period),
    )
    spans = sorted({min(4**step, longest) for step in range(5)})
    return [span for span in spans if span == 1 or _cells(tuning, span) <= SPAN_CELLS]


def _grid(tuning: Tuning, periods: int) -> tuple[FloatArray, FloatArray]:
    """Carrier offsets in cycles a period, half a bin apart; clock errors a chip a span apart."""
    cycles = tuning.search_hz * tuning.plan.length / tuning.chip_rate_hz
    steps = np.ceil(2 * periods * cycles)
    chips = periods * tuning.plan.length
    clocks = np.round(MAX_CLOCK_ERROR * chips)
    return np.arange(-steps, steps + 1) / (2 * periods), np.arange(-clocks, clocks + 1) / chips


def _cells(tuning: Tuning, periods: int) -> int:
    offsets, clocks = _grid(tuning, periods)
    return len(offsets) * len(clocks) * 2 * tuning.plan.length


def _search(tuning: Tuning, samples: Samples, periods: int, false_alarm_rate: float) -> Detection:
    plan, length = tuning.plan, tuning.plan.length
    offsets, clocks = _grid(tuning, periods)
    spectrum, bins_per_cycle = _whitened(tuning, samples, offsets[-1] + 1.001 * length + 1)
    code = spectra.code_spectrum(plan) * length / np.sqrt(length + 1)
    matched = (code.conj() * spectra.chip_filter(length)).astype(np.complex64)
    harmonics = np.arange(-length, length)
    rows = max(1, _CHUNK_CELLS // length)
    best = (-1.0, 0.0, 0.0, 0.0)
    for clock in clocks:
        lines = harmonics / (1 + clock) * bins_per_cycle + len(spectrum) // 2 + 0.5
        for first in range(0, len(offsets), rows):
            tried = offsets[first : first + rows]
            picked = spectrum[(lines + tried[:, None] * bins_per_cycle).astype(np.intp)]
            energy = spectra.power(spectra.profile(_without_tones(picked) * matched, 2))
            statistic = spectra.sum_over_plan(plan, energy)
            row, lag = np.unravel_index(statistic.argmax(), statistic.shape)
            best = max(best, (float(statistic[row, lag]), tried[row], clock, float(lag) / 2))
    value, offset, clock, middle_lag = map(float, best)
    threshold = special.gammainccinv(plan.elements, false_alarm_rate / _cells(tuning, periods))
    period = tuning.period * (1 + clock)
    return Detection(
        frequency=tuning.centre_hz / tuning.recording.sample_rate_hz + offset / tuning.period,
        period=period,
        lag=(middle_lag + len(samples) / 2 / period * length) % length,
        periods=periods,
        margin=(value - plan.elements) / (threshold - plan.elements),
    )


def _without_tones(lines: Samples) -> Samples:
    """Limit each line, so that one interfering tone cannot raise every lag."""
    energy = spectra.power(lines)
    limit = _TONE_LIMIT * energy.mean(axis=1, keepdims=True) + np.float32(1e-20)
    return lines * np.sqrt(limit / np.maximum(energy, limit))


def _whitened(tuning: Tuning, samples: Samples, reach: float) -> tuple[Samples, float]:
    """The spectrum within `reach` cycles a period of the centre, and its bins a cycle.

    Its noise has unit variance, and its time origin is the middle of the samples, where reading
    the nearest bin in place of an exact frequency costs least.
    """
    rate = tuning.recording.sample_rate_hz
    size = fft.next_fast_len(len(samples))
    half = int(reach * size / tuning.period) + 2
    centre = tuning.centre_hz / rate * size
    bins = round(centre) + np.arange(-half, half)
    # Interleaved transforms, each shifted by part of a bin, need less memory than a padded one.
    fine = np.empty((2 * half, _PADDING), np.complex64)
    ramp = np.arange(len(samples), dtype=np.float32) * np.float32(-2 * np.pi / size)
    for step in range(_PADDING):
        shift = centre - round(centre) + step / _PADDING
        shifted = fft.fft(samples * np.exp(1j * np.float32(shift) * ramp), size, overwrite_x=True)
        fine[:, step] = shifted[bins % size] * np.exp(
            1j * np.pi * (bins + shift) * len(samples) / size
        )
    fine[~tuning.usable(bins * rate / size)] = 0
    spectrum = fine.ravel()
    bins_per_cycle = _PADDING * size / tuning.period
    width = max(16 * _PADDING, bins_per_cycle * tuning.plan.length / _WHITENING_BANDS_PER_CHIP_RATE)
    bands = np.array_split(spectrum, max(1, int(len(spectrum) / width)))
    levels = [spectra.power(band).sum() / max(1, np.count_nonzero(band)) for band in bands]
    floor = _WHITENING_FLOOR * np.percentile(levels, 75) + 1e-30
    for band, level in zip(bands, levels, strict=True):
        band /= np.sqrt(max(level, floor))
    return spectrum, bins_per_cycle
