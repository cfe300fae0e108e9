"""Filters and smoothers over whole series. sqrtfilt._statespace has checked every array, and all
but y are contiguous."""
cimport numpy as cnp
from libc.string cimport memset

from .csrc cimport *
from .native cimport *
from .interrupts cimport *
from .inputs cimport *

import numpy as np
from sqrtfilt import _errors

cnp.import_array()


cdef const sf_statespace_kernels *STATESPACE = DOUBLES.statespace


cdef sf_varying varying_of(array, int axes) noexcept:
    """An array with more than that many axes has time as its first."""
    if array is None:
        return sf_varying(NULL, 0)
    cdef cnp.ndarray a = <cnp.ndarray>array
    return sf_varying(<double *>data_of(a), step(a, 0) if cnp.PyArray_NDIM(a) > axes else 0)


cdef sf_model model_of(model) except *:
    return sf_model(model.n, model.m, varying_of(model.f, 2), varying_of(model.h, 2),
                    varying_of(model.noise, 1), varying_of(model.errors, 1),
                    varying_of(model.state_offset, 1), varying_of(model.obs_offset, 1),
                    model.diffuse, model.exact, model.precision)


cdef sf_series rows_of(array) noexcept:
    """A (series, time, width) array, as one row for each series and time."""
    if array is None:
        return series_of(None)
    cdef cnp.ndarray a = <cnp.ndarray>array
    return sf_series(data_of(a), cnp.PyArray_DIM(a, 2), 1, cnp.PyArray_ITEMSIZE(a) == 4)


cdef sf_estimates estimates_of(dict out, str suffix) except *:
    return sf_estimates(rows_of(out.get("x" + suffix)), rows_of(out.get("std" + suffix)),
                        rows_of(out.get("root" + suffix)))


def find_roots(covariance, mapping, double precision, str argument, out):
    """Fill `out` with the roots of G C Gᵀ, where `mapping` is Gᵀ or None."""
    cdef sf_index q = covariance.shape[covariance.ndim - 1]
    cdef sf_index n = q if mapping is None else mapping.shape[mapping.ndim - 1]
    cdef sf_index count = len(out) if out.ndim > 1 else 1
    cdef sf_varying c = varying_of(covariance, 2), g = varying_of(mapping, 2)
    cdef sf_poller poller = new_poller()
    space = new_space(STATESPACE.roots_space(n, q))
    cdef void *scratch = data_of(space)
    cdef double *roots = <double *>data_of(out)
    thread = begin_polled(&poller)
    status = STATESPACE.find_roots(c, q, g, n, count, precision, roots, scratch, &poller)
    end_stoppable(thread)
    if covariance.ndim > 2 or (status.code == SF_OVERFLOW and out.ndim > 1):
        argument += _errors.at_step(status.row)
    if status.code == SF_INDEFINITE:
        raise _errors.indefinite_covariance(argument, status.column)
    if status.code == SF_ASYMMETRIC:
        raise _errors.asymmetric(argument, status.column // q, status.column % q)
    check(status, DOUBLES, argument)


def run_series(model, cnp.ndarray y, cnp.ndarray starts, bint advance, dict out, bint smooth,
               bint batched):
    """Fill the arrays in `out`, for a (series, time, m) y and a row of `starts` for each series."""
    cdef sf_model p = model_of(model)
    cdef sf_run run
    cdef sf_poller poller = new_poller()
    cdef sf_batch batch
    cdef sf_index size, few = min(4 * p.n + 16, y.shape[1])
    suspects = np.full(y.shape[0], -1, np.int64)
    memset(&run, 0, sizeof(run))
    run.y = sf_series(data_of(y), step(y, 1), step(y, 2), cnp.PyArray_ITEMSIZE(y) == 4)
    run.count, run.advance = y.shape[1], advance
    run.predicted, run.expected = estimates_of(out, "_predicted"), rows_of(out.get("expected"))
    if smooth:
        run.smoothed, run.lagged = estimates_of(out, ""), rows_of(out["lagged"])
    else:
        run.filtered = estimates_of(out, "")
    run.start, run.loglike = <double *>data_of(starts), <double *>data_of(out["loglike"])
    run.end = <double *>data_of(out.get("end"))
    run.suspect = <sf_index *>data_of(suspects)
    # The directions either go soon, or may well stay to the end; or the model is stiff.
    usual, diffuse = sf_tape_size(p.n, 0), sf_tape_size(p.n, p.diffuse)
    for size in ((run.count + 1 - few) * usual + few * diffuse, usual + run.count * diffuse,
                 (run.count + 1) * max(diffuse, sf_stiff_tape_size(p.n))):
        run.tape_size = smooth * size
        batch = sf_batch(&p, run, y.shape[0], cnp.PyArray_STRIDE(y, 0))
        space = None
        space = new_space(STATESPACE.run_space(&p) + run.tape_size)
        scratch = data_of(space)
        thread = begin_polled(&poller)
        status = STATESPACE.run_batch(&batch, scratch, &poller)
        end_stoppable(thread)
        if status.code != SF_NO_ROOM:
            break
    if status.code != SF_OK:
        series, t = divmod(status.row, run.count)
        place = _errors.at_step(t, series if batched else None)
        if status.code == SF_CONTRADICTION:
            raise _errors.contradiction_at(place, status.column)
        raise _errors.state_overflow(place, model.dtype.itemsize, smooth and p.diffuse > 0)
    if "x" in out and suspects.max(initial=-1) >= 0:
        series = int(np.argmax(suspects >= 0))
        _errors.warn_of_stiff_residual(
            "y" + _errors.at_step(suspects[series], series if batched else None))


def root_products(model, bint observed, cnp.ndarray roots, right, cnp.ndarray out):
    """Fill `out` with the covariances from `roots`. Each array is (series, time, width), and only
    its rows need be contiguous."""
    cdef sf_model p = model_of(model)
    cdef sf_poller poller = new_poller()
    cdef sf_series u = rows_of(roots), j = rows_of(right), result = rows_of(out)
    cdef sf_index _series, count = out.shape[1]
    cdef sf_index apart = 0 if right is None else right.strides[0]
    cdef sf_status status = sf_status(SF_OK, 0, 0)
    space = new_space(STATESPACE.run_space(&p))
    cdef void *scratch = data_of(space)
    thread = begin_polled(&poller)
    for _series in range(cnp.PyArray_DIM(out, 0)):
        status = STATESPACE.root_products(&p, observed, u, j, count, result, scratch, &poller)
        if status.code != SF_OK:
            break
        u.data = <char *>u.data + cnp.PyArray_STRIDE(roots, 0)
        j.data = <char *>j.data + apart
        result.data = <char *>result.data + cnp.PyArray_STRIDE(out, 0)
    end_stoppable(thread)
    check(status, DOUBLES, "the covariance" + _errors.at_step(status.row))
