"""Observations whose rows are given by their entries."""

from typing import Any

import numpy as np

from .._core import filters, structure
from .._inputs.arrays import Array, as_array, as_real, zeros
from .._inputs.indices import as_indices
from .._inputs.labels import Indices, column_labels, row_labels, row_order
from .._inputs.limits import SURELY_FITS
from .._inputs.selection import locate


def _places(columns: Any, core: filters.Filter) -> Indices:
    """Unlike those of `which`, they may be repeated."""
    if isinstance(columns, slice):
        return np.arange(core.n, dtype=np.int64)[columns]
    array = np.asarray(columns) if row_labels(columns) is not None else as_array(columns, "columns")
    if array.dtype.kind in "US" and not isinstance(columns, np.ndarray):
        array = np.array(columns, object)  # indices among the names must stay numbers
    if array.dtype.kind not in "UO":
        return np.atleast_1d(as_indices(columns, "columns", core.n, "parameters"))
    places = locate(array.ravel().tolist(), "columns", core.n, core.names)
    return np.array(places, np.int64).reshape(array.shape or 1)


def dense_rows(H: Any, columns: Any, core: filters.Filter) -> Any:
    """H with a column for every parameter. A table keeps the labels of its rows."""
    n, dtype = core.n, core.packed.dtype
    if type(H) is np.ndarray and H.size * n < SURELY_FITS:
        dense = structure.scattered(H, columns, n, dtype.itemsize == 4)
        if dense is not None:
            return dense
    if hasattr(H, "tocoo"):
        return _from_sparse(H, None if columns is None else _places(columns, core), core)
    places, values = _places(columns, core), np.atleast_1d(as_real(H, "H", dtype))
    if values.ndim > 2 or places.shape not in (values.shape, values.shape[-1:]):
        expected = " or ".join(map(str, dict.fromkeys([values.shape[-1:], values.shape])))
        raise ValueError(f"columns must have shape {expected} to fit H, not {places.shape}")
    own = [] if core.names is None or column_labels(H) is None else list(column_labels(H))
    named = own and set(own) <= set(core.names or ())
    if named and (places != locate(own, "H", n, core.names)).any():
        raise ValueError("the labels of H name other parameters than `columns` does; give only one")
    labels = row_labels(H) if values.ndim == 2 else None
    if (
        places.ndim == 2
        and (order := row_order(row_labels(columns), labels, "columns")) is not None
    ):
        places = places[order]
    dense = zeros((*values.shape[:-1], n), dtype, "H, with a column for every parameter,")
    with np.errstate(all="ignore"):
        np.add.at(dense, (*np.indices(values.shape, sparse=True)[:-1], places), values)
    return dense if labels is None else type(H)(dense, index=labels, columns=core.names)


def observe_sparse(
    core: filters.Filter, H: Any, y: Any, R: Any, predicted: Any, columns: Any, downdate: bool
) -> float:
    names = core.names
    dense = dense_rows(H, columns, core)
    return core.observe(dense, y, R, predicted, downdate, type(dense) is np.ndarray, names)


def _from_sparse(H: Any, places: Indices | None, core: filters.Filter) -> Array:
    width, dtype = H.shape[-1], core.packed.dtype
    if places is None and width != core.n:
        raise ValueError(
            f"H has {width} columns for {core.n} parameters; give `columns` to say which they are"
        )
    if places is not None and places.shape != (width,):
        raise ValueError(f"columns must have shape ({width},) to fit H, not {places.shape}")
    entries = (H.reshape(1, -1) if len(H.shape) == 1 else H).tocoo()
    dense = zeros((entries.shape[0], core.n), dtype, "H, with a column for every parameter,")
    where = entries.row, entries.col if places is None else places[entries.col]
    with np.errstate(all="ignore"):
        np.add.at(dense, where, as_real(entries.data, "H", dtype))
    return dense[0] if len(H.shape) == 1 else dense
