/* Rows on their way into a factor [R z; 0 e], which takes many at once much faster.
 *
 * A batch costs the square of the span of its columns. It skips the pivots before its first, and if
 * R began as zeros, the columns that no row has reached: z stands in the first of those until the
 * queue is closed. */
#ifndef SQRTFILT_MULTIGROUP_QUEUE_C
#define SQRTFILT_MULTIGROUP_QUEUE_C
#include "../triangle/matrix.c"
#include "../update/update.c"

typedef struct {
    triangle r;
    matrix rows;
    index_t first, end; /* of the columns of R in which those rows are not zero */
    index_t z;          /* the column that holds it */
    real *space;        /* SF_BATCH + 1 vectors */
} queue;

INLINE queue queue_for(triangle r, bool is_zero, real *space)
{
    matrix rows = matrix_from(&space, SF_BATCH, r.n);
    rows.rows = 0;
    return (queue){r, rows, r.n, 0, is_zero ? 0 : r.n - 1, space};
}

static void queue_reach(queue *q, index_t end)
{
    if (end <= q->z)
        return;
    for (index_t i = 0; i < q->z; i++)
        swap(line(q->r, i) + q->z, line(q->r, i) + end);
    swap(line(q->r, q->z) + q->z, line(q->r, end) + end);
    q->z = end;
}

/* Empties the queue, unless it has room for that many more rows. */
static sf_status queue_make_room(queue *q, index_t count, sf_poller *poller)
{
    matrix rows = q->rows;
    if (rows.rows + count <= SF_BATCH)
        return success();
    queue_reach(q, q->end);
    for (index_t l = 0; l < rows.rows; l++)
        matrix_row(rows, l)[q->z] = matrix_row(rows, l)[q->r.n - 1];
    index_t first = fewer(q->first, q->z), n = q->z + 1 - first;
    rows.data = (real *)rows.data + first;
    update(trailing(leading(q->r, q->z + 1), first), rows_of(rows), SF_AUTO, q->space);
    q->rows.rows = q->end = 0, q->first = q->r.n;
    return status_after(poller, (double)n * (double)(n * rows.rows));
}

static sf_status queue_close(queue *q, sf_poller *poller)
{
    sf_status result = queue_make_room(q, SF_BATCH, poller);
    queue_reach(q, q->r.n - 1);
    return result;
}

/* Adds row[from:n], whose entry j belongs in column places[j]; there must be room. Fewer
 * observations than parameters leave rows that are only rounding error beside the `norms` of their
 * columns, and those are passed over. */
static void queue_row(queue *q, const real *row, index_t from, index_t n, const index_t *places,
                      const real *norms)
{
    index_t j = from;
    while (j < n && magnitude(row[j]) <= 2 * EPSILON * norms[j])
        j++;
    if (j == n)
        return;
    real *waiting = matrix_row(q->rows, q->rows.rows++);
    index_t first = q->first, end = q->end;
    vector_clear(waiting, q->r.n);
    for (j = from; j < n; j++) {
        waiting[places[j]] = row[j];
        first = fewer(first, places[j]);
        end = places[j] >= end && places[j] < q->r.n - 1 ? places[j] + 1 : end;
    }
    q->first = first, q->end = end;
}
#endif
