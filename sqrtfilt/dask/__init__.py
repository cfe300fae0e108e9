"""Least squares on more than one machine, with Dask. It needs ``pip install 'sqrtfilt[dask]'``."""

from .._signatures import shorten_signatures as _shorten_signatures

try:
    from ._lstsq import lstsq
    from ._multigroup import multigroup
except ModuleNotFoundError as _error:
    if (_error.name or "").split(".")[0] not in ("dask", "distributed"):
        raise
    raise ImportError("sqrtfilt.dask needs Dask; run pip install 'sqrtfilt[dask]'") from _error

__all__ = ["lstsq", "multigroup"]

_shorten_signatures(lstsq, multigroup)
