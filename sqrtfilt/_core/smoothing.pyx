"""The pass of a smoother, from a filter's present state back along its links."""
cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, fabs, isnan, sqrt
from libc.string cimport memcpy, memset

from .csrc cimport *
from .native cimport *
from .interrupts cimport *
from .inputs cimport *
from .triangle cimport *
from .stiff cimport errors_of
from .factors cimport *
from .links cimport *
from .filters cimport *
from .covariance cimport *
from .parameters cimport *

import numpy as np
from sqrtfilt import _errors
from sqrtfilt._core import stiff, triangle
from sqrtfilt._core.stiff_links import Sources
from sqrtfilt._inputs import arrays

cnp.import_array()

cdef enum:
    ERROR_MARGIN = 16  # the samples of error are of all the terms, and so on the large side


cdef sf_smoothed smoothed_in(cnp.ndarray room, sf_index n) noexcept:
    cdef double *x = <double *>data_of(room)
    return sf_smoothed(sf_packed(x + (2 + SF_ERROR_SAMPLES) * n, n, True), x, x + n, x + 2 * n)


cdef cnp.ndarray room_for(sf_index n, cnp.ndarray old):
    cdef sf_index size = (2 + SF_ERROR_SAMPLES) * n + n * (n + 1) // 2
    if old is not None and cnp.PyArray_DIM(old, 0) >= size:
        return old
    if 8 * size < SURELY_FITS:
        return new_vector(DOUBLES, size)
    return arrays.zeros((size,), arrays.DOUBLE, "a smoothed state")


