"""Updating a stack of dense factors."""

from typing import Any

import numpy as np

from .._core import bank, update
from .._errors import naming_member
from .._inputs.arrays import DOUBLE, SINGLE, Array, as_real, choose_dtype, refuse_in_place, zeros
from .._inputs.limits import require_order


def _has_whole_members(R: Array) -> bool:
    """Whether each is contiguous, and they lie apart."""
    return len(R) == 0 or (R[0].flags.forc and (len(R) == 1 or R.strides[0] >= R[0].nbytes))


def _rows_for(rows: object, R: Array) -> Array:
    (count, n), array = R.shape[:2], as_real(rows, "rows", R.dtype)
    if array.ndim not in (2, 3) or (len(array), array.shape[-1]) != (count, n):
        raise ValueError(
            f"for a stack of factors, rows must have shape ({count}, {n}) or ({count}, k, {n}), "
            f"not {array.shape}"
        )
    array = array.copy() if np.may_share_memory(array, R) else np.ascontiguousarray(array)
    return array if array.ndim == 3 else array[:, None]


def changed_stack(R: Any, rows: object, lower: bool, downdate: bool, overwrite: bool) -> Array:
    """The members that the lanes leave alone are changed first, in copies, since they may fail."""
    stack = as_real(R, "R", choose_dtype(None, R))
    plain = isinstance(R, np.ndarray) and not hasattr(R, "mask") and R.dtype in (SINGLE, DOUBLE)
    if overwrite and not (plain and R.flags.behaved):
        raise refuse_in_place(R, "R", "writeable")
    if stack.ndim != 3 or stack.shape[1] != stack.shape[2]:
        raise ValueError(f"R must have shape (n, n) or (B, n, n), not {stack.shape}")
    require_order(stack.shape[1])
    given, in_place = _rows_for(rows, stack), overwrite and _has_whole_members(stack)
    source = stack if _has_whole_members(stack) else stack.copy()
    out = source if overwrite else zeros(stack.shape, stack.dtype, "the new stack")
    if not overwrite and len(source) and not source[0].flags.c_contiguous:
        out = out.swapaxes(1, 2)
    left = bank.change_stack(source, None if in_place else out, given, lower, downdate)
    results = source[left]
    for member, factor in zip(left.tolist(), results, strict=True):
        with naming_member(member):
            own = given[member, 0] if given.shape[1] == 1 else given[member]
            factor[:] = update.cholupdate(factor, own, lower, downdate, overwrite)
    if in_place:
        bank.change_in_place(source, given, lower, downdate, left, results)
        return R  # type: ignore[no-any-return]
    out[left] = results
    if overwrite:
        stack[:] = out
    return R if overwrite else out
