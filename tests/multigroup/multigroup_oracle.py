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
    matrix = as_matrix(variance, n)
    known = np.isfinite(matrix.diagonal())
    root = scipy.linalg.cholesky(matrix[np.ix_(known, known)], lower=True)
    return np.linalg.solve(root, np.eye(n)[known])


class Dense:
    """The whitened rows [A y] of some calls, with the priors, in the order of the solution."""

    def __init__(self, g, calls, global_variance=np.inf):
        self.n, self.pieces, self.labels, self.locals, self.segments = g, [], [], {}, {}
        self.put(prior_rows(global_variance, g), np.arange(g))
        for call in calls:
            self.add(g, call)
        self.rows = np.zeros((sum(len(rows) for rows, _ in self.pieces), self.n + 1))
        start = 0
        for rows, columns in self.pieces:
            self.rows[start : start + len(rows), columns] = rows
            start += len(rows)

    def put(self, rows, columns):
        self.pieces.append((rows, np.asarray(columns, int).ravel()))

    def add(self, g, call):
        y = np.asarray(call["y"], float)
        m, shared = len(y), np.zeros((len(y), g))

        def block(key):
            value = call.get(key, np.zeros((m, 0)))
            value = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
            return value[:, None] if value.ndim == 1 else value

        A = block("A_global")
        np.add.at(shared, (np.arange(m)[:, None], call.get("columns", np.arange(A.shape[1]))), A)
        scale = np.sqrt(call.get("weights", 1.0)) * ~np.isnan(y)
        local, own, following = map(block, ("A_local", "A_segment", "A_next"))
        s, group = own.shape[1], np.broadcast_to(np.array(call.get("group"), object), m)
        segment = np.broadcast_to(call.get("segment", 0), m)
        if "A_local" not in call and "A_segment" not in call:
            self.put((scale[:, None] * np.c_[shared, y])[scale > 0], [*range(g), -1])
            return
        for label in sorted(set(group)):
            here = group == label
            count = call.get("n_segments", segment[here].max() + 1 + ("A_next" in call)) if s else 0
            ours = self.locals[label] = self.n + np.arange(local.shape[1])
            knots = self.n + len(ours) + np.arange(count * s).reshape(count, s)
            self.segments[label], self.n = knots, self.n + len(ours) + count * s
            self.labels.append(label)
            self.put(prior_rows(call.get("local_variance", np.inf), len(ours)), ours)
            steps = prior_rows(call.get("step_variance", np.inf), s)
            for k in range(count):
                self.put(prior_rows(call.get("segment_variance", np.inf), s), knots[k])
                if k > 0:
                    self.put(np.c_[-steps, steps], knots[k - 1 : k + 1])
            for k in range(max(count, 1)):
                reach = knots[k : k + 1 + ("A_next" in call)].ravel()
                rows = np.c_[shared, local, np.c_[own, following][:, : len(reach)], y]
                rows = (scale[:, None] * rows)[here & (segment == k) & (scale > 0)]
                self.put(rows, [*range(g), *ours, *reach, -1])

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
