"""Plans as versioned TOML files."""

import difflib
import tomllib
from typing import Any

import tomli_w

from arraycal.codes.plan import Plan
from arraycal.errors import InputError
from arraycal.files.atomic import StrPath, write_text
from arraycal.files.documents import check_version
from arraycal.files.text import read_text

PLAN_VERSION = 1

# Each key's type, and a value to show when it is wrong.
_KEYS: dict[str, tuple[type, str]] = {
    "scheme": (str, '"csms"'),
    "length": (int, "127"),
    "elements": (int, "50"),
    "stride": (int, "2"),
    "offsets": (list, "[0, 45, 65]"),
    "taps": (list, "[4]"),
    "state": (str, '"111111100"'),
}


def save_plan(plan: Plan, path: StrPath) -> None:
    """Write a plan as TOML, atomically.

    Args:
        plan: The plan.
        path: The file to write.

    Raises:
        InputError: The file cannot be written.
    """
    values = {"version": PLAN_VERSION} | plan.to_dict()
    if plan.stride:
        del values["offsets"]
        values |= {"elements": plan.elements, "stride": plan.stride}
    write_text(path, f"# arraycal plan: {plan.describe()}\n{tomli_w.dumps(values)}")


def load_plan(path: StrPath) -> Plan:
    """Read a plan that `save_plan` or `arraycal plan` wrote, or one written by hand.

    Args:
        path: The TOML file.

    Returns:
        The plan.

    Raises:
        InputError: The file cannot be read, holds no valid plan, or is of a newer version.
    """
    text = read_text(path).replace("\u00a0", " ")
    try:
        written = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"the plan {path} is not TOML: {error}. Write lines such as length = 127, with text "
            "in straight quotes"
        ) from error
    try:
        values = {key.lower(): value for key, value in written.items()}
        if len(values) < len(written):
            raise InputError("a key is given twice, in different letter case: keep one")
        check_version(values.pop("version", PLAN_VERSION), PLAN_VERSION)
        return plan_from_values(values)
    except InputError as error:
        raise InputError(f"the plan {path}: {error}") from error


def plan_from_values(values: Any) -> Plan:
    """The plan that values from a file describe, with their keys and types checked."""
    if not isinstance(values, dict):
        raise InputError(f"a plan has the keys {', '.join(_KEYS)}")
    for key, value in values.items():
        if key not in _KEYS:
            close = difflib.get_close_matches(key, [*_KEYS, "version"], n=1)
            fix = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(_KEYS)}"
            raise InputError(f"unknown key {key!r}: {fix}")
        kind, example = _KEYS[key]
        # SciPy takes the state as a list of bits, so people copy it that way.
        if type(value) is not kind and not (key == "state" and type(value) is list):
            raise InputError(f"{key} cannot be {value!r}: write it as in {key} = {example}")
    if "length" not in values:
        raise InputError("it has no length: add a line such as length = 127")
    return Plan(**values | {"scheme": values.get("scheme", "csms").lower()})
