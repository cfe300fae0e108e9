"""Links between states, and the step back through one, for any state: stiff, singular or diffuse.

The parameters are in reverse order, as in csrc/smooth/."""
from .csrc cimport *
from .stiff cimport *

import numpy as np
from sqrtfilt._core import stiff

cdef double GAIN_ERROR = 2.0**-50  # relative, in a link that the usual kernels found
cdef double LEAST_LOSS = 2.0**-40


cdef product(a, b):
    out = zeros(a.shape[0], b.shape[1])
    add_product(out, a, b)
    return out


cdef exact(gain):
    """An error in a gain cancels between the shift and the estimate, so neither should count it."""
    gain = gain.copy()
    gain[..., 1:1 + SF_SAMPLES] = 0
    return gain


cdef with_unit_pivots(triangle):
    """A copy in which each row with a zero pivot is one of the identity; and which those are."""
    rows = triangle.copy()
    blank = rows[..., 0].diagonal() == 0
    rows[blank] = 0
    rows[blank, blank, 0] = 1
    return rows, blank


cdef norms(rows):
    return np.hypot.reduce(rows[..., 0], axis=0, initial=0)


cdef checked_fold(rows, diffuse):
    """As `folded`; and the largest share of a column's norm that it has lost. Beneath a pivot that
    is only rounding error, a whole source can pass for an error too."""
    before = norms(rows)
    top, flags = folded(rows, diffuse.copy())
    if diffuse.any():
        return top, flags, 0
    return top, flags, (np.abs(norms(top) - before) / np.where(before > 0, before, 1)).max()


cdef joined(shift, gain, noise, diffuse, error_scale):
    """The numbers of a link, with the diffuse sources first; and the count of those, and of all."""
    used = np.flatnonzero(noise[..., 0].any(axis=1))
    used = used[np.argsort(~diffuse[used], kind="stable")]
    parts = [part.reshape(-1, shift.shape[1]) for part in (shift, gain, noise[used])]
    parts.append(stiff.tracked(error_scale[None], 0)[0])
    return np.concatenate(parts), np.count_nonzero(diffuse[used]), len(used)


