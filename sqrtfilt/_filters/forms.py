"""The three forms of a filter, and how each is made."""

from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._core import filters, stiff, triangle
from .._core.covariance import Covariance
from .._core.information import Information
from .._errors import listing, warn_of_swamped_rows
from .._factors.packing import Layout, column_pivots, packed_copy, row_packed_copy, row_pivots
from .._inputs.arrays import (
    Array,
    Integer,
    as_count,
    as_real,
    choose_dtype,
    packed_order,
    read_only,
    zero_triangle,
)
from .._inputs.labels import as_names
from .._inputs.limits import require_order
from .._storage.checks import checked_factor
from .conversion import converted
from .merge import merged
from .parameters import insertion
from .prior import new_core, read_estimate
from .sparse import dense_rows
from .stepped import SteppedFilter
from .transform import constrained

_Information = TypeVar("_Information", bound="SRIFilter")
_Self = TypeVar("_Self", bound="_CovarianceFilter")


class Filter(SteppedFilter):
    """A filter that can change to any of the forms below."""

    __slots__ = ()

    def __init__(
        self,
        x: ArrayLike,
        P: ArrayLike,
        names: Iterable[str] | None = None,
        dtype: DTypeLike | None = None,
    ) -> None:
        self._core = new_core(self._form, x, P, names, choose_dtype(dtype, x, P))

    def _converted(self, form: str) -> filters.Filter:
        core, changes = self._core.present()
        new = converted(core, self._form, form)
        core.require_unchanged(changes)
        return new

    def to_sri(self) -> "SRIFilter":
        """Return a new `SRIFilter` in the same state, which must have no zero variance."""
        return SRIFilter._owning(self._converted("sri"))

    def to_src(self) -> "SRCFilter":
        """Return a new `SRCFilter` in the same state, which must have no infinite variance."""
        return SRCFilter._owning(self._converted("src"))

    def to_ud(self) -> "UDFilter":
        """Return a new `UDFilter` in the same state, which must have no infinite variance."""
        return UDFilter._owning(self._converted("ud"))


