/* Diffuse directions: the rows of D. One that is still unobserved is a source
 * of infinite variance, so any multiple of it may be taken from another row. Whether a direction
 * reaches something must not hang on rounding error, so its entries that cancel become zero. */
#ifndef SQRTFILT_STATESPACE_DIFFUSE_C
#define SQRTFILT_STATESPACE_DIFFUSE_C
#include "../triangle/matrix.c"
#include "../triangle/measure.c"
#include "../update/update.c"
#include "sources.c"
#include "state.c"

#define MOST_LOG_RATIO 300       /* between two directions, so that its exponential is in range */
#define MOST_SIZE 0x1p100        /* of a direction or its inverse, so that products are in range */
#define MOST_ERROR_SHARE 0x1p-20 /* of a direction that is ever put down to rounding */

INLINE real negligible_share(const sf_model *model)
{
    return larger(NEGLIGIBLE, 16 * model->precision);
}

INLINE bool is_unobserved(const kalman *s, index_t l)
{
    return s->error_scale[l] == 0;
}

/* out <- D B. Scratch: two rows of B. `out` may be D. */
static void multiply_directions(matrix out, matrix d, matrix b, real negligible, real *work)
{
    real *sums = work, *sizes = work + padded(b.columns);
    for (index_t l = 0; l < d.rows; l++) {
        row_times(sums, matrix_row(d, l), b, false);
        row_times(sizes, matrix_row(d, l), b, true);
        for (index_t k = 0; k < b.columns; k += LANES) {
            vec error = negligible * load(sizes + k);
            store(matrix_row(out, l) + k, unless_cancelled(load(sums + k), error) + 0 * error);
        }
    }
}

/* x <- x - factor y */
INLINE void subtract_row(real *x, real factor, const real *y, index_t count, real negligible)
{
    for (index_t k = 0; k < count && factor != 0; k += LANES) {
        vec old = load(x + k);
        store(x + k, unless_cancelled(msub(splat(factor), load(y + k), old), negligible * old));
    }
}

/* Clears column j of A with multiples of a direction that has the same columns. */
static void eliminate_with(matrix a, const real *direction, index_t j, real negligible)
{
    for (index_t i = 0; i < a.rows; i++) {
        real *row = matrix_row(a, i);
        subtract_row(row, row[j] / direction[j], direction, a.columns, negligible);
        row[j] = 0;
    }
}

/* Records that this multiple of direction p has been taken from direction l. */
static void subtract_origin(kalman *s, index_t l, real factor, index_t p)
{
    real ratio = exp(fmin(s->rescaled[l] - s->rescaled[p], MOST_LOG_RATIO));
    subtract_row(matrix_row(s->origin, l), factor * ratio, matrix_row(s->origin, p),
                 s->origin.columns, 0);
}

/* Moves direction l to just past the others. Nothing may be known of it, and s->information must be
 * refolded afterwards. */
static void retire_direction(kalman *s, index_t l)
{
    index_t last = --s->d.rows;
    for (index_t k = 0; k < s->d.columns; k++)
        swap(matrix_row(s->d, l) + k, matrix_row(s->d, last) + k);
    for (index_t k = 0; k < s->origin.columns; k++) {
        swap(matrix_row(s->origin, l) + k, matrix_row(s->origin, last) + k);
        swap(matrix_row(s->information, k) + l, matrix_row(s->information, k) + last);
    }
    swap(s->rescaled + l, s->rescaled + last);
    swap(s->error_scale + l, s->error_scale + last);
    swap(s->error_share + l, s->error_share + last);
    swap(s->earlier_size + l, s->earlier_size + last);
}

INLINE triangle triangle_in(matrix a)
{
    return sf_dense(a.data, a.columns, a.step, true);
}

/* R'R <- R'R + A'A, by rotations, which take no harm from rows of very different weights. */
INLINE void fold_rows(matrix r, matrix a, real *work)
{
    update(triangle_in(r), rows_of(a), SF_GIVENS, work);
}

