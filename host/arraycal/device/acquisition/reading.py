"""From a stack of rows to a measurement, by the verdict that recordings get too."""

from dataclasses import dataclass, replace

import numpy as np

from arraycal.codes.hadamard import correlate_all, superpose
from arraycal.device.acquisition.rows import Stack
from arraycal.errors import NoResultError, Refusal
from arraycal.estimation.alignment import LEAST_ELEMENT, LEAST_LEAD, placements
from arraycal.estimation.captured import CapturedPeaks
from arraycal.estimation.measurement import Measurement, name_elements
from arraycal.estimation.rectangular import (
    Rectangular,
    is_blind,
    is_crowded,
    needs_sharp_chips,
    solve_rectangular,
)
from arraycal.estimation.verdict import Verdict, judge
from arraycal.theory.covariance import noise_covariance

# Any filter passes the carrier's own frequency about as well as the best. A carrier that is whole
# chip rates from where it seems to be shows a null instead: its chips' own, at that carrier, or
# that of the receiver's sum, at the oscillator.
_LEAST_CENTRE_RESPONSE = 0.4
# As in a verdict, a real link leaves under a tenth of an element's power in each unused lag.
_MOST_MISFIT = 0.1
# A wrong signal, at the best of its lags and carriers, may pass for a nearly full plan this often.
_CHANCE_FIT = 1e-3
_BLIND_WARNING = (
    "the signal alone does not settle the alignment: it rests on `code_delay_chips`, on the right "
    "sequence, on a carrier within half a cycle a period of the IF, and on nearly rectangular chips"
)


@dataclass(frozen=True, eq=False)
class Acquired:
    """A measurement, and the peaks from which `solve` gives its gains again."""

    measurement: Measurement
    peaks: CapturedPeaks


def read_stack(
    stack: Stack, chip_rate_hz: float, cycles: range, delay_chips: float | None, clock_ppm: float
) -> Acquired:
    """Fit and judge `stack`.

    Args:
        stack: Two rows or more.
        chip_rate_hz: The nominal rate.
        cycles: By how many whole cycles a period its carrier may be too low.
        delay_chips: Element 1's delay, if it is known to a third of a chip.
        clock_ppm: How much faster than nominal the host has set the receiver's chips.

    Raises:
        NoResultError: The rows do not show the plan's signal for certain.
    """
    plan, rows = stack.plan, stack.rows
    if needs_sharp_chips(plan):
        measurement, delay, moved = _without_verdict(stack, cycles, delay_chips)
    else:
        verdict = _judge(stack, cycles, delay_chips)
        measurement, moved = verdict.measurement(chip_rate_hz), verdict.cycles
        delay = stack.lag_zero_chips + verdict.first_lag
        if is_crowded(plan):
            plain, plain_delay = _rectangular(stack, delay, moved)
            if plain.is_sharp:
                measurement = _sharpened(measurement, plain.measurement, verdict)
                delay = plain_delay
    clipped = float(np.mean([row.clipped_share for row in rows]))
    offset_hz = np.mean([row.offset_hz for row in rows]) + moved * chip_rate_hz / plan.length
    held = rows[0].span_chips < 1
    details = {
        "capture": "cyclic",
        "periods": stack.periods,
        "code_delay_s": delay % plan.length / chip_rate_hz,
        "frequency_offset_hz": float(offset_hz),
        "frequency_drift_hz_per_s": float(np.mean([row.drift_hz_per_s for row in rows])),
        "clock_error_ppm": (1e6 * stack.slip() / chip_rate_hz if held else 0.0) - clock_ppm,
        "clipped_fraction": clipped,
        "held": held,
    }
    warnings = [f"the ADC clipped in {clipped:.1e} of samples"] if clipped else []
    if plan.length < 15:
        warnings.append("so short a code measures the noise only roughly, and so the sigmas")
    measurement = replace(
        measurement,
        warnings=(*warnings, *measurement.warnings),
        details={**measurement.details, **details},
    )
    return Acquired(measurement, _ideal_peaks(measurement, stack.periods))


