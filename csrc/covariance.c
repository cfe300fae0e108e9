/* Entries of P = inv(R'R), as Z'Z with Z = inv(R'). That product is symmetric and positive
 * semidefinite however ill-conditioned R is. No pivot may be zero. */

/* Z <- the columns which[:width] of inv(R'). Returns the first row that is not zero. */
static index_t inverse_columns(triangle r, const index_t *which, index_t width, real *z)
{
    index_t top = r.n - 1;
    /* Starting from the pivots and not from ones keeps ratios of columns out of the solve. */
    real pivots[TILE_WIDTH];
    for (index_t c = width; c < TILE_WIDTH; c++)
        pivots[c] = 1;
    strip_clear(z, r.n);
    for (index_t c = 0; c < width; c++) {
        z[which[c] * TILE_WIDTH + c] = pivots[c] = pivot(r, which[c]);
        top = fewer(top, which[c]);
    }
    strip_substitute(trailing(r, top), true, z + top * TILE_WIDTH);
    for (index_t i = top; i < r.n; i++)
        for (index_t c = 0; c < width; c += LANES)
            store(z + i * TILE_WIDTH + c, load(z + i * TILE_WIDTH + c) / load(pivots + c));
    return top;
}

/* out <- sqrt(diag(P)), which may be representable where P is not. Scratch: one strip. */
static sf_status deviations(triangle r, void *out, void *work)
{
    real *z = aligned(work), norms[TILE_WIDTH], spare[TILE_WIDTH];
    for (index_t first = 0; first < r.n; first += TILE_WIDTH) {
        index_t width = fewer(TILE_WIDTH, r.n - first), which[TILE_WIDTH];
        for (index_t c = 0; c < width; c++)
            which[c] = c;
        inverse_columns(trailing(r, first), which, width, z);
        norms_across(sf_dense(z, 0, TILE_WIDTH, true), r.n - first, width, false, norms, spare);
        memcpy((real *)out + first, norms, (size_t)width * sizeof(real));
    }
    return all_finite(out, r.n) ? success() : status(SF_OVERFLOW, 0, 0);
}

/* out <- P[which][:, which]. `space` holds sf_covariance_size numbers. */
static sf_status covariance(triangle r, const index_t *which, index_t count, void *out, void *space)
{
    real *z = aligned(space), *p = out;
    ALIGNED real product[TILE_WIDTH * TILE_WIDTH];
    for (index_t j = 0; j < count; j += TILE_WIDTH) {
        index_t width = fewer(TILE_WIDTH, count - j);
        index_t top = inverse_columns(r, which + j, width, z + j * r.n);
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
