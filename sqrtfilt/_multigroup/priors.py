"""Variances about zero, as rows that are observed to be zero."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core import multigroup
from .._errors import NotPositiveDefiniteError, asymmetric_matrix, indefinite_matrix
from .._inputs.arrays import (
    DOUBLE,
    Array,
    as_real,
    choose_dtype,
    reject,
    require_square_or_less,
    zeros,
)
from .._inputs.covariances import semidefinite, variances_in, without_negative_variances
from .._inputs.labels import Indices, by_name, by_row, column_labels
from .._inputs.observations import symmetry_tolerance
from .names import labels_in, places_of


class Prior(NamedTuple):
    """Rows of the shape (1, k, n); or in place of 1, as many as there are groups or bins."""

    rows: Array
    exact: NDArray[np.bool_] | None = None  # for each row

    def rows_in(self, uses: int) -> int:
        """Those that are neither zero nor exact, in that many groups, segments or steps."""
        if not self.rows.size:
            return 0
        exact = 0 if self.exact is None else np.count_nonzero(self.exact)
        return int(np.count_nonzero(self.rows.any(axis=2)) - exact) * uses // len(self.rows)


def read_variance(value: object, argument: str, n: int, stacked: bool = False) -> Array:
    """An (n,) or (n, n) array in its own precision, or if `stacked` also (count, n, n). A variance
    may be zero or infinite."""
    own = choose_dtype(None, value)
    array = (
        by_row(value, argument, None, own) if labels_in(value) else as_real(value, argument, own)
    )
    if stacked and array.ndim == 3 and array.shape[1:] != (n, n):
        raise ValueError(f"{argument} must have shape (count, {n}, {n}), not {array.shape}")
    if not (stacked and array.ndim == 3):
        require_square_or_less(array, argument, n)
    diagonal = variances_in(array)
    reject(diagonal & np.isnan(array), array, argument, "a variance must be a number, or inf")
    reject(~diagonal & ~np.isfinite(array), array, argument, "a covariance must be finite")
    array = without_negative_variances(array, argument)
    return array if array.ndim else np.full(n, array)


def _independent(variances: Array) -> Prior:
    exact, (count, n) = variances == 0, variances.shape
    rows = zeros((count, n, n), DOUBLE, "the rows of a prior")
    rows.reshape(count, n * n)[:, :: n + 1] = 1 / np.sqrt(variances + exact, dtype=DOUBLE)
    return Prior(rows, exact)


def _correlated(stack: Array, argument: str) -> Prior:
    """Beside an infinite variance a finite covariance is no correlation, so those stand apart."""
    unknown = stack.diagonal(0, 1, 2) == np.inf
    apart = unknown[:, None] | unknown[..., None]
    stack, exact = np.where(apart, variances_in(stack), stack), np.zeros(unknown.shape, bool)
    for mends in (False, True):
        stack = semidefinite(stack) if mends else stack
        given = np.ascontiguousarray(stack, DOUBLE)
        rows, flaw = multigroup.whiten(given, exact, symmetry_tolerance(stack), False)
        if flaw is None:
            return Prior(np.where(unknown[:, None], 0, rows), exact)
    place = argument + f"[{flaw[0]}]" * (len(stack) > 1)
    raise (indefinite_matrix if flaw[1] else asymmetric_matrix)(place)


def prior_of(variance: Array, argument: str) -> Prior:
    """For what read_variance gives."""
    stack = variance if variance.ndim == 3 else variance[None]
    variances = stack if stack.ndim == 2 else stack.diagonal(0, 1, 2)
    is_diagonal = stack.ndim == 2 or np.count_nonzero(stack) == np.count_nonzero(variances)
    rows, exact = _independent(variances) if is_diagonal else _correlated(stack, argument)
    assert exact is not None
    if not (used := rows.any(axis=(0, 2))).all():
        rows, exact = rows[:, used], exact[:, used]
    return Prior(np.ascontiguousarray(rows), np.ascontiguousarray(exact) if exact.any() else None)


def prior_rows(value: object, argument: str, n: int) -> Array:
    """One for each finite variance, where nothing may be known exactly."""
    if type(value) is float and value == np.inf:
        return np.zeros((0, n))
    variance = read_variance(value, argument, n)
    rule = "a variance must be positive, or inf for none"
    reject(variances_in(variance) & (variance == 0), variance, argument, rule)
    rows, exact = prior_of(variance, argument)
    if exact is not None:
        raise NotPositiveDefiniteError(f"{argument} is singular, and must be positive definite")
    return np.ascontiguousarray(rows[0])


def _read_prior(value: object, argument: str, block: str, n: int, names: list[str] | None) -> Prior:
    if type(value) is float and value == np.inf:
        return Prior(np.zeros((1, 0, n)))
    if n == 0 and np.isfinite(as_real(value, argument)).any():
        raise ValueError(f"{argument} is given, but there is no {block}")
    labels = labels_in(value)
    if places_of(labels, names, argument) is not None:
        own = dict(zip(labels or (), column_labels(value), strict=True))
        wanted = [own.get(name, name) for name in names or ()]
        value = by_name(value, argument, wanted, choose_dtype(None, value))
    variance = read_variance(value, argument, n, stacked=True)
    prior = prior_of(variance, argument)
    return _Stack(*prior) if variance.ndim == 3 else prior


class _Stack(Prior):
    """One that was given with three axes, and must have the right number of matrices."""

    __slots__ = ()


def _by_bin(prior: Prior, argument: str, thing: str, counts: Indices, bins: Indices) -> Prior:
    """Group k has counts[k] things, which are its first bins. They may all have the same."""
    if not isinstance(prior, _Stack):
        return prior
    total, given = int(counts.sum()), len(prior.rows)
    starts, number = np.cumsum(counts) - counts, np.arange(total)
    within = number - starts.repeat(counts)
    if given != total and not (counts == given).all():
        raise ValueError(f"{argument} has {given} matrices, but the call has {total} {thing}s")
    places = (np.cumsum(bins) - bins).repeat(counts) + within
    which = number if given == total else within
    rows = zeros((int(bins.sum()), *prior.rows.shape[1:]), DOUBLE, f"the rows of {argument}")
    exact = np.zeros(rows.shape[:2], bool)
    rows[places] = prior.rows[which]
    if prior.exact is not None:
        exact[places] = prior.exact[which]
    return Prior(rows, None if prior.exact is None else exact)


def _with_steps(own: Prior, steps: Prior) -> Prior:
    """Over a segment and the next."""
    (_, k, s), count = own.rows.shape, max(len(own.rows), len(steps.rows))
    rows = zeros((count, k + steps.rows.shape[1], 2 * s), DOUBLE, "the rows of the priors")
    rows[:, :k, :s], rows[:, k:, :s], rows[:, k:, s:] = own.rows, -steps.rows, steps.rows
    if own.exact is None and steps.exact is None:
        return Prior(rows)
    exact = np.zeros(rows.shape[:2], bool)
    exact[:, :k], exact[:, k:] = (False if p.exact is None else p.exact for p in (own, steps))
    return Prior(rows, exact)


@dataclass(eq=False, repr=False)
class Priors:
    local: Prior
    inner: Prior  # on a segment that is not the last, and on its step to the next
    last: Prior
    count: int = 0  # of their rows in all the groups, but for those that are exact

    @property
    def are_exact(self) -> bool:
        return any(prior.exact is not None for prior in (self.local, self.inner, self.last))


class GivenPriors:
    """Those of a call, before its groups and segments have been counted."""

    def __init__(
        self,
        variances: tuple[object, object, object],
        sizes: tuple[int, int],
        names: tuple[list[str] | None, list[str] | None] = (None, None),
    ) -> None:
        self._local = _read_prior(variances[0], "local_variance", "A_local", sizes[0], names[0])
        self._own = _read_prior(variances[1], "segment_variance", "A_segment", sizes[1], names[1])
        self._steps = _read_prior(variances[2], "step_variance", "A_segment", sizes[1], names[1])
        self.has_steps = self._steps.rows.shape[1] > 0
        self.hold_segments = self.has_steps or self._own.rows.shape[1] > 0

    def laid_out(self, segments: Indices) -> Priors:
        """For groups with so many segments."""
        local, own, steps = self._local, self._own, self._steps
        if isinstance(local, _Stack) and len(local.rows) != len(segments):
            raise ValueError(
                f"local_variance has {len(local.rows)} matrices, but the call has "
                f"{len(segments)} groups"
            )
        count = local.rows_in(len(segments))
        if self.hold_segments:
            total = int(segments.sum())
            count += own.rows_in(total) + steps.rows_in(total - int(np.count_nonzero(segments)))
        if isinstance(own, _Stack) or isinstance(steps, _Stack):
            bins = np.maximum(segments, 1)
            own = _by_bin(own, "segment_variance", "segment", segments, bins)
            steps = _by_bin(steps, "step_variance", "step", bins - 1, bins)
        return Priors(local, _with_steps(own, steps) if self.has_steps else own, own, count)


NO_PRIORS = GivenPriors((np.inf, np.inf, np.inf), (0, 0))
