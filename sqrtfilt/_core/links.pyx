"""The record that a smoother needs: each change of a filter, as the old state given the new one.

The links point forward in time. A smoother's marks hold them, and the filter holds only a weak
reference to the end of the chain. So a link is freed with the last mark before it, and a filter
stops recording when its last smoother goes. The parameters are in reverse order; see csrc/smooth/.
"""
cimport cython
cimport numpy as cnp
from libc.float cimport DBL_MIN, FLT_MIN
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy, memset

from .csrc cimport *
from .native cimport *
from .interrupts cimport *
from .inputs cimport *
from .triangle cimport *
from .factors cimport *
from .structure cimport *

import weakref

import numpy as np
from sqrtfilt import _errors
from sqrtfilt._core import factors
from sqrtfilt._core.stiff_links import Sources
from sqrtfilt._inputs import arrays

cnp.import_array()


@cython.final
@cython.trashcan(True)
cdef class Link:
    """An sf_link. With no arguments it is one that changes nothing."""

    def __init__(self, places=None, sf_index after=0, numbers=None, diffuse=0, sources=0):
        if places is not None:
            self.places, self.after, self.moved = places, after, np.count_nonzero(places < 0)
            self.hold(numbers, diffuse, sources)

    cdef sf_link described(self) noexcept:
        cdef sf_index before = cnp.PyArray_DIM(self.places, 0)
        cdef double *shift = <double *>data_of(self.numbers)
        cdef double *noise = shift + before + self.moved * self.after
        return sf_link(before, self.after, self.moved, self.sources,
                       <sf_index *>data_of(self.places), shift, shift + before, noise,
                       noise + self.sources * self.moved)

    cdef int hold(self, numbers, sf_index diffuse, sf_index sources) except -1:
        self.tracked = numbers if numbers.ndim == 2 else None
        self.numbers = numbers[:, 0].copy() if numbers.ndim == 2 else numbers
        self.diffuse, self.sources = diffuse, sources
        if not np.isfinite(numbers).all():
            raise _errors.prediction_overflow(True, 8)
        return 0


@cython.final
cdef class Trail:
    """The end of a filter's chain of links."""
    cdef readonly Link last
    cdef object __weakref__


@cython.critical_section
def follow(f):
    """The Trail of a filter, which records from now on and for as long as that is held."""
    cdef Trail trail = None if f.trail is None else f.trail()
    if trail is None:
        trail = Trail()
        trail.last, f.trail = Link(), weakref.ref(trail)
    return trail


def attach(list chain, Trail trail):
    """Make restored links lead to the present state of a filter."""
    cdef Link link, later = Link()
    with cython.critical_section(trail):
        trail.last.next = later
        trail.last = later
    for link in reversed(chain):
        link.next, later = later, link


cdef bint is_followed(Factor f) except -1:
    if f.trail is not None and f.trail() is None:
        f.trail = None
    return f.trail is not None


cdef int record(Factor f, Link link) except -1:
    """`link` may have others after it."""
    cdef Trail trail = None if f.trail is None else f.trail()
    while trail is not None and link is not None:
        with cython.critical_section(trail):
            trail.last.next = link
            trail.last, link = link, link.next
    return 0


def succeed(Factor old, sf_index changes, Factor new, owner, Link link):
    """As factors.replace, for the core of a filter. It records the link before any signal comes."""
    cdef Arena arena
    new.trail = (<object>old).trail
    new.enter(&arena)
    try:
        factors.replace(old, changes, new, owner, "_core")
        record(new, link)
    finally:
        with cython.critical_section(new):
            new.leave(&arena)


cdef inline double *doubles(Arena *arena, sf_index count) except NULL:
    return <double *>take(arena, DOUBLES, count)


cdef void copy_reversed(double *to, const sf_kernels *k, const void *values,
                        sf_index count) noexcept:
    cdef sf_index i
    if k == DOUBLES:
        for i in range(count):
            to[i] = (<const double *>values)[count - 1 - i]
    else:
        for i in range(count):
            to[i] = (<const float *>values)[count - 1 - i]


