/* Entries of P, as Z'Z where Z' is inv(R), S, or U sqrt(D). That product is symmetric and positive
 * semidefinite however ill-conditioned the factor is. No pivot of R may be zero. */
#ifndef SQRTFILT_TRIANGLE_COVARIANCE_C
#define SQRTFILT_TRIANGLE_COVARIANCE_C
#include "../platform/status.h"
#include "measure.c"
#include "strip.c"

/* Starting from the pivots, and not from ones, keeps ratios of columns out of the solve. */
static void inverse_columns(triangle r, const index_t *which, index_t width, index_t top, real *z)
{
    real pivots[TILE_WIDTH];
    for (index_t c = width; c < TILE_WIDTH; c++)
        pivots[c] = 1;
    for (index_t c = 0; c < width; c++)
        z[which[c] * TILE_WIDTH + c] = pivots[c] = pivot(r, which[c]);
    strip_substitute(trailing(r, top), true, z + top * TILE_WIDTH);
    for (index_t i = top; i < r.n; i++)
        for (index_t c = 0; c < width; c += LANES)
            store(z + i * TILE_WIDTH + c, load(z + i * TILE_WIDTH + c) / load(pivots + c));
}

/* The strip z <- the columns which[:width] of Z. Returns the first row that is not zero. */
static index_t root_columns(triangle r, sf_form form, const index_t *which, index_t width, real *z)
{
    index_t top = r.n - 1;
    strip_clear(z, r.n);
    for (index_t c = 0; c < width; c++)
        top = fewer(top, which[c]);
    if (form == SF_INFORMATION)
        inverse_columns(r, which, width, top, z);
    for (index_t j = top; form != SF_INFORMATION && j < r.n; j++) {
        const real *column = line(r, j);
        real size = form == SF_UD ? root(column[j]) : 1;
        for (index_t c = 0; c < width; c++)
            if (which[c] <= j)
                z[j * TILE_WIDTH + c] =
                    form == SF_UD && which[c] == j ? size : size * column[which[c]];
    }
    return top;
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
            which[c] = c;
        root_columns(trailing(r, first), form, which, width, z);
        norms_across(sf_dense(z, 0, TILE_WIDTH, true), r.n - first, width, false, norms, spare);
        memcpy((real *)out + first, norms, (size_t)width * sizeof(real));
    }
    return all_finite(out, r.n) ? success() : status(SF_OVERFLOW, 0, 0);
}

/* out <- P[which][:, which]. `space` holds sf_covariance_size numbers. */
static sf_status covariance(triangle r, sf_form form, const index_t *which, index_t count,
                            void *out, void *space)
{
    real *z = aligned(space), *p = out;
    ALIGNED real product[TILE_WIDTH * TILE_WIDTH];
    for (index_t j = 0; j < count; j += TILE_WIDTH) {
        index_t width = fewer(TILE_WIDTH, count - j);
        if (abandoned(0, r.n * (r.n + j) * TILE_WIDTH))
            return status(SF_INTERRUPTED, 0, 0);
        index_t top = root_columns(r, form, which + j, width, z + j * r.n);
        for (index_t i = 0; i <= j; i += TILE_WIDTH) {
            index_t height = fewer(TILE_WIDTH, count - i);
            strip_clear(product, height);
            strip_product(product, height, 1, z + i * r.n + top * TILE_WIDTH,
                          z + j * r.n + top * TILE_WIDTH, r.n - top);
            for (index_t a = 0; a < height; a++)
                for (index_t b = i == j ? a : 0; b < width; b++)
                    p[(i + a) * count + j + b] = p[(j + b) * count + i + a] =
                        product[a * TILE_WIDTH + b];
        }
    }
    return all_finite(p, count * count) ? success() : status(SF_OVERFLOW, 0, 0);
}
#endif
