"""Exact conditions C x = d on the global parameters."""

from dataclasses import dataclass

import numpy as np

from .._core import factors, triangle
from .._errors import NotPositiveDefiniteError
from .._inputs.arrays import DOUBLE, Array, zero_triangle, zeros
from .._inputs.labels import Indices

_AGREEMENT, _ROUNDING = 2.0**-40, 2.0**-46


def factor_of(rows: Array) -> factors.Factor:
    """That of the products of these rows with each other."""
    factor = factors.Factor(zero_triangle(len(rows), DOUBLE))
    factor.modify(rows.T, None, False, "auto")
    return factor


def _largest(A: Array, axis: int) -> Array:
    sizes = np.abs(A).max(axis, initial=0, keepdims=True)
    return np.where(sizes > 0, sizes, 1)


def _first_contradiction(C: Array, d: Array, free: Indices, implied: Indices) -> int | None:
    """Each implied row is a combination of the free ones, and its d must be the same of theirs."""
    expected = terms = np.zeros(len(implied))
    if k := len(free):
        R = triangle.unpack(factor_of(C[np.r_[free, implied]]).packed, "row")
        t = triangle.solve(triangle.pack(R[:k, :k], "row", "C"), d[free], True, "row", None)
        expected, sizes = triangle.product(t[None], R[:k, k:])[0], np.abs(R[:k, k:])
        terms = triangle.product(np.abs(t[None]), sizes)[0]
        terms += _ROUNDING / _AGREEMENT * np.abs(t).max() * sizes.sum(axis=0)
    wrong = ~(np.abs(expected - d[implied]) <= _AGREEMENT * (terms + np.abs(d[implied])))
    return int(implied[wrong.argmax()]) if wrong.any() else None


@dataclass(frozen=True, eq=False, repr=False)
class Conditions:
    """The rows [C d], where C multiplies the global parameters `columns`."""

    rows: Array
    columns: Indices

    def __len__(self) -> int:
        return len(self.rows)

    def over(self, columns: Indices) -> Array:
        """The rows over those increasing columns, which include its own."""
        rows = zeros((len(self), len(columns) + 1), DOUBLE, "the exact constraints")
        rows[:, np.r_[np.searchsorted(columns, self.columns), -1]] = self.rows
        return rows

    def joined(self, other: "Conditions") -> "Conditions":
        """Those of both, less any that the earlier ones imply."""
        if not len(other):
            return self
        columns = np.union1d(self.columns, other.columns)
        rows = np.concatenate([self.over(columns), other.over(columns)])
        scaled = rows / _largest(rows[:, :-1], 1)
        C = scaled[:, :-1] / _largest(scaled[:, :-1], 0)
        implied = np.array(factor_of(C).undetermined(), np.int64)
        free = np.delete(np.arange(len(rows)), implied)
        k = _first_contradiction(C, scaled[:, -1], free, implied) if len(implied) else None
        if k is not None:
            raise NotPositiveDefiniteError(
                f"the exact constraint with y = {rows[k, -1]} contradicts the other constraints, "
                "or what the prior fixes; leave it out, or give it a finite weight"
            )
        return Conditions(rows[free], columns)


NO_CONDITIONS = Conditions(np.zeros((0, 1)), np.zeros(0, np.int64))
