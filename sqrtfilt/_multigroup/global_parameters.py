"""The global parameters of a problem: how many, their names, and their prior."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._inputs.arrays import DOUBLE, Array, as_count, as_real
from .._inputs.labels import Indices, as_names
from .._inputs.limits import MOST_PARAMETERS, require_memory, require_order
from .._storage.checks import require_sound
from .conditions import Conditions
from .global_factor import global_prior
from .names import labels_in, places_of, require_known
from .part import Share
from .priors import prior_of, read_variance


def _simplest(variance: Array) -> Array:
    """A new array. A diagonal matrix is a vector, so that equal priors compare equal."""
    if variance.ndim == 2 and np.count_nonzero(variance) == np.count_nonzero(variance.diagonal()):
        return variance.diagonal().astype(DOUBLE)
    if variance.ndim == 2:
        prior_of(variance, "global_variance")  # it must be symmetric and semidefinite
        variance = variance / 2 + variance.T / 2
    return variance.astype(DOUBLE)


def _taken(variance: Array, places: Indices) -> Array:
    return variance[places] if variance.ndim == 1 else variance[np.ix_(places, places)]


@dataclass(eq=False, repr=False)
class GlobalParameters:
    """Only `places` ever changes, and that only grows."""

    size: int | None  # None, if names may join
    places: dict[str, int]  # of the names
    variance: Array  # a scalar, if names may join
    labels: list[str] | None  # those of the variance
    by_table: bool  # whether it takes its names from the first table that has one for each

    @classmethod
    def given(
        cls, n_global: object, names: Iterable[str] | None, variance: object
    ) -> "GlobalParameters":
        n = None if n_global is None else as_count(n_global, "n_global")
        if (known := as_names(names, n)) is not None:
            n = len(known)
        if n is None and as_real(variance, "global_variance").ndim:
            raise ValueError(
                "global_variance must be a scalar while names may join; give `names` or `n_global`"
            )
        if n is None:
            scalar = read_variance(variance, "global_variance", 1).astype(DOUBLE).reshape(())
            return cls(None, {}, scalar, None, False)
        _require_room(n)
        labels, places = labels_in(variance), {name: j for j, name in enumerate(known or ())}
        places_of(as_names(labels, None), known, "global_variance")
        array = _simplest(read_variance(variance, "global_variance", n))
        return cls(n, places, array, labels, known is None)

    def count(self, joining: Mapping[str, int]) -> int:
        return len(self.places) + len(joining) if self.size is None else self.size

    def admitted(self, names: list[str] | None, by_table: bool) -> tuple[Any, dict[str, int]]:
        """The places of those names, or None if they stay as they are; and the names that join."""
        known = self.places
        if not names:
            return None, {}
        if self.size is not None and not known:
            if len(names) != self.size:
                raise ValueError(f"other has {len(names)} global parameters, not {self.size}")
            places_of(self.labels, names, "global_variance")
            return None, {name: j for j, name in enumerate(names)}
        if self.size is not None:
            if by_table and len(names) == self.size and known.keys().isdisjoint(names):
                return None, {}
            try:
                require_known(names, known, "what is added")
            except ValueError as error:
                raise ValueError(f"{error}. In sf.Multigroup(), names join as they come") from None
        new = [name for name in names if name not in known]
        joining = {name: j for j, name in enumerate(new, len(known))}
        if joining:
            _require_room(self.count(joining))
        places = np.array([known[name] if name in known else joining[name] for name in names])
        return None if (places == np.arange(len(names))).all() else places, joining

    def variance_of(self, names: Sequence[str] | None) -> Array:
        """The prior, once the parameters have those names."""
        if self.size is None:
            return np.full(len(names or ()), self.variance)
        places = places_of(list(names or ()), self.labels, "global_variance")
        return self.variance if places is None else _taken(self.variance, places)

    def fixed(self, joining: Mapping[str, int]) -> Conditions:
        """What the prior holds at zero."""
        return global_prior(self.variance_of([*self.places, *joining]))[2]

    def require_alike(self, other: "GlobalParameters", share: Share) -> None:
        """That the share of another problem can be merged."""
        n = len(share.touched)
        if share.names is None and self.size is None and n > 0:
            raise ValueError("other has no names, so its global parameters cannot join by name")
        if share.names is None and n != self.count({}) and n > 0:
            raise ValueError(f"other has {n} global parameters, not {self.size}")
        places, joining = self.admitted(share.names, share.by_table)
        theirs = other.variance_of(share.names)
        if self.size is None:
            own = np.full(n, self.variance)
        else:
            own = self.variance_of([*self.places, *joining])
            own = _taken(own, np.arange(n) if places is None else places)
        if own.ndim != theirs.ndim:
            own, theirs = (np.diag(a) if a.ndim == 1 else a for a in (own, theirs))
        if not np.array_equal(own, theirs):
            raise ValueError("other must have the same global_variance as this problem")

    def fields(self, names: list[str] | None) -> dict[str, Any]:
        fields: dict[str, Any] = {"global_variance": self.variance.copy()}
        fields |= {"names": names} if names else {}
        fields |= {"variance_names": self.labels} if self.labels else {}
        return fields | ({} if self.by_table else {"named": True})

    @classmethod
    def restored(cls, fields: dict[str, Any]) -> "GlobalParameters":
        """Takes its own fields out."""
        require_sound("global_variance" in fields, "list of keys")
        variance, named = fields.pop("global_variance"), fields.pop("named", False)
        names, labels = fields.pop("names", None), fields.pop("variance_names", None)
        n = len(variance) if np.ndim(variance) else None
        require_sound(named is True or (named is False and n is not None), "global_variance")
        require_sound((n or 0) <= MOST_PARAMETERS, "global_variance")
        require_sound(isinstance(names, list | None) and isinstance(labels, list | None), "names")
        array = read_variance(variance, "global_variance", 1 if n is None else n).astype(DOUBLE)
        places = {name: j for j, name in enumerate(as_names(names, n) or ())}
        labels = None if labels is None else list(as_names(labels, n) or ())
        return cls(n, places, array.reshape(np.shape(variance)), labels, not named)


def _require_room(n: int) -> None:
    require_order(n)
    require_memory(8 * n * (n + 1), f"a triangle of {n:,} global parameters, with its copy,")
