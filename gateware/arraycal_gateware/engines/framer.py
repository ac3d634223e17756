"""Cuts captures out of a stream of samples, and keeps count of the buffers that they fill."""

from amaranth import Module, Mux, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from arraycal_gateware.codes import next_state
from arraycal_gateware.config import ReceiverConfig
from arraycal_gateware.pipeline import delayed
from arraycal_gateware.streams import iq, unstallable


class Framer(wiring.Component):
    """Passes on the samples of each capture, labelled with their place in it.

    A cyclic capture is N whole periods, and a sample's `position` is the code register's state. A
    sliding capture reads the filter's output: its `position` is the lag, and it ends at the last
    element's lag. Latency is two clocks, for every output.

    Members:
        samples: `mark` starts a period, `arm` lets a capture start on it, and `disturbed` says
            that the sample is not to be trusted.
        periods: N, read with the first sample and limited to 1..max_periods.
        framed: `first` is set throughout the first period, `period_end` and `last` on one sample.
            `fault`, read with `last`, says that a sample was disturbed or a mark out of place.
        release: High for one clock when a capture has left its buffer.
        busy, skipped: As for `Receiver`.
    """

    def __init__(self, config: ReceiverConfig, width: int) -> None:
        self.config = config
        flags = {"position": config.plan.order, "first": 1, "period_end": 1, "last": 1, "fault": 1}
        super().__init__(
            {
                "samples": In(unstallable(iq(width, mark=1, arm=1, disturbed=1))),
                "periods": In(range(config.max_periods + 1)),
                "framed": Out(unstallable(iq(width, **flags))),
                "release": In(1),
                "busy": Out(1),
                "skipped": Out(1),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        config, plan = self.config, self.config.plan
        valid = delayed(m, self.samples.valid, 1, name="valid", reset=True)
        sample = delayed(m, self.samples.payload, 1, name="sample")

        sliding = config.capture == "sliding"
        positions = range(plan.length) if sliding else plan.family.transform_addresses()[0].tolist()
        stop = plan.offsets[-1] if sliding else plan.length - 1
        position = Signal(plan.order, init=positions[0])
        # Each flag is worked out one sample early, which keeps comparisons off the longest path.
        at_start = Signal(init=1)
        at_end = Signal()
        at_stop = Signal(init=stop == 0)

        active = Signal()
        first = Signal(init=1)
        fault = Signal()
        remaining = Signal(range(config.max_periods + 1))
        in_last = Signal()
        held = Signal(range(config.timing.buffers + 1))

        asked, start, take, last, faulty = (Signal(name=name) for name in _DECISIONS)
        room = held != config.timing.buffers
        m.d.comb += [
            asked.eq(valid & sample.mark & sample.arm & ~active),
            start.eq(asked & room),
            take.eq(start | valid & active),
            last.eq(at_stop & in_last),
            faulty.eq(fault | sample.disturbed | sample.mark & ~at_start),
            self.busy.eq(held != 0),
        ]
        m.d.sync += [held.eq(held + start - self.release), self.skipped.eq(asked & ~room)]

        with m.If(take):
            m.d.sync += [
                active.eq(~last),
                first.eq(last | first & ~at_end),
                fault.eq(faulty & ~last),
                at_start.eq(at_end | last),
                at_end.eq(~last & (position == positions[-2])),
                at_stop.eq(Mux(last, stop == 0, position == positions[stop - 1])),
            ]
            if sliding:
                m.d.sync += position.eq(Mux(at_end | last, 0, position + 1))
            else:
                m.d.sync += position.eq(next_state(plan, position))

        with m.If(Mux(take, last, ~active)):
            m.d.sync += [
                remaining.eq(
                    Mux(self.periods > config.max_periods, config.max_periods, self.periods)
                ),
                in_last.eq((self.periods <= 1) | (config.max_periods == 1)),
            ]
        with m.Elif(take & at_end):
            m.d.sync += [remaining.eq(remaining - 1), in_last.eq(remaining == 2)]

        out = Signal(self.framed.payload.shape(), reset_less=True)
        m.d.sync += [
            self.framed.valid.eq(take),
            out.i.eq(sample.i),
            out.q.eq(sample.q),
            out.position.eq(position),
            out.first.eq(first),
            out.period_end.eq(at_end),
            out.last.eq(last),
            out.fault.eq(faulty),
        ]
        m.d.comb += self.framed.payload.eq(out)
        return m


_DECISIONS = ("asked", "start", "take", "last", "faulty")


def attach_framer(m: Module, engine: wiring.Component, width: int) -> Framer:
    """Add a `Framer` that serves the engine's control and status ports. Its input is left open."""
    m.submodules.framer = framer = Framer(engine.config, width)
    peaks = engine.peaks
    m.d.comb += [
        framer.periods.eq(engine.periods),
        framer.release.eq(peaks.valid & peaks.ready & peaks.payload.last),
        engine.busy.eq(framer.busy),
        engine.skipped.eq(framer.skipped),
    ]
    return framer


def frame_chips(m: Module, engine: wiring.Component) -> Framer:
    """Add a `Framer` that reads the engine's own input, as cyclic capture does."""
    framer = attach_framer(m, engine, engine.config.input_width)
    chip, sample = engine.chips.payload, framer.samples.payload
    m.d.comb += [
        framer.samples.valid.eq(engine.chips.valid),
        sample.i.eq(chip.i),
        sample.q.eq(chip.q),
        sample.mark.eq(chip.mark),
        sample.arm.eq(engine.arm),
    ]
    return framer
