"""What each element loops, for a transmitter that plays a buffer on every channel.

A buffer holds whole periods of the code, so it is a sum of harmonics of the period. Each harmonic
is the code's own, weighted by the spectrum of one chip. Those that the converter cannot carry are
left out, so the waveform has no alias, and no seam where it wraps.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from arraycal.arrays import ComplexArray, FloatArray, Samples
from arraycal.codes.plan import Plan
from arraycal.errors import ArgumentError, InputError
from arraycal.limits import check_range
from arraycal_sim.channel.filters import FirFilters

MAX_TOTAL_SAMPLES = 2**27
USUAL_SAMPLES_PER_CHIP = 4
# A buffer is lengthened by up to this factor if that keeps the chip rate exact.
MOST_CHOSEN_PERIODS = 64
# As shares of the way from the carrier to the band's edge. Converters' interpolating filters
# roll off near the edge, and a gentle taper keeps a chip's tails short.
TAPER = (0.6, 0.9)


@dataclass(frozen=True, eq=False, kw_only=True)
class ElementWaveforms:
    """One buffer for each element. `element_waveforms` makes them.

    Attributes:
        plan: The codes that they carry.
        samples: Complex64 (V, N). No magnitude is above 1, and one scale serves all rows.
        sample_rate_hz: The rate at which to play them.
        chip_rate_hz: The chip rate that results, which the receiver must be given.
        if_frequency_hz: The carrier's distance from the frequency that the transmitter is tuned to.
        periods: The periods of the code in a buffer.
        bandwidth_hz: The width that holds all of the signal, or None for unfiltered chips.
    """

    plan: Plan
    samples: Samples
    sample_rate_hz: float
    chip_rate_hz: float
    if_frequency_hz: float
    periods: int
    bandwidth_hz: float | None


def element_waveforms(
    plan: Plan,
    sample_rate_hz: float,
    *,
    chip_rate_hz: float | None = None,
    samples: int | None = None,
    periods: int | None = None,
    gains: ArrayLike | None = None,
    rolloff: float | None = None,
    if_frequency_hz: float = 0.0,
    equalisers: ArrayLike | None = None,
    equaliser_rate_hz: float | None = None,
) -> ElementWaveforms:
    """Make what each element must loop.

    Chips are rectangular unless `rolloff` is given. They are band-limited, except that each is
    simply held where it lasts whole samples and neither `samples` nor an IF is given.

    Args:
        plan: Which code each element sends.
        sample_rate_hz: The rate at which the transmitter plays its buffers.
        chip_rate_hz: The chip rate to come closest to; by default a quarter of the sample rate.
        samples: The exact length of a buffer. By default it follows from the periods.
        periods: How many periods a buffer holds. By default, the number that comes closest to the
            chip rate in `samples`; without those, the fewest that fill whole samples.
        gains: What to multiply each element's waveform by (V,), such as corrections. By default 1.
        rolloff: Shape the chips with a root-raised-cosine filter of this roll-off, from 0.1 to 1.
            The signal is then (1 + `rolloff`) times as wide as the chip rate.
        if_frequency_hz: Move the carrier this far, to the nearest whole cycle in a buffer.
        equalisers: The taps (V, N) of an FIR filter for each element. They act on the loop, about
            its carrier, so it still has no seam.
        equaliser_rate_hz: The rate for which they were designed. By default the sample rate.

    Returns:
        The buffers, with the chip rate and the IF that result.

    Raises:
        InputError: The code does not fit the buffer or the band, or an argument is out of range.

    Example:
        >>> plan = arraycal.recommend_plan(8)
        >>> waveforms = arraycal_sim.element_waveforms(plan, 2e6, samples=4096)
        >>> waveforms.samples.shape, waveforms.chip_rate_hz
        ((8, 4096), 492187.5)
    """
    weights = np.ones(plan.elements) if gains is None else np.asarray(gains, np.complex128)
    if weights.shape != (plan.elements,) or not np.isfinite(weights).all() or not weights.any():
        raise InputError(f"the plan needs {plan.elements} finite gains, and not all of them zero")
    if rolloff is not None and not 0.1 <= rolloff <= 1:
        raise ArgumentError(f"the roll-off must be from 0.1 to 1, not {rolloff:g}", "rolloff")
    if None not in (samples, periods, chip_rate_hz):
        raise InputError(
            "the samples and periods already fix the chip rate: leave one of the three out"
        )
    wanted_hz = sample_rate_hz / USUAL_SAMPLES_PER_CHIP if chip_rate_hz is None else chip_rate_hz
    if not (1e-6 <= wanted_hz <= sample_rate_hz < 1e15):
        raise InputError("the chip rate must lie from zero to the sample rate: give both in hertz")
    if not abs(if_frequency_hz) < sample_rate_hz / 2:
        raise InputError("the IF must lie within half the sample rate of zero")
    # A rectangular chip needs its main lobe, which reaches the chip rate on either side.
    reach = 1.0 if rolloff is None else (1 + rolloff) / 2
    fastest_hz = (sample_rate_hz / 2 - abs(if_frequency_hz)) / reach
    count, periods = _size(plan, sample_rate_hz, wanted_hz, fastest_hz, samples, periods)
    chips = periods * plan.length
    rate_hz = chips * sample_rate_hz / count
    cycles = round(if_frequency_hz / sample_rate_hz * count)
    room = (count / 2 - abs(cycles)) / chips

    bandwidth_hz = None
    if samples is None and rolloff is None and not cycles and count % chips == 0:
        rows = np.empty((plan.elements, count), np.complex64)
        for element, row in enumerate(rows, 1):
            row[:] = np.tile(np.repeat(plan.chips(element), count // chips), periods)
    elif room < reach:
        needed = math.ceil(reach * chips / (0.5 - abs(if_frequency_hz) / sample_rate_hz))
        raise InputError(
            f"{chips:,} chips need at least {needed:,} samples, not {count:,}, to stay within the "
            "band: use more samples, a lower chip rate, a shorter code or a smaller roll-off"
        )
    else:
        rows = _band_limited(plan, count, periods, cycles, room, rolloff)
        bandwidth_hz = 2 * rate_hz * (TAPER[1] * room if rolloff is None else reach)
    if equalisers is not None:
        design_hz = sample_rate_hz if equaliser_rate_hz is None else equaliser_rate_hz
        filters = FirFilters(equalisers, design_hz, plan.elements)
        _equalise(rows, filters, sample_rate_hz, periods, cycles)
    return ElementWaveforms(
        plan=plan,
        samples=_weighted(rows, weights),
        sample_rate_hz=float(sample_rate_hz),
        chip_rate_hz=rate_hz,
        if_frequency_hz=cycles * sample_rate_hz / count,
        periods=periods,
        bandwidth_hz=bandwidth_hz,
    )


def _size(
    plan: Plan,
    sample_rate_hz: float,
    wanted_hz: float,
    fastest_hz: float,
    samples: int | None,
    periods: int | None,
) -> tuple[int, int]:
    """The samples and the periods in a buffer."""
    period_samples = plan.length * sample_rate_hz / wanted_hz
    most = MAX_TOTAL_SAMPLES // plan.elements
    if periods is not None:
        check_range("the number of periods", periods, 1, most)
    if samples is None:
        if periods is None:
            ratio = Fraction(period_samples).limit_denominator(MOST_CHOSEN_PERIODS)
            is_exact = math.isclose(ratio, period_samples, rel_tol=1e-12)
            periods = ratio.denominator if is_exact and ratio.numerator <= most else 1
        samples = round(periods * period_samples)
    check_range(f"the number of samples for each of {plan.elements:,} elements", samples, 1, most)
    if periods is None:
        periods = round(samples / period_samples)
        # Rounding up must not push a rate that fits the band out of it.
        if wanted_hz <= fastest_hz < periods * plan.length * sample_rate_hz / samples:
            periods -= 1
    return samples, max(1, periods)


def _band_limited(
    plan: Plan, count: int, periods: int, cycles: int, room: float, rolloff: float | None
) -> Samples:
    """Each element's code, within `room` chip rates of a carrier of `cycles` in the buffer."""
    highest = math.ceil(room * plan.length) - 1
    harmonics = np.arange(-highest, highest + 1)
    frequency = harmonics / plan.length
    if rolloff is None:
        pulse = np.sinc(frequency) * _falling(frequency, TAPER[0] * room, TAPER[1] * room) ** 2
    else:
        pulse = _falling(frequency, (1 - rolloff) / 2, (1 + rolloff) / 2)
    # Chip 0 starts at sample 0, as a held chip does, so its middle is half a chip later.
    centred = pulse * np.exp(-1j * np.pi * frequency)
    rows, spectrum = np.empty((plan.elements, count), np.complex64), np.zeros(count, np.complex128)
    for element, row in enumerate(rows, 1):
        lines = np.fft.fft(plan.chips(element))[harmonics % plan.length]
        spectrum[(harmonics * periods + cycles) % count] = lines * centred
        row[:] = np.fft.ifft(spectrum)
    return rows


