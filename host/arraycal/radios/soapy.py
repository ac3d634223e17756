"""`soapy://ARGS`: any radio that has a SoapySDR driver, such as `soapy://driver=hackrf`."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from arraycal.errors import ArgumentError, InputError
from arraycal.radios.radio import RadioSettings
from arraycal.sources import Block

# Fewer samples a call would cost more in Python than they do to receive.
LEAST_READ_SAMPLES = 4096
# Some drivers sleep for the whole of the time-out whenever they run short, so it is brief.
READ_TIMEOUT_US = 10_000

# A driver that hands over only whole requests can hold less than one for good, with its network
# window shut behind them. After this many time-outs running, ever less is asked for.
PATIENT_READS = 20

_TIMEOUT, _CORRUPTION, _OVERFLOW = -1, -3, -4


class Soapy:
    """A `Radio` through SoapySDR. The driver gets the URL's arguments, except `antenna=NAME`."""

    is_complex = True
    warnings: tuple[str, ...] = ()

    def __init__(self, url: str, settings: RadioSettings) -> None:
        arguments = _arguments(url)
        settings.check_format("cf32")
        self._library = _library()
        self._read_samples = self._wanted = self._timeouts = 0
        with ExitStack() as self._resources:
            try:
                self._start(arguments, settings)
            except InputError:
                raise
            except (RuntimeError, ValueError) as error:
                raise InputError(
                    f"cannot start {url} ({error}): check the arguments and the settings, and "
                    "that the radio's SoapySDR module is installed"
                ) from error
            resources = self._resources.pop_all()
        self._resources = resources

    def read(self) -> Block | None:
        buffer = np.empty(self._wanted, np.complex64)
        count = self._device.readStream(
            self._stream, [buffer], len(buffer), timeoutUs=READ_TIMEOUT_US
        ).ret
        if count == _TIMEOUT:
            self._timeouts += 1
            if self._timeouts >= PATIENT_READS or self._wanted < self._read_samples:
                self._wanted = max(1, self._wanted // 4)
            return None
        self._timeouts, self._wanted = 0, min(2 * self._wanted, self._read_samples)
        if count < 0 and count not in (_OVERFLOW, _CORRUPTION):
            raise EOFError(f"the driver reported {self._library.errToStr(count)}")
        # A short read would keep the whole buffer alive, which the backlog does not count.
        samples = buffer if count == len(buffer) else buffer[: max(count, 0)].copy()
        return Block(samples.view(np.float32).reshape(-1, 2), 0 if count >= 0 else None)

    def close(self) -> None:
        self._resources.close()

    def _start(self, arguments: dict[str, str], settings: RadioSettings) -> None:
        antenna = arguments.pop("antenna", None)
        device = self._device = self._library.Device(arguments)
        if hasattr(device, "close"):
            self._resources.callback(device.close)
        direction, channel = place = self._library.SOAPY_SDR_RX, settings.channel - 1
        if channel >= (channels := device.getNumChannels(direction)):
            raise ArgumentError(f"the radio has {channels} receiving channels", "channel")
        if antenna is not None:
            device.setAntenna(*place, antenna)
        device.setSampleRate(*place, settings.sample_rate_hz)
        device.setFrequency(*place, settings.centre_hz)
        if settings.gain_db is not None:
            if device.hasGainMode(*place):
                device.setGainMode(*place, False)
            device.setGain(*place, settings.gain_db)
        self.sample_rate_hz = device.getSampleRate(*place) or settings.sample_rate_hz
        self.centre_hz = device.getFrequency(*place) or settings.centre_hz
        self._stream = device.setupStream(direction, self._library.SOAPY_SDR_CF32, [channel])
        self._resources.callback(device.closeStream, self._stream)
        self._read_samples = max(device.getStreamMTU(self._stream), LEAST_READ_SAMPLES)
        self._wanted = self._read_samples
        if code := device.activateStream(self._stream):
            raise RuntimeError(self._library.errToStr(code))
        self._resources.callback(device.deactivateStream, self._stream)


def _arguments(url: str) -> dict[str, str]:
    pairs = [part.partition("=") for part in url.partition("://")[2].split(",") if part.strip()]
    if not all(key.strip() and equals for key, equals, _ in pairs):
        raise InputError(f"{url!r} is not a list of arguments such as soapy://driver=hackrf")
    return {key.strip(): value.strip() for key, _, value in pairs}


def _library() -> Any:
    try:
        import SoapySDR
    except ImportError as error:
        raise InputError(
            f"SoapySDR's Python module cannot be imported ({error}). It is not on PyPI: install "
            "Debian's python3-soapysdr or conda-forge's soapysdr. A virtual environment sees "
            "Debian's once you link /usr/lib/python3/dist-packages/*SoapySDR* into its "
            "site-packages"
        ) from error
    return SoapySDR
