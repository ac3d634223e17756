"""`sim://axi` and `sim://axi-generator`: the driver's bus onto an exported AXI core's Verilog."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from arraycal.codes.plan import Plan
from arraycal.device.bus import Bus, Outcome, RefusedError, Step
from arraycal.device.registers import BLOCK_ADDRESS_BITS, WORD_BYTES
from arraycal.errors import InputError, NoResultError
from arraycal.progress import Progress, silent
from arraycal_gateware.axi.export import axi_generator_design
from arraycal_gateware.cores import axi_receiver_design
from arraycal_gateware.export import Design, Port
from arraycal_gateware.generator.form import GeneratorForm
from arraycal_gateware.instrument.config import ADC_WIDTH, BOARD_DEFAULTS
from arraycal_sim.board.adc_file import AdcFile
from arraycal_sim.board.url import SimulationUrl
from arraycal_sim.simulators.compiled import CompiledModel
from arraycal_sim.simulators.vectors import Outputs

AXI_NAMES = ("axi", "axi-generator")

# An access takes 17 clocks. This is 0.8 us at 40 MHz, about what Python takes on a Zynq.
_ACCESS_CLOCKS = 32
_RESET_CLOCKS = 16
_SLOT_BITS = 16
_BLOCK_CLOCKS = 2**18

# An AXI4-Lite manager that begins an access on `start`, so that a run of accesses needs no Python
# between them. The streams never stall, and one clock serves both of the core's.
_MANAGER = """\
module arraycal_axi_rig (
  input clk, rst, start, write, input [{address_top}:0] address, input [31:0] data,
  input [{samples_top}:0] samples, output done, failed, output [31:0] word{sent_port}
);
  reg awvalid = 0, wvalid = 0, arvalid = 0;
  wire awready, wready, arready, bvalid, rvalid;
  wire [1:0] bresp, rresp;
  always @(posedge clk) begin
    awvalid <= start && write || awvalid && !awready;
    wvalid <= start && write || wvalid && !wready;
    arvalid <= start && !write || arvalid && !arready;
  end
  assign done = bvalid || rvalid;
  assign failed = |(bvalid ? bresp : rresp);
  {core} core ({connections});
endmodule
"""
_WIRED = ("awvalid", "wvalid", "arvalid", "awready", "wready", "arready", "bvalid", "rvalid")
_NETS = {
    **{f"s_axi_{name}": name for name in (*_WIRED, "bresp", "rresp")},
    **dict.fromkeys(("aclk", "s_axi_aclk"), "clk"),
    **dict.fromkeys(("aresetn", "s_axi_aresetn"), "!rst"),
    **dict.fromkeys(("s_axi_awaddr", "s_axi_araddr"), "address"),
    **dict.fromkeys(("s_axi_bready", "s_axi_rready", "s_axis_tvalid", "m_axis_tready"), "1'b1"),
    **dict.fromkeys(("s_axis_tuser", "s_axis_tlast"), "1'b0"),
    "s_axi_wdata": "data",
    "s_axi_wstrb": "4'hF",
    "s_axi_rdata": "word",
    "s_axis_tdata": "samples",
    "m_axis_tdata": "sent",
}

Samples = Callable[[int, int], Any]
"""Takes a first clock and a count, and gives `s_axis_tdata` for those clocks, or one for all.

