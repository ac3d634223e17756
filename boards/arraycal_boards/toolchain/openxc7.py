"""The installed `nextpnr-xilinx`: which program it is, its databases, and its known faults.

Two programs have that name. The old fork (releases up to 0.9) takes `--chipdb`, `--xdc` and
`--fasm`. Its successor (from 1.0) is built on nextpnr's himbaechel engine, and takes `--device`
and `-o KEY=VALUE`.
"""

import json
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from amaranth.build import Platform

from arraycal.errors import InputError
from arraycal_boards.toolchain.tools import ask, installed

ROUTER = "nextpnr-xilinx"
TOOLS = (ROUTER, "fasm2frames", "xc7frames2bit")
INSTALL = "the latest release of github.com/cavearr/toolchain-openxc7-releases"

_FAMILIES = {"a": "artix7", "k": "kintex7", "s": "spartan7", "z": "zynq7"}
# An XC7A35T is an XC7A50T die, and the successor has one chip database for each die.
_DIES = {"xc7a35t": "xc7a50t"}
# Under the prefix: the release tarballs and Nix, the source installer (twice), and the snap.
_XRAY_FOLDERS = (
    "share/nextpnr/external/prjxray-db",
    "share/nextpnr/prjxray-db",
    "lib/external/prjxray-db",
    "opt/nextpnr-xilinx/external/prjxray-db",
)

# The fork set the widths of a simple-dual-port RAM wrongly before this release.
_FORK_RAM_MENDED = (0, 9, 3)
# The first release that is sure to hold the last of its PLL corrections, of 9 September 2026.
_FORK_PLL_MENDED = (0, 9, 6)
# The successor's corrections came after its 1.0.0, and its packages had them by this date.
_SUCCESSOR_MENDED = (1, 0, 1)
_PACKAGE_MENDED = "2026-10-11"


@dataclass(frozen=True)
class XrayPart:
    """A part, by Project X-Ray's names, which leave out the temperature and low-power letters."""

    device: str
    package: str
    speed: str

    @classmethod
    def of(cls, platform: Platform) -> Self:
        """The part on an Amaranth platform."""
        device = platform.device.lower().removesuffix("i")
        return cls(device, platform.package.lower(), platform.speed.rstrip("L"))

    @property
    def name(self) -> str:
        """Such as `xc7a35tcsg324-1`."""
        return f"{self.device}{self.package}-{self.speed}"

    @property
    def family(self) -> str:
        """Its folder in the X-Ray database."""
        if self.device[3] not in _FAMILIES:
            raise InputError(f"the open tools do not know the {self.device}: build with Vivado")
        return _FAMILIES[self.device[3]]


