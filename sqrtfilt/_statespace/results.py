"""What a StateSpace returns. A covariance is formed when it is read, from packed roots. If the
first run left those out, they are found then too."""

from typing import Any, ClassVar, TypeVar

import numpy as np

from .. import _errors
from .._caching import cached_property
from .._core import statespace
from .._inputs.arrays import Array, Integer, as_count, choose_dtype, read_only, zeros
from .._inputs.tables import DataFrame
from .._storage.checks import require_sound
from .._storage.series import SeriesResult
from .model import Model, is_factor, require_states, restored_model
from .running import BY_STEPS, DEFERRED, Run, require_room

FILTERED = ("x", "std", "root", "x_predicted", "root_predicted", "expected")
SMOOTHED = ("x", "std", "root", "lagged")

_Self = TypeVar("_Self", bound="_Estimates")


class _Estimates(SeriesResult):
    """Its arrays are those of a Run. Their axis of series is shown only for a batch."""

    _STATES: ClassVar[tuple[str, ...]] = ("x", "std")
    _OBSERVATIONS: ClassVar[tuple[str, ...]] = ()
    _STEPS: ClassVar[tuple[str, ...]] = ()
    _model: Model
    _batched: bool

    @classmethod
    def _made(
        cls: type[_Self],
        model: Model,
        batched: bool,
        index: Any,
        columns: list[Any] | None,
        arrays: dict[str, Array],
        y: Array | None = None,
    ) -> _Self:
        if y is not None:
            arrays["y"] = np.array(y, order="C")
        result: _Self = cls._of(index, columns, **arrays)
        result._model, result._batched = model, batched
        return result

    def _with(self, name: str) -> dict[str, Array]:
        """Its arrays, which then hold that one of DEFERRED."""
        if name not in (arrays := self._arrays):
            names = FILTERED if "expected" in arrays else SMOOTHED
            out = Run(self._model, arrays["y"], names, self._batched, whole=True).out
            self._arrays = arrays | {k: read_only(out[k]) for k in DEFERRED if k in out}
        return self._arrays

    def _shown(self, array: Array) -> Array:
        return read_only(array if self._batched else array[0])

    def _for_each(self, factors: Array) -> Array:
        """What series share is copied only if they have more than one kind."""
        if (shared := self._arrays.get("shared")) is None:
            return self._shown(factors)
        shape = (len(shared), *factors.shape[1:])
        if len(factors) == 1:
            return np.broadcast_to(factors, shape)
        out = zeros(shape, factors.dtype, f"a result for each of {len(shared):,} series")
        return read_only(factors.take(shared, 0, out, "clip"))

    def _covariance(self, roots: str, means: str, lagged: bool = False) -> Array:
        """A mean of NaN is undetermined: its variance is infinite, and its covariances are NaN."""
        firsts: Any = slice(None)
        self._with(roots)
        if "shared" in self._arrays:
            firsts = np.unique(self._arrays["shared"], return_index=True)[1]
        unknown = np.isnan(self._arrays[means if means in self._arrays else "innovation"][firsts])
        unknown &= means in self._arrays
        down, across = (unknown[:, 1:], unknown[:, :-1]) if lagged else (unknown, unknown)
        (batch, count, k), dtype = down.shape, self._model.dtype
        out = zeros((batch, count, k * k), dtype, f"a covariance for {batch * count:,} steps")
        right = self._arrays["lagged"] if lagged else None
        packed = self._arrays[roots][:, lagged:]
        statespace.root_products(self._model, means == "expected", packed, right, out)
        if dtype.itemsize == 4 and np.isinf(out).any():
            raise _errors.overflow("the covariance", 4)
        out = out.reshape(batch, count, k, k)
        if means == "expected" and self._model.gaps:
            self._model.gaps.mark_covariances(out)
        out[down] = out.swapaxes(2, 3)[across] = np.nan
        if not lagged:
            series, t, i = np.nonzero(unknown)
            out[series, t, i, i] = np.inf
        return self._for_each(out)

    @property
    def x(self) -> Array:
        """The means of the states, (T, n). One that is not determined is NaN."""
        return self._shown(self._arrays["x"])

    @cached_property
    def std(self) -> Array:
        """Their standard deviations; inf where they are not determined."""
        return self._for_each(self._arrays["std"])

    @cached_property
    def P(self) -> Array:
        """Their covariances, (T, n, n)."""
        return self._covariance("root", "x")

    def to_frame(self, field: str = "x") -> DataFrame:
        """Return an array that has a number or a vector for each time as a pandas DataFrame."""
        choices = dict.fromkeys(self._STATES, self._model.states) | dict.fromkeys(self._STEPS)
        return self._frame(
            field, choices | dict.fromkeys(self._OBSERVATIONS, self._columns), self._batched
        )

    def __repr__(self) -> str:
        batch, count, n = self._arrays["x"].shape
        return f"<{type(self).__name__}: {f'{batch} series, ' * self._batched}{count} steps, n={n}>"

    def _fields(self) -> dict[str, Any]:
        self._with("root_predicted" if "x_predicted" in self._arrays else "root")
        return {"model": self._model.fields(), "batched": self._batched, **super()._fields()}

    def _restore(self, **fields: Any) -> None:
        self._model = model = restored_model(fields.pop("model"))
        self._batched = bool(fields.pop("batched"))
        labels = {key: fields.pop(key) for key in ("index", "columns")}
        (batch, count, _), n = np.shape(fields["x"]), model.n
        require_sound(model.batch in (None, batch), "result")
        factors = len(fields["root"])
        kinds = np.unique(fields["shared"]) if "shared" in fields else np.arange(batch)
        require_sound(np.array_equal(kinds, np.arange(factors)), "result")
        require_sound("shared" not in fields or model.has_common_factors, "result")
        for name, value in fields.items():
            kind = {"loglike": "f8", "end": "f8", "shared": "i8"}.get(name, model.dtype.name)
            kind = choose_dtype(None, value).name if name == "y" else kind
            fields[name] = array = np.require(value, kind, ["C", "A"])
            shape = {
                "loglike": (batch,),
                "shared": (batch,),
                "end": (batch, model.start.shape[-1]),
                "lagged": (factors, max(count - 1, 0), n * n),
            }.get(name, (factors if is_factor(name) else batch, count, model.width(name)))
            require_sound(array.shape == shape and (self._batched or batch == 1), "result")
        require_sound("y" not in fields or not np.isinf(fields["y"]).any(), "result")
        if "end" in fields:
            require_states(fields["end"], n, model.diffuse)
        model.require_steps(count)
        super()._restore(**labels, **fields)


