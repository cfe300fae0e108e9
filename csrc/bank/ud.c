/* The steps of a small UD filter, with a member in each lane.
 *
 * Each returns the lanes in which it was plainly regular, by tests that are no looser than those
 * with which a filter keeps to its usual kernels. What it leaves in the others means nothing.
 *
 * A factor is packed by columns, with D on its diagonal. It depends on which observations are there
 * but not on their values, so it has steps of its own, which the estimates of many can follow. */
#ifndef SQRTFILT_BANK_UD_C
#define SQRTFILT_BANK_UD_C
#include "../conditioning/drift.c"
#include "../stiff/kernels.h"
#include "lanes.c"

#define STIFF_RATIO ((real)sf_stiff_ratio(EPSILON))

INLINE index_t packed_size(index_t n)
{
    return n * (n + 1) / 2;
}

INLINE vec *column_of(const vec *u, index_t j)
{
    return (vec *)u + packed_size(j);
}

INLINE lanes in_lane_range(vec variance)
{
    return (variance >= 1 / HALF_RANGE) & (variance <= HALF_RANGE);
}

/* The diagonal of U D U'. */
INLINE void find_variances(vec *restrict variances, const vec *u, index_t n)
{
    order_for (index_t j = 0; j < n; j++) {
        const vec *column = column_of(u, j);
        order_for (index_t i = 0; i < j; i++)
            variances[i] = madd(column[i] * column[j], column[i], variances[i]);
        variances[j] = column[j];
    }
}

/* A packed covariance becomes its factor. It may be singular, if that is beyond doubt. Scratch: a
 * row. */
OUTLINE lanes factor_covariances(vec *u, index_t n, vec *own)
{
    real noise = 4 * EPSILON;
    lanes regular = ALL_LANES;
    for (index_t j = 0; j < n; j++)
        own[j] = column_of(u, j)[j], regular &= in_lane_range(own[j]) | (own[j] == 0);
    for (index_t j = n - 1; j >= 0; j--) {
        vec *column = column_of(u, j), d = column[j];
        lanes positive = d > HALF_DIGITS * own[j];
        vec inverse = keep(1 / d, positive);
        regular &= positive | (magnitudes(d) <= noise * own[j]);
        column[j] = keep(d, positive);
        for (index_t i = 0; i < j; i++) {
            vec entry = column[i];
            regular &= positive | (entry * entry <= 4 * noise * noise * own[i] * own[j]);
            column[i] = entry * inverse;
            for (index_t k = 0; k <= i; k++)
                column_of(u, i)[k] = msub(column[k], entry, column_of(u, i)[k]);
        }
    }
    return regular;
}

/* A x + noise. A is row-major. The noise is a factor of order `rows`, and then its variances. */
typedef struct {
    index_t rows;
    const vec *a, *noise;
    index_t singular; /* how many of the first results may depend on the others */
} lane_map;

INLINE lanes map_factors_as(vec *out, const vec *u, index_t n, lane_map map, vec *restrict w)
{
    index_t rows = map.rows, width = n + rows;
    vec *weighted = w + rows * width, *c = weighted + width, *terms = c + n;
    find_variances(c, u, n);
    order_for (index_t i = 0; i < rows; i++) {
        const vec *a = map.a + i * n;
        vec *row = w + i * width;
        terms[i] = map.noise[packed_size(rows) + i];
        order_for (index_t j = 0; j < n; j++) {
            vec sum = a[j];
            order_for (index_t k = 0; k < j; k++)
                sum = madd(a[k], column_of(u, j)[k], sum);
            row[j] = sum, terms[i] = madd(a[j] * c[j], a[j], terms[i]);
        }
    }
    order_for (index_t k = 0; k < n; k++)
        c[k] = column_of(u, k)[k];
    lanes regular = ALL_LANES;
    order_for (index_t j = rows - 1; j >= 0; j--) {
        const vec *pivot_row = w + j * width, *source = column_of(map.noise, j);
        vec d = {0}, own = source[j];
        order_for (index_t k = 0; k < n; k++)
            d = madd(weighted[k] = c[k] * pivot_row[k], pivot_row[k], d);
        order_for (index_t l = rows - 1; l > j; l--)
            own = madd(weighted[n + l] = column_of(map.noise, l)[l] * pivot_row[n + l],
                       pivot_row[n + l], own);
        vec inverse = 1 / (column_of(out, j)[j] = d += own);
        if (j < map.singular)
            inverse = keep(inverse, d >= SMALLEST);
        else
            regular &= in_lane_range(d) & (terms[j] <= STIFF_RATIO * STIFF_RATIO / 16 * d);
        order_for (index_t i = 0; i < j; i++) {
            vec *row = w + i * width, sum = {0}, shared = source[i] * source[j];
            order_for (index_t k = 0; k < n; k++)
                sum = madd(row[k], weighted[k], sum);
            order_for (index_t l = rows - 1; l > j; l--)
                shared = madd(row[n + l], weighted[n + l], shared);
            column_of(out, j)[i] = sum = (sum + shared) * inverse;
            order_for (index_t k = 0; k < n; k++)
                row[k] = msub(sum, pivot_row[k], row[k]);
            order_for (index_t l = rows - 1; l > j; l--)
                row[n + l] = msub(sum, pivot_row[n + l], row[n + l]);
            row[n + j] = source[i] - sum;
        }
    }
    return regular;
}

