/* Several columns of a covariance factor against one vector, in one pass. */
#ifndef SQRTFILT_FILTER_COLUMN_GROUP_C
#define SQRTFILT_FILTER_COLUMN_GROUP_C
#include "../triangle/column.c"
#include "../update/plane.h"

/* `count` neighbouring columns, of which the first is base + lead. The base is a multiple of LANES,
 * so where `lead` and `count` are constants, so are the masks for the ends of the columns. */
typedef struct {
    real *at[COLUMNS];
    index_t base;
    int lead, count;
} column_group;

INLINE column_group group_of_columns(triangle s, index_t base, int offset, int count)
{
    column_group g = {{0}, base + offset / LANES * LANES, offset % LANES, count};
    real *column = line(s, base + offset);
    unrolled_for (int p = 0; p < count; column += line_step(s, base + offset + p), p++)
        g.at[p] = column;
    return g;
}

/* out[p] <- h . column p */
INLINE void columns_dot(column_group g, bool unit, const real *h, real *out)
{
    vec sums[COLUMNS] = {0};
    for (index_t k = 0; k < g.base; k += LANES)
        unrolled_for (int p = 0; p < g.count; p++)
            sums[p] = madd(load(g.at[p] + k), load(h + k), sums[p]);
    for (int k = 0; k < g.lead + g.count; k += LANES)
        unrolled_for (int p = 0; p < g.count; p++)
            sums[p] = madd(column_end(g.at[p] + g.base, unit, g.lead + p, k), load(h + g.base + k),
                           sums[p]);
    unrolled_for (int p = 0; p < g.count; p++)
        out[p] = lane_sum(sums[p]);
}

/* Applies planes[p] to column p and w, for each p in turn. A unit diagonal is not stored. */
INLINE void columns_transform(column_group g, bool unit, const plane *planes, plane_form form,
                              real *restrict w)
{
    plane own[COLUMNS];
    unrolled_for (int p = 0; p < g.count; p++)
        own[p] = planes[p];
    for (index_t k = 0; k < g.base; k += LANES) {
        vec v = load(w + k), x[COLUMNS];
        unrolled_for (int p = 0; p < g.count; p++)
            x[p] = load(g.at[p] + k);
        unrolled_for (int p = 0; p < g.count; p++) {
            plane_apply(own[p], form, &x[p], &v);
            store(g.at[p] + k, x[p]);
        }
        store(w + k, v);
    }
    for (int k = 0; k < g.lead + g.count; k += LANES) {
        vec v = load(w + g.base + k), x[COLUMNS];
        unrolled_for (int p = 0; p < g.count; p++)
            x[p] = column_end(g.at[p] + g.base, unit, g.lead + p, k);
        unrolled_for (int p = 0; p < g.count; p++) {
            plane_apply(own[p], form, &x[p], &v);
            store_span(g.at[p] + g.base + k, 0, g.lead + p + !unit - k, x[p]);
        }
        store(w + g.base + k, v);
    }
}
#endif
