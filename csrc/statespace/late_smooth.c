/* The backward pass of the filter in late_state.c.
 *
 * Z has the loadings, given all the observations, of each direction and each column of the filter.
 * Undoing the events on the tape keeps it so, and a smoothed state is the filter's loadings times
 * Z. That product is the only part of a step that takes more than O(n^2). */
#ifndef SQRTFILT_STATESPACE_LATE_SMOOTH_C
#define SQRTFILT_STATESPACE_LATE_SMOOTH_C
#include "../triangle/series.c"
#include "late_state.c"

#define CANCELLED_SQUARE (256 * EPSILON * EPSILON)

/* Writes the value plus `mark`, if it is wanted. Returns whether the value is in range. */
INLINE bool put_in_range(sf_series out, index_t row, index_t j, real value, real mark)
{
    if (out.data)
        series_put(out, row, j, value + mark);
    return magnitude(value) <= LOADING_RANGE;
}

/* Adds rows that are independent sources. `first` rows are zero, and `v` is scratch. */
static void add_independent_rows(matrix *z, index_t first, index_t count, real *v)
{
    index_t rows = z->rows - first;
    if (z->columns > 1 + rows + rows / 4 || z->columns + count > z->step) {
        matrix used = submatrix(*z, first, rows, 0, z->columns);
        for (index_t i = 0; i < fewer(rows, used.columns - 2); i++)
            shorten_row(used, i, v);
        z->columns = fewer(z->columns, 1 + rows);
    }
    for (index_t l = 0; l < count; l++) {
        vector_clear(matrix_row(*z, z->rows), z->step);
        matrix_row(*z, z->rows++)[z->columns++] = 1;
    }
}

/* rows <- (I - tau v v') rows */
static void reflect_across_rows(matrix rows, const real *v, real tau, real *sums)
{
    row_times(sums, v, rows, false);
    for (index_t i = 0; i < rows.rows; i++)
        for (index_t k = 0; k < rows.columns; k += LANES) {
            real *x = matrix_row(rows, i) + k;
            store(x, msub(splat(tau * v[i]), load(sums + k), load(x)));
        }
}

/* The rows of `filtered` go with those of `z`, and their means are in that column. */
static bool put_late_smoothed(const late_filter *f, const sf_run *run, index_t t, matrix filtered,
                              index_t mean, matrix z, matrix product)
{
    bool regular = true;
    multiply(product, filtered, z, false);
    for (index_t i = 0; i < f->n; i++) {
        const real *row = matrix_row(product, i), *own = matrix_row(filtered, i) + mean + 1;
        real square = span_square(row, 1, z.columns);
        real before = dot(own, own, filtered.columns - mean - 1);
        if (square < before / (STIFF_RATIO * STIFF_RATIO)) {
            regular &= f->model->exact;
            square *= square > CANCELLED_SQUARE * before;
        }
        regular &= put_in_range(run->smoothed.x, run->row + t, i, row[0], 0);
        regular &= put_in_range(run->smoothed.std, run->row + t, i, root(square), 0);
    }
    return regular;
}

static sf_status smooth_late(const late_filter *f, const sf_run *run, real *space,
                             sf_poller *poller)
{
    index_t d = f->d.columns, n = f->n, t = run->count, first = d, width = 2 * (f->most + d);
    matrix z = matrix_from(&space, d + f->most, width), product = matrix_from(&space, n, width);
    real *sums = matrix_from(&space, 1, width).data, *top = f->record->top;
    vector_clear(z.data, (d + 1) * z.step);
    matrix_row(z, d)[0] = 1, z.rows = d + 1, z.columns = 1;
    add_independent_rows(&z, first, f->s.columns - 1, sums);
    while (t > 0) {
        const real *notes = top -= EVENT_NOTES;
        index_t count = (index_t)notes[EVENT_COUNT], used = z.rows - d;
        switch ((late_event)notes[EVENT_KIND]) {
        case APPENDED:
            z.rows -= count;
            break;
        case REFLECTED:
            reflect_across_rows(submatrix(z, d + count, used - count, 0, z.columns),
                                top -= used - count, notes[EVENT_VALUE], sums);
            break;
        case OBSERVED:
            vector_clear(matrix_row(z, z.rows), z.step);
            matrix_row(z, z.rows++)[0] = notes[EVENT_VALUE];
            break;
        case DROPPED:
            add_independent_rows(&z, first, count, sums);
            break;
        case SPENT:
            top -= used + d, first = 0;
            row_times(sums, top, submatrix(z, d, used, 0, z.columns), false);
            row_times(product.data, top + used, submatrix(z, 0, d, 0, z.columns), false);
            for (index_t k = 0; k < z.columns; k++)
                matrix_row(z, count)[k] =
                    -(sums[k] + matrix_row(product, 0)[k]) / top[used + count];
            break;
        case FILTERED: {
            index_t mean = count > 0 ? d : 0, columns = mean + used;
            matrix rows = submatrix(z, d - mean, columns, 0, z.columns);
            if (t % 16 == 0)
                for (real *x = rows.data; x < matrix_row(rows, columns); x += LANES)
                    store(x, unless_cancelled(load(x), splat(LEAST_LOADING)));
            if (!put_late_smoothed(f, run, --t, contiguous(top -= n * columns, n, columns), mean,
                                   rows, product))
                return status(SF_STIFF, 0, 0);
            if (interrupted(poller, (double)((n + 8) * (columns + 8) * (z.columns + 8))))
                return status(SF_INTERRUPTED, 0, 0);
        }
        }
    }
    return success();
}
#endif
