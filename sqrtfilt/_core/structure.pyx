"""The zeros in a filter's steps: sparse rows, and a transition of a few parameters or blocks."""
cimport numpy as cnp
from libc.string cimport memcpy, memset

from .csrc cimport *
from .native cimport *
from .inputs cimport *
from .filter_inputs cimport *

cnp.import_array()


cdef enum:
    MOST_SORTED = 33554432  # entries of H, which sorting copies
    LEAST_BLOCKED_ORDER = 24  # below this, the dense time update is as fast


cdef inline sf_index *take_indices(Arena *arena, sf_index count) except NULL:
    return <sf_index *>memset(take(arena, DOUBLES, count), 0, 8 * count)


def scattered(H, columns, sf_index n, bint single):
    """The dense rows whose entries at `columns` are H; or None unless both are already right."""
    cdef View v
    cdef const sf_kernels *k = SINGLES if single else DOUBLES
    if not (holds(H, type_of(k)) and holds(columns, cnp.NPY_INT64) and view(H, &v) and v.axes > 0):
        return None
    cdef cnp.ndarray places = <cnp.ndarray>columns
    cdef int axes = cnp.PyArray_NDIM(places)
    cdef sf_index m = 1 if v.axes == 1 else v.rows, i, j, place
    cdef sf_index count = v.rows if v.axes == 1 else v.columns
    if not (1 <= axes <= v.axes and cnp.PyArray_DIM(places, axes - 1) == count
            and (axes == 1 or cnp.PyArray_DIM(places, 0) == m)):
        return None
    cdef cnp.npy_intp shape[2]
    shape[0], shape[1] = m, n
    cdef cnp.ndarray out = cnp.PyArray_ZEROS(v.axes, shape + 2 - v.axes, type_of(k), 0)
    for i in range(m):
        for j in range(count):
            place = (<sf_index *>(cnp.PyArray_GETPTR1(places, j) if axes == 1
                                  else cnp.PyArray_GETPTR2(places, i, j)))[0]
            if not 0 <= place < n:
                return None
            place += i * n
            set_number(k, data_of(out), place, number_at(k, data_of(out), place)
                       + (at(&v, j, 0) if v.axes == 1 else at(&v, i, j)))
    return out


cdef inline bint are_zeros(const char *eight, const sf_kernels *k) noexcept:
    cdef sf_index words[8]
    cdef sf_index bits = 0, i
    for i in range(k.bytes):
        memcpy(words + i, eight + 8 * i, 8)
        bits |= words[i]
    return bits == 0


cdef void move_rows(char *data, sf_index step, sf_index size, sf_index *sources, sf_index m,
                    void *spare) noexcept:
    """Row i becomes the old sources[i], a cycle at a time. Spoils `sources`."""
    cdef sf_index first, i, source
    for first in range(m):
        if sources[first] == first:
            continue
        i = first
        memcpy(spare, data + first * step, size)
        while True:
            source, sources[i] = sources[i], i
            memcpy(data + i * step, spare if source == first else data + source * step, size)
            if source == first:
                break
            i = source


cdef int sort_by_first_column(Observed *o, const sf_kernels *k, sf_index n, bint in_place,
                              Arena *arena) except -1:
    """A batch of rows skips the pivots before its first column, so like rows should go together.
    None may be exact, since the order decides which of those are skipped."""
    cdef sf_rows rows = o.rows
    cdef sf_index m = rows.count, zeros = 0, i, j
    if rows.column_step != 1 or (m * n > MOST_SORTED and not in_place):
        return 0
    cdef sf_index *firsts = take_indices(arena, m)
    cdef sf_index *starts = take_indices(arena, n + 2)
    cdef bint in_order = True
    for i in range(m):
        j = 0
        while j + 8 <= n and are_zeros(<char *>rows.data + (i * rows.row_step + j) * k.bytes, k):
            j += 8
        while j < n and number_at(k, rows.data, i * rows.row_step + j) == 0:
            j += 1
        firsts[i], zeros, in_order = j, zeros + j, in_order and (i == 0 or firsts[i - 1] <= j)
        starts[j + 1] += 1
    if in_order or 8 * zeros < m * n or first_exact(o, k) >= 0:
        return 0
    for j in range(n):
        starts[j + 1] += starts[j]
    cdef char *data = <char *>(<void *>rows.data if in_place else take(arena, k, m * n))
    cdef sf_index *sources = take_indices(arena, m)
    cdef sf_index size = n * k.bytes, step = rows.row_step * k.bytes
    cdef void *rhs = take(arena, k, m)
    cdef double *variances = <double *>take(arena, DOUBLES, m)
    cdef sf_index *origin = take_indices(arena, m)
    for i in range(m):
        j = starts[firsts[i]]
        starts[firsts[i]] += 1
        sources[j] = i
        if not in_place:
            memcpy(data + j * size, <char *>rows.data + i * step, size)
        set_number(k, rhs, j, number_at(k, rows.rhs, i))
        variances[j], origin[j] = o.variances[i], i if o.origin == NULL else o.origin[i]
    if in_place:
        move_rows(data, step, size, sources, m, take(arena, k, n))
    o.rows = sf_rows(data, m, rows.row_step if in_place else n, 1, rhs, NULL)
    o.variances, o.origin = variances, origin
    return 0


