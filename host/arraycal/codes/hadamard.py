"""Correlation with every code of a plan, and its adjoint, by the fast Hadamard transform.

Both take O(L log L) additions along the last axis, and are exact for integers.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from arraycal.arrays import IntArray
from arraycal.codes.plan import Plan


def hadamard_transform(values: ArrayLike) -> NDArray[Any]:
    """`out[j] = sum_k (-1)^popcount(j & k) values[k]` along the last axis, of length 2^n."""
    given = np.asarray(values)
    source = given.astype(np.result_type(given, np.int64))
    target = np.empty_like(source)
    half = source.shape[-1] // 2
    # The constant-geometry form: every pass is the same two array operations.
    for _ in range(half.bit_length()):
        np.add(source[..., 0::2], source[..., 1::2], out=target[..., :half])
        np.subtract(source[..., 0::2], source[..., 1::2], out=target[..., half:])
        source, target = target, source
    return source


def correlate_all(plan: Plan, period: ArrayLike) -> NDArray[Any]:
    """Correlate `period` (..., L) with all L codes: `out[q] = sum_k m[(k - q) mod L] period[k]`."""
    chip_addresses, lag_addresses = plan.family.transform_addresses()
    return _transform_between(plan, period, chip_addresses, lag_addresses)


def superpose(plan: Plan, gains: ArrayLike) -> NDArray[Any]:
    """One period (..., L) of the sum of the elements' codes, each times its gain (..., V)."""
    chip_addresses, lag_addresses = plan.family.transform_addresses()
    return _transform_between(plan, gains, lag_addresses[list(plan.offsets)], chip_addresses)


def _transform_between(
    plan: Plan, values: ArrayLike, entries: IntArray, exits: IntArray
) -> NDArray[Any]:
    given = np.asarray(values)
    spread = np.zeros((*given.shape[:-1], 2**plan.order), dtype=given.dtype)
    spread[..., entries] = given
    return hadamard_transform(spread)[..., exits]
