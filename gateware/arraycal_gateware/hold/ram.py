"""RAM that is read and written in different clocks, so that one port may serve for both."""

from amaranth import Module, Mux, ShapeLike, Signal, Value
from amaranth.lib.memory import Memory

from arraycal_gateware.pipeline import SCRATCH_ATTRIBUTE, scratch_ram


def add_ram(
    m: Module,
    shape: ShapeLike,
    depth: int,
    *,
    read_address: Value,
    write_address: Value,
    write_enable: Value,
    write_data: Value,
    spram: bool,
) -> Signal:
    """Add a RAM with no initial contents, and return its word, a clock after `read_address`.

    With `spram` it maps to an iCE40 UltraPlus's single-port RAM, and cannot be read in a clock in
    which it is written.
    """
    if spram:
        attributes = {SCRATCH_ATTRIBUTE: 1, "ram_style": "huge"}
        m.submodules.ram = ram = Memory(shape=shape, depth=depth, init=[], attrs=attributes)
    else:
        m.submodules.ram = ram = scratch_ram(shape, depth)
    read, write = ram.read_port(), ram.write_port()
    if spram:
        address = Signal.like(read.addr)
        m.d.comb += [address.eq(Mux(write_enable, write_address, read_address))]
        m.d.comb += read.en.eq(~write_enable)
        read_address = write_address = address
    m.d.comb += [
        read.addr.eq(read_address),
        write.addr.eq(write_address),
        write.en.eq(write_enable),
        write.data.eq(write_data),
    ]
    return read.data
