/* Householder's QR of a matrix of sources, in place, a vector of columns at a time.
 *
 * A heavy source is each pivot (Powell and Reid), so a light one keeps its digits. Unlike an
 * update of an empty triangle, this leaves just as many rows as the triangle does not take. */
#ifndef SQRTFILT_SMOOTH_TRIANGULARIZE_C
#define SQRTFILT_SMOOTH_TRIANGULARIZE_C
#include "../triangle/matrix.c"

/* The rows that have an entry in the panel; those entries; and the reflectors, as columns of v. */
typedef struct {
    real **rows, *entries, *v;
    index_t count;
    real tau[LANES];
} source_panel;

INLINE void swap_vectors(real *a, real *b)
{
    vec old = load(a);
    store(a, load(b)), store(b, old);
}

/* Makes the heaviest row in lane j its pivot, and returns whether others have an entry there. Rows
 * are swapped in the columns from:to too. */
static bool choose_pivot(source_panel *h, index_t j, index_t from, index_t to)
{
    real *e = h->entries, most = magnitude(e[j * LANES + j]);
    index_t heaviest = j, entries = most != 0;
    for (index_t l = j + 1; l < h->count; l++) {
        entries += e[l * LANES + j] != 0;
        if (magnitude(e[l * LANES + j]) > most)
            most = magnitude(e[(heaviest = l) * LANES + j]);
    }
    if (heaviest != j) {
        swap_vectors(e + j * LANES, e + heaviest * LANES);
        swap_vectors(h->v + j * LANES, h->v + heaviest * LANES);
        for (index_t k = from; k < to; k += LANES)
            swap_vectors(h->rows[j] + k, h->rows[heaviest] + k);
    }
    return entries > 1;
}

/* The sum of the rows below j, each times its entry in lane j and `scale`. */
INLINE vec lane_products(const source_panel *h, index_t j, real scale)
{
    enum { SUMS = 4 };
    vec sums[SUMS] = {0};
    for (const real *e = h->entries + (j + 1) * LANES; e < h->entries + h->count * LANES;)
        unrolled_for (int s = 0; s < SUMS; s++, e += LANES)
            sums[s] = madd(splat(e[j] * scale), load(e), sums[s]);
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

/* Clears lane j below row j, in the panel alone. */
static void clear_lane(source_panel *h, index_t j, index_t from, index_t to)
{
    enum { MOST_SQUARES = 4096 }; /* of the other entries, beside that of the pivot */
    real *e = h->entries, *v = h->v + j, scale = 1 / e[j * LANES + j];
    vec sums = lane_products(h, j, scale);
    if (!likely(sums[j] * scale > 0 && sums[j] * scale <= MOST_SQUARES)) {
        if (!choose_pivot(h, j, from, to))
            return;
        sums = lane_products(h, j, scale = 1 / e[j * LANES + j]);
    }
    vec top = load(e + j * LANES);
    real size = root(1 + sums[j] * scale), shrink = 1 / (1 + size);
    vec y = (h->tau[j] = 1 + 1 / size) * madd(splat(shrink), sums, top);
    lanes later = span(j + 1, LANES);
    store(e + j * LANES, top - y), v[j * LANES] = 1;
    for (index_t l = j + 1, count = h->count; l < count; l++) {
        real share = v[l * LANES] = e[l * LANES + j] * (scale * shrink);
        store(e + l * LANES, keep(msub(splat(share), y, load(e + l * LANES)), later));
    }
}

/* Applies all the reflectors to some vectors from column k, given gram = v'v. */
INLINE void reflect_vectors(const source_panel *h, const vec *gram, index_t k, int vectors)
{
    vec y[LANES][2] = {0};
    for (index_t l = 0; l < h->count; l++)
        unrolled_for (int t = 0; t < vectors; t++) {
            vec x = load(h->rows[l] + k + t * LANES);
            unrolled_for (int j = 0; j < LANES; j++)
                y[j][t] = madd(splat(h->v[l * LANES + j]), x, y[j][t]);
        }
    unrolled_for (int j = 0; j < LANES; j++)
        unrolled_for (int t = 0; t < vectors; t++) {
            unrolled_for (int i = 0; i < j; i++)
                y[j][t] = msub(splat(gram[j][i]), y[i][t], y[j][t]);
            y[j][t] *= h->tau[j];
        }
    for (index_t l = 0; l < h->count; l++) {
        real *row = h->rows[l] + k;
        vec x[2];
        unrolled_for (int t = 0; t < vectors; t++)
            x[t] = load(row + t * LANES);
        unrolled_for (int j = 0; j < LANES; j++)
            unrolled_for (int t = 0; t < vectors; t++)
                x[t] = msub(splat(h->v[l * LANES + j]), y[j][t], x[t]);
        unrolled_for (int t = 0; t < vectors; t++)
            store(row + t * LANES, x[t]);
    }
}

/* Makes the first `count` columns of a padded matrix triangular. It must have that many rows.
 * Scratch: sf_sources_work_size. */
static void triangularize_sources(matrix a, index_t count, real *space)
{
    for (index_t first = 0; first < count && !abandoned(0, LANES * a.rows * a.columns);
         first += LANES) {
        index_t width = fewer(LANES, count - first), k = first + LANES, size = (a.rows + 3) * LANES;
        source_panel h = {.entries = space, .v = space + size, .rows = (real **)(space + 2 * size)};
        for (index_t l = first; l < a.rows; l++) {
            vec entries = load(matrix_row(a, l) + first);
            if (l >= first + width && is_zero(keep(entries, span(0, width))))
                continue;
            store(h.entries + h.count * LANES, entries), store(h.v + h.count * LANES, splat(0));
            h.rows[h.count++] = matrix_row(a, l);
        }
        vector_clear(h.entries + h.count * LANES, 3 * LANES);
        for (index_t j = 0; j < width; j++)
            clear_lane(&h, j, k, a.columns);
        vec gram[LANES] = {0};
        for (index_t l = 0; l < h.count; l++) {
            store(h.rows[l] + first, load(h.entries + l * LANES));
            unrolled_for (int j = 0; j < LANES; j++)
                gram[j] = madd(splat(h.v[l * LANES + j]), load(h.v + l * LANES), gram[j]);
        }
        for (; k + LANES < a.columns; k += 2 * LANES)
            reflect_vectors(&h, gram, k, 2);
        if (k < a.columns)
            reflect_vectors(&h, gram, k, 1);
    }
}
#endif
