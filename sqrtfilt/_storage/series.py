"""Results that have a row for each time."""

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._inputs.arrays import read_only
from .stored import VERSION, Stored


class SeriesResult(Stored):
    """Holds read-only arrays by name, and the labels of a pandas input."""

    _arrays: dict[str, NDArray[Any]]

    def __init__(self) -> None:
        raise TypeError(f"a {type(self).__name__} is made only by sqrtfilt")

    @classmethod
    def _of(cls, index: Any, columns: list[Any] | None, **arrays: NDArray[Any]) -> Any:
        result = cls.__new__(cls)
        SeriesResult._restore(result, index=index, columns=columns, **arrays)
        return result

    def _field(self, field: str, choices: Collection[str]) -> NDArray[Any]:
        """A copy."""
        if not isinstance(field, str) or field not in choices:
            raise ValueError(f"field must be one of {', '.join(choices)}, not {field!r}")
        return np.array(getattr(self, field))

    def _frame(
        self, field: str, choices: dict[str, list[Any] | None], batched: bool = False
    ) -> Any:
        """`choices` has the column labels of each field. A batch gets a level of the index."""
        import pandas as pd

        values, index = self._field(field, choices), self._index
        if values.ndim == 3 or batched:
            index = pd.MultiIndex.from_product(map(range, values.shape[:2]), names=["series", "t"])
            values = values.reshape(len(index), *values.shape[2:])
        return pd.DataFrame(values, index, [field] if values.ndim == 1 else choices[field])

    def __getstate__(self) -> dict[str, Any]:
        return {"version": VERSION, **self._fields()}  # its __dict__ has only what these give

    def _fields(self) -> dict[str, Any]:
        return {"index": self._index, "columns": self._columns, **self._arrays}

    def _restore(self, **fields: Any) -> None:
        self._index, self._columns = fields.pop("index"), fields.pop("columns")
        self._arrays = {name: read_only(np.asarray(array)) for name, array in fields.items()}
