"""`arraycal predict`: the accuracy at an SNR or link budget, or what an accuracy needs."""

import math
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from arraycal.cli.command import Command
from arraycal.cli.output import emit
from arraycal.cli.plan_options import add_plan_options, required_plan
from arraycal.cli.values import add_decimal_option, finite, positive
from arraycal.errors import InputError, NoResultError
from arraycal.limits import MAX_PERIODS, check_range

if TYPE_CHECKING:
    from arraycal.codes.plan import Plan
    from arraycal.theory.traffic import TrafficPrediction

_BUDGET = ("eirp_dbw", "g_over_t_dbk", "path_loss_db", "range", "carrier", "other_loss_db")
_TRAFFIC = ("sidelobe_db", "symbol_rate", "cancellation_db")
# Under traffic the answer can be hours, and a user should see that rather than a refusal.
_MOST_SERVING_PERIODS = 10**15


def _configure(parser: ArgumentParser) -> None:
    add_plan_options(parser)
    add = parser.add_argument
    add("--capture", choices=("sliding", "cyclic"), default="cyclic", help="default cyclic")
    add("--periods", type=int, default=1, metavar="N", help="periods added (default 1)")
    add("--chip-rate", type=positive, metavar="HZ", help="needed for times and link budgets")
    add("--reference", type=int, default=1, metavar="ELEMENT", help="default 1")
    add(
        "--gains", type=Path, metavar="FILE", help="each element's gain (default: equal amplitudes)"
    )
    add("--random-phases", action="store_true", help="use only the amplitudes of --gains")
    add_decimal_option(parser)

    add = parser.add_argument_group("one element's signal (an SNR, C/N0 or a budget)").add_argument
    add("--snr-db", type=finite, metavar="DB", help="Ev/N0 over all --periods, at the mean power")
    add("--cn0-dbhz", type=finite, metavar="DBHZ", help="carrier to noise density")
    add("--eirp-dbw", type=finite, metavar="DBW", help="one element's EIRP toward the probe")
    add("--g-over-t-dbk", type=finite, metavar="DBK", help="the probe's G/T")
    add("--path-loss-db", type=positive, metavar="DB", help="or give --range and --carrier")
    add("--range", type=positive, metavar="METRES", help="for the free-space loss")
    add("--carrier", type=positive, metavar="HZ", help="for the free-space loss")
    add("--other-loss-db", type=finite, metavar="DB", help="atmosphere, pointing, margin")

    add = parser.add_argument_group(
        "in service (C/N0 and EIRP are then the traffic's; with no signal given, only it counts)"
    ).add_argument
    add("--injection-db", type=finite, metavar="DB", help="code against traffic, such as -30")
    add(
        "--sidelobe-db",
        type=finite,
        metavar="DB",
        help="the beam toward the probe, such as -25 (default 0, the main beam)",
    )
    add("--symbol-rate", type=positive, metavar="HZ", help="the traffic's (default the chip rate)")
    add("--cancellation-db", type=finite, metavar="DB", help="by a copy of it (default 0)")

    add = parser.add_argument_group("wanted accuracy (gives the SNR or time needed)").add_argument
    add("--gain-rmse-db", type=positive, metavar="DB")
    add("--phase-rmse-deg", type=positive, metavar="DEG")


def _run(arguments: Namespace) -> None:
    import numpy as np

    from arraycal.files.gains import read_gains
    from arraycal.theory.accuracy import predict
    from arraycal.theory.link_budget import required_periods, required_snr_db

    plan = required_plan(arguments)
    periods = arguments.periods
    most = MAX_PERIODS if arguments.injection_db is None else _MOST_SERVING_PERIODS
    check_range("the number of periods", periods, 1, most)
    conditions = {
        name: getattr(arguments, name) for name in ("capture", "reference", "random_phases")
    }
    if arguments.gains is not None:
        conditions["gains"] = read_gains(arguments.gains, plan.elements, decimal=arguments.decimal)
    wanted = {"gain_rmse_db": arguments.gain_rmse_db, "phase_rmse_deg": arguments.phase_rmse_deg}
    cn0_dbhz = _cn0_dbhz(arguments)
    snr_db = _snr_db(arguments, plan, cn0_dbhz)
    if traffic := _traffic(arguments, plan, snr_db):
        snr_db = traffic.period_snr_db + 10 * math.log10(periods)
    found = None
    if not any(wanted.values()):
        if snr_db is None:
            raise InputError(
                "nothing to predict from: give --snr-db, a link budget, or a wanted "
                "--gain-rmse-db or --phase-rmse-deg"
            )
    elif snr_db is None:
        found, snr_db = "snr_db", required_snr_db(plan, **wanted, periods=periods, **conditions)
    else:
        period_snr_db = snr_db - 10 * math.log10(periods)
        found, periods = (
            "periods",
            required_periods(plan, period_snr_db, max_periods=most, **wanted, **conditions),
        )
        snr_db = period_snr_db + 10 * math.log10(periods)

    result = predict(plan, snr_db, periods=min(periods, MAX_PERIODS), **conditions)
    if math.isnan(result.gain_rmse_db):
        raise NoResultError(f"at an Ev/N0 of {snr_db:.1f} dB, {result.warnings[0]}")
    rate_hz = arguments.chip_rate
    errors = list(zip(result.element_gain_rmse_db, result.element_phase_rmse_deg, strict=True))
    values = {
        "plan": plan.to_dict(),
        "capture": arguments.capture,
        "cn0_dbhz": cn0_dbhz,
        "periods": periods,
        "integration_time_s": None if rate_hz is None else periods * plan.length / rate_hz,
        "snr_db": snr_db,
        "noise_enlargement_db": result.noise_enlargement_db,
        "gain_rmse_db": result.gain_rmse_db,
        "phase_rmse_deg": result.phase_rmse_deg,
        "elements": [
            {"element": element, "gain_sigma_db": gain_db, "phase_sigma_deg": phase_deg}
            for element, (gain_db, phase_deg) in enumerate(errors, start=1)
        ],
        "warnings": result.warnings,
    }
    if traffic:
        values |= {"traffic_db": traffic.traffic_db, "evm_percent": traffic.evm_percent}
        too_many = f"a board adds at most {MAX_PERIODS:,} periods, so this needs a recording"
        values["warnings"] = [
            *result.warnings,
            *traffic.warnings,
            *[too_many] * (periods > MAX_PERIODS),
        ]
    lines = [plan.describe(), *_describe(values, found)]
    if arguments.gains is not None:
        worst = int(np.nanargmax(result.element_phase_rmse_deg))
        gain_db, phase_deg = errors[worst]
        lines.append(f"worst element      {worst + 1}: {gain_db:.4g} dB, {phase_deg:.4g} deg")
    emit(arguments, values, "\n".join(lines))


