"""The compiled layer."""

try:
    import sqrtfilt._core.native as native
except ModuleNotFoundError as _error:
    if _error.name != "sqrtfilt._core.native":
        raise
    import os

    _checkout = os.path.dirname(os.path.dirname(__path__[0]))
    raise ImportError(
        f"sqrtfilt was found in {_checkout}, but it is not built there for this Python. Build it "
        "by running `python -m pip install -e .` in that directory. If it is installed elsewhere, "
        "run Python from another directory."
    ) from None

__all__ = ["native"]
