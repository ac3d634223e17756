"""A faulty element is named, and spoils no other row."""

import numpy as np
import pytest

import arraycal
from arraycal import NoResultError, assess

FAULTS = {
    "trips": (lambda time: time < 23.4, "cuts_out"),
    "cuts in and out": (lambda time: time % 7.3 < 4.1, "cuts_out"),
    "steps": (lambda time: np.where(time < 13.7, 1, 0.7), "gain_change"),
    "turns slowly": (lambda time: np.exp(0.05j * time), "off_frequency"),
    "turns twice a period": (lambda time: np.exp(2j * np.pi * 2.3 * time), "off_frequency"),
    "is almost whole cycles off": (lambda time: np.exp(-6j * np.pi * 1.02 * time), "off_frequency"),
    "wanders": (lambda time: np.exp(0.5j * (np.sin(time) + np.sin(0.37 * time))), "phase_noise"),
}


def assert_only(link, measurement, element, reason):
    result, errors, sigmas = link.judge(measurement)
    assert {i: why for i, why in enumerate(result.reason) if why} == {element: reason}
    assert sigmas.max() < 4.5 and link.cost(errors) < 2


@pytest.mark.parametrize("element", [0, 7])
@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_is_named_and_gets_no_correction(rough, name, element):
    link = rough(0)
    link.courses[element], reason = FAULTS[name]
    measurement = link.measure()
    assert_only(link, measurement, element, reason)
    result = assess(measurement)
    assert result.status[element] == "weak" and result.reference != element + 1
    assert np.flatnonzero(arraycal.corrections(result).weights == 0).tolist() == [element]


@pytest.mark.parametrize("delay", [0, 1.3])
@pytest.mark.parametrize("cycles", [0.01, -0.14, 0.5, -1.0, 4.4])
def test_an_unlocked_element_has_its_frequency(rough, cycles, delay):
    link = rough(1)
    link.delays[4] = delay
    link.courses[4] = lambda time: np.exp(2j * np.pi * cycles * time)
    measurement = link.measure()
    assert assess(measurement).reason[4] == "off_frequency"
    offset_hz = measurement.element_details["frequency_offset_hz"][4]
    assert offset_hz / link.period_hz == pytest.approx(cycles, abs=0.003)
    assert link.judge(measurement)[2].max() < 4.5


def test_the_sigma_of_an_unsteady_element_covers_its_changes(rough):
    link = rough(0)
    link.courses[7] = lambda time: np.where(time < 20, 1.2, 0.8)
    sigma_db = assess(link.measure(), "mean").gain_sigma_db[7]
    assert sigma_db == pytest.approx(20 / np.log(10) * 0.2 / np.sqrt(2), rel=0.25)


def test_a_mirrored_spectrum_is_undone_in_every_figure(rough):
    link = rough(1)
    link.courses[4] = lambda time: np.exp(0.1j * time)
    link.on_air.append(lambda samples, time: samples * np.exp(0.005j * time**2))
    samples = link.record()
    plain, undone = link.measure(samples), link.measure(samples.conj(), conjugate=True)
    for key in ("frequency_offset_hz", "frequency_drift_hz_per_s"):
        assert undone.details[key] == pytest.approx(plain.details[key], rel=0.01)
    own_hz = undone.element_details["frequency_offset_hz"][4]
    assert own_hz == pytest.approx(0.1 / (2 * np.pi) * link.period_hz, rel=0.05)
    steady = np.arange(12) != 4
    for values in (undone.gains, undone.peaks):
        assert np.std(np.angle(values / link.gains / (values / link.gains)[0])[steady]) < 0.2


def test_regular_switching_is_seen_where_one_period_shows_nothing(rough):
    link = rough(2, periods=200, snr_db=26)
    link.courses[3] = lambda time: time % 5.3 < 3
    assert assess(link.measure()).status[3] == "weak"


@pytest.mark.parametrize("element", [0, 1])
@pytest.mark.parametrize("seed", range(4))
def test_of_two_elements_the_one_that_trips_is_named(rough, seed, element):
    link = rough(seed, elements=2, snr_db=35)
    link.courses[element] = lambda time: time < 15.5
    reason = assess(link.measure()).reason
    assert (reason[element], reason[1 - element]) == ("cuts_out", None)


