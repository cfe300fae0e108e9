/* Observations with no noise. The trouble is to tell what is known exactly from what is known well,
 * since rounding leaves neither the variance nor the residual at zero.
 *
 * history.column_error_scale holds the largest entry that each row of S has had before an exact
 * observation (for U and D, its square). What is left of a row that was cleared is small only
 * beside that. */
#ifndef SQRTFILT_FILTER_EXACT_C
#define SQRTFILT_FILTER_EXACT_C
#include "../triangle/column.c"
#include "../triangle/measure.c"
#include "gain.c"

/* Where a standard deviation may be only rounding error, a residual this many times larger shows
 * that it is. */
#define IMPLAUSIBLE_SIGMAS 1024

typedef enum { INFORMATIVE, REPEATED, CONTRADICTORY } exact_kind;

/* The size of h'x if x has independent entries of these sizes; squared, for U and D. */
static double deviation_bound(const real *h, const real *sizes, index_t n, bool unit)
{
    double deviation = 0;
    for (index_t i = 0; sizes && i < n; i++)
        deviation += (double)magnitude(h[i]) * sizes[i] * (unit ? magnitude(h[i]) : 1);
    return deviation;
}

/* Whether an exact observation h with that residual says anything new. `size` is that of the terms
 * in the residual. Leaves S'h or U'h in a, less what is only rounding error. Scratch: one vector.
 */
static exact_kind classify_exact(triangle s, bool unit, const real *h, real residual, real size,
                                 const real *error_scale, real *a, real *spare)
{
    /* Unless something is known exactly already, a small sum is more likely to be real. */
    real noise = sum_error(s.n);
    real negligible = first_zero_pivot(s) < s.n ? larger(NEGLIGIBLE, noise) : noise;
    for (index_t j = 0; j < s.n; j++) {
        real dot = column_dot(s, unit, j, h, &spare[j]);
        a[j] = magnitude(dot) > negligible * spare[j] ? dot : 0;
    }
    /* The deviation of h'x, and what it would be if no terms cancelled; squared, for U and D. */
    double deviation = unit ? 0 : norm(a, s.n), most = unit ? 0 : norm(spare, s.n);
    for (index_t j = 0; unit && j < s.n; j++) {
        deviation += (double)pivot(s, j) * a[j] * a[j];
        most += (double)pivot(s, j) * spare[j] * spare[j];
    }
    /* A share that has all but underflowed cannot be divided by. */
    for (index_t j = 0; unit && j < s.n; j++) {
        double share = (double)pivot(s, j) * a[j] * a[j];
        if (share < SMALLEST / EPSILON &&
            (share < SMALLEST || share < deviation * EPSILON * EPSILON))
            a[j] = 0;
    }
    double error = unit ? (double)noise * noise : noise,
           peak_size = deviation_bound(h, error_scale, s.n, unit);
    double excess = magnitude(residual) - HALF_DIGITS * size;
    bool known = (deviation <= most * error && !isinf(most)) || vector_abs_sum(a, s.n) == 0;
    bool cancelled = deviation <= peak_size * error && !isinf(peak_size);
    if (cancelled && !known &&
        error_scale) { /* a row of zeros holds no error, whatever it has been */
        row_sizes(s, unit, spare);
        for (index_t i = 0; i < s.n; i++)
            spare[i] = spare[i] > 0 ? error_scale[i] : 0;
        cancelled = deviation <= deviation_bound(h, spare, s.n, unit) * error;
    }
    if (!known &&
        !(cancelled && excess > IMPLAUSIBLE_SIGMAS * (unit ? sqrt(deviation) : deviation)))
        return excess <= 0 && cancelled ? REPEATED : INFORMATIVE;
    double ratio = excess / negligible;
    bool agrees = excess <= 0 || (unit ? ratio * ratio : ratio) <= most ||
                  (unit ? excess * excess : excess) <= 16 * peak_size * error;
    return agrees ? REPEATED : CONTRADICTORY;
}

/* As gain_sweep, but entries that cancel become zero, so that what is now known exactly can be seen
 * to be. */
static gain_state exact_sweep(triangle s, bool unit, const real *h, const real *a,
                              real *error_scale, real *restrict w)
{
    enum { CANCELLATION = 32 }; /* an entry has cancelled if one step shrinks it this many times */
    gain_method method = unit ? BY_BIERMAN : BY_ROTATIONS;
    gain_state state = {1, 0, 0};
    real noise = 4 * sum_error(s.n);
    if (error_scale)
        row_sizes(s, unit, w);
    for (index_t i = 0; error_scale && i < s.n; i++)
        error_scale[i] = larger(error_scale[i], w[i]);
    vector_clear(w, s.n);
    for (index_t j = 0; j < s.n; j++) {
        real *column = line(s, j), d = column[j];
        plane g = gain_plane(method, &state, a[j], column + j);
        for (index_t k = 0; k <= j; k += LANES) {
            vec old = column_part(column, unit, j, k), x = old, before = load(w + k), v = before;
            plane_apply(g, gain_form(method), &x, &v);
            /* An entry may also cancel over several observations. Then it ends as rounding error
             * beside what its row has been, in a column that has not shrunk as a whole. */
            if (error_scale && d > 0) {
                vec peak_size = noise * load_span(error_scale + k, 0, s.n - k);
                lanes cancelled = unit ? x * error_scale[j] * x < noise * peak_size
                                       : magnitudes(x) < d / error_scale[j] * peak_size;
                x = keep(x, ~(cancelled & (CANCELLATION * magnitudes(x) < magnitudes(g.rr * old))));
            }
            store_span(column + k, 0, j + !unit - k, unless_cancelled(x, NEGLIGIBLE * g.rr * old));
            store(w + k, unless_cancelled(v, NEGLIGIBLE * (unit ? 1 : g.rr) * before));
        }
    }
    index_t observed = 0, count = 0;
    for (index_t i = 0; i < s.n; i++)
        if (h[i] != 0)
            observed = i, count++;
    /* A parameter that was observed alone has nothing left, even where `a` had entries dropped. */
    for (index_t j = observed + 1; count == 1 && j < s.n; j++)
        line(s, j)[observed] = 0;
    return state;
}
#endif
