"""A board's generator: the time-shared one, which scans every element once in each chip."""

import numpy as np
import pytest

from arraycal import Plan, Rates
from arraycal.device.registers import GENERATOR
from arraycal_gateware.instrument.config import InstrumentConfig
from arraycal_gateware.instrument.generator import ScanningGenerator, rows

CLOCKS = 16


@pytest.mark.parametrize(
    "plan", [Plan(7, offsets=[0, 1, 5]), Plan(31, 19), Plan(8, 5, scheme="walsh")], ids=str
)
def test_scans_lead_the_chips_by_one_and_change_together(on_bus, plan):
    config = InstrumentConfig(plan, Rates(32e6, 8e6, 32e6 / CLOCKS))
    generator = ScanningGenerator(config)
    weights = np.random.default_rng(0).integers(-2048, 2048, (plan.elements, 2))
    weights[0] = -2048
    pins, scans = [], []

    async def watch(context):
        signals = generator.chip, generator.mark, generator.scan.valid, generator.scan.payload
        async for _, _, chip, mark, valid, beat in context.tick().sample(*signals):
            if valid:
                scans.append((len(pins), beat.row, [(s.i, s.q) for s in beat.samples]))
            pins.append((chip, mark))

    async def bench(context, bus):
        for index, (i, q) in enumerate(16 * weights):
            await bus.write("weights", index=index, i=i, q=q)
        await bus.write("command", commit=1)
        await context.tick().repeat(3 * plan.length * CLOCKS)
        assert await bus.fields("flags") == {"committed": 1, "overrun": 0, "saturated": 0}
        assert await bus.read("weights", 1) == GENERATOR["weights"].pack(
            i=16 * weights[1, 0], q=16 * weights[1, 1]
        )

    on_bus(generator, GENERATOR, bench, watch)
    count = len(scans) // rows(config)
    clocks, seen_rows, beats = zip(*scans[: count * rows(config)], strict=True)
    assert seen_rows == (*range(rows(config)),) * count
    # Scan n begins with chip n + 1 on the pins, and is for chip n + 2.
    chip = np.arange(1, count + 1) % plan.length
    starts = np.array(clocks[:: rows(config)]) - generator.latency
    shown = np.stack([plan.bits()[chip], chip == 0], axis=1)
    assert np.array_equal(np.array(pins)[starts], shown)
    assert np.array_equal(np.array(pins)[starts[1:] - 1], shown[:-1])

    following = (chip + 1) % plan.length
    codes = np.array([plan.chips(v + 1) for v in range(plan.elements)]).T[following]
    samples = np.reshape(beats, (count, -1, 2))
    assert not samples[:, plan.elements :].any()
    used = samples[:, : plan.elements] * codes[..., None]
    change = np.flatnonzero((used != [2047, 0]).any(axis=(1, 2)))[0]
    assert following[change] == 0 and (used[change:] == weights).all()
