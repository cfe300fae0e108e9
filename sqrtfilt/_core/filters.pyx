"""What the forms of a filter share: reading a step, and choosing the plain or the stiff way."""
cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, fabs, isnan, log, sqrt
from libc.string cimport memcpy, memset

from .csrc cimport *
from .native cimport *
from .interrupts cimport *
from .inputs cimport *
from .triangle cimport *
from .update cimport *
from .factors cimport *
from .filter_inputs cimport *
from .structure cimport *
from .links cimport *

import numpy as np
from sqrtfilt import _errors
from sqrtfilt._inputs import covariances, observations, transition
from sqrtfilt._core import stiff

cnp.import_array()


cdef cnp.ndarray array_at(const sf_kernels *k, const void *data, sf_index rows, sf_index columns,
                          sf_index step):
    """A float64 copy of a matrix."""
    cdef cnp.ndarray out = np.empty((rows, columns))
    cdef sf_index i, j
    for i in range(rows):
        for j in range(columns):
            (<double *>data_of(out))[i * columns + j] = number_at(k, data, i * step + j)
    return out


cdef bint are_unequal(const Observed *o, const sf_kernels *k) noexcept:
    """Whether their deviations differ too much for one to be added to another."""
    cdef double least = INFINITY, most = 0
    cdef sf_index i
    for i in range(o.rows.count):
        if o.variances[i] > 0 and not isnan(number_at(k, o.rows.rhs, i)):
            least, most = min(least, o.variances[i]), max(most, o.variances[i])
    return most > sf_exact_ratio(DOUBLES.epsilon) ** 2 * least


