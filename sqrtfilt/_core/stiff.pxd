# What stiff.pyx offers to the other modules.
cimport numpy as cnp


cpdef cnp.ndarray zeros(rows, columns)
cdef scale_rows(a, factors)
cdef int add_product(out, a, b, Py_ssize_t means=*) except -1
cdef found(rows, double precision)
cdef folded(rows, infinite=*, Py_ssize_t means=*, double *slack=*)
cdef inverse(r)
cdef errors_of(pile)
