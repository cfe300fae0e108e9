"""The global parameters, once every group has been eliminated."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core import multigroup, parameters, stiff, triangle
from .._core.information import Information
from .._errors import warn_of_stiff_residual
from .._factors.packing import row_pivots
from .._filters.conversion import converted
from .._inputs.arrays import DOUBLE, Array, zeros
from .._inputs.labels import Indices
from .conditions import NO_CONDITIONS, Conditions, factor_of
from .elimination import WIDE, eliminated
from .part import HALF_DIGITS, Contribution, Part
from .priors import NO_PRIORS, prior_of
from .rows import read_rows

_EPSILON = HALF_DIGITS**2
_PLAUSIBLE_SIGMAS = 16


@dataclasses.dataclass(eq=False, repr=False)
class GlobalFactor:
    """docs/reference/formats.md defines the fields."""

    packed: Array
    dropped: NDArray[np.bool_]
    chi2: float
    chi2_terms: float
    worst: float
    squared: bool
    priors: int
    stiff: bool = False
    inverted: bool = False

    def chi2_is_lost(self) -> bool:
        """Normal equations find chi2 as a difference of terms this large, squared."""
        chi2, terms = self.chi2, self.chi2_terms
        error = 16 * HALF_DIGITS**2 * terms * terms
        # What may be an exact fit has no digits to lose, unless its error would show beside 1.
        return chi2 < HALF_DIGITS * terms * terms and not chi2 <= error < 0.001

    def pivots(self) -> Indices:
        return row_pivots(len(self.dropped) + 1)[:-1]

    def estimate(self) -> Array:
        if not self.inverted:
            return triangle.estimate(self.packed)
        n = len(self.dropped)
        return self.packed.take(self.pivots() + n - np.arange(n))

    def log_pivots(self) -> float:
        """−½ log det P"""
        return float(self.packed[-1] if self.inverted else np.log(self.packed[self.pivots()]).sum())

    def units(self) -> Array:
        """Those of an sf_tree."""
        pivots, n = self.pivots(), len(self.dropped)
        if self.inverted:
            rows = (self.packed[first : first + n - i] for i, first in enumerate(pivots.tolist()))
            return np.array([np.abs(row).max() for row in rows], DOUBLE)
        with np.errstate(over="ignore"):
            return np.where(self.dropped, 0, 1 / self.packed[pivots])


def packed_root(S: Array, x: Array, log_pivots: float) -> Array:
    """The triangle of a GlobalFactor that is `inverted`, for a column-packed S."""
    packed = np.concatenate([S, x, [log_pivots]])
    triangle.relayout(packed, "column", "row")
    return packed


def global_prior(variance: Array) -> tuple[Array, Indices, Conditions]:
    """Its rows [A y], and the columns of their A; and what it fixes."""
    if variance.ndim == 1:
        fixed, known = np.flatnonzero(variance == 0), np.flatnonzero(variance > 0)
        known = known[variance[known] < np.inf]
        A, columns = 1 / np.sqrt(variance[known, None]), known[:, None]
        C = zeros((len(fixed), len(fixed) + 1), DOUBLE, "what the global prior fixes")
        np.fill_diagonal(C, 1)
    else:
        (rows,), exact = prior_of(variance, "global_variance")
        exact = np.zeros(len(rows), bool) if exact is None else exact[0]
        A, C = rows[~exact], np.pad(rows[exact], [(0, 0), (0, 1)])
        columns = fixed = np.arange(len(variance))
    conditions = Conditions(C, fixed) if len(C) else NO_CONDITIONS
    return np.column_stack([A, np.zeros(len(A))]), columns, conditions


def _joined(normal: Contribution, root: Contribution, roundings: float) -> tuple[float, bool]:
    """Add normal equations to a factor, by way of their own. Returns as factor_contribution."""
    rows = Contribution(normal.packed, normal.errors.copy(), False)
    report = multigroup.factor_contribution(rows, rows.order, True, roundings)
    places = np.arange(root.order, dtype=np.int64)
    multigroup.absorb(root, Contribution(rows.packed, normal.errors, True), places, -2)
    return report


class GlobalSystem:
    """The sums of a problem, which it spoils, and the rows that were kept out of them.

    There is at most one contribution that is orthogonal, and one that is not. Exact conditions come
    in first as observations with noise, which give a free network its rank. Those say nothing once
    they have been made exact."""

    def __init__(
        self,
        parts: Sequence[Part],
        contributions: dict[bool, Contribution],
        variance: Array,
        conditions: Conditions,
        orthogonal: bool,
    ) -> None:
        self._sums, self._orthogonal, self._n = contributions, orthogonal, len(variance)
        self._roundings = sum(part.roundings + 1 for part in parts)
        self._loose = [(part.loose, part.loose_columns) for part in parts if len(part.loose)]
        self.is_stiff = any(part.is_stiff for part in parts)
        self._slack = max((part.slack for part in parts if part.labels), default=0)
        self.has_lost_digits = False
        self._tracked: Any = None
        prior, columns, fixed = global_prior(variance)
        self._loose += [(prior, columns)] * (len(prior) > 0)
        self._priors, self.conditions = len(prior), fixed.joined(conditions)
        if len(self.conditions):
            self._loose.append((self._softened(), self.conditions.columns))

    def _softened(self) -> Array:
        """The conditions, each as heavy as the lightest of its columns."""
        sizes, rows = np.zeros(self._n), self.conditions.rows
        for contribution in self._sums.values():
            sizes = np.maximum(sizes, contribution.errors[0, : self._n])
        for loose, columns in self._loose:
            entries = np.abs(loose[:, :-1, 0] if loose.ndim == 3 else loose[:, :-1])
            np.maximum.at(sizes, np.broadcast_to(columns, entries.shape), entries)
        sizes, C = sizes[self.conditions.columns], np.abs(rows[:, :-1])
        with np.errstate(all="ignore"):
            shares = (C / np.where(sizes > 0, sizes, np.inf)).max(axis=1)
        usable = (shares > 0) & (shares < np.inf)
        softened: Array = rows / np.where(usable, shares, C.max(axis=1))[:, None]
        return softened

    def _factored(self) -> tuple[Contribution, GlobalFactor]:
        """The factor of the sums, and what to report of it."""
        sums, n = self._sums, self._n
        squared = False in sums and bool(sums[False].errors[0].any())
        if not squared:
            sums.pop(False, None)
        if len(sums) == 2:
            _, self.has_lost_digits = _joined(sums.pop(False), sums[True], self._roundings)
        s = next(iter(sums.values()), None) or Contribution.empty(n + 1, True)
        self._scales = s.error_scales()
        worst, lost = multigroup.factor_contribution(s, n, squared, self._roundings)
        self.has_lost_digits |= lost
        probes = s.errors[1 : 1 + multigroup.PROBES, n].tolist()
        terms = math.hypot(*probes) / math.sqrt(len(probes)) / HALF_DIGITS
        terms, worst = (max(float(s.errors[0, n]), terms), worst) if squared else (0, 0)
        last, none = float(s.packed[-1]), np.zeros(n, bool)
        chi2 = last * last if s.orthogonal else max(last, 0.0)
        return s, GlobalFactor(s.packed, none, chi2, terms, worst, squared, self._priors)

    def plainly(self) -> GlobalFactor:
        """Add the loose rows to the sums. If they cannot bear that, `is_stiff` becomes true."""
        y, n = 0.0, self._n
        for seed, (loose, columns) in enumerate(self._loose):
            rows = read_rows(n, loose[:, -1], loose[:, :-1], columns, *6 * [None])
            _, own, touched = eliminated(rows, None, NO_PRIORS, n, self._orthogonal, False, None)
            if own.orthogonal not in self._sums:
                self._sums[own.orthogonal] = Contribution.empty(n + 1, own.orthogonal)
            multigroup.absorb(self._sums[own.orthogonal], own, np.append(touched, [n]), -3 - seed)
            y = max(y, own.errors[0, own.order - 1])
        _, top = self._factored()
        most = WIDE if top.squared else stiff.EXACT_RATIO
        nearly_exact = y > most * max(math.sqrt(top.chi2), 1)
        self.is_stiff = bool(self._loose) and (self.has_lost_digits or nearly_exact)
        top.dropped = top.packed[top.pivots()] == 0
        return top

    def _piles(self) -> Iterator[Array]:
        for rows, columns in self._loose:
            pile = stiff.zeros(len(rows), self._n + 1)
            if rows.ndim == 2:
                rows = stiff.tracked(rows, 0, _EPSILON * np.abs(rows))
            pile[np.arange(len(rows))[:, None], columns], pile[:, -1] = rows[:, :-1], rows[:, -1]
            yield pile

    def stiffly(self) -> GlobalFactor:
        """Factor the sums alone, and take in the loose rows with their errors tracked."""
        s, top = self._factored()
        s.packed[-1] = s.residual()
        noise = _EPSILON * math.sqrt((self._roundings + s.order) * max(top.worst, 1))
        dense = triangle.unpack(s.packed, "row")
        factor = stiff.tracking(dense, None, _EPSILON, noise, self._scales)
        for pile in self._piles():
            factor, status, tally = factor.observed(pile, None, False, top.chi2, 0)
            top.chi2 = tally["chi2"]
            # The groups are spoilt even by a residual that leaves the global parameters sound.
            surprise = math.sqrt(tally["nis"]) * self._slack / HALF_DIGITS
            if status["code"] or min(math.sqrt(tally["nis"]), surprise) > _PLAUSIBLE_SIGMAS:
                warn_of_stiff_residual("a constraint, the prior or an entry of y")
        top.packed, top.stiff, self._tracked = factor.values()[0], True, factor
        top.dropped = top.packed[top.pivots()] == 0
        return top

    def information(self, top: GlobalFactor, **fields: Any) -> Information:
        """The filter of a factor that this system has found, which it takes over."""
        top.packed[-1] = math.sqrt(top.chi2)
        if top.stiff:
            return parameters.adopting(Information(top.packed, **fields), self._tracked)
        roundings = (self._roundings + self._n) * max(top.worst, 1)
        core = Information(top.packed, blur=self._scales, roundings=roundings, **fields)
        return parameters.adopting(core, core.as_tracked()) if core.is_stiff() else core

    def solved(self, top: GlobalFactor) -> GlobalFactor:
        """A parameter that is held at zero gets a column of the identity, so that R can be
        inverted; and the conditions are made exact."""
        pivots, held = top.pivots(), np.flatnonzero(top.dropped)
        for j in held:
            top.packed[pivots[:j] + j - np.arange(j)] = 0
        top.packed[pivots[held]] = 1
        if not len(self.conditions):
            return top
        core, n = Information(top.packed), self._n
        if top.stiff:
            rows = self._tracked.rows
            rows[:, held], rows[held, held, 0] = 0, 1
            core = parameters.adopting(core, self._tracked)
        elif core.is_stiff():
            core = parameters.adopting(core, core.as_tracked())
        log_pivots, root = top.log_pivots(), converted(core, "sri", "src")
        rows = np.pad(self.conditions.over(np.arange(n)), [(len(held), 0), (0, 0)])
        rows[:, held], rows[np.arange(len(held)), held] = 0, 1
        rows /= np.abs(rows[:, :-1]).max(axis=1, keepdims=True)
        used, nis, log_det = root.observe_exactly(rows[:, :-1], rows[:, -1])
        # The product of the eigenvalues that are not zero is det P det CCᵀ / det CPCᵀ.
        log_pivots += (log_det - factor_of(rows[:, :-1]).logdet()) / 2
        return dataclasses.replace(
            top,
            packed=packed_root(root.packed, root.estimate(), log_pivots),
            chi2=top.chi2 + nis,
            priors=top.priors + used - len(held),
            inverted=True,
        )
