"""Notices a copy that holds the codes too, as one does that is tapped after they are added.

Subtracting such a copy changes the codes, and nothing in the result would show it. But the codes
can be forecast from other periods, and true traffic has nothing in common with that forecast.
"""

import numpy as np
from scipy import fft

from arraycal.arrays import ComplexArray
from arraycal.estimation.spectra import power

_BANDS = 256
# A band counts if the traffic there is within 20 dB of its strongest. Elsewhere the fitted filter
# is free, and follows the codes a little.
_LEAST_TRAFFIC = 0.01
# A band counts for at most this many sigmas, since a pilot or a carrier can lie on a code's line.
_MOST_BAND_SIGMAS = 2.0
# A true copy passes this many variances less than once in 10^9 looks.
_LEAK_VARIANCES = 21.0


class LeakMeter:
    """Correlates the codes with what is subtracted, band by band, over all that it is given."""

    def __init__(self) -> None:
        self._shared = np.zeros(_BANDS, np.complex128)
        self._variance, self._traffic = np.zeros((2, _BANDS))

    def add(self, codes: ComplexArray, traffic: ComplexArray) -> None:
        """Take the forecast of the codes and the fitted traffic, at the same samples."""
        size = _BANDS * fft.next_fast_len(-(-len(codes) // _BANDS))
        own, other = fft.fft(np.array([codes, traffic], np.complex64), size).reshape(2, _BANDS, -1)
        products = own.conj().astype(np.complex128) * other
        self._shared += products.sum(axis=1)
        self._variance += power(products).sum(axis=1)
        self._traffic += np.median(power(other), axis=1)

    @property
    def has_leak(self) -> bool:
        """Whether the copy holds the codes, beyond doubt."""
        counted = (self._traffic > _LEAST_TRAFFIC * self._traffic.max()) & (self._variance > 0)
        sigmas = self._shared[counted] / np.sqrt(self._variance[counted])
        sigmas /= np.maximum(np.abs(sigmas) / _MOST_BAND_SIGMAS, 1)
        # Traffic that loops brings every band to that limit in time, but at any phase.
        variance = max(counted.sum(), power(sigmas).sum())
        return bool(abs(sigmas.sum()) ** 2 > _LEAK_VARIANCES * variance)
