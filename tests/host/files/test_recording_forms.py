"""One recording, saved as radios and instruments save it. Every form gives the clean file's result.

The files are laid out here from each format's own description, not by arraycal's writers.
"""

import contextlib
import io
import json
import random
import struct
import tarfile

import numpy as np
import pytest
import soundfile
from scipy import signal
from scipy.io import savemat

from arraycal import InputError, Plan, open_recording

PLAN = Plan(63, offsets=[0, 7, 16, 30])
OPTIONS = "--length 63 --offsets 0,7,16,30 --chip-rate 1e6 --json"
RATE, CENTRE = 4e6, 2.2e9
GAINS = np.array([1, 0.8j, -0.7 + 0.5j, 0.4 - 0.9j])


def recorded():
    """Rows of I and Q that fit 16 bits: 30 periods at four samples a chip, 2.7 kHz off."""
    chips = GAINS @ [PLAN.chips(element) for element in range(1, 5)]
    held = signal.lfilter(signal.firwin(15, 0.3), 1, np.tile(np.repeat(chips, 4), 31))[100:7660]
    noise = np.random.default_rng(0).normal(0, 0.2, (len(held), 2)) @ [1, 1j]
    turned = held * np.exp(2j * np.pi * 2700 / RATE * np.arange(len(held))) + noise
    return np.rint(3000 * turned.view(float).reshape(-1, 2)).astype("<i2")


ROWS = recorded()
SAMPLES = ROWS @ [1, 1j]
OTHER = np.random.default_rng(1).integers(-9000, 9000, ROWS.shape).astype("<i2")


def wav(data, stated=None, bits=16, channels=2, extensible=False, after=b""):
    frame = channels * bits // 8
    form = struct.pack(
        "<HHIIHH", 0xFFFE if extensible else 1, channels, int(RATE), int(RATE) * frame, frame, bits
    )
    if extensible:
        form += struct.pack("<HHI", 22, bits, 3) + bytes.fromhex("0100000000001000800000aa00389b71")
    stated = len(data) if stated is None else stated
    head = b"WAVEfmt " + struct.pack("<I", len(form)) + form + b"data" + struct.pack("<I", stated)
    total = min(len(head) + stated + len(after), 2**32 - 1)
    return b"RIFF" + struct.pack("<I", total) + head + data + after


def sound(format, subtype):
    file = io.BytesIO()
    soundfile.write(file, ROWS, int(RATE), subtype, format=format)
    return file.getvalue()


def sigmf(data, captures=({"core:sample_start": 0},), **fields):
    described = {"datatype": "ci16_le", "sample_rate": RATE, "version": "1.2.0"} | fields
    metadata = {"global": {f"core:{key}": value for key, value in described.items()}}
    text = json.dumps(metadata | {"captures": list(captures), "annotations": []})
    return {"a.sigmf-meta": text.encode(), "a.sigmf-data": data}


def capture(start, **fields):
    return {f"core:{key}": value for key, value in ({"sample_start": start} | fields).items()}


def iq_tar(data, kind="float32", form="complex", channels=1, count=None):
    name = f"File.{form}.{channels}ch.{kind}"
    xml = f"""<?xml version="1.0" encoding="UTF-8"?>
<?xml-stylesheet type="text/xsl" href="open_IqTar_xml_file_in_web_browser.xslt"?>
<RS_IQ_TAR_FileFormat fileFormatVersion="1"><Name>FSW</Name>
<Samples>{count or len(ROWS)}</Samples><Clock unit="Hz">4e+006</Clock><Format>{form}</Format>
<DataType>{kind}</DataType><ScalingFactor unit="V">0.5</ScalingFactor>
<NumberOfChannels>{channels}</NumberOfChannels><DataFilename>{name}</DataFilename>
<UserData><RohdeSchwarz><SpectrumAnalyzer><CenterFrequency unit="Hz">2.2e9</CenterFrequency>
</SpectrumAnalyzer></RohdeSchwarz></UserData></RS_IQ_TAR_FileFormat>"""
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode="w") as archive:
        for member, content in (("a.xml", xml.encode()), (name, data), ("view.xslt", b"<x/>")):
            info = tarfile.TarInfo(member)
            info.size = len(content)
            archive.addfile(info, io.BytesIO(content))
    return file.getvalue()


