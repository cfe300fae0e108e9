"""y − A x, for rows on the parameters of a fit."""

import numpy as np

from .._errors import overflow
from .._inputs.arrays import Array, reject
from .._inputs.labels import Indices
from .layout import Layout
from .rows import Rows, width

_CHUNK = 1 << 20  # entries at a time


def _subtract(out: Array, block: Array | None, x: Array, starts: Indices, offsets: Indices) -> None:
    """out[i] -= block[i] · x[starts[i] + offsets], where `offsets` may have a row for each i."""
    if block is None or block.size == 0:
        return
    offsets, count = np.broadcast_to(offsets, block.shape), max(_CHUNK // block.shape[1], 1)
    for first in range(0, len(out), count):
        some = slice(first, first + count)
        values = x.take(starts[some, None] + offsets[some], mode="clip")
        out[some] -= np.einsum("ij,ij->i", block[some], values)


def _require_size(name: str, block: Array | None, sizes: Indices, rows: Rows) -> None:
    if block is not None and (wrong := sizes != width(block)).any():
        k = int(np.argmax(wrong))
        raise ValueError(
            f"{name} has {width(block)} columns, but group {rows.labels[k]!r} has {sizes[k]}"
        )


def _subtract_groups(out: Array, rows: Rows, layout: Layout, x: Array) -> None:
    numbers = np.array([layout.number(label) for label in rows.labels], np.int64)
    _require_size("A_local", rows.local_block, layout.locals[numbers], rows)
    _require_size("A_segment", rows.segment_block, layout.size[numbers], rows)
    k = np.full(len(out), numbers[0]) if rows.group is None else numbers[rows.group]
    _subtract(out, rows.local_block, x, layout.first[k], np.arange(width(rows.local_block)))
    if rows.segment is None:
        return
    beyond = rows.segment >= layout.segments[k]
    if rows.next_block is not None:
        beyond |= (rows.segment + 1 == layout.segments[k]) & rows.next_block.any(axis=1)
    reject(beyond, rows.segment, "segment", "that row reaches past the segments of its group")
    size = width(rows.segment_block)
    starts = layout.first[k] + layout.locals[k] + size * rows.segment
    _subtract(out, rows.segment_block, x, starts, np.arange(size))
    _subtract(out, rows.next_block, x, starts + size, np.arange(size))


def residuals(rows: Rows, layout: Layout, x: Array) -> Array:
    """The rows are finite. `x` has zeros for the parameters that were dropped."""
    out = rows.y.copy()
    with np.errstate(all="ignore"):
        if rows.row_starts is not None and rows.global_block is not None:
            row = np.repeat(np.arange(len(out)), np.diff(rows.row_starts))
            out -= np.bincount(row, rows.global_block[:, 0] * x[rows.columns], len(out))
        else:
            _subtract(out, rows.global_block, x, np.zeros(len(out), np.int64), rows.columns)
        if rows.labels:
            _subtract_groups(out, rows, layout, x)
    if not np.isfinite(out).all():
        raise overflow("a residual", 8)
    out[rows.missing] = np.nan
    return out
