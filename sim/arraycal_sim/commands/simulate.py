"""`arraycal simulate`: co-simulate the gateware, and report what it measured."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from arraycal.cli.command import Command
from arraycal.cli.output import emit, progress, table
from arraycal.cli.plan_options import add_plan_options, required_plan
from arraycal.cli.values import add_decimal_option, finite, natural
from arraycal.errors import InputError, NoResultError
from arraycal.numerals import number
from arraycal_gateware.commands.options import add_receiver_options, rates_from, receiver_config

if TYPE_CHECKING:
    from arraycal.codes.plan import Plan
    from arraycal.estimation.measurement import Measurement
    from arraycal_sim.experiment import Experiment
    from arraycal_sim.simulation import Simulation

_CHANNEL_DEFAULTS = {"snr_db": 30.0, "trials": 100, "seed": 0, "gain_spread_db": 0.0}
_PLOT_SUFFIXES = (".png", ".svg", ".pdf")
_BUILT_PERIODS = 16


def _configure(parser: ArgumentParser) -> None:
    add_plan_options(parser)
    add_receiver_options(parser, captures=("sliding", "cyclic", "both"), exported=False)
    parser.add_argument("--periods", type=int, default=1, metavar="N", help="to add (default 1)")
    channel = parser.add_argument_group("signal")
    channel.add_argument("--snr-db", type=finite, metavar="X", help="Ev/N0 (default 30)")
    channel.add_argument("--trials", type=int, metavar="N", help="default 100")
    channel.add_argument("--seed", type=natural, metavar="N", help="default 0")
    channel.add_argument("--gain-spread-db", type=finite, metavar="X", help="default 0")
    channel.add_argument(
        "--input", type=Path, metavar="CHIPS", help="recorded i,q chips in place of the channel"
    )
    add_decimal_option(parser)
    parser.add_argument(
        "--simulator",
        choices=("verilator", "icarus", "bulk"),
        help="default verilator under cocotb; for long runs bulk, which is Verilator alone",
    )
    parser.add_argument(
        "--waves",
        type=Path,
        nargs="?",
        const=Path("waves.vcd"),
        metavar="FILE.vcd",
        help="trace the receiver's first batch of trials (default waves.vcd)",
    )
    parser.add_argument("--plot", type=Path, metavar="FILE.png", help="draw true against measured")
    parser.add_argument("--brief", action="store_true", help="leave out the table of elements")
    parser.add_argument("--save", type=Path, metavar="FILE.json", help="the first trial's peaks")


def _run(arguments: Namespace) -> None:
    plan = required_plan(arguments)
    if arguments.capture == "both":
        single = [name for name in ("engine", "input", "waves", "save") if getattr(arguments, name)]
        if single or not plan.family.delayed:
            cause = f"--{single[0]}" if single else "a Walsh plan"
            raise InputError(f"{cause} goes with one capture: name one in place of both")
    if arguments.plot and arguments.plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise InputError(f"the plot's name must end in one of {', '.join(_PLOT_SUFFIXES)}")
    if arguments.input:
        _replay(arguments, plan)
    else:
        _simulate(arguments, plan)


def _replay(arguments: Namespace, plan: "Plan") -> None:
    from arraycal.cli.result_options import result_table
    from arraycal.estimation.calibration import assess
    from arraycal.files.chips import read_chips
    from arraycal_sim.simulation import replay

    for name in (*_CHANNEL_DEFAULTS, "front_end", "plot"):
        if getattr(arguments, name) not in (None, "none"):
            raise InputError(f"--{name.replace('_', '-')} does not go with --input: leave it out")
    config = receiver_config(arguments, plan, max(arguments.periods, _BUILT_PERIODS))
    measurement = replay(
        config,
        read_chips(arguments.input, decimal=arguments.decimal),
        arguments.periods,
        arguments.simulator,
        waves=arguments.waves,
        progress=progress,
    )
    _save(arguments, measurement)
    calibration = assess(measurement)
    rows = plan.describe() if arguments.brief else result_table(calibration)
    text = f"{rows}\n{config.describe()}: {_checked(measurement.details)}"
    emit(arguments, calibration.to_dict(), text)


def _simulate(arguments: Namespace, plan: "Plan") -> None:
    from arraycal_sim.experiment import Experiment

    given = {name: getattr(arguments, name) for name in _CHANNEL_DEFAULTS}
    channel = _CHANNEL_DEFAULTS | {key: value for key, value in given.items() if value is not None}
    captures = ("sliding", "cyclic") if arguments.capture == "both" else (arguments.capture,)
    built = max(arguments.periods, _BUILT_PERIODS)
    experiments = [
        Experiment(
            receiver_config(Namespace(**vars(arguments) | {"capture": capture}), plan, built),
            periods=arguments.periods,
            rates=rates_from(arguments),
            **channel,  # type: ignore[arg-type]
        )
        for capture in captures
    ]

    from arraycal_sim.simulation import simulate

    runs, results = {}, {}
    for experiment in experiments:
        label = experiment.config.describe()
        progress(f"simulating the {label}")
        run = simulate(experiment, arguments.simulator, waves=arguments.waves, progress=progress)
        runs[label], results[label] = run, _result(experiment, run)
        _save(arguments, run.measurement)
    if arguments.plot:
        from arraycal_sim.plot import plot_simulations

        title = f"L = {plan.length}, V = {plan.elements}, Ev/N0 = {channel['snr_db']:g} dB"
        plot_simulations(runs, f"{title}, simulated RTL", arguments.plot)
        progress(f"drew {arguments.plot}")

    first, *others = results.values()
    warnings = list(dict.fromkeys(w for result in results.values() for w in result["warnings"]))
    values = {r["capture"]: r for r in results.values()} if others else first
    emit(arguments, values | {"warnings": warnings}, _text(plan, results, arguments.brief))


def _result(experiment: "Experiment", run: "Simulation") -> dict[str, Any]:
    """The JSON object: the first trial beside its truth, and all trials' RMSE beside theory."""
    from dataclasses import replace

    from arraycal.estimation.calibration import assess
    from arraycal.estimation.mismatch import mismatch
    from arraycal.theory.accuracy import predict

    try:
        calibration = assess(run.measurement)
    except NoResultError as error:
        # One trial lost in the noise says nothing against the RMSE of them all.
        warnings = (*run.measurement.warnings, f"in the first trial, {error}")
        calibration = assess(replace(run.measurement, noise=None, warnings=warnings))
    truth = mismatch(run.truth, int(calibration.reference))
    config = experiment.config
    theory = predict(
        config.plan,
        experiment.snr_db,
        capture=config.capture,
        periods=experiment.periods,
        gains=experiment.amplitudes,
        random_phases=True,
    )
    details = {
        **calibration.details,
        "snr_db": experiment.snr_db,
        "trials": experiment.trials,
        "seed": experiment.seed,
        **run.rmse._asdict(),
        "theory": {"gain_rmse_db": theory.gain_rmse_db, "phase_rmse_deg": theory.phase_rmse_deg},
    }
    return replace(
        calibration,
        details=details,
        element_details={"true_gain_db": truth.gain_db, "true_phase_deg": truth.phase_deg},
        warnings=(*calibration.warnings, *theory.warnings),
    ).to_dict()


