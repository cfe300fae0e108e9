/* Householder reflectors that clear PANEL columns of a batch of rows W against R.
 *
 * For a pivot d and the column w below it, let beta = sqrt(d^2 + sign w'w), v = w / (d + beta) and
 * tau = (d + beta) / beta. The reflector, with its row negated to keep the pivot positive, takes
 * the pivot's row r and W to
 *
 *     y = tau (r + sign v'W),    r <- y - r,    W <- W - v y.
 *
 * It is orthogonal for sign = +1. For sign = -1 it is hyperbolic, and in mixed form. */
#ifndef SQRTFILT_UPDATE_PANEL_C
#define SQRTFILT_UPDATE_PANEL_C
#include "../triangle/block.c"
#include "../triangle/row_batch.h"
#include "../triangle/tile.h"

enum { PANEL = LANES > TILE_ROWS ? LANES : TILE_ROWS, PANEL_VECTORS = PANEL / LANES };

/* When a column is so much larger than its pivot that it needs a row interchange; see
 * reflect_carefully. Against a zero row, a reflector is a step of modified Gram-Schmidt, whose
 * errors are orthogonal to the lighter rows; so the last rule lets that pass. */
typedef enum { NEVER, WHEN_STIFF, WHEN_VERY_STIFF } pivoting_rule;

/* Ratios of their squares, at which the lighter rows would lose 4 bits, or 10. */
#define STIFF 0x1p8f
#define VERY_STIFF 0x1p20f

/* In float64, a smaller squared pivot could underflow in its products with other small entries. */
#define LEAST_SQUARE 0x1p-200

INLINE bool is_stiff(pivoting_rule rule, real column, real d)
{
    return rule == WHEN_STIFF ? !(column <= STIFF * (d * d))
                              : rule == WHEN_VERY_STIFF && column > VERY_STIFF * (d * d) && d > 0;
}

typedef struct {
    ALIGNED real v[SF_BATCH][PANEL];
    ALIGNED real gram[PANEL][PANEL];     /* v[:, j]'v[:, i] at [j][i], for i < j */
    ALIGNED real diagonal[PANEL][PANEL]; /* the new diagonal block of R */
    real tau[PANEL];                     /* times sign */
    real last;                           /* the norm of the last column when its turn came */
} panel;

/* Copies the diagonal block of R into the panel, or back. */
INLINE void panel_move_diagonal(panel *h, triangle r, index_t first, index_t width, bool back)
{
    if (!r.by_rows || width < PANEL) {
        block b = {first, width, first, width};
        back ? block_put(r, b, h->diagonal[0], PANEL) : block_get(r, b, h->diagonal[0], PANEL);
        return;
    }
    real *row = line(r, first) + first;
    unrolled_for (int p = 0; p < PANEL; row += line_step(r, first + p), p++)
        unrolled_for (int c = 0; c < PANEL; c += LANES)
            if (back)
                store_span(row + c, p - c, LANES, load(h->diagonal[p] + c));
            else
                store(h->diagonal[p] + c, load_span(row + c, p - c, LANES));
}

/* V <- V - V[:, j] z', and then products <- V[:, j + 1]'V, in one pass. j = -1 only multiplies. */
INLINE void panel_pass(panel *h, index_t rows, index_t j, const vec z[PANEL_VECTORS],
                       vec products[PANEL_VECTORS])
{
    enum { SUMS = 4 / PANEL_VECTORS };
    vec sums[SUMS][PANEL_VECTORS] = {0};
    for (index_t top = 0; top < rows; top += SUMS)
        unrolled_for (int s = 0; s < SUMS; s++) {
            real *row = h->v[top + s];
            vec x[PANEL_VECTORS], factor = splat(j < 0 ? 0 : row[j]);
            unrolled_for (int t = 0; t < PANEL_VECTORS; t++) {
                x[t] = load(row + t * LANES);
                if (j >= 0)
                    store(row + t * LANES, x[t] = msub(factor, z[t], x[t]));
            }
            unrolled_for (int t = 0; t < PANEL_VECTORS; t++)
                sums[s][t] = madd(splat(row[j + 1]), x[t], sums[s][t]);
        }
    unrolled_for (int t = 0; t < PANEL_VECTORS; t++) {
        unrolled_for (int half = SUMS / 2; half > 0; half /= 2)
            unrolled_for (int s = 0; s < half; s++)
                sums[s][t] += sums[s + half][t];
        products[t] = sums[0][t];
    }
}

static bool panel_column_is_zero(const panel *h, index_t rows, index_t j)
{
    bool zero = true;
    for (index_t l = 0; l < rows; l++)
        zero &= h->v[l][j] == 0;
    for (index_t i = 0; i <= j; i++)
        zero &= h->diagonal[i][j] == 0;
    return zero;
}

/* Builds the reflectors for the `width` pivots from `first`, changing neither R nor W. It works on
 * unscaled products, and gives up on anything out of the ordinary: a pivot that is negative or
 * near the ends of the range, or so small that its products with other small entries could
 * underflow; a downdate that breaks down, or a stiff column. */
