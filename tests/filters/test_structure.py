"""Sparse rows, blocks of rows, and time updates of a few parameters or of blocks."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
from awkward import refused
from numpy.testing import assert_allclose

import sqrtfilt as sf


def prior(rng, n):
    root = rng.normal(size=(n, n)) / np.sqrt(n)
    return rng.normal(size=n), root @ root.T + np.eye(n)


def assert_moments(f, x, P, slack=1):
    tolerance, std = slack * 1000 * np.finfo(f.dtype).eps, np.sqrt(P.diagonal())
    assert_allclose(f.x, x, rtol=0, atol=tolerance * (1 + np.abs(x).max()))
    assert_allclose(f.P / np.outer(std, std), P / np.outer(std, std), rtol=0, atol=tolerance)


@pytest.mark.parametrize(("n", "m"), [(128, 8), (131, 49), (150, 200), (203, 97)])
@pytest.mark.parametrize("density", [1, 0.2, 0.02])
def test_a_block_of_rows(form, dtype, rng, n, m, density):
    (x, P), R = prior(rng, n), rng.uniform(0.5, 2, m)
    H = rng.normal(size=(m, n)) * (rng.random((m, n)) < density)
    H[: m // 2, : n // 2] = 0
    H, y = rng.permutation(H).astype(dtype).astype(float), rng.normal(size=m)
    y[1 : m // 9] = np.nan
    f = form(x, P, dtype=dtype)
    loglike, here = f.update(H, y, R), ~np.isnan(y)
    H, residual = H[here], (y - H @ x)[here]
    S = H @ P @ H.T + np.diag(R[here])
    gain, nis = np.linalg.solve(S, H @ P).T, residual @ np.linalg.solve(S, residual)
    assert_moments(f, x + gain @ residual, P - gain @ H @ P, 30)
    expected = -(np.linalg.slogdet(2 * np.pi * S)[1] + nis) / 2
    assert_allclose([loglike, f.chi2], [expected, nis], rtol=3000 * np.finfo(dtype).eps)
    assert f.nobs == here.sum()


@pytest.mark.parametrize("R", [1e-4, 1e-8, 1e-12])
def test_a_sharp_block_is_as_accurate_as_information(covariance_form, rng, R):
    H = rng.normal(size=(200, 140))
    y = H @ rng.normal(size=140) + R**0.5 * rng.normal(size=200)
    f, information = (form(np.zeros(140), 1.0) for form in (covariance_form, sf.SRIFilter))
    f.update(H, y, R), information.update(H, y, R)
    assert_allclose(f.std, information.std, rtol=1e-10)
    assert_allclose(f.x, information.x, atol=1e-12)


def test_an_error_names_the_row_as_it_was_given(form, rng):
    H, R = np.triu(rng.normal(size=(100, 100)))[::-1], np.ones(100)
    f, R[7] = form(np.zeros(100), 1), -1
    with refused(f, ValueError, r"R\[7\]"):
        f.update(H, np.ones(100), R)


def test_every_way_to_give_sparse_rows(form, dtype):
    dense, y = np.array([[3.0, 0, 0, 1], [0, 2, 0, 5]]), [1, 2]
    values, columns = np.array([[1, 2, 1], [5, 2, 0]], dtype), np.array([[0, 0, 3], [3, 1, 2]])
    table = pd.DataFrame(values, index=["p", "q"])
    ways = [
        (values, columns),
        (values.tolist(), [["a", 0, "d"], ["d", "b", "c"]]),
        (np.asfortranarray(values), columns.astype(np.int32)),
        (table, pd.DataFrame(columns, index=["p", "q"])[::-1]),
        (dense[:, [3, 0, 1]].astype(dtype), np.array([3, 0, 1])),
        (dense[:, [3, 0, 1]], ["d", "a", "b"]),
        (dense[:, ::-1], slice(None, None, -1)),
        (scipy.sparse.csr_array(dense), None),
        (scipy.sparse.coo_matrix(dense[:, [3, 0, 1]]), ["d", "a", "b"]),
    ]
    start = form(np.zeros(4), 2, names=[*"abcd"], dtype=dtype)
    expected = start.copy()
    loglike = expected.update(dense, y)
    for H, places in ways:
        f = start.copy()
        assert f.innovation(H, y, columns=places).nis == start.innovation(dense, y).nis
        assert f.update(H, y, columns=places) == loglike
        assert_allclose(f.postfit(H, y, columns=places).residual, y - dense @ f.x, atol=1e-6)
        f.downdate(H, y, columns=places)
        assert_allclose(f.std, start.std, rtol=1e-3)
    f = start.copy()
    f.update(2, 1, columns="c")
    assert f.x == pytest.approx([0, 0, 4 / 9, 0])


@pytest.mark.parametrize(
    ("H", "columns", "cause"),
    [
        (np.ones(2), np.array([0, 3]), "there are 3"),
        (np.ones(2), np.array([0, -1]), "negative"),
        ([1, 1], ["a", "x"], "unknown name 'x'"),
        (np.ones(2), np.arange(3), "columns must have shape"),
        (scipy.sparse.csr_array((1, 2)), None, "2 columns for 3"),
        (scipy.sparse.csr_array((1, 2)), [0], "columns must have shape"),
    ],
)
def test_bad_columns(form, H, columns, cause):
    with refused(f := form(np.zeros(3), 1, names=[*"abc"]), ValueError, cause):
        f.update(H, [1], columns=columns)


def blocks(rng, sizes, kind):
    """Orthogonal blocks, or those of a constant velocity, or singular ones."""
    made = {
        "turns": lambda k: np.linalg.qr(rng.normal(size=(k, k)))[0],
        "shears": lambda k: np.eye(k) + 30 * np.eye(k, k=1),
        "singular": lambda k: np.outer(rng.normal(size=k), rng.normal(size=k)),
    }[kind]
    return scipy.linalg.block_diag(*map(made, sizes))


@pytest.mark.parametrize("n", [14, 41])
@pytest.mark.parametrize("kind", ["turns", "shears", "singular"])
@pytest.mark.parametrize("places", ["first", "last", "scattered"])
def test_predict_for_blocks(form, dtype, rng, n, kind, places):
    (x, P), F, p = prior(rng, n), blocks(rng, [1, 2, 3, 1, 6], kind), 13
    which = {"first": np.arange(p), "last": np.arange(n - p, n)}.get(places, rng.permutation(n)[:p])
    G, offset = rng.normal(size=(p, 2)), rng.normal(size=p)
    some = rng.uniform(0.1, 1, p) * ((rng.random(p) < 0.5) | (kind == "singular"))
    noises = [(some, None), (np.diag(some) + G @ G.T, None)] + [([1, 2], G)] * (kind != "singular")
    spread = np.eye(n)[:, which]
    whole = np.eye(n) + spread @ (F - np.eye(p)) @ spread.T
    for Q, mapping in noises:
        noise = np.diag(Q) if np.ndim(Q) == 1 else Q
        noise = spread @ (noise if mapping is None else G @ noise @ G.T) @ spread.T
        expected = whole @ x + spread @ offset, whole @ P @ whole.T + noise
        f, g, h = (form(x, P, dtype=dtype) for _ in range(3))
        f.predict(F, Q, G=mapping, offset=offset, which=which)
        g.predict(scipy.sparse.csr_array(whole), noise, offset=spread @ offset)
        h.predict(F, Q, G=mapping, x=expected[0][which], which=which)
        for each in (f, g, h):
            assert_moments(each, *expected, 30 if kind == "shears" else 3)


def test_blocks_of_a_singular_or_a_stiff_factor(covariance_form, rng):
    for variance in (0, 1e-30):
        (x, P), F, h = prior(rng, 30), blocks(rng, [2, 2], "turns"), np.eye(30)[0] - np.eye(30)[2]
        f, whole = covariance_form(x, P), scipy.linalg.block_diag(F, np.eye(26))
        f.update(h, h @ x, variance)
        f.predict(F, which=slice(4))
        P = P - np.outer(P @ h, P @ h) / (h @ P @ h)
        assert_moments(f, whole @ x, whole @ P @ whole.T)


def test_parameters_start_afresh(form, rng):
    (x, P), names = prior(rng, 4), [*"abcd"]
    f = form(x, P, names=names)
    f.predict(0, pd.Series({"b": 9, "d": 4}), offset=[5, 7], which=["d", "b"])
    x[[3, 1]], P[[1, 3]], P[:, [1, 3]] = [5, 7], 0, 0
    assert_moments(f, x, P + np.diag([0, 9, 0, 4]))


@pytest.mark.parametrize("F", [0, 1, [[1, 1], [0, 1]]], ids=str)
def test_information_can_forget_a_parameter_altogether(dtype, rng, F):
    x, P = prior(rng, 4)
    f, vague = sf.SRIFilter(x, P, dtype=dtype), sf.UDFilter(x, P)
    f.predict(F, [np.inf, 0.5], which=[2, 0])
    vague.predict(F, [1e30, 0.5], which=[2, 0])
    assert f.undetermined == [2]
    for each in (f, vague):
        each.update([[1, 1, 1, 0], [0, 1, 2, 1]], [1, 2])
    assert_moments(f, vague.x, vague.P)


def test_a_bad_time_update_of_some_parameters(covariance_form):
    f = covariance_form(np.zeros(3), 1, names=[*"abc"])
    for arguments, cause in [
        ({"F": 0, "Q": np.inf, "which": 0}, "finite"),
        ({"F": np.eye(3), "which": [0, 1]}, r"\(2, 2\)"),
        ({"F": 1, "which": "x"}, "unknown name"),
        ({"F": 1, "which": [0, 0]}, "more than once"),
    ]:
        with refused(f, ValueError, cause):
            f.predict(**arguments)
    f.predict(0, 1, which=[])
    assert_moments(f, np.zeros(3), np.eye(3))


@pytest.mark.parametrize("decay", [0.1, 1e-3, 1e-6, 1e-10, 1e-16, 1e-20, 0])
@pytest.mark.parametrize("own", [0, 1e-12])
def test_a_state_that_decays_and_shares_its_noise(form, dtype, decay, own):
    P, F, G = np.array([[1, 0.5], [0.5, 1]]), np.array([1, decay]), np.array([[1, 0], [2, 1]])
    for noise, mapping, total in [(P, None, P), ([1, own], G, G * [1, own] @ G.T)]:
        f = form([1, 1], P, dtype=dtype)
        alone = mapping is None or own == 0
        if form is sf.UDFilter and alone and 0 < decay**2 < float(np.finfo(dtype).tiny):
            with refused(f, ValueError, "too large"):  # D cannot hold the square on the way
                f.predict(F, noise, G=mapping)
            continue
        f.predict(F, noise, G=mapping)
        assert_moments(f, F, np.outer(F, F) * P + total)


def test_labels_must_agree_with_columns(form):
    f, H = form(np.zeros(3), 1, names=[*"abc"]), pd.DataFrame({"b": [1.0], "a": [0.0]})
    with refused(f, ValueError, "labels of H"):
        f.update(H, [8], columns=["a", "b"])
    f.update(H, [8], columns=pd.DataFrame([["b", "a"]]))
    assert f.x == pytest.approx([0, 4, 0])
    with refused(f, TypeError, "dict"):
        f.names = {"a": "x", "b": "y", "c": "z"}


def test_one_number_serves_for_no_names(form):
    f = form([1], 1, names=["a"])
    f.insert(1, 0, 1e4, names=[])
    f.insert(1, 0.0, 1e4, names=[])
    assert f.names == ("a",)
