"""Results that are stored as their public attributes."""

from typing import Any, ClassVar

import numpy as np

from .._inputs.arrays import read_only
from .checks import require_keys
from .stored import VERSION, stored_fields


class Result:
    """Those of its `_ATTRIBUTES` that are formed when first read are formed for a pickle."""

    _ATTRIBUTES: ClassVar[tuple[str, ...]]

    def __getstate__(self) -> dict[str, Any]:
        return {"version": VERSION, **{name: getattr(self, name) for name in self._ATTRIBUTES}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = stored_fields(state, type(self))
        require_keys(fields, *self._ATTRIBUTES)
        for name, value in fields.items():
            vars(self)[name] = read_only(value) if isinstance(value, np.ndarray) else value