/* out <- the factor of the map of n states that have the factor u, by weighted Gram-Schmidt. `out`
 * may be u. Scratch: (rows + 2) (n + rows) vectors. */
OUTLINE lanes map_factors(vec *out, const vec *u, index_t n, lane_map map, vec *scratch)
{
    return map_factors_as(out, u, n, map, scratch);
}

/* The same in place, for a square A. */
OUTLINE lanes predict_factors(vec *u, index_t n, const vec *a, const vec *noise, vec *scratch)
{
    vec w[(SMALL_ORDER + 2) * 2 * SMALL_ORDER];
#define PREDICT(n) map_factors_as(u, u, n, (lane_map){n, a, noise, 0}, w)
    return FOR_ORDER(PREDICT, n, map_factors(u, u, n, (lane_map){n, a, noise, 0}, scratch));
}

INLINE void map_estimates_as(vec *restrict out, vec *restrict sizes, const vec *x, index_t n,
                             index_t rows, const vec *a, const vec *offset)
{
    for (index_t i = 0; i < rows; i++, a += n) {
        vec sum = offset ? offset[i] : splat(0), size = magnitudes(sum);
        order_for (index_t j = 0; j < n; j++)
            sum = madd(a[j], x[j], sum), size = maxima(magnitudes(a[j] * x[j]), size);
        out[i] = sum, sizes[i] = size;
    }
}

/* out <- A x + offset, if there is one; and `sizes` <- the largest terms of those sums. */
OUTLINE void map_estimates(vec *out, vec *sizes, const vec *x, index_t n, index_t rows,
                           const vec *a, const vec *offset)
{
#define MAP(n) map_estimates_as(out, sizes, x, n, rows, a, offset)
    FOR_ORDER(MAP, n, MAP(n));
}

/* The observations of a step, as the factor leaves them for the estimates. Each is a row of
 * `gains`: n entries of h, n of P h, and these. If they are correlated, the factor of R follows. */
enum { INVERSE, WEIGHT, SHARPNESS, VARIANCE, PRESENT, GAIN_NOTES };

typedef struct {
    index_t n, m;
    bool correlated;
    vec *gains;
} lane_update;

INLINE index_t gains_size(lane_update o)
{
    return o.m * (2 * o.n + GAIN_NOTES) + o.correlated * packed_size(o.m);
}

INLINE vec *gain_row(lane_update o, index_t l)
{
    return o.gains + l * (2 * o.n + GAIN_NOTES);
}

/* Bierman's update. age[j] bounds the drift of pivot j, in roundings; see drift.c. */
INLINE lanes observe_factors(vec *restrict u, vec *restrict age, lane_update o, index_t n,
                             vec *restrict variances)
{
    lanes regular = ALL_LANES;
    o.n = n;
    find_variances(variances, u, n);
    for (index_t l = o.m - 1; l >= 0; l--) {
        vec *restrict h = gain_row(o, l), *gain = h + n, *notes = gain + n;
        vec total = notes[VARIANCE], inverse = notes[WEIGHT] = 1 / total, terms = {0};
        regular &= in_lane_range(total);
        order_for (index_t j = 0; j < n; j++) {
            vec *column = column_of(u, j), along = h[j];
            order_for (index_t i = 0; i < j; i++)
                along = madd(column[i], h[i], along);
            vec scaled = column[j] * along, step = along * inverse, before = total;
            inverse = 1 / (total = madd(scaled, along, total));
            lanes moves = along != 0;
            vec kept = either(moves, before * inverse, splat(1));
            column[j] *= kept, gain[j] = scaled;
            age[j] = madd(age[j], kept, keep(splat(1), moves & (kept > 1 - SLIGHT)));
            order_for (index_t i = 0; i < j; i++) {
                vec old = column[i];
                column[i] = msub(step, gain[i], old), gain[i] = madd(old, scaled, gain[i]);
            }
            terms = madd(h[j] * variances[j], h[j], terms);
        }
        notes[INVERSE] = inverse, notes[VARIANCE] = total, notes[SHARPNESS] = terms * notes[WEIGHT];
        regular &= notes[SHARPNESS] <= STIFF_RATIO * STIFF_RATIO;
    }
    order_for (index_t j = 0; j < n; j++)
        regular &= in_lane_range(column_of(u, j)[j]);
    return regular;
}

