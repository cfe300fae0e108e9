"""Smoothing the run of a stepped filter."""

import copy
import sys
from collections import deque
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, Generic, TypeVar

import numpy as np

from .._core import filters, links, smoothing
from .._errors import listing
from .._inputs.arrays import Integer, as_count, zeros
from .._inputs.tables import DataFrame
from .._storage.checks import require_sound, stored_number
from .._storage.stored import Stored
from .forms import SRCFilter, SRIFilter, UDFilter
from .record import Mark, label_from_file, label_to_file, restored_marks, stored_marks

_Filter = TypeVar("_Filter", SRIFilter, SRCFilter, UDFilter)
_FORMS: dict[str, Any] = {form._form: form for form in (SRIFilter, SRCFilter, UDFilter)}


class _Count(int):
    """The number of marks in a smoother's state. It is stored after the filter, as a plain int, and
    only if the filter is still at the end of the links that the state holds."""

    filter: Any
    core: filters.Filter
    changes: int

    def checked(self) -> int:
        self.core.require_unchanged(self.changes if self.filter._core is self.core else -1)
        return int(self)

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return int, (self.checked(),)


class Smoother(Stored, Generic[_Filter]):
    """Follows a filter, and finds its earlier states given every observation so far.

    Use the filter as usual, and call `mark` at each state that you will want. The model may be
    nonlinear, and parameters may come and go.

    Parameters
    ----------
    f : SRIFilter, SRCFilter or UDFilter
        A copy of it is not followed.
    keep : int, optional
        Hold only the last so many marks, and what has happened since: a fixed-lag smoother.

    Examples
    --------
    >>> f = sf.UDFilter([0], [1])
    >>> smoother = sf.Smoother(f)
    >>> smoother.mark("start")
    >>> f.predict(1, Q=1)
    >>> loglike = f.update([1], 8, R=2)
    >>> smoother.mark("end")
    >>> [(label, g.x.round(9), g.P.round(9)) for label, g in smoother.backward()]
    [('end', array([4.]), array([[1.]])), ('start', array([2.]), array([[0.75]]))]
    """

    __module__ = "sqrtfilt"
    __slots__ = ("_count", "_filter", "_marks", "_trail")
    _filter: _Filter
    _marks: deque[Mark]
    _trail: links.Trail | None  # the filter records for as long as this is held

    def __init__(self, f: _Filter, keep: Integer | None = None) -> None:
        if not isinstance(f, SRIFilter | SRCFilter | UDFilter):
            raise TypeError(
                f"f must be an SRIFilter, SRCFilter or UDFilter, not {type(f).__name__}"
            )
        if keep is not None and as_count(keep, "keep") == 0:
            raise ValueError(f"keep must be a positive number of marks, or None, not {keep}")
        self._filter, self._count, self._trail = f, 0, None
        self._marks = deque(maxlen=None if keep is None else min(int(keep), sys.maxsize))

    @property
    def filter(self) -> _Filter:
        """The filter that it follows."""
        return self._filter

    def __len__(self) -> int:
        return len(self._marks)

    def _followed(self) -> Any:
        core = self._filter._core
        if self._trail is not None and (core.trail is None or core.trail() is not self._trail):
            raise RuntimeError(
                "the filter has been made anew since its first mark, or another thread changed it"
            )
        return core

    def mark(self, label: Any = None) -> None:
        """Note the filter's present state as one to smooth.

        The label is by default the number of the mark, counting from 0.
        """
        self._followed().exclusively(self._mark, label)

    def _mark(self, core: filters.Filter, label: Any) -> None:
        if self._trail is None:
            self._trail = links.follow(core)
        self._marks.append((self._count if label is None else label, core.names, self._trail.last))
        self._count += 1

    def _pass(self) -> tuple[smoothing.Pass, list[Mark]]:
        marks = list(self._marks.copy())
        return smoothing.Pass(self._followed(), marks[0][2] if marks else None), marks[::-1]

    def backward(self) -> Iterator[tuple[Any, _Filter]]:
        """Yield a label and a new filter for each mark, from the last to the first.

        Each has the parameters and names of its mark, given every observation up to this call.
        Nothing is changed, so the run can go on, and be smoothed again.

        Warns
        -----
        AccuracyWarning
            At the first mark where going back has lost more than half the digits.
        """
        state, marks = self._pass()
        owning = _FORMS[self._filter._form]._owning

        def results() -> Iterator[tuple[Any, _Filter]]:
            for label, names, link in marks:
                state.go_to(link, label, names)
                yield label, owning(state.filter(names))

        return results()

    def to_frame(self, field: str = "x") -> DataFrame:
        """Return a pandas DataFrame of the smoothed ``"x"`` or ``"std"``.

        It has a row for each mark, from the first, and a column for each name; or for each place,
        where there are no names. A parameter that a mark lacks is NaN. One that is undetermined is
        NaN in `x`, and inf in `std`.
        """
        import pandas as pd

        if not isinstance(field, str) or field not in ("x", "std"):
            raise ValueError(f"field must be one of x, std, not {field!r}")
        (state, marks), rows = self._pass(), []
        for label, names, link in marks:
            state.go_to(link, label, names)
            values = state.moments()[int(field == "std")]
            rows.append((names or range(len(values)), values))
        headings = dict.fromkeys(names for names, _ in reversed(rows))
        columns = list(dict.fromkeys(name for names in headings for name in names))
        place = {name: j for j, name in enumerate(columns)}
        places = {names: np.array([place[name] for name in names]) for names in headings}
        table = zeros((len(rows), len(columns)), self._filter.dtype, "this table")
        table[:] = np.nan
        for row, (names, values) in zip(table, reversed(rows), strict=True):
            row[places[names]] = values
        return pd.DataFrame(table, pd.Index([mark[0] for mark in reversed(marks)]), columns)

    def __repr__(self) -> str:
        facts = [f"{len(self)} mark{'s' * (len(self) != 1)}"]
        if marks := self._marks.copy():
            facts[0] += f" [{listing([mark[0] for mark in marks], 4)}]"
        if self._marks.maxlen is not None:
            facts.append(f"keep={self._marks.maxlen}")
        return f"<Smoother of {type(self._filter).__name__}: {', '.join(facts)}>"

    def __copy__(self) -> "Smoother[_Filter]":
        state = self.__getstate__()
        twin = type(self).__new__(type(self))
        own = {"filter": copy.copy(state["filter"]), "count": state["count"].checked()}
        twin.__setstate__(state | own)
        return twin

    def _fields(self) -> dict[str, Any]:
        """The filter is the object itself, so that a pickle of both keeps them together."""
        core, changes = self._followed().present()
        count = _Count(self._count)
        count.filter, count.core, count.changes = self._filter, core, changes
        own = {"filter": self._filter, "keep": self._marks.maxlen, "count": count}
        return own | stored_marks(list(self._marks.copy()))

    def _file_state(self) -> dict[str, Any]:
        state, f = self.__getstate__(), self._filter
        if type(f) is not _FORMS[f._form]:
            raise TypeError(f"a smoother of a {type(f).__name__} can be pickled, but not saved")
        labels = [label_to_file(label) for label in state["labels"]]
        own = {"filter": f.__getstate__(), "count": state["count"].checked()}
        return state | own | {"form": f._form, "labels": labels}

    def _restore(self, **fields: Any) -> None:
        f, keep = fields.pop("filter"), fields.pop("keep")
        if "form" in fields:
            state, f = f, object.__new__(_FORMS[fields.pop("form")])
            require_sound("attributes" not in state, "filter")
            f.__setstate__(state)
            fields["labels"] = [label_from_file(label) for label in fields["labels"]]
        Smoother.__init__(self, f, keep)
        self._count = int(stored_number(fields.pop("count"), "count", int))
        # A filter that holds its own smoother is unpickled after it, and then takes the trail.
        core = f._core if hasattr(f, "_core") else SimpleNamespace(trail=None, n=None)
        marks, chain = restored_marks(core.n, **fields)
        if marks:
            f._core, self._trail = core, links.follow(core)
            links.attach(chain, self._trail)
            self._marks.extend(marks)
