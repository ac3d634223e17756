"""Finds a signal that repeats with the code's period, and the whole cycles of its carrier."""

import math
from dataclasses import replace

import numpy as np

from arraycal.codes.plan import Plan
from arraycal.device.acquisition.look import Look, chance_of_noise, chance_of_sliding_noise
from arraycal.device.acquisition.tuner import Tuner
from arraycal.errors import ArgumentError, Refusal
from arraycal.estimation.alignment import placements
from arraycal.estimation.fold import Fold
from arraycal.estimation.search_range import NEAR_CYCLES

FALSE_ALARM = 1e-6
"""For each of the three tests, of each try at each tuning."""
MAX_TUNINGS = 201
# A chip's sum passes a signal this many chip rates away with a loss of 5 dB.
_TUNING_REACH = 0.75
# Wrong carriers explain about as much as each other. One that leads their median by this many of
# their deviations is right: among 33, noise does that less than once in 10,000.
_SURE_DEVIATIONS = 8.0
_DEVIATIONS_PER_MAD = 1.4826
# Beyond this share of the chip rate, whole chips alone cannot tell a carrier from its alias.
_ALIAS_SHARE = 0.25
# Tuning onto a true carrier never loses power. Tuning onto an alias puts it in a null.
_SIDELOBE_POWER = 0.25
# Beyond so many chip rates, a carrier's sidelobes are over 20 dB down in each of two filters.
_SIDELOBE_STEPS = (-3, -2, -1, 1, 2, 3)


def tunings_hz(chip_rate_hz: float, search_hz: float) -> list[float]:
    """Oscillator offsets a chip rate apart that cover `search_hz` either way, nearest first.

    Raises:
        ArgumentError: The range is not positive, or needs too many of them.
    """
    most_hz = (MAX_TUNINGS // 2 + _TUNING_REACH) * chip_rate_hz
    if not 0 < search_hz <= most_hz:
        raise ArgumentError(
            f"the search must reach above 0 and at most {most_hz:,.0f} Hz, not {search_hz:,.0f}",
            "search_hz",
        )
    steps = math.ceil(search_hz / chip_rate_hz - _TUNING_REACH)
    return sorted((step * chip_rate_hz for step in range(-steps, steps + 1)), key=abs)


def find_signal(tuner: Tuner, search_hz: float, tries: int) -> Look:
    """Tune to the strongest signal within `search_hz`, but for its whole cycles a period.

    Returns the last look at it. Raises a `Refusal` if `tries` looks at each tuning show none.
    """
    device = tuner.device
    looks: dict[float, list[Look]] = {hz: [] for hz in tunings_hz(device.chip_rate_hz, search_hz)}
    for _ in range(tries):
        for offset_hz, seen in looks.items():
            tuner.tuning = replace(tuner.tuning, offset_hz=offset_hz)
            seen.append(tuner.levelled_look())
        # A strong signal shows through the chip filter's sidelobes too.
        found = {
            offset_hz: np.mean([look.repeating_energy for look in seen])
            for offset_hz, seen in looks.items()
            if min(chance_of_noise(seen), chance_of_noise(seen[-1:])) <= FALSE_ALARM
        }
        if found:
            offset_hz = max(found, key=found.__getitem__)
            tuner.tuning = replace(tuner.tuning, offset_hz=offset_hz)
            seen = looks[offset_hz]
            look = seen[-1] if len(looks) == 1 else tuner.levelled_look()
            tuner.steer(cycles=float(np.angle(sum(one.product for one in seen))) / (2 * np.pi))
            tuner.follow(look.slip_to(), device.period_s)
            return look
    if any(chance_of_sliding_noise(seen[-1]) <= FALSE_ALARM for seen in looks.values()):
        raise Refusal(
            "unsteady",
            "the carrier moves too fast: by half a cycle a period or more from one period to the "
            f"next, which is {0.5 / device.period_s**2:,.0f} Hz/s. Raise the chip rate, or use a "
            "shorter code",
        )
    raise Refusal(
        "no_signal",
        f"no signal: nothing repeats every {device.plan.length} chips within {search_hz:,.0f} Hz "
        "of the IF. Check the input, the IF and the chip rate, or listen longer with `periods`",
    )


def retune(tuner: Tuner, cycles: int, search_hz: float) -> None:
    """Raise the oscillator by whole `cycles` a period, or to their alias if that is stronger.

    Raises:
        Refusal: The signal is far weaker there, so what was seen is a sidelobe of the chip filter.
    """
    length = tuner.device.plan.length
    alias = cycles - math.copysign(length, cycles)
    moves = [cycles, alias] if abs(cycles) > _ALIAS_SHARE * length else [cycles]
    start, energies = tuner.tuning, {}
    # The old tuning is tried last, so that a fade cannot pass for a sidelobe.
    for move in (*moves, 0):
        tuner.steer(cycles=move)
        energies[move] = tuner.look().repeating_energy
        tuner.tuning = replace(start, shift=tuner.tuning.shift)
    best = max(moves, key=energies.__getitem__)
    if energies[best] < _SIDELOBE_POWER * energies[0]:
        raise outside_search(search_hz)
    tuner.steer(cycles=best)


def is_sidelobe(tuner: Tuner, seen: list[Look]) -> bool:
    """Whether a signal far stronger than any that was `seen` lies a few chip rates away."""
    start, strongest = tuner.tuning, 0.0
    for step in _SIDELOBE_STEPS:
        tuner.steer(cycles=step * tuner.device.plan.length)
        look = tuner.look()
        if chance_of_noise([look]) <= FALSE_ALARM:
            strongest = max(strongest, look.repeating_energy)
        tuner.tuning = start
    return max(look.repeating_energy for look in seen) < _SIDELOBE_POWER * strongest


def outside_search(search_hz: float) -> Refusal:
    """The refusal for a carrier of which only an alias was found."""
    return Refusal(
        "carrier_outside_search",
        f"the carrier is outside the search, over {search_hz:,.0f} Hz from the IF: only its "
        "sidelobes are seen. Check the IF, or widen the search",
    )


def whole_cycles(plan: Plan, fold: Fold, reach: int) -> int | None:
    """How many cycles a period the carrier of `fold` is too low, or None if that is in doubt.

    The nearest are tried first, and then all up to `reach` either way.
    """
    near = min(NEAR_CYCLES, reach)
    for most in sorted({near, reach}):
        best, *others = placements(plan, fold, range(-most, most + 1))
        # Far carriers lose energy at the band's edge, so only the best one's neighbours compare.
        rivals = [p.energy for p in others if abs(p.cycles - best.cycles) <= 2 * NEAR_CYCLES]
        deviation = _DEVIATIONS_PER_MAD * np.median(np.abs(np.array(rivals) - np.median(rivals)))
        if best.energy - np.median(rivals) > _SURE_DEVIATIONS * deviation:
            return best.cycles
    return None