def are_dependent(rows):
    cdef Factor gram = Factor(np.zeros(len(rows) * (len(rows) + 1) // 2))
    gram.modify(rows.T, None, False, AUTO)
    return bool(gram.undetermined())


cdef int check_shared_noise(Filter f, H, y, R) except -1:
    if not f.has_sizes:
        f.measure(f.whole, 0)
    covariances.check_shared_noise(H, y, R, f.sizes[:f.n], f.form == SF_INFORMATION, are_dependent)
    return 0


cdef double LOG_TWO_PI = log(2 * np.pi)


cdef class Filter(Factor):
    def __init__(self, packed, *, sf_index nobs=0, names=None, double spread=1, tracked=None,
                 double slack=0, **history):
        Factor.__init__(self, packed, **history)
        self.spread = spread
        if tracked is not None:
            kind = stiff.TrackedInformation if self.form == SF_INFORMATION else stiff.TrackedSources
            self.tracked = kind(np.array(tracked, order="C"), self.k.epsilon, slack)
        self.nobs = nobs
        self.names = None if names is None else tuple(names)

    cdef dict fields(self):
        names = None if self.names is None else list(self.names)
        fields = {**Factor.fields(self), "nobs": self.nobs, "names": names, "spread": self.spread}
        if self.tracked is not None:
            fields.update(tracked=self.tracked.rows.copy(), slack=self.tracked.slack)
        return fields

    cdef void copy_scalars(self, Factor other) noexcept:
        Factor.copy_scalars(self, other)
        self.nobs = (<Filter>other).nobs

    # Each form has its own of these.

    def chi2(self):
        raise NotImplementedError

    cdef int find_estimate(self, void *x, Arena *arena) except -1:
        raise NotImplementedError

    cdef int take_observed(self, Observed *o, R, bint downdate, Likelihood *likelihood,
                           Arena *arena) except -1:
        raise NotImplementedError

    cdef bint time_update(self, sf_transition t, const double *q, void *space, bint passes_time,
                          Arena *arena) except -1:
        """Advance by the usual kernels, unless that would be stiff."""
        raise NotImplementedError

    cdef int apply_forgetting(self, double factor, Arena *arena) except -1:
        raise NotImplementedError

    cdef bint bears_blocks(self, sf_blocks blocks, Arena *arena) except -1:
        """Whether apply_blocks is as accurate as the dense time update."""
        return self.k.triangle.log_determinant(self.whole).zeros == 0

    cdef bint observe_plainly(self, Observed *o, R, Likelihood *likelihood, Arena *arena) except -1:
        """Take in the observations by the usual kernels, unless they would be stiff."""
        raise NotImplementedError

    cdef int observe_stiffly(self, Observed *o, R, bint downdate, Likelihood *likelihood,
                             Arena *arena) except -1:
        raise NotImplementedError

    # A stiff filter works on its TrackedFactor.

    cdef double noise(self) noexcept:
        return 2 * self.k.epsilon * sqrt(self.roundings + self.whole.n)

    cdef void *scratch(self) noexcept:
        """One vector, once there have been `sizes`."""
        return cnp.PyArray_GETPTR1(self.sizes, sf_round_up(self.n, SF_WIDEST_VECTOR))

    cdef double measure(self, sf_triangle t, double noise) except -1:
        """Fill `sizes` from a triangle of this filter's shape, and return its pivots' spread."""
        if self.sizes is None:
            self.sizes = new_vector(self.k, self.n + SF_WIDEST_VECTOR + sf_work_size(self.n, 1))
        t.n = self.n
        self.has_sizes = t.data == self.whole.data
        return self.k.stiff.pivot_spread(t, self.form, noise, data_of(self.sizes), self.scratch())

    cdef object tracking(self, Arena *arena):
        """Its TrackedFactor, which is new if the filter is plain."""
        if self.tracked is not None:
            return self.tracked
        cdef sf_triangle t = self.whole
        if self.form == SF_INFORMATION and not self.has_full_rank(arena):
            t = self.cleared(arena)
        elif self.form == SF_UD:
            t.data = take(arena, self.k, sf_backup_size(t.n))
            self.k.triangle.copy(t, self.whole)
            self.k.filter.change_form(t, False, take(arena, self.k, sf_work_size(t.n, 1)))
        dense = np.zeros((t.n, t.n), dtype_of(self.k))
        self.k.triangle.copy(sf_dense(data_of(dense), t.n, t.n, True), t)
        # Float32 has no digits to spare for a wide margin.
        noise = self.noise() / (4 if self.k.bytes == 8 else 48)
        scales = np.sqrt(self.histories[2]) if self.form == SF_UD else self.histories[2]
        return stiff.tracking(dense, self.x, self.k.epsilon, noise, scales)

    @cython.critical_section
    def as_tracked(self):
        cdef Arena arena
        self.enter_reading(&arena)
        try:
            return self.tracking(&arena)
        finally:
            self.leave_reading(&arena)

    cdef bint spoils(self, double spread, double residual) noexcept:
        """Whether a residual of that many deviations can take half the digits of the estimate."""
        cdef double eps = self.k.epsilon
        if spread * spread > sf_stiff_ratio(eps) and spread * residual * sqrt(eps) > 1:
            return True
        return (sf_spoils_estimate(residual, eps, 0, eps)
                and sf_spoils_estimate(residual, eps, self.least_estimate(), eps))

    cdef double least_estimate(self) noexcept:
        """The least entry of z, or of x over `sizes`."""
        cdef double least = INFINITY, entry
        cdef sf_index n = self.n, j
        for j in range(n):
            if self.form == SF_INFORMATION:
                entry = number_at(self.k, self.whole.data, (j + 1) * (n + 1) - j * (j + 1) // 2 - 1)
                entry = entry if self.pivot(self.whole, j) > 0 else INFINITY
            else:
                entry = (number_at(self.k, data_of(self.x), j)
                         / number_at(self.k, data_of(self.sizes), j))
            if fabs(entry) < least:
                least = fabs(entry)
        return least

    cdef bint is_unsurprising(self, Observed *o, double spread) noexcept:
        """Whether there is only one observation, whose innovation spoils nothing."""
        cdef double variance = 1 if self.form == SF_INFORMATION else o.variances[0]
        return o.rows.count == 1 and not self.spoils(spread, self.k.stiff.surprise(
            self.whole, self.form, data_of(self.x), o.rows, variance, self.scratch()))

    cdef object observed(self, Observed *o, bint downdate, double chi2, double chi2_peak,
                         Arena *arena):
        """The new TrackedFactor, and the tally."""
        cdef sf_index i, j
        present = [i for i in range(o.rows.count) if not isnan(number_at(self.k, o.rows.rhs, i))]
        cdef cnp.ndarray rows = np.empty((len(present), self.n + 1))
        cdef double *entry = <double *>data_of(rows)
        for i in present:
            for j in range(self.n):
                entry[j] = number_at(self.k, o.rows.data,
                                     i * o.rows.row_step + j * o.rows.column_step)
            entry[self.n] = number_at(self.k, o.rows.rhs, i)
            entry += self.n + 1
        variances = np.array([o.variances[i] for i in present])
        cdef sf_status status
        tracked = self.tracking(arena)
        if self.form == SF_UD and tracked.could_show_underflow(rows[:, :self.n], variances):
            _errors.warn_of_underflowed_variance()
        new, status, tally = tracked.observe(rows, variances, downdate, chi2, chi2_peak)
        if status.code != SF_OK:
            i = present[status.row]
            status.row = i if o.origin == NULL else o.origin[i]
            if status.code == SF_CONTRADICTION:
                raise _errors.contradiction(status.row)
            if status.column == -2:
                _errors.warn_of_stiff_errors(self.k.bytes)
            elif status.column < 0:
                _errors.warn_of_stiff_residual(f"y[{status.row}]")
            else:
                if self.form != SF_INFORMATION and status.column < self.n:
                    status.column = self.n - 1 - status.column
                refuse_or_warn(status, self.n, self.names)
        return new, tally

    cdef int predict_stiffly(self, sf_transition t, bint passes_time, Arena *arena) except -1:
        cdef sf_index n = self.n
        tracked = self.tracking(arena)
        if passes_time:
            F = array_at(self.k, t.f.data, n, t.f.columns, t.f.step)
            sources = array_at(DOUBLES, t.sources.data, t.sources.rows, n, t.sources.step)
            weights = array_at(DOUBLES, t.weights, 1, t.sources.rows, 0)[0]
            if t.variances != NULL:
                sources, weights = np.eye(n), array_at(DOUBLES, t.variances, 1, n, 0)[0]
            tracked = tracked.predicted(np.diag(F[:, 0]) if t.diagonal else F, sources[weights > 0],
                                        np.sqrt(weights[weights > 0]), self.names)
        if t.x != NULL or t.offset != NULL:
            shift = array_at(self.k, t.offset if t.x == NULL else t.x, 1, n, 0)[0]
            tracked = tracked.shifted(shift, t.x != NULL)
        try:
            return self.adopt(tracked)
        except ValueError:
            raise _errors.prediction_overflow(self.form == SF_INFORMATION, self.k.bytes) from None

    cdef Likelihood take_or_remove(self, H, y, R, predicted, bint downdate, bint spare, names,
                                   double *log_ratio) except *:
        cdef Observed o
        cdef Arena arena
        cdef Likelihood likelihood = Likelihood(0, 0, 0, False)
        cdef void *x = NULL
        cdef sf_index i, noisy = 0
        cdef Filter draft
        cdef bint correlated, unequal
        if not are_observations(H, y, R, predicted, self.k, self.n):
            names = self.names if names is None else names
            H, y, R, predicted = observations.observations(
                H, y, R, predicted, self.n, names, dtype_of(self.k)
            )
        if may_overlap(<cnp.ndarray>H, self.packed):
            H = H.copy()
        Factor.require_names(self, names)
        self.enter(&arena)
        try:
            if predicted is not None:
                x = take(&arena, self.k, self.n)
                self.find_estimate(x, &arena)
            design = H
            H = read_observed(&o, self.k, self.n, <cnp.ndarray>H, y, R, predicted, x, &arena)
            correlated = cnp.PyArray_Check(R) and cnp.PyArray_NDIM(<cnp.ndarray>R) == 2
            unequal = (correlated and self.form == SF_INFORMATION and are_unequal(&o, self.k)
                       and not self.has_full_rank(&arena))
            if unequal:
                check_shared_noise(self, design, y, R)
            if o.present > 0:
                draft = self
                if self.tracked is None:
                    draft = <Filter>self.draft(o.rows.count // ROWS_A_SWEEP
                                               if self.form == SF_INFORMATION else o.present)
                o.stoppable = draft.is_draft
                if not downdate and min(o.rows.count, self.n) > SF_OBSERVED_BLOCK:
                    sort_by_first_column(&o, self.k, self.n, spare, &arena)
                if self.tracked is None and downdate:
                    draft.take_observed(&o, R, True, &likelihood, &arena)
                elif (self.tracked is not None
                      or not draft.observe_plainly(&o, R, &likelihood, &arena)):
                    if correlated and not unequal:
                        check_shared_noise(self, design, y, R)
                    draft.observe_stiffly(&o, R, downdate, &likelihood, &arena)
                self.commit(draft)
            self.nobs = max(self.nobs - likelihood.used,
                            0) if downdate else self.nobs + likelihood.used
            if log_ratio != NULL:
                for i in range(o.rows.count):
                    noisy += o.variances[i] > 0 and not isnan(number_at(self.k, o.rows.rhs, i))
                log_ratio[0] = -INFINITY
                if likelihood.used == noisy:
                    log_ratio[0] = log_noise(&o, self.k) - likelihood.log_det
        finally:
            self.leave(&arena)
        return likelihood

    @cython.critical_section
    def observe(self, H, y, R, predicted, bint downdate, bint spare=False, names=None):
        """Add or remove observations, for their log-likelihood. A `spare` H may be spoilt. `names`
        are those by which its columns were placed."""
        cdef Likelihood likelihood = self.take_or_remove(H, y, R, predicted, downdate, spare, names,
                                                         NULL)
        return 0 - (likelihood.used * LOG_TWO_PI + likelihood.log_det + likelihood.nis) / 2

    @cython.critical_section
    def observe_exactly(self, H, y):
        """Returns how many of them were new, their nis, and log det H P Hᵀ."""
        cdef Likelihood likelihood = self.take_or_remove(H, y, 0.0, None, False, False, None, NULL)
        return likelihood.used, likelihood.nis, likelihood.log_det

    @cython.critical_section
    def innovation_statistics(self, H, y, R, predicted):
        """Copies of the checked arguments; and what a copy of the filter makes of them: their nis,
        the change in log det P, and whether that was stiff."""
        cdef double log_ratio
        cdef Arena arena
        cdef Filter twin = self.clone()
        arena_open(&arena)
        try:
            twin.require_full_rank(&arena)
        finally:
            arena_close(&arena)
        given = H, y, R, predicted
        if not are_observations(H, y, R, predicted, self.k, self.n):
            given = observations.observations(H, y, R, predicted, self.n, self.names,
                                              dtype_of(self.k))
        twin.depth, twin.drifted = 0, False  # the age of a copy is no one's concern
        cdef Likelihood likelihood = twin.take_or_remove(given[0], given[1], given[2], given[3],
                                                         False, False, None, &log_ratio)
        given = [cnp.PyArray_NewCopy(<cnp.ndarray>value, cnp.NPY_CORDER)
                 if cnp.PyArray_Check(value) else value for value in given]
        return given, likelihood.nis, min(log_ratio, 0), likelihood.stiff

    @cython.critical_section
    def predict(self, F, Q, G, offset, x, cnp.ndarray which=None, bint passes_time=True,
                str noise_argument="Q", names=None):
        """`which` is a contiguous int64 array of distinct valid indices, found by `names`."""
        cdef sf_transition t
        cdef Arena arena
        cdef Link link = None
        cdef void *estimate = NULL
        cdef sf_index n = self.n
        cdef sf_index count = n if which is None else len(which)
        cdef Chosen chosen = Chosen(<sf_index *>data_of(which), count, n)
        if not is_transition(F, Q, G, offset, x, chosen.count):
            own = names = self.names if names is None else names
            if names is not None and which is not None:
                own = tuple([names[i] for i in which])
            F, Q, G, offset, x = transition.transition(F, Q, G, offset, x, chosen.count, own)
        Factor.require_names(self, names)
        self.enter(&arena)
        try:
            read_transition(&t, self.k, chosen.count, F, Q, G, offset, x, noise_argument,
                            self.form == SF_INFORMATION, &arena)
            if self.drifted:
                self.warn_of_drift()
            if not t.diagonal:
                self.settle_turns(&t.f, SINGLES if holds(F, cnp.NPY_FLOAT) else DOUBLES, &arena)
            if which is not None and x is not None:
                estimate = take(&arena, self.k, n)
                self.find_estimate(estimate, &arena)
            if which is not None:
                spread_transition(&t, self.k, chosen, estimate, &arena)
            if self.trail is not None and is_followed(self):
                link = of_time_update(self, t, chosen, &arena)
            self.advance(t, chosen, passes_time, &arena)
            if link is not None:
                record(self, link)
        finally:
            self.leave(&arena)

    cdef bint has_vague_states(self, Arena *arena) except -1:
        """Whether any is undetermined, or is known so much less well than another as to be."""
        cdef double least = INFINITY, most = 0, size
        cdef sf_index j
        if self.tracked is not None or (self.form == SF_INFORMATION
                                        and not self.has_full_rank(arena)):
            return True
        self.measure(self.whole, 0)
        for j in range(self.n):
            size = number_at(self.k, data_of(self.sizes), j)
            least, most = min(least, size if size > 0 else INFINITY), max(most, size)
        return most > sf_stiff_ratio(self.k.epsilon) * least

    cdef int settle_turns(self, sf_matrix *f, const sf_kernels *given, Arena *arena) except -1:
        """See csrc/filter/turns.c. F may be the caller's own, so it changes in a copy."""
        cdef sf_index size = f.rows * f.rows
        if (self.k.filter.settle_turns(f.data, f.rows, given.epsilon, False)
                and self.has_vague_states(arena)):
            f.data = memcpy(take(arena, self.k, size), f.data, size * self.k.bytes)
            self.k.filter.settle_turns(f.data, f.rows, given.epsilon, True)
        return 0

    cdef int advance(self, sf_transition t, Chosen chosen, bint passes_time,
                     Arena *arena) except -1:
        """By the cheapest method that is right. An F that is a matrix is over `chosen` alone."""
        cdef sf_matrix f = t.f
        cdef bint dense = not t.diagonal, plain = self.tracked is None
        cdef double *q = <double *>take(arena, DOUBLES, self.n)
        cdef sf_index j, size
        if dense and plain and find_blocks(&t, f, self.k, chosen, arena):
            t.diagonal = self.bears_blocks(t.blocks, arena)
        if not self.k.filter.can_predict_diagonal(self.form, t, self.n, q):
            q = NULL
            if dense:
                spread_dynamics(&t, f, self.k, chosen, arena)
            for j in range(self.n if t.variances != NULL and self.form == SF_INFORMATION else 0):
                plain &= t.variances[j] < INFINITY
        size = max(sf_predict_size(self.n, t.sources.rows, q != NULL, self.form == SF_INFORMATION),
                   sf_blocks_size(t.blocks, self.n))
        if plain and self.time_update(t, q, take(arena, self.k, size), passes_time, arena):
            return 0
        if dense and q != NULL:
            spread_dynamics(&t, f, self.k, chosen, arena)
        return self.predict_stiffly(t, passes_time, arena)

    cdef double predict_copy(self, sf_filter f, sf_transition t, const double *q, void *space,
                             double *growth) except -1:
        """Advance a copy of the filter, or raise. Returns the total of its new triangle, which is
        infinite if an information array has met a zero variance, or a stiff step."""
        cdef sf_index sweeps = max(self.n if q == NULL or self.n > 256 else 4, t.sources.rows)
        cdef PyThreadState *thread = begin_stoppable(self.n, sweeps, True)
        cdef sf_status status = self.k.filter.predict(f, t, q, growth, space)
        cdef double total = self.k.triangle.abs_sum(f.t)
        end_stoppable(thread)
        if status.code == SF_SINGULAR or status.code == SF_STIFF:
            return INFINITY
        if status.code != SF_OK or isnan(total) or not (f.x == NULL
                                                        or are_finite(self.k, f.x, self.n)):
            raise _errors.prediction_overflow(self.form == SF_INFORMATION, self.k.bytes)
        return total

    cdef int take_predicted(self, sf_filter new, sf_transition t, Arena *arena) except -1:
        """Take on the triangle that a time update has made."""
        self.drifted = self.k.filter.record_time_update(
            sf_filter(self.form, self.whole, data_of(self.x)), new, t, self.drift(),
            take(arena, DOUBLES, sf_work_size(self.n, 3)))
        self.k.triangle.copy(self.whole, new.t)
        return 0

    cdef void record_forgetting(self, double factor) noexcept:
        self.drifted = self.k.conditioning.record_forgetting(self.leading(), self.form, factor,
                                                             self.drift())

    cdef void clear_history(self, sf_index vectors) noexcept:
        """Downdates cannot reach back past a time update, and nor does their record."""
        memset(cnp.PyArray_DATA(self.histories), 0, vectors * self.whole.n * self.k.bytes)
        self.roundings = self.depth = 1
        self.depletion.total = 0

    cdef void scale_history(self, sf_index vector, double factor) noexcept:
        cdef void *histories = cnp.PyArray_DATA(self.histories)
        cdef sf_index i
        for i in range(vector * self.whole.n, (vector + 1) * self.whole.n):
            set_number(self.k, histories, i, factor * number_at(self.k, histories, i))

    @cython.critical_section
    def forget(self, double factor):
        cdef Arena arena
        cdef Link link = None
        if factor == 1:
            return
        self.enter(&arena)
        try:
            if self.drifted:
                self.warn_of_drift()
            if self.trail is not None and is_followed(self):
                link = of_forgetting(self, factor, &arena)
            self.apply_forgetting(factor, &arena)
            if link is not None:
                record(self, link)
            self.has_sizes = False
            self.roundings = (self.roundings + 1) * factor
            self.depth *= factor
            self.depletion.total *= factor
        finally:
            self.leave(&arena)

    @cython.critical_section
    def estimate(self):
        cdef Arena arena
        cdef cnp.ndarray x = new_vector(self.k, self.n)
        self.enter_reading(&arena)
        try:
            self.find_estimate(cnp.PyArray_DATA(x), &arena)
        finally:
            self.leave_reading(&arena)
        cnp.PyArray_CLEARFLAGS(x, cnp.NPY_ARRAY_WRITEABLE)
        return x

    @cython.critical_section
    def deviations(self):
        cdef Arena arena
        cdef cnp.ndarray out = new_vector(self.k, self.n)
        cdef sf_form form
        self.enter_reading(&arena)
        try:
            r = self.readable(&form, &arena)
            scratch = take(&arena, self.k, sf_strip_size(self.n))
            thread = begin_stoppable(self.n, self.n >> 2, True)
            status = self.k.triangle.deviations(r, form, cnp.PyArray_DATA(out), scratch)
            end_stoppable(thread)
        finally:
            self.leave_reading(&arena)
        check(status, self.k, "a standard deviation")
        return out