/* Takes in the rows of H that are `present`, whose noise has the packed covariance r. Another
 * becomes a row of zeros, with the variance 1. Scratch: the longer of a row and a column of H. */
OUTLINE lanes update_factors(vec *u, vec *age, lane_update o, const vec *h, const vec *r,
                             const lanes *present, vec *scratch)
{
    index_t n = o.n;
    vec *root = gain_row(o, o.m), variances[SMALL_ORDER];
    lanes regular = ALL_LANES;
    for (index_t l = 0; l < o.m; l++) {
        vec *row = gain_row(o, l), *notes = row + 2 * n;
        for (index_t j = 0; j < n; j++)
            row[j] = keep(h[l * n + j], present[l]);
        notes[VARIANCE] = either(present[l], column_of(r, l)[l], splat(1));
        notes[PRESENT] = keep(splat(1), present[l]);
        for (index_t i = 0; o.correlated && i <= l; i++)
            column_of(root, l)[i] =
                i < l ? keep(column_of(r, l)[i], present[i] & present[l]) : notes[VARIANCE];
    }
    if (o.correlated)
        regular = factor_covariances(root, o.m, scratch);
    for (index_t l = o.m - 1; o.correlated && l >= 0; l--) {
        gain_row(o, l)[2 * n + VARIANCE] = column_of(root, l)[l];
        for (index_t i = 0; i < l; i++)
            for (index_t j = 0; j < n; j++)
                gain_row(o, i)[j] =
                    msub(column_of(root, l)[i], gain_row(o, l)[j], gain_row(o, i)[j]);
    }
#define OBSERVE(n) observe_factors(u, age, o, n, variances)
    return regular & FOR_ORDER(OBSERVE, n, observe_factors(u, age, o, n, scratch));
}

/* What observations add up to. */
typedef struct {
    lanes regular;
    vec nis, used;
    lane_product variances;
} lane_tally;

INLINE lane_tally empty_tally(void)
{
    return (lane_tally){.regular = ALL_LANES, .variances.mantissa = splat(1)};
}

/* The residuals of correlated observations become those of the rows that update_factors has taken.
 */
OUTLINE void decorrelate_residuals(lane_update o, vec *residuals, vec *sizes)
{
    for (index_t l = o.m - 1; l > 0; l--) {
        lanes present = gain_row(o, l)[2 * o.n + PRESENT] != 0;
        for (index_t i = 0; i < l; i++) {
            vec share = column_of(gain_row(o, o.m), l)[i];
            residuals[i] = msub(share, keep(residuals[l], present), residuals[i]);
            sizes[i] = madd(magnitudes(share), keep(sizes[l], present), sizes[i]);
        }
    }
}

/* out <- x, after the observations that update_factors has taken. Spoils their residuals, and the
 * sizes of the terms in those. Scratch: a row. */
INLINE void update_estimates(vec *out, const vec *x, lane_update o, vec *residuals, vec *sizes,
                             lane_tally *restrict tally, vec *restrict scratch)
{
    real exact = (real)sf_exact_ratio(EPSILON);
    index_t n = o.n;
    vec few[SMALL_ORDER], *shift = n <= SMALL_ORDER ? few : scratch;
    if (o.correlated)
        decorrelate_residuals(o, residuals, sizes);
    order_for (index_t j = 0; j < n; j++)
        shift[j] = splat(0);
    for (index_t l = o.m - 1; l >= 0; l--) {
        const vec *h = gain_row(o, l), *gain = h + n, *notes = gain + n;
        lanes present = notes[PRESENT] != 0;
        vec residual = keep(residuals[l], present), size = keep(sizes[l], present);
        if (l < o.m - 1)
            order_for (index_t j = 0; j < n; j++)
                residual = msub(h[j], shift[j], residual);
        vec step = residual * notes[INVERSE], nis = step * residual, sharpness = notes[SHARPNESS];
        order_for (index_t j = 0; j < n; j++)
            shift[j] = madd(step, gain[j], shift[j]);
        tally->regular &= (size * notes[WEIGHT] * size <= exact * exact) & (nis <= HALF_RANGE) &
                          ((sharpness <= STIFF_RATIO) | (sharpness * nis * EPSILON <= 1));
        tally->nis += nis, tally->used += notes[PRESENT];
        multiply_lanes(&tally->variances, notes[VARIANCE]);
    }
    order_for (index_t j = 0; j < n; j++)
        out[j] = x[j] + shift[j];
}

INLINE vec log_likelihoods(const lane_tally *tally)
{
    vec constant = tally->used * (real)1.8378770664093455; /* log 2 pi */
    return 0 - (constant + logarithms(tally->variances) + tally->nis) / 2;
}
#endif
