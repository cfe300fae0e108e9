"""Runs of downdates are right or loud, by an oracle in rational arithmetic."""

import contextlib
import random
import warnings

import numpy as np
import pytest
from gmpy2 import mpq
from hypothesis import given, settings
from hypothesis import strategies as st

import sqrtfilt as sf

CONVERSIONS = ["to_sri", "to_src", "to_ud"]


def exact_fit(rows, weights):
    """P, x and chi2 of the rows [H y]; or None if they do not determine x."""
    rows = np.array([[mpq(v) for v in row] for row in rows.tolist()])
    a, n = (rows.T * np.array(weights)) @ rows, rows.shape[1] - 1
    for k in range(n):  # Goodnight's sweep
        if (d := a[k, k]) == 0:
            return None
        row, column = a[k] / d, a[:, k].copy()
        a -= np.outer(column, row)
        a[k], a[:, k], a[k, k] = row, -column / d, 1 / d
    return a[:n, :n].astype(float), a[:n, n].astype(float), float(a[n, n])


def relative_error(f, P, x, chi2):
    """The worst of its results. Parameters are measured in their standard deviations."""
    std = np.sqrt(P.diagonal())
    if isinstance(f, sf.Cholesky):
        return np.abs((f.solve(np.eye(len(P))) - P) / np.outer(std, std)).max()
    size = max(np.abs(x / std).max(), np.sqrt(chi2), 1)
    errors = [np.abs(f.std / std - 1).max(), np.abs((f.x - x) / std).max() / size]
    if chi2 > 1 or abs(f.chi2 - chi2) > 0.01:  # below that, it may pass for an exact fit
        errors.append(abs(f.chi2 - chi2) / max(chi2, 1e-9))
    return max(errors)


class Run:
    """A factor or a filter, beside the rows that it holds and their exact weights."""

    def __init__(self, kind, dtype, draw):
        self.kind, self.dtype, self.draw, self.n = kind, dtype, draw, draw.randint(1, 5)
        self.rows, self.weights = np.zeros((0, self.n + 1)), []
        digits = draw.choice([1, 2, 3, 12] if dtype == np.float32 else [3, 5, 8, 12])
        self.most, self.y_size = int(digits * np.log2(10)), draw.choice([0, 1, 1, 1])
        self.x = np.array([draw.randint(-9, 9) for _ in range(self.n)]) * draw.choice([0, 1])
        self.f = self.empty()
        self.add(self.n + draw.choice([0, 0, 1, 3, 8]) - draw.choice([0, 0, 0, 1]), 0)
        self.lasting = len(self.rows)

    def empty(self):
        if self.kind is sf.Cholesky:
            return sf.Cholesky.zeros(self.n, self.dtype)
        if self.kind is sf.SRIFilter:
            return sf.SRIFilter.empty(self.n, dtype=self.dtype)
        weight = 4.0 ** -self.draw.randint(0, 4)
        self.rows, self.weights = np.eye(self.n, self.n + 1), [mpq(weight)] * self.n
        return self.kind(np.zeros(self.n), 1 / weight, dtype=self.dtype)

    def apply(self, f, method, rows, weights):
        weights = np.array(weights, float)
        for part in [slice(None)] if self.draw.random() < 0.4 else range(len(rows)):
            if isinstance(f, sf.Cholesky):
                getattr(f, method)(rows[part, :-1], weights[part])
            else:
                getattr(f, method)(rows[part, :-1], rows[part, -1], 1 / weights[part])

    def add(self, count, most):
        draw, n = self.draw, self.n
        rows = np.array([draw.randint(-9, 9) for _ in range(count * (n + 1))], float)
        rows = rows.reshape(count, n + 1)
        for row in rows:
            size = 2.0 ** draw.randint(0, most)
            row[n] *= draw.choice([1, 1, size, 2.0 ** draw.randint(0, most)])
            row[:n] *= (
                [2.0 ** draw.randint(0, most) for _ in range(n)] if draw.random() < 0.2 else size
            )
            row[:] = np.append(row[:n], self.y_size * (row[n] + row[:n] @ self.x)).astype(
                self.dtype
            )
        if count > 1 and most and draw.random() < 0.2:
            rows[1:] = rows[0] * np.array([draw.choice([-1, 1, 0.5]) for _ in rows[1:]])[:, None]
        if isinstance(self.f, sf.SRIFilter) and draw.random() < 0.2:
            other = sf.SRIFilter.empty(n, dtype=self.dtype)
            self.apply(other, "update", rows, [1] * count)
            other.merge(self.f)
            self.f = other
        else:
            self.apply(self.f, "update", rows, [1] * count)
        self.rows, self.weights = np.vstack([self.rows, rows]), self.weights + [mpq(1)] * count

    def remove(self, count):
        chosen = list(range(self.lasting, len(self.rows)))
        self.draw.shuffle(chosen)
        if self.draw.random() < 0.7:  # from the largest down, no one step loses much
            chosen.sort(key=lambda i: -np.abs(self.rows[i, :-1]).max())
        chosen = chosen[:count]
        self.apply(self.f, "downdate", self.rows[chosen], [self.weights[i] for i in chosen])
        self.rows = np.delete(self.rows, chosen, 0)
        self.weights = [w for i, w in enumerate(self.weights) if i not in chosen]

    def disturb(self):
        choice = self.draw.randint(0, 9)
        if choice == 0:
            self.add(1, self.draw.choice([0, self.most]))
        elif choice == 1:
            order = self.draw.sample(range(self.n), self.n)
            self.f.permute(order)
            self.rows, self.x = self.rows[:, [*order, self.n]], self.x[order]
        elif choice == 2 and self.kind is not sf.Cholesky:
            factor = self.draw.choice([0.25, 0.5, 0.75])
            self.f.forget(factor)
            self.weights = [w * mpq(factor) for w in self.weights]
        elif choice == 3 and self.kind is not sf.Cholesky:
            with contextlib.suppress(sf.RankDeficientError):
                self.f = getattr(self.f, self.draw.choice(CONVERSIONS))()

    def errors(self):
        """That of the run, and that which rounding the remaining rows could cause."""
        if not len(self.rows) or (fit := exact_fit(self.rows, self.weights)) is None:
            return 0, 0
        P, x, chi2 = fit
        norms = np.sqrt(np.array(self.weights, float) @ self.rows**2)
        condition = np.linalg.norm(norms[:-1] * np.sqrt(P.diagonal()))
        if self.kind is not sf.Cholesky:
            condition = max(condition, np.linalg.norm(norms * [*x, 1]) / np.sqrt(max(chi2, 1)))
        if self.kind is not sf.Cholesky:  # a filter's x has been as large as the light rows made it
            condition = max(condition, np.abs(self.rows).max())
        return relative_error(self.f, P, x, chi2), condition * np.finfo(self.dtype).eps


