"""A plan's codes as logic: the register that steps through a period, and which lags are used."""

from amaranth import Cat, Module, Signal, Value
from amaranth.lib.memory import Memory

from arraycal.codes.plan import Plan
from arraycal.codes.sequences import feedback_mask


def next_state(plan: Plan, state: Value) -> Value:
    """The code register one chip later: a shift register, or a counter for Walsh codes."""
    if not plan.taps:
        return (state + 1)[: plan.order]
    return Cat(state[1:], parity(state, feedback_mask(plan.taps)))


def parity(state: Value, mask: int) -> Value:
    """The XOR of the bits of `state` that `mask` selects. Every code's chip is one of these."""
    return (state & int(mask)).xor()


def protected_register(
    m: Module, plan: Plan, strobe: Value, chip: int = 0, restart: Value | None = None
) -> Value:
    """The code register of every generator, which keeps its phase through a flipped bit.

    Two copies run side by side, each with a parity bit, and a bad one follows the other. The value
    is right again within n strobes, for L = 2^n - 1. From any state at all, it does not lock up.

    Args:
        m: The module that gets the register.
        plan: The code.
        strobe: Steps to the next chip.
        chip: The chip that the register holds after a reset.
        restart: Puts it back to that chip.
    """
    init = int(plan.family.transform_addresses()[0][chip])
    start = init | (init.bit_count() & 1) << plan.order
    main, spare = (Signal(plan.order + 1, init=start, name=name) for name in ("main", "spare"))
    main_next = next_state(plan, main[:-1])
    spare_next = next_state(plan, spare[:-1])
    shifted = 0
    if plan.taps:
        main_next = Cat(main_next[:-1], main_next[-1] | (main[:-1] == 0))
        # An error leaves a shift register by itself, so only what enters needs replacing.
        shifted = plan.order - 1
    main_next, spare_next = (Cat(state, state.xor()) for state in (main_next, spare_next))
    main_bad, spare_bad = Signal(), Signal()
    m.d.comb += [spare_bad.eq(spare.xor()), main_bad.eq(main.xor() & ~spare_bad)]
    with m.If(strobe):
        m.d.sync += [main.eq(main_next), spare.eq(spare_next)]
        with m.If(main_bad):
            m.d.sync += main[shifted:].eq(spare_next[shifted:])
        with m.If(spare_bad):
            m.d.sync += spare[shifted:].eq(main_next[shifted:])
    if restart is not None:
        with m.If(restart):
            m.d.sync += [main.eq(start), spare.eq(start)]
    return main[:-1]


def planned_lag(m: Module, plan: Plan, lag: Signal, enable: Value | int = 1) -> Signal:
    """High, one enabled clock later, if `lag` is an element's offset."""
    stride = plan.stride
    if stride is not None and stride.bit_count() == 1:
        planned = Signal(reset_less=True)
        with m.If(enable):
            m.d.sync += planned.eq((lag <= plan.offsets[-1]) & ((lag & (stride - 1)) == 0))
        return planned
    offsets = set(plan.offsets)
    table = [int(index in offsets) for index in range(2 ** len(lag))]
    m.submodules.planned_lags = rom = Memory(shape=1, depth=len(table), init=table)
    port = rom.read_port()
    m.d.comb += [port.addr.eq(lag), port.en.eq(enable)]
    return port.data
