"""Finds the signal: a search over carrier, clock rate and code phase.

The statistic is the energy at the planned lags, in units of the noise. Noise alone gives it a
gamma distribution of shape V, so the threshold follows from the false-alarm rate and the number
of cells tried. Short spans come first: they are cheap, and tolerate drift, wander and breaks.

Near carriers come first too. A far one differs from a near one by whole cycles a period, which
leaves the signal's comb of lines where it is. So only the combs that hold the most energy are
followed outwards.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from arraycal.arrays import FloatArray, IntArray, Samples
from arraycal.estimation import spectra
from arraycal.estimation.search_range import near_search_hz
from arraycal.receiver.harmonics import carrier, phasor
from arraycal.receiver.tuning import MAX_CLOCK_ERROR, Tuning, whole_periods

FALSE_ALARM_RATE = 1e-4
"""The most that the chance can be of detecting a signal in a recording of noise alone."""

MAX_SPAN_PERIODS = 256
MAX_SPAN_SAMPLES = 2**22

# A cell costs some tens of nanoseconds. Past the first number, only combs are searched. Far
# carriers get the second on any span, and the third on a comb that stands out of the noise.
_SPAN_CELLS = 1e8
_CHEAP_FAR_CELLS = 1e6
MAX_FAR_CELLS = 4e9
_COMB_SIGMAS = 5.0
# A detection this far past the threshold gives a carrier that is right to a quarter of a bin.
_SURE_MARGIN = 3.0
# Where the plan fills the period, every carrier looks alike, and the near one is the likelier.
_FAR_ADVANTAGE = 1.3
# The main lobe has many times the power of a sidelobe, so noise cannot reverse this ratio.
_MAIN_LOBE = 1.5
_PLACES = 4
_PADDING = 4
_CHUNK_CELLS = 2**16
_WHITENING_BANDS_PER_CHIP_RATE = 8
# Bands this far under the usual one are stop bands, whose emptiness must not be blown up.
_WHITENING_FLOOR = 0.05
# Noise passes this many times the mean once in 20,000 lines.
_TONE_LIMIT = 10.0


@dataclass(frozen=True)
class Detection:
    """The best cell of a search. Times are in samples.

    Attributes:
        start: Where the span starts.
        periods: How many periods it has.
        frequency: The carrier, in cycles a sample.
        period: How long a period lasts.
        origin: When element 1 seems to peak. It may be out by whole elements.
        margin: The statistic's excess over its mean in noise, over the threshold's: 1 detects.
        sharp: The planned lags stand out of the other lags too. They do not for a wrong carrier
            or sequence, nor for a plan that fills most of the period.
    """

    start: float
    periods: int
    frequency: float
    period: float
    origin: float
    margin: float
    sharp: bool


def acquire(
    tuning: Tuning,
    samples: Samples,
    first: int = 0,
    longest: int = MAX_SPAN_PERIODS,
    share: float = 1.0,
) -> Detection | None:
    """The signal's place, or None where nothing passes the threshold.

    Args:
        tuning: Where to look.
        samples: What to look in.
        first: The number of the first sample.
        longest: The most periods to add.
        share: This search's share of the false-alarm rate.
    """
    periods = whole_periods(len(samples), tuning.period)
    longest = min(longest, periods, max(1, int(MAX_SPAN_SAMPLES / tuning.period)))
    spans = sorted({min(4**step, longest) for step in range(5)} - {0})
    # One period shows no comb, so the next span is kept for the far carriers whatever it costs.
    spans = [*spans[:2], *(s for s in spans[2:] if _near_cells(tuning, s) <= _SPAN_CELLS)]
    likeness = _likeness(samples, tuning.period, periods)
    best: Detection | None = None
    for span in spans:
        places = _places(likeness, span, periods)
        for place in places:
            start = round(place * tuning.period)
            spectrum = _Span(tuning, samples[start : start + round(span * tuning.period)], span)
            rate = FALSE_ALARM_RATE * share / (len(spans) * len(places))
            found = spectrum.search(first + start, rate, far=place == places[0])
            if found.margin > 1 and (
                not best or (found.sharp, found.margin) > (best.sharp, best.margin)
            ):
                best = found
            if best and best.sharp and best.margin > _SURE_MARGIN:
                return best
        if best and best.margin > _SURE_MARGIN and span > 1:
            break
    return best


def widest_search_hz(plan_length: int, chip_rate_hz: float) -> float:
    """The widest search that ends within minutes."""
    return MAX_FAR_CELLS / (4 * plan_length) * chip_rate_hz / plan_length


def _likeness(samples: Samples, period: float, periods: int) -> FloatArray:
    """How much each period is like the next. It is low at breaks, and where there is no signal."""
    starts = np.rint(np.arange(periods) * period).astype(np.intp)
    step, likeness = round(period), np.zeros(periods)
    if len(samples) > step:
        starts = starts[starts < len(samples) - step]
        energy = np.add.reduceat(
            spectra.power(samples[step:]) + spectra.power(samples[:-step]), starts
        )
        shared = np.add.reduceat(samples[step:] * samples[:-step].conj(), starts)
        likeness[: min(len(starts), periods - 1)] = (np.abs(shared) / (energy + 1e-30))[
            : periods - 1
        ]
    return likeness


def _places(likeness: FloatArray, span: int, periods: int) -> list[int]:
    """The first periods of the spans to try: the likeliest, then some that do not overlap it."""
    last = periods - span
    pairs = np.convolve(likeness, np.ones(max(span - 1, 1)), "valid")[: last + 1]
    places = [int(pairs.argmax())]
    for place in (last // 2, last, 0)[: _PLACES - 1]:
        if all(abs(place - other) >= span for other in places):
            places.append(place)
    return places


def _near_grid(tuning: Tuning, periods: int) -> tuple[FloatArray, FloatArray]:
    """Carrier offsets in cycles a period, half a bin apart; clock errors a chip a span apart."""
    near_hz = min(tuning.search_hz, near_search_hz(tuning.plan, tuning.chip_rate_hz))
    steps = np.ceil(2 * periods * tuning.cycles(near_hz))
    chips = periods * tuning.plan.length
    clocks = np.round(MAX_CLOCK_ERROR * chips)
    return np.arange(-steps, steps + 1) / (2 * periods), np.arange(-clocks, clocks + 1) / chips


def _near_cells(tuning: Tuning, periods: int) -> int:
    offsets, clocks = _near_grid(tuning, periods)
    return len(offsets) * len(clocks) * 2 * tuning.plan.length


class _Span:
    """The spectrum of some periods, whitened so that its noise has unit variance."""

    def __init__(self, tuning: Tuning, samples: Samples, periods: int) -> None:
        self._tuning, self._periods, self._count = tuning, periods, len(samples)
        length = tuning.plan.length
        self._reach = tuning.cycles(tuning.search_hz)
        self._spectrum, self._levels, self._bins_per_cycle = _whitened(
            tuning, samples, 1.001 * (self._reach + 2 * length) + 3
        )
        code = spectra.code_spectrum(tuning.plan) * length / np.sqrt(length + 1)
        self._matched = (code.conj() * spectra.chip_filter(length)).astype(np.complex64)

    def search(self, start: int, false_alarm_rate: float, far: bool) -> Detection:
        """The best cell near the expected carrier or, if that is not plainly the signal, `far`."""
        tuning, plan = self._tuning, self._tuning.plan
        offsets, clocks = _near_grid(tuning, self._periods)
        # The far cells are chosen by the data, so the threshold counts all that could have been.
        cells = (4 * self._periods * self._reach + 3) * len(clocks) * 2 * plan.length
        threshold = special.gammainccinv(plan.elements, false_alarm_rate / cells)
        if self._periods > 1 and _near_cells(tuning, self._periods) > _SPAN_CELLS:
            best, near = self._best(np.zeros(1), 0.0), -1.0
        else:
            best, near = max(self._best(offsets, clock) for clock in clocks), offsets[-1]
        if far and best.value < threshold * best.floor and self._reach > near:
            least = best.value + (_FAR_ADVANTAGE - 1) * max(best.value - plan.elements, 0)
            for tried, clock in self._far_cells(near, clocks):
                found = self._best(tried, clock)
                sharp = found.value > threshold * found.floor
                if sharp or found.value > max(least, best.value):
                    best = found
                if sharp:
                    break
        if best.value > threshold * best.floor:
            best = self._main_lobe(best, threshold)
        if best.value > threshold:
            best = self._best(best.offset + np.arange(-1, 2) / (4 * self._periods), best.clock)
        period = tuning.period * (1 + best.clock)
        return Detection(
            start=start,
            periods=self._periods,
            frequency=tuning.centre_hz / tuning.sample_rate_hz + best.offset / tuning.period,
            period=period,
            origin=start + self._count / 2 + best.lag * period / plan.length,
            margin=(best.value - plan.elements) / (threshold - plan.elements),
            sharp=best.value > threshold * best.floor,
        )

    def _main_lobe(self, found: "_Cell", threshold: float) -> "_Cell":
        """The code's spectrum repeats every chip rate, so a sidelobe passes for the signal too."""
        length, elements = self._tuning.plan.length, self._tuning.plan.elements
        harmonics = np.arange(-length, length, dtype=np.float64)

        def power(cell: _Cell) -> float:
            levels = self._levels[self._bins(harmonics + cell.offset)]
            return (cell.value - elements * cell.floor) / (
                spectra.power(self._matched) @ (1 / levels)
            )

        for side in (-1, 1):
            while (
                abs(offset := found.offset + side * length / (1 + found.clock))
                <= self._reach + length
            ):
                other = self._best(np.array([offset]), found.clock)
                if other.value < threshold * other.floor or power(other) < _MAIN_LOBE * power(
                    found
                ):
                    break
                found = other
        return found

    def _bins(self, cycles: FloatArray) -> IntArray:
        return (cycles * self._bins_per_cycle + len(self._spectrum) // 2 + 0.5).astype(np.int64)

    def _lines(self, cycles: FloatArray) -> Samples:
        return self._spectrum[self._bins(cycles)]

    def _best(self, offsets: FloatArray, clock: float) -> "_Cell":
        plan = self._tuning.plan
        harmonics = np.arange(-plan.length, plan.length) / (1 + clock)
        rows, cells = max(1, _CHUNK_CELLS // plan.length), []
        for first in range(0, len(offsets), rows):
            tried = offsets[first : first + rows]
            lines = _without_tones(self._lines(harmonics + tried[:, None]))
            energy = spectra.power(spectra.profile(lines * self._matched, 2))
            statistic = spectra.sum_over_plan(plan, energy)
            row, lag = np.unravel_index(statistic.argmax(), statistic.shape)
            floor = max(float(energy[row].mean()), 1.0)
            cells.append(
                _Cell(
                    float(statistic[row, lag]),
                    floor,
                    float(tried[row]),
                    float(clock),
                    float(lag) / 2,
                )
            )
        return max(cells)

    def _far_cells(self, near: float, clocks: FloatArray) -> Iterator[tuple[FloatArray, float]]:
        """Carrier offsets beyond `near` and their clock error: the best combs, nearest first."""
        length = self._tuning.plan.length
        fractions = np.arange(2 * self._periods) / (2 * self._periods)
        whole = np.arange(-int(self._reach) - 1, int(self._reach) + 1)
        lines = np.arange(whole[0] - length // 2, whole[-1] + length // 2 + 1)
        energies = []
        for clock in clocks:
            power = spectra.power(self._lines(lines / (1 + clock) + fractions[:, None]))
            total = np.cumsum(power, axis=1, dtype=np.float64)
            energies.append((total[:, length:] - total[:, :-length]).max(axis=1))
        sigmas = (np.ravel(energies) - length) / np.sqrt(length)
        combs = int(_CHEAP_FAR_CELLS / (2 * length * len(whole)))
        combs = max(combs, int(sigmas.max() > _COMB_SIGMAS))
        whole = whole[np.argsort(np.abs(whole), kind="stable")]
        for comb in np.argsort(-sigmas)[:combs]:
            clock = clocks[comb // len(fractions)]
            offsets = whole / (1 + clock) + fractions[comb % len(fractions)]
            offsets = offsets[(np.abs(offsets) > near) & (np.abs(offsets) <= self._reach + 0.5)]
            step = max(4, 4 * _CHUNK_CELLS // length)
            for first in range(0, len(offsets), step):
                yield offsets[first : first + step], clock


class _Cell(NamedTuple):
    """The statistic, the mean lag's energy beside it, and where it was found."""

    value: float
    floor: float
    offset: float
    clock: float
    lag: float


def _without_tones(lines: Samples) -> Samples:
    """Limit each line, so that one interfering tone cannot raise every lag."""
    energy = spectra.power(lines)
    limit = _TONE_LIMIT * energy.mean(axis=1, keepdims=True) + np.float32(1e-20)
    return lines * np.sqrt(limit / np.maximum(energy, limit))


def _whitened(tuning: Tuning, samples: Samples, reach: float) -> tuple[Samples, np.ndarray, float]:
    """The spectrum within `reach` cycles a period of the centre, its levels, and its bins a cycle.

    Its noise has unit variance, and its time origin is the middle of the samples, where reading
    the nearest bin in place of an exact frequency costs least.
    """
    rate = tuning.sample_rate_hz
    size = fft.next_fast_len(len(samples))
    half = int(reach * size / tuning.period) + 2
    centre = tuning.centre_hz / rate * size
    bins = round(centre) + np.arange(-half, half)
    # Interleaved transforms, each shifted by part of a bin, need less memory than a padded one.
    fine = np.empty((2 * half, _PADDING), np.complex64)
    for step in range(_PADDING):
        shift = centre - round(centre) + step / _PADDING
        shifted = fft.fft(samples * carrier(-shift / size, len(samples)), size, overwrite_x=True)
        fine[:, step] = shifted[bins % size] * phasor((bins + shift) * len(samples) / (2 * size))
    fine[~tuning.usable(bins * rate / size)] = 0
    spectrum = fine.ravel()
    bins_per_cycle = _PADDING * size / tuning.period
    width = max(16 * _PADDING, bins_per_cycle * tuning.plan.length / _WHITENING_BANDS_PER_CHIP_RATE)
    count = max(1, int(len(spectrum) / width))
    starts = np.arange(count) * len(spectrum) // count
    power = spectra.power(spectrum)
    levels = np.add.reduceat(power, starts) / np.maximum(
        np.add.reduceat(power > 0, starts, dtype=int), 1
    )
    # The signal's own band, a chip rate wide, sets the usual level however wide the search is.
    floor = _WHITENING_FLOOR * np.sort(levels)[-_WHITENING_BANDS_PER_CHIP_RATE // 2 :][0] + 1e-30
    levels = np.repeat(
        np.maximum(levels, floor).astype(np.float32), np.diff(starts, append=len(spectrum))
    )
    spectrum /= np.sqrt(levels)
    return spectrum, levels, bins_per_cycle
