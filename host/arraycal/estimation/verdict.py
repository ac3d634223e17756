"""Decides whether a fold is the plan's signal, rightly numbered, and how far to trust it.

Recordings and boards both end here, so one fold gets one verdict whatever its source.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from arraycal.arrays import FloatArray
from arraycal.codes.plan import Plan
from arraycal.errors import Refusal
from arraycal.estimation import spectra
from arraycal.estimation.alignment import (
    LEAST_ELEMENT,
    LEAST_LEAD,
    OVERSAMPLING,
    ElementLags,
    Placement,
    delay_profile,
    locate,
    placements,
)
from arraycal.estimation.faults import find_far_carriers, find_faults
from arraycal.estimation.fit import Fit
from arraycal.estimation.fold import Fold
from arraycal.estimation.leaks import remove_leaks
from arraycal.estimation.measurement import Measurement, name_elements
from arraycal.estimation.paths import spacings
from arraycal.estimation.pulse import USUAL_REACH
from arraycal.estimation.status import typical_power
from arraycal.estimation.steadiness import Steadiness
from arraycal.estimation.strays import Strays, sort_echoes

# With fewer quiet lags, a wrong sequence or carrier leaves too little unexplained to be noticed.
LEAST_QUIET_LAGS = 7
# With fewer than this, the pulse and the echoes can explain whatever is in them, so they must be
# quiet as they stand. A wrong signal, at the best of all its lags and carriers, is so once in
# 5,000.
_FEW_QUIET_LAGS = 16
_CHANCE_QUIET = 1e-8

# A wrong carrier spreads the signal evenly, so a plan that fills under half of the lags cannot
# explain this share of it.
_SURE_SHARE = 0.8
# The likeliest few carriers are fitted, while they explain this share of what the best one does.
_TRIED_CARRIERS = 4
_CLOSE_CARRIER = 0.9
# The unexplained share of a real link stays under a tenth, and of a wrong code over it.
_MOST_MISFIT = 0.1
_CHANCE_MATCH = 1e-9
# With few quiet lags, a pulse with more than this in its tails can explain any signal.
_MOST_TAIL = 0.1
# With more strong paths than this share of the elements, the offsets are not the plan's.
_MOST_RIVALS = 1 / 8
# A signal in a lag that should be quiet speaks against an alignment far more than its energy says:
# were it an element that the plan lacks, the strongest ones would win by chance.
_STRAY_WEIGHT = 7.0
# A pulse that peaks this far from its middle has taken up a whole chip of misalignment.
_MOST_PULSE_SHIFT = 0.75
# A pulse needs guard lags out to where its correlation stays under this, at a timing that is off
# by the second figure.
_TAIL_LEVEL = 0.05
_TIMING_ROOM_CHIPS = 0.25
# What is unexplained gets a warning once it costs a degree.
_UNEXPLAINED_WARNING_DB = -35.0


@dataclass(frozen=True, eq=False)
class Verdict:
    """A fold that can be trusted.

    Attributes:
        cycles: How many whole cycles a period the carrier is higher than the fold took it to be.
        fit: The fit at that carrier.
        steadiness: Each element's fault, with frequencies in cycles a period.
        hidden: The variance that unseen echoes add to each gain.
    """

    cycles: int
    fit: Fit
    steadiness: Steadiness
    hidden: FloatArray

    @property
    def plan_lag(self) -> float:
        """Where the plan's offsets count from in the fold, in chips, as `judge` takes its `lag`."""
        return self.fit.lag + self.fit.pulse.centre()

    @property
    def first_lag(self) -> float:
        """Where element 1's pulse peaks in the fold, in chips, with that element's own delay."""
        return self.plan_lag + float(self.fit.direct_lags[0])

    def measurement(self, chip_rate_hz: float) -> Measurement:
        """The gains in the fold's unit, with delays in seconds and frequencies in hertz."""
        fit, plan = self.fit, self.fit.plan
        noise = fit.covariance().plus(self.hidden)
        period_hz = chip_rate_hz / plan.length
        return Measurement(
            plan=plan,
            gains=fit.gains,
            peaks=fit.peaks(),
            noise=noise.plus(self.steadiness.excess),
            verdict=self,
            faults=self.steadiness.faults,
            warnings=(*self._guard_warnings(), *self._unexplained_warnings()),
            details={
                "snr_db": 10 * np.log10(np.median(spectra.power(fit.gains)) / fit.lag_variance),
                "noise_enlargement_db": 10 * np.log10(noise.diagonal.mean() / fit.lag_variance),
            },
            element_details={
                "delay_s": fit.delays / chip_rate_hz,
                "delay_sigma_s": fit.delay_sigmas / chip_rate_hz,
                "frequency_offset_hz": self.steadiness.frequencies * period_hz,
            },
        )

    def _guard_warnings(self) -> Iterator[str]:
        fit, plan = self.fit, self.fit.plan
        lags = np.arange(0, min(plan.length / 2, USUAL_REACH), 1 / 16)
        correlation = np.abs(spectra.profile_at(spectra.power(fit.pulse.spectrum()), lags))
        noise = np.sqrt(fit.lag_variance / spectra.power(fit.gains).sum())
        tails = correlation >= min(_TAIL_LEVEL + 4 * noise, 4 * _TAIL_LEVEL) * correlation[0]
        needed = int(lags[tails][-1] + _TIMING_ROOM_CHIPS) + 1
        nearest = int(spacings(plan).min())
        if plan.elements > 1 and nearest < needed:
            yield (
                f"too few guard lags: this pulse needs offsets {needed} chips apart, and the plan "
                f"has {nearest}. The leak is removed only if all elements share one pulse and one "
                "delay, and the error bars assume that they do; a recommended plan has guard lags"
            )

    def _unexplained_warnings(self) -> Iterator[str]:
        worst = max(self.hidden.max(), self.fit.misfit_variance)
        level_db = 10 * np.log10(worst / spectra.power(self.fit.gains).mean() + 1e-30)
        if level_db > _UNEXPLAINED_WARNING_DB and self.fit.plan.elements > 1:
            yield (
                f"the plan leaves a signal unexplained, {-level_db:.0f} dB below an element: a far "
                "echo, distortion, or elements that are not in the plan. The error bars are "
                "widened for it"
            )


