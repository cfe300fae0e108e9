# What native.pyx offers to the other modules.
cimport numpy as cnp
from cpython.mem cimport PyMem_RawFree

from .csrc cimport *


cdef extern from "Python.h":
    """
    #ifndef SF_STACK_WORDS /* A sanitizer sees more with none. */
    #define SF_STACK_WORDS 4096
    #endif
    """
    enum: SF_STACK_WORDS
    ctypedef struct PyThreadState:
        pass
    PyThreadState *PyThreadState_Get()
    PyThreadState *PyEval_SaveThread()
    void PyEval_RestoreThread(PyThreadState *)


# Scratch for one call: on the stack while it is small, and then in a chain of blocks.
cdef struct Arena:
    sf_index used
    void **blocks
    double small[SF_STACK_WORDS]


cdef enum:
    LONG_CALL = 200000  # products, which take tens of microseconds


cdef const sf_kernels *DOUBLES
cdef const sf_kernels *SINGLES
cdef sf_index SURELY_FITS
cdef int FORKS  # between the first process and this one

cdef object dtype_of(const sf_kernels *k)
cdef void *take_block(Arena *arena, sf_index size) except NULL
cdef int check(sf_status status, const sf_kernels *k, str subject) except -1
cdef cnp.ndarray new_space(sf_index count)
cdef sf_poller *set_watcher(sf_poller *poller) noexcept


cdef inline int type_of(const sf_kernels *k) noexcept:
    return cnp.NPY_DOUBLE if k == DOUBLES else cnp.NPY_FLOAT


cdef inline void arena_open(Arena *arena) noexcept:
    arena.used = 0
    arena.blocks = NULL


cdef inline void arena_close(Arena *arena) noexcept:
    cdef void **block
    while arena.blocks != NULL:
        block = arena.blocks
        arena.blocks = <void **>block[0]
        PyMem_RawFree(block)


cdef inline void *take(Arena *arena, const sf_kernels *k, sf_index count) except NULL:
    """Room for `count` numbers, until the arena closes."""
    cdef sf_index size = count * k.bytes, words = (size + 7) >> 3
    if (arena.used + words) * 8 <= <sf_index>sizeof(arena.small):
        arena.used += words
        return &arena.small[arena.used - words]
    return take_block(arena, size)


cdef inline PyThreadState *release_gil(sf_index n, sf_index passes) noexcept:
    """Let other threads run, if that many passes over a triangle are long enough to pay."""
    return PyEval_SaveThread() if <double>n * n * passes > LONG_CALL else NULL


cdef inline void retake_gil(PyThreadState *thread) noexcept:
    if thread != NULL:
        PyEval_RestoreThread(thread)


cdef inline cnp.ndarray new_vector(const sf_kernels *k, sf_index n):
    cdef cnp.npy_intp size = n
    return cnp.PyArray_EMPTY(1, &size, type_of(k), 0)
