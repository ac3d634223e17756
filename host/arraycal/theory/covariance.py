"""The covariance of the estimated gains, `M^-1 R_p M^-1`, without a V x V matrix."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arraycal.arrays import FloatArray
from arraycal.codes.plan import Capture, Plan, check_capture
from arraycal.limits import MAX_PERIODS, check_range

Operator = Callable[[NDArray[Any]], NDArray[Any]]


@dataclass(frozen=True)
class Covariance:
    """A Hermitian V x V matrix C, held as its diagonal and its product with a vector.

    The noise is circular: `E[x_v conj(x_u)] = C[v, u]`, so I and Q each have half the variance.
    """

    diagonal: FloatArray
    times: Operator

    @classmethod
    def independent(cls, variances: FloatArray) -> "Covariance":
        """Noise that no two elements share."""
        return cls(variances, lambda vector: variances * vector)

    def column(self, index: int) -> NDArray[Any]:
        """`C[:, index]`, counting from 0."""
        unit = np.zeros(len(self.diagonal))
        unit[index] = 1.0
        return self.times(unit)

    def plus(self, variances: FloatArray) -> "Covariance":
        """C with further noise that no two elements share."""
        return Covariance(
            self.diagonal + variances, lambda vector: self.times(vector) + variances * vector
        )

    def scaled(self, factor: float) -> "Covariance":
        """`factor * C`."""
        return Covariance(factor * self.diagonal, lambda vector: factor * self.times(vector))


def noise_covariance(plan: Plan, capture: Capture = "cyclic", periods: int = 1) -> Covariance:
    """The covariance of the zero-forced gains, over the noise variance of one peak."""
    check_capture(capture)
    check_range("the number of periods", periods, 1, MAX_PERIODS)
    own, shared = plan.family.gram_inverse(plan.elements)

    def inverse(vector: NDArray[Any]) -> NDArray[Any]:
        return own * vector + shared * vector.sum()

    if capture == "cyclic" or not plan.family.delayed:
        return Covariance(np.full(plan.elements, own + shared), inverse)
    peak_noise = _sliding_peak_noise(plan, periods)
    row_sums = peak_noise(np.ones(plan.elements))
    diagonal = own**2 + 2 * own * shared * row_sums + shared**2 * row_sums.sum()
    return Covariance(diagonal, lambda vector: inverse(peak_noise(inverse(vector))))


def noise_enlargement_db(plan: Plan, capture: Capture = "cyclic", periods: int = 1) -> float:
    """The SNR lost against orthogonal codes: the mean diagonal of the covariance, in dB."""
    return float(10 * np.log10(noise_covariance(plan, capture, periods).diagonal.mean()))


def _sliding_peak_noise(plan: Plan, periods: int) -> Operator:
    """R_p: the aperiodic autocorrelation of N periods of the code, at lags |q_y - q_z|."""
    size = 2 * (plan.length + 1)
    one_period = np.fft.irfft(np.abs(np.fft.rfft(plan.chips(), size)) ** 2, size)
    # Every further period adds one whole cyclic correlation: L at lag 0, and -1 elsewhere.
    cyclic = np.full(size, -1.0)
    cyclic[0] = plan.length
    spectrum = np.fft.fft(one_period + (periods - 1) * cyclic) / (periods * plan.length)
    offsets = np.array(plan.offsets)

    def times(vector: NDArray[Any]) -> NDArray[Any]:
        spread = np.zeros(size, dtype=np.complex128)
        spread[offsets] = vector
        product = np.fft.ifft(np.fft.fft(spread) * spectrum)[offsets]
        return product if np.iscomplexobj(vector) else product.real

    return times
