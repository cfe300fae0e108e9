"""The three forms of a filter: [R z; 0 e], and an estimate with S or with U and D."""
cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, M_PI, fabs, isinf, isnan, log, sqrt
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
from sqrtfilt._inputs import observations, transition
from sqrtfilt._core import stiff

cnp.import_array()

cdef sf_index LEAST_BLOCK_ORDER = 128
cdef sf_index MANY_ROWS = 256  # rows, whose drift is too much to leave for the next call to report


cdef int observe_covariance(const sf_kernels *k, sf_filter f, Observed *o, bint downdate,
                            sf_method method, sf_history history, bint in_range, sf_tally *tally,
                            void *work, Arena *arena, names) except -1:
    """Make the change, or raise and leave everything as it was."""
    cdef sf_index n = f.t.n, i
    cdef sf_tally start = tally[0]
    cdef sf_depletion depletion = history.depletion[0] if history.peak else sf_depletion(0, 0)
    cdef void *places[3]
    cdef void *saved[3]
    cdef sf_index sizes[3]
    places[:] = [f.t.data, f.x, history.peak]
    sizes[:] = [n * (n + 1) // 2, n, 4 * n]
    cdef bint drift_reported = False
    cdef bint can_undo = not in_range or o.rows.count > (1 if downdate else MANY_ROWS)
    for i in range(3):
        saved[i] = NULL
        if places[i] != NULL and can_undo:
            saved[i] = memcpy(take(arena, k, sizes[i]), places[i], sizes[i] * k.bytes)
    while True:
        thread = begin_stoppable(n, o.rows.count, o.stoppable)
        status = k.filter.observe(f, o.rows, o.variances, downdate, method if in_range else SF_AUTO,
                                  history, tally, work)
        end_stoppable(thread)
        if status.code == SF_OK and not in_range:
            if not (are_finite(k, f.t.data, sizes[0]) and (f.x == NULL or are_finite(k, f.x, n))
                    and (tally.gain == NULL or are_finite(k, tally.gain, n))
                    and (tally.gain == NULL or tally.variance < INFINITY)):
                status.code = SF_OVERFLOW
        if status.code == SF_OK and not (tally.drifted and can_undo and not drift_reported):
            tally.drifted &= not drift_reported
            return 0
        tally[0] = start
        if history.peak != NULL:
            history.depletion[0] = depletion
        for i in range(3):
            if saved[i] != NULL:
                memcpy(places[i], saved[i], sizes[i] * k.bytes)
        if status.code == SF_OK:
            _errors.warn_of_slight_steps(k.bytes)
            drift_reported = True
            continue
        if o.origin != NULL:
            status.row = o.origin[status.row]
        if status.code == SF_CONTRADICTION:
            raise _errors.contradiction(status.row)
        if status.code == SF_OVERFLOW:
            raise _errors.overflow("the result of this update", k.bytes)
        refuse_or_warn(status, n, names)
        history.accept_loss = True


def observe_packed(packed, row, variance, bint unit, bint downdate, method, work):
    """Returns the gain or loss vector, and variance +- h'P h."""
    cdef sf_filter f
    cdef Observed o
    cdef Arena arena
    argument = "ud" if unit else "s"
    cdef const sf_kernels *k = open_packed(packed, argument, False, True, &f.t)
    cdef double noise = read_scalar(variance, "variance")
    if not isinstance(method, str) or method not in ("rotation", "cholesky"):
        raise ValueError(f"method must be 'rotation' or 'cholesky', not {method!r}")
    if noise < 0 or (downdate and noise == 0):
        rule = "positive" if downdate else "zero or more"
        raise ValueError(f"variance must be {rule}, not {noise}")
    row = read_one_row(&o.rows, k, f.t.n, row, "h" if unit else "row", <cnp.ndarray>packed)
    f.form, f.x = SF_UD if unit else SF_ROOT, NULL
    o.variances, o.origin, o.stoppable = &noise, NULL, False
    if unit:
        require_weights(k, f.t, argument)
    cdef double trace = k.triangle.trace(f.t, f.form)
    if not trace < INFINITY:
        checked_abs_sum(k, f.t, packed, argument)
    cdef cnp.ndarray gain = new_vector(k, f.t.n)
    cdef sf_tally tally = sf_tally(0, 0, 0, 0, 0, 0, cnp.PyArray_DATA(gain), 0, False)
    memset(tally.gain, 0, f.t.n * k.bytes)
    arena_open(&arena)
    try:
        scratch = strip_work(work, k, f.t.n, 1, <cnp.ndarray>packed, &arena)
        require_apart(work, row, "the row")
        observe_covariance(k, f, &o, downdate, SF_CHOLESKY if method == "cholesky" else SF_AUTO,
                           sf_history(NULL, NULL, NULL, 0, 0, False, NULL),
                           k.filter.cannot_overflow(f, o.rows, o.variances, downdate, trace),
                           &tally, scratch, &arena, None)
    finally:
        arena_close(&arena)
    if not unit:
        k.triangle.make_columns_positive(f.t)
    return gain, tally.variance


def rank_one(packed, a, c, work):
    cdef sf_triangle ud
    cdef sf_rows row
    cdef Arena arena
    cdef const sf_kernels *k = open_packed(packed, "ud", False, True, &ud)
    cdef double weight = read_scalar(c, "c")
    a = read_one_row(&row, k, ud.n, a, "a", <cnp.ndarray>packed)
    require_weights(k, ud, "ud")
    checked_abs_sum(k, ud, packed, "ud")
    arena_open(&arena)
    try:
        scratch = strip_work(work, k, ud.n, 1, <cnp.ndarray>packed, &arena)
        require_apart(work, a, "a")
        for accept_loss in (False, True):
            thread = release_gil(ud.n, 2)
            status = k.filter.rank_one(ud, row, weight, accept_loss, scratch)
            retake_gil(thread)
            if status.code != SF_INACCURATE:
                break
            _errors.warn_of_lost_variance()
    finally:
        arena_close(&arena)
    if status.code == SF_INDEFINITE:
        raise _errors.indefinite("U D U' + c a a'", status.column)
    check(status, k, "the new factor")


cdef cnp.ndarray array_at(const sf_kernels *k, const void *data, sf_index rows, sf_index columns,
                          sf_index step):
    """A float64 copy of a matrix."""
    cdef cnp.ndarray out = np.empty((rows, columns))
    cdef sf_index i, j
    for i in range(rows):
        for j in range(columns):
            (<double *>data_of(out))[i * columns + j] = number_at(k, data, i * step + j)
    return out


cdef double LOG_TWO_PI = log(2 * M_PI)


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

    def as_tracked(self):
        cdef Arena arena
        self.enter_reading(&arena)
        try:
            return self.tracking(&arena)
        finally:
            self.leave_reading(&arena)

    cdef bint spoils(self, double spread, double residual) noexcept:
        """Whether a residual of that many deviations can take half the digits of the estimate."""
        return (spread * spread > sf_stiff_ratio(self.k.epsilon)
                and spread * residual * sqrt(self.k.epsilon) > 1)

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
        new, status, tally = tracked.observe(rows, variances, downdate, chi2, chi2_peak)
        if status.code != SF_OK:
            i = present[status.row]
            status.row = i if o.origin == NULL else o.origin[i]
            if status.code == SF_CONTRADICTION:
                raise _errors.contradiction(status.row)
            if status.column < 0:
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

    cdef Likelihood take_or_remove(self, H, y, R, predicted, bint downdate,
                                   double *log_ratio) except *:
        cdef Observed o
        cdef Arena arena
        cdef Likelihood likelihood = Likelihood(0, 0, 0, False)
        cdef void *x = NULL
        cdef sf_index i, noisy = 0
        cdef Filter draft
        if not are_observations(H, y, R, predicted, self.k, self.n):
            H, y, R, predicted = observations.observations(
                H, y, R, predicted, self.n, self.names, dtype_of(self.k)
            )
        if may_overlap(<cnp.ndarray>H, self.packed):
            H = H.copy()
        self.enter(&arena)
        try:
            if predicted is not None:
                x = take(&arena, self.k, self.n)
                self.find_estimate(x, &arena)
            H = read_observed(&o, self.k, self.n, <cnp.ndarray>H, y, R, predicted, x, &arena)
            if o.present > 0:
                draft = self
                if self.tracked is None:
                    draft = <Filter>self.draft(o.rows.count // ROWS_A_SWEEP
                                               if self.form == SF_INFORMATION else o.present)
                o.stoppable = draft.is_draft
                if not downdate and min(o.rows.count, self.n) > SF_OBSERVED_BLOCK:
                    sort_by_first_column(&o, self.k, self.n, &arena)
                if self.tracked is None and downdate:
                    draft.take_observed(&o, R, True, &likelihood, &arena)
                elif (self.tracked is not None
                      or not draft.observe_plainly(&o, R, &likelihood, &arena)):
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

    def observe(self, H, y, R, predicted, bint downdate):
        """Add or remove observations, and return their log-likelihood."""
        cdef Likelihood likelihood = self.take_or_remove(H, y, R, predicted, downdate, NULL)
        return 0 - (likelihood.used * LOG_TWO_PI + likelihood.log_det + likelihood.nis) / 2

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
        twin.depth = 0  # the age of a copy is no one's concern
        cdef Likelihood likelihood = twin.take_or_remove(given[0], given[1], given[2], given[3],
                                                         False, &log_ratio)
        given = [cnp.PyArray_NewCopy(<cnp.ndarray>value, cnp.NPY_CORDER)
                 if cnp.PyArray_Check(value) else value for value in given]
        return given, likelihood.nis, min(log_ratio, 0), likelihood.stiff

    def predict(self, F, Q, G, offset, x, cnp.ndarray which=None, bint passes_time=True,
                str noise_argument="Q"):
        """`which` is a contiguous int64 array of distinct valid indices."""
        cdef sf_transition t
        cdef Arena arena
        cdef Link link = None
        cdef void *estimate = NULL
        cdef sf_index n = self.n
        cdef sf_index count = n if which is None else len(which)
        cdef Chosen chosen = Chosen(<sf_index *>data_of(which), count, n)
        if not is_transition(F, Q, G, offset, x, chosen.count):
            names = self.names
            if names is not None and which is not None:
                names = tuple([names[i] for i in which])
            F, Q, G, offset, x = transition.transition(F, Q, G, offset, x, chosen.count, names)
        self.enter(&arena)
        try:
            read_transition(&t, self.k, chosen.count, F, Q, G, offset, x, noise_argument,
                            self.form == SF_INFORMATION, &arena)
            if self.drifted:
                self.warn_of_drift()
            if self.form == SF_INFORMATION and not t.diagonal:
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

    cdef int settle_turns(self, sf_matrix *f, const sf_kernels *given, Arena *arena) except -1:
        """See csrc/filter/turns.c. F may be the caller's own, so it changes in a copy."""
        cdef sf_index size = f.rows * f.rows
        if (self.k.filter.settle_turns(f.data, f.rows, given.epsilon, False)
                and not self.has_full_rank(arena)):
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
        infinite if an information array has met a zero variance."""
        cdef sf_index sweeps = max(self.n if q == NULL or self.n > 256 else 4, t.sources.rows)
        cdef PyThreadState *thread = begin_stoppable(self.n, sweeps, True)
        cdef sf_status status = self.k.filter.predict(f, t, q, growth, space)
        cdef double total = self.k.triangle.abs_sum(f.t)
        end_stoppable(thread)
        if status.code == SF_SINGULAR:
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


@cython.final
cdef class Information(Filter):
    def __init__(self, packed, **fields):
        Filter.__init__(self, packed, **fields)
        self.n -= 1

    cdef int find_estimate(self, void *x, Arena *arena) except -1:
        self.require_full_rank(arena)
        cdef PyThreadState *thread = release_gil(self.n, 1)
        cdef sf_status status = self.k.triangle.estimate(self.whole, x)
        retake_gil(thread)
        return check(status, self.k, "the estimate")

    cdef int whiten(self, Observed *o, R, Arena *arena) except -1:
        if o.rows.scale != NULL:
            return 0
        cdef double *scale = <double *>take(arena, DOUBLES, o.rows.count)
        cdef sf_index i = first_exact(o, self.k)
        if i >= 0:
            observations.reject_exact(R, i)
        for i in range(o.rows.count):
            scale[i] = 0 if isnan(number_at(self.k, o.rows.rhs, i)) else 1 / sqrt(o.variances[i])
        o.rows.scale = scale
        return 0

    cdef bint nearly_exact(self, sf_rows rows, double e) noexcept:
        """Whether z, or the rows' own y, is so large that its rounding error would show in a
        residual of e deviations."""
        cdef double most = 0
        cdef sf_index i
        for i in range(rows.count if rows.rhs != NULL else 0):
            if rows.scale[i] > 0:
                most = max(most, fabs(rows.scale[i] * number_at(self.k, rows.rhs, i)))
        for i in range(self.n if sf_nearly_exact(self.bound, e, self.k.epsilon) else 0):
            most = max(most, fabs(number_at(self.k, self.whole.data,
                                            (i + 1) * self.whole.n - i * (i + 1) // 2 - 1)))
        return sf_nearly_exact(most, e, self.k.epsilon)

    cdef bint is_nearly_exact(self) noexcept:
        return self.nearly_exact(sf_rows(NULL, 0, 0, 0, NULL, NULL), self.pivot(self.whole, self.n))

    cdef bint has_light_rows(self, sf_triangle r, const void *sizes) noexcept:
        """Whether, in columns of these sizes, a row could be taken for rounding error."""
        r.n = self.n
        return not self.k.stiff.row_spread(r, sizes) <= sf_exact_ratio(self.k.epsilon)

    def is_delicate(self):
        """Whether the usual kernels would lose digits in removing a parameter."""
        cdef Arena arena
        cdef sf_triangle r
        self.enter_reading(&arena)
        try:
            if self.tracked is not None or self.has_full_rank(&arena):
                return self.tracked is None and self.is_nearly_exact()
            r, sizes = self.cleared(&arena), take(&arena, self.k, sf_work_size(self.n, 1))
            r.n = self.n
            self.k.stiff.pivot_spread(r, self.form, 0, sizes,
                                      take(&arena, self.k, sf_work_size(self.n, 1)))
            return self.is_nearly_exact() or self.has_light_rows(r, sizes)
        finally:
            self.leave_reading(&arena)

    cdef double spread_with(self, sf_rows rows, void *sizes) except -1:
        """Sizes that downdates have left too large are measured again if they matter."""
        cdef double spread
        cdef bint fresh = not self.has_sizes
        while True:
            if fresh:
                self.measure(self.whole, 0)
            spread = self.k.stiff.spread_after(self.leading(), rows, self.spread, self.noise(),
                                               data_of(self.sizes), sizes, self.scratch())
            if fresh or self.removals == 0 or spread * spread <= sf_stiff_ratio(self.k.epsilon):
                return spread
            fresh = True

    cdef bint observe_plainly(self, Observed *o, R, Likelihood *likelihood, Arena *arena) except -1:
        cdef sf_index room = sf_round_up(self.n, SF_WIDEST_VECTOR)
        cdef void *sizes = take(arena, self.k, room)
        self.whiten(o, R, arena)
        cdef double spread = self.spread_with(o.rows, sizes)
        cdef double most = sf_stiff_ratio(self.k.epsilon)
        if spread <= most and not self.nearly_exact(o.rows, 0) and (
                spread * spread <= most or self.is_unsurprising(o, spread)):
            self.take_observed(o, R, False, likelihood, arena)
            memcpy(data_of(self.sizes), sizes, room * self.k.bytes)
            self.spread = spread
            return True
        # Rows that outweigh a prior in every direction leave a plain factor.
        cdef Information trial = self.drafted()
        trial.take_observed(o, R, False, likelihood, arena)
        trial.spread = min(spread, trial.measure(trial.whole, 0))
        if (not trial.spread <= most or self.spoils(trial.spread, sqrt(likelihood.nis))
                or trial.nearly_exact(o.rows, sqrt(likelihood.nis))):
            return False
        self.take_draft(trial)
        return True

    cdef int observe_stiffly(self, Observed *o, R, bint downdate, Likelihood *likelihood,
                             Arena *arena) except -1:
        self.whiten(o, R, arena)
        tracked = self.tracking(arena)
        before, e = tracked.log_determinant(), tracked.rows[self.n, self.n, 0]
        new, tally = self.observed(o, downdate, float(e) * float(e), 0, arena)
        after = new.log_determinant()
        cdef double growth = 2 * abs(after[0] - before[0]) if after[1] == before[1] else INFINITY
        self.adopt(new)
        likelihood[0] = Likelihood(o.present, tally["nis"], log_noise(o, self.k) + growth, True)
        return 0

    cdef int take_observed(self, Observed *o, R, bint downdate, Likelihood *likelihood,
                           Arena *arena) except -1:
        cdef Change change
        self.whiten(o, R, arena)
        begin_change(&change, downdate, AUTO)
        change.rows = o.rows
        change.total = rows_total(self.k, change.rows, self.whole.n)
        if isnan(change.total):
            change.total = INFINITY
        cdef sf_determinant before = self.k.triangle.log_determinant(self.leading())
        change.deficient = downdate and not self.has_full_rank(arena)
        self.apply(&change, arena, self.nobs + 2 * self.removals)
        cdef sf_determinant after = self.k.triangle.log_determinant(self.leading())

        # Fraser: det(R + H P H') / det R is the factor by which det P changes.
        cdef double growth = 2 * (before.log - after.log if downdate else after.log - before.log)
        if downdate:
            self.ceiling -= fabs(growth)
        elif after.zeros < before.zeros:
            growth = INFINITY
        likelihood[0] = Likelihood(o.present, change.residual ** 2, log_noise(o, self.k) + growth,
                                   False)
        return 0

    cdef bint bears_blocks(self, sf_blocks blocks, Arena *arena) except -1:
        """A column that inv(F) makes far larger would lose its digits once noise has shrunk it."""
        cdef double terms
        cdef sf_index block, count, i, j
        if not self.has_full_rank(arena):
            return False
        self.measure(self.whole, 0)
        cdef void *sizes = data_of(self.sizes)
        for block in range(blocks.count):
            count = blocks.sizes[block]
            for j in range(count):
                terms = 0
                for i in range(count):
                    terms += (fabs(blocks.entries[(count + i) * count + j])
                              * number_at(self.k, sizes, blocks.members[i]))
                if terms * terms > sf_stiff_ratio(self.k.epsilon) * number_at(
                        self.k, sizes, blocks.members[j]) ** 2:
                    return False
            blocks.members += count
            blocks.entries += 2 * count * count
        return True

    cdef bint forgets_states(self, sf_transition t) noexcept:
        """Whether F may be singular."""
        cdef sf_index j
        for j in range(self.n * t.diagonal):
            if number_at(self.k, t.f.data, j) == 0:
                return True
        return not t.diagonal

    cdef double noise_spread(self, sf_transition t, Arena *arena) except -1:
        """How many times larger than the deviations that R allows the process noise is, at most."""
        cdef double most = 1, widest = 0, total
        cdef const double *source
        cdef sf_index i, j
        cdef double *sizes = <double *>take(arena, DOUBLES, self.n)
        if not self.has_sizes:
            self.measure(self.whole, 0)
        for j in range(self.n):
            sizes[j] = number_at(self.k, data_of(self.sizes), j)
            most = max(most, 0 if t.variances == NULL else sizes[j] * sqrt(t.variances[j]))
            widest = max(widest, sizes[j])
        for i in range(t.sources.rows):
            source = <double *>t.sources.data + i * t.sources.step
            total = widest * DOUBLES.triangle.rows_abs_sum(sf_rows(source, 1, 0, 1, NULL, NULL),
                                                           self.n)
            if total * total * t.weights[i] > sf_stiff_ratio(self.k.epsilon):
                total = 0
                for j in range(self.n):
                    total += sizes[j] * fabs(source[j])
            most = max(most, total * sqrt(t.weights[i]))
        return most

    cdef bint time_update(self, sf_transition t, const double *q, void *space, bint passes_time,
                          Arena *arena) except -1:
        cdef sf_filter f = sf_filter(SF_INFORMATION, self.whole, NULL)
        cdef double growth, most = sf_stiff_ratio(self.k.epsilon), spread = self.spread
        cdef bint full = self.has_full_rank(arena)
        if full and (q == NULL or t.sources.rows > 0) and not self.noise_spread(t, arena) <= most:
            return False
        if full:
            f.t.data = take(arena, self.k, sf_backup_size(f.t.n))
            self.k.triangle.copy(f.t, self.whole)
        elif not spread * self.noise_spread(t, arena) <= most:
            return False  # what is left of a light row would be cleared as a dependence
        else:
            f.t = self.cleared(arena)
            if self.forgets_states(t) and self.has_light_rows(f.t, data_of(self.sizes)):
                return False
        cdef double total = self.predict_copy(f, t, q, space, &growth)
        if total == INFINITY:
            return False
        if passes_time:
            spread = self.measure(f.t, 0)
            if not spread <= most or self.is_nearly_exact():
                return False
            if not (full or t.diagonal) and self.has_light_rows(f.t, data_of(self.sizes)):
                return False
        self.take_predicted(f, t, arena)
        self.bound = total
        if not passes_time:
            return True
        cdef double roundings = self.roundings
        self.clear_history(3)
        self.ceiling, self.spread, self.has_sizes = -INFINITY, spread, True
        if not full:  # the errors in a dependence stay, where those in a variance die away
            self.roundings = roundings + self.n * growth * growth
        return True

    cdef int apply_forgetting(self, double factor, Arena *arena) except -1:
        if self.tracked is not None:
            return self.adopt(self.tracked.scaled(factor))
        self.record_forgetting(factor)
        cdef PyThreadState *thread = release_gil(self.n, 1)
        self.k.triangle.scale(self.whole, sqrt(factor))
        retake_gil(thread)
        for vector in range(3):
            self.scale_history(vector, sqrt(factor))
        self.ceiling = -INFINITY
        return 0

    def absorb(self, rows):
        """Add rows [H y] that are not observations of their own. Returns whether the result is
        plain; if not, it may have lost light rows."""
        cdef Change change
        cdef Arena arena
        begin_change(&change, False, AUTO)
        self.enter(&arena)
        try:
            rows = read_rows(&change, self.k, self.whole.n, rows, None, self.packed, &arena)
            spread = self.spread_with(change.rows, take(&arena, self.k, sf_work_size(self.n, 1)))
            draft = self.draft(change.rows.count // ROWS_A_SWEEP)
            draft.apply(&change, &arena)
            self.commit(draft)
            self.spread = min(spread, self.measure(self.whole, 0))
        finally:
            self.leave(&arena)
        return (self.spread * self.spread <= sf_stiff_ratio(self.k.epsilon)
                and not self.nearly_exact(change.rows, self.pivot(self.whole, self.n)))

    def chi2(self):
        cdef Arena arena
        cdef double e
        self.enter_reading(&arena)
        try:
            # The row of a dependent column holds a part of the residual.
            r = self.whole if self.has_full_rank(&arena) else self.cleared(&arena)
            e = self.pivot(r, self.n)
        finally:
            self.leave_reading(&arena)
        if isinf(e * e):
            raise _errors.overflow("chi2", 8)
        return e * e


@cython.final
cdef class Covariance(Filter):
    def __init__(self, packed, bint unit, *, x, double chi2=0, double chi2_peak=0, **fields):
        self.form = SF_UD if unit else SF_ROOT
        Filter.__init__(self, packed, **fields)
        self.x = np.empty(self.n, packed.dtype)
        self.x[:] = x
        self.chi2_now, self.chi2_peak = chi2, chi2_peak
        self.trace = self.k.triangle.trace(self.whole, self.form)

    cdef dict fields(self):
        return {**Filter.fields(self), "x": self.x.copy(), "chi2": self.chi2_now,
                "chi2_peak": self.chi2_peak}

    cdef void copy_scalars(self, Factor other) noexcept:
        cdef Covariance twin = <Covariance>other
        Filter.copy_scalars(self, other)
        self.chi2_now, self.chi2_peak, self.trace = twin.chi2_now, twin.chi2_peak, twin.trace

    cdef int adopt(self, tracked, double chi2=0) except -1:
        Filter.adopt(self, tracked, chi2 or self.chi2_now)
        self.trace, self.spread = INFINITY, 1
        return 0

    cdef bint is_small(self) noexcept:
        return self.trace < self.k.safe_square

    cdef void finish_permute(self, void *scratch) noexcept:
        self.k.filter.restore_constraints(self.whole, self.form, self.history().column_error_scale,
                                          scratch)

    cdef void add_bounds(self, Factor block) noexcept:
        Filter.add_bounds(self, block)
        self.trace += (<Covariance>block).trace

    cdef int find_estimate(self, void *x, Arena *arena) except -1:
        memcpy(x, cnp.PyArray_DATA(self.x), self.n * self.k.bytes)
        return 0

    cdef bint is_block(self, Observed *o) noexcept:
        """Whether reflectors would be faster than a sweep for each row."""
        return o.present >= SF_LEAST_BLOCK and self.n >= LEAST_BLOCK_ORDER

    cdef bint observe_plainly(self, Observed *o, R, Likelihood *likelihood, Arena *arena) except -1:
        cdef double sharpness, residual, most = sf_stiff_ratio(self.k.epsilon)
        cdef bint fresh = not self.has_sizes
        while True:  # updates leave the sizes too large, so they are measured again if they matter
            if fresh:
                self.measure(self.whole, 0)
            sharpness = self.k.stiff.sharpness(o.rows, o.variances, self.n, data_of(self.x),
                                               data_of(self.sizes), sqrt(self.chi2_now), &residual,
                                               self.scratch())
            o.sharpness = sharpness
            if not fresh and self.is_block(o) and sharpness > sf_block_sharpness(self.k.epsilon):
                sharpness = INFINITY
            if sharpness <= most and (not self.spoils(sharpness, residual)
                                      or fresh and self.is_unsurprising(o, sharpness)):
                self.take_observed(o, R, False, likelihood, arena)
                return True
            if fresh:
                break
            fresh = True
        if not sharpness <= most:
            return False
        cdef Filter trial = self.drafted()
        trial.take_observed(o, R, False, likelihood, arena)
        if self.spoils(sharpness, sqrt(likelihood.nis)):
            return False
        self.take_draft(trial)
        return True

    cdef int observe_stiffly(self, Observed *o, R, bint downdate, Likelihood *likelihood,
                             Arena *arena) except -1:
        if downdate and first_exact(o, self.k) >= 0:
            raise _errors.exact_downdate(first_exact(o, self.k))
        cdef sf_stiff_tally tally
        new, tally = self.observed(o, downdate, self.chi2_now, self.chi2_peak, arena)
        if tally.used > 0:  # exact repeats change nothing
            self.adopt(new, tally.chi2)
        self.chi2_now, self.chi2_peak = tally.chi2, tally.chi2_peak
        likelihood[0] = Likelihood(tally.used, tally.nis, tally.log_det, True)
        return 0

    cdef int take_observed(self, Observed *o, R, bint downdate, Likelihood *likelihood,
                           Arena *arena) except -1:
        cdef sf_filter f = sf_filter(self.form, self.whole, cnp.PyArray_DATA(self.x))
        cdef sf_tally tally = sf_tally(self.chi2_now, self.chi2_peak, 0, 0, 0, 0, NULL,
                                       self.nobs + 2 * self.removals, False)
        if self.drifted:
            self.warn_of_drift()
        if not downdate:
            self.warn_if_too_deep(o.present)
        elif first_exact(o, self.k) >= 0:
            raise _errors.exact_downdate(first_exact(o, self.k))
        cdef bint in_range = (self.trace < INFINITY
                              and self.k.filter.cannot_overflow(f, o.rows, o.variances, downdate,
                                                                self.trace))
        if not in_range:
            self.trace = self.k.triangle.trace(self.whole, self.form)
            in_range = self.k.filter.cannot_overflow(f, o.rows, o.variances, downdate, self.trace)
        if (in_range and o.sharpness <= sf_block_sharpness(self.k.epsilon) and self.is_block(o)
                and self.k.triangle.log_determinant(self.whole).zeros == 0):
            space = take(arena, self.k, sf_observe_block_size(self.n))
            thread = begin_stoppable(self.n, o.present, o.stoppable)
            self.k.filter.observe_block(f, o.rows, o.variances, o.present, &tally, space)
            end_stoppable(thread)
        else:
            observe_covariance(self.k, f, o, downdate, SF_AUTO, self.history(), in_range, &tally,
                               take(arena, self.k, sf_work_size(self.n, 5)), arena, self.names)
        self.drifted = tally.drifted
        self.chi2_now, self.chi2_peak = tally.chi2, tally.chi2_peak
        self.count_sweeps(tally.used, downdate)
        if downdate:
            self.trace, self.has_sizes = INFINITY, False
        likelihood[0] = Likelihood(tally.used, tally.nis, tally.log_det, False)
        return 0

    cdef bint keeps_exact_states(self, sf_triangle new, sf_transition t, Arena *arena) except -1:
        """Whether a time update to `new`, which has been measured, leaves it plain what is known
        exactly. A singular S must not hold slight terms beside large ones. A state that gains its
        first variance has no old errors."""
        cdef void *error_scale = self.history().column_error_scale
        cdef void *sizes = data_of(self.sizes)
        cdef bint singular = False, has_errors = False
        cdef double term, least, most
        cdef sf_index n = self.n, i, j
        for j in range(n):
            singular |= (number_at(self.k, new.data, diagonal_place(j)) == 0
                         and number_at(self.k, sizes, j) > 0)
            has_errors |= number_at(self.k, error_scale, j) > 0
        if not (singular or has_errors):
            return True
        old = take(arena, self.k, sf_work_size(n, 1))
        self.k.stiff.pivot_spread(self.whole, self.form, 0, old, self.scratch())
        for j in range(n * singular):
            least, most = INFINITY, 0
            for i in range(-1 - t.sources.rows, t.f.columns):
                if i >= 0:
                    term = (number_at(self.k, t.f.data, j * t.f.step + i)
                            * number_at(self.k, old, j if t.diagonal else i))
                elif i == -1:
                    term = 0 if t.variances == NULL else sqrt(t.variances[j])
                else:
                    term = (sqrt(t.weights[-2 - i])
                            * (<double *>t.sources.data)[(-2 - i) * t.sources.step + j])
                if term != 0:
                    least, most = min(least, fabs(term)), max(most, fabs(term))
            if most > sf_stiff_ratio(self.k.epsilon) * least:
                return False
        for j in range(n):
            if number_at(self.k, old, j) == 0 and number_at(self.k, sizes, j) > 0:
                set_number(self.k, error_scale, j, 0)
        return True

    cdef bint time_update(self, sf_transition t, const double *q, void *space, bint passes_time,
                          Arena *arena) except -1:
        cdef sf_filter f = sf_filter(self.form, self.whole, take(arena, self.k, self.n))
        cdef double growth
        cdef sf_index j
        if not passes_time and t.x != NULL:
            memcpy(cnp.PyArray_DATA(self.x), t.x, self.n * self.k.bytes)
            return True
        f.t.data = take(arena, self.k, sf_backup_size(self.n))
        self.k.triangle.copy(f.t, self.whole)
        self.find_estimate(f.x, arena)
        self.predict_copy(f, t, q, space, &growth)
        if not (self.measure(f.t, 0) <= sf_stiff_ratio(self.k.epsilon) or self.is_nothing):
            return False
        if not (self.is_nothing or self.keeps_exact_states(f.t, t, arena)):
            return False
        self.take_predicted(f, t, arena)
        memcpy(cnp.PyArray_DATA(self.x), f.x, self.n * self.k.bytes)
        self.clear_history(2)
        self.chi2_peak, self.trace, self.has_sizes = 0, 0, True
        for j in range(self.n):  # a row of S has n - j entries
            self.trace += (self.n - j) * number_at(self.k, data_of(self.sizes), j) ** 2
        return True

    cdef int apply_forgetting(self, double factor, Arena *arena) except -1:
        cdef sf_triangle s = self.whole
        cdef double growth = 1 / sqrt(factor)
        cdef sf_index j
        if self.form == SF_ROOT and not self.trace < INFINITY:
            self.trace = self.k.triangle.trace(s, self.form)
        if self.tracked is not None:
            self.adopt(self.tracked.scaled(factor))
        elif self.form == SF_UD:
            weights = take(arena, self.k, self.n)
            for j in range(self.n):
                weight = number_at(self.k, s.data, diagonal_place(j))
                set_number(self.k, weights, j, weight / factor)
            if not are_finite(self.k, weights, self.n):
                raise _errors.overflow("the new covariance", self.k.bytes)
            self.record_forgetting(factor)
            for j in range(self.n):
                set_number(self.k, s.data, diagonal_place(j), number_at(self.k, weights, j))
        elif growth * (1 + sqrt(self.trace)) < self.k.safe_abs_sum:
            self.record_forgetting(factor)
            self.k.triangle.scale(s, growth)
        else:
            s.data = take(arena, self.k, sf_backup_size(self.n))
            for j in range(self.n * (self.n + 1) // 2):
                set_number(self.k, s.data, j, growth * number_at(self.k, self.whole.data, j))
            if isnan(self.k.triangle.abs_sum(s)):
                raise _errors.overflow("the new covariance", self.k.bytes)
            self.record_forgetting(factor)
            self.k.triangle.copy(self.whole, s)
            self.trace = self.k.triangle.trace(s, self.form) * factor
        self.scale_history(0, 1 / factor if self.form == SF_UD else growth)
        self.scale_history(1, sqrt(factor))
        self.chi2_now *= factor
        self.chi2_peak *= factor
        self.trace /= factor
        return 0

    def chi2(self):
        if isinf(self.chi2_now):
            raise _errors.overflow("chi2", 8)
        return self.chi2_now

    def logdet(self):
        """log det P"""
        cdef Arena arena
        self.enter_reading(&arena)
        cdef sf_determinant det = self.k.triangle.log_determinant(self.whole)
        self.leave_reading(&arena)
        return -INFINITY if det.zeros else det.log * (1 if self.form == SF_UD else 2)


def factor_into(packed, bint unit, P):
    """Make a triangle of zeros the factor of P, which may be singular. P is what a state that is
    known exactly gains from noise of that covariance, and is no more exact than its entries."""
    cdef Covariance f = Covariance(packed, unit, x=0)
    f.is_nothing = True
    f.predict(1.0, P, None, None, None, None, True, "P")
    return f


def change_form(packed, bint to_unit):
    """Change a column-packed S to U and D, or back, in place."""
    cdef sf_triangle s
    cdef Arena arena
    cdef const sf_kernels *k = open_packed(packed, "packed", False, True, &s)
    arena_open(&arena)
    try:
        k.filter.change_form(s, to_unit, take(&arena, k, sf_work_size(s.n, 1)))
    finally:
        arena_close(&arena)
    if isnan(k.triangle.abs_sum(s)):
        raise _errors.overflow("the factor in that form", k.bytes)