def _text(plan: "Plan", results: dict[str, dict[str, Any]], is_brief: bool) -> str:
    first = next(iter(results.values()))
    header = ["element", "offset", "true dB", "true deg"]
    rows = [
        [e["element"], e["offset"], number(e["true_gain_db"], 3), number(e["true_phase_deg"], 2)]
        for e in first["elements"]
    ]
    lines = []
    for label, result in results.items():
        name = result["capture"] if len(results) > 1 else "measured"
        header += [f"{name} dB", f"{name} deg", "status"]
        for row, e in zip(rows, result["elements"], strict=True):
            row += [number(e["gain_db"], 3), number(e["phase_deg"], 2), e["status"]]
        lines += [
            f"\n{label}: {_checked(result)}",
            f"  RMSE over {result['trials']:,} trial(s) at {result['snr_db']:g} dB: "
            f"{_accuracy(result)} (theory {_accuracy(result['theory'])})",
            f"  noise enlargement: {number(result['noise_enlargement_db'], 2)} dB",
        ]
        if "clipped_samples" in result:
            lines.append(
                f"  front end: {result['clipped_samples']:,} ADC samples clipped, "
                f"{result['saturated_chips']:,} chips saturated"
            )
    trial = [] if is_brief else ["The first trial:", table(header, rows)]
    return "\n".join([plan.describe(), *trial, *lines, "", _verdict(list(results.values()))])


def _verdict(results: list[dict[str, Any]]) -> str:
    """A mismatch has ended the run before this, so only the accuracy is left to compare."""
    clocks = sum(result["clocks_checked"] for result in results)
    verdict = f"Verdict: the Verilog is right on all {clocks:,} clocks."
    pairs = [(r["phase_rmse_deg"], r["theory"]["phase_rmse_deg"]) for r in results]
    if not all(measured and theory for measured, theory in pairs):
        return verdict
    ratios = " and ".join(f"{measured / theory:.2f}" for measured, theory in pairs)
    return f"{verdict} Its phase error is {ratios} times that of theory."


def _accuracy(values: dict[str, Any]) -> str:
    return f"{number(values['gain_rmse_db'], 4)} dB, {number(values['phase_rmse_deg'], 3)} deg"


def _checked(details: Any) -> str:
    clocks, simulator = details["clocks_checked"], details["simulator"]
    return f"RTL equals the golden model on all {clocks:,} clocks ({simulator})"


def _save(arguments: Namespace, measurement: "Measurement") -> None:
    if arguments.save:
        from arraycal.estimation.captured import CapturedPeaks
        from arraycal.files.capture_file import save_capture

        details = measurement.details
        captured = CapturedPeaks(
            plan=measurement.plan,
            peaks=measurement.peaks,
            capture=details["capture"],
            periods=details["periods"],
            warnings=measurement.warnings,
        )
        save_capture(captured, arguments.save)


COMMAND = Command(
    summary="Co-simulate the gateware against its golden model, and report its accuracy",
    example="arraycal simulate --length 63 --elements 50 --snr-db 30 --trials 20",
    configure=_configure,
    run=_run,
)
