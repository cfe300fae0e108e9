"""The number of threads changes no result, and threads survive each other."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from awkward import interrupted, refused
from test_package import python

import sqrtfilt as sf


@pytest.fixture(autouse=True)
def restore_the_setting():
    old = sf.get_num_threads()
    yield
    sf.set_num_threads(old)


def same_on_any_threads(work):
    results = []
    for count in (1, 2, 5):
        sf.set_num_threads(count)
        results.append(pickle.dumps(work()))
    assert len(set(results)) == 1


def factor_and_rows(rng, n, k, dtype=float):
    R = np.triu(rng.normal(size=(n, n))) / n + 9 * np.eye(n)
    return R.astype(dtype), rng.normal(size=(k, n)).astype(dtype)


@pytest.mark.parametrize("kind", ["plain", "stiff", "gaps", "empty"])
def test_blocks_of_rows(rng, dtype, layout, kind):
    R, rows = factor_and_rows(rng, 877, 50, dtype)
    if kind == "stiff":
        R[300:303] *= 1e-3
        R[500] *= -1
    rows[:, : 200 * (kind == "gaps")] = 0

    def work():
        r = sf.pack(R * (kind != "empty"), layout)
        sf.kernels.update(r, rows, layout=layout)
        added = r.copy()
        with refused(r, sf.NotPositiveDefiniteError):
            sf.kernels.downdate(r, rows * np.where(np.arange(877) < 600, 0.5, 9), layout=layout)
        if kind != "empty":
            sf.kernels.downdate(r, rows / 2, layout=layout)
        return added, r

    same_on_any_threads(work)


def test_inverse_factor_sweeps(rng, covariance_form):
    H = rng.normal(size=(3, 1803))

    def work():
        f = covariance_form(np.zeros(1803), 1.0)
        return f.update(H, [1, 2, 3]), f

    same_on_any_threads(work)


def many_groups(rng, groups=150, segments=6):
    row = np.arange(groups * segments * 30)
    widths = {"A_global": 20, "A_local": 4, "A_segment": 3, "A_next": 3}
    design = {name: rng.normal(size=(len(row), width)) for name, width in widths.items()}
    return {
        "y": rng.normal(size=len(row)),
        "group": row % groups,
        "segment": row // groups % segments,
        **design,
    }


@pytest.mark.parametrize("segments", [True, False])
def test_multigroup(rng, elimination, segments):
    rows = many_groups(rng, 1500 if segments else 9000, 2 if segments else 1)
    for name in () if segments else ("A_segment", "A_next", "segment"):
        del rows[name]
    pairs = rng.integers(9000, size=(2000, 2))

    def work():
        fit = sf.multigroup_lstsq(**rows, method=elimination)
        return fit, fit.std, fit.logdet, fit.covariance(pairs)

    same_on_any_threads(work)
    fit = work()[0]
    residuals = fit.residuals(**rows)
    assert np.abs(residuals @ rows["A_global"]).max() < 1e-8
    assert fit.chi2 == pytest.approx(residuals @ residuals, rel=1e-11)


def test_a_failure_on_a_helper(rng):
    sf.set_num_threads(3)
    rows, problem = many_groups(rng, 600), sf.Multigroup(20)
    rows["A_local"][599, 1] = np.inf
    with refused(problem, ValueError, r"A_local\[599, 1\] is inf"):
        problem.add(**rows)


def test_batches_of_series(rng):
    space = sf.StateSpace(0.9, rng.normal(size=(2, 4)), [1, 0, 1, 1], 1, 0, np.inf)
    y = rng.normal(size=(40, 200, 2))
    same_on_any_threads(lambda: (space.loglike(y), space.filter(y), space.smooth(y).lag_one))
    y = np.ones((40, 900, 1))
    y[7, 800] = y[8, 1] = 2
    with pytest.raises(sf.NotPositiveDefiniteError, match="step 800 of series 7"):
        sf.StateSpace(1, 1, 0, 0, 0, 1).loglike(y)


def test_ctrl_c_while_the_caller_waits(rng):
    """The second series is the slow one, and a helper has it."""
    sf.set_num_threads(2)
    y = np.zeros((2, 20_000, 1))
    y[1, ::2] = np.nan
    with interrupted():
        sf.StateSpace(0.01, np.ones(60), 1, 1, 0, 1).loglike(y)


def test_calls_from_several_threads(rng):
    sf.set_num_threads(3)
    R, rows = factor_and_rows(rng, 700, 60)
    fit, index = sf.multigroup_lstsq(**many_groups(rng)), rng.integers(3000, size=(3000, 2))

    def work(_):
        return sf.cholupdate(R, rows).tobytes(), fit.covariance(index).tobytes()

    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(work, range(8)))) == 1


@pytest.mark.parametrize(
    ("own", "omp", "expected"), [("3", "5", "3"), ("", "5,2", "5"), ("999", "", "256")]
)
def test_the_environment(own, omp, expected):
    code = "import sqrtfilt as sf; print(sf.get_num_threads(), sf.build_info()['threads'])"
    assert python(code, SQRTFILT_NUM_THREADS=own, OMP_NUM_THREADS=omp).stdout.split() == 2 * [
        expected
    ]


def test_bad_settings():
    assert "SQRTFILT_NUM_THREADS must" in python("import sqrtfilt", SQRTFILT_NUM_THREADS="0").stderr
    for value, error in [(0, ValueError), (-1, ValueError), (2.0, TypeError), (None, TypeError)]:
        with pytest.raises(error, match="n must"):
            sf.set_num_threads(value)
