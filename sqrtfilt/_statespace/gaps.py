"""Observations that the model itself leaves out, by an infinite variance or by NaN."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._errors import at_step
from .._factors.packing import row_pivots
from .._inputs.arrays import Array, reject
from .._inputs.limits import require_memory


def absent_from(R: Array) -> NDArray[np.bool_]:
    """The observations whose variance is not finite, or whose covariances are all NaN."""
    unknown, m = np.isnan(R) | np.isnan(R).swapaxes(-1, -2), R.shape[-1]
    absent: NDArray[np.bool_] = ~np.isfinite(R.diagonal(0, -2, -1))
    unknown &= ~(absent[..., None] | absent[..., None, :])
    others = m - 1 - absent.sum(-1, keepdims=True)
    absent |= unknown.any(-1) & (unknown.sum(-1) == others)
    stray = np.isnan(R) & ~(absent[..., None] | absent[..., None, :])
    reject(stray, R, "R", "it must be finite; for a missing observation, make its variance NaN too")
    return absent


def mark_root(root: Array, R: Array) -> None:
    """Put what is not finite in R at the same places in the root of the decoupled R."""
    i, j = np.triu_indices(R.shape[-1])
    for entries in (R[..., i, j], R[..., j, i]):
        np.copyto(root, entries, where=~np.isfinite(entries))


@dataclass(frozen=True)
class Gaps:
    """These arrays of a Model as they are stored, with NaN and inf."""

    h: Array
    errors: Array
    obs_offset: Array

    def finite(self) -> dict[str, Array]:
        """What C reads in their place. No observation that is used depends on the difference."""
        arrays = {name: np.where(np.isfinite(a), a, 0) for name, a in vars(self).items()}
        arrays["errors"][..., row_pivots(self.h.shape[-1])] += ~np.isfinite(self._pivots())
        return arrays

    def is_sound(self) -> bool:
        infinite = sum(np.count_nonzero(np.isinf(a)) for a in vars(self).values())
        return bool(infinite == np.count_nonzero(self._pivots() == np.inf))

    def _pivots(self) -> Array:
        return self.errors[..., row_pivots(self.h.shape[-1])]

    def unpredictable(self) -> NDArray[np.bool_]:
        return np.asarray(np.isnan(self.h).any(-2) | np.isnan(self.obs_offset))

    def blanked(self, y: Array, batched: bool) -> Array:
        """A (series, T, m) y with NaN where its variance is infinite. It must have NaN already
        wherever the model does."""
        require_memory(2 * y.nbytes, f"a copy of y {y.shape}")
        y = np.where(self._pivots() == np.inf, np.nan, y)
        present, clashes = ~np.isnan(y), np.zeros(y.shape, bool)
        i, j = np.triu_indices(y.shape[-1])
        for k in np.flatnonzero(np.isnan(self.errors).reshape(-1, len(i)).any(0)):
            clashes[..., i[k]] |= np.isnan(self.errors[..., k]) & present[..., j[k]]
        needs = {
            "H": np.isnan(self.h).any(-2),
            "R": clashes,
            "obs_offset": np.isnan(self.obs_offset),
        }
        for argument, unknown in needs.items():
            if (bad := present & unknown).any():
                series, t, column = map(int, np.unravel_index(np.argmax(bad), y.shape))
                raise ValueError(
                    f"{argument} has nan for observation {column}"
                    f"{at_step(t, series if batched else None)}, but it must be finite unless "
                    "that observation is missing"
                )
        return y

    def mark_covariances(self, out: Array) -> None:
        """Make the (series, T, m, m) H P Hᵀ + R infinite or NaN where R is."""
        i, j = np.triu_indices(self.h.shape[-1])
        marked = np.where(np.isfinite(self.errors), out[..., i, j], self.errors)
        out[..., i, j] = out[..., j, i] = marked
