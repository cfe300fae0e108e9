# What permute.pyx offers to the other modules.
from .csrc cimport *
from .native cimport *


# The new parameter i is the old indices[i]. Only those in start:end move.
cdef struct Order:
    sf_index *indices
    sf_index count, start, end


cdef int read_order(Order *order, value, sf_index n, bint partial, names, Arena *arena) except -1
cdef int reorder(const sf_kernels *k, sf_triangle t, sf_form form, const Order *order,
                 sf_method method, bint in_range, bint stoppable, void *work,
                 Arena *arena) except -1
