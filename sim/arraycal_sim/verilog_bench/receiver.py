"""What a receiver's test bench does, with plain ports or on AXI."""

from collections.abc import Iterator

import numpy as np

from arraycal.device.rates import HOLD_GAINS, Rates
from arraycal.device.registers import RECEIVER
from arraycal_gateware.config import ReceiverConfig
from arraycal_sim.golden.expectation import Expectation, Expected
from arraycal_sim.verilog_bench.lite import RegisterScript
from arraycal_sim.verilog_bench.scenes import Inputs, Scene, SceneMaker
from arraycal_sim.verilog_bench.script import Script, check_clocks

BRIEF_CLOCKS = 40_000
"""Any part but the first is added only if the bench stays this short."""

HOLD_CLOCKS = 100_000
"""The hold loop's part may be this long, since no other tests the loop."""

MAX_READ_PEAKS = 1024
"""On AXI each peak takes several commands, so only this many of a capture are read."""


def add_plain(script: Script, config: ReceiverConfig, rates: Rates | None) -> None:
    """Every part for a receiver with plain ports."""
    stage = SceneMaker(config, rates)
    for scene in _affordable(script, stage, stage.scenes()):
        cycles, inputs = stage.clocks(scene), stage.inputs(scene, as_built=True)
        script.part(scene.title)
        script.reset(rst=1)
        script.play(inputs, stage.expected(inputs, cycles), cycles)


def add_axi(script: Script, config: ReceiverConfig, rates: Rates | None) -> None:
    """Every part for a receiver on AXI. Each starts one capture, and then collects its peaks."""
    stage, registers = SceneMaker(config, rates), RegisterScript(script, RECEIVER)
    registers.check_identity(config.plan)
    if rates is not None:
        registers.read("frequency", rates.frequency_word)
        registers.read("chip_step", rates.chip_step)
    scenes = [scene for scene in stage.scenes() if not scene.slow_reader]
    for scene in _affordable(script, stage, scenes):
        cycles = stage.clocks(scene)
        inputs = stage.inputs(scene) | {"peaks_ready": 1, "clear": 0}
        expected = stage.expected(inputs, cycles)
        if not expected["peaks_last"].values.any():
            # Chips of two or three bits can be too coarse to start a capture with no mark.
            continue
        script.part(scene.title)
        registers.reset()
        _set_up(registers, inputs)
        registers.write("command", start=1)
        _send(script, inputs, cycles)
        all_lags = inputs.get("all_lags")
        lags = np.arange(config.plan.length) if all_lags else np.array(config.plan.offsets)
        if config.peak_registers:
            _read_peaks(script, registers, expected, lags)
        else:
            _take_peaks(script, expected, len(lags), held=bool(inputs.get("hold")))
        _read_state(registers, inputs, expected, done=len(lags) <= MAX_READ_PEAKS)


def _affordable(script: Script, stage: SceneMaker, scenes: list[Scene]) -> Iterator[Scene]:
    """The first of `scenes`, and each other that there is time for."""
    check_clocks(stage.clocks(scenes[0]))
    spent = 0
    for scene in scenes:
        clocks, holds = stage.clocks(scene), scene.switch == "hold"
        if scene is scenes[0] or (
            clocks <= HOLD_CLOCKS if holds else spent + clocks <= BRIEF_CLOCKS
        ):
            spent += 0 if holds else clocks
            yield scene
        else:
            script.left_out.append(scene.title)


def _set_up(registers: RegisterScript, inputs: Inputs) -> None:
    """Write what the plain receiver takes on ports."""
    switches = {name: inputs[name] for name in ("all_lags", "self_start") if name in inputs}
    registers.write("control", **switches)
    for name in ("periods", "threshold", "frequency", "chip_step", "shift"):
        if name in inputs:
            registers.write(name, inputs[name])
    if "code_delay" in inputs:
        registers.write("delay", chip_phase=inputs["chip_phase"], code_delay=inputs["code_delay"])
    if "hold" in inputs:
        gains = {name: inputs[f"hold_gains_{name}"] for name in HOLD_GAINS}
        registers.write("hold", enable=inputs["hold"], **gains)


def _send(script: Script, inputs: Inputs, cycles: int) -> None:
    stream, flag = ("chips", "mark") if "chips_valid" in inputs else ("adc", "sync")
    rails = [key for name in ("sample", "i", "q") if (key := f"{stream}_{name}") in inputs]
    valid = inputs[f"{stream}_valid"]
    beats = {
        "s_axis_tdata": np.stack([inputs[rail] for rail in rails], axis=1),
        "s_axis_tvalid": valid,
        "s_axis_tuser": inputs[f"{stream}_{flag}"],
    }
    offered = np.flatnonzero(valid)
    script.play(beats, {"s_axis_tready": Expectation(valid[offered], offered)}, cycles)


def _take_peaks(script: Script, expected: Expected, count: int, held: bool) -> None:
    i, q, fault = (expected[f"peaks_{name}"].values for name in ("i", "q", "fault"))
    script.set(m_axis_tready=1)
    for peak in range(min(count, MAX_READ_PEAKS)):
        last = peak == count - 1
        script.wait("m_axis_tvalid")
        script.set(m_axis_tdata=[i[peak], q[peak]], m_axis_tlast=last)
        if last:
            script.set(m_axis_tuser=fault[peak] or (held and expected["lock_lost"].values[0]))
        script.run(1)
        script.set(m_axis_tdata=None, m_axis_tlast=None, m_axis_tuser=None)
    if count <= MAX_READ_PEAKS:
        script.set(m_axis_tvalid=0)


def _read_peaks(
    script: Script, registers: RegisterScript, expected: Expected, lags: np.ndarray
) -> None:
    for peak, gap in enumerate(np.diff(lags[:MAX_READ_PEAKS], prepend=0).tolist()):
        # A read that finds no peak is refused, and the engine spends a clock on each unused lag.
        if gap > 1:
            script.run(gap)
        for rail in "iq":
            registers.read("peak", int(expected[f"peaks_{rail}"].values[peak]))


def _read_state(registers: RegisterScript, inputs: Inputs, expected: Expected, done: bool) -> None:
    final = {name: int(each.values[-1]) for name, each in expected.items() if each.cycles is None}
    for name in (register.name for register in RECEIVER.registers if register.name in final):
        registers.read(name, final[name])
    registers.read("status", busy=not done, ready=not done, locked=final.get("hold_locked", 0))
    registers.read(
        "flags",
        done=done,
        overrun=expected["peaks_fault"].values[0],
        clipped=final.get("clip_count", 0) > 0,
        saturated=final.get("saturation_count", 0) > 0,
        unlocked=inputs.get("hold", 0),
    )
