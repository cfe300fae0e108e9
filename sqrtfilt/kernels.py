"""Operations on packed triangles, for filter code that owns its arrays.

Each function works in place on a contiguous float32 or float64 vector, as made by
`sqrtfilt.pack`, and refuses one that it would have to copy. Other arguments are converted to its
type and are not changed. A call that raises leaves the vector as it was, except for `cholesky`
and `eliminate`.
"""

from typing import Literal as _Literal

from numpy.typing import ArrayLike as _ArrayLike

from ._core import covariance as _covariance
from ._core import multigroup as _multigroup
from ._core import permute as _permute
from ._core import triangle as _triangle
from ._core import update as _update
from ._factors.cholesky import _DowndateMethod, _UpdateMethod
from ._factors.packing import Layout as _Layout
from ._inputs.arrays import Array as _Array
from ._inputs.arrays import Integer as _Integer
from ._inputs.arrays import Real as _Real
from ._inputs.arrays import as_count as _as_count
from ._inputs.limits import require_order as _require_order
from ._inputs.selection import Order as _Order

__all__ = [
    "cholesky",
    "downdate",
    "eliminate",
    "invert",
    "permute",
    "solve",
    "src_downdate",
    "src_permute",
    "src_update",
    "ud_downdate",
    "ud_permute",
    "ud_rank_one",
    "ud_update",
    "update",
    "work_size",
]

_PermuteMethod = _Literal["auto", "cyclic"]


def work_size(n: _Integer, rows: _Integer = 1) -> int:
    """The length of a `work` array for a triangle of order n and that many rows at a time.

    It is about 3 n for one row, and at most about 97 n. `work` has the type of the factor, and
    what it holds before and after a call means nothing. `cholesky`, `eliminate`, `invert` and
    `solve` with several columns need ``work_size(n, 48)``, and allocate that much if given less.
    """
    order = _as_count(n, "n")
    _require_order(order - 1, least=-1)
    return _triangle.work_size(order, min(_as_count(rows, "rows"), 2**31))


def cholesky(a: _Array, *, layout: _Layout = "row", work: _Array | None = None) -> None:
    """Replace the packed upper triangle of a symmetric A by R, with RᵀR = A.

    Raises
    ------
    NotPositiveDefiniteError
        If a pivot is negative, or zero to within rounding. `a` is then partly overwritten.

    Examples
    --------
    >>> a = sf.pack([[4, 2], [2, 10]])
    >>> sf.kernels.cholesky(a)
    >>> a
    array([2., 1., 3.])
    """
    _triangle.cholesky(a, layout, work, "a", stoppable=False)


def eliminate(a: _Array, count: _Integer, *, work: _Array | None = None) -> None:
    """Factor the first `count` rows of a row-packed symmetric A, in place.

    They become those rows of its Cholesky factor. The tail of the vector becomes the row-packed
    Schur complement, which need not be positive definite.

    Raises
    ------
    NotPositiveDefiniteError
        If one of those pivots is negative, or zero to within rounding. `a` is then partly
        overwritten.

    Examples
    --------
    >>> a = sf.pack([[4, 2, 6], [2, 10, 3], [6, 3, 11]])
    >>> sf.kernels.eliminate(a, 1)
    >>> a[:3], sf.unpack(a[3:])
    (array([2., 1., 3.]), array([[9., 0.],
           [0., 2.]]))
    """
    _multigroup.eliminate(a, count, work)


def update(
    r: _Array,
    rows: _ArrayLike,
    *,
    layout: _Layout = "row",
    method: _UpdateMethod = "auto",
    inverse: _Array | None = None,
    work: _Array | None = None,
) -> None:
    """Replace R by the factor of RᵀR + rowsᵀ rows.

    Parameters
    ----------
    r : (n (n + 1) / 2,) ndarray
        R may be singular, and its diagonal may be negative. The new one is non-negative.
    rows : (n,) or (k, n) array_like
    layout : {"row", "column"}
    method : {"auto", "givens", "householder", "agee-turner", "cholesky"}
        ``"auto"`` takes Givens rotations for a row or two, and Householder reflectors for more.
    inverse : ndarray, optional
        The column-packed R⁻¹, which is kept so by the same rotations. R must not be singular, and
        the rows then go one at a time.
    work : ndarray, optional
        Scratch of ``work_size(n, k)`` numbers.

    Examples
    --------
    >>> r = sf.pack([[3, 0], [0, 1]])
    >>> sf.kernels.update(r, [4, 0])
    >>> r
    array([5., 0., 1.])
    """
    _update.modify_packed(r, rows, False, layout, method, inverse, work)


