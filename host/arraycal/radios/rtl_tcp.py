"""`rtl_tcp://HOST:PORT`: an RTL-SDR behind `rtl_tcp`, or any server that speaks its protocol.

The server sends `RTL0` and two 32-bit words, then unsigned 8-bit I and Q. A command is one byte and
a big-endian 32-bit word. Nothing is answered, and lost samples are not reported.
"""

import socket
import struct
from urllib.parse import urlsplit

from arraycal.errors import ArgumentError, InputError
from arraycal.radios.radio import POLL_S, RadioSettings
from arraycal.radios.unpacking import READ_BYTES, Unpacker
from arraycal.sources import Block

DEFAULT_PORT = 1234
CONNECTING_S = 5.0

_HEADER = struct.Struct(">4sII")
_FREQUENCY, _SAMPLE_RATE, _MANUAL_GAIN, _GAIN, _DIGITAL_AGC = 1, 2, 3, 4, 8
_RTL2832_RATES_HZ = ((225_001, 300_000), (900_001, 3_200_000))


class RtlTcp:
    """A `Radio` that is reached over TCP."""

    is_complex = True

    def __init__(self, url: str, settings: RadioSettings) -> None:
        address = _address(url)
        settings.check_format("cu8")
        rate, centre = round(settings.sample_rate_hz), round(settings.centre_hz or 0)
        if max(rate, centre) >= 2**32:
            raise InputError(f"rtl_tcp tunes and samples below 4.29 GHz, not {max(rate, centre):g}")
        if settings.channel != 1:
            raise ArgumentError("an rtl_tcp server has one channel", "channel")
        self.sample_rate_hz = float(rate)
        self.centre_hz: float | None = float(centre)
        commands = [(_SAMPLE_RATE, rate), (_FREQUENCY, centre)]
        if settings.gain_db is not None:
            tenths = round(10 * settings.gain_db) % 2**32
            commands += [(_MANUAL_GAIN, 1), (_DIGITAL_AGC, 0), (_GAIN, tenths)]
        self._unpacker = Unpacker("cu8")
        try:
            self._socket = socket.create_connection(address, settings.timeout_s or CONNECTING_S)
        except (OSError, UnicodeError) as error:
            raise InputError(
                f"cannot connect to {url} ({error}): start rtl_tcp, and check the host and port"
            ) from error
        try:
            tuner = self._greeting()
            self._socket.sendall(b"".join(struct.pack(">BI", *command) for command in commands))
        except OSError as error:
            self._socket.close()
            raise InputError(
                f"{url} does not answer as rtl_tcp does ({error}): check the port, and that no "
                "other program is connected"
            ) from error
        self._socket.settimeout(POLL_S)
        self.warnings: tuple[str, ...] = ()
        if tuner and not any(low <= rate <= high for low, high in _RTL2832_RATES_HZ):
            self.warnings = (
                f"an RTL-SDR cannot sample at {rate:,} Hz, and keeps its last rate: use 226 to "
                "300 kHz, or 901 kHz to 3.2 MHz",
            )

    def read(self) -> Block | None:
        try:
            data = self._socket.recv(READ_BYTES)
        except TimeoutError:
            return None
        except ConnectionError:
            data = b""
        if not data:
            raise EOFError("the server closed the connection")
        return self._unpacker.block(data)

    def close(self) -> None:
        self._socket.close()

    def _greeting(self) -> int:
        """The kind of tuner, which is 0 where the server has none or does not know it."""
        header = b""
        while len(header) < _HEADER.size:
            if not (data := self._socket.recv(_HEADER.size - len(header))):
                raise OSError("it closed the connection")
            header += data
        magic, tuner, _ = _HEADER.unpack(header)
        if magic != b"RTL0":
            raise OSError(f"it began with {magic!r}")
        return int(tuner)


def _address(url: str) -> tuple[str, int]:
    try:
        parts = urlsplit("//" + url.partition("://")[2])
        if parts.hostname and parts.port != 0 and not (parts.path.strip("/") or parts.query):
            return parts.hostname, parts.port or DEFAULT_PORT
    except ValueError:
        pass
    raise InputError(f"{url!r} is not an address such as rtl_tcp://127.0.0.1:{DEFAULT_PORT}")
