"""Many global parameters, of which each group touches few."""

import numpy as np
import pytest
import scipy.linalg

import sqrtfilt as sf

SEGMENTS, SIZE = 60, 3


def sessions(rng, n, method, count=24, touched=24):
    """A problem, and each session's rows over its own parameters and then its global ones."""
    problem, kept = sf.Multigroup(n, global_variance=1.0, method=method), []
    segment = np.arange(SEGMENTS).repeat(8)
    for k in range(count):
        columns = rng.choice(n, touched + k % 5, replace=False)
        shared, own = (rng.standard_normal((len(segment), c)) for c in (len(columns), SIZE))
        y = rng.standard_normal(len(segment))
        problem.add(y, A_global=shared, columns=columns, A_segment=own, segment=segment, group=k)
        kept.append((scipy.linalg.block_diag(*np.split(own, SEGMENTS)), shared, columns, y))
    return problem, kept


@pytest.mark.parametrize("n", [257, 384, 391, 460])
def test_against_the_schur_complement(rng, n, elimination):
    problem, kept = sessions(rng, n, elimination, count=n**2 // 2000)
    normal, right, gains = np.eye(n), np.zeros(n), []
    for own, shared, columns, y in kept:
        inverse = scipy.linalg.inv(own.T @ own)
        gain = inverse @ (own.T @ shared)
        left = shared - own @ gain
        normal[np.ix_(columns, columns)] += left.T @ left
        right[columns] += left.T @ y
        gains.append((gain, inverse, columns))
    P, fit = scipy.linalg.inv(normal), problem.solve()
    np.testing.assert_allclose(fit.x[:n], P @ right, atol=1e-12)
    found = fit.covariance(fit.global_index)
    assert np.array_equal(found, found.T)
    np.testing.assert_allclose(found, P, atol=1e-13)
    variances = [((G @ P[np.ix_(c, c)]) * G).sum(1) + own.diagonal() for G, own, c in gains]
    np.testing.assert_allclose(fit.std**2, np.concatenate([P.diagonal(), *variances]), rtol=1e-11)

    mixed = np.r_[rng.integers(0, n + 2 * SEGMENTS * SIZE, (200,)), n - 1, n - 2]
    for which in (mixed, np.sort(mixed), np.stack([mixed[:17], mixed[17:34]])):
        np.testing.assert_allclose(
            fit.covariance(which), fit.covariance(which, which.copy()), atol=1e-13
        )


@pytest.mark.parametrize("dropped", [[0], [15, 16], [191, 192, 300], [383, 459]])
def test_dependent_columns_in_any_panel(rng, dropped):
    A, y = rng.standard_normal((900, 460)), rng.standard_normal(900)
    for j in dropped:
        A[:, j] = A[:, :j] @ rng.standard_normal(j) / 16
    fit = sf.multigroup_lstsq(y, A_global=A, method="cholesky", on_singular="drop")
    assert fit.undetermined == dropped
    expected = scipy.linalg.lstsq(np.delete(A, dropped, 1), y)[0]
    np.testing.assert_allclose(np.delete(fit.x, dropped), expected, atol=1e-12)


@pytest.mark.parametrize("unit", [1.0, 1e-170, 1e170])
def test_deviations_that_cancel_keep_their_digits(unit):
    """Only differences of the global parameters are observed, and their mean is barely known."""
    n, segment = 200, np.arange(100).repeat(4)

    def deviations(variance):
        rng = np.random.default_rng(5)
        problem = sf.Multigroup(n, global_variance=variance, method="qr")
        for k in range(40):
            shared = rng.integers(-8, 9, (400, 20)).astype(float)
            shared[:, 0] -= shared.sum(1)
            columns = (5 * k + np.arange(20)) % n
            own = unit * rng.standard_normal((400, 2))
            problem.add(
                np.zeros(400),
                A_global=shared,
                columns=columns,
                A_segment=own,
                segment=segment,
                group=k,
            )
        return problem.solve().std[n:]

    np.testing.assert_allclose(deviations(1e12), deviations(1e8), rtol=1e-8)
