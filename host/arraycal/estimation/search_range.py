"""How far from its nominal frequency a carrier is sought, by recordings and boards alike."""

from arraycal.codes.plan import Plan

# An ordinary crystal is off by up to 30 ppm, which is 50 kHz at the top of an RTL-SDR's range.
CRYSTAL_ERROR = 30e-6
LEAST_SEARCH_HZ = 50e3
NEAR_CYCLES = 16
"""Radios that share a reference, or are well trimmed, lie within this many cycles a period."""


def near_search_hz(plan: Plan, chip_rate_hz: float) -> float:
    """What is searched first: 16 cycles a period, but at most a quarter of the chip rate."""
    return chip_rate_hz * min(NEAR_CYCLES / plan.length, 0.25)


def default_search_hz(plan: Plan, chip_rate_hz: float, carrier_hz: float | None = None) -> float:
    """As far as a crystal can be off, at `carrier_hz` on the air if that is known."""
    crystal_hz = CRYSTAL_ERROR * (carrier_hz or 0.0)
    return max(LEAST_SEARCH_HZ, crystal_hz, near_search_hz(plan, chip_rate_hz))
