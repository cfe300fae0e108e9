# The square-root information array [R z; 0 e] of a least-squares problem.

cdef double LOG_TWO_PI = log(2 * M_PI)
cdef double DOUBLE_TOLERANCE = sqrt(DOUBLES.epsilon)


@cython.final
cdef class Information(Factor):
    cdef readonly sf_index nobs

    def __init__(self, packed, *, sf_index nobs=0, names=None, **history):
        Factor.__init__(self, packed, **history)
        self.n -= 1
        self.nobs = nobs
        self.names = None if names is None else tuple(names)

    cdef dict fields(self):
        names = None if self.names is None else list(self.names)
        return {**Factor.fields(self), "nobs": self.nobs, "names": names}

    def observe(self, H, y, R, predicted, bint downdate):
        """Add or remove observations, and return their log-likelihood."""
        cdef Change change
        cdef Noise noise
        cdef Arena arena
        cdef double tolerance = DOUBLE_TOLERANCE
        if predicted is not None or not are_observations(H, y, R, self.k, self.n):
            tolerance = _observations.symmetry_tolerance(R)
            H, y, R, predicted = _observations.observations(
                H, y, R, predicted, self.n, self.names, dtype_of(self.k)
            )
            if predicted is not None:
                y = _observations.linearised(H, y, predicted, self.estimate())
        if may_overlap(<cnp.ndarray>H, self.packed):
            H = H.copy()
        begin_change(&change, downdate, AUTO)
        self.enter(&arena)
        try:
            whiten(&change, &noise, self.k, self.n, <cnp.ndarray>H, y, R, tolerance, &arena)
            if noise.present == 0:
                return 0.0
            before = self.k.volume(self.leading())
            change.deficient = downdate and not self.has_full_rank(&arena)
            self.apply(&change, &arena)
            after = self.k.volume(self.leading())
        finally:
            self.leave(&arena)

        # Fraser: det(R + H P H') / det R is the factor by which det P changes.
        cdef double growth = before.log - after.log if downdate else after.log - before.log
        if downdate:
            self.nobs = max(self.nobs - noise.present, 0)
            self.ceiling -= 2 * fabs(growth)
        else:
            self.nobs += noise.present
            if after.zeros < before.zeros:
                return -INFINITY
        return -(noise.present * LOG_TWO_PI + noise.log_det + change.residual ** 2) / 2 - growth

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

    def forget(self, double factor):
        cdef Arena arena
        cdef void *past = cnp.PyArray_DATA(self.past)
        cdef double shrink = sqrt(factor)
        cdef sf_index i
        if factor == 1:
            return
        self.enter(&arena)
        thread = release_gil(self.n, 1)
        self.k.scale(self.whole, shrink)
        retake_gil(thread)
        for i in range(3 * self.whole.n):
            set_number(self.k, past, i, shrink * number_at(self.k, past, i))
        self.roundings = (self.roundings + 1) * factor
        self.depth *= factor
        self.ceiling = -INFINITY
        self.leave(&arena)

    def estimate(self):
        cdef Arena arena
        cdef cnp.ndarray x = new_vector(self.k, self.n)
        self.enter(&arena)
        try:
            self.require_full_rank(&arena)
            thread = release_gil(self.n, 1)
            status = self.k.estimate(self.whole, cnp.PyArray_DATA(x))
            retake_gil(thread)
        finally:
            self.leave(&arena)
        check(status, self.k, "the estimate")
        cnp.PyArray_CLEARFLAGS(x, cnp.NPY_ARRAY_WRITEABLE)
        return x

    def deviations(self):
        cdef Arena arena
        cdef cnp.ndarray out = new_vector(self.k, self.n)
        self.enter(&arena)
        try:
            self.require_full_rank(&arena)
            scratch = take(&arena, self.k, sf_strip_size(self.n))
            thread = release_gil(self.n, self.n >> 2)
            status = self.k.deviations(self.leading(), cnp.PyArray_DATA(out), scratch)
            retake_gil(thread)
        finally:
            self.leave(&arena)
        check(status, self.k, "a standard deviation")
        return out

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