cdef sf_triangle widened(const sf_kernels *k, sf_triangle t, Arena *arena) except *:
    cdef sf_index size = t.n * (t.n + 1) // 2, i
    cdef double *to = doubles(arena, size)
    if k == DOUBLES:
        memcpy(to, t.data, 8 * size)
    for i in range(size * (k != DOUBLES)):
        to[i] = (<const float *>t.data)[i]
    return sf_packed(to, t.n, t.by_rows)


cdef sf_filter plain_values(Factor f, const sf_kernels **k, Arena *arena) except *:
    """The state, and its precision. That of a stiff filter may be regular enough for the kernels
    here; if not, it has no data."""
    k[0] = f.k
    if f.tracked is None:
        return sf_filter(f.form, f.whole, data_of(f.x))
    cdef sf_filter state = sf_filter(SF_INFORMATION if f.x is None else SF_ROOT, f.whole, NULL)
    cdef sf_index n = f.n, j
    packed, x = f.tracked.values()
    k[0] = DOUBLES
    state.t.data = memcpy(doubles(arena, len(packed)), data_of(packed), packed.nbytes)
    state.x = NULL if x is None else doubles(arena, n)
    for j in range(n * (x is not None)):
        (<double *>state.x)[j] = x[j]
    cdef sf_triangle t = state.t
    t.n = n
    if f.tracked.needs_low_digits():
        state.t.data = NULL
    elif DOUBLES.triangle.log_determinant(t).zeros > 0 or not DOUBLES.stiff.pivot_spread(
            t, state.form, 0, doubles(arena, sf_round_up(n, SF_WIDEST_VECTOR)),
            doubles(arena, sf_work_size(n, 1))) <= sf_smooth_ratio(f.k.epsilon):
        state.t.data = NULL
    return state


cdef bint read_sources(Factor f, double *w, double *x, Arena *arena) except -1:
    """Fill W and x from a filter, unless it is too stiff or has no estimate."""
    cdef sf_index n = f.n, size = n * (n + 1) // 2, i, j
    cdef const sf_kernels *k
    cdef sf_filter state = plain_values(f, &k, arena)
    cdef double *row = w
    cdef double scale
    if state.t.data == NULL or (f.form == SF_INFORMATION and not f.has_full_rank(arena)):
        return False
    if f.form != SF_INFORMATION:
        copy_reversed(w, k, state.t.data, size)
        copy_reversed(x, k, state.x, n)
        for i in range(n * (state.form == SF_UD)):
            scale = row[0] = sqrt(row[0])
            for j in range(1, n - i):
                row[j] *= scale
            row += n - i
        return True
    cdef sf_triangle r = widened(k, state.t, arena), s = sf_packed(doubles(arena, size), n, False)
    cdef double *estimate = doubles(arena, n)
    cdef bint finite = DOUBLES.triangle.estimate(r, estimate).code == SF_OK
    scratch, r.n = doubles(arena, sf_strip_size(n)), n
    DOUBLES.triangle.copy(s, r)
    thread = begin_stoppable(n, n, True)
    finite &= DOUBLES.triangle.invert(s, scratch).code == SF_OK
    end_stoppable(thread)
    copy_reversed(w, DOUBLES, s.data, size)
    copy_reversed(x, DOUBLES, estimate, n)
    return finite


cdef Link new_link(const sf_index *places, sf_index before, sf_index after, sf_index more_sources):
    """One of zeros, with that many more sources than parameters that move, or with none."""
    cdef Link link = Link.__new__(Link)
    cdef cnp.npy_intp size = before
    cdef sf_index j
    link.places, link.after = cnp.PyArray_EMPTY(1, &size, cnp.NPY_INT64, 0), after
    for j in range(before):
        (<sf_index *>data_of(link.places))[j] = -1 if places == NULL else places[j]
        link.moved += places == NULL or places[j] < 0
    link.sources = max(link.moved + more_sources, 0) if link.moved else 0
    size += link.moved * (after + link.sources + 1)
    link.numbers = (cnp.PyArray_ZEROS(1, &size, cnp.NPY_DOUBLE, 0) if 8 * size < SURELY_FITS
                    else arrays.zeros((size,), arrays.DOUBLE, "the smoother's record"))
    return link


