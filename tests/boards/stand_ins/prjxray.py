"""Project X-Ray's `fasm2frames` and `xc7frames2bit`, with the options that they have."""

import argparse
from pathlib import Path


def fasm2frames():
    parser = argparse.ArgumentParser()
    parser.add_argument("--db-root", required=True, type=Path)
    parser.add_argument("--part", required=True)
    parser.add_argument("--sparse", action="store_true")
    parser.add_argument("fn_in", type=Path)
    parser.add_argument("fn_out", type=Path, nargs="?")
    options = parser.parse_args()
    assert (options.db_root / options.part / "part.yaml").is_file()
    options.fn_out.write_text(options.fn_in.read_text())


def xc7frames2bit():
    parser = argparse.ArgumentParser(allow_abbrev=False)
    for name in ("part_file", "part_name", "frm_file", "output_file"):
        parser.add_argument(f"--{name}", required=True, type=Path)
    options = parser.parse_args()
    assert options.part_file.is_file() and options.frm_file.is_file()
    options.output_file.write_text(options.part_name.name)
