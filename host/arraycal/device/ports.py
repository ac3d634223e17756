"""Ways to a core: whatever pyserial opens, `mmap://`, and what other packages add, as `sim://`."""

import contextlib
import time
from importlib.metadata import entry_points
from typing import Protocol

import serial

from arraycal.codes.plan import Plan
from arraycal.device.bus import Bus
from arraycal.device.memory_map import open_memory_map
from arraycal.device.protocol import DEFAULT_BAUD
from arraycal.device.usb_serial import check_port_baud
from arraycal.errors import InputError, NoResultError
from arraycal.limits import check_range
from arraycal.progress import Progress, silent

MAX_BAUD = 100_000_000


class UartPort(Protocol):
    """A serial line with its own clock, since a simulated board's time is not the host's.

    Attributes:
        baud: The line's rate.
        latency_s: The longest that a reply may take, beyond its time on the line.
    """

    baud: int
    latency_s: float

    def send(self, data: bytes) -> None:
        """Put `data` on the line."""

    def receive(self) -> bytes:
        """What has arrived, perhaps nothing, after a short wait."""

    def pause(self, seconds: float) -> None:
        """Let the board run."""

    def now_s(self) -> float:
        """The time, from any origin."""

    def close(self) -> None:
        """Give the line up."""


def open_port(
    url: str, *, baud: int | None = None, plan: Plan | None = None, progress: Progress = silent
) -> UartPort | Bus:
    """Open a device name or a URL. `plan` is for a port that makes its own board.

    A package adds a URL scheme with a function like this one, in the `arraycal.ports` entry points.
    """
    if baud is not None:
        check_range("the baud rate", baud, 1, MAX_BAUD)
    scheme, separator, _ = url.partition("://")
    if separator and scheme.lower() == "mmap":
        return open_memory_map(url)
    for entry in entry_points(group="arraycal.ports", name=scheme.lower()) if separator else ():
        return entry.load()(url, baud=baud, plan=plan, progress=progress)
    return SerialPort(url, baud or DEFAULT_BAUD)


class SerialPort:
    """A `UartPort` through pyserial."""

    # A USB bridge holds bytes back for up to 16 ms, and a network or a busy host for longer.
    latency_s = 0.25

    def __init__(self, url: str, baud: int) -> None:
        self.baud = baud
        if "://" not in url:
            check_port_baud(url, baud)
        try:
            self._serial = serial.serial_for_url(url, baud, timeout=0.002, exclusive=True)
        except Exception as error:  # pyserial's URL handlers raise many kinds for a bad URL.
            raise InputError(
                f"cannot open port {url!r}: {error}. Name a serial device such as /dev/ttyUSB1 or "
                "COM4, a pyserial URL, or sim://icebreaker"
            ) from error
        # An FTDI chip then holds a short reply for 1 ms, not 16. Only Linux has the call, and only
        # some of its drivers take it.
        with contextlib.suppress(AttributeError, NotImplementedError, ValueError):
            self._serial.set_low_latency_mode(True)

    def send(self, data: bytes) -> None:
        try:
            self._serial.write(data)
        except OSError as error:
            raise _lost(error) from error

    def receive(self) -> bytes:
        try:
            return self._serial.read(4096)
        except OSError as error:
            raise _lost(error) from error

    def pause(self, seconds: float) -> None:
        time.sleep(seconds)

    def now_s(self) -> float:
        return time.monotonic()

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._serial.close()


def _lost(error: OSError) -> NoResultError:
    return NoResultError(f"the port was lost ({error}): plug the board in again")
