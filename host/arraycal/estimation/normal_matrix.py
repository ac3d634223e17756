"""The fit's normal equations, solved in time and memory that grow in step with the unknowns.

Unknown c multiplies `shape[k] * (2 pi f_k)^order_c * exp(-2 pi j f_k lag_c)`. An entry of the
normal matrix therefore depends only on the difference of two lags: it is the delay profile of
`weights * |shape|^2`. That profile has two parts. The pulse's correlation dies away within some
chips, which gives a band matrix. Each harmonic that is missing, as the code's own DC line is, takes
away a matrix of rank one, which the Woodbury identity allows for exactly.
"""

import numpy as np
from scipy import linalg

from arraycal.arrays import ComplexArray, FloatArray, IntArray
from arraycal.estimation import spectra

# Twice the span of the usual pulse's correlation. What lies beyond slows the fit's iteration a
# little, and moves no result, since the residual is always worked out in full.
_BAND_CHIPS = 64
# Up to this many unknowns the whole matrix costs no more than the rest of an iteration.
_WHOLE_UNKNOWNS = 200
# The lines of the code's DC, and of the most tones that the receiver removes.
_MOST_MISSING = 40
# Unknowns this many places apart share nothing, so one solution gives both their variances.
_PROBES = 48
# The diagonal is raised by the first of these shares that leaves the matrix positive.
_LOADINGS = (1e-9, 1e-6, 1e-3, 1e-2, 1e-1, 1.0)


class NormalMatrix:
    """Factorised when it is made.

    Args:
        lags: Each unknown's lag, in chips.
        orders: 0 for a path's amplitude, and 1 for its slope across the band.
        response: `weights * |shape|^2` at each harmonic.
        unbroken: What that would be with no harmonic missing.
        ridge: What the priors add to the diagonal.
    """

    def __init__(
        self,
        lags: FloatArray,
        orders: IntArray,
        response: FloatArray,
        unbroken: FloatArray,
        ridge: FloatArray,
    ) -> None:
        length, count = len(response) // 2, len(lags)
        self._turn = 2 * np.pi * spectra.frequencies(length)
        self._ranks = np.argsort(lags % length, kind="stable")
        # Taking the unknowns from both ends in turn makes the circle of lags into one band.
        self._order = np.column_stack([self._ranks, self._ranks[::-1]]).ravel()[:count]
        reach = _BAND_CHIPS if count > _WHOLE_UNKNOWNS else length
        deficit = (unbroken - response) * (response < unbroken / 2)
        missing = np.argsort(-deficit)[: _MOST_MISSING * (reach < length)]
        missing = missing[deficit[missing] > 0]
        filled = response.copy()
        filled[missing] = unbroken[missing]
        band = self._band(lags[self._order], orders[self._order], filled, reach)
        band[0] += ridge[self._order]
        self._factor = _cholesky(band)

        turn = self._turn[missing]
        lines = turn ** orders[:, None] * np.exp(1j * lags[:, None] * turn)
        lines *= np.sqrt(deficit[missing])
        self._through = self._solve_band(lines)
        left = np.eye(len(missing)) - lines.conj().T @ self._through
        values, vectors = np.linalg.eigh(left)
        self._through = self._through @ (vectors / np.sqrt(np.maximum(values, _LOADINGS[1])))

    def solve(self, right: ComplexArray) -> ComplexArray:
        """The solution for a vector, or for each column of a matrix."""
        return self._solve_band(right) + self._through @ (self._through.conj().T @ right)

    def inverse_diagonal(self) -> FloatArray:
        """Each unknown's variance in unit noise."""
        count = len(self._order)
        probes = count if count <= _WHOLE_UNKNOWNS else _PROBES
        # The last few get probes of their own, or they would meet the first round the period.
        whole = count // probes * probes
        colour = np.empty(count, np.int64)
        colour[self._ranks] = np.append(
            np.arange(whole) % probes, probes + np.arange(count - whole)
        )
        chosen = (colour[:, None] == np.arange(colour.max() + 1)).astype(np.complex128)
        own = self._solve_band(chosen)[np.arange(count), colour].real
        return own + spectra.power(self._through).sum(axis=1)

    def _band(
        self, lags: FloatArray, orders: IntArray, response: FloatArray, reach: int
    ) -> ComplexArray:
        """The diagonal and those below it, as LAPACK stores them."""
        length, count = len(response) // 2, len(lags)
        ring = np.sort(lags % length)
        near = np.searchsorted(np.append(ring, ring + length), ring + reach) - np.arange(count)
        row = np.arange(min(count, 2 * int(near.max()) + 1))[:, None] + np.arange(count)
        inside = row < count
        row %= count
        apart = spectra.wrapped(lags[row] - lags, length)
        inside &= np.abs(apart) <= reach
        band = np.zeros(row.shape, np.complex128)
        for order in range(2 * orders.max() + 1):
            chosen = inside & (orders[row] + orders == order)
            band[chosen] = spectra.profile_at(response * self._turn**order, apart[chosen])
        return band

    def _solve_band(self, right: np.ndarray) -> ComplexArray:
        solution = np.zeros(right.shape, np.complex128)
        if right.size:
            solution[self._order] = linalg.cho_solve_banded(
                (self._factor, True), right[self._order], check_finite=False
            )
        return solution


def _cholesky(band: ComplexArray) -> ComplexArray:
    diagonal = band[0].real.copy()
    for loading in _LOADINGS[:-1]:
        band[0] = diagonal * (1 + loading)
        try:
            return linalg.cholesky_banded(band, lower=True, check_finite=False)
        except linalg.LinAlgError:
            continue
    band[0] = diagonal * (1 + _LOADINGS[-1])
    return linalg.cholesky_banded(band, lower=True, check_finite=False)
