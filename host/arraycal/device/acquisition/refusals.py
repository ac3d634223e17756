"""Why a signal that was found could not be captured."""

import numpy as np

from arraycal.device.acquisition.look import Look, chance_of_noise
from arraycal.device.acquisition.search import FALSE_ALARM
from arraycal.errors import Refusal

MOST_HELD_RATE = 0.2
"""In cycles a period squared: half of what the loop was measured to pull in."""

# The loop needs an SNR, all elements together, of about half the first in a chip, and half the
# second over one update's chips. Within a factor of two of either, a lost lock is put down to that.
_LEAST_CHIP_SNR = 1.0
_LEAST_UPDATE_SNR = 12.0
# Looks are steered by if they match better than chance. With less than this much to spare, noise
# alone makes them miss.
_LEAST_MATCH_MARGIN = 1.2
# A look that has lost three quarters of the power of another shows a fade, if that one's power is
# known to this share of itself.
_FADED_POWER = 0.25
_SURE_POWER = 0.2
# A carrier that has drifted by this share of the chip rate since the search may be out of the band.
_MOST_DRIFTED_SHARE = 0.5


def explain_misfit(
    drift_hz_per_s: float, listened_s: float, chip_rate_hz: float, search_hz: float
) -> Refusal:
    """The refusal for a signal that was held still, and that the plan does not explain."""
    if abs(drift_hz_per_s) * listened_s > _MOST_DRIFTED_SHARE * chip_rate_hz:
        return Refusal(
            "unsteady",
            f"the carrier moves too fast: at {drift_hz_per_s:+,.0f} Hz/s, it left the receiver's "
            "band before it could be captured. Raise the baud rate, or use a shorter code",
        )
    return Refusal(
        "wrong_sequence",
        "a signal repeats every period, but it does not fit the board's plan: the array sends "
        f"another sequence or other offsets, is over {search_hz:,.0f} Hz from the IF, or is hidden "
        "by an interferer",
    )


def explain(looks: list[Look], updates: float | None, period_s: float) -> Refusal:
    """The refusal for a signal of which these `looks` were taken between failed attempts.

    `updates` is the hold loop's number in a period, or None if there was no loop.
    """
    strongest = max(looks, key=lambda look: look.repeating_energy)
    length, coherence = strongest.plan.length, strongest.coherence
    snr = length * coherence / max(1 - coherence, 1e-9)
    levels = np.array([look.repeating_energy for look in looks]) / strongest.repeating_energy
    # A carrier that jumps within a look also lowers what repeats, but not the total.
    totals = np.array([look.energies.min() * 4.0**look.shift for look in looks])
    lost = (totals.max() - totals) / strongest.repeating_energy
    faded = (levels < _FADED_POWER) & (lost > 0.5)
    if strongest.product_sigma < _SURE_POWER and faded.any():
        gone = chance_of_noise(looks[-1:]) > FALSE_ALARM
        fate = "was lost" if gone else "fell by over 6 dB"
        return Refusal(
            "unsteady",
            f"the signal fades: it was found, and then {fate} before it could be captured. Check "
            "the link and the transmitter, and try again",
        )
    if 2 * coherence / (1 + coherence) < _LEAST_MATCH_MARGIN * strongest.slip_to(strongest).needed:
        return Refusal(
            "too_weak",
            "the signal is too weak to follow from one capture to the next: raise its level, or "
            "use a longer code",
        )
    if updates is None:
        remedy = (
            "for the host to steer. Use a receiver with the hold loop, or give it and the array "
            "one frequency reference"
        )
    elif snr / length < _LEAST_CHIP_SNR or snr / updates < _LEAST_UPDATE_SNR:
        remedy = (
            "for the host to steer, and the signal is too weak for the hold loop. Raise its level, "
            "or give the receiver and the array one frequency reference"
        )
    else:
        remedy = (
            f"or jumps, or the signal fades: the hold loop, which follows "
            f"{MOST_HELD_RATE / period_s**2:,.0f} Hz/s, does not keep its lock. Raise the chip "
            "rate, or use a shorter code"
        )
    return Refusal(
        "unsteady", f"the signal does not hold still: the carrier moves too fast {remedy}"
    )