@cython.final
cdef class Pass:
    """It starts from a filter as it is now, and can go back as far as the link `first`."""
    cdef Filter present           # a copy, until a step has been taken
    cdef list chain               # the links not yet passed
    cdef cnp.ndarray room, spare  # for an sf_smoothed, and the next
    cdef object sources           # the state, while it is not plain; otherwise None
    cdef const sf_kernels *k
    cdef sf_form form
    cdef sf_index n, nobs, steps
    cdef double chi2, most_error
    cdef bint warned
    cdef bint regular             # whether no pivot of W is zero or tiny beside its column

    def __init__(self, Filter f, Link first):
        with cython.critical_section(f):
            changes, self.present, self.chain = f.changes, f.clone(), []
            while first is not None:
                self.chain.append(first)
                first = first.next
            if f.changes != changes or f.is_retired:  # then the chain leads past the copy
                refuse_overlap()
        self.k, self.form, self.n, self.nobs = f.k, f.form, f.n, self.present.nobs
        self.chi2, self.most_error = self.present.chi2(), ERROR_MARGIN * sqrt(f.k.epsilon)
        self.most_error /= 1 if f.k == DOUBLES else 16  # float32 has no digits to spare

    cdef int start(self, Arena *arena) except -1:
        cdef sf_index n = self.n
        self.room = room_for(n, None)
        cdef sf_smoothed state = smoothed_in(self.room, n)
        memset(state.x, 0, 8 * (2 + SF_ERROR_SAMPLES) * n)
        if read_sources(self.present, <double *>state.w.data, state.x, arena):
            sizes = take(arena, DOUBLES, sf_round_up(n, SF_WIDEST_VECTOR))
            DOUBLES.stiff.pivot_spread(state.w, SF_INFORMATION, 0, sizes,
                                       take(arena, DOUBLES, sf_work_size(n, 1)))
            memcpy(state.deviations, sizes, 8 * n)
            return 0
        return self.hold(Sources.of(self.present.as_tracked()))

    cdef int hold(self, sources) except -1:
        cdef sf_index n = self.n, start = (2 + SF_ERROR_SAMPLES) * n
        values = sources.rows[..., 0]
        if not np.isfinite(values).all():
            raise _errors.overflow("a smoothed state", 8)
        # What has plainly cancelled is known exactly. Any other zero may be lost in its errors.
        deviations, errors = sources.deviations(), self.room[2 * n:start].reshape(-1, n)
        if self.present is None:
            errors[:] = np.copysign(np.maximum(np.abs(errors), sources.errors()), errors)
        slight = np.abs(errors).max(axis=0) <= self.most_error * self.room[n:2 * n]
        errors[:, slight & (deviations == 0)] = 0
        self.room[:n], self.room[n:2 * n] = values[n], deviations
        self.sources, self.regular = None if sources.is_plain(self.chi2) else sources, False
        if self.sources is None:
            self.room[start:start + n * (n + 1) // 2] = values[:n][np.tri(n, dtype=bool).T]
        return 0

    cdef cnp.ndarray settled(self):
        """A copy of W, in which no rounding error stands for a zero pivot. The steps need none."""
        cdef sf_index n = self.n, start = (2 + SF_ERROR_SAMPLES) * n
        cdef cnp.ndarray w = self.room[start:start + n * (n + 1) // 2].copy()
        work = new_space(sf_work_size(n, 5))
        thread = begin_stoppable(n, n, True)
        DOUBLES.smooth.settle_rank(sf_packed(data_of(w), n, True), self.k.epsilon, data_of(work))
        end_stoppable(thread)
        return w

    cdef object tracking(self):
        if self.sources is not None:
            return self.sources
        if self.present is not None:
            return Sources.of(self.present.as_tracked())
        cdef sf_index n = self.n
        w = triangle.unpack(self.settled(), "row")
        noise = self.k.epsilon * sqrt(n) / (2 if self.k == DOUBLES else 24)
        return Sources.of(stiff.tracking(w[::-1, ::-1].T, self.room[:n][::-1], self.k.epsilon,
                                         noise, np.zeros(n)))

    cdef int step(self, Link link, Arena *arena) except -1:
        cdef sf_link plain = link.described()
        cdef sf_spreads spreads = sf_spreads(INFINITY, INFINITY, False)
        cdef double most = sf_smooth_ratio(self.k.epsilon)
        if plain.after != self.n:
            raise ValueError("the stored record of this smoother is inconsistent")
        if self.room is None:
            self.start(arena)
        self.spare, self.steps = room_for(plain.before, self.spare), self.steps + 1
        cdef sf_smoothed after = smoothed_in(self.room, self.n)
        cdef sf_smoothed before = smoothed_in(self.spare, plain.before)
        DOUBLES.smooth.carry_errors(before, plain, after, self.k.epsilon, self.steps)
        if self.sources is None and link.diffuse == 0:
            space = take(arena, DOUBLES, sf_step_back_size(plain))
            thread = begin_stoppable(max(self.n, plain.before), 4 + 4 * plain.moved, True)
            spreads = DOUBLES.smooth.step_back(before, plain, after, space)
            end_stoppable(thread)
        sources = None
        if spreads.estimate or not (spreads.cancellation if link.tracked is None
                                    else spreads.pivots) <= most:
            numbers = link.numbers if link.tracked is None else link.tracked
            sources = self.tracking().before(link.places, numbers, link.sources, link.diffuse)
        self.room, self.spare, self.n, self.present = self.spare, self.room, plain.before, None
        self.regular = spreads.pivots <= sf_stiff_ratio(self.k.epsilon)
        if sources is not None:
            self.hold(sources)
            self.doubt_estimate(sources.rows[self.n])
        if link.tracked is not None:
            self.doubt_estimate(link.tracked[:self.n])
        cdef double largest = 0
        cdef sf_index j
        for j in range(plain.after):
            largest = max(largest, after.deviations[j])
        for j in range(self.n * (largest > 1e100)):  # a gain so small has underflowed
            if plain.places[j] < 0 and 0 < before.deviations[j] < 1e-290 * largest:
                before.errors[j] = INFINITY
        return 0

    cdef int doubt_estimate(self, terms) except -1:
        """Those tracked terms of x may have cancelled."""
        cdef sf_index n = self.n
        sizes = self.room[n:2 * n] + np.abs(self.room[:n]).max()
        lost = errors_of(terms) > ERROR_MARGIN * self.most_error * sizes
        self.room[2 * n:3 * n][lost & (sizes > 0)] = INFINITY
        return 0

    def go_to(self, Link mark, label, names):
        """Go back to the state that this link led to."""
        cdef Arena arena
        cdef Link link
        while self.chain[len(self.chain) - 1] is not mark:
            link = self.chain.pop()
            if not self.chain:
                raise ValueError("the stored record of this smoother is inconsistent")
            raise_if(run_signal_handlers() != 0)
            if link.places is not None:
                arena_open(&arena)
                try:
                    self.step(link, &arena)
                finally:
                    arena_close(&arena)
        if names is not None and len(names) != self.n:
            raise ValueError("the stored record of this smoother is inconsistent")
        if self.present is not None or self.warned:
            return
        cdef sf_smoothed state = smoothed_in(self.room, self.n)
        cdef sf_index j, s
        for s in range(SF_ERROR_SAMPLES):
            for j in range(self.n):
                if (not fabs(state.errors[s * self.n + j]) <= self.most_error * state.deviations[j]
                        and (self.sources is None or not self.sources.undetermined()[j])):
                    self.warned = True
                    return _errors.warn_of_magnified_errors(self.n - 1 - j, names, label)

    def moments(self):
        """x and std, with NaN and inf for what is undetermined."""
        cdef Arena arena
        cdef sf_index n = self.n
        if self.room is None:
            arena_open(&arena)
            try:
                self.start(&arena)
            finally:
                arena_close(&arena)
        both = arrays.narrowed(self.room[:2 * n], dtype_of(self.k), "a smoothed state")
        both = both.reshape(2, n)[:, ::-1].copy()
        if self.sources is not None:
            both[:, self.sources.undetermined()[::-1]] = [[np.nan], [np.inf]]
        return both

    cdef double blank_pivot(self, sf_smoothed state, sf_index j) noexcept:
        """Information cannot be infinite, so what is known exactly gets a deviation far below the
        rounding error of its value."""
        cdef double eps = self.k.epsilon, size = max(fabs(state.x[j]), state.deviations[j])
        return eps * sqrt(eps) * (size if size > 0 else eps * sqrt(eps))

    cdef bint fill(self, Filter f, Arena *arena) except -1:
        """Give a blank filter the plain state, unless it would be a stiff information array."""
        cdef sf_index n = self.n, size = n * (n + 1) // 2, i
        cdef sf_smoothed state = smoothed_in(self.room, n)
        cdef sf_triangle t = f.whole, s = f.whole, r
        cdef double *x = <double *>take(arena, DOUBLES, n)
        scratch = take(arena, DOUBLES, sf_strip_size(n))
        if not self.regular:
            w = self.settled()
            state.w.data = data_of(w)
        if self.k != DOUBLES:
            s.data = t.data = take(arena, DOUBLES, t.n * (t.n + 1) // 2)
        if self.form == SF_INFORMATION:
            s = sf_packed(take(arena, DOUBLES, size), n, False)
        for i in range(size):
            (<double *>s.data)[i] = (<double *>state.w.data)[size - 1 - i]
        for i in range(n):
            x[i] = state.x[n - 1 - i]
            if self.form != SF_INFORMATION:
                set_number(self.k, data_of(f.x), i, x[i])
                set_number(self.k, f.history().column_error_scale, i, 0 if self.regular else
                           state.deviations[n - 1 - i] ** (2 if self.form == SF_UD else 1))
            elif state.deviations[n - 1 - i] == 0:
                (<double *>s.data)[diagonal_place(i)] = self.blank_pivot(state, n - 1 - i)
        if self.form == SF_UD:
            DOUBLES.filter.change_form(s, True, scratch)
        elif self.form == SF_INFORMATION:
            thread = begin_stoppable(n, n, True)
            status = DOUBLES.triangle.invert(s, scratch)
            end_stoppable(thread)
            check(status, self.k, "the smoothed information")
            r, r.n = t, n
            DOUBLES.triangle.copy(r, s)
            DOUBLES.triangle.set_estimate(t, x, False)
            (<double *>t.data)[size + n] = sqrt(self.chi2)
        for i in range(t.n * (t.n + 1) // 2 * (self.k != DOUBLES)):
            (<float *>f.whole.data)[i] = (<double *>t.data)[i]
        f.bound, f.roundings = self.k.triangle.abs_sum(f.whole), n
        if isnan(f.bound) or not (f.x is None or are_finite(self.k, data_of(f.x), n)):
            raise _errors.overflow("a smoothed state", self.k.bytes)
        return not (self.form == SF_INFORMATION and f.is_stiff())

    def filter(self, names):
        """A new filter in the state that the pass has reached."""
        cdef Arena arena
        cdef Filter f
        cdef sf_index j
        if self.present is not None:
            f = self.present.clone()
            f.names = names
            return f
        f = blank(self.form, self.k, self.n)
        f.names, f.nobs = names, self.nobs
        if self.form != SF_INFORMATION:
            (<Covariance>f).chi2_now, (<Covariance>f).trace = self.chi2, INFINITY
        if self.sources is None and (self.regular or self.form != SF_INFORMATION):
            arena_open(&arena)
            try:
                if self.fill(f, &arena):
                    return f
            finally:
                arena_close(&arena)
        if self.form == SF_INFORMATION:
            blanks = [self.blank_pivot(smoothed_in(self.room, self.n), j) for j in range(self.n)]
            f.adopt(self.tracking().information(np.array(blanks), sqrt(self.chi2)))
        else:
            f.adopt(self.sources.factor())
        return f