/* Makes s->information triangular again, after a change to its columns. */
static void refold(kalman *s)
{
    matrix_copy(s->cleared, s->information);
    matrix_clear(s->information);
    fold_rows(s->information, s->cleared, s->work);
}

/* Scales a row and its error share by a power of 2, if its first `count` entries are far from 1,
 * and returns the logarithm of the divisor. */
static real keep_in_range(real *row, index_t count, index_t width, real *error_share)
{
    real total = vector_abs_sum(row, count);
    if (!(total > 0 && total <= LARGEST) || (total > 1 / MOST_SIZE && total < MOST_SIZE))
        return 0;
    int exponent = ilogb(total);
    for (index_t k = 0; k < width; k++)
        row[k] = ldexp(row[k], -exponent);
    *error_share = ldexp(*error_share, -exponent);
    return exponent * log(2);
}

/* Zeroes the entries of a direction that are within its error share of the states' deviations
 * `sizes`. A direction that has only shrunk as a whole stays as it is. */
static void drop_within_error(real *row, real error_share, const real *sizes, index_t count)
{
    real most = 0;
    for (index_t k = 0; k < count; k++)
        most = row[k] == 0 ? most : larger(magnitude(row[k]) / sizes[k], most);
    error_share = fmin(error_share, MOST_ERROR_SHARE * most);
    for (index_t k = 0; k < count; k += LANES)
        store(row + k, unless_cancelled(load(row + k), error_share * load(sizes + k)));
}

/* Whether entry a of direction l was larger than entry b of direction p, before any rescaling. */
INLINE bool outweighs(const kalman *s, real a, index_t l, real b, index_t p)
{
    real gap = s->rescaled[l] - s->rescaled[p];
    return gap == 0 ? magnitude(a) > magnitude(b) : log(magnitude(a)) + gap > log(magnitude(b));
}

/* Transitions may turn all the unobserved directions one way. Elimination with complete pivoting
 * keeps them apart. Copies them to `unobserved`, and counts its rows. */
static void separate_directions(kalman *s, matrix *unobserved)
{
    matrix d = columns_from(s, s->d, s->at);
    index_t *left = (index_t *)s->work, count = 0;
    for (index_t l = 0; l < d.rows; l++)
        if (is_unobserved(s, l))
            left[count++] = l;
    for (unobserved->rows = 0; count > 0 && !abandoned(0, 16 * count * s->n); unobserved->rows++) {
        index_t best = 0, column = 0;
        for (index_t i = 0; i < count; i++) {
            const real *row = matrix_row(d, left[i]);
            index_t most = 0;
            for (index_t j = 1; j < s->n; j++)
                most = magnitude(row[j]) > magnitude(row[most]) ? j : most;
            if (i == 0 ||
                outweighs(s, row[most], left[i], matrix_row(d, left[best])[column], left[best]))
                best = i, column = most;
        }
        index_t p = left[best];
        real *own = matrix_row(d, p);
        if (own[column] == 0)
            break;
        left[best] = left[--count];
        for (index_t i = 0; i < count; i++)
            if (matrix_row(d, left[i])[column] != 0) {
                subtract_origin(s, left[i], matrix_row(d, left[i])[column] / own[column], p);
                eliminate_with(submatrix(d, left[i], 1, 0, d.columns), own, column,
                               negligible_share(s->model));
            }
        s->rescaled[p] += keep_in_range(own, s->n, d.columns, s->error_share + p);
        copy_numbers(matrix_row(*unobserved, unobserved->rows), own, padded(d.columns));
    }
}

/* Takes from x and the sources their parts along the unobserved directions, which mean nothing but
 * could grow and swamp the rest. Spoils `unobserved`. */
