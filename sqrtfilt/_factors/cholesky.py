"""A Cholesky factor that rows can join and leave."""

from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._core import factors, triangle, update
from .._inputs.arrays import (
    Array,
    DType,
    Integer,
    as_count,
    as_square,
    choose_dtype,
    read_only,
    zero_triangle,
)
from .._inputs.labels import row_labels, symmetric_by_label
from .._inputs.limits import require_order
from .._inputs.observations import symmetry_tolerance
from .._inputs.selection import Order, Which
from .._storage.checks import checked_factor
from .._storage.stored import Stored
from .packing import Layout, row_packed_copy
from .parameters import with_column, without
from .stack import changed_stack

_UpdateMethod = Literal["auto", "givens", "householder", "agee-turner", "cholesky"]
_DowndateMethod = Literal[
    "auto", "hyperbolic", "orthogonal", "householder", "agee-turner", "cholesky"
]
_Self = TypeVar("_Self", bound="Cholesky")


class Cholesky(Stored):
    """The upper triangular R with RᵀR = A, kept up to date as A changes.

    Parameters
    ----------
    A : (n, n) array_like
        Symmetric and positive definite.
    dtype : {float64, float32}, optional
        By default float32 if `A` is, and otherwise float64. Later input is converted to it.

    Raises
    ------
    NotPositiveDefiniteError
        If `A` is indefinite or singular. To build up a singular A from rows, start from `zeros`.

    Examples
    --------
    >>> c = sf.Cholesky([[9, 0], [0, 1]])
    >>> c.update([4, 0])
    >>> c.R
    array([[5., 0.],
           [0., 1.]])
    >>> c.solve([50, 3])
    array([2., 3.])
    """

    __module__ = "sqrtfilt"
    __slots__ = ("_factor",)

    def __init__(self, A: ArrayLike, dtype: DTypeLike | None = None) -> None:
        if dtype is None and triangle.is_plain_square(A):
            matrix, tolerance = A, symmetry_tolerance(A)
        else:
            chosen = choose_dtype(dtype, A)
            matrix = as_square(
                A if row_labels(A) is None else symmetric_by_label(A, "A", chosen), "A", chosen
            )
            tolerance = max(symmetry_tolerance(A), symmetry_tolerance(matrix))
        require_order(len(matrix), least=1)
        self._factor = factors.Factor(triangle.factor_symmetric(matrix, tolerance, "A"))

    @classmethod
    def _owning(cls: type[_Self], packed: Array) -> _Self:
        new = cls.__new__(cls)
        new._factor = factors.Factor(packed)
        return new

    @classmethod
    def from_factor(
        cls: type[_Self], R: ArrayLike, lower: bool = False, dtype: DTypeLike | None = None
    ) -> _Self:
        """Copy a dense factor: R with A = RᵀR, or with ``lower=True``, L with A = L Lᵀ.

        Only the named triangle is read. Its diagonal may be negative, as after a QR factorisation.
        """
        matrix = as_square(R, "R", choose_dtype(dtype, R))
        require_order(len(matrix), least=1)
        return cls._owning(triangle.pack(matrix, "row", "R", lower, True))

    @classmethod
    def from_packed(
        cls: type[_Self], p: ArrayLike, layout: Layout = "row", dtype: DTypeLike | None = None
    ) -> _Self:
        """Copy a packed R."""
        return cls._owning(row_packed_copy(p, "p", layout, choose_dtype(dtype, p), extra=0))

    @classmethod
    def zeros(cls: type[_Self], n: Integer, dtype: DTypeLike | None = None) -> _Self:
        """The factor of the n × n zero matrix."""
        order = as_count(n, "n")
        require_order(order, least=1)
        return cls._owning(zero_triangle(order, choose_dtype(dtype)))

    def update(
        self, rows: ArrayLike, weights: ArrayLike | None = None, method: _UpdateMethod = "auto"
    ) -> None:
        """Add rowsᵀ diag(weights) rows to A, in O(n²) a row.

        Parameters
        ----------
        rows : (n,) or (k, n) array_like
        weights : float or (k,) array_like, optional
            Inverse variances; none may be negative.
        method : {"auto", "givens", "householder", "agee-turner", "cholesky"}
        """
        self._factor.modify(rows, weights, False, method)

    def downdate(
        self, rows: ArrayLike, weights: ArrayLike | None = None, method: _DowndateMethod = "auto"
    ) -> None:
        """Subtract rowsᵀ diag(weights) rows from A, in O(n²) a row.

        The arguments are those of `update`, but `method` is one of ``"auto"``, ``"hyperbolic"``,
        ``"orthogonal"``, ``"householder"``, ``"agee-turner"`` and ``"cholesky"``.

        Raises
        ------
        NotPositiveDefiniteError
            If A would become indefinite, or would lose rank. Nothing is changed.

        Warns
        -----
        AccuracyWarning
            If this downdate, with those before it, loses more than half the digits.
        """
        self._factor.modify(rows, weights, True, method)

    def insert(self, index: Integer, column: ArrayLike) -> None:
        """Give A a new row and column at `index`, in O(n²).

        Parameters
        ----------
        index : int
            From 0 to n.
        column : (n + 1,) array_like
            That column of the new A, so ``column[index]`` is on the diagonal. Zeros add a
            parameter on which there is no information yet.

        Raises
        ------
        NotPositiveDefiniteError
            If A would become indefinite. Nothing is changed.

        Warns
        -----
        AccuracyWarning
            If the column depends on the others, or so nearly that half the digits are lost. If it
            does so to within rounding, A is singular afterwards.

        Examples
        --------
        >>> c = sf.Cholesky([[13]])
        >>> c.insert(0, [4, 4])
        >>> c.R.round(9)
        array([[2., 2.],
               [0., 3.]])
        """
        old, changes = self._factor.present()
        factors.replace(old, changes, with_column(old, index, column), self, "_factor")

    def delete(self, which: Which) -> None:
        """Remove rows and columns of A, in O(n²) each. At least one must remain.

        `which` is an index, a sequence of indices, a slice or a boolean mask.
        """
        old, changes = self._factor.present()
        factors.replace(old, changes, without(old, which), self, "_factor")

    def permute(self, order: Order) -> None:
        """Make A into ``A[order][:, order]``, in place.

        Each pair of indices that changes order costs O(n), so moving one is at most O(n²).
        """
        factors.permute(self._factor, order)

    def solve(self, b: ArrayLike) -> Array:
        """Return A⁻¹b, for b of shape (n,) or (n, k).

        Raises
        ------
        RankDeficientError
            If A is singular to within rounding.
        """
        return self._factor.solve(b)

    def inverse(self) -> Array:
        """Return A⁻¹, which is exactly symmetric. It raises as `solve` does."""
        factor = self._factor  # another thread may replace it
        return factor.covariance(np.arange(factor.n, dtype=np.int64))

    @property
    def logdet(self) -> float:
        """log det A, or −inf if A is singular to within rounding."""
        return self._factor.logdet()

    @property
    def R(self) -> Array:
        """The factor as a dense matrix, with a non-negative diagonal."""
        factor, changes = self._factor.present()
        dense = triangle.unpack(factor.packed, "row")
        factor.require_unchanged(changes)
        return read_only(dense)

    @property
    def packed(self) -> Array:
        """A read-only view of the row-packed factor, good until the factor next changes."""
        return read_only(self._factor.packed.view())

    def __sizeof__(self) -> int:
        return object.__sizeof__(self) + self.packed.nbytes

    @property
    def n(self) -> int:
        """The order of A."""
        return self._factor.n

    @property
    def dtype(self) -> DType:
        """float32 or float64."""
        return self._factor.packed.dtype

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: n={self.n}, {self.dtype}>"

    def _fields(self) -> dict[str, Any]:
        return self._factor.state()

    def _restore(self, **fields: Any) -> None:
        self._factor = factors.Factor(**checked_factor(fields))


