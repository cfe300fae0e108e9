"""The one way in which a triangle is reordered, whoever owns it."""
cimport numpy as cnp
from libc.math cimport isnan
from libc.string cimport memset

from .csrc cimport *
from .native cimport *
from .interrupts cimport *
from .inputs cimport *
from .triangle cimport *

from sqrtfilt import _errors
from sqrtfilt._inputs import selection

cnp.import_array()


cdef bint copy_order(Order *order, value, sf_index least, sf_index most, Arena *arena) except -1:
    """Take `value` if it is plainly a permutation, with from `least` to `most` entries."""
    cdef bint is_array = (holds(value, cnp.NPY_INT64)
                          and cnp.PyArray_NDIM(<cnp.ndarray>value) == 1)
    if not (is_array or type(value) is list) or not least <= len(value) <= most:
        return False
    cdef sf_index count = len(value), i, index
    order[0] = Order(<sf_index *>take(arena, DOUBLES, count), count, count, count)
    cdef char *seen = <char *>memset(take(arena, DOUBLES, count // 8 + 1), 0, count)
    for i in range(count):
        if is_array:
            index = (<sf_index *>cnp.PyArray_GETPTR1(<cnp.ndarray>value, i))[0]
        else:
            item = (<list>value)[i]
            index = item if type(item) is int and 0 <= item < count else -1
        if not 0 <= index < count or seen[index]:
            return False
        order.indices[i], seen[index] = index, True
        if index != i:
            order.start, order.end = min(order.start, i), i + 1
    return True


cdef int read_order(Order *order, value, sf_index n, bint partial, names, Arena *arena) except -1:
    """A permutation of all n parameters; or if `partial`, of as many of the first as it holds."""
    if not copy_order(order, value, 0 if partial else n, n, arena):
        copy_order(order, selection.as_order(value, n, names, partial), 0, n, arena)
    return 0


cdef int reorder(const sf_kernels *k, sf_triangle t, sf_form form, const Order *order,
                 sf_method method, bint in_range, bint stoppable, void *work,
                 Arena *arena) except -1:
    """Reorder, or raise and leave t as it was. The entries that move are finite. Unless they are
    `in_range`, rotations are tried, and undone if they overflow. Ctrl-C spoils a t that is
    `stoppable`."""
    cdef sf_triangle saved = t, moving = t
    if form != SF_INFORMATION:
        moving.n = order.count
    if not in_range:
        saved.data, method = take(arena, k, sf_backup_size(t.n)), SF_GIVENS
        k.triangle.copy(saved, t)
    if form == SF_INFORMATION:
        k.triangle.make_pivots_positive(t)
    elif form == SF_ROOT:
        k.triangle.make_columns_positive(moving)
    thread = begin_stoppable(t.n, 1 + (order.end - order.start) // 2, stoppable)
    k.permute.permute(t, form, order.indices, order.count, method, work)
    end_stoppable(thread)
    if not in_range and isnan(k.triangle.abs_sum(t)):
        k.triangle.copy(t, saved)
        raise _errors.overflow("the reordered factor", k.bytes)
    return 0


def permute_packed(packed, order, str argument, layout, method, work):
    """`argument` is "r", "s" or "ud", and so gives the form."""
    cdef sf_triangle t, moving
    cdef Order moves
    cdef Arena arena
    cdef sf_form form = {"r": SF_INFORMATION, "s": SF_ROOT, "ud": SF_UD}[argument]
    cdef const sf_kernels *k = open_packed(packed, argument, is_row_layout(layout), True, &t)
    if not isinstance(method, str) or method not in ("auto", "cyclic"):
        raise ValueError(f"method must be 'auto' or 'cyclic', not {method!r}")
    arena_open(&arena)
    try:
        read_order(&moves, order, t.n, True, None, &arena)
        scratch = strip_work(work, k, t.n, 1, <cnp.ndarray>packed, &arena)
        if form == SF_UD:
            moving, moving.n = t, moves.count
            require_weights(k, moving, argument)
        in_range = k.permute.can_permute(t, form, moves.start, moves.end)
        if not in_range:
            checked_abs_sum(k, t, packed, argument)
        reorder(k, t, form, &moves, SF_AUTO if method == "auto" else SF_GIVENS, in_range, False,
                scratch, &arena)
    finally:
        arena_close(&arena)
