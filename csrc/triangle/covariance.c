/* Entries of P, as Z'Z where Z' is inv(R), S, or U sqrt(D). That product is symmetric and positive
 * semidefinite however ill-conditioned the factor is. No pivot of R may be zero. */
#ifndef SQRTFILT_TRIANGLE_COVARIANCE_C
#define SQRTFILT_TRIANGLE_COVARIANCE_C
#include "../platform/status.h"
#include "measure.c"
#include "panel_product.c"
#include "strips.c"
#include "symmetric.c"

/* Fills in the columns `which` of Z, in strips of zeros. Starting from the pivots, and not from
 * ones, keeps ratios of columns out of the solve. */
static void inverse_columns(triangle r, const index_t *which, const strips *z)
{
    for (index_t c = 0; c < z->columns; c++)
        strips_row(z, which[c], c)[c % TILE_WIDTH] = pivot(r, which[c]);
    strips_substitute(r, true, z);
    for (index_t j = 0; j < z->columns; j += TILE_WIDTH) {
        index_t width = fewer(TILE_WIDTH, z->columns - j), top = z->from[j / TILE_WIDTH];
        real pivots[TILE_WIDTH], *row = strips_row(z, top, j);
        for (index_t c = 0; c < TILE_WIDTH; c++)
            pivots[c] = c < width ? pivot(r, which[j + c]) : 1;
        for (index_t i = top; i < r.n; i++, row += TILE_WIDTH)
            for (index_t c = 0; c < width; c += LANES)
                store(row + c, load(row + c) / load(pivots + c));
    }
}

static index_t least_index(const index_t *which, index_t count)
{
    index_t least = which[0];
    for (index_t c = 1; c < count; c++)
        least = fewer(least, which[c]);
    return least;
}

/* The strips for the columns which[:count] of Z, for count <= SF_PANEL. The rows of Z before `top`
 * are zero there, and are left out. */
static void root_columns(triangle r, sf_form form, const index_t *which, index_t count, index_t top,
                         real *space)
{
    index_t places[SF_PANEL];
    strips z;
    r = trailing(r, top);
    z.data = space, z.step = r.n * TILE_WIDTH, z.columns = count;
    for (index_t c = 0; c < count; c++)
        places[c] = which[c] - top;
    for (index_t s = 0, first = 0; first < count; s++, first += TILE_WIDTH) {
        index_t width = fewer(TILE_WIDTH, count - first);
        const index_t *own = places + first;
        real *x = strips_row(&z, 0, first);
        strip_clear(x, r.n);
        z.from[s] = least_index(own, width), z.to[s] = r.n;
        for (index_t j = z.from[s]; form != SF_INFORMATION && j < r.n; j++) {
            const real *column = line(r, j);
            real size = form == SF_UD ? root(column[j]) : 1;
            for (index_t c = 0; c < width; c++)
                if (own[c] <= j)
                    x[j * TILE_WIDTH + c] =
                        form == SF_UD && own[c] == j ? size : size * column[own[c]];
        }
    }
    if (form == SF_INFORMATION)
        inverse_columns(r, places, &z);
}

/* out <- sqrt(diag(P)), which may be representable where P is not. Scratch: one strip. */
static sf_status deviations(triangle r, sf_form form, void *out, void *work)
{
    real *z = aligned(work), norms[TILE_WIDTH], spare[TILE_WIDTH];
    for (index_t first = 0; first < r.n; first += TILE_WIDTH) {
        index_t width = fewer(TILE_WIDTH, r.n - first), which[TILE_WIDTH];
        if (abandoned(0, (r.n - first) * (r.n - first) * TILE_WIDTH))
            return status(SF_INTERRUPTED, 0, 0);
        for (index_t c = 0; c < width; c++)
            which[c] = first + c;
        root_columns(r, form, which, width, first, z);
        norms_across(sf_dense(z, 0, TILE_WIDTH, true), r.n - first, width, false, norms, spare);
        memcpy((real *)out + first, norms, (size_t)width * sizeof(real));
    }
    return all_finite(out, r.n) ? success() : status(SF_OVERFLOW, 0, 0);
}

/* The first row that is kept of a panel of Z's columns. The rest of Z takes no memory. */
INLINE index_t panel_top(const index_t *which, index_t count)
{
    return least_index(which, count) / SF_PANEL * SF_PANEL;
}

/* W <- the rows of Z from `first`, as far as the column `reach`. They lie within one panel of rows.
 */
static void root_rows(batch w, index_t first, index_t reach, const real *z, index_t n,
                      const index_t *which, index_t count)
{
    for (index_t left = 0; left < reach; left += SF_PANEL) {
        index_t top = panel_top(which + left, fewer(SF_PANEL, count - left));
        for (index_t j = left; j < fewer(left + SF_PANEL, reach); j += TILE_WIDTH) {
            index_t width = fewer(TILE_WIDTH, reach - j);
            if (first < top)
                vector_clear(batch_vector(w, 0, j), padded(width) * w.count);
            else
                strip_to_batch(w, j, z + (first - top) * TILE_WIDTH, width);
            z += (n - top) * TILE_WIDTH;
        }
    }
}

/* out <- P[which][:, which], in a matrix of zeros. `space` holds sf_covariance_size numbers. */
static sf_status covariance(triangle r, sf_form form, const index_t *which, index_t count,
                            void *out, void *space)
{
    real *z = aligned(space), *rest = z, *p = out;
    for (index_t j = 0; j < count; j += SF_PANEL) {
        index_t width = fewer(SF_PANEL, count - j), top = panel_top(which + j, width);
        if (abandoned(0, 16 * r.n * width))
            return status(SF_INTERRUPTED, 0, 0);
        root_columns(r, form, which + j, width, top, rest);
        rest += (r.n - top) * sf_round_up(width, TILE_WIDTH);
    }
    /* A shallow batch wastes less on the zeros of Z, and a deep one passes over P less often. */
    index_t depth = r.n > 4 * SF_PANEL ? SF_PANEL : SF_PANEL / 4;
    for (index_t first = 0; first < r.n; first += depth) {
        batch w = {rest, fewer(depth, r.n - first)};
        index_t reach = count;
        while (reach > 0 && which[reach - 1] >= first + w.count)
            reach--;
        if (abandoned(0, 16 * reach * w.count))
            return status(SF_INTERRUPTED, 0, 0);
        root_rows(w, first, reach, z, r.n, which, count);
        panel_product(sf_dense(p, reach, count, true), w, w.count, 1, 0, reach);
    }
    fill_lower(p, count);
    return all_finite(p, count * count) ? success() : status(SF_OVERFLOW, 0, 0);
}
#endif
