"""y − A x, for rows on the parameters of a fit."""

import numpy as np

from .._errors import overflow
from .._inputs.arrays import Array, reject
from .._inputs.labels import Indices
from .layout import Layout
from .names import places_of, spread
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


def group_numbers(rows: Rows, layout: Layout) -> Indices | None:
    """That of each row's group in the fit."""
    if not rows.labels:
        return None
    numbers = np.array([layout.number(label) for label in rows.labels], np.int64)
    _require_size("A_local", rows.local_block, layout.locals[numbers], rows)
    _require_size("A_segment", rows.segment_block, layout.size[numbers], rows)
    return np.full(len(rows.y), numbers[0]) if rows.group is None else numbers[rows.group]


def _in_order(
    block: Array, names: list[str], known: list[tuple[str, ...]], rows: Rows, argument: str
) -> Array:
    """Each row on the columns that its group was given. `known` has those of each label."""
    kinds = {own: k for k, own in enumerate(dict.fromkeys(known))}
    places = [places_of(names, list(own), argument) for own in kinds]
    if all(own is None for own in places):
        return block
    blocks = [spread(block, *pair) for pair in zip(places, map(len, kinds), strict=True)]
    if len({own.shape for own in blocks}) > 1:
        raise ValueError(f"these groups differ in the size of {argument}; give them one at a time")
    if len(blocks) == 1:
        return blocks[0]
    kind = np.array([kinds[own] for own in known])[rows.group]
    chosen: Array = np.array(blocks)[kind, np.arange(len(block))]
    return chosen


def match_names(rows: Rows, layout: Layout) -> None:
    """Put the columns of tables in the order in which `add` had them."""
    if not (rows.local_names or rows.segment_names):
        return
    parts = [layout.part_of(layout.number(label)) for label in rows.labels]
    if rows.local_names and rows.local_block is not None:
        known = [tuple(part.local_names or ()) for part in parts]
        rows.local_block = _in_order(rows.local_block, rows.local_names, known, rows, "A_local")
    for name, argument in ("segment_block", "A_segment"), ("next_block", "A_next"):
        if rows.segment_names and (block := getattr(rows, name)) is not None:
            known = [tuple(part.segment_names or ()) for part in parts]
            setattr(rows, name, _in_order(block, rows.segment_names, known, rows, argument))


def _subtract_groups(out: Array, rows: Rows, k: Indices, layout: Layout, x: Array) -> None:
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
        if (numbers := group_numbers(rows, layout)) is not None:
            _subtract_groups(out, rows, numbers, layout, x)
    if not np.isfinite(out).all():
        raise overflow("a residual", 8)
    out[rows.missing] = np.nan
    return out
