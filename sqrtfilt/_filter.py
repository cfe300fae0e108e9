"""The interface that the three forms of a filter share."""

import contextlib
from typing import TYPE_CHECKING, Any, TypeVar

from numpy.typing import ArrayLike

from ._arrays import Array, DType, as_scalar, read_only
from ._core import native
from ._errors import listing
from ._forms import converted
from ._innovation import Innovation
from ._labels import Which, select
from ._stored import Stored

if TYPE_CHECKING:
    from ._covariance import SRCFilter, UDFilter
    from ._sri import SRIFilter

_Self = TypeVar("_Self", bound="Filter")


class Filter(Stored):
    """An estimate and its uncertainty, in one of three square-root forms."""

    __slots__ = ("_core",)
    _core: native.Filter
    _form: str

    @classmethod
    def _owning(cls: type[_Self], core: native.Filter) -> _Self:
        new = cls.__new__(cls)
        new._core = core
        return new

    def update(
        self, H: ArrayLike, y: ArrayLike, R: ArrayLike = 1.0, *, predicted: ArrayLike | None = None
    ) -> float:
        """Take in observations y = H x + v, in O(n²) each.

        Parameters
        ----------
        H : (n,) or (m, n) array_like
            With `names`, a Series or DataFrame may leave out the columns that are zero.
        y : float or (m,) array_like
            NaN, a masked entry or ``pd.NA`` is a missing observation, and is skipped.
        R : float, (m,) or (m, m) array_like
            The variance, variances or covariance of v. In the covariance forms it may be zero or
            singular; an exact observation of what is known exactly is skipped.
        predicted : float or (m,) array_like, optional
            h(x) at the present estimate, where H is the derivative of a nonlinear h.

        Returns
        -------
        float
            The Gaussian log-likelihood of these observations given the earlier ones. It means
            nothing while parameters are undetermined, and is −inf for the first observations on
            a parameter.

        Raises
        ------
        NotPositiveDefiniteError
            If `R` is indefinite, or an exact observation contradicts what is known exactly.
        """
        return self._core.observe(H, y, R, predicted, False)

    def downdate(self, H: ArrayLike, y: ArrayLike, R: ArrayLike = 1.0) -> float:
        """Take observations back out, and return their log-likelihood given the rest.

        Pass them as they now count: after ``forget(λ)`` with R / λ, and after an update with
        `predicted`, with y − h(x) + H x for y. They must have come since the last `predict`.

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

    def innovation(
        self, H: ArrayLike, y: ArrayLike, R: ArrayLike = 1.0, *, predicted: ArrayLike | None = None
    ) -> Innovation:
        """Return what `update` would make of these observations, and change nothing.

        The result has `residual`, `covariance`, `gain`, `nis` and `logdet_ratio`.

        Examples
        --------
        >>> news = sf.UDFilter([0, 0], [[4, 2], [2, 3]]).innovation([1, 0], 8, R=4)
        >>> float(news.covariance), news.gain, round(news.nis, 9)
        (8.0, array([0.5 , 0.25]), 8.0)
        """
        return Innovation(self._core.clone(), self._form, H, y, R, predicted)

    def predict(
        self,
        F: ArrayLike,
        Q: ArrayLike = 0.0,
        *,
        G: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        x: ArrayLike | None = None,
    ) -> None:
        """Advance the state in time: x ← F x + offset + G w, where w has the covariance Q.

        It takes O(n³). If F is diagonal, and F differs from 1 or Q from 0 for only p parameters,
        it takes O(p n²).

        Parameters
        ----------
        F : float, (n,) or (n, n) array_like
            A scalar or a vector is a diagonal. F may be singular.
        Q : float, (q,) or (q, q) array_like
            The variance, variances or covariance of w, which may be singular.
        G : (n,) or (n, q) array_like, optional
            By default the identity. A vector is one column.
        offset : (n,) array_like, optional
        x : (n,) array_like, optional
            f(x), the new estimate itself, where F is the derivative of a nonlinear f.

        Examples
        --------
        >>> f = sf.SRCFilter([10, 2], [4, 1])
        >>> f.predict([[1, 3], [0, 1]], Q=[3, 0])
        >>> f.x, f.std
        (array([16.,  2.]), array([4., 1.]))
        """
        self._core.predict(F, Q, G, offset, x)

    def forget(self, factor: float) -> None:
        """Multiply the information and `chi2` by 0 < factor ≤ 1. `x` and `nobs` stay."""
        value = factor if type(factor) is float else as_scalar(factor, "factor")
        if not 0 < value <= 1:
            raise ValueError(f"factor must be a number with 0 < factor <= 1, not {factor!r}")
        self._core.forget(value)

    def to_sri(self) -> "SRIFilter":
        """Return a new `SRIFilter` in the same state, which must have no zero variance."""
        from ._sri import SRIFilter

        return SRIFilter._owning(converted(self._core, self._form, "sri"))

    def to_src(self) -> "SRCFilter":
        """Return a new `SRCFilter` in the same state, which must have no infinite variance."""
        from ._covariance import SRCFilter

        return SRCFilter._owning(converted(self._core, self._form, "src"))

    def to_ud(self) -> "UDFilter":
        """Return a new `UDFilter` in the same state, which must have no infinite variance."""
        from ._covariance import UDFilter

        return UDFilter._owning(converted(self._core, self._form, "ud"))

    @property
    def x(self) -> Array:
        """The estimate. Setting it leaves `P` and `chi2` as they are.

        Like `P`, `std` and `covariance`, reading it raises `RankDeficientError` while a parameter
        of an `SRIFilter` is undetermined.
        """
        return self._core.estimate()

    @x.setter
    def x(self, value: ArrayLike) -> None:
        if value is None:
            raise TypeError("x must hold real numbers, not None")
        self._core.predict(1.0, 0.0, None, None, value, False)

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
        """The least weighted sum of squared residuals, the prior's included."""
        return self._core.chi2()

    @property
    def logdet(self) -> float:
        """log det P: inf while a parameter is undetermined, and −inf if one is known exactly."""
        return 0 - self._core.logdet() if self._form == "sri" else self._core.logdet()

    @property
    def nobs(self) -> int:
        """The observations taken in, less those taken out. Skipped ones do not count."""
        return self._core.nobs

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
        """A read-only view of the packed triangle, good until the filter next changes."""
        return read_only(self._core.packed.view())

    def _rank_facts(self) -> list[str]:
        return []

    def __repr__(self) -> str:
        facts = [f"n={self.n}", f"nobs={self.nobs}"]
        with contextlib.suppress(ValueError, MemoryError, RuntimeError):
            facts += self._rank_facts()
            facts.append(f"chi2={self.chi2:.6g}")
        if self.names is not None:
            facts.append(f"names=[{listing(self.names, 4)}]")
        return f"<{type(self).__name__}: {', '.join(facts)}, {self.dtype}>"

    def _fields(self) -> dict[str, Any]:
        return self._core.state()
