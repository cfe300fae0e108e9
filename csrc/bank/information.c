/* A small least-squares problem in each lane, as U'D U with a unit upper triangular U. Rows come in
 * by Gentleman's rotations, which take no root. */
#ifndef SQRTFILT_BANK_INFORMATION_C
#define SQRTFILT_BANK_INFORMATION_C
#include "lanes.c"

/* U is packed by rows, with D on its diagonal. Two counts follow it: the rows, each times its age,
 * and the rows themselves. Then come n rows of U x and one of chi2, for that many responses. */
typedef struct {
    index_t n, responses;
} lane_shape;

enum { AGED_COUNT, ROW_COUNT, LANE_COUNTS };

INLINE index_t counts_place(lane_shape s)
{
    return s.n * (s.n + 1) / 2;
}

INLINE index_t response_place(lane_shape s, index_t i)
{
    return counts_place(s) + LANE_COUNTS + i * s.responses;
}

INLINE index_t information_size(lane_shape s)
{
    return response_place(s, s.n + 1);
}

/* What a row does to a row of U, whose pivot it meets with `entry`. */
typedef struct {
    vec entry, kept, share;
} lane_rotation;

INLINE lane_rotation rotation_for(vec entry, vec *d, vec *weight)
{
    vec scaled = *weight * entry, old = *d, inverse = 1 / (*d = madd(scaled, entry, old));
    lanes moves = scaled != 0;
    lane_rotation g = {entry, either(moves, old * inverse, splat(1)),
                       keep(scaled * inverse, moves)};
    *weight *= g.kept;
    return g;
}

/* `width` entries of a row of the problem meet those of `count` rows, which are `step` apart. */
INLINE void rotate_entries(vec *restrict own, int width, const lane_rotation *g, index_t count,
                           vec *restrict rows, index_t step)
{
    vec u[2];
    unrolled_for (int j = 0; j < width; j++)
        u[j] = own[j];
    for (index_t l = 0; l < count; l++, rows += step)
        unrolled_for (int j = 0; j < width; j++) {
            vec entry = rows[j];
            rows[j] = msub(g[l].entry, u[j], entry);
            u[j] = madd(g[l].kept, u[j], g[l].share * entry);
        }
    unrolled_for (int j = 0; j < width; j++)
        own[j] = u[j];
}

INLINE void rotate_span(vec *own, index_t length, const lane_rotation *g, index_t count, vec *rows,
                        index_t step)
{
    index_t j = 0;
    for (; j + 1 < length; j += 2)
        rotate_entries(own + j, 2, g, count, rows + j, step);
    if (j < length)
        rotate_entries(own + j, 1, g, count, rows + j, step);
}

/* Adds a row and its responses, which follow it, and spoils them. */
INLINE void rotate_in(vec *f, lane_shape s, vec *row, vec weight)
{
    vec *u = f, *z = f + response_place(s, 0), *y = row + s.n;
    for (index_t i = 0; i < s.n; u += s.n - ++i, z += s.responses) {
        lane_rotation g = rotation_for(row[i], u + i, &weight);
        rotate_span(u + i + 1, s.n - i - 1, &g, 1, row + i + 1, 0);
        rotate_span(z, s.responses, &g, 1, y, 0);
    }
    for (index_t k = 0; k < s.responses; k++)
        z[k] = madd(weight * y[k], y[k], z[k]);
}

/* Adds another problem, whose weights are multiplied by `age`. Its rows join one by one, as their
 * pivots come. Scratch: n rows with their responses, and four more. */
OUTLINE void merge_information(vec *f, lane_shape s, const vec *other, real age, vec *rows)
{
    index_t n = s.n, step = n + s.responses;
    vec *weights = rows + n * step, *z = f + response_place(s, 0);
    lane_rotation *g = (lane_rotation *)(weights + n);
    for (index_t i = 0, at = 0; i < n; at += n - ++i, z += s.responses) {
        vec *row = rows + i * step, d = f[at + i];
        weights[i] = age * other[at + i], row[i] = splat(1);
        for (index_t j = i + 1; j < n; j++)
            row[j] = other[at + j];
        for (index_t k = 0; k < s.responses; k++)
            row[n + k] = other[response_place(s, i) + k];
        for (index_t l = 0; l <= i; l++)
            g[l] = rotation_for(rows[l * step + i], &d, weights + l);
        f[at + i] = d;
        rotate_span(f + at + i + 1, n - i - 1, g, i + 1, rows + i + 1, step);
        rotate_span(z, s.responses, g, i + 1, rows + n, step);
    }
    f[counts_place(s) + AGED_COUNT] += age * other[counts_place(s) + AGED_COUNT];
    f[counts_place(s) + ROW_COUNT] += other[counts_place(s) + ROW_COUNT];
    for (index_t k = 0; k < s.responses; k++) {
        vec sum = madd(splat(age), other[response_place(s, n) + k], z[k]);
        for (index_t l = 0; l < n; l++)
            sum = madd(weights[l] * rows[l * step + n + k], rows[l * step + n + k], sum);
        z[k] = sum;
    }
}

INLINE void age_information(vec *f, lane_shape s, real age)
{
    for (index_t i = 0, k = 0; i < s.n; k += s.n - i++)
        f[k] *= age;
    f[counts_place(s) + AGED_COUNT] *= age;
    for (index_t k = response_place(s, s.n); k < information_size(s); k++)
        f[k] *= age;
}

/* Finds the rank. Returns where that is plain: no pivot is below its column's error, which is
 * carried through U, by more than the root of `most`; and a zero one has a zero column, or too few
 * rows. Scratch: a row. */
INLINE lanes judge_information(const vec *f, lane_shape s, real most, vec *rank, vec *squares)
{
    lanes regular = ALL_LANES, dependent = {0};
    const vec *u = f;
    *rank = splat(0);
    for (index_t i = 0; i < s.n; u += s.n - ++i) {
        vec d = u[i], own = i > 0 ? squares[i] : splat(0), carried = d + d + own;
        regular &= (d == 0) | ((d >= 1 / HALF_RANGE) & (d <= HALF_RANGE) & (own <= most * d));
        dependent |= (d == 0) & (own != 0), *rank += keep(splat(1), d != 0);
        for (index_t j = i + 1; j < s.n; j++)
            squares[j] = madd(u[j] * carried, u[j], i > 0 ? squares[j] : splat(0));
    }
    return regular & (~dependent | (*rank == f[counts_place(s) + ROW_COUNT]));
}

/* x <- the estimates, a row of responses for each parameter. */
INLINE void solve_information(vec *restrict x, const vec *f, lane_shape s)
{
    const vec *u = f + counts_place(s) - s.n;
    for (index_t i = s.n - 1; i >= 0; u -= s.n - i--)
        for (index_t k = 0; k < s.responses; k++) {
            vec sum = f[response_place(s, i) + k];
            for (index_t j = s.n - 1; j > i; j--)
                sum = msub(u[j], x[j * s.responses + k], sum);
            x[i * s.responses + k] = sum;
        }
}

/* The variance of a'x, for an `a` that starts at column `from`, and is spoilt. */
INLINE vec variance_along(const vec *f, lane_shape s, index_t from, vec *restrict a)
{
    const vec *u = f + from * s.n - from * (from - 1) / 2 - from;
    vec sum = {0};
    for (index_t i = from; i < s.n; u += s.n - ++i) {
        sum = madd(a[i] / u[i], a[i], sum);
        for (index_t j = i + 1; j < s.n; j++)
            a[j] = msub(a[i], u[j], a[j]);
    }
    return sum;
}
#endif
