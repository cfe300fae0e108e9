"""The linear Gaussian state-space model."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._inputs.arrays import Array
from .._inputs.labels import column_labels, row_labels, row_order
from .._inputs.series import as_given, require_no_infinity
from .._storage.stored import Stored
from .arguments import read_model
from .model import restored_model
from .results import FILTERED, SMOOTHED, FilteredStates, SmoothedStates
from .running import Run, require_room


class StateSpace(Stored):
    """A model for square-root Kalman filtering and smoothing of whole series::

        x[t + 1] = F[t] x[t] + state_offset[t] + G[t] w,    w ~ N(0, Q[t])
        y[t]     = H[t] x[t] + obs_offset[t] + v,           v ~ N(0, R[t])

    A matrix with three axes, or an offset with two, varies with time along the first. For T
    observations, those of the transition may have T − 1 or T entries. The model keeps its own copy
    of each, and never changes.

    For a model of each of B series, a matrix has four axes, (B, T or 1, ·, ·), and an offset three.
    `x0` may then be (B, n), and `P0` (B, n, n).

    Parameters
    ----------
    F : float, (n,), (n, n) or (T, n, n) array_like
        A vector is the diagonal. It may be singular.
    H : (n,), (m, n) or (T, m, n) array_like
    Q, R : float, vector, matrix or (T, ...) array_like of matrices
        Covariances, which may be singular or zero. An infinite variance in `R` makes that
        observation missing. The part of `H`, `R` and `obs_offset` for a missing one may be NaN.
    x0 : float or (n,) array_like
    P0 : float, (n,) or (n, n) array_like
        The mean and covariance of the state at the first observation. An infinite variance is
        exactly diffuse.
    G : (n,), (n, q) or (T, n, q) array_like, optional
        By default the identity.
    state_offset, obs_offset : float, vector or (T, ...) array_like of vectors, optional
    stationary : bool, or indices, names, a mask or a slice, optional
        The states that start from their stationary distribution under the first step's `F`, `Q` and
        offset, independent of the rest. Their part of `x0` and `P0` is not read. `ValueError` says
        if they are not stable, or if other states drive them.
    dtype : {float64, float32}, optional
        That of the results: by default float64, unless the arrays are float32.

    Examples
    --------
    A level that wanders, of which nothing is known at first:

    >>> model = sf.StateSpace(F=1, H=1, Q=1, R=1, x0=0, P0=np.inf)
    >>> model.smooth([1, np.nan, 5]).x[:, 0].round(9)
    array([2., 3., 4.])
    """

    __module__ = "sqrtfilt"
    __slots__ = ("_model",)

    def __init__(
        self,
        F: ArrayLike,
        H: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        x0: ArrayLike = 0.0,
        P0: ArrayLike = np.inf,
        *,
        G: ArrayLike | None = None,
        state_offset: ArrayLike | None = None,
        obs_offset: ArrayLike | None = None,
        stationary: bool | int | str | slice | ArrayLike | None = None,
        dtype: DTypeLike | None = None,
    ) -> None:
        self._model = read_model(
            dtype,
            stationary,
            F=F,
            H=H,
            Q=Q,
            R=R,
            x0=x0,
            P0=P0,
            G=G,
            state_offset=state_offset,
            obs_offset=obs_offset,
        )

    def _read(self, y: object, results: tuple[str, ...]) -> tuple[Array, bool, list[Any] | None]:
        """y as (series, T, m); whether it was a batch; and the labels of its columns. It is not
        scanned unless there is room for the results."""
        model, values = self._model, as_given(y, "y")
        if values.ndim not in (1, 2, 3) or (values.shape[1:][-1:] or (1,)) != (model.m,):
            raise ValueError(
                f"y must have shape {'(T,), ' * (model.m == 1)}(T, {model.m}) or "
                f"(B, T, {model.m}), not {values.shape}; here m = {model.m} from H"
            )
        labels = column_labels(y) if values.ndim == 2 and values is not y else None
        if values.ndim == 1 and getattr(y, "name", None) is not None:
            labels = [y.name]  # type: ignore[attr-defined]
        elif (
            labels is not None and (order := row_order(labels, model.observations, "y")) is not None
        ):
            values, labels = values[:, order], model.observations
        batch = values.reshape(1, len(values), model.m) if values.ndim < 3 else values
        model.require_steps(batch.shape[1])
        if model.batch is not None and values.ndim < 3:
            batch = np.broadcast_to(batch, (model.batch, *batch.shape[1:]))
        if model.batch not in (None, len(batch)):
            raise ValueError(
                f"y has {len(batch)} series, but the model is for {model.batch}; y must have shape "
                f"({model.batch}, T, {model.m}), or (T, {model.m}) to be the same for all"
            )
        if results or len(batch) > 1:
            require_room(model, len(batch), batch.shape[1], results, min(len(batch), 1))
        require_no_infinity(values, "y")
        batched = values.ndim == 3 or model.batch is not None
        batch = model.gaps.blanked(batch, batched) if model.gaps else batch
        return batch, batched, model.observations if labels is None else list(labels)

    def loglike(self, y: ArrayLike) -> float | Array:
        """Return the Gaussian log-likelihood of y, and store nothing for each step.

        An observation that a diffuse state takes up has no 2π term, as in KFAS.

        Parameters
        ----------
        y : (T,), (T, m) or (B, T, m) array_like
            NaN is missing. The last form is B independent series. With a model for each
            series, the others are one series that they all take.

        Returns
        -------
        float, or (B,) ndarray

        Raises
        ------
        NotPositiveDefiniteError
            If an exact observation contradicts what is known exactly.
        """
        values, batched, _ = self._read(y, ())
        loglike = Run(self._model, values, (), batched).out["loglike"]
        return loglike if batched else float(loglike[0])

    def filter(self, y: ArrayLike) -> FilteredStates:
        """Return each state given the observations up to its time. `y` is as for `loglike`."""
        values, batched, labels = self._read(y, FILTERED)
        out = Run(self._model, values, FILTERED, batched).out
        return FilteredStates._made(self._model, batched, row_labels(y), labels, out, values)

    def smooth(self, y: ArrayLike) -> SmoothedStates:
        """Return each state given all the observations. `y` is as for `loglike`."""
        values, batched, labels = self._read(y, SMOOTHED)
        out = Run(self._model, values, SMOOTHED, batched).out
        kept = None if "root" in out else values
        return SmoothedStates._made(self._model, batched, row_labels(y), labels, out, kept)

    def __repr__(self) -> str:
        model = self._model
        facts = [f"n={model.n}", f"m={model.m}", str(model.dtype)]
        facts += [f"diffuse={model.diffuse}"] * bool(model.diffuse)
        facts += [f"{model.batch} series"] * bool(model.each)
        facts += ["time-varying"] * bool(model.varying)
        return f"<{type(self).__name__}: {', '.join(facts)}>"

    def _fields(self) -> dict[str, Any]:
        return {"model": self._model.fields()}

    def _restore(self, **fields: Any) -> None:
        self._model = restored_model(fields["model"])
