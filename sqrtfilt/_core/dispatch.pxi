# The choice of kernel set, made once at import.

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
