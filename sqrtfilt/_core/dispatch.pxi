# The choice of kernel set, made once at import, and of the number of threads.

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

cdef const sf_kernels *DOUBLES = sf_kernel_set(<sf_isa><int>ISA_NAMES.index(isa), False)
cdef const sf_kernels *SINGLES = sf_kernel_set(<sf_isa><int>ISA_NAMES.index(isa), True)


cdef inline int type_of(const sf_kernels *k) noexcept:
    return cnp.NPY_DOUBLE if k == DOUBLES else cnp.NPY_FLOAT


cdef object dtype_of(const sf_kernels *k):
    return _arrays.DOUBLE if k == DOUBLES else _arrays.SINGLE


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
