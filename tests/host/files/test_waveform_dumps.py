"""Peaks from SignalTap's exports, and from the VCD files of simulators and analysers."""

import shutil
import subprocess

import numpy as np
import pytest
from vcd import VCDWriter

from arraycal import InputError, NoResultError, PeakLayout, Plan, read_peaks

PLAN = Plan(63, 3)
PEAKS = [1000 + 20j, -310 + 880j, 45 - 1190j]


def read(path, plan=PLAN, **layout):
    return read_peaks(path, plan, layout=PeakLayout(**layout)).peaks.tolist()


def words(peak):
    return int(peak.real) % 2**16, int(peak.imag) % 2**16


@pytest.mark.parametrize(
    ("name", "layout"),
    [
        ("signaltap.txt", {}),
        ("signaltap.csv", {}),
        ("signaltap.csv", {"i_column": "peaks_i", "q_column": "peaks_q[15..0]", "radix": "hex"}),
        ("ila-array-probe.csv", {"i_column": "peak[0]", "q_column": "peak[1]"}),
        ("ila-array-probe.csv", {"i_column": "peak[0][15:0]", "q_column": "peak[1][11:0]"}),
    ],
)
def test_the_sample_exports(shared, name, layout):
    assert read(shared / "samples" / "tables" / name, **layout) == [PEAKS]


@pytest.mark.parametrize("with_clock", [False, True])
def test_signaltap_with_a_column_for_each_bit(tmp_path, with_clock):
    """The hex digits here could be decimal ones, which the single bits settle."""
    peaks = [complex(0x100, 0x20), complex(0x310, 0x880), complex(0x45, 0x1190)]
    buses = [f"u|peaks_{rail}" for rail in "iq"]
    names = [[f"{bus}[15..0]", *(f"{bus}[{bit}]" for bit in range(15, -1, -1))] for bus in buses]
    rows = [[f"{word:04X}", *f"{word:016b}"] for peak in peaks for word in words(peak)]
    rows = [["X"] * 34] + [i + q for i, q in zip(rows[::2], rows[1::2], strict=True)]
    header = ["time unit: ns", *names[0], *names[1]]
    if with_clock:
        header.append("auto_stp_external_clock_0")
        rows = [[*rows[0], "X"]] + [[*row, level] for row in rows[1:] for level in "10"]
    lines = ["Groups:", *(f"{bus[0]} =, {', '.join(bus[1:])},  hex" for bus in names), "", "Data:"]
    lines += [", ".join(header) + ", "]
    lines += [f"{time}, {', '.join(row)}, " for time, row in enumerate(rows)]
    (tmp_path / "a.csv").write_text("\r\n".join(lines))
    assert read(tmp_path / "a.csv") == [peaks]


