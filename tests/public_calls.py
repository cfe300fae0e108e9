"""One valid call of every public function and method that takes numbers."""

from functools import partial

import numpy as np

import sqrtfilt as sf
from sqrtfilt import kernels

A = [[9, 3, 0], [3, 5, 2], [0, 2, 10]]
R = [[6, 1, 2], [0, 5, 1], [0, 0, 7]]
PACKED = [6, 1, 2, 5, 1, 7]
ROW, ROWS = [1, 0, 2], [[1, 0, 2], [0, 1, 1]]
SEEN = {"H": ROWS, "y": [1, 2], "R": [[200, 1], [1, 300]]}
DESIGN = {
    "y": [1, 3, 2, 7, 4, 4, 0, 5],
    "A_global": [[1], [2], [0], [3], [1], [5], [2], [2]],
    "columns": [1],
    "A_local": [1, 1, 1, 1, 1, 1, 1, 1],
    "group": [4, 4, 4, 4, 6, 6, 6, 6],
    "A_segment": [1, 2, 1, 3, 2, 1, 1, 2],
    "A_next": [1, 0, 2, 1, 1, 1, 3, 0],
    "segment": [0, 0, 1, 1, 0, 1, 1, 0],
    "weights": [1, 2, 1, 1, 3, 1, 1, 1],
    "local_variance": [4],
    "segment_variance": [9],
    "step_variance": [[2]],
}
MODEL = {"F": R, "H": ROWS, "Q": [[2]], "R": [1, 2], "x0": ROW, "P0": A, "G": [[1], [0], [2]]}


def used_filter(form, dtype):
    f = form(ROW, A, dtype=dtype)
    f.update(**SEEN)
    return f