def worst_silent_error(kind, dtype, draw):
    """As a share of half the digits that the rows determine; and whether the run ended loudly."""
    worst = 0
    with warnings.catch_warnings():
        warnings.simplefilter("error", sf.AccuracyWarning)
        try:
            run = Run(kind, dtype, draw)
            run.add(draw.randint(1, 8), run.most)
            while len(run.rows) > run.lasting:
                run.disturb()
                run.remove(draw.choice([1, 1, 2, 4]))
                error, inherent = run.errors()
                if error and inherent < 0.01:
                    worst = max(worst, error / np.sqrt(inherent))
        except (sf.AccuracyWarning, np.linalg.LinAlgError):
            return worst, True
    return worst, False


@pytest.mark.parametrize("kind", [sf.Cholesky, sf.SRIFilter, sf.SRCFilter, sf.UDFilter])
@pytest.mark.parametrize("precision", [np.float64, np.float32])
@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 2**32))
def test_graded_rows_leave_rightly_or_loudly(kind, precision, seed):
    assert worst_silent_error(kind, precision, random.Random(seed))[0] < 1


@pytest.mark.parametrize("conversion", CONVERSIONS)
def test_three_downdates_that_together_lose_everything(conversion, dtype):
    stay = np.array([[-6, 6, -5], [-3, 4, -6], [8, -5, -7]])
    leave = np.array([[-400, -800, 800], [50, 90, -60], [5, 7, 2]])
    if dtype == np.float64:
        leave = leave * [[10_000], [100], [1]]
    f = sf.SRIFilter.empty(3, dtype=dtype)
    f.update(np.r_[stay, leave], np.zeros(6))
    with contextlib.suppress(sf.AccuracyWarning, sf.NotPositiveDefiniteError):
        for row in leave:
            f.downdate(row, 0)
            f = getattr(f, conversion)()
        assert f.std[0] == pytest.approx(4.739, abs=2e-3)


@pytest.mark.parametrize(("n", "window"), [(3, 10), (3, 500), (10, 50)])
def test_an_ordinary_window_slides_quietly(form, dtype, rng, n, window):
    H, y = rng.normal(size=(4000, n)).astype(dtype), rng.normal(size=4000).astype(dtype)
    f, fresh = form(np.zeros(n), 100, dtype=dtype), form(np.zeros(n), 100)
    f.update(H[:window], y[:window])
    for i in range(window, len(H)):
        f.update(H[i], y[i])
        f.downdate(H[i - window], y[i - window])
    fresh.update(H[-window:], y[-window:])
    np.testing.assert_allclose(f.std, fresh.std, rtol=np.finfo(dtype).eps ** 0.5 / 3)
