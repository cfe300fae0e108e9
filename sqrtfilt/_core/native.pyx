# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: auto_pickle=False, binding=False, autotestdict=False
# cython: embedsignature=True, embedsignature.format=clinic
"""Checks arguments, finds scratch, calls the kernels, and turns their codes into exceptions.

Input that is already right goes straight to C. Anything else goes through the Python modules
imported here, which convert it or say what is wrong.
"""
cimport cython
cimport numpy as cnp
from cpython.float cimport PyFloat_AS_DOUBLE
from cpython.mem cimport PyMem_RawFree, PyMem_RawMalloc
from cpython.pycapsule cimport PyCapsule_New
from libc.math cimport INFINITY, M_PI, fabs, isinf, isnan, log, sqrt
from libc.string cimport memcpy, memset

from .csrc cimport *

import os

import numpy as np

from sqrtfilt import _errors
from sqrtfilt._inputs import arrays as _arrays
from sqrtfilt._inputs import limits as _limits
from sqrtfilt._inputs import observations as _observations
from sqrtfilt._inputs import selection as _selection
from sqrtfilt._inputs import transition as _transition

cnp.import_array()

include "dispatch.pxi"
include "calls.pxi"
include "inputs.pxi"
include "view.pxi"
include "update.pxi"
include "packed.pxi"
include "triangle.pxi"
include "filter_inputs.pxi"
include "observed.pxi"
include "transition.pxi"
include "gain.pxi"
include "permute.pxi"
include "factors.pxi"
include "filters.pxi"
include "information.pxi"
include "covariance.pxi"
include "parameters.pxi"
include "interrupts.pxi"
include "multigroup.pxi"
include "tree.pxi"
include "recursive.pxi"
include "statespace.pxi"
