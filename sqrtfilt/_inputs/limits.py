"""What this machine has, and refusing at once what is too large to hold."""

import contextlib
import os

MOST_PARAMETERS = 100_000
MOST_SEGMENTS = 10_000_000

# Below this it is not worth asking how much memory there is.
SURELY_FITS = 1 << 26

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_order(n: int, least: int = 0) -> None:
    if n < least:
        raise ValueError(f"the number of parameters must be at least {least}, not {n}")
    if n > MOST_PARAMETERS:
        raise ValueError(
            f"{n:,} parameters are too many for one triangle; the limit is {MOST_PARAMETERS:,}"
        )


def memory_limit() -> float:
    """The bytes of memory in this machine, or in this container if that is less."""
    limits = [float("inf")]
    with contextlib.suppress(OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError), open(path) as file:
            limits.append(int(file.read()))
    return min(limits)


def available_cores() -> int:
    """Those that this process may run on, or its container's share if that is less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with contextlib.suppress(OSError, ValueError), open("/sys/fs/cgroup/cpu.max") as file:
        quota, period = map(int, file.read().split())
        cores = min(cores or 1, quota // period)
    return cores or 1


def require_memory(size: int, purpose: str) -> None:
    """The system grants more than it has, and ends the process later; this asks first."""
    if size > SURELY_FITS and size > (limit := memory_limit()):
        raise MemoryError(
            f"{purpose} needs {size / 1e9:,.2f} GB, but there are only {limit / 1e9:,.2f} GB"
        )
