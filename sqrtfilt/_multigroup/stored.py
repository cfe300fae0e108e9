"""Parts and contributions as plain values, and back. They are checked before C reads it."""

import dataclasses
import math
from collections.abc import Sequence
from types import NoneType
from typing import Any

import numpy as np

from .._core import multigroup
from .._inputs.arrays import packed_order
from .._inputs.labels import Indices, as_names
from .._inputs.limits import MOST_PARAMETERS, MOST_SEGMENTS
from .._storage.checks import (
    require_keys,
    require_sound,
    stored_array,
    stored_number,
    stored_tracked,
)
from .conditions import Conditions
from .global_factor import GlobalFactor
from .groups import Label, as_label
from .part import Contribution, Part, labels_of


def part_fields(parts: Sequence[Part]) -> list[dict[str, Any]]:
    """The arrays are shared, since they never change."""
    return [{**vars(part), "labels": _plain_labels(part.labels)} for part in parts]


def _plain_labels(labels: list[Label]) -> list[Any]:
    """The labels of a part are of one kind."""
    is_dated = labels and isinstance(labels[0], np.datetime64)
    return [["datetime64", str(label)] for label in labels] if is_dated else labels


def _restored_labels(labels: Any) -> list[Label]:
    require_sound(type(labels) is list, "labels")
    if {*map(type, labels)} == {list}:
        require_sound(all(kind == "datetime64" and type(s) is str for kind, s in labels), "labels")
        return [as_label(np.datetime64(text)) for _, text in labels]
    require_sound({*map(type, labels)} <= {int, str, NoneType}, "labels")
    return list(labels)


def _distinct_columns(value: Any, key: str, n_global: int) -> Indices:
    columns = stored_array(value, key, None, np.int64)
    require_sound((np.diff([-1, *np.sort(columns), n_global]) > 0).all(), key)
    return columns


def _require_columns(part: Part, n_global: int) -> None:
    """Each group's must be in range, and differ."""
    columns, (starts, counts) = part.columns, part.spans.T
    require_sound(((columns >= 0) & (columns < n_global)).all(), "columns")
    require_sound(((part.spans >= 0) & (part.spans <= len(columns))).all(), "spans")
    require_sound((starts + counts <= len(columns)).all(), "spans")
    order = np.argsort(columns, kind="stable")
    twins = np.flatnonzero(np.diff(columns[order]) == 0)
    repeats = np.full(len(columns) + 1, len(columns))  # the first repeat from each place on
    repeats[order[twins]] = order[twins + 1]
    require_sound(
        (np.minimum.accumulate(repeats[::-1])[::-1][starts] >= starts + counts).all(), "columns"
    )


def _block_names(names: Any, count: int) -> list[str] | None:
    require_sound(isinstance(names, list | None), "names")
    return None if names is None else list(as_names(names, count) or ())


def _restored_part(fields: dict[str, Any], n_global: int) -> Part:
    none = np.zeros(0, np.int64)
    fields = {"loose": np.zeros((0, 1)), "loose_columns": none, "slack": 0, **fields}
    fields = {"local_names": None, "segment_names": None, **fields}
    require_keys(fields, *(field.name for field in dataclasses.fields(Part)))
    columns = _distinct_columns(fields["loose_columns"], "loose_columns", n_global)
    stored_loose = stored_tracked if np.ndim(fields["loose"]) == 3 else stored_array
    labels = _restored_labels(fields["labels"])
    part = Part(
        labels,
        stored_number(fields["locals"], "locals", int, MOST_PARAMETERS),
        stored_number(fields["size"], "size", int, MOST_PARAMETERS),
        stored_number(fields["chained"], "chained", bool, 1),
        stored_array(fields["segments"], "segments", (len(labels),), np.int64),
        stored_array(fields["spans"], "spans", (len(labels), 2), np.int64),
        stored_array(fields["columns"], "columns", None, np.int64),
        stored_array(fields["factor"], "factor", None),
        stored_number(fields["observations"], "observations", int),
        stored_number(fields["roundings"], "roundings"),
        stored_number(fields["worst"], "worst", most=math.inf),
        stored_number(fields["worst_group"], "worst_group", int, max(len(labels) - 1, 0)),
        stored_loose(fields["loose"], "loose", (len(fields["loose"]), len(columns) + 1)),
        columns,
        stored_number(fields["slack"], "slack"),
    )
    part.local_names = _block_names(fields["local_names"], part.locals)
    part.segment_names = _block_names(fields["segment_names"], part.size)
    most = MOST_SEGMENTS if part.size else 0
    require_sound(((part.segments >= 0) & (part.segments <= most)).all(), "segments")
    require_sound(labels or part.worst == 0, "worst")
    _require_columns(part, n_global)
    require_sound(len(part.factor) == part.factor_size(), "factor")
    return part


def restored_parts(fields: list[dict[str, Any]], n_global: int) -> list[Part]:
    require_sound(type(fields) is list, "parts")
    parts = [_restored_part(part, n_global) for part in fields]
    require_sound(len(labels := labels_of(parts)) == len(set(labels)), "labels")
    return parts


def contribution_fields(contribution: Contribution | None) -> dict[str, Any] | None:
    """Of a copy, whose triangle it takes."""
    if contribution is None:
        return None
    return {
        "packed": contribution.packed,
        "errors": contribution.errors[:, : contribution.order].copy(),
    }


def restored_contribution(fields: dict[str, Any], n_global: int, orthogonal: bool) -> Contribution:
    require_keys(fields, "packed", "errors")
    order = n_global + 1
    packed = stored_array(fields["packed"], "summary", (order * (order + 1) // 2,))
    contribution = Contribution.empty(order, orthogonal)
    errors = contribution.errors[:, :order]
    if len(fields["errors"]) == 1 + multigroup.PROBES:  # format 1 has no sketch
        errors = errors[: len(fields["errors"])]
    require_sound(np.shape(fields["errors"]) == errors.shape, "errors")
    contribution.packed[:], errors[:] = packed, fields["errors"]
    require_sound((errors[0] >= 0).all(), "errors")
    return contribution


def restored_conditions(fields: dict[str, Any], n_global: int) -> Conditions:
    require_keys(fields, "rows", "columns")
    columns = _distinct_columns(fields["columns"], "constraints", n_global)
    shape = len(fields["rows"]), len(columns) + 1
    return Conditions(stored_array(fields["rows"], "constraints", shape), columns)


def restored_global_factor(fields: dict[str, Any]) -> GlobalFactor:
    fields = {"stiff": False, "inverted": False, **fields}
    require_keys(fields, "parts", "x", *(field.name for field in dataclasses.fields(GlobalFactor)))
    order = packed_order(np.shape(fields["packed"]), "packed")
    if fields["squared"] is False:  # then these mean nothing, and may be NaN
        fields = fields | {"worst": 0, "chi2_terms": 0}
    top = GlobalFactor(
        stored_array(fields["packed"], "packed", None),
        stored_array(fields["dropped"], "dropped", (order - 1,), bool) != 0,
        stored_number(fields["chi2"], "chi2", most=math.inf),
        stored_number(fields["chi2_terms"], "chi2_terms", most=math.inf),
        stored_number(fields["worst"], "worst", most=math.inf),
        stored_number(fields["squared"], "squared", bool, 1),
        stored_number(fields["priors"], "priors", int, 2 * order),
        stored_number(fields["stiff"], "stiff", bool, 1),
        stored_number(fields["inverted"], "inverted", bool, 1),
    )
    require_sound(top.inverted or (top.packed[top.pivots()] > 0).all(), "packed")
    return top
