import numpy as np
import pytest
from scipy import signal

import arraycal
from arraycal import InputError, Recording, predict_traffic
from arraycal_sim import Link, Traffic, Transmission, element_waveforms

PLAN = arraycal.recommend_plan(12, length=127)
CLEAN = Link(sample_rate_hz=4e6, chip_rate_hz=1e6)
OPTIONS = "--plan plan.toml --chip-rate 1e6"


def power_db(samples):
    return 10 * np.log10(np.mean(np.abs(samples) ** 2))


def test_the_beam_adds_in_amplitude_and_has_nulls():
    main = Transmission(PLAN, np.ones(12), CLEAN, 60, traffic=Traffic(injection_db=-30))
    assert power_db(main.samples()) == pytest.approx(30 + 20 * np.log10(12), abs=0.3)
    assert main.sidelobe_db == pytest.approx(0)
    null = Traffic(injection_db=-30, steering=np.exp(2j * np.pi * np.arange(12) / 12))
    samples = Transmission(PLAN, np.ones(12), CLEAN, 60, traffic=null).samples()
    assert power_db(samples) == pytest.approx(10 * np.log10(12), abs=1.2)


@pytest.mark.parametrize("backoff_db", [None, 6])
def test_the_samples_do_not_depend_on_the_blocks(backoff_db):
    link = Link.impaired(PLAN, sample_rate_hz=4.1e6, chip_rate_hz=1e6, seed=2)
    traffic = Traffic(injection_db=-20, symbol_rate_hz=0.7e6, backoff_db=backoff_db)
    sent = Transmission(PLAN, np.ones(12), link, 40, traffic=traffic)
    assert np.allclose(np.concatenate(list(sent.blocks(3001))), sent.samples())


def matched_symbols(samples, per_symbol=4):
    """A root-raised-cosine receiver, for symbols that lie on samples 0, 4, 8 and so on."""
    rates = np.abs(np.fft.fftfreq(len(samples), 1 / per_symbol))
    shape = np.cos(np.pi / 2 * np.clip((rates - 0.325) / 0.35, 0, 1))
    return np.fft.ifft(np.fft.fft(samples) * shape)[::per_symbol][100:-100]


def test_the_copy_is_clean_qpsk_with_no_seam_between_its_pieces():
    sent = Transmission(PLAN, np.ones(12), CLEAN, 80, traffic=Traffic(injection_db=-30))
    symbols = matched_symbols(sent.traffic_copy().samples())
    assert np.abs(np.abs(symbols.real + 1j * symbols.imag) - 1).max() < 0.005
    assert np.abs(symbols**4 + 1).max() < 0.02


@pytest.mark.parametrize("per_symbol", [2, 4, 16])
def test_the_predicted_evm_is_what_a_receiver_of_the_traffic_sees(per_symbol):
    wide = Link(sample_rate_hz=4e6, chip_rate_hz=1e6, bandwidth=1.9)
    symbols = np.zeros(0)
    # The codes are not steered, so each direction of the beam has them in other phases.
    for paths in np.exp(1j * np.outer([0.4, 1.1, 1.9, 2.7], np.arange(12))):
        traffic = Traffic(injection_db=-20, symbol_rate_hz=4e6 / per_symbol, steering=1 / paths)
        samples = Transmission(PLAN, paths, wide, 16, traffic=traffic).samples()
        symbols = np.append(symbols, matched_symbols(samples, per_symbol) / 120)
    errors = symbols - (np.sign(symbols.real) + 1j * np.sign(symbols.imag)) / np.sqrt(2)
    predicted = predict_traffic(PLAN, -20, symbols_per_chip=4 / per_symbol).evm_percent
    assert 100 * 10 ** (power_db(errors) / 20) == pytest.approx(predicted, rel=0.15)


