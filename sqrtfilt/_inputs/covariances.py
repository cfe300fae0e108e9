"""Covariances that rounding has left slightly asymmetric or indefinite.

The kernels judge a covariance by its correlations, which are free of units. Only what they refuse
comes here, to be judged beside its largest variance. A matrix may have leading axes of time.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import warn_of_unlike_noise
from .arrays import DOUBLE, SINGLE, Array, DType, reject
from .limits import require_memory

_ROUNDINGS = 8  # for each row, in units of ε times the largest variance


def variances_in(covariance: Array) -> NDArray[np.bool_]:
    """A mask of the entries that are variances."""
    return np.eye(covariance.shape[-1], dtype=bool) if covariance.ndim > 1 else np.array(True)


def _largest(variances: Array) -> Array:
    largest: Array = variances.max(-1, initial=0, where=np.isfinite(variances), keepdims=True)
    return largest


def _share(n: int, dtype: DType) -> float:
    return _ROUNDINGS * n * float(np.finfo(dtype).eps)


def _is_near(a: Array, b: Array, floor: Array | float, correlation: float) -> NDArray[np.bool_]:
    """For each matrix, whether b differs from a by no more than the floor and the correlation."""
    roots = np.sqrt(a.diagonal(0, -2, -1).clip(0))
    allowed = np.expand_dims(floor, -1) + correlation * roots[..., None] * roots[..., None, :]
    return np.asarray((np.abs(a - b) <= allowed).all((-2, -1)))


def symmetrized(a: Array) -> Array:
    """The mean of a finite matrix and its transpose; or `a` itself, if they are too far apart."""
    floor = _share(len(a), a.dtype) * _largest(a.diagonal())
    correlation = float(np.finfo(a.dtype).eps) ** 0.5
    with np.errstate(all="ignore"):
        return a / 2 + a.T / 2 if _is_near(a, a.T, floor, correlation) else a


def _rebuilt(a: Array, floor: Array, share: float) -> Array:
    """L Lᵀ for a stack of symmetric matrices, by Cholesky's method with the largest pivot first.

    A variance that has cancelled to `share` of itself is zero. One below the floor stays, since it
    may be in other units, but its correlations are cut to ±1."""
    each, n = np.arange(len(a)), a.shape[-1]
    root, variances = np.zeros(a.shape), a.diagonal(0, 1, 2).clip(0)
    left = variances.copy()
    for k in range(n):
        left[left <= share * variances] = 0
        i = left.argmax(1)
        if not (pivot := left[each, i, None]).any():
            break
        column = a[each, i] - (root[each, None, :k, i] @ root[:, :k])[:, 0]
        limit = np.where(pivot > floor, np.inf, np.sqrt(left))
        root[:, k] = np.where(pivot > 0, (column / np.sqrt(pivot)).clip(-limit, limit), 0)
        left -= root[:, k] ** 2
        left[each, i] = 0
    return root.swapaxes(1, 2) @ root


def _semidefinite_matrices(given: Array) -> Array:
    require_memory(48 * given.size, f"mending a covariance of shape {given.shape}")
    a = given.astype(DOUBLE).reshape(-1, *given.shape[-2:])
    mean, n = a / 2 + a.swapaxes(1, 2) / 2, a.shape[-1]
    share, largest = _share(n, given.dtype), _largest(a.diagonal(0, 1, 2))
    floor, correlation = share * largest, float(np.finfo(given.dtype).eps) ** 0.5
    symmetric = _is_near(a, a.swapaxes(1, 2), floor, correlation)
    if not symmetric.any():
        return given
    # A row that is all below the floor would otherwise seem tied to the others by its errors.
    slight = np.abs(mean).max(2) <= floor
    meant = _rebuilt(np.where(slight[:, None] == slight[..., None], mean, 0), floor, share)
    near = symmetric & _is_near(mean, meant, floor, correlation)
    if not near.all() and np.array_equal(a, a.astype(SINGLE)):
        # It may once have been stored as float32, which changes each entry by a share of its own.
        share = _share(n, SINGLE)
        narrow = _rebuilt(mean, 0 * floor, share)
        if _is_near(a, narrow, 0 * floor, share).all():
            return narrow.astype(SINGLE).reshape(given.shape)
    if not near.any():
        return given
    return np.where(near[:, None, None], meant, a).astype(given.dtype).reshape(given.shape)


def semidefinite(covariance: Any) -> Any:
    """The symmetric, semidefinite covariance that was meant; or the same object, if it is further
    from one than rounding explains. A vector is a diagonal, and may have infinite variances."""
    if np.ndim(covariance) == 0:
        return covariance
    with np.errstate(all="ignore"):
        if covariance.ndim == 1:
            floor = _share(len(covariance), covariance.dtype) * _largest(covariance)
            return np.where((-floor <= covariance) & (covariance < 0), 0, covariance)
        unknown = covariance.diagonal(0, -2, -1) == np.inf
        if not unknown.any():
            return _semidefinite_matrices(covariance)
        apart = unknown[..., None] | unknown[..., None, :]
        return np.where(apart, covariance, _semidefinite_matrices(np.where(apart, 0, covariance)))


def without_negative_variances(covariance: Array, argument: str) -> Array:
    """The covariance that was meant, if only rounding has made a variance negative."""
    variances = variances_in(covariance)
    if (variances & (covariance < 0)).any():
        covariance = semidefinite(covariance)
        reject(variances & (covariance < 0), covariance, argument, "a variance cannot be negative")
    return covariance


def with_variances_checked(covariance: object, argument: str) -> Array:
    array = np.asarray(covariance)
    reject(~np.isfinite(array), array, argument, "it must be finite")
    return without_negative_variances(array, argument)


def decoupled(R: Array, absent: NDArray[np.bool_]) -> Array:
    """Matrices in which the absent observations are independent. For a variance that is not finite,
    the largest of the others stands in."""
    variances = R.diagonal(0, -2, -1)
    largest = _largest(np.abs(variances))
    variances = np.where(np.isfinite(variances), variances, np.where(largest > 0, largest, 1))
    apart = absent[..., None] | absent[..., None, :]
    return np.where(apart, variances[..., None] * variances_in(R), R).astype(R.dtype, copy=False)


def warn_if_unlike(
    shared: NDArray[np.bool_], sigmas: Array, H: Array, scales: Array, dtype: DType, bits: int
) -> None:
    """Warn if observations whose noise is `shared` differ so much, by `bits` in float64, that the
    precise row cannot hold its part of the other. Each of the arrays may be a stack.

    They may differ only in their units. Then in each, the noise is like the terms of the states,
    whose sizes are the rows of `scales`; an infinite one rules that out."""
    stiff, most = (22, 2.0**bits) if dtype == DOUBLE else (11, 2.0**16)
    with np.errstate(all="ignore"):
        H = np.nan_to_num(np.abs(H), posinf=0)
        ratios = np.abs(np.log2([H * scale / sigmas[..., None] for scale in scales]))
        if ratios.max(initial=0, where=np.isfinite(ratios)) < stiff and scales.max() < np.inf:
            return
        weights = np.where(H.any(-1), H.max(-1), H.max((-2, -1))[..., None]) / sigmas
        unlike = weights[..., None] > most * weights[..., None, :]
        unlike |= most * sigmas[..., None] < sigmas[..., None, :]
    if (bad := unlike & shared).any():
        warn_of_unlike_noise(*np.argwhere(bad)[0, -2:].tolist())


def check_shared_noise(
    H: Array,
    y: Array,
    R: Array,
    sizes: Array,
    information: bool,
    are_dependent: Callable[[Array], bool],
) -> None:
    """The same for one update with the matrix R, given the sizes of a filter's parameters."""
    with np.errstate(all="ignore"):
        sigmas = np.where(np.isnan(y), np.inf, np.sqrt(R.diagonal(), dtype=DOUBLE))
        shared = np.abs(R) > 2.0**-26 * sigmas[:, None] * sigmas
        scales = sizes.astype(DOUBLE)[None] ** (-1 if information else 1)
        scales[0, 0] = np.inf if (np.abs(y) > 2.0**22 * sigmas).any() else scales[0, 0]
        H = np.nan_to_num(np.atleast_2d(H).astype(DOUBLE))
        heavy = H[(sigmas < 2.0**-16 * sigmas.max(initial=0, where=sigmas < np.inf)) & H.any(1)]
        units = H / np.abs(H).max(1, keepdims=True)
        parallel = np.abs(units @ units.T) >= (units**2).sum(1) * (1 - 1e-12)
    # Where rows cancel each other, their parts of the light ones are all that is left.
    cancel = 1 < len(heavy) <= H.shape[1] and are_dependent(heavy)
    cancel |= H.shape[1] > 1 and np.count_nonzero(parallel & parallel.T) > len(H)
    warn_if_unlike(shared, sigmas, H, scales, sizes.dtype, 26 if cancel else 38)
