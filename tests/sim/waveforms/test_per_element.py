"""`waveform --per-element`. The waveforms are judged by plain NumPy, never by our receiver."""

import numpy as np
import pytest
import sigmf
from scipy import signal
from scipy.io import loadmat

from arraycal import Plan, open_recording
from arraycal_sim import element_waveforms

PLAN = Plan(127, 10, stride=11)
COMMAND = "waveform --per-element --length 127 --elements 10 --stride 11"
FITTED = f"{COMMAND} --samples 4096 --sample-rate 2e6"
CODES = np.array([PLAN.chips(element) for element in range(1, 11)])


def at_mid_chip(rows, periods, length=127):
    """Each row, continued as a periodic band-limited signal, in the middle of every chip."""
    harmonics = np.fft.fftfreq(rows.shape[1], 1 / rows.shape[1])
    middles = (np.arange(periods * length) + 0.5) / (periods * length)
    return np.fft.fft(rows) @ np.exp(2j * np.pi * np.outer(harmonics, middles)) / rows.shape[1]


def share_beyond(rows, edge):
    """The share of power beyond `edge` cycles a sample, seen through windows across the wraps."""
    looped = np.tile(rows, 3)
    frequency, power = signal.welch(
        looped, window=("kaiser", 14), nperseg=1500, return_onesided=False, detrend=False
    )
    return power[:, np.abs(frequency) > edge].sum() / power.sum()


def test_whole_periods_fill_the_buffer_with_no_seam(cli):
    result = cli(FITTED, "--chip-rate 400e3 --out tx.npy --json").json
    rows = np.load("tx.npy")
    assert (rows.dtype, rows.shape) == (np.complex64, (10, 4096))
    assert 0.999 < np.abs(rows).max() <= 1
    assert result["periods"] == 6 and result["chip_rate_hz"] == 6 * 127 * 2e6 / 4096
    assert result["files"] == ["tx.npy"] and result["warnings"] == []
    chips = at_mid_chip(rows, 6)
    np.testing.assert_array_equal(np.sign(chips.real), np.tile(CODES, 6))
    assert np.abs(chips.imag).max() < 1e-5
    assert share_beyond(rows, 0.46) < 1e-9


@pytest.mark.parametrize("rolloff", [0.2, 0.35, 1])
def test_shaped_pulses_stay_in_their_channel_and_are_root_nyquist(rolloff):
    made = element_waveforms(PLAN, 2e6, samples=4096, rolloff=rolloff)
    assert made.bandwidth_hz == pytest.approx((1 + rolloff) * made.chip_rate_hz)
    assert share_beyond(made.samples, made.bandwidth_hz / 2 / 2e6 + 0.004) < 1e-9
    # Through the same filter once more, no chip reaches into its neighbours.
    excess = np.abs(np.fft.fftfreq(4096, made.chip_rate_hz / 2e6)) - (1 - rolloff) / 2
    matched = np.sqrt((1 + np.cos(np.pi * np.clip(excess / rolloff, 0, 1))) / 2)
    chips = at_mid_chip(np.fft.ifft(np.fft.fft(made.samples) * matched), made.periods)
    np.testing.assert_allclose(chips / abs(chips[0, 0]), np.tile(CODES, made.periods), atol=1e-4)


def test_chips_of_whole_samples_are_simply_held(cli):
    assert cli(COMMAND, "--out tx.npy --json").json["chip_rate_hz"] == 100e3
    np.testing.assert_array_equal(np.load("tx.npy"), np.repeat(CODES, 4, axis=1))


def test_with_no_length_given_the_chip_rate_is_kept():
    made = element_waveforms(PLAN, 480e3, chip_rate_hz=100e3)
    assert (made.periods, made.samples.shape[1], made.chip_rate_hz) == (5, 3048, 100e3)


def test_rounding_never_pushes_the_rate_out_of_the_band():
    assert element_waveforms(PLAN, 2e6, samples=4000, chip_rate_hz=1e6).periods == 15


