"""Running a model over series. The lanes, and the steps that triangularise late, take those that
are plainly regular, and the general code takes the rest."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core import bank, statespace
from .._inputs.arrays import DOUBLE, Array
from .._inputs.labels import Indices
from .._inputs.limits import SURELY_FITS, require_memory
from .model import Model, is_factor
from .stretches import FEWEST_STEPS, STRETCHES, in_stretches

DEFERRED = ("root", "root_predicted", "lagged", "end")
BY_STEPS = ("standardized", "loglike_steps")

_MOST_ALONE = 8  # states for which even one series is small enough for the lanes, or the late steps
_FEWEST_SERIES = 4  # for which they are otherwise
_FEWEST_ALONE = 512  # steps, over which the steady state of the lanes repays their start
_FEWEST_SHARING = 9  # series that fill more than one vector


def _factor_rows(model: Model, y: Array) -> Indices | None:
    """For each series, the first that has the same factors; or None, if no two do."""
    if len(y) < 2 or not model.has_common_factors:
        return None
    if y.strides[0] == 0 or not np.isnan(np.maximum.reduce(y, None, initial=0)):
        return np.zeros(len(y), np.int64)
    gaps = np.packbits(np.isnan(y).reshape(len(y), -1), axis=1)
    patterns = np.ascontiguousarray(gaps).view(np.dtype((np.void, gaps.shape[1]))).ravel()
    _, firsts, kinds = np.unique(patterns, return_index=True, return_inverse=True)
    return None if len(firsts) == len(y) else firsts[kinds].astype(np.int64)


class Run:
    """The named results of a (series, T, m) y. Each has an axis of series; but if there is
    `shared`, the factors have a row for each number in that. `starts` hold one step before y.

    Unless it must be `whole`, it may leave out the results in DEFERRED."""

    def __init__(
        self,
        model: Model,
        y: Array,
        names: tuple[str, ...],
        batched: bool,
        starts: Array | None = None,
        whole: bool = False,
    ) -> None:
        self.model, self.y, self.batched, self.advance = model, y, batched, starts is not None
        (batch, count, _), self.smooths = y.shape, "lagged" in names
        self.everyone = self.places = np.arange(batch, dtype=np.int64)
        self.out: dict[str, NDArray[Any]] = {"loglike": np.zeros(batch)}
        self.firsts = _factor_rows(model, y) if starts is None else None
        self.factors = batch
        if self.firsts is not None:
            leads = self.firsts == self.everyone
            shared = (np.cumsum(leads, dtype=np.int64) - 1)[self.firsts]
            self.places, self.factors = np.where(leads, shared, ~shared), int(leads.sum())
            self.out["shared"] = shared
        if names:
            require_room(model, batch, count, names, self.factors)
        self.starts = model.starts(batch) if starts is None else starts
        self._allocate(names, deferred=False)
        left, lanes = self.everyone, names != BY_STEPS and self._suits_lanes()
        has_steps = batch and count and model.f.size and model.noise.size
        if not whole and has_steps and (not lanes or self._is_short()):
            left = statespace.run_late(self, left, self.out, lanes or names == BY_STEPS)
            lanes = False
        if len(left) == batch:
            # Writing takes much of the lanes' time. In float32 they test this root for overflow.
            if lanes and not whole and model.dtype == DOUBLE:
                names = tuple(name for name in names if name != "root_predicted")
            self._allocate(names, deferred=True)
            if "x" in names and not self.smooths:
                self.out["end"] = self.starts.copy()
        if lanes:
            left = left[:0] if self._in_stretches() else self._in_lanes()
        stiff = len(left) and statespace.run_series(self, left, self.out, count)
        if stiff and model.correlated and not (whole or names == BY_STEPS):
            model.check_shared_noise()
        if "lagged" in self.out:
            self.out["lagged"] = self.out["lagged"][:, :-1]
        if model.gaps and "expected" in names:
            np.copyto(self.out["expected"], np.nan, where=model.gaps.unpredictable())

    def _empty(self, name: str, count: int) -> Array:
        rows = self.factors if is_factor(name) else len(self.y)
        dtype = DOUBLE if name == "loglike_steps" else self.model.dtype
        return np.empty((rows, count, self.model.width(name)), dtype)

    def _allocate(self, names: tuple[str, ...], deferred: bool) -> None:
        for name in names:
            if (name in DEFERRED) == deferred:
                self.out[name] = self._empty(name, self.y.shape[1])

    def _is_short(self) -> bool:
        """Whether the lanes would be mostly empty, and gain nothing by the length."""
        return len(self.y) < _FEWEST_SERIES and (self.y.shape[1] < _FEWEST_ALONE or self.smooths)

    def _suits_lanes(self) -> bool:
        model, (batch, count, _) = self.model, self.y.shape
        most = _MOST_ALONE if batch < _FEWEST_SERIES else bank.MOST_ORDER
        if self.advance or model.n > most or model.m > bank.MOST_ORDER or not batch * count:
            return False
        if model.exact and "errors" not in model.each:
            return False
        if self.smooths:
            return model.dtype == DOUBLE and (not model.diffuse or model.start.ndim > 1)
        return bool(count > 4 * model.n or not model.diffuse)

    def _in_stretches(self) -> bool:
        """For one long series, whose first steps are a run of their own."""
        model, (batch, count, _) = self.model, self.y.shape
        if batch > 1 or count < FEWEST_STEPS or self.smooths or model.varying:
            return False
        head = 2 * model.n + (count - 2 * model.n) % STRETCHES
        results = {name: a for name, a in self.out.items() if a.ndim == 3}
        first = {"x": self._empty("x", head), "loglike": np.zeros(1), "end": self.starts.copy()}
        irregular, rest = np.zeros(1, bool), {name: a[0, head:] for name, a in results.items()}
        if not statespace.try_series(self, first | results, head, irregular) or irregular[0]:
            return False
        if not in_stretches(model, self.y[0, head:], first["end"][0], rest):
            return False
        self.out["loglike"] = first["loglike"] + rest["loglike"].sum()
        if "end" in self.out:
            self.out["end"] = rest["end"][-1:]
        return True

    def _crowds(self) -> list[tuple[Indices, bool]]:
        """Sets of series, and whether those of a set have the same factors."""
        if self.firsts is None:
            return [(self.everyone, False)]
        sizes = np.bincount(self.firsts)
        many = sizes[self.firsts] >= _FEWEST_SHARING
        order = self.everyone[many][np.argsort(self.firsts[many], kind="stable")]
        sets = np.split(order, np.cumsum(sizes[sizes >= _FEWEST_SHARING]))[:-1]
        return [(members, True) for members in sets] + [(self.everyone[~many], False)]

    def _in_lanes(self) -> Indices:
        """Returns the series that are left."""
        irregular, crowds = np.zeros(len(self.y), bool), self._crowds()
        out, starts, head = self.out, self.starts, 0
        if self.smooths:
            root = self.out["root"] if self.firsts is None else self._empty("root", self.y.shape[1])
            out = {"loglike": out["loglike"], "x": out["x"], "root": root}
        elif self.model.diffuse:
            # The general code takes the first steps, which mostly determine the diffuse states.
            head, starts = 2 * self.model.n, starts.copy()
            first = out if "x" in out else {"x": self._empty("x", head), "loglike": out["loglike"]}
            if not statespace.try_series(self, first | {"end": starts}, head, irregular):
                return self.everyone
        for members, shares in crowds:
            statespace.run_lanes(self, members, shares, starts, head, out, None, irregular)
        for members, shares in crowds if self.smooths else ():
            members = members if shares else members[~irregular[members]]
            if not irregular[members].all():
                statespace.run_lanes(self, members, shares, starts, 0, out, self.out, irregular)
        return np.flatnonzero(irregular)


def require_room(
    model: Model, batch: int, count: int, names: tuple[str, ...], factors: int
) -> None:
    size = 8 * batch * model.start.shape[-1]
    for name in names:
        rows = factors if is_factor(name) else batch
        size += count * rows * model.width(name) * model.dtype.itemsize
    if size > SURELY_FITS:
        require_memory(size, f"the result for {batch * count:,} steps with {model.n:,} states")