def saved(save, *arguments, **named):
    file = io.BytesIO()
    save(file, *arguments, **named)
    return file.getvalue()


def table(header, *columns, separator=","):
    rows = (separator.join(map(str, row)) for row in zip(*columns, strict=True))
    return "\n".join([*([header] if header else []), *rows, ""]).encode()


DATA, FLOATS = ROWS.tobytes(), ROWS.astype("<f4").tobytes()
TWO = np.hstack([OTHER, ROWS]).tobytes()
WORDS_24 = (ROWS.astype("<i4") * 256).view("u1").reshape(-1, 4)[:, :3].tobytes()
POLAR = np.column_stack([np.abs(SAMPLES), np.angle(SAMPLES)]).tobytes()
TIMES = [f"{time:.6e}" for time in np.arange(len(ROWS)) / RATE]
LIST = b"LIST" + struct.pack("<I", 12) + b"INFOISFT" + bytes(4)
GIVEN, SECOND = {"sample_rate_hz": RATE}, {"channel": 2}
KEYSIGHT = {"XDelta": 1 / RATE, "InputCenter": CENTRE, "InputZoom": np.uint8(1), "XUnit": "Sec"}

# Each form is its files, the first of which is opened, and the arguments that it needs.
FORMS = {
    "wav of length 0": ({"a.wav": wav(DATA, 0)}, {}),
    "wav of length ffffffff": ({"a.wav": wav(DATA, 2**32 - 1)}, {}),
    "wav with a short length": ({"a.wav": wav(DATA, 4000)}, {}),
    "wav with a long length": ({"a.wav": wav(DATA, 10**6)}, {}),
    "wav with metadata last": ({"a.wav": wav(DATA, after=LIST)}, {}),
    "wav with a tag": ({"a.wav": wav(DATA) + b"TAG" + bytes(125)}, {}),
    "wav with a short data chunk": ({"a.wav": wav(DATA[:4000], after=DATA[4000:])}, {}),
    "wav of 24 bits": ({"a.wav": wav(WORDS_24, bits=24, extensible=True)}, {}),
    "wav of 24 bits and length 0": ({"a.wav": wav(WORDS_24, 0, 24, extensible=True)}, {}),
    "wav of two radios": ({"a.wav": wav(TWO, channels=4)}, SECOND),
    "rf64": ({"a.wav": sound("RF64", "PCM_16")}, {}),
    "wave64": ({"a.w64": sound("W64", "PCM_24")}, {}),
    "sigmf with headers": (
        sigmf(
            b"HEAD" + DATA[:4000] + b"header!" + DATA[4000:] + b"END",
            [capture(0, header_bytes=4), capture(1000, header_bytes=7)],
            trailing_bytes=3,
        ),
        {},
    ),
    "sigmf that starts late": (sigmf(OTHER[:500].tobytes() + DATA, [capture(500)]), {}),
    "sigmf with an offset": (sigmf(DATA, [capture(500)], offset=500), {}),
    "sigmf of two channels": (sigmf(TWO, num_channels=2), SECOND),
    "sigmf mislabelled": (sigmf(FLOATS, datatype="cf64_le"), {}),
    "sigmf of doubles": (sigmf(SAMPLES.tobytes(), datatype="cf64_le"), {}),
    "gqrx": ({"gqrx_20240131_120000_2200000000_4000000_fc.raw": FLOATS}, {}),
    "rtl_433": ({"g001_2200M_4000k.cs16": DATA}, {}),
    "satdump": ({"2024-01-31_12-00-00_4000000SPS_2200000000Hz.cf32": FLOATS}, {}),
    "iq.tar": ({"a.iq.tar": iq_tar(FLOATS)}, {}),
    "iq.tar of two channels": ({"a.iq.tar": iq_tar(TWO, "int16", channels=2)}, SECOND),
    "iq.tar in polar form": ({"a.iq.tar": iq_tar(POLAR, "float64", "polar")}, {}),
    "89600": ({"a.mat": saved(savemat, {"Y": SAMPLES.astype("c8")[:, None]} | KEYSIGHT)}, {}),
    "89600 of two channels": (
        {"a.mat": saved(savemat, {"Y1": OTHER @ [1, 1j], "Y2": SAMPLES} | KEYSIGHT)},
        SECOND,
    ),
    "mat": ({"a.mat": saved(savemat, {"t": np.arange(len(ROWS)), "rx": SAMPLES})}, GIVEN),
    "npz of i and q": ({"a.npz": saved(np.savez, I=ROWS[:, 0], Q=ROWS[:, 1], Fs=RATE)}, {}),
    "csv": ({"a.csv": table("I,Q", *ROWS.T)}, GIVEN),
    "csv with no header": ({"a.csv": table("", *ROWS.T)}, GIVEN),
    "csv with times": ({"a.csv": table("Time (s);Q;I", TIMES, *ROWS.T[::-1], separator=";")}, {}),
    "csv with times and no header": ({"a.txt": table("", TIMES, *ROWS.T, separator="\t")}, {}),
    "csv of two channels": ({"a.csv": table("i1,q1,i2,q2", *OTHER.T, *ROWS.T)}, GIVEN | SECOND),
    "89600 csv": ({"a.csv": table("InputCenter,2.2E9\nXDelta,2.5E-07\nY", *ROWS.T)}, {}),
    "npy of rows": ({"a.npy": saved(np.save, [OTHER @ [1, 1j], SAMPLES])}, GIVEN | SECOND),
    "npy of columns": (
        {"a.npy": saved(np.save, np.column_stack([OTHER @ [1, 1j], SAMPLES]))},
        GIVEN | SECOND,
    ),
    "npy of rows of pairs": ({"a.npy": saved(np.save, [OTHER, ROWS])}, GIVEN | SECOND),
}


