"""What a multigroup solve sends over a Dask cluster of two processes on this machine."""

from benchmarks.dask import local_client, parts
from benchmarks.multigroup import G, require_std
from benchmarks.work import optional

from .timing import Table, race, sized

PARTS = 10


@race("costs")
def cluster() -> Table:
    """All that crosses the loopback interface, for a part of 50 sessions."""
    counters = optional("psutil").net_io_counters

    def sent() -> int:
        return counters(pernic=True)["lo"].bytes_sent

    with local_client(n_workers=2):
        import sqrtfilt.dask

        marks = [sent()]
        fit = sqrtfilt.dask.multigroup(parts(PARTS, sized(50)), G)
        marks.append(sent())
        _ = fit.std
        marks.append(sent())
        gathered = fit.copy()
        marks.append(sent())
    require_std(gathered)
    for k, step in enumerate(["the solve", "`std`", "gathering the factors"]):
        yield {"step": step, "MB a part": (marks[k + 1] - marks[k]) / PARTS / 1e6}
