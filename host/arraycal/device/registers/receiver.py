"""The receiver's registers."""

from arraycal.device.registers.layout import IDENTITY, OFFSETS, PLAN, Block, Field, Register, flags

RECEIVER = Block(
    "receiver",
    identity=int.from_bytes(b"ACRX"),
    base=0x000000,
    registers=(
        *IDENTITY,
        *PLAN,
        Register(
            "features",
            0x1C,
            "read",
            "What was built",
            (
                *flags(
                    sliding="Sliding capture; otherwise cyclic",
                    front_end="The IF front end, and so `sample_rate` to `saturation_count`",
                    all_lags="`control.all_lags` works",
                    self_start="`control.self_start` and `threshold` work",
                    peak="Peaks are read from `peak`; otherwise they leave on a stream",
                ),
                Field("max_periods", 16, 16, "The most that `periods` may be"),
            ),
        ),
        Register(
            "control",
            0x20,
            "read/write",
            "How to capture. Change it only while idle, but for `continuous`",
            flags(
                continuous="Capture again and again, without `start`",
                all_lags="Give all L lags in order, in place of the V planned peaks",
                self_start="Start on the first peak after the quiet lags, in place of the mark",
            ),
        ),
        Register("periods", 0x24, "read/write", "Periods added in one capture, from 1"),
        Register("threshold", 0x28, "read/write", "The level of a peak, for `control.self_start`"),
        Register(
            "command",
            0x2C,
            "action",
            "Set one bit at a time",
            flags(
                start="Capture once. An error while busy",
                start_pair="Capture twice with no gap. Only with `features.all_lags`",
                abort="Abandon any capture, and drop the peaks that are waiting",
            ),
        ),
        Register(
            "status",
            0x30,
            "read",
            "What is happening now",
            flags(busy="A capture is wanted or under way", ready="A peak is waiting"),
        ),
        Register(
            "flags",
            0x34,
            "sticky",
            "What has happened",
            flags(
                done="The last peak of a capture left",
                overrun="A capture lost a sample, or its mark slipped: discard it",
                skipped="A capture started late, because no buffer was free",
                clipped="An ADC sample was at full scale",
                saturated="A chip saturated after `shift`",
            ),
        ),
        Register(
            "peak",
            0x38,
            "read",
            "Each read takes the next word, signed: a peak's I, then its Q. An error if none waits",
        ),
        Register("sample_rate", 0x40, "read", "The ADC's rate as built, in hertz"),
        Register("built_frequency", 0x44, "read", "`frequency` after a reset"),
        Register("built_chip_step", 0x48, "read", "`chip_step` after a reset"),
        Register("frequency", 0x4C, "read/write", "Oscillator cycles a sample, times 2^32"),
        Register("chip_step", 0x50, "read/write", "Chips a sample, times 2^32"),
        Register(
            "delay",
            0x54,
            "read/write",
            "How much later the chip edges and the period start",
            (
                Field("chip_phase", 0, 16, "Part of a chip, times 2^16"),
                Field("code_delay", 16, 16, "Whole chips, below L"),
            ),
        ),
        Register("shift", 0x58, "read/write", "Each chip's sum is divided by 2 to this power"),
        Register("clip_count", 0x5C, "read", "Clipped samples. Clearing `flags.clipped` zeroes it"),
        Register("saturation_count", 0x60, "read", "Saturated chips, zeroed with `clip_count`"),
        OFFSETS,
    ),
)
