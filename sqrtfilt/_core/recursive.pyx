"""Least squares over every window. sqrtfilt._recursive has checked every array."""
cimport numpy as cnp

from .csrc cimport *
from .native cimport *
from .interrupts cimport *
from .inputs cimport *

import numpy as np

cnp.import_array()


cdef sf_regression regression_of(problem, y) except *:
    A, windows, prior = problem.A, problem.windows, problem.prior
    return sf_regression(
        series_of(A), series_of(y), series_of(problem.weights), A.shape[0], A.shape[1],
        <sf_index *>data_of(windows.first), windows.longest, windows.start, problem.forgetting,
        problem.magnify, problem.precision, False,
        sf_matrix(data_of(prior), len(prior), A.shape[1], A.shape[1]), problem.y.shape[1], 0,
        A.shape[0])


def fit_windows(problem, y, sf_index start, sf_index end, out):
    """Fill those rows of the results of one response. Returns the first whose estimate is too
    large, and the first that a residual may have spoilt; or -1."""
    cdef sf_regression p = regression_of(problem, y)
    cdef sf_index suspect = -1
    cdef sf_fits fits = sf_fits(
        series_of(out["x"]), series_of(out.get("std")), series_of(out.get("stderr")),
        series_of(out["chi2"]), series_of(out["prediction"]), series_of(out["recursive_residual"]),
        <sf_index *>data_of(out["rank"]), <double *>data_of(out["nobs"]), &suspect)
    cdef sf_poller poller = new_poller()
    cdef void *scratch
    p.first_row, p.end_row = start, end
    while True:
        space = new_space(DOUBLES.recursive.space(&p, p.window))
        scratch = data_of(space)
        with nogil:
            status = DOUBLES.recursive.fit_windows(&p, p.window, fits, scratch, &poller)
        if status.code != SF_STIFF:
            break
        p.stiff = True
    raise_if_interrupted(status)
    return status.row if status.code == SF_OVERFLOW else -1, suspect


def lane_needs(problem):
    """The number of blocks that the lanes would take, and the bytes of their scratch."""
    cdef sf_regression p = regression_of(problem, problem.y)
    return DOUBLES.recursive.find_blocks(&p, NULL), 8 * DOUBLES.recursive.lanes_space(&p)


cdef sf_series result_of(array) noexcept:
    if array is None:
        return series_of(None)
    cdef cnp.ndarray a = <cnp.ndarray>array
    return sf_series(data_of(a), cnp.PyArray_SIZE(a) // cnp.PyArray_DIM(a, 0), 1,
                     cnp.PyArray_ITEMSIZE(a) == 4)


def fit_in_lanes(problem, sf_index blocks, bint gaps, out):
    """Fill the results of all responses, which have `gaps` or else one rank and count between them.
    Returns the bounds of the blocks, and for each response which blocks are left to be done."""
    cdef sf_regression p = regression_of(problem, problem.y)
    bounds, left = np.empty(blocks + 1, np.int64), np.empty((p.responses, blocks), bool)
    cdef sf_lane_fits fits = sf_lane_fits(
        result_of(out["x"]), result_of(out.get("std")), result_of(out.get("stderr")),
        result_of(out["chi2"]), result_of(out["prediction"]), result_of(out["recursive_residual"]),
        <sf_index *>data_of(out["rank"]), <double *>data_of(out["nobs"]), gaps,
        <sf_index *>data_of(bounds), blocks, <sf_bool *>data_of(left))
    cdef sf_poller poller = new_poller()
    DOUBLES.recursive.find_blocks(&p, <sf_index *>data_of(bounds))
    space = new_space(DOUBLES.recursive.lanes_space(&p))
    cdef void *scratch = data_of(space)
    thread = begin_polled(&poller)
    DOUBLES.recursive.fit_in_lanes(&p, fits, scratch, &poller)
    end_stoppable(thread)
    return bounds, left
