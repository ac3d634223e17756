"""The payloads and streams that pass between components."""

from amaranth import ShapeLike, signed
from amaranth.lib import data, stream


def iq(width: int, **flags: ShapeLike) -> data.StructLayout:
    """A signed complex sample, followed by `flags`."""
    return data.StructLayout({"i": signed(width), "q": signed(width), **flags})


def unstallable(payload: ShapeLike) -> stream.Signature:
    """A stream that cannot wait, as from an ADC: it has gaps, but no back-pressure."""
    return stream.Signature(payload, always_ready=True)


def chip_stream(width: int) -> stream.Signature:
    """One sample for each chip. `mark` is set on element 1's chip 0."""
    return unstallable(iq(width, mark=1))


def half_chip_stream(width: int) -> stream.Signature:
    """Two samples for each chip: the sum over its first half, and then over the `whole` chip.

    `mark` is set on both for element 1's chip 0. I and Q stay until the next sample comes.
    """
    return unstallable(iq(width, mark=1, whole=1))


def peak_stream(width: int) -> stream.Signature:
    """Peaks in element order. `last` ends a capture, and `fault` condemns all of it."""
    return stream.Signature(iq(width, last=1, fault=1))
