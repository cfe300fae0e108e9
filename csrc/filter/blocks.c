/* x <- F x, where F is the identity but for some blocks that are well conditioned.
 *
 * A block changes a few entries of each line: those of a column of S by F, and those of a row of R
 * by inv(F). That spoils the triangle only between its first and its last parameter, where
 * rotations of neighbouring lines mend it. So a block of k parameters that spans d places costs O(k
 * d n). */
#ifndef SQRTFILT_FILTER_BLOCKS_C
#define SQRTFILT_FILTER_BLOCKS_C
#include "../triangle/matrix.c"
#include "../update/plane.h"
#include "kernels.h"

/* Puts inv(F) after a k x k F, unless it is so ill-conditioned, in any units, that the dense time
 * update would be more accurate. Scratch: k^2 doubles. */
static bool invert_block(double *f, index_t k, double *a)
{
    enum { MOST_CANCELLATION = 256 };
    double *inverse = f + k * k;
    for (index_t i = 0; i < k * k; i++)
        a[i] = f[i], inverse[i] = i % (k + 1) == 0;
    for (index_t j = 0; j < k; j++) {
        index_t best = j;
        for (index_t i = j + 1; i < k; i++)
            best = fabs(a[i * k + j]) > fabs(a[best * k + j]) ? i : best;
        double d = a[best * k + j];
        for (index_t c = 0; c < k; c++) {
            double x = a[best * k + c] / d, y = inverse[best * k + c] / d;
            a[best * k + c] = a[j * k + c], inverse[best * k + c] = inverse[j * k + c];
            a[j * k + c] = x, inverse[j * k + c] = y;
        }
        for (index_t i = 0; i < k; i++) {
            double share = i == j ? 0 : a[i * k + j];
            for (index_t c = 0; share != 0 && c < k; c++)
                a[i * k + c] -= share * a[j * k + c],
                    inverse[i * k + c] -= share * inverse[j * k + c];
        }
    }
    for (index_t i = 0; i < k; i++) {
        double terms = 0;
        for (index_t j = 0; j < k; j++)
            terms += fabs(inverse[i * k + j] * f[j * k + i]);
        if (!(terms <= MOST_CANCELLATION))
            return false;
    }
    return true;
}

enum { LINES_ABREAST = 4 };

/* v[members] <- v[members] B, for `count` vectors v. `spare` has a row for each. */
INLINE void transform_members(real *const *v, int count, const index_t *members, matrix b,
                              matrix spare)
{
    for (index_t k = 0; k < b.rows; k += LANES) {
        vec sums[LINES_ABREAST] = {0};
        for (index_t c = 0; c < b.rows; c++)
            unrolled_for (int p = 0; p < count; p++)
                sums[p] = madd(splat(v[p][members[c]]), load(matrix_row(b, c) + k), sums[p]);
        unrolled_for (int p = 0; p < count; p++)
            store(matrix_row(spare, p) + k, sums[p]);
    }
    for (index_t c = 0; c < b.rows; c++)
        unrolled_for (int p = 0; p < count; p++)
            v[p][members[c]] = matrix_row(spare, p)[c];
}

/* The same for the lines from:to. */
OUTLINE void transform_lines(triangle t, index_t from, index_t to, const index_t *members, matrix b,
                             matrix spare)
{
    enum { AHEAD = 16 };
    real *v[LINES_ABREAST];
    for (; from + LINES_ABREAST <= to; from += LINES_ABREAST) {
        unrolled_for (int p = 0; p < LINES_ABREAST; p++) {
            v[p] = line(t, from + p);
            __builtin_prefetch(line(t, fewer(from + AHEAD + p, to - 1)) + members[b.rows - 1], 1);
        }
        transform_members(v, LINES_ABREAST, members, b, spare);
    }
    for (; from < to; from++)
        v[0] = line(t, from), transform_members(v, 1, members, b, spare);
}

/* Moves entry j of one line into its neighbour. They are zero outside from:to. */
static void rotate_lines(real *kept, real *cleared, index_t j, index_t from, index_t to)
{
    real d = kept[j];
    plane g = givens_plane(&d, cleared[j]);
    for (index_t k = from - from % LANES; k < to; k += LANES) {
        vec r = load(kept + k), w = load(cleared + k);
        plane_apply(g, ROTATION, &r, &w);
        store(kept + k, r), store(cleared + k, w);
    }
    kept[j] = d, cleared[j] = 0;
}

/* `entries` are those of F, and then of its inverse. */
static void apply_block(sf_filter f, const index_t *members, index_t k, const double *entries,
                        real *space)
{
    triangle t = f.t;
    bool information = f.form == SF_INFORMATION, unit = f.form == SF_UD;
    index_t first = members[0], end = members[k - 1] + 1;
    matrix b = matrix_from(&space, k, k);
    matrix spare = matrix_from(&space, LINES_ABREAST, k);
    matrix inner = matrix_from(&space, end - first, information ? t.n : end);
    vector_clear(b.data, space - (real *)b.data);
    for (index_t i = 0; i < k; i++)
        for (index_t j = 0; j < k; j++)
            matrix_row(b, i)[j] =
                (real)(information ? entries[(k + i) * k + j] : entries[j * k + i]);
    if (!information)
        transform_lines(sf_dense(f.x, 1, t.n, true), 0, 1, members, b, spare);
    transform_lines(t, information ? 0 : end, information ? first : t.n, members, b, spare);

    for (index_t i = first; i < end; i++) {
        real *v = matrix_row(inner, i - first), size = unit ? root(pivot(t, i)) : 1;
        for (index_t j = line_start(t, i); j < line_end(t, i); j++)
            v[j] = size * line(t, i)[j];
        v[i] = unit ? size : v[i];
    }
    transform_lines(sf_dense(inner.data, inner.rows, inner.step, true), 0, inner.rows, members, b,
                    spare);
    for (index_t step = 1; step < end - first; step++) {
        index_t j = information ? first + step - 1 : end - step, way = information ? -1 : 1;
        for (index_t i = information ? end - 1 : first; i != j; i += way)
            if (matrix_row(inner, i - first)[j] != 0)
                rotate_lines(matrix_row(inner, i + way - first), matrix_row(inner, i - first), j,
                             information ? j : 0, information ? t.n : j + 1);
        if (abandoned(0, k * t.n))
            return;
    }
    for (index_t i = first; i < end; i++) {
        const real *v = matrix_row(inner, i - first);
        real factor = unit ? 1 / v[i] : v[i] < 0 ? -1 : 1;
        for (index_t j = line_start(t, i); j < line_end(t, i); j++)
            line(t, i)[j] = factor * v[j];
        line(t, i)[i] = unit ? v[i] * v[i] : magnitude(v[i]);
    }
}

/* The triangle has no zero pivot. `space` holds sf_blocks_size numbers. */
static void apply_blocks(sf_filter f, sf_blocks blocks, real *space)
{
    for (index_t l = 0; l < blocks.count; l++) {
        index_t k = blocks.sizes[l];
        if (abandoned(0, k * k * f.t.n))
            return;
        apply_block(f, blocks.members, k, blocks.entries, space);
        blocks.members += k, blocks.entries += 2 * k * k;
    }
}
#endif