class _Fitted(_Estimates):
    @property
    def loglike(self) -> float | Array:
        """The log-likelihood of y: a float, or (B,) for a batch."""
        loglike = self._arrays["loglike"]
        return loglike if self._batched else float(loglike[0])


class Forecast(_Estimates):
    """What `FilteredStates.forecast` returns. Row k is for k + 1 steps after the last of y."""

    __module__ = "sqrtfilt"
    _OBSERVATIONS = ("y",)

    @property
    def y(self) -> Array:
        """The expected observations, (steps, m)."""
        return self._shown(self._arrays["expected"])

    @cached_property
    def y_covariance(self) -> Array:
        """Their covariances, H P Hᵀ + R."""
        return self._covariance("root", "expected")


class FilteredStates(_Fitted):
    """What `StateSpace.filter` returns. For a batch, each array has a first axis of series."""

    __module__ = "sqrtfilt"
    _STATES = ("x", "std", "x_predicted")
    _OBSERVATIONS = ("innovation", "standardized_innovation")
    _STEPS = ("loglike_steps",)

    @property
    def x_predicted(self) -> Array:
        """The mean of each state given the earlier observations, (T, n). The first is x0."""
        return self._shown(self._arrays["x_predicted"])

    @cached_property
    def P_predicted(self) -> Array:
        """Its covariance, (T, n, n)."""
        return self._covariance("root_predicted", "x_predicted")

    @cached_property
    def innovation(self) -> Array:
        """y less its prediction, (T, m); NaN where y is missing or a diffuse state reaches it."""
        if "y" not in (arrays := self._arrays):
            return self._shown(arrays["innovation"])
        with np.errstate(over="ignore"):
            return self._shown(
                np.subtract(arrays["y"], arrays["expected"], dtype=self._model.dtype)
            )

    def _observations(self) -> Array:
        """A result that was stored before format 6 has only the innovations."""
        if "y" in (arrays := self._arrays):
            return arrays["y"]
        model, x = self._model, arrays["x_predicted"].astype(np.float64)
        if model.diffuse:
            raise ValueError(
                "this result was stored by an earlier release, without the observations of its "
                "diffuse start; filter them again"
            )
        y: Array = (x[..., None, :] @ model.h)[..., 0, :] + model.obs_offset + arrays["innovation"]
        return y

    @cached_property
    def _by_steps(self) -> dict[str, Array]:
        return Run(self._model, self._observations(), BY_STEPS, self._batched).out

    @property
    def loglike_steps(self) -> Array:
        """The log-likelihood of each step given the earlier ones, (T,). Their sum is `loglike`."""
        return self._shown(self._by_steps["loglike_steps"][..., 0])

    @property
    def standardized_innovation(self) -> Array:
        """Each observation's residual over its standard deviation, (T, m), given the past and those
        before it in its step. Under the model they are independent and standard normal.

        One is NaN if it is missing, goes to determine a diffuse state, or was known exactly."""
        return self._shown(self._by_steps["standardized"])

    @cached_property
    def innovation_covariance(self) -> Array:
        """H P_predicted Hᵀ + R, (T, m, m), also for the observations that are missing."""
        return self._covariance("root_predicted", "expected")

    def forecast(self, steps: Integer) -> Forecast:
        """Return the states and observations for that many steps after the last of y."""
        model, count = self._model, as_count(steps, "steps")
        if model.varying:
            raise ValueError(
                f"a model cannot forecast if {next(iter(model.varying))} varies with time; "
                "extend the model, and filter y with rows of NaN at its end"
            )
        batch, seen, _ = self._arrays["x"].shape
        missing = np.broadcast_to(np.nan, (batch, count, model.m))
        names = ("x_predicted", "std_predicted", "root_predicted", "expected")
        require_room(model, batch, count, names, batch)
        starts = self._with("end")["end"] if seen else None
        out = Run(model, missing, names, self._batched, starts, whole=True).out
        del out["loglike"]
        arrays = {name.removesuffix("_predicted"): array for name, array in out.items()}
        index = _continued(self._index, count)
        return Forecast._made(model, self._batched, index, self._columns, arrays)


class SmoothedStates(_Fitted):
    """What `StateSpace.smooth` returns. For a batch, each array has a first axis of series."""

    __module__ = "sqrtfilt"

    @cached_property
    def lag_one(self) -> Array:
        """Cov(x[t + 1], x[t]) given all the observations, (T − 1, n, n)."""
        return self._covariance("root", "x", lagged=True)


def _continued(index: Any, count: int) -> Any:
    """The labels that would follow a regular pandas index; otherwise None."""
    if index is None or len(index) == 0:
        return None
    import pandas as pd

    if isinstance(index, pd.DatetimeIndex) and (freq := index.freq or index.inferred_freq):
        return pd.date_range(index[-1], periods=count + 1, freq=freq, name=index.name)[1:]
    periods = isinstance(index, pd.PeriodIndex)
    if periods or index.dtype.kind in "iufm":
        gaps = np.unique(np.diff(index.asi8 if periods else index))
        if len(gaps) == 1 and periods:
            gaps = gaps // index.freq.n
        if len(gaps) == 1:
            return index[-1:].repeat(count) + gaps[0] * np.arange(1, count + 1)
    return None
