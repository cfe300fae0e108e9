"""Small random problems for every class, each run beside the oracle.

The matrices and the data are small whole numbers, so that every dependence among rows is exact, and
the answer is well determined however unequal the variances are. Each function takes a Draw, and
raises AssertionError if a result is wrong, or whatever the call raised or warned of."""

import contextlib
import copy
import itertools
import math
import pickle
import random

import numpy as np
from exact_oracle import Gaussian
from smoothed_run import smoothed

import sqrtfilt as sf

LOUD = (sf.AccuracyWarning, np.linalg.LinAlgError)


class Draw:
    """The parts of one problem, from a `random.Random`."""

    def __init__(self, random, dtype):
        self.random, self.dtype, self.rows = random, dtype, []
        self.tolerance, decades = (1e-6, 60) if dtype is np.float64 else (2e-2, 14)
        Gaussian.epsilon = float(np.finfo(dtype).eps)
        self.floor = 1000 * np.finfo(dtype).eps  # a smaller deviation may act as zero
        self.levels = [10 ** random.uniform(-decades, decades) for _ in range(random.randint(1, 4))]
        self.coupled = False  # whether the noises of unlike observations may be correlated
        self.blunders = self.chance(0.1)  # whether observations may defy their variances
        self.generic = False  # whether rows have fractions, and noise is as large as it says
        self.sparse = False  # whether F is a shift with one full row
        self.graded = False  # whether rows tie neighbours, ever more loosely along the chain
        self.most = 4  # parameters
        self.expected, self.rivals = [], []  # each value so far; those lists under a wobble

    def chance(self, probability):
        return self.random.random() > 1 - probability

    def integers(self, *shape, most=2):
        count = math.prod(shape)
        values = [0 if self.chance(0.2) else self.random.randint(-most, most) for _ in range(count)]
        return np.array(values, float).reshape(shape)

    def variances(self, count, *extremes):
        choices = [1.0, *self.levels, *extremes]
        return np.array([self.random.choice(choices) for _ in range(count)], self.dtype).astype(
            float
        )

    def covariance(self, count, *extremes):
        """A diagonal or a matrix, and a plausible draw from it."""
        variances = self.variances(count, *extremes)
        draw = self.integers(count) * (variances > 0.01)
        if not self.chance(0.2) or np.isinf(variances).any():
            return variances, draw
        root = np.tril(self.integers(count, count), -1) + np.eye(count)
        root *= variances[:, None] == variances  # only like variances are correlated
        if 0 in extremes and self.chance(0.5):
            root[:, self.random.randrange(count)] = 0
        scales = np.where(variances > 0, 2.0 ** (np.frexp(variances)[1] // 2), 0)
        return np.outer(scales, scales) * (root @ root.T), root @ draw

    def noise(self, count, *extremes):
        """As `covariance`, for observations."""
        if self.graded:
            links = [np.flatnonzero(row).max(initial=0) for row in self.rows[-count:]]
            variances = np.take(self.levels, links, mode="clip").astype(self.dtype).astype(float)
            return variances, self.integers(count) * (variances > 0.01)
        if self.generic:
            variances = self.variances(count, *extremes)
            return variances, self.integers(count) * np.round(np.sqrt(variances))
        if not self.coupled:
            return self.covariance(count, *extremes)
        variances = self.variances(count)
        root = np.tril(self.integers(count, count, most=1), -1) + np.eye(count)
        scales = 2.0 ** (np.frexp(variances)[1] // 2)
        return np.outer(scales, scales) * (root @ root.T), self.integers(count) * (variances > 0.01)

    def design(self, m, n):
        """Rows, of which many repeat or combine earlier ones."""
        for _ in range(m):
            earlier = [row for row in self.rows if len(row) == n]
            row = self.integers(n, most=32) / 16 if self.generic else self.integers(n)
            if self.graded:
                link = len(self.rows) % n if self.chance(0.7) else self.random.randrange(n)
                row = np.eye(n)[link] + self.random.choice([-1, 1, 2]) * np.eye(n, k=-1)[link]
            elif earlier and self.chance(0.4):
                row = self.random.choice(earlier) + self.integers(most=1) * self.random.choice(
                    earlier
                )
            self.rows.append(row)
        return np.array(self.rows[-m:])

    def transition(self, n):
        if self.sparse:
            F = np.eye(n, k=self.random.choice([-1, 0, 1]))
            F[self.random.randrange(n)] = self.integers(n, most=1)
            return F
        kind = self.random.choice(["diagonal", "triangular", "dense"])
        F = np.eye(n) if self.chance(0.3) else np.diag(self.integers(n))
        return (
            F
            if kind == "diagonal"
            else np.eye(n) + np.triu(self.integers(n, n, most=1), 1)
            if kind == "triangular"
            else self.integers(n, n, most=1)
        )

    def observed(self, values, R, exact):
        """With gaps. A blunder could contradict what is known, if anything is `exact`."""
        blunders = self.integers(len(values)) * (self.blunders and not exact)
        return np.where([self.chance(0.1) for _ in values], np.nan, values + blunders)

    def same(self, actual, expected, size, subject):
        actual, expected = np.asarray(actual, float), np.asarray(expected, float)
        self.expected.append(expected)
        if Gaussian.wobble:
            return
        finite = np.isfinite(expected)
        with np.errstate(all="ignore"):
            close = abs(actual - expected) <= max(self.tolerance, self.leeway(size)) * size
        alike = (actual == expected) | (np.isnan(actual) & np.isnan(expected))
        if (finite & ~np.isfinite(actual)).any():
            raise sf.RankDeficientError(f"{subject} is shown as undetermined")
        assert np.where(finite, close, alike).all(), f"{subject} is {actual}, not {expected}"

    def leeway(self, size):
        """Half the digits that the input determines, of the last value; see `verdict`."""
        here, moved = len(self.expected) - 1, 0
        for rival in self.rivals:
            if here < len(rival) and rival[here].shape == self.expected[here].shape:
                shares = abs(rival[here] - self.expected[here]) / size
                moved = shares.max(initial=moved, where=np.isfinite(shares))
        return max(moved**0.5, 8 * moved)

    def same_number(self, actual, expected, subject, oracle):
        """Rounding a y of ten billion deviations changes chi2 by a hundred thousandth."""
        size = abs(expected) + max(1, (1e-4 + oracle.play) / self.tolerance)
        self.same(actual, expected, size, subject)

    def sizes(self, deviations):
        """Of what is known exactly, rounding may leave a trace of a deviation of a million."""
        return np.where(deviations == 0, 0.01, deviations + self.floor / self.tolerance)

    def same_moments(self, moments, subject, x, std=None, P=None):
        mean, deviations, covariance = moments
        size = self.sizes(deviations)
        self.same(x, mean, 1 + np.nanmax(abs(mean), initial=0) + deviations, f"{subject} x")
        if std is not None:
            self.same(std, deviations, size, f"{subject} std")
        if P is not None:
            known = np.ix_(*2 * [np.isfinite(deviations)])
            self.same(P[known], covariance[known], np.outer(size, size)[known], f"{subject} P")


class Stepped:
    """A filter, the oracle and the true state, which take the same steps."""

    def __init__(self, draw, form):
        self.draw, n = draw, draw.random.randint(1, draw.most)
        self.exact = form is not sf.SRIFilter and draw.chance(0.4)
        self.zero = (0,) * self.exact
        self.truth, self.removable = draw.integers(n), []
        x, P = self.prior(self.truth, form)
        self.f, self.oracle = form(x, P, dtype=draw.dtype), Gaussian(x, P)

    def prior(self, truth, form):
        P, error = self.draw.covariance(
            len(truth), *[np.inf] if form is sf.SRIFilter else self.zero
        )
        return truth + error, P

    def observations(self):
        H = self.draw.design(self.draw.random.randint(1, 3), self.f.n)
        R, noise = self.draw.noise(len(H), *self.zero)
        return H, self.draw.observed(H @ self.truth + noise, R, self.exact), R

    def is_determined(self):
        return np.isfinite(self.oracle.moments()[1]).all()

    def update(self):
        seen, determined = self.observations(), self.is_determined()
        loglike, expected = self.f.update(*seen), self.oracle.update(*seen)[0]
        # The density of dependent observations depends on which of them is left out.
        if determined and not (self.exact and seen[2].ndim == 2):
            self.draw.same_number(loglike, expected, "loglike", self.oracle)
        if not self.exact and np.all(
            abs(np.log10(np.diag(seen[2]) if seen[2].ndim > 1 else seen[2])) < 1
        ):
            self.removable.append(seen)

    def innovation(self):
        if not self.is_determined():
            return
        (H, y, R), after = self.observations(), copy.deepcopy(self.oracle)
        news, seen = self.f.innovation(H, y, R), copy.deepcopy(self.oracle)
        after.update(H, y, R)
        self.draw.same_number(news.nis, float(after.chi2 - self.oracle.chi2), "nis", after)
        seen.predict(H, R, np.eye(len(H)))
        self.draw.same_moments(
            seen.moments(),
            "innovation",
            np.where(np.isnan(y), seen.moments()[0], y - news.residual),
            P=news.covariance,
        )
        moved = self.f.x + news.gain @ np.nan_to_num(news.residual)
        if abs(self.f.x).max() < 1e8:  # or else that sum has cancelled
            self.draw.same_moments(after.moments(), "gain", moved)

    def downdate(self):
        if self.removable:
            after, seen = copy.deepcopy(self.oracle), self.removable.pop()
            after.update(*seen, sign=-1)
            if (
                after.moments()[1] <= 100 * self.oracle.moments()[1]
            ).all() and self.is_determined():
                self.f.downdate(*seen)
                self.oracle = after
            else:
                self.removable.clear()

    def predict(self):
        draw, n = self.draw, self.f.n
        G = draw.integers(n, draw.random.randint(1, 3)) if draw.chance(0.3) else None
        mapping = np.eye(n) if G is None else G
        F, (Q, noise) = draw.transition(n), draw.covariance(mapping.shape[1], 0)
        after = copy.deepcopy(self.oracle)
        after.predict(F, Q, mapping)
        if not self.exact and after.is_singular():
            return
        self.f.predict(F, Q, G=G)
        self.oracle, self.truth = after, F @ self.truth + mapping @ noise
        self.removable.clear()

    def restart(self):
        j, value = self.draw.random.randrange(self.f.n), self.draw.integers(1)
        x, P = self.prior(value, type(self.f))
        self.f.predict(0, P, offset=x, which=j)
        self.oracle.append(x, P)
        self.truth, order = np.append(self.truth, value), np.arange(self.f.n)
        order[j] = self.f.n
        self.keep(order)

    def transform(self):
        T, after = (
            self.draw.design(self.draw.random.randint(1, 4), self.f.n),
            copy.copy(self.oracle),
        )
        after.transform(T)
        if self.exact or not after.is_singular():
            self.f.transform(T)
            self.oracle, self.truth, self.removable = after, T @ self.truth, []

    def forget(self):
        self.f.forget(0.25)
        self.oracle.P, self.oracle.chi2 = 4 * self.oracle.P, self.oracle.chi2 / 4
        self.removable.clear()

    def keep(self, which):
        self.oracle.select(which)
        self.truth, self.removable = self.truth[which], []

    def permute(self):
        order = self.draw.random.sample(range(self.f.n), self.f.n)
        self.f.permute(order)
        self.keep(order)

    def marginalize(self):
        if (n := self.f.n) > 1:
            self.f.marginalize(j := self.draw.random.randrange(n))
            self.keep(np.delete(np.arange(n), j))

    def fix(self):
        if (n := self.f.n) > 1:
            j = self.draw.random.randrange(n)
            self.f.fix(j, self.truth[j])
            self.oracle.update(np.eye(n)[[j]], self.truth[[j]], [0])
            self.keep(np.delete(np.arange(n), j))

    def consider(self):
        if (n := self.f.n) > 1 and self.is_determined():
            j = self.draw.random.randrange(n)
            held, rest = self.f.consider(j, 1, self.truth[j]), np.delete(np.arange(n), j)
            after, P = copy.deepcopy(self.oracle), self.oracle.P
            after.update(np.eye(n)[[j]], self.truth[[j]], [0])
            self.draw.same_moments(after.moments(rest), "considered", held.x, P=held.P)
            if P[j, j] > self.draw.floor**2:
                slopes = (P[rest, j] / P[j, j]).astype(float)
                size = 1 + self.oracle.moments(rest)[1] / math.sqrt(P[j, j])
                self.draw.same(held.sensitivity[:, 0], slopes, size, "the sensitivity")

    def insert(self):
        n, truth = self.f.n, self.draw.integers(1)
        j, (x, P) = self.draw.random.randint(0, n), self.prior(truth, type(self.f))
        self.f.insert(j, x, P)
        self.oracle.append(x, P)
        self.truth = np.append(self.truth, truth)
        self.keep(np.insert(np.arange(n), j, n))

    def merge(self):
        if isinstance(self.f, sf.SRIFilter):
            other, seen = sf.SRIFilter.empty(self.f.n, dtype=self.f.dtype), self.observations()
            other.update(*seen)
            self.f.merge(other)
            self.oracle.update(*seen)

    def convert(self):
        if self.is_determined():
            forms = ["to_src", "to_ud"] + ["to_sri"] * (not self.exact)
            self.f = getattr(self.f, self.draw.random.choice(forms))()

    def store(self):
        self.f = pickle.loads(pickle.dumps(self.f))

    def check(self, step):
        self.draw.same_number(
            self.f.chi2, float(self.oracle.chi2), f"after {step}, chi2", self.oracle
        )
        if self.is_determined():
            self.draw.same_moments(
                self.oracle.moments(), f"after {step},", self.f.x, self.f.std, self.f.P
            )
        else:
            assert self.f.undetermined, f"after {step}, all is determined"


STEPS = 6 * ["update"] + 3 * ["predict"]
STEPS += ["innovation", "downdate", "forget", "permute", "marginalize", "fix", "consider"]
STEPS += ["insert", "merge", "convert", "store", "restart", "transform"]


def stepped(draw, form):
    run = Stepped(draw, form)
    for _ in range(draw.random.randint(1, 8)):
        getattr(run, step := draw.random.choice(STEPS))()
        run.check(step)


def bank(draw):
    """Three members, each with its own arguments."""
    n, zero = draw.random.randint(1, 4), (0,) * draw.chance(0.4)

    def covariances(count, *extremes):
        pairs = [draw.covariance(count, *extremes) for _ in range(3)]
        whole = [np.diag(C) if C.ndim == 1 else C for C, _ in pairs]
        return np.array(whole), np.array([error for _, error in pairs])

    truth, (P, error) = draw.integers(3, n), covariances(n, *zero)
    bank = sf.FilterBank(truth + error, P, draw.dtype)
    oracles = [Gaussian(*prior) for prior in zip(truth + error, P, strict=True)]
    for _ in range(draw.random.randint(1, 6)):
        if draw.chance(0.4):
            G = draw.integers(3, n, draw.random.randint(1, 3))
            F, (Q, noise) = np.array([draw.transition(n) for _ in G]), covariances(G.shape[2], 0)
            bank.predict(F, Q, G=G)
            truth = (F @ truth[..., None] + G @ noise[..., None])[..., 0]
            for oracle, *step in zip(oracles, F, Q, G, strict=True):
                oracle.predict(*step)
            continue
        H = draw.design(draw.random.randint(1, 3), n)
        R, noise = covariances(len(H), *zero)
        y = np.array([draw.observed(row, None, bool(zero)) for row in truth @ H.T + noise])
        nis, loglike = bank.nis(H, y[:1], R), bank.update(H, y, R)
        for i, oracle in enumerate(oracles):
            gated, before = copy.copy(oracle), oracle.chi2
            expected = oracle.update(H, y[i], R[i])[0]
            if not zero:
                gated.update(H, y[0], R[i])
                draw.same_number(nis[i, 0], float(gated.chi2 - before), "nis", gated)
                draw.same_number(loglike[i], expected, "loglike", oracle)
    for i, oracle in enumerate(oracles):
        draw.same_moments(oracle.moments(), f"member {i}:", bank.x[i], bank.std[i], bank.P[i])


class Member:
    """One series of a batch's result."""

    def __init__(self, result):
        self.result = result

    def __getattr__(self, name):
        return getattr(self.result, name)[1]


def check_standardized(draw, state, seen, filtered, t):
    """The square of each is what its observation adds to chi2."""
    (H, y, R), before = seen, state.chi2
    for j, z in enumerate(filtered.standardized_innovation[t]):
        after = copy.copy(state)
        after.update(H, np.where(np.arange(len(y)) <= j, y, np.nan), R)
        share, before = float(after.chi2 - before), after.chi2
        draw.same_number(np.nan_to_num(float(z)) ** 2, share, f"standardized {t}", after)


def structured(draw):
    """A sparse F or a tall H, with variances that mostly leave the steps regular."""
    draw.sparse, decades = True, draw.random.uniform(0, 8 if draw.dtype is np.float64 else 3)
    draw.levels = [10 ** draw.random.uniform(-decades, decades) for _ in range(3)]
    statespace(draw, largest=(2, 8, 5) if draw.chance(0.4) else (6, 2, 7))


def statespace(draw, batch=False, largest=(3, 3, 6)):
    """In a `batch`, the series is longer, and has a neighbour with an ordinary R and no data."""
    n, m, count = (draw.random.randint(1, most) for most in ((2, 2, 10) if batch else largest))
    zero, varying = (0,) * draw.chance(0.4), draw.chance(0.3)
    truth, (P0, error) = draw.integers(n), draw.covariance(n, *zero, np.inf)
    G = draw.integers(n, draw.random.randint(1, 3)) if draw.chance(0.3) else np.eye(n)
    x0, steps, y = truth + error, [], []
    for t in range(count):
        fresh = varying or t == 0
        if fresh:
            F, H = draw.transition(n), draw.design(m, n)
            (Q, moved), (R, noise) = draw.covariance(G.shape[1], 0), draw.noise(m, *zero)
        truth = F @ truth + G @ moved * draw.integers(most=1) if t else truth
        y.append(draw.observed(H @ truth + noise * draw.integers(most=1), R, bool(zero)))
        steps.append([F, H, *(np.diag(C) if C.ndim == 1 else C for C in (Q, R))])
    F, H, Q, R = (np.array(part) for part in zip(*steps, strict=True))
    given = (F[1:], H, Q[1:], R) if varying and count > 1 else (F[0], H[0], Q[0], R[0])
    data = np.array([np.full_like(y, np.nan), y]) if batch else y
    if batch:
        given = (*given[:3], np.array([np.broadcast_to(np.eye(m), R.shape), R]))
    model = sf.StateSpace(*given, x0, P0, G=G, dtype=draw.dtype)
    loglike, filtered, smoothed = model.loglike(data), model.filter(data), model.smooth(data)
    if batch:
        loglike, filtered, smoothed = loglike[1], Member(filtered), Member(smoothed)

    joint, total = Gaussian(x0, P0), 0  # of the states so far, with the latest first
    for t in range(count):
        size = len(joint.x)
        if t > 0:
            joint.select(np.r_[:n, :size])
            moves = np.eye(size + n)
            moves[:n, :n] = F[t]
            joint.predict(moves, Q[t], np.eye(size + n, n) @ G)
        joint_H = H[t] @ np.eye(n, len(joint.x))
        draw.same_moments(
            joint.moments(np.s_[:n]),
            f"predicted {t}",
            filtered.x_predicted[t],
            P=filtered.P_predicted[t],
        )
        seen = copy.copy(joint)
        seen.select(np.arange(n))
        seen.predict(H[t], R[t], np.eye(m))
        expected = np.where(np.isnan(y[t]), seen.moments()[0], y[t] - filtered.innovation[t])
        draw.same_moments(
            seen.moments(), f"innovation {t}", expected, P=filtered.innovation_covariance[t]
        )
        if not (zero or batch):
            check_standardized(draw, joint, (joint_H, y[t], R[t]), filtered, t)
        total += (loglike_step := joint.update(joint_H, y[t], R[t])[0])
        draw.same_number(filtered.loglike_steps[t], loglike_step, f"loglike {t}", joint)
        draw.same_moments(
            joint.moments(np.s_[:n]), f"filtered {t}", filtered.x[t], filtered.std[t], filtered.P[t]
        )
    draw.same_number(
        [loglike, filtered.loglike, smoothed.loglike], np.full(3, total), "loglike", joint
    )
    x, std, P = joint.moments()
    for t in range(count):
        here = slice((count - 1 - t) * n, (count - t) * n)
        draw.same_moments(
            (x[here], std[here], P[here, here]),
            f"smoothed {t}",
            smoothed.x[t],
            smoothed.std[t],
            smoothed.P[t],
        )
        if t > 0:
            before, size = slice(here.stop, here.stop + n), draw.sizes(std)
            draw.same(
                smoothed.lag_one[t - 1],
                P[here, before],
                np.outer(size[here], size[before]),
                f"lag_one {t}",
            )


def weighted_rows(draw, count, n):
    A, variances = draw.design(count, n), draw.variances(count)
    y = A @ draw.integers(n) + draw.integers(count) * (variances > 0.01)
    return A, draw.observed(y, variances, False), 1 / variances


def least_squares(A, y, weights):
    fit = Gaussian(np.zeros(A.shape[1]), np.full(A.shape[1], np.inf))
    for row, value, weight in zip(A, y, weights, strict=True):
        fit.update([row], [value], [1 / weight])
    return fit


def cholesky(draw):
    n = draw.random.randint(1, 4)
    A, _, weights = weighted_rows(draw, draw.random.randint(1, 8), n)
    A, weights = np.r_[np.eye(n), A], np.r_[1 / draw.variances(n), weights]
    factor = sf.Cholesky(np.diag(weights[:n]), dtype=draw.dtype)
    for rows in np.array_split(np.arange(n, len(A)), draw.random.randint(1, 4)):
        factor.update(A[rows], weights[rows])
        if draw.chance(0.3):
            factor.permute(order := draw.random.sample(range(n), n))
            A = A[:, order]
    _, std, P = least_squares(A, 0 * weights, weights).moments()
    size = std + draw.floor / draw.tolerance
    draw.same(factor.inverse(), P, np.outer(size, size), "the inverse")


def stack(draw):
    """Three factors, which may be singular or stiff. Their entries are judged by their columns."""
    n, count = draw.random.randint(1, 4), draw.random.randint(1, 3)
    R = np.triu(draw.integers(3, n, n)) * np.sqrt(draw.variances(3 * n)).reshape(3, n, 1)
    rows = draw.integers(3, count, n) * np.sqrt(draw.variances(3 * count)).reshape(3, count, 1)
    R, rows = R.astype(draw.dtype), rows.astype(draw.dtype)
    new = sf.cholupdate(R, rows)
    for old, added, factor in zip(R.astype(float), rows.astype(float), new, strict=True):
        A, factor = old.T @ old + added.T @ added, factor.astype(float)
        draw.same(factor.T @ factor, A, np.sqrt(np.outer(A.diagonal(), A.diagonal())), "A")
    both = np.concatenate([new, rows], axis=1).astype(float)
    expected = np.einsum("bki,bkj->bij", R, R, dtype=float)
    if (np.einsum("bii->bi", expected) > (both**2).sum(axis=1) / 1000).all() and (
        np.abs(R.diagonal(0, 1, 2)) > np.abs(both).max(axis=1) / 30
    ).all():
        back = sf.cholupdate(new, rows, downdate=True).astype(float)
        sizes = np.sqrt(np.einsum("bii,bjj->bij", expected, expected))
        draw.same(back.swapaxes(1, 2) @ back, expected, sizes, "A after the downdate")


def panel(draw):
    """Several responses in two groups, under a ridge prior."""
    n, count, window = (
        draw.random.randint(1, 3),
        draw.random.randint(2, 12),
        draw.random.randint(1, 4),
    )
    A, y, weights = weighted_rows(draw, count, n)
    Y = np.c_[y, -y, draw.observed(y, None, True), y]
    groups, prior = np.array([draw.chance(0.5) for _ in y]), draw.variances(n, np.inf)
    Y *= draw.blunders or (prior > 0.01).all()  # or else the data would defy the prior
    given = {"weights": weights, "window": window, "groups": groups, "prior_variance": prior}
    r = sf.recursive_lstsq(A, Y, **given, expanding=True, std=True, dtype=draw.dtype)
    for t, k in itertools.product(range(count), (1, 2)):
        rows, fit = np.flatnonzero(groups[: t + 1] == groups[t])[-window:], Gaussian([0] * n, prior)
        fit.update(A[rows], Y[rows, k], 1 / weights[rows])
        if np.isinf(fit.moments()[1]).any():
            assert r.rank[t, k] < n, f"row {t} has full rank"
            continue
        draw.same_moments(fit.moments(), f"row {t}", r.x[t, :, k], r.std[t, :, k])
        draw.same_number(r.chi2[t, k], float(fit.chi2), f"chi2 {t}", fit)


def recursive(draw):
    n, count, window = (draw.random.randint(1, most) for most in (3, 10, 10))
    A, y, weights = weighted_rows(draw, count, n)
    forgetting, scaled = draw.random.choice([1, 0.5]), draw.chance(0.3)
    if scaled:  # the user has weighted the rows
        roots = 2.0 ** (np.frexp(weights)[1] // 2)
        weights = roots**2
    given = (A * roots[:, None], y * roots, None) if scaled else (A, y, weights)
    r = sf.recursive_lstsq(
        *given[:2],
        weights=given[2],
        window=window,
        expanding=True,
        forgetting=forgetting,
        std=True,
        dtype=draw.dtype,
    )
    for t in range(count):
        rows = np.arange(max(t + 1 - window, 0), t + 1)
        fit = least_squares(A[rows], y[rows], weights[rows] * forgetting ** (t - rows))
        if np.isinf(fit.moments()[1]).any():
            assert r.rank[t] < n, f"row {t} has full rank"
            continue
        draw.same_moments(fit.moments(), f"row {t}", r.x[t], r.std[t])
        draw.same_number(r.chi2[t], float(fit.chi2), f"chi2 {t}", fit)


def multigroup(draw, method, exact=False):
    """If `exact`, with variances of zero, and perhaps an exact constraint."""
    g, groups, s = draw.random.randint(1, 2), draw.random.randint(1, 2), draw.random.randint(0, 1)
    count, each = draw.random.randint(3, 10), 1 + 2 * s
    truth, blocks = draw.integers(g + groups * each), draw.design(count, g + each)
    group = np.sort(
        np.r_[:groups, [draw.random.randrange(groups) for _ in range(count - groups)]]
    ).astype(int)
    A = np.zeros((count, len(truth)))
    A[:, :g] = blocks[:, :g]
    A[np.arange(count)[:, None], g + each * group[:, None] + np.arange(each)] = blocks[:, g:]
    prior = dict(zip(("global", "local", "segment"), draw.variances(3, np.inf), strict=True))
    if exact:
        prior = {name: 0.0 if draw.chance(0.3) else value for name, value in prior.items()}
    P = np.array(g * [prior["global"]] + groups * [prior["local"], *2 * s * [prior["segment"]]])
    truth, variances = truth * (draw.blunders | (P > 0.01)) * (P > 0), draw.variances(count)
    y = draw.observed(A @ truth + draw.integers(count) * (variances > 0.01), variances, False)
    rows = {
        "A_global": blocks[:, :g],
        "A_local": blocks[:, g],
        "group": group,
        "weights": 1 / variances,
    }
    if s:
        rows |= {"A_segment": blocks[:, -2], "A_next": blocks[:, -1], "segment": 0 * group}
    priors = {f"{name}_variance": prior[name] for name in ("local", "segment")[: 1 + s]}
    problem = sf.Multigroup(g, global_variance=prior["global"], method=method)
    for chosen in [group == k for k in range(groups)] if draw.chance(0.5) else [group >= 0]:
        problem.add(y[chosen], **{key: value[chosen] for key, value in rows.items()}, **priors)
    oracle = Gaussian(0 * truth, P)
    oracle.update(A, y, variances)
    if constrained := exact and prior["global"] > 0 and draw.chance(0.6):
        row = np.r_[1, draw.integers(g - 1), np.zeros(len(truth) - g)][None]
        problem.add(row @ truth, A_global=row[:, :g], weights=np.inf)
        oracle.update(row, row @ truth, np.zeros(1))
    fit = problem.solve("drop")
    if not constrained and draw.chance(0.5) and np.isfinite(oracle.moments()[1]).all():
        fit = sf.multigroup_lstsq(
            y, **rows, **priors, global_variance=prior["global"], method=method
        )
    if np.isinf(oracle.moments()[1]).any():
        assert fit.undetermined, "all is determined"
        return
    draw.same_moments(oracle.moments(), "the fit's", fit.x, fit.std, fit.covariance(slice(None)))
    draw.same_number(fit.chi2, float(oracle.chi2), "chi2", oracle)


def thin_groups(draw):
    """Each row touches one of several global parameters."""
    g, groups, count = (
        draw.random.randint(3, 4),
        draw.random.randint(2, 3),
        draw.random.randint(5, 9),
    )
    truth, blocks = draw.integers(g + groups), draw.design(count, 2)
    columns = np.array([[draw.random.randrange(g)] for _ in range(count)])
    A, group = np.zeros((count, len(truth))), np.arange(count) % groups
    np.put_along_axis(A, np.c_[columns, g + group], blocks, 1)
    shared, local = draw.variances(2, np.inf)
    P, variances = np.array(g * [shared] + groups * [local]), draw.variances(count)
    truth = truth * (draw.blunders | (P > 0.01))
    y = draw.observed(A @ truth + draw.integers(count) * (variances > 0.01), variances, False)
    oracle = Gaussian(0 * truth, P)
    oracle.update(A, y, variances)
    determined = np.isfinite(oracle.moments()[1]).all()
    fit = sf.multigroup_lstsq(
        y,
        n_global=g,
        A_global=blocks[:, 0],
        columns=columns,
        A_local=blocks[:, 1],
        group=group,
        weights=1 / variances,
        global_variance=shared,
        local_variance=local,
        method=draw.random.choice(["cholesky", "qr"]),
        on_singular="raise" if determined and draw.chance(0.5) else "drop",
    )
    if not determined:
        assert fit.undetermined, "all is determined"
        return
    draw.same_moments(oracle.moments(), "the fit's", fit.x, fit.std, fit.covariance(slice(None)))
    draw.same_number(fit.chi2, float(oracle.chi2), "chi2", oracle)


def coupled(draw):
    draw.coupled = True
    PROBLEMS[draw.random.choice(["sri", "src", "ud", "statespace"])](draw)


def generic(draw):
    draw.generic, decades = True, draw.random.uniform(0, 30 if draw.dtype is np.float64 else 12)
    draw.levels = [10 ** draw.random.uniform(-decades, decades) for _ in range(6)]
    PROBLEMS[draw.random.choice(["sri", "src", "ud", "statespace"])](draw)


def graded(draw):
    """No row is stiff beside the next, but the first is beside the last."""
    decades = draw.random.uniform(2, 13 if draw.dtype is np.float64 else 5)
    draw.graded, draw.most = True, 6
    draw.levels = [10 ** (decades * (k - 2.5)) for k in range(6)][:: draw.random.choice([1, -1])]
    run = Stepped(draw, draw.random.choice([sf.SRIFilter, sf.SRIFilter, sf.SRCFilter, sf.UDFilter]))
    for step in 3 * ["update"] + draw.random.choices(STEPS, k=5):
        getattr(run, step)()
        run.check(step)


PROBLEMS = {
    "cholesky": cholesky,
    "sri": lambda draw: stepped(draw, sf.SRIFilter),
    "src": lambda draw: stepped(draw, sf.SRCFilter),
    "ud": lambda draw: stepped(draw, sf.UDFilter),
    "bank": bank,
    "smoothed_sri": lambda draw: smoothed(draw, sf.SRIFilter),
    "smoothed_src": lambda draw: smoothed(draw, sf.SRCFilter),
    "smoothed_ud": lambda draw: smoothed(draw, sf.UDFilter),
    "statespace": statespace,
    "coupled": coupled,
    "generic": generic,
    "graded": graded,
    "batch": lambda draw: statespace(draw, batch=True),
    "structured": structured,
    "stack": stack,
    "panel": panel,
    "recursive": recursive,
    "multigroup": lambda draw: multigroup(draw, "cholesky"),
    "multigroup_qr": lambda draw: multigroup(draw, "qr"),
    "multigroup_thin": thin_groups,
    "multigroup_exact": lambda draw: multigroup(draw, draw.random.choice(["cholesky", "qr"]), True),
}


def verdict(kind, seed, dtype):
    """Returns "right" or "loud", or raises. A result that misses the tolerance is judged again, by
    how far the oracle moves when the last digits of the input change. It is "ill-conditioned" if it
    has half the digits that stay."""

    def run(rivals=()):
        draw = Draw(random.Random(seed), dtype)
        draw.rivals = rivals
        with contextlib.suppress(*[AssertionError, ValueError, *LOUD] * bool(Gaussian.wobble)):
            PROBLEMS[kind](draw)
        return draw.expected

    try:
        with contextlib.suppress(AssertionError):
            run()
            return "right"
        rivals = []
        for Gaussian.wobble in range(1, 5):
            rivals.append(run())
        Gaussian.wobble = 0
        run(rivals)
        return "ill-conditioned"
    except LOUD:
        return "loud"
    finally:
        Gaussian.wobble = 0