def test_an_if_makes_whole_cycles():
    made = element_waveforms(PLAN, 2e6, samples=4096, rolloff=0.5, if_frequency_hz=-300e3)
    assert made.if_frequency_hz == -614 * 2e6 / 4096
    turned = made.samples * np.exp(2j * np.pi * 614 * np.arange(4096) / 4096)
    plain = element_waveforms(PLAN, 2e6, samples=4096, rolloff=0.5).samples
    np.testing.assert_allclose(turned, plain, atol=1e-5)


@pytest.mark.parametrize("size", [0.5, 7])
@pytest.mark.parametrize("samples", [None, 4096])
def test_gains_multiply_the_rows_and_never_pass_full_scale(size, samples):
    gains = size * np.exp(1j * np.arange(10)) * ([1] * 8 + [0.5, 0])
    plain, weighted = (
        element_waveforms(PLAN, 2e6, samples=samples, gains=g) for g in (None, gains)
    )
    expected = plain.samples * gains[:, None] / max(size, 1)
    np.testing.assert_allclose(weighted.samples, expected, atol=1e-6)
    assert np.abs(weighted.samples).max() <= 1 >= np.abs(weighted.samples.astype(complex)).max()


def test_other_programs_read_every_form(cli, tmp_path):
    np.save("gains.npy", np.exp(1j * np.arange(10)))
    written = {
        name: cli(FITTED, "--gains gains.npy --json --out", name).json
        for name in ("a.npy", "a.mat", "a.sigmf", "b.sigmf-meta --format ci16", "a.cf32", "a.cu8")
    }
    rows, rate = np.load("a.npy"), written["a.npy"]["chip_rate_hz"]
    pairs = rows.view(np.float32)
    np.testing.assert_array_equal(loadmat("a.mat")["samples"], rows)
    assert loadmat("a.mat")["chip_rate_hz"] == rate
    for name in ("a.sigmf", "b.sigmf-meta"):
        recording = sigmf.fromfile(name)
        recording.validate()
        np.testing.assert_allclose(recording.read_samples().T, rows, atol=1e-4)
    third = open_recording("a.sigmf", channel=3)
    assert (third.sample_rate_hz, third.chip_rate_hz) == (2e6, rate)
    np.testing.assert_array_equal(third.read(0, 4096).ravel(), pairs[2])
    assert written["a.cf32"]["files"] == [f"a-{k:02}.cf32" for k in range(1, 11)]
    np.testing.assert_array_equal([np.fromfile(f, "c8") for f in written["a.cf32"]["files"]], rows)
    assert written["a.cu8"]["full_scale"] == 127
    np.testing.assert_allclose(np.fromfile("a-10.cu8", "u1"), 128 + 127 * pairs[9], atol=0.501)
    assert (
        "full scale 16,384" in cli(FITTED, "--gains gains.npy --out a.ci16 --full-scale 16384").out
    )
    np.testing.assert_allclose(np.fromfile("a-04.ci16", "<i2"), 16384 * pairs[3], atol=0.501)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--out a.npy --samples 200", "need at least 254 samples"),
        ("--out a.npy --samples 0", "the number of samples"),
        ("--out a.npy --samples 99999999", "13,421,772"),
        ("--out a.npy --samples 4096 --periods 2 --chip-rate 1e5", "leave one of the three out"),
        ("--out a.npy --rolloff 0", "(--rolloff)"),
        ("--out a.npy --if-frequency 150e3", "within the band"),
        ("--out a.npy --snr-db 0", "is for the sum"),
        ("--out a.npy --bandwidth 0.6", "--rolloff shapes"),
        ("--out a.npy --format ci16", "(--format)"),
        ("--out a.cf32 --full-scale 5", "(--full-scale)"),
        ("--out a.ci8 --full-scale 128", "from 1 to 127"),
        ("--out a.ri16", "real format"),
        ("--out a.wav", "does not tell a format"),
        ("--out a.cf32 --truth a-03.cf32", "named twice"),
    ],
)
def test_bad_options_leave_no_file(cli, tmp_path, options, message):
    outcome = cli(COMMAND, options)
    assert outcome.status == 2 and message in outcome.err
    assert not list(tmp_path.iterdir())


def test_its_options_are_not_ignored_without_it(cli):
    outcome = cli("waveform --length 31 --elements 2 --samples 4096 --out a.npy")
    assert outcome.status == 2 and "--per-element" in outcome.err
