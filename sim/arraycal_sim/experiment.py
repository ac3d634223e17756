"""What a simulation is asked to do."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from arraycal.arrays import FloatArray
from arraycal.device.rates import Rates
from arraycal.errors import InputError
from arraycal.limits import MAX_TRIALS, check_range
from arraycal_gateware.config import ReceiverConfig
from arraycal_sim.channel.chips import chip_noise_power, draw_amplitudes

MAX_SNR_DB = 200
MAX_SPREAD_DB = 60


@dataclass(frozen=True)
class Experiment:
    """Independent calibrations of one array, whose phases are drawn afresh for each trial.

    Attributes:
        config: The receiver, and with it the plan.
        snr_db: Ev/N0 over all the periods, for an element of the mean power.
        trials: The number of calibrations.
        periods: The periods added in each.
        seed: The same seed gives the same numbers, on any simulator.
        rates: The rates of the IF front end; None feeds chips straight to the correlator.
        gain_spread_db: The range over which the amplitudes are drawn, once for all trials.

    Raises:
        InputError: A value is out of range, or a chip is too short for the receiver at those rates.
    """

    config: ReceiverConfig
    snr_db: float = 30.0
    trials: int = 1
    periods: int = 1
    seed: int = 0
    rates: Rates | None = None
    gain_spread_db: float = 0.0

    def __post_init__(self) -> None:
        check_range("the number of trials", self.trials, 1, MAX_TRIALS)
        check_range("the number of periods", self.periods, 1, self.config.max_periods)
        check_range("the seed", self.seed, 0, 2**128)
        if not abs(self.snr_db) <= MAX_SNR_DB:
            raise InputError(f"the SNR must lie within {MAX_SNR_DB} dB of 0, not at {self.snr_db}")
        if not 0 <= self.gain_spread_db <= MAX_SPREAD_DB:
            raise InputError(f"the gain spread must be from 0 to {MAX_SPREAD_DB} dB")
        if self.rates is not None and self.config.clocks_per_chip > self.rates.samples_per_chip:
            raise InputError(
                f"a chip lasts {self.rates.samples_per_chip:.4g} clocks at these rates, so the "
                f"receiver cannot have {self.config.clocks_per_chip}: lower the clocks per chip"
            )

    @property
    def amplitudes(self) -> FloatArray:
        """The elements' amplitudes, with a mean power of 1."""
        return draw_amplitudes(self.random(0), self.config.plan.elements, self.gain_spread_db)

    @property
    def noise_power(self) -> float:
        """The noise power in each chip."""
        return chip_noise_power(self.snr_db, self.periods * self.config.plan.length)

    @property
    def chips(self) -> int:
        """The chips that each trial lasts."""
        return self.config.capture_samples(self.periods)

    def random(self, stream: int) -> np.random.Generator:
        """The seed's independent stream of random numbers that is numbered `stream`."""
        return np.random.default_rng([self.seed, stream])

    def batches(self, cost: int, budget: int = 2**18) -> Iterator[int]:
        """The trials in each batch, such that `cost` for each adds up to about `budget`."""
        size = max(1, budget // cost)
        return (min(size, self.trials - done) for done in range(0, self.trials, size))
