"""The weights of a piecewise linear function of time."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._inputs.arrays import DOUBLE, Array, as_array, as_real, reject, require_finite
from .._inputs.labels import Indices
from .._inputs.tables import as_flat
from .groups import as_dates, is_date


def _from_first_knot(t: NDArray[Any], knots: NDArray[Any]) -> tuple[Array, Array] | None:
    """Integers such as nanoseconds have more digits than a float, until they are subtracted."""
    if (
        t.dtype.kind not in "iu"
        or knots.dtype.kind not in "iu"
        or knots.ndim != 1
        or not len(knots)
    ):
        return None
    first, last = int(knots[0]), int(knots[-1])
    if first < last:
        reject((t < first) | (t > last), t, "t", f"the knots run from {first} to {last}")
    return np.asarray(t.astype(object) - first, float), (knots.astype(object) - first).astype(float)


def _has_dates(array: NDArray[Any]) -> bool:
    kinds = set(map(type, array.flat)) if array.dtype.kind == "O" else {array.dtype.type}
    return bool(kinds) and all(map(is_date, kinds))


def _counted(dates: NDArray[Any], unit: np.dtype[Any]) -> NDArray[Any]:
    """In Python's integers, if int64 cannot hold them. Months and years go by their days."""
    dates = dates.astype(np.result_type(dates, "M8[D]"))
    counts, step = dates.astype(np.int64), int(np.ones((), dates.dtype).astype(unit).astype("i8"))
    fits = int(np.abs(counts).max(initial=0)) * step < 2**63
    return np.asarray(counts * step) if fits else np.asarray(counts.astype(object) * step, object)


def _unless_dates(t: Any, knots: Any) -> tuple[Any, Any]:
    """Dates become counts of their common unit."""
    if not _has_dates(given := as_array(knots, "knots")):
        return t, knots
    if not _has_dates(times := as_array(t, "t")):
        raise TypeError(f"t must hold dates, as knots does, not {times.dtype.name}")
    times, edges = as_dates(times, "t"), as_dates(given, "knots")
    unit = np.result_type(times, edges, "M8[D]")
    now, then = _counted(times, unit), _counted(edges, unit)
    if edges.ndim == 1 and len(edges) > 1:
        reject(np.append(False, then[1:] <= then[:-1]), edges, "knots", "the knots must increase")
        outside = np.asarray((now < then[0]) | (now > then[-1]), bool)
        reject(outside, times, "t", f"the knots run from {edges[0]} to {edges[-1]}")
    if object in (now.dtype, then.dtype):
        first = int(then.flat[0]) if then.size else 0
        now, then = (np.asarray(a.astype(object) - first, float) for a in (now, then))
    return now, then


def linear_spline(t: ArrayLike, knots: ArrayLike) -> tuple[Indices, Array, Array]:
    """Return, for each time, its segment and the weights of that knot and the next.

    A function that is linear between knots is ``w0 * value[segment] + w1 * value[segment + 1]``.
    So for `Multigroup.add`, ``A_segment = w0[:, None] * partials``,
    ``A_next = w1[:, None] * partials`` and ``n_segments = len(knots)``.

    Parameters
    ----------
    t : array_like
        In any order, and none outside the knots. The last knot belongs to the last interval.
    knots : (k,) array_like
        At least two, increasing. These and `t` may both be dates; one with no time zone is UTC.

    Returns
    -------
    segment, w0, w1 : ndarray
        Each has the shape of `t`.

    Examples
    --------
    >>> sf.linear_spline([0, 1.5, 4], knots=[0, 2, 4])
    (array([0, 0, 1]), array([1.  , 0.25, 0.  ]), array([0.  , 0.75, 1.  ]))
    """
    t, knots = _unless_dates(t, as_flat(knots))
    times, edges = as_real(t, "t"), as_real(knots, "knots")
    if np.longdouble in (as_array(t, "t").dtype.type, as_array(knots, "knots").dtype.type):
        times, edges = (as_real(a, "t", np.dtype(np.longdouble)) for a in (t, knots))
    if np.abs(edges).max(initial=0) >= 2**53 and not np.isnan(times).any():
        times, edges = _from_first_knot(np.asarray(t), np.asarray(knots)) or (times, edges)
    if edges.ndim != 1 or len(edges) < 2:
        raise ValueError(f"knots must be a vector of two or more, but has shape {edges.shape}")
    require_finite(edges, "knots")
    reject(np.append(False, edges[1:] <= edges[:-1]), edges, "knots", "the knots must increase")
    inside = (times >= edges[0]) & (times <= edges[-1])
    reject(~inside, times, "t", f"the knots run from {edges[0]} to {edges[-1]}")
    segment = np.searchsorted(edges[1:-1], times, "right").astype(np.int64)
    # Halves cannot overflow when they are subtracted.
    shrink = np.where(np.maximum(-edges[segment], edges[segment + 1]) > 1, 0.5, 1)
    left, right, now = shrink * edges[segment], shrink * edges[segment + 1], shrink * times
    w0, w1 = (right - now) / (right - left), (now - left) / (right - left)
    return segment, w0.astype(DOUBLE, copy=False), w1.astype(DOUBLE, copy=False)