cdef object view_of_matrix(sf_matrix a):
    cdef cnp.npy_intp shape[2]
    shape[0], shape[1] = a.rows, a.step
    return cnp.PyArray_SimpleNewFromData(2, shape, cnp.NPY_DOUBLE, a.data)[:, :a.columns]


cdef double least_deviation(Factor f) noexcept:
    """Below this, a covariance form loses the digits of a parameter to underflow."""
    cdef double least = (DBL_MIN if f.k == DOUBLES else FLT_MIN) / sqrt(f.k.epsilon)
    return 0 if f.form == SF_INFORMATION else sqrt(least) if f.form == SF_UD else least


cdef int drop_faint(sf_relations *relations, Factor f, Arena *arena) except -1:
    """Leave out the new values whose deviations underflow. What the filter will say of them is
    noise, and no observation will be as sharp as they are."""
    cdef sf_index n = f.n, count = 0, a, j
    cdef sf_matrix noise = relations.noise
    cdef double *sources = <double *>noise.data
    cdef double *row
    cdef double least = least_deviation(f), size, pivot
    cdef cnp.ndarray deviations = None
    for a in range(relations.f.rows):
        row, size = <double *>relations.f.data + a * relations.f.step, 0
        for j in range(n):  # a pivot is a lower bound on a deviation
            if row[j] != 0 and size < least:
                pivot = number_at(f.k, f.whole.data, diagonal_place(n - 1 - j))
                size = fabs(row[j]) * (sqrt(pivot) if f.form == SF_UD else pivot)
                if size >= least:
                    break
        for j in range(noise.rows * (size < least)):
            size += fabs(sources[j * noise.step + a])
        if size < least and deviations is None:
            deviations = f.deviations()
        for j in range(n * (size < least)):
            size += fabs(row[j]) * number_at(f.k, data_of(deviations), n - 1 - j)
        if size >= least and count < a:
            memcpy(<double *>relations.f.data + count * relations.f.step, row, 8 * n)
            (<sf_index *>relations.targets)[count] = relations.targets[a]
            for j in range(noise.rows):
                sources[j * noise.step + count] = sources[j * noise.step + a]
        count += size >= least
    relations.f.rows = relations.noise.columns = count
    return 0


