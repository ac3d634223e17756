"""Measures a radio's I/Q imbalance, and refuses one that has only a single channel.

Imbalance adds a share k of each sample's conjugate to it. That mirrors the signal about 0 Hz. While
the carrier turns, the mirror image can be seen beside the signal. When the carrier stands still,
the image lies on each element's own lag and passes for mismatch. It then shows only in the noise,
which it makes non-circular.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, special

from arraycal.arrays import Samples
from arraycal.errors import Refusal
from arraycal.estimation import spectra
from arraycal.receiver.cleaning import Window
from arraycal.receiver.harmonics import period_bounds, period_harmonics
from arraycal.receiver.tracking import Batch
from arraycal.receiver.tuning import Tuning

# No working radio has an image within 10 dB of the signal.
_MOST_IMAGE = 0.3
# The prior: half of all sources have no image at all, and the others have one about 26 dB down.
_USUAL_IMAGE = 0.05
# An image that turns, and is 50 dB down, does nothing that is worth a second pass.
_LEAST_IMAGE = 3e-3
# With this many turns of the carrier, an element's own fault cannot pass for the image.
_ENOUGH_TURNS = 10
# What a signal's faults and aliases add to the noise is non-circular too, so a harmonic counts only
# if that is under this share of its noise. It is measured over so many harmonics at a time.
_MOST_FROM_SIGNAL = 0.02
_BAND_HARMONICS = 15
# Aliases repeat with the signal if the samples slide against it by less than this in all.
_SYNCHRONOUS_SAMPLES = 0.01
# Noise this far under that in the signal's band may be the converter's, which no mixer has
# touched. It can show an image, at a size that noise has once in 1,000, but cannot rule one out.
_LEAST_NOISE = 0.1
_SHOWN_VARIANCES = 6.9
_DAMAGED = 1.5
# The median of fewer periods could be a damaged one's.
_LEAST_PERIODS = 3
_MOST_SAMPLES = 2**19
# One channel is dead if its noise is 10 dB under the other's. With the live one's noise 60 dB
# under its signal, no radio was involved.
_DEAD_NOISE = 0.1
_NO_NOISE = 1e-6
_SPECTRUM_SAMPLES = 2**16
# A window whose sidelobes are 90 dB down.
_KAISER_BETA = 12.0


class Imbalance(NamedTuple):
    """What is known of the image.

    Attributes:
        image: The share k to take out.
        variance: What the rest of it adds to each gain's variance, as a share of its power.
        is_hidden: The image could pass for mismatch, and there was no noise to measure it by.
    """

    image: complex = 0j
    variance: float = 0.0
    is_hidden: bool = False


def measure_imbalance(tuning: Tuning, window: Window, batch: Batch, model: Samples) -> Imbalance:
    """The imbalance in a window, given the `model` of the signal that was tracked in it.

    Raises:
        Refusal: The image is as strong as a dead or copied channel makes it.
    """
    if not tuning.is_complex:
        return Imbalance()
    track = batch.track[batch.used]
    turns = abs(spectra.wrapped(track.frequency.mean(), 1)) * np.ptp(track.middle)
    if turns > _ENOUGH_TURNS:
        bounds = period_bounds(batch.track, window.first, len(model))
        used = np.repeat(batch.used, np.diff(bounds))
        own = model[bounds[0] : bounds[-1]][used]
        left = window.samples[bounds[0] : bounds[-1]][used] - own
        energy = float(np.vdot(own, own).real) + 1e-30
        image = complex(left @ own) / energy
        is_sure = True
        variance, standing = (
            float(spectra.power(left).mean()) * tuning.samples_per_chip / energy,
            0.0,
        )
    else:
        standing = abs(np.exp(4j * np.pi * track.phase).mean())
        measured = _in_noise(tuning, window, batch)
        if measured is None:
            return Imbalance(is_hidden=standing > 0.5)
        image, variance, is_sure = measured
    if abs(image) > _MOST_IMAGE + 3 * np.sqrt(variance):
        raise _one_channel(float(np.angle(image)) / 2)
    shrink = _USUAL_IMAGE**2 / (_USUAL_IMAGE**2 + variance)
    log_odds = np.log1p(1e-12 - shrink) + shrink * abs(image) ** 2 / (variance + 1e-30)
    chance = float(special.expit(log_odds))
    left_over = chance * shrink * variance + chance * (1 - chance) * abs(shrink * image) ** 2
    image *= chance * shrink
    image *= abs(image) > _LEAST_IMAGE * (1 - standing)
    return Imbalance(image, left_over * standing**2, standing > 0.5 and not is_sure)


def _in_noise(tuning: Tuning, window: Window, batch: Batch) -> tuple[complex, float, bool] | None:
    """The image, its variance, and whether no larger one can be hidden.

    They come from how each harmonic's noise follows that of its mirror.
    """
    chosen = np.flatnonzero(batch.snrs > batch.match.snr / 2)
    track = batch.track[chosen[: max(2, int(_MOST_SAMPLES / tuning.period))]]
    if len(track) < _LEAST_PERIODS:
        return None
    half = int(track.period / 2)
    rows = period_harmonics(window.samples, window.first, track, half)
    mirror = period_harmonics(window.samples.conj(), window.first, track, half)
    # What a damaged period leaves is not noise.
    left = spectra.power(rows - rows.mean(axis=0)).sum(axis=1)
    usual = left <= _DAMAGED * np.median(left)
    track, rows, mirror = track[usual], rows[usual], mirror[usual]
    mean = rows.mean(axis=0)
    rows, mirror = rows - mean, mirror - mirror.mean(axis=0)
    variance = spectra.power(rows).sum(axis=0) / (len(track) - 1)
    noise = spectra.moving_mean(variance, _BAND_HARMONICS)
    repeating = spectra.moving_mean(spectra.power(mean) - variance / len(track), _BAND_HARMONICS)
    distance = np.abs(np.arange(-half, half))
    inner = distance < tuning.plan.length / 3
    # A faulty element raises the noise where the signal is, and in proportion to it.
    outer = repeating <= np.quantile(repeating, 0.25)
    excess = max(variance[inner].mean() - variance[outer].mean(), 0)
    excess += 2 * variance[outer].mean() / np.sqrt(min(outer.sum(), inner.sum()) * len(track))
    from_signal = np.maximum(repeating, 0) * min(excess / max(repeating[inner].mean(), 1e-30), 1)
    if abs(spectra.wrapped(track.period, 1)) * len(track) > _SYNCHRONOUS_SAMPLES:
        # Aliases are no stronger than the signal at the edge of the band.
        edge = distance > half - _BAND_HARMONICS
        doubt = 3 * variance[edge].mean() / (len(track) * np.sqrt(edge.sum()))
        from_signal += max((spectra.power(mean) - variance / len(track))[edge].mean() - doubt, 0)
    quiet = (from_signal < _MOST_FROM_SIGNAL * noise) & (variance < 4 * noise)
    quiet &= noise > _NO_NOISE * repeating[inner].mean()
    quiet &= np.roll(quiet[::-1], 1)
    mixed = quiet & (noise > _LEAST_NOISE * np.median(variance[inner]))
    is_sure = mixed.sum() >= _BAND_HARMONICS
    quiet = mixed if is_sure else quiet
    if quiet.sum() < _BAND_HARMONICS:
        return None
    rows, mirror = rows[:, quiet] / np.sqrt(noise[quiet]), mirror[:, quiet] / np.sqrt(noise[quiet])
    shared = complex(np.vdot(mirror, rows))
    each = float(np.vdot(rows, rows).real + np.vdot(mirror, mirror).real) / 2
    image = shared / (each + np.sqrt(max(each**2 - abs(shared) ** 2, 0)) + 1e-30)
    doubt = 1 / (2 * quiet.sum() * (len(track) - 1))
    return image, doubt, bool(is_sure or abs(image) ** 2 > _SHOWN_VARIANCES * doubt)


def check_channels(tuning: Tuning, window: Window) -> None:
    """Refuse I and Q that are one channel, even where no signal can be followed in them.

    A flat array at 0 Hz also sends along one axis. Its noise, though, is the same on both.
    """
    samples = window.samples if window.missing is None else window.samples[~window.missing]
    samples = samples[-_SPECTRUM_SAMPLES:].astype(np.complex128)
    squared = samples @ samples
    if not tuning.is_complex or abs(squared) <= np.vdot(samples, samples).real / 2:
        return
    axis = float(np.angle(squared)) / 2
    turned = samples * np.exp(-1j * axis) * np.kaiser(len(samples), _KAISER_BETA)
    live, other = (spectra.power(fft.rfft(part)) for part in (turned.real, turned.imag))
    floor = np.quantile(live, 0.25)
    if floor > _NO_NOISE * live.mean() and np.quantile(other, 0.25) < _DEAD_NOISE * floor:
        raise _one_channel(axis)


def _one_channel(axis: float) -> Refusal:
    """`axis` is the angle along which the samples lie."""
    fault = ("its Q channel is dead", "its Q channel is a copy of I", "its I channel is dead")
    return Refusal(
        "radio_channel",
        f"the radio gives only one channel: {fault[round(abs(axis) / (np.pi / 4))]}, so a phase "
        "cannot be told from its negative. Check the radio and the sample format, or save the "
        "live channel alone as real samples at an IF",
    )
