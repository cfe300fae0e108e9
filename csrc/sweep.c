/* One row against the triangle: finds a plane for each pivot, and applies several in each pass
 * over memory. Every one-row method, in both layouts, is this sweep. */

enum {
    ROW_BAND = 4,                         /* rows transformed in one pass, in a row layout */
    COLUMN_GROUP = LANES > 4 ? LANES : 4, /* pivots taken together, in a column layout */
    COLUMN_BAND = 128,                    /* rows transformed in one pass, likewise */
};

/* The planes of consecutive rows, in the order of the rows. */
typedef struct {
    const plane *planes;
    index_t first, count;
    bool upward; /* they apply from the last row to the first */
    bool commit; /* if not, only w changes */
} band;

INLINE bool all_have_form(band b, plane_form form)
{
    bool all = true;
    for (index_t p = 0; p < b.count; p++)
        all &= b.planes[p].form == form;
    return all;
}

/* Applies a whole band of a row layout to the columns from `from` on. */
INLINE void band_along_rows(triangle r, band b, bool rotations, index_t from, real *restrict w)
{
    real *rows[ROW_BAND];
    plane g[ROW_BAND];
    unrolled_for (int p = 0; p < ROW_BAND; p++) {
        int k = b.upward ? ROW_BAND - 1 - p : p;
        rows[p] = line(r, b.first + k);
        g[p] = b.planes[k];
    }
    index_t j = from;
    for (; j + LANES <= r.n; j += LANES) {
        vec v = load(w + j), x[ROW_BAND];
        unrolled_for (int p = 0; p < ROW_BAND; p++)
            x[p] = load(rows[p] + j);
        unrolled_for (int p = 0; p < ROW_BAND; p++) {
            plane_apply(g[p], rotations ? ROTATION : g[p].form, &x[p], &v);
            if (b.commit)
                store(rows[p] + j, x[p]);
        }
        store(w + j, v);
    }
    if (j < r.n) {
        vec v = load_span(w + j, 0, r.n - j), x[ROW_BAND];
        unrolled_for (int p = 0; p < ROW_BAND; p++)
            x[p] = load_span(rows[p] + j, 0, r.n - j);
        unrolled_for (int p = 0; p < ROW_BAND; p++) {
            plane_apply(g[p], rotations ? ROTATION : g[p].form, &x[p], &v);
            if (b.commit)
                store_span(rows[p] + j, 0, r.n - j, x[p]);
        }
        store_span(w + j, 0, r.n - j, v);
    }
}

/* Applies a band of a column layout to the columns from:to. The planes run down a column one
 * after another, so squares are transposed in registers to treat LANES columns side by side. */
INLINE void band_down_columns(triangle r, band b, bool rotations, bool upward, index_t from,
                              index_t to, real *restrict w)
{
    index_t squares = (b.count + LANES - 1) / LANES;
    for (index_t j = from; j < to; j += LANES) {
        vec v = load_span(w + j, 0, to - j), x[LANES];
        for (index_t s = 0; s < squares; s++) {
            index_t top = (upward ? squares - 1 - s : s) * LANES;
            block square = {b.first + top, b.count - top, j, to - j};
            square_get(r, square, x);
            unrolled_for (int k = 0; k < LANES; k++) {
                int p = upward ? LANES - 1 - k : k;
                const plane *g = b.planes + top + p;
                plane_apply(*g, rotations ? ROTATION : g->form, &x[p], &v);
            }
            if (b.commit)
                square_put(r, square, x);
        }
        store_span(w + j, 0, to - j, v);
    }
}

OUTLINE void any_band_along_rows(triangle r, band b, index_t from, real *w)
{
    band_along_rows(r, b, false, from, w);
}

OUTLINE void any_band_down_columns(triangle r, band b, index_t from, index_t to, real *w)
{
    if (all_have_form(b, IDENTITY))
        return;
    bool rotations = all_have_form(b, ROTATION);
    if (b.upward)
        rotations ? band_down_columns(r, b, true, true, from, to, w)
                  : band_down_columns(r, b, false, true, from, to, w);
    else
        rotations ? band_down_columns(r, b, true, false, from, to, w)
                  : band_down_columns(r, b, false, false, from, to, w);
}

typedef struct {
    index_t breakdown; /* the pivot at which a downdate failed, or -1 */
    real last;         /* what was left of w when the last pivot met it */
} sweep_result;

