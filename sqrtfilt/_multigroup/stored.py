"""Parts and summaries as plain values, and back. What comes back is checked before C reads it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import packed_order
from .._limits import MOST_PARAMETERS, MOST_SEGMENTS
from .._packing import row_pivots
from .._stored import require_sound
from .part import Part, Summary
from .top import Top


def part_fields(parts: Sequence[Part]) -> list[dict[str, Any]]:
    """The arrays are shared, since they never change."""
    return [dict(vars(part)) for part in parts]


def _restored_part(fields: dict[str, Any], n_global: int) -> Part:
    indices = {key: np.array(fields[key], np.int64) for key in ("segments", "spans", "columns")}
    part = Part(
        **{**fields, **indices, "factor": np.require(fields["factor"], np.float64, ["C", "A"])}
    )
    count, columns = len(part.labels), part.columns
    require_sound(part.segments.shape == (count,) and part.spans.shape == (count, 2), "group")
    require_sound(
        0 <= part.locals <= MOST_PARAMETERS and 0 <= part.size <= MOST_PARAMETERS, "group"
    )
    require_sound(((part.segments >= 0) & (part.segments <= MOST_SEGMENTS)).all(), "group")
    require_sound(columns.ndim == 1 and ((columns >= 0) & (columns < n_global)).all(), "group")
    inside = (part.spans >= 0) & (part.spans <= len(columns))
    require_sound(inside.all() and (part.spans.sum(axis=1) <= len(columns)).all(), "group")
    require_sound(part.factor.shape == (part.factor_size(),), "group")
    return part


def restored_parts(fields: list[dict[str, Any]], n_global: int) -> list[Part]:
    return [_restored_part(part, n_global) for part in fields]


def summary_fields(summary: Summary | None) -> dict[str, Any] | None:
    if summary is None:
        return None
    return {"packed": summary.packed.copy(), "errors": summary.errors[:, : summary.order].copy()}


def restored_summary(fields: dict[str, Any], n_global: int, orthogonal: bool) -> Summary:
    require_sound(packed_order(np.shape(fields["packed"]), "packed") == n_global + 1, "summary")
    summary = Summary.empty(n_global + 1, orthogonal)
    summary.packed[:], summary.errors[:, : summary.order] = fields["packed"], fields["errors"]
    return summary


def restored_top(fields: dict[str, Any]) -> Top:
    rest = {key: value for key, value in fields.items() if key not in ("parts", "x")}
    arrays = {
        "packed": np.array(rest["packed"], np.float64),
        "dropped": np.array(rest["dropped"], bool),
    }
    top = Top(**{**rest, **arrays})
    order = packed_order(top.packed.shape, "packed")
    require_sound(top.dropped.shape == (order - 1,), "fit")
    require_sound((top.packed[row_pivots(order)[:-1]] > 0).all(), "fit")
    return top
