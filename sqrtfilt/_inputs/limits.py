"""Refusing at once what is too large to hold."""

from .machine import memory_limit

MOST_PARAMETERS = 100_000
MOST_SEGMENTS = 10_000_000

# Below this it is not worth asking how much memory there is.
SURELY_FITS = 1 << 26


def require_order(n: int, least: int = 0) -> None:
    if n < least:
        raise ValueError(f"the number of parameters must be at least {least}, not {n}")
    if n > MOST_PARAMETERS:
        raise ValueError(
            f"{n:,} parameters are too many for one triangle; the limit is {MOST_PARAMETERS:,}"
        )


def require_memory(size: int, purpose: str) -> None:
    """The system grants more than it has, and ends the process later; this asks first."""
    if size > SURELY_FITS and size > (limit := memory_limit()):
        raise MemoryError(
            f"{purpose} needs {size / 1e9:,.2f} GB, but there are only {limit / 1e9:,.2f} GB"
        )
