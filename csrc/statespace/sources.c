/* Roots of covariances as padded matrices. Each row is an independent source of unit variance, and
 * each column is something that the sources act on. Orthogonal changes of the rows keep the
 * covariance. Blocks of columns start at multiples of PANEL. */
#ifndef SQRTFILT_STATESPACE_SOURCES_C
#define SQRTFILT_STATESPACE_SOURCES_C
#include "../triangle/matrix.c"
#include "../triangle/measure.c"
#include "../update/panel.c"
#include "../update/reflect.c"

INLINE index_t paneled(index_t n)
{
    return sf_round_up(n, PANEL);
}

/* A[top:top + rows, left:left + columns] */
INLINE matrix submatrix(matrix a, index_t top, index_t rows, index_t left, index_t columns)
{
    return (matrix){matrix_row(a, top) + left, rows, columns, a.step};
}

INLINE void matrix_clear(matrix a)
{
    for (index_t k = 0; k < a.columns; k += LANES)
        for (index_t i = 0; i < a.rows; i++)
            store(matrix_row(a, i) + k, splat(0));
}

/* `to` has the shape that counts, and is padded; `from` need not be. */
INLINE void matrix_copy(matrix to, matrix from)
{
    for (index_t i = 0; i < to.rows; i++)
        for (index_t k = 0; k < to.columns; k += LANES)
            store(matrix_row(to, i) + k, load_span(matrix_row(from, i) + k, 0, to.columns - k));
}

INLINE matrix contiguous(const real *data, index_t rows, index_t columns)
{
    return (matrix){(real *)data, rows, columns, columns};
}

/* Spreads a row-packed triangle over the first rows of `to`, with zeros in the rest of those. */
INLINE void matrix_unpack(matrix to, const real *packed, index_t n)
{
    for (index_t i = 0; i < n; packed += n - 1 - i, i++)
        for (index_t k = 0; k < to.columns; k += LANES)
            store(matrix_row(to, i) + k, load_span(packed + k, i - k, n - k));
}

/* Entries on their way to the subnormal numbers, which are slow, become zero. */
#define NEAR_SUBNORMAL 0x1p-1000
INLINE void matrix_flush(matrix a)
{
    for (index_t i = 0; i < a.rows; i++)
        for (real *x = matrix_row(a, i); x < matrix_row(a, i) + a.columns; x += LANES)
            store(x, unless_cancelled(load(x), splat(NEAR_SUBNORMAL)));
}

/* Entries that are only rounding error beside these sizes of their columns become zero. */
INLINE void matrix_clean(matrix a, const real *sizes)
{
    for (index_t i = 0; i < a.rows; i++)
        for (index_t k = 0; k < a.columns; k += LANES)
            store(matrix_row(a, i) + k,
                  unless_cancelled(load(matrix_row(a, i) + k), 4 * EPSILON * load(sizes + k)));
}

/* out <- x B, or with `sizes` |x| |B|. */
INLINE void row_times(real *out, const real *x, matrix b, bool sizes)
{
    if (abandoned(0, 8 * b.rows * b.columns))
        return;
    for (index_t k = 0; k < b.columns; k += LANES) {
        vec sums[2] = {0};
        for (index_t i = 0; i < b.rows; i += 2)
            unrolled_for (int p = 0; p < 2; p++)
                if (i + p < b.rows) {
                    vec term = load(matrix_row(b, i + p) + k), factor = splat(x[i + p]);
                    sums[p] =
                        sizes ? sums[p] + magnitudes(factor * term) : madd(factor, term, sums[p]);
                }
        store(out + k, sums[0] + sums[1]);
    }
}

/* out <- A B for an upper triangular A. If B is `upper` too, out must have the zeros already. */
static void multiply_from_upper(matrix out, matrix a, matrix b, bool upper)
{
    for (index_t i = 0; i < a.rows; i += TILE_ROWS) {
        index_t rows = fewer(TILE_ROWS, a.rows - i), j = upper ? i : 0;
        if (abandoned(0, 2 * rows * (b.rows - i) * (b.columns - j)))
            return;
        multiply(submatrix(out, i, rows, j, out.columns - j), submatrix(a, i, rows, i, b.rows - i),
                 submatrix(b, i, b.rows - i, j, b.columns - j), upper);
    }
}

/* out <- the norms of the columns. Scratch: one vector. */
INLINE void column_sizes(matrix a, real *out, real *spare)
{
    bool safe = true;
    for (index_t k = 0; k < a.columns; k += LANES) {
        vec sum = {0}, total = {0};
        for (index_t i = 0; i < a.rows; i++) {
            vec v = load(matrix_row(a, i) + k);
            sum = madd(v, v, sum), total += magnitudes(v);
        }
        safe &= !nonzero_lanes(keep(total, unsafe_squares(sum)));
        store(out + k, roots(sum));
    }
    if (!likely(safe))
        norms_across(sf_dense(a.data, 0, a.step, true), a.rows, a.columns, false, out, spare);
}

