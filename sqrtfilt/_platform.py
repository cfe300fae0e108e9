"""What was built, and how many threads a call may use."""

import contextlib
import os
from typing import Any

from ._core import native
from ._inputs.arrays import Integer, as_count
from ._inputs.machine import available_cores
from ._version import __version__


def build_info() -> dict[str, Any]:
    """Describe this installation.

    Returns
    -------
    dict
        ``"version"``; ``"isa"``, the kernel set in use (``"baseline"``, ``"avx2"`` or
        ``"avx512"``); ``"compiler"``; and ``"threads"``, the most that one call uses.
    """
    facts = {"version": __version__, "isa": native.isa, "compiler": native.compiler}
    return {**facts, "threads": native.get_threads()}


def set_num_threads(n: Integer) -> None:
    """Set the most threads that a call uses, for the whole process. More than 256 count as 256.

    Small work stays on one thread, and results do not depend on the number.
    """
    if (count := as_count(n, "n")) < 1:
        raise ValueError("n must be at least 1 thread, not 0")
    native.set_threads(min(count, native.MOST_THREADS))


def get_num_threads() -> int:
    """Return the most threads that a call uses.

    At import it is ``SQRTFILT_NUM_THREADS``, else ``OMP_NUM_THREADS``, else the cores available.
    """
    return native.get_threads()


def _default() -> int:
    own = os.environ.get("SQRTFILT_NUM_THREADS", "").strip()
    text = own or os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if text.isdecimal() and int(text) > 0:
        return int(text)
    if own:
        raise ImportError(f"SQRTFILT_NUM_THREADS must be a whole number above 0, not {own!r}")
    return available_cores()


def _register_with_threadpoolctl() -> None:
    """It finds libraries by the names of their files, and of a symbol."""
    import threadpoolctl

    class Controller(threadpoolctl.LibController):  # type: ignore[misc]
        user_api = internal_api = "sqrtfilt"
        filename_prefixes, check_symbols = ("native.",), ("sqrtfilt_native",)

        def get_num_threads(self) -> int:
            return get_num_threads()

        def set_num_threads(self, num_threads: int) -> None:
            set_num_threads(max(num_threads, 1))

        def get_version(self) -> str:
            return __version__

    threadpoolctl.register(Controller)


set_num_threads(_default())
with contextlib.suppress(ImportError, AttributeError):  # it is absent, or older than 3.2
    _register_with_threadpoolctl()
