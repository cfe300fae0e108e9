"""The interface that the three forms of a filter share."""

import contextlib
from collections.abc import Callable, Iterable
from types import SimpleNamespace
from typing import Any, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike

from .._core import factors, filters, links, parameters
from .._errors import listing
from .._inputs.arrays import Array, DType, Real, as_real, as_scalar, is_integer, read_only
from .._inputs.labels import Indices, as_names, row_labels
from .._inputs.selection import Index, Order, Which, as_order, insertion_point, select
from .._inputs.tables import DataFrame
from .._storage.stored import Stored
from .consider import Consideration
from .innovation import Innovation
from .parameters import held, insertion, marginalized, new_names, read_values, removal
from .postfit import Postfit
from .prior import new_core
from .sparse import dense_rows, observe_sparse
from .transform import selection_in, transformed

_ARRAY = np.ndarray
_Self = TypeVar("_Self", bound="SteppedFilter")


class SteppedFilter(Stored):
    """An estimate and its uncertainty, in one of three square-root forms."""

    __slots__ = ("_core",)
    _core: filters.Filter
    _form: str

    @classmethod
    def _owning(cls: type[_Self], core: filters.Filter) -> _Self:
        new = cls.__new__(cls)
        new._core = core
        return new

    def _become(
        self, old: filters.Filter, changes: int, new: filters.Filter, link: Callable[[], links.Link]
    ) -> None:
        """Take on a new core. The link to it is needed only while a smoother follows."""
        if old.trail is None or new is old:
            factors.replace(old, changes, new, self, "_core")
        else:
            links.succeed(old, changes, new, self, link())

    def update(
        self,
        H: Any,
        y: ArrayLike,
        R: ArrayLike = 1.0,
        *,
        predicted: ArrayLike | None = None,
        columns: Any = None,
    ) -> float:
        """Take in observations y = H x + v, in O(n²) each.

        Parameters
        ----------
        H : (n,) or (m, n) array_like, or SciPy sparse matrix
            With `names`, a Series or DataFrame may leave out the columns that are zero.
        y : float or (m,) array_like
            NaN, a masked entry or ``pd.NA`` is a missing observation, and is skipped. So is one
            with an infinite variance. Its part of `H`, `R` and `predicted` may be NaN.
        R : float, (m,) or (m, m) array_like
            The variance, variances or covariance of v. In the covariance forms it may be zero or
            singular; an exact observation of what is known exactly is skipped.
        predicted : float or (m,) array_like, optional
            h(x) at the present estimate, where H is the derivative of a nonlinear h.
        columns : (c,) or (m, c) array_like of indices or names, optional
            The parameters that an `H` of c columns multiplies, for the call or for each row.
            Entries for the same parameter add up.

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
        if columns is not None or (type(H) is not _ARRAY and hasattr(H, "tocoo")):
            return observe_sparse(self._core, H, y, R, predicted, columns, False)
        return self._core.observe(H, y, R, predicted, False)

    def downdate(self, H: Any, y: ArrayLike, R: ArrayLike = 1.0, *, columns: Any = None) -> float:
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
        if columns is not None or (type(H) is not _ARRAY and hasattr(H, "tocoo")):
            return observe_sparse(self._core, H, y, R, None, columns, True)
        return self._core.observe(H, y, R, None, True)

    def innovation(
        self,
        H: Any,
        y: ArrayLike,
        R: ArrayLike = 1.0,
        *,
        predicted: ArrayLike | None = None,
        columns: Any = None,
    ) -> Innovation:
        """Return what `update` would make of these observations, and change nothing.

        The result has `residual`, `covariance`, `gain`, `nis` and `logdet_ratio`.

        Examples
        --------
        >>> news = sf.UDFilter([0, 0], [[4, 2], [2, 3]]).innovation([1, 0], 8, R=4)
        >>> float(news.covariance), news.gain, round(news.nis, 9)
        (8.0, array([0.5 , 0.25]), 8.0)
        """
        core = self._core.clone()
        if columns is not None or (type(H) is not _ARRAY and hasattr(H, "tocoo")):
            H = dense_rows(H, columns, core)
        return Innovation._of(core, self._form, H, y, R, predicted)

    def postfit(
        self,
        H: Any,
        y: ArrayLike,
        R: ArrayLike = 1.0,
        *,
        predicted: ArrayLike | None = None,
        columns: Any = None,
    ) -> Postfit:
        """Return the residuals of observations that the filter holds, and change nothing.

        The result has `residual`, `fitted_std`, `leverage`, and Baarda's w as `standardized`. The
        arguments are those of `update`, with `predicted` at the present estimate.

        Examples
        --------
        >>> f, H, y = sf.SRIFilter.empty(1), [[1], [1], [1], [1]], [0, 1, -1, 12]
        >>> loglike = f.update(H, y)
        >>> fit = f.postfit(H, y)
        >>> fit.leverage.round(9), fit.standardized.round(1)
        (array([0.25, 0.25, 0.25, 0.25]), array([-3.5, -2.3, -4.6, 10.4]))
        """
        core = self._core.clone()
        if columns is not None or (type(H) is not _ARRAY and hasattr(H, "tocoo")):
            H = dense_rows(H, columns, core)
        with np.errstate(all="ignore"):
            return Postfit._of(core, self._form, H, y, R, predicted)

    def predict(
        self,
        F: ArrayLike,
        Q: ArrayLike = 0.0,
        *,
        G: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        x: ArrayLike | None = None,
        which: Which | None = None,
    ) -> None:
        """Advance the state in time: x ← F x + offset + G w, where w has the covariance Q.

        It takes O(n³). If F is diagonal, and F differs from 1 or Q from 0 for only p parameters,
        it takes O(p n²). Small blocks in F add little to that.

        Parameters
        ----------
        F : float, (n,) or (n, n) array_like, or SciPy sparse matrix
            A scalar or a vector is a diagonal. F may be singular.
        Q : float, (q,) or (q, q) array_like
            The variance, variances or covariance of w, which may be singular. In an `SRIFilter`,
            independent variances may be infinite.
        G : (n,) or (n, q) array_like, optional
            By default the identity. A vector is one column.
        offset : (n,) array_like, optional
        x : (n,) array_like, optional
            f(x), the new estimate itself, where F is the derivative of a nonlinear f.
        which : index, name, sequence of either, slice or boolean mask, optional
            The other arguments are then over these parameters alone, and the rest stay constant.
            So ``predict(0, P, offset=x, which=...)`` starts parameters afresh.

        Examples
        --------
        >>> f = sf.SRCFilter([10, 2], [4, 1])
        >>> f.predict([[1, 3], [0, 1]], Q=[3, 0])
        >>> f.x, f.std
        (array([16.,  2.]), array([4., 1.]))
        """
        core = self._core
        if which is None:
            core.predict(F, Q, G, offset, x)
        else:
            names = core.names
            core.predict(F, Q, G, offset, x, select(which, core.n, names), names=names)

    def transform(self, T: Any, names: str | Iterable[str] | None = None) -> None:
        """Change the parameters to T x, in O(n³). It can take differences, or clone a state.

        Parameters
        ----------
        T : (k, n) array_like or SciPy sparse matrix
        names : sequence of str, optional
            By default the index of a DataFrame `T`; or if k is n, the names that there are.

        Raises
        ------
        NotPositiveDefiniteError
            In an `SRIFilter`, if the rows of `T` depend on each other.

        Examples
        --------
        >>> f = sf.UDFilter([1, 4], [9, 16], names=["a", "b"])
        >>> f.transform([[-1, 1]], names=["b - a"])
        >>> f.x, f.std
        (array([3.]), array([5.]))
        """
        core, changes = self._core.present()
        new, matrix = transformed(core, self._form, T, names)
        self._become(
            core,
            changes,
            new,
            lambda: links.of_selection(core, *selection_in(matrix.astype(self.dtype))),
        )

    @overload
    def index(self, which: Index) -> int: ...  # type: ignore[overload-overlap]
    @overload
    def index(self, which: Which) -> Indices: ...
    def index(self, which: Which) -> int | Indices:
        """Return the place of a parameter as an int, or those of several as an array."""
        core = self._core
        places = select(which, core.n, core.names)
        return int(places[0]) if isinstance(which, str) or is_integer(which) else places

    def forget(self, factor: Real) -> None:
        """Multiply the information and `chi2` by 0 < factor ≤ 1. `x` and `nobs` stay."""
        value = factor if type(factor) is float else as_scalar(factor, "factor")
        if not 0 < value <= 1:
            raise ValueError(f"factor must be a number with 0 < factor <= 1, not {factor!r}")
        self._core.forget(value)

    def permute(self, order: Order) -> None:
        """Reorder the parameters in place, so that the new `x` is ``x[order]``.

        `order` holds each parameter once, by index or by name. Names follow their parameters. Each
        pair that changes order costs O(n), so moving one parameter is at most O(n²).

        Examples
        --------
        >>> f = sf.UDFilter([1, 2, 3], [1, 4, 9], names=["a", "b", "c"])
        >>> f.permute(["c", "a", "b"])
        >>> f.names, f.x, f.std
        (('c', 'a', 'b'), array([3., 1., 2.]), array([3., 1., 2.]))
        """
        core, changes = self._core.present()
        if core.trail is None:
            factors.permute(core, order)
            return
        new, origins = core.clone(), np.array(as_order(order, core.n, core.names, False))
        factors.permute(new, origins)
        self._become(core, changes, new, lambda: links.of_selection(core, origins))

    def insert(
        self, index: Index, x: ArrayLike, P: ArrayLike, names: str | Iterable[str] | None = None
    ) -> None:
        """Add parameters that are independent of the others, in O(n²).

        Parameters
        ----------
        index : int or str
            The parameter that they are to stand before; `n` puts them last.
        x : float or (k,) array_like
            Their estimate. One number serves for all the `names`.
        P : float, (k,) or (k, k) array_like
            Its variance, variances or covariance. As in the constructor, a variance may be infinite
            in an `SRIFilter`, and zero in the other forms.
        names : str or sequence of str, optional
            Their names, which they must have if and only if the others do.
        """
        core, changes = self._core.present()
        place, given = insertion_point(index, core.n, core.names), new_names(names, core.names)
        several = given is not None and len(given) != 1
        if several and row_labels(x) is None and as_real(x, "x").ndim == 0:
            x = np.full(len(given or ()), as_real(x, "x"))
        if type(x) is float or given or as_real(x, "x").shape != (0,) or as_real(P, "P").size > 1:
            block = new_core(self._form, x, P, given, core.packed.dtype)
            new = parameters.inserted(core, place, block)
            self._become(core, changes, new, lambda: insertion(core, place, block.n))

    def marginalize(self, which: Which) -> None:
        """Remove parameters and keep their uncertainty, in O(n²) each.

        The others keep their estimate and covariance, and `chi2` stays. In an `SRIFilter`, the data
        need not determine `which`. At least one parameter must remain.

        Examples
        --------
        >>> f = sf.SRCFilter([1, 2], [[4, 2], [2, 2]])
        >>> f.marginalize(1)
        >>> f.x, f.P.round(9)
        (array([1.]), array([[4.]]))
        """
        core, changes = self._core.present()
        chosen = which if type(which) is int else select(which, core.n, core.names)
        self._become(core, changes, marginalized(core, chosen), lambda: removal(core, chosen))

    def fix(self, which: Which, values: ArrayLike = 0.0) -> None:
        """Remove parameters as known to have these values, in O(n²) each.

        What remains is the fit with `which` held at `values`, and `chi2` rises to that fit's. In an
        `SRIFilter`, the data need not determine `which`. At least one parameter must remain.

        Raises
        ------
        NotPositiveDefiniteError
            If a value contradicts what is known exactly.

        Examples
        --------
        >>> f = sf.SRCFilter([1, 2], [[4, 2], [2, 2]])
        >>> f.fix(1, 4)
        >>> f.x.round(9), f.P.round(9), round(f.chi2, 9)
        (array([3.]), array([[2.]]), 2.0)
        """
        core, changes = self._core.present()
        chosen = select(which, core.n, core.names)
        array = read_values(values, chosen, core.names, core.packed.dtype)
        if len(chosen):
            new = held(core, chosen, array)[0]
            self._become(core, changes, new, lambda: links.of_fixing(core.n, chosen, array))

    def consider(self, which: Which, P: ArrayLike, values: ArrayLike = 0.0) -> Consideration:
        """Return the fit that `fix` would leave, with the effect of errors in `values`.

        It changes nothing. The result has `x`, `P`, `sensitivity` and `P_consider`.

        Parameters
        ----------
        which : index, name, sequence of either, slice or boolean mask
            The k parameters to leave unestimated. In an `SRIFilter`, the data need not determine
            them, but must determine the others once these are held.
        P : float, (k,) or (k, k) array_like
            The variance, variances or covariance of `values`, which may be singular.
        values : float or (k,) array_like

        Examples
        --------
        >>> f = sf.SRIFilter.empty(2, names=["range", "bias"])
        >>> loglike = f.update([1, 1], 10, R=4)
        >>> c = f.consider("bias", P=9, values=1)
        >>> c.x, c.P, c.sensitivity, c.P_consider
        (array([9.]), array([[4.]]), array([[-1.]]), array([[13.]]))
        """
        core, changes = self._core.present()
        found = Consideration._of(core, self._form, which, P, values)
        core.require_unchanged(changes)
        return found

    def to_frame(self) -> DataFrame:
        """Return a pandas DataFrame of `x` and `std`, with a row for each parameter, by name."""
        import pandas as pd

        core, changes = self._core.present()
        columns, names = {"x": core.estimate(), "std": core.deviations()}, core.names
        core.require_unchanged(changes)
        return pd.DataFrame(columns, names, copy=True)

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
        self._core.predict(1.0, 0.0, None, None, value, None, False)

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
        core = self._core  # another thread may replace it, or reorder it
        block = core.covariance(select(which, core.n, names := core.names))
        core.require_names(names)
        return block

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
        """The names of the parameters, if they have any. They can be set, to None too."""
        return self._core.names

    @names.setter
    def names(self, names: Iterable[str] | None) -> None:
        if isinstance(names, dict):
            raise TypeError("names must be a sequence of all the new names, not a dict")
        parameters.rename(self._core, as_names(names, self._core.n))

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

    def __sizeof__(self) -> int:
        return object.__sizeof__(self) + self.packed.nbytes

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

    def __setstate__(self, state: dict[str, Any]) -> None:
        waiting = getattr(self, "_core", None)  # see Smoother._restore
        super().__setstate__(state)
        if isinstance(waiting, SimpleNamespace):
            self._core.trail = waiting.trail
