"""Recommends a plan for an array, and says what any plan can and cannot do."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from arraycal.codes.families import Scheme, family_named
from arraycal.codes.plan import Capture, Plan, check_capture
from arraycal.errors import ArgumentError, InputError
from arraycal.limits import MAX_ORDER, MIN_ORDER, check_range
from arraycal.theory.covariance import noise_enlargement_db
from arraycal.theory.offsets import (
    can_self_start,
    ends_quietly,
    gaps,
    tolerated_dead,
    uneven_offsets,
    wanted_dead,
)
from arraycal.theory.start_state import with_best_state

GUARD_SPACING = 4
"""Chips between offsets that keep a band-limited pulse's tails off its neighbours."""

MAX_DELAY_SPREAD_CHIPS = 64
"""An element's response is followed for at most this long."""

MAX_LOSS_DB = 0.5
# Shorter codes leave too few quiet lags to measure the noise from.
_SHORTEST_RECOMMENDED_ORDER = 6


@dataclass(frozen=True)
class PlanReview:
    """What a plan is good for. The three alignment facts are None for Walsh codes.

    Attributes:
        noise_enlargement_db: The SNR lost against orthogonal codes, over one period.
        spacing: The fewest chips between two offsets, counting round the end of the period.
        tolerated_dead: How many elements, whichever they are, may be dead before a receiver with
            no period mark could misnumber the rest. -1 where it could with all alive.
        self_start: Whether the period ends in a run of quiet lags like no other, from which the
            streaming receiver can start by itself.
        warnings: What the plan falls short of.
    """

    noise_enlargement_db: float
    spacing: int | None
    tolerated_dead: int | None
    self_start: bool | None
    warnings: tuple[str, ...]


def recommend_plan(
    elements: int,
    *,
    length: int | None = None,
    spacing: int | None = None,
    capture: Capture = "cyclic",
    scheme: Scheme = "csms",
    taps: Iterable[int] | None = None,
    state: str | None = None,
    delay_spread_chips: float = 0.0,
) -> Plan:
    """The shortest plan for `elements` that a real link can use; whatever is given is kept.

    It has guard lags, stays unambiguous with any tenth of the elements dead, ends in quiet lags
    and loses at most 0.5 dB. Where the length cannot hold all that, the guard shrinks first:
    `review_plan` says what is missing.

    Args:
        elements: The number of elements, V.
        length: Chips in a period. By default the shortest that serves, from 63 up.
        spacing: The fewest chips between offsets. By default 4, or what fits.
        capture: For `sliding`, the start state with the least noise enlargement is chosen.
        scheme: `csms` or `walsh`.
        taps: The sequence's feedback taps, which need a `length`.
        state: The sequence's start state, which needs a `length`.
        delay_spread_chips: The time to allow for, up to 64 chips, from the earliest element's
            direct path to the last path or echo of any. It raises the spacing as far as needed.

    Returns:
        The plan.
        The plan.

    Raises:
        InputError: An argument is out of range, or the elements do not fit the length.
        InputError: The elements do not fit the length at that spacing, or the arguments do not go
            together.

    Example:
        >>> plan = arraycal.recommend_plan(10)
        >>> plan.length, plan.elements
        (63, 10)
    """
    check_capture(capture)
    check_range("the number of elements", elements, 1, 2**MAX_ORDER)
    if length is None and (taps is not None or state is not None):
        raise InputError("taps and a state belong to one length: give the length too")
    if not family_named(scheme).delayed:
        if spacing is not None:
            raise InputError("Walsh codes are not delays, so they have no spacing: leave it out")
        if delay_spread_chips:
            raise ArgumentError(
                "Walsh codes allow for no delay spread: use an m-sequence", "scheme"
            )
        shortest = 2 ** max(MIN_ORDER, (elements - 1).bit_length())
        chosen = shortest if length is None else length
        return _off_row_zero(Plan(chosen, elements, scheme=scheme, taps=taps, state=state))
    if spacing is not None:
        check_range("the spacing", spacing, 1, 2**MAX_ORDER - 1)
    if delay_spread_chips:
        spacing = max(spacing or 1, _spacing_for(delay_spread_chips))
    longest = 2**MAX_ORDER - 1 if length is None else length
    sequence = Plan(longest, elements, scheme=scheme, taps=taps, state=state)
    if elements * (spacing or 1) > longest:
        less = (
            "a lower chip rate"
            if delay_spread_chips
            else f"a spacing of at most {longest // elements}"
        )
        raise InputError(
            f"{elements} elements {spacing} chips apart do not fit {longest} chips: use {less}"
            + ", or a longer code" * bool(length)
        )
    for tried_length, tried_spacing in _sizes(elements, length, spacing):
        offsets = uneven_offsets(tried_length, elements, tried_spacing)
        if length is None:
            plan = Plan(tried_length, offsets=offsets)
        else:
            plan = Plan(length, offsets=offsets, taps=sequence.taps, state=sequence.state)
        if capture == "sliding" and state is None:
            plan = with_best_state(plan)
        aligns = tolerated_dead(tried_length, offsets) >= wanted_dead(elements)
        efficient = noise_enlargement_db(plan, capture) <= MAX_LOSS_DB
        if aligns and (
            tried_length == longest or (efficient and ends_quietly(tried_length, offsets))
        ):
            break
    return plan


