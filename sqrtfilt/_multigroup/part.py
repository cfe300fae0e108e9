"""What is left of the rows of one call."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from .._core import multigroup
from .._inputs.arrays import DOUBLE, Array, zero_triangle
from .._inputs.labels import Indices
from .._inputs.limits import require_memory
from .conditions import Conditions
from .groups import Label

HALF_DIGITS = 2.0**-26
_SPARE = multigroup.SPARE_ERRORS


def _no_errors(order: int) -> Array:
    return np.zeros((multigroup.ERROR_VECTORS, order + _SPARE))


@dataclass(eq=False, repr=False)
class Contribution:
    """What groups say of some global parameters and y, as in docs/reference/formats.md."""

    packed: Array
    errors: Array
    orthogonal: bool

    @classmethod
    def empty(cls, order: int, orthogonal: bool) -> "Contribution":
        return cls(zero_triangle(order, DOUBLE), _no_errors(order), orthogonal)

    @property
    def order(self) -> int:
        return len(self.errors[0]) - _SPARE

    def copy(self, order: int | None = None) -> "Contribution":
        """At another order, parameters are added or left out just before y."""
        order = order or self.order
        size = order * (order + 1) // 2
        require_memory(self.packed.nbytes + 8 * size, "the global triangle with its copy")
        new = Contribution(np.empty(size), self.errors, self.orthogonal)
        multigroup.move_contribution(new, self, _no_errors(order))
        return new

    def make_room(self, order: int) -> None:
        """In place, and with some to spare, so that parameters can join a few at a time."""
        if order > self.order:
            order += order // 16
            require_memory(4 * order * (order + 1), f"a triangle of {order:,} global parameters")
            multigroup.move_contribution(self, self, _no_errors(order))

    def error_scales(self) -> Array:
        """The sizes to which the rounding errors of its columns are in proportion."""
        probes = np.abs(self.errors[1 : 1 + multigroup.PROBES, : self.order]).max(axis=0)
        with np.errstate(over="ignore"):
            scales: Array = np.maximum(self.errors[0, : self.order], probes / HALF_DIGITS)
        return scales

    def residual(self) -> float:
        """The root of chi2, once it is factored."""
        last = float(self.packed[-1])
        return last if self.orthogonal else math.sqrt(max(last, 0))


@dataclass(eq=False, repr=False)
class Part:
    """The eliminated groups of one call, which never change; see docs/reference/formats.md."""

    labels: list[Label]
    locals: int
    size: int
    chained: bool
    segments: Indices
    spans: Indices
    columns: Indices
    factor: Array
    observations: int = 0
    roundings: float = 0
    worst: float = 0
    worst_group: int = 0
    loose: Array = field(default_factory=lambda: np.zeros((0, 1)))
    loose_columns: Indices = field(default_factory=lambda: np.zeros(0, np.int64))
    slack: float = 0
    local_names: list[str] | None = None
    segment_names: list[str] | None = None

    @property
    def is_stiff(self) -> bool:
        return self.loose.ndim == 3

    def _sizes(self) -> Array:
        """Those of the groups' factors, as floats so that none can wrap around."""

        def node(count: int, order: Array) -> Array:
            return count * order - count * (count - 1) / 2

        tail = self.spans[:, 1] + (self.locals + 1.0)
        segment = node(self.size, tail + self.size * (1 + self.chained))
        return self.segments * segment + node(self.locals, tail)

    def factor_size(self) -> int:
        return int(self._sizes().sum())

    def renumbered(self, places: Indices) -> "Part":
        """Where global parameter j is places[j]. It shares the factor."""
        return replace(self, columns=places[self.columns], loose_columns=places[self.loose_columns])

    def select(self, groups: Indices) -> "Part":
        """Enough of some of the groups to find their covariances."""
        ends = np.cumsum(np.append([0], self._sizes())).astype(np.int64)
        factor = np.concatenate([self.factor[ends[k] : ends[k + 1]] for k in groups])
        starts, counts = self.spans[groups].T
        columns = [self.columns[k : k + count] for k, count in zip(starts, counts, strict=True)]
        spans = np.column_stack([np.cumsum(counts) - counts, counts])
        labels, shape = [self.labels[k] for k in groups], (self.locals, self.size, self.chained)
        return Part(labels, *shape, self.segments[groups], spans, np.concatenate(columns), factor)


@dataclass(eq=False, repr=False)
class Share:
    """What a call or another problem brings. Its global parameters have those `names`; or with
    none, they are the problem's own."""

    parts: list[Part]
    contributions: list[Contribution]
    touched: Indices  # the global parameters of the contributions
    conditions: Conditions
    names: list[str] | None
    by_table: bool  # then names that are all strange to a problem go by position


def labels_of(parts: Iterable[Part]) -> tuple[Label, ...]:
    labels: list[Label] = []
    for part in parts:
        labels += part.labels
    return tuple(labels)
