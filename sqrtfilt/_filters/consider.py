"""A reduced estimate, and how it depends on the parameters that it leaves out."""

from typing import Any

import numpy as np

from .._caching import cached_property
from .._core import filters, triangle
from .._errors import overflow, undetermined
from .._factors.packing import column_pivots
from .._factors.parameters import others
from .._inputs.arrays import DOUBLE, Array, narrowed, read_only
from .._inputs.labels import Indices
from .._inputs.selection import select
from .._storage.result import Result
from .conversion import covariance_root, information_root
from .parameters import held, names_of, read_values
from .prior import covariance_factor, read_covariance


def _sensitivity(reduced: filters.Filter, whole: filters.Filter, form: str) -> Array:
    """−R₁₁⁻¹R₁₂ or S₁₂S₂₂⁻¹, where the first block is that of the reduced filter."""
    m, n = reduced.n, whole.n
    if whole.tracked is not None:
        return narrowed(whole.tracked.sensitivity(m), whole.packed.dtype, "the sensitivity")
    if form == "sri":
        rows = np.arange(m)[:, None]
        coupling = whole.packed[rows * n - rows * (rows - 1) // 2 + np.arange(m, n)]
        return 0 - triangle.solve(information_root(reduced), coupling, False, "column", None)
    root, pivots = covariance_root(whole, form), column_pivots(n)[m:]
    # A zero pivot has a zero column here, so that parameter gets no sensitivity of its own.
    root[pivots[root[pivots] == 0]] = 1
    starts, inner = pivots - np.arange(m, n), np.tril_indices(n - m)
    corner, coupling = root[starts[inner[0]] + m + inner[1]], root[starts[:, None] + np.arange(m)]
    return triangle.solve(corner, coupling, True, "column", None).T


class Consideration(Result):
    """The result of a filter's `consider`. Later changes to the filter do not reach it.

    It is over the m other parameters, in their order. The k considered ones are in the order asked.

    Attributes
    ----------
    x : (m,) ndarray
        The estimate, with the considered parameters held at their values.
    P : (m, m) ndarray
        Its formal covariance, which takes those values as exact. It is formed when first read, as
        are the two below.
    sensitivity : (m, k) ndarray
        The change in `x` for a unit change in each value.
    P_consider : (m, m) ndarray
        `P`, plus what the stated uncertainty of the values adds to it through `sensitivity`.
    """

    __module__ = "sqrtfilt"
    _ATTRIBUTES = ("x", "P", "sensitivity", "P_consider")

    def __init__(self) -> None:
        raise TypeError("this result comes from a filter's `consider`")

    @classmethod
    def _of(cls, *arguments: Any) -> "Consideration":
        new = cls.__new__(cls)
        new._hold(*arguments)
        return new

    def _hold(
        self, core: filters.Filter, form: str, which: object, P: object, values: object
    ) -> None:
        chosen = select(which, core.n, core.names)
        array = read_values(values, chosen, core.names, core.packed.dtype)
        covariance = read_covariance(P, len(chosen), names_of(chosen, core.names), None, False)
        self._spread = covariance_factor(covariance, False, DOUBLE) if len(chosen) else np.zeros(0)
        self._reduced, self._whole = held(core, chosen, array)
        self._form, self._columns = form, np.argsort(np.argsort(chosen))
        if form == "sri":
            self._require_determined(others(chosen, core.n))
        self.x = self._reduced.estimate()

    def _require_determined(self, kept: Indices) -> None:
        if lacking := self._reduced.undetermined():
            raise undetermined([p if isinstance(p, str) else int(kept[p]) for p in lacking])

    @cached_property
    def P(self) -> Array:
        return read_only(self._reduced.covariance(np.arange(len(self.x), dtype=np.int64)))

    @cached_property
    def sensitivity(self) -> Array:
        return read_only(_sensitivity(self._reduced, self._whole, self._form)[:, self._columns])

    @cached_property
    def P_consider(self) -> Array:
        effect = triangle.product(self.sensitivity, triangle.unpack(self._spread, "column"))
        with np.errstate(all="ignore"):
            total = (self.P + triangle.product(effect, effect.T)).astype(self.x.dtype, copy=False)
        if not np.isfinite(total).all():
            raise overflow("the consider covariance", total.itemsize)
        return read_only(total)

    def __repr__(self) -> str:
        count = len(self._columns) if hasattr(self, "_columns") else self.sensitivity.shape[1]
        return f"<Consideration: {len(self.x)} estimated, {count} considered>"
