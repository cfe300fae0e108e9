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
    """One more axis than that is of time. Two more are of series, and of time unless there is only
    one entry."""
    if array is None:
        return sf_varying(NULL, 0, 0)
    cdef cnp.ndarray a = <cnp.ndarray>array
    cdef int more = cnp.PyArray_NDIM(a) - axes
    cdef bint varies = more == 1 or (more == 2 and cnp.PyArray_DIM(a, 1) != 1)
    return sf_varying(<double *>data_of(a), step(a, more - 1) if varies else 0,
                      step(a, 0) if more == 2 else 0)


cdef sf_model model_of(model) except *:
    cdef sf_varying start = varying_of(model.start, 1)
    start.step, start.apart = 0, start.step
    return sf_model(model.n, model.m, varying_of(model.f, 2), varying_of(model.h, 2),
                    varying_of(model.noise, 1), varying_of(model.errors, 1),
                    varying_of(model.state_offset, 1), varying_of(model.obs_offset, 1), start,
                    model.diffuse, model.exact, model.correlated, model.precision)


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
    """Fill `out` with the roots of G C Gᵀ, where `mapping` is Gᵀ or None. With three axes, it has
    the series first."""
    cdef sf_index q = covariance.shape[covariance.ndim - 1], _series = 0
    cdef sf_index n = q if mapping is None else mapping.shape[mapping.ndim - 1]
    cdef sf_index count = out.shape[out.ndim - 2] if out.ndim > 1 else 1
    cdef sf_index batch = len(out) if out.ndim > 2 else 1
    cdef sf_varying c = varying_of(covariance, 2), g = varying_of(mapping, 2)
    cdef sf_poller poller = new_poller()
    cdef sf_status status = sf_status(SF_OK, 0, 0)
    space = new_space(STATESPACE.roots_space(n, q))
    cdef void *scratch = data_of(space)
    cdef double *roots = <double *>data_of(out)
    thread = begin_polled(&poller)
    for _series in range(batch):
        status = STATESPACE.find_roots(c, q, g, n, count, precision, roots, scratch, &poller)
        if status.code != SF_OK:
            break
        c.data, roots = c.data + c.apart, roots + count * (n * (n + 1) // 2)
        g.data = g.data + g.apart if g.data != NULL else NULL
    end_stoppable(thread)
    if c.step or (status.code == SF_OVERFLOW and g.step):
        argument += _errors.at_step(status.row)
    if covariance.ndim > 3 or (status.code == SF_OVERFLOW and out.ndim > 2):
        argument += f" of series {_series}"
    if status.code == SF_INDEFINITE:
        raise _errors.indefinite_covariance(argument, status.column)
    if status.code == SF_ASYMMETRIC:
        raise _errors.asymmetric(argument, status.column // q, status.column % q)
    check(status, DOUBLES, argument)


def start_stationary(model, cnp.ndarray which, double precision):
    """Fill in the states `which`, in increasing order, of a start in which they are zero. F came in
    that precision."""
    cdef sf_model p = model_of(model), own
    cdef sf_index series, count = len(which)
    cdef sf_index batch = len(model.start) if model.start.ndim > 1 else 1
    cdef const sf_index *chosen = <sf_index *>data_of(which)
    space = new_space(STATESPACE.stationary_space(p.n))
    cdef void *scratch = data_of(space)
    for series in range(batch * (count > 0)):
        own = sf_model_of(&p, series)
        thread = begin_stoppable(p.n, 16 * p.n, True)
        status = STATESPACE.stationary_start(p.n, own.f.data, own.noise.data, own.state_offset.data,
                                             chosen, count, <double *>own.start.data, precision,
                                             scratch)
        end_stoppable(thread)
        place = f" of series {series}" if status.code != SF_OK and model.each else ""
        if status.code == SF_CONTRADICTION:
            raise _errors.driven_state(status.row, status.column, model.states, place)
        if status.code == SF_INDEFINITE:
            raise _errors.unstable_states(place)
        check(status, DOUBLES, "the stationary start" + place)
        raise_if(run_signal_handlers() != 0)


cdef sf_batch batch_of(const sf_model *model, run, members, starts, dict out, dict smoothed,
                       sf_index count) except *:
    """Those `members` of a Run, for its first `count` steps."""
    cdef sf_batch batch
    cdef cnp.ndarray y = run.y
    memset(&batch, 0, sizeof(batch))
    batch.model, batch.count, batch.y_apart = model, len(members), step(y, 0)
    batch.members, batch.places = <sf_index *>data_of(members), <sf_index *>data_of(run.places)
    batch.first.y = sf_series(data_of(y), step(y, 1), step(y, 2), cnp.PyArray_ITEMSIZE(y) == 4)
    batch.first.count, batch.first.advance = count, run.advance
    batch.steps = count if out is None or "x" not in out else out["x"].shape[1]
    batch.first.start = <double *>data_of(starts)
    if smoothed is not None:
        batch.first.smoothed = estimates_of(smoothed, "")
        batch.first.lagged = rows_of(smoothed.get("lagged"))
    if out is not None:
        batch.first.predicted = estimates_of(out, "_predicted")
        batch.first.filtered, batch.first.expected = estimates_of(out, ""), rows_of(
            out.get("expected"))
        batch.first.end = <double *>data_of(out.get("end"))
        batch.first.standardized = rows_of(out.get("standardized"))
        batch.first.loglike_steps = <double *>data_of(out.get("loglike_steps"))
    batch.first.loglike = <double *>data_of((out or smoothed)["loglike"])
    return batch


cdef sf_status run_generally(run, members, dict out, sf_index count, suspects) except *:
    cdef sf_model p = model_of(run.model)
    cdef bint smooth = run.smooths
    cdef sf_batch batch = batch_of(&p, run, members, run.starts, None if smooth else out,
                                   out if smooth else None, count)
    cdef sf_poller poller = new_poller()
    cdef sf_index size, few = min(4 * p.n + 16, count)
    batch.first.suspect = <sf_index *>data_of(suspects)
    # The directions either go soon, or may well stay to the end; or the model is stiff.
    usual, diffuse = sf_tape_size(p.n, 0), sf_tape_size(p.n, p.diffuse)
    for size in ((count + 1 - few) * usual + few * diffuse, usual + count * diffuse,
                 (count + 1) * max(diffuse, sf_stiff_tape_size(p.n))):
        batch.first.tape_size = smooth * size + ("standardized" in out) * STATESPACE.run_space(&p)
        space = None
        space = new_space(STATESPACE.run_space(&p) + batch.first.tape_size)
        scratch = data_of(space)
        thread = begin_polled(&poller)
        status = STATESPACE.run_batch(&batch, scratch, &poller)
        end_stoppable(thread)
        if status.code != SF_NO_ROOM:
            break
    return status


def run_series(run, members, dict out, sf_index count):
    """Fill in the results of those series, one by one. Returns whether any was stiff."""
    suspects = np.full(len(run.y), -1, np.int64)
    status = run_generally(run, members, out, count, suspects)
    if status.code != SF_OK:
        series, t = divmod(status.row, count)
        place = _errors.at_step(t, series if run.batched else None)
        if status.code == SF_CONTRADICTION:
            raise _errors.contradiction_at(place, status.column)
        raise _errors.state_overflow(place, run.model.dtype.itemsize,
                                     run.smooths and run.model.diffuse > 0)
    if (worst := suspects.max(initial=-1)) >= count:
        series = int(np.argmax(suspects))
        place = _errors.at_step(worst - count, series if run.batched else None)
        _errors.warn_of_blurred_step(place)
    elif "x" in out and worst >= 0:
        series = int(np.argmax(suspects >= 0))
        _errors.warn_of_stiff_residual(
            "y" + _errors.at_step(suspects[series], series if run.batched else None))
    return bool((suspects != -1).any())


def try_series(run, dict out, sf_index count, irregular):
    """The same for all, with no error or warning. Returns whether there would be no error, and
    marks those that were stiff."""
    suspects = np.full(len(run.y), -1, np.int64)
    status = run_generally(run, run.everyone, out, count, suspects)
    irregular |= suspects != -1
    return status.code == SF_OK


def run_late(run, members, dict out, bint always):
    """The same by csrc/statespace/late.c, which leaves out the roots. Returns the series that are
    left: those that are not regular, or unless `always`, all if another way would be faster."""
    cdef sf_model p = model_of(run.model)
    if not (always or STATESPACE.suits_late(&p)):
        return members
    cdef bint smooth = run.smooths
    cdef cnp.ndarray y = run.y
    cdef cnp.ndarray irregular = cnp.PyArray_ZEROS(1, cnp.PyArray_DIMS(y), cnp.NPY_BOOL, 0)
    cdef sf_batch batch = batch_of(&p, run, members, run.starts, None if smooth else out,
                                   out if smooth else None, cnp.PyArray_DIM(y, 1))
    cdef sf_poller poller = new_poller()
    batch.irregular = <sf_bool *>data_of(irregular)
    batch.first.tape_size = smooth * batch.first.count * STATESPACE.late_tape_size(&p)
    try:
        space = new_space(STATESPACE.late_space(&p) + batch.first.tape_size)
    except MemoryError:
        return members
    cdef void *scratch = data_of(space)
    thread = begin_polled(&poller)
    STATESPACE.run_batch(&batch, scratch, &poller)
    end_stoppable(thread)
    return cnp.PyArray_Nonzero(irregular)[0]


def run_lanes(run, members, bint shares, starts, sf_index head, dict out, dict smoothed, irregular):
    """Filter those series from the step `head` on, or smooth them; see csrc/statespace/lanes.c."""
    cdef sf_model p = model_of(run.model)
    cdef sf_batch batch = batch_of(&p, run, members, starts, out, smoothed, run.y.shape[1])
    cdef sf_poller poller = new_poller()
    batch.head, batch.shares, batch.irregular = head, shares, <sf_bool *>data_of(irregular)
    space = new_space(STATESPACE.lanes_space(&p))
    cdef void *scratch = data_of(space)
    thread = begin_polled(&poller)
    STATESPACE.run_lanes(&batch, scratch, &poller)
    end_stoppable(thread)


def root_products(model, bint observed, cnp.ndarray roots, right, cnp.ndarray out):
    """Fill `out` with the covariances from `roots`. Each array is (series, time, width), and only
    its rows need be contiguous."""
    cdef sf_model p = model_of(model), own
    cdef sf_poller poller = new_poller()
    cdef sf_series u = rows_of(roots), j = rows_of(right), result = rows_of(out)
    cdef sf_index _series, count = out.shape[1]
    cdef sf_index apart = 0 if right is None else right.strides[0]
    cdef sf_status status = sf_status(SF_OK, 0, 0)
    space = new_space(STATESPACE.run_space(&p))
    cdef void *scratch = data_of(space)
    thread = begin_polled(&poller)
    for _series in range(cnp.PyArray_DIM(out, 0)):
        own = sf_model_of(&p, _series)
        status = STATESPACE.root_products(&own, observed, u, j, count, result, scratch, &poller)
        if status.code != SF_OK:
            break
        u.data = <char *>u.data + cnp.PyArray_STRIDE(roots, 0)
        j.data = <char *>j.data + apart
        result.data = <char *>result.data + cnp.PyArray_STRIDE(out, 0)
    end_stoppable(thread)
    check(status, DOUBLES, "the covariance" + _errors.at_step(status.row))
