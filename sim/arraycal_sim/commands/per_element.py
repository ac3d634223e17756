"""`arraycal waveform --per-element`: write what each element of a real transmitter must loop."""

import os
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from arraycal.cli.output import emit
from arraycal.cli.values import finite
from arraycal.errors import InputError

if TYPE_CHECKING:
    from arraycal.arrays import ComplexArray
    from arraycal.codes.plan import Plan

OPTIONS = ("samples", "rolloff", "full_scale")
"""The options that mean nothing without `--per-element`."""

# Buffers of a few periods cannot come closer than this to every rate, and nobody is surprised.
_EXPECTED_RATE_CHANGE = 0.25


def add_per_element_options(parser: ArgumentParser) -> None:
    """Add `--per-element` and the options that go with it."""
    add = parser.add_argument_group("for a transmitter that loops a buffer").add_argument
    add(
        "--per-element",
        action="store_true",
        help="write each element's own waveform, as .npy, .mat, SigMF or a raw file for each; "
        "gains are 1 unless --gains gives corrections",
    )
    add(
        "--samples",
        type=int,
        metavar="N",
        help="fit whole periods into exactly N samples, and print the chip rate that results",
    )
    add(
        "--rolloff",
        type=finite,
        metavar="R",
        help="root-raised-cosine pulse shaping, such as 0.35: (1 + R) chip rates wide",
    )
    add("--full-scale", type=int, metavar="WORD", help="stands for 1 (default the largest word)")


def write_per_element(
    arguments: Namespace,
    plan: "Plan",
    gains: "ComplexArray",
    sample_rate_hz: float,
    chip_rate_hz: float | None,
    equalisers: dict[str, Any],
) -> None:
    """Write the files, and print what the transmitter and the receiver must be told.

    `equalisers` are the keyword arguments of `element_waveforms` that give any.
    """
    from arraycal_sim.waveforms.element_files import (
        element_format,
        element_paths,
        save_element_waveforms,
    )
    from arraycal_sim.waveforms.elements import element_waveforms
    from arraycal_sim.waveforms.files import save_gains

    _, full_scale = element_format(arguments.out, arguments.format, arguments.full_scale)
    named = (arguments.truth, arguments.gains, arguments.plan, arguments.equaliser)
    others = {os.path.realpath(path) for path in named if path}
    if others & set(map(os.path.realpath, element_paths(arguments.out, plan.elements))):
        raise InputError("one file is named twice, and would be overwritten: use another name")
    waveforms = element_waveforms(
        plan,
        sample_rate_hz,
        chip_rate_hz=chip_rate_hz,
        samples=arguments.samples,
        periods=arguments.periods,
        gains=gains,
        rolloff=arguments.rolloff,
        if_frequency_hz=arguments.if_frequency,
        **equalisers,
    )
    paths = save_element_waveforms(
        waveforms, arguments.out, arguments.format, full_scale=arguments.full_scale
    )
    count, rate_hz = waveforms.samples.shape[1], waveforms.chip_rate_hz
    lines = [
        plan.describe(),
        f"{waveforms.periods:,} period{'s' * (waveforms.periods > 1)} in {count:,} samples at "
        f"{sample_rate_hz:.10g} Hz, full scale {full_scale:,}",
        f"chip rate {rate_hz:.12g} Hz: give calibrate --chip-rate {rate_hz:.12g}",
    ]
    if waveforms.bandwidth_hz:
        lines.append(f"the signal is {waveforms.bandwidth_hz:.6g} Hz wide")
    if arguments.if_frequency:
        lines.append(
            f"the carrier is {waveforms.if_frequency_hz:+.12g} Hz from the tuned frequency"
        )
    if equalisers:
        lines.append(f"filtered by {arguments.equaliser}")
    lines.append(f"wrote {paths[0]}" + f" to {paths[-1]}" * (len(paths) > 2))
    lines += [f"wrote {path}" for path in paths[1:] if len(paths) == 2]
    if arguments.truth:
        save_gains(gains, arguments.truth)
        lines.append(f"wrote {arguments.truth}")
    warnings = []
    if chip_rate_hz and abs(rate_hz / chip_rate_hz - 1) > _EXPECTED_RATE_CHANGE:
        warnings.append(
            f"whole periods cannot come nearer to {chip_rate_hz:.6g} chips a second: use more "
            "samples, or a shorter code"
        )
    values = {
        "plan": plan.to_dict(),
        "samples": count,
        "periods": waveforms.periods,
        "sample_rate_hz": waveforms.sample_rate_hz,
        "chip_rate_hz": rate_hz,
        "if_frequency_hz": waveforms.if_frequency_hz,
        "bandwidth_hz": waveforms.bandwidth_hz,
        "full_scale": full_scale,
        "files": paths,
        "elements": element_rows(plan, gains),
        "warnings": warnings,
    }
    emit(arguments, values, "\n".join(lines))


def element_rows(plan: "Plan", gains: "ComplexArray") -> list[dict[str, float]]:
    """Each element's gain under the keys that `calibrate` uses. A gain of zero has none."""
    import numpy as np

    live = np.where(gains == 0, np.nan, gains)
    return [
        {
            "element": element,
            "offset": offset,
            "gain_db": 20 * np.log10(np.abs(gain)),
            "phase_deg": np.angle(gain, deg=True),
        }
        for element, (offset, gain) in enumerate(zip(plan.offsets, live, strict=True), 1)
    ]
