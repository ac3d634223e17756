"""A written top module round generated logic, with its ports grouped and explained."""

import re
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from amaranth.lib import wiring

from arraycal_gateware.export import Design, Port, to_verilog

PortNotes = Mapping[str, Mapping[str, str]]
"""Each group's heading and the comment on each of its ports, in the order of the port list.

It may name ports that a core does not have. `name_*` stands for `name_i` and then `name_q`,
and Q's comment repeats only the first phrase of I's.
"""

Attributes = Callable[[Port], Iterable[tuple[str, str]]]

CLOCK = Port("clk", is_input=True, width=1)
RESET = Port("rst", is_input=True, width=1)

_COLUMNS = 100
_CLOCKING = {
    "Clock and reset": {
        "clk": "The rising edge times every other port",
        "rst": "Synchronous, active high, one clock or more",
    }
}

_Groups = dict[str, dict[Port, str]]


class _Row(NamedTuple):
    code: str
    comment: str = ""
    attributes: Iterable[tuple[str, str]] = ()


def to_plain_verilog(
    component: wiring.Component, name: str, header: Sequence[str], notes: PortNotes
) -> Design:
    """Export `component` as module `name`, with `clk` and `rst` and a port for each field."""
    core = to_verilog(component, f"{name}_core")
    return with_top(core, name, header, {**_CLOCKING, **notes}, {CLOCK: "clk", RESET: "rst"})


def with_top(
    core: Design,
    name: str,
    header: Sequence[str],
    notes: PortNotes,
    clocking: Mapping[Port, str],
    attributes: Attributes = lambda port: (),
) -> Design:
    """Put `core` inside a module that has nothing but wires, so that its timing is unchanged.

    Args:
        core: The generated logic.
        name: The new module's name.
        header: Paragraphs for the head of the file.
        notes: The groups and comments of the ports.
        clocking: The new module's clock and then its reset, each with the expression that it gives
            to the core.
        attributes: Gives the Verilog attributes of a port.

    Returns:
        Both modules, the new one first, and its template.

    Raises:
        ValueError: A port has no comment in `notes`.
    """
    groups = _grouped(name, (*clocking, *core.ports), notes)
    ports = [port for group in groups.values() for port in group]
    nets = dict(zip((CLOCK.name, RESET.name), clocking.values(), strict=True))
    nets |= {port.name: port.name for port in ports if port not in clocking}
    types = declared_types(ports)

    def declare(port: Port, comment: str) -> _Row:
        code = f"{'input ' if port.is_input else 'output'} wire {types[port]}{port.name}"
        return _Row(code + "," * (port != ports[-1]), comment, attributes(port))

    lines = [
        *comment_lines(header),
        f"module {name} (",
        *_table(groups, declare),
        ");",
        "",
        "  // The logic is generated, and follows this module.",
        *instance_lines(core.name, "core", nets),
        "",
        "endmodule",
        "",
        core.verilog,
    ]
    listed = tuple(port for port in ports if port not in (CLOCK, RESET))
    return Design(name, "\n".join(lines), listed, _template(name, header, groups))


def declared_types(ports: Sequence[Port]) -> dict[Port, str]:
    """What stands before each port's name in a declaration, as in `signed [11:0] `, in columns.

    A port of several lanes is not one number, so it is not declared signed.
    """
    signs = ["signed " * (port.signed and port.lanes == 1) for port in ports]
    ranges = [f"[{port.bits - 1}:0] " * (port.bits > 1) for port in ports]
    first, second = (max(map(len, column)) for column in (signs, ranges))
    columns = zip(ports, signs, ranges, strict=True)
    return {port: sign.ljust(first) + bits.rjust(second) for port, sign, bits in columns}


def comment_lines(paragraphs: Iterable[str], indent: str = "") -> Iterator[str]:
    """`paragraphs` as line comments. An empty one leaves a gap."""
    for paragraph in paragraphs:
        for line in textwrap.wrap(paragraph, _COLUMNS - len(f"{indent}// ")) or [""]:
            yield f"{indent}// {line}".rstrip()


def instance_lines(module: str, instance: str, nets: Mapping[str, str]) -> Iterator[str]:
    """An instance of `module`, with each port connected by name to its entry in `nets`."""
    width = max(map(len, nets))
    yield f"  {module} {instance} ("
    yield ",\n".join(f"    .{port:{width}} ({net})" for port, net in nets.items())
    yield "  );"


def _grouped(name: str, ports: Sequence[Port], notes: PortNotes) -> _Groups:
    left = {port.name: port for port in ports}
    groups: _Groups = {}
    for heading, comments in notes.items():
        for key, comment in _with_rails(comments):
            if port := left.pop(key, None):
                lanes = f" ({port.lanes} signed values of {port.width} bits)"
                groups.setdefault(heading, {})[port] = comment + lanes * (port.lanes > 1)
    if left:
        raise ValueError(
            f"{name} has no comment for {', '.join(left)}: add each to the core's port notes"
        )
    return groups


def _with_rails(comments: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    for key, comment in comments.items():
        if key.endswith("*"):
            yield key[:-1] + "i", f"I of {comment}"
            yield key[:-1] + "q", f"Q of {re.split('[.,:]', comment)[0]}"
        else:
            yield key, comment


def _table(groups: _Groups, row: Callable[[Port, str], _Row], indent: str = "  ") -> Iterator[str]:
    """A row for each port under its group's heading, with the comments in one column."""
    rows = {heading: [row(*item) for item in group.items()] for heading, group in groups.items()}
    width = max(len(each.code) for group in rows.values() for each in group)
    for index, (heading, group) in enumerate(rows.items()):
        yield from [""] * (index > 0)
        yield from comment_lines([heading], indent)
        for code, comment, attributes in group:
            yield from (f'{indent}(* {key} = "{value}" *)' for key, value in attributes)
            first, *more = comment_lines([comment], f"{indent}{'':{width}} ")
            yield f"{indent}{code:{width}} {first.lstrip()}" if comment else indent + code
            yield from more


def _template(name: str, header: Sequence[str], groups: _Groups) -> str:
    ports = [port for group in groups.values() for port in group]
    types, width = declared_types(ports), max(len(port.name) for port in ports)
    # A generator and a receiver have some names in common, and may go into one module.
    role = name.removeprefix("arraycal_")

    def declare(port: Port, comment: str) -> _Row:
        way = "In" if port.is_input else "Out"
        return _Row(f"wire {types[port]}{role}_{port.name};", f"{way}: {comment}")

    def connect(port: Port, comment: str) -> _Row:
        return _Row(f".{port.name:{width}} ({role}_{port.name})" + "," * (port != ports[-1]))

    advice = f"Copy this into your own module, and drive each wire that is marked In. Add {name}.v"
    lines = [
        *comment_lines([f"{advice} to your project, but not this file.", "", *header]),
        "",
        *_table(groups, declare, indent=""),
        "",
        f"{name} {role} (",
        *_table(groups, connect),
        ");",
    ]
    return "\n".join(lines) + "\n"
