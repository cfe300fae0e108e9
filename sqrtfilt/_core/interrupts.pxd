# Stopping a long call on Ctrl-C.
from .csrc cimport *
from .native cimport *


cdef extern from "Python.h":
    """
    #define sf_raise_if(interrupted) ((interrupted) ? -1 : 0)
    #define sf_raising() (PyErr_Occurred() != NULL)
    #define sf_own_poller() ({ static _Thread_local sf_poller poller; &poller; })
    """
    int run_signal_handlers "PyErr_CheckSignals"()
    int raise_if "sf_raise_if"(bint interrupted) except -1
    bint raising "sf_raising"()
    sf_poller *own_poller "sf_own_poller"()


cdef inline sf_bool stop_on_signal(sf_poller *poller) noexcept with gil:
    """A handler's exception stays set, until the kernel has returned to raise_if_interrupted."""
    cdef sf_poller *watcher = set_watcher(NULL)  # a handler may make calls of its own
    cdef bint stop = raising() or run_signal_handlers() != 0
    set_watcher(watcher)
    return stop


cdef inline sf_poller new_poller() noexcept:
    cdef sf_poller poller
    poller.work = 0
    poller.stop = stop_on_signal
    return poller


cdef inline int raise_if_interrupted(sf_status status) except -1:
    return raise_if(status.code == SF_INTERRUPTED)


cdef inline PyThreadState *begin_polled(sf_poller *poller) noexcept:
    """Release the GIL for a kernel that takes a poller, and have it watch the inner loops too."""
    set_watcher(poller)
    return PyEval_SaveThread()


cdef inline PyThreadState *begin_stoppable(sf_index n, sf_index passes, bint may_stop) noexcept:
    """As release_gil. If the kernels `may_stop`, Ctrl-C makes them abandon their work, and signal
    handlers run meanwhile. So they must write only to what can be thrown away."""
    if not (may_stop and (n + 32.0) * (n + 32.0) * passes > 100 * LONG_CALL):
        return release_gil(n, passes)
    cdef sf_poller *poller = own_poller()
    poller[0] = new_poller()
    return begin_polled(poller)


cdef inline int end_stoppable(PyThreadState *thread) except -1:
    if thread == NULL:
        return 0
    PyEval_RestoreThread(thread)
    set_watcher(NULL)
    return raise_if(raising())