def downdate(
    r: _Array,
    rows: _ArrayLike,
    *,
    layout: _Layout = "row",
    method: _DowndateMethod = "auto",
    inverse: _Array | None = None,
    work: _Array | None = None,
) -> None:
    """Replace R by the factor of RᵀR − rowsᵀ rows.

    The arguments are those of `update`, but `method` is one of ``"auto"``, ``"hyperbolic"``,
    ``"orthogonal"``, ``"householder"``, ``"agee-turner"`` and ``"cholesky"``. With several rows,
    the call holds a copy of R so that it can fail cleanly.

    Raises
    ------
    NotPositiveDefiniteError
        If the result would be indefinite, or would lose rank.

    Warns
    -----
    AccuracyWarning
        If more than half the digits are lost.

    Examples
    --------
    >>> r = sf.pack([[5, 0], [0, 1]])
    >>> sf.kernels.downdate(r, [3, 0])
    >>> r
    array([4., 0., 1.])
    """
    _update.modify_packed(r, rows, True, layout, method, inverse, work)


def solve(
    r: _Array,
    b: _ArrayLike,
    *,
    transpose: bool = False,
    layout: _Layout = "row",
    work: _Array | None = None,
) -> _Array:
    """Return R⁻¹b, or R⁻ᵀb, as a new array. `b` is (n,) or (n, k); `r` may be read-only.

    Raises
    ------
    RankDeficientError
        If the diagonal of R has a zero.

    Examples
    --------
    >>> sf.kernels.solve(sf.pack([[2, 1], [0, 4]]), [4, 8])
    array([1., 2.])
    """
    return _triangle.solve(r, b, transpose, layout, work)


def invert(r: _Array, *, layout: _Layout = "row", work: _Array | None = None) -> None:
    """Replace R by R⁻¹, in the same layout.

    Raises
    ------
    RankDeficientError
        If the diagonal of R has a zero.

    Examples
    --------
    >>> r = sf.pack([[2, 1], [0, 4]])
    >>> sf.kernels.invert(r)
    >>> r
    array([ 0.5  , -0.125,  0.25 ])
    """
    _triangle.invert(r, layout, work, stoppable=False)


def src_update(
    s: _Array,
    row: _ArrayLike,
    *,
    method: _Literal["rotation", "cholesky"] = "rotation",
    work: _Array | None = None,
) -> tuple[_Array, float]:
    """Add a row of unit variance to a column-packed S = R⁻¹, with no triangular solve.

    ``"rotation"`` is Pan and Plemmons's O-IU. ``"cholesky"`` multiplies S by the inverse factor of
    I + a aᵀ, with three products an entry instead of four.

    Returns
    -------
    gain : (n,) ndarray
        K, with which the new estimate is x + K (y − rowᵀx).
    variance : float
        δ² = 1 + rowᵀ P row, where P = S Sᵀ before the call.

    Examples
    --------
    >>> s = np.array([1.0, 0, 2])
    >>> gain, variance = sf.kernels.src_update(s, [0, 1])
    >>> gain.round(9), variance
    (array([0. , 0.8]), 5.0)
    """
    return _covariance.observe_packed(s, row, 1.0, False, False, method, work)


def src_downdate(
    s: _Array,
    row: _ArrayLike,
    *,
    method: _Literal["rotation", "cholesky"] = "rotation",
    work: _Array | None = None,
) -> tuple[_Array, float]:
    """The reverse of `src_update`; ``"rotation"`` is H-ID, in its stable mixed form.

    It raises and warns as `downdate` does.

    Returns
    -------
    loss : (n,) ndarray
        K̄, with which the new estimate is x − K̄ (y − rowᵀx).
    variance : float
        γ² = 1 − rowᵀ P row.
    """
    return _covariance.observe_packed(s, row, 1.0, False, True, method, work)


