"""Fitting every window: in the lanes where that is plainly regular, or else one by one."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core import bank, recursive
from .._errors import overflow, warn_of_stiff_residual
from .._inputs.arrays import Array, DType
from .._inputs.labels import Indices
from .._inputs.limits import require_memory
from .windows import Windows

Results = dict[str, NDArray[Any]]

AHEAD = ("prediction", "recursive_residual")  # these come from the fit of the row before
COUNTS = ("rank", "nobs")
_FEWEST_LANES = 4  # responses or blocks, for which the lanes are the faster
_SPARE_BYTES = 1 << 22  # of scratch that the lanes may always have; or as much as x takes


def require_room(count: int, n: int, responses: int, dtype: DType, std: bool) -> None:
    size = count * responses * (((1 + 2 * std) * n + 3) * dtype.itemsize + 16)
    many = f" and {responses:,} responses" * (responses > 1)
    require_memory(size, f"fitting {count:,} rows with {n:,} parameters{many}")


@dataclass(eq=False, repr=False)
class Regression:
    """As sf_regression. `y` has a column for each response, and `rows` are the user's numbers."""

    A: Array
    y: Array
    weights: Array
    windows: Windows
    forgetting: float
    magnify: float
    prior: Array
    dtype: DType
    std: bool
    rows: Indices | None

    @property
    def precision(self) -> float:
        return float(np.finfo(self.dtype).eps)

    def _empty(self, responses: int, counted: int) -> Results:
        count, n = self.A.shape
        tables = ("x", "std", "stderr") if self.std else ("x",)
        out: Results = {name: np.empty((count, n, responses), self.dtype) for name in tables}
        out |= {name: np.empty((count, responses), self.dtype) for name in ("chi2", *AHEAD)}
        out["prediction"][:1] = out["recursive_residual"][:1] = np.nan
        shape = (count, counted)
        return out | {"rank": np.empty(shape, np.int64), "nobs": np.empty(shape)}

    def _blocks(self) -> int:
        """How many the lanes would take, or 0 if they do not suit."""
        (count, n), responses, windows = self.A.shape, self.y.shape[1], self.windows
        if n > bank.MOST_ORDER or self.magnify != 1 or not count * responses:
            return 0
        if responses < _FEWEST_LANES and windows.longest * _FEWEST_LANES > count:
            return 0
        blocks, scratch = recursive.lane_needs(self)
        if self.forgetting ** (windows.longest if blocks > 1 else 2) < 2.0**-200:
            return 0
        return blocks if scratch <= max(_SPARE_BYTES, 8 * count * n * responses) else 0

    def _stretches(self, out: Results, gaps: bool) -> Iterator[tuple[int, int, int]]:
        """Those that the lanes leave: the response, the first row and the end."""
        if blocks := self._blocks():
            bounds, left = recursive.fit_in_lanes(self, blocks, gaps, out)
            if left.any():
                responses, edges = np.nonzero(np.diff(left, prepend=False, append=False))
                yield from zip(responses[::2], bounds[edges[::2]], bounds[edges[1::2]], strict=True)
        else:
            yield from ((k, 0, len(self.A)) for k in range(self.y.shape[1]))

    def fitted(self) -> Results:
        """Each has a last axis of responses. Without gaps in y, the COUNTS have one for all."""
        responses = self.y.shape[1]
        gaps = responses < 2 or bool(np.isnan(np.maximum.reduce(self.y, None, initial=0)))
        out, own, spoilt = self._empty(responses, responses if gaps else 1), None, None
        for k, start, end in self._stretches(out, gaps):
            own = own or (out if responses == 1 else self._empty(1, 1))
            too_large, suspect = recursive.fit_windows(self, self.y[:, k], start, end, own)
            if too_large >= 0:
                raise overflow(f"the estimate at {self._place(too_large, k)}", self.dtype.itemsize)
            spoilt = spoilt or (suspect >= 0 and self._place(suspect, k))
            for name in own if own is not out else ():
                rows = slice(start + (name in AHEAD), end + (name in AHEAD))
                out[name][rows, ..., k % out[name].shape[-1]] = own[name][rows, ..., 0]
        if spoilt:
            warn_of_stiff_residual(f"an entry of y in the window of {spoilt}")
        return out

    def _place(self, row: int, response: int) -> str:
        place = f"row {row if self.rows is None else self.rows[row]}"
        return f"{place} of response {response}" if self.y.shape[1] > 1 else place
