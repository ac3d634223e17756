"""The registers of the hold loop and of the half-chip fold."""

from amaranth import Module, Signal
from amaranth.lib import wiring

from arraycal.device.rates import HOLD_GAINS
from arraycal_gateware.control.decoder import Decoder
from arraycal_gateware.hold.fold import HalfChipFold
from arraycal_gateware.hold.front_end import HeldFrontEnd
from arraycal_gateware.hold.loop import GAIN_BITS


def add_hold_registers(m: Module, decoder: Decoder, front_end: HeldFrontEnd) -> None:
    """Declare `hold` to `hold_slip`, and connect them to `front_end`."""
    fields = decoder.store_fields("hold", enable=1, **dict.fromkeys(HOLD_GAINS, GAIN_BITS))
    m.d.comb += front_end.hold.eq(fields["enable"])
    m.d.comb += [front_end.hold_gains[name].eq(fields[name]) for name in HOLD_GAINS]
    decoder.show("hold_update_chips", front_end.config.update_chips)
    for name in ("hold_frequency", "hold_rate", "hold_chip_step", "hold_slip"):
        decoder.show(name, getattr(front_end, name))


def add_fold(m: Module, decoder: Decoder, front_end: HeldFrontEnd) -> Signal:
    """Add a `HalfChipFold` behind `fold_start` and `fold`. Returns its `busy`."""
    config = front_end.config
    m.submodules.fold = fold = HalfChipFold(config.length, config.width, config.spram)
    wiring.connect(m, front_end.halves, fold.halves)
    decoder.show("fold", i=fold.word.i, q=fold.word.q)
    m.d.comb += [
        fold.start.eq(decoder.action("fold_start")),
        fold.further_periods.eq(decoder.given("fold_start", "further_periods")),
        fold.advance.eq(decoder.taken("fold")),
    ]
    return fold.busy
