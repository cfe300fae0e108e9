"""Many small UD filters, stepped together."""

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._core import bank
from .._core.operands import Operand, filled, numbers, observing, operand, row_count, square
from .._errors import NotPositiveDefiniteError, naming_member
from .._filters.forms import UDFilter
from .._inputs.arrays import (
    DOUBLE,
    Array,
    DType,
    Integer,
    choose_dtype,
    is_integer,
    read_only,
    reject,
    zeros,
)
from .._storage.stored import Stored
from .members import Members


def _new_members(x: Array, P: object, dtype: DType, first: int = 0) -> Members:
    """They are what noise of the covariance P makes of nothing. Errors count from `first`."""
    count, n = x.shape
    mean, noise = Operand(x, True, dtype), square(P, "P", count, dtype, n)
    new = Members.standard(n, count, dtype)
    nothing = Operand(zeros((n, n), dtype, "this bank"), False, dtype)
    left = bank.predict(new.numbers.copy(), new.numbers, n, n, nothing, noise, None, None, mean)
    return new.finish(left, lambda i: UDFilter(mean.of(i), noise.of(i), dtype=dtype), first)


def _rows(value: object, argument: str, width: int) -> Array:
    """An empty list has no rows."""
    array = numbers(value, argument)
    return array.reshape(0, width) if array.shape == (0,) else array


def _of(value: Operand | None, member: int) -> Array | None:
    return None if value is None else value.of(member)


def _predicted(
    old: Members,
    F: Operand,
    Q: Operand,
    G: Operand | None,
    offset: Operand | None,
    x: Operand | None,
    i: int,
) -> UDFilter:
    f = old.filter(i)
    f.predict(F.of(i), Q.of(i), G=_of(G, i), offset=_of(offset, i), x=_of(x, i))
    return f


def _updated(
    old: Members, H: Operand, y: Operand, R: Operand, expected: Operand | None, out: Array, i: int
) -> UDFilter:
    """Its log-likelihood goes to out[i]."""
    f = old.filter(i)
    out[i] = f.update(H.of(i), y.of(i), R.of(i), predicted=_of(expected, i))
    return f


