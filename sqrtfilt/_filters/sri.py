"""Sequential least squares on a square-root information array."""

from collections.abc import Iterable
from typing import Any, TypeVar

from numpy.typing import ArrayLike, DTypeLike

from .._core import native
from .._errors import listing
from .._factors.packing import Layout, row_packed_copy
from .._inputs.arrays import (
    DType,
    Integer,
    as_count,
    choose_dtype,
    packed_order,
    zero_triangle,
)
from .._inputs.labels import as_names
from .._inputs.limits import require_order
from .._storage.checks import checked_factor
from .merge import merged
from .prior import information_array, read_prior
from .stepped import Filter

_Self = TypeVar("_Self", bound="SRIFilter")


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
        return native.Information(information_array(mean, covariance, dtype), names=checked)

    @classmethod
    def empty(
        cls: type[_Self],
        n: Integer,
        names: Iterable[str] | None = None,
        dtype: DTypeLike | None = None,
    ) -> _Self:
        """A filter with no information on its n parameters."""
        order = as_count(n, "n")
        require_order(order, least=1)
        checked = as_names(names, order)
        packed = zero_triangle(order + 1, choose_dtype(dtype))
        return cls._owning(native.Information(packed, names=checked))

    @classmethod
    def from_packed(
        cls: type[_Self],
        packed: ArrayLike,
        layout: Layout = "row",
        nobs: Integer = 0,
        names: Iterable[str] | None = None,
        dtype: DTypeLike | None = None,
    ) -> _Self:
        """Copy a packed [R z; 0 e] of order n + 1, which took in `nobs` observations."""
        array = row_packed_copy(packed, "packed", layout, choose_dtype(dtype, packed), extra=1)
        if (count := as_count(nobs, "nobs")) >= 2**62:
            raise ValueError(f"nobs is {count}, which is more than can be counted")
        checked = as_names(names, packed_order(array.shape, "packed") - 1)
        return cls._owning(native.Information(array, roundings=count, nobs=count, names=checked))

    def merge(self, other: "SRIFilter") -> None:
        """Add another filter's information, which must be independent of this one's.

        If both have names, the result is over their union, with the new parameters last.
        Otherwise they must have the same n, and the result has whatever names there are. A prior
        that both hold counts twice.
        """
        if not isinstance(other, SRIFilter):
            raise TypeError(f"other must be an SRIFilter, not {type(other).__name__}")
        self._core = merged(self._core, other._core)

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
        self._core = native.Information(**checked_factor(fields, 1, filtering=True))
