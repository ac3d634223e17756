"""`arraycal waveform`: write each element's signal or their sum, or upload the sum."""

import os
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from arraycal.cli.command import Command
from arraycal.cli.output import emit, progress
from arraycal.cli.plan_options import add_plan_options, required_plan
from arraycal.cli.values import add_decimal_option, finite, integers, natural, positive
from arraycal.errors import InputError
from arraycal_sim.commands import in_service, per_element

if TYPE_CHECKING:
    from numpy.random import Generator

    from arraycal.arrays import ComplexArray
    from arraycal.codes.plan import Plan
    from arraycal_sim.channel.link import Link, Transmission

_DEFAULT_CHIP_RATE_HZ = 100e3
_DEFAULT_PERIODS = 16
_DEFAULT_SAMPLES_PER_CHIP = 4
_DEFAULT_SPREAD_DB = 6.0
# An array in service has been calibrated before, or it would form no beam.
_SERVING_PHASE_SPREAD_DEG = 60.0
_ECHO_CHIPS = (1.0, 6.0)
_SLOW_SAMPLES = 2**24

# Each option sets the field of `Link` that is named beside it.
_IMPAIRMENTS = (
    ("--snr-db", "snr_db", finite, "DB", "Ev/N0 of an average element, over all periods"),
    ("--delay", "delay_s", finite, "SECONDS", "to the start of element 1's period"),
    ("--frequency-offset", "frequency_offset_hz", finite, "HZ", "in the middle of the recording"),
    ("--drift", "drift_hz_per_s", finite, "HZ/S", "of the carrier"),
    ("--wander-deg", "wander_deg", finite, "DEG", "RMS change of the phase in a period"),
    ("--clock-ppm", "clock_error_ppm", finite, "PPM", "how fast the recorder samples"),
    ("--bandwidth", "bandwidth", positive, "SHARE", "low-pass at this share of the chip rate"),
    ("--dc-offset", "dc_offset", finite, "SHARE", "as a share of the signal's RMS"),
    ("--clip", "clip_level", positive, "RMS", "limit I and Q at this many times their RMS"),
    ("--drop", "drop", integers, "FIRST,COUNT", "lose samples"),
)


def _configure(parser: ArgumentParser) -> None:
    add_plan_options(parser)
    add = parser.add_argument_group("signal").add_argument
    add("--chip-rate", type=positive, metavar="HZ", help="default 100e3")
    add("--sample-rate", type=positive, metavar="HZ", help="default 4 samples a chip")
    add("--if-frequency", type=finite, default=0.0, metavar="HZ", help="default 0")
    add("--real", action="store_true", help="real samples at the IF, not I and Q")
    add("--periods", type=int, metavar="N", help="default 16, or with --per-element the fewest")
    add("--seed", type=natural, default=0, metavar="N", help="for gains and noise (default 0)")
    add("--gains", type=Path, metavar="FILE", help="preset gains: gain_db,phase_deg or i,q")
    add_decimal_option(parser)
    add("--gain-spread-db", type=finite, metavar="X", help="of random gains (default 6)")
    add("--phase-spread-deg", type=finite, metavar="X", help="likewise (360, or with traffic 60)")
    add("--dead", type=integers, default=(), metavar="1,5", help="elements that send nothing")
    add(
        "--equaliser",
        type=Path,
        metavar="FILE",
        help="filter each element by what calibrate --equaliser wrote: .npy, .csv or .json",
    )
    add(
        "--equaliser-rate",
        type=positive,
        metavar="HZ",
        help="that they were designed for (default: what the file states, or the sample rate)",
    )

    per_element.add_per_element_options(parser)

    add = parser.add_argument_group("impairments (none by default)").add_argument
    add(
        "--impaired",
        action="store_true",
        help="a typical link: 30 dB, a random delay, up to 4 cycles a period of carrier offset, "
        "20 ppm, a DC offset and a bandwidth of 0.6; the options below override it",
    )
    for option, field, kind, unit, text in _IMPAIRMENTS:
        add(option, dest=field, type=kind, metavar=unit, help=text)
    add("--delay-spread", type=finite, metavar="CHIPS", help="of the elements' own random delays")
    add(
        "--echo-db",
        type=finite,
        metavar="DB",
        help="give each element a reflection of this level, such as -16, from 1 to 6 chips late",
    )
    add("--mirror", action="store_true", help="mirror the spectrum")

    in_service.add_traffic_options(parser)

    add = parser.add_argument_group("files").add_argument
    add(
        "--out",
        type=Path,
        metavar="FILE",
        help=".sigmf-meta, .sigmf, .wav, .npy, .wfm (E8267D), or raw, such as .cf32",
    )
    add("--format", metavar="TYPE", help="of SigMF or raw samples: cf32, ci16, ci8, cu8, ri16, ...")
    add("--truth", type=Path, metavar="FILE.csv", help="write the gains that were used")

    add = parser.add_argument_group("Keysight E8267D (needs arraycal[visa])").add_argument
    add("--visa", metavar="RESOURCE", help="upload to, such as TCPIP::HOST::5025::SOCKET")
    add("--name", default="ARRAYCAL", help="in the instrument's memory (default ARRAYCAL)")
    add("--carrier", type=positive, metavar="HZ", help="set the RF frequency")
    add("--power-dbm", type=finite, metavar="DBM", help="set the RF power")
    add("--rf-on", action="store_true", help="turn the output on; otherwise it is left off")
    add("--timeout", type=positive, default=20.0, metavar="SECONDS", help="default 20")


