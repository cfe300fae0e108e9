/* Solving with a triangle, and inverting it. */
#ifndef SQRTFILT_TRIANGLE_SOLVE_C
#define SQRTFILT_TRIANGLE_SOLVE_C
#include "../platform/probe.h"
#include "../platform/status.h"
#include "block.c"
#include "measure.c"
#include "strips.c"
#include "substitute.c"

/* Solving with R' multiplies a column by the solution, which may underflow where both are small. */
static bool has_tiny_pivot(triangle r)
{
    bool tiny = false;
    for (index_t i = 0; i < r.n; i++)
        tiny |= magnitude(pivot(r, i)) < root(root(SMALLEST));
    return tiny;
}

/* x <- inv(R') x, by way of a multiple whose solution is not small. */
static void substitute_magnified(triangle r, real *x)
{
    real size = SMALLEST;
    for (index_t i = 0; i < r.n; i++)
        size = larger(size, magnitude(x[i] / pivot(r, i)));
    size = size < 1 ? (real)ldexp(1, ilogb(size)) : 1;
    for (index_t i = 0; i < r.n; i++)
        x[i] /= size;
    substitute(r, true, x);
    for (index_t i = 0; i < r.n; i++)
        x[i] *= size;
}

/* Solves for `width` columns of a matrix whose rows are `step` apart. */
static void solve_panel(triangle r, bool transpose, real *b, index_t step, index_t width,
                        real *space)
{
    strips x;
    x.data = space, x.step = r.n * TILE_WIDTH, x.columns = width;
    for (index_t s = 0; s * TILE_WIDTH < width; s++)
        x.from[s] = 0, x.to[s] = r.n;
    for (index_t i = 0; i < r.n; i++)
        for (index_t j = 0; j < width; j += TILE_WIDTH)
            unrolled_for (int c = 0; c < TILE_WIDTH; c += LANES)
                store(strips_row(&x, i, j) + c, load_span(b + i * step + j + c, 0, width - j - c));
    strips_substitute(r, transpose, &x);
    for (index_t i = 0; i < r.n; i++)
        for (index_t j = 0; j < width; j += TILE_WIDTH)
            unrolled_for (int c = 0; c < TILE_WIDTH; c += LANES)
                if (j + c < width)
                    store_span(b + i * step + j + c, 0, width - j - c,
                               load(strips_row(&x, i, j) + c));
}

/* Takes up to `most` columns at a time. */
static sf_status solve_columns(triangle r, bool transpose, void *columns, index_t count,
                               index_t most, void *work)
{
    real *b = columns, *x = aligned(work);
    index_t zero = first_zero_pivot(r);
    if (zero < r.n)
        return status(SF_SINGULAR, zero, zero);
    bool delicate = transpose && has_tiny_pivot(r);
    for (index_t first = 0, width; first < count; first += width) {
        /* A strip costs about as much as this many single vectors. */
        enum { FEW = TILE_WIDTH / 4 > 1 ? TILE_WIDTH / 4 : 1 };
        width = delicate || count - first <= FEW ? 1 : fewer(most, count - first);
        if (abandoned(first, width == 1 ? sweep_work(r.n) : r.n * r.n * TILE_WIDTH))
            break;
        if (width == 1) {
            for (index_t i = 0; i < r.n; i++)
                x[i] = b[i * count + first];
            delicate ? substitute_magnified(r, x) : substitute(r, transpose, x);
            for (index_t i = 0; i < r.n; i++)
                b[i * count + first] = x[i];
            continue;
        }
        solve_panel(r, transpose, b + first, count, width, x);
    }
    return all_finite(b, r.n * count) ? success() : status(SF_OVERFLOW, 0, 0);
}

/* B <- inv(R) B or inv(R') B, for a contiguous B of `count` columns. Scratch: one strip, or
 * one vector for one column. */
static sf_status solve(triangle r, bool transpose, void *b, index_t count, void *work)
{
    return solve_columns(r, transpose, b, count, TILE_WIDTH, work);
}

/* The same, and faster for a large R. Scratch: sf_panel_size, or one vector for one column. */
static sf_status solve_by_panels(triangle r, bool transpose, void *b, index_t count, void *work)
{
    return solve_columns(r, transpose, b, count, r.n > CACHED_ORDER ? SF_PANEL : TILE_WIDTH, work);
}

/* x <- inv(R) z for the triangle [R z; 0 e]. */
static sf_status estimate(triangle r, void *x)
{
    index_t n = r.n - 1;
    column_get(r, n, n, x);
    substitute(leading(r, n), false, x);
    return all_finite(x, n) ? success() : status(SF_OVERFLOW, 0, 0);
}

/* The strip x <- inv(R)[:end, first:end]. */
static void inverse_strip(triangle r, index_t first, index_t end, real *x)
{
    strip_clear(x, end);
    for (index_t j = first; j < end; j++)
        x[j * TILE_WIDTH + j - first] = 1;
    strip_substitute(leading(r, end), false, x);
}

/* Columns of the inverse need only the columns of R up to their own, so strips taken from the
 * right can overwrite R. Without `commit` it only finds out whether they are all finite. */
static bool invert_strips(triangle r, bool commit, real *x)
{
    for (index_t end = r.n; end > 0 && !abandoned(0, end * end * TILE_WIDTH); end -= TILE_WIDTH) {
        index_t width = fewer(TILE_WIDTH, end), first = end - width;
        inverse_strip(r, first, end, x);
        if (commit)
            block_put(r, (block){0, end, first, width}, x, TILE_WIDTH);
        else if (!all_finite(x, end * TILE_WIDTH))
            return false;
    }
    return true;
}

/* R <- inv(R), or R is unchanged. Scratch: one strip. */
static sf_status invert(triangle r, void *work)
{
    real *x = aligned(work);
    index_t zero = first_zero_pivot(r);
    if (zero < r.n)
        return status(SF_SINGULAR, zero, zero);
    /* If a hugely magnified mixture of the inverse's columns is finite, so is each of them. */
    for (index_t i = 0; i < r.n; i++)
        x[i] = probe(i) * root(LARGEST);
    substitute(r, false, x);
    if (!all_finite(x, r.n) && !invert_strips(r, false, x))
        return status(SF_OVERFLOW, 0, 0);
    invert_strips(r, true, x);
    return success();
}
#endif
