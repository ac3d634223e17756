"""The half-chip fold's Verilog against sums worked out here."""

import numpy as np
import pytest

from arraycal_gateware.export import to_verilog
from arraycal_gateware.hold.fold import HalfChipFold
from arraycal_sim.simulators.compiled import CompiledModel

LENGTH = 15


@pytest.mark.parametrize(
    ("spram", "width", "spacing"),
    [(True, 12, 4), pytest.param(False, 14, 1, marks=pytest.mark.slow)],
)
def test_it_adds_whole_periods_from_the_next_mark_without_overflow(spram, width, spacing):
    model = CompiledModel(to_verilog(HalfChipFold(LENGTH, width, spram), "fold"))
    rng, top = np.random.default_rng(0), 2 ** (width - 1)
    for periods, abandons in ((16, False), (1, False), (5, True)):
        if abandons:
            # Another fold has had its first mark, and is adding.
            first = {"halves_mark": 1, "halves_whole": 0, "halves_valid": np.arange(8) == 2}
            first |= {"start": np.arange(8) == 0, "further_periods": 15, "advance": 0}
            assert model.run(first, 8)["busy"][-1]
        sums = rng.integers(-top, top, (2, periods + 3, 2 * LENGTH))
        sums[:, :, :2] = [-top, top - 1]
        place = np.arange(sums[0].size) % (2 * LENGTH)
        gaps = spacing + rng.integers(0, 2, len(place))
        inputs = {"halves_mark": place < 2, "halves_whole": place % 2}
        inputs |= {"halves_i": sums[0].ravel(), "halves_q": sums[1].ravel()}
        inputs = {name: np.repeat(values, gaps) for name, values in inputs.items()}
        clocks = np.arange(gaps.sum())
        inputs["halves_valid"] = np.isin(clocks, np.cumsum(gaps) - gaps)
        inputs |= {"start": clocks == 9, "further_periods": periods - 1, "advance": 0}
        busy = model.run(inputs, len(clocks))["busy"]
        assert busy[10] and not busy[-1]
        reading = {"halves_valid": 0, "advance": np.tile([0, 0, 1], 2 * LENGTH)}
        words = model.run(reading, 6 * LENGTH)
        wanted = (sums[:, 1 : 1 + periods] >> width - 12).sum(axis=1)
        assert np.array_equal([words["word_i"][2::3], words["word_q"][2::3]], wanted)
