"""USB serial ports, with a list of ports and a serial class that are made up."""

import pytest
import serial
from hypothesis import given
from hypothesis import strategies as st
from serial.tools.list_ports_common import ListPortInfo

from arraycal import InputError
from arraycal.device import usb_serial
from arraycal.device.ports import SerialPort


def listed(device, vid=None, pid=None, product=None, location=None):
    port = ListPortInfo(device, skip_link_detection=True)
    port.vid, port.pid, port.product, port.location = vid, pid, product, location
    return port


@pytest.fixture
def ports(monkeypatch):
    ports = [
        listed("fake/ttyS0"),
        listed("fake/ttyACM0", 0x2341, 0x43, "Mouse trap"),
        listed("fake/ttyUSB0", 0x403, 0x6010, "iCEBreaker", "1-2:1.0"),
        listed("fake/ttyUSB1", 0x403, 0x6010, "iCEBreaker", "1-2:1.1"),
        listed("fake/ttyUSB2", 0x403, 0x6015, "ULX3S", "1-3"),
    ]
    monkeypatch.setattr(usb_serial, "comports", lambda **_: ports)
    return ports


def test_with_no_port_the_likely_ones_are_listed_first(cli, ports):
    outcome = cli("capture --self-test")
    assert outcome.status == 2
    assert [line.strip() for line in outcome.err.splitlines()[1:]] == [
        "fake/ttyUSB1: iCEBreaker (likely)",
        "fake/ttyUSB2: ULX3S (likely)",
        "fake/ttyACM0: Mouse trap",
        "fake/ttyUSB0: iCEBreaker (the loader's channel, not the UART)",
    ]
    ports.clear()
    assert "No USB serial port is here" in cli("capture").err


def test_a_rate_that_the_ports_chip_cannot_make_is_refused(ports):
    with pytest.raises(InputError, match="FT231X, cannot make 4,000,000 baud"):
        SerialPort("fake/ttyUSB2", 4_000_000)
    with pytest.raises(InputError, match="cannot open port"):
        SerialPort("fake/ttyUSB1", 4_000_000)


@given(st.sampled_from(list(usb_serial.CHIPS.values())), st.integers(9600, 13_000_000))
def test_the_nearest_rate_is_the_best_of_all_the_divisors(chip, baud):
    best = min(abs(8 * chip.top_baud / n - baud) for n in (8, 12, *range(16, 10_100)))
    assert abs(chip.nearest_bauds(baud)[0] - baud) == pytest.approx(best, abs=1)
    assert all(map(chip.makes, chip.nearest_bauds(baud)))


@pytest.mark.parametrize("refusal", [None, ValueError, NotImplementedError, AttributeError])
def test_low_latency_is_asked_for_and_a_refusal_is_borne(monkeypatch, refusal):
    asked = []

    class Serial:
        def set_low_latency_mode(self, wanted):
            asked.append(wanted)
            if refusal:
                raise refusal

    monkeypatch.setattr(serial, "serial_for_url", lambda *_, **__: Serial())
    SerialPort("fake/ttyUSB1", 3_000_000)
    assert asked == [True]
