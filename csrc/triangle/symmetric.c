/* Between a triangle and a full symmetric matrix, by squares that are transposed in registers. */
#ifndef SQRTFILT_TRIANGLE_SYMMETRIC_C
#define SQRTFILT_TRIANGLE_SYMMETRIC_C
#include "../platform/status.h"
#include "block.c"
#include "measure.c"

/* Rows that are transposed together: few enough for the hardware to fetch ahead along each. */
enum { MIRRORED = 16 };

/* Copies the upper triangle of a contiguous matrix to the lower. */
static void fill_lower(real *a, index_t n)
{
    triangle upper = sf_dense(a, n, n, true), lower = sf_dense(a, n, n, false);
    for (index_t left = 0; left < n && !abandoned(0, 16 * MIRRORED * left); left += MIRRORED)
        for (index_t i = 0; i < fewer(left + MIRRORED, n); i += LANES)
            for (index_t j = left > i ? left : i; j < fewer(left + MIRRORED, n); j += LANES) {
                vec v[LANES];
                unrolled_for (int p = 0; p < LANES; p++)
                    v[p] = i + p < n ? load_span(line(upper, i + p) + j, 0, n - j) : splat(0);
                square_put(lower, (block){i, n - i, j, n - j}, v);
            }
}

/* Does `symmetrize` for the square at (i, j), and returns whether all of it passes. */
INLINE bool average_square(triangle to, const real *a, const real *roots, real tolerance, index_t i,
                           index_t j, bool inner)
{
    index_t n = to.n, columns = inner ? LANES : n - j;
    vec lower[LANES], allowed = load_span(roots + j, 0, columns);
    lanes wrong = {0};
    square_get(sf_dense((real *)a, n, n, false), (block){i, n - i, j, n - j}, lower);
    unrolled_for (int p = 0; p < LANES; p++)
        if (inner || i + p < n) {
            index_t from = inner ? 0 : i + p - j;
            vec upper = load_span(a + (i + p) * n + j, from, columns), gap = lower[p] - upper;
            wrong |= ~(magnitudes(gap) <= tolerance * roots[i + p] * allowed);
            store_span(line(to, i + p) + j, from, columns, upper + gap / 2);
        }
    return !any_lane(wrong);
}

/* The failure of `symmetrize` at the first entry that does not pass, in a square that has one. */
static sf_status asymmetry(const real *a, index_t n, const real *roots, real tolerance, index_t top,
                           index_t left)
{
    sf_code code = all_finite(a, n * n) ? SF_ASYMMETRIC : SF_NOT_FINITE;
    for (index_t i = top; i < fewer(top + LANES, n); i++)
        for (index_t j = left > i ? left : i; j < fewer(left + LANES, n); j++)
            if (!(magnitude(a[j * n + i] - a[i * n + j]) <= tolerance * roots[i] * roots[j]))
                return status(code, i, j);
    return status(code, top, left);
}

/* to <- the upper triangle of (A + A') / 2, for a contiguous A and a row layout. Fails where A is
 * not finite, or where A[i, j] and A[j, i] differ by more than tolerance sqrt(A[i, i] A[j, j]).
 * Scratch: one vector. */
static sf_status symmetrize(triangle to, const void *dense, double tolerance, void *work)
{
    enum { SIDE = 128 }; /* of a patch, which stays in the cache with its mirror image */
    const real *a = dense;
    real *roots = work, share = (real)tolerance;
    index_t n = to.n;
    for (index_t i = 0; i < n; i++)
        if (!((roots[i] = root(magnitude(a[i * n + i]))) <= LARGEST))
            return status(SF_NOT_FINITE, i, i);
    for (index_t top = 0; top < n && !abandoned(0, 16 * SIDE * (n - top)); top += SIDE)
        for (index_t left = top; left < n; left += SIDE)
            for (index_t i = top; i < fewer(top + SIDE, n); i += LANES)
                for (index_t j = left > i ? left : i; j < fewer(left + SIDE, n); j += LANES)
                    if (!(j > i && j + LANES <= n
                              ? average_square(to, a, roots, share, i, j, true)
                              : average_square(to, a, roots, share, i, j, false)))
                        return asymmetry(a, n, roots, share, i, j);
    return success();
}
#endif
