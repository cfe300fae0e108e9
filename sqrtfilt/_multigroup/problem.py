"""A least-squares problem that takes its rows a few groups at a time."""

import os
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .. import _errors
from .._core import multigroup
from .._inputs.arrays import Array, Integer, as_count
from .._inputs.labels import Indices, as_names
from .._inputs.limits import MOST_PARAMETERS, require_memory, require_order
from .._storage.checks import require_keys, require_sound
from .._storage.stored import Stored
from .elimination import WIDE, Doubt, eliminated
from .fit import MultigroupFit
from .global_factor import GlobalFactor, GlobalSystem
from .groups import Label
from .nodes import LocalNodes, Nodes
from .part import HALF_DIGITS, Contribution, Part, labels_of
from .priors import prior_rows, read_priors, read_variance
from .rows import columns_by_name, read_rows, width
from .stored import contribution_fields, part_fields, restored_contribution, restored_parts

Method = Literal["cholesky", "qr"]
OnSingular = Literal["raise", "drop"]
_SPARE_ROWS = 64


def _require_choice(value: object, argument: str, *choices: str) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{argument} must be {choices[0]!r} or {choices[1]!r}, not {value!r}")


def require_on_singular(value: object) -> None:
    _require_choice(value, "on_singular", "raise", "drop")


def _simplest(variance: Array) -> Array:
    """A diagonal matrix as a vector, so that equal priors compare equal."""
    if variance.ndim == 2 and np.count_nonzero(variance) == len(variance):
        return variance.diagonal().copy()
    return variance


def _loose_counts(parts: Iterable[Part]) -> list[int]:
    return [len(part.loose) for part in parts if len(part.loose)]


