"""Numbers as people read them, in tables and reports."""


def number(value: float | None, digits: int) -> str:
    """`value` to `digits` decimals, or a dash where it does not exist."""
    return "-" if value is None or value != value else f"{value:z.{digits}f}"
