"""What was built, and what is running."""

from typing import Any

from ._core import native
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