def _equalise(
    rows: Samples, filters: FirFilters, sample_rate_hz: float, periods: int, cycles: int
) -> None:
    """Filter `rows` in place. They hold only the code's harmonics about a carrier of `cycles`."""
    count = rows.shape[1]
    lines = np.arange(-(count // 2), (count + 1) // 2)
    lines = lines[(lines - cycles) % periods == 0]
    for element, row in enumerate(rows):
        spectrum = np.fft.fft(row.astype(np.complex128))
        gains = np.zeros(count, np.complex128)
        gains[lines] = filters.at(element, (lines - cycles) * sample_rate_hz / count)
        row[:] = np.fft.ifft(spectrum * gains)


def _falling(frequency: FloatArray, start: float, end: float) -> FloatArray:
    """A quarter of a cosine, from 1 within `start` of zero to 0 beyond `end`."""
    return np.sin(np.pi / 2 * np.clip((end - np.abs(frequency)) / (end - start), 0, 1))


def _weighted(rows: Samples, weights: ComplexArray | FloatArray) -> Samples:
    """`rows` times `weights`, in place. A weight of 1 peaks at 1, unless another is larger."""
    peak = max(float(np.abs(row).max()) for row in rows)
    for row, weight in zip(rows, weights / max(1.0, np.abs(weights).max()), strict=True):
        row *= weight / peak
        # Single precision can round a magnitude of 1 upward.
        row[np.abs(row.astype(np.complex128)) > 1] *= 1 - 2.0**-21
    return rows
