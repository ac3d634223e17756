"""Fits the gains, the pulse that all elements share, and each element's delay, to a fold.

The model of harmonic k is `code[k] * pulse[k] * sum_v w_v exp(-2 pi j f_k (q_v + d_v))`. Solving it
by weighted least squares is zero forcing for whatever the filters on the way did to a chip.
What stays uncertain of the pulse goes into the covariance of the gains.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from arraycal.arrays import BoolArray, ComplexArray, FloatArray
from arraycal.codes.plan import Plan
from arraycal.estimation import spectra
from arraycal.estimation.calibration import WEAK_SNR
from arraycal.estimation.fold import Fold
from arraycal.estimation.noise import NoiseModel
from arraycal.estimation.pulse import USUAL_REACH, Pulse

MIN_DELAY_SPACING = 2
"""An element's own delay is measured when no other offset is nearer than this."""

MAX_DELAY_CHIPS = 0.8

_MAX_ITERATIONS = 40


@dataclass(frozen=True, eq=False)
class Fit:
    """What a fold holds. Lags are in chips from element 1's planned place.

    Attributes:
        gains: The complex gains (V,).
        covariance: Theirs (V, V), from noise and from what is unknown of the pulse.
        peaks: The matched filter's outputs at the elements, in the units of the gains.
        lag_variance: The variance that a lone element's gain would have.
        delays: Each element's delay from the array's mean; NaN where it cannot be measured.
        delay_sigmas: Their standard deviations.
        centre: Where the pulse peaks.
        tail_share: The part of its energy that lies over a chip from its middle.
        first_delay: The delay that the model gives element 1.
        residual: The harmonics that the model leaves unexplained, through the matched filter.
        pulse: The pulse's harmonics.
        noise: What the residual says of the noise.
    """

    gains: ComplexArray
    covariance: ComplexArray
    peaks: ComplexArray
    lag_variance: float
    delays: FloatArray
    delay_sigmas: FloatArray
    centre: float
    tail_share: float
    first_delay: float
    residual: ComplexArray
    pulse: ComplexArray
    noise: NoiseModel


def spacings(plan: Plan) -> FloatArray:
    """The chips from each offset to the nearest other one, round the period."""
    gaps = np.diff([*plan.offsets, plan.length]).astype(float)
    return np.minimum(gaps, np.roll(gaps, 1))


def fit_fold(plan: Plan, fold: Fold, lag: float, reach: int = USUAL_REACH) -> Fit:
    """Fit `fold`, in which element 1's pulse peaks near `lag` and reaches `reach` chips."""
    frequency = spectra.frequencies(plan.length)
    data = fold.mean * np.exp(2j * np.pi * frequency * lag)
    code = spectra.code_spectrum(plan)
    offsets = np.array(plan.offsets, dtype=float)
    pulse = Pulse(plan.length, reach, adjacent=bool(np.median(spacings(plan)) < 2))
    delays = _Delays(spacings(plan) >= MIN_DELAY_SPACING)
    noise = NoiseModel(fold, plan.elements, len(pulse.taps))
    gains = np.zeros(plan.elements, np.complex128)

    for iteration in range(_MAX_ITERATIONS):
        lags, model_delays = offsets + delays.modelled, delays.modelled
        shape = code * pulse.spectrum()
        weights = noise.weights
        response = weights * spectra.power(shape)
        gram = spectra.profile_at(response, lags[:, None] - lags)
        gram[np.diag_indices_from(gram)] *= 1 + 1e-9
        factor = linalg.lu_factor(gram, overwrite_a=True, check_finite=False)
        residual = data - shape * spectra.array_spectrum(plan, gains, model_delays)
        step = linalg.lu_solve(factor, spectra.profile_at(weights * shape.conj() * residual, lags))
        gains = gains + step
        array = spectra.array_spectrum(plan, gains, model_delays)
        residual = data - shape * array
        noise.update(residual, shape, trust_residual=iteration >= 2)
        variance = noise.level / response.sum()

        # The gains are eliminated, so a step of the pulse allows for how they will follow it.
        carried = weights * code.conj() * array.conj()
        cross = spectra.profile_at(carried.conj() * shape.conj(), lags[:, None] - pulse.lags)
        follow = linalg.lu_solve(factor, cross)
        information = spectra.profile_at(
            weights * spectra.power(code * array), pulse.lags[:, None] - pulse.lags
        )
        information -= cross.conj().T @ follow
        score = spectra.profile_at(carried * residual, pulse.lags)
        pulse.step(information / noise.level, score / noise.level)
        matched_residual = weights * shape.conj() * residual / response.sum()
        delays.step(gains, lags, matched_residual, response / response.sum(), variance)
        if iteration >= 4 and spectra.power(step).max() < max(
            0.001 * variance, 1e-10 * spectra.power(gains).mean()
        ):
            break

    covariance = linalg.lu_solve(factor, np.diag(np.full(plan.elements, noise.level + 0j)))
    covariance += follow @ pulse.covariance @ follow.conj().T
    # Had the iteration not settled, its last step would be the least that is still unknown.
    covariance[np.diag_indices_from(covariance)] += 10 * spectra.power(step).mean()
    matched = weights * shape.conj() * data / response.sum()
    return Fit(
        gains=gains,
        covariance=covariance,
        peaks=spectra.profile_at(matched, lags),
        lag_variance=variance,
        delays=delays.measured,
        delay_sigmas=delays.sigmas,
        centre=pulse.centre(),
        tail_share=pulse.tail_share(),
        first_delay=float(model_delays[0]),
        residual=matched_residual,
        pulse=pulse.spectrum(),
        noise=noise,
    )


class _Delays:
    """The elements' own delays. They enter the model only once the data shows that they differ."""

    def __init__(self, separable: BoolArray) -> None:
        self._separable = separable
        self._differ = False
        self.modelled = np.zeros(len(separable))
        self.measured = np.full(len(separable), np.nan)
        self.sigmas = np.full(len(separable), np.nan)

    def step(
        self,
        gains: ComplexArray,
        lags: FloatArray,
        residual: ComplexArray,
        response: FloatArray,
        variance: float,
    ) -> None:
        """One Newton step for each element that is strong enough and has room."""
        strength = spectra.power(gains)
        known = self._separable & (strength > max(WEAK_SNR * variance, 1e-4 * np.median(strength)))
        self.measured, self.sigmas = np.full((2, len(gains)), np.nan)
        modelled = np.zeros(len(gains))
        if known.sum() > 1:
            slope = 2 * np.pi * spectra.frequencies(len(response) // 2)
            slope -= slope @ response
            curvature = strength[known] * (slope**2 @ response)
            pull = gains[known].conj() * spectra.profile_at(1j * slope * residual, lags[known])
            raw = self.modelled[known] + np.clip(pull.real / curvature, -0.3, 0.3)
            raw -= np.average(raw, weights=curvature)
            noise = variance / (2 * curvature)
            squares = raw**2 / noise
            outlying = squares > 20
            self._differ |= outlying.any() or squares.mean() > 1 + 4 * np.sqrt(2 / len(raw))
            spread = max(squares.mean() - 1, 0) / np.mean(1 / noise)
            share = np.where(outlying, 1, spread / (spread + noise)) * self._differ
            modelled[known] = np.clip(share * raw, -MAX_DELAY_CHIPS, MAX_DELAY_CHIPS)
            self.measured[known], self.sigmas[known] = raw, np.sqrt(noise)
        self.modelled = modelled
