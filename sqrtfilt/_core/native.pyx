"""The compiled C, the choice of its kernel set, and what surrounds every call to a kernel: its
scratch, the GIL, and its status."""
cimport numpy as cnp
from cpython.mem cimport PyMem_RawMalloc
from cpython.pycapsule cimport PyCapsule_New

from .csrc cimport *

import os

from sqrtfilt import _errors
from sqrtfilt._inputs import arrays, limits

cnp.import_array()


cdef extern from *:
    """
    /* By this, threadpoolctl tells the module from others of its name. */
    Py_EXPORTED_SYMBOL void sqrtfilt_native(void) {}
    """


ISA_NAMES = ("baseline", "avx2", "avx512")
available = tuple([ISA_NAMES[i] for i in range(len(ISA_NAMES)) if sf_isa_available(<sf_isa>i)])
compiler = sf_compiler().decode().strip()
isa = os.environ.get("SQRTFILT_ISA", "").strip().lower() or available[len(available) - 1]

if isa not in available:
    raise ImportError(
        f"SQRTFILT_ISA asks for {isa!r}, "
        + ("which this CPU or operating system lacks" if isa in ISA_NAMES else "which is unknown")
        + f". Unset it, or choose from: {', '.join(available)}"
    )

DOUBLES = sf_kernel_set(<sf_isa><int>ISA_NAMES.index(isa), False)
SINGLES = sf_kernel_set(<sf_isa><int>ISA_NAMES.index(isa), True)


cdef object dtype_of(const sf_kernels *k):
    return arrays.DOUBLE if k == DOUBLES else arrays.SINGLE


# Compiled callers hold these names, so they never change.
C_API_F64 = PyCapsule_New(<void *>DOUBLES.public_table, b"sqrtfilt._C_API_F64", NULL)
C_API_F32 = PyCapsule_New(<void *>SINGLES.public_table, b"sqrtfilt._C_API_F32", NULL)


def public_function(bint single, int place):
    """The address of a function of sqrtfilt.h. They follow the version and the name of the set."""
    return (<const size_t *>(SINGLES if single else DOUBLES).public_table)[2 + place]


MOST_THREADS = SF_MOST_THREADS


def set_threads(int count):
    sf_set_threads(count)


def get_threads():
    return sf_get_threads()


cdef sf_poller *set_watcher(sf_poller *poller) noexcept:
    return sf_watch(poller)


cdef void count_fork():
    global FORKS
    FORKS += 1


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: count_fork())

SURELY_FITS = limits.SURELY_FITS


cdef void *take_block(Arena *arena, sf_index size) except NULL:
    if size > SURELY_FITS:
        limits.require_memory(size, "the scratch for this call")
    cdef void **block = <void **>PyMem_RawMalloc(size + 16)
    if block == NULL:
        raise MemoryError(f"cannot allocate {size:,} bytes of scratch")
    block[0] = arena.blocks
    arena.blocks = block
    return <char *>block + 16


cdef int check(sf_status status, const sf_kernels *k, str subject) except -1:
    """Raise for any status but a downdate's. `subject` is the argument, or the result."""
    if status.code == SF_OK:
        return 0
    if status.code == SF_INDEFINITE:
        raise _errors.indefinite(subject, status.column)
    if status.code == SF_SINGULAR:
        raise _errors.zero_pivot(status.column)
    if status.code == SF_ASYMMETRIC:
        raise _errors.asymmetric(subject, status.row, status.column)
    if status.code == SF_NOT_FINITE:
        raise ValueError(f"{subject} must be finite")
    raise _errors.overflow(subject, k.bytes)


cdef cnp.ndarray new_space(sf_index count):
    if count * 8 > SURELY_FITS:
        limits.require_memory(count * 8, "the scratch for this call")
    return new_vector(DOUBLES, count)
