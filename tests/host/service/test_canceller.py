from dataclasses import replace

import numpy as np
import pytest

from arraycal import InputError, NoResultError, Recording, TrafficCanceller
from arraycal.files.recordings.recording import Gap


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def cancelled(canceller):
    rows = np.concatenate([block.values for block in canceller.blocks()])
    return rows.view(np.complex64)[:, 0]


def test_traffic_40_db_up_costs_little_and_the_sigmas_are_honest(scene):
    under, scores, clear = [], [], []
    for seed, kind in enumerate(("gaussian", "qpsk", "fm", "slots")):
        made = scene(seed=seed, kind=kind)
        received, without = made.record()
        canceller = made.canceller(received)
        error, score = made.errors(canceller)
        under, scores, clear = [*under, error], [*scores, score], [*clear, made.errors(without)[0]]
        found = canceller.traffic_details()
        assert found["traffic_cancellation_db"] == pytest.approx(39.3, abs=0.7)
        assert found["traffic_delay_s"] * made.rate == pytest.approx(-made.start, abs=1.5)
        assert found["traffic_frequency_offset_hz"] == pytest.approx(2697, abs=0.5)
        assert found["traffic_clock_error_ppm"] == pytest.approx(20, abs=0.2)
        assert canceller.warnings == ()
    assert rms(under) < 1.15 * rms(clear)
    assert 0.8 < rms(scores) < 1.2


def test_compression_widens_the_sigmas_with_the_errors(scene):
    results = []
    for seed in range(4):
        made = scene(seed=seed, backoff_db=10)
        results.append(made.errors(made.canceller(made.record()[0])))
    errors, scores = zip(*results, strict=True)
    assert rms(errors) > 1.3 * np.sqrt(0.5e-4)
    assert 0.75 < rms(scores) < 1.25


def test_compressed_bpsk_is_named(scene):
    for backoff_db, warnings in ((None, 0), (6, 1)):
        made = scene(kind="bpsk", backoff_db=backoff_db)
        cancelled(canceller := made.canceller(made.record()[0]))
        assert ["one axis" in text for text in canceller.warnings] == [True] * warnings


LINKS = [
    {"real": True, "if_hz": 2e6, "samples_per_chip": 8},
    *(
        pytest.param(fields, marks=pytest.mark.slow)
        for fields in (
            {"drift_hz_per_s": 5000, "clock_ppm": -90, "offset_hz": -41000, "periods": 300},
            {"traffic_db": 60},
            {"traffic_db": 0},
            {"width": 0.1},
            {"width": 3.8},
            {"width": 1.6, "samples_per_chip": 2},
            {"echo": (30.3, 0.3)},
            {"periods": 300, "snr_db": 25},
            {"periods": 16, "length": 511, "elements": 96},
            {"lead": 400_000},
        )
    ),
]


@pytest.mark.parametrize("fields", LINKS, ids=str)
def test_other_links(scene, fields):
    made = scene(**fields)
    received, without = made.record()
    assert rms(made.errors(made.canceller(received))[0]) < 1.3 * rms(made.errors(without)[0])


@pytest.fixture(scope="module")
def long(scene):
    """Over two windows, with and without traffic, and the RMS error without."""
    made = scene(seed=1, periods=280, snr_db=48)
    received, without = made.record()
    return made, received, without, rms(made.errors(without)[0])


def put(samples, part, values):
    samples = samples.copy()
    samples[part] = values
    return samples


