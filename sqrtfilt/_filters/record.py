"""A smoother's marks and links as plain values, which docs/reference/formats.md lists."""

import datetime
from typing import Any

import numpy as np

from .._core import links
from .._errors import Names
from .._inputs.arrays import Array
from .._inputs.labels import as_names
from .._inputs.limits import require_memory, require_order
from .._storage.checks import TRACKED, require_sound, stored_array, stored_tracked

Mark = tuple[Any, Names, links.Link]  # a label, the names, and the link that led to that state

_DEPTHS = {0: 1, 1: TRACKED - 1, 2: TRACKED}  # the entries of a number, for each kind of link


def stored_marks(marks: list[Mark]) -> dict[str, Any]:
    sizes, places = [], [np.zeros(0, np.int64)]
    numbers: list[Array] = [np.zeros(0)]
    link = marks[0][2] if marks else None
    passed = {id(link): 0}
    while link is not None and (link := link.next) is not None:
        if link.places is not None:
            kind = 0 if link.tracked is None else 2
            sizes.append((len(link.places), link.after, link.sources, link.diffuse, kind))
            places.append(link.places)
            numbers.append(link.numbers if link.tracked is None else link.tracked.ravel())
        passed[id(link)] = len(sizes)
    require_memory(2 * sum(part.nbytes for part in numbers), "a smoother with its copy")
    distinct = {names: i for i, names in enumerate(dict.fromkeys(mark[1] for mark in marks))}
    positions = [(passed[id(link)], distinct[names]) for _, names, link in marks]
    return {
        "labels": [mark[0] for mark in marks],
        "names": [None if names is None else list(names) for names in distinct],
        "marks": np.array(positions, np.int64).reshape(-1, 2),
        "links": np.array(sizes, np.int64).reshape(-1, 5),
        "places": np.concatenate(places),
        "numbers": np.concatenate(numbers),
    }


def _restored_links(sizes: Any, places: Any, numbers: Any) -> tuple[list[links.Link], list[int]]:
    """The links, and the number of parameters before each."""
    sizes = stored_array(sizes, "links", (len(sizes), 5), np.int64)
    places = stored_array(places, "places", None, np.int64)
    numbers, chain = stored_array(numbers, "numbers", None), []
    require_sound((sizes[1:, 0] == sizes[:-1, 1]).all() and (sizes[:, :2] > 0).all(), "links")
    for before, after, sources, diffuse, kind in sizes.tolist():
        require_order(max(before, after))
        own, places = places[:before].copy(), places[before:]
        kept = own[own != -1].tolist()
        require_sound(len(own) == before and len(set(kept)) == len(kept), "places")
        require_sound(not kept or 0 <= min(kept) <= max(kept) < after, "places")
        moved = before - len(kept)
        require_sound(
            0 <= diffuse <= sources and (moved or not sources) and kind in _DEPTHS, "links"
        )
        size = (count := before + moved * (after + sources + 1)) * _DEPTHS[kind]
        part, numbers = numbers[:size].copy(), numbers[size:]
        require_sound(len(part) == size, "numbers")
        part = stored_tracked(part.reshape(count, -1), "numbers", (count,)) if kind else part
        chain.append(links.Link(own, after, part, diffuse, sources))
    require_sound(len(places) == len(numbers) == 0, "links")
    return chain, [*sizes[:, 0].tolist(), *sizes[-1:, 1].tolist()]


def restored_marks(n: int | None, **fields: Any) -> tuple[list[Mark], list[links.Link]]:
    """The marks, and the links that lead from the first to a state of n parameters."""
    labels, names = fields.pop("labels"), fields.pop("names")
    positions = stored_array(fields.pop("marks"), "marks", (len(labels), 2), np.int64)
    chain, orders = _restored_links(*(fields.pop(key) for key in ("links", "places", "numbers")))
    require_sound(not fields and isinstance(labels, list), "list of keys")
    require_sound(n is None or not orders or orders[-1] == n, "links")
    require_sound((positions >= 0).all() and (np.diff(positions[:, 0]) >= 0).all(), "marks")
    require_sound(all(isinstance(given, list | None) for given in names), "names")
    chain, distinct = [links.Link(), *chain], [as_names(given, None) for given in names]
    marks = []
    for label, (step, which) in zip(labels, positions.tolist(), strict=True):
        own, order = distinct[which], orders[step] if orders else n
        require_sound(own is None or order in (None, len(own)), "names")
        marks.append((label, own, chain[step]))
    return marks, chain


def label_to_file(label: Any) -> Any:
    """A value for JSON. A list begins with the name of a type."""
    if isinstance(label, np.datetime64):
        return ["datetime64", str(label)]
    if isinstance(label, np.number | np.bool_) and not isinstance(label, np.timedelta64):
        label = label.item()
    if label is None or isinstance(label, str | int | float):
        return label
    if type(label) is tuple:
        return ["tuple", *map(label_to_file, label)]
    if isinstance(label, datetime.date) and type(label).__name__ in _DATES:
        return [type(label).__name__, label.isoformat()]
    raise TypeError(
        f"the label {label!r} cannot be saved, as it is not a number, a string, a date or a tuple "
        "of those; the smoother can be pickled"
    )


def _timestamp(text: str) -> Any:
    import pandas as pd

    return pd.Timestamp(text)


_DATES: dict[str, Any] = {
    "date": datetime.date.fromisoformat,
    "datetime": datetime.datetime.fromisoformat,
    "datetime64": np.datetime64,
    "Timestamp": _timestamp,
}


def label_from_file(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    return (
        tuple(map(label_from_file, value[1:]))
        if value[0] == "tuple"
        else _DATES[value[0]](value[1])
    )
