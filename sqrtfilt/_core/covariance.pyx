"""The covariance forms of a filter, and their kernels on a bare S, or U and D."""
cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, fabs, isinf, isnan, sqrt
from libc.string cimport memcpy, memset

from .csrc cimport *
from .native cimport *
from .interrupts cimport *
from .inputs cimport *
from .triangle cimport *
from .update cimport *
from .factors cimport *
from .filter_inputs cimport *
from .filters cimport *

import numpy as np
from sqrtfilt import _errors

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
        cdef sf_index size = sf_work_size(self.n, 1)
        if first_exact(o, self.k) >= 0 and not sf_exact_excess(self.k.epsilon) * (
                self.k.stiff.pivot_spread(self.whole, self.form, self.noise(),
                                          take(arena, self.k, size),
                                          take(arena, self.k, size))) <= most:
            return False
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
        trial.measure(trial.whole, 0)
        if trial.spoils(sharpness, sqrt(likelihood.nis)):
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
        exactly. A singular S must not hold slight terms beside large ones, nor what is left where
        large ones cancel. A state keeps only the old errors that F brings to it."""
        cdef void *error_scale = self.history().column_error_scale
        cdef void *sizes = data_of(self.sizes)
        cdef bint singular = False, was_singular = False, has_errors = False
        cdef double term, least, most, size
        cdef sf_index n = self.n, i, j
        for j in range(n):
            singular |= (number_at(self.k, new.data, diagonal_place(j)) == 0
                         and number_at(self.k, sizes, j) > 0)
            was_singular |= number_at(self.k, self.whole.data, diagonal_place(j)) == 0
            has_errors |= number_at(self.k, error_scale, j) > 0
        if not (singular or was_singular or has_errors):
            return True
        old = take(arena, self.k, sf_work_size(n, 1))
        self.k.stiff.pivot_spread(self.whole, self.form, 0, old, self.scratch())
        for j in range(n * (singular or was_singular)):
            least, most, size = INFINITY, 0, number_at(self.k, sizes, j)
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
            least = min(least if singular else INFINITY, size if size > 0 else INFINITY)
            if most > sf_stiff_ratio(self.k.epsilon) * least:
                return False
        cdef double *carried = <double *>take(arena, DOUBLES, n)
        for i in range(n):
            size, term = number_at(self.k, old, i), number_at(self.k, error_scale, i)
            carried[i] = max(size, sqrt(term) if self.form == SF_UD else term) * (size > 0)
        for j in range(n * has_errors):
            most = 0
            for i in range(t.f.columns):
                most += fabs(number_at(self.k, t.f.data, j * t.f.step + i)) * carried[
                    j if t.diagonal else i]
            most *= most if self.form == SF_UD else 1
            if number_at(self.k, sizes, j) > 0 and most < number_at(self.k, error_scale, j):
                set_number(self.k, error_scale, j, most)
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
        cdef double spread = self.measure(f.t, 0), most = sf_stiff_ratio(self.k.epsilon)
        # Beneath two large ratios, a pivot that looks real can be rounding error.
        if not self.is_nothing and (
                not spread <= most
                or spread * spread > most and sf_is_chained(self.k.stiff.chained_spread(
                    f.t, self.form, data_of(self.sizes), self.scratch()), self.k.epsilon)
                or not self.keeps_exact_states(f.t, t, arena)):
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

    @cython.critical_section
    def chi2(self):
        if isinf(self.chi2_now):
            raise _errors.overflow("chi2", 8)
        return self.chi2_now

    @cython.critical_section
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
