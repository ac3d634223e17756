"""`sim://BOARD`: the driver's port onto a board's Verilog."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from arraycal.codes.plan import Plan
from arraycal.device.protocol import BITS_PER_BYTE
from arraycal.errors import InputError
from arraycal.progress import Progress, silent
from arraycal_gateware.export import Design, to_verilog
from arraycal_gateware.instrument.config import ADC_WIDTH, BOARD_DEFAULTS, InstrumentConfig
from arraycal_gateware.instrument.top import Instrument
from arraycal_sim.board.adc_file import AdcFile
from arraycal_sim.board.axi import AXI_NAMES, SimulatedAxi, open_axi
from arraycal_sim.board.url import SimulationUrl
from arraycal_sim.simulators.compiled import CompiledModel

_BLOCK_CLOCKS = 2**18
_RECEIVED_AT_ONCE = 16

Adc = Callable[[int, int], Any]
"""Takes a first clock and a count, and gives that many ADC samples, or one for all."""


def open_port(
    url: str, *, baud: int | None = None, plan: Plan | None = None, progress: Progress = silent
) -> "SimulatedPort | SimulatedAxi":
    """Start the board or core of a URL such as `sim://icebreaker?length=127&elements=64`."""
    if SimulationUrl.parse(url).name in AXI_NAMES:
        return open_axi(url, plan=plan, progress=progress)
    parsed, config = SimulationUrl.parse(url), board_config(url, plan)
    adc = None if parsed.adc is None else AdcFile(parsed.adc, config.clock_hz, ADC_WIDTH)
    return SimulatedPort(
        config, baud=baud, progress=progress, adc=adc, reply_delay_s=parsed.latency_s
    )


def board_config(url: str, plan: Plan | None = None) -> InstrumentConfig:
    """The design that `url` names. Its query, or else `plan`, replaces the board's own plan."""
    parsed = SimulationUrl.parse(url)
    if parsed.name not in BOARD_DEFAULTS:
        choices = ", ".join(f"sim://{board}" for board in (*BOARD_DEFAULTS, *AXI_NAMES))
        raise InputError(f"there is no simulated board {parsed.name!r}: choose from {choices}")
    return parsed.config(BOARD_DEFAULTS[parsed.name], plan)


class SimulatedPort:
    """A `UartPort` whose bytes are levels on the UART pins of a simulated `Instrument`.

    The board runs only while the port is in use.

    Args:
        config: The board's design.
        design: A module to run in place of the design's own Verilog, such as its synthesised
            netlist. It has the ports `uart_rx`, `uart_tx` and `adc`.
        baud: The host's rate: by default the board's.
        progress: Told of a build.
        adc: What the ADC's pins carry: by default zero. It can be replaced at any time.
        reply_delay_s: How long each byte from the board is held back, as by a USB bridge.
    """

    def __init__(
        self,
        config: InstrumentConfig,
        design: Design | None = None,
        *,
        baud: int | None = None,
        progress: Progress = silent,
        adc: Adc | None = None,
        reply_delay_s: float = 0.0,
    ) -> None:
        self.adc: Adc = adc or (lambda first, count: 0)
        self.baud = baud or config.baud
        self._clock_hz = config.clock_hz
        self._clocks_per_bit = config.clock_hz / self.baud
        if not 2 <= self._clocks_per_bit <= 2**13:
            raise InputError(f"{self.baud:,} baud cannot be simulated: leave `baud` out")
        # The bridge takes some 15 clocks for each word of a request.
        self.latency_s = 4000 / config.clock_hz + reply_delay_s
        self._reply_delay_clocks = round(reply_delay_s * config.clock_hz)
        design = design or to_verilog(Instrument(config), "arraycal_instrument")
        self._model = CompiledModel(design, progress)
        self._clocks = 0
        self._line = np.ones(1, dtype=np.uint8)
        # Each byte from the board, after the clock on which the host may see it.
        self._received: deque[tuple[int, int]] = deque()
        self._run(np.ones(16, dtype=np.uint8))

    def send(self, data: bytes) -> None:
        bits = np.ones((len(data), BITS_PER_BYTE), dtype=np.uint8)
        bits[:, 0] = 0
        bits[:, 1:9] = np.unpackbits(np.frombuffer(data, np.uint8)[:, None], 1, bitorder="little")
        edges = np.rint(np.arange(bits.size + 1) * self._clocks_per_bit).astype(int)
        self._run(np.repeat(bits, np.diff(edges)))

    def receive(self) -> bytes:
        self.pause(_RECEIVED_AT_ONCE * BITS_PER_BYTE / self.baud)
        received = bytearray()
        while self._received and self._received[0][0] <= self._clocks:
            received.append(self._received.popleft()[1])
        return bytes(received)

    def pause(self, seconds: float) -> None:
        clocks = math.ceil(seconds * self._clock_hz)
        for done in range(0, clocks, _BLOCK_CLOCKS):
            self._run(np.ones(min(clocks - done, _BLOCK_CLOCKS), dtype=np.uint8))

    def now_s(self) -> float:
        return self._clocks / self._clock_hz

    def close(self) -> None:
        """The model is freed with the port."""

    def _run(self, levels: np.ndarray) -> None:
        inputs = {"uart_rx": levels, "adc": self.adc(self._clocks, len(levels))}
        self._decode(self._model.run(inputs, len(levels))["uart_tx"].astype(np.uint8))
        self._clocks += len(levels)

    def _decode(self, levels: np.ndarray) -> None:
        """Read bytes as a UART does, and keep the line from the start of an unfinished one."""
        line = np.concatenate([self._line, levels])
        middles = ((np.arange(1, BITS_PER_BYTE) + 0.5) * self._clocks_per_bit).astype(int)
        starts, free_from, keep_from = [], 0, len(line) - 1
        for edge in np.flatnonzero(line[:-1] > line[1:]).tolist():
            if edge < free_from:
                continue
            free_from = edge + int(middles[-1])
            if free_from >= len(line):
                keep_from = edge
                break
            starts.append(edge)
        bits = line[np.array(starts, dtype=int)[:, None] + middles[:8]]
        delay = self._clocks - len(self._line) + int(middles[-1]) + self._reply_delay_clocks
        values = np.packbits(bits, 1, bitorder="little").tobytes()
        self._received.extend(zip((start + delay for start in starts), values, strict=True))
        self._line = line[keep_from:]
