"""The Keysight E8267D vector signal generator: its waveform words, and their upload by VISA.

The upload's commands are those that pyarbtools sends, and the levelling commands are from the
maker's SCPI references for its ESG and X-Series generators. They are tested against a mock, not an
instrument.
"""

import math
import re
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arraycal.errors import InputError, NoResultError
from arraycal_sim.channel.link import Transmission

MIN_SAMPLES = 60
MAX_SAMPLES = 2**24
MAX_SAMPLE_RATE_HZ = 100e6
RUNTIME_SCALING_PERCENT = 70
"""Leaves room for the overshoot of the instrument's interpolation filter."""

_NAME = re.compile(r"[A-Za-z0-9_]{1,23}")
_MAX_QUEUED_ERRORS = 32
_RF_OFF = "output off"
_SEARCH = "power:alc:search once"


def playable_words(transmission: Transmission) -> NDArray[np.int16]:
    """Big-endian I and Q at full scale, repeated to an even count of at least 60 samples."""
    if transmission.link.real:
        raise InputError("the E8267D plays I and Q: leave `real` out")
    if transmission.link.sample_rate_hz > MAX_SAMPLE_RATE_HZ:
        raise InputError("the E8267D plays at most 100 MSa/s: lower `sample_rate_hz`")
    count = transmission.sample_count
    repeats = -(-MIN_SAMPLES // count)
    repeats += repeats * count % 2
    if repeats * count > MAX_SAMPLES:
        raise InputError(
            f"an E8267D waveform is limited to {MAX_SAMPLES:,} samples, not {repeats * count:,}: "
            "lower `periods`, since the instrument repeats it anyway"
        )
    values = transmission.samples().view(np.float64)
    values *= np.iinfo(np.int16).max / (np.abs(values).max() or 1.0)
    return np.tile(np.rint(values).astype(">i2"), repeats)


def loops_cleanly(transmission: Transmission) -> bool:
    """Whether code and carrier run on without a jump when the waveform repeats."""
    link = transmission.link
    seconds = transmission.sample_count / link.sample_rate_hz
    periods = seconds * link.chip_rate_hz / (1 + link.clock_error_ppm * 1e-6)
    periods /= transmission.plan.length
    cycles = seconds * (link.if_frequency_hz + link.frequency_offset_hz)
    jumps = abs(periods - round(periods)) * transmission.plan.length, abs(cycles - round(cycles))
    return max(jumps) < 1e-3 and not (link.drift_hz_per_s or link.wander_deg)


def upload_waveform(
    transmission: Transmission,
    resource: str,
    *,
    name: str = "ARRAYCAL",
    carrier_hz: float | None = None,
    power_dbm: float | None = None,
    rf_on: bool = False,
    timeout_s: float = 20.0,
) -> str:
    """Load `transmission` into an E8267D and start it.

    The RF output is turned off first, since a bare carrier would go out while modulation is off.

    The automatic levelling loop (ALC) is turned off, since it would flatten the envelope of the
    summed codes, and so bias every gain. A power search sets the level in its place. That needs the
    RF output on, so without `rf_on` the instrument is only set to search by itself later.

    Args:
        transmission: The signal, as I and Q.
        resource: A VISA resource, such as `TCPIP::HOST::5025::SOCKET`.
        name: The waveform's name in the instrument: 1 to 23 letters, digits or underscores.
        carrier_hz: The RF frequency. None leaves it as it is.
        power_dbm: The mean RF power. None leaves it as it is.
        rf_on: Turn the RF output on at the end. This needs `carrier_hz` and `power_dbm`.
        timeout_s: How long to wait for each reply.

    Returns:
        The instrument's identity.

    Raises:
        InputError: An argument is not valid, or the instrument cannot play this signal.
        NoResultError: The instrument could not be reached, or refused a command.
    """
    if not _NAME.fullmatch(name):
        raise InputError(f"a waveform's name is 1 to 23 letters, digits or _, not {name!r}")
    if rf_on and None in (carrier_hz, power_dbm):
        raise InputError("`rf_on` needs `carrier_hz` and `power_dbm`, so that neither is left over")
    if not all(math.isfinite(value or 0) for value in (carrier_hz, power_dbm)):
        raise InputError("the carrier and the power must be finite numbers")
    if not 0 < timeout_s <= 3600:
        raise InputError(f"the timeout must be above 0 and at most 3,600 s, not {timeout_s}")
    words = playable_words(transmission).tobytes()
    settings = [
        f'radio:arb:waveform "WFM1:{name}"',
        f"radio:arb:sclock:rate {transmission.link.sample_rate_hz:.12g}",
        f"radio:arb:rscaling {RUNTIME_SCALING_PERCENT}",
        *([] if carrier_hz is None else [f"frequency {carrier_hz:.15g}"]),
        *([] if power_dbm is None else [f"power {power_dbm:.6g} dBm"]),
        "radio:arb:state on",
        "output:modulation on",
        "power:alc off",
        # The fixed reference would assume an RMS level that a sum of codes is far below.
        "power:alc:search:reference modulated",
        "power:alc:search on",
        *(["output on", _SEARCH] if rf_on else []),
    ]
    with _connected(resource, timeout_s) as instrument:
        identity = str(instrument.query("*idn?")).strip()
        if "E8267" not in identity.upper():
            raise NoResultError(
                f"{resource} is {identity[:80]!r}, not an E8267D: check the address"
            )
        instrument.write("*cls")
        for command in (_RF_OFF, "output:modulation off", "radio:arb:state off"):
            _send(instrument, command)
        size = str(len(words))
        _send(instrument, f'mmemory:data "WFM1:{name}",', f"#{len(size)}{size}".encode() + words)
        try:
            for command in settings:
                _send(instrument, command)
        except BaseException:
            # This covers a time-out or an interrupt during the search, while RF is on.
            with suppress(Exception):
                instrument.write(_RF_OFF)
            raise
    return identity


def _send(instrument: Any, command: str, block: bytes = b"") -> None:
    """Send one command, and raise with whatever it left in the error queue."""
    instrument.write_raw(command.encode() + block + b"\n")
    if command == _SEARCH:
        # A search that fails says so only when it ends.
        instrument.query("*opc?")
    errors = []
    for _ in range(_MAX_QUEUED_ERRORS):
        reply = instrument.query("system:error?").strip()
        if re.match(r"[+-]?0+\s*(,|$)", reply):
            break
        errors.append(reply[:200])
    if errors:
        output = "may still be on" if command == _RF_OFF else "is off"
        raise NoResultError(
            f"the instrument refused `{command.rstrip(',')}`: {'; '.join(dict.fromkeys(errors))}. "
            f"The upload stopped there, and the RF output {output}"
        )


@contextmanager
def _connected(resource: str, timeout_s: float) -> Iterator[Any]:
    try:
        import pyvisa

        manager = pyvisa.ResourceManager()
    except (ImportError, ValueError, OSError) as error:
        raise InputError("an upload needs PyVISA and a backend: install arraycal[visa]") from error
    try:
        # An alias has no separators, and only the VISA library can judge one.
        if "::" in resource or not manager.resource_info(resource).resource_class:
            pyvisa.rname.parse_resource_name(resource)
    except (ValueError, pyvisa.Error) as error:
        raise InputError(
            f"{resource!r} is not a VISA resource, such as TCPIP::HOST::5025::SOCKET"
        ) from error
    milliseconds = max(1, round(timeout_s * 1000))
    try:
        instrument: Any = manager.open_resource(resource, open_timeout=milliseconds)
    except Exception as error:  # The pure-Python backend raises a bare Exception.
        raise NoResultError(f"cannot reach {resource}: {error}") from error
    with closing(instrument):
        instrument.timeout = milliseconds
        instrument.encoding = "latin-1"
        instrument.read_termination = instrument.write_termination = "\n"
        try:
            yield instrument
        except ConnectionRefusedError as error:
            raise NoResultError(f"cannot reach {resource}: it refuses the connection") from error
        except (OSError, EOFError, pyvisa.Error) as error:
            raise NoResultError(
                f"the connection to {resource} was lost, or the instrument is silent ({error}). "
                "The upload is incomplete, and the RF output may be on: check the instrument, or "
                "raise `timeout_s`"
            ) from error
