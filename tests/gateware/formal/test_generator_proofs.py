import pytest

from arraycal import Plan
from arraycal_gateware.codes import next_state
from arraycal_gateware.export import to_verilog
from arraycal_gateware.generator import chips

PLANS = {
    "delay line and sparse offsets": Plan(
        31, offsets=[0, 1, 4, 8, 19, 20, 30], taps=[2], state="01001"
    ),
    "short delay line and sparse offsets": Plan(15, offsets=[0, 1, 4, 11], taps=[1], state="0100"),
    "full period": Plan(15, 15),
    "walsh": Plan(16, offsets=[0, 3, 10, 15], scheme="walsh"),
}


@pytest.fixture
def watch(checker):
    def make(plan, built=None):
        design = to_verilog(chips.ChipGenerator(built or plan), "dut").verilog
        settle = plan.length + plan.order
        return checker("generator_monitor.sv", design, plan, {"SETTLE": settle})

    return make


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (PLANS[name].order > 4)) for name in PLANS],
)
def test_sends_the_planned_codes_from_any_state_for_ever(watch, name):
    assert watch(PLANS[name]).broken_ever() == set()


def test_the_monitor_locks(watch):
    assert watch(Plan(7, 3)).unreached_within(20) == set()


def test_a_wrong_delay_is_found(watch):
    check = watch(Plan(7, offsets=[0, 1, 3]), Plan(7, offsets=[0, 1, 4]))
    assert check.broken_ever() == check.traced_within(8) == {"planned_delays"}


def test_a_register_that_can_stick_at_zero_is_found(watch, monkeypatch):
    def plain_register(m, plan, strobe, chip):
        state = chips.Signal(plan.order, init=int(plan.family.transform_addresses()[0][chip]))
        with m.If(strobe):
            m.d.sync += state.eq(next_state(plan, state))
        return state

    monkeypatch.setattr(chips, "protected_register", plain_register)
    assert watch(Plan(7, 3)).broken_ever() == {"cannot_lock_up"}
