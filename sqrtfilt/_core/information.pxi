# The square-root information array [R z; 0 e].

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
            _observations.reject_exact(R, i)
        for i in range(o.rows.count):
            scale[i] = 0 if isnan(number_at(self.k, o.rows.rhs, i)) else 1 / sqrt(o.variances[i])
        begin_change(&change, downdate, AUTO)
        change.rows = o.rows
        change.rows.scale = scale
        change.total = self.k.triangle.rows_abs_sum(change.rows, self.whole.n)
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
                                                take(arena, self.k, sf_work_size(new.n, 5)))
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
            self.apply(&change, &arena)
        finally:
            self.leave(&arena)

    def chi2(self):
        cdef Arena arena
        cdef double e
        self.enter(&arena)
        try:
            # The row of a dependent column holds a part of the residual.
            r = self.whole if self.has_full_rank(&arena) else self.cleared(&arena)
            e = self.pivot(r, self.n)
        finally:
            self.leave(&arena)
        if isinf(e * e):
            raise _errors.overflow("chi2", 8)
        return e * e
