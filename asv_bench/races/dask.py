"""What a multigroup solve sends over a Dask cluster of two processes on this machine."""

import functools
from typing import Any, ClassVar

import numpy as np

from .duel import optional

PARTS = 10


class BytesMoved:
    """All that crosses the loopback interface, for a part of 50 groups like those of M3."""

    param_names: ClassVar[list[str]] = ["what"]
    params: ClassVar[list[list[Any]]] = [["solve", "std", "gathering the factors"]]
    timeout = 300

    def setup(self, _: str) -> None:
        self.distributed, self.psutil = optional("distributed"), optional("psutil")

    def track_bytes(self, what: str) -> float:
        import sqrtfilt.dask

        def load(k: int) -> dict[str, Any]:
            rng, row = np.random.default_rng(k), np.arange(50 * 24 * 84)
            widths = {"A_global": 50, "A_local": 10, "A_segment": 8, "A_next": 8}
            blocks = {name: rng.normal(size=(len(row), width)) for name, width in widths.items()}
            labels = {"group": 50 * k + row // (24 * 84), "segment": row // 84 % 24}
            return {"y": rng.normal(size=len(row)), **blocks, **labels}

        def sent() -> int:
            return self.psutil.net_io_counters(pernic=True)["lo"].bytes_sent

        with self.distributed.Client(
            n_workers=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ):
            start = sent()
            fit = sqrtfilt.dask.multigroup([functools.partial(load, k) for k in range(PARTS)], 50)
            if what != "solve":
                start = sent()
                _ = fit.std if what == "std" else fit.copy()
            return (sent() - start) / PARTS

    track_bytes.unit = "bytes"
