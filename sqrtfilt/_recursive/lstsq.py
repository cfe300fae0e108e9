"""Least squares over growing, sliding and forgetting windows."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._inputs.arrays import (
    Array,
    Real,
    as_flag,
    as_scalar,
    choose_dtype,
)
from .._inputs.labels import Indices, RowReader, by_row, column_labels, row_labels
from .._inputs.limits import require_order
from .._inputs.observations import checked_weights
from .._inputs.series import as_given, largest_entry
from .._inputs.tables import DataFrame
from .._multigroup.priors import prior_rows
from .._storage.series import SeriesResult
from .fitting import AHEAD, COUNTS, Regression, Results, require_room
from .groups import Groups
from .windows import Windows, read_windows

_FIELDS = ("x", "rank", "nobs", "chi2", "prediction", "recursive_residual", "std", "stderr")


class RecursiveFit(SeriesResult):
    """What `recursive_lstsq` returns. Row t of each array describes the fit to the window of row t.

    All but `rank` and `nobs` are NaN where there is no fit. With k responses, each has a last axis
    of k.
    """

    __module__ = "sqrtfilt"
    _responses: list[Any] | None

    @property
    def x(self) -> Array:
        """The estimates, (T, n)."""
        return self._arrays["x"]

    @property
    def rank(self) -> Indices:
        """The rank of the rows in each window."""
        return self._arrays["rank"]

    @property
    def nobs(self) -> Array:
        """The rows in each window that are not missing, each times its forgetting weight."""
        return self._arrays["nobs"]

    @property
    def chi2(self) -> Array:
        """The weighted sum of squared residuals, the prior's included."""
        return self._arrays["chi2"]

    @property
    def prediction(self) -> Array:
        """``A[t] @ x[t - 1]``, also where y[t] is missing."""
        return self._arrays["prediction"]

    @property
    def recursive_residual(self) -> Array:
        """``y - prediction`` over its standard deviation, which is the root of
        1 / weight + a P aᵀ / forgetting, with the P of row t − 1."""
        return self._arrays["recursive_residual"]

    def _on_request(self, name: str) -> Array:
        if name not in self._arrays:
            raise AttributeError(f"{name} was not computed; call recursive_lstsq with std=True")
        return self._arrays[name]

    @property
    def std(self) -> Array:
        """The standard deviations of `x`, with the weights taken as true. It needs ``std=True``."""
        return self._on_request("std")

    @property
    def stderr(self) -> Array:
        """`std` times the root of chi2 / (nobs − n); NaN unless nobs > n. It needs ``std=True``."""
        return self._on_request("stderr")

    def to_frame(self, field: str = "x") -> DataFrame:
        """Return one of the arrays as a pandas DataFrame, with the input's index and columns.

        With several responses, those are the columns; or the second level of them, under the
        parameters."""
        if self.x.ndim == 2:
            return self._frame(field, dict.fromkeys(_FIELDS, self._columns))
        import pandas as pd

        values, (_, n, k) = self._field(field, _FIELDS), self.x.shape
        columns = self._responses or range(k)
        if values.ndim == 3:
            columns = pd.MultiIndex.from_product([self._columns or range(n), columns])
        return pd.DataFrame(values.reshape(len(values), len(columns)), self._index, columns)

    def __repr__(self) -> str:
        many = f", {self.x.shape[-1]} responses" * (self.x.ndim == 3)
        return f"<RecursiveFit: {len(self.x)} rows, n={self.x.shape[1]}{many}, {self.x.dtype}>"

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | ({"responses": self._responses} if self._responses else {})

    def _restore(self, **fields: Any) -> None:
        self._responses = fields.pop("responses", None)
        super()._restore(**fields)


def _magnification(entry: float, weight: float) -> float:
    """A power of 2 that takes the largest weighted entry away from the ends of the range."""
    exponent = math.frexp(entry)[1] + math.frexp(weight)[1] // 2
    return 2.0 ** (min(-exponent, 500) if exponent < -100 else min(960 - exponent, 0))


def _within_groups(out: Results, groups: Groups, windows: Windows) -> None:
    """Blank what has come from another group, or from a window that is not yet full."""
    hidden = np.zeros_like(groups.leads) if windows.hidden is None else windows.hidden
    for name, array in out.items():
        if name not in COUNTS:
            array[groups.leads | np.roll(hidden, 1) if name in AHEAD else hidden] = np.nan
        out[name] = groups.unsorted(array)


