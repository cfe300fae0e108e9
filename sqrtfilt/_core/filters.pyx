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

import numpy as np
from sqrtfilt import _errors
from sqrtfilt._inputs import observations, transition

cnp.import_array()


cdef int observe_covariance(const sf_kernels *k, sf_filter f, Observed *o, bint downdate,
                            sf_method method, sf_history history, bint in_range, sf_tally *tally,
                            void *work, Arena *arena, names) except -1:
    """Make the change, or raise and leave everything as it was."""
    cdef sf_index n = f.t.n, i
    cdef sf_tally start = tally[0]
    cdef void *places[3]
    cdef void *saved[3]
    cdef sf_index sizes[3]
    places[:] = [f.t.data, f.x, history.peak]
    sizes[:] = [n * (n + 1) // 2, n, 3 * n]
    for i in range(3):
        saved[i] = NULL
        if places[i] != NULL and (not in_range or (downdate and o.rows.count > 1)):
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
        if status.code == SF_OK:
            return 0
        tally[0] = start
        for i in range(3):
            if saved[i] != NULL:
                memcpy(places[i], saved[i], sizes[i] * k.bytes)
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
    cdef sf_tally tally = sf_tally(0, 0, 0, 0, 0, 0, cnp.PyArray_DATA(gain))
    memset(tally.gain, 0, f.t.n * k.bytes)
    arena_open(&arena)
    try:
        scratch = strip_work(work, k, f.t.n, 1, <cnp.ndarray>packed, &arena)
        require_apart(work, row, "the row")
        observe_covariance(k, f, &o, downdate, SF_CHOLESKY if method == "cholesky" else SF_AUTO,
                           sf_history(NULL, NULL, NULL, 0, 0, False),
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


cdef double LOG_TWO_PI = log(2 * M_PI)


# What observations say of the model, given everything else.
cdef struct Likelihood:
    sf_index used
    double nis, log_det  # of the innovation, and of its covariance


cdef class Filter(Factor):
    cdef readonly sf_index nobs

    def __init__(self, packed, *, sf_index nobs=0, names=None, **history):
        Factor.__init__(self, packed, **history)
        self.nobs = nobs
        self.names = None if names is None else tuple(names)

    cdef dict fields(self):
        names = None if self.names is None else list(self.names)
        return {**Factor.fields(self), "nobs": self.nobs, "names": names}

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

    cdef int time_update(self, sf_transition t, const double *q, void *space, bint passes_time,
                         Arena *arena) except -1:
        raise NotImplementedError

    cdef int apply_forgetting(self, double factor, Arena *arena) except -1:
        raise NotImplementedError

    cdef Likelihood take_or_remove(self, H, y, R, predicted, bint downdate,
                                   double *log_ratio) except *:
        cdef Observed o
        cdef Arena arena
        cdef Likelihood likelihood = Likelihood(0, 0, 0)
        cdef void *x = NULL
        cdef sf_index i, noisy = 0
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
                draft = <Filter>self.draft(o.rows.count // ROWS_A_SWEEP
                                           if self.form == SF_INFORMATION else o.present)
                o.stoppable = draft.is_draft
                draft.take_observed(&o, R, downdate, &likelihood, &arena)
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
        """Add observations. Return their nis, and the change in log det P."""
        cdef double log_ratio
        self.depth = 0  # this is a copy, whose age is no one's concern
        return self.take_or_remove(H, y, R, predicted, False, &log_ratio).nis, min(log_ratio, 0)

    def predict(self, F, Q, G, offset, x, bint passes_time=True, str noise_argument="Q"):
        cdef sf_transition t
        cdef Arena arena
        if not is_transition(F, Q, G, offset, x, self.n):
            F, Q, G, offset, x = transition.transition(F, Q, G, offset, x, self.n, self.names)
        self.enter(&arena)
        try:
            read_transition(&t, self.k, self.n, F, Q, G, offset, x, noise_argument, &arena)
            q = <double *>take(&arena, DOUBLES, self.n)
            if not self.k.filter.can_predict_diagonal(self.form, t, self.n, q):
                q = NULL
            size = sf_predict_size(self.n, t.sources.rows, q != NULL, self.form == SF_INFORMATION)
            self.time_update(t, q, take(&arena, self.k, size), passes_time, &arena)
        finally:
            self.leave(&arena)

    cdef double predict_copy(self, sf_filter f, sf_transition t, const double *q, void *space,
                             double *growth) except -1:
        """Advance a copy of the filter, or raise. Returns the total of its new triangle."""
        cdef sf_index sweeps = max(self.n if q == NULL or self.n > 256 else 4, t.sources.rows)
        cdef PyThreadState *thread = begin_stoppable(self.n, sweeps, True)
        cdef sf_status status = self.k.filter.predict(f, t, q, growth, space)
        cdef double total = self.k.triangle.abs_sum(f.t)
        end_stoppable(thread)
        if status.code == SF_SINGULAR:
            raise _errors.exact_prediction(_errors.parameter(status.column, self.names))
        if status.code != SF_OK or isnan(total) or not (f.x == NULL
                                                        or are_finite(self.k, f.x, self.n)):
            raise _errors.prediction_overflow(self.form == SF_INFORMATION, self.k.bytes)
        return total

    cdef inline void clear_history(self, sf_index vectors) noexcept:
        """Downdates cannot reach back past a time update, and nor does their record."""
        memset(cnp.PyArray_DATA(self.histories), 0, vectors * self.whole.n * self.k.bytes)
        self.roundings = self.depth = 1

    cdef inline void scale_history(self, sf_index vector, double factor) noexcept:
        cdef void *histories = cnp.PyArray_DATA(self.histories)
        cdef sf_index i
        for i in range(vector * self.whole.n, (vector + 1) * self.whole.n):
            set_number(self.k, histories, i, factor * number_at(self.k, histories, i))

    def forget(self, double factor):
        cdef Arena arena
        if factor == 1:
            return
        self.enter(&arena)
        try:
            self.apply_forgetting(factor, &arena)
            self.roundings = (self.roundings + 1) * factor
            self.depth *= factor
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
        self.enter_reading(&arena)
        try:
            self.require_full_rank(&arena)
            scratch = take(&arena, self.k, sf_strip_size(self.n))
            thread = begin_stoppable(self.n, self.n >> 2, True)
            status = self.k.triangle.deviations(self.leading(), self.form, cnp.PyArray_DATA(out),
                                                scratch)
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

    cdef int take_observed(self, Observed *o, R, bint downdate, Likelihood *likelihood,
                           Arena *arena) except -1:
        cdef Change change
        cdef double *scale = <double *>take(arena, DOUBLES, o.rows.count)
        cdef sf_index i = first_exact(o, self.k)
        if i >= 0:
            observations.reject_exact(R, i)
        for i in range(o.rows.count):
            scale[i] = 0 if isnan(number_at(self.k, o.rows.rhs, i)) else 1 / sqrt(o.variances[i])
        begin_change(&change, downdate, AUTO)
        change.rows = o.rows
        change.rows.scale = scale
        change.total = rows_total(self.k, change.rows, self.whole.n)
        if isnan(change.total):
            change.total = INFINITY
        cdef sf_determinant before = self.k.triangle.log_determinant(self.leading())
        change.deficient = downdate and not self.has_full_rank(arena)
        self.apply(&change, arena)
        cdef sf_determinant after = self.k.triangle.log_determinant(self.leading())

        # Fraser: det(R + H P H') / det R is the factor by which det P changes.
        cdef double growth = 2 * (before.log - after.log if downdate else after.log - before.log)
        if downdate:
            self.ceiling -= fabs(growth)
        elif after.zeros < before.zeros:
            growth = INFINITY
        likelihood[0] = Likelihood(o.present, change.residual ** 2, log_noise(o, self.k) + growth)
        return 0

    cdef double require_rank_kept(self, sf_triangle new, Arena *arena) except? -1:
        """Information that grows without bound in one direction swamps the others, which would
        then pass for undetermined. Raise before it does; or return the new triangle's ceiling."""
        cdef sf_history fresh = sf_history(NULL, NULL, NULL, 0, 1, False)
        cdef double margin = self.k.conditioning.rank_margin(new, self.n, fresh,
                                                             take(arena, self.k,
                                                                  sf_work_size(new.n, 5)))
        cdef sf_index i
        for i in range(self.n if margin < 1 else 0):
            if self.pivot(new, i) > (1 + 16 * self.k.epsilon) * self.pivot(self.whole, i):
                raise _errors.exact_prediction(_errors.parameter(i, self.names))
        new.n = self.n
        return self.k.triangle.log_determinant(new).log + log(1 + self.whole.n) / 2 + log(margin)

    cdef int time_update(self, sf_transition t, const double *q, void *space, bint passes_time,
                         Arena *arena) except -1:
        cdef sf_filter f = sf_filter(SF_INFORMATION, self.whole, NULL)
        cdef double growth
        cdef bint full = self.has_full_rank(arena)
        if full:
            f.t.data = take(arena, self.k, sf_backup_size(f.t.n))
            self.k.triangle.copy(f.t, self.whole)
        else:
            f.t = self.cleared(arena)
        cdef double total = self.predict_copy(f, t, q, space, &growth), ceiling = -INFINITY
        if full and passes_time:
            ceiling = self.require_rank_kept(f.t, arena)
        self.k.triangle.copy(self.whole, f.t)
        self.bound = total
        if not passes_time:
            return 0
        cdef double roundings = self.roundings
        self.clear_history(3)
        self.ceiling = ceiling
        if not full:  # the errors in a dependence stay, where those in a variance die away
            self.roundings = roundings + self.n * growth * growth
        return 0

    cdef int apply_forgetting(self, double factor, Arena *arena) except -1:
        cdef PyThreadState *thread = release_gil(self.n, 1)
        self.k.triangle.scale(self.whole, sqrt(factor))
        retake_gil(thread)
        for vector in range(3):
            self.scale_history(vector, sqrt(factor))
        self.ceiling = -INFINITY
        return 0

    def absorb(self, rows):
        """Add rows [H y] that are not observations of their own."""
        cdef Change change
        cdef Arena arena
        begin_change(&change, False, AUTO)
        self.enter(&arena)
        try:
            rows = read_rows(&change, self.k, self.whole.n, rows, None, self.packed, &arena)
            draft = self.draft(change.rows.count // ROWS_A_SWEEP)
            draft.apply(&change, &arena)
            self.commit(draft)
        finally:
            self.leave(&arena)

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
    cdef double chi2_now, chi2_peak  # chi2, and its peak
    cdef double trace                  # at least that of P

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

    cdef int take_observed(self, Observed *o, R, bint downdate, Likelihood *likelihood,
                           Arena *arena) except -1:
        cdef sf_filter f = sf_filter(self.form, self.whole, cnp.PyArray_DATA(self.x))
        cdef sf_tally tally = sf_tally(self.chi2_now, self.chi2_peak, 0, 0, 0, 0, NULL)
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
        observe_covariance(self.k, f, o, downdate, SF_AUTO, self.history(), in_range, &tally,
                           take(arena, self.k, sf_work_size(self.n, 1)), arena, self.names)
        self.chi2_now, self.chi2_peak = tally.chi2, tally.chi2_peak
        self.count_sweeps(tally.used, downdate)
        if downdate:
            self.trace = INFINITY
        likelihood[0] = Likelihood(tally.used, tally.nis, tally.log_det)
        return 0

    cdef int time_update(self, sf_transition t, const double *q, void *space, bint passes_time,
                         Arena *arena) except -1:
        cdef sf_filter f = sf_filter(self.form, self.whole, take(arena, self.k, self.n))
        cdef double growth
        if not passes_time and t.x != NULL:
            memcpy(cnp.PyArray_DATA(self.x), t.x, self.n * self.k.bytes)
            return 0
        f.t.data = take(arena, self.k, sf_backup_size(self.n))
        self.k.triangle.copy(f.t, self.whole)
        self.find_estimate(f.x, arena)
        self.predict_copy(f, t, q, space, &growth)
        self.k.triangle.copy(self.whole, f.t)
        memcpy(cnp.PyArray_DATA(self.x), f.x, self.n * self.k.bytes)
        self.clear_history(2)
        self.chi2_peak, self.trace = 0, INFINITY
        return 0

    cdef int apply_forgetting(self, double factor, Arena *arena) except -1:
        cdef sf_triangle s = self.whole
        cdef double growth = 1 / sqrt(factor)
        cdef sf_index j
        if self.form == SF_ROOT and not self.trace < INFINITY:
            self.trace = self.k.triangle.trace(s, self.form)
        if self.form == SF_UD:
            weights = take(arena, self.k, self.n)
            for j in range(self.n):
                weight = number_at(self.k, s.data, diagonal_place(j))
                set_number(self.k, weights, j, weight / factor)
            if not are_finite(self.k, weights, self.n):
                raise _errors.overflow("the new covariance", self.k.bytes)
            for j in range(self.n):
                set_number(self.k, s.data, diagonal_place(j), number_at(self.k, weights, j))
        elif growth * (1 + sqrt(self.trace)) < self.k.safe_abs_sum:
            self.k.triangle.scale(s, growth)
        else:
            s.data = take(arena, self.k, sf_backup_size(self.n))
            for j in range(self.n * (self.n + 1) // 2):
                set_number(self.k, s.data, j, growth * number_at(self.k, self.whole.data, j))
            if isnan(self.k.triangle.abs_sum(s)):
                raise _errors.overflow("the new covariance", self.k.bytes)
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


def inserted(Filter f, sf_index index, Filter block):
    """f with the independent parameters of `block`, which is of its form and precision."""
    return spliced(f, index, 0, block.n, block)


def marginalized(Filter f, sf_index count):
    """The marginal of all but the first parameters. Spoils f."""
    cdef Arena arena
    f.enter(&arena)
    try:
        if f.form == SF_INFORMATION:
            deficient = not f.has_full_rank(&arena)
            scratch = take(&arena, f.k, sf_work_size(f.whole.n, 5))
            thread = begin_stoppable(f.n, f.n * deficient, True)
            f.k.filter.marginalize_first(f.whole, count, deficient, f.history(), scratch)
            end_stoppable(thread)
        # The rows that were removed were rows on these parameters too.
        memset(f.history().removed, 0, f.whole.n * f.k.bytes)
    finally:
        f.leave(&arena)
    return spliced(f, 0, count, 0, None)


def fixed(Filter f, cnp.ndarray values, labels):
    """The filter of the first parameters, given finite `values` for the last, which errors call by
    `labels`. Spoils f, but for the blocks of its triangle that those parameters have."""
    cdef Arena arena
    cdef sf_index count = len(values)
    cdef double nis = 0
    cdef sf_filter state = sf_filter(f.form, f.whole, NULL)
    if f.x is not None:
        state.x = cnp.PyArray_DATA(f.x)
    f.enter(&arena)
    try:
        status = f.k.filter.fix_last(state, f.n - count,
                                     read_vector(values, f.k, count, "values", &arena), f.history(),
                                     &nis, take(&arena, f.k, sf_work_size(f.whole.n, 1)))
    finally:
        f.leave(&arena)
    if status.code != SF_OK:
        raise _errors.contradicting_value(labels[status.row], values[status.row],
                                          f.x[status.column])
    cdef Factor new = spliced(f, f.n - count, count, 0, None)
    new.bound = f.k.triangle.abs_sum(new.whole)
    if isnan(new.bound) or not (new.x is None or are_finite(f.k, cnp.PyArray_DATA(new.x), new.n)):
        raise _errors.overflow("the result of fixing these parameters", f.k.bytes)
    if new.x is not None:
        (<Covariance>new).chi2_now += nis
    return new
