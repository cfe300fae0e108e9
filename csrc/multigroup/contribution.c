/* Adding one contribution to another, and factoring one. */
#ifndef SQRTFILT_MULTIGROUP_CONTRIBUTION_C
#define SQRTFILT_MULTIGROUP_CONTRIBUTION_C
#include "../triangle/matrix.c"
#include "../conditioning/pivot_monitor.c"
#include "eliminate.c"
#include "kernels.h"
#include "queue.c"
#include "sketch.c"

/* Places in the sequence of probes, far beyond those that groups reach. */
#define CHUNK_SEED (1LL << 40)
#define GLOBAL_SEED (1LL << 50)

INLINE pivot_monitor monitor_of(sf_contribution s, index_t from, real limit, index_t seen)
{
    return (pivot_monitor){(real *)s.errors.data + from, s.errors.step, limit, 0, seen};
}

/* Clears the first `count` columns. */
INLINE void clear_errors(matrix errors, index_t count)
{
    for (index_t k = 0; k < count; k += LANES)
        unrolled_for (int p = 0; p < SF_ERROR_VECTORS; p++) {
            real *x = matrix_row(errors, p) + k;
            store(x, k + LANES <= count ? splat(0) : keep(load(x), span(count - k, LANES)));
        }
}

/* Judges pivot i of a factor. */
INLINE bool admits_row(triangle r, index_t i, pivot_monitor *v)
{
    real t[SF_PROBES] = {0};
    const real *row = line(r, i);
    if (!monitor_admits(v, i, row[i], t))
        return false;
    for (index_t k = i - i % LANES; k < r.n; k += LANES)
        monitor_propagate(v, t, k, load_span(row + k, i - k, r.n - k));
    return true;
}

/* Judges the first `count` pivots. The row of one that is not admitted becomes zero, and what it
 * said of the later columns stays in theirs. Scratch: one vector. */
static sf_status screen_rows(triangle r, index_t count, pivot_monitor *v, real *spare,
                             sf_poller *poller)
{
    for (index_t i = 0; i < count; i++)
        if (!admits_row(r, i, v)) {
            clear_row(r, i, spare);
            if (interrupted(poller, (double)(r.n - i) * (double)(r.n - i) * 8))
                return status(SF_INTERRUPTED, 0, 0);
        }
    return success();
}

/* Makes the first `count` rows a node, by either method. */
INLINE sf_status finish_node(triangle t, index_t count, bool orthogonal, pivot_monitor *v,
                             real *space, sf_poller *poller)
{
    return orthogonal ? screen_rows(t, count, v, space, poller)
                      : eliminate_monitored(t, count, v, space, poller);
}

/* Leaves a zero row for each of the first `count` parameters that depends on earlier ones. It is
 * `squared` if any of it came from normal equations. */
static sf_status factor_contribution(sf_contribution s, index_t count, bool squared,
                                     sf_report *report, void *space, sf_poller *poller)
{
    pivot_monitor v =
        monitor_of(s, 0, amplification_limit(report->roundings, s.t.n, squared), GLOBAL_SEED);
    sf_status result = s.orthogonal ? screen_rows(s.t, count, &v, aligned(space), poller)
                                    : eliminate_by_panels(s.t, count, &v, aligned(space), poller);
    report->worst = v.worst;
    report->lost = has_lost_pivot(s.t, fewer(count, s.t.n - 1), &v, squared, pivot(s.t, s.t.n - 1),
                                  report->roundings, 0);
    return result;
}

/* The multiples in which the probes and the sketch of one contribution go into another. */
INLINE void error_shares(real shares[SF_ERROR_VECTORS], index_t seed)
{
    unrolled_for (int p = 1; p <= SF_PROBES; p++)
        shares[p] = (real)(2 * (int)(scrambled(SF_PROBES * seed + p) >> 63) - 1);
    shares[SF_SKETCH] = probe(SF_PROBES * seed);
}

/* Column j of `from` is places[j] in `to`. */
INLINE void absorb_errors(matrix to, matrix from, const index_t *places, index_t seed)
{
    real *norms = to.data, *terms = matrix_row(to, SF_SKETCH_TERMS), shares[SF_ERROR_VECTORS];
    error_shares(shares, seed);
    for (index_t j = 0; j < from.columns; j++) {
        index_t k = places[j];
        norms[k] = length(norms[k], matrix_row(from, 0)[j]);
        unrolled_for (int p = 1; p <= SF_SKETCH; p++)
            matrix_row(to, p)[k] += shares[p] * matrix_row(from, p)[j];
        real sum = magnitude(matrix_row(to, SF_SKETCH)[k]);
        terms[k] = larger(terms[k], larger(sum, matrix_row(from, SF_SKETCH_TERMS)[j]));
    }
}

/* As `absorb`, but rows may stay in the queue. */
static sf_status absorb_queued(sf_contribution to, sf_contribution from, const index_t *places,
                               index_t seed, queue *q, sf_poller *poller)
{
    index_t n = from.t.n;
    bool in_order = true;
    for (index_t j = 1; j < n; j++)
        in_order &= places[j - 1] < places[j];
    for (index_t i = 0; i < n; i++) {
        const real *row = line(from.t, i);
        if (to.orthogonal) {
            if (queue_make_room(q, 1, poller).code != SF_OK)
                return status(SF_INTERRUPTED, 0, 0);
            queue_row(q, row, i, n, places, from.errors.data);
        } else if (in_order && places[n - 1] - places[i] == n - 1 - i) {
            real *restrict sum = line(to.t, places[i]) + places[i] - i;
            for (index_t j = i; j < n; j++)
                sum[j] += row[j];
        } else if (in_order) {
            real *sum = line(to.t, places[i]);
            unrolled_by_four (index_t j = i; j < n; j++)
                sum[places[j]] += row[j];
        } else {
            for (index_t j = i; j < n; j++) {
                index_t first = fewer(places[i], places[j]);
                line(to.t, first)[places[i] + places[j] - first] += row[j];
            }
        }
    }
    from.errors.columns = n;
    absorb_errors(to.errors, from.errors, places, seed);
    return success();
}

/* Adds a contribution of the same kind, whose column j is places[j] in `to`.
 * `seed` should differ each time, so that the probes of like contributions do not add up in step.
 * Normal equations need no scratch, and are never interrupted. */
static sf_status absorb(sf_contribution to, sf_contribution from, const index_t *places,
                        index_t seed, void *space, sf_poller *poller)
{
    if (!to.orthogonal)
        return absorb_queued(to, from, places, seed, NULL, NULL);
    queue q = queue_for(to.t, false, aligned(space));
    sf_status result = absorb_queued(to, from, places, seed, &q, poller);
    return result.code == SF_OK ? queue_close(&q, poller) : result;
}
#endif