FAULTS = {
    "dropped samples": lambda w, wo: np.delete(w, np.s_[70_000:70_777]),
    "a stale buffer": lambda w, wo: put(w, np.s_[:600], 1e30),
    "the traffic stops": lambda w, wo: put(w, np.s_[80_000:], wo[80_000:]),
    "the traffic starts": lambda w, wo: put(w, np.s_[:80_000], wo[:80_000]),
    "zeros": lambda w, wo: put(w, np.s_[30_000:36_000], 0),
    "a radio's image and DC": lambda w, wo: w + 0.02 * w.conj() + 0.1 * w.std(),
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_faults_of_the_recording(long, fault):
    made, received, without, clear = long
    canceller = made.canceller(FAULTS[fault](received, without))
    assert rms(made.errors(canceller)[0]) < 1.3 * clear
    assert 35 < canceller.traffic_details()["traffic_cancellation_db"] < 40


@pytest.mark.slow
def test_a_copy_that_ends_early_is_named_and_used(long):
    made, received, _, clear = long
    canceller = made.canceller(received, made.copy[:72_000])
    assert rms(made.errors(canceller)[0]) < 1.3 * np.sqrt(2) * clear
    assert "does not explain 50%" in canceller.warnings[0]


@pytest.mark.parametrize(
    ("copy", "words"),
    [
        (lambda made, received: made.traffic(), "matches nothing"),
        (lambda made, received: 0 * made.copy, "silent"),
        (lambda made, received: received, "the recording itself"),
        (lambda made, received: made.codes()[0], "repeats with the code's period"),
        (lambda made, received: made.copy + made.codes()[0] / 10, "holds the codes too"),
    ],
)
def test_a_wrong_copy_is_named_and_changes_no_sample(scene, copy, words):
    made = scene(traffic_db=15, periods=80)
    received = made.record()[0].astype(np.complex64)
    canceller = made.canceller(received, copy(made, received))
    assert np.array_equal(cancelled(canceller), received)
    assert [words in text for text in canceller.warnings] == [True]
    assert set(canceller.traffic_details().values()) == {None}


@pytest.mark.slow
def test_codes_that_show_in_the_copy_only_later_end_the_run(long):
    made, received, *_ = long
    codes = made.codes()[0]
    leak = codes / codes.std() / 10 * (np.arange(made.size) > 70_000)
    with pytest.raises(InputError, match="holds the codes too"):
        made.measure(made.canceller(received, made.copy + leak))


def looping(scene, loop):
    """A transmitter that loops so many samples of traffic: its scene, and one loop."""
    made = scene(seed=2, periods=250, snr_db=48)
    # The scene is one long period, which must hold whole loops.
    made.size = np.lcm(loop, 256 * made.period)
    made.frequency = np.fft.fftfreq(made.size, 1 / 4)
    one = scene(periods=40).copy[:loop]
    one = np.fft.ifft(np.fft.fft(one) * (np.abs(np.fft.fftfreq(loop, 1 / 4)) < 0.8))
    made.copy = np.tile(one, made.size // loop)
    return made, one


IN_STEP = pytest.mark.xfail(strict=True, reason="the filter takes a part of the codes")


@pytest.mark.slow
@pytest.mark.parametrize("loop", [4096, 32 * 508, pytest.param(8 * 508, marks=IN_STEP)])
def test_one_loop_of_a_transmitters_buffer_is_copy_enough(scene, loop):
    made, one = looping(scene, loop)
    received, without = made.record()
    canceller = made.canceller(received, one)
    assert rms(made.errors(canceller)[0]) < 1.3 * rms(made.errors(without)[0])
    assert canceller.warnings == ()


@pytest.mark.slow
def test_a_short_loop_in_step_with_the_code_is_named_and_the_sigmas_are_honest(scene):
    made, one = looping(scene, 8 * 508)
    canceller = made.canceller(made.record()[0], one)
    assert 0.6 < rms(made.errors(canceller)[1]) < 1.4
    assert "repeats every 8 periods" in canceller.warnings[0]


def test_a_pilot_on_the_carrier_is_no_leak(scene):
    made = scene(traffic_db=10, periods=130, snr_db=50)
    made.copy = made.copy + 1
    cancelled(canceller := made.canceller(made.record()[0]))
    assert canceller.warnings == ()


def test_a_mirrored_recording_is_cancelled_and_named(scene):
    made = scene()
    mirrored = made.record()[0].conj()
    cancelled(unaware := made.canceller(mirrored))
    assert "mirrored" in unaware.warnings[0]
    told = made.canceller(mirrored, conjugate=True)
    assert rms(made.errors(told, conjugate=True)[1]) < 1.4 and told.warnings == ()
    assert told.traffic_details()["traffic_frequency_offset_hz"] == pytest.approx(2697, abs=0.5)


def test_the_sources_gaps_are_passed_on(scene):
    made = scene()
    gaps = (Gap(5000, 7), Gap(9000, None))
    source = replace(made.recording(made.record()[0]), gaps=gaps)
    blocks = TrafficCanceller(source, made.recording(made.copy), made.plan, 1e6).blocks()
    assert [(len(b.values), b.lost) for b in blocks] == [(5000, 0), (4000, 7), (11320, None)]


def test_a_copy_at_another_rate_is_refused(scene):
    made = scene(periods=4)
    with pytest.raises(InputError, match="resample the copy"):
        TrafficCanceller(
            made.recording(made.copy), Recording.from_array(made.copy, 2e6), made.plan, 1e6
        )


def test_without_the_copy_the_interference_is_named(scene):
    made = scene()
    with pytest.raises(NoResultError, match="strong interference"):
        made.measure(made.record()[0])
