"""AXI4-Lite accesses, as the vectors of a test bench."""

from arraycal.codes.plan import Plan
from arraycal.device.plan_words import plan_words
from arraycal.device.registers import MAP_VERSION, WORD_BYTES, RegisterBlock
from arraycal_gateware.axi.lite import OKAY, SLVERR
from arraycal_sim.verilog_bench.script import Script

_RESET_CLOCKS = 4
# Between the last register of any block and its first table.
_NO_REGISTER = 0x3FFFC


class RegisterScript:
    """Adds accesses to the registers of `block` to a `script`, each with the answer it must get."""

    def __init__(self, script: Script, block: RegisterBlock) -> None:
        self._script, self._block = script, block

    def reset(self) -> None:
        """Reset both sides of the core."""
        self._script.reset(_RESET_CLOCKS, aresetn=0, s_axi_aresetn=0)
        self._script.set(s_axi_bready=1, s_axi_rready=1, s_axi_bvalid=0, s_axi_rvalid=0)

    def check_identity(self, plan: Plan) -> None:
        """A part that reads what the core says it is, and makes accesses that it must refuse."""
        script = self._script
        script.part("the registers that name the core and its plan, and accesses that are refused")
        self.reset()
        words = {"identity": self._block.identity, "version": MAP_VERSION, **plan_words(plan)}
        for name, word in words.items():
            self.read(name, word)
        if plan.stride is None:
            self.read("offsets", plan.offsets[-1], index=plan.elements - 1)
        self._read(_NO_REGISTER, None, SLVERR, "read where there is no register")
        self._write(self._block["identity"].offset, 0, SLVERR, "write to a read-only register")
        self._write(self._block["flags"].offset, 0, SLVERR, "write three bytes", strobes=0b0111)

    def write(self, name: str, word: int = 0, *, index: int = 0, **fields: int) -> None:
        """Write `word`, or these `fields`, to a register or to word `index` of a table."""
        register = self._block[name]
        address = register.offset + WORD_BYTES * index
        self._write(address, word | register.pack(**fields), OKAY, f"write {name}")

    def read(self, name: str, word: int = 0, *, index: int = 0, **fields: int) -> None:
        """Read a register, or word `index` of a table, and expect `word` or these `fields`."""
        register = self._block[name]
        address = register.offset + WORD_BYTES * index
        self._read(address, word | register.pack(**fields), OKAY, f"read {name}")

    def _write(self, address: int, word: int, answer: int, note: str, strobes: int = 0xF) -> None:
        script = self._script
        script.set(s_axi_awaddr=address, s_axi_wdata=word, s_axi_wstrb=strobes)
        script.set(s_axi_awvalid=1, s_axi_wvalid=1)
        script.wait("s_axi_awready")
        script.set(s_axi_wready=1)
        script.run(1, note)
        script.set(s_axi_awvalid=0, s_axi_wvalid=0, s_axi_wready=None, s_axi_bvalid=None)
        script.wait("s_axi_bvalid")
        script.set(s_axi_bresp=answer)
        script.run(1)
        script.set(s_axi_bresp=None, s_axi_bvalid=0)

    def _read(self, address: int, word: int | None, answer: int, note: str) -> None:
        script = self._script
        script.set(s_axi_araddr=address, s_axi_arvalid=1)
        script.wait("s_axi_arready")
        script.run(1, note)
        script.set(s_axi_arvalid=0, s_axi_rvalid=None)
        script.wait("s_axi_rvalid")
        script.set(s_axi_rdata=word, s_axi_rresp=answer)
        script.run(1)
        script.set(s_axi_rdata=None, s_axi_rresp=None, s_axi_rvalid=0)