def judge(plan: Plan, fold: Fold, cycles: range = range(1), lag: float | None = None) -> Verdict:
    """Fit `fold`, and judge the fit.

    Args:
        plan: What the elements sent.
        fold: What was received.
        cycles: By how many whole cycles a period the fold's carrier may be too low.
        lag: Where element 1's pulse is known to peak, to within half a chip. The plan then need
            not mark its own ends.

    Raises:
        Refusal: The signal is not the plan's, or its elements cannot be numbered for certain.
    """
    check_quiet_lags(plan)
    ranked = placements(plan, fold, range(1), lag)
    if len(cycles) > 1 and (ranked[0].share < _SURE_SHARE or 2 * plan.elements > plan.length):
        ranked = placements(plan, fold, cycles, lag)
    tried = [p for p in ranked[:_TRIED_CARRIERS] if p.energy >= _CLOSE_CARRIER * ranked[0].energy]
    for place in tried:
        retuned = fold.retuned(place.cycles)
        layout = locate(plan, retuned, place, is_known=lag is not None)
        fit = Fit(plan, retuned, layout.lag, layout.delays)
        if _matches(fit) and _is_quiet(plan, retuned, place):
            break
    else:
        raise Refusal(
            "wrong_sequence",
            "wrong sequence: a signal repeats with the code's period, but the plan does not "
            "explain it. Check the taps and the offsets against the transmitter's"
            + ", or leave more lags quiet"
            * (plan.length - plan.elements < _FEW_QUIET_LAGS),
        )
    _check_carrier(place, ranked)
    fit = fit.lengthened(retuned)
    strays = sort_echoes(fit)
    _check_numbering(layout, strays)
    if lag is None:
        _check_alignment(fit, strays)
    _check_strays(strays)
    far = find_far_carriers(fit, retuned)
    # An element that turns has no peak in the mean, so the fit could not place it.
    fit.place(far.lags)
    steadiness = find_faults(fit, retuned, far)
    if remove_leaks(fit, steadiness):
        strays = sort_echoes(fit)
    return Verdict(place.cycles, fit, steadiness, strays.hidden)


def check_quiet_lags(plan: Plan) -> None:
    """Refuse a plan so full that it would fit any signal, at any lag and any carrier."""
    quiet = plan.length - plan.elements
    if quiet < min(LEAST_QUIET_LAGS, plan.elements):
        raise Refusal(
            "full_plan",
            f"ambiguous alignment: the offsets fill the period, leaving {quiet} quiet lags where "
            f"{LEAST_QUIET_LAGS} are needed to find element 1 and the carrier. Use a longer code",
        )


