"""A multigroup problem in one call."""

import contextlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._inputs.arrays import Integer, as_real
from .._inputs.indices import as_indices, as_whole
from .._inputs.labels import as_names
from .._inputs.limits import MOST_PARAMETERS
from .._inputs.tables import arrow_names, is_arrow_table
from .elimination import Doubt
from .fit import MultigroupFit
from .names import global_names
from .problem import Method, Multigroup, OnSingular, require_on_singular


def _global_count(A_global: Any, columns: ArrayLike | None) -> int:
    if A_global is None:
        return 0
    if columns is not None:
        chosen = as_whole(columns, "columns")
        if (last := int(chosen.max(initial=0))) >= MOST_PARAMETERS:
            as_indices(chosen, "columns", MOST_PARAMETERS, "global parameters at most")
        return last + 1 if chosen.size else 0
    if is_arrow_table(A_global):
        return len(arrow_names(A_global))
    shape = A_global.shape if hasattr(A_global, "shape") else as_real(A_global, "A_global").shape
    return int(shape[1]) if len(shape) == 2 else 1


def multigroup_lstsq(
    y: ArrayLike,
    *,
    n_global: Integer | None = None,
    names: Iterable[str] | None = None,
    global_variance: ArrayLike = np.inf,
    method: Method = "cholesky",
    on_singular: OnSingular = "raise",
    A_global: Any = None,
    columns: ArrayLike | None = None,
    A_local: ArrayLike | None = None,
    group: Any = None,
    A_segment: ArrayLike | None = None,
    A_next: ArrayLike | None = None,
    segment: ArrayLike | None = None,
    n_segments: Integer | None = None,
    weights: ArrayLike | None = None,
    local_variance: ArrayLike = np.inf,
    segment_variance: ArrayLike = np.inf,
    step_variance: ArrayLike = np.inf,
) -> MultigroupFit:
    """Make a `Multigroup`, add these rows, and solve it. The keywords are those of the three calls.

    By default `n_global` is the width of `A_global`, or one more than the largest of `columns`.
    Names in `columns` are taken in the order in which they first come.

    Examples
    --------
    >>> fit = sf.multigroup_lstsq(
    ...     [1, 3, 10, 12], A_global=[0, 1, 0, 1], A_local=[1, 1, 1, 1], group=[7, 7, 9, 9]
    ... )
    >>> fit.groups, fit.x.round(9)
    ((7, 9), array([ 2.,  1., 10.]))
    """
    require_on_singular(on_singular)
    names = as_names(names, None)
    if names is None and columns is not None:
        names = global_names(None, columns, {}, None)[1]
    n = _global_count(A_global, columns) if n_global is None and names is None else n_global

    def fit(hasty: bool) -> MultigroupFit:
        problem = Multigroup(n, names=names, global_variance=global_variance, method=method)
        problem._on_singular, problem._hasty = on_singular, hasty
        problem.add(
            y,
            A_global=A_global,
            columns=columns,
            A_local=A_local,
            group=group,
            A_segment=A_segment,
            A_next=A_next,
            segment=segment,
            n_segments=n_segments,
            weights=weights,
            local_variance=local_variance,
            segment_variance=segment_variance,
            step_variance=step_variance,
        )
        return problem.solve(on_singular)

    # The rows are still here if they are wanted, so the sketch of them can wait.
    if isinstance(method, str) and (method, on_singular) == ("cholesky", "raise"):
        with contextlib.suppress(Doubt):
            return fit(True)
    return fit(False)
