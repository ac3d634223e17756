"""Zero forcing: removes what each element's code leaks into the others' peaks."""

import numpy as np
from numpy.typing import ArrayLike

from arraycal.arrays import ComplexArray
from arraycal.codes.plan import Plan
from arraycal.errors import InputError


def zero_force(plan: Plan, peaks: ArrayLike) -> ComplexArray:
    """Remove what the elements leak into each other's peaks, in O(V).

    `w = (b - a) p + a sum(p)`, with `a = L / ((L + 1)(L - V + 1))` and `b = (L - V + 2) a`.

    Args:
        plan: The plan that the elements sent.
        peaks: Complex, with the V elements along its last axis. Other axes are trials.

    Returns:
        The elements' complex gains, in the shape and the units of `peaks`.

    Raises:
        InputError: The peaks are not finite, or do not fit the plan.
    """
    values = np.atleast_1d(np.asarray(peaks, dtype=np.complex128))
    if values.shape[-1] != plan.elements:
        raise InputError(
            f"there are {values.shape[-1]} peaks but the plan has {plan.elements} elements: "
            "use the plan that the peaks were captured with"
        )
    with np.errstate(invalid="ignore", over="ignore"):
        total = values.sum(axis=-1, keepdims=True)
    if not np.isfinite(total).all():
        bad = np.argwhere(~np.isfinite(values))
        which = f"the peak of element {bad[0][-1] + 1}" if len(bad) else "the sum of the peaks"
        raise InputError(f"{which} is NaN or infinite: capture or export the peaks again")
    own, shared = plan.family.gram_inverse(plan.elements)
    gains = values * own
    gains += shared * total
    return gains