@pytest.mark.parametrize("when", [11.5, 25.5])
def test_most_of_the_array_trips_together(rough, when):
    link, tripped = rough(6, snr_db=45), [0, 1, 3, 4, 6, 7, 9, 10]
    link.courses = dict.fromkeys(tripped, lambda time: time < when)
    result, _, sigmas = link.judge(link.measure())
    assert np.flatnonzero(np.array(result.status) != "ok").tolist() == tripped
    assert sigmas.max() < 4.5


def test_a_small_step_at_a_low_snr_is_invisible_to_any_receiver(rough):
    """The stated limit. An ideal test is told the element, the time and the clean signal."""
    steady, stepped = (rough(3, snr_db=25) for _ in range(2))
    stepped.courses[5] = lambda time: np.where(time < 20, 1, 10 ** (1.5 / 20))
    samples = stepped.record()
    steady.gains = stepped.mean_gains
    noise_power = stepped.rms**2 - stepped.power
    steady.rng, stepped.rng = (np.random.default_rng(0) for _ in range(2))
    energy = np.sum(np.abs(stepped.record() - steady.record()) ** 2) / noise_power
    # Noise alone gives one of 12 elements this much in more than 1 recording in 10.
    assert 12 * np.exp(-energy) > 0.1
    result, _, sigmas = stepped.judge(stepped.measure(samples), stepped.mean_gains)
    assert set(result.status) == {"ok"} and sigmas.max() < 4.5


def test_a_fault_is_stored_with_its_result(rough, tmp_path):
    link = rough(0)
    link.courses[2] = FAULTS["trips"][0]
    arraycal.save_result(assess(link.measure()), tmp_path / "r.json")
    loaded = arraycal.load_result(tmp_path / "r.json")
    assert loaded.reason[2] == "cuts_out" and arraycal.corrections(loaded).weights[2] == 0


@pytest.mark.parametrize("name", ["trips", "steps", "wanders"])
def test_solve_gives_the_same_reasons_from_trials(name):
    plan, rng = arraycal.Plan(63, 12), np.random.default_rng(4)
    course, reason = FAULTS[name]
    gains = np.tile(np.exp(2j * np.pi * rng.random(12)), (40, 1))
    gains[:, 0] *= course(np.arange(40))
    codes = np.array([plan.chips(element) for element in range(1, 13)])
    received = gains @ codes + 0.3 * rng.normal(size=(40, 126)).view(complex)
    result = arraycal.solve(arraycal.CapturedPeaks(plan=plan, peaks=received @ codes.T))
    assert result.reason == (reason, *[None] * 11) and result.reference != 1


@pytest.mark.parametrize("share", [1 / 3, -1 / 3])
@pytest.mark.parametrize("which", ["one", "half", "all"])
@pytest.mark.parametrize("elements", [5, 12, 48])
def test_delays_of_a_third_of_the_gap_are_measured(rough, elements, which, share):
    link = rough(5, elements=elements, periods=12)
    gaps = np.diff([*link.plan.offsets, link.plan.length])
    link.delays = share * np.minimum(gaps, np.roll(gaps, 1))
    link.delays *= {
        "one": np.arange(elements) == 2,
        "half": np.arange(elements) < elements // 2,
        "all": link.rng.uniform(-1, 1, elements),
    }[which]
    measurement = link.measure()
    result, errors, sigmas = link.judge(measurement)
    assert set(result.status) == {"ok"} and sigmas.max() < 4.5 and link.cost(errors) < 1.8
    wrong = measurement.element_details["delay_s"] * 1e6 - link.delays
    assert np.ptp(wrong) < 0.05


@pytest.mark.parametrize("links", [12, pytest.param(300, marks=pytest.mark.slow)])
def test_delays_and_a_dead_end_never_renumber_the_elements(any_rough, links):
    refused = 0
    for seed in range(1000, 1000 + links):
        _, link = any_rough(seed, ["own_delays"])
        link.periods, end = 12, -(seed % 2)
        link.gains[end] = 1e-9
        try:
            result, _, sigmas = link.judge(link.measure())
        except NoResultError as refusal:
            assert "ambiguous alignment" in str(refusal), seed
            refused += 1
        else:
            assert result.status[end] != "ok" and sigmas.max() < 5, seed
    assert 0 < refused < 0.6 * links
