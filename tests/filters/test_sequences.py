"""Random sequences of every operation on a filter, beside a dense model."""

import copy
import itertools
import pickle

import numpy as np
import pytest
from oracle import KINDS, Kalman, as_matrix, assert_close, covariance, noise

import sqrtfilt as sf

CONDITION = 3000


class Walk:
    """A filter and its model. Each method from `update` on is a step that both can take."""

    def __init__(self, form, rng, dtype, named):
        self.rng, self.named, self.counter = rng, named, itertools.count()
        x, P, self.names = self.prior(rng.integers(1, 12))
        self.f, self.model = form(x, P, self.given(self.names), dtype), Kalman(x, P)
        self.nobs, self.removable = 0, []  # each a dict by name, y, and a variance

    def prior(self, k):
        P = noise(self.rng, self.rng.choice(KINDS), k)
        return self.rng.normal(size=k), P, [f"p{next(self.counter)}" for _ in range(k)]

    def given(self, names):
        return names if self.named else None

    def refer(self, indices):
        return [self.names[i] if self.named and self.rng.random() < 0.5 else i for i in indices]

    def some(self):
        n = len(self.names)
        return self.rng.permutation(n)[: self.rng.integers(min(1, n - 1), max(n // 2, 1) + (n > 1))]

    def observations(self):
        m = self.rng.integers(1, 5)
        H = self.rng.normal(size=(m, len(self.names))) * (self.rng.random(len(self.names)) < 0.6)
        y = H @ self.model.x + self.rng.normal(size=m)
        return H, np.where(self.rng.random(m) < 0.1, np.nan, y), self.rng.choice(KINDS)

    def close(self, actual, expected):
        assert_close(np.append(actual, [1]), np.append(expected, [1]), self.f.dtype, CONDITION)

    def check(self):
        self.model.check(self.f, CONDITION)
        self.close(self.f.logdet, np.linalg.slogdet(self.model.P)[1])
        assert (self.f.nobs, self.f.names) == (self.nobs, self.given(tuple(self.names)))

    def update(self):
        H, y, kind = self.observations()
        R = noise(self.rng, kind, len(y))
        self.close(self.f.update(H, y, R), self.model.update(H, y, R))
        self.nobs += np.isfinite(y).sum()
        for h, value, variance in zip(H, y, as_matrix(R, len(y)).diagonal(), strict=True):
            if kind != "matrix" and np.isfinite(value):
                self.removable.append((dict(zip(self.names, h, strict=True)), value, variance))

    def downdate(self):
        if self.removable:
            row, y, variance = self.removable.pop(self.rng.integers(len(self.removable)))
            h = np.array([row.get(name, 0) for name in self.names])
            self.f.downdate(h, y, variance)
            self.model.update(h, y, -variance)
            self.nobs -= 1

    def innovation(self):
        (H, y, _), model = self.observations(), copy.copy(self.model)
        model.update(H, y)
        self.close(self.f.innovation(H, y).nis, model.chi2 - self.model.chi2)

    def predict(self):
        n = len(self.names)
        F, Q = self.rng.normal(size=(n, n)) / n**0.5, covariance(self.rng, n, 10)
        if self.rng.random() < 0.5:
            moving = self.rng.random(n) < 0.4
            F, Q = np.where(moving, 0.8, 1), moving * 0.3
        self.f.predict(F, Q)
        self.model.predict(F, Q)
        self.removable = []

    def forget(self):
        self.f.forget(0.8)
        self.model.P, self.model.chi2 = self.model.P / 0.8, self.model.chi2 * 0.8
        self.removable = [(row, y, variance / 0.8) for row, y, variance in self.removable]

    def set_estimate(self):
        self.f.x = self.model.x = self.rng.normal(size=len(self.names))
        self.removable = []

    def permute(self):
        order = self.rng.permutation(len(self.names))
        self.f.permute(self.refer(order))
        self.model.take(order)
        self.names = [self.names[i] for i in order]

    def insert(self):
        index = self.rng.integers(len(self.names) + 1)
        x, P, names = self.prior(self.rng.integers(1, 9))
        self.f.insert(index, x, P, self.given(names))
        self.model.insert(index, x, P)
        self.names[index:index] = names

    def marginalize(self):
        which = self.some()
        self.f.marginalize(self.refer(which))
        self.model.marginalize(which)
        gone = [self.names[i] for i in which]
        self.removable = [r for r in self.removable if not any(r[0].get(name) for name in gone)]
        self.names = [name for name in self.names if name not in gone]

    def fix(self):
        which = self.some()
        values = self.model.x[which] + 0.3 * self.rng.normal(size=len(which))
        c = self.f.consider(self.refer(which), 0.5, values)
        self.f.fix(self.refer(which), values)
        sensitivity = self.model.fix(which, values)
        self.close(c.x, self.model.x)
        self.close(c.sensitivity, sensitivity)
        self.close(c.P_consider, self.model.P + 0.5 * sensitivity @ sensitivity.T)
        gone = [self.names[i] for i in which]
        self.removable = [
            (row, y - values @ [row.get(name, 0) for name in gone], variance)
            for row, y, variance in self.removable
        ]
        self.names = [name for name in self.names if name not in gone]

    def merge(self):
        n = len(self.names)
        shared = self.some() if self.named else np.arange(n)
        x, _, new = self.prior(2 * self.named + len(shared))
        names = [*new[len(shared) :], *(self.names[i] for i in shared)]
        f = self.f.to_sri()
        f.merge(sf.SRIFilter(x, 2.0, self.given(names), f.dtype))
        self.f = getattr(f, f"to_{self.f._form}")()
        self.model.update(np.eye(n)[shared], x[len(x) - len(shared) :], 2.0)
        self.model.insert(n, x[: len(x) - len(shared)], 2.0)
        self.names += new[len(shared) :]

    def store(self):
        self.f = pickle.loads(pickle.dumps(self.f.copy()))


STEPS = [*vars(Walk)][[*vars(Walk)].index("update") : [*vars(Walk)].index("store") + 1]


@pytest.mark.parametrize("seed", range(6))
def test_a_filter_follows_its_model(form, dtype, seed):
    rng = np.random.default_rng(seed)
    walk = Walk(form, rng, dtype, named=seed % 2 == 0)
    for step in rng.permutation(4 * [*STEPS, "update", "downdate"]):
        getattr(walk, step)()
        walk.check()
