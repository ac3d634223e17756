"""The pulse that all elements share, learnt from the recording as taps half a chip apart.

With evenly spaced offsets, a tail that reaches the next element looks almost like a change of the
gains. So the taps have a Gaussian prior about a plain chip, and its size in the tails is learnt
from what can be seen of them. It has two parts: echoes, which fill the band, and the ringing of a
sharp filter, which stays at the band's edge and so cannot pass for a gain.
"""

import numpy as np
from scipy import linalg

from arraycal.arrays import ComplexArray
from arraycal.estimation import spectra
from arraycal.estimation.spectra import moving_mean

USUAL_REACH = 16
"""How many chips a pulse is first taken to reach on each side."""

LONG_REACH = 48

_CORE_CHIPS = 2.0
_LEAST_VARIANCE = 1e-13
_MOST_VARIANCE = 0.04
_SMOOTHED_TAPS = 5
_RINGING_FROM = 0.42
_RINGING_CHIPS = 1.5


class Pulse:
    """The taps at `lags` chips from the middle, and their posterior `covariance`.

    `adjacent` says that most offsets are one chip apart. `degrees` is how many taps the data set,
    and not the prior.
    """

    def __init__(self, length: int, reach: int, adjacent: bool) -> None:
        reach = min(length // 4, reach)
        self.lags = np.arange(-2 * reach, 2 * reach + 1) / 2
        self._length = length
        distance = np.abs(self.lags)
        self._plain = 0.5 * np.maximum(1 - distance, 0)
        apart = self.lags[:, None] - self.lags
        low_pass = np.sinc(2 * _RINGING_FROM * apart) * np.exp(-((apart / _RINGING_CHIPS) ** 2) / 2)
        unit = np.eye(len(self.lags))
        self._shapes = np.hstack([unit, unit - low_pass / low_pass[2 * reach].sum()])
        usual = (0.2 / np.maximum(distance, 1) ** 2.5) ** 2
        self._variances = np.stack([usual, (0.1 / np.maximum(distance, 1)) ** 2])
        self._learnt = np.stack([distance > _CORE_CHIPS, distance > 0])
        # Between adjacent offsets no tail can be seen, so none is taken to be smaller than usual.
        kept = adjacent | (distance <= _CORE_CHIPS)
        self._least = np.stack([usual * kept, 0 * usual]) + _LEAST_VARIANCE
        self.taps = self._plain.astype(np.complex128)
        self.covariance = np.zeros(unit.shape, np.complex128)
        self.degrees = 0.0

    def spectrum(self) -> ComplexArray:
        """The pulse's harmonics."""
        padded = np.zeros(2 * self._length, np.complex128)
        padded[np.rint(2 * self.lags).astype(int)] = self.taps
        return np.fft.fftshift(np.fft.fft(padded))

    def tail_share(self) -> float:
        """The part of the energy that lies over a chip from the middle."""
        energy = spectra.power(self.taps)
        return float(energy[np.abs(self.lags) > 1].sum() / energy.sum())

    def centre(self) -> float:
        """The lag at which a rectangular chip matches best."""
        lags = np.arange(-256, 257) / 128
        chip = np.sinc(spectra.frequencies(self._length))
        return float(lags[np.abs(spectra.profile_at(self.spectrum() * chip, lags)).argmax()])

    def step(self, information: ComplexArray, score: ComplexArray) -> None:
        """Move to the posterior's mean, and learn the prior's variances by MacKay's update."""
        values, vectors = np.linalg.eigh(information)
        information = (vectors * np.maximum(values, 0)) @ vectors.conj().T
        evidence = score + information @ (self.taps - self._plain)
        # Pulse and gains share a factor. Holding the plain chip's part of the pulse settles it.
        information += np.outer(self._plain, self._plain) * 100 * max(values[-1], 1e3)
        for _ in range(3):
            variances = self._variances
            prior = (self._shapes * variances.ravel()) @ self._shapes.T
            inverse = linalg.inv(np.eye(len(prior)) + information @ prior, check_finite=False)
            pull = inverse @ evidence
            fitted = spectra.power(variances * (pull @ self._shapes).reshape(2, -1))
            seen = np.sum(self._shapes * ((inverse @ information).real @ self._shapes), axis=0)
            seen = variances * np.maximum(seen.reshape(2, -1), 1e-9)
            sums = [
                np.apply_along_axis(moving_mean, 1, part * self._learnt, _SMOOTHED_TAPS)
                for part in (fitted, seen)
            ]
            # The middle taps keep their usual variance, unless a wide pulse plainly exceeds it.
            learnt = np.where(self._learnt, sums[0] / (sums[1] + 1e-300), 2 * fitted)
            self._variances = np.clip(learnt, self._least, _MOST_VARIANCE)
        self.covariance = prior @ inverse
        self.degrees = float(np.sum(self.covariance * information.T).real)
        self.taps = self._plain + prior @ pull
