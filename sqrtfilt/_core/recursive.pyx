"""Least squares over every window. sqrtfilt._recursive has checked every array."""
cimport numpy as cnp

from .csrc cimport *
from .native cimport *
from .interrupts cimport *
from .inputs cimport *

from sqrtfilt import _errors

cnp.import_array()


def fit_windows(A, y, weights, windows, double forgetting, double magnify, double precision, out):
    """Fill the dict of results."""
    cdef sf_regression p = sf_regression(
        series_of(A), series_of(y), series_of(weights), A.shape[0], A.shape[1],
        <sf_index *>data_of(windows.first), windows.longest, windows.start, forgetting, magnify,
        precision, False)
    cdef sf_index suspect = -1
    cdef sf_fits fits = sf_fits(
        series_of(out["x"]), series_of(out.get("std")), series_of(out.get("stderr")),
        series_of(out["chi2"]), series_of(out["prediction"]), series_of(out["recursive_residual"]),
        <sf_index *>data_of(out["rank"]), <double *>data_of(out["nobs"]), &suspect)
    cdef sf_poller poller = new_poller()
    cdef void *scratch
    while True:
        space = new_space(DOUBLES.recursive.space(&p, p.window))
        scratch = data_of(space)
        with nogil:
            status = DOUBLES.recursive.fit_windows(&p, p.window, fits, scratch, &poller)
        if status.code != SF_STIFF:
            break
        p.stiff = True
    if status.code == SF_OVERFLOW:
        raise _errors.overflow(f"the estimate at row {status.row}", out["x"].itemsize)
    raise_if_interrupted(status)
    if suspect >= 0:
        _errors.warn_of_stiff_residual(f"an entry of y in the window of row {suspect}")