Where it has more than one slot of 16 bits, each is a column.
"""


def open_axi(url: str, *, plan: Plan | None = None, progress: Progress = silent) -> "SimulatedAxi":
    """Start the core of a URL. It takes a board's keys, and has the ULX3S's plan and rates."""
    parsed = SimulationUrl.parse(url)
    config = parsed.config(BOARD_DEFAULTS["ulx3s"], plan)
    samples = None
    if parsed.name == "axi":
        samples = AdcFile(parsed.adc, config.clock_hz, ADC_WIDTH) if parsed.adc else None
        design = axi_receiver_design(config.receiver, config.rates)
    elif parsed.adc is not None:
        raise InputError("a generator has no ADC: give the file to sim://axi")
    else:
        # The elements take turns within a chip, which keeps a large array quick to compile.
        turns = int(config.rates.samples_per_chip)
        form = GeneratorForm(inject="level", correct=True, clocks_per_sample=turns)
        design = axi_generator_design(config.receiver, form=form)
    return SimulatedAxi(
        design, config.clock_hz, samples=samples, delay_s=parsed.latency_s, progress=progress
    )


class SimulatedAxi(Bus):
    """A `Bus` whose accesses are AXI4-Lite transactions on a simulated core, from its reset on.

    The core runs only while the bus is in use, and takes a beat of `s_axis` in every clock.

    Args:
        design: The core, as it is exported.
        clock_hz: The rate of both of its clocks.
        samples: What `s_axis` carries: by default zero. It can be replaced at any time.
        delay_s: The time that passes after each read, write or batch, as on a distant bus.
        progress: Told of a build.
    """

    def __init__(
        self,
        design: Design,
        clock_hz: float,
        *,
        samples: Samples | None = None,
        delay_s: float = 0.0,
        progress: Progress = silent,
    ) -> None:
        self.samples: Samples = samples or (lambda first, count: 0)
        self._clock_hz, self._delay_s = clock_hz, delay_s
        self._model = CompiledModel(_with_manager(design), progress)
        self._model.run({"rst": 1}, _RESET_CLOCKS)
        self._clocks = 0

    def read(self, address: int, count: int = 1, *, repeatedly: bool = False) -> list[int]:
        return self._access(address + WORD_BYTES * (not repeatedly) * np.arange(count), None)

    def write(self, address: int, words: Sequence[int]) -> None:
        self._access(address + WORD_BYTES * np.arange(len(words)), words)

    def run(self, steps: Sequence[Step]) -> list[Outcome]:
        delay_s, self._delay_s = self._delay_s, 0.0
        try:
            outcomes = super().run(steps)
        finally:
            self._delay_s = delay_s
        self.pause(delay_s)
        return outcomes

    def pause(self, seconds: float) -> None:
        clocks = math.ceil(seconds * self._clock_hz)
        for done in range(0, clocks, _BLOCK_CLOCKS):
            self.step(min(clocks - done, _BLOCK_CLOCKS))

    def now_s(self) -> float:
        return self._clocks / self._clock_hz

    def step(self, clocks: int, **manager: ArrayLike) -> Outputs:
        """Run for `clocks`. A core with an `m_axis` gives its `tdata` as `sent`, slot by slot."""
        inputs = {"rst": 0, "start": 0, "samples": self.samples(self._clocks, clocks), **manager}
        self._clocks += clocks
        return self._model.run(inputs, clocks)

    def _access(self, addresses: np.ndarray, written: Sequence[int] | None) -> list[int]:
        if not len(addresses):
            return []
        clocks = _ACCESS_CLOCKS * len(addresses)
        seen = self.step(
            clocks,
            start=np.arange(clocks) % _ACCESS_CLOCKS == 0,
            write=written is not None,
            address=np.repeat(addresses, _ACCESS_CLOCKS),
            data=0 if written is None else np.repeat(written, _ACCESS_CLOCKS),
        )
        answers = np.flatnonzero(seen["done"])
        if not np.array_equal(answers // _ACCESS_CLOCKS, np.arange(len(addresses))):
            raise NoResultError("the simulated AXI core did not answer each access once")
        if len(refused := addresses[seen["failed"][answers] == 1]):
            access = "read" if written is None else "write"
            raise RefusedError(
                f"the AXI core answered a {access} at 0x{refused[0]:05X} with SLVERR"
            )
        self.pause(self._delay_s)
        return seen["word"][answers].tolist()


def _with_manager(core: Design) -> Design:
    by_name = {port.name: port for port in core.ports}
    samples = _in_slots(by_name["s_axis_tdata"], "samples")
    ports = [
        *(Port(name, True, 1) for name in ("start", "write")),
        *(Port("address", True, BLOCK_ADDRESS_BITS), Port("data", True, 32), samples),
        *(Port("done", False, 1), Port("failed", False, 1), Port("word", False, 32)),
    ]
    sent_port = ""
    if stream := by_name.get("m_axis_tdata"):
        ports.append(_in_slots(stream, "sent"))
        sent_port = f", output [{stream.width * stream.lanes - 1}:0] sent"
    manager = _MANAGER.format(
        address_top=BLOCK_ADDRESS_BITS - 1,
        samples_top=samples.width * samples.lanes - 1,
        sent_port=sent_port,
        core=core.name,
        connections=", ".join(f".{name}({_NETS.get(name, '')})" for name in by_name),
    )
    return Design("arraycal_axi_rig", manager + core.verilog, tuple(ports))


def _in_slots(data: Port, name: str) -> Port:
    lanes = data.width * data.lanes // _SLOT_BITS
    return Port(name, data.is_input, _SLOT_BITS, signed=True, lanes=lanes)
