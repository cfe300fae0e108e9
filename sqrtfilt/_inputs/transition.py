"""The slow path for the arguments of a time update."""

import math
from typing import Any

from .._errors import Names
from .arrays import DOUBLE, Array, as_vector, choose_dtype, require_square_or_less
from .labels import by_name, by_row, column_labels, rows_by_name
from .limits import require_memory
from .tables import as_flat


def unless_sparse(matrix: Any) -> Any:
    """The dense form of a SciPy sparse matrix, or else the value itself."""
    if not hasattr(matrix, "toarray"):
        return matrix
    require_memory(8 * math.prod(matrix.shape), f"a dense matrix of shape {matrix.shape}")
    return matrix.toarray()


def transition(
    F: object, Q: object, G: object, offset: object, x: object, n: int, names: Names
) -> tuple[Array, Array, Array | None, Array | None, Array | None]:
    """Arrays with shapes that agree, in the order of the names. Q keeps its own precision."""
    if offset is not None and x is not None:
        raise ValueError("give offset or x, not both: x is the whole of the new estimate")
    F, Q, G = map(unless_sparse, (F, Q, G))
    dynamics = require_square_or_less(by_name(F, "F", names, DOUBLE), "F", n)
    mapping, shift, estimate = None, None, None
    if G is None:
        noise = require_square_or_less(by_name(Q, "Q", names, choose_dtype(None, Q)), "Q", n)
    else:
        mapping = rows_by_name(G, "G", names, DOUBLE)
        if mapping.ndim == 0 and n == 1:
            mapping = mapping.reshape(1)
        if mapping.ndim not in (1, 2) or len(mapping) != n:
            raise ValueError(f"G must have shape ({n},) or ({n}, q), not {mapping.shape}")
        sources = column_labels(G) if mapping.ndim == 2 else None
        noise = by_row(Q, "Q", sources, choose_dtype(None, Q))
        require_square_or_less(noise, "Q, for the columns of G,", mapping.size // n)
    if offset is not None:
        shift = by_name(as_flat(offset), "offset", names, DOUBLE)
        shift = as_vector(shift, "offset", n, DOUBLE) if shift.ndim else shift
    if x is not None:
        estimate = as_vector(by_name(as_flat(x), "x", names, DOUBLE), "x", n, DOUBLE)
    return dynamics, noise, mapping, shift, estimate
