"""The members of a bank: as columns that the lanes can step, and one by one as filters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._core import bank
from .._core.covariance import Covariance
from .._errors import naming_member
from .._factors.packing import column_pivots
from .._filters.forms import UDFilter
from .._inputs.arrays import DOUBLE, Array, DType, zeros
from .._inputs.labels import Indices
from .._inputs.limits import require_order
from .._storage.checks import require_keys, require_sound, stored_array


class Members(NamedTuple):
    """Once a bank holds these, they never change.

    A column of `numbers` has x, the packed U and D, and the age of each pivot; see csrc/bank/ud.c.
    A member that is singular or stiff, or has drifted, has a history too. So it stands `apart` as a
    filter, and its ages are infinite, which keeps it out of the lanes."""

    n: int
    numbers: Array
    chi2: Array
    nobs: Indices
    apart: dict[int, UDFilter]

    @classmethod
    def standard(cls, n: int, count: int, dtype: DType) -> "Members":
        """Each has x = 0 and P = I."""
        require_order(n, least=1)
        numbers = zeros((n * (n + 5) // 2, count), dtype, "this bank")
        numbers[n + column_pivots(n)] = 1
        return cls(n, numbers, np.zeros(count), np.zeros(count, np.int64), {})

    def filter(self, member: int) -> UDFilter:
        """A new one."""
        if member in self.apart:
            return UDFilter._owning(self.apart[member]._core.clone())
        n, column = self.n, self.numbers[:, member].copy()
        packed, age = column[n:-n].copy(), column[-n:]
        drift = np.sqrt(age * np.finfo(age.dtype).eps / packed[column_pivots(n)])
        tally = {"chi2": self.chi2[member], "nobs": self.nobs[member], "depth": age.max() + 1}
        core = Covariance(packed, True, x=column[:n], drift=drift, roundings=n + age.max(), **tally)
        return UDFilter._owning(core)

    def store(self, member: int, f: UDFilter) -> None:
        """For members that no bank holds yet."""
        n, state, column = self.n, f._core.state(), self.numbers[:, member]
        weights, most = state["packed"][column_pivots(n)].astype(DOUBLE), bank.lane_range(column)
        with np.errstate(all="ignore"):
            age = state["drift"] * weights * state["drift"] / np.finfo(column.dtype).eps
        plain = "tracked" not in state and not state["blur"].any()
        young = max(age.max(), state["depth"]) <= bank.oldest(column) / 2
        if plain and young and 1 / most <= weights.min() <= weights.max() <= most:
            self.apart.pop(member, None)
        else:
            self.apart[member], age = f, np.inf
        column[:n], column[n:-n], column[-n:] = state["x"], state["packed"], age
        self.chi2[member], self.nobs[member] = state["chi2"], state["nobs"]

    def finish(self, left: Indices, step: Callable[[int], UDFilter], first: int = 0) -> "Members":
        """With the members that the lanes have left, as the general code steps them."""
        for member in left.tolist():
            with naming_member(first + member):
                self.store(member, step(member))
        return self

    def taken(self, which: Indices) -> "Members":
        apart = {}
        if self.apart:
            apart = {
                i: self.apart[old] for i, old in enumerate(which.tolist()) if old in self.apart
            }
        numbers = np.ascontiguousarray(self.numbers.take(which, axis=1))
        return Members(self.n, numbers, self.chi2[which], self.nobs[which], apart)

    def joined(self, other: "Members") -> "Members":
        numbers, chi2, nobs = (np.concatenate([self[k], other[k]], axis=-1) for k in (1, 2, 3))
        later = {len(self.chi2) + i: f for i, f in other.apart.items()}
        return Members(self.n, numbers, chi2, nobs, self.apart | later)

    def fields(self) -> dict[str, Any]:
        n, rows, places = self.n, self.numbers.T, sorted(self.apart)
        age = rows[:, -n:].copy()
        age[places] = 0
        return {
            "x": rows[:, :n].copy(),
            "packed": rows[:, n:-n].copy(),
            "age": age,
            "chi2": self.chi2.copy(),
            "nobs": self.nobs.copy(),
            "apart": np.array(places, np.int64),
            "filters": [self.apart[member]._fields() for member in places],
        }

    @classmethod
    def restored(cls, fields: dict[str, Any]) -> "Members":
        require_keys(fields, "x", "packed", "age", "chi2", "nobs", "apart", "filters")
        (count, n), dtype = np.shape(fields["x"]), fields["packed"].dtype
        sizes = {"x": n, "packed": n * (n + 1) // 2, "age": n}
        parts = [
            stored_array(fields[key], key, (count, size), dtype) for key, size in sizes.items()
        ]
        chi2, places = (
            np.array(fields["chi2"], DOUBLE),
            stored_array(fields["apart"], "apart", None, np.int64),
        )
        nobs = stored_array(fields["nobs"], "nobs", (count,), np.int64).copy()
        require_sound(n > 0 and chi2.shape == (count,) and (chi2 >= 0).all(), "chi2")
        require_sound((nobs >= 0).all() and (parts[2] >= 0).all(), "history")
        require_sound(((places >= 0) & (places < count)).all(), "apart")
        require_sound((np.delete(parts[1], places, 0)[:, column_pivots(n)] > 0).all(), "packed")
        new = cls(n, np.ascontiguousarray(np.hstack(parts).T), chi2, nobs, {})
        for member, state in zip(places.tolist(), fields["filters"], strict=True):
            f = UDFilter.__new__(UDFilter)
            require_sound("attributes" not in state, "filters")
            f.__setstate__({**state, "version": 1})
            require_sound((f.n, f.dtype, f.names) == (n, dtype, None), "filters")
            new.store(member, f)
        return new
