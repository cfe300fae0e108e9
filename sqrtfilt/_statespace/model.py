"""A state-space model in the form that C reads, and as plain values."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._caching import cached_property
from .._factors.packing import row_pivots
from .._inputs.arrays import Array, DType, choose_dtype
from .._inputs.covariances import warn_if_unlike
from .._storage.checks import require_sound
from .gaps import Gaps

# Each array, with its axes when it is constant, and the arguments that it comes from.
_TRANSITION = {"f": (2, "F"), "noise": (1, "Q or G"), "state_offset": (1, "state_offset")}
_OBSERVATION = {"h": (2, "H"), "errors": (1, "R"), "obs_offset": (1, "obs_offset")}
_PARTS = _TRANSITION | _OBSERVATION


def is_factor(result: str) -> bool:
    """Whether it depends on which observations there are, but not on their values."""
    return result.startswith(("std", "root", "lagged"))


def _unpacked(roots: Array, n: int) -> Array:
    """Their magnitudes. A row is a source of noise."""
    dense = np.zeros((*roots.shape[:-1], n, n))
    dense[(..., *np.triu_indices(n))] = np.abs(roots)
    return dense


@dataclass(eq=False, repr=False)
class Model:
    """As in docs/reference/formats.md. Its arrays are contiguous float64, and never change."""

    f: Array
    h: Array
    noise: Array
    errors: Array
    state_offset: Array
    obs_offset: Array
    start: Array
    dtype: DType
    states: list[Any] | None
    observations: list[Any] | None
    gaps: Gaps | None = None

    def with_gaps(self) -> "Model":
        """The same with finite arrays, given NaN or inf in those of the observations."""
        gaps = Gaps(self.h, self.errors, self.obs_offset)
        finite: dict[str, Any] = gaps.finite()
        return dataclasses.replace(self, gaps=gaps, **finite)

    @cached_property
    def n(self) -> int:
        return int(self.h.shape[-2])

    @cached_property
    def m(self) -> int:
        return int(self.h.shape[-1])

    @cached_property
    def diffuse(self) -> int:
        return int(self.start[0] if self.start.ndim == 1 else self.start[:, 0].max(initial=0))

    @cached_property
    def each(self) -> list[str]:
        """The arrays that have an axis of series."""
        each = [name for name, (axes, _) in _PARTS.items() if getattr(self, name).ndim > axes + 1]
        return each + ["start"] * (self.start.ndim > 1)

    @property
    def batch(self) -> int | None:
        """The number of series, if it has a model for each."""
        return len(getattr(self, self.each[0])) if self.each else None

    @cached_property
    def has_common_factors(self) -> bool:
        """Whether series with the same gaps have the same factors."""
        if self.gaps or {"f", "h", "noise", "errors"}.intersection(self.each):
            return False
        spreads = np.delete(np.atleast_2d(self.start), np.s_[1 : 1 + self.n], axis=1)
        return bool((spreads == spreads[:1]).all())

    def check_shared_noise(self) -> None:
        """For a stiff run."""
        root, n = _unpacked(self.errors, self.m), self.n
        sigmas, start = root.max(axis=-2), self.start[..., 1 + n : 1 + n + n * (n + 1) // 2]
        scales = [_unpacked(a, n).reshape(-1, n).max(0, initial=0) for a in (start, self.noise)]
        means = np.abs(self.start[..., 1 : 1 + n]).reshape(-1, n).max(0, initial=0)
        scales.append(means + (np.inf if self.diffuse else 0))
        shares = root > 2.0**-26 * sigmas[..., None, :]
        shared = shares.swapaxes(-1, -2) @ shares
        warn_if_unlike(shared, sigmas, self.h.swapaxes(-1, -2), np.array(scales), self.dtype, 30)

    def starts(self, batch: int) -> Array:
        if self.start.ndim > 1:
            return self.start
        return self.start[None] if batch == 1 else self.start[None].repeat(batch, 0)

    @cached_property
    def correlated(self) -> bool:
        pivots = self.errors[..., row_pivots(self.m)]
        return bool(np.count_nonzero(self.errors) > np.count_nonzero(pivots))

    @cached_property
    def exact(self) -> bool:
        return not self.errors[..., row_pivots(self.m)].all()

    @cached_property
    def precision(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @cached_property
    def varying(self) -> dict[str, tuple[int, bool]]:
        """For each argument that varies with time: its length, and if it is of the transition."""
        found = {}
        for name, (axes, argument) in _PARTS.items():
            if (more := getattr(self, name).shape[:-axes]) and more[1:] != (1,):
                found[argument] = more[-1], name in _TRANSITION
        return found

    def require_steps(self, count: int) -> None:
        for argument, (length, of_transition) in self.varying.items():
            if length != count and not (of_transition and length == count - 1):
                expected = f"{count - 1} or {count}" if of_transition and count else count
                raise ValueError(
                    f"{argument} varies over {length} steps, but y has {count}; "
                    f"its axis of time must have {expected} entries"
                )

    def width(self, result: str) -> int:
        """The numbers that a result has for each step."""
        n = self.n
        widths = {"x": n, "std": n, "root": n * (n + 1) // 2, "lagged": n * n, "loglike_steps": 1}
        return widths.get(result.removesuffix("_predicted"), self.m)

    def fields(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        gaps = values.pop("gaps")
        return values | (vars(gaps) if gaps else {}) | {"dtype": self.dtype.name}


def require_states(states: NDArray[Any], n: int, diffuse: int) -> None:
    size = 1 + n + n * (n + 1) // 2 + diffuse * n
    require_sound(states.shape[-1:] == (size,) and np.isfinite(states).all(), "state")
    require_sound(np.isin(states[..., 0], np.arange(diffuse + 1)).all(), "state")


def restored_model(fields: dict[str, Any]) -> Model:
    """What comes back is checked before C reads it."""
    names = (*_TRANSITION, *_OBSERVATION, "start")
    arrays: dict[str, Any] = {name: np.array(fields[name], np.float64, order="C") for name in names}
    require_sound(arrays["h"].ndim in (2, 3, 4) and arrays["start"].ndim in (1, 2), "model")
    unfinished = {name for name, array in arrays.items() if not np.isfinite(array).all()}
    require_sound(arrays["start"].shape[-1] and unfinished <= set(_OBSERVATION), "model")
    labels = {name: fields[name] for name in ("states", "observations")}
    model = Model(**arrays, dtype=choose_dtype(fields["dtype"]), **labels)
    n, m = model.n, model.m
    shapes = [(n, n), (n * (n + 1) // 2,), (n,), (n, m), (m * (m + 1) // 2,), (m,)]
    for name, shape in zip(names, shapes, strict=False):
        require_sound(shape in [arrays[name].shape[more:] for more in range(3)], "model")
    require_sound(all(len(arrays[name]) == model.batch for name in model.each), "model")
    require_sound(n > 0 and m > 0 and 0 <= model.diffuse <= n, "model")
    require_states(model.start, n, model.diffuse)
    model = model.with_gaps() if unfinished else model
    require_sound(model.gaps is None or model.gaps.is_sound(), "model")
    return model
