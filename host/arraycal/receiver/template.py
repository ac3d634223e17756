"""Measures periods against a template: their timing, phase and level, and what each is worth.

The template is the mean of earlier periods, so tracking needs neither the gains nor the pulse.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from arraycal.arrays import BoolArray, ComplexArray, FloatArray, IntArray, Samples
from arraycal.codes.plan import Plan
from arraycal.estimation import spectra
from arraycal.receiver.harmonics import turns
from arraycal.receiver.track import Errors
from arraycal.receiver.weighing import (
    NOISE_FLOOR,
    OWN_SIGMAS,
    Expected,
    Flaw,
    shared_energy,
    usual,
    weigh,
)

# Periods are joined into cells of at least this SNR, where aligning each by itself costs 3 %.
_CELL_SNR = 30.0
# Noise alone gives a cell this SNR once in 20,000.
_FOUND_SNR = 10.0
# A cell with 8 dB less SNR than usual adds little, and is most likely damaged.
_LEAST_WORTH = 0.16
# A lag goes into the template at this SNR, which noise reaches once in 3,000.
_TEMPLATE_SNR = 8.0
# The timing jumps only for this much log likelihood beyond what the choice of a lag explains.
_JUMP_COST = 10.0
# When one of two elements trips, the other fits the template at either place. So the timing stays
# where it keeps this share of the best match, if that one leaves as large a share unexplained.
_POOR_MATCH = 0.2
_LAGS_PER_CHIP = 4
# A Newton step from this far leaves a hundredth of it.
_NEAR_CHIPS = 0.1
_MOST_STEPS = 4


@dataclass(frozen=True, eq=False)
class Template:
    """What a period should hold.

    Attributes:
        harmonics: Their mean, without the lags that hold only noise.
        noise: The variance of one harmonic in a usual period.
        snr: That period's SNR, all elements together.
    """

    harmonics: ComplexArray
    noise: float
    snr: float

    @classmethod
    def of(cls, plan: Plan, mean: ComplexArray, noise: float, periods: float) -> "Template":
        """From the `mean` of so many periods, in which element 1 lies at about lag 0."""
        length = plan.length
        noise = max(noise, NOISE_FLOOR * spectra.power(mean).mean(), 1e-30)
        code = _code_phases(plan)
        lags = spectra.profile(mean / code, 2)
        ratio = spectra.power(lags) * periods / (2 * length * noise)
        keep = 1 - 1 / (1 + (ratio / _TEMPLATE_SNR) ** 4)
        for step, share in ((-1, 0.5), (1, 0.5), (0, 1.0)):
            places = (2 * np.array(plan.offsets) + step) % (2 * length)
            keep[places] = np.maximum(keep[places], share)
        harmonics = fft.fftshift(fft.fft(lags * keep, norm="forward")) * code
        # The template's own noise adds to what it seems to explain, and takes from what it does.
        energy = keep**2 @ ratio
        signal = max(energy - keep @ keep, energy / 4, 1e-9)
        return cls(harmonics, noise, signal**2 / (energy + 1e-30) / periods)

    @property
    def cell(self) -> int:
        """How many periods are measured together."""
        return int(min(np.ceil(_CELL_SNR / self.snr), 2**20))


@dataclass(frozen=True, eq=False)
class Match:
    """Periods against a template.

    Attributes:
        errors: Of each cell's phase and timing.
        levels: Each period's amplitude, where the template's is 1.
        snrs: Each period's SNR, or 0 where it is not to be used.
        flaws: Why not.
        level: The usual period's amplitude.
        noise: Its noise, as in a template.
        snr: Its SNR.
    """

    errors: Errors
    levels: FloatArray
    snrs: FloatArray
    flaws: IntArray
    level: float
    noise: float
    snr: float


class ErrorMeter:
    """Turns a period's two correlations, with the template and its slope, into its errors.

    Attributes:
        harmonics: The template's, where they are valid.
        energy: Theirs.
        lines: How many are valid.
        centre: Their mean frequency, in cycles a chip.
        probes: (2L, 2) Harmonics times these give the two correlations.
    """

    def __init__(self, template: Template, valid: BoolArray) -> None:
        self.harmonics = template.harmonics * valid
        weights = spectra.power(self.harmonics) + 1e-60
        self.energy, self.lines = float(weights.sum()), int(valid.sum())
        frequency = spectra.frequencies(len(valid) // 2)
        self.centre = float(frequency @ weights / self.energy)
        slope = 2 * np.pi * (frequency - self.centre)
        self._bandwidth = max(slope**2 @ weights / self.energy, 1e-6)
        both = np.column_stack([self.harmonics, -1j * slope * self.harmonics])
        self.probes = (both.conj() / self.energy).astype(np.complex64)

    def step(self, match: ComplexArray, derivative: ComplexArray) -> tuple[FloatArray, FloatArray]:
        """Newton's step: the phase in cycles, and the lateness in chips."""
        late = (derivative * match.conj()).real / (self._bandwidth * spectra.power(match) + 1e-300)
        late = np.clip(late, -0.5, 0.5)
        return np.angle(match) / (2 * np.pi) + self.centre * late, late

    def sigmas(self, snr: float) -> tuple[float, float]:
        """What noise gives the two, in a cell of this SNR."""
        sigma = 1 / np.sqrt(2 * snr)
        return sigma / (2 * np.pi), sigma / np.sqrt(self._bandwidth)


