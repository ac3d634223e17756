import json
import os
import sys
from pathlib import Path

import pytest
from amaranth import Module, Signal

from arraycal_gateware.instrument.top import Instrument


class SmallInstrument(Instrument):
    """The instrument's ports round one adder, so that the real tools take seconds."""

    def elaborate(self, platform):
        m = Module()
        total = Signal(24)
        m.d.sync += total.eq(total + self.adc)
        m.d.sync += [self.uart_tx.eq(self.uart_rx ^ total[-1]), self.leds.eq(total[-4:])]
        m.d.sync += [self.chip.eq(total[self.config.plan.order]), self.mark.eq(total[0])]
        return m


@pytest.fixture(scope="module")
def small_core():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("arraycal_boards.top.Instrument", SmallInstrument)
        patch.setattr("arraycal_gateware.instrument.config.InstrumentConfig.multipliers", 0)
        yield


QUESTIONS = ("--help", "help", "--version", "--scan-usb")


class StandIns:
    """Programs that stand in for tools. The PATH holds only them, and they log each call."""

    def __init__(self, folder):
        self.folder = folder

    def add(self, name, body=""):
        """A program that answers for its version, and otherwise runs `body`."""
        self._write(
            name,
            f"if args in (['-version'], ['--version']):\n    sys.exit(print('{name} v9.9'))\n",
            "def after(flag):\n    return args[args.index(flag) + 1]\n" + body,
        )

    def add_model(self, name, file, function="main", **settings):
        """A program that is `function` of a file in `stand_ins/`, and so checks its options."""
        path = Path(__file__).parent / "stand_ins" / file
        self._write(
            name, "", f"import runpy\nrunpy.run_path({str(path)!r})[{function!r}](**{settings!r})\n"
        )

    def _write(self, name, before_logging, body):
        path = self.folder / name
        path.write_text(
            f"#!{sys.executable} -S\nimport json, sys\nfrom pathlib import Path\n"
            "args = sys.argv[1:]\n"
            f"{before_logging}with open({str(self.folder / 'calls')!r}, 'a') as log:\n"
            f"    print(json.dumps([{name!r}, *args]), file=log)\n{body}"
        )
        path.chmod(0o755)

    @property
    def calls(self):
        """Those that asked for work to be done."""
        log = self.folder / "calls"
        calls = map(json.loads, log.read_text().splitlines() if log.exists() else ())
        return [call for call in calls if call[-1] not in QUESTIONS]


@pytest.fixture
def stand_ins(tmp_path, monkeypatch):
    (folder := tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", os.fspath(folder))
    for variable in ("CHIPDB", "ARTIX7_CHIPDB", "PRJXRAY_DB_DIR", "NEXTPNR_XILINX_DIR"):
        monkeypatch.delenv(variable, raising=False)
    return StandIns(folder)
