"""The receiver that users drop into a design, as Verilog: plain, or on AXI."""

from arraycal.device.rates import Rates
from arraycal_gateware.axi.receiver import AxiReceiver
from arraycal_gateware.axi.wrapper import to_axi_verilog
from arraycal_gateware.config import ReceiverConfig
from arraycal_gateware.export import Design, to_verilog
from arraycal_gateware.receiver import IfReceiver, Receiver


def receiver_design(config: ReceiverConfig, rates: Rates | None = None) -> Design:
    """Module `arraycal_receiver`: a `Receiver`, or for `rates` an `IfReceiver`."""
    notes = [config.plan.describe(), f"{config.describe()}, up to {config.max_periods} periods"]
    if rates is None:
        component: Receiver | IfReceiver = Receiver(config)
    else:
        component = IfReceiver(config, rates.adc_width, rates.max_samples_per_chip, rates=rates)
        notes.append(
            f"For its rates, frequency = {rates.frequency_word}, chip_step = {rates.chip_step}"
        )
    if hold := config.hold_config(rates):
        notes.append(f"The hold loop updates the carrier every {hold.update_chips} chips")
    notes.append(f"Latency to the first peak: {component.latency} clocks")
    if config.capture == "sliding" and config.self_start_obstacle:
        notes.append(f"No self_start port: {config.self_start_obstacle}")
    return to_verilog(component, "arraycal_receiver", "\n".join(notes))


def axi_receiver_design(config: ReceiverConfig, rates: Rates | None = None) -> Design:
    """Module `arraycal_receiver`, with AXI ports."""
    core = AxiReceiver(config, rates)
    content = "a chip's I then Q"
    if rates is not None:
        content = "an ADC sample" if rates.is_real else "an ADC sample's I then Q"
    notes = [
        config.plan.describe(),
        f"{config.describe()}, up to {config.max_periods} periods",
        f"s_axis: {content}, in the low {core.input_width} bits of each slot of {core.input_slot}; "
        + ("tuser marks chip 0" if rates is None else "tuser makes it time zero"),
        "Peaks are read from the peak register"
        if config.peak_registers
        else f"m_axis: a peak's I then Q, {core.peak_slot} bits each; discard a packet that ends "
        "with tuser set",
    ]
    return to_axi_verilog(core, "arraycal_receiver", notes)