def cell_starts(count: int, cell: int) -> tuple[IntArray, IntArray]:
    """Each cell's first period, and its size. The last takes the periods that are left over."""
    starts = np.arange(max(1, count // cell)) * cell
    return starts, np.diff(starts, append=count)


def snapped_levels(levels: FloatArray, level: float, snrs: np.ndarray) -> FloatArray:
    """The levels, with the usual one in place of those that only noise sets apart from it.

    Weights that followed the noise in their own measurement would only add to it.
    """
    return np.where(np.abs(levels - level) < OWN_SIGMAS * level / np.sqrt(2 * snrs), level, levels)


def align(
    plan: Plan,
    rows: Samples,
    valid: BoolArray,
    template: Template,
    kept: FloatArray,
    search: bool,
    learn: bool,
) -> Match:
    """Turn `rows`, in place, to the template's phase and timing, and weigh them.

    Args:
        plan: What the elements sent.
        rows: Each period's harmonics, which are zero where not `valid`.
        valid: Which harmonics they hold.
        template: What they should hold.
        kept: The share of each period's samples that is not filled in.
        search: Look for the template at every delay, not only near the expected one.
        learn: The template comes from some of these rows, and so sets no standard for them.
    """
    meter = ErrorMeter(template, valid)
    starts, sizes = cell_starts(len(rows), template.cell)
    phase, lateness, found = _turn(rows, sizes, meter, template.noise if search else None)
    cells = _means(rows, sizes)
    levels = np.maximum((cells @ meter.probes[:, 0]).real.astype(np.float64), 0) * found
    periods = np.maximum(np.add.reduceat(kept, starts), 1e-3)
    expected = Expected(meter.harmonics, meter.lines, _code_phases(plan), template.noise, learn)
    levels, noises, flaws = weigh(cells, levels, sizes**2 / periods, expected)

    snrs = levels**2 * meter.energy / noises * (flaws != Flaw.FOREIGN)
    level, noise = usual(levels, snrs), usual(noises, snrs)
    snr = max(level**2 * meter.energy / noise, 1e-9)
    trusted = snrs > _LEAST_WORTH * snr
    used = trusted & (snrs > _LEAST_WORTH * template.snr * (not learn))
    flaws[used] = Flaw.NONE
    levels = snapped_levels(levels, level, snr * sizes)
    noises[np.abs(np.log(noises / noise)) < OWN_SIGMAS / np.sqrt(meter.lines)] = noise
    snrs = levels**2 * meter.energy / noises * used
    errors = Errors(starts, phase, lateness, found, trusted, *meter.sigmas(snr * sizes.min()))
    levels, snrs, flaws = (np.repeat(values, sizes) for values in (levels, snrs, flaws))
    return Match(errors, levels, snrs, flaws, level, noise, snr)


def _means(rows: Samples, sizes: IntArray) -> Samples:
    if len(sizes) == len(rows):
        return rows
    return (np.add.reduceat(rows, np.cumsum(sizes) - sizes) / sizes[:, None]).astype(np.complex64)


def _turn(
    rows: Samples, sizes: IntArray, meter: ErrorMeter, search_noise: float | None
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """Turn each cell. Returns its phase and lateness, and whether the template was found in it."""
    length = rows.shape[1] // 2

    def turn(phase: FloatArray, lateness: FloatArray) -> None:
        late = np.repeat(lateness, sizes) / length
        np.multiply(rows, turns(-np.repeat(phase, sizes), late, range(-length, length)), out=rows)

    cells = _means(rows, sizes)
    totals = np.vecdot(cells, cells).real.astype(np.float64)
    phase, lateness = np.zeros((2, len(sizes)))
    if search_noise is not None:
        lateness = _delays(cells, meter.harmonics, totals, meter.lines, search_noise / sizes)
        if lateness.any():
            turn(phase, lateness)
    for _ in range(_MOST_STEPS):
        match, derivative = (_means(rows, sizes) @ meter.probes).astype(np.complex128).T
        explained = spectra.power(match) * meter.energy
        found = explained * meter.lines > _FOUND_SNR * np.maximum(totals - explained, 1e-30)
        angle, late = (values * found for values in meter.step(match, derivative))
        turn(angle, late)
        phase, lateness = phase + angle, lateness + late
        if np.abs(late).max() < _NEAR_CHIPS:
            break
    return phase, lateness, found


def _code_phases(plan: Plan) -> ComplexArray:
    code = spectra.code_spectrum(plan)
    return code / np.abs(code)


def _repeating(cells: Samples, totals: FloatArray, lines: int) -> FloatArray:
    """The energy that each cell shares with a neighbour: that of the signal, whatever it is."""
    shared = np.sqrt(np.maximum(shared_energy(cells) ** 2 - totals[:-1] * totals[1:] / lines, 0))
    return np.maximum(np.append(shared, 0), np.append(0, shared))


def _delays(
    cells: Samples, harmonics: ComplexArray, totals: FloatArray, lines: int, noises: FloatArray
) -> FloatArray:
    """Each cell's delay in chips, on the likeliest course that jumps seldom (Viterbi's algorithm).

    One cell alone could not tell an array of equal gains from the same array moved by an element.
    """
    unit = (harmonics.conj() / np.sqrt(spectra.power(harmonics).sum() + 1e-60)).astype(np.complex64)
    scores = spectra.power(spectra.profile(cells * unit, _LAGS_PER_CHIP))
    size = scores.shape[1]
    if not scores.argmax(axis=1).any():
        return np.zeros(len(cells))
    most = scores.max(axis=1)
    better = (1 + _POOR_MATCH) * most
    changed = (scores[:, 0] > _POOR_MATCH * most) & (_repeating(cells, totals, lines) > better)
    scores[changed, 0] = better[changed]
    noises = np.maximum(noises, (totals - most) / lines) + 1e-30
    scores /= noises[:, None].astype(np.float32)
    cost = _JUMP_COST + np.log(size)
    best = np.where(np.arange(size), -cost, 0).astype(np.float32)
    jumped, leaders = np.empty(scores.shape, bool), np.empty(len(cells) + 1, np.intp)
    for cell, score in enumerate(scores):
        leaders[cell] = best.argmax()
        best -= best[leaders[cell]]
        jumped[cell] = best < -cost
        best = np.maximum(best, np.float32(-cost)) + score
    delays = np.empty(len(cells))
    lag = int(best.argmax())
    for cell in range(len(cells) - 1, -1, -1):
        delays[cell] = lag
        lag = leaders[cell] if jumped[cell, lag] else lag
    return spectra.wrapped(delays, size) / _LAGS_PER_CHIP
