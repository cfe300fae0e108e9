"""The two filters that hold an estimate and a factor of its covariance."""

from collections.abc import Iterable
from typing import Any, TypeVar

from numpy.typing import ArrayLike, DTypeLike

from .._core import native
from .._factors.packing import packed_copy
from .._inputs.arrays import DType, as_real, choose_dtype, packed_order
from .._storage.checks import checked_factor
from .prior import covariance_factor, prior_error_scale, read_estimate, read_prior
from .stepped import Filter

_Self = TypeVar("_Self", bound="_CovarianceFilter")


class _CovarianceFilter(Filter):
    __slots__ = ()

    def __init__(
        self,
        x: ArrayLike,
        P: ArrayLike,
        names: Iterable[str] | None = None,
        dtype: DTypeLike | None = None,
    ) -> None:
        self._core = self._new_core(x, P, names, choose_dtype(dtype, x, P))

    @classmethod
    def _new_core(
        cls, x: ArrayLike, P: ArrayLike, names: Iterable[str] | None, dtype: DType
    ) -> native.Filter:
        mean, covariance, checked = read_prior(x, P, names)
        unit = cls._form == "ud"
        packed = covariance_factor(covariance, unit, dtype)
        estimate, blur = as_real(mean, "x", dtype), prior_error_scale(covariance, packed, unit)
        return native.Covariance(packed, unit, x=estimate, names=checked, blur=blur)

    @classmethod
    def from_packed(
        cls: type[_Self],
        packed: ArrayLike,
        x: ArrayLike,
        names: Iterable[str] | None = None,
        dtype: DTypeLike | None = None,
    ) -> _Self:
        """Copy an estimate and a column-packed factor, laid out as `packed` is."""
        chosen = choose_dtype(dtype, packed, x)
        array = packed_copy(packed, "packed", chosen)
        mean, checked = read_estimate(x, names)
        if (n := packed_order(array.shape, "packed")) != len(mean):
            raise ValueError(f"x has {len(mean)} entries, but packed is a triangle of order {n}")
        estimate = as_real(mean, "x", chosen)
        return cls._owning(native.Covariance(array, cls._form == "ud", x=estimate, names=checked))

    def _restore(self, **fields: Any) -> None:
        checked = checked_factor(fields, filtering=True)
        self._core = native.Covariance(unit=self._form == "ud", **checked)


class SRCFilter(_CovarianceFilter):
    """A square-root covariance filter: an estimate after every row, with no triangular solve.

    It holds x and the column-packed upper triangle S = R⁻¹, with P = S Sᵀ.

    Parameters
    ----------
    x : (n,) array_like
    P : float, (n,) or (n, n) array_like
        The variance, variances or covariance of `x`. It may be singular, but not infinite.
    names : sequence of str, optional
        With names, pandas arguments are matched by name and not by position.
    dtype : {float64, float32}, optional
        By default float64, unless given float32 arrays and no float64 one.

    Examples
    --------
    >>> f = sf.SRCFilter([0, 0], [[1, 1], [1, 2]])
    >>> round(f.update(np.eye(2), [1, 2]), 6)
    -3.342596
    >>> f.x.round(9)
    array([0.8, 1.4])
    """

    __module__ = "sqrtfilt"
    __slots__ = ()
    _form = "src"


class UDFilter(_CovarianceFilter):
    """Bierman and Thornton's filter, whose updates take no square root.

    It holds x, and a unit upper triangular U and a diagonal D with P = U D Uᵀ. They are packed by
    columns, with D in place of U's diagonal. The arguments are those of `SRCFilter`.

    Examples
    --------
    >>> f = sf.UDFilter([0, 0], [[4, 2], [2, 2]])
    >>> f.packed
    array([2., 1., 2.])
    >>> loglike = f.update([0, 1], 3, R=0)
    >>> f.x, f.std.round(3)
    (array([3., 3.]), array([1.414, 0.   ]))
    """

    __module__ = "sqrtfilt"
    __slots__ = ()
    _form = "ud"
