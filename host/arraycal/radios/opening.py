"""Opens standard input, or a radio by its URL."""

from importlib.metadata import entry_points

from arraycal.errors import ArgumentError, InputError
from arraycal.radios.live import LiveSource
from arraycal.radios.pipe import Pipe
from arraycal.radios.radio import RadioSettings

STANDARD_INPUT = "-"
# A tuner locks within milliseconds, but USB and TCP buffers hold older samples for longer.
SETTLE_S = 0.2
TIMEOUT_S = 5.0
# A USRP may load its FPGA before the program in front of the pipe writes anything.
PIPE_START_S = 30.0
# A radio cannot wait, so its backlog covers the search for the signal: 3 s of cf32 at 10 MS/s.
RADIO_BACKLOG_BYTES = 2**28
PIPE_BACKLOG_BYTES = 2**24


def open_radio(url: str, settings: RadioSettings) -> LiveSource:
    """Start listening to a radio, or to raw samples on standard input.

    Args:
        url: `-`, `rtl_tcp://HOST:PORT`, `soapy://ARGS`, or a scheme that another package adds.
        settings: The rate, frequency and gain.

    Returns:
        A `Source` for `measure_recording` or `monitor`, to be used in a `with` statement. Its
        `sample_rate_hz` and `centre_hz` are those that the radio really took, and `stop()` ends
        its blocks from any thread.

    Raises:
        InputError: The radio cannot be reached, or cannot take the settings.
    """
    if url == STANDARD_INPUT:
        return LiveSource(
            Pipe(settings),
            settle_s=settings.settle_s or 0.0,
            first_timeout_s=settings.timeout_s or PIPE_START_S,
            timeout_s=settings.timeout_s or TIMEOUT_S,
            backlog_bytes=PIPE_BACKLOG_BYTES,
            can_wait=True,
        )
    entries = entry_points(group="arraycal.sources")
    scheme = url.partition("://")[0].lower()
    if "://" not in url or scheme not in entries.names:
        known = ", ".join(f"{name}://" for name in sorted(entries.names))
        raise InputError(f"{url!r} is not a radio that arraycal knows: use {known} or -")
    if settings.centre_hz is None:
        raise ArgumentError("a radio must be tuned: give the frequency", "centre_hz")
    return LiveSource(
        entries[scheme].load()(url, settings),
        settle_s=SETTLE_S if settings.settle_s is None else settings.settle_s,
        first_timeout_s=settings.timeout_s or TIMEOUT_S,
        timeout_s=settings.timeout_s or TIMEOUT_S,
        backlog_bytes=RADIO_BACKLOG_BYTES,
        can_wait=False,
    )
