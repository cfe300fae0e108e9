"""The arguments of StateSpace. The number of axes decides what each means."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._core import filter_inputs, models, statespace
from .._errors import FINITE_UNLESS_MISSING
from .._inputs.arrays import DOUBLE, Array, as_real, choose_dtype, reject, require_finite, zeros
from .._inputs.covariances import decoupled, semidefinite, variances_in
from .._inputs.labels import Indices, column_labels, row_labels, row_order
from .._inputs.limits import require_order
from .._inputs.observations import symmetry_tolerance
from .._inputs.selection import select
from .gaps import absent_from, mark_root
from .model import Model


class Axis:
    """The states, the observations, the sources of noise or the series. The first argument to have
    this axis sets its size, and the first to label it sets its order."""

    def __init__(self, letter: str) -> None:
        self.letter, self.size, self.origin = letter, 1, ""
        self.leader: Any = None

    def offer(self, size: int, argument: str) -> None:
        if not self.origin:
            self.size, self.origin = size, argument

    def arranged(self, array: Array, axis: int, labels: Any, argument: str) -> Array:
        if self.leader is None:
            self.leader = labels
        order = row_order(labels, self.leader, argument)
        return array if order is None else array.take(order, axis)

    @property
    def labels(self) -> list[Any] | None:
        return None if self.leader is None else list(self.leader)

    def __str__(self) -> str:
        return f"{self.letter} = {self.size}" + f" from {self.origin}" * bool(self.origin)


class _Argument:
    def __init__(self, value: object, name: str, series: Axis) -> None:
        self.value, self.name, self.array, self.series = value, name, as_real(value, name), series
        self.has_gaps = False

    def checked(self, *forms: tuple[Axis | None, ...], finite: bool = True) -> Array:
        """The array, if its axes are those of one of the forms, or of the last for each series.
        None stands for time."""
        array = self.array
        if array.ndim == 0 and not forms[0] and math.isfinite(array):
            return array
        forms = (*forms, (self.series, *forms[-1]))
        if array.ndim == len(forms[-1]):
            self.series.offer(len(array), self.name)
            if len(array) != self.series.size:
                raise ValueError(
                    f"{self.name} is for {len(array)} series, but {self.series}; an argument that "
                    "they all share has no axis of series"
                )
        form = next((form for form in forms if len(form) == array.ndim), None)
        if form is None or any(a and a.size != k for a, k in zip(form, array.shape, strict=True)):
            raise self._misshapen(forms)
        if finite and np.count_nonzero(np.isfinite(array)) < array.size:
            self._require_gaps()
        if type(self.value) is not np.ndarray and array.ndim in (1, 2):
            both = [row_labels(self.value), column_labels(self.value)]
            if both[0] is None and array.ndim == 2 and form[0] is form[1]:
                both[0] = both[1]
            for k, (axis, labels) in enumerate(zip(form, both[-array.ndim :], strict=True)):
                if axis and axis is not self.series:
                    array = axis.arranged(array, k, labels, self.name)
        return array

    def _misshapen(self, forms: tuple[tuple[Axis | None, ...], ...]) -> ValueError:
        unset = None if self.series.origin else self.series
        sizes = [tuple("T" if not a else "B" if a is unset else a.size for a in f) for f in forms]
        shapes = [str(shape).replace("'", "") for shape in sizes]
        axes = dict.fromkeys(str(axis) for f in forms for axis in f if axis and axis is not unset)
        advice, shape = "", self.array.shape
        if self.name in ("Q", "R") and len(shape) in (1, 2) and (shape[1:] or (1,)) == sizes[1]:
            each = f"[:, :, None] * np.eye({shape[1]})" if shape[1:] else "[:, None, None]"
            advice = ". For variances that vary with time, give a matrix for each step: "
            advice += self.name + each
        return ValueError(
            f"{self.name} must have shape {', '.join(shapes[:-2])} or {shapes[-2]}, not "
            f"{self.array.shape}; here {' and '.join(axes)}. For a model of each series, the shape "
            f"is {shapes[-1]}{', where T may be 1' * (None in forms[-1])}{advice}"
        )

    def _require_gaps(self) -> None:
        """Only a part of an observation that is missing may be other than finite."""
        array, self.has_gaps = self.array, True
        if self.name not in ("H", "R", "obs_offset"):
            require_finite(array, self.name)
        infinite = variances_in(array) & np.isposinf(array) if self.name == "R" else np.False_
        reject(np.isinf(array) & ~infinite, array, self.name, FINITE_UNLESS_MISSING)

    def square(self, axis: Axis, timed: bool = True, finite: bool = True) -> Array:
        """A scalar or a diagonal becomes a matrix."""
        forms = [(), (axis,), (axis, axis), (None, axis, axis)][: 3 + timed]
        array = self.checked(*forms, finite=finite)
        if array.ndim >= 2:
            return array
        matrix = zeros((axis.size, axis.size), DOUBLE, f"{self.name} as a matrix")
        matrix.flat[:: axis.size + 1] = array
        return matrix

    def vector(self, axis: Axis, timed: bool = True, finite: bool = True) -> Array:
        array = self.checked(*[(), (axis,), (None, axis)][: 2 + timed], finite=finite)
        return np.array(array, order="C") if array.ndim else np.full(axis.size, array)

    def rectangle(self, down: Axis, across: Axis, long: Axis) -> Array:
        """The transpose. A vector lies along `long`."""
        forms = [(), (long,), (down, across), (None, down, across)][long.size > 1 :]
        array = self.checked(*forms)
        return _transposed(array if array.ndim > 1 else array.reshape(down.size, across.size))

    def roots(self, covariance: Array, mapping: Array | None = None) -> Array:
        if self.has_gaps and not np.isfinite(covariance).all():
            root = self.roots(decoupled(covariance, absent_from(covariance)))
            mark_root(root, covariance)
            return root
        n = covariance.shape[-1] if mapping is None else mapping.shape[-1]
        axes = [a.shape[:-2] for a in (covariance, mapping) if a is not None]
        lengths = [more[-1] for more in axes if more and more[1:] != (1,)]
        if lengths and max(lengths) > min(lengths) + 1:
            raise ValueError(f"Q varies over {lengths[0]} steps, but G over {lengths[1]}")
        shape = (*sorted(lengths)[:1], n * (n + 1) // 2)
        if max(map(len, axes)) > 1:
            shape = (self.series.size, min(lengths, default=1), shape[-1])
        out = zeros(shape, DOUBLE, f"the factors of {self.name}")
        precision = symmetry_tolerance(self.value)
        try:
            statespace.find_roots(
                np.ascontiguousarray(covariance), mapping, precision, self.name, out
            )
            return out
        except ValueError:
            meant = semidefinite(covariance.astype(choose_dtype(None, self.value), order="C"))
        if (meant.diagonal(0, -2, -1) < 0).any():
            given = meant if self.array.ndim > 1 else self.array
            reject(
                variances_in(given) & (given < 0), given, self.name, "a variance cannot be negative"
            )
        precision = symmetry_tolerance(meant)
        statespace.find_roots(
            np.ascontiguousarray(meant, DOUBLE), mapping, precision, self.name, out
        )
        return out


def _transposed(matrix: Array) -> Array:
    return np.array(matrix.swapaxes(-1, -2), order="C")


def _stationary_states(stationary: Any, n: int, labels: list[Any] | None) -> Indices:
    """In increasing order."""
    if stationary is None or isinstance(stationary, bool | np.bool_):
        return np.arange(n if stationary else 0, dtype=np.int64)
    if type(stationary) is np.ndarray and stationary.dtype == bool and stationary.shape == (n,):
        return stationary.nonzero()[0].astype(np.int64, copy=False)
    try:
        return np.sort(select(stationary, n, None if labels is None else tuple(labels)))
    except (ValueError, IndexError, KeyError, TypeError) as error:
        error.args = (str(error.args[0]).replace("which", "stationary", 1),)
        raise


def _start(x: Array, P: Array, P0: _Argument, stationary: Indices) -> Array:
    """A state as C reads it, or one for each series. Beside an infinite variance, a covariance
    means nothing."""
    P, n = np.array(P, order="C"), P.shape[-1]
    x[..., stationary] = P[..., stationary] = P[..., stationary, :] = 0
    require_finite(x, "x0")
    unknown = P.diagonal(0, -2, -1) == np.inf
    bad = ~np.isfinite(P)
    bad.reshape(*P.shape[:-2], n * n)[..., :: n + 1] &= ~unknown
    reject(bad, P, "P0", "it must be finite, or an inf variance")
    P[unknown] = P.swapaxes(-1, -2)[unknown] = 0
    root = P0.roots(P) if P.ndim == 2 else P0.roots(P[:, None])[:, 0]
    counts = unknown.sum(-1, keepdims=True)
    ranks = np.arange(1, counts.max(initial=0) + 1)[:, None]
    directions = (unknown * unknown.cumsum(-1))[..., None, :] == ranks
    parts = [counts, x, root, directions.reshape(*P.shape[:-2], len(ranks) * n)]
    if max(x.ndim, root.ndim) > 1:
        parts = [np.broadcast_to(part, (P0.series.size, part.shape[-1])) for part in parts]
    return np.ascontiguousarray(np.concatenate(parts, axis=-1), DOUBLE)


def read_model(dtype: DTypeLike | None, stationary: object, **given: Any) -> Model:
    """`given` has the arrays, in the order of StateSpace."""
    n = dtype is None and models.plain_order(given["F"], given["H"], given["x0"], given["P0"])
    try:
        which = _stationary_states(stationary if n else None, n, None)
        plain = models.plain_model(n, **given, stationary=which) if n else None
    except (LookupError, ValueError):  # it may name labels
        plain = None
    if plain:
        model = Model(*plain[0], DOUBLE, None, None)
        vars(model).update(plain[1])
    else:
        model, which = _read_any_model(dtype, stationary, given)
    if len(which):
        statespace.start_stationary(model, which, symmetry_tolerance(given["F"]) ** 2)
    return model


def _read_any_model(
    dtype: DTypeLike | None, stationary: object, given: dict[str, Any]
) -> tuple[Model, Indices]:
    kind = choose_dtype(dtype, *given.values())
    optional = {"G": 1.0, "state_offset": 0.0, "obs_offset": 0.0}
    states, seen, sources, series = Axis("n"), Axis("m"), Axis("q"), Axis("B")
    a = {k: _Argument(optional.get(k) if v is None else v, k, series) for k, v in given.items()}
    for name in ("x0", "F", "H", "P0"):
        if a[name].array.ndim:
            states.offer(a[name].array.shape[-1], name)
    seen.offer(a["H"].array.shape[-2] if a["H"].array.ndim > 1 else 1, "H")
    sources.offer(a["G"].array.shape[-1] if a["G"].array.ndim > 1 else 1, "G")
    for axis in (states, seen):
        if axis.size < 1:
            raise ValueError(f"{axis.origin} has shape {a[axis.origin].array.shape}, and is empty")
        require_order(axis.size)

    x0 = a["x0"].vector(states, timed=False, finite=False)
    f, h = _transposed(a["F"].square(states)), a["H"].rectangle(seen, states, states)
    mapping = None if given["G"] is None else a["G"].rectangle(states, sources, states)
    noise = a["Q"].roots(a["Q"].square(states if mapping is None else sources), mapping)
    errors = a["R"].roots(a["R"].square(seen))
    offsets = a["state_offset"].vector(states), a["obs_offset"].vector(seen)
    prior = a["P0"].square(states, timed=False, finite=False)
    which = _stationary_states(stationary, states.size, states.labels)
    start = _start(x0, prior, a["P0"], which)
    if len(which) and not (f.size and noise.size and offsets[0].size):
        raise ValueError("a stationary start needs the first step's F, Q and offset, but has none")
    if len(which) and start.ndim == 1 and max(f.ndim - 1, noise.ndim, offsets[0].ndim) > 2:
        start = start[None].repeat(series.size, 0)
    filter_inputs.settle_all_turns(f, symmetry_tolerance(given["F"]) ** 2)
    model = Model(f, h, noise, errors, *offsets, start, kind, states.labels, seen.labels)
    if a["H"].has_gaps or a["R"].has_gaps or a["obs_offset"].has_gaps:
        model = model.with_gaps()
    return model, which
