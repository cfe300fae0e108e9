"""Cutting a long series into stretches, which the lanes can take side by side.

A filter mostly forgets where it started. So each stretch starts from the state that a short run-up
reaches, from any prior. If that agrees with the end of the stretch before it, to rounding, then the
results are those of one run."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from .._core import statespace
from .._inputs.arrays import Array
from .model import Model

STRETCHES, _RUN_UP_SHARE = 8, 16
FEWEST_STEPS = 64 * STRETCHES * _RUN_UP_SHARE
_ROUNDING = 2.0**-44


def _agree(states: Array, others: Array, n: int) -> bool:
    """Each entry is measured by the largest in its column of the root."""
    columns = np.triu_indices(n)[1]
    x, root = np.abs(states[:, 1 : 1 + n]), np.abs(states[:, 1 + n :][:, : len(columns)])
    sizes = np.zeros(x.shape)
    np.maximum.at(sizes.T, columns, root.T)
    allowed = _ROUNDING * np.hstack([sizes + x, sizes[:, columns]])
    return bool((np.abs(states - others)[:, 1 : 1 + allowed.shape[1]] <= allowed).all())


def _filtered(model: Model, y: Array, starts: Array, out: dict[str, Any]) -> bool:
    """Adds `loglike` and `end` to the results. Returns whether all series were regular."""
    members, irregular = np.arange(len(y), dtype=np.int64), np.zeros(len(y), bool)
    out |= {"loglike": np.zeros(len(y)), "end": starts.copy()}
    run = SimpleNamespace(model=model, y=y, places=members, advance=True)
    statespace.run_lanes(run, members, False, starts, 0, out, None, irregular)
    return not irregular.any()


def in_stretches(model: Model, y: Array, start: Array, out: dict[str, Any]) -> bool:
    """Filter y (T, m), where STRETCHES divides T, after the state `start` of a constant model. The
    results have a row for each step; `loglike` and `end` join them. Returns whether it worked."""
    n, y = model.n, y.reshape(STRETCHES, -1, model.m)
    run_ups = y[:-1, -(y.shape[1] // _RUN_UP_SHARE) :]
    priors, reached = start[None].repeat(STRETCHES - 1, 0), dict[str, Any]()
    if not _filtered(model, run_ups, priors, reached):
        return False
    # One run-up is made from another prior too, to see early whether this filter forgets.
    other, tried = start[None].copy(), dict[str, Any]()
    other[0, 1 : 1 + n] += np.abs(start[1:]).max()
    other[0, 1 + n :] *= 2
    if not (
        _filtered(model, run_ups[:1], other, tried) and _agree(tried["end"], reached["end"][:1], n)
    ):
        return False
    starts = np.vstack([start, reached["end"]])
    out |= {name: a.reshape(STRETCHES, -1, a.shape[-1]) for name, a in out.items()}
    return _filtered(model, y, starts, out) and _agree(out["end"][:-1], starts[1:], n)
