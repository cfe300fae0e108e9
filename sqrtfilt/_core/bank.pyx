"""Many small problems, across the lanes of the vectors; see csrc/bank/."""
cimport numpy as cnp

from .csrc cimport *
from .native cimport *
from .interrupts cimport *
from .inputs cimport *

import numpy as np

cnp.import_array()


cdef sf_stack stack_of(cnp.ndarray a, bint lower) noexcept:
    return sf_stack(data_of(a), cnp.PyArray_DIM(a, 0), cnp.PyArray_DIM(a, 1), step(a, 0),
                    step(a, 1 + lower), step(a, 2 - lower))


def change_stack(cnp.ndarray R, cnp.ndarray out, cnp.ndarray rows, bint lower, bint downdate,
                 bint stoppable=True):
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
    cdef void *scratch = data_of(space)
    cdef PyThreadState *thread = begin_polled(watcher)
    status = k.bank.change_stack(change, scratch, watcher)
    end_stoppable(thread)
    raise_if_interrupted(status)
    return irregular.nonzero()[0]


def change_in_place(R, rows, bint lower, bint downdate, left, results):
    """The members that are `left` take their `results`. No signal comes between the two halves."""
    change_stack(R, R, rows, lower, downdate, False)
    R[left] = results
