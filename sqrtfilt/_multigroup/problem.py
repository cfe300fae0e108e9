"""A least-squares problem that takes its rows a few groups at a time."""

import os
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .. import _errors
from .._core import multigroup
from .._filters.forms import SRIFilter
from .._inputs.arrays import Integer
from .._inputs.limits import require_order
from .._storage.checks import require_keys, require_sound
from .._storage.stored import Stored
from .conditions import NO_CONDITIONS, Conditions
from .elimination import WIDE, Doubt, eliminated
from .fit import MultigroupFit
from .global_factor import GlobalFactor, GlobalSystem
from .global_parameters import GlobalParameters
from .groups import Label
from .names import global_names
from .nodes import LocalNodes, Nodes
from .part import HALF_DIGITS, Contribution, Part, Share, labels_of
from .priors import GivenPriors
from .rows import read_rows, width
from .stored import (
    contribution_fields,
    part_fields,
    restored_conditions,
    restored_contribution,
    restored_parts,
)
from .weights import whitened

Method = Literal["cholesky", "qr"]
OnSingular = Literal["raise", "drop"]
_SPARE_ROWS = 64


def _require_choice(value: object, argument: str, *choices: str) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{argument} must be {choices[0]!r} or {choices[1]!r}, not {value!r}")


def require_on_singular(value: object) -> None:
    _require_choice(value, "on_singular", "raise", "drop")


def _loose_counts(parts: Iterable[Part]) -> list[int]:
    return [len(part.loose) for part in parts if len(part.loose)]


def _warn_of_lost_digits(parts: Sequence[Part], system: GlobalSystem, top: GlobalFactor) -> None:
    worst = max(parts, key=lambda part: part.worst, default=None)
    if worst is not None and worst.worst * HALF_DIGITS > 1:
        _errors.warn_of_normal_equations(f"group {worst.labels[worst.worst_group]!r}")
    elif top.worst * HALF_DIGITS > 1:
        _errors.warn_of_normal_equations("the global block")
    elif system.has_lost_digits:
        _errors.warn_of_lost_pivot(top.squared)


