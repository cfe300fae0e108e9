/* Moving and scaling whole triangles. */
#ifndef SQRTFILT_TRIANGLE_STORAGE_C
#define SQRTFILT_TRIANGLE_STORAGE_C
#include "../platform/status.h"
#include "block.c"
#include "measure.c"

/* The side of the squares in which a transposition keeps to the cache. */
enum { PATCH = 32 };

static void copy(triangle to, triangle from)
{
    if (is_packed(to) && is_packed(from) && to.by_rows == from.by_rows) {
        memcpy(to.data, from.data, (size_t)(to.n * (to.n + 1) / 2) * sizeof(real));
        return;
    }
    if (to.by_rows == from.by_rows) {
        for (index_t i = 0; i < to.n; i++) {
            index_t start = line_start(to, i);
            memcpy(line(to, i) + start, line(from, i) + start,
                   (size_t)(line_end(to, i) - start) * sizeof(real));
        }
        return;
    }
    ALIGNED real buffer[PATCH * PATCH];
    for (index_t i = 0; i < to.n; i += PATCH)
        for (index_t j = i; j < to.n; j += PATCH) {
            block b = {i, fewer(PATCH, to.n - i), j, fewer(PATCH, to.n - j)};
            block_get(from, b, buffer, PATCH);
            block_put(to, b, buffer, PATCH);
        }
}

/* R <- factor R. A subnormal number with few digits left becomes zero: under repeated scaling it
 * would round back to itself for ever, and slow every later sweep. */
static void scale(triangle r, double factor)
{
    for (; factor < SQUARE_MIN; factor /= SQUARE_MIN)
        scale(r, SQUARE_MIN);
    bool near_one = fabs(factor - 1) < 0.25; /* rounding such a factor would bias a long run */
    for (index_t i = 0; i < r.n; i++) {
        real *x = line(r, i);
        for (index_t k = line_start(r, i), end = line_end(r, i); k < end; k += LANES) {
            vec v = load_span(x + k, 0, end - k);
            v = near_one ? madd(splat((real)(factor - 1)), v, v) : (real)factor * v;
            store_span(x + k, 0, end - k, keep(v, (lanes)(magnitudes(v) > SMALLEST * HALF_DIGITS)));
        }
    }
}

/* Negates the rows with a negative pivot, which leaves R'R as it is. */
static void make_pivots_positive(triangle r)
{
    for (index_t i = 0; i < r.n; i++)
        if (pivot(r, i) == 0)
            *entry(r, i, i) = 0; /* and not -0 */
        else if (pivot(r, i) < 0)
            for (index_t j = i; j < r.n; j++)
                *entry(r, i, j) = 0 - *entry(r, i, j);
}

static void reverse(real *x, index_t count)
{
    for (index_t k = 0; k < count / 2; k++)
        swap(x + k, x + count - 1 - k);
}

/* Swaps the square of the lines from a and the indices from b with its mirror image. */
INLINE void mirror_square(triangle r, index_t a, index_t b)
{
    index_t last = r.n - 1, end = last - (LANES - 1);
    real *own[LANES], *image[LANES], *x = line(r, a) + b, *y = line(r, end - b) + end - a;
    vec u[LANES], v[LANES];
    unrolled_for (int k = 0; k < LANES;
                  x += line_step(r, a + k), y += line_step(r, end - b + k), k++)
        u[LANES - 1 - k] = load(own[k] = x), v[LANES - 1 - k] = load(image[k] = y);
    transpose_square(u), transpose_square(v);
    unrolled_for (int k = 0; k < LANES; k++)
        store(image[LANES - 1 - k], u[k]), store(own[LANES - 1 - k], v[k]);
}

/* Mirrors a triangle in its anti-diagonal: R[i, j] <-> R[last - j, last - i]. */
OUTLINE void mirror(triangle r)
{
    index_t last = r.n - 1;
    for (index_t top = 0; top < last; top += PATCH)
        for (index_t left = line_start(r, top); left < fewer(line_end(r, top + PATCH), last - top);
             left += PATCH)
            for (index_t a = top; a < top + PATCH; a += LANES)
                for (index_t b = left; b < fewer(left + PATCH, last - a); b += LANES) {
                    if (a != b && (a < b) != r.by_rows)
                        continue;
                    if (a != b && a + b + 2 * (LANES - 1) < last) {
                        mirror_square(r, a, b);
                        continue;
                    }
                    for (index_t i = a; i < a + LANES; i++)
                        for (index_t j = b; j < fewer(b + LANES, last - i); j++)
                            if (j >= line_start(r, i) && j < line_end(r, i))
                                swap(line(r, i) + j, line(r, last - j) + last - i);
                }
}

/* Changes a packed triangle to the other layout, with no scratch: a column-packed vector read
 * backwards is the row-packed mirror image. */
static void relayout(void *packed, index_t n, bool to_rows)
{
    if (to_rows)
        reverse(packed, n * (n + 1) / 2);
    mirror(sf_packed(packed, n, true));
    if (!to_rows)
        reverse(packed, n * (n + 1) / 2);
}
#endif