/* Finds the planes of `count` rows, and applies them inside their diagonal block. */
INLINE void sweep_diagonal(triangle r, sweep_state *state, sf_method method, bool commit,
                           index_t first, index_t count, real *restrict w, plane *planes,
                           sweep_result *result)
{
    for (index_t k = 0; k < count; k++) {
        index_t p = method == SF_ORTHOGONAL ? count - 1 - k : k, i = first + p;
        if (method == SF_ORTHOGONAL && i >= state->pivots)
            continue;
        real d = pivot(r, i);
        result->last = w[i];
        planes[p] = next_plane(state, method, &d, &w[i]);
        if (method != SF_GIVENS && method != SF_ORTHOGONAL && !(d > 0) && w[i] != 0 &&
            result->breakdown < 0)
            result->breakdown = i;
        if (commit)
            *entry(r, i, i) = d;
        for (index_t j = i + 1; j < first + count; j++) {
            real x = *entry(r, i, j);
            plane_apply_scalar(planes[p], &x, &w[j]);
            if (commit)
                *entry(r, i, j) = x;
        }
    }
}

/* The first index of the piece that comes number-th, when `count` indices are cut into pieces. */
INLINE index_t piece_start(index_t count, index_t size, index_t number, bool upward)
{
    return (upward ? (count - 1) / size - number : number) * size;
}

INLINE sweep_result sweep_rows(triangle r, sweep_state state, sf_method method, bool commit,
                               real *restrict w)
{
    sweep_result result = {-1, 0};
    bool upward = method == SF_ORTHOGONAL;
    r.by_rows = true;
    for (index_t number = 0; number * ROW_BAND < r.n; number++) {
        plane planes[ROW_BAND];
        index_t first = piece_start(r.n, ROW_BAND, number, upward);
        if (first + ROW_BAND >= r.n) {
            sweep_diagonal(r, &state, method, commit, first, r.n - first, w, planes, &result);
            continue;
        }
        sweep_diagonal(r, &state, method, commit, first, ROW_BAND, w, planes, &result);
        band b = {planes, first, ROW_BAND, upward, commit};
        if ((method == SF_GIVENS || upward) && likely(all_have_form(b, ROTATION)))
            band_along_rows(r, b, true, first + ROW_BAND, w);
        else if (!all_have_form(b, IDENTITY))
            any_band_along_rows(r, b, first + ROW_BAND, w);
    }
    return result;
}

static sweep_result sweep_columns(triangle r, sweep_state state, bool commit, real *restrict w)
{
    sweep_result result = {-1, 0};
    bool upward = state.method == SF_ORTHOGONAL;
    plane planes[COLUMN_BAND];
    r.by_rows = false;
    for (index_t number = 0; number * COLUMN_BAND < r.n; number++) {
        index_t first = piece_start(r.n, COLUMN_BAND, number, upward);
        index_t height = fewer(COLUMN_BAND, r.n - first), end = first + height;
        for (index_t group = 0; group * COLUMN_GROUP < height; group++) {
            index_t top = piece_start(height, COLUMN_GROUP, group, upward);
            band b = {planes + top, first + top, fewer(COLUMN_GROUP, height - top), upward, commit};
            sweep_diagonal(r, &state, state.method, commit, b.first, b.count, w, planes + top,
                           &result);
            if (b.first + b.count < end)
                any_band_down_columns(r, b, b.first + b.count, end, w);
        }
        if (end < r.n)
            any_band_down_columns(r, (band){planes, first, height, upward, commit}, end, r.n, w);
    }
    return result;
}

/* R'R <- R'R + sign w w' by state.method. Destroys w. Without `commit`, R is only read: that
 * rehearsal breaks down exactly if the real sweep would. Updates and SF_ORTHOGONAL cannot fail. */
OUTLINE sweep_result sweep(triangle r, sweep_state state, bool commit, real *restrict w)
{
    if (!r.by_rows)
        return sweep_columns(r, state, commit, w);
    if (state.method == SF_GIVENS)
        return sweep_rows(r, state, SF_GIVENS, true, w);
    if (state.method == SF_ORTHOGONAL)
        return sweep_rows(r, state, SF_ORTHOGONAL, true, w);
    return sweep_rows(r, state, state.method, commit, w);
}