static void trim_sources(kalman *s, matrix sources, matrix unobserved)
{
    index_t n = s->n;
    real *sizes = s->work;
    matrix means = columns_from(s, s->means, s->at);
    column_sizes(submatrix(sources, 0, sources.rows, 0, n), sizes, sizes + padded(n));
    for (index_t j = 0; j < n; j++)
        sizes[j] += magnitude(matrix_row(means, MEAN)[j]);
    for (index_t l = 0; l < unobserved.rows && !abandoned(0, 8 * n * sources.columns); l++) {
        real *own = matrix_row(unobserved, l), most = -1;
        index_t best = -1;
        for (index_t j = 0; j < n; j++)
            if (own[j] != 0 && magnitude(own[j]) / sizes[j] > most)
                most = magnitude(own[j]) / sizes[j], best = j;
        if (best < 0)
            continue;
        eliminate_with(sources, own, best, 4 * EPSILON);
        eliminate_with(means, own, best, 0);
        eliminate_with(submatrix(unobserved, l + 1, unobserved.rows - l - 1, 0, unobserved.columns),
                       own, best, negligible_share(s->model));
    }
}

/* The time update of the directions. The unobserved ones that it removes are retired. */
static void predict_directions(kalman *s, matrix sources)
{
    matrix d = state_part(s, s->d), old = submatrix(d, s->model->diffuse, d.rows, 0, s->n);
    matrix unobserved = columns_from(s, submatrix(s->d, s->model->diffuse, 0, 0, 0), s->at);
    matrix_copy(old, d);
    /* Once a direction is observed, dropping more than rounding error would change the rank. */
    for (index_t l = 0; l < d.rows; l++)
        multiply_directions(
            submatrix(d, l, 1, 0, s->n), submatrix(d, l, 1, 0, s->n), s->f,
            is_unobserved(s, l) ? negligible_share(s->model) : 2 * s->model->precision, s->work);
    matrix_flush(d);
    for (index_t l = 0; l < d.rows; l++)
        if (memcmp(matrix_row(d, l), matrix_row(old, l), (size_t)s->n * sizeof(real)) != 0) {
            s->transitions++;
            break;
        }
    separate_directions(s, &unobserved);
    if (unobserved.rows > 0)
        trim_sources(s, sources, unobserved);
    for (index_t l = d.rows - 1; l >= 0; l--)
        if (is_unobserved(s, l) && vector_abs_sum(matrix_row(d, l), s->n) == 0)
            retire_direction(s, l);
    if (s->d.rows < d.rows)
        refold(s);
}

/* Spends a direction on the exact relation c'b + residual = 0, and returns which. Each row of the
 * means has its own residual, in column j of z. The direction is still to be retired. */
static index_t constrain(kalman *s, const real *c, matrix z, index_t j)
{
    index_t p = -1, width = columns_from(s, s->d, 0).columns, last = s->model->diffuse;
    for (index_t l = 0; l < s->d.rows; l++)
        if (c[l] != 0 && (p < 0 || (is_unobserved(s, l) && is_unobserved(s, p)
                                        ? outweighs(s, c[l], l, c[p], p)
                                        : magnitude(c[l]) / s->error_scale[l] >
                                              magnitude(c[p]) / s->error_scale[p])))
            p = l;
    const real *spent = matrix_row(s->d, p);
    for (index_t i = 0; i < s->means.rows; i++)
        subtract_row(matrix_row(s->means, i), matrix_row(z, i)[j] / c[p], spent, width, 0);
    for (index_t l = 0; l < s->d.rows; l++)
        if (l != p && c[l] != 0) {
            subtract_row(matrix_row(s->d, l), c[l] / c[p], spent, width,
                         negligible_share(s->model));
            subtract_origin(s, l, c[l] / c[p], p);
            s->error_scale[l] = length(s->error_scale[l], c[l] / c[p] * s->error_scale[p]);
        }
    for (real *row = s->information.data; row < matrix_row(s->information, last);
         row += s->information.step) {
        real factor = row[p] / c[p];
        for (index_t l = 0; l < s->d.rows; l++)
            row[l] -= factor * c[l];
        row[last] -= factor * matrix_row(z, MEAN)[j], row[p] = 0;
    }
    s->pivots.rest.log += log(magnitude(c[p])) + s->rescaled[p];
    vector_clear(matrix_row(s->origin, p), last);
    s->error_scale[p] = 0;
    return p;
}
#endif
