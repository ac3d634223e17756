"""Measures each period's carrier phase, timing and level against a template."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from arraycal.arrays import BoolArray, ComplexArray, FloatArray, Samples
from arraycal.codes.plan import Plan
from arraycal.estimation import spectra

# Periods are averaged until they reach this SNR, below which a phase cannot be unwrapped.
_UNWRAP_SNR = 15.0
_MAX_SNR = 1e10
_TONE_EXCESS = 12.0

SAMPLED_PERIODS = 32
"""This many periods of a batch are enough to measure its noise."""


@dataclass(frozen=True)
class Errors:
    """How each period differs from the template.

    Attributes:
        phase: In cycles, unwrapped, and averaged over `smoothing` periods.
        level: The amplitude, in the same average, and in a unit that is fixed by the template.
        lateness: In chips.
        lateness_variance: What noise gives it.
        snr: The SNR of one period, all elements together.
        smoothing: 1, unless single periods are too noisy.
    """

    phase: FloatArray
    level: FloatArray
    lateness: FloatArray
    lateness_variance: float
    snr: float
    smoothing: int

    @property
    def phase_variance(self) -> float:
        """What noise gives the phase of a single period."""
        return 1 / (2 * self.snr * (2 * np.pi) ** 2)


def interfered(rows: Samples, valid: BoolArray) -> BoolArray:
    """The harmonics that hold a tone: they vary far more than the others, and than their mean."""
    some = rows[:SAMPLED_PERIODS]
    mean = some.mean(axis=0)
    variance = spectra.power(some - mean).mean(axis=0)
    usual = np.percentile(variance[valid], 75)
    return variance > np.maximum(_TONE_EXCESS * usual, 0.1 * spectra.power(mean))


def row_noise(rows: Samples) -> float:
    """The noise variance of one harmonic in one period: what neighbours do not have in common."""
    if len(rows) == 1:
        return float(spectra.power(rows).mean())
    some = rows[:SAMPLED_PERIODS].astype(np.complex128)
    energy = np.vecdot(some, some).real
    shared = np.abs(np.vecdot(some[:-1], some[1:]))
    unshared = np.median((energy[:-1] + energy[1:]) / 2 - shared)
    return float(max(unshared, energy.mean() / _MAX_SNR, 1e-30) / rows.shape[1])


def denoised(
    plan: Plan, mean: NDArray[Any], noise: float, lag: float
) -> tuple[ComplexArray, float]:
    """A template: `mean` without the lags that hold only noise, of variance `noise` a harmonic.

    Also returns what a period's own noise adds to its correlation, if it is part of the mean.
    """
    length = plan.length
    code = np.exp(1j * np.angle(spectra.code_spectrum(plan)))
    lags = spectra.profile(mean / code, 2)
    ratio = spectra.power(lags) / (2 * length * noise)
    keep = ratio**4 / (ratio**4 + 8.0**4)
    planned = 2 * np.array(plan.offsets) + round(2 * lag)
    for step, share in ((-1, 0.5), (1, 0.5), (0, 1.0)):
        places = (planned + step) % (2 * length)
        keep[places] = np.maximum(keep[places], share)
    template = fft.fftshift(fft.fft(lags * keep, norm="forward")) * code
    return template, noise * float(keep.sum())


def compare(rows: Samples, template: ComplexArray, own_noise: float) -> Errors:
    """The errors of `rows`. `own_noise` is from `denoised`, or 0 for an independent template."""
    weights = spectra.power(template) + 1e-60
    energy = weights.sum()
    slope = 2 * np.pi * spectra.frequencies(len(template) // 2)
    slope -= slope @ weights / energy
    bandwidth = max(slope**2 @ weights / energy, 1e-6)
    probes = np.column_stack([template.conj(), 1j * slope * template.conj()]) / energy
    match, derivative = (rows @ probes.astype(np.complex64)).astype(np.complex128).T
    match -= own_noise / energy

    noise = row_noise(rows) / energy
    count = len(rows)
    # The strongest frequency is found first, so that a plain average follows what is left.
    spectrum = spectra.power(fft.fft(match, 8 * count))
    peak = int(spectrum.argmax())
    signal = max(spectrum[peak] / count**2, np.median(spectra.power(match)) - noise)
    snr = float(np.clip(signal / noise, 1e-6, _MAX_SNR))
    smoothing = int(min(np.ceil(_UNWRAP_SNR / snr), count)) | 1 if snr < _UNWRAP_SNR else 1
    ramp = fft.fftfreq(8 * count)[peak] * np.arange(count) * (smoothing > 1)
    smooth = spectra.moving_mean(match * np.exp(-2j * np.pi * ramp), smoothing)
    phase = ramp + np.unwrap(np.angle(smooth)) / (2 * np.pi)
    level = np.abs(smooth)
    in_phase = (derivative * np.exp(-2j * np.pi * phase)).real
    lateness = in_phase / (bandwidth * np.maximum(level, np.sqrt(signal) / 2 + 1e-30))
    return Errors(phase, level, lateness, 1 / (2 * snr * bandwidth), snr, smoothing)
