"""Eliminating groups, and finding their estimates and covariances. sqrtfilt._multigroup has checked
every array: numbers are aligned float64, and indices are contiguous int64, in range."""
cimport cython
cimport numpy as cnp
from libc.string cimport memcmp, memcpy, memmove, memset

from .csrc cimport *
from .native cimport *
from .interrupts cimport *
from .inputs cimport *

import numpy as np
from sqrtfilt._inputs import arrays

cnp.import_array()


cdef const sf_multigroup_kernels *MULTIGROUP = DOUBLES.multigroup
cdef sf_index SPARE = 16  # after each vector of errors, since the kernels pass over whole registers
ERROR_VECTORS, PROBES, SPARE_ERRORS, BATCH = SF_ERROR_VECTORS, SF_PROBES, SPARE, SF_BATCH


cdef sf_block block_of(array) noexcept:
    if array is None:
        return sf_block(NULL, 0, 0, 1)
    cdef cnp.ndarray a = <cnp.ndarray>array
    return sf_block(<double *>data_of(a), cnp.PyArray_DIM(a, 1), step(a, 0), step(a, 1))


cdef sf_matrix matrix_of(cnp.ndarray a) noexcept:
    cdef sf_index columns = cnp.PyArray_DIM(a, 1)
    return sf_matrix(data_of(a), cnp.PyArray_DIM(a, 0), columns, columns)


cdef sf_contribution contribution_of(contribution) except *:
    cdef sf_triangle t = sf_packed(data_of(contribution.packed), contribution.order, True)
    return sf_contribution(t, matrix_of(contribution.errors), contribution.orthogonal)


cdef sf_prior prior_of(prior) except *:
    cdef cnp.ndarray rows = prior.rows
    cdef sf_index columns = cnp.PyArray_DIM(rows, 2)
    return sf_prior(sf_matrix(data_of(rows), cnp.PyArray_DIM(rows, 1), columns, columns),
                    cnp.PyArray_DIM(rows, 0) > 1, <sf_bool *>data_of(prior.exact))


cdef sf_priors priors_of(priors) except *:
    return sf_priors(prior_of(priors.local), prior_of(priors.inner), prior_of(priors.last))


def whiten(cnp.ndarray given, cnp.ndarray flags, double tolerance, bint are_weights):
    """The rows for a stack of matrices, as in csrc/multigroup/whiten.c; and None, or else the place
    of one that is unsound, and whether it is symmetric."""
    cdef sf_whitening kernel = (MULTIGROUP.whiten_weights if are_weights
                                else MULTIGROUP.whiten_priors)
    cdef sf_index count = len(given), n = cnp.PyArray_DIM(given, 1)
    cdef sf_poller poller = new_poller()
    out = arrays.zeros((count, n, n), arrays.DOUBLE, "the roots of these matrices")
    space = new_space(sf_whitening_space(n))
    cdef PyThreadState *thread
    cdef void *places[4]
    places[:] = [data_of(given), data_of(out), data_of(flags), data_of(space)]
    thread = begin_polled(&poller)
    status = kernel(<double *>places[0], count, n, tolerance, <double *>places[1],
                    <sf_bool *>places[2], places[3], &poller)
    end_stoppable(thread)
    raise_if_interrupted(status)
    return out, None if status.code == SF_OK else (status.row, status.code == SF_INDEFINITE)


