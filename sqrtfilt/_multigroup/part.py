"""What is left of the rows of one call."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from .._core import multigroup
from .._inputs.arrays import DOUBLE, Array, zero_triangle
from .._inputs.labels import Indices
from .._inputs.limits import require_memory
from .groups import Label

HALF_DIGITS = 2.0**-26
_SPARE = 16  # numbers after each vector of errors, since the kernels pass over whole registers


@dataclass(eq=False, repr=False)
class Contribution:
    """What groups say of some global parameters and y, as in docs/reference/formats.md."""

    packed: Array
    errors: Array
    orthogonal: bool

    @classmethod
    def empty(cls, order: int, orthogonal: bool) -> "Contribution":
        errors = np.zeros((multigroup.ERROR_VECTORS, order + _SPARE))
        return cls(zero_triangle(order, DOUBLE), errors, orthogonal)

    @property
    def order(self) -> int:
        return len(self.errors[0]) - _SPARE

    def copy(self) -> "Contribution":
        require_memory(2 * self.packed.nbytes, "the global triangle with its copy")
        return Contribution(self.packed.copy(), self.errors.copy(), self.orthogonal)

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

    def select(self, groups: Indices) -> "Part":
        """Enough of some of the groups to find their covariances."""
        ends = np.cumsum(np.append(0, self._sizes())).astype(np.int64)
        factor = np.concatenate([self.factor[ends[k] : ends[k + 1]] for k in groups])
        starts, counts = self.spans[groups].T
        columns = [self.columns[k : k + count] for k, count in zip(starts, counts, strict=True)]
        spans = np.column_stack([np.cumsum(counts) - counts, counts])
        labels, shape = [self.labels[k] for k in groups], (self.locals, self.size, self.chained)
        return Part(labels, *shape, self.segments[groups], spans, np.concatenate(columns), factor)


def labels_of(parts: Iterable[Part]) -> tuple[Label, ...]:
    labels: list[Label] = []
    for part in parts:
        labels += part.labels
    return tuple(labels)
