/* The steps of a small UD filter, with a member in each lane.
 *
 * Each returns the lanes in which it was plainly regular, by tests that are no looser than those
 * with which a filter keeps to its usual kernels. What it leaves in the others means nothing. */
#ifndef SQRTFILT_BANK_UD_C
#define SQRTFILT_BANK_UD_C
#include "../platform/simd.h"
#include "../conditioning/drift.c"
#include "../stiff/kernels.h"

/* `u` is packed by columns, with D on its diagonal. age[j] bounds the drift of pivot j, in
 * roundings; see drift.c. `variances` is the diagonal of P, for the tests. */
typedef struct {
    index_t n;
    vec *x, *u, *age, *variances;
} lane_filter;

/* Row-major. As sources of noise, each column has a weight. */
typedef struct {
    vec *data, *weights;
    index_t rows, columns;
} lane_matrix;

#define ALL_LANES (~(lanes){0})
#define OLDEST (HALF_DIGITS / (4 * EPSILON)) /* an eighth of the drift at which a filter warns */
#define STIFF_RATIO ((real)sf_stiff_ratio(EPSILON))

INLINE vec *column_of(vec *u, index_t j)
{
    return u + j * (j + 1) / 2;
}

INLINE lanes in_lane_range(vec variance)
{
    return (variance >= 1 / HALF_RANGE) & (variance <= HALF_RANGE);
}

INLINE vec either(lanes mask, vec yes, vec no)
{
    return (vec)(((lanes)yes & mask) | ((lanes)no & ~mask));
}

INLINE void find_variances(lane_filter f)
{
    for (index_t j = 0; j < f.n; j++) {
        const vec *column = column_of(f.u, j);
        for (index_t i = 0; i < j; i++)
            f.variances[i] = madd(column[i] * column[j], column[i], f.variances[i]);
        f.variances[j] = column[j];
    }
}

INLINE lanes is_sound(lane_filter f)
{
    lanes sound = ALL_LANES;
    for (index_t j = 0; j < f.n; j++)
        sound &= in_lane_range(column_of(f.u, j)[j]) & (magnitudes(f.x[j]) <= HALF_RANGE) &
                 (f.age[j] <= OLDEST);
    return sound;
}

/* A covariance becomes its unit upper triangular factor, with its weights. It may be singular, if
 * that is beyond doubt. Scratch: a row. */
static lanes factor_covariances(lane_matrix a, vec *own)
{
    index_t n = a.rows;
    real asymmetry = (REAL_BYTES == 4 ? 4 : 1024) * EPSILON, noise = 4 * EPSILON;
    lanes regular = ALL_LANES;
    for (index_t j = 0; j < n; j++) {
        own[j] = a.data[j * n + j], regular &= in_lane_range(own[j]) | (own[j] == 0);
        for (index_t i = 0; i < j; i++) {
            vec gap = a.data[j * n + i] - a.data[i * n + j];
            regular &= gap * gap <= asymmetry * asymmetry * own[i] * own[j];
            a.data[i * n + j] += gap / 2, a.data[j * n + i] = splat(0);
        }
    }
    for (index_t j = n - 1; j >= 0; j--) {
        vec d = a.data[j * n + j];
        lanes positive = d > HALF_DIGITS * own[j];
        vec inverse = keep(1 / d, positive);
        regular &= positive | (magnitudes(d) <= noise * own[j]);
        a.weights[j] = keep(d, positive), a.data[j * n + j] = splat(1);
        for (index_t i = 0; i < j; i++) {
            vec entry = a.data[i * n + j];
            regular &= positive | (entry * entry <= 4 * noise * noise * own[i] * own[j]);
            a.data[i * n + j] = entry * inverse;
            for (index_t k = 0; k <= i; k++)
                a.data[k * n + i] = msub(a.data[k * n + j], entry, a.data[k * n + i]);
        }
    }
    return regular;
}

/* out <- U and D for the covariance of A x + noise, by weighted Gram-Schmidt. added[i] becomes the
 * variance of that noise. `out` may be the filter's own. Scratch: rows + 3 rows of [A, noise]. */
