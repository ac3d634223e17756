"""The stream behind every radio, its stages, and the drivers against stand-ins."""

import io
import json
import queue
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest
import sigmf
from hypothesis import given
from hypothesis import strategies as st

from arraycal import (
    Block,
    Excerpt,
    InputError,
    NoResultError,
    RadioSettings,
    open_radio,
    open_recording,
    record,
)
from arraycal.radios.live import LiveSource
from arraycal.radios.unpacking import Unpacker

ROWS = np.arange(2000, dtype="<i2").reshape(-1, 2)
TUNED = {"sample_rate_hz": 1e6, "centre_hz": 915e6, "settle_s": 0}


class Scripted:
    """A radio that gives what is put in its queue, and raises what is an exception."""

    sample_rate_hz, centre_hz, is_complex, warnings = 1000.0, None, True, ()

    def __init__(self, *script):
        self.script, self.closed = queue.Queue(), False
        for step in script:
            self.script.put(step)

    def read(self):
        try:
            step = self.script.get(timeout=0.01)
        except queue.Empty:
            return None
        self.script.task_done()
        if isinstance(step, BaseException):
            raise step
        return step

    def close(self):
        self.closed = True


def live(radio, **options):
    usual = {"settle_s": 0, "first_timeout_s": 20, "timeout_s": 20, "backlog_bytes": 2**20}
    return LiveSource(radio, **usual | {"can_wait": False} | options)


def stretches(source):
    """The samples between gaps, each with what was lost before it."""
    found = []
    for block in source.blocks():
        if block.lost != 0 or not found:
            found.append((block.lost, []))
        found[-1][1].extend(block.values.tolist())
    return found


def fixed(*blocks):
    return SimpleNamespace(
        sample_rate_hz=1000.0,
        is_complex=True,
        sample_count=None,
        start_s=0.0,
        warnings=(),
        blocks=lambda: iter(blocks),
    )


def test_settling_is_dropped_and_an_overflow_is_a_break():
    overflow = Block(ROWS[:0], None)
    script = [overflow, Block(ROWS[:60]), Block(ROWS[60:300]), overflow, Block(ROWS[400:])]
    with live(radio := Scripted(*script, EOFError()), settle_s=0.1) as source:
        assert stretches(source) == [(0, ROWS[100:300].tolist()), (None, ROWS[400:].tolist())]
    assert radio.closed and len(source.warnings) == 1 and "overflowed once" in source.warnings[0]


@pytest.mark.parametrize(
    ("ending", "warning"),
    [
        ([], "the stream stalled for 0.2 s"),
        ([EOFError("it was unplugged")], "it was unplugged"),
        ([RuntimeError("USB error")], "the radio failed (USB error)"),
    ],
)
def test_any_ending_keeps_the_samples(ending, warning):
    with live(Scripted(Block(ROWS), *ending), timeout_s=0.2) as source:
        assert stretches(source) == [(0, ROWS.tolist())]
    assert source.warnings == (f"listening ended after 1 s: {warning}",)


def test_an_ending_that_the_reader_never_reaches_is_no_warning():
    with live(Scripted(Block(ROWS), EOFError("closed"))) as source:
        assert stretches(Excerpt(source, 0, 1.0)) == [(0, ROWS.tolist())]
    assert source.warnings == ()


def test_a_radio_that_only_overflows_has_stalled():
    radio = Scripted()
    radio.read = lambda: time.sleep(0.001) or Block(ROWS[:0], None)
    with live(radio, first_timeout_s=0.2) as source, pytest.raises(NoResultError, match="stalled"):
        stretches(source)


def test_a_slow_reader_loses_one_counted_stretch_of_a_radio():
    radio = Scripted(*(Block(rows) for rows in np.split(ROWS[:900], 9)), None)
    with live(radio, backlog_bytes=ROWS[:400].nbytes) as source:
        radio.script.join()
        blocks = source.blocks()
        np.testing.assert_array_equal(next(blocks).values, ROWS[:400])
        radio.script.put(Block(ROWS[900:]))
        after = next(blocks)
    assert (after.lost, after.values.tolist()) == (500, ROWS[900:].tolist())
    assert "0.5 s of samples were lost" in source.warnings[0]