class SRIFilter(Filter):
    """A square-root information filter: for least squares, no prior, or many rows at once.

    It holds the triangle [R z; 0 e], where RᵀR is the information, R x = z and e² is `chi2`.
    Observations are rows, y = H x + v, and none is kept.

    Parameters
    ----------
    x : (n,) array_like
        The prior estimate. To start with no prior, use `empty`.
    P : float, (n,) or (n, n) array_like
        Its variance, variances or covariance. An infinite variance is no information.
    names : sequence of str, optional
        With names, pandas arguments are matched by name and not by position.
    dtype : {float64, float32}, optional
        By default float64, unless given float32 arrays and no float64 one.

    Examples
    --------
    >>> f = sf.SRIFilter.empty(2, names=["offset", "slope"])
    >>> loglike = f.update([[1, 0], [1, 1], [1, 2], [1, 3]], [1, 3, 5, 70], R=0.25)
    >>> loglike = f.downdate([1, 3], 70, R=0.25)
    >>> f.x.round(9), f.std.round(3), f.nobs
    (array([1., 2.]), array([0.456, 0.354]), 3)
    """

    __module__ = "sqrtfilt"
    __slots__ = ()
    _form = "sri"

    @classmethod
    def empty(
        cls: type[_Information],
        n: Integer,
        names: Iterable[str] | None = None,
        dtype: DTypeLike | None = None,
    ) -> _Information:
        """A filter with no information on its n parameters."""
        order = as_count(n, "n")
        require_order(order, least=1)
        checked = as_names(names, order)
        packed = zero_triangle(order + 1, choose_dtype(dtype))
        return cls._owning(Information(packed, names=checked))

    @classmethod
    def from_packed(
        cls: type[_Information],
        packed: ArrayLike,
        layout: Layout = "row",
        nobs: Integer = 0,
        names: Iterable[str] | None = None,
        dtype: DTypeLike | None = None,
    ) -> _Information:
        """Copy a packed [R z; 0 e] of order n + 1, which took in `nobs` observations."""
        array = row_packed_copy(packed, "packed", layout, choose_dtype(dtype, packed), extra=1)
        if (count := as_count(nobs, "nobs")) >= 2**62:
            raise ValueError(f"nobs is {count}, which is more than can be counted")
        checked = as_names(names, packed_order(array.shape, "packed") - 1)
        new = cls._owning(Information(array, roundings=count, nobs=count, names=checked))
        if max(array.max(), -array.min()) > stiff.stiff_ratio(array.dtype) ** 1.5:
            pivots = array[row_pivots(new.n + 1)]
            if swamped := [name for name in new.undetermined if pivots[new.index(name)] > 0]:
                warn_of_swamped_rows(swamped)
        return new

    def merge(self, other: "SRIFilter") -> None:
        """Add another filter's information, which must be independent of this one's.

        If both have names, the result is over their union, with the new parameters last.
        Otherwise they must have the same n, and the result has whatever names there are. A prior
        that both hold counts twice.
        """
        if not isinstance(other, SRIFilter):
            raise TypeError(f"other must be an SRIFilter, not {type(other).__name__}")
        (core, changes), (theirs, their_changes) = self._core.present(), other._core.present()
        new = merged(core, theirs)
        theirs.require_unchanged(their_changes)
        self._become(core, changes, new, lambda: insertion(core, core.n, new.n - core.n))

    def constrained(self, H: Any, y: ArrayLike = 0.0, *, columns: Any = None) -> "SRCFilter":
        """Return the fit under the exact conditions H x = y, as a new `SRCFilter`, in O(n³).

        The data need determine only what the conditions leave free, so this gives a free network
        its datum. `H` and `columns` are as in `update`, and one number serves as every `y`.

        Raises
        ------
        RankDeficientError
            If some parameter is still undetermined.
        NotPositiveDefiniteError
            If the conditions contradict each other. A difference in only the last half of their
            digits gives an `AccuracyWarning`.

        Examples
        --------
        >>> f = sf.SRIFilter.empty(2)
        >>> loglike = f.update([1, -1], 6)
        >>> g = f.constrained([1, 1])
        >>> g.x.round(9), g.std.round(9)
        (array([ 3., -3.]), array([0.5, 0.5]))
        """
        core = self._core.clone()
        if columns is not None or hasattr(H, "tocoo"):
            H = dense_rows(H, columns, core)
        return SRCFilter._owning(constrained(core, H, y))

    @property
    def R(self) -> Array:
        """The upper triangular factor of the information, as a dense matrix."""
        return read_only(triangle.unpack(self._core.state()["packed"], "row")[:-1, :-1].copy())

    @property
    def z(self) -> Array:
        """R x."""
        packed = self._core.state()["packed"]
        return read_only(packed[row_pivots(packed_order(packed.shape, "packed"))[1:] - 1])

    @property
    def undetermined(self) -> list[int | str]:
        """The parameters whose column is zero or depends on earlier ones, by name if named."""
        return self._core.undetermined()

    @property
    def rank(self) -> int:
        """n, less the number of `undetermined` parameters."""
        return self.n - len(self.undetermined)

    def _rank_facts(self) -> list[str]:
        undetermined = self.undetermined
        facts = [f"rank={self.n - len(undetermined)}"]
        return [*facts, f"undetermined=[{listing(undetermined, 4)}]"] if undetermined else facts

    def _restore(self, **fields: Any) -> None:
        self._core = Information(**checked_factor(fields, 1, filtering=True))


class _CovarianceFilter(Filter):
    __slots__ = ()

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
        return cls._owning(Covariance(array, cls._form == "ud", x=estimate, names=checked))

    def _restore(self, **fields: Any) -> None:
        checked = checked_factor(fields, filtering=True)
        self._core = Covariance(unit=self._form == "ud", **checked)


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

    @property
    def S(self) -> Array:
        """The upper triangular factor of P = S Sᵀ, as a dense matrix."""
        return read_only(triangle.unpack(self._core.state()["packed"], "column"))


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

    @property
    def U(self) -> Array:
        """The unit upper triangular factor of P = U D Uᵀ, as a dense matrix."""
        dense = triangle.unpack(self._core.state()["packed"], "column")
        np.fill_diagonal(dense, 1)
        return read_only(dense)

    @property
    def D(self) -> Array:
        """The diagonal of D, as a vector."""
        packed = self._core.state()["packed"]
        return read_only(packed[column_pivots(packed_order(packed.shape, "packed"))])
