"""Either program called nextpnr-xilinx: it refuses what they refuse, and reports as they do.

The options are those of `common/command.cc` and `xilinx/main.cc` in openXC7/nextpnr-xilinx, and of
`himbaechel/uarch/xilinx/xilinx.cc` in openXC7/nextpnr. A slow test compares the successor's with a
real himbaechel program's. Options that only tune the placer or draw pictures are left out.
"""

import argparse
import json
import re
import sys
from pathlib import Path

FLAGS = "verbose quiet debug force pack-only no-route no-place no-pack ignore-loops no-tmdriv"
VALUES = {"log": str, "json": str, "write": str, "seed": int, "placer": str, "router": str}
USAGE = {
    "SLICE_LUTX": (7100, 65200),
    "SLICE_FFX": (2300, 65200),
    "RAMB18E1_RAMB18E1": (10, 150),
    "RAMB36E1_RAMB36E1": (1, 75),
    "DSP48E1_DSP48E1": (0, 120),
}


def option_parser(successor):
    parser = argparse.ArgumentParser(allow_abbrev=False)
    parser.add_argument("-V", "--version", action="store_true")
    for flag in (*FLAGS.split(), "timing-allow-fail"):
        parser.add_argument(f"--{flag}", action="store_true")
    for name, kind in (VALUES | {"freq": float, "chipdb": str}).items():
        parser.add_argument(f"--{name}", type=kind)
    for name in ("device", "report") if successor else ("xdc", "fasm"):
        parser.add_argument(f"--{name}")
    if successor:
        parser.add_argument("-o", "--vopt", action="append", default=[])
    return parser


def successor_files(options, mends_hold):
    device = re.fullmatch(r"(xc7[azks]\d+t?)([a-z0-9]*)(-\dL?)?", options.device or "")
    if not device:
        sys.exit(f"ERROR: Invalid device {options.device}")
    known = ["fasm", "xdc", *(["hold-fix"] if mends_hold else [])]
    given = dict(value.partition("=")[::2] for value in options.vopt)
    # The real front end exits 0 after either of these.
    if "help" in given:
        print("Allowed --vopt options:", *(f"  --vopt {name}=<arg>" for name in known), sep="\n")
        sys.exit()
    if unknown := set(given) - set(known):
        print(f"Error: unrecognized --vopt option: {unknown.pop()}")
        sys.exit()
    share = Path(sys.argv[0]).resolve().parents[1] / "share/nextpnr/himbaechel/xilinx"
    die = device[1].replace("35t", "50t")
    database = options.chipdb or share / f"chipdb-{die}.bin"
    return database, given["xdc"], given["fasm"], "hold-fix" in given


def main(successor, version, fmax_mhz=71.5, hold=0, mends_hold=None, luts=None):
    """`hold` violations are found, of which the hold fix, if there is one, mends `mends_hold`."""
    options = option_parser(successor).parse_args()
    if options.version:
        print(
            f'"nextpnr-xilinx" -- Next Generation Place and Route (Version {version})',
            file=sys.stderr,
        )
        return
    database, xdc, fasm, mending = (
        successor_files(options, mends_hold is not None)
        if successor
        else (options.chipdb, options.xdc, options.fasm, False)
    )
    for file in (database, xdc, options.json):
        if not file or not Path(file).is_file():
            sys.exit(f"ERROR: failed to open {file}")
    module = json.loads(Path(options.json).read_text())["modules"]["arraycal"]
    for cell in module["cells"].values():
        if cell["type"].startswith("$"):
            sys.exit(f"ERROR: no BELs remaining to implement cell type '{cell['type']}'")
    for name, port in module["ports"].items():
        if Path(xdc).read_text().count(f"[get_ports {{{name}") < 2 * len(port["bits"]):
            sys.exit(f"ERROR: port {name} has no LOC or no IOSTANDARD")

    usage = USAGE | ({"SLICE_LUTX": (luts, 65200)} if luts else {})
    for cell, (used, there) in usage.items():
        print(f"Info: \t{cell:>20}: {used:5}/{there:5} {100 * used // there:5}%")
    if usage["SLICE_LUTX"][0] > 65200:
        sys.exit("ERROR: Unable to place cell")
    for limit in (90, fmax_mhz):
        print(f"Info: Max frequency for clock 'clk': {limit:.2f} MHz (PASS at 40.00 MHz)")
    if hold:
        level = "Warning" if options.timing_allow_fail else "ERROR"
        print(f"Info: {hold} Hold/min time violations (showing 10 worst paths):")
        print(f"{level}: Hold/min time violation for clock 'posedge clk':")
        if mending:
            hold -= mends_hold
            print(f"Info: Hold-fix pass 0: 1 detour(s); {hold} hold violation(s) remain.")
    Path(fasm).write_text("fasm")
    if successor and options.report:
        report = {
            "fmax": {"clk": {"achieved": fmax_mhz, "constraint": options.freq}},
            "utilization": {cell: {"used": n, "available": of} for cell, (n, of) in usage.items()},
        }
        Path(options.report).write_text(json.dumps(report))
    sys.exit(bool(hold or fmax_mhz < options.freq) and not options.timing_allow_fail)