def test_a_slow_reader_loses_nothing_of_a_pipe():
    radio = Scripted(*(Block(rows) for rows in np.split(ROWS, 10)), EOFError())
    with live(radio, backlog_bytes=ROWS[:200].nbytes, can_wait=True) as source:
        time.sleep(0.1)
        assert radio.script.qsize() >= 8
        assert stretches(source) == [(0, ROWS.tolist())]


@given(st.lists(st.integers(0, ROWS.nbytes), max_size=8))
def test_bytes_may_be_cut_anywhere(cuts):
    unpacker, places = Unpacker("ci16"), [0, *sorted(cuts), ROWS.nbytes]
    pieces = [ROWS.tobytes()[places[k] : places[k + 1]] for k in range(len(cuts) + 1)]
    np.testing.assert_array_equal(np.concatenate([unpacker.block(p).values for p in pieces]), ROWS)


def test_an_excerpt_keeps_only_the_gaps_within_it():
    source = fixed(Block(ROWS[:100]), Block(ROWS[100:300], 7), Block(ROWS[300:], None))
    part = Excerpt(source, 0.1, 0.25)
    assert stretches(part) == [(0, ROWS[100:300].tolist()), (None, ROWS[300:350].tolist())]
    assert part.start_s == 0.1


@pytest.mark.parametrize("name", ["kept", "kept.sigmf-meta", "kept.sigmf"])
def test_a_record_holds_the_samples_gaps_and_settings(tmp_path, name):
    source = fixed(Block(ROWS[:100]), Block(ROWS[100:300], 7), Block(ROWS[300:], None))
    settings = {"centre_hz": 915e6, "chip_rate_hz": 250.0, "if_frequency_hz": -90.0}
    with (
        pytest.raises(NoResultError),
        record(source, tmp_path / name, is_mirrored=True, **settings) as kept,
    ):
        assert stretches(kept) == stretches(source)
        raise NoResultError("a refusal must not cost the samples")
    again = open_recording(tmp_path / name)
    assert stretches(again) == stretches(source) and again.is_mirrored
    assert {key: getattr(again, key) for key in settings} == settings
    sigmf.fromfile(str(tmp_path / name)).validate()
    assert not list(tmp_path.glob(".*"))


def test_a_record_of_nothing_leaves_the_old_one(tmp_path):
    (tmp_path / "a.sigmf-data").write_bytes(b"old")
    with record(fixed(), tmp_path / "a") as kept:
        assert stretches(kept) == []
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_a_full_disk_ends_the_record_and_not_the_stream(tmp_path):
    resource = pytest.importorskip("resource")
    blocks = [Block(ROWS)] * 5
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    with record(fixed(*blocks), tmp_path / "a") as kept:
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(2.5 * ROWS.nbytes), before[1]))
        try:
            count = sum(len(block.values) for block in kept.blocks())
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert count == 5000 and "the recording stops after 2 s" in kept.warnings[0]
    assert open_recording(tmp_path / "a").sample_count == 2000


def test_rtl_tcp_sends_the_settings_and_reads_the_samples(rtl_server):
    data, commands = bytes(range(250)) * 8, []
    settings = RadioSettings(**TUNED | {"gain_db": -1.0, "settle_s": 1e-4})
    with open_radio(rtl_server(data, commands=commands), settings) as source:
        assert stretches(source) == [(0, np.frombuffer(data[200:], "u1").reshape(-1, 2).tolist())]
    assert commands == [(2, 10**6), (1, 915 * 10**6), (3, 1), (8, 0), (4, 2**32 - 10)]
    assert source.warnings == ("listening ended after 0.0009 s: the server closed the connection",)


def test_rtl_tcp_warns_of_a_rate_that_the_chip_cannot_make(rtl_server):
    with open_radio(rtl_server(b""), RadioSettings(**TUNED | {"sample_rate_hz": 400e3})) as source:
        assert "cannot sample at 400,000 Hz" in source.warnings[0]