def calls(dtype):
    """Triples of a function, what makes its first argument (or None), and its other arguments."""
    packed, factor = partial(np.array, PACKED, dtype), partial(sf.Cholesky, A, dtype=dtype)
    typed = {"dtype": dtype}
    yield sf.pack, None, {"a": R}
    yield sf.unpack, None, {"packed": PACKED}
    yield sf.relayout, packed, {"source": "row", "to": "column"}
    yield sf.cholupdate, partial(np.array, R, dtype), {"rows": ROWS, "overwrite": True}
    yield sf.cholupdate, None, {"R": R, "rows": ROW, "downdate": True, "lower": False}
    yield sf.cholupdate, partial(np.array, [R, R], dtype), {"rows": ROWS, "overwrite": True}
    yield sf.FilterBank, None, {"x": ROWS, "P": A, **typed}
    bank = partial(sf.FilterBank, ROWS, A, dtype)
    yield sf.FilterBank.predict, bank, {"F": R, "Q": [[2]], "G": [[1], [0], [2]], "offset": ROWS}
    yield sf.FilterBank.update, bank, {**SEEN, "y": [[1, 2], [0, 3]], "predicted": [[1, 0], [2, 2]]}
    yield sf.FilterBank.nis, bank, {"H": ROWS, "z": [[1, 2], [0, 3]], "R": SEEN["R"]}
    yield sf.FilterBank.append, bank, {"x": ROWS, "P": A}
    yield sf.linear_spline, None, {"t": [0, 1, 3], "knots": [0, 2, 4]}
    yield kernels.work_size, None, {"n": 3, "rows": 2}
    for kernel, arguments in {
        kernels.cholesky: {"layout": "row"},
        kernels.eliminate: {"count": 2},
        kernels.update: {"rows": ROWS, "method": "auto"},
        kernels.downdate: {"rows": ROWS, "layout": "row"},
        kernels.solve: {"b": ROW, "transpose": True},
        kernels.invert: {},
        kernels.src_update: {"row": ROW},
        kernels.src_downdate: {"row": [0, 0, 0], "method": "cholesky"},
        kernels.ud_update: {"h": ROW, "variance": 2},
        kernels.ud_downdate: {"h": ROW, "variance": 900},
        kernels.ud_rank_one: {"a": ROW, "c": 3},
        kernels.permute: {"order": [2, 0, 1]},
        kernels.ud_permute: {"order": [2, 0, 1]},
        kernels.src_permute: {"order": [2, 0, 1]},
    }.items():
        yield kernel, packed, arguments | {"work": np.zeros(kernels.work_size(3, 48), dtype)}

    yield sf.Cholesky, None, {"A": A, **typed}
    yield sf.Cholesky.from_factor, None, {"R": R, **typed}
    yield sf.Cholesky.from_packed, None, {"p": PACKED, **typed}
    yield sf.Cholesky.zeros, None, {"n": 3, **typed}
    yield sf.Cholesky.update, factor, {"rows": ROWS, "weights": [1, 2]}
    yield sf.Cholesky.downdate, factor, {"rows": ROW, "weights": 1}
    yield sf.Cholesky.insert, factor, {"index": 1, "column": [1, 9, 0, 2]}
    yield sf.Cholesky.delete, factor, {"which": [1]}
    yield sf.Cholesky.permute, factor, {"order": [2, 0, 1]}
    yield sf.Cholesky.solve, factor, {"b": ROW}

    yield sf.SRIFilter.empty, None, {"n": 3, "names": [*"abc"], **typed}
    yield sf.SRIFilter.from_packed, None, {"packed": PACKED, "nobs": 4, **typed}
    yield (
        sf.SRIFilter.merge,
        partial(used_filter, sf.SRIFilter, dtype),
        {"other": sf.SRIFilter(ROW, 2)},
    )
    yield (
        sf.SRIFilter.constrained,
        partial(used_filter, sf.SRIFilter, dtype),
        {"H": ROWS, "y": [1, 2]},
    )
    for form in (sf.SRIFilter, sf.SRCFilter, sf.UDFilter):
        make = partial(used_filter, form, dtype)
        yield form, None, {"x": ROW, "P": A, **typed}
        if form is not sf.SRIFilter:
            yield form.from_packed, None, {"packed": PACKED, "x": ROW, **typed}
        yield form.update, make, SEEN | {"predicted": [1, 1]}
        yield form.downdate, make, SEEN
        yield form.innovation, make, SEEN
        yield form.predict, make, {"F": R, "Q": [[2]], "G": MODEL["G"], "offset": ROW}
        yield form.predict, make, {"F": [1, 2, 1], "Q": ROW, "x": ROW}
        yield form.predict, make, {"F": [[1, 2], [0, 1]], "Q": [1, 2], "which": [2, 0]}
        yield form.update, make, {"H": [[1, 2], [3, 1]], "y": [1, 2], "columns": [[0, 2], [1, 2]]}
        yield form.postfit, make, SEEN
        yield form.index, make, {"which": [2, 0]}
        yield form.transform, make, {"T": ROWS}
        yield form.forget, make, {"factor": 1}
        yield form.permute, make, {"order": [2, 0, 1]}
        yield form.insert, make, {"index": 1, "x": [1, 2], "P": [3, 4]}
        yield form.marginalize, make, {"which": [1]}
        yield form.fix, make, {"which": [1], "values": [2]}
        yield form.consider, make, {"which": [1], "P": [3], "values": [2]}
        yield form.covariance, make, {"which": [2, 0]}

    series = {"A": [*ROWS, *R], "y": [1, 2, 0, 4, 3], "weights": [1, 2, 1, 1, 3]}
    yield sf.recursive_lstsq, None, series | {"window": 4, "forgetting": 1, "std": True, **typed}
    yield sf.StateSpace, None, MODEL | {"state_offset": ROW, "obs_offset": [1, 2], **typed}
    space = partial(sf.StateSpace, **MODEL, **typed)
    for method in (sf.StateSpace.loglike, sf.StateSpace.filter, sf.StateSpace.smooth):
        yield method, space, {"y": [[1, 2], [3, 0], [2, 2]]}
    yield sf.FilteredStates.forecast, lambda: space().filter([[1, 2]]), {"steps": 2}

    whole = {
        "n_global": 2,
        "global_variance": [4, 4],
        "method": "qr" if dtype is np.float32 else "cholesky",
    }
    problem, fit = partial(sf.Multigroup, **whole), partial(sf.multigroup_lstsq, **DESIGN, **whole)
    yield sf.Multigroup, None, whole
    yield sf.multigroup_lstsq, None, DESIGN | whole | {"n_segments": 3}
    yield sf.Multigroup.add, problem, DESIGN
    yield sf.Multigroup.merge, problem, {"other": problem()}
    yield sf.Multigroup.solve, problem, {"on_singular": "drop"}
    yield sf.MultigroupFit.covariance, fit, {"i": [0, 3], "j": [[1], [5]]}
    yield sf.MultigroupFit.residuals, fit, DESIGN
    yield sf.MultigroupFit.postfit, fit, DESIGN
    yield sf.MultigroupFit.local_index, fit, {"group": 4}
    yield sf.MultigroupFit.segment_index, fit, {"group": 6}
