"""The generator's registers."""

from arraycal.device.registers.layout import (
    COMPLEX,
    IDENTITY,
    OFFSETS,
    PLAN,
    Field,
    Register,
    RegisterBlock,
    flags,
)

GENERATOR = RegisterBlock(
    "generator",
    identity=int.from_bytes(b"ACTX"),
    base=0x100000,
    registers=(
        *IDENTITY,
        *PLAN,
        Register(
            "features",
            0x1C,
            "read",
            "What was built",
            (
                Field(
                    "weight_bits",
                    0,
                    5,
                    "The top bits of each half of a weight that are kept; 0 without `weights`",
                ),
                Field("traffic", 8, 1, "There are traffic inputs, and so `mode`"),
                Field("level", 9, 1, "There is `level`, in place of `weights`"),
                Field("correction_bits", 16, 5, "As `weight_bits`, for `corrections`"),
            ),
        ),
        Register("mode", 0x20, "read/write", "0: traffic; 1: codes in its place; 2: both, added"),
        Register("chip_step", 0x24, "read/write", "Chips a sample, times 2^32; 0 means one"),
        Register(
            "level",
            0x28,
            "read/write",
            "What every element's code is multiplied by, at once",
            (Field("value", 0, 16, "Signed; 32,768 is full scale"),),
        ),
        Register(
            "command",
            0x2C,
            "action",
            "Set one bit at a time",
            flags(commit="Put `weights` and `corrections` to use at the start of the next period"),
        ),
        Register(
            "status",
            0x30,
            "read",
            "What is happening now",
            flags(pending="A commit waits for its period. Until then both tables give errors"),
        ),
        Register(
            "flags",
            0x34,
            "sticky",
            "What has happened",
            flags(
                committed="A commit took effect",
                overrun="A chip was too short for a time-shared generator to visit every element",
                saturated="An output sample saturated",
            ),
        ),
        OFFSETS,
        Register(
            "weights",
            0x80000,
            "read/write",
            "What each element's code, but not its traffic, is multiplied by after the next commit",
            COMPLEX,
            table=True,
        ),
        Register(
            "corrections",
            0xC0000,
            "read/write",
            "What each element's traffic and code are multiplied by after the next commit",
            COMPLEX,
            table=True,
        ),
    ),
)
