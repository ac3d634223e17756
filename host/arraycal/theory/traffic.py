"""An array in service: what its traffic does to the calibration, and its codes to the traffic.

In each element, the code is added to the traffic at the injection level. Toward the main beam, the
traffic of V elements adds in amplitude, and their codes only in power.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from arraycal.arrays import FloatArray
from arraycal.codes.plan import Plan
from arraycal.errors import ArgumentError
from arraycal.theory.accuracy import MAX_SNR_DB

ROLLOFF = 0.35
"""That of the traffic's root-raised-cosine pulse. The results depend on it very little."""

SYMBOLS_PER_CHIP = (1 / 64, 64)
"""The slowest and the fastest traffic."""

# The software receiver uses one chip rate on each side of the carrier.
_FREQUENCIES = np.linspace(-1, 1, 4001)
# The power that a usual link passes. No filter, or one at 0.6, changes the RMSE by under 5 %.
_PASSED = 1 / (1 + (_FREQUENCIES / 0.7) ** 12)
# The receiver gives less weight to a band with 2.5 times the usual noise, as under slower traffic.
_NARROW = 0.4
# Its search can add about this many periods. The energy at the planned lags must then pass the
# noise's by so many of its sigmas, and by so many variances more, to be no false alarm.
_SEARCH_PERIODS, _SEARCH_SIGMAS, _SEARCH_EXCESS = 64, 6.0, 20.0


@dataclass(frozen=True)
class TrafficPrediction:
    """What `predict_traffic` gives.

    Attributes:
        period_snr_db: One element's Ev/N0 in one period, with the traffic counted as noise. Give
            it to `required_periods`, or add 10 log10(periods) and give it to `predict`.
        traffic_db: The traffic's power at the probe over that of all codes, before cancelling.
        evm_percent: The RMS error that the codes add to the symbols of a user in the main beam,
            on average over the beam's directions.
        warnings: What a user should know of these figures.
    """

    period_snr_db: float
    traffic_db: float
    evm_percent: float
    warnings: tuple[str, ...]


def predict_traffic(
    plan: Plan,
    injection_db: float,
    *,
    period_snr_db: float | None = None,
    sidelobe_db: float = 0.0,
    symbols_per_chip: float = 1.0,
    cancellation_db: float = 0.0,
) -> TrafficPrediction:
    """The SNR that is left under the array's own traffic, and what the codes cost that traffic.

    Args:
        plan: The codes that the elements send.
        injection_db: The power of an element's code against its traffic, such as -30.
        period_snr_db: The Ev/N0 of one element's code in one period, against thermal noise alone.
            By default there is no thermal noise.
        sidelobe_db: The beam toward the probe, against its peak: 0 in the main beam, and such as
            -25 in a sidelobe.
        symbols_per_chip: The traffic's symbol rate over the chip rate.
        cancellation_db: How far the traffic is lowered by subtracting a copy of it.

    Returns:
        The SNR in a period, and the traffic's level and EVM.

    Raises:
        InputError: An argument is out of range.
    """
    check_traffic(injection_db, symbols_per_chip)
    if not -MAX_SNR_DB <= sidelobe_db <= 0:
        raise ArgumentError(
            "a sidelobe lies under the beam's peak, such as at -25 dB", "sidelobe_db"
        )
    if not 0 <= cancellation_db <= MAX_SNR_DB:
        raise ArgumentError(
            "a cancellation is a positive number of dB, such as 40", "cancellation_db"
        )
    if not abs(period_snr_db or 0) <= 2 * MAX_SNR_DB:
        raise ArgumentError(f"an SNR of {period_snr_db:g} dB is not plausible", "snr_db")
    traffic_db = 10 * math.log10(plan.elements) + sidelobe_db - injection_db
    power = plan.elements * 10 ** ((traffic_db - cancellation_db) / 10)
    step, code = _FREQUENCIES[1] - _FREQUENCIES[0], np.sinc(_FREQUENCIES) ** 2 * _PASSED
    density = power * _PASSED * traffic_spectrum(_FREQUENCIES / symbols_per_chip) / symbols_per_chip
    if period_snr_db is not None:
        density += plan.length * code.sum() * step / 10 ** (period_snr_db / 10)
    variance = code @ density / (code.sum() ** 2 * step * plan.length)

    symbol_rates = np.linspace(-1, 1, 4001) * (1 + ROLLOFF) / 2
    passed = np.sinc(symbol_rates * symbols_per_chip) ** 2 @ traffic_spectrum(symbol_rates)
    passed *= (symbol_rates[1] - symbol_rates[0]) * symbols_per_chip
    return TrafficPrediction(
        period_snr_db=-10 * math.log10(variance),
        traffic_db=traffic_db,
        evm_percent=100 * math.sqrt(passed * 10 ** (injection_db / 10) / plan.elements),
        warnings=tuple(_warnings(plan, variance, symbols_per_chip)),
    )


def _warnings(plan: Plan, variance: float, symbols_per_chip: float) -> Iterator[str]:
    if symbols_per_chip < _NARROW:
        yield (
            "the traffic is much narrower than the codes, so the software receiver may do better "
            "than this by weighing its band down"
        )
    needed = (_SEARCH_EXCESS + _SEARCH_SIGMAS * math.sqrt(plan.elements)) / _SEARCH_PERIODS
    if (short := needed * variance / plan.elements) > 1:
        yield (
            f"one period is about {10 * math.log10(short):.0f} dB too weak for the software "
            "receiver to be sure of finding the codes, however long it listens: subtract a copy of "
            "the traffic, raise the injection level, or use a longer code"
        )


def traffic_spectrum(symbol_rates: FloatArray) -> FloatArray:
    """The raised cosine: the power density of traffic of unit power, at these frequencies."""
    edge = np.clip(((1 + ROLLOFF) / 2 - np.abs(symbol_rates)) / ROLLOFF, 0, 1)
    return np.sin(np.pi / 2 * edge) ** 2


def check_traffic(injection_db: float, symbols_per_chip: float) -> None:
    """Refuse a level or a rate that makes no sense."""
    if not -120 <= injection_db <= 20:
        raise ArgumentError(
            "the injection level is the code against the traffic, from -120 to 20 dB: such as -30",
            "injection_db",
        )
    if not SYMBOLS_PER_CHIP[0] <= symbols_per_chip <= SYMBOLS_PER_CHIP[1]:
        raise ArgumentError(
            f"the symbol rate must lie within a factor of {SYMBOLS_PER_CHIP[1]} of the chip rate",
            "symbol_rate_hz",
        )
