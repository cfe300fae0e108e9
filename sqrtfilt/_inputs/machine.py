"""The memory and the cores that this process may use."""

import contextlib
import ctypes
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def _lines(path: Path) -> list[str]:
    try:
        return os.fsdecode(path.read_bytes()).splitlines()
    except OSError:
        return []


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of those above it, in version 1 and version 2."""
    entries = [line.split(":", 2) for line in _lines(_PROCESS / "cgroup") if line.count(":") > 1]
    own = {name: PurePosixPath(path) for _, names, path in entries for name in names.split(",")}
    for line in _lines(_PROCESS / "mountinfo"):
        mount, _, system = (part.split() for part in line.partition(" - "))
        if system[:1] == ["cgroup"] and controller in system[-1].split(","):
            group = own.get(controller)
        else:
            group = own.get("") if system[:1] == ["cgroup2"] else None
        if group is not None:
            # A container may have its own group mounted, under a name that it cannot see.
            root, point = map(_unescaped, mount[3:5])
            inner = group.relative_to(root).parts if group.is_relative_to(root) else ()
            yield from (Path(point, *inner[:depth]) for depth in range(len(inner) + 1))


def _numbers(*paths: Path) -> list[float]:
    """Those in some files of a cgroup, where "max" and -1 mean that there is no limit."""
    words = [word for path in paths for line in _lines(path) for word in line.split()]
    return [int(word) if word.isdecimal() else math.inf for word in words]


def _system_memory() -> list[float]:
    if sys.platform == "win32":
        kernel, words = ctypes.WinDLL("kernel32"), ctypes.sizeof(ctypes.c_size_t)
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX, which starts with its size
        found: list[float] = [status[1]] if kernel.GlobalMemoryStatusEx(status) else []
        job = (ctypes.c_size_t * 18)()  # JOBOBJECT_EXTENDED_LIMIT_INFORMATION, which is class 9
        if words == 8 and kernel.QueryInformationJobObject(None, 9, job, ctypes.sizeof(job), None):
            found += [job[place] for place, flag in ((14, 0x100), (15, 0x200)) if job[2] & flag]
        return found
    else:
        with contextlib.suppress(OSError, ValueError):
            return [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
        return []


def memory_limit() -> float:
    """The bytes of memory in this machine; or those of this container or job, if that is less."""
    limits = _system_memory()
    for folder in _control_groups("memory"):
        limits += _numbers(folder / "memory.max", folder / "memory.limit_in_bytes")
    return min((limit for limit in limits if limit > 0), default=math.inf)


def available_cores() -> int:
    """Those that this process may run on; or the share of its container or job, if that is less."""
    counts: list[float] = [os.cpu_count() or 1]
    if hasattr(os, "sched_getaffinity"):
        counts = [len(os.sched_getaffinity(0))]
    for folder in _control_groups("cpu"):
        files = (folder / name for name in ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"))
        if len(share := _numbers(*files)) == 2 and 0 < share[1] < math.inf:
            counts.append(share[0] / share[1])
    return max(int(min(counts)), 1)