class Sources:
    """A tracked triangle W of sources, of which those that are `diffuse` have infinite variance,
    with the estimate in a last row."""

    def __init__(self, rows, diffuse, double precision, double loss=0):
        self.loss = loss  # that of checked_fold
        self.rows, self.diffuse, self.precision, self.n = rows, diffuse, precision, len(diffuse)

    @classmethod
    def of(cls, factor):
        """The state of a TrackedFactor. An undetermined parameter has the estimate 0."""
        n, diffuse = factor.n, np.zeros(factor.n, bool)
        if isinstance(factor, stiff.TrackedInformation):
            rows, blank = with_unit_pivots(factor.rows)
            factor, diffuse = factor.like(rows).sources(), blank[n - 1::-1].copy()
        return cls(factor.rows[:, 1:], diffuse, factor.precision)

    def given(self, values):
        return stiff.tracked(values, self.precision)

    def factor(self):
        """The TrackedSources, in which the diffuse sources count as finite."""
        empty = stiff.TrackedSources(self.rows, self.precision)
        return empty.of(self.rows[:self.n], self.rows[self.n])

    def information(self, blanks, double e):
        """The TrackedInformation, where `blanks` stand in for the pivots that are zero."""
        factor, n = self.factor(), self.n
        exact = np.flatnonzero(self.rows[:n, :, 0].diagonal() == 0)
        factor.rows[exact] = factor.rows[:n, 1 + exact[self.deviations()[exact] == 0]] = 0
        factor.rows[exact, exact + 1, 0] = blanks[exact]
        factor = factor.information(e)
        factor.rows[:n][self.diffuse[::-1]] = 0
        return factor

    def deviations(self):
        """Those that the finite sources give."""
        return norms(self.rows[:self.n][~self.diffuse])

    def errors(self):
        """For each parameter, the largest error in its finite sources; or in its estimate, if that
        is the larger share."""
        deviations, mean = self.deviations(), np.abs(self.rows[self.n])
        own = errors_of(self.rows[:self.n][~self.diffuse]).max(axis=0, initial=0)
        share = errors_of(mean) / np.where(deviations > 0, deviations + mean[:, 0], 1)
        return np.maximum(own * (deviations > 0), np.maximum(share, self.loss) * deviations)

    def undetermined(self):
        return self.rows[:self.n][self.diffuse, :, 0].any(axis=0)

    def is_plain(self, double chi2):
        if self.diffuse.any() or self.factor().needs_low_digits():
            return False
        pivots = sf_smooth_ratio(self.precision) * self.rows[..., 0].diagonal()
        return (self.deviations() <= pivots).all() or self.factor().spread(chi2) < np.inf

    def link(self, places, targets, F, noise, offset, double least):
        """As find_link. The sources of the new parameters and the moving old ones are folded
        together, with the new first."""
        n, after, moved, kept = self.n, len(offset), places < 0, places >= 0
        joint = zeros(n + 1 + len(noise), after + np.count_nonzero(moved))
        joint[:n + 1, places[kept]], joint[:n + 1, after:] = self.rows[:, kept], self.rows[:, moved]
        joint[:n + 1, targets] = product(self.rows, self.given(F.T))
        joint[n + 1:, targets] = found(noise, self.precision)
        joint[:n, places[kept & (norms(self.rows[:n]) < least)]] = 0
        mean = joint[n:n + 1].copy()
        add_product(mean[:, :after], self.given([[1]]), self.given(offset[None]))
        joint[n] = 0
        top, diffuse, loss = checked_fold(joint, np.pad(self.diffuse, (0, 1 + len(noise))))
        across = product(inverse(with_unit_pivots(top[:after, :after])[0]), top[:after, after:])
        add_product(mean[:, after:], -mean[:, :after], exact(across))
        shift = self.given(-offset[places][None])[0]
        shift[moved] = mean[0, after:]
        return joined(shift, across.swapaxes(0, 1), top[after:, after:], diffuse[after:],
                      self.deviations()[moved] * (loss / self.precision) * (loss > LEAST_LOSS))

    def fading(self, double factor):
        """The link of `forget`. With a factor of 1, it loses only what is undetermined."""
        n, rows = self.n, self.rows.copy()
        scale_rows(rows, np.append(np.where(self.diffuse, 1, np.sqrt(1 - factor)), 1 - factor))
        return joined(rows[n], self.given(factor * np.eye(n)), rows[:n], self.diffuse,
                      np.zeros(n))

    def before(self, places, numbers, sources, diffuse):
        """As step_back, for the numbers of a link, which may be plain."""
        n, m, moved, kept = self.n, len(places), places < 0, places >= 0
        p = np.count_nonzero(moved)
        if numbers.ndim == 1:
            numbers = stiff.tracked(numbers[None], self.precision,
                                    GAIN_ERROR * np.abs(numbers[None]))[0]
        shift, gain, noise, _ = np.split(numbers, [m, m + p * n, len(numbers) - p])
        rows, depth = zeros(n + 1 + sources, m), numbers.shape[1]
        rows[:n + 1, kept] = self.rows[:, places[kept]]
        gain = gain.reshape(p, n, depth).swapaxes(0, 1)
        rows[:n, moved] = product(self.rows[:n], gain)
        rows[n:n + 1, moved] = product(self.rows[n:], exact(gain))
        rows[n + 1:, moved] = noise.reshape(sources, p, depth)
        mean = rows[n:n + 1].copy()
        add_product(mean, self.given([[1]]), shift[None])
        rows[n] = 0
        flags = np.concatenate([self.diffuse, [False], np.arange(sources) < diffuse])
        top, flags, loss = checked_fold(rows, flags)
        return Sources(np.concatenate([top, mean]), flags, self.precision, loss)