INLINE lanes map_lanes(vec *out, vec *added, lane_filter f, lane_matrix a, lane_matrix noise,
                       vec *restrict w)
{
    index_t n = f.n, width = n + noise.columns;
    vec *c = w + a.rows * width, *weighted = c + width, *terms = weighted + width;
    for (index_t i = 0; i < a.rows; i++) {
        const vec *row = a.data + i * n, *sources = noise.data + i * noise.columns;
        vec size = {0}, own = {0};
        for (index_t j = 0; j < n; j++) {
            const vec *column = column_of(f.u, j);
            vec sum = row[j];
            for (index_t k = 0; k < j; k++)
                sum = madd(row[k], column[k], sum);
            w[i * width + j] = sum, size = madd(row[j] * f.variances[j], row[j], size);
        }
        for (index_t l = 0; l < noise.columns; l++)
            own = madd(sources[l] * noise.weights[l], w[i * width + n + l] = sources[l], own);
        added[i] = own, terms[i] = size + own;
    }
    for (index_t k = 0; k < width; k++)
        c[k] = k < n ? column_of(f.u, k)[k] : noise.weights[k - n];
    lanes regular = ALL_LANES;
    for (index_t j = a.rows - 1; j >= 0; j--) {
        vec *column = column_of(out, j), *pivot_row = w + j * width, d = {0};
        for (index_t k = 0; k < width; k++)
            d = madd(weighted[k] = c[k] * pivot_row[k], pivot_row[k], d);
        regular &= in_lane_range(d) & (terms[j] <= STIFF_RATIO * STIFF_RATIO / 16 * d);
        vec inverse = 1 / (column[j] = d);
        for (index_t i = 0; i < j; i++) {
            vec *row = w + i * width, sum = {0};
            for (index_t k = 0; k < width; k++)
                sum = madd(row[k], weighted[k], sum);
            column[i] = sum *= inverse;
            for (index_t k = 0; k < width; k++)
                row[k] = msub(sum, pivot_row[k], row[k]);
        }
    }
    return regular;
}

/* What one observation adds up to. */
typedef struct {
    lanes regular;
    vec variance, nis;
} lane_innovation;

/* Bierman's update of U and D, where the estimate has so far moved by `shift`. `residual` is from
 * before that, and `size` is that of its terms. Scratch: a row. */
INLINE lane_innovation observe_lanes(lane_filter f, vec *shift, const vec *h, vec residual,
                                     vec size, vec r, vec *restrict gain)
{
    vec total = r, inverse = 1 / r, terms = {0}, weight = inverse;
    for (index_t j = 0; j < f.n; j++) {
        vec *column = column_of(f.u, j), along = h[j];
        for (index_t i = 0; i < j; i++)
            along = madd(column[i], h[i], along);
        vec scaled = column[j] * along, step = along * inverse, before = total;
        inverse = 1 / (total = madd(scaled, along, total));
        lanes moves = along != 0;
        vec kept = either(moves, before * inverse, splat(1));
        column[j] *= kept, gain[j] = scaled;
        f.age[j] = madd(f.age[j], kept, keep(splat(1), moves & (kept > 1 - SLIGHT)));
        for (index_t i = 0; i < j; i++) {
            vec old = column[i];
            column[i] = msub(step, gain[i], old), gain[i] = madd(old, scaled, gain[i]);
        }
        residual = msub(h[j], shift[j], residual), terms = madd(h[j] * f.variances[j], h[j], terms);
    }
    vec step = residual * inverse, nis = step * residual, sharpness = terms * weight;
    for (index_t j = 0; j < f.n; j++)
        shift[j] = madd(step, gain[j], shift[j]);
    real exact = (real)sf_exact_ratio(EPSILON);
    lanes regular = in_lane_range(r) & (size * weight * size <= exact * exact) &
                    (sharpness <= STIFF_RATIO * STIFF_RATIO) & (nis <= HALF_RANGE) &
                    ((sharpness <= STIFF_RATIO) | (sharpness * nis * EPSILON <= 1));
    return (lane_innovation){regular, total, nis};
}
#endif