def _judge(stack: Stack, cycles: range, delay_chips: float | None) -> Verdict:
    plan, fold = stack.plan, stack.fold()
    lag = None if delay_chips is None else delay_chips - stack.lag_zero_chips
    if lag is not None:
        free, told = (placements(plan, fold, cycles, near)[0].energy for near in (None, lag))
        if free - told > LEAST_LEAD + LEAST_ELEMENT * free / plan.elements:
            raise NoResultError("the signal is not at the `code_delay_chips` given: leave it out")
    try:
        verdict = judge(plan, fold, cycles, lag)
    except Refusal as refusal:
        if refusal.cause not in ("too_weak", "ambiguous_alignment") or not is_crowded(plan):
            raise
        # The verdict allowed for tails that blur the plan's ends. Sharp chips have none.
        place = placements(plan, fold, cycles, lag)[0]
        plain, _ = _rectangular(stack, stack.lag_zero_chips + place.lag, place.cycles)
        if not (plain.is_sharp and plain.is_aligned):
            raise
        verdict = judge(plan, fold, cycles, place.lag)
    response = np.abs(verdict.fit.pulse.spectrum())
    oscillator = np.clip(stack.rows[0].cycles + verdict.cycles, -plan.length // 4, plan.length // 4)
    centre = response[[plan.length, plan.length - oscillator]].min()
    if centre < _LEAST_CENTRE_RESPONSE * response.max():
        raise Refusal("carrier_outside_search", "only the sidelobes of a carrier are seen")
    return verdict


def _without_verdict(
    stack: Stack, cycles: range, delay_chips: float | None
) -> tuple[Measurement, float, int]:
    """The measurement, the delay and the whole cycles for a plan that `judge` does not take."""
    plan = stack.plan
    if not is_blind(plan):
        lag = None if delay_chips is None else delay_chips - stack.lag_zero_chips
        place = placements(plan, stack.fold(), cycles, lag)[0]
        plain, delay = _rectangular(stack, stack.lag_zero_chips + place.lag, place.cycles)
        if plain.is_aligned and plain.chance * plan.length * len(cycles) < _CHANCE_FIT:
            return plain.measurement, delay, place.cycles
    if delay_chips is None:
        raise Refusal(
            "ambiguous_alignment",
            "ambiguous alignment: the plan leaves too few lags quiet to show that this signal is "
            "its own, and where it starts. Raise the SNR, or use a longer code",
        )
    plain, delay = _rectangular(stack, delay_chips, 0)
    if plain.misfit > _MOST_MISFIT:
        raise Refusal("wrong_sequence", "the lags that should be quiet are not")
    return replace(plain.measurement, warnings=(_BLIND_WARNING,)), delay, 0


def _rectangular(stack: Stack, delay_chips: float, cycles: int) -> tuple[Rectangular, float]:
    """The solution for sharp chips, and element 1's delay, which is given to a third of a chip."""
    first = stack.rows[0]
    chip = round(delay_chips - first.delay_chips - stack.timing_error())
    plain = solve_rectangular(stack.plan, *stack.from_chip(chip, cycles), first.span_chips)
    return plain, first.delay_chips + chip + plain.late_chips


def _sharpened(judged: Measurement, plain: Measurement, verdict: Verdict) -> Measurement:
    """The gains of chips with no tails, and all else that the verdict found."""
    assert plain.noise is not None
    noise = plain.noise.plus(verdict.steadiness.excess)
    details = {**judged.details, **plain.details}
    return replace(
        judged, gains=plain.gains, peaks=plain.peaks, noise=noise, warnings=(), details=details
    )


def _ideal_peaks(measurement: Measurement, periods: int) -> CapturedPeaks:
    """The peaks that rectangular chips with no delays of their own would have given."""
    plan, noise = measurement.plan, measurement.noise
    assert noise is not None
    peaks = correlate_all(plan, superpose(plan, measurement.gains))[list(plan.offsets)]
    unsteady = np.array([fault is not None for fault in measurement.faults], bool)
    named = [f"unsteady during the capture: {name_elements(unsteady)}"] if unsteady.any() else []
    return CapturedPeaks(
        plan=plan,
        peaks=peaks / plan.length,
        periods=periods,
        peak_variance=float(np.median(noise.diagonal / noise_covariance(plan).diagonal)),
        warnings=(*measurement.warnings, *named),
    )
