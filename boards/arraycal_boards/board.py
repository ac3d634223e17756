"""What a board's file says about it, and how that file is found."""

import runpy
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import entry_points
from pathlib import Path
from typing import NamedTuple

from amaranth.build import Platform
from amaranth.vendor import LatticePlatform, SiliconBluePlatform, XilinxPlatform

from arraycal.device.usb_serial import CHIPS
from arraycal.errors import InputError
from arraycal_boards.toolchain.resources import Family
from arraycal_gateware.instrument.config import ADC_WIDTH, BOARD_DEFAULTS, InstrumentConfig
from arraycal_gateware.instrument.top import LEDS


class Part(NamedTuple):
    """One FPGA that a board is sold with.

    Attributes:
        platform: Its `amaranth-boards` class, which must have a default clock and a `uart`.
        loader: What `openFPGALoader --board` calls it.
        multipliers: Its DSP blocks, so that a design that needs more is refused at once.
    """

    platform: type[Platform]
    loader: str
    multipliers: int

    @property
    def family(self) -> Family:
        """The family, which decides the PLL and the tools."""
        platform = self.platform()
        if isinstance(platform, SiliconBluePlatform):
            return "ice40"
        if isinstance(platform, LatticePlatform) and platform.family == "ecp5":
            return "ecp5"
        if isinstance(platform, XilinxPlatform) and platform.family == "series7":
            return "xilinx"
        raise InputError(f"{self.platform.__name__} is not an iCE40, ECP5 or Xilinx 7-series board")


@dataclass(frozen=True, kw_only=True)
class Board:
    """A board's parts and pins. A pin is a package's, as `"G2"`, or a header's, as `"pmod_0:7"`.

    Attributes:
        name: What builds are recorded under.
        parts: By the name that `--part` takes. The first is the default.
        defaults: The plan and rates to build when none are given.
        adc_data: The ADC's twelve bits, least significant first, with spaces between.
        adc_clock: The sample clock, out to the ADC.
        chip, mark: Element 1's chip, and a pulse that lasts its chip 0.
        leds: For any of `heartbeat`, `busy`, `alarm` and `self_test`, a resource of the platform
            as `("led", 0)`, or the pin of an LED that lights when high.
        reset: The resource of a button that resets the design, if there is one.
        held_high: Pins to drive high for the board's own sake, with spaces between.
        usb_chip: The FTDI chip between the UART and USB, such as `FT2232H` or `FT231X`, so that a
            baud rate that it cannot make is refused. None allows any rate.

    Raises:
        InputError: It has no parts, the wrong number of ADC pins, or an unknown LED or USB chip.
    """

    name: str
    parts: Mapping[str, Part]
    defaults: InstrumentConfig = BOARD_DEFAULTS["ulx3s"]
    adc_data: str
    adc_clock: str
    chip: str
    mark: str
    leds: Mapping[str, tuple[str, int] | str]
    reset: tuple[str, int] | None = None
    held_high: str = ""
    usb_chip: str | None = None

    def __post_init__(self) -> None:
        if not self.parts:
            raise InputError(f"board {self.name} lists no parts: give it at least one")
        if (count := len(self.adc_data.split())) != ADC_WIDTH:
            raise InputError(f"board {self.name} has {count} ADC data pins: give it {ADC_WIDTH}")
        if unknown := sorted(set(self.leds) - set(LEDS.members)):
            raise InputError(f"no LED is called {unknown[0]!r}: use {', '.join(LEDS.members)}")
        if self.usb_chip not in (None, *CHIPS):
            raise InputError(f"no USB chip is called {self.usb_chip!r}: use {', '.join(CHIPS)}")

    def choose_part(self, name: str | None) -> str:
        """The key in `parts` for `name`, or the default for None."""
        for key in self.parts:
            if name is None or name.lower() == key.lower():
                return key
        raise InputError(f"board {self.name} has no part {name!r}: use {', '.join(self.parts)}")


def load_board(name: "str | Board") -> Board:
    """An installed board, or the `BOARD` of a Python file if `name` ends in `.py`."""
    if isinstance(name, Board):
        return name
    installed = entry_points(group="arraycal.boards")
    if name.lower() in installed.names:
        return installed[name.lower()].load()
    if not (name.endswith(".py") and Path(name).is_file()):
        names = ", ".join(sorted(installed.names))
        raise InputError(f"no board {name!r}: use {names}, or the path of a board's .py file")
    try:
        board = runpy.run_path(name).get("BOARD")
    except Exception as error:
        raise InputError(f"cannot load {name}: {type(error).__name__}: {error}") from error
    if not isinstance(board, Board):
        raise InputError(f"{name} defines no board: add BOARD = arraycal_boards.Board(...)")
    return board
