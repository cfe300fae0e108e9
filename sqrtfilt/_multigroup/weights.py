"""Weights that are inverse covariances of blocks of consecutive rows."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core import multigroup
from .._errors import NotPositiveDefiniteError, asymmetric_matrix, indefinite_matrix
from .._inputs.arrays import DOUBLE, Array, require_finite, zeros
from .._inputs.covariances import semidefinite, without_negative_variances
from .._inputs.labels import Indices
from .._inputs.observations import symmetry_tolerance


def _require_regular(stack: Array, roots: Array, missing: NDArray[np.bool_], many: bool) -> None:
    """What a singular weight cancels would be left as rounding errors, and those would be fitted.
    A row and column of zeros is only a missing observation."""
    own, pivots = stack.diagonal(0, 1, 2), roots.diagonal(0, 1, 2)
    least = 8 * symmetry_tolerance(stack) * np.sqrt(stack.shape[1]) * np.sqrt(own)
    if (lost := (pivots < least) & ~missing.reshape(own.shape)).any():
        raise NotPositiveDefiniteError(
            f"weights{f'[{lost.any(axis=1).argmax()}]' * many} is singular, so it is no inverse "
            "covariance; to remove an offset from the rows, make it a parameter"
        )


def block_roots(weights: Array, missing: NDArray[np.bool_]) -> Array:
    """For each block, a U whose UᵀU is the weight of the observations that are not missing."""
    stack = weights if weights.ndim == 3 else weights[None]
    count, b, other = stack.shape
    if b != other or count * b != len(missing):
        raise ValueError(
            f"weights must be one value, one for each of the {len(missing)} rows, a square matrix "
            f"over them all, or blocks (count, b, b) that cover them, not of shape {weights.shape}"
        )
    require_finite(weights, "weights")
    stack = without_negative_variances(stack, "weights")
    for mends in (False, True):
        stack = semidefinite(stack) if mends else stack
        given = np.ascontiguousarray(stack, DOUBLE)
        roots, flaw = multigroup.whiten(given, missing, symmetry_tolerance(stack), True)
        if flaw is None:
            _require_regular(stack, roots, missing, weights.ndim == 3)
            return roots
    place = "weights" + f"[{flaw[0]}]" * (weights.ndim == 3)
    raise (indefinite_matrix if flaw[1] else asymmetric_matrix)(place)


def require_shared(numbers: Indices | None, b: int, argument: str) -> None:
    if numbers is not None and (straddles := numbers != numbers[:: b or 1].repeat(b)).any():
        row = int(straddles.argmax())
        raise ValueError(
            f"block {row // b} of weights straddles two values of {argument}, in the rows "
            f"{row - row % b} and {row}; correlated rows must share their group and segment"
        )


def _by_rows(rows: Any) -> tuple[Array, Indices]:
    """A sparse global block as entries and columns of one width, with zeros to fill them."""
    counts = np.diff(rows.row_starts)
    values = zeros((len(counts), int(counts.max(initial=0))), DOUBLE, "A_global, row by row,")
    columns, filled = np.zeros(values.shape, np.int64), np.arange(values.shape[1]) < counts[:, None]
    values[filled], columns[filled] = rows.global_block[:, 0], rows.columns
    return values, columns


def _on_common_columns(values: Array, columns: Indices, b: int) -> tuple[Array, Indices]:
    """The same rows, where those of a block have the same columns."""
    (count, c), touched = values.shape, np.unique(columns)
    blocks = columns.reshape(count // b, b, c)
    if (blocks == blocks[:, :1]).all():
        return values, columns
    wide = zeros((count, min(b * c, len(touched))), DOUBLE, "A_global, on its blocks' columns,")
    row = np.arange(count)[:, None]
    if len(touched) <= b * c:
        np.add.at(wide, (row, np.searchsorted(touched, columns)), values)
        return wide, touched
    wide[row, row % b * c + np.arange(c)] = values
    return wide, blocks.reshape(-1, b * c).repeat(b, axis=0)


def whitened(rows: Any) -> Any:
    """Rows with independent errors, in place of those that have `roots`."""
    rows.fill_gaps()
    rows.require_finite()
    roots, shared, columns = rows.roots, rows.global_block, rows.columns
    count, b = roots.shape[:2]

    def mixed(block: Array | None) -> Array | None:
        if block is None:
            return None
        with np.errstate(all="ignore"):
            product: Array = roots @ block.reshape(count, b, block.shape[1])
        return product.reshape(block.shape)

    if rows.row_starts is not None:
        shared, columns = _by_rows(rows)
    if columns.ndim == 2 and count:
        shared, columns = _on_common_columns(shared, columns, b)
    y = mixed(rows.y[:, None])
    assert y is not None
    return dataclasses.replace(
        rows,
        y=y[:, 0],
        scale=roots.any(axis=2).ravel().astype(DOUBLE),
        global_block=mixed(shared),
        columns=columns,
        row_starts=None,
        local_block=mixed(rows.local_block),
        segment_block=mixed(rows.segment_block),
        next_block=mixed(rows.next_block),
        roots=None,
    )
