import itertools

import numpy as np
import pytest

from arraycal import InputError, Plan
from arraycal.device.rates import Rates
from arraycal.device.registers import RECEIVER
from arraycal_gateware.config import ReceiverConfig
from arraycal_gateware.control.receiver import ControlledReceiver

PLAN = Plan(7, offsets=[0, 2])


def counting_periods(core, mark_every=7):
    """Element 2 sends the period's number as I, and its negative as Q."""

    async def source(context):
        context.set(core.chips.valid, 1)
        for k in itertools.count():
            value = int(PLAN.chips(2)[k % 7]) * (k // 7)
            context.set(core.chips.payload, {"i": value, "q": -value, "mark": k % mark_every == 0})
            await context.tick()

    return source


async def take_peaks(bus, count):
    words = []
    for _ in range(2 * count):
        for _ in range(40):
            if (await bus.fields("status"))["ready"]:
                break
        words.append(await bus.read("peak"))
    return np.array(words, dtype=np.uint32).view(np.int32).reshape(-1, 2)


@pytest.mark.parametrize("periods", [1, 3])
def test_a_pair_is_two_captures_with_no_gap_and_no_third(on_bus, periods):
    core = ControlledReceiver(ReceiverConfig(PLAN, max_periods=3, peak_registers=True))

    async def bench(context, bus):
        await bus.write("periods", periods)
        await bus.write("control", all_lags=1)
        for lead in range(7):
            await context.tick().repeat(lead + 1)
            assert await bus.write("command", start_pair=1)
            assert not await bus.write("command", start=1)
            first, second = (await take_peaks(bus, 14)).reshape(2, 7, 2)
            assert list(second[2] - first[2]) == [7 * periods**2, -7 * periods**2]
            await context.tick().repeat(2)
            assert await bus.read("status") == 0
            assert await bus.read("peak") is None
        assert await bus.read("flags") == RECEIVER["flags"].pack(done=1)

    on_bus(core, RECEIVER, bench, counting_periods(core))


@pytest.mark.parametrize("engine", ["folded", "streaming"])
def test_start_gives_one_capture_on_the_stream(on_bus, engine):
    core = ControlledReceiver(ReceiverConfig(PLAN, engine=engine))
    lasts = []

    async def sink(context):
        context.set(core.peaks.ready, 1)
        async for _, _, valid, last in context.tick().sample(
            core.peaks.valid, core.peaks.payload.last
        ):
            lasts.extend([last] * valid)

    async def bench(context, bus):
        features = await bus.fields("features")
        assert features["sliding"] == features["self_start"] == (engine == "streaming")
        assert (features["peak"], features["front_end"], features["max_periods"]) == (0, 0, 16)
        assert await bus.read("frequency") is None
        await bus.write("command", start=1)
        await context.tick().repeat(200)
        assert lasts == [0, 1]
        await bus.write("control", continuous=1)
        await context.tick().repeat(200)
        assert len(lasts) > 4
        assert (await bus.fields("flags"))["skipped"]

    on_bus(core, RECEIVER, bench, counting_periods(core), sink)


def test_a_slipped_mark_is_flagged_and_an_abort_drops_the_capture(on_bus):
    core = ControlledReceiver(ReceiverConfig(PLAN, peak_registers=True))

    async def bench(context, bus):
        for periods in (0, 17, 33):
            assert not await bus.write("periods", periods)
        await bus.write("command", start=1)
        await context.tick().repeat(100)
        assert await bus.read("peak") is not None
        assert context.get(core.alarm)
        await bus.write("command", abort=1)
        await context.tick()
        assert await bus.read("status") == 0
        assert await bus.read("flags") == RECEIVER["flags"].pack(overrun=1)
        await bus.write("flags", overrun=1)
        assert await bus.read("flags") == 0

    on_bus(core, RECEIVER, bench, counting_periods(core, mark_every=5))


def test_clipping_sticks_until_it_is_cleared(on_bus):
    rates = Rates(16e6, 4e6, 1e6)
    core = ControlledReceiver(ReceiverConfig(PLAN), rates)

    async def bench(context, bus):
        context.set(core.adc.valid, 1)
        assert await bus.read("frequency") == await bus.read("built_frequency") == 2**30
        for count in (2, 3):
            context.set(core.adc.payload.sample, -2048)
            await context.tick().repeat(count)
            context.set(core.adc.payload.sample, 0)
            await context.tick().repeat(40)
            assert await bus.read("flags") == RECEIVER["flags"].pack(clipped=1)
            assert await bus.read("clip_count") == count
            await bus.write("flags", clipped=1)
            assert await bus.read("flags") == await bus.read("clip_count") == 0

    on_bus(core, RECEIVER, bench)


@pytest.mark.filterwarnings("ignore::amaranth.hdl.UnusedElaboratable")
def test_peaks_too_wide_for_the_register_are_refused():
    with pytest.raises(InputError, match="fewer periods"):
        ControlledReceiver(ReceiverConfig(Plan(511, 2), max_periods=4096, peak_registers=True))