def _matches(fit: Fit) -> bool:
    """Whether the fit leaves less of the signal unexplained than a wrong code might."""
    plan = fit.plan
    quiet = plan.length - plan.elements
    spare = max(2 * quiet // 3, quiet - 2 * USUAL_REACH)
    by_chance = special.betaincinv(spare, plan.length - spare, _CHANCE_MATCH)
    crowded = quiet < 6 * USUAL_REACH and plan.elements > quiet / 3
    return not (
        fit.noise.unexplained > min(by_chance, _MOST_MISFIT + 2 / plan.elements)
        or fit.misfit_variance > _MOST_MISFIT * spectra.power(fit.gains).mean()
        or (crowded and fit.pulse.tail_share() > _MOST_TAIL)
        or sort_echoes(fit).rivals.sum() > 2 + _MOST_RIVALS * plan.elements
    )


def _is_quiet(plan: Plan, fold: Fold, place: Placement) -> bool:
    """Whether a nearly full plan's quiet lags hold less than a wrong signal would leave there."""
    quiet = plan.length - plan.elements
    if not 1 < quiet < min(_FEW_QUIET_LAGS, plan.elements):
        return True
    lags = np.roll(delay_profile(plan, fold), -round(place.lag * OVERSAMPLING))[::OVERSAMPLING]
    left = np.delete(lags, plan.offsets)
    # The profile's noise is 1, and what the codes leak is the same in every lag.
    share = (spectra.power(left - left.mean()).sum() - quiet + 1) / spectra.power(lags).sum()
    return bool(share < special.betaincinv(quiet - 1, plan.elements, _CHANCE_QUIET))


def _check_carrier(place: Placement, ranked: list[Placement]) -> None:
    if any(place.energy - other.energy < LEAST_LEAD for other in ranked[ranked.index(place) + 1 :]):
        raise Refusal(
            "ambiguous_carrier",
            "ambiguous carrier: the plan fits about as well whole cycles a period away. Check the "
            "sequence and its length, get a stronger signal, narrow the search, or leave more "
            "lags quiet",
        )


def _check_numbering(layout: ElementLags, strays: Strays) -> None:
    if layout.doubtful.any():
        raise Refusal(
            "ambiguous_alignment",
            f"ambiguous alignment: with {name_elements(layout.doubtful | strays.neighbours)} late, "
            "early or missing, the peaks could be numbered in another way. Align the channels' "
            "delays, lower the chip rate, or use a longer code with wider guards",
        )


def _check_alignment(fit: Fit, strays: Strays) -> None:
    """Refuse unless the plan fits far better where it is than moved by any number of chips."""
    plan = fit.plan
    offsets = list(plan.offsets)
    strength, typical = spectra.power(fit.gains), typical_power(spectra.power(fit.gains))
    variance = np.median(fit.covariance().diagonal)
    energy = spectra.power(spectra.profile(fit.matched * fit.residual, 2)[::2])
    lags, powers = fit.echoes
    np.add.at(energy, np.rint(lags).astype(np.int64) % plan.length, powers * strays.foreign)
    energy += _STRAY_WEIGHT * np.maximum(energy - LEAST_LEAD * variance, 0)
    energy[offsets] = strength
    planned = np.zeros(plan.length)
    planned[offsets] = 1
    explained = spectra.sum_over_plan(plan, energy)
    moved = np.maximum(plan.elements - spectra.sum_over_plan(plan, planned), 0)
    needed = variance * (LEAST_LEAD + 4 * np.sqrt(2 * moved)) + LEAST_ELEMENT * typical
    margin = (explained[0] - explained - needed)[1:]
    if margin.min() > 0 and abs(fit.pulse.centre()) < _MOST_PULSE_SHIFT:
        return
    shift = int(spectra.wrapped(int(margin.argmin()) + 1, plan.length))
    weak = moved[shift] > 0.5 and typical < 2 * LEAST_LEAD * variance
    if weak:
        cause = "the elements are too weak to mark its ends: record for longer"
    elif moved[shift] < 0.5:
        cause = "its offsets fill the period evenly"
    else:
        cause = "an end element is dead or weak, or the array sends more elements than the plan has"
    raise Refusal(
        "too_weak" if weak else "ambiguous_alignment",
        f"ambiguous alignment: the plan fits about as well when moved by {abs(shift)} chips, "
        f"because {cause}. The uneven offsets of a recommended plan avoid this",
    )


def _check_strays(strays: Strays) -> None:
    if strays.rivals.any():
        raise Refusal(
            "stray_signal",
            "lags that should be quiet hold a signal almost as strong as an element, between "
            f"{name_elements(strays.neighbours)}: one of these is late or early by over half of "
            "its gap, the array sends an element that is not in the plan, or an echo is strong",
        )
