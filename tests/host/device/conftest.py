from types import MappingProxyType

import numpy as np
import pytest

from arraycal.codes.hadamard import correlate_all, superpose
from arraycal.device.driver import CHIP_LIMIT, Burst, FrontEndTuning
from arraycal.device.registers import RECEIVER


class FloatBoard:
    """A `Device` with no hold loop as acquisition sees it, at chip rate in floating point."""

    max_periods = 16
    sample_rate_hz = 40e6
    chip_rate_hz = 99_873.0
    usb_delay_s = 0.2
    features = MappingProxyType(RECEIVER["features"].unpack(0))

    def __init__(self, plan, gains, snr_db, *, seed=0, delay=0.0, cycles=0.0, ppm=0.0, **others):
        """`snr_db` is for four periods. `others`: `sent` plan, pulse `tail`, `tone`, `clipped`."""
        self.plan, self.others = plan, others
        self.period_s = plan.length / self.chip_rate_hz
        wave = superpose(others.get("sent", plan), np.asarray(gains, dtype=complex))
        self.wave = wave + others.get("tail", 0) * (np.roll(wave, 1) + np.roll(wave, -1))
        self.deviation = np.sqrt(4 * plan.length / 10 ** (snr_db / 10))
        self.level = 2**22 / np.sqrt(plan.elements + self.deviation**2)
        self.delay, self.offset_hz, self.ppm = delay, cycles / self.period_s, ppm
        self.random = np.random.default_rng(seed)
        self.tuning, self.time_s = FrontEndTuning(0), 0.0

    def now_s(self):
        return self.time_s

    def tuning_steps(self, tuning):
        self.tuning = tuning
        return []

    def capture(self, periods, *, pair, before):
        plan, tuning, started_s = self.plan, self.tuning, self.time_s
        chips = np.arange((1 + pair) * periods * plan.length)
        slip = (tuning.clock_ppm - self.ppm) / 1e6
        waited = self.random.uniform(0, plan.length)
        whole, part = np.divmod(self.delay + slip * (chips + waited) - tuning.delay_chips, 1)
        index = chips - whole.astype(int)
        signal = (1 - part) * self.wave[index % plan.length]
        signal += part * self.wave[(index - 1) % plan.length] + self.others.get("tone", 0)
        turns = (self.offset_hz - tuning.offset_hz) / self.chip_rate_hz
        signal *= np.sinc(turns) * np.exp(2j * np.pi * (turns * chips + self.random.random()))
        noise = self.random.normal(size=(2, len(chips))) * self.deviation / np.sqrt(2)
        rails = np.rint(
            (noise + np.array([signal.real, signal.imag])) * self.level / 2**tuning.shift
        )
        i, q = np.clip(rails, -CHIP_LIMIT, CHIP_LIMIT)
        folded = (i + 1j * q).reshape(1 + pair, periods, -1).sum(axis=1)
        elapsed_s = len(chips) / self.chip_rate_hz + self.usb_delay_s * (1 + pair)
        self.time_s += elapsed_s
        self.delay += slip * elapsed_s * self.chip_rate_hz
        saturated = bool(np.abs(rails).max() > CHIP_LIMIT)
        return Burst(
            correlate_all(plan, folded), started_s, self.others.get("clipped", 0), saturated
        )


@pytest.fixture
def float_board():
    return FloatBoard
