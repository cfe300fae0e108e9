# What the three forms of a filter share.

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

    cdef Likelihood take_or_remove(self, H, y, R, predicted, bint downdate, double *log_ratio) except *:
        cdef Observed o
        cdef Arena arena
        cdef Likelihood likelihood = Likelihood(0, 0, 0)
        cdef void *x = NULL
        cdef sf_index i, noisy = 0
        if not are_observations(H, y, R, predicted, self.k, self.n):
            H, y, R, predicted = _observations.observations(
                H, y, R, predicted, self.n, self.names, dtype_of(self.k)
            )
        if may_overlap(<cnp.ndarray>H, self.packed):
            H = H.copy()
        self.enter(&arena)
        try:
            if predicted is not None:
                x = take(&arena, self.k, self.n)
                self.find_estimate(x, &arena)
            read_observed(&o, self.k, self.n, <cnp.ndarray>H, y, R, predicted, x, &arena)
            if o.present > 0:
                self.take_observed(&o, R, downdate, &likelihood, &arena)
            self.nobs = max(self.nobs - likelihood.used, 0) if downdate else self.nobs + likelihood.used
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
            F, Q, G, offset, x = _transition.transition(F, Q, G, offset, x, self.n, self.names)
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
        cdef PyThreadState *thread = release_gil(self.n, self.n if q == NULL else 4)
        cdef sf_status status = self.k.filter.predict(f, t, q, growth, space)
        cdef double total = self.k.triangle.abs_sum(f.t)
        retake_gil(thread)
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
        self.enter(&arena)
        try:
            self.find_estimate(cnp.PyArray_DATA(x), &arena)
        finally:
            self.leave(&arena)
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
            status = self.k.triangle.deviations(self.leading(), self.form, cnp.PyArray_DATA(out), scratch)
            retake_gil(thread)
        finally:
            self.leave(&arena)
        check(status, self.k, "a standard deviation")
        return out
