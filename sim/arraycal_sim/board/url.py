"""The keys of a `sim://` URL: what to build, and what to rehearse with it."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from arraycal.codes.plan import Plan
from arraycal.errors import InputError
from arraycal_gateware.instrument.config import InstrumentConfig

# Each simulated second costs many real ones, and no USB bridge holds a reply for so long.
MAX_LATENCY_S = 1.0

_PLAN_KEYS = ("length", "elements", "stride", "offsets", "taps", "state", "scheme")
_KEYS = (*_PLAN_KEYS, "chip_rate", "baud", "periods", "adc", "latency")


@dataclass(frozen=True)
class SimulationUrl:
    """A URL such as `sim://icebreaker?length=127&elements=64&adc=pass.i16`, taken apart.

    Attributes:
        name: What follows `sim://`, in lower case.
        keys: The value of each key that the URL gives.
    """

    name: str
    keys: dict[str, Any]

    @classmethod
    def parse(cls, url: str) -> "SimulationUrl":
        """Read `url`. Raises `InputError` for an unknown key, or a value of the wrong kind."""
        name, _, query = url.partition("://")[2].partition("?")
        # `parse_qsl` would turn the plus in a file's name, or in 1e+6, into a space.
        pairs = [part.partition("=")[::2] for part in query.split("&") if part]
        keys = {key: _parsed(key, unquote(text)) for key, text in pairs}
        if not 0 <= keys.get("latency", 0) <= MAX_LATENCY_S:
            raise InputError(
                f"the latency in the URL must be from 0 to {MAX_LATENCY_S:g} second, such as 0.016"
            )
        return cls(name.rstrip("/").lower(), keys)

    @property
    def adc(self) -> Path | None:
        """The file to play into the ADC's pins, if there is one."""
        return self.keys.get("adc")

    @property
    def latency_s(self) -> float:
        """How long each reply is held back."""
        return self.keys.get("latency", 0.0)

    def plan(self, default: Plan, given: Plan | None = None) -> Plan:
        """The plan that the keys spell out, or else the `given` one, or else the `default`."""
        if spelled := {key: self.keys[key] for key in _PLAN_KEYS if key in self.keys}:
            return Plan(spelled.pop("length", default.length), **spelled)
        return given or default

    def config(self, defaults: InstrumentConfig, plan: Plan | None = None) -> InstrumentConfig:
        """A board's `defaults`, with whatever the keys or `plan` change."""
        chip_rate_hz = self.keys.get("chip_rate", defaults.rates.chip_rate_hz)
        return replace(
            defaults,
            plan=self.plan(defaults.plan, plan),
            rates=replace(defaults.rates, chip_rate_hz=chip_rate_hz),
            baud=self.keys.get("baud", defaults.baud),
            max_periods=self.keys.get("periods", defaults.max_periods),
        )


def _parsed(key: str, text: str) -> Any:
    if key not in _KEYS:
        raise InputError(f"a sim:// URL has no {key!r}: use {', '.join(_KEYS)}")
    if key == "adc":
        return Path(text)
    try:
        if key in ("offsets", "taps"):
            return [int(part) for part in text.split(",")]
        if key in ("state", "scheme"):
            return text
        return float(text) if key in ("chip_rate", "latency") else int(text)
    except ValueError:
        raise InputError(f"{key}={text} in the URL is not a number, or a list of them") from None
