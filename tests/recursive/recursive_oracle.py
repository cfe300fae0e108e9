"""Each window of a series by its own dense QR, and series that are hard on a recursion."""

import numpy as np
import scipy.linalg
from oracle import THRESHOLD, roundoff, triangle_of

KINDS = ["plain", "heavy tails", "badly scaled", "gappy", "stuck", "decaying", "trend"]


def random_series(rng, kind, count, n):
    A, noise, t = rng.normal(size=(count, n)), rng.normal(size=count), np.arange(count)
    if kind == "heavy tails":
        A, noise = rng.standard_t(0.7, A.shape), rng.standard_t(0.3, count)
    if kind == "badly scaled":
        A *= 10 ** rng.uniform(-2, 2, (count, 1))
    if kind == "stuck":
        A[:, 0], A[t // (count // 5) % 2 == 1, -1] = 1, 0.7
    if kind == "trend":
        A[:, :3] = np.vander(t + 50.0, 3, increasing=True)[:, :n]
    y = A @ rng.normal(size=n) + noise
    if kind == "decaying":
        A, y = A * 0.7 ** (t % 200)[:, None], y * 0.7 ** (t % 200)
    if kind == "badly scaled":
        A, y = A * 10 ** rng.uniform(-12, 12, n), y * 1e-9
    if kind == "gappy":
        y[(rng.random(count) < 0.1) | (t // 40 % 4 == 3)] = np.nan
        A[rng.random(A.shape) < 0.05 / n], A[rng.random(count) < 0.1] = np.nan, 0
    return A, y


def first_rows(window, count):
    t = np.arange(count)
    return 0 * t if window is None else window if np.ndim(window) else np.maximum(t - window + 1, 0)


def check_windows(r, A, y, window=None, forgetting=1.0, weights=1.0, rows=None, start=0):
    """Each error must be within the bound for a QR of that window. Returns the largest."""
    A, y = np.asarray(A, float), np.asarray(y, float)
    (count, n), u, worst = A.shape, roundoff(r.x.dtype), 0
    first, weights = first_rows(window, count), np.broadcast_to(weights, count).astype(float)
    present = ~np.isnan(y + A.sum(axis=1)) & (weights > 0)
    for t in range(count) if rows is None else rows:
        own = first[t] + np.flatnonzero(present[first[t] : t + 1])
        ages = forgetting ** (t - own)
        np.testing.assert_allclose(r.nobs[t], ages.sum(), rtol=1e-12, atol=1e-300)
        W = np.c_[A[own], y[own]] * np.sqrt(ages * weights[own])[:, None]
        sizes = np.linalg.norm(W, axis=0)
        sizes[sizes == 0] = 1
        R = triangle_of(W[np.argsort(-np.abs(W / sizes).max(axis=1))] / sizes)
        singular = scipy.linalg.svdvals(R[:n, :n])
        most = np.sum(singular > u / 100)
        if r.rank[t] > most:  # light rows count too, however heavy the others
            level = np.abs(A[own] / sizes[:n]).max(axis=1, keepdims=True, initial=1e-300)
            most = np.sum(scipy.linalg.svdvals(A[own] / sizes[:n] / level) > u / 100)
        assert np.sum(singular > 3000 * u) <= r.rank[t] <= most, t
        if r.rank[t] < n or t < start:
            assert np.isnan([*r.x[t], *r.std[t], *r.stderr[t], r.chi2[t]]).all()
            assert np.isnan(
                [r.prediction[t + 1 : t + 2], r.recursive_residual[t + 1 : t + 2]]
            ).all()
            continue
        S, k = scipy.linalg.solve_triangular(R[:n, :n], np.eye(n)), 1 / singular[-1]
        x, e, units = S @ R[:n, n], R[n, n], sizes[n] / sizes[:n]
        terms, std = 1 + np.linalg.norm(x) + k * e, np.linalg.norm(S, axis=1) / sizes[:n]
        errors = [
            np.linalg.norm(r.x[t] / units - x) / (k * terms),
            np.abs(r.std[t] / std - 1).max() / (k + 8 + t * (forgetting < 1) / 50),
            abs(np.sqrt(r.chi2[t]) / sizes[n] - e) / terms if r.chi2[t] > 1e-36 else 0,
        ]
        if ages.sum() > n + 0.1:
            sigma = r.stderr[t] / r.std[t].astype(float) * np.sqrt(ages.sum() - n)
            errors.append(np.abs(sigma / sizes[n] - e).max() / terms)
        elif ages.sum() <= n:
            assert np.isnan(r.stderr[t]).all()
        if t + 1 < count and not np.isnan(a := A[t + 1] / sizes[:n]).any():
            bound = (np.linalg.norm(a) * k * terms + 1e-300) * sizes[n]
            errors.append(abs(r.prediction[t + 1] - a @ x * sizes[n]) / bound)
        if t + 1 < count and present[t + 1]:
            spread = np.sqrt(1 / weights[t + 1] + np.sum((a @ S) ** 2) / forgetting)
            expected = (y[t + 1] - a @ x * sizes[n]) / spread
            errors.append(
                abs(r.recursive_residual[t + 1] - expected) / (bound / spread + k * abs(expected))
            )
        elif t + 1 < count:
            assert np.isnan(r.recursive_residual[t + 1])
        assert np.max(errors) < THRESHOLD * u * np.sqrt(n), (t, np.divide(errors, u))
        worst = max(worst, np.max(errors) / (u * np.sqrt(n)))
    return worst