cdef void *spread_vector(const void *values, const sf_kernels *k, Chosen chosen, double others,
                         Arena *arena) except NULL:
    cdef void *out = take(arena, k, chosen.n)
    cdef sf_index i
    for i in range(chosen.n):
        set_number(k, out, i, others)
    for i in range(chosen.count):
        set_number(k, out, chosen.places[i], number_at(k, values, i))
    return out


cdef int spread_transition(sf_transition *t, const sf_kernels *k, Chosen chosen,
                           const void *estimate, Arena *arena) except -1:
    """Make a transition of some parameters one of them all, but for an F that is a matrix. The
    present estimate is needed with a new one."""
    cdef sf_matrix sources = t.sources
    cdef sf_index i, j
    if t.diagonal:
        t.f = sf_matrix(spread_vector(t.f.data, k, chosen, 1, arena), chosen.n, 1, 1)
    if t.variances != NULL:
        t.variances = <double *>spread_vector(t.variances, DOUBLES, chosen, 0, arena)
    if t.offset != NULL:
        t.offset = spread_vector(t.offset, k, chosen, 0, arena)
    if t.x != NULL:
        x = memcpy(take(arena, k, chosen.n), estimate, chosen.n * k.bytes)
        for i in range(chosen.count):
            set_number(k, x, chosen.places[i], number_at(k, t.x, i))
        t.x = x
    t.sources = take_matrix(arena, DOUBLES, sources.rows, chosen.n)
    for i in range(sources.rows):
        for j in range(chosen.count):
            (<double *>t.sources.data)[i * t.sources.step + chosen.places[j]] = (
                <double *>sources.data)[i * sources.step + j]
    return 0


cdef int spread_dynamics(sf_transition *t, sf_matrix f, const sf_kernels *k, Chosen chosen,
                         Arena *arena) except -1:
    """Give the transition the dense F of which `f` is the chosen part."""
    cdef sf_index n = chosen.n, i, j
    t.f, t.diagonal, t.blocks.count = f, False, 0
    if chosen.places == NULL:
        return 0
    t.f = sf_matrix(memset(take(arena, k, n * n), 0, n * n * k.bytes), n, n, n)
    for i in range(n):
        set_number(k, t.f.data, i * n + i, 1)
    for i in range(f.rows):
        for j in range(f.rows):
            set_number(k, t.f.data, chosen.places[i] * n + chosen.places[j],
                       number_at(k, f.data, i * f.step + j))
    return 0


cdef inline sf_index leader_of(sf_index *leaders, sf_index i) noexcept:
    while leaders[i] != i:
        leaders[i] = leaders[leaders[i]]
        i = leaders[i]
    return i


cdef bint find_blocks(sf_transition *t, sf_matrix f, const sf_kernels *k, Chosen chosen,
                      Arena *arena) except -1:
    """Give the transition F as a diagonal and blocks, if they are small and well conditioned. A
    block is a connected set of the parameters that entries off the diagonal join."""
    cdef sf_index n = chosen.n, p = f.rows, count = 0, total = 0, i, j, a, b, size
    if n < LEAST_BLOCKED_ORDER:
        return False
    cdef sf_index *leaders = take_indices(arena, p)
    cdef sf_index *sizes = take_indices(arena, p)
    for i in range(p):
        leaders[i], sizes[i] = i, 1
    for i in range(p):
        for j in range(p):
            if number_at(k, f.data, i * f.step + j) != 0:
                a, b = leader_of(leaders, i), leader_of(leaders, j)
                leaders[b], sizes[a] = a, sizes[a] + sizes[b] * (a != b)
                if 2 * sizes[a] > n:
                    return False

    # The members of each block in turn, in the order of the filter, and where they are in `f`.
    cdef sf_index *given = take_indices(arena, n)
    cdef sf_index *ends = take_indices(arena, p)
    cdef sf_index *counts = take_indices(arena, p)
    cdef sf_index *members = take_indices(arena, p)
    cdef sf_index *sources = take_indices(arena, p)
    cdef sf_index numbers = 0, largest = 0
    for i in range(p):
        given[i if chosen.places == NULL else chosen.places[i]] = i + 1
        if leaders[i] == i and sizes[i] > 1:
            ends[i], counts[count] = total, sizes[i]
            count, total, numbers = count + 1, total + sizes[i], numbers + 2 * sizes[i] * sizes[i]
            largest = max(largest, sizes[i])
    cdef void *diagonal = take(arena, k, n)
    for j in range(n):
        i = given[j] - 1
        set_number(k, diagonal, j, 1)
        if i >= 0 and sizes[leader_of(leaders, i)] == 1:
            set_number(k, diagonal, j, number_at(k, f.data, i * f.step + i))
        elif i >= 0:
            a = leader_of(leaders, i)
            members[ends[a]], sources[ends[a]] = j, i
            ends[a] += 1

    cdef double *entries = <double *>take(arena, DOUBLES, numbers)
    cdef double *scratch = <double *>take(arena, DOUBLES, largest * largest)
    cdef sf_blocks blocks = sf_blocks(count, 0, counts, members, entries)
    for a in range(count):
        size = counts[a]
        for i in range(size):
            for j in range(size):
                entries[i * size + j] = number_at(k, f.data, sources[i] * f.step + sources[j])
        if not k.filter.invert_block(entries, size, scratch):
            return False
        blocks.span = max(blocks.span, members[size - 1] + 1 - members[0])
        entries, members, sources = entries + 2 * size * size, members + size, sources + size
    t.f, t.diagonal, t.blocks = sf_matrix(diagonal, n, 1, 1), True, blocks
    return True
