import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import hadamard
from scipy.signal import max_len_seq

from arraycal import InputError, Plan


@pytest.mark.parametrize("order", range(3, 17))
def test_default_sequences_are_scipys(order):
    assert np.array_equal(Plan(2**order - 1, 1).bits(), max_len_seq(order)[0])


@given(st.integers(3, 9), st.data())
def test_any_taps_and_state_are_scipys_or_are_refused(order, data):
    taps = data.draw(st.lists(st.integers(1, order - 1), min_size=1, max_size=4))
    state = [int(bit) for bit in f"{data.draw(st.integers(1, 2**order - 1)):0{order}b}"]
    bits = max_len_seq(order, state=state, taps=taps)[0]
    chips = 1 - 2 * bits.astype(int)
    two_valued = all(chips @ np.roll(chips, lag) == -1 for lag in range(1, len(chips)))
    if two_valued:
        assert np.array_equal(Plan(len(bits), 1, taps=taps, state=state).bits(), bits)
    else:
        with pytest.raises(InputError, match="not primitive"):
            Plan(len(bits), 1, taps=taps, state=state)


def test_an_offset_is_a_delay():
    plan = Plan(31, offsets=[0, 5])
    assert np.array_equal(plan.chips(2)[5:], plan.chips(1)[:-5])


def test_walsh_codes_are_hadamard_rows():
    plan = Plan(16, offsets=[1, 6, 15], scheme="walsh")
    assert np.array_equal([plan.chips(v) for v in (1, 2, 3)], hadamard(16)[[1, 6, 15]])


def test_plans_are_values():
    plan = Plan(63, 4, stride=3, state=[1, 0, 0, 1, 0, 1])
    assert plan == Plan(63, offsets=np.array([0, 3, 6, 9]), taps=[5], state="100101")
    assert {plan: 1}[Plan(**plan.to_dict())] == 1
    assert (plan.stride, plan.order, Plan(63, offsets=[0, 1, 3]).stride) == (3, 6, None)
    assert "first chips -++-+-" in plan.describe()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"length": 100, "elements": 4}, "use 63 or 127"),
        ({"length": 3, "elements": 1}, "from 7 to 65,535"),
        ({"length": 2**17 - 1, "elements": 1}, "from 7 to 65,535"),
        ({"length": 63, "elements": 4, "scheme": "walsh"}, "use 32 or 64"),
        ({"length": 64, "elements": 4, "scheme": "walsh", "taps": [5]}, "no taps"),
        ({"length": 63, "elements": 4, "scheme": "gold"}, "csms or walsh"),
        ({"length": 63, "elements": 64}, "V > L"),
        ({"length": 63, "elements": 0}, "number of elements"),
        ({"length": 63}, "number of elements"),
        ({"length": 63, "elements": 20, "stride": 4}, "stride of at most 3"),
        ({"length": 63, "offsets": [0, 4, 4]}, "4 is repeated"),
        ({"length": 63, "offsets": [0, 9, 4]}, "must rise"),
        ({"length": 63, "offsets": [2, 9]}, "first offset must be 0"),
        ({"length": 63, "offsets": [0, 63]}, "from 0 to 62"),
        ({"length": 63, "offsets": [0, 1.5]}, "whole number"),
        ({"length": 63, "offsets": []}, "empty"),
        ({"length": 63, "offsets": [0, 1], "elements": 3}, "do not match"),
        ({"length": 63, "offsets": [0, 1], "stride": 1}, "not both"),
        ({"length": 63, "elements": 4, "taps": [3]}, "not primitive"),
        ({"length": 63, "elements": 4, "taps": [6]}, "from 1 to 5"),
        ({"length": 63, "elements": 4, "state": "000000"}, "all zeros"),
        ({"length": 63, "elements": 4, "state": "101"}, "must be 6 bits"),
    ],
)
def test_bad_plans_name_the_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        Plan(**options)


def test_unsorted_offsets_warn_that_sorting_renumbers():
    with pytest.raises(InputError, match="Sorting renumbers the elements"):
        Plan(63, offsets=[0, 9, 4])
