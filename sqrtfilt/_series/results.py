"""Results that have a row for each time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import read_only
from .._stored import VERSION, Stored


class SeriesResult(Stored):
    """Holds read-only arrays by name, and the labels of a pandas input."""

    _arrays: dict[str, NDArray[Any]]

    def __init__(self) -> None:
        raise TypeError(f"a {type(self).__name__} is made only by sqrtfilt")

    @classmethod
    def _of(cls, index: Any, columns: list[Any] | None, **arrays: NDArray[Any]) -> Any:
        result = cls.__new__(cls)
        result._restore(index=index, columns=columns, **arrays)
        return result

    def _frame(self, values: NDArray[Any], name: str, columns: list[Any] | None) -> Any:
        import pandas as pd

        labels = [name] if values.ndim == 1 else columns
        return pd.DataFrame(np.array(values), index=self._index, columns=labels)

    def __getstate__(self) -> dict[str, Any]:
        return {"version": VERSION, **self._fields()}  # its __dict__ has only what these give

    def _fields(self) -> dict[str, Any]:
        return {"index": self._index, "columns": self._columns, **self._arrays}

    def _restore(self, **fields: Any) -> None:
        self._index, self._columns = fields.pop("index"), fields.pop("columns")
        self._arrays = {name: read_only(np.asarray(array)) for name, array in fields.items()}
