"""The FTDI chips between a board's UART and USB: their baud rates, and the ports that they make."""

from typing import NamedTuple

from serial.tools.list_ports import comports

from arraycal.errors import InputError

_FTDI_VENDOR = 0x0403
# The bridge is tested at 2 % either way, and half of that is left for the board's own divider.
_BAUD_TOLERANCE = 0.01


class Chip(NamedTuple):
    """One kind of FTDI chip, which divides `top_baud` by 1, by 1.5, or by 2 or more in eighths."""

    name: str
    product: int
    top_baud: int

    def nearest_bauds(self, baud: float) -> list[int]:
        """The rates that it can make on each side of `baud`, nearest first."""
        eighths = int(8 * self.top_baud / baud)
        faster = max((n for n in (8, 12, max(eighths, 16)) if n <= eighths), default=8)
        slower = min(n for n in (8, 12, max(eighths + 1, 16)) if n > eighths)
        rates = {round(8 * self.top_baud / n) for n in (faster, slower)}
        return sorted(rates, key=lambda rate: abs(rate - baud))

    def makes(self, baud: float) -> bool:
        """Whether asking for `baud` works. Above the top rate, Linux silently sets 9,600."""
        error = abs(self.nearest_bauds(baud)[0] / baud - 1)
        return baud <= self.top_baud and error <= _BAUD_TOLERANCE

    def check_baud(self, baud: int, owner: str) -> None:
        """Raise an `InputError` that names usable rates, unless `owner`'s chip makes `baud`."""
        if not self.makes(baud):
            choices = " or ".join(f"{rate:,}" for rate in sorted(self.nearest_bauds(baud)))
            raise InputError(
                f"the USB chip of {owner}, an {self.name}, cannot make {baud:,} baud: use {choices}"
            )


CHIPS = {
    chip.name: chip
    for chip in (
        Chip("FT232R", 0x6001, 3_000_000),
        Chip("FT2232H", 0x6010, 12_000_000),
        Chip("FT4232H", 0x6011, 12_000_000),
        Chip("FT232H", 0x6014, 12_000_000),
        Chip("FT231X", 0x6015, 3_000_000),
    )
}
_BY_USB_ID = {(_FTDI_VENDOR, chip.product): chip for chip in CHIPS.values()}


def check_port_baud(device: str, baud: int) -> None:
    """Refuse a rate that the FTDI chip behind `device` cannot make. Any other port passes."""
    if all(chip.makes(baud) for chip in CHIPS.values()):
        return
    for port in comports(include_links=True):
        if port.device == device and (chip := _BY_USB_ID.get((port.vid or 0, port.pid or 0))):
            chip.check_baud(baud, device)


def describe_usb_ports() -> list[str]:
    """A line for each USB serial port, with the likely boards first. No port is opened."""
    likely, others = [], []
    for port in sorted(port for port in comports() if port.vid is not None):
        chip = _BY_USB_ID.get((port.vid or 0, port.pid or 0))
        facts = [port.product or port.description]
        if port.serial_number:
            facts.append(f"serial number {port.serial_number}")
        # Linux ends a location with the interface's number. Boards load through the first of two.
        loads = chip == CHIPS["FT2232H"] and (port.location or "").endswith(":1.0")
        line = f"{port.device}: {', '.join(facts)}"
        if chip and not loads:
            likely.append(f"{line} (likely)")
        else:
            others.append(f"{line} (the loader's channel, not the UART)" if loads else line)
    return likely + others
