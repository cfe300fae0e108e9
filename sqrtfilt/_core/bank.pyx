"""Many small problems, across the lanes of the vectors; see csrc/bank/."""
cimport cython
cimport numpy as cnp
from libc.string cimport memchr, memset

from .csrc cimport *
from .native cimport *
from .interrupts cimport *
from .inputs cimport *
from .operands cimport Operand

import numpy as np

cnp.import_array()

MOST_ORDER = SF_MOST_LANE_ORDER
cdef object NONE_LEFT = np.zeros(0, np.int64)


cdef sf_stack stack_of(cnp.ndarray a, bint lower) noexcept:
    return sf_stack(data_of(a), cnp.PyArray_DIM(a, 0), cnp.PyArray_DIM(a, 1), step(a, 0),
                    step(a, 1 + lower), step(a, 2 - lower))


def change_stack(cnp.ndarray R, cnp.ndarray out, cnp.ndarray rows, bint lower, bint downdate,
                 bint stoppable=True, bint all_regular=False):
    """Returns the members that are left for the general code. With no `out`, it only finds those.

    Each member of R is contiguous, as is each of `rows`, which is (B, k, n). `out` is R or like it.
    """
    cdef const sf_kernels *k = kernels_for(R)
    cdef sf_stack_change change
    cdef sf_poller poller = new_poller()
    cdef sf_poller *watcher = &poller if stoppable else NULL
    cdef sf_index n = cnp.PyArray_DIM(R, 1)
    if not 0 < n <= SF_MOST_LANE_ORDER:
        return np.arange(len(R))
    irregular, space = np.empty(len(R), bool), new_space(sf_change_stack_size(n))
    change.source, change.to = stack_of(R, lower), stack_of(R if out is None else out, lower)
    change.to.data = data_of(out)
    change.rows, change.count, change.step = data_of(rows), cnp.PyArray_DIM(rows, 1), step(rows, 0)
    change.downdate, change.irregular = downdate, <sf_bool *>data_of(irregular)
    change.all_regular = all_regular
    cdef void *scratch = data_of(space)
    cdef PyThreadState *thread = begin_polled(watcher)
    status = k.bank.change_stack(change, scratch, watcher)
    end_stoppable(thread)
    raise_if_interrupted(status)
    return irregular.nonzero()[0]


def change_in_place(R, rows, bint lower, bint downdate, left, results):
    """The members that are `left` take their `results`. No signal comes between the two halves."""
    change_stack(R, R, rows, lower, downdate, False, len(left) == 0)
    R[left] = results


@cython.critical_section
def replace(owner, old, new):
    """Give a bank its new members, unless it no longer has the old. Returns whether it did."""
    if owner._members is not old:
        return False
    owner._members = new
    return True


def lane_range(like):
    return kernels_for(like).bank.range


def oldest(like):
    return kernels_for(like).bank.oldest


cdef sf_operand described(Operand operand) noexcept:
    if operand is None:
        return sf_operand(NULL, 0, 0)
    cdef cnp.ndarray a = operand.lanes
    cdef sf_index size = cnp.PyArray_SIZE(a)
    if not operand.each:
        return sf_operand(data_of(a), size, 0)
    size //= max(cnp.PyArray_DIM(a, 0), 1)
    return sf_operand(data_of(a), size, size)


cdef sf_bank_call call_for(sf_bank_task task, cnp.ndarray members, out, sf_index n, sf_index m, a,
                           noise, value) except *:
    cdef sf_bank_call call
    memset(&call, 0, sizeof(call))
    call.task, call.count, call.n, call.m, call.q = task, cnp.PyArray_DIM(members, 1), n, m, m
    call.members, call.out = data_of(members), data_of(out)
    call.a, call.noise, call.value = described(a), described(noise), described(value)
    return call


cdef visited(sf_bank_call call, members):
    """Returns the members that are left for the general code."""
    cdef const sf_kernels *k = kernels_for(members)
    cdef sf_poller poller = new_poller()
    cdef cnp.npy_intp count = call.count
    if max(call.n, call.m, call.q) > SF_MOST_LANE_ORDER or min(call.m, call.q) == 0:
        return np.arange(count)
    irregular, space = cnp.PyArray_EMPTY(1, &count, cnp.NPY_BOOL, 0), new_space(sf_bank_size(call))
    call.irregular = <sf_bool *>data_of(irregular)
    cdef void *scratch = data_of(space)
    cdef PyThreadState *thread = begin_polled(&poller)
    status = k.bank.visit(call, scratch, &poller)
    end_stoppable(thread)
    raise_if_interrupted(status)
    return irregular.nonzero()[0] if memchr(call.irregular, True, count) else NONE_LEFT


# These take the `numbers` of Members, and Operands whose shapes agree.

def predict(members, out, n, q, F, Q, G, offset, x):
    cdef sf_bank_call call = call_for(SF_PREDICT, members, out, n, n, F, Q, x)
    call.q, call.g, call.offset = q, described(G), described(offset)
    return visited(call, members)


def update(members, new, loglike, m, H, R, y, bint is_residual):
    """`new` has room for the numbers, and copies of the tallies."""
    cdef sf_bank_call call = call_for(SF_UPDATE, members, new.numbers, new.n, m, H, R, y)
    call.is_residual, call.loglike = is_residual, <double *>data_of(loglike)
    call.chi2, call.nobs = <double *>data_of(new.chi2), <sf_index *>data_of(new.nobs)
    return visited(call, members)


def gate(members, out, n, H, R, predicted, z):
    cdef sf_bank_call call = call_for(SF_GATE, members, out, n, z.shape[1], H, R, predicted)
    call.candidates = sf_matrix(data_of(z), len(z), call.m, call.m)
    return visited(call, members)


def read_out(members, out, n):
    """`out` is for std, or with three axes for P."""
    return visited(call_for(SF_READ_OUT, members, out, n, out.ndim - 1, None, None, None), members)
