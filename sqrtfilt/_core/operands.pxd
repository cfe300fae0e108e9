# What operands.pyx offers to the other modules.
cimport cython
cimport numpy as cnp


@cython.final
cdef class Operand:
    cdef readonly cnp.ndarray given
    cdef public cnp.ndarray lanes
    cdef readonly bint each