def _run(arguments: Namespace) -> None:
    plan = required_plan(arguments)
    _check_destinations(arguments)
    (_run_per_element if arguments.per_element else _run_composite)(arguments, plan)


def _run_per_element(arguments: Namespace, plan: "Plan") -> None:
    import numpy as np

    of_the_link = {option: field for option, field, *_ in _IMPAIRMENTS}
    others = ("impaired", "delay_spread", "echo_db", "mirror", "real", "visa", "injection_db")
    for name in (*others, *in_service.OPTIONS):
        of_the_link[f"--{name.replace('_', '-')}"] = name
    for option, field in of_the_link.items():
        if (value := getattr(arguments, field)) is not None and value is not False:
            instead = "; --rolloff shapes the pulses" * (option == "--bandwidth")
            raise InputError(f"{option} is for the sum of all elements: leave it out{instead}")
    gains = _gains(arguments, plan, np.random.default_rng(arguments.seed), default_spread_db=None)
    chip_rate_hz = arguments.chip_rate
    if arguments.samples is None:
        chip_rate_hz = chip_rate_hz or _DEFAULT_CHIP_RATE_HZ
    per_element.write_per_element(
        arguments, plan, gains, _sample_rate(arguments), chip_rate_hz, _equalisers(arguments, plan)
    )


def _run_composite(arguments: Namespace, plan: "Plan") -> None:
    import numpy as np

    from arraycal_sim.channel.link import Transmission
    from arraycal_sim.waveforms.e8267d import loops_cleanly, upload_waveform
    from arraycal_sim.waveforms.files import save_gains, save_waveform

    for name in per_element.OPTIONS:
        if getattr(arguments, name) is not None:
            raise InputError(f"--{name.replace('_', '-')} goes with --per-element: add that")
    rng = np.random.default_rng(arguments.seed)
    link = _link(arguments, plan, rng)
    gains = _gains(arguments, plan, rng, _DEFAULT_SPREAD_DB)
    periods = _DEFAULT_PERIODS if arguments.periods is None else arguments.periods
    traffic = in_service.traffic_from(arguments, plan.elements)
    signal = Transmission(
        plan, gains, link, periods, arguments.seed, traffic=traffic, **_equalisers(arguments, plan)
    )
    values = _description(signal)
    lines = _summary(signal)
    if arguments.traffic_out:
        save_waveform(signal.traffic_copy(), arguments.traffic_out)
        lines.append(f"wrote {arguments.traffic_out}")
    if arguments.out:
        if signal.sample_count > _SLOW_SAMPLES:
            progress(f"writing {signal.sample_count:,} samples")
        save_waveform(signal, arguments.out, arguments.format)
        lines.append(f"wrote {arguments.out}")
    if arguments.truth:
        save_gains(signal.gains, arguments.truth)
        lines.append(f"wrote {arguments.truth}")
    if arguments.visa:
        values["instrument"] = upload_waveform(
            signal,
            arguments.visa,
            name=arguments.name,
            carrier_hz=arguments.carrier,
            power_dbm=arguments.power_dbm,
            rf_on=arguments.rf_on,
            timeout_s=arguments.timeout,
        )
        lines.append(f"uploaded to {values['instrument']}; RF is {('off', 'on')[arguments.rf_on]}")
        if not arguments.rf_on:
            lines.append(
                "its levelling loop is off: once RF is on, run a power search to set the level"
            )
    played = arguments.visa or arguments.out.suffix.lower() == ".wfm"
    if played and not loops_cleanly(signal):
        values["warnings"].append(
            "the signal jumps each time that the generator repeats it: use whole samples a chip, "
            "whole cycles of the carrier, and no drift, wander or clock error"
        )
    emit(arguments, values, "\n".join(lines))


