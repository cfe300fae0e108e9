"""The factor of a stiff filter, with samples of its rounding errors; see csrc/stiff/.

A pile is a float64 array of rows, columns and SF_TRACKED numbers. Here NumPy only arranges them."""
cimport numpy as cnp
from libc.float cimport DBL_MIN
from libc.math cimport sqrt

from .csrc cimport *
from .native cimport *
from .interrupts cimport *
from .inputs cimport *

import numpy as np
from sqrtfilt import _errors
from sqrtfilt._inputs import arrays

cnp.import_array()


cdef const sf_stiff_kernels *STIFF = DOUBLES.stiff
cdef enum:
    MOST_CANCELLATION = 1024  # an entry far below the rest of its column has its own digits
    SETTLED_RATIO = 131072    # of a column to its pivot, which float32 still gives two digits
    MEAN_LEEWAY = 16          # by which samples overstate the errors of an estimate
    SINGULAR_NOISE = 128      # the usual kernels keep constraints less closely than variances
cdef double HARMLESS_DOUBT = 2.0**-30  # an entry that is taken for such an error is under 1e-7
cdef double LOW_SHARE = 2.0**-26  # of a deviation
cdef double PAIR_EPSILON = 2.0**-100
EXACT_RATIO = sf_exact_ratio(DOUBLES.epsilon)


def stiff_ratio(dtype):
    return sf_stiff_ratio(np.finfo(dtype).eps)


