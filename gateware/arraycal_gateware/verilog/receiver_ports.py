"""What the top module of a receiver says about each of its ports."""

from arraycal.device.rates import HOLD_GAIN_OCTAVES, RATE_UNIT_BITS, Rates
from arraycal_gateware.config import ReceiverConfig
from arraycal_gateware.verilog.top import PortNotes

_HOLD_PORTS = {
    "The hold loop, which follows the carrier (a PLL) and the chip timing (a DLL)": {
        "hold": "Runs the loop. While it is low, nothing is steered",
        "hold_locked": "The loop is following a signal",
        "hold_frequency": "What the loop adds to frequency",
        "hold_rate": f"The change of that in each update, in 2^-{RATE_UNIT_BITS} cycles a sample",
        "hold_chip_step": "What the loop adds to chip_step",
        "hold_slip": "The sum of hold_chip_step over the periods that have passed",
        "lock_lost": "Read it with a capture's last peak. If it is high, discard the capture",
    },
    f"The loop's gains, in octaves from {HOLD_GAIN_OCTAVES[0]} to {HOLD_GAIN_OCTAVES[-1]}. Tie "
    "them to 0 for the defaults; a larger value than those freezes its path": {
        "hold_gains_phase": "From the carrier's error to its phase",
        "hold_gains_frequency": "From that error to its frequency",
        "hold_gains_rate": "From that error to the rate of change of its frequency",
        "hold_gains_timing": "From the timing's error to the chip edges",
        "hold_gains_clock": "From that error to the chip clock's rate",
    },
}


def plain_ports(config: ReceiverConfig, rates: Rates | None) -> PortNotes:
    """The notes for a receiver with plain ports; `rates` are those of its front end, if any."""
    interval, length = config.timing.interval, config.plan.length
    gaps = f"at least {interval} clocks apart" if interval > 1 else "with any gaps"
    again = f". Keep it high {length - 1:,} chips later too" * (config.capture == "sliding")
    return {
        f"Chips in, {gaps}": {
            "chips_valid": "A sample is present. There is no back-pressure",
            "chips_*": "the chip's sample",
            "chips_mark": "Set on element 1's chip 0. Only a capture's first mark is needed",
        },
        **(_front_end_ports(length, rates) if rates else {}),
        **_HOLD_PORTS,
        "Capture control. Keep all but arm steady while armed or busy": {
            "arm": f"While it is high, a mark starts a capture if a buffer is free{again}",
            "periods": f"The periods to add, from 1 to {config.max_periods:,}. Any other value "
            "acts as the nearest",
            "all_lags": f"Sends all {length:,} lags, in place of the planned peaks",
            "self_start": "Ignores marks, and starts on the first peak after the quiet lags",
            "threshold": "For self_start: the abs(I) + abs(Q) above which an output is a peak",
        },
        "Capture status": {
            "busy": "High from the start of a capture until its last peak is taken",
            "skipped": "High for one clock for each armed mark that found no free buffer",
        },
        f"Peaks out: {config.plan.elements:,} for each capture, in element order": {
            "peaks_valid": "A peak is offered. It stays until it is taken",
            "peaks_ready": "The peak is taken in a clock with both high",
            "peaks_*": "the peak: an exact sum, which no input can overflow",
            "peaks_last": "Set on a capture's last peak",
            "peaks_fault": "Discard this capture: a mark was out of place, or a sample was lost",
        },
        "The matched filter's output, which may be left open": {
            "correlation_valid": f"High once for each chip, when the filter holds {length:,}",
            "correlation_*": "the correlation with element 1's code",
        },
    }


def axi_ports(
    config: ReceiverConfig, rates: Rates | None, input_slot: int, peak_slot: int
) -> PortNotes:
    """The notes for the streams of an AXI receiver, whose values lie in slots of these sizes."""
    content, width = "A chip's I then Q, in slots", config.input_width
    mark, ready = "Set on element 1's chip 0", "Always high"
    if rates is not None:
        content = "A real sample, in a slot" if rates.is_real else "A sample's I then Q, in slots"
        width, mark = rates.adc_width, "Makes this sample time zero. It may be tied low"
    elif config.timing.interval > 1:
        ready = f"Falls after each beat, to keep the chips {config.timing.interval} clocks apart"
    return {
        f"AXI4-Stream in: {'chips' if rates is None else 'ADC samples'}": {
            "s_axis_tdata": f"{content} of {input_slot} bits. Only the low {width} bits of a slot "
            "are read, as a signed value",
            "s_axis_tvalid": "A beat is offered",
            "s_axis_tready": ready,
            "s_axis_tuser": mark,
        },
        "AXI4-Stream out: a packet of peaks for each capture": {
            "m_axis_tdata": f"A peak's I then Q, signed, in slots of {peak_slot} bits",
            "m_axis_tvalid": "A beat is offered",
            "m_axis_tready": "The beat is taken. It may stay low for any time",
            "m_axis_tlast": "Set on a capture's last peak",
            "m_axis_tuser": "Read it with tlast. If it is high, discard the packet",
        },
    }


def _front_end_ports(length: int, rates: Rates) -> PortNotes:
    return {
        "ADC samples in, with any gaps": {
            "adc_valid": "A sample is present. There is no back-pressure",
            "adc_sample": "A real sample of the IF",
            "adc_*": "the sample",
            "adc_sync": "Makes this sample time zero, as the first after a reset is",
        },
        "The front end: an oscillator (NCO), a mixer and a chip filter": {
            "frequency": f"2^32 x IF / sample rate, modulo 2^32: {rates.frequency_word} as built",
            "chip_step": f"2^32 x chip rate / sample rate, rounded up: {rates.chip_step} as built",
            "code_delay": f"Whole chips from time zero to element 1's chip 0, below {length:,}",
            "chip_phase": "The rest of that delay, in 2^-16 chips",
            "shift": "Each chip's sum is divided by 2^shift, rounded half up and saturated",
            "clear": "Zeroes both counts, which otherwise stop at their maximum",
            "clip_count": "ADC samples at either end of the range",
            "saturation_count": "Chips that saturated, or were too long and so were sent as zero",
        },
    }
