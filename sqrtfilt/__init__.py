"""Square-root estimation: Cholesky factors, least squares and Kalman filters, updated in place."""

import importlib as _importlib
import typing as _typing

from . import kernels
from ._api import get_c_function, get_include
from ._bank.bank import FilterBank
from ._core import native as _native
from ._errors import AccuracyWarning, NotPositiveDefiniteError, RankDeficientError
from ._factors.cholesky import Cholesky, cholupdate
from ._factors.packing import pack, relayout, unpack
from ._filters.consider import Consideration
from ._filters.forms import SRCFilter, SRIFilter, UDFilter
from ._filters.innovation import Innovation
from ._filters.postfit import Postfit
from ._filters.smoother import Smoother
from ._platform import build_info, get_num_threads, set_num_threads
from ._recursive.lstsq import RecursiveFit, recursive_lstsq
from ._signatures import shorten_signatures as _shorten_signatures
from ._statespace.results import FilteredStates, Forecast, SmoothedStates
from ._statespace.statespace import StateSpace
from ._storage.checkpoint import load, save
from ._storage.moved import alias_moved_modules as _alias_moved_modules
from ._version import __version__

# A quarter of the time of an import would go on these, so they are loaded when first used.
_DEFERRED = {
    "Multigroup": "problem",
    "MultigroupFit": "fit",
    "linear_spline": "spline",
    "multigroup_lstsq": "lstsq",
}

if _typing.TYPE_CHECKING:
    from ._multigroup.fit import MultigroupFit
    from ._multigroup.lstsq import multigroup_lstsq
    from ._multigroup.problem import Multigroup
    from ._multigroup.spline import linear_spline
else:

    def __getattr__(name: str) -> object:
        if name not in _DEFERRED:
            raise AttributeError(f"module 'sqrtfilt' has no attribute {name!r}")
        module = _importlib.import_module(f"._multigroup.{_DEFERRED[name]}", __name__)
        _shorten_signatures(found := getattr(module, name))
        return globals().setdefault(name, found)

    def __dir__() -> list[str]:
        return sorted({*globals(), *_DEFERRED})


_C_API_F64, _C_API_F32 = _native.C_API_F64, _native.C_API_F32  # sqrtfilt.h looks for these

__all__ = [
    "AccuracyWarning",
    "Cholesky",
    "Consideration",
    "FilterBank",
    "FilteredStates",
    "Forecast",
    "Innovation",
    "Multigroup",
    "MultigroupFit",
    "NotPositiveDefiniteError",
    "Postfit",
    "RankDeficientError",
    "RecursiveFit",
    "SRCFilter",
    "SRIFilter",
    "SmoothedStates",
    "Smoother",
    "StateSpace",
    "UDFilter",
    "__version__",
    "build_info",
    "cholupdate",
    "get_c_function",
    "get_include",
    "get_num_threads",
    "kernels",
    "linear_spline",
    "load",
    "multigroup_lstsq",
    "pack",
    "recursive_lstsq",
    "relayout",
    "save",
    "set_num_threads",
    "unpack",
]

_alias_moved_modules()
_shorten_signatures(*map(globals().get, __all__), *map(vars(kernels).get, kernels.__all__))