/* One reflector, in place, which clears column j of W into row j of `top`. It changes nothing, and
 * returns false, where panel_build would give up. Scratch: a number for each row. */
INLINE bool reflect_column(matrix top, index_t j, matrix w, real *v)
{
    real *row = matrix_row(top, j), d = row[j], column = 0;
    for (index_t l = 0; l < w.rows; l++)
        v[l] = matrix_row(w, l)[j], column = fused(v[l], v[l], column);
    real square = fused(d, d, column);
    if (!likely(d >= 0 && square >= LEAST_SQUARE && square <= SQUARE_MAX &&
                !is_stiff(WHEN_VERY_STIFF, column, d)))
        return false;
    real beta = root(square), both = 1 / fused(d, beta, square);
    for (index_t k = j - j % LANES; k < w.columns; k += LANES) {
        vec old = load(row + k), sums[2] = {0};
        for (index_t l = 0; l < w.rows; l += 2)
            unrolled_for (int p = 0; p < 2; p++)
                if (l + p < w.rows)
                    sums[p] = madd(splat(v[l + p]), load(matrix_row(w, l + p) + k), sums[p]);
        vec z = both * madd(splat(d + beta), old, sums[0] + sums[1]);
        lanes later = lane_numbers() > j - k;
        store(row + k,
              keep((d + beta) * z - old, later) + keep(splat(beta), span(j - k, j - k + 1)));
        for (index_t l = 0; l < w.rows; l++) {
            real *x = matrix_row(w, l) + k;
            store(x, keep(msub(splat(v[l]), z, load(x)), later));
        }
    }
    return true;
}

/* As reflect_sources, for the columns from:count, by panels. */
static void reflect_panels(matrix top, index_t from, index_t count, matrix w, real *space)
{
    triangle r = sf_dense(top.data, w.columns, top.step, true);
    for (index_t done = 0; done < w.rows;) {
        batch b = {space + paneled(r.n), next_batch(w.rows - done)};
        for (index_t k = from; k < r.n; k += LANES)
            for (index_t l = 0; l < b.count; l++)
                store(batch_vector(b, l, k), load(matrix_row(w, done + l) + k));
        for (index_t first = from; first < count; first += PANEL) {
            index_t width = fewer(PANEL, count - first);
            panel h;
            if (abandoned(0, 2 * PANEL * (r.n - first) * b.count))
                return;
            if (!likely(panel_build(&h, r, b, first, width, 1, WHEN_VERY_STIFF))) {
                for (index_t j = first; j < first + width; j++)
                    reflect_carefully(r, b, j, 1, true, space, &h.last);
                continue;
            }
            panel_move_diagonal(&h, r, first, width, true);
            if (first + PANEL >= r.n)
                break;
            for (index_t j = width; j < PANEL; j++)
                h.tau[j] = 0, vector_clear(h.gram[j], PANEL);
            reflect_panel(&h, r, b, first, first + PANEL, r.n, 1, true, (triangle){0});
        }
        for (index_t k = paneled(count); k < r.n; k += LANES)
            for (index_t l = 0; l < b.count; l++)
                store(matrix_row(w, done + l) + k, load(batch_vector(b, l, k)));
        done += b.count;
    }
}

/* Reflects the first `count` columns of W into `top`, which is upper triangular there, and has
 * paneled(count) rows of the same width. The columns of W from paneled(count) on are what is left
 * of them, and the others are spoilt. Scratch: SF_BATCH + 1 rows. */
static void reflect_sources(matrix top, index_t count, matrix w, real *space)
{
    /* A panel costs as much as a full one, so a short one goes a column at a time. */
    enum { TINY_VECTORS = 24 }; /* in so small a W, latency sets the time either way */
    bool tiny = w.rows * padded(w.columns) <= TINY_VECTORS * LANES;
    index_t whole = count % PANEL <= (tiny ? PANEL : PANEL / 4) ? count - count % PANEL : count;
    if (whole > 0)
        reflect_panels(top, 0, whole, w, space);
    for (index_t j = whole; j < count; j++)
        if (!reflect_column(top, j, w, space)) {
            reflect_panels(top, whole, count, w, space);
            break;
        }
}

/* The same from an empty top, so that it receives the triangular root of those columns. */
INLINE void triangularize(matrix top, index_t count, matrix w, real *space)
{
    matrix_clear(submatrix(top, 0, paneled(count), 0, w.columns));
    reflect_sources(top, count, w, space);
}

/* The same for all the columns, keeping W. */
INLINE void triangularize_copy(matrix top, matrix w, matrix spare, real *space)
{
    spare.rows = w.rows, spare.columns = w.columns;
    matrix_copy(spare, w);
    triangularize(top, w.columns, spare, space);
}
#endif
