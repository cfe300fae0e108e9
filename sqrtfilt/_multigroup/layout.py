"""Where each group's parameters are in the flat solution."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from .._caching import cached_property
from .._errors import listing
from .._inputs.labels import Indices
from .groups import Label, as_label
from .part import Part, labels_of


class Layout:
    """Each array has an entry for each group."""

    def __init__(self, n_global: int, parts: Sequence[Part]) -> None:
        def repeated(values: list[int]) -> Indices:
            return np.repeat(np.array(values, np.int64), [len(part.labels) for part in parts])

        self.n_global = n_global
        self._parts = parts
        self.locals = repeated([part.locals for part in parts])
        self.size = repeated([part.size for part in parts])
        self.segments = np.concatenate([np.zeros(0, np.int64), *(part.segments for part in parts)])
        self.counts = self.locals + self.size * self.segments
        self.first = n_global + np.cumsum(self.counts) - self.counts
        self.n = n_global + int(self.counts.sum())

    @cached_property
    def labels(self) -> tuple[Label, ...]:
        return labels_of(self._parts)

    @cached_property
    def _numbers(self) -> dict[Label, int]:
        return {label: i for i, label in enumerate(self.labels)}

    def number(self, label: Label) -> int:
        if label not in self._numbers:
            known = f"the groups are {listing(self.labels)}" if self.labels else "there are none"
            raise ValueError(f"there is no group {label!r}; {known}")
        return self._numbers[label]

    @cached_property
    def _ends(self) -> list[int]:
        return list(accumulate(len(part.labels) for part in self._parts))

    def part_of(self, number: int) -> Part:
        return self._parts[bisect_right(self._ends, number)]

    def local_index(self, group: object) -> Indices:
        k = self.number(as_label(group))
        return np.arange(self.first[k], self.first[k] + self.locals[k], dtype=np.int64)

    def all_local_indices(self) -> Indices:
        if len(sizes := np.unique(self.locals)) > 1:
            raise ValueError(
                f"the groups have {listing(sizes.tolist())} local parameters; ask for one group"
            )
        indices: Indices = self.first[:, None] + np.arange(sizes.max(initial=0))
        return indices

    def segment_index(self, group: object) -> Indices:
        k = self.number(as_label(group))
        flat = np.arange(self.first[k] + self.locals[k], self.first[k] + self.counts[k])
        return flat.astype(np.int64).reshape(self.segments[k], self.size[k])

    def locate(self, index: Indices) -> tuple[Indices, Indices, Indices]:
        """For parameters that are not global: the group's number; the segment, or -1 for a local
        parameter; and the column in its block."""
        k = np.searchsorted(self.first, index, "right") - 1
        place = index - self.first[k]
        is_local = place < self.locals[k]
        segment, column = np.divmod(place - self.locals[k], np.maximum(self.size[k], 1))
        return k, np.where(is_local, -1, segment), np.where(is_local, place, column)

    def describe(self, index: int, names: Sequence[str]) -> str:
        if index < self.n_global:
            return f"global parameter {names[index] if names else index!r}"
        k, segment, column = (int(a[0]) for a in self.locate(np.array([index])))
        name = (
            f"local parameter {column}"
            if segment < 0
            else f"parameter {column} of segment {segment}"
        )
        return f"{name} in group {self.labels[k]!r}"
