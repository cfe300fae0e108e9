"""Random multigroup problems, and the same as one dense matrix."""

import numpy as np
import scipy.linalg
from oracle import as_matrix, assert_close, covariance, triangle_of

CASES = ["B1D", "B1B1D", "B3D", "B1B3D"]


def random_call(rng, case, g, labels, size=(2, 2), segments=3, rows=None, priors=False):
    """The keywords of `add`, with y, for rows in a random order."""
    locals_, s = size
    each = rows or 2 * (locals_ + 2 * s) + g // len(labels) + 3
    group = np.repeat(labels, each * (1 if case == "B1D" else segments))
    m = len(group)
    call = {"y": rng.normal(size=m), "group": group, "weights": rng.uniform(0.5, 2, m)}
    if g:
        call["A_global"] = rng.normal(size=(m, g))
    if case != "B3D":
        call["A_local"] = rng.normal(size=(m, locals_))
    if case != "B1D":
        call |= {"A_segment": rng.normal(size=(m, s)), "segment": np.arange(m) % segments}
    if "3" in case:
        call["A_next"] = rng.normal(size=(m, s))
    order = rng.permutation(m)
    call = {key: value[order] for key, value in call.items()}
    for key, block in (("local", "A_local"), ("segment", "A_segment"), ("step", "A_segment")):
        if priors and block in call:
            call[f"{key}_variance"] = random_variance(rng, call[block].shape[1])
    return call


def random_variance(rng, n):
    some = np.where(rng.random(n) < 0.4, np.inf, rng.uniform(0.5, 2, n))
    return [0.7, some, 2 * covariance(rng, n, 10), np.diag(some), np.inf][rng.integers(5)]


def prior_rows(variance, n):
    """Those that are observed to be zero, and those that are exactly zero."""
    matrix = as_matrix(variance, n)
    known = np.isfinite(matrix.diagonal())
    values, vectors = np.linalg.eigh(matrix[np.ix_(known, known)])
    rows, free = vectors.T @ np.eye(n)[known], values > 1e-14 * values.max(initial=0)
    return rows[free] / np.sqrt(values[free])[:, None], rows[~free]


