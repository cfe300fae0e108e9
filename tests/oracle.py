"""Dense references, test matrices, and the scaled residuals that judge a kernel."""

import numpy as np
import scipy.linalg

# Every remainder of the widest tile (48 columns), and sizes that cross a band of 128 rows.
SIZES = [*range(1, 53), 63, 64, 65, 95, 97, 127, 128, 129, 150, 261]
UPDATES = ["auto", "givens", "householder", "agee-turner", "cholesky"]
DOWNDATES = ["auto", "hyperbolic", "orthogonal", "householder", "agee-turner", "cholesky"]

# LAPACK's bound on a residual that is scaled by size, norm and unit roundoff.
THRESHOLD = 30


def roundoff(dtype):
    return float(np.finfo(dtype).eps) / 2


def packed_indices(n, layout):
    return np.triu_indices(n) if layout == "row" else np.tril_indices(n)[::-1]


def pack(R, layout="row"):
    return R[packed_indices(len(R), layout)]


def unpack(packed, layout="row"):
    n = int(np.sqrt(2 * len(packed)))
    R = np.zeros((n, n))
    R[packed_indices(n, layout)] = packed
    return R


def triangle_of(rows):
    """The R of a QR factorisation, square and with a non-negative diagonal."""
    n = rows.shape[1]
    R = scipy.linalg.qr(np.vstack([rows, np.zeros((n, n))]), mode="r")[0][:n]
    return R * np.where(R.diagonal() < 0, -1, 1)[:, None]


def factor(rng, n, dtype=np.float64, condition=10.0):
    """A full upper triangle of norm 1 with that condition number."""
    rotation = scipy.linalg.qr(rng.normal(size=(n, n)))[0]
    return triangle_of(np.geomspace(1, 1 / condition, n)[:, None] * rotation).astype(dtype)


def covariance(rng, n, condition=100.0):
    R = factor(rng, n, condition=condition**0.5)
    return R.T @ R


def removable(rng, R, k, share=0.6):
    """k rows that take at most `share` of the information in any direction."""
    mixture = rng.normal(size=(k, len(R)))
    mixture *= share**0.5 / scipy.linalg.norm(mixture, 2)
    return (mixture @ R).astype(R.dtype)


def gram_residual(result, rows, dtype, less=None):
    """The scaled residual of RᵀR = rowsᵀrows − lessᵀless.

    Each column is scaled to unit norm first, so a small column must be as accurate as a large one.
    """
    n = len(result)
    less = np.zeros((0, n)) if less is None else np.atleast_2d(less)
    result, rows, less = (np.asarray(a, np.float64) for a in (result, rows, less))
    assert np.array_equal(result, np.triu(result))
    assert (result.diagonal() >= 0).all()
    largest = np.abs(rows).max(axis=0)
    largest[largest == 0] = 1
    norms = np.maximum(scipy.linalg.norm(rows / largest, axis=0), 1)
    result, rows, less = (a / largest / norms for a in (result, rows, less))
    A = rows.T @ rows
    error = scipy.linalg.norm(result.T @ result + less.T @ less - A, 1)
    return error / (n * max(scipy.linalg.norm(A, 1), 1) * roundoff(dtype))


def solve_residual(R, x, b, dtype):
    """The scaled residual of R x = b."""
    R, x, b = (np.asarray(a, np.float64) for a in (R, x, b))
    error = scipy.linalg.norm(R @ x - b, 1)
    return error / (len(R) * scipy.linalg.norm(R, 1) * scipy.linalg.norm(x, 1) * roundoff(dtype))


def assert_close(actual, expected, dtype=np.float64, condition=100):
    """Equal to within `condition` roundings of the largest entry, times the threshold."""
    expected = np.asarray(expected, np.float64)
    assert np.shape(actual) == expected.shape
    allowed = THRESHOLD * condition * roundoff(dtype) * np.abs(expected).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=allowed, equal_nan=False)


