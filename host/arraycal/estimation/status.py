"""Each element's status, and the reason for one that is not `ok`."""

from typing import Literal, get_args

import numpy as np

from arraycal.arrays import BoolArray, FloatArray

Status = Literal["ok", "weak", "dead"]
Fault = Literal["cuts_out", "gain_change", "off_frequency", "phase_noise"]
"""The ways in which an element can be unsteady. Its mean gain then means nothing."""
Reason = Literal["absent", "low_snr", "low_level", Fault]

FAULTS: tuple[Fault, ...] = get_args(Fault)
REASONS: tuple[Reason, ...] = get_args(Reason)
MEANINGS: dict[Reason, str] = {
    "low_snr": "too noisy to measure: record for longer",
    "cuts_out": "the signal trips, or cuts in and out",
    "gain_change": "the gain steps or drifts",
    "off_frequency": "the carrier is not that of the other elements",
    "phase_noise": "the phase wanders against the other elements",
}
"""The reasons that the table's own numbers do not make plain."""

# Noise alone passes this SNR once in 1,000 (exp(-6.9)), so below it nothing was seen.
SEEN_SNR = 6.9
# Below 13 dB the errors are no longer Gaussian, and the error bars are optimistic.
WEAK_SNR = 20.0
WEAK_BELOW_MEDIAN_DB = 10.0
DEAD_BELOW_MEDIAN_DB = 40.0
# An element this far down may be noise alone. It cannot be the reference, nor set the median.
DOUBTFUL_BELOW_DB = 20.0
# Noise lowers an amplitude by this many of its standard deviations once in 1,000.
_ABSENT_SIGMAS = 2.2


def status_of(reason: Reason | None) -> Status:
    """The status that goes with a reason, or with none."""
    return "ok" if reason is None else "dead" if reason == "absent" else "weak"


def grade(
    power: FloatArray, variance: FloatArray, faults: tuple[Fault | None, ...]
) -> tuple[Reason | None, ...]:
    """Why each element is not `ok`, from its fault, its SNR and its level.

    An element is absent only if it is not seen and the noise is too low to hide a healthy one.
    """
    median = median_power(power, variance, unsteady(faults))
    healthy = median / 10 ** (WEAK_BELOW_MEDIAN_DB / 10)
    most = (np.sqrt(power) + _ABSENT_SIGMAS * np.sqrt(variance)) ** 2
    unseen = (power <= SEEN_SNR * variance) | (power <= median / 10 ** (DEAD_BELOW_MEDIAN_DB / 10))
    tests: dict[Reason, BoolArray] = {
        "absent": unseen & (most <= healthy),
        "low_level": most < healthy,
        "low_snr": power < WEAK_SNR * variance,
    }
    return tuple(
        fault
        if fault and power[index]
        else next(
            (reason for reason, holds in tests.items() if holds[index]),
            "low_level" if power[index] < healthy else None,
        )
        for index, fault in enumerate(faults)
    )


def unsteady(reasons: tuple[Reason | None, ...]) -> BoolArray:
    """Which of the reasons are faults."""
    return np.array([reason in FAULTS for reason in reasons], dtype=bool)


def median_power(power: FloatArray, variance: FloatArray, ignored: BoolArray) -> float:
    """The median of the elements that are sending, even where most are not."""
    seen = power[(power > SEEN_SNR * variance) & ~ignored]
    if not len(seen):
        return 0.0
    high = np.quantile(seen, 0.9, method="nearest")
    return float(np.median(seen[seen >= high / 10 ** (DOUBTFUL_BELOW_DB / 10)]))


def typical_power(power: FloatArray) -> float:
    """The median of the powers that are not far below the rest, where the noise is not known."""
    return float(np.median(power[power >= power.mean() / 10 ** (DOUBTFUL_BELOW_DB / 10)]))
