/* Adding one contribution to another, and factoring one. */
#ifndef SQRTFILT_MULTIGROUP_CONTRIBUTION_C
#define SQRTFILT_MULTIGROUP_CONTRIBUTION_C
#include "../triangle/matrix.c"
#include "../conditioning/pivot_monitor.c"
#include "../update/update.c"
#include "eliminate.c"
#include "kernels.h"
#include "sketch.c"

/* Places in the sequence of probes, far beyond those that groups reach. */
#define CHUNK_SEED (1LL << 40)
#define GLOBAL_SEED (1LL << 50)

INLINE pivot_monitor monitor_of(sf_contribution s, index_t from, real limit, index_t seen)
{
    return (pivot_monitor){(real *)s.errors.data + from, s.errors.step, limit, 0, seen};
}

/* Judges the first `count` pivots of a factor. The row of one that is not admitted becomes zero,
 * and what it said of the later columns stays in theirs. Scratch: one vector. */
static sf_status screen_rows(triangle r, index_t count, pivot_monitor *v, real *spare,
                             sf_poller *poller)
{
    for (index_t i = 0; i < count; i++) {
        real t[SF_PROBES] = {0};
        const real *row = line(r, i);
        if (!monitor_admits(v, i, row[i], t)) {
            clear_row(r, i, spare);
            if (interrupted(poller, (double)(r.n - i) * (double)(r.n - i) * 8))
                return status(SF_INTERRUPTED, 0, 0);
            continue;
        }
        for (index_t k = i - i % LANES; k < r.n; k += LANES)
            monitor_propagate(v, t, k, load_span(row + k, i - k, r.n - k));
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
    report->lost = has_lost_pivot(s.t, fewer(count, s.t.n - 1), &v, squared, report->roundings, 0);
    return result;
}

/* Rows on their way into a factor, which takes many at once much faster. */
typedef struct {
    matrix rows;
    real *space; /* SF_BATCH + 1 vectors */
} queue;

INLINE queue queue_for(sf_contribution to, real *space)
{
    matrix rows = matrix_from(&space, SF_BATCH, to.t.n);
    rows.rows = 0;
    return (queue){rows, space};
}

static sf_status queue_empty(queue *q, sf_contribution to, sf_poller *poller)
{
    sf_rows rows = rows_of(q->rows);
    if (rows.count > 0)
        update(to.t, rows, SF_AUTO, q->space);
    q->rows.rows = 0;
    return status_after(poller, (double)to.t.n * (double)(to.t.n * rows.count));
}

/* As `absorb`, but rows may stay in the queue. */
static sf_status absorb_queued(sf_contribution to, sf_contribution from, const index_t *places,
                               index_t seed, queue *q, sf_poller *poller)
{
    index_t n = from.t.n;
    const real *norms = from.errors.data;
    bool in_order = true;
    for (index_t j = 1; j < n; j++)
        in_order &= places[j - 1] < places[j];
    for (index_t i = 0; i < n; i++) {
        const real *row = line(from.t, i);
        if (!to.orthogonal && !in_order) {
            for (index_t j = i; j < n; j++) {
                index_t first = fewer(places[i], places[j]);
                line(to.t, first)[places[i] + places[j] - first] += row[j];
            }
            continue;
        }
        if (!to.orthogonal) {
            real *sum = line(to.t, places[i]);
            unrolled_by_four (index_t j = i; j < n; j++)
                sum[places[j]] += row[j];
            continue;
        }
        /* Fewer observations than parameters leave rows that are only rounding error. */
        index_t j = i;
        while (j < n && magnitude(row[j]) <= 2 * EPSILON * norms[j])
            j++;
        if (j == n)
            continue;
        real *waiting = matrix_row(q->rows, q->rows.rows++);
        vector_clear(waiting, to.t.n);
        for (j = i; j < n; j++)
            waiting[places[j]] = row[j];
        if (q->rows.rows == SF_BATCH && queue_empty(q, to, poller).code != SF_OK)
            return status(SF_INTERRUPTED, 0, 0);
    }
    for (index_t j = 0; j < n; j++)
        ((real *)to.errors.data)[places[j]] = length(((real *)to.errors.data)[places[j]], norms[j]);
    for (int p = 1; p <= SF_PROBES; p++) {
        real *sums = matrix_row(to.errors, p), sign = probe(SF_PROBES * seed + p) < 0 ? -1 : 1;
        for (index_t j = 0; j < n; j++)
            sums[places[j]] += sign * matrix_row(from.errors, p)[j];
    }
    real *sketch = matrix_row(to.errors, SF_SKETCH),
         *terms = matrix_row(to.errors, SF_SKETCH_TERMS);
    for (index_t j = 0; j < n; j++) {
        real sum = sketch[places[j]] +=
            probe(SF_PROBES * seed) * matrix_row(from.errors, SF_SKETCH)[j];
        real most = larger(magnitude(sum), matrix_row(from.errors, SF_SKETCH_TERMS)[j]);
        terms[places[j]] = larger(terms[places[j]], most);
    }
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
    queue q = queue_for(to, aligned(space));
    sf_status result = absorb_queued(to, from, places, seed, &q, poller);
    return result.code == SF_OK ? queue_empty(&q, to, poller) : result;
}
#endif