def write(folder, files):
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return folder / next(iter(files))


def opened(folder, name):
    files, arguments = FORMS[name]
    return open_recording(write(folder, files), **arguments)


@pytest.mark.parametrize("name", FORMS)
def test_every_form_holds_the_clean_files_samples(tmp_path, name):
    recording = opened(tmp_path, name)
    assert (recording.sample_rate_hz, recording.sample_count) == (RATE, len(ROWS))
    assert recording.is_complex and recording.gaps == ()
    values = np.concatenate([block.values for block in recording.blocks()])
    scale = 2 ** round(np.log2(np.abs(values).max() / np.abs(ROWS).max()))
    np.testing.assert_allclose(values / scale, ROWS, atol=0.01)
    np.testing.assert_array_equal(recording.read(990, 25), values[990:1015])
    must_warn = ("wav with a short", "wav with a long", "sigmf mislabelled")
    assert bool(recording.warnings) == name.startswith(must_warn)
    states_centre = name.startswith(("gqrx", "rtl_433", "satdump", "iq.tar", "89600"))
    assert recording.centre_hz == (CENTRE if states_centre else None)


def phases(result):
    assert {row["status"] for row in result["elements"]} == {"ok"}
    return np.array([row["phase_deg"] for row in result["elements"]])


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_clean_files_result(cli, tmp_path, name):
    clean = cli("calibrate", write(tmp_path, {"clean.ci16": DATA}), OPTIONS, "--sample-rate 4e6")
    np.testing.assert_allclose(phases(clean.json), np.angle(GAINS, deg=True), atol=0.6)
    files, arguments = FORMS[name]
    given = [f"--{key.removesuffix('_hz').replace('_', '-')} {v}" for key, v in arguments.items()]
    result = cli("calibrate", write(tmp_path, files), OPTIONS, *given).json
    np.testing.assert_allclose(phases(result), phases(clean.json), atol=1e-3)


@pytest.mark.parametrize(
    "files",
    [
        {"stale.ci16": ROWS[3333:4333].tobytes() + DATA},
        {"padded.cf32": np.full(1400, np.nan, "<f4").tobytes() + FLOATS},
        sigmf(DATA[:12000] + DATA[12308:], [capture(0), capture(3000, global_index=3077)]),
    ],
    ids=["a stale buffer", "NaN padding", "a declared gap"],
)
def test_a_file_with_a_bad_stretch_gives_the_true_gains(cli, tmp_path, files):
    result = cli("calibrate", write(tmp_path, files), OPTIONS, "--sample-rate 4e6").json
    np.testing.assert_allclose(phases(result), np.angle(GAINS, deg=True), atol=0.6)
    assert result["periods"] >= 27 and result["warnings"]


