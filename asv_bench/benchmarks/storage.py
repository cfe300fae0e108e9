"""Packed triangles, pickles and checkpoints."""

import pickle
import tempfile
from pathlib import Path

import sqrtfilt as sf

from .factors import random_triangle
from .multigroup import sessions
from .work import DTYPES, Timed, Work, calling, changing, repeats


def packing(call: str, n: int, dtype: str) -> Work:
    R, calls = random_triangle(n).astype(dtype), repeats(10 * n * n)
    packed = sf.pack(R)
    return {
        "pack": calling(lambda: sf.pack(R), calls),
        "unpack": calling(lambda: sf.unpack(packed), calls),
        "relayout": changing(
            packed.copy, lambda p: sf.relayout(p, source="row", to="column"), calls
        ),
    }[call]


def round_trip(way: str, what: str) -> Work:
    if what == "fit":
        kept, calls = sf.multigroup_lstsq(**sessions(10)), 1
    else:
        n, calls = (6, 10) if what == "small filter" else (500, 1)
        kept = sf.SRIFilter.from_packed(sf.pack(random_triangle(n + 1)))

    def through_a_file() -> object:
        with tempfile.TemporaryDirectory() as folder:
            sf.save(path := Path(folder, "checkpoint"), kept)
            return sf.load(path)

    ways = {"pickle": lambda: pickle.loads(pickle.dumps(kept)), "save and load": through_a_file}
    return calling(ways[way], calls)


class Packing(Timed):
    param_names = ("call", "n", "dtype")
    params = (["pack", "unpack", "relayout"], [6, 500], DTYPES)

    def setup(self, call: str, n: int, dtype: str) -> None:
        self.prepare(lambda: packing(call, n, dtype))


class RoundTrip(Timed):
    param_names = ("way", "what")
    params = (["pickle", "save and load"], ["small filter", "large filter", "fit"])

    def setup(self, way: str, what: str) -> None:
        self.prepare(lambda: round_trip(way, what))
