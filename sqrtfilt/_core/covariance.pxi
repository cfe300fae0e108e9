# An estimate with S, or with U and D.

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
        cdef bint in_range = (self.trace < INFINITY and
                              self.k.filter.cannot_overflow(f, o.rows, o.variances, downdate, self.trace))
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
        self.enter(&arena)
        cdef sf_determinant determinant = self.k.triangle.log_determinant(self.whole)
        self.leave(&arena)
        return -INFINITY if determinant.zeros else determinant.log * (1 if self.form == SF_UD else 2)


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
