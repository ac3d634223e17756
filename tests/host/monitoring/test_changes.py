"""Flags and the history, on calibrations that are made directly from noisy gains."""

from dataclasses import replace

import numpy as np
import pytest

from arraycal import Measurement, Plan, Reading, Trend, assess
from arraycal.monitoring.changes import Watcher

PLAN = Plan(31, 8, stride=3)
CODES = np.array([PLAN.chips(element) for element in range(1, 9)])
GAINS = np.exp(1j * np.arange(8) ** 2)


def watch(factors, snr_db=45, limits=(0.3, 2.0)):
    """The readings of an array whose gains are multiplied by each row of `factors` in turn."""
    rng, watcher = np.random.default_rng(0), Watcher(8, *limits)
    variance = 31 / 10 ** (snr_db / 10)
    for step, factor in enumerate(factors):
        common = rng.uniform(0.9, 1.1) * np.exp(2j * np.pi * rng.random())
        noise = rng.normal(0, np.sqrt(variance / 2), (31, 2)) @ [1, 1j]
        peaks = CODES @ ((common * GAINS * factor) @ CODES + noise)
        result = assess(Measurement.from_peaks(PLAN, peaks, peak_variance=31 * variance), "mean")
        changes = watcher.update(result)
        yield Reading(
            interval=step + 1, time_s=step, duration_s=1, calibration=result, changes=changes
        )


def events(readings):
    return [(r.interval, *event) for r in readings for event in r.changes.events]


def only(element, values):
    factors = np.ones((len(values), 8), complex)
    factors[:, element - 1] = values
    return factors


@pytest.mark.parametrize("element", [1, 5])
def test_a_drift_flags_its_own_element_once(element):
    factors = only(element, np.exp(1j * np.radians([0, 0, 1, 5, 9, 14, 9, 5, 0, 0])))
    readings = list(watch(factors, snr_db=55))
    assert events(readings) == [(4, element, "drifted"), (9, element, "settled")]
    changes = np.array([reading.changes.phase_deg for reading in readings])
    np.testing.assert_allclose(changes, np.angle(factors, deg=True), atol=0.4)
    assert [reading.changes.drifted.sum() for reading in readings] == [0] * 3 + [1] * 5 + [0] * 2


@pytest.mark.parametrize("element", [1, 5])
@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([1, 0, 0, 1, 1], [(2, "died"), (4, "returned")]),
        ([1, 0, 1j], [(2, "died"), (3, "returned"), (3, "drifted")]),
        ([1, 0.1, 0.1, 1], [(2, "weakened"), (4, "recovered")]),
        ([1, 0.1, 0, 0.1, 1], [(2, "weakened"), (3, "died"), (5, "returned")]),
        ([1, 0, 0.1, 0, 0.1, 0.1, 0.1], [(2, "died"), (6, "returned")]),
        ([0, 0, 1j, 1j, 0.8j], [(3, "returned"), (5, "drifted")]),
    ],
)
def test_dying_and_returning_move_no_other_element(element, values, expected):
    found = events(watch(only(element, values), snr_db=55))
    assert found == [(interval, element, kind) for interval, kind in expected]


def test_a_marginal_reason_is_news_only_if_it_stays():
    (steady,) = (reading.calibration for reading in watch(np.ones((1, 8))))
    watcher, found = Watcher(8, 0.3, 2), []
    reasons = [None, "phase_noise", None, "gain_change", "low_snr", "low_snr", None, "cuts_out"]
    for reason in reasons:
        status = "weak" if reason else "ok"
        now = replace(steady, reason=(reason, *[None] * 7), status=(status, *["ok"] * 7))
        found.append([event.kind for event in watcher.update(now).events])
    assert found == [[], [], [], [], ["weakened"], [], ["recovered"], ["weakened"]]


@pytest.mark.parametrize("count", [300, pytest.param(10_000, marks=pytest.mark.slow)])
def test_noise_alone_raises_no_flag_even_with_no_limits(count):
    assert events(watch(np.ones((count, 8)), snr_db=25, limits=(0, 0))) == []


def test_the_history_stays_bounded_and_keeps_its_shape(tmp_path, monkeypatch):
    monkeypatch.setattr("arraycal.monitoring.trend.MOST_POINTS", 16)
    trend, factors = Trend(8), only(3, np.exp(1j * np.radians(5 * np.arange(100))))
    factors[40:64, 5] = 0
    for reading in watch(factors):
        trend.add(reading)
    times, gain_db, phase_deg = trend.series()
    np.testing.assert_array_equal(times, [*range(4, 96, 8), 98])
    np.testing.assert_allclose(phase_deg[:, 2], 5 * (times - 0.5), atol=1.5)
    assert np.isnan(gain_db[:, 5]).tolist() == [False] * 5 + [True] * 3 + [False] * 5
    trend.save(tmp_path / "a.svg")
    drawn = (tmp_path / "a.svg").read_text()
    assert all(word in drawn for word in ("element 3", "died", "drifted"))
