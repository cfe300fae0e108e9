"""Random state-space models, and their posteriors by conditioning the joint Gaussian directly.

Everything is a linear function of all the unit sources a and the diffuse ones b. The models have
small whole numbers, so that a rank is never in doubt."""

import numpy as np
import scipy.linalg
from oracle import as_matrix


def split(matrix, tolerance=1e-9):
    """The left singular vectors, the values that count, and the right singular vectors."""
    u, s, vt = np.linalg.svd(matrix)
    return u, s[s > tolerance], vt


def root_of(covariance):
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-12 * values.max(initial=0)
    return vectors[:, kept] * np.sqrt(values[kept])


def at(value, t, axes=2):
    return np.asarray(value[t] if np.ndim(value) > axes else value, float)


class Joint:
    """Each of x[t] and y[t] as rows over [1, b, a]."""

    def __init__(self, model, count):
        n, m = len(model["x0"]), np.shape(model["H"])[-2]
        P0 = np.array(as_matrix(model["P0"], n))
        unknown = np.isinf(P0.diagonal())
        P0[unknown, :] = P0[:, unknown] = 0
        self.d = d = unknown.sum()
        width, used = 1 + d + (count + 1) * (2 * n + m + 4), [1 + d]

        def fresh(root):
            rows = np.zeros((len(root), width))
            rows[:, used[0] : used[0] + root.shape[1]] = root
            used[0] += root.shape[1]
            return rows

        x, self.x, self.y = fresh(root_of(P0)), [], []
        x[:, 0], x[:, 1 : 1 + d] = model["x0"], np.eye(n)[:, unknown]
        for t in range(count):
            if t > 0:
                G = at(model.get("G", np.eye(n)), t - 1)
                noise = G @ root_of(as_matrix(at(model["Q"], t - 1), G.shape[1]))
                x = at(model["F"], t - 1) @ x + fresh(noise)
                x[:, 0] += at(model.get("state_offset", 0), t - 1, 1)
            y = at(model["H"], t) @ x + fresh(root_of(as_matrix(at(model["R"], t), m)))
            y[:, 0] += at(model.get("obs_offset", 0), t, 1)
            self.x.append(x), self.y.append(y)
        self.x, self.y = (np.array(rows)[..., : used[0]] for rows in (self.x, self.y))

    def sample(self, rng):
        y = self.y @ np.append(1, rng.normal(size=self.y.shape[-1] - 1))
        return np.where(np.abs(y) < 1e-13, 0, y)  # no rounding error passes for an exact zero

    def given(self, y):
        """Conditions on y, which may be shorter than the series, and returns its log-likelihood."""
        rows = self.y[: len(y)][~np.isnan(y)].copy()
        rows[:, 0] -= y[~np.isnan(y)]
        rows = rows[independent_rows(rows[:, 1:])]
        u, s, vt = split(rows[:, 1 : 1 + self.d])
        rows, rank = np.delete(u.T @ rows, np.s_[1 : 1 + self.d], axis=1), len(s)
        rest = rows[rank:]
        q, r = scipy.linalg.qr(rest[:, 1:].T)
        e = -scipy.linalg.solve_triangular(r[: len(rest)], rest[:, 0], trans="T")
        a = np.c_[q[:, : len(e)] @ e, q[:, len(e) :]]
        one = np.eye(1, a.shape[1])
        b = -vt[:rank].T @ (rows[:rank] @ np.r_[one, a] / s[:, None])
        self.posterior, self.free = np.r_[one, b, a], vt[rank:].T
        logs = np.log(s).sum() + np.log(np.abs(r.diagonal())).sum()
        return -logs - (e @ e + len(e) * np.log(2 * np.pi)) / 2

    def moments(self, rows, others=None):
        """The mean of `rows`, and their covariance with the others."""
        both = rows, rows if others is None else others
        a, b = (part @ self.posterior for part in both)
        down, across = (np.abs(part[:, 1 : 1 + self.d] @ self.free).sum(1) > 1e-9 for part in both)
        covariance = a[:, 1:] @ b[:, 1:].T
        covariance[down, :] = covariance[:, across] = np.nan
        if others is None:
            covariance[down, down] = np.inf
        return np.where(down, np.nan, a[:, 0]), covariance


