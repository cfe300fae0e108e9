# Stopping a long call on Ctrl-C.
from .csrc cimport *


cdef extern from "Python.h":
    """
    #define sf_raise_if(interrupted) ((interrupted) ? -1 : 0)
    """
    int run_signal_handlers "PyErr_CheckSignals"()
    int raise_if "sf_raise_if"(bint interrupted) except -1


cdef inline sf_bool stop_on_signal(sf_poller *poller) noexcept with gil:
    """A handler's exception stays set, until the kernel has returned to raise_if_interrupted."""
    return run_signal_handlers() != 0


cdef inline sf_poller new_poller() noexcept:
    cdef sf_poller poller
    poller.work = 0
    poller.stop = stop_on_signal
    return poller


cdef inline int raise_if_interrupted(sf_status status) except -1:
    return raise_if(status.code == SF_INTERRUPTED)