class Multigroup(Stored):
    """Least squares with global parameters, and groups that have local and segment parameters.

    `add` eliminates its groups at once and keeps no rows, so time and memory are linear in the
    number of groups. The work is in float64.

    Parameters
    ----------
    n_global : int, optional
        The number of parameters that groups share, which may be zero.
    names : sequence of str, optional
        Their names. With neither of these, names join as `add` and `merge` bring them.
    global_variance : float, (n_global,) or (n_global, n_global) array_like
        Their prior about zero. An infinite variance is no prior, and zero fixes a parameter. While
        names may join, it is a scalar.
    method : {"cholesky", "qr"}
        ``"cholesky"`` eliminates on the normal equations. ``"qr"`` uses orthogonal transformations
        of the rows, which are slower, for ill-conditioned problems.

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
        "_exact",
        "_globals",
        "_hasty",
        "_labels",
        "_locks",
        "_loose",
        "_method",
        "_on_singular",
        "_parts",
    )

    def __init__(
        self,
        n_global: Integer | None = None,
        *,
        names: Iterable[str] | None = None,
        global_variance: ArrayLike = np.inf,
        method: Method = "cholesky",
    ) -> None:
        _require_choice(method, "method", "cholesky", "qr")
        self._begin(GlobalParameters.given(n_global, names, global_variance), method)

    def _begin(self, parameters: GlobalParameters, method: Method) -> None:
        self._globals, self._method = parameters, method
        self._locks: dict[int, threading.RLock] = {}
        self._on_singular: OnSingular | None = None  # if it is known before `solve`
        self._hasty = False  # whether the caller will start again in case of Doubt
        self._parts: list[Part] = []
        self._loose: list[int] = []  # the counts of the parts' loose rows, where they have any
        self._labels: set[Label] = set()
        self._exact = {"all": NO_CONDITIONS}  # in a dict, so that a built-in method replaces it
        # By whether they are orthogonal. They may have room for more parameters than there are.
        self._contributions: dict[bool, Contribution] = {}

    @property
    def names(self) -> tuple[str, ...] | None:
        """Those of the global parameters so far, in their order; or None, if they have none."""
        names = tuple(self._globals.places.copy())
        return names if names or self._globals.size is None else None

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

    def _take(self, share: Share) -> None:
        """Take in all of it or nothing, even on Ctrl-C. Only the last step changes anything."""
        with self._lock():
            while not self._try_to_take(share):
                pass

    def _try_to_take(self, share: Share) -> bool:
        """It fails, and changes nothing, if a signal handler adds to the problem meanwhile."""
        count, labels = len(self._parts), labels_of(share.parts)
        self._require_new(labels)
        parts, touched, exact = share.parts, share.touched, share.conditions
        places, joining = self._globals.admitted(share.names, share.by_table)
        if places is not None:
            parts, touched = [part.renumbered(places) for part in parts], places[touched]
            exact = Conditions(exact.rows, places[exact.columns])
        n = self._globals.count(joining)
        conditions = self._exact["all"].joined(exact)
        if len(exact) or (len(conditions) and joining):
            self._globals.fixed(joining).joined(conditions)
        changed: dict[bool, Contribution] = {}
        last_steps = [
            (self._contributions.update, changed),
            (self._parts.extend, parts),
            (self._loose.extend, _loose_counts(parts)),
            (self._labels.update, labels),
            (self._globals.places.update, joining),
            (self._exact.update, {"all": conditions}),
        ]
        # A factor can be interrupted, so it changes in a copy, and before normal equations do.
        ordered = sorted(share.contributions, key=lambda contribution: not contribution.orthogonal)
        for contribution in ordered:
            own = self._contributions.get(kind := contribution.orthogonal)
            own = Contribution.empty(n + 1, kind) if not own else own.copy(n + 1) if kind else own
            own.make_room(n + 1)
            changed[kind], columns = own, np.append(touched, [own.order - 1])
            then = last_steps if contribution is ordered[-1] else []
            if not multigroup.absorb(own, contribution, columns, count, self._parts, then):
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
            A table says by the names of its columns which global parameters it multiplies.
        columns : (c,) or (rows, c) array_like of int or of str, optional
            The global parameters that `A_global` multiplies; by default all of them. Entries for
            the same parameter add up.
        A_local : (rows, l) array_like, optional
        group : int, str or date, or (rows,) array_like of one of those, optional
            By default the label ``None``. No earlier call may have had the same label.
        A_segment, A_next : (rows, s) array_like, optional
            They multiply the row's segment, and the one after it.
        segment : int or (rows,) array_like of int, optional
            Counted from 0 within a group.
        n_segments : int, optional
            The number in each group; by default, as many as its rows reach.
        weights : float, (rows,), (rows, rows) or (blocks, b, b) array_like, optional
            Inverse variances. A row of weight zero counts as missing, and one of infinite weight
            with `A_global` alone is an exact constraint. A matrix is the inverse covariance of
            consecutive rows, which share their group and segment.
        local_variance, segment_variance : float, vector, matrix or stack of matrices
            Priors about zero, on each group and each segment. An infinite variance is none, and
            zero fixes a parameter. A stack has a matrix for each group, in the sorted order of the
            labels, or for each segment of them all.
        step_variance : float, vector, matrix or stack of matrices
            That of the difference between neighbouring segments.
        """
        known, size = self._globals.places, self._globals.size
        columns, names, by_table = global_names(A_global, columns, known, size)
        n = self._globals.count({}) if names is None else len(names)
        rows = read_rows(
            n, y, A_global, columns, A_local, group, A_segment, A_next, segment, weights
        )
        self._require_new(rows.labels)
        priors = GivenPriors(
            (local_variance, segment_variance, step_variance),
            (width(rows.local_block), width(rows.segment_block)),
            (rows.local_names, rows.segment_names),
        )
        exact, rows = rows.conditions(), rows if rows.roots is None else whitened(rows)
        rows.hasty = self._hasty
        may_drop = self._on_singular == "drop" if self._on_singular else n_segments is not None
        # Constraints are kept as rows until they take as much memory as the global triangle.
        room = (
            0 if rows.labels else max(n, self._globals.count({})) + _SPARE_ROWS - sum(self._loose)
        )
        part, contribution, touched = eliminated(
            rows, n_segments, priors, n, self._method == "qr", may_drop, room
        )
        self._take(Share([part], [contribution], touched, exact, names, by_table))

    def _snapshot(self) -> Share:
        with self._lock():
            while True:  # until no signal handler has added to the problem meanwhile
                parts, names, exact = list(self._parts), self.names, self._exact["all"]
                n = len(names) if self._globals.size is None and names else self._globals.size or 0
                copies = [s.copy(n + 1) for s in self._contributions.copy().values()]
                if len(parts) == len(self._parts):
                    listed, every = None if names is None else list(names), np.arange(n)
                    return Share(parts, copies, every, exact, listed, self._globals.by_table)

    def merge(self, other: "Multigroup") -> None:
        """Take in another problem's groups and constraints, as if they had been added here.

        Global parameters are matched by name, or by position if either problem has no names. The
        other must have the same prior on its own, which counts once, and other labels.

        Examples
        --------
        >>> days = sf.Multigroup(), sf.Multigroup()
        >>> days[0].add([1, 2], A_global=np.eye(2), columns=["KOKEE", "ONSALA"])
        >>> days[1].add([4, 7], A_global=np.eye(2), columns=["ONSALA", "HOBART"])
        >>> days[0].merge(days[1])
        >>> days[0].names, days[0].solve().x
        (('KOKEE', 'ONSALA', 'HOBART'), array([1., 3., 7.]))
        """
        if not isinstance(other, Multigroup):
            raise TypeError(f"other must be a Multigroup, not {type(other).__name__}")
        if other is self:
            raise ValueError("a problem cannot merge with itself: its rows would count twice")
        share = other._snapshot()
        share.by_table &= self._globals.by_table
        self._globals.require_alike(other._globals, share)
        if share.parts:
            self._take(share)

    def _eliminated(self) -> tuple[Share, GlobalSystem, GlobalFactor]:
        for stiffly in (False, True):
            share = self._snapshot()
            sums = {contribution.orthogonal: contribution for contribution in share.contributions}
            variance, orthogonal = self._globals.variance_of(share.names), self._method == "qr"
            system = GlobalSystem(share.parts, sums, variance, share.conditions, orthogonal)
            top = system.stiffly() if stiffly or system.is_stiff else system.plainly()
            if top.stiff or not system.is_stiff:
                break
        return share, system, top

    def to_sri(self) -> SRIFilter:
        """Return a filter of the global parameters, with their prior and every group eliminated.

        It keeps the names and `chi2`, and the parameters need not be determined. So its
        `constrained` can try several datums. Its `nobs` leaves out one row for each parameter of
        the groups.

        Raises
        ------
        NotPositiveDefiniteError
            If there is an exact constraint, or a global variance of zero.
        """
        share, system, top = self._eliminated()
        require_order(len(top.dropped), least=1)
        if len(system.conditions):
            raise _errors.NotPositiveDefiniteError(
                "an SRIFilter cannot hold exact constraints or a global variance of zero; call "
                "to_sri before adding them, and give them to its `constrained`"
            )
        table = multigroup.Groups(share.parts, n := len(top.dropped))
        dropped = np.zeros(table.end, bool)
        multigroup.substitute_groups(table, np.zeros(table.end), dropped)
        nobs = sum(part.observations for part in share.parts) + top.priors
        nobs -= table.end - n - int(np.count_nonzero(dropped))
        _warn_of_lost_digits(share.parts, system, top)
        if top.chi2_is_lost():
            _errors.warn_of_normal_equations("chi2")
        return SRIFilter._owning(system.information(top, names=share.names, nobs=max(nobs, 0)))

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
        share, system, top = self._eliminated()
        if self._hasty and (top.stiff or top.worst > WIDE**2 or top.dropped.any()):
            raise Doubt
        top, names = system.solved(top), share.names or []
        fit = MultigroupFit._of(share.parts, top, nodes(share.parts, top), names)
        if on_singular == "raise" and (lacking := fit.undetermined):
            named = [fit._layout.describe(index, names) for index in lacking[:4]]
            raise _errors.singular_blocks(named, lacking, top.squared)
        _warn_of_lost_digits(share.parts, system, top)
        return fit

    def __sizeof__(self) -> int:
        triangles = sum(own.packed.nbytes for own in self._contributions.copy().values())
        return object.__sizeof__(self) + triangles + sum(part.factor.nbytes for part in self._parts)

    def __repr__(self) -> str:
        n, groups = self._globals.count({}), len(self._labels)
        return f"<{type(self).__name__}: n_global={n}, groups={groups}, method={self._method!r}>"

    def _fields(self) -> dict[str, Any]:
        share = self._snapshot()
        sums = {contribution.orthogonal: contribution for contribution in share.contributions}
        return {
            **self._globals.fields(share.names),
            "method": self._method,
            "parts": part_fields(share.parts),
            "normal": contribution_fields(sums.get(False)),
            "root": contribution_fields(sums.get(True)),
            **({"constraints": dict(vars(share.conditions))} if len(share.conditions) else {}),
        }

    def _restore(self, **fields: Any) -> None:
        parameters, exact = GlobalParameters.restored(fields), fields.pop("constraints", None)
        require_keys(fields, "method", "parts", "normal", "root")
        _require_choice(fields["method"], "method", "cholesky", "qr")
        self._begin(parameters, fields["method"])
        lacks_contribution = fields["normal"] is None and fields["root"] is None
        require_sound(lacks_contribution == (fields["parts"] == []), "summary")
        self._parts = restored_parts(fields["parts"], n := parameters.count({}))
        self._labels, self._loose = set(labels_of(self._parts)), _loose_counts(self._parts)
        self._exact["all"] = NO_CONDITIONS if exact is None else restored_conditions(exact, n)
        for orthogonal, key in ((False, "normal"), (True, "root")):
            if fields[key] is not None:
                self._contributions[orthogonal] = restored_contribution(fields[key], n, orthogonal)
