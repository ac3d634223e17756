"""The driver against the UART bridge's Verilog, on a line that misbehaves."""

import collections

import numpy as np
import pytest

from arraycal import InputError, NoResultError
from arraycal.device import blocks
from arraycal.device.bus import RefusedError
from arraycal.device.capture import capture
from arraycal.device.driver import Device, FrontEndTuning
from arraycal.device.protocol import END, ESCAPE, MAX_WORDS, Operation, frame, request_frame
from arraycal.device.registers import GENERATOR, RECEIVER
from arraycal.device.self_test import SelfTest

FREQUENCY = RECEIVER["frequency"].offset


class NoisyPort:
    """Corrupts, drops and inserts bytes both ways, each with a third of probability `rate`."""

    def __init__(self, port, seed=0):
        self.port, self.rate, self.faults = port, 0.0, 0
        self.random = np.random.default_rng(seed)

    def __getattr__(self, name):
        return getattr(self.port, name)

    def send(self, data):
        self.port.send(self._damaged(data))

    def receive(self):
        return self._damaged(self.port.receive())

    def _damaged(self, data):
        result = bytearray(data)
        for place in np.flatnonzero(self.random.random(len(data)) < self.rate)[::-1]:
            stray = self.random.choice([END, ESCAPE, *self.random.integers(256, size=3)])
            flipped = data[place] ^ self.random.integers(1, 256)
            result[place : place + 1] = ([flipped], [], [stray, data[place]])[self.faults % 3]
            self.faults += 1
        return bytes(result)


def drain(port):
    port.pause(2e-3)
    return port.receive()


@pytest.mark.parametrize("captures", [150, pytest.param(1000, marks=pytest.mark.slow)])
def test_captures_over_a_noisy_line_are_right_or_an_error(power_up, small_url, captures):
    port = NoisyPort(power_up(small_url))
    device = Device(port)
    # With no noise, and the IF at a quarter of the sample rate, every period is the same.
    device.set_rates(if_frequency_hz=10e6)
    self_test = device.self_test()
    self_test.write("control", 1, device.frequency_word, 0)
    device.restart()
    device.tune(FrontEndTuning(shift=10))
    gains = 0.2 * np.exp(2j * np.pi * port.random.random((5, device.plan.elements)))

    def lags_for(choice):
        self_test.write_complex("gains", gains[choice], 12)
        return device.capture(1).lags

    truth = [lags_for(choice) for choice in range(5)]
    assert len({lags.tobytes() for lags in truth}) == 5
    outcomes = collections.Counter()
    for trial in range(captures):
        port.rate = 0.02 if trial % 50 == 0 else 0.002
        try:
            right = np.array_equal(lags_for(trial % 5), truth[trial % 5])
            outcomes["right" if right else "wrong"] += 1
        except NoResultError:
            outcomes["error"] += 1
    print(dict(outcomes), port.faults, "faults,", device.bus.retries, "retries")
    assert outcomes["wrong"] == 0
    assert outcomes["right"] > 0.95 * captures and outcomes["error"] > 0
    assert device.bus.retries > captures


@pytest.mark.slow
def test_whole_calibrations_over_a_noisy_line_are_right_or_an_error(power_up, small_url):
    port = NoisyPort(power_up(small_url))
    device = Device(port)
    outcomes, ratios = collections.Counter(), []
    for trial in range(350):
        port.rate = 0.01 if trial % 20 == 0 else 0.0005
        try:
            verdict = capture(device, periods=1, self_test=SelfTest(seed=trial, snr_db=30)).verdict
            outcomes["right" if verdict.passed else "wrong"] += 1
            ratios.append(verdict.error_ratio)
        except NoResultError:
            outcomes["error"] += 1
    print(dict(outcomes), port.faults, "faults,", device.bus.retries, "retries")
    # The self-test compares with the gains that were set, and with the noise that was added.
    ratio = np.sqrt(np.mean(np.square(ratios)))
    print(f"the error is {ratio:.3f} of the prediction, and {max(ratios):.2f} at worst")
    assert outcomes["wrong"] == 0 and outcomes["right"] > 0.9 * 350
    assert 0.9 < ratio < 1.1


def test_a_repeated_request_is_answered_again_but_not_carried_out(power_up, small_url):
    port = power_up(small_url)
    port.send(request_frame(7, Operation.WRITE, FREQUENCY, 1, [0xC0DBC0DB]))
    assert drain(port) == frame(bytes([7, 0x80]))
    port.send(request_frame(7, Operation.WRITE, FREQUENCY, 1, [1]))
    assert drain(port) == frame(bytes([7, 0x80]))
    assert Device(port).receiver.read("frequency") == 0xC0DBC0DB


