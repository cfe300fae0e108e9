"""The information form of a filter, [R z; 0 e]."""
cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, fabs, isinf, isnan, sqrt
from libc.string cimport memcpy

from .csrc cimport *
from .native cimport *
from .interrupts cimport *
from .inputs cimport *
from .triangle cimport *
from .update cimport *
from .factors cimport *
from .filter_inputs cimport *
from .filters cimport *

from sqrtfilt import _errors
from sqrtfilt._inputs import arrays, observations

cnp.import_array()


@cython.final
cdef class Information(Filter):
    def __init__(self, packed, **fields):
        Filter.__init__(self, packed, **fields)
        self.n -= 1

    cdef double measure(self, sf_triangle t, double noise) except -1:
        cdef double spread = Filter.measure(self, t, noise)
        t.n, self.regular = self.n, False
        self.chain = self.k.stiff.chained_spread(t, self.form, data_of(self.sizes), self.scratch())
        return spread

    cdef bint is_chained(self) noexcept:
        """Whether ratios that are each harmless multiply, in the triangle that has been measured.
        The test of rank would then take its light rows for errors."""
        return sf_is_chained(self.chain, self.k.epsilon)

    cdef bint has_full_rank(self, Arena *arena) except -1:
        """From one time update to the next, the chain spares the test. It is only an estimate."""
        cdef double margin = 1024
        if (self.has_sizes and self.regular and self.chain < sf_stiff_ratio(self.k.epsilon)
                and margin * self.chain * self.noise() < 1):
            return True
        return Filter.has_full_rank(self, arena)

    cdef int adopt(self, tracked, double chi2=0) except -1:
        Filter.adopt(self, tracked, chi2)
        if self.tracked is None:
            self.measure(self.whole, 0)
            if self.is_chained():
                self.tracked, self.spread = tracked.settled(), 1
        return 0

    cdef int find_estimate(self, void *x, Arena *arena) except -1:
        self.require_full_rank(arena)
        if self.tracked is not None:
            values = arrays.narrowed(self.tracked.estimate(), dtype_of(self.k), "the estimate")
            memcpy(x, data_of(values), self.n * self.k.bytes)
            return 0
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

    cdef object tracked_to_permute(self, Arena *arena):
        return self.tracking(arena) if self.is_nearly_exact() else self.tracked

    cdef bint has_light_rows(self, sf_triangle r, const void *sizes) noexcept:
        """Whether, in columns of these sizes, a row could be taken for rounding error."""
        r.n = self.n
        return not self.k.stiff.row_spread(r, sizes) <= sf_exact_ratio(self.k.epsilon)

    def is_stiff(self):
        """Whether a new array, which no one else has yet, must be tracked."""
        self.spread = self.measure(self.whole, 0)
        return (not self.spread <= sf_stiff_ratio(self.k.epsilon) or self.is_chained()
                or self.is_nearly_exact())

    @cython.critical_section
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

    cdef double spread_with(self, sf_rows rows, void *sizes, double *chain) except -1:
        """Sizes that downdates have left too large are measured again if they matter."""
        cdef double spread
        cdef bint fresh = not self.has_sizes
        while True:
            if fresh:
                self.measure(self.whole, 0)
            chain[0] = self.chain
            spread = self.k.stiff.spread_after(self.leading(), rows, self.spread, self.noise(),
                                               data_of(self.sizes), sizes, chain, self.scratch())
            if fresh or self.removals == 0 or spread * spread <= sf_stiff_ratio(self.k.epsilon):
                return spread
            fresh = True

    cdef bint observe_plainly(self, Observed *o, R, Likelihood *likelihood, Arena *arena) except -1:
        cdef sf_index room = sf_round_up(self.n, SF_WIDEST_VECTOR)
        cdef void *sizes = take(arena, self.k, room)
        self.whiten(o, R, arena)
        cdef double chain, most = sf_stiff_ratio(self.k.epsilon)
        cdef double spread = self.spread_with(o.rows, sizes, &chain)
        if (spread <= most and not sf_is_chained(chain, self.k.epsilon)
                and not self.nearly_exact(o.rows, 0)
                and (spread * spread <= most or self.is_unsurprising(o, spread))):
            self.take_observed(o, R, False, likelihood, arena)
            memcpy(data_of(self.sizes), sizes, room * self.k.bytes)
            self.spread, self.chain = spread, chain
            return True
        # Rows that outweigh a prior in every direction leave a plain factor.
        cdef Information trial = self.drafted()
        trial.take_observed(o, R, False, likelihood, arena)
        trial.spread = min(spread, trial.measure(trial.whole, 0))
        if (not trial.spread <= most or trial.is_chained()
                or trial.spoils(trial.spread, sqrt(likelihood.nis))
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
            self.ceiling, self.regular = self.ceiling - fabs(growth), False
        elif after.zeros < before.zeros:
            growth = INFINITY
        likelihood[0] = Likelihood(o.present, change.residual ** 2, log_noise(o, self.k) + growth,
                                   False)
        return 0

    cdef bint bears_blocks(self, sf_blocks blocks, Arena *arena) except -1:
        """A column that inv(F) makes far larger would lose its digits once noise has shrunk it."""
        cdef double terms, most = 2048 if self.k == DOUBLES else 8
        cdef sf_index block, count, i, j
        if not self.has_full_rank(arena):
            return False
        if not self.has_sizes or self.removals > 0:
            self.measure(self.whole, 0)
        cdef void *sizes = data_of(self.sizes)
        for block in range(blocks.count):
            count = blocks.sizes[block]
            for j in range(count):
                terms = 0
                for i in range(count):
                    terms += (fabs(blocks.entries[(count + i) * count + j])
                              * number_at(self.k, sizes, blocks.members[i]))
                if terms > most * number_at(self.k, sizes, blocks.members[j]):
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

    cdef double dynamics_spread(self, sf_transition t) noexcept:
        """The largest ratio of two deviations that F adds together, as the `sizes` show them."""
        cdef double spread = 1, least, most, term
        cdef sf_index i, j
        for i in range(self.n * (not t.diagonal)):
            least, most = INFINITY, 0
            for j in range(self.n):
                term = fabs(number_at(self.k, t.f.data, i * t.f.step + j))
                if term > 0 and number_at(self.k, data_of(self.sizes), j) > 0:
                    term /= number_at(self.k, data_of(self.sizes), j)
                    least, most = min(least, term), max(most, term)
            spread = max(spread, most / least)
        return spread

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
        elif not self.dynamics_spread(t) <= most:
            return False
        else:
            f.t = self.cleared(arena)
            if self.forgets_states(t) and self.has_light_rows(f.t, data_of(self.sizes)):
                return False
        cdef double total = self.predict_copy(f, t, q, space, &growth)
        if total == INFINITY:
            return False
        if passes_time:
            spread = self.measure(f.t, 0)
            if not spread <= most or self.is_chained() or self.is_nearly_exact():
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
        self.regular = full and self.k.triangle.log_determinant(self.leading()).zeros == 0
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

    @cython.critical_section
    def absorb(self, rows):
        """Add rows [H y] that are not observations of their own. Returns whether the result is
        plain; if not, it may have lost light rows."""
        cdef Change change
        cdef Arena arena
        cdef double chain
        begin_change(&change, False, AUTO)
        self.enter(&arena)
        try:
            rows = read_rows(&change, self.k, self.whole.n, rows, None, self.packed, &arena)
            spread = self.spread_with(change.rows, take(&arena, self.k, sf_work_size(self.n, 1)),
                                      &chain)
            draft = self.draft(change.rows.count // ROWS_A_SWEEP)
            draft.apply(&change, &arena)
            self.commit(draft)
            self.spread = min(spread, self.measure(self.whole, 0))
        finally:
            self.leave(&arena)
        return (self.spread * self.spread <= sf_stiff_ratio(self.k.epsilon)
                and not self.is_chained()
                and not self.nearly_exact(change.rows, self.pivot(self.whole, self.n)))

    @cython.critical_section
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
