"""A random run of every call that a Smoother follows, beside the joint law of all the marks."""

import copy
import pickle

import numpy as np
from exact_oracle import Gaussian, exact

import sqrtfilt as sf


class Run:
    """The oracle holds the filter's n parameters, and after them a copy of them for each mark."""

    def __init__(self, draw, form, most):
        self.draw, self.most, self.n = draw, most, draw.random.randint(1, most)
        self.exact = form is not sf.SRIFilter and draw.chance(0.4)
        self.extreme = (np.inf,) if form is sf.SRIFilter else (0,) * self.exact
        self.truth, self.count = draw.integers(self.n), 0
        x, P = self.prior(self.truth)
        self.names, self.oracle, self.marks = self.new_names(self.n), Gaussian(x, P), []
        self.f = form(x, P, self.names, draw.dtype)
        self.smoother = sf.Smoother(self.f)

    def prior(self, truth):
        P, error = self.draw.covariance(len(truth), *self.extreme)
        return truth + error, P

    def new_names(self, count):
        self.count += count
        return [f"p{i}" for i in range(self.count - count, self.count)]

    def padded(self, A):
        return np.hstack([A, np.zeros((len(A), len(self.oracle.x) - self.n))])

    def mapped(self, T):
        after = copy.copy(self.oracle)
        after.transform(np.vstack([self.padded(T), np.eye(len(after.x))[self.n :]]))
        return after

    def fits(self, oracle, n):
        present = copy.copy(oracle)
        present.select(np.arange(n))
        return self.exact or not present.is_singular()

    def is_determined(self):
        return np.isfinite(self.oracle.moments(np.s_[: self.n])[1]).all()

    def may_set_x(self):
        """That depends on the rounding of the old x, which extreme variances make large."""
        ordinary = all(1e-9 < level < 1e9 for level in self.draw.levels)
        return ordinary and self.is_determined() and not self.exact

    def keep(self, which, later):
        self.oracle.select(np.r_[which, later].astype(int))
        self.truth, self.n = self.truth[[min(j, len(self.truth) - 1) for j in which]], len(which)

    def take(self, which):
        self.keep(which, np.arange(self.n, len(self.oracle.x)))
        self.names = [self.names[j] for j in which]

    def append(self, place, names):
        """The oracle's side of an insertion of one parameter, whose prior it returns."""
        size, n, truth = len(self.oracle.x), self.n, self.draw.integers(1)
        x, P = self.prior(truth)
        self.oracle.append(x, P)
        self.truth = np.append(self.truth, truth)
        self.keep(np.insert(np.arange(n), place, size), np.arange(n, size))
        self.names[place:place] = names
        return x, P

    def observations(self):
        H = self.draw.design(self.draw.random.randint(1, 3), self.n)
        R, noise = self.draw.covariance(len(H), *(0,) * self.exact)
        y = self.draw.observed(H @ self.truth + noise, R, self.exact)
        self.oracle.update(self.padded(H), y, R)
        return H, y, R

    def mark(self):
        size = len(self.oracle.x)
        self.smoother.mark()
        self.marks.append((size - self.n, tuple(self.names)))
        self.oracle.select(np.r_[:size, : self.n])

    def update(self):
        self.f.update(*self.observations())

    def predict(self):
        draw, n = self.draw, self.n
        which = draw.random.sample(range(n), draw.random.randint(1, n)) * draw.chance(0.4)
        rows, p = which or list(range(n)), len(which) or n
        G = draw.integers(p, draw.random.randint(1, 3)) if draw.chance(0.3) else None
        own, offset = draw.transition(p), draw.integers(p) * draw.chance(0.3)
        mapping = np.eye(len(self.oracle.x))[:, rows] @ (np.eye(p) if G is None else G)
        F, (Q, noise) = np.eye(n), draw.covariance(mapping.shape[1], 0)
        F[np.ix_(rows, rows)] = own
        after = self.mapped(F)
        after.predict(np.eye(len(after.x)), Q, mapping)
        if not self.fits(after, n):
            return
        after.x[rows] += exact(offset)
        given = {"offset": offset}
        if draw.chance(0.2) and self.may_set_x():
            given = {"x": self.f.x[rows] + draw.integers(p).astype(draw.dtype)}
            offset = offset + (exact(given["x"]) - after.x[rows]).astype(float)
            after.x[rows] = exact(given["x"])
        diagonal = np.count_nonzero(own) == np.count_nonzero(own.diagonal()) and draw.chance(0.5)
        self.f.predict(own.diagonal() if diagonal else own, Q, G=G, which=which or None, **given)
        self.oracle, self.truth = after, F @ self.truth + mapping[:n] @ noise
        self.truth[rows] += np.round(offset)

    def restart(self):
        j, n = self.draw.random.randrange(self.n), self.n
        x, P = self.append(n, ["new"])
        self.f.predict(0, P, offset=x, which=j)
        self.names[n] = self.names[j]
        self.take([n if i == j else i for i in range(n)])

    def transform(self):
        T = self.draw.design(self.draw.random.randint(1, self.most), self.n)
        if self.draw.chance(0.5):
            T = np.vstack([T[:1], np.eye(self.n)[self.draw.chance(0.7) :]])
        if self.fits(after := self.mapped(T), len(T)):
            self.names = self.new_names(len(T))
            self.f.transform(T, self.names)
            self.oracle, self.truth, self.n = after, T @ self.truth, len(T)

    def forget(self):
        self.f.forget(0.25)
        self.oracle.P[: self.n, : self.n] *= 4
        self.oracle.chi2 /= 4

    def set_estimate(self):
        if self.may_set_x():
            self.f.x = self.truth = self.draw.integers(self.n)
            self.oracle.x[: self.n] = exact(self.truth)

    def rename(self):
        self.f.names = self.names = self.new_names(self.n)

    def permute(self):
        self.f.permute(order := self.draw.random.sample(range(self.n), self.n))
        self.take(order)

    def some(self):
        return self.draw.random.sample(range(self.n), self.draw.random.randrange(self.n))

    def marginalize(self):
        self.f.marginalize(which := self.some())
        self.take(np.delete(np.arange(self.n), which))

    def fix(self):
        which = self.some()
        self.f.fix(which, self.truth[which])
        self.oracle.update(self.padded(np.eye(self.n)[which]), self.truth[which], [0] * len(which))
        self.take(np.delete(np.arange(self.n), which))

    def insert(self):
        place, names = self.draw.random.randint(0, self.n), self.new_names(1)
        self.f.insert(place, *self.append(place, names), names)

    def merge(self):
        if isinstance(self.f, sf.SRIFilter):
            other = sf.SRIFilter.empty(self.n, self.names, self.f.dtype)
            names = self.new_names(1)
            other.insert(self.n, *self.append(self.n, names), names)
            other.update(*self.observations())
            self.f.merge(other)

    def store(self):
        self.f, self.smoother = pickle.loads(pickle.dumps((self.f, self.smoother)))

    def check(self):
        tables = [self.smoother.to_frame(field) for field in ("x", "std")]
        for label, g in self.smoother.backward():
            start, names = self.marks[label]
            moments = self.oracle.moments(self.n + start + np.arange(len(names)))
            assert (g.names, type(g), g.dtype) == (names, type(self.f), self.f.dtype)
            rows = (table.loc[label, list(names)].to_numpy() for table in tables)
            self.draw.same_moments(moments, f"the table at mark {label}:", *rows)
            self.draw.same_number(g.chi2, float(self.oracle.chi2), "chi2", self.oracle)
            if np.isfinite(moments[1]).all():
                self.draw.same_moments(moments, f"at mark {label},", g.x, g.std, g.P)
            else:
                assert g.undetermined, f"at mark {label}, all is determined"


STEPS = 6 * ["update"] + 5 * ["predict"] + 4 * ["mark"]
STEPS += ["restart", "transform", "forget", "set_estimate", "rename", "permute", "marginalize"]
STEPS += ["fix", "insert", "merge", "store"]


def smoothed(draw, form, most=4, steps=9):
    run = Run(draw, form, most)
    run.mark()
    for _ in range(draw.random.randint(1, steps)):
        getattr(run, draw.random.choice(STEPS))()
    run.check()