def _check_destinations(arguments: Namespace) -> None:
    if not (arguments.out or arguments.visa):
        raise InputError("the waveform has nowhere to go: add --out FILE or --visa RESOURCE")
    if not arguments.visa and (
        arguments.rf_on or arguments.carrier or arguments.power_dbm is not None
    ):
        raise InputError("--carrier, --power-dbm and --rf-on set an instrument: add --visa")
    named = (value for value in vars(arguments).values() if isinstance(value, Path))
    # The two files of a SigMF pair are written together, whichever is named.
    paths = [os.path.realpath(path).replace(".sigmf-data", ".sigmf-meta") for path in named]
    if len(set(paths)) < len(paths):
        raise InputError("one file is named twice, and would be overwritten: use another name")


def _sample_rate(arguments: Namespace) -> float:
    chip_rate_hz = arguments.chip_rate or _DEFAULT_CHIP_RATE_HZ
    return arguments.sample_rate or _DEFAULT_SAMPLES_PER_CHIP * chip_rate_hz


def _equalisers(arguments: Namespace, plan: "Plan") -> dict[str, Any]:
    """The keyword arguments that `Transmission` and `element_waveforms` share."""
    from arraycal.files.equaliser_file import read_equalisers

    if arguments.equaliser is None:
        if arguments.equaliser_rate is not None:
            raise InputError("--equaliser-rate describes the filters: add --equaliser FILE")
        return {}
    taps, stated_hz = read_equalisers(arguments.equaliser, plan.elements, decimal=arguments.decimal)
    return {"equalisers": taps, "equaliser_rate_hz": arguments.equaliser_rate or stated_hz}


def _gains(
    arguments: Namespace, plan: "Plan", rng: "Generator", default_spread_db: float | None
) -> "ComplexArray":
    """The gains of the file, or random ones, or all 1 where there is no spread at all."""
    import numpy as np

    from arraycal.files.gains import read_gains
    from arraycal.limits import check_range
    from arraycal_sim.channel.chips import draw_amplitudes, draw_gains

    spread_db, spread_deg = arguments.gain_spread_db, arguments.phase_spread_deg
    if spread_deg is not None:
        default_spread_db = default_spread_db or 0.0
    if arguments.gains:
        if spread_db is not None:
            raise InputError("give --gains or --gain-spread-db, not both")
        if spread_deg is not None:
            raise InputError("give --gains or --phase-spread-deg, not both")
        gains = read_gains(arguments.gains, plan.elements, decimal=arguments.decimal)
    elif (spread_db := default_spread_db if spread_db is None else spread_db) is None:
        gains = np.ones(plan.elements, np.complex128)
    else:
        if not 0 <= spread_db <= 100:
            raise InputError(f"--gain-spread-db must be from 0 to 100, not {spread_db:g}")
        gains = draw_gains(rng, draw_amplitudes(rng, plan.elements, spread_db), 1)[0]
        if spread_deg is None and arguments.injection_db is not None:
            spread_deg = _SERVING_PHASE_SPREAD_DEG
        if spread_deg is not None:
            if not 0 <= spread_deg <= 360:
                raise InputError(f"--phase-spread-deg must be from 0 to 360, not {spread_deg:g}")
            gains = np.abs(gains) * np.exp(1j * np.angle(gains) * spread_deg / 360)
        # Against element 1, so that the truth reads as `calibrate` prints it.
        gains = gains / gains[0]
    for element in arguments.dead:
        check_range("a dead element", element, 1, plan.elements)
        gains[element - 1] = 0
    return gains


