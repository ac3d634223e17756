"""The outer Verilog module of a core, whose names and attributes tell Vivado its interfaces."""

from collections.abc import Iterator, Sequence
from functools import partial

from amaranth.lib import wiring

from arraycal_gateware.export import Design, Port, to_verilog
from arraycal_gateware.verilog.top import PortNotes, with_top

_PROTOCOLS = {"s_axi": "aximm", "s_axis": "axis", "m_axis": "axis"}
_CLOCKING = {
    Port("aclk", is_input=True, width=1): "aclk",
    Port("aresetn", is_input=True, width=1): "~aresetn",
}
_SHARED_PORTS = {
    "Clocks and resets. The two clocks may be one, or unrelated": {
        "aclk": "Runs the streams, the registers and all the arithmetic",
        "aresetn": "Active low, and synchronous to aclk",
        "s_axi_aclk": "Runs the control port",
        "s_axi_aresetn": "Active low, and synchronous to s_axi_aclk. It resets no register",
    },
    "AXI4-Lite control: writes. The registers are listed in arraycal_registers.h": {
        "s_axi_awaddr": "The register's offset, in bytes",
        "s_axi_awvalid": "An address is offered",
        "s_axi_awready": "The address is taken, together with its data",
        "s_axi_wdata": "The word to write",
        "s_axi_wstrb": "Must be all ones: a write that leaves out a byte is refused",
        "s_axi_wvalid": "A word is offered",
        "s_axi_wready": "The word is taken",
        "s_axi_bresp": "0 for OKAY, or 2 for SLVERR",
        "s_axi_bvalid": "A response is offered. Every write gets one",
        "s_axi_bready": "The response is taken",
    },
    "AXI4-Lite control: reads": {
        "s_axi_araddr": "The register's offset, in bytes",
        "s_axi_arvalid": "An address is offered",
        "s_axi_arready": "The address is taken",
        "s_axi_rdata": "The word that was read",
        "s_axi_rresp": "0 for OKAY, or 2 for SLVERR",
        "s_axi_rvalid": "A response is offered. Every read gets one",
        "s_axi_rready": "The response is taken",
    },
}


def to_axi_verilog(
    component: wiring.Component, name: str, header: Sequence[str], stream_notes: PortNotes
) -> Design:
    """Export `component` as module `name`, with `aclk` and `aresetn` for its `sync` domain."""
    core = to_verilog(component, f"{name}_core")
    streams = [bus for bus in ("s_axis", "m_axis") if bus in map(_bus, core.ports)]
    notes = {**_SHARED_PORTS, **stream_notes}
    return with_top(core, name, header, notes, _CLOCKING, partial(_attributes, streams=streams))


def _bus(port: Port) -> str:
    return port.name.rpartition("_")[0]


def _attributes(port: Port, streams: list[str]) -> Iterator[tuple[str, str]]:
    bus, signal = _bus(port), port.name.rpartition("_")[2]
    info, parameter = "X_INTERFACE_INFO", "X_INTERFACE_PARAMETER"
    if signal == "aclk":
        reset = port.name.replace("aclk", "aresetn")
        yield info, f"xilinx.com:signal:clock:1.0 {port.name} CLK"
        yield parameter, f"ASSOCIATED_BUSIF {bus or ':'.join(streams)}, ASSOCIATED_RESET {reset}"
    elif signal == "aresetn":
        yield info, f"xilinx.com:signal:reset:1.0 {port.name} RST"
        yield parameter, "POLARITY ACTIVE_LOW"
    elif bus in _PROTOCOLS:
        yield info, f"xilinx.com:interface:{_PROTOCOLS[bus]}:1.0 {bus} {signal.upper()}"
        if signal == "awaddr":
            yield parameter, "PROTOCOL AXI4LITE"
