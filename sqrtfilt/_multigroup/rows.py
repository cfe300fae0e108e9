"""The design keywords of one call, checked and put in the form that C reads."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._inputs.arrays import DOUBLE, Array, as_real, choose_dtype, reject, require_finite, zeros
from .._inputs.indices import as_indices
from .._inputs.labels import Indices, RowReader, by_row
from .._inputs.limits import MOST_SEGMENTS
from .._inputs.observations import checked_weights
from .._inputs.tables import as_flat
from .conditions import NO_CONDITIONS, Conditions
from .groups import Label, read_labels
from .names import places_of, spread, table_names
from .weights import block_roots, require_shared


@dataclass(eq=False, repr=False)
class Rows:
    """A block is (rows, width), or None. A sparse global one is (entries, 1), with `row_starts`."""

    y: Array  # with zeros where it is missing
    missing: NDArray[np.bool_]
    scale: Array | None  # the roots of the weights, and zero where y is missing
    global_block: Array | None
    columns: Indices  # (width,), (rows, width) or (entries,)
    row_starts: Indices | None
    local_block: Array | None
    segment_block: Array | None
    next_block: Array | None
    segment: Indices | None
    labels: list[Label]  # sorted; empty if the rows have only global parameters
    group: Indices | None  # each row's place among the labels, if there can be several
    local_names: list[str] | None = None  # of the columns of those blocks
    segment_names: list[str] | None = None
    exact: NDArray[np.bool_] | None = None  # the rows of infinite weight, whose scale is zero
    roots: Array | None = None  # of blocks of weights; the scale then only shows which rows count
    unknown: Indices = field(default_factory=lambda: np.zeros(0, np.int64))  # rows that had NaN
    hasty: bool = False  # whether to make no sketch of them, and raise Doubt if one is needed

    def fill_gaps(self) -> bool:
        """Put zeros for NaN in the rows that are missing, and return whether there was any."""
        if self.scale is None:
            return False
        found, absent = False, self.scale == 0
        if self.exact is not None:
            absent &= ~self.exact
        for name in ("global_block", "local_block", "segment_block", "next_block"):
            if (block := getattr(self, name)) is None:
                continue
            row = np.arange(len(self.y))
            if name == "global_block" and self.row_starts is not None:
                row = np.repeat(row, np.diff(self.row_starts))
            if (gaps := np.isnan(block) & absent[row, None]).any():
                setattr(self, name, np.where(gaps, 0, block))
                self.unknown = np.union1d(self.unknown, row[gaps.any(axis=1)])
                self.missing[self.unknown] = found = True
        return found

    def weighted_globals(self, places: Indices, count: int) -> Array:
        """The dense weighted [A_global y], in which parameter j is column places[j] of `count`."""
        assert self.global_block is not None
        dense, row = np.zeros((len(self.y), count + 1)), np.arange(len(self.y))
        if self.row_starts is None:
            np.add.at(dense, (row[:, None], places[self.columns]), self.global_block)
        else:
            row = np.repeat(row, np.diff(self.row_starts))
            np.add.at(dense, (row, places[self.columns]), self.global_block[:, 0])
        dense[:, count] = self.y
        return dense if self.scale is None else dense * self.scale[:, None]

    def conditions(self) -> Conditions:
        """The rows of infinite weight."""
        if self.exact is None or not self.exact.any():
            return NO_CONDITIONS
        self.fill_gaps()
        self.require_finite()
        for block in self.local_block, self.segment_block, self.next_block:
            if block is not None and (own := self.exact & block.any(axis=1)).any():
                raise ValueError(
                    f"weights[{own.argmax()}] is inf, but only a row with A_global alone can be "
                    "exact; give it a large weight, or give its parameters a singular prior"
                )
        if self.global_block is None:
            raise ValueError("weights has inf, but an exact constraint needs A_global")
        if self.row_starts is None:
            values = self.global_block[self.exact]
            columns = np.broadcast_to(self.columns, self.global_block.shape)[self.exact]
            row = np.arange(len(values))[:, None]
        else:
            row = np.repeat(np.arange(len(self.y)), np.diff(self.row_starts))
            values, columns = self.global_block[self.exact[row], 0], self.columns[self.exact[row]]
            row = (np.cumsum(self.exact) - 1)[row[self.exact[row]]]
        touched, y = np.unique(columns), self.y[self.exact]
        dense = zeros((len(y), len(touched) + 1), DOUBLE, "the exact constraints")
        np.add.at(dense, (row, np.searchsorted(touched, columns)), values)
        dense[:, -1] = y
        return Conditions(dense, touched)

    def require_finite(self) -> None:
        require_finite(self.y, "y")
        blocks = self.local_block, self.segment_block, self.next_block, self.global_block
        for name, block in zip(("A_local", "A_segment", "A_next", "A_global"), blocks, strict=True):
            if block is None or np.isfinite(block).all():
                continue
            if name == "A_global" and self.row_starts is not None:
                entry = int(np.argmax(~np.isfinite(block)))
                row = np.searchsorted(self.row_starts, entry, "right") - 1
                raise ValueError(f"A_global has {block[entry, 0]} in row {row}; it must be finite")
            require_finite(block, name)

    def require_no_underflow(self) -> None:
        """Tiny weights must not take the whole of a column below the normal numbers."""
        if self.scale is None or self.scale.min(initial=1, where=self.scale > 0) > 2.0**-100:
            return
        blocks = self.y[:, None], self.local_block, self.segment_block, self.next_block
        names = "y", "A_local", "A_segment", "A_next", "A_global"
        for name, block in zip(names, (*blocks, self.global_block), strict=True):
            if block is None:
                continue
            scale = self.scale
            if name == "A_global" and self.row_starts is not None:
                scale = np.repeat(scale, np.diff(self.row_starts))
            sizes = np.abs(block[scale > 0])
            with np.errstate(all="ignore"):
                weighted = (sizes * scale[scale > 0, None]).max(axis=0, initial=0)
            if (sizes.any(axis=0) & (weighted < 2.0**-1000)).any():
                raise ValueError(
                    f"{name} times the roots of the weights is too small for float64; "
                    "rescale the problem"
                )


def width(block: Array | None) -> int:
    return 0 if block is None else block.shape[1]


class _Reader(RowReader):
    def block(self, value: object, argument: str) -> Array | None:
        if value is None:
            return None
        if hasattr(value, "tocsr"):
            raise TypeError(f"{argument} must be dense; only A_global may be a sparse matrix")
        array = as_real(value, argument, streamed=True)
        if array.ndim not in (1, 2):
            raise ValueError(f"{argument} must have one or two axes, but has shape {array.shape}")
        return self.arranged(array[:, None] if array.ndim == 1 else array, value, argument)


def _compressed(matrix: Any, count: int) -> tuple[Array, Indices, Indices, int]:
    """The entries, columns, row starts and width of a SciPy sparse matrix."""
    csr = (matrix.reshape(-1, 1) if len(matrix.shape) == 1 else matrix).tocsr()
    if csr.shape[0] != count:
        raise ValueError(f"A_global has {csr.shape[0]} rows, but y has {count}")
    starts = np.ascontiguousarray(csr.indptr, np.int64)
    values = np.ascontiguousarray(as_real(csr.data, "A_global"))
    sound = len(starts) == count + 1 and starts[0] == 0 and (np.diff(starts) >= 0).all()
    if not sound or starts[-1] > min(len(values), len(csr.indices)):
        raise ValueError("A_global is a damaged sparse matrix: its indptr does not fit its entries")
    columns = as_indices(csr.indices[: starts[-1]], "A_global.indices", csr.shape[1], "columns")
    return values[: starts[-1], None], columns, starts, csr.shape[1]


def _global_part(
    reader: _Reader, A_global: object, columns: object, n_global: int
) -> tuple[Array | None, Indices, Indices | None]:
    if A_global is None:
        if columns is not None:
            raise ValueError("columns says what A_global touches, but there is no A_global")
        return None, np.zeros(0, np.int64), None
    block: Array | None
    entries = starts = None
    if hasattr(A_global, "tocsr"):
        block, entries, starts, count = _compressed(A_global, reader.count)
    else:
        count = width(block := reader.block(A_global, "A_global"))
    if columns is None:
        if count != n_global:
            raise ValueError(
                f"A_global has {count} columns for {n_global} global parameters; "
                "give `columns`, or a table with named columns, to say which they are"
            )
        return block, np.arange(count, dtype=np.int64) if entries is None else entries, starts
    chosen = np.atleast_1d(as_indices(columns, "columns", n_global, "global parameters"))
    shapes = [(count,), (reader.count, count)][: 2 if entries is None else 1]
    if chosen.shape not in shapes:
        expected = " or ".join(map(str, shapes))
        raise ValueError(f"columns must have shape {expected} to fit A_global, not {chosen.shape}")
    if chosen.ndim == 2:
        chosen = reader.arranged(chosen, columns, "columns")
    return block, chosen if entries is None else chosen[entries], starts


def _segments(reader: _Reader, segment: object) -> Indices:
    if segment is None:
        raise ValueError("A_segment needs `segment`, the number of each row's segment in its group")
    numbers = as_indices(
        segment, "segment", MOST_SEGMENTS, "segments at most, from 0 (see linear_spline for times)"
    )
    return reader.each(numbers, segment, "segment")


def _weigh(rows: Rows, reader: _Reader, weights: object) -> None:
    missing = rows.missing
    if weights is None:
        rows.scale = 1.0 - missing if missing.any() else None
        return
    given = as_real(weights, "weights")
    if given.ndim == 3 or (given.ndim == 2 and given.shape[1] != 1):
        own = choose_dtype(None, weights)
        rows.roots = block_roots(by_row(weights, "weights", reader.leader, own), missing)
        require_shared(rows.group, rows.roots.shape[1], "group")
        require_shared(rows.segment, rows.roots.shape[1], "segment")
        rows.scale = rows.roots.any(axis=1).ravel().astype(DOUBLE)
        return
    array = reader.each(given, weights, "weights")
    if not 0 <= given.min(initial=0) <= given.max(initial=0) < np.inf:
        exact = array == np.inf
        rows.exact = exact & ~missing if exact.any() else None
        finite = np.where(
            exact if given.ndim else given == np.inf, 0, array if given.ndim else given
        )
        array = np.broadcast_to(checked_weights(finite, missing), len(array))
    rows.scale = np.sqrt(array, order="C")
    rows.scale[missing] = 0


def read_rows(
    n_global: int,
    y: object,
    A_global: object,
    columns: object,
    A_local: object,
    group: object,
    A_segment: object,
    A_next: object,
    segment: object,
    weights: object,
) -> Rows:
    """The blocks are not yet known to be finite."""
    values = np.atleast_1d(as_real(y := as_flat(y), "y"))
    if values.ndim != 1:
        raise ValueError(f"y must be a vector, but has shape {values.shape}")
    reader = _Reader(len(values), "y")
    reader.arranged(values, y, "y")
    reject(np.isinf(values), values, "y", "it must be finite, or NaN if it is missing")
    missing = np.isnan(values)
    global_block, chosen, starts = _global_part(reader, A_global, columns, n_global)
    local, own = reader.block(A_local, "A_local"), reader.block(A_segment, "A_segment")
    following, names = reader.block(A_next, "A_next"), table_names(A_segment, "A_segment")
    if following is not None and names:
        places = places_of(table_names(A_next, "A_next"), names, "A_next")
        following = spread(following, places, len(names))
    if own is None and (A_next is not None or segment is not None):
        raise ValueError(f"{'segment' if A_next is None else 'A_next'} needs A_segment")
    if following is not None and width(following) != width(own):
        raise ValueError(f"A_next has {width(following)} columns, but A_segment has {width(own)}")
    if A_global is None and A_local is None and A_segment is None:
        raise ValueError("the rows need at least one of A_global, A_local and A_segment")
    numbers = None if own is None else _segments(reader, segment)
    labels, places = read_labels(group := as_flat(group))
    if places is not None:
        places = reader.arranged(places, group, "group")
    if local is None and own is None:
        labels, places = [], None
    rows = Rows(
        np.where(missing, 0, values) if missing.any() else values,
        missing,
        None,
        global_block,
        chosen,
        starts,
        local,
        own,
        following,
        numbers if width(own) else None,
        labels,
        places,
        table_names(A_local, "A_local"),
        names,
    )
    _weigh(rows, reader, weights)
    return rows