def _cn0_dbhz(arguments: Namespace) -> float | None:
    from arraycal.theory.link_budget import carrier_to_noise_dbhz, free_space_loss_db

    has_budget = any(getattr(arguments, name) is not None for name in _BUDGET)
    if has_budget + (arguments.cn0_dbhz is not None) + (arguments.snr_db is not None) > 1:
        raise InputError("give only one of --snr-db, --cn0-dbhz and a link budget")
    if not has_budget:
        return arguments.cn0_dbhz
    if arguments.eirp_dbw is None or arguments.g_over_t_dbk is None:
        raise InputError("a link budget needs both --eirp-dbw and --g-over-t-dbk")
    path = (arguments.range, arguments.carrier)
    if arguments.path_loss_db is not None and path == (None, None):
        loss_db = arguments.path_loss_db
    elif arguments.path_loss_db is None and None not in path:
        loss_db = free_space_loss_db(*path)
    else:
        raise InputError("a link budget needs either --path-loss-db, or --range with --carrier")
    other_db = arguments.other_loss_db or 0.0
    if other_db < 0:
        raise InputError(f"a loss is a positive number of dB: give --other-loss-db {-other_db:g}")
    return carrier_to_noise_dbhz(arguments.eirp_dbw, loss_db + other_db, arguments.g_over_t_dbk)


def _snr_db(arguments: Namespace, plan: "Plan", cn0_dbhz: float | None) -> float | None:
    from arraycal.theory.link_budget import link_snr_db

    if cn0_dbhz is None:
        return arguments.snr_db
    if arguments.chip_rate is None:
        raise InputError("the SNR depends on how long a period lasts: add --chip-rate")
    code_dbhz = cn0_dbhz + (arguments.injection_db or 0.0)
    return link_snr_db(plan, code_dbhz, arguments.chip_rate, arguments.periods)


def _traffic(
    arguments: Namespace, plan: "Plan", snr_db: float | None
) -> "TrafficPrediction | None":
    from arraycal.theory.traffic import predict_traffic

    if arguments.injection_db is None:
        for name in _TRAFFIC:
            if getattr(arguments, name) is not None:
                raise InputError(f"--{name.replace('_', '-')} is for traffic: add --injection-db")
        return None
    if arguments.symbol_rate and not arguments.chip_rate:
        raise InputError("the symbol rate counts only against the chip rate: add --chip-rate")
    return predict_traffic(
        plan,
        arguments.injection_db,
        period_snr_db=None if snr_db is None else snr_db - 10 * math.log10(arguments.periods),
        sidelobe_db=arguments.sidelobe_db or 0.0,
        symbols_per_chip=arguments.symbol_rate / arguments.chip_rate
        if arguments.symbol_rate
        else 1,
        cancellation_db=arguments.cancellation_db or 0.0,
    )


def _describe(values: dict[str, Any], found: str | None) -> list[str]:
    rows = (
        ("cn0_dbhz", "C/N0", "{:z.2f} dB-Hz"),
        ("traffic_db", "traffic at probe", "{:+z.2f} dB against the sum of the codes"),
        ("evm_percent", "EVM added", "{:.3g} % in the main beam"),
        ("periods", "periods", "{:,}"),
        ("integration_time_s", "integration time", "{:.4g} s"),
        ("snr_db", "Ev/N0", "{:z.2f} dB"),
        ("noise_enlargement_db", "noise enlargement", f"{{:z.2f}} dB, {values['capture']} capture"),
        ("gain_rmse_db", "gain RMSE", "{:.4g} dB"),
        ("phase_rmse_deg", "phase RMSE", "{:.4g} deg"),
    )
    return [
        f"{label + ' needed' * (key == found):<19}{form.format(values[key])}"
        for key, label, form in rows
        if values.get(key) is not None
    ]


COMMAND = Command(
    summary="Predict the accuracy of a link, or the SNR and time that an accuracy needs",
    example="arraycal predict --length 127 --elements 50 --snr-db 30\n"
    "arraycal predict --length 511 --elements 96 --chip-rate 1e6 --eirp-dbw -20 "
    "--range 1200e3 --carrier 20e9 --g-over-t-dbk 18 --phase-rmse-deg 1",
    configure=_configure,
    run=_run,
)