cdef Link linked(Factor f, const sf_index *places, sf_index after, sf_relations relations,
                 Arena *arena):
    if f.form != SF_INFORMATION:
        drop_faint(&relations, f, arena)
    cdef sf_index n = f.n, count = relations.f.rows, j
    cdef Link link = new_link(places, n, after, relations.noise.rows - count)
    cdef sf_link plain = link.described()
    cdef sf_triangle t
    cdef const sf_kernels *k
    cdef double *x = NULL
    for j in range(n):
        plain.shift[j] = 0 if places[j] < 0 else 0 - relations.offset[places[j]]
    if link.moved == 0:
        return link
    if f.form == SF_INFORMATION:
        t = plain_values(f, &k, arena).t
        if f.tracked is None and not f.has_full_rank(arena):
            t = f.cleared(arena)
        if t.data != NULL:
            t = widened(k, t, arena)
    else:
        t, x = sf_packed(doubles(arena, n * (n + 1) // 2), n, True), doubles(arena, n)
        if not read_sources(f, <double *>t.data, x, arena):
            t.data = NULL
    if t.data != NULL and link.moved + relations.noise.rows >= count:
        space = doubles(arena, sf_find_link_size(plain, relations))
        thread = begin_stoppable(n, 4 * link.moved, True)
        found = DOUBLES.smooth.find_link(plain, t, x, relations, f.k.epsilon, least_deviation(f),
                                         space)
        end_stoppable(thread)
        if found and are_finite(DOUBLES, plain.shift, len(link.numbers)):
            return link
    numbers, diffuse, sources = Sources.of(f.as_tracked()).link(
        link.places, [relations.targets[j] for j in range(count)], view_of_matrix(relations.f),
        view_of_matrix(relations.noise),
        view_of_matrix(sf_matrix(<void *>relations.offset, 1, after, after))[0], least_deviation(f))
    link.hold(numbers, diffuse, sources)
    return link


cdef Link of_forgetting(Factor f, double factor, Arena *arena):
    """To divide P by the factor is to add noise with the covariance P (1 / factor - 1)."""
    cdef sf_index n = f.n, i, j
    cdef Link link = new_link(NULL, n, n, 0)
    cdef sf_link plain = link.described()
    cdef double *w = doubles(arena, n * (n + 1) // 2)
    cdef double scale = sqrt(1 - factor)
    if not read_sources(f, w, plain.shift, arena):
        numbers, diffuse, sources = Sources.of(f.as_tracked()).fading(factor)
        link.hold(numbers, diffuse, sources)
        return link
    for i in range(n):
        plain.shift[i] *= 1 - factor
        plain.gain[i * n + i] = factor
        for j in range(i, n):
            plain.noise[i * n + j] = scale * w[j - i]
        w += n - i
    return link


# A time update, whose F may be over some of the parameters alone. Here indices are the filter's.
cdef struct Step:
    const sf_kernels *k
    sf_transition t
    Chosen chosen


cdef inline sf_index place_of(const Step *step, sf_index i) noexcept:
    return i if step.t.diagonal or step.chosen.places == NULL else step.chosen.places[i]


cdef inline double entry_of(const Step *step, sf_index i, sf_index c) noexcept:
    return number_at(step.k, step.t.f.data, i * step.t.f.step + c)


cdef inline sf_index column_of(const Step *step, sf_index i, sf_index c) noexcept:
    return place_of(step, i if step.t.diagonal else c)


cdef inline double source_entry(const Step *step, sf_index row, sf_index j) noexcept:
    cdef sf_matrix sources = step.t.sources
    return (<double *>sources.data)[row * sources.step + j] * sqrt(step.t.weights[row])


cdef sf_relations relations_of(const Step *step, sf_index *places, Arena *arena) except *:
    """Also fills `places`. A new value that says nothing of the old ones that move is left out."""
    cdef sf_transition t = step.t
    cdef sf_index n = step.chosen.n, count = 0, sources = t.sources.rows, i, j, c, a, row
    cdef sf_index *rows = <sf_index *>doubles(arena, t.f.rows)
    cdef sf_index *targets = <sf_index *>doubles(arena, t.f.rows)
    cdef char *shares = <char *>memset(doubles(arena, n // 8 + 1), 0, n)
    cdef bint moves, tells
    for j in range(n):
        places[j] = j
    for row in range(t.sources.rows):
        for j in range(n if t.weights[row] > 0 else 0):
            shares[j] |= (<double *>t.sources.data)[row * t.sources.step + j] != 0
    for i in range(t.f.rows):
        j = place_of(step, i)
        moves = shares[j] or (t.variances != NULL and t.variances[j] > 0)
        for c in range(t.f.columns):
            moves = moves or entry_of(step, i, c) != (column_of(step, i, c) == j)
            if moves:
                places[n - 1 - j] = -1
                break
    for i in range(t.f.rows - 1, -1, -1):
        j = place_of(step, i)
        if places[n - 1 - j] >= 0 or (t.variances != NULL and t.variances[j] == INFINITY):
            continue
        tells = shares[j]
        for c in range(t.f.columns):
            tells = tells or (entry_of(step, i, c) != 0
                              and places[n - 1 - column_of(step, i, c)] < 0)
            if tells:
                rows[count], targets[count], count = i, n - 1 - j, count + 1
                sources += t.variances != NULL and t.variances[j] > 0
                break

    cdef sf_relations out = sf_relations(targets, take_matrix(arena, DOUBLES, count, n),
                                         take_matrix(arena, DOUBLES, sources, count), NULL)
    cdef double *noise = <double *>out.noise.data
    for row in range(t.sources.rows):
        for a in range(count):
            noise[a] = source_entry(step, row, n - 1 - targets[a])
        noise += out.noise.step
    for a in range(count):
        i, j = rows[a], n - 1 - targets[a]
        for c in range(t.f.columns):
            (<double *>out.f.data)[a * out.f.step + n - 1 - column_of(step, i, c)] = entry_of(
                step, i, c)
        if t.variances != NULL and t.variances[j] > 0:
            noise[a] = sqrt(t.variances[j])
            noise += out.noise.step
    return out


cdef Link of_time_update(Factor f, sf_transition t, Chosen chosen, Arena *arena):
    """For `t` as spread_transition leaves it. A new estimate is an offset of x - F x̂; and where
    there is no x̂, that offset is unknown."""
    cdef Step step = Step(f.k, t, chosen)
    cdef sf_index n = f.n, i, j, c
    cdef sf_index *places = <sf_index *>doubles(arena, n)
    cdef double *offset = <double *>memset(doubles(arena, n), 0, 8 * n)
    cdef double *x = doubles(arena, n)
    cdef sf_relations relations = relations_of(&step, places, arena)
    cdef Link loss = None
    if t.x != NULL and f.form == SF_INFORMATION and not f.has_full_rank(arena):
        state, loss = Sources.of(f.as_tracked()), new_link(NULL, n, n, 0)
        numbers, diffuse, sources = state.fading(1)
        loss.hold(numbers, diffuse, sources)
        for j in range(n):
            x[j] = state.rows[n, j, 0]
    elif t.x != NULL:
        estimate = f.estimate()
        copy_reversed(x, f.k, data_of(estimate), n)
    if t.x != NULL or t.offset != NULL:
        copy_reversed(offset, f.k, t.offset if t.x == NULL else t.x, n)
    for j in range(n * (t.x != NULL)):
        offset[j] -= x[j] * (places[j] >= 0)
    for i in range(t.f.rows * (t.x != NULL)):
        j = n - 1 - place_of(&step, i)
        for c in range(t.f.columns * (places[j] < 0)):
            offset[j] -= entry_of(&step, i, c) * x[n - 1 - column_of(&step, i, c)]
    relations.offset = offset
    cdef Link link = linked(f, places, n, relations, arena)
    if loss is None:
        return link
    loss.next = link
    return loss


@cython.critical_section
def of_selection(Factor f, cnp.ndarray origins, T=None):
    """New parameter i is the old origins[i], of int64. Where that is negative, it is independent
    of the old ones; or if there is a T, it is row i of T times them."""
    cdef Arena arena
    cdef sf_index n = f.n, after = len(origins), i, j
    cdef sf_index *origin = <sf_index *>data_of(origins)
    cdef sf_relations relations
    f.enter_reading(&arena)
    try:
        places = <sf_index *>memset(doubles(&arena, n), -1, 8 * n)
        for i in range(after):
            if origin[i] >= 0:
                places[n - 1 - origin[i]] = after - 1 - i
        rows = ()
        if T is not None:
            moved = [j for j in range(n) if places[n - 1 - j] < 0]
            rows = np.flatnonzero(T[:, moved].any(axis=1))[::-1]
        targets = <sf_index *>doubles(&arena, len(rows))
        relations = sf_relations(targets, take_matrix(&arena, DOUBLES, len(rows), n),
                                 take_matrix(&arena, DOUBLES, 0, len(rows)),
                                 <double *>memset(doubles(&arena, after), 0, 8 * after))
        for i in range(len(rows)):
            targets[i] = after - 1 - rows[i]
        if len(rows):
            view_of_matrix(relations.f)[:] = T[rows, ::-1]
        return linked(f, places, after, relations, &arena)
    finally:
        f.leave_reading(&arena)


def of_fixing(sf_index n, which, values):
    cdef cnp.ndarray places = np.zeros(n, np.int64)
    places[n - 1 - which] = -1
    places[places == 0] = np.arange(n - len(which))
    cdef Link link = new_link(<sf_index *>data_of(places), n, n - len(which), -len(which))
    link.numbers[n - 1 - which] = values
    return link
