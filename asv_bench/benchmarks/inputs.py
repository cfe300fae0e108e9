"""What it costs to take arguments in each of the forms that a caller may have."""

import numpy as np

import sqrtfilt as sf

from .work import Timed, Work, calling, changing, optional, repeats

KINDS = {
    "array": np.array,
    "list": np.ndarray.tolist,
    "float32": lambda a: a.astype(np.float32),
    "strided": lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
    "masked": np.ma.masked_invalid,
    "pandas": lambda a: getattr(optional("pandas"), "DataFrame" if a.ndim == 2 else "Series")(a),
}


def converting(kind: str, m: int, n: int) -> Work:
    rng = np.random.default_rng(n)
    H, y = KINDS[kind](rng.normal(size=(m, n))), KINDS[kind](rng.normal(size=m))
    f = sf.SRIFilter(np.zeros(n), 1.0)
    return changing(f.copy, lambda f: f.update(H, y), repeats(1e3 * m * n + 1e5))


def selecting(kind: str) -> Work:
    f = sf.UDFilter(np.zeros(6), 1.0, names=[*"abcdef"])
    which = {"indices": [1, 3], "names": ["b", "d"], "slice": slice(1, 5, 2)}[kind]
    return calling(lambda: f.covariance(which), 200)


class Rows(Timed):
    param_names = ("kind", "(m, n)")
    params = ([*KINDS], [(2, 4), (5000, 8)])

    def setup(self, kind: str, shape: tuple[int, int]) -> None:
        self.prepare(lambda: converting(kind, *shape))


class Which(Timed):
    param_names = ("kind",)
    params = (["indices", "names", "slice"],)

    def setup(self, kind: str) -> None:
        self.prepare(lambda: selecting(kind))
