# Estimates and covariances from eliminated groups. Arrays have been checked, as in fronts.pxi.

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


@cython.final
cdef class Tree:
    """Groups with the inverse of the global factor `packed`, which has no zero pivot."""

    cdef sf_tree tree
    cdef Groups table
    cdef object z, units, loadings
    cdef sf_index largest, scratch, total  # of a group's loadings, of their scratch, and of all

    def __init__(self, Groups table, packed, cnp.ndarray units):
        cdef sf_index n = len(units), k
        cdef sf_triangle r = sf_packed(data_of(packed), n + 1, True)
        cdef sf_poller poller = new_poller()
        r.n = n
        self.table, self.units = table, units
        self.z = _arrays.zeros((n, sf_round_up(n, SF_ROOT_UNIT)), _arrays.DOUBLE,
                               f"the inverse of a factor of order {n:,}")
        self.tree = sf_tree(table.groups, table.count, matrix_of(self.z), <double *>data_of(units))
        for k in range(table.count):
            self.total += sf_loadings_size(table.groups + k)
            self.largest = max(self.largest, sf_loadings_size(table.groups + k))
            self.scratch = max(self.scratch, sf_loadings_space(table.groups + k))
        space = new_space(sf_strip_size(n))
        cdef void *scratch = data_of(space)
        with nogil:
            status = MULTIGROUP.invert_globals(r, self.tree.z, scratch, &poller)
        raise_if_interrupted(status)

    def deviations(self):
        cdef sf_poller poller = new_poller()
        out = new_space(self.table.end)
        space = new_space(4 * self.tree.z.step + self.largest + self.scratch + SF_ROOT_UNIT)
        cdef double *result = <double *>data_of(out)
        cdef void *scratch = data_of(space)
        cdef sf_index room = len(space)
        with nogil:
            status = MULTIGROUP.all_deviations(self.tree, result, scratch, room, &poller)
        raise_if_interrupted(status)
        return out

    cdef int make_room(self) except -1:
        """The memory of a group's loadings is first touched when it is asked about."""
        cdef sf_index k
        loadings = new_space(self.total)
        if self.loadings is not None:  # another thread came first
            return 0
        cdef double *place = <double *>data_of(loadings)
        for k in range(self.tree.count):
            self.tree.groups[k].loadings = place
            place += sf_loadings_size(self.tree.groups + k)
        self.loadings = loadings
        return 0

    def covariances(self, cnp.ndarray rows, cnp.ndarray columns, cnp.ndarray out):
        """Fill the (count, height, width) `out`, for (count, height) and (count, width) indices."""
        cdef sf_index count = len(out), height = out.shape[1], width = out.shape[2]
        cdef sf_poller poller = new_poller()
        if self.loadings is None:
            self.make_room()
        space = new_space((height + (0 if columns is rows else width)) * self.tree.z.step
                          + 3 * (height + width) + self.largest + self.scratch + SF_ROOT_UNIT)
        cdef const sf_index *down = <sf_index *>data_of(rows)
        cdef const sf_index *across = <sf_index *>data_of(columns)
        cdef double *result = <double *>data_of(out)
        cdef void *scratch = data_of(space)
        cdef sf_index room = len(space)
        with nogil:
            status = MULTIGROUP.covariances(self.tree, down, height, across, width, count, result,
                                            scratch, room, &poller)
        raise_if_interrupted(status)
