"""A state-space model in the form that C reads, and as plain values."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._caching import cached_property
from .._core import statespace
from .._factors.packing import row_pivots
from .._inputs.arrays import Array, DType, choose_dtype
from .._inputs.limits import SURELY_FITS, require_memory
from .._storage.checks import require_sound
from .gaps import Gaps

# Each array, with its axes when it is constant, and the arguments that it comes from.
_TRANSITION = {"f": (2, "F"), "noise": (1, "Q or G"), "state_offset": (1, "state_offset")}
_OBSERVATION = {"h": (2, "H"), "errors": (1, "R"), "obs_offset": (1, "obs_offset")}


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
        return int(self.start[0])

    @cached_property
    def exact(self) -> bool:
        return not self.errors[..., row_pivots(self.m)].all()

    @cached_property
    def precision(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @cached_property
    def varying(self) -> dict[str, tuple[int, bool]]:
        """For each argument that varies with time: its length, and if it is of the transition."""
        return {
            argument: (len(array), name in _TRANSITION)
            for name, (axes, argument) in (_TRANSITION | _OBSERVATION).items()
            if (array := getattr(self, name)).ndim > axes
        }

    def require_steps(self, count: int) -> None:
        for argument, (length, of_transition) in self.varying.items():
            if length != count and not (of_transition and length == count - 1):
                expected = f"{count - 1} or {count}" if of_transition and count else count
                raise ValueError(
                    f"{argument} varies over {length} steps, but y has {count}; "
                    f"its first axis must have {expected} entries"
                )

    def width(self, result: str) -> int:
        """The numbers that a result has for each step."""
        n = self.n
        widths = {"x": n, "std": n, "root": n * (n + 1) // 2, "lagged": n * n}
        return widths.get(result.removesuffix("_predicted"), self.m)

    def require_room(self, batch: int, count: int, names: tuple[str, ...]) -> None:
        size = count * sum(map(self.width, names)) * self.dtype.itemsize + self.start.nbytes
        if batch * size > SURELY_FITS:
            purpose = f"the result for {batch * count:,} steps with {self.n:,} states"
            require_memory(batch * size, purpose)

    def run(
        self, y: Array, names: tuple[str, ...], batched: bool, starts: Array | None = None
    ) -> dict[str, Array]:
        """The named results and `loglike`, each with an axis of series, for a (series, T, m) y.
        `starts` hold one step before it. There must be room for them."""
        batch, count, _ = y.shape
        shapes = {name: (batch, count, self.width(name)) for name in names}
        out: dict[str, Array] = {name: np.empty(shapes[name], self.dtype) for name in names}
        out["loglike"] = np.empty(batch)
        first = self.start[None].repeat(batch, 0) if starts is None else starts
        if "x" in names and "lagged" not in names:
            out["end"] = first.copy()
        statespace.run_series(self, y, first, starts is not None, out, "lagged" in names, batched)
        if "lagged" in names:
            out["lagged"] = out["lagged"][:, :-1]
        if self.gaps and "expected" in names:
            np.copyto(out["expected"], np.nan, where=self.gaps.unpredictable())
        return out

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
    require_sound(arrays["h"].ndim in (2, 3) and arrays["start"].ndim == 1, "model")
    unfinished = {name for name, array in arrays.items() if not np.isfinite(array).all()}
    require_sound(len(arrays["start"]) and unfinished <= set(_OBSERVATION), "model")
    labels = {name: fields[name] for name in ("states", "observations")}
    model = Model(**arrays, dtype=choose_dtype(fields["dtype"]), **labels)
    n, m = model.n, model.m
    shapes = [(n, n), (n * (n + 1) // 2,), (n,), (n, m), (m * (m + 1) // 2,), (m,)]
    for name, shape in zip(names, shapes, strict=False):
        require_sound(shape in (arrays[name].shape, arrays[name].shape[1:]), "model")
    require_sound(n > 0 and m > 0 and 0 <= model.diffuse <= n, "model")
    require_states(model.start, n, model.diffuse)
    model = model.with_gaps() if unfinished else model
    require_sound(model.gaps is None or model.gaps.is_sound(), "model")
    return model
