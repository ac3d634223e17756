import os
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from arraycal import NoResultError
from arraycal.device.ports import SerialPort
from arraycal.device.protocol import END, Operation, frame, parse_reply, request_frame, unframe
from arraycal.device.uart_bus import UartBus

AWKWARD = st.lists(st.sampled_from([0xC0, 0xDB, 0xDC, 0xDD, 0x80, 0, 7]), max_size=40).map(bytes)
BYTES = st.binary(max_size=40) | AWKWARD


class ScriptedPort:
    """Answers each request with what `answer(sequence, count)` gives, a few bytes at a time."""

    baud, latency_s = 10**6, 0.1

    def __init__(self, answer):
        self.answer, self.waiting, self.time_s = answer, b"", 0.0

    def send(self, data):
        sequence, _, count = unframe(data[1:-1])[:3]
        self.waiting += self.answer(sequence, count)

    def receive(self):
        self.time_s += 0.001
        part, self.waiting = self.waiting[:5], self.waiting[5:]
        return part

    def now_s(self):
        return self.time_s


def reply(sequence, count, fill=1):
    return frame(bytes([sequence % 256, 0x80]) + bytes([fill, 0, 0, 0] * count))


def test_the_bytes_of_a_request_never_change():
    sent = request_frame(0xC0, Operation.WRITE, 0x100024, 1, [0xDB])
    assert sent.hex(" ") == "c0 db dc 01 01 24 00 10 db dd 00 00 00 9f c6 a3 ea c0"


@given(BYTES.filter(len))
def test_any_body_survives_framing(body):
    framed = frame(body)
    assert END not in framed[1:-1]
    assert unframe(framed[1:-1]) == body


@given(BYTES.filter(len))
def test_any_body_is_a_reply_or_none(body):
    parsed = parse_reply(body)
    assert parsed is None or len(body) == 2 + 4 * len(parsed.words)


@given(BYTES, BYTES)
def test_rubbish_and_stale_replies_round_a_reply_do_not_change_it(before, after):
    port = ScriptedPort(lambda s, n: before + reply(s - 1, n, fill=9) + reply(s, n) + after)
    assert UartBus(port).read(0, 3) == [1, 1, 1]


@given(st.integers(1, 18), st.integers(0, 1), BYTES)
def test_a_damaged_reply_is_right_or_an_error(place, removed, inserted):
    def answer(sequence, count):
        sound = reply(sequence, count)
        return sound[:place] + inserted + sound[place + removed :] if count else sound

    try:
        assert UartBus(ScriptedPort(answer)).read(0, 3) == [1, 1, 1]
    except NoResultError as error:
        assert "damaged" in str(error)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda s, n: b"", "does not answer"),
        (lambda s, n: b"login: " * 1000, "unreadable bytes"),
        (lambda s, n: b"" if n else reply(s, n), "stopped answering"),
        (lambda s, n: reply(s, n + 1), "wrong length"),
    ],
)
def test_a_failing_board_is_described(answer, message):
    with pytest.raises(NoResultError, match=message):
        UartBus(ScriptedPort(answer)).read(0)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(SerialPort, "latency_s", 0.01)


def test_a_loopback_is_not_a_board(cli, impatient):
    outcome = cli("capture --port loop://")
    assert outcome.status == 1 and "echoes" in outcome.err


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_silent_serial_port_is_named(cli, impatient):
    ends = os.openpty()
    outcome = cli("capture --baud 115200 --port", os.ttyname(ends[1]))
    for end in ends:
        os.close(end)
    assert outcome.status == 1 and "does not answer at 115,200 baud" in outcome.err


@pytest.mark.parametrize("url", ["no-such-port", "nonsense://x", "loop://?what=1"])
def test_a_port_that_does_not_open_is_bad_input(cli, url):
    outcome = cli("capture --port", url)
    assert outcome.status == 2 and "cannot open port" in outcome.err
