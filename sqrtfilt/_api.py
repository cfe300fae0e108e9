"""The ways in for compiled code: the header, and the functions as ctypes sees them."""

import ctypes
import os
from typing import Any

from numpy.typing import DTypeLike

from ._core import native
from ._inputs.arrays import choose_dtype

# The functions of sqrtfilt.h, in the order of its table, with a letter for each argument.
_SIGNATURES = {
    "work_size": "nn",
    "backup_size": "n",
    "relayout": "Rno",
    "cholesky": "RnoRn",
    "eliminate": "RnonRn",
    "update": "RnoRnRn",
    "downdate": "RnoRnRn",
    "solve": "RnoRnRn",
    "invert": "RnoRn",
    "src_update": "RnoRdRDRn",
    "src_downdate": "RnoRdRDRn",
    "ud_update": "RnoRdRDRn",
    "ud_downdate": "RnoRdRDRn",
    "ud_rank_one": "RnoRdRn",
    "permute": "RnoNnRn",
    "src_permute": "RnoNnRn",
    "ud_permute": "RnoNnRn",
}


def get_include() -> str:
    """Return the directory that holds ``sqrtfilt.h``, for C and Cython callers."""
    return os.path.join(os.path.dirname(__file__), "include")


def get_c_function(name: str, dtype: DTypeLike = float) -> Any:
    """Return a function of ``sqrtfilt.h`` as a ctypes object, which Numba can call.

    It takes pointers and sizes, and returns a status, which is zero on success. Like any C
    function, it cannot check that an array is contiguous or as long as its size says.

    Examples
    --------
    >>> sf.get_c_function("work_size")(100, 1) == sf.kernels.work_size(100)
    True
    """
    if not isinstance(name, str) or name not in _SIGNATURES:
        raise ValueError(f"name must be one of {', '.join(_SIGNATURES)}, not {name!r}")
    single = choose_dtype(dtype).itemsize == 4
    types: dict[str, Any] = {"n": ctypes.c_int64, "o": ctypes.c_int, "d": ctypes.c_double}
    types["r"] = ctypes.c_float if single else ctypes.c_double
    arguments = [
        types[c] if c.islower() else ctypes.POINTER(types[c.lower()]) for c in _SIGNATURES[name]
    ]
    address = native.public_function(single, list(_SIGNATURES).index(name))
    return ctypes.CFUNCTYPE(ctypes.c_int64, *arguments)(address)