def ud_update(
    ud: _Array, h: _ArrayLike, variance: _Real, *, work: _Array | None = None
) -> tuple[_Array, float]:
    """Bierman's measurement update of P = U D Uᵀ, packed by columns with D on the diagonal.

    `variance` may be zero. If hᵀx is then known exactly already, both results are zero.

    Returns
    -------
    gain : (n,) ndarray
        K, with which the new estimate is x + K (y − hᵀx).
    variance : float
        That of the innovation, variance + hᵀP h.

    Examples
    --------
    >>> ud = np.array([2.0, 1, 2])
    >>> sf.kernels.ud_update(ud, [1, 0], 4)
    (array([0.5 , 0.25]), 8.0)
    """
    return _covariance.observe_packed(ud, h, variance, True, False, "rotation", work)


def ud_downdate(
    ud: _Array, h: _ArrayLike, variance: _Real, *, work: _Array | None = None
) -> tuple[_Array, float]:
    """The reverse of `ud_update`. It raises and warns as `downdate` does.

    Returns
    -------
    loss : (n,) ndarray
        K̄, with which the new estimate is x − K̄ (y − hᵀx).
    variance : float
        variance − hᵀP h.
    """
    return _covariance.observe_packed(ud, h, variance, True, True, "rotation", work)


def ud_rank_one(ud: _Array, a: _ArrayLike, c: _Real, *, work: _Array | None = None) -> None:
    """Replace U and D by those of U D Uᵀ + c a aᵀ, for c of either sign.

    Raises
    ------
    NotPositiveDefiniteError
        If the result would be indefinite, or would lose rank.

    Examples
    --------
    >>> ud = np.array([1.0, 0, 1])
    >>> sf.kernels.ud_rank_one(ud, [1, 1], 3)
    >>> ud
    array([1.75, 0.75, 4.  ])
    """
    _covariance.rank_one(ud, a, c, work)


def permute(
    r: _Array,
    order: _Order,
    *,
    layout: _Layout = "row",
    method: _PermuteMethod = "auto",
    work: _Array | None = None,
) -> None:
    """Replace R by the triangular factor of ``R[:, order]``.

    Only the rows from the first parameter that moves to the last are computed with, and so only
    they are checked to be finite. The rows above have their entries moved.

    Parameters
    ----------
    r : (n (n + 1) / 2,) ndarray
        R may be singular, and its diagonal may be negative. The new one is non-negative.
    order : (m,) sequence of int
        Each of 0 to m − 1 once, with m ≤ n. The later columns, such as z, ride along.
    layout : {"row", "column"}
    method : {"auto", "cyclic"}
        ``"cyclic"`` is Muellerschoen's method: one cyclic shift at a time, with Givens rotations.
        ``"auto"`` moves neighbours together, and applies many rotations in one pass.
    work : ndarray, optional
        Scratch of ``work_size(n)`` numbers.

    Examples
    --------
    >>> r = sf.pack([[5, 3], [0, 4]])
    >>> sf.kernels.permute(r, [1, 0])
    >>> r.round(9)
    array([5., 3., 4.])
    """
    _permute.permute_packed(r, order, "r", layout, method, work)


def ud_permute(
    ud: _Array, order: _Order, *, method: _PermuteMethod = "auto", work: _Array | None = None
) -> None:
    """Replace U and D by those of ``P[order][:, order]``, with no square root.

    The arguments are those of `permute`. D may have zeros. Columns past ``len(order)``, such as an
    estimate, have their entries reordered.

    Examples
    --------
    >>> ud = np.array([2.0, 1, 2])
    >>> sf.kernels.ud_permute(ud, [1, 0])
    >>> ud
    array([1. , 0.5, 4. ])
    """
    _permute.permute_packed(ud, order, "ud", "column", method, work)


def src_permute(s: _Array, order: _Order, *, work: _Array | None = None) -> None:
    """Replace a column-packed S by that of ``P[order][:, order]``, where P = S Sᵀ.

    The arguments are those of `permute`. S may be singular. Columns past ``len(order)``, such as an
    estimate, have their entries reordered.
    """
    _permute.permute_packed(s, order, "s", "column", "auto", work)
