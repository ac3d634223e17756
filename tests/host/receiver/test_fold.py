import numpy as np
import pytest

from arraycal import Plan
from arraycal.estimation.fold import Fold
from arraycal.estimation.search_range import default_search_hz


@pytest.fixture
def filled():
    """A fold of more rows than it has parts, and those rows with their weights."""
    rng = np.random.default_rng(0)
    rows, weights = rng.normal(size=(1111, 28)).view(complex), rng.uniform(0.5, 2, 1111)
    fold = Fold(7)
    for first in range(0, len(rows), 100):
        chosen = slice(first, first + 100)
        fold.add(rows[chosen].astype(np.complex64), np.ones(14, bool), weights[chosen])
    return fold, rows, weights


def test_merged_parts_are_the_sums_of_their_own_rows(filled):
    fold, rows, weights = filled
    opening, whole = fold.courses()
    np.testing.assert_allclose(opening.totals, (rows.T * weights).T[:256], atol=1e-5)
    sums = np.add.reduceat((rows.T * weights).T, np.arange(0, len(rows), 8))
    np.testing.assert_allclose(whole.totals, sums, atol=1e-4)
    assert fold.weight == pytest.approx(weights.sum())


def test_a_fold_without_its_start_is_that_of_the_later_rows(filled):
    fold, rows, weights = filled
    later = fold.since(79.5)
    np.testing.assert_allclose(later.mean, np.average(rows[80:], 0, weights[80:]), atol=1e-5)
    assert (later.periods, fold.periods) == (1031, 1111)
    assert [len(parts.weights) for parts in later.courses()] == [176, 129]


@pytest.mark.parametrize(
    ("chip_rate_hz", "carrier_hz", "search_hz"),
    [(1e5, None, 50e3), (1e5, 1e9, 50e3), (1e5, 10e9, 300e3), (5.11e6, None, 160e3)],
)
def test_the_search_reaches_as_far_as_a_crystal_can_be_off(chip_rate_hz, carrier_hz, search_hz):
    assert default_search_hz(Plan(511, 8), chip_rate_hz, carrier_hz) == pytest.approx(search_hz)
