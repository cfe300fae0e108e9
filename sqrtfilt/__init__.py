"""Square-root estimation: Cholesky factors, least squares and Kalman filters, updated in place."""

from . import kernels
from ._about import build_info
from ._checkpoint import load, save
from ._cholesky import Cholesky, cholupdate
from ._compiled import get_c_function, get_include
from ._core import native as _native
from ._covariance import SRCFilter, UDFilter
from ._errors import AccuracyWarning, NotPositiveDefiniteError, RankDeficientError
from ._multigroup.fit import MultigroupFit
from ._multigroup.lstsq import multigroup_lstsq
from ._multigroup.problem import Multigroup
from ._multigroup.spline import linear_spline
from ._packing import pack, relayout, unpack
from ._series.estimates import FilteredStates, Forecast, SmoothedStates
from ._series.recursive import RecursiveFit, recursive_lstsq
from ._series.statespace import StateSpace
from ._sri import SRIFilter
from ._threads import get_num_threads, set_num_threads
from ._version import __version__

_C_API_F64, _C_API_F32 = _native.C_API_F64, _native.C_API_F32  # sqrtfilt.h looks for these

__all__ = [
    "AccuracyWarning",
    "Cholesky",
    "FilteredStates",
    "Forecast",
    "Multigroup",
    "MultigroupFit",
    "NotPositiveDefiniteError",
    "RankDeficientError",
    "RecursiveFit",
    "SRCFilter",
    "SRIFilter",
    "SmoothedStates",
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