class Dense:
    """The whitened rows [A y] of some calls, with the priors, in the order of the solution."""

    def __init__(self, g, calls, global_variance=np.inf):
        self.n, self.labels, self.locals, self.segments = g, [], {}, {}
        self.pieces, self.constraints, self.given = [], [], []
        self.put_prior(global_variance, np.arange(g))
        for call in calls:
            self.add(g, call)
        self.rows, self.exact = self.joined(self.pieces), self.joined(self.constraints)

    def joined(self, pieces):
        whole, start = np.zeros((sum(len(rows) for rows, _ in pieces), self.n + 1)), 0
        for rows, columns in pieces:
            whole[start : start + len(rows), np.asarray(columns, int).ravel()] = rows
            start += len(rows)
        return whole

    def put_prior(self, variance, columns, number=0, step=False):
        variance = variance[number] if np.ndim(variance) == 3 else variance
        both = prior_rows(variance, np.shape(columns)[-1])
        for rows, pieces in zip(both, (self.pieces, self.constraints), strict=True):
            pieces.append((np.c_[-rows, rows] if step else rows, columns))

    def add(self, g, call):
        y = np.asarray(call["y"], float)
        m, shared = len(y), np.zeros((len(y), g))

        def block(key):
            value = call.get(key, np.zeros((m, 0)))
            value = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
            return value[:, None] if value.ndim == 1 else value

        A = block("A_global")
        np.add.at(shared, (np.arange(m)[:, None], call.get("columns", np.arange(A.shape[1]))), A)
        weights, present = np.asarray(call.get("weights", 1.0)), ~np.isnan(y)
        local, own, following = map(block, ("A_local", "A_segment", "A_next"))
        s, group = own.shape[1], np.broadcast_to(np.array(call.get("group"), object), m)
        segment = np.broadcast_to(call.get("segment", 0), m)
        raw = np.c_[shared, local, own, following, y]
        white, exact = np.zeros_like(raw), np.zeros(m, bool)
        if weights.ndim == 3:
            for k, noise in enumerate(np.linalg.inv(weights)):
                seen = present.reshape(len(weights), -1)[k]
                these = k * len(noise) + np.flatnonzero(seen)
                root = np.linalg.cholesky(noise[np.ix_(seen, seen)])
                white[these] = np.linalg.solve(root, raw[these])
        else:
            present &= weights > 0
            exact |= present & (weights == np.inf)
            white = np.sqrt(np.where(exact, 0, weights))[:, None] * raw
        if "A_local" not in call and "A_segment" not in call:
            self.pieces.append((white[present & ~exact], [*range(g), -1]))
            self.constraints.append((raw[exact], [*range(g), -1]))
            return
        knots_before = 0
        for number, label in enumerate(sorted(set(group))):
            here = group == label
            count = call.get("n_segments", segment[here].max() + 1 + ("A_next" in call)) if s else 0
            ours = self.locals[label] = self.n + np.arange(local.shape[1])
            knots = self.n + len(ours) + np.arange(count * s).reshape(count, s)
            self.segments[label], self.n = knots, self.n + len(ours) + count * s
            self.labels.append(label)
            self.put_prior(call.get("local_variance", np.inf), ours, number)
            for k in range(count):
                self.put_prior(call.get("segment_variance", np.inf), knots[k], knots_before + k)
                if k > 0:
                    step = knots_before - number + k - 1
                    self.put_prior(call.get("step_variance", np.inf), knots[k - 1 : k + 1], step, 1)
            knots_before += count
            for k in range(max(count, 1)):
                columns = [*range(g), *ours, *knots[k : k + 1 + ("A_next" in call)].ravel(), -1]
                these, used = here & (segment == k) & present, [*range(len(columns) - 1), -1]
                self.pieces.append((white[these][:, used], columns))
                self.given.append((np.flatnonzero(these), raw[these][:, used], columns))

    def constrained(self):
        """x, P, chi2 and dof, in the null space of the exact rows."""
        C, A, y = self.exact[:, :-1], self.rows[:, :-1], self.rows[:, -1]
        Z = scipy.linalg.null_space(C, 1e-11) if len(C) else np.eye(self.n)
        start = np.linalg.lstsq(C, self.exact[:, -1], 1e-11)[0] if len(C) else np.zeros(self.n)
        solver = Z @ np.linalg.pinv(A @ Z)
        x = start + solver @ (y - A @ start)
        return x, solver @ solver.T, np.sum((y - A @ x) ** 2), len(A) - Z.shape[1]

    def check_constrained(self, fit, condition=3e3):
        x, P, chi2, dof = self.constrained()
        assert fit.dof == dof and not fit.undetermined
        assert_close([*fit.x, 1], [*x, 1], condition=condition)
        assert_close([*fit.std**2, 1], [*P.diagonal(), 1], condition=condition)
        assert_close(1 + fit.covariance(slice(None)), 1 + P, condition=condition)
        assert_close([fit.chi2, 1], [chi2, 1], condition=condition)

    def design(self, count):
        """The rows of the only call that has groups, as they were given."""
        whole = np.zeros((count, self.n + 1))
        for these, rows, columns in self.given:
            whole[np.ix_(these, columns)] = rows
        return whole[:, :-1]

    def check(self, fit, condition=300, dropped=()):
        kept = np.setdiff1d(np.arange(self.n), dropped)
        R = triangle_of(self.rows[:, [*kept, -1]])
        inverse = scipy.linalg.inv(R[:-1, :-1])
        P, whole = inverse @ inverse.T, fit.covariance(np.arange(self.n))
        assert fit.undetermined == sorted(dropped) and fit.groups == tuple(self.labels)
        assert fit.dof == len(self.rows) - len(kept)
        assert_close(fit.x[kept], inverse @ R[:-1, -1], condition=condition)
        assert_close(fit.std[kept] ** 2, P.diagonal(), condition=condition)
        assert_close(whole[np.ix_(kept, kept)], P, condition=condition)
        assert np.array_equal(whole, whole.T, equal_nan=True)
        assert np.isnan(np.c_[fit.x, fit.std, whole][list(dropped)]).all()
        logdet = 2 * np.log(inverse.diagonal()).sum()
        assert_close([fit.chi2, fit.logdet, 1], [R[-1, -1] ** 2, logdet, 1], condition=condition)
        for label in self.labels:
            assert np.array_equal(fit.local_index(label), self.locals[label])
            assert np.array_equal(fit.segment_index(label), self.segments[label])