OUTLINE bool panel_build(panel *h, triangle r, batch w, index_t first, index_t width, real sign,
                         pivoting_rule rule)
{
    index_t rows = sf_round_up(w.count, 4);
    ALIGNED real shrink[PANEL] = {0};
    vec products[PANEL_VECTORS], z[PANEL_VECTORS] = {0};
    for (index_t l = 0; l < rows; l++)
        unrolled_for (int t = 0; t < PANEL_VECTORS; t++)
            store(h->v[l] + t * LANES, l < w.count && t * LANES < width
                                           ? load(batch_vector(w, l, first + t * LANES))
                                           : splat(0));
    panel_move_diagonal(h, r, first, width, false);
    panel_pass(h, rows, -1, z, products);
    for (index_t j = 0; j < width; j++) {
        unrolled_for (int t = 0; t < PANEL_VECTORS; t++)
            store(h->gram[j] + t * LANES, products[t]);
        real d = h->diagonal[j][j], column = h->gram[j][j], square = fused(sign, column, d * d);
        /* The next pass waits for z = (r + sign v'W) / beta, which takes one division this way. */
        real beta = root(square), both = 1 / fused(d, beta, square), inverse = beta * both;
        real tau = (d + beta) / beta;
        if (!likely(d >= 0 && safe_square(square) && (REAL_BYTES == 4 || square >= LEAST_SQUARE) &&
                    !is_stiff(rule, column, d))) {
            if (!panel_column_is_zero(h, rows, j))
                return false;
            tau = 2,
            inverse = both = 0; /* nothing is known of this parameter: leave its row alone */
        }
        unrolled_for (int t = 0; t < PANEL_VECTORS; t++) {
            vec old = load(h->diagonal[j] + t * LANES);
            vec y = tau * madd(splat(inverse), sign * products[t], old);
            z[t] = both * keep(madd(splat(d + beta), old, sign * products[t]),
                               span(j + 1 - t * LANES, LANES));
            store(h->diagonal[j] + t * LANES, y - old);
        }
        h->diagonal[j][j] = beta;
        h->tau[j] = sign * tau;
        shrink[j] = inverse;
        if (j + 1 < width)
            panel_pass(h, rows, j, z, products);
    }
    h->last = root(h->gram[width - 1][width - 1]);
    unrolled_for (int t = 0; t < PANEL_VECTORS; t++) {
        vec factors = load(shrink + t * LANES);
        for (index_t l = 0; l < w.count; l++)
            store(h->v[l] + t * LANES, factors * load(h->v[l] + t * LANES));
        for (index_t j = 0; j < width; j++)
            store(h->gram[j] + t * LANES, shrink[j] * load(h->gram[j] + t * LANES) * factors);
    }
    return true;
}

/* Where a panel's rows of R are, and where to save their old values if saved[0] is not NULL. */
typedef struct {
    real *at[PANEL], *saved[PANEL];
} panel_rows;

/* Applies the reflectors to `vectors` strips of W from column j, and to rows->at[p][offset:], which
 * ends after `tail` numbers of the last vector. Inside a tile, the products v'v stand in for the
 * changes not yet made to W. */
INLINE void panel_apply_as(const panel *h, real sign, const panel_rows *rows, index_t offset,
                           batch w, index_t j, int vectors, index_t tail)
{
    bool saving = rows->saved[0] != NULL;
    operand x = {batch_vector(w, 0, j), LANES, LANES * w.count};
    for (int top = 0; top < PANEL; top += TILE_ROWS) {
        multipliers v = multipliers_from_columns(h->v[0] + top, PANEL, w.count);
        tile y;
        tile_gather(&y, vectors, v, x);
        unrolled_for (int p = 0; p < TILE_ROWS; p++) {
            unrolled_for (int t = 0; t < vectors; t++) {
                real *place = rows->at[top + p] + offset + t * LANES;
                vec old = t + 1 < vectors ? load(place) : load_span(place, 0, tail);
                if (!likely(!saving))
                    store_span(rows->saved[top + p] + offset + t * LANES, 0,
                               t + 1 < vectors ? LANES : tail, old);
                y.at[p][t] = h->tau[top + p] * madd(splat(sign), old, y.at[p][t]);
                t + 1 < vectors ? store(place, y.at[p][t] - old)
                                : store_span(place, 0, tail, y.at[p][t] - old);
            }
            unrolled_for (int q = p + 1; q < TILE_ROWS; q++) {
                vec product = splat(h->gram[top + q][top + p]);
                unrolled_for (int t = 0; t < vectors; t++)
                    y.at[q][t] = msub(product, y.at[p][t], y.at[q][t]);
            }
        }
        tile_scatter(&y, vectors, v, x);
    }
}

/* The same for `columns` <= TILE_WIDTH columns. */
OUTLINE void panel_apply(const panel *h, real sign, const panel_rows *rows, index_t offset, batch w,
                         index_t j, index_t columns)
{
    if (columns == TILE_WIDTH)
        panel_apply_as(h, sign, rows, offset, w, j, TILE_VECTORS, LANES);
    else if (TILE_VECTORS > 2 && columns > 2 * LANES)
        panel_apply_as(h, sign, rows, offset, w, j, TILE_VECTORS, columns - 2 * LANES);
    else if (columns > LANES)
        panel_apply_as(h, sign, rows, offset, w, j, 2, columns - LANES);
    else
        panel_apply_as(h, sign, rows, offset, w, j, 1, columns);
}
#endif