class FilterBank(Stored):
    """Many Kalman filters of one size, which advance together: tracks, or the series of a panel.

    Each member gets what a `UDFilter` would. A matrix with three axes, or a vector with two, is one
    for each member; with fewer it is shared. An error names its member, and changes none.

    Parameters
    ----------
    x : (B, n) array_like
        The estimate of each of B members. B may be 0.
    P : float, (n,), (n, n) or (B, n, n) array_like
        Their variance, variances or covariance, which may be singular.
    dtype : {float64, float32}, optional
        By default float64, unless given float32 arrays and no float64 one.

    Examples
    --------
    >>> bank = sf.FilterBank([[0, 1], [10, -1]], [1, 2])
    >>> bank.predict([[1, 1], [0, 1]], Q=[1, 0])
    >>> loglikes = bank.update([1, 0], [[5], [np.nan]], R=4)
    >>> bank.x
    array([[ 3.,  2.],
           [ 9., -1.]])
    """

    __module__ = "sqrtfilt"
    __slots__ = ("_members",)
    _members: Members

    def __init__(self, x: ArrayLike, P: ArrayLike, dtype: DTypeLike | None = None) -> None:
        if (mean := numbers(x, "x")).ndim != 2:
            raise ValueError(f"x must have shape (B, n), a row for each member, not {mean.shape}")
        self._members = _new_members(mean, P, choose_dtype(dtype, x, P))

    @staticmethod
    def _holding(members: Members) -> "FilterBank":
        new = FilterBank.__new__(FilterBank)
        new._members = members
        return new

    def _replace(self, old: Members, new: Members) -> None:
        if not bank.replace(self, old, new):
            raise RuntimeError(
                "another thread, or a signal's handler, changed this bank during the call; guard "
                "it with a lock"
            )

    def predict(
        self,
        F: ArrayLike,
        Q: ArrayLike = 0.0,
        *,
        G: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        x: ArrayLike | None = None,
    ) -> None:
        """Advance each member: x ← F x + offset + G w, where w has the covariance Q.

        Parameters
        ----------
        F : float, (n,), (n, n) or (B, n, n) array_like
        Q : float, (q,), (q, q) or (B, q, q) array_like
        G : (n,), (n, q) or (B, n, q) array_like, optional
        offset : float, (n,) or (B, n) array_like, optional
        x : (n,) or (B, n) array_like, optional
            f(x), the new estimates themselves, where F is the derivative of a nonlinear f.
        """
        old = self._members
        n, count, dtype = old.n, len(old.chi2), old.numbers.dtype
        if offset is not None and x is not None:
            raise ValueError("give offset or x, not both: x is the whole of the new estimate")
        dynamics, q = square(F, "F", count, dtype, n), n
        if dynamics.lanes.ndim == 1 and n <= bank.MOST_ORDER:
            dynamics.lanes = np.diag(dynamics.lanes)
        mapping = shift = mean = None
        if G is not None:
            q = row_count(G := numbers(G, "G"), "G", -1)
            mapping = operand(G, "G", count, dtype, ((n,), (n, q)) if q == 1 else ((n, q),))
        if offset is not None:
            shift = filled(operand(offset, "offset", count, dtype, ((), (n,))), n)
        if x is not None:
            mean = operand(x, "x", count, dtype, ((n,),))
        noise = square(Q, "Q", count, dtype, q)
        new = Members(n, np.empty_like(old.numbers), old.chi2, old.nobs, {})
        left = bank.predict(old.numbers, new.numbers, n, q, dynamics, noise, mapping, shift, mean)
        if len(left):
            new = new._replace(chi2=old.chi2.copy(), nobs=old.nobs.copy())
            new.finish(left, partial(_predicted, old, dynamics, noise, mapping, shift, mean))
        self._replace(old, new)

    def update(
        self, H: ArrayLike, y: ArrayLike, R: ArrayLike = 1.0, *, predicted: ArrayLike | None = None
    ) -> Array:
        """Take in observations y = H x + v, and return the log-likelihood of each member's.

        Parameters
        ----------
        H : (n,), (m, n) or (B, m, n) array_like
        y : (B, m) or (m,) array_like
            NaN is a missing observation, so a member that was not seen has a row of NaN.
        R : float, (m,), (m, m) or (B, m, m) array_like
            The covariance of v. A variance may be zero, or infinite for a missing observation.
        predicted : (B, m) or (m,) array_like, optional
            h(x) at the present estimates, where H is the derivative of a nonlinear h.
        """
        old = self._members
        n, count, dtype = old.n, len(old.chi2), old.numbers.dtype
        m, design, noise, expected = observing(H, R, predicted, count, dtype, n)
        seen = values = operand(y, "y", count, dtype, ((), (m,)) if m == 1 else ((m,),))
        if expected is not None:
            with np.errstate(all="ignore"):
                residual = np.subtract(seen.given, expected.given, dtype=DOUBLE)
            # A prediction that is not finite is no gap, and the general code says what it is.
            doubtful = np.isinf(expected.given) | (np.isnan(residual) & ~np.isnan(seen.given))
            values = Operand(np.where(doubtful, np.inf, residual), residual.ndim == 2, dtype)
        new = Members(n, np.empty_like(old.numbers), old.chi2.copy(), old.nobs.copy(), {})
        loglike = np.empty(count)
        left = bank.update(old.numbers, new, loglike, m, design, noise, values, values is not seen)
        if len(left):
            new.finish(left, partial(_updated, old, design, seen, noise, expected, loglike))
        self._replace(old, new)
        return loglike

    def nis(
        self, H: ArrayLike, z: ArrayLike, R: ArrayLike = 1.0, *, predicted: ArrayLike | None = None
    ) -> Array:
        """Return the normalised innovation squared of each member against each candidate, (B, Z).

        It changes nothing. `z` is (Z, m), and the rest is as in `update`. A candidate that
        contradicts what a member knows exactly gets inf.

        Examples
        --------
        >>> sf.FilterBank([[0], [10]], 3).nis([1], [[2], [8], [10]])
        array([[ 1., 16., 25.],
               [16.,  1.,  0.]])
        """
        members = self._members
        count, dtype = len(members.chi2), members.numbers.dtype
        m, design, noise, expected = observing(H, R, predicted, count, dtype, members.n)
        if (given := _rows(z, "z", m)).ndim != 2 or given.shape[1] != m:
            raise ValueError(
                f"z must have shape (Z, {m}), a row for each candidate, not {given.shape}"
            )
        reject(np.isinf(given), given, "z", "it must be finite, or NaN if it is missing")
        gaps = np.isnan(given)
        if not noise.each:
            gaps |= np.isposinf(noise.given.diagonal() if noise.given.ndim == 2 else noise.given)
        out = zeros((count, len(given)), dtype, "the result")
        if gaps.any():
            steady = self._holding(members)  # another thread may step this one
            for absent in np.unique(gaps, axis=0):
                alike, here = (gaps == absent).all(axis=1), ~absent
                if here.any():
                    own = noise.given if noise.given.ndim == 0 else noise.given[..., here]
                    out[:, alike] = steady.nis(
                        np.atleast_2d(design.given)[..., here, :],
                        given[alike][:, here],
                        own[..., here, :] if own.ndim > 1 else own,
                        predicted=None if expected is None else expected.given[..., here],
                    )
            return out
        candidates = Operand(given, False, dtype).lanes
        left = bank.gate(members.numbers, out, members.n, design, noise, expected, candidates)
        for i in left.tolist():
            with naming_member(i, gating=True), np.errstate(over="ignore"):
                out[i] = list(
                    _gated(members.filter(i), design.of(i), given, noise.of(i), _of(expected, i))
                )
        return out

    def append(self, x: ArrayLike, P: ArrayLike) -> None:
        """Add members at the end. `x` is (k, n), or (n,) for one; `P` is as in the constructor."""
        old, mean = self._members, _rows(x, "x", self.n)
        if mean.ndim not in (1, 2) or mean.shape[-1] != old.n:
            raise ValueError(f"x must have shape ({old.n},) or (k, {old.n}), not {mean.shape}")
        new = _new_members(np.atleast_2d(mean), P, old.numbers.dtype, len(old.chi2))
        self._replace(old, old.joined(new))

    def __len__(self) -> int:
        return len(self._members.chi2)

    @overload
    def __getitem__(self, which: Integer) -> UDFilter: ...
    @overload
    def __getitem__(self, which: slice | ArrayLike) -> "FilterBank": ...
    def __getitem__(self, which: Any) -> Any:
        """A copy of one member as a `UDFilter`; or for a slice, a mask or indices, a new bank."""
        members = self._members
        places = range(len(members.chi2))
        if is_integer(which):
            if not -len(places) <= which < len(places):
                raise IndexError(f"there is no member {which} in a bank of {len(places)}")
            return members.filter(places[which])
        if isinstance(which, tuple) and len(which) == 1:  # as np.where gives
            which = which[0]
        if hasattr(which, "mask") and np.ma.is_masked(which):
            raise IndexError("the index has masked entries; fill them first")
        if not isinstance(which, slice | tuple):
            which = np.asarray(which)
            which = which.astype(np.int64) if which.size == 0 and which.dtype != bool else which
        if not isinstance(which, slice) and (isinstance(which, tuple) or which.ndim != 1):
            raise IndexError("a bank takes one index, a slice, a mask, or a list of indices")
        if not isinstance(which, slice) and which.dtype.kind == "u" and which.max() >= len(places):
            raise IndexError(f"there is no member {which.max()} in a bank of {len(places)}")
        return self._holding(members.taken(np.arange(len(places), dtype=np.int64)[which]))

    def _read_out(self, name: str, axes: int) -> Array:
        members = self._members
        out = zeros((len(members.chi2), *axes * [members.n]), members.numbers.dtype, name)
        for i in bank.read_out(members.numbers, out, members.n).tolist():
            with naming_member(i):
                out[i] = getattr(members.filter(i), name)
        return read_only(out)

    @property
    def x(self) -> Array:
        """The estimates, (B, n)."""
        members = self._members
        return read_only(members.numbers[: members.n].copy().T)

    @property
    def std(self) -> Array:
        """Their standard deviations, (B, n)."""
        return self._read_out("std", 1)

    @property
    def P(self) -> Array:
        """Their covariances, (B, n, n)."""
        return self._read_out("P", 2)

    @property
    def n(self) -> int:
        """The number of states in each member."""
        return self._members.n

    @property
    def dtype(self) -> DType:
        """float32 or float64."""
        return self._members.numbers.dtype

    def __repr__(self) -> str:
        return f"<FilterBank: {len(self)} members, n={self.n}, {self.dtype}>"

    def _fields(self) -> dict[str, Any]:
        return self._members.fields()

    def _restore(self, **fields: Any) -> None:
        self._members = Members.restored(fields)


def _gated(f: UDFilter, H: Array, z: Array, R: Array, predicted: Array | None) -> Iterator[float]:
    """The first observation agrees with the filter, so only a bad argument can fail it."""
    agreeing = np.zeros(z.shape[1])
    f.innovation(H, agreeing, R, predicted=agreeing)
    for candidate in z:
        nis = np.inf
        with contextlib.suppress(NotPositiveDefiniteError):
            nis = f.innovation(H, candidate, R, predicted=predicted).nis
        yield nis
