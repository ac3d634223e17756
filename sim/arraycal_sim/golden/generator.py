"""The generator's outputs on every clock: `correction * (traffic + amplitude * chip)`."""

from functools import partial

import numpy as np

from arraycal.arrays import BoolArray, IntArray
from arraycal.codes.plan import Plan
from arraycal_gateware.generator.arithmetic import Mode
from arraycal_gateware.generator.form import GUARD_BITS, GeneratorForm
from arraycal_sim.golden.expectation import Expectation, Expected, Model, Signals, pulses, stream


def generator_model(plan: Plan, width: int | None, form: GeneratorForm) -> Model:
    """The model of the module that `generator_design` makes from the same arguments."""
    if width is None:
        return partial(chip_outputs, plan)
    if form.time_shared:
        return TimeSharedModel(plan, width, form)
    return partial(sample_outputs, plan, width, form)


def chip_outputs(plan: Plan, inputs: Signals, cycles: int) -> Expected:
    """`chips` and `mark`: after k strobes, chip k of every element's code."""
    chip = _chip_numbers(plan, inputs)
    return {"chips": Expectation(_codes(plan)[chip]), "mark": Expectation(chip == 0)}


def sample_outputs(
    plan: Plan, width: int, form: GeneratorForm, inputs: Signals, cycles: int
) -> Expected:
    """Those, and the samples of a generator that takes every element in every clock."""
    expected = chip_outputs(plan, inputs, cycles)
    count = form.samples_per_clock
    tables = {
        name: _pairs(inputs, name, plan.elements).repeat(count, axis=2) for name in form.tables
    }
    samples, limited = _send(
        width,
        inputs["mode"],
        expected["chips"].values.repeat(count, axis=1),
        _pairs(inputs, "traffic", form.lanes(plan)),
        inputs.get("level"),
        **tables,
    )
    return expected | _leaving(samples, limited, np.arange(cycles) + form.latency, cycles)


class TimeSharedModel:
    """The model of a generator whose elements take turns.

    Its tables outlast a reset, so each call goes on from the writes of the one before.
    """

    def __init__(self, plan: Plan, width: int, form: GeneratorForm) -> None:
        self.plan, self.width, self.form = plan, width, form
        self._rows, self._lanes = form.beats_per_sample(plan), form.elements_per_clock(plan)
        one = np.array([2 ** (width - 1) - 1, 0])[:, None, None]
        self._tables = {name: np.tile(one, (self._rows, self._lanes)) for name in form.tables}

    def __call__(self, inputs: Signals, cycles: int) -> Expected:
        """Every output, for the `inputs` of `cycles` clocks after a reset."""
        plan, lanes = self.plan, self._lanes
        at = np.flatnonzero(inputs["traffic_valid"])
        beat, told_last = np.arange(len(at)), inputs["traffic_last"][at] != 0
        restarts = np.maximum.accumulate(np.r_[0, (beat + 1) * told_last])[:-1]
        row = (beat - restarts) % self._rows
        chip = _chip_numbers(plan, inputs)[at[beat - row]]
        element = row[:, None] * lanes + np.arange(lanes)
        samples, limited = _send(
            self.width,
            inputs["mode"][at],
            _codes(plan)[chip[:, None], element % plan.elements],
            _pairs(inputs, "traffic", lanes)[:, at],
            inputs["level"][at] if "level" in inputs else None,
            **{name: self._read(name, inputs, at, row) for name in self._tables},
        )
        exists = element < plan.elements
        leaves = at + self.form.latency
        last = told_last | (row == self._rows - 1)
        flags = stream("sample", leaves, cycles, last=last, mark=chip == 0)
        return flags | _leaving(samples * exists, limited & exists, leaves, cycles)

    def _read(self, name: str, inputs: Signals, at: IntArray, rows: IntArray) -> IntArray:
        """For the beats on clocks `at`: what was last written to their `rows` before then."""
        table, given = self._tables[name], _pairs(inputs, name, self._lanes)
        words = table[:, rows]
        for clock in np.flatnonzero(inputs[f"{name}_write"]):
            if (row := inputs[f"{name}_address"][clock]) < self._rows:
                table[:, row] = given[:, clock]
                words[:, (rows == row) & (at > clock)] = given[:, clock, None]
        return words


def _chip_numbers(plan: Plan, inputs: Signals) -> IntArray:
    return (np.cumsum(inputs["strobe"], dtype=np.int64) - inputs["strobe"]) % plan.length


def _codes(plan: Plan) -> IntArray:
    return np.stack([plan.bits(element + 1) for element in range(plan.elements)], axis=1)


def _pairs(inputs: Signals, name: str, lanes: int) -> IntArray:
    """The ports `name_i` and `name_q`, as (2, clocks, lanes)."""
    ports = (inputs[f"{name}_{rail}"] for rail in "iq")
    columns = [np.broadcast_to(port.reshape(len(port), -1), (len(port), lanes)) for port in ports]
    return np.array(columns, dtype=np.int64)


def _send(
    width: int,
    mode: IntArray,
    bits: IntArray,
    traffic: IntArray,
    level: IntArray | None,
    weight: IntArray | None = None,
    correction: IntArray | None = None,
) -> tuple[IntArray, BoolArray]:
    """The samples (2, clocks, lanes), and which lanes were limited. Takes `level` or `weight`."""
    amplitude = weight if level is None else np.outer([1, 0], level)[..., None]
    replacing, adding = (mode[:, None] == Mode(each).value for each in (Mode.REPLACE, Mode.ADD))
    signs = 1 - 2 * bits.astype(np.int64)
    total = ~replacing * traffic + (replacing | adding) * signs * amplitude
    if correction is not None:
        # Each product is cut short just below the output's last bit, and the sum is rounded.
        guard = min(GUARD_BITS, width - 1)
        (ii, iq), (qi, qq) = total[:, None] * correction // 2 ** (width - 1 - guard)
        total = (np.stack([ii - qq, iq + qi]) + 2**guard // 2) // 2**guard
    samples = np.clip(total, -(2 ** (width - 1)), 2 ** (width - 1) - 1)
    return samples, (samples != total).any(axis=0)


def _leaving(samples: IntArray, limited: BoolArray, at: IntArray, cycles: int) -> Expected:
    """`samples` on the clocks `at`, and zero on all others."""
    shown = np.zeros((2, cycles, samples.shape[2]), dtype=np.int64)
    shown[:, at[at < cycles]] = samples[:, at < cycles]
    return {
        "sample_i": Expectation(shown[0]),
        "sample_q": Expectation(shown[1]),
        "saturated": pulses(at[limited.any(axis=1)], cycles),
    }
