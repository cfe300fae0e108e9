/* Telling a small pivot from rounding error, free of units.
 *
 * A computed factor is exact for data whose column k is off by about `noise` times its norm g[k].
 * Column j then depends on the earlier ones if changes of that size could remove its pivot, that
 * is, if noise |g * inv(R)[:, j]| >= 1. Comparing the pivot with g[j] alone would miss a column
 * that is a small difference of large ones. */
#ifndef SQRTFILT_CONDITIONING_RANK_C
#define SQRTFILT_CONDITIONING_RANK_C
#include "../platform/probe.h"
#include "../platform/status.h"
#include "../triangle/measure.c"
#include "../triangle/substitute.c"
#include "kernels.h"

/* Rounding errors add up like a random walk, over the sweeps and along each. */
INLINE real noise_level(double roundings, index_t n)
{
    return 2 * EPSILON * (real)sqrt(roundings + (double)n);
}

/* As many roundings as would leave the errors that data of this precision came with. */
INLINE double roundings_of(double precision)
{
    return precision / (2 * EPSILON) * (precision / (2 * EPSILON));
}

/* |g * inv(R) b| for b of about unit norm. Destroys b. */
static real weighted_solution_norm(triangle r, real *b, const real *g)
{
    /* The solution may be 1 / EPSILON times larger than 1 / g; this centres it in the range. */
    for (index_t k = 0; k < r.n; k++)
        b[k] *= HALF_DIGITS;
    substitute(r, false, b);
    for (index_t k = 0; k < r.n; k++)
        b[k] *= g[k];
    return norm(b, r.n) / HALF_DIGITS;
}

enum { PROBE_MARGIN = 16 }; /* all probes fall this many times short once in 200,000 */

/* Examines the first `count` columns of a row layout. If none is dependent, returns how many times
 * larger noise |g * inv(R)| could be with still none; otherwise 0. It stops at the first dependent
 * column, unless it has a `clear` that makes that row zero.
 *
 * One forward solve on a few probes estimates the norms of all the columns of g * inv(R), and only
 * the suspects are computed. Scratch: SF_PROBES + 2 vectors. */
static double scan_columns(triangle r, index_t count, sf_history history,
                           void (*clear)(triangle, index_t, real *), void *work)
{
    index_t room = padded(r.n);
    real *g = aligned(work), *spare = g + room, *sums = spare + room;
    real noise = noise_level(history.roundings, r.n);
    double squares = 0;
    bool deficient = false;

    column_norms(leading(r, count), g, spare);
    for (index_t k = 0; history.column_error_scale && k < count; k++)
        g[k] = larger(g[k], ((const real *)history.column_error_scale)[k]);
    /* Subnormal numbers have a fixed spacing, and a norm past LARGEST is still about that. */
    for (index_t k = 0; k < count; k++)
        g[k] = g[k] <= LARGEST ? larger(g[k], SMALLEST / HALF_DIGITS) : LARGEST;
    memset(sums, 0, (size_t)(SF_PROBES * room) * sizeof(real));

    for (index_t j = 0; j < count; j++) {
        const real *row = line(r, j);
        real t[SF_PROBES], estimate = noise * g[j] / magnitude(row[j]);
        bool dependent = !(estimate < 1);
        for (int p = 0; p < SF_PROBES && !dependent; p++) {
            t[p] = (noise * g[j] * probe(SF_PROBES * j + p) - sums[p * room + j]) / row[j];
            estimate = larger(estimate, magnitude(t[p]));
        }
        if (!likely(estimate * PROBE_MARGIN < 1) && abandoned(0, sweep_work(r.n)))
            return 0;
        if (!dependent && !(estimate * PROBE_MARGIN < 1)) {
            memset(spare, 0, (size_t)j * sizeof(real));
            spare[j] = 1;
            dependent = !(noise * weighted_solution_norm(leading(r, j + 1), spare, g) < 1);
        }
        if (dependent) {
            if (!clear)
                return 0;
            clear(r, j, spare);
            deficient = true;
            continue;
        }
        squares += (double)estimate * estimate;
        for (index_t k = (j + 1) - (j + 1) % LANES; k < count; k += LANES) {
            vec x = load_span(row + k, j + 1 - k, count - k);
            unrolled_for (int p = 0; p < SF_PROBES; p++)
                store(sums + p * room + k, madd(splat(t[p]), x, load(sums + p * room + k)));
        }
    }
    return deficient ? 0 : 1 / (PROBE_MARGIN * sqrt(squares));
}

static double rank_margin(triangle r, index_t count, sf_history history, void *work)
{
    return scan_columns(r, count, history, NULL, work);
}

/* After a downdate, a dependent column is a combination of the others less exactly than before, and
 * later rows would turn the difference into a pivot. So its error scale grows with the loss. Each
 * dependent column must have a zero row. Scratch: two vectors. */
static void grow_error_scales(triangle r, index_t count, sf_history history, void *work)
{
    real *g = aligned(work), *spare = g + padded(r.n), *error_scale = history.column_error_scale,
         loss = 1;
    column_norms(leading(r, count), g, spare);
    for (index_t j = 0; j < count; j++)
        if (pivot(r, j) > 0)
            loss = larger(loss, ((const real *)history.peak)[j] / pivot(r, j));
    for (index_t j = 0; j < count; j++) {
        if (pivot(r, j) != 0 || g[j] == 0)
            continue;
        if (abandoned(0, sweep_work(j)))
            return;
        for (index_t i = 0; i < j; i++)
            spare[i] = *entry(r, i, j) / g[j];
        real terms = g[j] * weighted_solution_norm(leading(r, j), spare, g);
        error_scale[j] =
            larger(error_scale[j], loss * loss * terms < LARGEST ? loss * loss * terms : LARGEST);
    }
}
#endif