def independent_rows(rows):
    basis, kept = np.zeros((0, rows.shape[1])), []
    for i, rest in enumerate(rows):
        for _ in range(2):
            rest = rest - rest @ basis.T @ basis
        if np.linalg.norm(rest) > 1e-9:
            basis, kept = np.r_[basis, [rest / np.linalg.norm(rest)]], [*kept, i]
    return kept


def random_model(rng, n, m, count, singular=False, diffuse=False, varying=False):
    def numbers(*shape):
        sparse = rng.random(shape) < (0.6 if singular or diffuse else 1)
        return rng.integers(-3, 4, shape) * sparse / 2

    def covariance(k):
        root = numbers(k, rng.integers(k + 1) if singular else k)
        matrix = root @ root.T + (0 if singular else np.diag(rng.integers(1, 4, k) / 4))
        return matrix * np.eye(k) if rng.random() < 0.3 else matrix

    def transition():
        F = numbers(n, n) + np.eye(n) * rng.integers(2)
        return F / 2 ** np.ceil(np.log2(max(np.abs(np.linalg.eigvals(F)).max() / 1.3, 1)))

    def maybe_varying(make, length):
        return (
            np.array([make() for _ in range(length)]) if varying and rng.random() < 0.6 else make()
        )

    q, steps = rng.integers(1, n + 3), max(count - rng.integers(2), 1)
    model = {"x0": numbers(n), "P0": covariance(n), "F": maybe_varying(transition, steps)}
    if mapped := rng.random() < 0.4:
        model["G"] = maybe_varying(lambda: numbers(n, q), steps)
    model["Q"] = maybe_varying(lambda: covariance(q if mapped else n), steps)
    model["H"] = maybe_varying(lambda: numbers(m, n), count)
    model["R"] = maybe_varying(lambda: covariance(m), count)
    if rng.random() < 0.5:
        model["state_offset"] = maybe_varying(lambda: numbers(n), steps)
        model["obs_offset"] = maybe_varying(lambda: numbers(m), count)
    if diffuse:
        unknown = np.flatnonzero(rng.random(n) < rng.choice([0.5, 1]))
        model["P0"][unknown, unknown] = np.inf
    return model


def check_against_joint(space, joint, y, tolerance=1e-9):
    def same(actual, expected, name):
        size = np.abs(np.nan_to_num(expected, posinf=0)).max(initial=1)
        np.testing.assert_allclose(actual, expected, 0, tolerance * size, err_msg=f"{name}, {t}")

    r, s, t = space.filter(y), space.smooth(y), None
    for t in range(len(y)):
        joint.given(y[:t])
        for actual, expected in zip(
            (r.x_predicted, r.P_predicted), joint.moments(joint.x[t]), strict=True
        ):
            same(actual[t], expected, "predicted")
        mean, covariance = joint.moments(joint.y[t])
        same(r.innovation[t], y[t] - mean, "innovation")
        same(r.innovation_covariance[t], covariance, "its covariance")
        loglike = joint.given(y[: t + 1])
        mean, covariance = joint.moments(joint.x[t])
        same(
            np.c_[r.x[t], r.std[t] ** 2, r.P[t]],
            np.c_[mean, covariance.diagonal(), covariance],
            "filtered",
        )
    same([r.loglike, s.loglike, space.loglike(y)], 3 * [loglike], "loglike")
    for t in range(len(y)):
        mean, covariance = joint.moments(joint.x[t])
        same(
            np.c_[s.x[t], s.std[t] ** 2, s.P[t]],
            np.c_[mean, covariance.diagonal(), covariance],
            "smoothed",
        )
        if t > 0:
            same(s.lag_one[t - 1], joint.moments(joint.x[t], joint.x[t - 1])[1], "lag one")
    if len(joint.x) > len(y):
        ahead = r.forecast(len(joint.x) - len(y))
        for t, (x, z) in enumerate(zip(joint.x[len(y) :], joint.y[len(y) :], strict=True)):
            same(np.c_[ahead.x[t], ahead.P[t]], np.column_stack(joint.moments(x)), "forecast")
            same(
                np.c_[ahead.y[t], ahead.y_covariance[t]], np.column_stack(joint.moments(z)), "its y"
            )
