from typing import final

from .._inputs.arrays import Array
from .filters import Filter

@final
class Information(Filter):
    def absorb(self, rows: Array) -> bool: ...
    def is_stiff(self) -> bool: ...
    def is_delicate(self) -> bool: ...