def dump(path, rows, clocks=(("clk", 10),), delay=0, bitwise=False):
    """Rows of (valid, ready, peak), which change `delay` after each rising edge at 5, 15, ..."""
    with path.open("w") as file, VCDWriter(file, timescale="1 ns") as writer:

        def signal(name, size=1):
            return writer.register_var("tb.rx", name, "wire", size=size)

        valid, ready = signal("peaks_valid"), signal("peaks_ready")
        rails = [
            [signal(f"peaks_{rail}[{bit}]") for bit in range(16)]
            if bitwise
            else signal(f"peaks_{rail}", 16)
            for rail in "iq"
        ]
        changes = []
        for name, period in clocks:
            clock, times = signal(name), range(0, 10 * len(rows) + 5, period // 2)
            changes += [(time, clock, step % 2) for step, time in enumerate(times)]
        for step, (is_valid, is_ready, peak) in enumerate(rows):
            time = 5 + 10 * step + delay
            changes += [(time, valid, is_valid), (time, ready, is_ready)]
            for rail, word in zip(rails, words(peak), strict=True):
                bits = (
                    [(time, wire, word >> k & 1) for k, wire in enumerate(rail)] if bitwise else []
                )
                changes += bits or [(time, rail, word)]
        for time, variable, value in sorted(changes, key=lambda change: change[0]):
            writer.change(variable, time, value)
    return path


STALLED = [(0, 1, 7), (1, 1, PEAKS[0]), (1, 0, PEAKS[1]), (1, 1, PEAKS[1]), (1, 1, PEAKS[2])]


@pytest.mark.parametrize("tail", [[], [(0, 1, 0)] * 2])
@pytest.mark.parametrize(
    "style", [{}, {"delay": 2}, {"bitwise": True}, {"clocks": ()}], ids=lambda style: str(style)
)
def test_a_dump_is_read_once_a_clock(tmp_path, style, tail):
    assert read(dump(tmp_path / "a.vcd", STALLED + tail, **style)) == [PEAKS]


@pytest.mark.parametrize("clocks", [(("clk", 10),), ()])
def test_equal_peaks_in_a_row_all_count(tmp_path, clocks):
    peaks = [PEAKS[0], PEAKS[1], PEAKS[1], PEAKS[1]]
    rows = [(1, 1, peak) for peak in peaks] + [(0, 1, 0)]
    assert read(dump(tmp_path / "a.vcd", rows, clocks), Plan(63, 4)) == [peaks]


def test_of_two_clocks_one_must_be_named(tmp_path):
    path = dump(tmp_path / "a.vcd", STALLED, (("adc_clk", 4), ("aclk", 10)))
    with pytest.raises(InputError, match="could be the peaks' clock"):
        read(path)
    assert read(path, clock_column="aclk") == [PEAKS]
    with pytest.raises(InputError, match="names, not numbers"):
        read(path, i_column="3", q_column="4")


BENCH = """
module core(input clk, output reg peaks_valid, peaks_last, peaks_fault,
            output reg signed [17:0] peaks_i, peaks_q);
    integer n = 0;
    always @(posedge clk) begin
        n <= n + 1;
        peaks_valid <= n >= 2 && n < 8;
        peaks_last <= n % 3 == 1;
        peaks_fault <= n == FAULT;
        peaks_i <= n % 3 == 2 ? 1000 : n % 3 == 0 ? -310 : 45;
        peaks_q <= n % 3 == 2 ? 20 : n % 3 == 0 ? 880 : -1190;
    end
endmodule
module tb;
    reg clk = 0;
    real level = 0.5;
    wire peaks_valid, peaks_last, peaks_fault;
    wire [17:0] peaks_i, peaks_q;
    always #5 clk = !clk;
    core dut(clk, peaks_valid, peaks_last, peaks_fault, peaks_i, peaks_q);
    initial begin $dumpfile("a.vcd"); $dumpvars; #120 $finish; end
endmodule
"""


@pytest.mark.skipif(not shutil.which("iverilog"), reason="Icarus Verilog is not installed")
def test_what_icarus_dumps(tmp_path):
    def simulate(fault):
        (tmp_path / "tb.v").write_text(BENCH.replace("FAULT", str(fault)))
        for command in (["iverilog", "tb.v"], ["vvp", "a.out"]):
            subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
        return tmp_path / "a.vcd"

    np.testing.assert_array_equal(read(simulate(-1)), [PEAKS, PEAKS])
    with pytest.raises(NoResultError, match="time 45: the receiver flagged a fault"):
        read(simulate(3))


@pytest.mark.slow
def test_the_receivers_own_dump_gives_the_simulations_result(cli, cocotb_simulator):
    plan = "--length 15 --elements 4"
    cli("simulate", plan, "--trials 2 --waves a.vcd --save a.json --simulator", cocotb_simulator)
    saved, dumped = read_peaks("a.json").peaks, read_peaks("a.vcd", Plan(15, 4)).peaks
    assert len(dumped) == 2
    np.testing.assert_array_equal(dumped[: len(saved)], saved)
