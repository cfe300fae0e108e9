"""Sequential least squares on a square-root information array."""

import contextlib
from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ._arrays import (
    Array,
    DType,
    as_count,
    as_real,
    choose_dtype,
    packed_order,
    read_only,
    zero_triangle,
)
from ._core import native
from ._errors import listing
from ._labels import Which, as_names, select
from ._limits import require_order
from ._merge import merged
from ._observations import symmetry_tolerance
from ._packing import Layout, row_packed_copy
from ._prior import information_array, read_prior
from ._stored import Stored

_Self = TypeVar("_Self", bound="SRIFilter")


class SRIFilter(Stored):
    """A least-squares estimator that observations can join and leave.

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
    __slots__ = ("_core",)

    def __init__(
        self,
        x: ArrayLike,
        P: ArrayLike,
        names: Iterable[str] | None = None,
        dtype: DTypeLike | None = None,
    ) -> None:
        chosen = choose_dtype(dtype, x, P)
        mean, covariance, checked = read_prior(x, P, names)
        packed = information_array(mean, covariance, symmetry_tolerance(P), chosen)
        self._core = native.Information(packed, names=checked)

    @classmethod
    def _owning(cls: type[_Self], core: native.Information) -> _Self:
        new = cls.__new__(cls)
        new._core = core
        return new

    @classmethod
    def empty(
        cls: type[_Self], n: int, names: Iterable[str] | None = None, dtype: DTypeLike | None = None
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
        nobs: int = 0,
        names: Iterable[str] | None = None,
        dtype: DTypeLike | None = None,
    ) -> _Self:
        """Copy a packed [R z; 0 e] of order n + 1, which took in `nobs` observations."""
        array = row_packed_copy(packed, "packed", layout, choose_dtype(dtype, packed), extra=1)
        count = as_count(nobs, "nobs")
        checked = as_names(names, packed_order(array.shape, "packed") - 1)
        return cls._owning(native.Information(array, roundings=count, nobs=count, names=checked))

    def update(
        self, H: ArrayLike, y: ArrayLike, R: ArrayLike = 1.0, *, predicted: ArrayLike | None = None
    ) -> float:
        """Take in observations y = H x + v, in O(n²) each. Many at once are much faster.

        Parameters
        ----------
        H : (n,) or (m, n) array_like
            With `names`, a Series or DataFrame may leave out the columns that are zero.
        y : float or (m,) array_like
            NaN, a masked entry or ``pd.NA`` is a missing observation, and is skipped.
        R : float, (m,) or (m, m) array_like
            The variance, variances or covariance of v.
        predicted : float or (m,) array_like, optional
            h(x) at the present estimate, where H is the derivative of a nonlinear h.

        Returns
        -------
        float
            The Gaussian log-likelihood of these observations given the earlier ones. It means
            nothing while parameters are undetermined, and is −inf for the first observations on
            a parameter.
        """
        return self._core.observe(H, y, R, predicted, False)

    def downdate(self, H: ArrayLike, y: ArrayLike, R: ArrayLike = 1.0) -> float:
        """Take observations back out, and return their log-likelihood given the rest.

        Pass them as they now count: after ``forget(λ)`` with R / λ, and after an update with
        `predicted`, with y − h(x) + H x for y.

        Raises
        ------
        NotPositiveDefiniteError
            If that would take the last information on a parameter, or more than the filter holds.
            Nothing is changed.

        Warns
        -----
        AccuracyWarning
            If this downdate, with those before it, loses more than half the digits.
        """
        return self._core.observe(H, y, R, None, True)

    def forget(self, factor: float) -> None:
        """Multiply the information and `chi2` by 0 < factor ≤ 1. `x` and `nobs` stay."""
        value = factor if type(factor) is float else as_real(factor, "factor")
        if np.ndim(value) != 0 or not 0 < value <= 1:
            raise ValueError(f"factor must be a number with 0 < factor <= 1, not {factor!r}")
        self._core.forget(float(value))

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
    def x(self) -> Array:
        """The estimate, in O(n²).

        Like `P`, `std` and `covariance`, it raises `RankDeficientError` while a parameter is
        undetermined.
        """
        return self._core.estimate()

    @property
    def P(self) -> Array:
        """The covariance of `x`, in O(n³). The stated variances are taken as true."""
        return read_only(self.covariance(slice(None)))

    @property
    def std(self) -> Array:
        """The standard deviations of `x`, without forming `P`. They are not scaled by `chi2`."""
        return read_only(self._core.deviations())

    def covariance(self, which: Which) -> Array:
        """Return the block of `P` for some parameters, in the order asked, in O(n²) each.

        `which` is an index, a name, a sequence of either, a slice or a boolean mask. The result is
        always a matrix.
        """
        return self._core.covariance(select(which, self.n, self.names))

    @property
    def chi2(self) -> float:
        """The least weighted sum of squared residuals, the prior's included, at any rank."""
        return self._core.chi2()

    @property
    def logdet(self) -> float:
        """log det P, or inf while a parameter is undetermined."""
        return 0 - self._core.logdet()

    @property
    def nobs(self) -> int:
        """The observations taken in, less those taken out. Missing ones do not count."""
        return self._core.nobs

    @property
    def undetermined(self) -> list[int | str]:
        """The parameters whose column is zero or depends on earlier ones, by name if named."""
        return self._core.undetermined()

    @property
    def rank(self) -> int:
        """n, less the number of `undetermined` parameters."""
        return self.n - len(self.undetermined)

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the parameters, if they have any."""
        return self._core.names

    @property
    def n(self) -> int:
        """The number of parameters."""
        return self._core.n

    @property
    def dtype(self) -> DType:
        """float32 or float64."""
        return self._core.packed.dtype

    @property
    def packed(self) -> Array:
        """A read-only view of the row-packed [R z; 0 e], good until the filter next changes."""
        return read_only(self._core.packed.view())

    def __repr__(self) -> str:
        facts = [f"n={self.n}", f"nobs={self.nobs}"]
        with contextlib.suppress(ValueError, MemoryError, RuntimeError):
            undetermined = self.undetermined
            facts.append(f"rank={self.n - len(undetermined)}")
            if undetermined:
                facts.append(f"undetermined=[{listing(undetermined, 4)}]")
            facts.append(f"chi2={self.chi2:.6g}")
        if self.names is not None:
            facts.append(f"names=[{listing(self.names, 4)}]")
        return f"<{type(self).__name__}: {', '.join(facts)}, {self.dtype}>"

    def _fields(self) -> dict[str, Any]:
        return self._core.state()

    def _restore(self, **fields: Any) -> None:
        packed = fields.pop("packed")
        self._core = native.Information(np.array(packed, choose_dtype(None, packed)), **fields)
