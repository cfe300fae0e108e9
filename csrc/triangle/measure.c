/* Sizes of vectors and triangles. Nothing here changes its input. */
#ifndef SQRTFILT_TRIANGLE_MEASURE_C
#define SQRTFILT_TRIANGLE_MEASURE_C
#include "../platform/simd.h"
#include "kernels.h"
#include "triangle.h"

/* Adds the magnitudes of x[:count] to the lanes of the result. */
INLINE vec add_magnitudes(vec sum, const real *x, index_t count)
{
    vec second = {0}, third = {0}, fourth = {0};
    index_t k = 0;
    for (; k + 4 * LANES <= count; k += 4 * LANES) {
        sum += magnitudes(load(x + k));
        second += magnitudes(load(x + k + LANES));
        third += magnitudes(load(x + k + 2 * LANES));
        fourth += magnitudes(load(x + k + 3 * LANES));
    }
    for (; k + LANES <= count; k += LANES)
        second += magnitudes(load(x + k));
    if (k < count)
        third += magnitudes(load_span(x + k, 0, count - k));
    return sum + (second + (third + fourth));
}

static real vector_abs_sum(const real *x, index_t count)
{
    return lane_sum(add_magnitudes(splat(0), x, count));
}

static bool all_finite(const real *x, index_t count)
{
    if (likely(vector_abs_sum(x, count) <= LARGEST))
        return true;
    for (index_t k = 0; k < count; k++)
        if (!isfinite(x[k]))
            return false;
    return true;
}

/* The sum of the magnitudes: one pass that bounds every column norm. It is NaN exactly when an
 * entry is not finite. A large triangle is read from its last line, which leaves in the cache what
 * a sweep reads first. */
static double abs_sum(triangle r)
{
    vec sums = {0};
    if (is_packed(r) && r.n < CACHED_ORDER)
        sums = add_magnitudes(sums, r.data, r.n * (r.n + 1) / 2);
    else
        for (index_t i = r.n - 1; i >= 0; i--) {
            index_t start = line_start(r, i);
            sums += add_magnitudes(splat(0), line(r, i) + start, line_end(r, i) - start);
        }
    real sum = lane_sum(sums);
    for (index_t i = 0; i < r.n && !(sum <= LARGEST); i++)
        if (!all_finite(line(r, i) + line_start(r, i), line_end(r, i) - line_start(r, i)))
            return NAN;
    return sum;
}

static bool is_diagonal(triangle r)
{
    for (index_t i = 0; i < r.n; i++)
        for (index_t k = line_start(r, i); k < line_end(r, i); k++)
            if (k != i && magnitude(line(r, i)[k]) > 0)
                return false;
    return true;
}

/* The Euclidean norm, with no needless overflow or underflow. */
static real norm(const real *x, index_t count)
{
    vec sums = {0};
    for (index_t k = 0; k < count; k += LANES) {
        vec v = load_span(x + k, 0, count - k);
        sums = madd(v, v, sums);
    }
    real square = lane_sum(sums), largest = SMALLEST, sum = 0;
    if (likely(safe_square(square)))
        return root(square);
    for (index_t k = 0; k < count; k++)
        largest = larger(magnitude(x[k]), largest);
    for (index_t k = 0; k < count; k++)
        sum += (x[k] / largest) * (x[k] / largest);
    return largest * root(sum);
}

/* Norms of the first `width` columns of `count` rows that are described as a triangle's lines
 * are. If `upper`, row i starts at column i. `out` and `work` are padded vectors. */
static void norms_across(triangle rows, index_t count, index_t width, bool upper, real *out,
                         real *work)
{
    for (index_t k = 0; k < width; k += LANES)
        store(work + k, splat(SMALLEST)), store(out + k, splat(0));
    for (index_t i = 0; i < count; i++)
        for (index_t start = upper ? i : 0, k = start - start % LANES; k < width; k += LANES) {
            vec v = magnitudes(load_span(line(rows, i) + k, start - k, width - k));
            store(work + k, maxima(v, load(work + k)));
        }
    for (index_t k = 0; k < width; k += LANES)
        store(work + k, 1 / load(work + k));
    for (index_t i = 0; i < count; i++)
        for (index_t start = upper ? i : 0, k = start - start % LANES; k < width; k += LANES) {
            vec v = load_span(line(rows, i) + k, start - k, width - k) * load(work + k);
            store(out + k, madd(v, v, load(out + k)));
        }
    for (index_t k = 0; k < width; k++)
        out[k] = root(out[k]) / work[k];
}

/* The same for a row layout, in one pass. Fails if a square is zero or out of range. */
static bool ordinary_column_norms(triangle r, real *out)
{
    bool safe = true;
    for (index_t i = 0; i < r.n; i += LANES) {
        index_t count = fewer(LANES, r.n - i);
        for (index_t k = i; k < r.n; k += LANES) {
            const real *row = line(r, i) + k;
            vec sum = i > 0 ? load(out + k) : splat(0);
            for (index_t p = 0; p < count; row += line_step(r, i + p), p++) {
                vec v = k > i && k + LANES <= r.n ? load(row) : load_span(row, i + p - k, r.n - k);
                sum = madd(v, v, sum);
            }
            lanes unsafe = unsafe_squares(sum) & span(0, count);
            safe = safe && (k > i || !any_lane(unsafe));
            store(out + k, k > i ? sum : roots(sum));
        }
    }
    return safe;
}

/* The norms of R's columns, which are the roots of the diagonal of R'R. */
static void column_norms(triangle r, real *out, real *work)
{
    if (r.by_rows && !ordinary_column_norms(r, out))
        norms_across(r, r.n, r.n, true, out, work);
    for (index_t j = 0; !r.by_rows && j < r.n; j++)
        out[j] = norm(line(r, j), j + 1);
}

/* A product of many pivots, which takes a logarithm only as it nears the ends of the range. */
#define MOST_PRODUCT 0x1p900
typedef struct {
    double part;
    sf_determinant rest;
} pivot_product;

INLINE void multiply_pivots(pivot_product *p, triangle r)
{
    for (index_t i = 0; i < r.n; i++) {
        double d = magnitude(pivot(r, i)), next = p->part * d;
        if (likely(next > 1 / MOST_PRODUCT && next < MOST_PRODUCT))
            p->part = next;
        else if (d == 0)
            p->rest.zeros++;
        else
            p->rest.log += log(p->part) + log(d), p->part = 1;
    }
}

/* The logarithm of |det R|, leaving out zero pivots. */
static sf_determinant log_determinant(triangle r)
{
    pivot_product p = {1, {0, 0}};
    multiply_pivots(&p, r);
    sf_determinant v = {p.rest.log + log(p.part), p.rest.zeros};
    return v;
}
#endif
