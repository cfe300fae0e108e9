"""Arguments that the members of a bank share, or have one each. The number of axes decides."""
cimport cython
cimport numpy as cnp

from .inputs cimport holds

import numpy as np
from sqrtfilt._inputs import arrays, transition

cnp.import_array()


@cython.final
cdef class Operand:
    """An argument as it was given, and in `lanes` as contiguous numbers of the bank's type."""

    def __init__(self, cnp.ndarray given, bint each, cnp.dtype dtype):
        self.given, self.each = given, each
        if cnp.PyArray_TYPE(given) != dtype.type_num:
            # A number that would overflow must not pass for an infinite variance.
            most = np.finfo(dtype).max
            with np.errstate(all="ignore"):
                given = np.where(np.isinf(given), given, given.clip(-most, most)).astype(dtype)
        self.lanes = given if cnp.PyArray_IS_C_CONTIGUOUS(given) else np.ascontiguousarray(given)

    def of(self, member):
        return self.given[member] if self.each else self.given


cpdef Operand filled(Operand value, cnp.npy_intp n):
    """With a scalar repeated n times."""
    cdef cnp.ndarray one = value.lanes
    if cnp.PyArray_NDIM(one) == 0:
        value.lanes = cnp.PyArray_EMPTY(1, &n, cnp.PyArray_TYPE(one), 0)
        cnp.PyArray_CopyInto(value.lanes, one)
    return value


cpdef cnp.ndarray numbers(value, str argument):
    """In their own precision."""
    if holds(value, cnp.NPY_DOUBLE) or holds(value, cnp.NPY_FLOAT):
        return value
    if type(value) is float:
        return cnp.PyArray_FROM_OT(value, cnp.NPY_DOUBLE)
    value = transition.unless_sparse(value)
    return arrays.as_real(value, argument, arrays.choose_dtype(None, value))


cdef bint has_shape(cnp.ndarray array, int first, tuple shape) except -1:
    """Whether the axes from `first` on are those."""
    cdef int axis
    if cnp.PyArray_NDIM(array) != first + len(shape):
        return False
    for axis in range(len(shape)):
        if cnp.PyArray_DIM(array, first + axis) != <cnp.npy_intp>shape[axis]:
            return False
    return True


cpdef Operand operand(value, str argument, cnp.npy_intp count, dtype, tuple shared):
    """It has one of the `shared` shapes, or the last of them for each member."""
    cdef cnp.ndarray array = numbers(value, argument)
    for shape in shared:
        if has_shape(array, 0, shape):
            return Operand(array, False, dtype)
    if has_shape(array, 1, shape) and cnp.PyArray_DIM(array, 0) == count:
        return Operand(array, True, dtype)
    shapes = ", ".join(["a scalar" if each == () else str(each) for each in shared])
    raise ValueError(f"{argument} must be {shapes} for all the members, or {(count, *shape)} for "
                     f"each, not of shape {np.shape(array)}")


cpdef Operand square(value, str argument, count, dtype, n):
    """A scalar or a vector is a diagonal, and `lanes` then has that diagonal."""
    return filled(operand(value, argument, count, dtype, ((), (n,), (n, n))), n)


cpdef cnp.npy_intp row_count(cnp.ndarray array, str argument, int axis) except -1:
    """The length of that axis of a matrix, or of one for each member, counted from the end. A
    vector counts as 1."""
    cdef int axes = cnp.PyArray_NDIM(array)
    if not 1 <= axes <= 3:
        raise ValueError(f"{argument} must have one, two or three axes, not {axes}")
    return cnp.PyArray_DIM(array, axes + axis) if axes > 1 else 1


def observing(H, R, predicted, count, dtype, n):
    """The number of observations, and the operands of these three."""
    H = numbers(H, "H")
    m = row_count(H, "H", -2)
    design = operand(H, "H", count, dtype, ((n,), (m, n)) if m == 1 else ((m, n),))
    noise = square(R, "R", count, dtype, m)
    if predicted is None:
        return m, design, noise, None
    return m, design, noise, operand(predicted, "predicted", count, dtype, ((m,),))
