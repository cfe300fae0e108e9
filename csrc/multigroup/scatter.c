/* Adding the products of a few short rows to their places in a large triangle. */
#ifndef SQRTFILT_MULTIGROUP_SCATTER_C
#define SQRTFILT_MULTIGROUP_SCATTER_C
#include "../triangle/matrix.c"

enum { SCATTER_DEPTH = 3 }; /* rows at once, at most */

/* Whole vectors over some columns that are consecutive both in the short rows and in the triangle.
 * Masked stores can be slow, so the other lanes gain zero. */
typedef struct {
    index_t at, place; /* where it starts in each */
    int vectors;
    lanes own[TILE_VECTORS];
} lane_stretch;

/* It is moved left, if it would pass the edge of a triangle of that order. */
INLINE lane_stretch stretch_of(index_t at, index_t place, index_t count, index_t order)
{
    index_t over = place + ((count + LANES - 1) & -LANES) - order, shift = over > 0 ? over : 0;
    lane_stretch s = {at - shift, place - shift, (int)((size_t)(count + LANES - 1) / LANES), {{0}}};
    unrolled_for (int t = 0; t < TILE_VECTORS; t++)
        s.own[t] = lane_numbers() + t * LANES < (real_bits)(shift + count);
    s.own[0] &= lane_numbers() >= (real_bits)shift;
    return s;
}

/* The most columns that one can have, if the order is at least LANES. */
INLINE index_t longest_stretch(index_t order)
{
    return fewer(TILE_WIDTH, order & -LANES);
}

INLINE vec stretch_vector(const real *row, lane_stretch s, int t)
{
    return keep(load(row + s.at + t * LANES), s.own[t]);
}

/* Column i of the short rows belongs to lines[i], which is row places[i] of the triangle. Those
 * from `first` are above the stretch, and those from `middle` up to `end` may meet the diagonal in
 * it. */
typedef struct {
    real *const *lines;
    const index_t *places;
    index_t first, middle, end;
} destinations;

/* If `upper`, only the lanes from `diagonal` on gain anything. */
INLINE void scatter_line(real *line, const real *factors, index_t step, vec x[][TILE_VECTORS],
                         int depth, int vectors, bool upper, lanes diagonal)
{
    vec sums[TILE_VECTORS];
    unrolled_for (int l = 0; l < depth; l++) {
        vec factor = splat(factors[l * step]);
        unrolled_for (int t = 0; t < vectors; t++)
            sums[t] = l == 0 ? factor * x[0][t] : madd(factor, x[l][t], sums[t]);
    }
    unrolled_for (int t = 0; t < vectors; t++) {
        if (upper)
            sums[t] = keep(sums[t], lane_numbers() + (t * LANES + 1) > diagonal);
        sums[t] += load(line + t * LANES);
    }
    unrolled_for (int t = 0; t < vectors; t++)
        store(line + t * LANES, sums[t]);
}

INLINE void scatter_as(const destinations *d, const real *w, index_t step, lane_stretch s,
                       real sign, int depth, int vectors)
{
    vec x[SCATTER_DEPTH][TILE_VECTORS];
    unrolled_for (int t = 0; t < vectors; t++)
        unrolled_for (int l = 0; l < depth; l++)
            x[l][t] = sign * stretch_vector(w + l * step, s, t);
    destinations own = *d;
    for (index_t i = own.first; i < own.middle; i++)
        scatter_line(own.lines[i] + s.place, w + i, step, x, depth, vectors, false, (lanes){0});
    for (index_t i = own.middle; i < own.end; i++)
        scatter_line(own.lines[i] + s.place, w + i, step, x, depth, vectors, true,
                     own.places[i] + ((lanes){0} - s.place));
}

INLINE void scatter_deep(const destinations *d, const real *w, index_t step, lane_stretch s,
                         real sign, int depth)
{
    if (TILE_VECTORS > 2 && s.vectors > 2)
        scatter_as(d, w, step, s, sign, depth, TILE_VECTORS);
    else if (s.vectors > 1)
        scatter_as(d, w, step, s, sign, depth, 2);
    else
        scatter_as(d, w, step, s, sign, depth, 1);
}

/* Adds the part of sign W'W that is in those lines and that stretch. W has a vector to spare at
 * each end. */
INLINE void scatter(const destinations *d, matrix w, lane_stretch s, real sign)
{
    for (index_t l = 0; l < w.rows; l += SCATTER_DEPTH)
        if (w.rows - l >= 3)
            scatter_deep(d, matrix_row(w, l), w.step, s, sign, 3);
        else if (w.rows - l == 2)
            scatter_deep(d, matrix_row(w, l), w.step, s, sign, 2);
        else
            scatter_deep(d, matrix_row(w, l), w.step, s, sign, 1);
}
#endif
