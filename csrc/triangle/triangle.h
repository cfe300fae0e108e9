/* Finding things in a triangle. */
#ifndef SQRTFILT_TRIANGLE_TRIANGLE_H
#define SQRTFILT_TRIANGLE_TRIANGLE_H
#include "../platform/real.h"

typedef sf_triangle triangle;

enum { CACHED_ORDER = 256 }; /* a smaller triangle stays in the second-level cache */

/* line(r, i)[k] is R[i, k] if r.by_rows, and R[k, i] if not. */
INLINE real *line(triangle r, index_t i)
{
    return (real *)r.data + i * r.stride + r.growth * (i * (i - 1) >> 1);
}

/* line(r, i + 1) - line(r, i) */
INLINE index_t line_step(triangle r, index_t i)
{
    return r.stride + r.growth * i;
}

/* Line i holds the indices from line_start up to line_end. */
INLINE index_t line_start(triangle r, index_t i)
{
    return r.by_rows ? i : 0;
}

INLINE index_t line_end(triangle r, index_t i)
{
    return r.by_rows ? r.n : i + 1;
}

INLINE real *entry(triangle r, index_t i, index_t j)
{
    return r.by_rows ? line(r, i) + j : line(r, j) + i;
}

INLINE real pivot(triangle r, index_t i)
{
    return line(r, i)[i];
}

/* Whether the entries fill one stretch of memory. */
INLINE bool is_packed(triangle r)
{
    return r.by_rows ? r.growth == -1 && r.stride == r.n - 1 : r.growth == 1 && r.stride == 1;
}

/* R[:count, :count] */
INLINE triangle leading(triangle r, index_t count)
{
    r.n = count;
    return r;
}

/* R[first:, first:] */
INLINE triangle trailing(triangle r, index_t first)
{
    return (triangle){line(r, first) + first, r.n - first, line_step(r, first), r.growth,
                      r.by_rows};
}

/* Asks the cache for the starts of `count` rows from i, if they exist. The hardware fetches ahead
 * along a row, but only once it has missed at the start. */
INLINE void prefetch_rows(triangle r, index_t i, int count)
{
    if (r.n < CACHED_ORDER || i < 0 || i + count > r.n)
        return;
    const real *row = line(r, i) + i;
    unrolled_for (int p = 0; p < count; row += line_step(r, i + p), p++)
        unrolled_for (int k = 0; k < 2; k++)
            __builtin_prefetch(row + k * CACHE_LINE_REALS);
}

/* The first zero pivot, or r.n. */
static index_t first_zero_pivot(triangle r)
{
    index_t i = 0;
    while (i < r.n && pivot(r, i) != 0)
        i++;
    return i;
}

/* out[:count] <- R[:count, j] */
static void column_get(triangle r, index_t j, index_t count, real *out)
{
    for (index_t i = 0; i < count; i++)
        out[i] = *entry(r, i, j);
}
#endif
