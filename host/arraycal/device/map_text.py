"""The register map as a C header, and as the tables in the docs."""

from collections.abc import Iterator

from arraycal.device.registers import BLOCKS, MAP_VERSION, WORD_BYTES, Register, RegisterBlock


def c_header() -> str:
    """`arraycal_registers.h`: byte offsets within each block, and each field's shift and mask."""
    lines = [
        "/* The arraycal register map. Generated: do not edit.",
        " * Registers are 32 bits wide. Offsets are in bytes from the base of their block. */",
        "#ifndef ARRAYCAL_REGISTERS_H",
        "#define ARRAYCAL_REGISTERS_H",
        "",
        f"#define ARRAYCAL_MAP_VERSION {MAP_VERSION}u",
    ]
    for block in BLOCKS:
        prefix = f"ARRAYCAL_{block.name.upper()}"
        lines += ["", f"#define {prefix}_IDENTITY_VALUE 0x{block.identity:08X}u"]
        for register in block.registers:
            lines += _definitions(f"{prefix}_{register.name.upper()}", register)
    return "\n".join([*lines, "", "#endif", ""])


def markdown_tables() -> str:
    """A heading and a table for each block."""
    return "\n".join(line for block in BLOCKS for line in _table(block))


def _definitions(name: str, register: Register) -> Iterator[str]:
    yield ""
    yield f"/* {register.access}: {register.meaning} */"
    if register.table:
        yield (
            f"#define {name}(element) (0x{register.offset:X}u + {WORD_BYTES}u * ((element) - 1u))"
        )
    else:
        yield f"#define {name} 0x{register.offset:02X}u"
    for field in register.fields:
        yield f"#define {name}_{field.name.upper()}_SHIFT {field.shift} /* {field.meaning} */"
        yield f"#define {name}_{field.name.upper()}_MASK 0x{field.mask:08X}u"


def _table(block: RegisterBlock) -> Iterator[str]:
    yield f"### {block.name.replace('_', '-').capitalize()}"
    yield ""
    yield f"Identity `0x{block.identity:08X}`; at `0x{block.base:06X}` on a board."
    yield ""
    yield "| Offset | Register | Bits | Access | Meaning |"
    yield "|---|---|---|---|---|"
    for register in block.registers:
        offset = f"`0x{register.offset:02X}`" + (" + 4 (v - 1)" if register.table else "")
        yield f"| {offset} | `{register.name}` | | {register.access} | {register.meaning} |"
        for field in register.fields:
            top = field.shift + field.width - 1
            bits = f"{top}:{field.shift}" if field.width > 1 else f"{top}"
            yield f"| | `.{field.name}` | {bits} | | {field.meaning} |"
    yield ""