@dataclass(frozen=True)
class Router:
    """One installed `nextpnr-xilinx`.

    Attributes:
        version: What it calls its release, which may be only a commit.
        options: The long options in its help.
        prefixes: The folders that it may have been installed under.
    """

    version: str
    options: frozenset[str]
    prefixes: tuple[Path, ...]

    @classmethod
    def find(cls) -> Self:
        """Ask the one on the PATH what it is."""
        options = frozenset(re.findall(r"--[\w-]+", usage := ask(ROUTER, "--help")))
        if not ({"--device", "--vopt"} <= options or {"--xdc", "--fasm"} <= options):
            said = usage.strip().partition("\n")[0][:200]
            raise InputError(
                f"{installed(ROUTER)} has the options of neither program of that name (its help "
                f"begins {said!r}): install {INSTALL}"
            )
        banner = ask(ROUTER, "--version").strip().partition("\n")[0]
        version = re.search(r"\(Version (.+)\)", banner)
        prefixes = tuple(dict.fromkeys(_prefixes()))
        return cls(version[1] if version else banner or "unknown", options, prefixes)

    @property
    def is_successor(self) -> bool:
        """Whether it is the himbaechel program."""
        return "--vopt" in self.options

    def design_options(self, part: XrayPart, constraints: str, fasm: str) -> list[str]:
        """The options that name the part, its pins and the output."""
        if not self.is_successor:
            names = [f"{part.device}{part.package}.bin", f"{part.name}.bin"]
            if not (database := self._chip_database(part, names)):
                raise InputError(
                    f"this {ROUTER} is the old fork, and its chip database was not found: set "
                    f"CHIPDB to the folder that holds {names[0]}, or install {INSTALL}"
                )
            return ["--chipdb", str(database), "--xdc", constraints, "--fasm", fasm]
        # It finds its own database, except in packages from before October 2026.
        name = f"chipdb-{_DIES.get(part.device, part.device)}.bin"
        own = _first_file(p / "share/nextpnr/himbaechel/xilinx" / name for p in self.prefixes)
        database = None if own else self._chip_database(part, [name])
        device = ["--device", part.name, *(["--chipdb", str(database)] if database else [])]
        # A flip-flop straight into a block RAM often misses hold, which later releases can mend.
        mends_hold = "hold-fix" in ask(ROUTER, *device, "-o", "help")
        values = [f"xdc={constraints}", f"fasm={fasm}", *(["hold-fix"] if mends_hold else [])]
        return [*device, *(word for value in values for word in ("-o", value))]

    def part_file(self, part: XrayPart) -> Path:
        """The part's `part.yaml`, two folders below the root of its family's X-Ray database."""
        file = f"{part.family}/{part.name}/part.yaml"
        beside = [prefix / folder for prefix in self.prefixes for folder in _XRAY_FOLDERS]
        if found := _first_file(folder / file for folder in (*_named("PRJXRAY_DB_DIR"), *beside)):
            return found
        raise InputError(
            f"{ROUTER} is installed, but the X-Ray database was not found under "
            f"{self.prefixes[0]}: set PRJXRAY_DB_DIR to the folder that holds {file}"
        )

    def check_release(self) -> list[str]:
        """A warning if it may have the PLL and RAM faults.

        Raises:
            InputError: It is known to have them.
        """
        numbers = re.search(r"(\d+)\.(\d+)\.(\d+)", self.version)
        release = tuple(map(int, numbers.groups())) if numbers else ()
        if self.is_successor:
            if release >= _SUCCESSOR_MENDED or self._package_date() >= _PACKAGE_MENDED:
                return []
        elif release >= _FORK_PLL_MENDED:
            return []
        elif release and release < _FORK_RAM_MENDED:
            raise InputError(
                f"{ROUTER} {self.version} sets up PLLs and block RAM wrongly, with no error, and "
                f"this design needs both: install {INSTALL}"
            )
        return [
            f"{ROUTER} {self.version} may be from before the corrections to PLLs and block RAM of "
            f"August to October 2026. Trust the board only if its self-test passes, or install "
            f"{INSTALL}"
        ]

    def _chip_database(self, part: XrayPart, names: list[str]) -> Path | None:
        named = _named("CHIPDB", f"{part.family.upper()}_CHIPDB")
        folders = [*named, *(prefix / "chipdb" for prefix in self.prefixes)]
        files = [path for path in named if path.name in names]
        return _first_file([*files, *(folder / name for folder in folders for name in names)])

    def _package_date(self) -> str:
        """A release tarball's program knows only its commit, but the package records a date."""
        record = _first_file(prefix / "BUILD-INFO.json" for prefix in self.prefixes)
        try:
            tag = json.loads(record.read_bytes())["release-tag"] if record else ""
            return max(re.findall(r"\d{4}-\d\d-\d\d", tag), default="")
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            return ""


def _prefixes() -> Iterator[Path]:
    program = Path(installed(ROUTER))
    yield program.parent.parent
    yield program.resolve().parent.parent
    if program.parent.parent.name == "snap":
        yield program.parent.parent / "openxc7/current"
    yield from _named("NEXTPNR_XILINX_DIR")


def _named(*variables: str) -> list[Path]:
    return [Path(os.environ[name]).absolute() for name in variables if os.environ.get(name)]


def _first_file(paths: Iterable[Path]) -> Path | None:
    return next(filter(Path.is_file, paths), None)
