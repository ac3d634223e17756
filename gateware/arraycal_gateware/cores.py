"""The receiver that users drop into a design, as Verilog: plain, or on AXI."""

from arraycal.device.rates import Rates
from arraycal_gateware.axi.receiver import AxiReceiver
from arraycal_gateware.axi.wrapper import to_axi_verilog
from arraycal_gateware.config import ReceiverConfig
from arraycal_gateware.export import Design
from arraycal_gateware.receiver import IfReceiver, Receiver
from arraycal_gateware.verilog.receiver_ports import axi_ports, plain_ports
from arraycal_gateware.verilog.top import to_plain_verilog

_NAME = "arraycal_receiver"


def receiver_design(config: ReceiverConfig, rates: Rates | None = None) -> Design:
    """Module `arraycal_receiver`, with plain ports.

    Args:
        config: The receiver.
        rates: Puts a front end before it, as in an `IfReceiver`.

    Returns:
        The module's name, its Verilog, its ports and its instantiation template.

    Raises:
        InputError: `config` asks for a hold loop that cannot be built for these rates.
    """
    header = _header(config, rates)
    if rates is None:
        component: Receiver | IfReceiver = Receiver(config)
    else:
        component = IfReceiver(config, rates.adc_width, rates.max_samples_per_chip, rates=rates)
    header.append(f"Latency to the first peak: {component.latency} clocks")
    if config.capture == "sliding" and config.self_start_obstacle:
        header.append(f"No self_start port: {config.self_start_obstacle}")
    return to_plain_verilog(component, _NAME, header, plain_ports(config, rates))


def axi_receiver_design(config: ReceiverConfig, rates: Rates | None = None) -> Design:
    """Module `arraycal_receiver`, with AXI ports.

    Args:
        config: The receiver.
        rates: Puts a front end before it.

    Returns:
        The module's name, its Verilog, its ports and its instantiation template.

    Raises:
        InputError: `config` asks for a hold loop that cannot be built for these rates.
    """
    core, header = AxiReceiver(config, rates), _header(config, rates)
    if config.peak_registers:
        header.append("Peaks are read from the peak register")
    streams = axi_ports(config, rates, core.input_slot, core.peak_slot)
    return to_axi_verilog(core, _NAME, header, streams)


def _header(config: ReceiverConfig, rates: Rates | None) -> list[str]:
    header = [
        f"{_NAME} correlates a probe's signal with the code of every element of a phased array. "
        "Each element gets a complex peak, from which the host finds its gain and phase.",
        "",
        config.plan.describe(),
        f"{config.describe()}, up to {config.max_periods} periods",
    ]
    if rates is not None:
        header += [
            f"Built for {rates.sample_rate_hz:,.10g} samples a second, an IF of "
            f"{rates.if_frequency_hz:,.10g} Hz and {rates.chip_rate_hz:,.10g} chips a second",
            f"For its rates, frequency = {rates.frequency_word}, chip_step = {rates.chip_step}",
        ]
    if hold := config.hold_config(rates):
        header.append(f"The hold loop updates the carrier every {hold.update_chips} chips")
    return header
