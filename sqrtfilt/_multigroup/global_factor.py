"""The global parameters, once every group has been eliminated."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._core import multigroup
from .._factors.packing import row_pivots
from .._inputs.arrays import Array
from .part import Contribution, eliminated
from .priors import prior_rows, read_priors
from .rows import read_rows

HALF_DIGITS = 2.0**-26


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


def _with_prior(contributions: dict[bool, Contribution], variance: Array, orthogonal: bool) -> int:
    """Add the prior on the global parameters, and return its number of rows."""
    A: Array
    n, columns = len(variance), None
    if variance.ndim == 1:
        known = np.flatnonzero(np.isfinite(variance))
        A, columns = 1 / np.sqrt(variance[known]), known[:, None]
    else:
        A = prior_rows(variance, "global_variance", n)
    if len(A):
        rows = read_rows(n, np.zeros(len(A)), A, columns, None, None, None, None, None, None)
        none = read_priors(np.inf, np.inf, np.inf, 0, 0)
        _, prior, places = eliminated(rows, None, none, n, orthogonal, False)
        if prior.orthogonal not in contributions:
            contributions[prior.orthogonal] = Contribution.empty(n + 1, prior.orthogonal)
        multigroup.absorb(contributions[prior.orthogonal], prior, places, -1)
    return len(A)


def _joined(normal: Contribution, root: Contribution, roundings: float) -> Contribution:
    """Add normal equations to a factor, by way of their own."""
    rows = Contribution(normal.packed, normal.errors.copy(), False)
    multigroup.factor_contribution(rows, rows.order, True, roundings)
    places = np.arange(root.order, dtype=np.int64)
    multigroup.absorb(root, Contribution(rows.packed, normal.errors, True), places, -2)
    return root


def factor_globals(
    contributions: dict[bool, Contribution], variance: Array, orthogonal: bool, roundings: float
) -> GlobalFactor:
    """There is at most one contribution that is orthogonal, and one that is not. It spoils them."""
    n, priors = len(variance), _with_prior(contributions, variance, orthogonal)
    squared = False in contributions
    if len(contributions) == 2:
        s = _joined(contributions[False], contributions[True], roundings)
    else:
        s = next(iter(contributions.values()), None) or Contribution.empty(n + 1, True)
    worst = multigroup.factor_contribution(s, n, squared, roundings)

    last, probes = float(s.packed[-1]), s.errors[1:, n].tolist()
    chi2 = last * last if s.orthogonal else max(last, 0.0)
    terms = max(float(s.errors[0, n]), math.hypot(*probes) / math.sqrt(len(probes)) / HALF_DIGITS)
    # A parameter that is held at zero gets a column of the identity, so that R can be inverted.
    pivots = row_pivots(n + 1)[:n]
    dropped = s.packed[pivots] == 0
    for j in np.flatnonzero(dropped):
        s.packed[pivots[:j] + j - np.arange(j)] = 0
    s.packed[pivots[dropped]] = 1
    terms, worst = (terms, worst) if squared else (0, 0)
    return GlobalFactor(s.packed, dropped, chi2, terms, worst, squared, priors)
