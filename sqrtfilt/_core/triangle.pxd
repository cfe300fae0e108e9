# What triangle.pyx offers to the other modules.
cimport numpy as cnp

from .csrc cimport *


cdef bint describe_dense(cnp.ndarray a, bint lower, sf_triangle *r) noexcept
cdef cnp.ndarray read_dense(cnp.ndarray a, bint lower, sf_triangle *r)
cdef int require_named_triangle(const sf_kernels *k, sf_triangle r, bint lower) except -1
cdef void copy_triangle(const sf_kernels *k, sf_triangle to, sf_triangle source) noexcept
cdef int require_weights(const sf_kernels *k, sf_triangle ud, str argument) except -1


cdef inline bint is_square(cnp.ndarray a) noexcept:
    return cnp.PyArray_NDIM(a) == 2 and cnp.PyArray_DIM(a, 0) == cnp.PyArray_DIM(a, 1)


cdef inline sf_index diagonal_place(sf_index j) noexcept:
    """Where pivot j is in a column-packed triangle."""
    return j * (j + 3) // 2