cdef sf_pile pile_of(cnp.ndarray a, infinite=None) noexcept:
    """The entries of a row must be contiguous."""
    return sf_pile(cnp.PyArray_DATA(a), cnp.PyArray_DIM(a, 0), cnp.PyArray_DIM(a, 1),
                   cnp.PyArray_STRIDE(a, 0) // (8 * SF_TRACKED), <sf_bool *>data_of(infinite))


cpdef cnp.ndarray zeros(rows, columns):
    return arrays.zeros((rows, columns, SF_TRACKED), arrays.DOUBLE, "a stiff filter's factor")


cdef errors_of(pile):
    return np.abs(pile[..., 1:1 + SF_SAMPLES]).max(axis=-1)


def tracked(values, double precision, errors=None):
    """The pile of a matrix that came in that precision, and has `errors` besides."""
    values = np.ascontiguousarray(values, np.float64)
    if errors is not None:
        errors = np.ascontiguousarray(errors, np.float64)
    out = zeros(values.shape[0], values.shape[1])
    STIFF.track(pile_of(out), <double *>data_of(values), <double *>data_of(errors), precision)
    return out


cdef scale_rows(a, factors):
    each = np.full(len(a), factors, np.float64)
    STIFF.scale(pile_of(a), <double *>data_of(each))
    return a


cdef int add_product(out, a, b, Py_ssize_t means=0) except -1:
    """The last rows may be `means`, in which rounding errors are not made zero."""
    a, b = np.ascontiguousarray(a), np.ascontiguousarray(b)
    cdef sf_pile to = pile_of(out), left = pile_of(a), right = pile_of(b)
    cdef sf_poller poller = new_poller()
    with nogil:
        status = STIFF.multiply(to, left, right, means, &poller)
    return raise_if_interrupted(status)


cdef found(rows, double precision):
    """The pile of rows that a factorisation has found, with errors like those of `track_root`."""
    sizes = np.abs(rows)
    with np.errstate(all="ignore"):
        errors = np.minimum(MOST_CANCELLATION * sizes, sizes.max(axis=0, initial=0))
    return tracked(rows, precision, DOUBLES.epsilon * errors)


cdef folded(rows, infinite=None, Py_ssize_t means=0, double *slack=NULL):
    """The triangle of a pile, which is spoilt; and if some rows are infinite, which of its are."""
    rows = np.ascontiguousarray(rows)
    top = zeros(rows.shape[1], rows.shape[1])
    flags = None if infinite is None else np.zeros(len(top), bool)
    cdef sf_pile to = pile_of(top, flags), source = pile_of(rows, infinite)
    cdef sf_poller poller = new_poller()
    with nogil:
        status = STIFF.fold(to, source, means, slack, &poller)
    raise_if_interrupted(status)
    return top if infinite is None else (top, flags)


cdef inverse(r):
    out = zeros(len(r), len(r))
    cdef sf_pile to = pile_of(out), source = pile_of(r)
    cdef sf_poller poller = new_poller()
    with nogil:
        status = STIFF.invert(to, source, &poller)
    raise_if_interrupted(status)
    return out


class TrackedFactor:
    """Its `rows` have order n + 1, and never change: each step returns a new factor."""

    def __init__(self, rows, double precision, double slack=0):
        self.rows, self.precision, self.slack, self.n = rows, precision, slack, len(rows) - 1

    def like(self, rows):
        return type(self)(rows, self.precision, self.slack)

    def settled(self):
        """Without its past errors of float32, if they are small beside the pivots and so harmless.
        Real entries would pass for them, and each one that is made zero adds to them."""
        if self.precision == DOUBLES.epsilon:
            return self
        values, pivots = self.triangle()[..., 0], self.triangle()[..., 0].diagonal()
        if not (np.abs(values).max(axis=0) <= SETTLED_RATIO * pivots).all():
            return self
        new = self.like(self.given(self.rows[..., 0]))
        new.triangle()[:] = found(values, 0)
        errors = errors_of(self.triangle()).max(axis=0)  # a residual multiplies them
        new.slack = max(self.slack, (errors / np.where(pivots > 0, pivots, np.inf)).max())
        return new

    def pivot_share(self):
        """The largest ratio of a pivot's error to its value, unless that is underflowing."""
        pivots = self.triangle().diagonal().T
        return (errors_of(pivots) / np.where(pivots[:, 0] > DBL_MIN, pivots[:, 0], np.inf)).max()

    def lost_share(self):
        return self.pivot_share()

    def given(self, values):
        return tracked(values, self.precision)

    def given_rows(self, rows):
        """[H y]. One row in which a rounded dependence fails would undo it, so H gets more room."""
        pile = tracked(rows, 4 * self.precision)
        pile[:, -1:] = self.given(rows[:, -1:])
        return pile

    def observed(self, rows, sigmas, bint downdate, double chi2, double chi2_peak):
        """The new factor, the kernel's status and its tally, for a pile that is spoilt."""
        new, work = self.like(self.rows.copy()), zeros(2, self.n + 1)
        cdef sf_pile top = pile_of(new.rows), source = pile_of(rows)
        cdef sf_stiff_tally tally = sf_stiff_tally(chi2, chi2_peak, 0, 0, 0, self.slack)
        cdef sf_poller poller = new_poller()
        cdef double *deviations = <double *>data_of(sigmas)
        cdef void *scratch = data_of(work)
        cdef double precision = self.precision
        with nogil:
            status = STIFF.observe(top, source, deviations, downdate, precision, &tally, scratch,
                                   &poller)
        raise_if_interrupted(status)
        new.slack = tally.slack
        return new, status, tally

    def gains(self, H, variances):
        """Those of independent observations, each given the ones before it."""
        state = self
        for h, variance in zip(H, variances):
            state = state.shifted(np.zeros(self.n), True)
            new, status, _ = state.observe(np.append(h, [1])[None], [variance], False, 0, 0)
            state = state if status["code"] == SF_CONTRADICTION else new
            yield state.estimate()


class TrackedInformation(TrackedFactor):
    """[R z; 0 e]"""

    def triangle(self):
        return self.rows[:self.n, :self.n]

    def values(self):
        """The triangle by rows, and no estimate."""
        return self.rows[..., 0][np.tri(self.n + 1, dtype=bool).T], None

    def spread(self, double chi2):
        return STIFF.plain_spread(pile_of(self.rows), False, self.rows[self.n, self.n, 0],
                                  self.precision)

    def lost_share(self):
        """That of an estimate, if z has the errors of one that was far larger. Those of a pivot
        matter only when it is read, as later rows may outweigh them."""
        rows = np.abs(self.rows[:self.n, :, 0])
        pivots, z, heaviest = rows.diagonal(), rows[:, self.n], rows[:, :self.n].max(axis=1)
        errors = errors_of(self.rows[:self.n, self.n]) / MEAN_LEEWAY
        with np.errstate(all="ignore"):
            # Each of the ratios is about an entry of x, unless it is that of such a row.
            sizes = (z / heaviest).max(initial=0, where=pivots > 0)
            lost = np.maximum(PAIR_EPSILON * z / (1 + sizes * pivots),
                              errors / (1 + sizes * heaviest) * (sizes > 0))
        return lost.max(initial=0, where=pivots > 0)

    def needs_low_digits(self):
        """Whether the rounding of z would show."""
        return bool((np.abs(self.rows[:self.n, self.n, -1]) > LOW_SHARE).any())

    def sources(self):
        """The same state as a covariance factor. R must have no zero pivot."""
        n = self.n
        root, mean = inverse(self.rows[:n, :n]), zeros(n, 1)
        add_product(mean, root, self.rows[:n, n:], n)
        return TrackedSources(self.rows, self.precision, self.slack).of(
            root[::-1, ::-1].swapaxes(0, 1), mean[::-1, 0])

    def estimate(self):
        x, work = np.empty(self.n), zeros(1, self.n)
        STIFF.estimate(pile_of(self.rows), <double *>data_of(x), data_of(work))
        return x

    def sensitivity(self, m):
        """That of the first m parameters to the others."""
        out = zeros(m, self.n - m)
        add_product(out, inverse(self.rows[:m, :m]), self.rows[:m, m:self.n])
        return 0 - out[..., 0]

    def log_determinant(self):
        """Of the pivots of R that are not zero; and how many are."""
        pivots = self.rows[:self.n, :self.n, 0].diagonal()
        return np.log(pivots[pivots > 0]).sum(), np.count_nonzero(pivots)

    def observe(self, rows, variances, bint downdate, double chi2, double chi2_peak):
        pile = scale_rows(self.given_rows(rows), 1 / np.sqrt(variances))
        return self.observed(pile, None, downdate, chi2, chi2_peak)

    def scaled(self, double factor):
        return self.like(scale_rows(self.rows.copy(), sqrt(factor)))

    def shifted(self, shift, bint replaces):
        """With `shift` added to the estimate, or in its place."""
        n, rows = self.n, self.rows.copy()
        if replaces:
            rows[:n, n] = 0
        add_product(rows[:n, n:], rows[:n, :n], self.given(shift[:, None]), n)
        return self.like(rows)

    def predicted(self, F, sources, deviations, names):
        """Either way can make the errors grow where the other does not."""
        new, n = self.eliminated(F, sources, deviations, names), self.n
        if new.doubt() > HARMLESS_DOUBT and self.triangle()[..., 0].diagonal().all():
            with np.errstate(all="ignore"):
                root = self.sources().predicted(F, sources, deviations, names)
                other = root.information(self.rows[n, n, 0])
                if np.isfinite(other.rows).all() and other.doubt() < 4 * new.doubt():
                    return other
        return new

    def doubt(self):
        """The largest ratio of an error in R to the pivot of its column."""
        r = np.abs(self.triangle())
        pivots = r[..., 0].diagonal()
        return (errors_of(r).max(axis=0) / np.where(pivots > 0, pivots, np.inf)).max()

    def eliminated(self, F, sources, deviations, names):
        """The unknowns are [the sources | the old values of what moves | the new state]. Each state
        that moves is an exact relation among them, and all but the new state are eliminated."""
        n, q = self.n, len(sources)
        moving = np.flatnonzero((F != np.eye(n)).any(axis=1) | sources.any(axis=0))
        p, first = len(moving), q + len(moving)
        old = first + np.arange(n + 1)
        old[moving] = q + np.arange(p)
        relations = np.zeros((first, first + n + 1))
        relations[:q, :q] = np.diag(1 / deviations)
        relations[q:, :q], relations[q:, old[:n]] = sources.T[moving], F[moving]
        relations[q + np.arange(p), first + moving] = -1
        pile = zeros(first + n + 1, first + n + 1)
        pile[:first], pile[first:, old] = self.given(relations), self.rows
        infinite = np.zeros(len(pile), bool)
        infinite[q:first] = True
        top, exact = folded(pile, infinite, 1)
        if exact[first:].any():
            raise _errors.exact_prediction(_errors.parameter(int(exact[first:].argmax()), names))
        return self.like(top[first:, first:].copy())

    def reordered(self, order):
        cdef double slack = self.slack
        rows = folded(self.rows[:, [*order, self.n]], None, 1, &slack)
        return TrackedInformation(rows, self.precision, slack)

    def marginal(self, count):
        """Of all but the first parameters."""
        return self.like(self.rows[count:, count:].copy())

    def fixed(self, values):
        """As `observe` returns, for the first parameters given the last."""
        m, rows = self.n - len(values), self.rows.copy()
        add_product(rows[:, self.n:], rows[:, m:self.n], self.given(-values[:, None]),
                    self.n + 1)
        rows = np.ascontiguousarray(rows[:, [*range(m), self.n]])
        first = self.like(rows[[*range(m), self.n]])
        new, status, tally = first.observed(rows[m:self.n], None, False, 0, 0)
        least = np.abs(new.rows[:m, m, 0]).min(initial=np.inf,
                                               where=new.triangle()[..., 0].diagonal() > 0)
        if sf_spoils_estimate(sqrt(tally["nis"]), self.slack, least, self.precision):
            status["code"] = SF_INACCURATE
        return new, status, tally

    def joined(self, other, own_places, other_places, n):
        """With the rows of both, whose columns go to those places among n parameters. A triangle is
        taken from its last row up. What a light row hid in a heavy one then meets the light pivot,
        and counts in the slack."""
        pile = zeros(self.n + other.n + 2, n + 1)
        pile[:self.n + 1, [*own_places, n]] = self.rows
        pile[self.n + 1:, [*other_places, n]] = other.rows
        own = self.like(folded(pile[:self.n + 1], None, 1))
        own.slack = max(self.slack, other.slack)
        return own.observed(pile[:self.n:-1].copy(), None, False, 0, 0)

    def inserted(self, index, block):
        places = np.arange(self.n + block.n)
        added = slice(index, index + block.n)
        return self.joined(block, np.delete(places, added), places[added], len(places))[0]


class TrackedSources(TrackedFactor):
    """[0 W; 0 x], where WᵀW is P. The parameters are in reverse order, so that W is an upper
    triangle whose rows are the columns of S. The first column is the kernel's scratch."""

    def of(self, sources, mean):
        rows = zeros(len(mean) + 1, len(mean) + 1)
        rows[:len(mean), 1:], rows[len(mean), 1:] = sources, mean
        return self.like(rows)

    def triangle(self):
        return self.rows[:self.n, 1:]

    def values(self):
        """S by columns, and the estimate."""
        n, values = self.n, self.rows[::-1, :0:-1, 0]
        return values[1:][np.tri(n, dtype=bool)], values[0]

    def spread(self, double chi2):
        return STIFF.plain_spread(pile_of(self.rows[:, 1:]), True, sqrt(chi2), self.precision)

    def sources(self):
        return self

    def needs_low_digits(self):
        """Whether the rounding of the estimate would show beside the pivots."""
        pivots, mean = self.triangle()[..., 0].diagonal(), self.rows[self.n, 1:]
        return bool(((np.abs(mean[:, -1]) > LOW_SHARE * pivots) & (pivots > 0)).any())

    def could_show_underflow(self, H, variances):
        """Whether H is so large that a deviation which is zero, but may only have been too small to
        square, would show beside the noise."""
        least = sqrt(np.finfo("f4" if self.precision > DOUBLES.epsilon else "f8").tiny)
        sizes = np.abs(H[:, ~self.rows[:self.n, :0:-1, 0].any(axis=0)]).max(axis=1, initial=0)
        return ((sizes * sqrt(least) > 1) & (1000 * least * sizes > np.sqrt(variances))).any()

    def seen_through(self, H):
        """W Hᵀ, as plain numbers."""
        out = zeros(self.n, len(H))
        add_product(out, self.rows[:self.n, 1:], self.given(H[:, ::-1].T))
        return out[..., 0]

    def estimate(self):
        return self.values()[1]

    def sensitivity(self, m):
        k, out = self.n - m, zeros(self.n - m, m)
        corner = self.rows[:k, 1:k + 1].copy()
        known = np.flatnonzero(corner[..., 0].diagonal() == 0)
        corner[known, known, 0] = 1
        add_product(out, inverse(corner), self.rows[:k, k + 1:])
        return out[::-1, ::-1, 0].T

    def information(self, e):
        """The same state as [R z; 0 e]. W must have no zero pivot."""
        n, rows = self.n, zeros(self.n + 1, self.n + 1)
        rows[:n, :n] = inverse(self.rows[:n, 1:])[::-1, ::-1].swapaxes(0, 1)
        add_product(rows[:n, n:], rows[:n, :n], self.rows[n, :0:-1, None], n)
        rows[n, n, 0] = e
        return TrackedInformation(rows, self.precision, self.slack)

    def observe(self, rows, variances, bint downdate, double chi2, double chi2_peak):
        pile = self.given_rows(rows[:, [*range(self.n - 1, -1, -1), self.n]])
        return self.observed(pile, np.sqrt(variances), downdate, chi2, chi2_peak)

    def scaled(self, double factor):
        rows = self.rows.copy()
        scale_rows(rows[:self.n], 1 / sqrt(factor))
        return self.like(rows)

    def shifted(self, shift, bint replaces):
        n, rows = self.n, self.rows.copy()
        if replaces:
            rows[n] = 0
        add_product(rows[n:, 1:], self.given([[1]]), self.given(shift[None, ::-1]), 1)
        return self.like(rows)

    def predicted(self, F, sources, deviations, names):
        n, q = self.n, len(sources)
        pile = zeros(q + n + 1, n)
        add_product(pile[q:], self.rows[:, 1:], self.given(F[::-1, ::-1].T), 1)
        pile[:q] = found(sources[:, ::-1] * deviations[:, None], self.precision)
        return self.of(folded(pile[:q + n][::-1]), pile[q + n])

    def reordered(self, order):
        rows = self.rows[:, self.n - np.array(order[::-1])]
        return self.of(folded(rows[:self.n]), rows[self.n])

    def marginal(self, count):
        m = self.n - count
        return self.of(self.rows[:m, 1:m + 1], self.rows[self.n, 1:m + 1])

    def fixed(self, values):
        n, count = self.n, len(values)
        rows = np.column_stack([np.eye(n)[n - count:], values])[::-1]
        new, status, tally = self.observe(rows, np.zeros(count), False, 0, 0)
        status["row"] = count - 1 - status["row"]
        return new.of(new.rows[count:n, count + 1:], new.rows[n, count + 1:]), status, tally

    def inserted(self, index, block):
        n = self.n + block.n
        places, added = np.arange(n), slice(self.n - index, n - index)
        rows = zeros(n + 1, n + 1)
        for part, own in ((self, np.delete(places, added)), (block, places[added])):
            rows[np.ix_([*own, n], own + 1)] = part.rows[:, 1:]
        return self.like(rows)


def tracking(dense, x, double precision, double noise, error_scale):
    """Start to track a dense triangle: [R z; 0 e], or with an estimate S. Its errors are `noise`
    times the sizes of the columns of R, or of the rows of S."""
    cdef sf_index n = len(dense) - (x is None)
    values = np.zeros((n + 1, n + 1))
    if x is None:
        values[:] = dense
    else:
        values[:n, 1:], values[n, 1:] = dense[::-1, ::-1].T, x[::-1]
    sizes = np.abs(values)
    columns, entries = sizes[:n].max(axis=0, initial=0), sizes[:n]
    if x is None:
        columns = np.maximum(columns, error_scale)
    with np.errstate(all="ignore"):
        most = MOST_CANCELLATION * entries
    # The dependences in a singular triangle must outlast its errors.
    own = slice(0, n) if x is None else slice(1, n + 1)
    if (columns[own][entries[:, own].diagonal() == 0] > 0).any():
        largest = entries[:, own].max(axis=1)[:, None]
        most[:, own] = np.maximum(most[:, own], largest * (most[:, own] > 0))
        if x is not None:
            columns[own] = np.maximum(columns[own], error_scale[::-1])
            noise *= SINGULAR_NOISE if precision < 2.0**-30 and error_scale.any() else 1
    sizes[:n] = np.minimum(most, columns)
    kind = TrackedInformation if x is None else TrackedSources
    return kind(tracked(values, 0, noise * sizes), precision).settled()
