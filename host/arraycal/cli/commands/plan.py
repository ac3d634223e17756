"""`arraycal plan`: recommend a plan, or review one, and write it."""

from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from arraycal.cli.command import Command
from arraycal.cli.output import emit
from arraycal.cli.plan_options import add_plan_options, required_plan
from arraycal.cli.values import finite, positive
from arraycal.errors import InputError
from arraycal.numerals import number

if TYPE_CHECKING:
    from arraycal.codes.plan import Plan
    from arraycal.theory.planning import PlanReview

_SHOWN_OFFSETS = 12


def _configure(parser: ArgumentParser) -> None:
    parser.description = (
        f"{parser.description}.\n"
        "--elements is enough, and gives uneven offsets. Whatever else is given is kept."
    )
    add_plan_options(parser)
    parser.add_argument(
        "--spacing", type=int, metavar="CHIPS", help="fewest chips between offsets (default 4)"
    )
    spread = parser.add_mutually_exclusive_group()
    spread.add_argument(
        "--delay-spread",
        type=finite,
        metavar="CHIPS",
        help="allow for this long from the earliest element to the last delay or echo of any",
    )
    spread.add_argument(
        "--delay-spread-s", type=finite, metavar="SECONDS", help="the same, with --chip-rate"
    )
    parser.add_argument("--chip-rate", type=positive, metavar="HZ", help="for --delay-spread-s")
    parser.add_argument(
        "--capture",
        choices=("sliding", "cyclic"),
        default="cyclic",
        help="default cyclic; for sliding, the best start state is chosen",
    )
    parser.add_argument("--out", type=Path, metavar="FILE.toml", help="write the plan here")


def _run(arguments: Namespace) -> None:
    from arraycal.files.plan_file import save_plan
    from arraycal.theory.planning import review_plan

    spread_chips = _delay_spread_chips(arguments)
    plan = _chosen_plan(arguments, spread_chips)
    review = review_plan(plan, arguments.capture, delay_spread_chips=spread_chips)
    if arguments.out is not None:
        save_plan(plan, arguments.out)
    values = {"plan": plan.to_dict(), "capture": arguments.capture, **asdict(review)}
    lines = _describe(plan, review, arguments.capture)
    if arguments.out is not None:
        lines.append(f"wrote {arguments.out}")
    elif arguments.plan is None:
        lines.append("add --out plan.toml to write this plan")
    emit(arguments, values, "\n".join(lines))


def _delay_spread_chips(arguments: Namespace) -> float:
    if (arguments.delay_spread_s is None) != (arguments.chip_rate is None):
        raise InputError("--delay-spread-s and --chip-rate go together: give both, or neither")
    if arguments.chip_rate is None:
        return arguments.delay_spread or 0.0
    return arguments.delay_spread_s * arguments.chip_rate


def _chosen_plan(arguments: Namespace, spread_chips: float) -> "Plan":
    from arraycal.theory.planning import recommend_plan
    from arraycal.theory.start_state import with_best_state

    if any(given is not None for given in (arguments.plan, arguments.stride, arguments.offsets)):
        if arguments.spacing is not None:
            raise InputError("--plan, --stride and --offsets fix the offsets: leave --spacing out")
        plan = required_plan(arguments)
        state_is_free = bool(plan.state) and arguments.plan is None and arguments.state is None
        return with_best_state(plan) if state_is_free and arguments.capture == "sliding" else plan
    if arguments.elements is None:
        raise InputError("how many elements? Give --elements V, or --plan FILE.toml to review one")
    return recommend_plan(
        arguments.elements,
        length=arguments.length,
        spacing=arguments.spacing,
        capture=arguments.capture,
        scheme=arguments.scheme or "csms",
        taps=arguments.taps,
        state=arguments.state,
        delay_spread_chips=spread_chips,
    )


def _describe(plan: "Plan", review: "PlanReview", capture: str) -> list[str]:
    shown = [str(offset) for offset in plan.offsets]
    if len(shown) > _SHOWN_OFFSETS:
        shown[_SHOWN_OFFSETS - 1 : -1] = ["..."]
    facts = {
        "offsets" if plan.family.delayed else "rows": ", ".join(shown),
        "noise enlargement": f"{number(review.noise_enlargement_db, 2)} dB, {capture} capture",
    }
    if review.tolerated_dead is not None:
        facts |= {
            "least spacing": f"{review.spacing} chip" + "s" * (review.spacing != 1),
            "alignment": "ambiguous"
            if review.tolerated_dead < 0
            else f"unique with any {review.tolerated_dead} of {plan.elements} elements dead",
            "self-start": "yes" if review.self_start else "no",
        }
    return [plan.describe(), *(f"{name:<19}{fact}" for name, fact in facts.items())]


COMMAND = Command(
    summary="Recommend the code length, offsets and start state for an array",
    example="arraycal plan --elements 96 --out plan.toml",
    configure=_configure,
    run=_run,
)
