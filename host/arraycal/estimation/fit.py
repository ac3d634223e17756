"""Fits the gains, the pulse that all elements share, and each element's delay and echoes.

The model of harmonic k is `code[k] * pulse[k] * sum_p w_p exp(-2 pi j f_k lag_p)`, over the paths.
Solving it by weighted least squares is zero forcing for whatever the filters on the way did to a
chip. What stays uncertain of the pulse, the delays and the echoes goes into the gains' covariance.
"""

import copy
from typing import Any

import numpy as np
from scipy import ndimage

from arraycal.arrays import BoolArray, ComplexArray, FloatArray, Samples
from arraycal.codes.plan import Plan
from arraycal.estimation import spectra
from arraycal.estimation.fold import Fold
from arraycal.estimation.noise import NoiseModel
from arraycal.estimation.normal_matrix import NormalMatrix
from arraycal.estimation.paths import MIN_DELAY_SPACING, RESOLUTION_CHIPS, Paths, spacings
from arraycal.estimation.pulse import LONG_REACH, USUAL_REACH, Pulse
from arraycal.estimation.status import WEAK_SNR
from arraycal.theory.covariance import Covariance

_MAX_ITERATIONS = 40
# The pulse's prior is learnt along the way, which takes this many iterations.
_FIRST_ITERATIONS = 5
# The gains have settled when a step is this share of their variance, or of their power.
_SETTLED_VARIANCE = 1e-3
_SETTLED_POWER = 1e-10
# The prior of a slope, as the delay that it stands for. It only keeps the iteration steady.
_SLOPE_CHIPS = 0.3
# Noise gives an element's delay this many variances once in 100,000, and gives all of them this
# many sigmas of spread about as seldom.
_OWN_DELAY_VARIANCES = 20.0
_SPREAD_SIGMAS = 4.0
# An element 40 dB under the median is dead, and has no delay.
_LEAST_DELAY_POWER = 1e-4
# Noise alone passes for an echo in this share of folds.
_ECHO_CHANCE = 1e-3
# An echo 45 dB under the elements costs the sigmas nothing that a real link could show.
_LEAST_ECHO = 3e-5
# A round takes the peaks within 10 dB of the highest: lower ones may be what that one did to the
# pulse. Each must stand this far above the residual as a whole, which all the others raise.
_ECHO_ROUNDS = 5
_ROUND_RANGE = 0.1
_ECHO_CONTRAST = 2.5
# An echo is two unknowns, and a third of the quiet lags must be left to measure the noise.
_QUIET_LAGS_PER_ECHO = 3
# With more unexplained than this, the signal is not the plan's, and echoes would only disguise it.
_HOPELESS = 0.5
# A longer pulse is kept if it lowers the noise by more than its further taps would by chance.
_LONGER_PULSE_GAIN = 0.8
_MOST_TAKEN = 0.95
_SEARCH_OVERSAMPLING = 4
_NO_SHIFT = np.zeros(1)


