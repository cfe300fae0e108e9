"""The tables and columns of pandas, polars and pyarrow. None of those is imported."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from pandas import DataFrame as DataFrame
else:
    DataFrame = Any

_ARROW_NAMES = {"halffloat": "float16", "float": "float32", "double": "float64"}
_FLOAT_SIZES = {"float16": 2, "float32": 4, "float64": 8}
_FIT_FLOAT32 = ("bool", "boolean", "int8", "int16", "uint8", "uint16", "null")


def _has(value: object, attribute: str) -> bool:
    """A pandas table also has an attribute for each of its columns; its class does not."""
    return hasattr(type(value), attribute)


def is_arrow_table(value: object) -> bool:
    return _has(value, "column_names") and _has(value, "schema")


def arrow_names(table: Any) -> list[str]:
    """Without the columns in which pyarrow keeps an index from pandas that had no name."""
    return [name for name in table.column_names if not name.startswith("__index_level_")]


def columns_of(value: Any) -> list[Any] | None:
    """Those of a table; otherwise None."""
    if is_arrow_table(value):
        names = set(arrow_names(value))
        return [value.column(j) for j, name in enumerate(value.column_names) if name in names]
    if _has(value, "get_columns"):
        return list(value.get_columns())
    if _has(value, "iloc") and value.ndim == 2:
        return [column for _, column in value.items()]
    return None


def decoded(value: Any) -> Any:
    """pyarrow gives NumPy one of the labels in place of a null, so it must decode them first."""
    if _has(value, "to_pylist") and _has(getattr(value, "type", None), "index_type"):
        return value.cast(value.type.value_type)
    return value


def _name(kind: Any) -> str:
    """NumPy's name for a type, where it has one."""
    kind = getattr(kind, "subtype", kind)  # of a sparse column
    kind = getattr(kind, "numpy_dtype", kind)  # of a nullable one
    name = kind.name if isinstance(kind, np.dtype) else str(kind).lower()
    return _ARROW_NAMES.get(name, name)


def _column_types(value: Any) -> set[Any]:
    """Those of a table; otherwise none."""
    if is_arrow_table(value):
        return {column.type for column in columns_of(value) or ()}
    if _has(value, "dtypes") and len(getattr(value, "shape", ())) == 2:
        return set(value.dtypes)
    return set()


def is_uniform(value: object) -> bool:
    """Whether NumPy can be left to convert it: it is no table, or one of a single floating type."""
    types = _column_types(value)
    return not types or (
        len(types) == 1 and _name(*types) in _FLOAT_SIZES and not is_arrow_table(value)
    )


def float_size(value: Any) -> int:
    """The bytes of the floating type that holds all of it; or 0, if it has no floats."""
    kind = getattr(value, "type" if _has(value, "to_pylist") else "dtype", None)
    names = {*map(_name, _column_types(value) or [kind])}
    if not any(name.startswith("float") for name in names):
        return 0
    return max(0 if name in _FIT_FLOAT32 else _FLOAT_SIZES.get(name, 8) for name in names)


def _is_one_entry(row: object) -> bool:
    if isinstance(row, list | tuple):
        return len(row) == 1 and not isinstance(row[0], list | tuple) and np.ndim(row[0]) == 0
    return isinstance(row, np.ndarray) and row.shape == (1,)


def as_flat(value: Any) -> Any:
    """A column of shape (k, 1) as a vector, with the labels of its rows. All else is as it was."""
    if isinstance(value, list | tuple):
        is_column = len(value) > 0 and all(map(_is_one_entry, value))
        return [row[0] for row in value] if is_column else value
    shape: Any = getattr(value, "shape", ())
    if len(shape) != 2 or (shape[1] != 1 and not is_arrow_table(value)) or _has(value, "tocsr"):
        return value
    if (columns := columns_of(value)) is not None:
        return columns[0] if len(columns) == 1 else value
    return (np.asarray(value) if isinstance(value, np.matrix) else value)[:, 0]
