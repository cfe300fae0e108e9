/* Applying the planes of several consecutive rows in one pass over memory. */
#ifndef SQRTFILT_UPDATE_BAND_C
#define SQRTFILT_UPDATE_BAND_C
#include "../triangle/triangle.h"
#include "plane.h"

enum {
    ROW_BAND = 4,                         /* rows transformed in one pass, in a row layout */
    COLUMN_GROUP = LANES > 4 ? LANES : 4, /* pivots taken together, in a column layout */
    COLUMN_BAND = 64,                     /* rows transformed in one pass, likewise */
};

typedef struct {
    const plane *planes; /* in the order of the rows */
    index_t first, count;
    bool upward; /* they apply from the last row to the first */
    bool commit; /* if not, only w changes */
} band;

INLINE bool all_have_form(band b, plane_form form)
{
    bool all = true;
    for (index_t p = 0; p < b.count; p++)
        all &= b.planes[p].form == form;
    return all;
}

/* Whether SCALED planes change nothing. */
INLINE bool all_leave_w(band b)
{
    unrolled_for (index_t p = 0; p < ROW_BAND; p++)
        if (b.planes[p].wr != 0)
            return false;
    return true;
}

/* Below, `form` is one that all the planes share, which spares a branch for each; or it is MIXED.
 */
INLINE void apply_as(plane g, plane_form form, vec *r, vec *w)
{
    plane_apply(g, form == MIXED ? g.form : form, r, w);
}

/* Applies a band of ROW_BAND rows, in a row layout, to all the columns to its right. */
INLINE void band_along_rows(triangle r, band b, plane_form form, real *restrict w)
{
    real *rows[ROW_BAND], *row = line(r, b.first);
    plane g[ROW_BAND];
    unrolled_for (int k = 0; k < ROW_BAND; row += line_step(r, b.first + k), k++) {
        int p = b.upward ? ROW_BAND - 1 - k : k;
        rows[p] = row;
        g[p] = b.planes[k];
    }
    index_t j = b.first + ROW_BAND;
    /* The hardware does not foresee the band above, which ends where this one starts. */
    const real *above = line(r, b.first) + b.first - ROW_BAND * (r.n - b.first + ROW_BAND);
    for (; j + LANES <= r.n; j += LANES) {
        vec v = load(w + j), x[ROW_BAND];
        unrolled_for (int k = 0; k < ROW_BAND * LANES; k += CACHE_LINE_REALS)
            if (b.upward)
                __builtin_prefetch(above += CACHE_LINE_REALS, 1);
        unrolled_for (int p = 0; p < ROW_BAND; p++)
            x[p] = load(rows[p] + j);
        unrolled_for (int p = 0; p < ROW_BAND; p++) {
            apply_as(g[p], form, &x[p], &v);
            if (b.commit)
                store(rows[p] + j, x[p]);
        }
        store(w + j, v);
    }
    if (j < r.n) {
        vec v = load_span(w + j, 0, r.n - j), x[ROW_BAND];
        unrolled_for (int p = 0; p < ROW_BAND; p++)
            x[p] = load_span(rows[p] + j, 0, r.n - j);
        unrolled_for (int p = 0; p < ROW_BAND; p++) {
            apply_as(g[p], form, &x[p], &v);
            if (b.commit)
                store_span(rows[p] + j, 0, r.n - j, x[p]);
        }
        store_span(w + j, 0, r.n - j, v);
    }
}

OUTLINE void any_band_along_rows(triangle r, band b, real *w)
{
    if (all_have_form(b, IDENTITY))
        return;
    if (b.commit && !b.upward && all_have_form(b, ROTATION))
        band_along_rows(r, (band){b.planes, b.first, b.count, false, true}, ROTATION, w);
    else
        band_along_rows(r, b, MIXED, w);
}

/* Applies a band of whole squares, in a column layout, to `count` <= LANES columns from j. The
 * planes run down a column one after another, so each square is transposed in registers to treat
 * the columns side by side. */
INLINE void band_down_group(triangle r, band b, plane_form form, index_t j, index_t count,
                            real *restrict w)
{
    real *columns[LANES], *column = line(r, j) + b.first;
    index_t ahead = line(r, j + LANES) - line(r, j);
    /* Lanes past the last column repeat it, and so store what it stores. */
    vec v = load_span(w + j, 0, count), x[LANES];
    v += keep(splat(w[j + count - 1]), span(count, LANES));
    unrolled_for (int c = 0; c < LANES; c++) {
        columns[c] = column;
        column += c + 1 < count ? line_step(r, j + c) : 0;
    }
    for (index_t done = 0; done < b.count; done += LANES) {
        index_t top = b.upward ? b.count - LANES - done : done;
        unrolled_for (int c = 0; c < LANES; c++) {
            x[c] = load(columns[c] + top);
            __builtin_prefetch(columns[c] + top + ahead + c * LANES * r.growth, 1);
        }
        transpose_square(x);
        unrolled_for (int k = 0; k < LANES; k++) {
            int p = b.upward ? LANES - 1 - k : k;
            apply_as(b.planes[top + p], form, &x[p], &v);
        }
        if (!b.commit)
            continue;
        transpose_square(x);
        unrolled_for (int c = 0; c < LANES; c++)
            store(columns[c] + top, x[c]);
    }
    store_span(w + j, 0, count, v);
}

/* The same, to the columns from:to. */
OUTLINE void band_down_columns(triangle r, band b, index_t from, index_t to, real *w)
{
    if (from >= to || all_have_form(b, IDENTITY))
        return;
    bool scaled = b.commit && all_have_form(b, SCALED);
    band up = {b.planes, b.first, b.count, true, true};
    band down = {b.planes, b.first, b.count, false, true};
    for (index_t j = from; j < to; j += LANES) {
        index_t count = fewer(LANES, to - j);
        if (b.upward)
            scaled ? band_down_group(r, up, SCALED, j, count, w)
                   : band_down_group(r, up, MIXED, j, count, w);
        else
            scaled ? band_down_group(r, down, SCALED, j, count, w)
                   : band_down_group(r, (band){b.planes, b.first, b.count, false, b.commit}, MIXED,
                                     j, count, w);
    }
}
#endif