class Fit:
    """The least-squares solution of whitened rows."""

    def __init__(self, H, y):
        self.x = scipy.linalg.lstsq(H, y)[0]
        self.chi2 = float(np.sum((y - H @ self.x) ** 2))
        inverse = scipy.linalg.inv(triangle_of(H))
        self.P = inverse @ inverse.T
        self.logdet = 2 * np.log(inverse.diagonal()).sum()

    def check(self, f, condition=100):
        assert_close(f.x, self.x, f.dtype, condition)
        assert_close(f.P, self.P, f.dtype, condition)
        assert_close(f.std, np.sqrt(self.P.diagonal()), f.dtype, condition)
        assert_close([f.chi2, f.logdet, 1], [self.chi2, self.logdet, 1], f.dtype, condition)


def whitened(H, y, R):
    R = np.diag(np.broadcast_to(R, len(y))) if np.ndim(R) < 2 else R
    L = scipy.linalg.cholesky(R, lower=True)
    return (scipy.linalg.solve_triangular(L, a, lower=True) for a in (H, y))


KINDS = ["scalar", "vector", "diagonal matrix", "matrix"]


def problem(rng, m, n):
    H = rng.normal(size=(m, n))
    return H, H @ rng.normal(size=n) + rng.normal(size=m)


def noise(rng, kind, m):
    diagonal = rng.uniform(0.5, 2, m)
    return {
        "scalar": 0.7,
        "vector": diagonal,
        "diagonal matrix": np.diag(diagonal),
        "matrix": 3 * covariance(rng, m, 10),
    }[kind]


def low_rank(rng, n, rank):
    root = rng.normal(size=(n, rank))
    return root @ root.T / max(rank, 1)


def as_matrix(R, m):
    return np.diag(np.broadcast_to(R, m)) if np.ndim(R) < 2 else np.asarray(R)


class Kalman:
    """The textbook covariance recursion."""

    def __init__(self, x, P):
        self.x, self.P, self.chi2 = np.array(x, float), as_matrix(P, len(x)), 0.0

    def update(self, H, y, R=1.0):
        H, y = np.atleast_2d(H), np.atleast_1d(y)
        here = ~np.isnan(y)
        H, residual = H[here], (y - H @ self.x)[here]
        S = H @ self.P @ H.T + as_matrix(R, len(y))[np.ix_(here, here)]
        gain, nis = np.linalg.solve(S, H @ self.P).T, residual @ np.linalg.solve(S, residual)
        self.x, self.P = self.x + gain @ residual, self.P - gain @ S @ gain.T
        self.chi2 += nis
        return -(np.linalg.slogdet(2 * np.pi * S)[1] + nis) / 2

    def predict(self, F, Q=0.0, *, G=None, offset=0.0, x=None):
        n = len(self.x)
        F, G = as_matrix(F, n), np.eye(n) if G is None else np.reshape(G, (n, -1))
        self.x = F @ self.x + offset if x is None else x
        self.P = F @ self.P @ F.T + G @ as_matrix(Q, G.shape[1]) @ G.T

    def take(self, indices):
        self.x, self.P = self.x[indices], self.P[np.ix_(indices, indices)]

    def insert(self, index, x, P):
        n, k = len(self.x), len(x)
        self.x, self.P = np.r_[self.x, x], scipy.linalg.block_diag(self.P, as_matrix(P, k))
        self.take(np.r_[:index, n : n + k, index:n])

    def marginalize(self, which):
        self.take(np.setdiff1d(np.arange(len(self.x)), which))

    def fix(self, which, values):
        """Returns the sensitivity."""
        inverse = scipy.linalg.pinvh(self.P[np.ix_(which, which)], rtol=1e-11)
        gain, residual = self.P[:, which] @ inverse, values - self.x[which]
        self.x, self.P = self.x + gain @ residual, self.P - gain @ self.P[which]
        self.chi2 += residual @ inverse @ residual
        self.marginalize(which)
        return np.delete(gain, which, axis=0)

    def check(self, f, condition=100):
        assert_close(f.x, self.x, f.dtype, condition)
        assert_close(f.P, self.P, f.dtype, condition)
        assert_close(f.std**2, self.P.diagonal(), f.dtype, condition)
        assert_close([f.chi2, 1], [self.chi2, 1], f.dtype, condition)