def review_plan(
    plan: Plan, capture: Capture = "cyclic", *, delay_spread_chips: float = 0.0
) -> PlanReview:
    """The noise, guard and alignment of any plan.

    Args:
        plan: The plan to review.
        capture: `cyclic` or `sliding`.
        delay_spread_chips: The delay spread that it should allow for, as for `recommend_plan`.
        plan: The plan to judge.
        capture: `cyclic` or `sliding`, on which the noise depends.

    Returns:
        What the plan is good for, with a warning for each thing that it falls short of.
        Its figures, with a warning for each way in which it falls short.

    Raises:
        InputError: The capture is unknown, or the delay spread is out of range.
    """
    needed = _spacing_for(delay_spread_chips)
    loss_db = noise_enlargement_db(plan, capture)
    if not plan.family.delayed:
        warnings = ["Walsh codes need a period mark, so `arraycal calibrate` cannot use them"]
        if plan.offsets[0] == 0:
            warnings.append("element 1 sends a constant, which a DC offset in the receiver adds to")
        if delay_spread_chips:
            warnings.append("Walsh codes allow for no delay spread: use an m-sequence")
        return PlanReview(loss_db, None, None, None, tuple(warnings))
    spacing = int(gaps(plan.length, plan.offsets).min())
    dead = tolerated_dead(plan.length, plan.offsets)
    self_start = can_self_start(plan.length, plan.offsets)
    warnings = []
    if loss_db > MAX_LOSS_DB:
        cure = "cyclic capture or a longer code" if capture == "sliding" else "a longer code"
        warnings.append(f"zero forcing costs {loss_db:.1f} dB of SNR: {cure} costs less")
    if spacing < GUARD_SPACING:
        warnings.append(
            f"the spacing is {spacing}, under {GUARD_SPACING} chips: timing errors and the tails "
            "of band-limited chips leak between neighbours. A longer code has room for guard lags"
        )
    if delay_spread_chips and spacing < needed:
        warnings.append(
            f"a delay spread of {delay_spread_chips:.3g} chips needs a spacing of {needed}, and "
            f"the plan has {spacing}: one element's paths can be taken for the next one's"
        )
    if dead < wanted_dead(plan.elements) or plan.elements == 2:
        when = "even with all alive" if dead < 0 else f"once {dead + 1} of them are dead"
        if dead == 0:
            when = "once one is dead"
        warnings.append(
            f"without a period mark, the elements may be impossible to number {when}"
            + ": uneven offsets in a longer code tolerate more" * (plan.elements > 2)
        )
    if not self_start:
        warnings.append(
            "the period does not end in a unique run of quiet lags, so the streaming receiver "
            "cannot self-start: give it a period mark"
        )
    return PlanReview(loss_db, spacing, dead, self_start, tuple(warnings))


def _spacing_for(delay_spread_chips: float) -> int:
    """Echoes need the usual guard after them, and a late element must stay nearest its own lag."""
    if not 0 <= delay_spread_chips <= MAX_DELAY_SPREAD_CHIPS:
        raise ArgumentError(
            f"the delay spread must be from 0 to {MAX_DELAY_SPREAD_CHIPS} chips, not "
            f"{delay_spread_chips:.4g}: lower the chip rate",
            "delay_spread_chips",
        )
    # A spread that was worked out from seconds may pass a whole number by its rounding alone.
    chips = round(delay_spread_chips, 9)
    return max(math.ceil(chips) + GUARD_SPACING, math.ceil(2 * chips) + 1)


def _sizes(elements: int, length: int | None, spacing: int | None) -> Iterator[tuple[int, int]]:
    """Lengths and spacings that fit, best first: longer codes, and only then less guard."""
    orders = range(_SHORTEST_RECOMMENDED_ORDER, MAX_ORDER + 1)
    lengths = [2**order - 1 for order in orders] if length is None else [length]
    sizes = [(tried, spacing or GUARD_SPACING) for tried in lengths]
    if spacing is None:
        sizes += [(lengths[-1], less) for less in range(GUARD_SPACING - 1, 0, -1)]
    return (size for size in sizes if elements * size[1] <= size[0])


def _off_row_zero(plan: Plan) -> Plan:
    """Row 0 is a constant, which cannot be told from a DC offset, so it is used last."""
    if plan.elements == plan.length:
        return plan
    return Plan(plan.length, offsets=range(1, plan.elements + 1), scheme="walsh")
