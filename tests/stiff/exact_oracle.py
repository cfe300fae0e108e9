"""A Gaussian in arithmetic of 900 digits, with the textbook formulas on its covariance."""

import math
import random

import gmpy2
import numpy as np

gmpy2.get_context().precision = 3000
DIFFUSE = gmpy2.mpfr(10) ** 200  # stands for an infinite variance
UNKNOWN, KNOWN = gmpy2.mpfr(10) ** 150, gmpy2.mpfr(10) ** -300


def exact(values):
    array = np.asarray(values, float)
    numbers = [DIFFUSE if v == math.inf else gmpy2.mpfr(v) for v in array.flat]
    return np.array(numbers, object).reshape(array.shape)


def rounded(values, spared=0, mixed=False):
    """With Gaussian.wobble, numbers that differ from these in the last place. Equal ones in a
    column stay equal, unless the rows are `mixed`, as correlated noise mixes them."""
    numbers = exact(values)
    for place, v in np.ndenumerate(numbers) if Gaussian.wobble else ():
        share = random.Random(f"{Gaussian.wobble} {place[not mixed :]} {abs(v)}").uniform(-1, 1)
        numbers[place] = v + v * share * Gaussian.epsilon * (v != spared)
    return numbers


def matrix(covariance):
    covariance = np.asarray(covariance, float)
    return exact(covariance if covariance.ndim == 2 else np.diag(covariance))


def play(residual, variance, terms):
    """A residual within 64 units in the last place may count as zero. One of zero must be found to
    be, unless its deviation is as large as the rounding of y."""
    unit, size = Gaussian.epsilon * terms, abs(residual)
    error = max(min(size, 64 * unit), 2 * unit * (unit**2 < 4 * variance))
    return float(error * (2 * size + error) / abs(variance))


class Gaussian:
    epsilon = 0.0  # of the results that it is to judge
    wobble = 0  # a seed

    def __init__(self, x, P):
        self.x, self.P, self.chi2 = exact(x), matrix(P), gmpy2.mpfr(0)
        self.play = 0.0  # how much of chi2 the last digits of y leave undetermined

    def append(self, x, P):
        n, block = len(self.x), matrix(P)
        self.x = np.concatenate([self.x, exact(x)])
        self.P = np.block(
            [[self.P, exact(np.zeros((n, len(x))))], [exact(np.zeros((len(x), n))), block]]
        )

    def select(self, which):
        self.x, self.P = self.x[which], self.P[np.ix_(which, which)]

    def transform(self, T):
        T = rounded(T, 1)
        self.x, self.P = T @ self.x, T @ self.P @ T.T

    def predict(self, F, Q, G):
        self.transform(F)
        self.P = self.P + rounded(G, 1) @ matrix(Q) @ rounded(G, 1).T

    def update(self, H, y, R, sign=1):
        """Returns the log-likelihood, in which a diffuse observation counts as in KFAS; and
        whether there was one. With a `sign` of -1 it is a downdate."""
        n, m, loglike, diffuse = len(self.x), len(y), 0, False
        self.append(np.zeros(m), R)  # the noise, as more states
        scales = rounded(np.ones((1, m)))[0]
        self.P[n:, n:] *= sign * np.outer(scales, scales)
        H = rounded(H, mixed=np.count_nonzero(R) > m)
        for h, value in zip(np.c_[H, exact(np.eye(m))], rounded(y), strict=True):
            if math.isnan(value):
                continue
            gain = self.P @ h
            variance, residual = h @ gain, value - h @ self.x
            if abs(variance) < KNOWN:
                assert Gaussian.wobble or abs(residual) < 1e-100, "an exact observation must agree"
                continue
            self.play += play(residual, variance, abs(value) + abs(h) @ abs(self.x))
            self.x = self.x + gain * (residual / variance)
            self.P = self.P - np.outer(gain, gain / variance)
            self.chi2 += residual**2 / variance
            if variance > UNKNOWN:
                loglike, diffuse = loglike - gmpy2.log(variance / DIFFUSE) / 2, True
            elif sign > 0:
                loglike -= (gmpy2.log(2 * math.pi * variance) + residual**2 / variance) / 2
        self.select(np.arange(n))
        return float(loglike), diffuse

    def moments(self, which=slice(None)):
        """x, std and P, with NaN, inf and NaN for what is undetermined."""
        variances = self.P.diagonal()[which]
        unknown = np.array([v > UNKNOWN for v in variances], bool)
        std = np.array([float(gmpy2.sqrt(v)) if v > KNOWN else 0.0 for v in variances])
        P = self.P[which][:, which].astype(float)
        P[unknown] = P[:, unknown] = np.nan
        return (
            np.where(unknown, np.nan, self.x[which].astype(float)),
            np.where(unknown, np.inf, std),
            P,
        )

    def is_singular(self):
        P = self.P.copy()
        for j in range(len(P)):
            if P[j, j] < KNOWN:
                return True
            P = P - np.outer(P[j], P[j] / P[j, j])
        return False
