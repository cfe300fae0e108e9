# What parameters.pyx offers to the other modules.
from .csrc cimport *
from .filters cimport *


cdef Filter blank(sf_form form, const sf_kernels *k, sf_index n)
