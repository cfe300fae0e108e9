/* Taking rows into a front: as dense batches, by either method, or one at a time without their
 * zeros. */
#ifndef SQRTFILT_MULTIGROUP_ASSEMBLE_C
#define SQRTFILT_MULTIGROUP_ASSEMBLE_C
#include "../triangle/gram.c"
#include "../triangle/matrix.c"
#include "../triangle/measure.c"
#include "../conditioning/pivot_monitor.c"
#include "../update/batch.c"
#include "design.c"
#include "queue.c"
#include "sketch.c"
#include "ties.c"

typedef struct {
    sf_contribution all; /* its errors are aligned, with room to spare after each vector */
    front_layout at;
    bool stiff;        /* the weights are so unequal that reflectors must choose their pivots */
    bool hasty;        /* see sf_design */
    sf_report report;  /* its roundings are those of the tail */
    real *space;       /* SF_BATCH + 1 aligned vectors */
    sparse_row sparse; /* scratch */
    triangle ties;     /* with no data, if the priors have no exact rows */
    prefetch_queue ahead;
    sf_poller *poller;
    real *nodes;           /* SF_BATCH aligned vectors, for normal equations */
    real shares[SF_BATCH]; /* of the last batch's rows in the sketch */
    index_t sketched;      /* a place in the sequence of probes */
    sf_contribution out;   /* of the call */
    index_t *targets;      /* the column there of each that is in the tail */
    queue waiting;         /* on its way there, if it is a factor */
} front;

INLINE void note_worst(front *f, const pivot_monitor *v, const sf_group *g)
{
    if (v->worst > f->report.worst)
        f->report.worst = v->worst, f->report.worst_group = g->number;
}

/* Normal equations are safe while the norms of their columns are zero or within these bounds. The
 * lower one leaves room for products with the entries of y, however those vary between groups. */
#define LEAST_NORM 0x1p-100
#define MOST_NORM 0x1p400

static bool norms_in_range(const real *norms, index_t count)
{
    bool all = true;
    for (index_t j = 0; j < count; j++)
        all &= norms[j] == 0 || (norms[j] >= LEAST_NORM && norms[j] <= MOST_NORM);
    return all;
}

/* Takes the columns from:to of a batch into their norms. Returns whether those are finite. */
static bool add_norms(real *norms, batch w, index_t from, index_t to)
{
    bool finite = true;
    for (index_t k = from - from % LANES; k < to; k += LANES) {
        const real *x = batch_vector(w, 0, k);
        vec old = load(norms + k), sums[4] = {old * old};
        index_t l = 0;
        for (; l + 4 <= w.count; l += 4)
            unrolled_for (int s = 0; s < 4; s++)
                sums[s] = madd(load(x + (l + s) * LANES), load(x + (l + s) * LANES), sums[s]);
        for (; l < w.count; l++)
            sums[0] = madd(load(x + l * LANES), load(x + l * LANES), sums[0]);
        vec sum = (sums[0] + sums[1]) + (sums[2] + sums[3]), sizes = old;
        lanes unsafe = unsafe_squares(sum) & span(from - k, to - k);
        store_span(norms + k, from - k, to - k, roots(sum));
        if (likely(!any_lane(unsafe)))
            continue;
        for (l = 0; l < w.count; l++)
            sizes += magnitudes(load(x + l * LANES));
        for (unsigned left = nonzero_lanes(keep(sizes, unsafe)); left; left &= left - 1) {
            int c = __builtin_ctz(left);
            real column[SF_BATCH];
            for (l = 0; l < w.count; l++)
                column[l] = x[l * LANES + c];
            norms[k + c] = length(old[c], norm(column, w.count));
            finite &= norms[k + c] <= SAFE_ABS_SUM;
        }
    }
    return finite;
}

INLINE void sketch_batch(front *f, batch w, index_t from, index_t to)
{
    if (f->hasty)
        return;
    index_t end = fewer(to, f->all.t.n - 1);
    sketch_shares(&f->report, f->shares, w, end, f->sketched += SF_BATCH);
    sketch_rows(f->all.errors, w, f->shares, 0, w.count, from, end);
}

/* Takes in a batch that is zero outside the columns from:to, and has been filled up to there. */
static sf_status assemble_batch(front *f, batch w, index_t from, index_t to, bool stiff)
{
    triangle t = f->all.t;
    if (!add_norms(f->all.errors.data, w, from, to))
        return status(SF_OVERFLOW, 0, 0);
    sketch_batch(f, w, from, to);
    if (f->all.orthogonal) {
        gather_zeros(w, to, t.n);
        reflect_batch(t, w, 1, stiff, true, f->space, (triangle){0});
    } else {
        gram(leading(t, to), w, 1, from, &f->ahead);
    }
    f->report.roundings++;
    return status_after(f->poller, (double)(t.n + 32) * (double)((t.n + 32) * (w.count + 4)));
}

