import contextlib
import json
import tarfile
import wave

import numpy as np
import pytest
import sigmf
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import wavfile

from arraycal import InputError, open_recording

PAIRS = np.random.default_rng(0).integers(0, 128, (50, 2))
COMPLEX = PAIRS @ [1, 1j]
# As SDRangel writes it: without core:sample_start, which strict validation requires.
METADATA = {
    "global": {"core:datatype": "ci16_le", "core:sample_rate": 48000, "core:version": "1.0.0"},
    "captures": [{"core:frequency": 1e9}],
    "annotations": [],
}


def assert_holds(recording, rows=PAIRS):
    assert (recording.sample_rate_hz, recording.sample_count) == (48e3, 50)
    assert recording.is_complex == (rows.shape[1] == 2)
    np.testing.assert_array_equal(recording.read(7, 43), rows[7:])


def write_pair(folder, header=b"", captures=None, **fields):
    described = METADATA | {"global": METADATA["global"] | fields}
    described["captures"] = captures or described["captures"]
    (folder / "a.sigmf-meta").write_text(json.dumps(described))
    (folder / "a.sigmf-data").write_bytes(header + PAIRS.astype("<i2").tobytes())
    return folder / "a.sigmf-meta"


@pytest.mark.parametrize(
    ("format", "dtype"),
    [("cf32", "<f4"), ("ci16", "<i2"), ("ci8", "i1"), ("cu8", "u1"), ("ci16_be", ">i2")],
)
def test_raw(tmp_path, format, dtype):
    for name in ("a.bin", f"a.{format}"):
        PAIRS.astype(dtype).tofile(tmp_path / name)
    assert_holds(open_recording(tmp_path / "a.bin", sample_rate_hz=48e3, format=format))
    assert_holds(open_recording(tmp_path / f"a.{format}", sample_rate_hz=48e3))


def test_raw_real_with_a_cut_last_sample(tmp_path):
    (tmp_path / "a.ri16").write_bytes(PAIRS[:, 0].astype("<i2").tobytes() + b"\0")
    assert_holds(open_recording(tmp_path / "a.ri16", sample_rate_hz=48e3), PAIRS[:, :1])


@pytest.mark.parametrize(
    "array",
    [
        COMPLEX,
        COMPLEX.astype(">c8"),
        COMPLEX[:, None],
        PAIRS.astype("i2"),
        np.asfortranarray(PAIRS),
    ],
)
def test_npy(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    assert_holds(open_recording(tmp_path / "a.npy", sample_rate_hz=48e3))


@pytest.mark.parametrize("array", [PAIRS.T, np.ones((3, 4, 5)), np.array(["a", "b", "c"])])
def test_npy_of_another_shape(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match="save one complex or real vector"):
        open_recording(tmp_path / "a.npy", sample_rate_hz=48e3)


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "f4"])
@pytest.mark.parametrize("channels", [1, 2])
def test_wav(tmp_path, dtype, channels):
    wavfile.write(tmp_path / "a.WAV", 48000, PAIRS[:, :channels].astype(dtype))
    assert_holds(open_recording(tmp_path / "a.WAV"), PAIRS[:, :channels])


def test_wav_of_24_bits(tmp_path):
    with wave.open(str(tmp_path / "a.wav"), "wb") as file:
        file.setparams((2, 3, 48000, 0, "NONE", ""))
        file.writeframes((PAIRS - 64).astype("<i4").view("u1").reshape(-1, 4)[:, :3].tobytes())
    assert_holds(open_recording(tmp_path / "a.wav"), (PAIRS - 64) * 256)


@pytest.mark.parametrize("name", ["a", "a.sigmf-meta", "a.sigmf-data"])
def test_sigmf_pair_by_any_name(tmp_path, name):
    write_pair(tmp_path)
    assert_holds(open_recording(tmp_path / name))


@pytest.mark.parametrize("suffix", ["", ".gz", ".xz", ".zip"])
def test_archives_that_the_sigmf_library_wrote(tmp_path, suffix):
    described = sigmf.SigMFFile(
        data_file=write_pair(tmp_path).with_suffix(".sigmf-data"), global_info=METADATA["global"]
    )
    described.add_capture(0)
    described.archive(tmp_path / f"b.sigmf{suffix}", compression=suffix[1:] or None)
    assert_holds(open_recording(tmp_path / f"b.sigmf{suffix}"))


def test_an_archive_that_fails_strict_validation(tmp_path):
    write_pair(tmp_path)
    with tarfile.open(tmp_path / "b.sigmf", "w") as archive:
        for name in ("a.sigmf-meta", "a.sigmf-data"):
            archive.add(tmp_path / name, f"b/{name}")
    assert_holds(open_recording(tmp_path / "b.sigmf"))


def test_sigmf_with_a_header_before_its_samples(tmp_path):
    assert_holds(open_recording(write_pair(tmp_path, b"abc", [{"core:header_bytes": 3}])))


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("core:version", "2.0.0", "newer"),
        ("core:num_channels", 2, "several channels"),
        ("core:datatype", "cq15", "not a sample format"),
        ("core:sample_rate", None, "`sample_rate_hz`"),
        ("core:sample_rate", -1, "positive"),
        ("core:dataset", "gone.bin", "cannot find the samples"),
    ],
)
@pytest.mark.filterwarnings("ignore:core.dataset is defined")
def test_sigmf_that_cannot_be_used(tmp_path, field, value, message):
    with pytest.raises(InputError, match=message):
        open_recording(write_pair(tmp_path, **{field: value}))


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.cf32", None, "No such file"),
        ("a.cf32", b"", "no samples"),
        ("a.bin", b"12345678", "add `format`"),
        ("a.sigmf-data", b"12345678", r"a\.sigmf-meta"),
        ("a.sigmf-meta", json.dumps(METADATA).encode(), r"a\.sigmf-data is missing"),
        *((f"a.{end}", b"junk" * 9, "damaged") for end in ("wav", "npy", "sigmf", "sigmf-meta")),
    ],
)
def test_files_that_cannot_be_used(tmp_path, name, data, message):
    if data is not None:
        (tmp_path / name).write_bytes(data)
    with pytest.raises(InputError, match=message):
        open_recording(tmp_path / name, sample_rate_hz=1.0)


@pytest.mark.parametrize("name", ["a.wav", "a.npy", "a.sigmf-meta"])
@pytest.mark.filterwarnings("ignore")
def test_a_damaged_header_is_read_or_refused(tmp_path, name):
    write_pair(tmp_path)
    np.save(tmp_path / "a.npy", COMPLEX)
    wavfile.write(tmp_path / "a.wav", 48000, PAIRS.astype("i2"))
    sound = (tmp_path / name).read_bytes()

    @given(st.integers(0, 130), st.integers(0, 3), st.binary(max_size=3))
    def check(place, removed, added):
        (tmp_path / name).write_bytes(sound[:place] + added + sound[place + removed :])
        with contextlib.suppress(InputError):
            recording = open_recording(tmp_path / name, sample_rate_hz=48e3)
            assert len(recording.read(0, recording.sample_count)) == recording.sample_count

    check()


def test_a_section_keeps_the_files_time(tmp_path):
    part = open_recording(write_pair(tmp_path)).section(10 / 48e3, 20 / 48e3)
    np.testing.assert_array_equal(part.read(0, part.sample_count), PAIRS[10:30])
    assert part.time_s(5) == pytest.approx(15 / 48e3)
    with pytest.raises(InputError, match="cannot be read from"):
        part.section(1.0)