def test_compression_takes_from_the_strong_elements_what_the_truth_says():
    gains = 10 ** (np.linspace(-3, 3, 12) / 20)
    link = Link.impaired(PLAN, sample_rate_hz=4e6, chip_rate_hz=1e6, snr_db=None)
    traffic = Traffic(injection_db=-15, modulation="16qam", backoff_db=4)
    sent = Transmission(PLAN, gains, link, 100, traffic=traffic)
    lost_db = 20 * np.log10(np.abs(gains / sent.gains))
    assert lost_db[-1] > lost_db[0] + 1.5
    probe, copy = (Recording.from_array(s.samples(), 4e6) for s in (sent, sent.traffic_copy()))
    source = arraycal.TrafficCanceller(probe, copy, PLAN, 1e6)
    measured = arraycal.measure_recording(source, PLAN, 1e6).gains
    assert np.std(20 * np.log10(np.abs(measured / sent.gains))) < 0.1


@pytest.mark.parametrize(
    "case",
    [
        "--injection-db -17 --steer-deg 24 --snr-db 32",
        pytest.param("--injection-db 0 --snr-db 50", marks=pytest.mark.slow),
        pytest.param("--injection-db 0 --snr-db 50 --symbol-rate 2.5e6", marks=pytest.mark.slow),
        pytest.param("--injection-db 0 --snr-db 50 --symbol-rate 0.5e6", marks=pytest.mark.slow),
    ],
)
def test_predict_is_within_15_percent_of_simulation(cli, case):
    arraycal.save_plan(PLAN, "plan.toml")
    options = f"{OPTIONS} --periods 80 --json"
    measured, predicted = [], []
    for seed in range(10):
        made = f"waveform --impaired --gain-spread-db 0 --seed {seed} --out probe.npy"
        truth = cli(made, options, case).json
        result = cli("calibrate probe.npy --sample-rate 4e6 --json", OPTIONS).json
        true, found = (
            np.array([10 ** (e["gain_db"] / 20) * 1j ** (e["phase_deg"] / 90) for e in rows])
            for rows in (truth["elements"], result["elements"])
        )
        # Against one element, each part has twice the variance that it has about the mean.
        measured.append(np.var(np.log(found / true), ddof=1))
        beam = case.replace("--steer-deg 24", ""), f"--sidelobe-db {truth['sidelobe_db']}"
        predicted.append(np.radians(cli("predict", options, *beam).json["phase_rmse_deg"]) ** 2)
    assert np.sqrt(np.mean(measured) / np.mean(predicted)) == pytest.approx(1, abs=0.15)


def test_a_peak_of_noise_beside_weak_elements_is_no_stray_element():
    # With this seed, one quiet lag reaches 11 dB over the noise, which is 7 dB under the elements.
    link = Link.impaired(PLAN, sample_rate_hz=4e6, chip_rate_hz=1e6, seed=4, snr_db=40)
    turns = np.random.default_rng([4, 1]).uniform(-0.5, 0.5, (2, 12))[1]
    traffic = Traffic(injection_db=0, symbol_rate_hz=0.5e6)
    sent = Transmission(PLAN, np.exp(1j * np.radians(60) * turns), link, 100, 4, traffic=traffic)
    measured = arraycal.measure_recording(Recording.from_array(sent.samples(), 4e6), PLAN, 1e6)
    assert np.angle(measured.gains / sent.gains / measured.gains.sum(), deg=True).std() < 8


def test_predict_gives_the_time_at_an_injection_level(cli):
    arraycal.save_plan(PLAN, "plan.toml")

    def needed(options):
        return cli("predict --phase-rmse-deg 1 --json", OPTIONS, options).json

    main = needed("--injection-db -30")
    assert main["periods"] > 65_535 and "too weak" in main["warnings"][0]
    for easier in ("--injection-db -10", "--sidelobe-db -20", "--cancellation-db 20"):
        time_s = needed(f"--injection-db -30 {easier}")["integration_time_s"]
        assert time_s == pytest.approx(main["integration_time_s"] / 100, rel=1e-3)
    cancelled = needed("--injection-db -30 --cancellation-db 120 --cn0-dbhz 90")
    assert cancelled["periods"] == needed("--cn0-dbhz 60")["periods"]
    for bad in ("--sidelobe-db -20", "--injection-db 30", "--injection-db -30 --sidelobe-db 20"):
        assert cli("predict --phase-rmse-deg 1", OPTIONS, bad).status == 2


