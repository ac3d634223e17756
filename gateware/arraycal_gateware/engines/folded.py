"""The folded engine: adds periods into RAM, then correlates with every lag by one transform."""

from typing import NamedTuple

from amaranth import Const, Module, Mux, Signal, Value
from amaranth.lib import data, wiring
from amaranth.lib.memory import ReadPort

from arraycal_gateware.codes import planned_lag
from arraycal_gateware.config import ReceiverConfig
from arraycal_gateware.engines.framer import frame_chips
from arraycal_gateware.engines.ports import receiver_members
from arraycal_gateware.engines.readout import Readout
from arraycal_gateware.engines.transform import HadamardTransform
from arraycal_gateware.pipeline import delayed, scratch_ram
from arraycal_gateware.streams import iq


class _Choice(NamedTuple):
    """Which bank's word is wanted, or whether zero is to stand in for it."""

    bank: Value
    zero: Value

    def of(self, words: list[data.View]) -> Value:
        return Mux(self.zero, 0, Mux(self.bank, words[1], words[0]))


class FoldedEngine(wiring.Component):
    """Cyclic capture in two banks of RAM: one fills while the other is transformed and read.

    Sample k is added at the address that the code register holds at chip k. Every delayed code is
    the parity of some register bits, so the RAM's Hadamard transform holds all L correlations.
    With `config.single_bank`, one bank does both jobs in turn. The ports are those of `Receiver`.
    """

    def __init__(self, config: ReceiverConfig) -> None:
        self.config = config
        super().__init__(receiver_members(config))

    def elaborate(self, platform: object) -> Module:
        m = Module()
        config, plan, count = self.config, self.config.plan, self.config.timing.buffers
        framer = frame_chips(m, self)
        m.submodules.transform = transform = HadamardTransform(plan.order, config.peak_width)
        m.submodules.readout = readout = Readout(plan.length)
        banks = [scratch_ram(iq(config.peak_width), 2**plan.order) for _ in range(count)]
        for index, bank in enumerate(banks):
            m.submodules[f"bank_{index}"] = bank
        reads = [bank.read_port() for bank in banks]
        writes = [bank.write_port() for bank in banks]

        # Filling: read, add and write, a clock each. An address comes round only once a period.
        filling = Signal(range(count))
        with m.If(framer.framed.valid & framer.framed.payload.last):
            m.d.sync += filling.eq(~filling)
        fetched = delayed(m, framer.framed.payload, 1, name="fetched")
        fetched_bank = delayed(m, filling, 1, name="fetched_bank")
        adding = delayed(m, fetched, 1, name="adding")
        storing = delayed(m, adding, 1, name="storing")
        storing_bank = delayed(m, fetched_bank, 2, name="storing_bank")
        store = delayed(m, framer.framed.valid, 3, name="store", reset=True)

        # A full bank belongs to the transform, and then to the readout.
        full = Signal(count)
        faults = Signal(count, reset_less=True)
        working = Signal(range(count))
        occupied = Signal()
        m.d.comb += [
            transform.start.eq(full.bit_select(working, 1) & ~occupied),
            readout.start.eq(transform.done),
        ]
        with m.If(transform.start):
            m.d.sync += occupied.eq(1)
        with m.If(framer.release):
            m.d.sync += [occupied.eq(0), working.eq(~working)]

        # The shift register never holds 0, so that address, the first one read, must count as 0.
        blank = (
            delayed(m, transform.start, 2, name="blank") if plan.family.unused_states else Const(0)
        )
        partial, word = self._read(
            m, reads, _Choice(fetched_bank, fetched.first), _Choice(working, blank), full, readout
        )
        folded = iq(config.input_width + (config.max_periods - 1).bit_length())
        total = Signal(folded, reset_less=True)
        m.d.sync += [total[rail].eq(partial[rail] + adding[rail]) for rail in "iq"]

        address = Mux(readout.reading, self._lag_address(m, readout), transform.read_address)
        for index, (read, write) in enumerate(zip(reads, writes, strict=True)):
            owned = full[index]
            stores_here = store & (storing_bank == index)
            with m.If(stores_here & storing.last):
                m.d.sync += [owned.eq(1), faults[index].eq(storing.fault)]
            with m.If(framer.release & (working == index)):
                m.d.sync += owned.eq(0)
            m.d.comb += [
                read.addr.eq(Mux(owned, address, framer.framed.payload.position)),
                read.en.eq(~owned | readout.advance),
                write.addr.eq(Mux(owned, transform.write_address, storing.position)),
                write.en.eq(stores_here | transform.write_enable & (working == index)),
                *(write.data[r].eq(Mux(owned, transform.result[r], total[r])) for r in "iq"),
            ]

        all_lags = Signal(reset_less=True)
        with m.If(transform.done):
            m.d.sync += all_lags.eq(self.all_lags)
        m.d.comb += [
            transform.word.eq(word),
            readout.final.eq(Mux(all_lags, plan.length - 1, plan.offsets[-1])),
            readout.wanted.eq(all_lags | planned_lag(m, plan, readout.address, readout.advance)),
            readout.ready.eq(self.peaks.ready),
            self.peaks.valid.eq(readout.valid),
            self.peaks.payload.i.eq(word.i),
            self.peaks.payload.q.eq(word.q),
            self.peaks.payload.last.eq(readout.last),
            self.peaks.payload.fault.eq(faults.bit_select(working, 1)),
        ]
        return m

    def _read(
        self,
        m: Module,
        reads: list[ReadPort],
        filling: _Choice,
        working: _Choice,
        full: Value,
        readout: Readout,
    ) -> tuple[data.View, data.View]:
        """The words for the filling and for the working, each a clock after the RAMs show it."""
        shape = iq(self.config.peak_width)
        partial, word = (Signal(shape, name=name, reset_less=True) for name in ("partial", "word"))
        if len(reads) == 1:
            with m.If(readout.advance):
                m.d.sync += word.eq(Mux(Mux(full, working.zero, filling.zero), 0, reads[0].data))
            return word, word
        if self.config.compact:
            m.d.sync += partial.eq(filling.of([read.data for read in reads]))
            with m.If(readout.advance):
                m.d.sync += word.eq(working.of([read.data for read in reads]))
            return partial, word
        # A block RAM's output is the slowest path on an ECP5, so nothing but a register follows it.
        held = [Signal(shape, name=f"held_{index}", reset_less=True) for index in range(2)]
        for register, read in zip(held, reads, strict=True):
            with m.If(read.en):
                m.d.sync += register.eq(read.data)
        filling = _Choice(*(delayed(m, each, 1, name="filling_choice") for each in filling))
        working = _Choice(working.bank, delayed(m, working.zero, 1, name="working_zero"))
        m.d.comb += [partial.eq(filling.of(held)), word.eq(working.of(held))]
        return partial, word

    def _lag_address(self, m: Module, readout: Readout) -> Value:
        """Where the transform left the lag being read: a shift-register sequence, not a table."""
        plan = self.config.plan
        if not plan.family.delayed:
            return readout.address
        lag_0, lag_1 = plan.family.transform_addresses()[1][:2].tolist()
        address = Signal(plan.order, reset_less=True)
        with m.If(~readout.reading):
            m.d.sync += address.eq(lag_0)
        with m.Elif(readout.advance):
            m.d.sync += address.eq(address[1:] ^ Mux(address[0], lag_1, 0))
        return address
