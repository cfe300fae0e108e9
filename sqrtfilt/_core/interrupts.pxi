# What long calls share: arrays, scratch, and stopping on Ctrl-C.

cdef extern from "Python.h":
    """
    #define sf_raise_if(interrupted) ((interrupted) ? -1 : 0)
    """
    int run_signal_handlers "PyErr_CheckSignals"()
    int raise_if "sf_raise_if"(bint interrupted) except -1


cdef sf_bool stop_on_signal(sf_poller *poller) noexcept with gil:
    """A handler's exception stays set, until the kernel has returned to raise_if_interrupted."""
    return run_signal_handlers() != 0


cdef inline sf_poller new_poller() noexcept:
    cdef sf_poller poller
    poller.work = 0
    poller.stop = stop_on_signal
    return poller


cdef inline int raise_if_interrupted(sf_status status) except -1:
    return raise_if(status.code == SF_INTERRUPTED)


cdef inline void *data_of(array) noexcept:
    return NULL if array is None else cnp.PyArray_DATA(<cnp.ndarray>array)


cdef cnp.ndarray new_space(sf_index count):
    if count * 8 > SURELY_FITS:
        _limits.require_memory(count * 8, "the scratch for this call")
    return new_vector(DOUBLES, count)


cdef sf_series series_of(array) noexcept:
    if array is None:
        return sf_series(NULL, 0, 0, False)
    cdef cnp.ndarray a = <cnp.ndarray>array
    return sf_series(data_of(a), step(a, 0), step(a, 1) if cnp.PyArray_NDIM(a) > 1 else 0,
                     cnp.PyArray_ITEMSIZE(a) == 4)
