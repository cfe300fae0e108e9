"""Between square matrices and packed triangles."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .._core import triangle
from .._inputs.arrays import (
    Array,
    DType,
    as_real,
    as_square,
    choose_dtype,
    packed_order,
    require_finite,
)
from .._inputs.labels import Indices
from .._inputs.limits import require_memory, require_order

Layout = Literal["row", "column"]


def pack(a: ArrayLike, layout: Layout = "row") -> Array:
    """Pack the upper triangle of a square matrix into a vector.

    Parameters
    ----------
    a : (n, n) array_like
        What lies below the diagonal is not read.
    layout : {"row", "column"}
        Whether the triangle is stored row by row, or column by column as in LAPACK's upper
        packed form.

    Returns
    -------
    (n (n + 1) / 2,) ndarray
        float32 if `a` is, and otherwise float64.

    Examples
    --------
    >>> sf.pack([[1, 2, 3], [0, 4, 5], [0, 0, 6]], layout="column")
    array([1., 2., 4., 3., 5., 6.])
    """
    return triangle.pack(as_square(a, "a", choose_dtype(None, a)), layout, "a")


def unpack(packed: ArrayLike, layout: Layout = "row") -> Array:
    """Expand a packed triangle into an upper triangular matrix; the reverse of `pack`.

    Examples
    --------
    >>> sf.unpack([1, 2, 3])
    array([[1., 2.],
           [0., 3.]])
    """
    array = as_real(packed, "packed", choose_dtype(None, packed))
    packed_order(array.shape, "packed")
    return triangle.unpack(np.ascontiguousarray(array), layout)


def relayout(packed: Array, *, source: Layout, to: Layout) -> None:
    """Change the layout of a packed triangle in place, with no scratch.

    Examples
    --------
    >>> packed = np.array([1.0, 2, 3, 4, 5, 6])
    >>> sf.relayout(packed, source="row", to="column")
    >>> packed
    array([1., 2., 4., 3., 5., 6.])
    """
    triangle.relayout(packed, source, to)


def packed_copy(packed: object, argument: str, dtype: DType, extra: int = 0) -> Array:
    """A new packed triangle, which has `extra` columns besides those of the parameters."""
    array = as_real(packed, argument, dtype)
    order = packed_order(array.shape, argument)
    require_order(order - extra, least=1)
    require_memory(array.nbytes, f"a packed triangle of order {order:,}")
    require_finite(array, argument)
    return array.copy()


def row_packed_copy(
    packed: object, argument: str, layout: Layout, dtype: DType, extra: int
) -> Array:
    array = packed_copy(packed, argument, dtype, extra)
    triangle.relayout(array, layout, "row", "layout")
    return array


def row_pivots(order: int) -> Indices:
    """Where the diagonal is in a row-packed triangle."""
    i = np.arange(order, dtype=np.int64)
    return i * order - i * (i - 1) // 2


def column_pivots(n: int) -> Indices:
    """Where the diagonal is in a column-packed triangle."""
    j = np.arange(n, dtype=np.int64)
    return j * (j + 3) // 2
