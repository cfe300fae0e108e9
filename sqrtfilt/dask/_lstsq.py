"""Least squares over a chunked array, by a tree of merges."""

from collections.abc import Iterable
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import delayed
from numpy.typing import DTypeLike

from .._filters.forms import SRIFilter
from .._inputs.arrays import DOUBLE, DType, as_real, choose_dtype
from .._inputs.labels import as_names, by_row, row_labels
from .._inputs.limits import require_order
from .._inputs.tables import as_flat

_BRANCHES = 8


def _fit_chunk(first: int, dtype: DType, names: Any, A: Any, y: Any, R: Any) -> SRIFilter:
    fit = SRIFilter.empty(A.shape[1], names, dtype)
    try:
        fit.update(A, y, R)
    except (ValueError, TypeError) as error:
        where = f"in the chunk from row {first:,}" if first >= 0 else f"in chunk {~first}"
        raise type(error)(f"{where}, where H is A: {error}") from None
    return fit


def _merge(first: SRIFilter, *others: SRIFilter) -> SRIFilter:
    merged = first.copy()  # a task may run again, so its input must stay as it is
    for other in others:
        merged.merge(other)
    return merged


def _chunked_like(A: Any, value: Any, argument: str) -> list[Any]:
    """A vector or a scalar, for each chunk of A."""
    if hasattr(value, "to_dask_array"):
        raise TypeError(f"{argument} must be an array; call its to_dask_array(lengths=True)")
    if not isinstance(value, da.Array):
        value = as_real(value, argument, streamed=True)
    value = as_flat(value)
    if value.ndim == 0 and argument == "R":
        return [value] * A.numblocks[0]
    if value.ndim != 1:
        raise ValueError(f"{argument} must be a vector, but has shape {value.shape}")
    if np.isnan(A.shape[0]) or np.isnan(value.shape[0]):
        if getattr(value, "numblocks", None) != A.numblocks[:1]:
            raise ValueError(f"{argument} must have the chunks of A, or call compute_chunk_sizes")
        return list(value.to_delayed())
    if len(value) != len(A):
        raise ValueError(f"{argument} has {len(value):,} rows, but A has {len(A):,}")
    return list(da.asarray(value).rechunk(A.chunks[:1]).to_delayed())


def lstsq(
    A: Any,
    y: Any,
    R: Any = 1.0,
    *,
    names: Iterable[str] | None = None,
    dtype: DTypeLike | None = None,
) -> SRIFilter:
    """Fit y = A x + v over a Dask array, on the current scheduler.

    Each chunk of rows becomes a triangle where it lies, and a tree of merges joins them.

    Parameters
    ----------
    A : (rows, n) dask.array.Array
    y : (rows,) dask.array.Array or array_like
        NaN is a missing observation.
    R : float, or (rows,) dask.array.Array or array_like
        The variances of v.
    names : sequence of str, optional
    dtype : {float64, float32}, optional
        By default float64, unless `A` and `y` are float32.

    Returns
    -------
    SRIFilter
        The fit to all the rows, with no prior.
    """
    if not isinstance(A, da.Array):
        hint = "; call its to_dask_array(lengths=True)" * hasattr(A, "to_dask_array")
        raise TypeError(f"A must be a Dask array, not {type(A).__name__}{hint}")
    if A.ndim != 2 or np.isnan(A.shape[1]):
        raise ValueError(f"A must have shape (rows, n), not {A.shape}")
    require_order(A.shape[1], least=1)
    kind, checked = choose_dtype(dtype, A, y, R), as_names(names, A.shape[1])
    if (index := row_labels(y)) is not None and not hasattr(y, "to_dask_array"):
        R = by_row(as_flat(R), "R", index, DOUBLE) if row_labels(R) is not None else R
    whole: Any = A if A.numblocks[1] == 1 else A.rechunk({1: -1})
    firsts = np.cumsum([0, *whole.chunks[0][:-1]])
    chunks = whole.to_delayed()[:, 0], _chunked_like(whole, y, "y"), _chunked_like(whole, R, "R")
    fits = [
        delayed(_fit_chunk)(~k if np.isnan(firsts[k]) else int(firsts[k]), kind, checked, *chunk)
        for k, chunk in enumerate(zip(*chunks, strict=True))
    ]
    while len(fits) > 1:
        fits = [delayed(_merge)(*fits[k : k + _BRANCHES]) for k in range(0, len(fits), _BRANCHES)]
    fit: SRIFilter = fits[0].compute()
    return fit