def test_a_wav_length_that_wrapped_at_4_gib(tmp_path):
    header = wav(b"", len(DATA))
    with (tmp_path / "a.wav").open("wb") as file:
        file.write(header)
        file.seek(len(header) + 2**32)  # The hole takes no room on disk.
        file.write(DATA + LIST)
    recording = open_recording(tmp_path / "a.wav")
    assert recording.sample_count == 2**30 + len(ROWS)
    np.testing.assert_array_equal(recording.read(2**30, len(ROWS)), ROWS)


def test_declared_gaps_and_retuning_reach_the_blocks(tmp_path):
    captures = [
        capture(0, global_index=70, frequency=CENTRE),
        capture(1000, global_index=1070),
        capture(2000, global_index=2500),
        capture(3000, global_index=3500, frequency=CENTRE + 1e3),
        capture(10**6, global_index=10**7),
    ]
    recording = open_recording(write(tmp_path, sigmf(DATA, captures)))
    blocks = [(block.lost, len(block.values)) for block in recording.blocks()]
    assert blocks == [(0, 2000), (430, 1000), (None, len(ROWS) - 3000)]
    assert "retuned" in recording.warnings[0]
    assert recording.section(1500 / RATE, 1000 / RATE).gaps == ((500, 430),)


@pytest.mark.parametrize("scale", [1, 1e-3, np.pi, 2**-15, 32771])
@pytest.mark.parametrize("through", ["c8", "c16"])
def test_true_doubles_are_not_taken_for_singles(tmp_path, scale, through):
    values = (SAMPLES * scale).astype(through)
    values.astype("c16").tofile(tmp_path / "a.cf64")
    values.astype("c8").tofile(tmp_path / "b.cf64")
    true, mislabelled = (open_recording(tmp_path / f"{n}.cf64", **GIVEN) for n in "ab")
    assert true.sample_count == mislabelled.sample_count == len(ROWS)
    assert not true.warnings and "cf32" in mislabelled.warnings[0]


def test_an_iq_tar_that_was_cut_short_says_so(tmp_path):
    recording = open_recording(write(tmp_path, {"a.iq.tar": iq_tar(FLOATS, count=10**6)}))
    assert recording.sample_count == len(ROWS) and "1,000,000" in recording.warnings[0]


@pytest.mark.parametrize(
    ("files", "arguments", "message"),
    [
        (FORMS["npy of rows"][0], GIVEN, "several channels: choose one, from 1 to 2"),
        (FORMS["npy of rows"][0], GIVEN | {"channel": 0}, "from 1 to 2, not 0"),
        (FORMS["rf64"][0], SECOND, "from 1 to 1, not 2"),
        ({"a.npz": saved(np.savez, a=SAMPLES, b=SAMPLES)}, GIVEN, "called samples"),
        ({"a.csv": table("i", ROWS[:, 0])}, GIVEN, "only one of I and Q"),
        ({"a.csv": table("time,i,q", range(len(ROWS)), *ROWS.T)}, {}, "sample rate"),
        ({"a.iq.tar": iq_tar(FLOATS, "float16")}, {}, "complex float32"),
    ],
)
def test_what_cannot_be_settled_is_refused(tmp_path, files, arguments, message):
    with pytest.raises(InputError, match=message):
        open_recording(write(tmp_path, files), **arguments)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("rounds", [40, pytest.param(1500, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "name",
    [
        "wav of 24 bits",
        "rf64",
        "wave64",
        "sigmf with headers",
        "iq.tar",
        "npy of rows",
        "89600 csv",
    ],
)
def test_a_damaged_file_is_read_or_refused(tmp_path, name, rounds):
    files, arguments = FORMS[name]
    path, rng = write(tmp_path, files), random.Random(name)
    whole = path.read_bytes()[: 2000 if name.endswith("csv") else None]
    first, last = (512, 1100) if name == "iq.tar" else (0, min(len(whole), 300))
    refused = 0
    for _ in range(rounds):
        damaged = bytearray(whole)
        for _ in range(rng.randint(1, 3)):
            damaged[rng.randrange(first, last)] = rng.choice(b"\0\x01\xff-0129e.,<")
        path.write_bytes(damaged)
        refused += 1
        with contextlib.suppress(InputError):
            recording = open_recording(path, **arguments)
            assert sum(len(b.values) for b in recording.blocks()) == recording.sample_count
            refused -= 1
    assert refused > 0
