"""The self-test source's registers."""

from arraycal.device.registers.layout import (
    COMPLEX,
    IDENTITY,
    Field,
    Register,
    RegisterBlock,
    flags,
)

SELF_TEST = RegisterBlock(
    "self_test",
    identity=int.from_bytes(b"ACST"),
    base=0x200000,
    registers=(
        *IDENTITY,
        Register(
            "features",
            0x1C,
            "read",
            "What was built",
            (
                Field("gain_bits", 0, 5, "The top bits of each half of a gain that are kept"),
                Field("amplitude_bits", 8, 5, "Gain 1 at weight 1 peaks at 2^this ADC counts"),
                Field("drift_bits", 16, 6, "The scale of `drift`; 0 if there is no such register"),
            ),
        ),
        Register(
            "control",
            0x20,
            "read/write",
            "Where the receiver listens",
            flags(enable="To the on-chip array, in place of the ADC"),
        ),
        Register("frequency", 0x24, "read/write", "Carrier cycles a sample, times 2^32"),
        Register("noise", 0x28, "read/write", "0: none; n from 1 to 9: 2^(n-1) ADC counts RMS"),
        Register(
            "restart",
            0x2C,
            "action",
            "Restart the receiver's timing now, and the generator this many samples later",
        ),
        Register(
            "drift",
            0x30,
            "action",
            "Make the carrier slide, until 0 is written",
            (Field("step", 0, 12, "Added to `frequency` every chip, times 2^(`drift_bits` - 32)"),),
        ),
        Register(
            "gains",
            0x80000,
            "action",
            "Set each element's path to the receiver",
            COMPLEX,
            table=True,
        ),
    ),
)