@pytest.mark.parametrize("greeting", [b"HTTP/1.1 400 Bad", b"RTL"])
def test_another_kind_of_server_is_named(rtl_server, greeting):
    with pytest.raises(InputError, match="does not answer as rtl_tcp does"):
        open_radio(rtl_server(b"", greeting=greeting), RadioSettings(**TUNED, timeout_s=0.3))


@pytest.fixture
def soapy(monkeypatch):
    """Stands in for the SoapySDR module. `script` holds what each `readStream` returns."""
    library = SimpleNamespace(calls=[], script=[], SOAPY_SDR_RX=1, SOAPY_SDR_CF32="CF32")
    answers = {"getNumChannels": 2, "getSampleRate": 999_999.0, "getFrequency": 915.001e6}
    answers |= {"getStreamMTU": 100, "hasGainMode": True, "setupStream": "stream"}

    class Device:
        def __init__(self, arguments):
            library.calls.append(("Device", arguments))

        def readStream(self, stream, buffers, count, timeoutUs):
            code = library.script.pop(0)
            buffers[0][: max(code, 0)] = 1 + 2j
            return SimpleNamespace(ret=code)

        def __getattr__(self, name):
            return lambda *values: library.calls.append((name, *values)) or answers.get(name, 0)

    library.Device, library.errToStr = Device, lambda code: f"error {code}"
    monkeypatch.setitem(sys.modules, "SoapySDR", library)
    return library


def test_soapy_codes_and_settings(soapy):
    soapy.script += [3, -1, 2, -4, -3, 4, -2]
    settings = RadioSettings(**TUNED, gain_db=20, channel=2)
    with open_radio("soapy://driver=mock, antenna=RX2", settings) as source:
        assert stretches(source) == [(0, [[1, 2]] * 5), (None, [[1, 2]] * 4)]
    assert (source.sample_rate_hz, source.centre_hz) == (999_999, 915.001e6)
    assert "overflowed" in source.warnings[0] and "error -2" in source.warnings[1]
    assert [call for call in soapy.calls if not call[0].startswith(("get", "has"))] == [
        ("Device", {"driver": "mock"}),
        ("setAntenna", 1, 1, "RX2"),
        ("setSampleRate", 1, 1, 1e6),
        ("setFrequency", 1, 1, 915e6),
        ("setGainMode", 1, 1, False),
        ("setGain", 1, 1, 20),
        ("setupStream", 1, "CF32", [1]),
        ("activateStream", "stream"),
        ("deactivateStream", "stream"),
        ("closeStream", "stream"),
        ("close",),
    ]


def test_soapy_gives_the_radio_up_when_it_refuses(soapy):
    with pytest.raises(InputError, match="has 2 receiving channels"):
        open_radio("soapy://driver=mock", RadioSettings(**TUNED, channel=3))
    assert soapy.calls[-1] == ("close",)


def test_a_missing_soapysdr_says_where_to_get_it(cli, air, monkeypatch):
    monkeypatch.setitem(sys.modules, "SoapySDR", None)
    outcome = cli("calibrate soapy://driver=mock --carrier 915e6", air.options)
    assert outcome.status == 2 and "python3-soapysdr" in outcome.err


def test_another_packages_radio_is_calibrated_across_its_overflow(cli, air, tmp_path, monkeypatch):
    folder = tmp_path / "extra-1.dist-info"
    folder.mkdir()
    (folder / "METADATA").write_text("Name: extra\nVersion: 1\n")
    (folder / "entry_points.txt").write_text("[arraycal.sources]\nbench = extra_radio:make\n")
    rows = air.samples().view(np.float32).reshape(-1, 2)
    radio = Scripted(Block(rows[:20_000]), Block(rows[21_111:], None), EOFError())
    radio.sample_rate_hz = air.rate_hz
    monkeypatch.setitem(sys.modules, "extra_radio", SimpleNamespace(make=lambda *_: radio))
    monkeypatch.syspath_prepend(tmp_path)
    air.check(
        result := cli("calibrate bench:// --carrier 915e6 --settle 0 --json", air.options).json
    )
    assert "overflowed once" in result["warnings"][0] and result["periods"] > 190


def test_standard_input_that_python_holds_in_memory(cli, air, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(air.cu8())))
    air.check(json.loads(cli("calibrate - --format cu8 --json", air.options).out))
