import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from arraycal import (
    InputError,
    design_equalisers,
    measure_response,
    read_equalisers,
    save_equalisers,
    save_response,
)

CORE = np.linspace(-0.4, 0.4, 81)


def gains(equalisers, hertz):
    return np.array(
        [signal.freqz(row, worN=hertz, fs=equalisers.sample_rate_hz)[1] for row in equalisers.taps]
    )


def spread(scene, equalisers, rows=slice(None)):
    """The RMS in dB and degrees by which the true elements differ, once they are equalised."""
    whole = (gains(equalisers, CORE * 1e6) * scene.response(CORE))[rows]
    logs = np.log(whole / whole[0])
    logs -= logs.mean(axis=0)
    return 8.686 * logs.real.std(), np.degrees(logs.imag.std())


@pytest.fixture(scope="module")
def designed(wideband):
    return design_equalisers(wideband.response, 4e6, 48)


@pytest.mark.parametrize(("rate_hz", "taps"), [(4e6, None), (4e6, 48), (2e6, 31), (1e6, 16)])
def test_equalised_elements_agree_across_the_band(wideband, rate_hz, taps):
    gain_db, phase_deg = spread(wideband.scene, design_equalisers(wideband.response, rate_hz, taps))
    assert gain_db < 0.1 and phase_deg < 0.7


def test_each_further_tap_helps_and_the_stated_error_is_the_true_one(wideband):
    last = np.inf
    for taps in (1, 4, 8, 16, 24):
        equalisers = design_equalisers(wideband.response, 4e6, taps)
        phase_deg = spread(wideband.scene, equalisers)[1]
        assert phase_deg < last
        assert equalisers.summary()["phase_error_deg"] == pytest.approx(phase_deg, rel=0.15)
        assert "use more taps" in equalisers.warnings[-1]
        last = phase_deg


@pytest.mark.parametrize(("rate_hz", "taps"), [(4e6, 16), (4e6, 200), (16e6, 64)])
def test_the_gain_is_bounded_outside_the_band(wideband, rate_hz, taps):
    equalisers = design_equalisers(wideband.response, rate_hz, taps)
    hertz = np.linspace(-0.5, 0.5, 4001) * rate_hz
    inside = (hertz >= equalisers.band_hz[0]) & (hertz <= equalisers.band_hz[1])
    level = np.abs(gains(equalisers, hertz))
    assert 0.99 < level.max() <= 1
    assert (level[:, ~inside].max(axis=1) < 10 ** (1 / 20) * level[:, inside].max(axis=1)).all()


def test_the_latency_is_what_the_reference_meets(wideband):
    equalisers = design_equalisers(measure_response(wideband.measurement, 1e6, 5), 4e6, 64)
    late = np.exp(-2j * np.pi * CORE * 1e6 * equalisers.latency_s)
    own = gains(equalisers, CORE * 1e6)[4] / late
    assert np.abs(own / own[40] - 1).max() < 1e-3


def test_a_null_and_a_dead_element_are_not_inverted(scene):
    made = scene(seed=2, elements=8, length=255, snr_db=48, periods=20)
    made.gains[5] = 0
    echo = (np.arange(8) == 2)[:, None] * -0.78j
    made.own = lambda f: 1 + echo * np.exp(-2j * np.pi * f * 3)
    response = measure_response(made.measure(), 1e6, "mean")
    equalisers = design_equalisers(response, 4e6)
    assert np.isnan(response.values[5]).all() and not equalisers.taps[5].any()
    assert "element 3 has a null" in response.warnings[0]
    assert any("element 3 is limited" in warning for warning in equalisers.warnings)
    level = np.abs(gains(equalisers, CORE * 1e6)[2])
    assert level.max() < 10 ** (12.5 / 20) * np.median(level)
    assert spread(made, equalisers, [0, 1, 3, 4, 6, 7])[1] < 0.7


@pytest.mark.parametrize(
    ("rate_hz", "taps"), [(4e6, 0), (4e6, 1025), (4e6, 2.5), (4, 8), (np.nan, 8)]
)
def test_a_design_that_makes_no_sense_is_refused(wideband, rate_hz, taps):
    with pytest.raises(InputError, match="equaliser"):
        design_equalisers(wideband.response, rate_hz, taps)