def test_the_commands_close_the_loop_through_the_equalisers(cli):
    cli("plan --elements 6 --delay-spread 7.2 --out plan.toml")
    array = f"waveform {OPTIONS} --impaired --snr-db 52 --delay-spread 1.2 --echo-db -16"
    spreads = []
    for applied in ("", "--equaliser taps.csv"):
        cli(array, applied, "--out probe.sigmf")
        cli(
            "calibrate probe.sigmf --reference mean --response band.csv",
            OPTIONS,
            "--equaliser taps.csv",
        )
        rows = np.genfromtxt("band.csv", delimiter=",", skip_header=3, names=True)
        core = rows[np.abs(rows["frequency_hz"]) <= 0.4e6]
        spreads.append((core["gain_db"].std(), core["phase_deg"].std()))
    assert spreads[0][0] > 1 and spreads[0][1] > 30
    assert spreads[1][0] < 0.1 and spreads[1][1] < 0.7


@pytest.mark.parametrize("shaping", ["", "--rolloff 0.35 --if-frequency 0.5e6 --periods 2"])
def test_each_elements_loop_passes_its_equaliser(cli, shaping):
    arraycal.save_plan(PLAN, "plan.toml")
    taps = np.random.default_rng(0).normal(size=(12, 18)).view(complex)
    np.save("taps.npy", taps)
    plain = cli("waveform --per-element --out plain.npy --json", OPTIONS, shaping).json
    cli("waveform --per-element --out tx.npy --equaliser taps.npy", OPTIONS, shaping)
    loops, sent = np.load("plain.npy"), np.load("tx.npy")
    carrier = np.exp(2j * np.pi * plain["if_frequency_hz"] / 4e6 * np.arange(loops.shape[1]))
    twice = np.tile(loops / carrier, 2)
    wanted = np.array([signal.lfilter(h, 1, x) for h, x in zip(taps, twice, strict=True)])
    wanted = wanted[:, loops.shape[1] :] * carrier
    assert np.allclose(sent, wanted / np.abs(wanted).max(), atol=1e-4)


def test_the_impaired_link_is_the_commands(cli):
    arraycal.save_plan(PLAN, "plan.toml")
    truth = cli("waveform --impaired --seed 7 --clock-ppm 5 --out a.npy --json", OPTIONS).json
    link = Link.impaired(PLAN, sample_rate_hz=4e6, chip_rate_hz=1e6, seed=7, clock_error_ppm=5)
    assert (link.snr_db, link.clock_error_ppm, link.bandwidth) == (30, 5, 0.6)
    assert (link.delay_s, link.frequency_offset_hz) == (
        truth["code_delay_s"],
        truth["frequency_offset_hz"],
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--backoff-db 6", "add --injection-db"),
        ("--injection-db -30 --symbol-rate 3.5e6", "--symbol-rate"),
        ("--injection-db -30 --traffic-out a.npy", "named twice"),
        ("--injection-db -30 --traffic-out copy.dat", "does not tell the format"),
        ("--injection-db -30 --per-element", "leave it out"),
        ("--echo-db 16", "--echo-db -16"),
        ("--equaliser-rate 1e6", "add --equaliser"),
    ],
)
def test_bad_options_leave_no_waveform(cli, tmp_path, options, words):
    arraycal.save_plan(PLAN, "plan.toml")
    outcome = cli("waveform --out a.npy", OPTIONS, options)
    assert outcome.status == 2 and words in outcome.err
    assert not (tmp_path / "a.npy").exists()


def test_equalisers_must_fit_the_plan():
    with pytest.raises(InputError, match="12 elements"):
        element_waveforms(PLAN, 4e6, equalisers=np.ones((11, 3)))
