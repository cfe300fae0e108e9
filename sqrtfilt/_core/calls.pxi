# What surrounds a call to a kernel: its scratch, the GIL, and its status.

cdef extern from "Python.h":
    """
    #ifndef SF_STACK_WORDS /* A sanitizer sees more with none. */
    #define SF_STACK_WORDS 4096
    #endif
    """
    enum: SF_STACK_WORDS
    ctypedef struct PyThreadState:
        pass
    PyThreadState *PyEval_SaveThread()
    void PyEval_RestoreThread(PyThreadState *)


# Scratch for one call: on the stack while it is small, and then in a chain of blocks.
cdef struct Arena:
    sf_index used
    void **blocks
    double small[SF_STACK_WORDS]


cdef inline void arena_open(Arena *arena) noexcept:
    arena.used = 0
    arena.blocks = NULL


cdef inline void arena_close(Arena *arena) noexcept:
    cdef void **block
    while arena.blocks != NULL:
        block = arena.blocks
        arena.blocks = <void **>block[0]
        PyMem_RawFree(block)


cdef sf_index SURELY_FITS = _limits.SURELY_FITS


cdef inline void *take(Arena *arena, const sf_kernels *k, sf_index count) except NULL:
    """Room for `count` numbers, until the arena closes."""
    cdef sf_index size = count * k.bytes, words = (size + 7) >> 3
    if (arena.used + words) * 8 <= <sf_index>sizeof(arena.small):
        arena.used += words
        return &arena.small[arena.used - words]
    if size > SURELY_FITS:
        _limits.require_memory(size, "the scratch for this call")
    cdef void **block = <void **>PyMem_RawMalloc(size + 16)
    if block == NULL:
        raise MemoryError(f"cannot allocate {size:,} bytes of scratch")
    block[0] = arena.blocks
    arena.blocks = block
    return <char *>block + 16


cdef inline PyThreadState *release_gil(sf_index n, sf_index passes) noexcept:
    """Let other threads run, if that many passes over a triangle take tens of microseconds."""
    return PyEval_SaveThread() if <double>n * n * passes > 2e5 else NULL


cdef inline void retake_gil(PyThreadState *thread) noexcept:
    if thread != NULL:
        PyEval_RestoreThread(thread)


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