class Multigroup(Stored):
    """Least squares with global parameters, and groups that have local and segment parameters.

    `add` eliminates its groups at once and keeps no rows, so time and memory are linear in the
    number of groups. The work is in float64.

    Parameters
    ----------
    n_global : int
        The number of parameters that groups share, which may be zero.
    global_variance : float, (n_global,) or (n_global, n_global) array_like
        Their prior about zero. An infinite variance is no prior.
    method : {"cholesky", "qr"}
        ``"cholesky"`` eliminates on the normal equations. ``"qr"`` uses orthogonal transformations
        of the rows, which take about twice as long, for ill-conditioned problems.

    Examples
    --------
    One slope, and an offset for each instrument:

    >>> problem = sf.Multigroup(1)
    >>> problem.add([1, 3, 5], A_global=[0, 1, 2], A_local=[1, 1, 1], group="old")
    >>> problem.add([10, 16], A_global=[0, 3], A_local=[1, 1], group="new")
    >>> fit = problem.solve()
    >>> fit.x.round(9), fit.local_index("new")
    (array([ 2.,  1., 10.]), array([2]))
    """

    __module__ = "sqrtfilt"
    __slots__ = (
        "_contributions",
        "_hasty",
        "_labels",
        "_locks",
        "_loose",
        "_method",
        "_names",
        "_on_singular",
        "_parts",
        "_variance",
    )

    def __init__(
        self, n_global: Integer, *, global_variance: ArrayLike = np.inf, method: Method = "cholesky"
    ) -> None:
        n = as_count(n_global, "n_global")
        require_order(n)
        require_memory(8 * n * (n + 1), f"a triangle of {n:,} global parameters, with its copy,")
        _require_choice(method, "method", "cholesky", "qr")
        self._variance = _simplest(read_variance(global_variance, "global_variance", n))
        if self._variance.ndim == 2:  # it must be symmetric and positive definite
            prior_rows(global_variance, "global_variance", n)
            self._variance = self._variance / 2 + self._variance.T / 2
        self._begin(method)

    def _begin(self, method: Method) -> None:
        self._method = method
        self._locks: dict[int, threading.RLock] = {}
        self._on_singular: OnSingular | None = None  # if it is known before `solve`
        self._hasty = False  # whether the caller will start again in case of Doubt
        self._parts: list[Part] = []
        self._loose: list[int] = []  # the counts of the parts' loose rows, where they have any
        self._names: list[str] = []  # of the global parameters, once a table has had them all
        self._labels: set[Label] = set()
        self._contributions: dict[bool, Contribution] = {}  # by whether they are orthogonal

    def _lock(self) -> threading.RLock:
        """The state is whole whenever Python code runs. So a signal handler may pass the lock that
        its own thread holds, and the child of a fork starts with a new one."""
        return self._locks.setdefault(os.getpid(), threading.RLock())

    def _require_new(self, labels: Iterable[Label]) -> None:
        if self._labels and not self._labels.isdisjoint(labels):
            repeated = [label for label in labels if label in self._labels]
            raise ValueError(
                f"the problem already has group {_errors.listing(repeated)}. All the rows of a "
                "group must come in one call; give other rows another `group`"
            )

    def _take(
        self,
        parts: Sequence[Part],
        contributions: Iterable[Contribution],
        places: Indices,
        names: list[str],
    ) -> None:
        """Take in all of it or nothing, even on Ctrl-C. Only the last step changes anything."""
        # A factor can be interrupted, so it changes in a copy, and before normal equations do.
        ordered = sorted(contributions, key=lambda contribution: not contribution.orthogonal)
        with self._lock():
            while not self._try_to_take(parts, ordered, places, names):
                pass

    def _try_to_take(
        self, parts: Sequence[Part], ordered: list[Contribution], places: Indices, names: list[str]
    ) -> bool:
        """It fails, and changes nothing, if a signal handler adds to the problem meanwhile."""
        count, labels = len(self._parts), labels_of(parts)
        self._require_new(labels)
        if names != self._names and set(names) == set(self._names):
            raise ValueError(
                f"these global parameters are in the order {_errors.listing(names)}, but the "
                f"problem's are in the order {_errors.listing(self._names)}"
            )
        changed: dict[bool, Contribution] = {}
        last_steps = [
            (self._contributions.update, changed),
            (self._parts.extend, parts),
            (self._loose.extend, _loose_counts(parts)),
            (self._labels.update, labels),
            (self._names.extend, [] if self._names else names),
        ]
        for contribution in ordered:
            own = self._contributions.get(contribution.orthogonal)
            own = own or Contribution.empty(len(self._variance) + 1, contribution.orthogonal)
            changed[contribution.orthogonal] = own = own.copy() if own.orthogonal else own
            then = last_steps if contribution is ordered[-1] else []
            if not multigroup.absorb(own, contribution, places, count, self._parts, then):
                return False
        return True

    def add(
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
    ) -> None:
        """Take in the rows of one or more new groups, in any order.

        Each `A_*` has a row for each entry of `y`, and one with one axis is a single column. Rows
        with `A_global` alone are constraints on the global parameters, and belong to no group.

        Parameters
        ----------
        y : (rows,) array_like
            NaN is a missing observation.
        A_global : (rows, c) array_like or SciPy sparse matrix, optional
        columns : (c,) or (rows, c) array_like of int, optional
            The global parameters that `A_global` multiplies; by default all of them. Entries for
            the same parameter add up.
        A_local : (rows, l) array_like, optional
        group : int or str, or (rows,) array_like of either, optional
            By default the label ``None``. No earlier call may have had the same label.
        A_segment, A_next : (rows, s) array_like, optional
            They multiply the row's segment, and the one after it.
        segment : int or (rows,) array_like of int, optional
            Counted from 0 within a group.
        n_segments : int, optional
            The number in each group; by default, as many as its rows reach.
        weights : float or (rows,) array_like, optional
            Inverse variances. A row of weight zero counts as missing.
        local_variance, segment_variance : float, vector or matrix
            Priors about zero, on each group and each segment. An infinite variance is none.
        step_variance : float, (s,) or (s, s) array_like
            That of the difference between neighbouring segments.
        """
        n = len(self._variance)
        columns, names = columns_by_name(A_global, columns, self._names, n)
        rows = read_rows(
            n, y, A_global, columns, A_local, group, A_segment, A_next, segment, weights
        )
        self._require_new(rows.labels)
        rows.hasty = self._hasty
        sizes = width(rows.local_block), width(rows.segment_block)
        priors = read_priors(local_variance, segment_variance, step_variance, *sizes)
        may_drop = self._on_singular == "drop" if self._on_singular else n_segments is not None
        orthogonal = self._method == "qr"
        # Constraints are kept as rows until they take as much memory as the global triangle.
        room = 0 if rows.labels else n + _SPARE_ROWS - sum(self._loose)
        part, contribution, places = eliminated(
            rows, n_segments, priors, n, orthogonal, may_drop, room
        )
        self._take([part], [contribution], places, names)

    def _snapshot(self) -> tuple[list[Part], dict[bool, Contribution]]:
        with self._lock():
            while True:  # until no signal handler has added to the problem meanwhile
                parts = list(self._parts)
                copies = {kind: s.copy() for kind, s in self._contributions.copy().items()}
                if len(parts) == len(self._parts):
                    return parts, copies

    def merge(self, other: "Multigroup") -> None:
        """Take in another problem's groups and constraints, as if they had been added here.

        It must have the same global parameters and prior, which counts once, and other labels.
        """
        if not isinstance(other, Multigroup):
            raise TypeError(f"other must be a Multigroup, not {type(other).__name__}")
        if other is self:
            raise ValueError("a problem cannot merge with itself: its rows would count twice")
        if len(other._variance) != (n := len(self._variance)):
            raise ValueError(f"other has {len(other._variance)} global parameters, not {n}")
        if not np.array_equal(other._variance, self._variance):
            raise ValueError("other must have the same global_variance as this problem")
        parts, contributions = other._snapshot()
        self._take(parts, contributions.values(), np.arange(n + 1, dtype=np.int64), other._names)

    def solve(self, on_singular: OnSingular = "raise") -> MultigroupFit:
        """Return the fit to all the rows so far. More can be added afterwards.

        Parameters
        ----------
        on_singular : {"raise", "drop"}
            With ``"drop"``, a parameter that depends on those eliminated before it is held at zero
            and shown as NaN. The order is segments, then local, then global parameters, and left to
            right in a block.

        Raises
        ------
        RankDeficientError
            If there is such a parameter. The message names its group and segment.

        Warns
        -----
        AccuracyWarning
            If normal equations, or calls of very unequal weight, have lost more than half the
            digits. A parameter may then have been dropped for that reason alone.
        """
        require_on_singular(on_singular)
        return self._solve(on_singular, LocalNodes)

    def _solve(
        self, on_singular: OnSingular, nodes: Callable[[Sequence[Part], GlobalFactor], Nodes]
    ) -> MultigroupFit:
        for stiffly in (False, True):
            parts, contributions = self._snapshot()
            system = GlobalSystem(parts, contributions, self._variance, self._method == "qr")
            top = system.stiffly() if stiffly or system.is_stiff else system.plainly()
            if top.stiff or not system.is_stiff:
                break
        if self._hasty and (top.stiff or top.worst > WIDE**2 or top.dropped.any()):
            raise Doubt
        fit = MultigroupFit._of(parts, top, nodes(parts, top), list(self._names))
        if on_singular == "raise" and (lacking := fit.undetermined):
            named = [fit._layout.describe(index) for index in lacking[:4]]
            raise _errors.singular_blocks(named, lacking, top.squared)
        worst = max(parts, key=lambda part: part.worst, default=None)
        if worst is not None and worst.worst * HALF_DIGITS > 1:
            _errors.warn_of_normal_equations(f"group {worst.labels[worst.worst_group]!r}")
        elif top.worst * HALF_DIGITS > 1:
            _errors.warn_of_normal_equations("the global block")
        elif system.has_lost_digits:
            _errors.warn_of_lost_pivot(top.squared)
        return fit

    def __repr__(self) -> str:
        facts = (
            f"n_global={len(self._variance)}, groups={len(self._labels)}, method={self._method!r}"
        )
        return f"<{type(self).__name__}: {facts}>"

    def _fields(self) -> dict[str, Any]:
        with self._lock():
            (parts, contributions), names = self._snapshot(), list(self._names)
        return {
            "global_variance": self._variance.copy(),
            "method": self._method,
            "parts": part_fields(parts),
            "normal": contribution_fields(contributions.get(False)),
            "root": contribution_fields(contributions.get(True)),
            **({"names": names} if names else {}),
        }

    def _restore(self, **fields: Any) -> None:
        names = fields.pop("names", None)
        require_keys(fields, "global_variance", "method", "parts", "normal", "root")
        _require_choice(fields["method"], "method", "cholesky", "qr")
        variance = fields["global_variance"]
        require_sound(np.ndim(variance) > 0 and len(variance) <= MOST_PARAMETERS, "global_variance")
        self._variance = read_variance(variance, "global_variance", len(variance))
        self._begin(fields["method"])
        self._names = list(as_names(names, len(variance)) or ())
        lacks_contribution = fields["normal"] is None and fields["root"] is None
        require_sound(lacks_contribution == (fields["parts"] == []), "summary")
        self._parts = restored_parts(fields["parts"], n := len(self._variance))
        self._labels, self._loose = set(labels_of(self._parts)), _loose_counts(self._parts)
        for orthogonal, key in ((False, "normal"), (True, "root")):
            if fields[key] is not None:
                self._contributions[orthogonal] = restored_contribution(fields[key], n, orthogonal)