def recursive_lstsq(
    A: ArrayLike,
    y: ArrayLike,
    *,
    window: int | ArrayLike | None = None,
    expanding: bool = False,
    forgetting: Real = 1.0,
    weights: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    prior_variance: ArrayLike = np.inf,
    std: bool = False,
    dtype: DTypeLike | None = None,
) -> RecursiveFit:
    """Fit y = A x to the rows up to each row in turn.

    No row is ever taken out of a factor, so each fit is as accurate as a QR factorisation of its
    own window, whatever came before it.

    Parameters
    ----------
    A : (T, n) or (T,) array_like
        No intercept is added.
    y : (T,) or (T, k) array_like
        A row with NaN in `A` or `y` is missing. It takes its place in the window, ages the others,
        and adds nothing. Each of k responses has its own fit, and its own gaps.
    window : int or (T,) array_like of int, optional
        The number of rows in a window, or the index in `A` of the first row in each. By default,
        windows start at row 0.
    expanding : bool
        Whether to fit the rows before the first window of that number is full.
    forgetting : float
        In the fit of row t, row i has its weight multiplied by ``forgetting ** (t - i)``.
    weights : float or (T,) array_like, optional
        Inverse variances. A row of weight zero is missing.
    groups : (T,) array_like, optional
        A label for each row, in any order. Windows, forgetting and predictions stay within a group.
    prior_variance : float, (n,) or (n, n) array_like
        A prior about zero, which is in every window and does not fade: ridge regression.
    std : bool
        Whether to find `std` and `stderr`.
    dtype : {float64, float32}, optional
        That of the results: by default float64, unless the arrays are float32.

    Returns
    -------
    RecursiveFit

    Examples
    --------
    >>> r = sf.recursive_lstsq([1, 1, 1, 1], [2, 1e15, 4, 6], window=2)
    >>> r.x[[0, 3], 0].round(12), r.rank
    (array([nan,  5.]), array([1, 1, 1, 1]))
    """
    kind = choose_dtype(dtype, A, y)
    expanding, std = as_flag(expanding, "expanding"), as_flag(std, "std")
    if not 0 < (factor := as_scalar(forgetting, "forgetting")) <= 1:
        raise ValueError(f"forgetting must be above 0 and at most 1, not {factor}")
    design, values = as_given(A, "A"), as_given(y, "y")
    if design.ndim not in (1, 2):
        raise ValueError(f"A must have shape (T, n) or (T,), not {design.shape}")
    if values.ndim not in (1, 2):
        raise ValueError(f"y must have shape (T,) or (T, k), not {values.shape}")
    names = column_labels(A) if design.ndim == 2 else None
    if design.ndim == 1 and getattr(A, "name", None) is not None:
        names = [A.name]  # type: ignore[union-attr]
    design = design[:, None] if design.ndim == 1 else design
    count, n = design.shape
    require_order(n, 1)

    reader = RowReader(count, "A")
    reader.arranged(design, A, "A")
    values = reader.arranged(values, y, "y")
    scales = as_given(1.0 if weights is None else weights, "weights")
    scales = reader.each(scales, weights, "weights") if scales.ndim else scales
    given, several = values, values.ndim == 2
    values = values if several else values[:, None]
    require_room(count, n, values.shape[1], kind, std)
    if not (scales.min(initial=0) >= 0 and (heaviest := float(scales.max(initial=0))) < math.inf):
        missing = np.isnan(values).all(axis=1) | np.isnan(design).any(axis=1)
        heaviest = float((scales := checked_weights(scales, missing)).max(initial=0))
    parts = None if groups is None else Groups(groups, reader)
    windows = read_windows(window, expanding, reader, parts)
    magnify = _magnification(max(largest_entry(design, "A"), largest_entry(given, "y")), heaviest)
    if row_labels(prior_variance) is not None:
        own = choose_dtype(None, prior_variance)
        prior_variance = by_row(prior_variance, "prior_variance", names, own)
    if len(prior := prior_rows(prior_variance, "prior_variance", n)):
        magnify = min(magnify, _magnification(largest_entry(prior, "prior_variance"), 1))
    if parts:
        design, values = parts.sorted(design), parts.sorted(values)
        scales = parts.sorted(scales) if scales.ndim else scales

    scales, rows = np.broadcast_to(scales, count), parts.order if parts else None
    problem = Regression(design, values, scales, windows, factor, magnify, prior, kind, std, rows)
    out = problem.fitted()
    if parts:
        _within_groups(out, parts, windows)
    for name, array in out.items():
        if not several:
            out[name] = array[..., 0]
        elif name in COUNTS:
            out[name] = np.broadcast_to(array, values.shape)
    fit: RecursiveFit = RecursiveFit._of(reader.leader, None if names is None else [*names], **out)
    responses = column_labels(y) if several else None
    fit._responses = None if responses is None else [*responses]
    return fit
