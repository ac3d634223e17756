"""From a link budget to SNR (the paper's equation 32), and from a wanted accuracy to time."""

import math
from bisect import bisect_left
from typing import Any

import numpy as np

from arraycal.codes.plan import Plan
from arraycal.errors import InputError, NoResultError
from arraycal.limits import MAX_PERIODS
from arraycal.theory.accuracy import MAX_SNR_DB, predict

BOLTZMANN_DBW_PER_K_HZ = 10 * math.log10(1.380649e-23)
_SPEED_OF_LIGHT_M_PER_S = 299_792_458.0
_SNR_STEPS_PER_DB = 100


def free_space_loss_db(range_m: float, carrier_hz: float) -> float:
    """The path loss between isotropic antennas, `(4 pi range / wavelength)^2`.

    Args:
        range_m: The distance from the array to the probe.
        carrier_hz: The frequency on the air.

    Returns:
        The loss in dB, as a positive number.

    Raises:
        InputError: A value is not positive, or the range is under one wavelength.
    """
    _check_positive(range=range_m, carrier=carrier_hz)
    wavelengths = range_m * carrier_hz / _SPEED_OF_LIGHT_M_PER_S
    if wavelengths < 1:
        raise InputError(
            "the range is under one wavelength, where free-space loss does not apply: "
            "give the range in metres and the carrier in hertz"
        )
    return 20 * math.log10(4 * math.pi * wavelengths)


def carrier_to_noise_dbhz(eirp_dbw: float, path_loss_db: float, g_over_t_dbk: float) -> float:
    """The carrier-to-noise density ratio, C/N0, with which the probe receives one element.

    Args:
        eirp_dbw: That one element's effective isotropic radiated power toward the probe.
        path_loss_db: All losses on the way, as a positive number.
        g_over_t_dbk: The probe's antenna gain over its noise temperature, G/T, in dB/K.

    Returns:
        C/N0 in dB-Hz.
    """
    return eirp_dbw - path_loss_db + g_over_t_dbk - BOLTZMANN_DBW_PER_K_HZ


def link_snr_db(plan: Plan, cn0_dbhz: float, chip_rate_hz: float, periods: int = 1) -> float:
    """The signal-to-noise ratio of one element at the correlator's output, Ev/N0.

    Args:
        plan: The codes, of which only the length matters.
        cn0_dbhz: That element's C/N0, as from `carrier_to_noise_dbhz`.
        chip_rate_hz: The chips sent in a second.
        periods: The periods that are added.

    Returns:
        Ev/N0 in dB, over all the periods together.

    Raises:
        InputError: The chip rate or the number of periods is not positive.
    """
    _check_positive(chip_rate=chip_rate_hz, number_of_periods=periods)
    return cn0_dbhz + 10 * math.log10(periods * plan.length / chip_rate_hz)


def required_snr_db(
    plan: Plan,
    *,
    gain_rmse_db: float | None = None,
    phase_rmse_deg: float | None = None,
    **conditions: Any,
) -> float:
    """The least Ev/N0 that gives the wanted accuracy. Give either RMSE, or both.

    Args:
        plan: The codes that the elements send.
        gain_rmse_db: The largest gain error to allow.
        phase_rmse_deg: The largest phase error to allow.
        **conditions: The keywords of `predict`.

    Returns:
        Ev/N0 in dB over all the periods together, to 0.01 dB.

    Raises:
        InputError: No accuracy is given, or an argument is out of range.
        NoResultError: No SNR that theory covers is enough.
    """
    target = _Target(plan, gain_rmse_db, phase_rmse_deg, conditions)
    steps = range(round(MAX_SNR_DB * _SNR_STEPS_PER_DB) + 1)
    step = bisect_left(steps, True, key=lambda step: target.met(step / _SNR_STEPS_PER_DB))
    if step == len(steps):
        raise NoResultError(f"that accuracy needs over {MAX_SNR_DB:g} dB of SNR: ask for less")
    return step / _SNR_STEPS_PER_DB


def required_periods(
    plan: Plan,
    period_snr_db: float,
    *,
    gain_rmse_db: float | None = None,
    phase_rmse_deg: float | None = None,
    max_periods: int = MAX_PERIODS,
    **conditions: Any,
) -> int:
    """The fewest periods that give the wanted accuracy. Give either RMSE, or both.

    Args:
        plan: The codes that the elements send.
        period_snr_db: The Ev/N0 of a single period.
        gain_rmse_db: The largest gain error to allow.
        phase_rmse_deg: The largest phase error to allow.
        max_periods: The most that can be added. The default is a board's limit; the software
            receiver has none.
        **conditions: The keywords of `predict`, but for `periods`.

    Returns:
        The number of periods. They last `periods * L / chip rate`.

    Raises:
        InputError: No accuracy is given, or an argument is out of range.
        NoResultError: `max_periods` are not enough.
    """
    target = _Target(plan, gain_rmse_db, phase_rmse_deg, conditions)

    def met(periods: int) -> bool:
        return target.met(
            min(period_snr_db + 10 * math.log10(periods), MAX_SNR_DB),
            periods=min(periods, MAX_PERIODS),
        )

    periods = 1 + bisect_left(range(1, max_periods + 1), True, key=met)
    if periods > max_periods:
        needed_db = required_snr_db(
            plan,
            gain_rmse_db=gain_rmse_db,
            phase_rmse_deg=phase_rmse_deg,
            periods=MAX_PERIODS,
            **conditions,
        )
        short_db = needed_db - period_snr_db - 10 * math.log10(max_periods)
        raise NoResultError(
            f"{max_periods:,} periods, the most that a capture adds, fall {short_db:.1f} dB short "
            "of that accuracy: use a longer code, a lower chip rate or more power"
        )
    return periods


class _Target:
    """A wanted accuracy, and the test of whether an SNR gives it."""

    def __init__(
        self, plan: Plan, gain_db: float | None, phase_deg: float | None, conditions: dict[str, Any]
    ) -> None:
        if gain_db is None and phase_deg is None:
            raise InputError("no accuracy is asked for: give a gain RMSE, a phase RMSE or both")
        if plan.elements < 2:
            raise InputError("an RMSE needs at least two elements: one is the reference")
        self._gain_db = math.inf if gain_db is None else gain_db
        self._phase_deg = math.inf if phase_deg is None else phase_deg
        if not (self._gain_db > 0 and self._phase_deg > 0):
            raise InputError("a wanted RMSE must be above zero")
        self._plan, self._conditions = plan, conditions
        self._dead = np.isnan(predict(plan, MAX_SNR_DB, **conditions).element_gain_rmse_db)

    def met(self, snr_db: float, **more: Any) -> bool:
        result = predict(self._plan, snr_db, **self._conditions, **more)
        # An element lost in the noise drops out of the mean, which must not count as progress.
        return (
            np.array_equal(np.isnan(result.element_gain_rmse_db), self._dead)
            and result.gain_rmse_db <= self._gain_db
            and result.phase_rmse_deg <= self._phase_deg
        )


def _check_positive(**values: float) -> None:
    for name, value in values.items():
        if not 0 < value < math.inf:
            raise InputError(f"the {name.replace('_', ' ')} must be above zero, not {value!r}")
