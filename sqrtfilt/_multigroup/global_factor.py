"""The global parameters, once every group has been eliminated."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._core import multigroup, stiff, triangle
from .._errors import warn_of_stiff_residual
from .._factors.packing import row_pivots
from .._inputs.arrays import Array
from .._inputs.labels import Indices
from .elimination import WIDE, eliminated
from .part import HALF_DIGITS, Contribution, Part
from .priors import prior_rows, read_priors
from .rows import read_rows

_EPSILON = HALF_DIGITS**2
_PLAUSIBLE_SIGMAS = 16


@dataclass(eq=False, repr=False)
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


def _prior(variance: Array) -> tuple[Array, Indices]:
    """Its rows [A y], and the columns of their A."""
    A: Array
    if variance.ndim == 1:
        known = np.flatnonzero(np.isfinite(variance))
        A, columns = 1 / np.sqrt(variance[known, None]), known[:, None]
    else:
        A, columns = (
            prior_rows(variance, "global_variance", len(variance)),
            np.arange(len(variance)),
        )
    return np.column_stack([A, np.zeros(len(A))]), columns


def _joined(normal: Contribution, root: Contribution, roundings: float) -> tuple[float, bool]:
    """Add normal equations to a factor, by way of their own. Returns as factor_contribution."""
    rows = Contribution(normal.packed, normal.errors.copy(), False)
    report = multigroup.factor_contribution(rows, rows.order, True, roundings)
    places = np.arange(root.order, dtype=np.int64)
    multigroup.absorb(root, Contribution(rows.packed, normal.errors, True), places, -2)
    return report


class GlobalSystem:
    """The sums of a problem, which it spoils, and the rows that were kept out of them.

    There is at most one contribution that is orthogonal, and one that is not."""

    def __init__(
        self,
        parts: Sequence[Part],
        contributions: dict[bool, Contribution],
        variance: Array,
        orthogonal: bool,
    ) -> None:
        self._sums, self._orthogonal, self._n = contributions, orthogonal, len(variance)
        self._roundings = sum(part.roundings + 1 for part in parts)
        self._loose = [(part.loose, part.loose_columns) for part in parts if len(part.loose)]
        self.is_stiff = any(part.is_stiff for part in parts)
        self._slack = max((part.slack for part in parts if part.labels), default=0)
        self.has_lost_digits = False
        prior, columns = _prior(variance)
        self._loose += [(prior, columns)] * (len(prior) > 0)
        self._priors = len(prior)

    def _factored(self) -> tuple[Contribution, Array, GlobalFactor]:
        """The factor of the sums, the scales of its columns' errors, and what to report of it."""
        sums, n = self._sums, self._n
        squared = False in sums and bool(sums[False].errors[0].any())
        if not squared:
            sums.pop(False, None)
        if len(sums) == 2:
            _, self.has_lost_digits = _joined(sums.pop(False), sums[True], self._roundings)
        s = next(iter(sums.values()), None) or Contribution.empty(n + 1, True)
        scales = s.error_scales()
        worst, lost = multigroup.factor_contribution(s, n, squared, self._roundings)
        self.has_lost_digits |= lost
        probes = s.errors[1 : 1 + multigroup.PROBES, n].tolist()
        terms = math.hypot(*probes) / math.sqrt(len(probes)) / HALF_DIGITS
        terms, worst = (max(float(s.errors[0, n]), terms), worst) if squared else (0, 0)
        last, none = float(s.packed[-1]), np.zeros(n, bool)
        chi2 = last * last if s.orthogonal else max(last, 0.0)
        return s, scales, GlobalFactor(s.packed, none, chi2, terms, worst, squared, self._priors)

    def plainly(self) -> GlobalFactor:
        """Add the loose rows to the sums. If they cannot bear that, `is_stiff` becomes true."""
        none, y = read_priors(np.inf, np.inf, np.inf, 0, 0), 0.0
        for seed, (loose, columns) in enumerate(self._loose):
            rows = read_rows(self._n, loose[:, -1], loose[:, :-1], columns, *6 * [None])
            _, own, places = eliminated(rows, None, none, self._n, self._orthogonal, False, None)
            if own.orthogonal not in self._sums:
                self._sums[own.orthogonal] = Contribution.empty(self._n + 1, own.orthogonal)
            multigroup.absorb(self._sums[own.orthogonal], own, places, -3 - seed)
            y = max(y, own.errors[0, own.order - 1])
        _, _, top = self._factored()
        most = WIDE if top.squared else stiff.EXACT_RATIO
        nearly_exact = y > most * max(math.sqrt(top.chi2), 1)
        self.is_stiff = bool(self._loose) and (self.has_lost_digits or nearly_exact)
        return _with_dropped(top)

    def _piles(self) -> Iterator[Array]:
        for rows, columns in self._loose:
            pile = stiff.zeros(len(rows), self._n + 1)
            if rows.ndim == 2:
                rows = stiff.tracked(rows, 0, _EPSILON * np.abs(rows))
            pile[np.arange(len(rows))[:, None], columns], pile[:, -1] = rows[:, :-1], rows[:, -1]
            yield pile

    def stiffly(self) -> GlobalFactor:
        """Factor the sums alone, and take in the loose rows with their errors tracked."""
        s, scales, top = self._factored()
        s.packed[-1] = s.residual()
        noise = _EPSILON * math.sqrt((self._roundings + s.order) * max(top.worst, 1))
        factor = stiff.tracking(triangle.unpack(s.packed, "row"), None, _EPSILON, noise, scales)
        for pile in self._piles():
            factor, status, tally = factor.observed(pile, None, False, top.chi2, 0)
            top.chi2 = tally["chi2"]
            # The groups are spoilt even by a residual that leaves the global parameters sound.
            surprise = math.sqrt(tally["nis"]) * self._slack / HALF_DIGITS
            if status["code"] or min(math.sqrt(tally["nis"]), surprise) > _PLAUSIBLE_SIGMAS:
                warn_of_stiff_residual("a constraint, the prior or an entry of y")
        top.packed, top.stiff = factor.values()[0], True
        return _with_dropped(top)


def _with_dropped(top: GlobalFactor) -> GlobalFactor:
    """A parameter that is held at zero gets a column of the identity, so that R can be inverted."""
    pivots = row_pivots(len(top.dropped) + 1)[:-1]
    top.dropped = top.packed[pivots] == 0
    for j in np.flatnonzero(top.dropped):
        top.packed[pivots[:j] + j - np.arange(j)] = 0
    top.packed[pivots[top.dropped]] = 1
    return top
