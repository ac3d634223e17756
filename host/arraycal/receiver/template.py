"""Measures periods against a template: their timing, phase and level, and what each is worth.

The template is the mean of earlier periods, so tracking needs neither the gains nor the pulse.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy import fft

from arraycal.arrays import BoolArray, ComplexArray, FloatArray, IntArray, Samples
from arraycal.codes.plan import Plan
from arraycal.estimation import spectra
from arraycal.receiver.harmonics import turns
from arraycal.receiver.track import Errors

# Periods are joined into cells of at least this SNR, where aligning each by itself costs 3 %.
_CELL_SNR = 30.0
# Noise alone gives a cell this SNR once in 20,000.
_FOUND_SNR = 10.0
# A cell with 8 dB less SNR than usual adds little, and is most likely damaged.
_LEAST_WORTH = 0.16
# A cell's level or noise counts as its own, not as the usual one, at this many sigmas.
_OWN_SIGMAS = 4.0
# What lies 45 dB under the signal is the arithmetic's own error, or as harmless.
_NOISE_FLOOR = 3e-5
# Interference and breaks raise every lag. If the median lag shows less than this share of what
# was added, the change is in a few elements, which is for the verdict to judge.
_SPREAD_SHARE = 0.25
# Where the change outweighs what still matches by this much, the signal is another one.
_FOREIGN = 1.5
# A lag goes into the template at this SNR, which noise reaches once in 3,000.
_TEMPLATE_SNR = 8.0
# The timing jumps only for this much log likelihood beyond what the choice of a lag explains.
_JUMP_COST = 10.0
_LAGS_PER_CHIP = 4
# A Newton step from this far leaves a hundredth of it.
_NEAR_CHIPS = 0.1
_MOST_STEPS = 4


class Flaw(IntEnum):
    """Why a period is not used."""

    NONE = 0
    SILENT = 1
    DISTURBED = 2
    FOREIGN = 3
    MISSING = 4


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
        noise = max(noise, _NOISE_FLOOR * spectra.power(mean).mean(), 1e-30)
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


def align(
    plan: Plan,
    rows: Samples,
    valid: BoolArray,
    template: Template,
    kept: FloatArray,
    search: bool,
    learn: bool,
) -> Match:
    """Turn `rows`, in place, to the template's phase and timing.

    Args:
        plan: What the elements sent.
        rows: Each period's harmonics, which are zero where not `valid`.
        valid: Which harmonics they hold.
        template: What they should hold.
        kept: The share of each period's samples that is not filled in.
        search: Look for the template at every delay, not only near the expected one.
        learn: The template comes from some of these rows, and so sets no standard for them.
    """
    count, length = len(rows), plan.length
    starts = np.arange(max(1, count // template.cell)) * template.cell
    sizes = np.diff(starts, append=count)
    harmonics = template.harmonics * valid
    weights = spectra.power(harmonics) + 1e-60
    energy, lines = weights.sum(), int(valid.sum())
    frequency = spectra.frequencies(length)
    centre = frequency @ weights / energy
    slope = 2 * np.pi * (frequency - centre)
    bandwidth = max(slope**2 @ weights / energy, 1e-6)
    probes = (np.column_stack([harmonics, -1j * slope * harmonics]).conj() / energy).astype(
        np.complex64
    )

    def cells() -> Samples:
        if len(starts) == count:
            return rows
        return (np.add.reduceat(rows, starts) / sizes[:, None]).astype(np.complex64)

    def turn(phase: FloatArray, lateness: FloatArray) -> None:
        late = np.repeat(lateness, sizes) / length
        np.multiply(rows, turns(-np.repeat(phase, sizes), late, range(-length, length)), out=rows)

    now = cells()
    totals = np.vecdot(now, now).real.astype(np.float64)
    floor = _NOISE_FLOOR * totals / lines + 1e-30
    phase, lateness = np.zeros((2, len(starts)))
    if search:
        lateness = _delays(now, harmonics, totals, lines, template.noise / sizes)
        if lateness.any():
            turn(phase, lateness)
    for _ in range(_MOST_STEPS):
        match, derivative = (cells() @ probes).astype(np.complex128).T
        explained = spectra.power(match) * energy
        found = explained > _FOUND_SNR * np.maximum((totals - explained) / lines, floor)
        late = (derivative * match.conj()).real / (bandwidth * spectra.power(match) + 1e-300)
        late = np.clip(late, -0.5, 0.5) * found
        angle = (np.angle(match) / (2 * np.pi) + centre * late) * found
        turn(angle, late)
        phase, lateness = phase + angle, lateness + late
        if np.abs(late).max() < _NEAR_CHIPS:
            break

    now = cells()
    levels = np.maximum((now @ probes[:, 0]).real.astype(np.float64), 0) * found
    share = np.maximum(np.add.reduceat(kept, starts) / sizes, 1e-3)
    noises = np.maximum((totals - levels**2 * energy) / lines * sizes / share, floor)
    quietest = min(template.noise, _usual(noises, levels**2 / noises))
    raised = np.flatnonzero(noises > quietest * (1 + _OWN_SIGMAS / np.sqrt(lines)))
    flaws = np.full(len(starts), Flaw.SILENT)
    if len(raised):
        left = now[raised] - levels[raised, None].astype(np.float32) * harmonics.astype(
            np.complex64
        )
        lags = spectra.power(
            spectra.profile(left * _code_phases(plan).conj().astype(np.complex64), 2)
        )
        spread = np.median(lags, axis=1) / (np.log(2) * lines) * (sizes / share)[raised]
        excess = noises[raised] - quietest
        few = spread - quietest < _SPREAD_SHARE * excess
        foreign = few & (excess * lines / sizes[raised] > _FOREIGN * levels[raised] ** 2 * energy)
        flaws[raised] = np.where(foreign, Flaw.FOREIGN, Flaw.DISTURBED)
        noises[raised[few]] = quietest

    snrs = levels**2 * energy / noises * (flaws != Flaw.FOREIGN)
    level, noise = _usual(levels, snrs), _usual(noises, snrs)
    snr = max(level**2 * energy / noise, 1e-9)
    # Weights that followed the noise in their own measurement would only add to it.
    levels[np.abs(levels - level) < _OWN_SIGMAS * level / np.sqrt(2 * snr * sizes)] = level
    noises[np.abs(np.log(noises / noise)) < _OWN_SIGMAS / np.sqrt(lines)] = noise
    trusted = snrs > _LEAST_WORTH * snr
    used = trusted & (snrs > _LEAST_WORTH * template.snr * (not learn))
    snrs = levels**2 * energy / noises * used
    flaws[used] = Flaw.NONE
    sigma = 1 / np.sqrt(2 * snr * sizes.min())
    errors = Errors(
        starts, phase, lateness, found, trusted, sigma / (2 * np.pi), sigma / np.sqrt(bandwidth)
    )
    levels, snrs, flaws = (np.repeat(values, sizes) for values in (levels, snrs, flaws))
    return Match(errors, levels, snrs, flaws, level, noise, snr)


def _code_phases(plan: Plan) -> ComplexArray:
    code = spectra.code_spectrum(plan)
    return code / np.abs(code)


def _usual(values: FloatArray, weights: FloatArray) -> float:
    """The weighted median. With SNRs as the weights, periods that hold no signal have no say."""
    order = np.argsort(values)
    total = np.cumsum(weights[order] + 1e-300)
    return float(values[order[np.searchsorted(total, total[-1] / 2)]])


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
    noises = np.maximum(noises, (totals - scores.max(axis=1)) / lines) + 1e-30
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