def cholupdate(
    R: ArrayLike,
    rows: ArrayLike,
    *,
    lower: bool = False,
    downdate: bool = False,
    overwrite: bool = False,
) -> Array:
    """Return the Cholesky factor of A ± rowsᵀ rows, given a dense factor of A.

    Parameters
    ----------
    R : (n, n) or (B, n, n) array_like
        Upper triangular with A = RᵀR, as from SciPy. Only that triangle is read, and its diagonal
        may be negative. With three axes it is a stack of factors.
    rows : (n,) or (k, n) array_like
        For a stack, (B, n) or (B, k, n).
    lower : bool
        Whether the factor is lower triangular with A = L Lᵀ, as from NumPy.
    downdate : bool
        Whether to subtract the rows.
    overwrite : bool
        Whether to work in `R`, which must then be a float32 or float64 array in C or Fortran
        order. Its other triangle is left alone.

    Returns
    -------
    ndarray
        The new factor, with a non-negative diagonal; `R` itself with ``overwrite=True``.

    Raises
    ------
    NotPositiveDefiniteError
        If a downdate would make A indefinite, or would lower its rank. `R` is unchanged.

    Examples
    --------
    >>> sf.cholupdate([[-5, 5], [0, -4]], [3, -3], downdate=True).round(12)
    array([[ 4., -4.],
           [ 0.,  4.]])
    """
    return update.cholupdate(R, rows, lower, downdate, overwrite, changed_stack)
