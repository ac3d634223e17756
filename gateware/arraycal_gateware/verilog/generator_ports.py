"""What the top module of a generator says about each of its ports."""

from arraycal.codes.plan import Plan
from arraycal_gateware.generator.form import GeneratorForm
from arraycal_gateware.verilog.top import PortNotes

CHIP_PORTS = {
    "The codes": {
        "strobe": "High for one clock to step to the next chip, which shows a clock later",
        "chips": "Bit v - 1 is element v's chip: 0 for +1, and 1 for -1",
        "mark": "High while element 1's chip 0 shows, as it does after a reset",
    }
}
_SHARED_CHIP_PORTS = {
    "The codes": {"strobe": "High for one clock to step to the next chip, from the next sample on"}
}


def plain_ports(form: GeneratorForm, sample_width: int) -> PortNotes:
    """The notes for a generator of `form` with plain ports."""
    shared = form.time_shared
    stored = ", in RAM that starts at 1 and outlasts a reset" * shared
    return {
        **(_SHARED_CHIP_PORTS if shared else CHIP_PORTS),
        "Settings": {
            "mode": "0 sends the traffic, 1 sends the codes in its place, and 2 sends their sum",
            "level": "The amplitude of every element's code, which is added to I",
        },
        f"Weights, which multiply the codes but not the traffic{stored}": {
            **_table_ports("weight"),
            "weight_*": "each element's weight",
        },
        f"Corrections, which multiply traffic and code alike{stored}": {
            **_table_ports("correction"),
            "correction_*": f"each element's correction. {2 ** (sample_width - 1) - 1} stands for "
            "1, and a correction of 0 sends nothing",
        },
        "Traffic in" + ", in every clock" * (not shared): {
            "traffic_valid": "A beat enters. There is no back-pressure",
            "traffic_*": "each element's own signal",
            "traffic_last": "Set on a sample's last beat, to keep the count of beats in step",
        },
        f"Samples out, {form.latency} clocks after their traffic": {
            "sample_valid": "A beat leaves. Between beats, the samples are zero",
            "sample_*": "what each element sends, saturated",
            "sample_last": "Set on a sample's last beat",
            "sample_mark": "Set on every beat of element 1's chip 0",
            "saturated": "High with a sample that was limited, in any lane",
        },
    }


def axi_ports(plan: Plan, form: GeneratorForm, sample_width: int, slot: int) -> PortNotes:
    """The notes for the streams of an AXI generator, whose values lie in slots of `slot` bits."""
    layout = f"I then Q for each of {form.lanes(plan):,} lane(s), in slots of {slot} bits"
    return {
        "AXI4-Stream in: the traffic": {
            "s_axis_tdata": f"{layout}. Only the low {sample_width} bits of each are read, as "
            "a signed value",
            "s_axis_tvalid": "A beat is offered. With no traffic, tie it high",
            "s_axis_tready": "The beat is taken. It falls only after the output has stalled",
            "s_axis_tlast": "Set on a sample's last beat, or tied low",
        },
        "AXI4-Stream out: what the elements send": {
            "m_axis_tdata": f"{layout}, signed",
            "m_axis_tvalid": "A beat is offered",
            "m_axis_tready": "The beat is taken. A stall loses no chip",
            "m_axis_tlast": "Set on a sample's last beat",
            "m_axis_tuser": "High throughout element 1's chip 0",
        },
    }


def _table_ports(name: str) -> dict[str, str]:
    return {
        f"{name}_write": f"Stores one beat's {name}s, for the beats that enter after this clock",
        f"{name}_address": "Which beat of a sample they are for, from 0",
    }
