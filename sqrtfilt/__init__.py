"""Square-root estimation: Cholesky factors, least squares and Kalman filters, updated in place."""

from . import kernels
from ._about import build_info
from ._cholesky import Cholesky, cholupdate
from ._covariance import SRCFilter, UDFilter
from ._errors import AccuracyWarning, NotPositiveDefiniteError, RankDeficientError
from ._packing import pack, relayout, unpack
from ._sri import SRIFilter
from ._version import __version__

__all__ = [
    "AccuracyWarning",
    "Cholesky",
    "NotPositiveDefiniteError",
    "RankDeficientError",
    "SRCFilter",
    "SRIFilter",
    "UDFilter",
    "__version__",
    "build_info",
    "cholupdate",
    "kernels",
    "pack",
    "relayout",
    "unpack",
]
