"""Combining the information arrays of independent problems."""

from collections.abc import Sequence

import numpy as np

from .._core import filters, parameters, triangle
from .._core.information import Information
from .._errors import Names, warn_of_stiff_residual
from .._inputs.arrays import Array, DType, as_real, zero_square
from .._inputs.limits import require_order

_SINGLE_ROUNDINGS = 2.0**58  # those of float64 that add up to one of float32: (2**29) squared


def _union(own: filters.Filter, other: filters.Filter) -> tuple[Names, list[int]]:
    """The names of the result, and the places in it of the other's parameters."""
    if own.names is None or other.names is None:
        if own.n != other.n:
            raise ValueError(
                f"cannot merge {other.n} parameters into {own.n} by position; "
                "give both filters names"
            )
        return own.names or other.names, list(range(own.n))
    place = {name: i for i, name in enumerate(dict.fromkeys(own.names + other.names))}
    return tuple(place), [place[name] for name in other.names]


def _spread(packed: Array, places: Sequence[int], order: int, dtype: DType) -> Array:
    """A square matrix of that order, with the triangle's rows and columns at `places`."""
    dense = zero_square(order, dtype)
    dense[np.ix_(places, places)] = as_real(triangle.unpack(packed, "row"), "other", dtype)
    return dense


def merged(own: filters.Filter, other: filters.Filter) -> Information:
    """A new array, in the precision of the first, for the rows of both."""
    names, places = _union(own, other)
    n, dtype = own.n if names is None else len(names), own.packed.dtype
    require_order(n)
    first, second = own.state(), other.state()
    own_places, other_places = [*range(own.n), n], [*places, n]

    packed = first["packed"]
    if n > own.n:
        packed = triangle.pack(_spread(packed, own_places, n + 1, dtype), "row", "packed")
    rows = _spread(second["packed"], other_places, n + 1, dtype)
    counts = ("nobs", "removals", "roundings", "depth", "depletion")
    history = {key: first[key] + second[key] for key in counts}
    for key in ("peak", "removed", "blur", "drift"):
        vectors = np.zeros((2, n + 1))
        vectors[0, own_places], vectors[1, other_places] = first[key], second[key]
        with np.errstate(all="ignore"):
            signed = key in ("removed", "drift")
            history[key] = (vectors.sum(0) if signed else vectors.max(0)).astype(dtype)
    if other.packed.itemsize < dtype.itemsize:  # the errors of float32 stay as large in float64
        history["roundings"] += (second["roundings"] + other.n) * _SINGLE_ROUNDINGS

    spread = max(first["spread"], second["spread"])
    result = Information(packed, names=names, spread=spread, **history)
    if result.absorb(rows) and own.tracked is None and other.tracked is None:
        return result
    tracked, status, _ = own.as_tracked().joined(other.as_tracked(), own_places[:-1], places, n)
    if status["code"]:
        warn_of_stiff_residual("the other filter")
    return parameters.adopting(result, tracked)