def test_no_malformed_frame_reaches_the_bus_or_jams_the_bridge(power_up, small_url):
    port = power_up(small_url)
    device = Device(port)
    before = device.receiver.read_words("frequency", 4)
    good = request_frame(1, Operation.WRITE, FREQUENCY, 1, [5])
    header = FREQUENCY.to_bytes(3, "little")
    random = np.random.default_rng(0)
    bad = [
        frame(b""),
        frame(bytes([1, 1, 2]) + header + bytes(4)),
        frame(bytes([1, 1, 1]) + header + bytes(5)),
        frame(bytes([1, 3, 0]) + header),
        frame(bytes([1, 1, 1]) + header + bytes(4 + 512)),
        frame(bytes([1, 1, 1]) + header + bytes(4 + 1024)),
        request_frame(1, Operation.WRITE, FREQUENCY + 1, 1, [5]),
        request_frame(1, Operation.READ, FREQUENCY, MAX_WORDS + 1),
        request_frame(1, Operation.WRITE, FREQUENCY, MAX_WORDS + 2, [5] * (MAX_WORDS + 2)),
        *(good[:place] + good[place + 1 :] for place in range(1, len(good) - 1)),
        *(
            good[:place] + bytes([good[place] ^ 1 << bit]) + good[place + 1 :]
            for place in range(1, len(good) - 1)
            for bit in range(8)
        ),
        *(random.bytes(size) for size in random.integers(1, 200, 40)),
        *(bytes(random.choice([END, ESCAPE, 0xDC, 0xDD, 0, 1], 30).tolist()) for _ in range(40)),
    ]
    port.send(b"".join(bad))
    assert drain(port) == b""
    assert device.receiver.read_words("frequency", 4) == before
    assert device.bus.retries == 0


def test_tables_longer_than_a_frame_and_refusals(power_up, array_url):
    device = Device(power_up(array_url))
    assert device.bus.read(0, 300, repeatedly=True) == [RECEIVER.identity] * 300
    for address in (0x300000, 0x3C, GENERATOR.base + GENERATOR["weights"].offset + 4 * 64):
        with pytest.raises(RefusedError, match=f"0x{address:06X}"):
            device.bus.read(address)
    weights = np.exp(1j * np.arange(64)) * np.linspace(0, 1, 64)
    written = device.set_weights(weights)
    assert np.abs(written - weights).max() < 2**-11
    assert np.array_equal(device.weights(), written)


@pytest.mark.parametrize("error", [-0.02, 0.02])
def test_a_small_baud_error_is_borne(power_up, small_url, error):
    device = Device(power_up(small_url, baud=round(5e6 * (1 + error))))
    assert device.plan.elements == 7 and device.bus.retries == 0


@pytest.mark.parametrize("baud", [3_000_000, 8_000_000])
def test_a_wrong_baud_rate_is_named(power_up, small_url, baud):
    with pytest.raises(NoResultError, match=f"does not answer at {baud:,} baud: check that `baud`"):
        Device(power_up(small_url, baud=baud))


def test_another_map_version_is_named(power_up, small_url, monkeypatch):
    monkeypatch.setattr(blocks, "MAP_VERSION", 2)
    with pytest.raises(InputError, match="map version 1, and this arraycal reads version 2"):
        Device(power_up(small_url))


class TurnCounter:
    """Counts round trips: each time the host waits for a reply with nothing more to send."""

    def __init__(self, port):
        self.port, self.round_trips, self.listens = port, 0, 0

    def __getattr__(self, name):
        return getattr(self.port, name)

    def send(self, data):
        self.listens = 0
        self.port.send(data)

    def receive(self):
        self.listens += 1
        self.round_trips += self.listens == 2
        # Nothing is there at the first look, as with USB.
        return self.port.receive() if self.listens > 1 else b""


@pytest.mark.parametrize("pair", [False, True])
@pytest.mark.parametrize("board", ["small_url", "array_url"])
def test_a_capture_takes_one_round_trip(power_up, request, board, pair):
    port = TurnCounter(power_up(request.getfixturevalue(board)))
    device = Device(port)
    device.set_rates(if_frequency_hz=10e6)
    device.self_test().write("control", 1, device.frequency_word, 3)
    for periods in (1, 2, 1, 3, 1, 1, 4):
        port.round_trips = 0
        burst = device.capture(periods, pair=pair)
        assert port.round_trips == 1 and burst.lags.any()
    assert device.bus.retries == 0


def test_a_batch_whose_wait_was_too_short_is_run_again_step_by_step(power_up, small_url):
    device = Device(power_up(small_url))
    receiver = device.receiver
    *_, waited, lags = device.bus.run(
        [
            receiver.writing("command", abort=1),
            receiver.writing("periods", device.max_periods),
            receiver.writing("command", start=1),
            receiver.until("status", "it", 1e-6, 1.0, ready=1),
            receiver.reading("peak", 4, repeatedly=True),
        ]
    )
    assert RECEIVER["status"].unpack(waited.words[0])["ready"] and len(lags.words) == 4
    with pytest.raises(NoResultError, match="it never finished"):
        device.bus.run([receiver.until("identity", "it", 1e-5, 1e-4)._replace(mask=1, value=1)])


def test_a_batch_of_more_frames_than_sequence_numbers(power_up, small_url):
    device = Device(power_up(small_url))
    steps = [
        step
        for word in range(150)
        for step in (
            device.receiver.writing("frequency", word),
            device.receiver.reading("frequency"),
        )
    ]
    assert [outcome.words for outcome in device.bus.run(steps)[1::2]] == [[n] for n in range(150)]
    assert device.bus.retries == 0
