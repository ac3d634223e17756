"""openFPGALoader, with the words and exit status of its `src/ice40.cpp` and `src/spiFlash.cpp`."""

import argparse
from pathlib import Path

BOARDS = ("ice40_generic", "ulx3s", "arty_a7_35t", "arty_a7_100t")
WRITTEN = (
    "Can't read iSerialNumber field from FTDI: considered as empty string\nParse file DONE\n"
    "Writing: [=====] 100.00%\nDone\n"
)


def main(devices=("0x6010",), says=WRITTEN + "Wait for CDONE DONE"):
    parser = argparse.ArgumentParser(allow_abbrev=False)
    parser.add_argument("-b", "--board", choices=BOARDS)
    parser.add_argument("--ftdi-serial")
    parser.add_argument("--busdev-num")
    for flag in ("--write-flash", "--write-sram", "--verify", "--scan-usb"):
        parser.add_argument(flag, action="store_true")
    parser.add_argument("file", type=Path, nargs="?")
    options = parser.parse_args()
    if options.scan_usb:
        print("Bus device vid:pid       probe type      manufacturer serial               product")
        for number, product in enumerate(devices, 2):
            print(f"001 {number:03}    0x0403:{product} FTDI2232        Maker  FT{number}  Board")
    else:
        assert options.board and options.file.read_bytes() == b"bits"
        print(says)