/* Takes in the rows that are not exact, over the columns from `at`. */
static sf_status assemble_prior(front *f, sf_prior given, index_t at)
{
    matrix prior = given.rows;
    sf_status result = success();
    for (index_t done = 0; done < prior.rows && result.code == SF_OK; done += SF_BATCH) {
        batch w = {f->space + padded(f->all.t.n), fewer(SF_BATCH, prior.rows - done)};
        row_list rows;
        for (index_t l = 0; l < w.count; l++)
            rows.number[l] = done + l, rows.scale[l] = !is_exact(given, done + l);
        gather_zeros(w, 0, at);
        gather_block(w, at, (sf_block){prior.data, prior.columns, prior.step, 1}, &rows);
        result = assemble_batch(f, w, at, at + prior.columns, true);
    }
    return result;
}

/* The `count` rows from this place. */
static batch gather_batch(front *f, const sf_design *d, index_t from, index_t count)
{
    batch w = {f->space + padded(f->all.t.n), count};
    row_list rows;
    for (index_t l = 0; l < count; l++) {
        rows.number[l] = row_at(d, from + l);
        rows.scale[l] = d->scale ? d->scale[rows.number[l]] : 1;
    }
    gather_rows(w, d, f->at, &rows);
    f->ahead = rows_ahead(d, from + count, count);
    return w;
}

/* Takes in the rows at the places from:to. */
static sf_status assemble_dense(front *f, const sf_design *d, index_t from, index_t to)
{
    sf_status result = success();
    while (from < to && result.code == SF_OK) {
        batch w = gather_batch(f, d, from, next_batch(to - from));
        from += w.count;
        result = assemble_batch(f, w, 0, f->all.t.n, f->stiff);
    }
    return result;
}

/* The same for normal equations, with only the products that are not zero. Where a square is out of
 * range, so is the norm that this leaves. */
static sf_status assemble_sparse(front *f, const sf_design *d, index_t from, index_t to)
{
    triangle t = f->all.t;
    real *norms = f->all.errors.data, *squares = f->space, *values = f->sparse.values;
    real *sketch = matrix_row(f->all.errors, SF_SKETCH);
    real *terms = matrix_row(f->all.errors, SF_SKETCH_TERMS);
    const index_t *columns = f->sparse.columns;
    vector_clear(squares, t.n);
    for (index_t place = from; place < to; place++) {
        index_t row = row_at(d, place);
        compress_row(&f->sparse, d, f->at, row);
        index_t count = f->sparse.count;
        real size = 0;
        for (index_t k = 0; d->scale && k < count; k++)
            values[k] *= d->scale[row];
        for (index_t k = 0; !f->hasty && k < count; k++)
            size = columns[k] < t.n - 1 ? larger(magnitude(values[k]), size) : size;
        real share = sketch_share(&f->report, size, f->sketched++);
        for (index_t k = 0; share != 0 && k < count; k++) {
            sketch[columns[k]] += share * values[k];
            terms[columns[k]] = larger(terms[columns[k]], magnitude(sketch[columns[k]]));
        }
        for (index_t k = 0; k < count; k++) {
            real *sum = line(t, columns[k]), x = values[k];
            squares[columns[k]] += x == 0 ? 0 : fused(x, x, SMALLEST);
            for (index_t m = k; m < count; m++)
                sum[columns[m]] = fused(x, values[m], sum[columns[m]]);
        }
        if (interrupted(f->poller, (double)(16 * count * count + 8 * t.n)))
            return status(SF_INTERRUPTED, 0, 0);
    }
    for (index_t k = 0; k < t.n; k += LANES)
        store(norms + k, roots(madd(load(norms + k), load(norms + k), load(squares + k))));
    f->report.roundings += (double)(to - from);
    return success();
}

/* Whether assemble_sparse is the faster, judged on a few of these rows. */
static bool sparse_is_faster(front *f, const sf_design *d, index_t from, index_t to)
{
    enum {
        SAMPLES = 3,
        TILE_RATE = 3 * LANES, /* products in a tile, in the time of a lone one */
        ENTRY_COST = 12,       /* lone products in the time that it takes to find an entry */
        LEAST_ORDER = 48,      /* a smaller front is not worth the samples */
    };
    index_t n = f->all.t.n, cost = 0;
    if (f->all.orthogonal || n < LEAST_ORDER || from == to)
        return false;
    for (index_t k = 0; k < SAMPLES && cost * TILE_RATE < SAMPLES * n * n; k++) {
        compress_row(&f->sparse, d, f->at,
                     row_at(d, from + (to - from) * (2 * k + 1) / (2 * SAMPLES)));
        cost += f->sparse.count * (f->sparse.count + ENTRY_COST);
    }
    return cost * TILE_RATE < SAMPLES * n * n;
}
#endif