cdef void move_parameters(double *to, sf_index new, const double *source, sf_index old) noexcept:
    """From one packed triangle with y last to another, which may be a larger one in its place."""
    cdef sf_index kept = min(old, new) - 1, i
    cdef double y = source[old * (old + 1) // 2 - 1]
    cdef double *row = to + kept * new - kept * (kept - 1) // 2
    memset(row, 0, 8 * ((new - kept) * (new - kept + 1) // 2))
    to[new * (new + 1) // 2 - 1] = y
    for i in range(kept - 1, -1, -1):
        row = to + i * new - i * (i - 1) // 2
        y = source[(i + 1) * old - i * (i + 1) // 2 - 1]
        memmove(row, source + i * old - i * (i - 1) // 2, 8 * (kept - i))
        memset(row + kept - i, 0, 8 * (new - 1 - kept))
        row[new - 1 - i] = y


def move_contribution(to, source, cnp.ndarray errors):
    """Give `to` the sums of `source`, at the order of these new `errors`. Parameters are added or
    dropped before y. If the two are one, it grows in place, unless it is large enough. No Python
    code runs meanwhile, so a signal handler sees it whole."""
    cdef cnp.ndarray old_errors = source.errors, packed = to.packed
    cdef sf_index old = cnp.PyArray_DIM(old_errors, 1) - SPARE, p
    cdef sf_index new = cnp.PyArray_DIM(errors, 1) - SPARE
    if to is source and new <= old:
        return
    if to is source:
        packed.resize(new * (new + 1) // 2, refcheck=False)
    move_parameters(<double *>data_of(packed), new, <double *>data_of(source.packed), old)
    for p in range(SF_ERROR_VECTORS):
        row = <double *>cnp.PyArray_GETPTR2(errors, p, 0)
        old_row = <double *>cnp.PyArray_GETPTR2(old_errors, p, 0)
        memcpy(row, old_row, 8 * (min(old, new) - 1))
        row[new - 1] = old_row[old - 1]
    to.errors = errors


def reach_of_groups(group, segment, sf_index count):
    """One more than the last segment that the rows of each group have, or 0."""
    cdef cnp.ndarray reach = np.zeros(count, np.int64)
    cdef sf_index *out = <sf_index *>data_of(reach)
    cdef const sf_index *groups = <sf_index *>data_of(group)
    cdef const sf_index *segments = <sf_index *>data_of(segment)
    cdef sf_index i, number
    for i in range(len(segment)):
        number = groups[i] if groups != NULL else 0
        out[number] = max(out[number], segments[i] + 1)
    return reach


def sort_into_bins(cnp.ndarray bin_of_row, sf_index count):
    """The `order` and `bins` of a design. The sort is stable."""
    cdef cnp.ndarray bins = np.zeros(count + 2, np.int64), order
    cdef sf_index *starts = <sf_index *>data_of(bins)
    cdef const sf_index *keys = <sf_index *>data_of(bin_of_row)
    cdef sf_index rows = len(bin_of_row), i
    cdef bint in_order = True
    for i in range(rows):
        starts[keys[i] + 2] += 1
        in_order &= i == 0 or keys[i - 1] <= keys[i]
    for i in range(count):
        starts[i + 2] += starts[i + 1]
    if in_order:
        return None, bins[1:]
    order = np.empty(rows, np.int64)
    for i in range(rows):
        (<sf_index *>data_of(order))[starts[keys[i] + 1]] = i
        starts[keys[i] + 1] += 1
    return order, bins[:count + 1]


cdef sf_design design_of(rows, order, bins) except *:
    cdef sf_design d
    d.segment, d.next = block_of(rows.segment_block), block_of(rows.next_block)
    d.local, d.shared = block_of(rows.local_block), block_of(rows.global_block)
    d.y = sf_block(<double *>data_of(rows.y), 1, step(rows.y, 0), 1)
    d.columns = <sf_index *>data_of(rows.columns)
    d.row_starts = <sf_index *>data_of(rows.row_starts)
    d.columns_step = d.shared.width if rows.columns.ndim == 2 else 0
    d.scale = <double *>data_of(rows.scale)
    d.order, d.bins = <sf_index *>data_of(order), <sf_index *>data_of(bins)
    d.hasty = rows.hasty
    return d


@cython.final
cdef class Groups:
    """A table of groups, which points into the parts that it holds on to."""

    cdef sf_group *groups
    cdef sf_index count
    cdef readonly sf_index end  # of their parameters
    cdef object table, parts

    def __init__(self, parts, sf_index first):
        cdef sf_group *g
        cdef sf_index k, locals, size, next, bins = 0
        cdef double *factor
        self.parts = tuple(parts)
        self.count = sum([len(part.segments) for part in self.parts])
        self.table = new_space(self.count * (sizeof(sf_group) // 8))
        self.groups = g = <sf_group *>data_of(self.table)
        for part in self.parts:
            locals, size, next = part.locals, part.size, part.size if part.chained else 0
            segments, spans = <sf_index *>data_of(part.segments), <sf_index *>data_of(part.spans)
            columns, factor = <sf_index *>data_of(part.columns), <double *>data_of(part.factor)
            for k in range(len(part.segments)):
                g.locals, g.size, g.next, g.segments = locals, size, next, segments[k]
                g.globals, g.columns = spans[2 * k + 1], columns + spans[2 * k]
                g.factor, g.first, g.bin, g.loadings, g.filled = factor, first, bins, NULL, 0
                g.number = k
                bins += max(segments[k], 1)
                factor += sf_factor_size(g)
                first += locals + size * segments[k]
                g += 1
        self.end = first

    cdef rearrange(self, cnp.ndarray sequence):
        """Neighbours that touch the same parameters then share their list of them."""
        cdef const sf_group *old = self.groups
        cdef sf_group *g
        cdef sf_index k
        table = new_space(self.count * (sizeof(sf_group) // 8))
        self.groups = <sf_group *>data_of(table)
        for k in range(self.count):
            g = self.groups + k
            memcpy(g, old + (<sf_index *>data_of(sequence))[k], sizeof(sf_group))
            if k and g.globals == (g - 1).globals:
                if memcmp(g.columns, (g - 1).columns, 8 * g.globals) == 0:
                    g.columns = (g - 1).columns
        self.table = table

    cdef sf_index widest(self) noexcept:
        cdef sf_index k, most = 1
        for k in range(self.count):
            most = max(most, sf_front_order(self.groups + k))
        return most


def find_columns(rows, order, bins, part, sf_index n_global):
    """Fill the part's `spans`, and return its `columns` and the parameters among them."""
    cdef Groups table = Groups([part], 0)
    cdef sf_design d = design_of(rows, order, bins)
    cdef sf_index k, room = d.shared.width * table.count if d.columns_step == 0 else 0
    cdef sf_index *spans = <sf_index *>data_of(part.spans)
    found, marks = np.empty(max(room, rows.columns.size), np.int64), np.zeros(n_global, np.int64)
    cdef sf_index *start = <sf_index *>data_of(found)
    cdef sf_index *seen = <sf_index *>data_of(marks)
    with nogil:
        room = MULTIGROUP.find_columns(&d, table.groups, table.count, n_global, start, seen)
    for k in range(table.count):
        spans[2 * k], spans[2 * k + 1] = table.groups[k].columns - start, table.groups[k].globals
    found.resize(room, refcheck=False)
    return found, np.flatnonzero(marks)


def eliminate_groups(rows, order, bins, priors, part, contribution, cnp.ndarray places, bint stiff,
                     sequence):
    """Fill the part's factor and the contribution, with the groups in their order or in that
    `sequence`. Returns None if the method cannot hold the rows; or the fields of an sf_report."""
    cdef Groups table = Groups([part], 0)
    if sequence is not None:
        table.rearrange(sequence)
    cdef sf_design d = design_of(rows, order, bins)
    cdef sf_priors known = priors_of(priors)
    cdef sf_contribution out = contribution_of(contribution)
    cdef sf_report report
    cdef sf_poller poller = new_poller()
    cdef sf_index n_global = len(places)
    space = new_space(sf_front_space(table.widest(), out.t.n, n_global) + sf_ties_space(known))
    cdef void *scratch = data_of(space)
    cdef sf_index *slots = <sf_index *>data_of(places)
    with nogil:
        status = MULTIGROUP.eliminate_groups(&d, known, table.groups, table.count, out, slots,
                                             n_global, stiff, &report, scratch, &poller)
    raise_if_interrupted(status)
    if status.code != SF_OK:
        return None
    return report


def eliminate_stiffly(rows, order, bins, priors, part, cnp.ndarray pile, cnp.ndarray places):
    """Fill the part's factor and slack, and a square pile of zeros. Returns whether a residual may
    have spoilt the estimates."""
    cdef Groups table = Groups([part], 0)
    cdef sf_design d = design_of(rows, order, bins)
    cdef sf_priors known = priors_of(priors)
    cdef sf_index n = len(pile), n_global = len(places)
    cdef double slack
    cdef sf_pile out = sf_pile(data_of(pile), n, n, n, NULL)
    cdef sf_poller poller = new_poller()
    space = new_space(sf_stiff_front_space(table.widest(), n, n_global))
    cdef void *scratch = data_of(space)
    cdef sf_index *slots = <sf_index *>data_of(places)
    with nogil:
        status = MULTIGROUP.eliminate_stiffly(&d, known, table.groups, table.count, out, slots,
                                              n_global, &slack, scratch, &poller)
    raise_if_interrupted(status)
    part.slack = slack
    return status.code == SF_INACCURATE


def absorb(to, source, cnp.ndarray places, sf_index seed, list parts=None, then=()):
    """Add a contribution to one of its kind. `then` holds pairs of a built-in method and its
    argument, to call next. Normal equations hold the GIL, so that a signal handler or a fork comes
    before all of this or after it. Returns False, and calls nothing, if `parts` no longer has
    `seed` entries; normal equations are then unchanged."""
    cdef sf_contribution a = contribution_of(to), b = contribution_of(source)
    cdef sf_poller poller = new_poller()
    cdef const sf_index *columns = <sf_index *>data_of(places)
    space = new_space(sf_contribution_space(a.t.n) if a.orthogonal else 0)
    cdef void *scratch = data_of(space)
    if a.orthogonal:
        thread = begin_polled(&poller)
        MULTIGROUP.absorb(a, b, columns, seed, scratch, &poller)
        end_stoppable(thread)
    if parts is not None and len(parts) != seed:
        return False
    if not a.orthogonal:
        MULTIGROUP.absorb(a, b, columns, seed, scratch, NULL)
    for method, argument in then:
        method(argument)
    return True


def factor_contribution(contribution, sf_index count, bint squared, double roundings):
    """Factor the first rows in place, and return the worst amplification, and whether a pivot has
    lost its digits."""
    cdef sf_contribution s = contribution_of(contribution)
    cdef sf_report report = sf_report(roundings, 0, 0, False, 0, 0, 0)
    cdef sf_poller poller = new_poller()
    space = new_space(sf_contribution_space(s.t.n))
    cdef void *scratch = data_of(space)
    thread = begin_polled(&poller)
    MULTIGROUP.factor_contribution(s, count, squared, &report, scratch, &poller)
    end_stoppable(thread)
    return report.worst, report.lost


def substitute_groups(Groups table, cnp.ndarray x, cnp.ndarray dropped):
    """Fill all but the global parameters, and return the logarithm of the product of the pivots."""
    cdef double log_pivots = 0
    cdef sf_poller poller = new_poller()
    space = new_space(table.widest())
    cdef void *scratch = data_of(space)
    cdef double *solution = <double *>data_of(x)
    cdef sf_bool *held = <sf_bool *>data_of(dropped)
    with nogil:
        status = MULTIGROUP.substitute_groups(table.groups, table.count, solution, held,
                                              &log_pivots, scratch, &poller)
    raise_if_interrupted(status)
    return log_pivots


def clear_residues(Groups table):
    sizes = new_space(table.widest())
    MULTIGROUP.clear_residues(table.groups, table.count, <double *>data_of(sizes))


def inverse_row(Groups table, sf_index index, packed, cnp.ndarray held):
    """A row of the inverse of the whole factor: the index of the first parameter in its group, its
    part in that group, and its global part."""
    cdef sf_index n = len(held), low = 0, high = table.count, middle
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if table.groups[middle].first <= index else (low, middle)
    cdef const sf_group *g = NULL if index < n else table.groups + low
    cdef sf_index first = g.first if g else 0
    own, shared = np.zeros(g.locals + g.segments * g.size if g else 0), np.zeros(n)
    space = new_space(3 * SF_TRACKED * (n + 1 + (sf_front_order(g) if g else 0)))
    cdef sf_poller poller = new_poller()
    raise_if_interrupted(MULTIGROUP.inverse_row(
        g, index - first, sf_packed(data_of(packed), n + 1, True), <sf_bool *>data_of(held),
        <double *>data_of(own), <double *>data_of(shared), data_of(space), &poller))
    return first, own, shared


@cython.final
cdef class Tree:
    """Groups with the inverse of the global factor `packed`, which has no zero pivot; or is
    `inverted` already."""

    cdef sf_tree tree
    cdef Groups table
    cdef object z, units, loadings
    cdef sf_index largest, scratch, total  # of a group's loadings, of their scratch, and of all

    def __init__(self, Groups table, packed, cnp.ndarray units, bint inverted):
        cdef sf_index n = len(units), k
        cdef sf_triangle r = sf_packed(data_of(packed), n + 1, True)
        cdef sf_poller poller = new_poller()
        r.n = n
        self.table, self.units = table, units
        self.z = arrays.zeros((n, sf_round_up(n, SF_ROOT_UNIT)), arrays.DOUBLE,
                              f"the inverse of a factor of order {n:,}")
        self.tree = sf_tree(table.groups, table.count, matrix_of(self.z), <double *>data_of(units))
        for k in range(table.count):
            self.total += sf_loadings_size(table.groups + k)
            self.largest = max(self.largest, sf_loadings_size(table.groups + k))
            self.scratch = max(self.scratch, sf_loadings_space(table.groups + k))
        if inverted:
            DOUBLES.triangle.copy(sf_dense(self.tree.z.data, n, self.tree.z.step, True), r)
            self.z /= np.where(units > 0, units, 1)[:, None]
            return
        space = new_space(sf_panel_size(n, n))
        cdef void *scratch = data_of(space)
        thread = begin_polled(&poller)
        MULTIGROUP.invert_globals(r, self.tree.z, scratch)
        end_stoppable(thread)

    def deviations(self):
        cdef sf_poller poller = new_poller()
        cdef sf_index n = self.tree.z.rows, block = 0, k
        cdef double saving = 0
        for k in range(self.tree.count):
            if sf_block_saving(self.tree.groups + k, n) > 0:
                saving += sf_block_saving(self.tree.groups + k, n)
                block = max(block, sf_block_space(self.tree.groups + k))
        products = new_space(sf_products_size(n)) if saving > <double>n * n * n / 6 else None
        out = new_space(self.table.end)
        space = new_space(4 * self.tree.z.step + self.largest + self.scratch + SF_ROOT_UNIT
                          + (0 if products is None else block))
        cdef double *result = <double *>data_of(out)
        cdef double *shared = <double *>data_of(products)
        cdef void *scratch = data_of(space)
        cdef sf_index room = len(space)
        thread = begin_polled(&poller)
        MULTIGROUP.all_deviations(self.tree, result, shared, scratch, room, &poller)
        end_stoppable(thread)
        return out

    cdef int make_room(self) except -1:
        """The memory of a group's loadings is first touched when it is asked about."""
        cdef sf_index k
        with cython.critical_section(self):
            if self.loadings is not None:
                return 0
        loadings = new_space(self.total)
        cdef double *place = <double *>data_of(loadings)
        with cython.critical_section(self):
            if self.loadings is None:  # unless another thread came first
                for k in range(self.tree.count):
                    self.tree.groups[k].loadings = place
                    place += sf_loadings_size(self.tree.groups + k)
                self.loadings = loadings
        return 0

    def covariances(self, cnp.ndarray rows, cnp.ndarray columns, cnp.ndarray out):
        """Fill the (count, height, width) `out`, for (count, height) and (count, width) indices."""
        cdef sf_index count = len(out), height = out.shape[1], width = out.shape[2]
        cdef sf_poller poller = new_poller()
        cdef const sf_index *down = <sf_index *>data_of(rows)
        cdef const sf_index *across = <sf_index *>data_of(columns)
        self.make_room()
        space = new_space((height + (0 if columns is rows else width)) * self.tree.z.step
                          + 3 * (height + width) + self.largest + self.scratch + SF_ROOT_UNIT
                          + (sf_panel_size(height, self.tree.z.rows) if down == across else 0))
        cdef double *result = <double *>data_of(out)
        cdef void *scratch = data_of(space)
        cdef sf_index room = len(space)
        thread = begin_polled(&poller)
        MULTIGROUP.covariances(self.tree, down, height, across, width, count, result, scratch, room,
                               &poller)
        end_stoppable(thread)

    def root_rows(self, columns):
        """Those of the root of the global covariance."""
        return self.z[columns, :self.tree.z.rows] * self.units[columns, None]

    def fitted(self, rows, groups, cnp.ndarray out):
        """Fill `out` with the covariances of blocks of rows, in the groups with these numbers."""
        cdef sf_design d = design_of(rows, None, None)
        cdef sf_index count = len(out), b = out.shape[1], widest = self.table.widest()
        cdef sf_poller poller = new_poller()
        self.make_room()
        space = new_space(sf_fitted_space(b, self.tree.z.rows, widest) + self.scratch)
        cdef const sf_index *numbers = <sf_index *>data_of(groups)
        cdef const sf_index *segments = <sf_index *>data_of(rows.segment)
        cdef double *result = <double *>data_of(out)
        cdef void *scratch = data_of(space)
        with nogil:
            status = MULTIGROUP.fitted_covariances(self.tree, &d, numbers, segments, count, b,
                                                   widest, result, scratch, &poller)
        raise_if_interrupted(status)


def eliminate(packed, count, work):
    cdef sf_triangle a
    cdef Arena arena
    cdef const sf_kernels *k = open_packed(packed, "a", True, True, &a)
    if arrays.as_count(count, "count") > a.n:
        raise ValueError(f"count is {count}, but a is a triangle of order {a.n}")
    cdef sf_index rows = count
    checked_abs_sum(k, a, packed, "a")
    arena_open(&arena)
    try:
        scratch = strip_work(work, k, a.n, 2, <cnp.ndarray>packed, &arena)
        thread = release_gil(a.n, rows >> 1)
        status = k.multigroup.eliminate(a, rows, scratch)
        retake_gil(thread)
    finally:
        arena_close(&arena)
    check(status, k, "a" if status.code == SF_INDEFINITE else "the Schur complement")
