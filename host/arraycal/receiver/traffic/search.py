"""Finds where a few thousand received samples lie in the copy, at any carrier offset.

A sample times the conjugate of an earlier one does not depend on the carrier, but for a constant
phase. So one correlation of such products finds the delay, and one transform then the carrier.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from arraycal.arrays import ComplexArray, Samples
from arraycal.estimation import spectra
from arraycal.receiver.traffic.copy import Copy

_CHUNK_SAMPLES = 2**18
# Unrelated signals give a line this far above the spectrum round it less than once in 10^12.
_LEAST_LINE = 40.0
_NEIGHBOUR_LINES = 64
# The products' peak can lie this many samples from the filter's strongest tap.
_PEAK_SLACK = 2
# A conjugate copy is preferred only if it is plainly better: real traffic is its own conjugate.
_CONJUGATE_LEAD = 1.5
# Two converters never agree to 70 dB at a whole-sample delay and with no filter.
_SAME_SAMPLES = 1e-7


class CopyPlace(NamedTuple):
    """Where a probe lies in the copy.

    Attributes:
        place: The copy's sample that the probe's first one holds.
        frequency: The probe's carrier against the copy's, in cycles a sample.
        gain: What multiplies the copy at the probe's first sample.
        share: The part of the probe's power that this explains.
        conjugated: The copy's conjugate is what matches.
    """

    place: int
    frequency: float
    gain: complex
    share: float
    conjugated: bool

    @property
    def is_identity(self) -> bool:
        """Whether the copy is the very samples that were received, noise and all."""
        return self.share > 1 - _SAME_SAMPLES


def find(copy: Copy, probe: ComplexArray, expected: int, reach: int) -> CopyPlace | None:
    """The match that is nearest to place `expected`, within about `reach` samples of it."""
    apart = copy.coherence
    probe = probe - probe.mean()
    if not probe.any():
        return None
    # Only the phases are kept, or the lines at the symbol rate would match at every symbol.
    lines = fft.fft(_products(probe, apart))
    pattern = fft.ifft(lines / (np.abs(lines) + 1e-300)).astype(np.complex64)
    step = min(_CHUNK_SAMPLES, copy.count, 2 * reach)
    size = fft.next_fast_len(step + len(pattern))
    filters = fft.fft([pattern, pattern.conj()], size).conj()
    chunks = -(-min(copy.count, 2 * reach) // step)
    for chunk in sorted(range(-(chunks // 2), chunks // 2 + 1), key=abs):
        first = expected + chunk * step - step // 2
        products = fft.fft(_products(copy.take(first, size + apart), apart))
        places = first + spectra.power(fft.ifft(products * filters)[:, :step]).argmax(axis=1)
        matches = [_confirm(copy, probe, int(place), bool(row)) for row, place in enumerate(places)]
        if found := [match for match in matches if match is not None]:
            return max(found, key=lambda match: match.share / _CONJUGATE_LEAD**match.conjugated)
    return None


def _products(samples: ComplexArray | Samples, apart: int) -> np.ndarray:
    products = samples[apart:] * samples[:-apart].conj()
    return products - products.mean()


def _confirm(copy: Copy, probe: ComplexArray, place: int, conjugated: bool) -> CopyPlace | None:
    """The match near `place`, if the probe over the copy is a carrier there."""
    count, size = len(probe), 4 * fft.next_fast_len(len(probe))
    stored = copy.take(place - _PEAK_SLACK, count + 2 * _PEAK_SLACK).astype(np.complex128)
    rows = np.lib.stride_tricks.sliding_window_view(stored.conj() if conjugated else stored, count)
    rows = rows - rows.mean(axis=1, keepdims=True)
    lines = fft.fft(probe * rows.conj(), size)
    powers = spectra.power(lines)
    shift, line = map(int, np.unravel_index(powers.argmax(), powers.shape))
    around = powers[shift].take(
        line + 4 * np.arange(-_NEIGHBOUR_LINES, _NEIGHBOUR_LINES), mode="wrap"
    )
    if powers[shift, line] <= _LEAST_LINE * np.median(around) / np.log(2):
        return None
    energy = float(spectra.power(rows[shift]).sum())
    return CopyPlace(
        place - _PEAK_SLACK + shift,
        float(spectra.wrapped(line / size, 1)),
        complex(lines[shift, line]) / energy,
        float(powers[shift, line] / (energy * spectra.power(probe).sum())),
        conjugated,
    )