class Fit:
    """What a fold holds. Lags are in chips from element 1's planned place, which is at `lag`.

    Args:
        plan: What the elements sent.
        fold: What was received.
        lag: Where element 1's planned place lies in the fold.
        delays: Where each element starts from, against its planned place.

    Attributes:
        paths: The direct paths and the echoes.
        pulse: What all of them share.
        noise: What the residual says of the noise.
        lag_variance: The variance that a lone element's gain would have.
        delays: Each element's delay from the array's mean; NaN where it cannot be measured.
        delay_sigmas: Their standard deviations.
        shape: The harmonics of one element of unit gain at lag 0.
        matched: The filter that matches them, and gives a lone element's gain.
        residual: The harmonics that the model leaves unexplained.
    """

    def __init__(self, plan: Plan, fold: Fold, lag: float, delays: FloatArray) -> None:
        self.plan, self.lag = plan, lag
        self._turn = 2 * np.pi * spectra.frequencies(plan.length)
        self._data = fold.mean * np.exp(1j * self._turn * lag)
        self._code = spectra.code_spectrum(plan)
        self._adjacent = bool(np.median(spacings(plan)) < MIN_DELAY_SPACING)
        self.paths = Paths(plan, delays)
        self.pulse = Pulse(plan.length, USUAL_REACH, self._adjacent)
        self.noise = NoiseModel(fold)
        self._iterations, self._nuisance = 0, np.zeros((0, 2 * plan.length), np.complex128)
        self._settle(_FIRST_ITERATIONS)
        if plan.elements > 1 and self.noise.unexplained < _HOPELESS:
            self._find_echoes()

    def lengthened(self, fold: Fold) -> "Fit":
        """This fit or, if it explains more, one with a longer pulse.

        A pulse that is cut short bends to make up for it, and that bends the gains.
        """
        if not self.noise.misfit or self.plan.length <= 4 * USUAL_REACH:
            return self
        longer = copy.copy(self)
        longer.paths, longer.noise = copy.deepcopy(self.paths), NoiseModel(fold)
        longer.pulse = Pulse(self.plan.length, LONG_REACH, self._adjacent)
        longer._iterations = 0
        longer._settle(_FIRST_ITERATIONS)
        longer._prune_echoes()
        return longer if longer.noise.level < _LONGER_PULSE_GAIN * self.noise.level else self

    def place(self, lags: FloatArray) -> None:
        """Hold the direct paths whose `lags` (V,) differ from the fitted ones at those lags."""
        moved = np.flatnonzero(lags != self.direct_lags)
        if len(moved):
            self.paths.lags[moved], self.paths.sloped[moved] = lags[moved], False
            self.paths.slopes[moved] = 0
            near = spectra.nearest_distance(self.echoes[0], lags[moved], self.plan.length)
            self.paths.keep_echoes(near >= RESOLUTION_CHIPS)
            self._settle(2)

    def beside_paths(
        self, signals: ComplexArray
    ) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """The normal equations for further `signals` (n, 2L), with the paths eliminated.

        Returns their matrix and their right side, and how the paths' unknowns follow each signal.
        """
        weighted = signals * self._weights
        cross = self.paths.project(weighted * self.shape.conj(), _NO_SHIFT)[..., 0].T
        follow = self._normal.solve(cross)
        matrix = signals.conj() @ weighted.T - cross.conj().T @ follow
        return matrix, weighted.conj() @ self.residual, follow

    def absorb(self, signals: ComplexArray) -> None:
        """Fit further `signals` (n, 2L) too, which are in the fold but are no element's gain."""
        self._nuisance = signals
        for _ in range(2):
            matrix, right, _ = self.beside_paths(signals)
            self._data = self._data - np.linalg.solve(matrix, right) @ signals
            self._settle(2)
        self._prune_echoes()

    @property
    def gains(self) -> ComplexArray:
        """The amplitudes of the direct paths."""
        return self.paths.amplitudes[: self.plan.elements]

    @property
    def direct_lags(self) -> FloatArray:
        """Where they lie."""
        return self.paths.lags[: self.plan.elements]

    @property
    def echoes(self) -> tuple[FloatArray, FloatArray]:
        """The lags and the powers of the other paths."""
        rest = slice(self.plan.elements, None)
        return self.paths.lags[rest], spectra.power(self.paths.amplitudes[rest])

    @property
    def misfit_variance(self) -> float:
        """The part of `lag_variance` that repeats in every period."""
        return self.lag_variance * self.noise.misfit / self.noise.level

    def peaks(self) -> ComplexArray:
        """The matched filter's outputs at the elements, in the units of the gains."""
        return spectra.profile_at(self.matched * self._data, self.direct_lags)

    def enlargements(self) -> FloatArray:
        """Each path's variance over `lag_variance`, were the pulse known."""
        own = self._normal.inverse_diagonal()[: len(self.paths.lags)]
        return own * self.noise.level / self.lag_variance

    def covariance(self) -> Covariance:
        """That of the gains."""
        elements, normal, level = self.plan.elements, self._normal, self.noise.level
        follow, unknowns = normal.solve(self._coupling())[:elements], len(self._step)
        # A factor that is common to all gains belongs to the pulse, and is no error of theirs.
        gains = self.gains
        follow -= np.outer(gains, gains.conj() @ follow) / (np.vdot(gains, gains).real + 1e-300)
        spread = follow @ self.pulse.covariance
        if len(self._nuisance):
            matrix, _, more = self.beside_paths(self._nuisance)
            spread = np.hstack([spread, level * more[:elements] @ np.linalg.inv(matrix)])
            follow = np.hstack([follow, more[:elements]])
        # Had the iteration not settled, its last step would be the least that is still unknown.
        unsettled = 10 * self._last_moves().mean()
        diagonal = self.lag_variance * self.enlargements()[:elements] + unsettled
        diagonal += (spread * follow.conj()).sum(axis=1).real

        def times(vector: ComplexArray) -> ComplexArray:
            noise = normal.solve(np.pad(vector, (0, unknowns - elements)).astype(np.complex128))
            return (
                level * noise[:elements] + spread @ (follow.conj().T @ vector) + unsettled * vector
            )

        return Covariance(diagonal, times)

    def aligned(self, rows: Samples) -> Samples:
        """Rows of the fold, with element 1's planned place at lag 0."""
        return rows * np.exp(1j * self._turn * self.lag).astype(np.complex64)

    def gains_in(self, rows: Samples) -> ComplexArray:
        """The gains (rows, V) that `aligned` rows hold, to within a hundredth of themselves."""
        matched = rows * (self.matched * self._strength).astype(np.complex64)
        right = self.paths.project(matched, _NO_SHIFT, oversampling=_SEARCH_OVERSAMPLING)
        return self._normal.solve(right[..., 0].T)[: self.plan.elements].T

    def _settle(self, least: int) -> None:
        for iteration in range(1, _MAX_ITERATIONS + 1):
            self._solve_paths()
            enough = max(
                _SETTLED_VARIANCE * self.lag_variance,
                _SETTLED_POWER * spectra.power(self.gains).mean(),
            )
            settled = self._last_moves().max() < enough
            known = self._measure_delays()
            differ = self._differing(known) & ~self.paths.sloped[: self.plan.elements]
            if (iteration >= least and settled and not differ.any()) or (
                iteration == _MAX_ITERATIONS
            ):
                return
            self._step_pulse()
            self.paths.move(anchored=(known & ~self.paths.sloped[: len(known)]).any())
            self.paths.sloped[: len(known)] |= differ

    def _last_moves(self) -> FloatArray:
        """The power of each gain's last step, less the common factor that belongs to the pulse."""
        gains, step = self.gains, self._step[: self.plan.elements]
        return spectra.power(step - gains * np.vdot(gains, step) / (np.vdot(gains, gains) + 1e-300))

    def _solve_paths(self) -> None:
        paths, noise = self.paths, self.noise
        pulse = self.pulse.spectrum()
        self.shape = self._code * pulse
        self._weights = weights = noise.weights
        response = weights * spectra.power(self.shape)
        self._strength = response.sum()
        self.matched = weights * self.shape.conj() / self._strength
        orders = paths.orders
        strength = spectra.power(paths.amplitudes) + noise.level / self._strength
        ridge = orders * noise.level / (_SLOPE_CHIPS**2 * paths.for_unknowns(strength))
        # Every line of an m-sequence but its DC has one power, and a few missing ones have no say
        # in a median of nine.
        unbroken = spectra.power(self._code[1] * pulse) * ndimage.median_filter(weights, 9)
        self._normal = NormalMatrix(
            paths.for_unknowns(paths.lags), orders, response, unbroken, ridge
        )
        residual = self._data - self.shape * paths.spectrum()
        gradient = paths.project(weights * self.shape.conj() * residual, _NO_SHIFT)[:, 0]
        self._step = self._normal.solve(gradient - ridge * paths.unknowns)
        paths.step(self._step)
        self._array = paths.spectrum()
        self.residual = self._data - self.shape * self._array
        self._iterations += 1
        noise.update(self.residual, self.shape, self._taken(response), self._iterations > 2)
        self.lag_variance = noise.level / self._strength
        self._response = response / self._strength

    def _taken(self, response: FloatArray) -> FloatArray:
        """About what share of each harmonic's noise the fit takes up. Each unknown takes 1."""
        amplitudes = len(self.paths.lags) + len(self._nuisance)
        slopes = np.count_nonzero(self.paths.sloped)
        tilted = response * self._turn**2
        share = amplitudes * response / response.sum() + slopes * tilted / tilted.sum()
        taken = np.minimum(share, 1)
        # Where the unknowns crowd the middle of the band, they spill towards its edges.
        for _ in range(4 * bool(slopes)):
            share = share * (amplitudes + slopes) / taken.sum()
            taken = np.minimum(share, 1)
        return np.minimum(taken + self.pulse.degrees / len(response), _MOST_TAKEN)

    def _coupling(self) -> ComplexArray:
        """The normal matrix's entries between the paths' unknowns and the pulse's taps."""
        carried = self._weights * self._code * self._array
        return self.paths.project(carried * self.shape.conj(), -self.pulse.lags)

    def _step_pulse(self) -> None:
        """The paths are eliminated, so a step of the pulse allows for how they will follow it."""
        lags, cross = self.pulse.lags, self._coupling()
        carried = self._weights * (self._code * self._array).conj()
        information = spectra.profile_at(
            self._weights * spectra.power(self._code * self._array), lags[:, None] - lags, 2
        )
        information -= cross.conj().T @ self._normal.solve(cross)
        score = spectra.profile_at(carried * self.residual, lags, 2)
        self.pulse.step(information / self.noise.level, score / self.noise.level)

    def _measure_delays(self) -> BoolArray:
        """Set `delays` and their sigmas, by a Newton step from each path. Returns which exist."""
        strength = spectra.power(self.gains)
        least = max(WEAK_SNR * self.lag_variance, _LEAST_DELAY_POWER * np.median(strength))
        known = (spacings(self.plan) >= MIN_DELAY_SPACING) & (strength > least)
        self.delays, self.delay_sigmas = np.full((2, self.plan.elements), np.nan)
        if known.sum() < 2:
            return np.zeros_like(known)
        slope = self._turn - self._turn @ self._response
        bandwidth = slope**2 @ self._response
        lags = self.direct_lags[known]
        pull = spectra.profile_at(1j * slope * self.matched * self.residual, lags) / bandwidth
        pull += 1j * self.paths.slopes[: len(known)][known]
        raw = lags - np.array(self.plan.offsets)[known] + (pull / self.gains[known]).real
        self.delays[known] = raw - np.average(raw, weights=strength[known])
        self.delay_sigmas[known] = np.sqrt(self.lag_variance / (2 * bandwidth * strength[known]))
        return known

    def _differing(self, known: BoolArray) -> BoolArray:
        """The elements whose delays differ from the rest. The others keep their planned lags."""
        fixed = known & ~self.paths.sloped[: len(known)]
        differ = np.zeros_like(known)
        if fixed.any():
            delays = self.delays[fixed]
            squares = ((delays - np.median(delays)) / self.delay_sigmas[fixed]) ** 2
            outlying = squares > _OWN_DELAY_VARIANCES
            rest = np.minimum(squares, _OWN_DELAY_VARIANCES)
            differ[fixed] = outlying | (rest.mean() > 1 + _SPREAD_SIGMAS * np.sqrt(2 / len(rest)))
        return differ

    def _find_echoes(self) -> None:
        """Add peaks of the residual freely, then keep those that stand above what is left.

        Distortion fills all lags, the elements' too. Its highest peaks do not pass the second
        test, so it stays in the noise, where it widens the sigmas.
        """
        plan = self.plan
        for _ in range(_ECHO_ROUNDS):
            lags = spectra.profile(self.matched * self.residual, _SEARCH_OVERSAMPLING)
            energy = spectra.power(lags)
            places = np.flatnonzero(spectra.summits(energy))
            apart = spectra.nearest_distance(
                places / _SEARCH_OVERSAMPLING, self.paths.lags, plan.length
            )
            places = places[apart >= RESOLUTION_CHIPS]
            least = max(
                self._least_echo(self.noise.scattered / self._strength),
                _ROUND_RANGE * energy[places].max(initial=0),
                _ECHO_CONTRAST * energy.mean(),
            )
            room = (plan.length - plan.elements) // _QUIET_LAGS_PER_ECHO - len(self.echoes[0])
            places = places[energy[places] > least]
            places = places[np.argsort(-energy[places])[:room]]
            if not len(places):
                break
            self.paths.add_echoes(places / _SEARCH_OVERSAMPLING, lags[places])
            self.paths.claim_echoes()
            self._settle(2)
        self._prune_echoes()

    def _prune_echoes(self) -> None:
        while len(powers := self.echoes[1]):
            variances = self.lag_variance * self.enlargements()[self.plan.elements :]
            kept = powers > self._least_echo(variances)
            if kept.all():
                return
            self.paths.keep_echoes(kept)
            self._settle(2)

    def _least_echo(self, variance: Any) -> Any:
        above_noise = variance * np.log(2 * self.plan.length / _ECHO_CHANCE)
        return np.maximum(above_noise, _LEAST_ECHO * spectra.power(self.gains).mean())
