"""The options that choose a receiver, shared by the commands that generate one."""

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from typing import TYPE_CHECKING

from arraycal.cli.values import finite, positive
from arraycal.device.rates import Rates
from arraycal.errors import InputError

if TYPE_CHECKING:
    from arraycal.codes.plan import Plan
    from arraycal_gateware.config import ReceiverConfig

# Each option of the front end, and the field of `Rates` that it sets.
_RATES = {
    "sample_rate": "sample_rate_hz",
    "if_frequency": "if_frequency_hz",
    "chip_rate": "chip_rate_hz",
    "adc_width": "adc_width",
}


def add_receiver_options(
    parser: ArgumentParser, captures: Sequence[str] = ("sliding", "cyclic"), exported: bool = True
) -> None:
    """Add the options that `receiver_config` and `rates_from` read.

    Some matter only to a receiver that is `exported`, and not to one that is simulated.
    """
    group = parser.add_argument_group("receiver")
    group.add_argument("--capture", choices=captures, help="default cyclic; the paper's is sliding")
    group.add_argument(
        "--engine",
        choices=("streaming", "folded", "accumulators"),
        help="default: the cheapest for the capture and the rates",
    )
    group.add_argument(
        "--input-width", type=int, default=12, metavar="BITS", help="of I and of Q (default 12)"
    )
    group.add_argument(
        "--clocks-per-chip",
        type=int,
        metavar="N",
        help="least clocks between chips (default 1, or what the front end's rates give)",
    )
    group.add_argument(
        "--block-ram", action="store_true", help="at one sample a clock: fewer LUTs, slower clock"
    )
    group.add_argument(
        "--single-bank",
        action="store_true",
        help="folded engine: half the RAM, with a gap between captures",
    )
    if exported:
        group.add_argument(
            "--peak-registers",
            action="store_true",
            help="with --bus axi: read the peaks from a register, so that no DMA is needed",
        )
        group.add_argument(
            "--hold",
            action="store_true",
            help="with a front end: follow the carrier and the chip timing (a PLL and a DLL)",
        )
    group.add_argument(
        "--front-end",
        choices=("none", "if", "iq"),
        help="start from ADC samples: real ones at an IF, or I and Q",
    )
    group.add_argument("--adc-width", type=int, metavar="BITS", help="8 to 16 (default 12)")
    group.add_argument("--sample-rate", type=positive, metavar="HZ", help="default 40e6")
    group.add_argument(
        "--if-frequency", type=finite, metavar="HZ", help="default 10.7e6, or 0 for I and Q"
    )
    group.add_argument("--chip-rate", type=positive, metavar="HZ", help="default 100e3")


def rates_from(arguments: Namespace) -> Rates | None:
    """The front end's rates, or None without a front end."""
    given = {name: value for name in _RATES if (value := getattr(arguments, name)) is not None}
    if arguments.front_end in ("if", "iq"):
        fields = {_RATES[name]: value for name, value in given.items()}
        if arguments.front_end == "iq":
            fields.setdefault("if_frequency_hz", 0.0)
        return Rates(front_end=arguments.front_end, **fields)
    if given or getattr(arguments, "hold", False):
        option = next(iter(given), "hold").replace("_", "-")
        raise InputError(
            f"--{option} sets the front end: add --front-end if or iq, or leave it out"
        )
    return None


def receiver_config(arguments: Namespace, plan: "Plan", max_periods: int) -> "ReceiverConfig":
    """The receiver that the options describe."""
    from arraycal_gateware.config import ReceiverConfig

    clocks = arguments.clocks_per_chip
    if clocks is None:
        rates = rates_from(arguments)
        # One clock is kept in hand, so that the chip rate can be steered upward at run time.
        clocks = 1 if rates is None else int(rates.samples_per_chip) - 1
    peak_registers = getattr(arguments, "peak_registers", False)
    if peak_registers and arguments.bus != "axi":
        raise InputError("--peak-registers needs registers: add --bus axi, or leave it out")
    return ReceiverConfig(
        plan,
        arguments.capture,
        arguments.engine,
        max_periods,
        arguments.input_width,
        clocks,
        arguments.block_ram,
        single_bank=arguments.single_bank,
        peak_registers=peak_registers,
        hold=getattr(arguments, "hold", False),
    )
