/* Triangular solves for one vector. Either the lines of R are multiplied into the solved part of x
 * (gathering), or they are subtracted from the unsolved part (scattering), four lines at a time. */
#ifndef SQRTFILT_TRIANGLE_SUBSTITUTE_C
#define SQRTFILT_TRIANGLE_SUBSTITUTE_C
#include "../platform/simd.h"
#include "triangle.h"

enum { LINES = 4 };

/* x[from:to] -= sum of factor[p] line[p][from:to] */
INLINE void lines_scatter(const real *const lines[LINES], const real factor[LINES], real *x,
                          index_t from, index_t to)
{
    /* Vectors start at multiples of LANES, so that x is stored as it will next be loaded. */
    index_t k = from - from % LANES;
    if (k < from) {
        vec v = load_span(x + k, from - k, to - k);
        unrolled_for (int p = 0; p < LINES; p++)
            v = msub(splat(factor[p]), load_span(lines[p] + k, from - k, to - k), v);
        store_span(x + k, from - k, to - k, v);
        k += LANES;
    }
    for (; k + LANES <= to; k += LANES) {
        vec v = load(x + k);
        unrolled_for (int p = 0; p < LINES; p++)
            v = msub(splat(factor[p]), load(lines[p] + k), v);
        store(x + k, v);
    }
    if (k < to) {
        vec v = load_span(x + k, 0, to - k);
        unrolled_for (int p = 0; p < LINES; p++)
            v = msub(splat(factor[p]), load_span(lines[p] + k, 0, to - k), v);
        store_span(x + k, 0, to - k, v);
    }
}

/* out[p] -= line[p][from:to] . x[from:to] */
INLINE void lines_gather(const real *const lines[LINES], real out[LINES], const real *x,
                         index_t from, index_t to)
{
    vec sums[LINES] = {0};
    index_t k = from;
    for (; k + LANES <= to; k += LANES)
        unrolled_for (int p = 0; p < LINES; p++)
            sums[p] = madd(load(lines[p] + k), load(x + k), sums[p]);
    if (k < to)
        unrolled_for (int p = 0; p < LINES; p++)
            sums[p] =
                madd(load_span(lines[p] + k, 0, to - k), load_span(x + k, 0, to - k), sums[p]);
    unrolled_for (int p = 0; p < LINES; p++)
        out[p] -= lane_sum(sums[p]);
}

/* A triangle is cut into groups of `size` lines and a remainder at its tip, where the lines are
 * shortest. Group `number` counts in the order of solving. */
typedef struct {
    index_t first, count;  /* its lines */
    index_t from, to;      /* the indices that they hold outside its diagonal block */
    index_t start, stride; /* start + p * stride is the p-th line to be solved */
} line_group;

INLINE line_group group_of_lines(triangle r, bool forward, index_t size, index_t number)
{
    index_t groups = (r.n + size - 1) / size;
    index_t from_base = (forward == r.by_rows ? number : groups - 1 - number) * size;
    index_t count = fewer(size, r.n - from_base);
    index_t first = r.by_rows ? from_base : r.n - from_base - count;
    return (line_group){first,
                        count,
                        r.by_rows ? first + count : 0,
                        r.by_rows ? r.n : first,
                        forward ? first : first + count - 1,
                        forward ? 1 : -1};
}

INLINE void substitute_group(triangle r, bool gather, line_group g, int count, real *x)
{
    const real *lines[LINES] = {0};
    real part[LINES] = {0};
    unrolled_for (int p = 0; p < LINES; p++)
        if (p < count) {
            lines[p] = line(r, g.start + p * g.stride);
            part[p] = x[g.start + p * g.stride];
        }
    if (gather && count == LINES)
        lines_gather(lines, part, x, g.from, g.to);
    unrolled_for (int p = 0; p < LINES; p++)
        if (p < count) {
            index_t i = g.start + p * g.stride;
            unrolled_for (int q = 0; q < p; q++)
                part[p] = fused(-(gather ? lines[p][g.start + q * g.stride] : lines[q][i]), part[q],
                                part[p]);
            x[i] = part[p] = likely(lines[p][i] != 0) ? part[p] / lines[p][i] : 0;
        }
    if (!gather && count == LINES)
        lines_scatter(lines, part, x, g.from, g.to);
}

INLINE void substitute_as(triangle r, bool by_rows, bool transpose, real *x)
{
    r.by_rows = by_rows;
    for (index_t number = 0; number * LINES < r.n; number++) {
        line_group g = group_of_lines(r, transpose, LINES, number);
        if (by_rows)
            prefetch_rows(r, transpose ? g.first + LINES : g.first - LINES, LINES);
        if (likely(g.count == LINES))
            substitute_group(r, by_rows != transpose, g, LINES, x);
        else
            substitute_group(r, by_rows != transpose, g, (int)g.count, x);
    }
}

/* x <- inv(R) x or inv(R') x. An unknown with a zero pivot is set to zero. */
OUTLINE void substitute(triangle r, bool transpose, real *x)
{
    if (r.by_rows)
        transpose ? substitute_as(r, true, true, x) : substitute_as(r, true, false, x);
    else
        transpose ? substitute_as(r, false, true, x) : substitute_as(r, false, false, x);
}
#endif
