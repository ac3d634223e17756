"""The generator's streams in any form, against the formula worked out here in floating point."""

import cocotb
import numpy as np
from axi_rig import CLOCKS, Rig, pack, settings, unpack
from cocotb.triggers import RisingEdge
from cocotbext.axi import AxiResp, AxiStreamFrame

from arraycal.device.registers import GENERATOR

PLAN, WIDTH, FORM = (settings()[name] for name in ("plan", "sample_width", "form"))
TOP, SLOT, BITS = 2 ** (WIDTH - 1), 16 if WIDTH <= 16 else 32, min(WIDTH, 16)
LANES, BEATS, AT_ONCE = FORM.lanes(PLAN), FORM.beats_per_sample(PLAN), FORM.samples_per_clock
CHIPS = np.array([PLAN.chips(element + 1) for element in range(PLAN.elements)]).T
QUICK = {"timeout_time": 500, "timeout_unit": "us"}


async def exchange(rig, traffic):
    """Send `traffic[step, lane, rail]`, and return the samples and marks that come back.

    A step is one packet: a beat, or in a time-shared form all the beats of a sample.
    """
    for step in traffic:
        await rig.source.send(AxiStreamFrame([pack(b, SLOT) for b in step.reshape(BEATS, -1)]))
    packets = [await rig.sink.recv(compact=False) for _ in traffic]
    assert all(len(set(packet.tuser)) == 1 for packet in packets)
    samples = [[unpack(beat, SLOT, 2 * LANES) for beat in packet.tdata] for packet in packets]
    return np.reshape(samples, traffic.shape), [packet.tuser[0] for packet in packets]


@cocotb.test(**QUICK)
@cocotb.parametrize((("clocks", "steps_per_chip"), list(zip(CLOCKS, (1, 2, 4), strict=True))))
async def stalls_lose_no_chip_and_tables_change_together(dut, clocks, steps_per_chip):
    rig = await Rig(dut, GENERATOR, clocks).start()
    rng = np.random.default_rng(steps_per_chip)
    period = PLAN.length * steps_per_chip
    traffic = rng.integers(-TOP, TOP, (3 * period, BEATS * LANES, 2))
    await rig.write("mode", 2)
    await rig.write("chip_step", -(-(2**32) // (steps_per_chip * AT_ONCE)) % 2**32)
    amplitude = level = -TOP // 2 + 3 * 2 ** (WIDTH - BITS)
    if FORM.inject == "level":
        await rig.write("level", level * 2**15 // TOP % 2**16)
    old, new = {}, {}
    for name in FORM.tables:
        # Tables in RAM still hold what the test before left there.
        words = [await rig.read(f"{name}s", element + 1) for element in range(PLAN.elements)]
        old[name] = np.array([unpack(word, 16, 2) for word in words]) @ [1, 1j]
        assert FORM.time_shared or (old[name] == 2**15 - 2 ** (16 - BITS)).all()
    first, first_marks = await exchange(rig, traffic[:5])
    for name in FORM.tables:
        words = rng.integers(-(2 ** (BITS - 1)), 2 ** (BITS - 1), (PLAN.elements, 2)) << 16 - BITS
        for element, (i, q) in enumerate(words, 1):
            await rig.write(f"{name}s", element=element, i=i, q=q)
        for element, word in enumerate(words, 1):
            assert await rig.read(f"{name}s", element) == pack(word, 16)
        new[name] = words @ [1, 1j]
    await rig.write("command", commit=1)
    for name in FORM.tables:
        assert (await rig.master.read(rig.address(f"{name}s"), 4)).resp == AxiResp.SLVERR
    rest, marks = await exchange(rig, traffic[5:])

    step = np.arange(len(traffic))
    chip = step // steps_per_chip % PLAN.length
    in_use = {
        name: np.where((step < period)[:, None], old[name], new[name]).repeat(AT_ONCE, 1) / 2**15
        for name in FORM.tables
    }
    if FORM.inject == "weights":
        amplitude = TOP * in_use["weight"]
    used = PLAN.elements * AT_ONCE
    total = traffic[:, :used] @ [1, 1j] + CHIPS[chip].repeat(AT_ONCE, axis=1) * amplitude
    exact = total * in_use.get("correction", 1)
    exact = np.clip(np.stack([exact.real, exact.imag], axis=-1), -TOP, TOP - 1)
    samples = np.concatenate([first, rest])
    assert np.abs(samples[:, :used] - exact).max() <= 0.75 * FORM.correct
    assert not samples[:, used:].any()
    assert first_marks + marks == list(chip == 0)
    flags = GENERATOR["flags"].unpack(await rig.read("flags"))
    assert flags == {"committed": 1, "overrun": 0, "saturated": 1}


@cocotb.test(**QUICK)
async def it_passes_a_beat_in_every_clock_after_its_latency(dut):
    rig = await Rig(dut, GENERATOR).start(stalling=False)
    # One long packet, which in a time-shared form ends in mid-sample.
    count = 30 * BEATS + 1
    await rig.source.send(AxiStreamFrame([0] * count))
    entered, left, lasts = [], [], []
    for clock in range(count + 30):
        await RisingEdge(dut.aclk)
        entered += [clock] * int(dut.s_axis_tvalid.value and dut.s_axis_tready.value)
        left += [clock] * int(dut.m_axis_tvalid.value)
        if FORM.time_shared and dut.m_axis_tvalid.value:
            lasts.append(int(dut.m_axis_tlast.value))
    assert entered == list(range(entered[0], entered[0] + count))
    assert left == [clock + FORM.axi_latency for clock in entered]
    assert not FORM.time_shared or lasts == ([0] * (BEATS - 1) + [1]) * 30 + [1]
    assert GENERATOR["flags"].unpack(await rig.read("flags"))["overrun"] == (BEATS > 1)


@cocotb.test(**QUICK)
async def features_tell_which_registers_there_are(dut):
    rig = await Rig(dut, GENERATOR).start()
    features = GENERATOR["features"].unpack(await rig.read("features"))
    there = {"level": FORM.inject == "level", "corrections": FORM.correct}
    there["weights"] = not there["level"]
    assert features == {
        "weight_bits": BITS * there["weights"],
        "traffic": 1,
        "level": there["level"],
        "correction_bits": BITS * there["corrections"],
    }
    for name, exists in there.items():
        assert ((await rig.master.read(rig.address(name), 4)).resp == AxiResp.OKAY) == exists