@pytest.mark.parametrize("suffix", [".npy", ".csv", ".json"])
def test_each_form_reads_back(designed, tmp_path, suffix):
    save_equalisers(designed, path := tmp_path / f"taps{suffix}")
    taps, rate_hz = read_equalisers(path, 16)
    assert np.allclose(taps, designed.taps, atol=1e-8)
    assert rate_hz == (None if suffix == ".npy" else 4e6)
    with pytest.raises(InputError, match="15 elements"):
        read_equalisers(path, 15)


def test_the_words_are_the_taps_and_the_latency_is_stated(designed, tmp_path):
    save_equalisers(designed, tmp_path / "taps.hex", 12)
    text = (tmp_path / "taps.hex").read_text()
    words = np.array([int(line[:6], 16) for line in text.splitlines() if line[0] != "/"])
    i, q = (((words >> shift) + 2048) % 4096 - 2048 for shift in (0, 12))
    assert np.abs((i + 1j * q) / 2047 - designed.taps.ravel()).max() < 0.71 / 2047
    assert f"latency is {designed.latency_samples} samples" in text


def test_the_response_files_hold_the_response(wideband, tmp_path):
    response = wideband.response
    for suffix in (".csv", ".json"):
        save_response(response, tmp_path / f"band{suffix}")
    rows = np.genfromtxt(tmp_path / "band.csv", delimiter=",", skip_header=3, names=True)
    values = 10 ** (rows["gain_db"] / 20) * np.exp(1j * np.radians(rows["phase_deg"]))
    assert np.allclose(values, response.values.ravel())
    assert np.allclose(rows["frequency_hz"], np.tile(response.frequencies_hz, 16))
    stored = json.loads((tmp_path / "band.json").read_text())
    assert stored["version"] == 1
    assert np.allclose(
        stored["elements"][3]["phase_sigma_deg"], response.phase_sigma_deg[3], atol=1e-6
    )


VERSION_1 = {
    ".csv": b"# arraycal equalisers: version 1\n# sample_rate_hz = 4000000\n"
    b"element,tap,i,q,word_i,word_q\n1,0,0.5,0.0,16384,0\n1,1,0.0,0.25,0,8192\n"
    b"2,0,-1.0,0.0,-32767,0\n2,1,0.0,0.0,0,0\n",
    ".json": b'{"format": "arraycal-equalisers", "version": 1, "sample_rate_hz": 4000000.0, '
    b'"elements": [{"taps": [[0.5, 0], [0, 0.25]]}, {"taps": [[-1, 0], [0, 0]]}]}',
}


@pytest.mark.parametrize("suffix", VERSION_1)
def test_version_1_opens_and_a_later_one_is_refused(tmp_path, suffix):
    (path := tmp_path / f"taps{suffix}").write_bytes(VERSION_1[suffix])
    taps, rate_hz = read_equalisers(path, 2)
    assert taps.tolist() == [[0.5, 0.25j], [-1, 0]] and rate_hz == 4e6
    path.write_bytes(
        VERSION_1[suffix].replace(b"version 1", b"version 9").replace(b": 1,", b": 9,")
    )
    with pytest.raises(InputError, match="version"):
        read_equalisers(path, 2)


@given(
    st.sampled_from(list(VERSION_1)),
    st.integers(0, 170),
    st.integers(0, 12),
    st.binary(max_size=4) | st.sampled_from([b"NaN", b"1e999", b"null", b"[]", b"\n", b"-1", b'"']),
)
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, suffix, start, lost, added):
    path, data = tmp_path_factory.getbasetemp() / f"damaged{suffix}", VERSION_1[suffix]
    path.write_bytes(data[:start] + added + data[start + lost :])
    try:
        taps = read_equalisers(path, 2).taps
    except InputError as error:
        assert path.name in str(error)
    else:
        assert len(taps) == 2 and np.isfinite(taps).all()
