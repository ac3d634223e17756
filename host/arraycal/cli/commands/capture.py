"""`arraycal capture`: calibrate through a board."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from arraycal.cli import result_options
from arraycal.cli.acquisition_options import (
    acquisition_arguments,
    add_acquisition_options,
)
from arraycal.cli.command import Command
from arraycal.cli.output import progress
from arraycal.cli.plan_options import add_plan_options, optional_plan
from arraycal.cli.values import finite, natural, positive
from arraycal.errors import InputError, NoResultError
from arraycal.numerals import number

if TYPE_CHECKING:
    from arraycal.arrays import ComplexArray
    from arraycal.device.self_test import SelfTest, SelfTestVerdict
    from arraycal.estimation.calibration import Calibration
    from arraycal.estimation.measurement import Measurement
    from arraycal.estimation.mismatch import Rmse

# Each option, and the field of `SelfTest` that it sets.
_SELF_TEST_OPTIONS = {
    "gains": "gains",
    "gain_spread_db": "gain_spread_db",
    "snr_db": "snr_db",
    "delay_chips": "delay_chips",
    "frequency_offset": "frequency_offset_hz",
    "clock_ppm": "clock_error_ppm",
    "drift": "drift_hz_per_s",
    "seed": "seed",
}


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--port",
        metavar="URL",
        help="a serial device, a pyserial URL, mmap://PATH?offset=N, or sim://icebreaker, "
        "sim://ulx3s, sim://arty or sim://axi. Leave it out to list the serial ports",
    )
    add(
        "--generator-port",
        metavar="URL",
        help="where the generator is, for --apply, if it is not on --port",
    )
    add("--baud", type=natural, help="as the board was built (default 3000000)")
    add("--periods", type=int, metavar="N", help="periods to add (default 4)")
    add("--if-frequency", type=finite, metavar="HZ", help="if not as built; negative mirrors it")
    add("--chip-rate", type=positive, metavar="HZ", help="if not as built")
    add(
        "--code-delay",
        type=finite,
        metavar="CHIPS",
        help="the delay after the board's generator, if known; settles an ambiguous alignment",
    )
    add(
        "--apply", action="store_true", help="write corrections to the generator, and measure again"
    )
    add("--save", type=Path, metavar="FILE.json", help="the peaks and plan, for `solve`")
    add_acquisition_options(parser)
    add = parser.add_argument_group("self-test (the board's on-chip array)").add_argument
    add("--self-test", action="store_true", help="measure it in place of the ADC input")
    add("--gains", type=Path, metavar="FILE", help="its gains (default random)")
    add("--gain-spread-db", type=finite, metavar="DB", help="of random gains (default 3)")
    add("--snr-db", type=finite, metavar="DB", help="Ev/N0 over all the periods (default 30)")
    add("--delay-chips", type=finite, metavar="CHIPS", help="its code delay (default random)")
    add("--frequency-offset", type=finite, metavar="HZ", help="default 2 to 3 cycles a period")
    add("--clock-ppm", type=finite, metavar="PPM", help="how fast the receiver runs (default 0)")
    add("--drift", type=finite, metavar="HZ/S", help="of its carrier (default 0)")
    add("--seed", type=natural, metavar="N", help="draws whatever is random (default 0)")
    add_plan_options(parser)
    result_options.add_result_options(parser)


def run(arguments: Namespace) -> None:
    from arraycal.device.capture import capture
    from arraycal.device.driver import connect
    from arraycal.files.capture_file import save_capture

    def correct(measurement: "Measurement") -> "ComplexArray":
        found = result_options.calibration_from(arguments, measurement)
        return result_options.corrections_from(arguments, found).weights

    if not arguments.port:
        raise InputError(_port_choices())
    if arguments.apply and arguments.applied_weights:
        raise InputError("--apply replaces the weights in use: leave --applied-weights out")
    test, plan = _self_test(arguments), optional_plan(arguments)
    with connect(
        arguments.port,
        baud=arguments.baud,
        plan=plan,
        generator=arguments.generator_port,
        progress=progress,
    ) as device:
        if arguments.apply and not device.has_generator:
            raise InputError("--apply needs a generator: name its port with --generator-port")
        result_options.check_result_options(arguments, device.plan)
        device.set_rates(arguments.if_frequency, arguments.chip_rate)
        if test and arguments.gains:
            from arraycal.files.gains import read_gains

            gains = read_gains(arguments.gains, device.plan.elements, decimal=arguments.decimal)
            test = replace(test, gains=gains)
        result = capture(
            device,
            periods=arguments.periods,
            code_delay_chips=arguments.code_delay,
            self_test=test,
            apply=arguments.apply and correct,
            progress=progress,
            **acquisition_arguments(arguments, device),
        )

    calibration = result_options.calibration_from(arguments, result.measurement)
    details = dict(calibration.details)
    notes = [
        f"found: delay {details['code_delay_s'] * 1e6:.3f} us, carrier "
        f"{details['frequency_offset_hz']:+z.1f} Hz, drift "
        f"{details['frequency_drift_hz_per_s']:+z,.0f} Hz/s, clock error "
        f"{details['clock_error_ppm']:+z.1f} ppm, SNR {details['snr_db']:.1f} dB in "
        f"{details['periods']} periods, {'held by the loop' if details['held'] else 'not held'}",
        *result_options.element_notes(calibration),
    ]
    failures, remaining = [], None
    if result.verdict:
        _add_verdict(result.verdict, details, notes)
        if not result.verdict.passed:
            failures.append("the self-test failed: the error is larger than noise explains")
    if result.remaining:
        # Against the mean, no one element's noise is in every row.
        against_mean = Namespace(**vars(arguments) | {"reference": "mean"})
        remaining = result_options.calibration_from(against_mean, result.remaining)
        _add_remaining(remaining, result.remaining_error(remaining.geometry), details, notes)
        if result.weights_ignored:
            failures.append("the array did not follow the board's weights: use --corrections")
    if arguments.save:
        save_capture(result.peaks, arguments.save)
        notes.append(f"wrote {arguments.save}")
    calibration = replace(calibration, details=details, warnings=(*calibration.warnings, *failures))
    result_options.deliver(arguments, calibration, notes, remaining)
    if failures:
        raise NoResultError("; ".join(failures))


def _port_choices() -> str:
    from arraycal.device.usb_serial import describe_usb_ports

    if ports := describe_usb_ports():
        return "\n  ".join(["name the board with --port. These USB serial ports are here:", *ports])
    return (
        "name the board with --port. No USB serial port is here: plug the board in, or try "
        "--port sim://icebreaker --self-test"
    )


def _self_test(arguments: Namespace) -> "SelfTest | None":
    from arraycal.device.self_test import SelfTest

    given = {name: v for name in _SELF_TEST_OPTIONS if (v := getattr(arguments, name)) is not None}
    if given and not arguments.self_test:
        option = next(iter(given)).replace("_", "-")
        raise InputError(f"--{option} sets up the on-chip array: add --self-test, or leave it out")
    fields = {_SELF_TEST_OPTIONS[name]: value for name, value in given.items() if name != "gains"}
    return SelfTest(**fields) if arguments.self_test else None


def _add_verdict(verdict: "SelfTestVerdict", details: dict[str, Any], notes: list[str]) -> None:
    from arraycal.estimation.mismatch import mismatch

    preset, rmse, theory = verdict.preset, verdict.rmse, verdict.theory
    truth = mismatch(preset.gains)._asdict() if preset.gains.all() else {}
    details |= rmse._asdict() | {"theory": theory._asdict()}
    details["self_test"] = {
        "passed": verdict.passed,
        "error_ratio": verdict.error_ratio,
        "snr_db": preset.snr_db,
        "delay_chips": preset.delay_chips,
        "frequency_offset_hz": preset.frequency_offset_hz,
        "frequency_drift_hz_per_s": preset.drift_hz_per_s,
        **{key: truth.get(key) for key in ("gain_db", "phase_deg")},
    }
    notes += [
        f"error against the preset gains: {number(rmse.gain_rmse_db, 3)} dB, "
        f"{number(rmse.phase_rmse_deg, 2)} deg RMS (theory {number(theory.gain_rmse_db, 3)} dB, "
        f"{number(theory.phase_rmse_deg, 2)} deg)",
        f"self-test {'passed' if verdict.passed else 'FAILED'}: the error is "
        f"{verdict.error_ratio:.2f} of the prediction, the reference's own aside "
        f"(limit {verdict.highest_ratio:.2f})",
    ]


def _add_remaining(
    remaining: "Calibration", error: "Rmse", details: dict[str, Any], notes: list[str]
) -> None:
    gain_db, phase_deg = error
    details["remaining"] = {
        "gain_rms_db": gain_db,
        "phase_rms_deg": phase_deg,
        "elements": remaining.to_dict()["elements"],
        "warnings": remaining.warnings,
    }
    notes.append(
        f"after applying the corrections: {gain_db:.3f} dB and {phase_deg:.2f} deg RMS remain, "
        "against the array's mean"
    )
    notes += [f"warning, after applying: {warning}" for warning in remaining.warnings]


COMMAND = Command(
    summary="Calibrate through a board, or through its Verilog in a simulator",
    example="arraycal capture --port sim://icebreaker --length 63 --elements 16 --self-test",
    configure=configure,
    run=run,
)