def _link(arguments: Namespace, plan: "Plan", rng: "Generator") -> "Link":
    from arraycal_sim.channel.link import Link

    # Everything is drawn, used or not, so that a seed gives the same gains with any impairments.
    own_delays = rng.uniform(-0.5, 0.5, 2 + plan.elements)[2:].tolist()
    chosen: dict[str, Any] = {
        "sample_rate_hz": _sample_rate(arguments),
        "chip_rate_hz": arguments.chip_rate or _DEFAULT_CHIP_RATE_HZ,
        "if_frequency_hz": arguments.if_frequency,
        "real": arguments.real,
        "mirrored": arguments.mirror,
    }
    for _, field, *_ in _IMPAIRMENTS:
        if (value := getattr(arguments, field)) is not None:
            chosen[field] = tuple(value) if field == "drop" else value
    if len(chosen.get("drop", (0, 0))) != 2:
        raise InputError("--drop takes the first lost sample and a count, such as 20000,100")
    if arguments.delay_spread:
        chosen["element_delays_chips"] = tuple(
            (own - own_delays[0]) * arguments.delay_spread for own in own_delays
        )
    if arguments.echo_db is not None:
        chosen["element_echoes"] = _echoes(arguments.echo_db, plan.elements, rng.spawn(1)[0])
    if arguments.impaired:
        return Link.impaired(plan, seed=arguments.seed, **chosen)
    return Link(**chosen)


def _echoes(level_db: float, elements: int, rng: "Generator") -> tuple[tuple[float, complex], ...]:
    import numpy as np

    if level_db > 0:
        raise InputError(f"an echo is weaker than its path: give --echo-db {-level_db:g}")
    gains = 10 ** (level_db / 20) * np.exp(2j * np.pi * rng.random(elements))
    return tuple(zip(rng.uniform(*_ECHO_CHIPS, elements).tolist(), gains.tolist(), strict=True))


def _description(signal: "Transmission") -> dict[str, Any]:
    """What `--json` prints: the truth, under the keys that `calibrate` uses."""
    link, plan = signal.link, signal.plan
    delays = link.element_delays_chips or (0.0,) * plan.elements
    return {
        "plan": plan.to_dict(),
        "samples": signal.sample_count,
        "periods": signal.periods,
        "sample_rate_hz": link.sample_rate_hz,
        "chip_rate_hz": link.chip_rate_hz,
        "if_frequency_hz": link.if_frequency_hz,
        "snr_db": link.snr_db,
        "code_delay_s": link.delay_s,
        "frequency_offset_hz": link.frequency_offset_hz,
        "frequency_drift_hz_per_s": link.drift_hz_per_s,
        "clock_error_ppm": link.clock_error_ppm,
        "traffic_db": signal.traffic_db,
        "sidelobe_db": signal.sidelobe_db,
        "elements": [
            row | {"delay_s": delay / link.chip_rate_hz}
            for row, delay in zip(per_element.element_rows(plan, signal.gains), delays, strict=True)
        ],
        "warnings": [],
    }


def _summary(signal: "Transmission") -> list[str]:
    link = signal.link
    noise = "no noise" if link.snr_db is None else f"Ev/N0 {link.snr_db:g} dB"
    lines = [
        signal.plan.describe(),
        f"{signal.periods:,} periods at {link.chip_rate_hz:.10g} chips a second: "
        f"{signal.sample_count:,} samples at {link.sample_rate_hz:.10g} Hz",
        f"{noise}, code delay {link.delay_s * 1e6:.3f} us, carrier offset "
        f"{link.frequency_offset_hz:.2f} Hz, clock error {link.clock_error_ppm:g} ppm",
    ]
    if signal.traffic_db is not None:
        lines.append(
            f"traffic {signal.traffic_db:+.1f} dB against the sum of the codes, with the probe at "
            f"{signal.sidelobe_db:z.1f} dB from the beam's peak"
        )
    return lines


COMMAND = Command(
    summary="Write a waveform for each element, or the array's sum as a test signal",
    example=(
        "arraycal waveform --length 511 --elements 96 --stride 4 --impaired "
        "--out probe.sigmf-meta --truth gains.csv\n"
        "arraycal waveform --length 127 --elements 8 --stride 12 --per-element --samples 4096 "
        "--sample-rate 2e6 --out tx.npy"
    ),
    configure=_configure,
    run=_run,
)
