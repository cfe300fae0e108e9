"""Eliminating the groups of one call, and what is left of them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._core import multigroup
from .._errors import empty_segments, overflow
from .._inputs.arrays import DOUBLE, Array, as_count, reject, zero_triangle
from .._inputs.labels import Indices
from .._inputs.limits import MOST_SEGMENTS, require_memory, require_order
from .groups import Label
from .priors import Priors
from .rows import Rows, width

# Past this ratio of the rows' scales, reflectors choose pivots to keep the light rows' digits.
_STIFF = 1e6
_MOST_EMPTY = 1_000_000  # segments with neither rows nor a prior; more are taken for a mistake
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


def _count_segments(rows: Rows, n_segments: object, groups: int) -> Indices:
    if rows.segment is None:
        if n_segments is not None and rows.segment_block is None:
            raise ValueError("n_segments needs A_segment")
        return np.zeros(groups, np.int64)
    if n_segments is None:
        counts = multigroup.reach_of_groups(rows.group, rows.segment, groups)
        counts += (counts > 0) & (rows.next_block is not None)
        most = int(counts.max(initial=0))
    else:
        most = as_count(n_segments, "n_segments")
        counts = np.full(groups, min(most, MOST_SEGMENTS), np.int64)
        reject(
            rows.segment >= min(most, MOST_SEGMENTS),
            rows.segment,
            "segment",
            f"n_segments is {most}",
        )
        if rows.next_block is not None and (last := rows.segment == most - 1).any():
            if np.isnan(rows.next_block[last]).any():
                rows.fill_gaps()
            last[last] = rows.next_block[last].any(axis=1)
            rule = f"A_next there multiplies a segment beyond the n_segments = {most}"
            reject(last, rows.segment, "segment", rule)
    if most > MOST_SEGMENTS:
        raise ValueError(
            f"{most:,} segments are too many for one group; the limit is {MOST_SEGMENTS:,}"
        )
    return counts


def _bins(rows: Rows, segments: Indices) -> tuple[Indices | None, Indices]:
    sizes = np.maximum(segments, 1)
    if rows.group is None and rows.segment is None:
        return None, np.array([0, len(rows.y)], np.int64)
    keys = rows.group if rows.segment is None else rows.segment
    if rows.group is not None and rows.segment is not None:
        keys = (np.cumsum(sizes) - sizes)[rows.group]
        keys += rows.segment
    return multigroup.sort_into_bins(keys, int(sizes.sum()))


def _is_stiff(scale: Array | None) -> bool:
    return scale is not None and bool(
        scale.max(initial=0) / _STIFF > scale.min(initial=np.inf, where=scale > 0)
    )


def eliminated(
    rows: Rows, n_segments: object, priors: Priors, n_global: int, orthogonal: bool, may_drop: bool
) -> tuple[Part, Contribution, Indices]:
    """The groups; and what they say of the global parameters and y at the places given."""
    rows.require_no_underflow()
    count = len(rows.labels) if rows.group is not None else 1
    segments = _count_segments(rows, n_segments, count)
    chained = rows.next_block is not None or priors.has_steps
    spans, none = np.zeros((count, 2), np.int64), np.zeros(0, np.int64)
    locals_, size = width(rows.local_block), width(rows.segment_block)
    require_order(locals_ + size * (1 + chained))
    part = Part(rows.labels, locals_, size, chained, segments, spans, none, np.zeros(0))
    purpose = f"the factor of {count:,} groups with {segments.sum():,} segments"
    require_memory(8 * (part.factor_size() + int(segments.sum())), purpose)
    # A row reaches two segments at most.
    if not (may_drop or len(priors.inner)) and segments.sum() - 2 * len(rows.y) > _MOST_EMPTY:
        raise empty_segments(int(segments.sum()), len(rows.y))

    order, bins = _bins(rows, segments)
    part.columns = multigroup.find_columns(rows, order, bins, part, n_global)
    require_memory(8 * (numbers := part.factor_size()), purpose)
    part.factor = np.empty(numbers)
    places = np.zeros(n_global, np.int64)
    places[part.columns] = 1
    touched = np.flatnonzero(places)
    places[touched] = np.arange(len(touched))

    # Rows whose squares are out of range are left to the method that forms none.
    while True:
        contribution = Contribution.empty(len(touched) + 1, orthogonal)
        stiff = orthogonal and _is_stiff(rows.scale)
        report = multigroup.eliminate_groups(
            rows, order, bins, priors, part, contribution, places, stiff
        )
        if report is not None:
            break
        if rows.fill_gaps():
            return eliminated(rows, n_segments, priors, n_global, orthogonal, may_drop)
        rows.require_finite()
        if orthogonal:
            raise overflow("the norm of a weighted column", 8)
        orthogonal = True

    part.roundings, worst, part.worst_group = report
    part.worst = 0 if orthogonal else worst
    part.observations = len(rows.y) if rows.scale is None else int(np.count_nonzero(rows.scale))
    part.observations += priors.count(count, int(segments.sum()), int(np.count_nonzero(segments)))
    if not rows.labels:
        part.segments, part.spans, part.columns = segments[:0], spans[:0], none
    return part, contribution, np.append(touched, n_global).astype(np.int64)
