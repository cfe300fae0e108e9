"""The solution of a multigroup problem."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _errors
from .._caching import cached_property
from .._filters.postfit import Postfit
from .._inputs.arrays import DOUBLE, Array, Integer, as_array, read_only, zeros
from .._inputs.indices import as_indices
from .._inputs.labels import Indices, as_names
from .._inputs.selection import select
from .._inputs.tables import DataFrame
from .._storage.checks import stored_array
from .._storage.stored import VERSION, Stored
from .global_factor import GlobalFactor
from .groups import Label
from .layout import Layout
from .names import global_names
from .nodes import LocalNodes, Nodes
from .part import HALF_DIGITS, Part
from .postfit import postfit
from .residuals import match_names, residuals
from .rows import Rows, read_rows
from .stored import part_fields, restored_global_factor, restored_parts


class _Every:
    def __repr__(self) -> str:
        return "<every group>"


_EVERY: Any = _Every()


class MultigroupFit(Stored):
    """What `Multigroup.solve` returns. Later changes to the problem do not reach it.

    The solution is flat: the global parameters, and then each group in the order of `groups`, with
    its local parameters first and then its segments. A parameter that was dropped shows as NaN.
    """

    __module__ = "sqrtfilt"
    _names: list[str]

    def __init__(self) -> None:
        raise TypeError("a fit comes from Multigroup.solve or multigroup_lstsq")

    @classmethod
    def _of(
        cls, parts: Sequence[Part], top: GlobalFactor, nodes: Nodes, names: list[str]
    ) -> "MultigroupFit":
        fit = cls.__new__(cls)
        fit._names = names
        fit._substitute(parts, top, nodes)
        return fit

    def _substitute(self, parts: Sequence[Part], top: GlobalFactor, nodes: Nodes) -> None:
        """Only `nodes` need have the factors of the parts."""
        n = len(top.dropped)
        self._parts, self._top, self._nodes, self._layout = parts, top, nodes, Layout(n, parts)
        self._x, self._dropped, self._log_pivots = nodes.substitute()
        self._log_pivots += top.log_pivots()
        if not np.isfinite(self._x).all():
            raise _errors.overflow("the estimate", 8)

    def _shown(self, values: Array, subject: str) -> Array:
        if not np.isfinite(values).all():
            raise _errors.overflow(subject, 8)
        return read_only(np.where(self._dropped, np.nan, values))

    @cached_property
    def x(self) -> Array:
        """The estimate."""
        return self._shown(self._x, "the estimate")

    @cached_property
    def std(self) -> Array:
        """The standard deviations, in time linear in the groups and segments. The stated weights
        are taken as true: these are not scaled by `variance_factor`."""
        return self._shown(self._nodes.deviations(), "a standard deviation")

    @property
    def names(self) -> tuple[str, ...] | None:
        """Those of the global parameters, which come first in `x`; or None."""
        return tuple(self._names) or None

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self._names)}

    @property
    def groups(self) -> tuple[Label, ...]:
        """The labels, in the order of the calls that added them, and sorted within a call."""
        return self._layout.labels

    @property
    def global_index(self) -> Indices:
        """Where the global parameters are in `x`."""
        index = np.arange(self._layout.n_global, dtype=np.int64)
        index.flags.writeable = False
        return index

    def local_index(self, group: Label | Integer = _EVERY) -> Indices:
        """Where a group's l local parameters are in `x`; or with no group, (groups, l) for all."""
        if group is _EVERY:
            return self._layout.all_local_indices()
        return self._layout.local_index(group)

    def segment_index(self, group: Label | Integer = None) -> Indices:
        """Where a group's segment parameters are in `x`, as (segments, s)."""
        return self._layout.segment_index(group)

    def _indices(self, value: Any, argument: str) -> Indices:
        n = self._layout.n
        index, names, _ = global_names(None, value, self._places, self._layout.n_global, argument)
        if names is not None:
            value = np.array([self._places[name] for name in names], np.int64)[index]
        if isinstance(value, slice) or as_array(value, argument).dtype == bool:
            if not isinstance(value, slice) and np.shape(value) != (n,):
                raise ValueError(f"{argument} is a mask of shape {np.shape(value)}, not ({n},)")
            return select(value, n, None)
        index = np.atleast_1d(as_indices(value, argument, n, "parameters", least=-n))
        return np.where(index < 0, index + n, index)

    def covariance(self, i: ArrayLike | slice, j: ArrayLike | slice | None = None) -> Array:
        """Return any block of the covariance, without forming the rest.

        Parameters
        ----------
        i : (..., a) array_like of int
            Indices into `x`. One index, a slice or a boolean mask also serves, and so do the
            names of global parameters.
        j : (..., b) array_like of int, optional
            By default `i`. The leading axes are a batch, and broadcast with those of `i`.

        Returns
        -------
        (..., a, b) ndarray
            It is not scaled by `variance_factor`.
        """
        rows = self._indices(i, "i")
        columns = rows if j is None else self._indices(j, "j")
        try:
            batch = np.broadcast_shapes(rows.shape[:-1], columns.shape[:-1])
        except ValueError:
            raise ValueError(
                f"the leading axes of i {rows.shape} and j {columns.shape} do not broadcast"
            ) from None
        shape = (math.prod(batch), rows.shape[-1], columns.shape[-1])
        out = zeros(shape, DOUBLE, f"a covariance of shape {(*batch, *shape[1:])}")
        down, across = (
            np.ascontiguousarray(np.broadcast_to(a, (*batch, size)).reshape(shape[0], size))
            for a, size in zip((rows, columns), shape[1:], strict=True)
        )
        self._nodes.covariances(down, down if j is None else across, out)
        if not np.isfinite(out).all():
            raise _errors.overflow("the covariance", 8)
        if self._rank < self._layout.n:
            out[self._dropped[down][:, :, None] | self._dropped[across][:, None, :]] = np.nan
        return out.reshape(*batch, *shape[1:])

    @cached_property
    def _rank(self) -> int:
        return self._layout.n - int(np.count_nonzero(self._dropped))

    @property
    def undetermined(self) -> list[int]:
        """The indices in `x` of the parameters that were dropped."""
        indices: list[int] = np.flatnonzero(self._dropped).tolist()
        return indices

    @property
    def chi2(self) -> float:
        """The least weighted sum of squared residuals, the priors' included.

        Reading it gives an `AccuracyWarning` if normal equations have lost half its digits.
        """
        if math.isinf(self._top.chi2):
            raise _errors.overflow("chi2", 8)
        if self._top.chi2_is_lost():
            _errors.warn_of_normal_equations("chi2", "or sum the squares of `residuals`")
        elif math.sqrt(self._top.chi2) <= HALF_DIGITS * self._top.chi2_terms:
            return 0.0  # all that is left of an exact fit is rounding error
        return self._top.chi2

    @property
    def dof(self) -> int:
        """The observations and the rows of the priors, less the parameters that were estimated."""
        return sum(part.observations for part in self._parts) + self._top.priors - self._rank

    @property
    def variance_factor(self) -> float:
        """`chi2` / `dof`, or NaN if there is no degree of freedom."""
        return self.chi2 / dof if (dof := self.dof) > 0 else math.nan

    @property
    def logdet(self) -> float:
        """log det P, over what was estimated. Each exact constraint leaves out an eigenvalue of
        zero. For each prior variance v that is zero, it is the limit of log det P - log v."""
        return 0 - 2 * self._log_pivots

    def residuals(
        self,
        y: ArrayLike,
        *,
        A_global: Any = None,
        columns: ArrayLike | None = None,
        A_local: ArrayLike | None = None,
        group: Any = None,
        A_segment: ArrayLike | None = None,
        A_next: ArrayLike | None = None,
        segment: ArrayLike | None = None,
        n_segments: Integer | None = None,
        weights: ArrayLike | None = None,
        local_variance: ArrayLike = np.inf,
        segment_variance: ArrayLike = np.inf,
        step_variance: ArrayLike = np.inf,
    ) -> Array:
        """Return y − A x, unweighted, for any rows on the parameters of this fit.

        The keywords are those of `Multigroup.add`, so that one dict serves both; those from
        `n_segments` on have no effect. A missing y gives NaN, as does NaN in a row of weight zero.
        A dropped parameter counts as zero.
        """
        design = A_global, columns, A_local, group, A_segment, A_next, segment
        try:
            rows = self._rows(y, *design, None)
        except ValueError:  # NaN is in order where the weight is zero
            rows = self._rows(y, *design, weights)
        return residuals(rows, self._layout, self._x)

    def _rows(self, y: object, A_global: object, columns: object, *others: object) -> Rows:
        """They are finite, and on the columns of this fit."""
        n = self._layout.n_global
        columns, names, _ = global_names(A_global, columns, self._places, n)
        if names is not None and self._names:
            columns = np.array([self._places[name] for name in names], np.int64)[columns]
        rows = read_rows(n, y, A_global, columns, *others)
        match_names(rows, self._layout)
        try:
            rows.require_finite()
        except ValueError:
            if not rows.fill_gaps():
                raise
            rows.require_finite()
        return rows

    def postfit(
        self,
        y: ArrayLike,
        *,
        A_global: Any = None,
        columns: ArrayLike | None = None,
        A_local: ArrayLike | None = None,
        group: Any = None,
        A_segment: ArrayLike | None = None,
        A_next: ArrayLike | None = None,
        segment: ArrayLike | None = None,
        n_segments: Integer | None = None,
        weights: ArrayLike | None = None,
        local_variance: ArrayLike = np.inf,
        segment_variance: ArrayLike = np.inf,
        step_variance: ArrayLike = np.inf,
    ) -> Postfit:
        """Return the residuals of rows that the fit holds, with their leverages and Baarda's w.

        The keywords are those of `residuals`, and `weights` must be those that `add` was given. The
        time is linear in the rows.

        Examples
        --------
        >>> rows = dict(A_local=[1, 1, 1, 1, 1], weights=0.25)
        >>> fit = sf.multigroup_lstsq([0, 0, 0, 0, 10], **rows)
        >>> fit.postfit([0, 0, 0, 0, 10], **rows).standardized.round(2)
        array([-1.12, -1.12, -1.12, -1.12,  4.47])
        """
        rows = self._rows(y, A_global, columns, A_local, group, A_segment, A_next, segment, weights)
        worst = max([self._top.worst, *(part.worst for part in self._parts)])
        return postfit(rows, self._layout, self._nodes, self._x, np.nan_to_num(self.std), worst)

    def to_frame(self) -> DataFrame:
        """Return a pandas DataFrame with a row for each entry of `x`.

        Its columns are `block` ("global", "local" or "segment"), `group`, `segment`, `column` (in
        the block), `x` and `std`; and `name`, if the global parameters have names.
        """
        import pandas as pd

        layout, n = self._layout, self._layout.n_global
        k, segment, column = layout.locate(np.arange(n, layout.n))
        segment = np.concatenate([np.full(n, -2), segment])
        group = np.array([None, *layout.labels], object)[np.concatenate([np.full(n, -1), k]) + 1]
        blocks, names = ["global", "local", "segment"], [*self._names, *[None] * len(k)]
        return pd.DataFrame(
            {
                "block": pd.Categorical.from_codes(np.minimum(segment, 0) + 2, blocks),
                "group": pd.Series(group, dtype=object),
                "segment": pd.arrays.IntegerArray(segment, segment < 0),
                "column": np.concatenate([np.arange(n), column]),
                "x": self.x,
                "std": self.std,
                **({"name": pd.Series(names, dtype=object)} if self._names else {}),
            }
        )

    def __repr__(self) -> str:
        facts = [f"n={self._layout.n}", f"groups={len(self.groups)}", f"dof={self.dof}"]
        if not self._top.chi2_is_lost():
            facts.append(f"chi2={self._top.chi2:.6g}")
        if self._rank < self._layout.n:
            facts.append(f"undetermined=[{_errors.listing(self.undetermined, 4)}]")
        return f"<MultigroupFit: {', '.join(facts)}>"

    def __getstate__(self) -> dict[str, Any]:
        return {"version": VERSION, **self._fields()}  # its __dict__ has only what these give

    def _fields(self) -> dict[str, Any]:
        parts = part_fields(self._nodes.parts())
        names = {"names": list(self._names)} if self._names else {}
        return {"parts": parts, **dataclasses.asdict(self._top), "x": self._x, **names}

    def _restore(self, **fields: Any) -> None:
        names = fields.pop("names", None)
        top = restored_global_factor(fields)
        self._names = list(as_names(names, len(top.dropped)) or ())
        parts = restored_parts(fields["parts"], len(top.dropped))
        self._substitute(parts, top, LocalNodes(parts, top))
        # As it was, whatever the instruction set.
        self._x[:] = stored_array(fields["x"], "x", self._x.shape)
