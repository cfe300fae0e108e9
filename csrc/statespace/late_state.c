/* A filter that triangularises late, on the loadings of loadings.c.
 *
 * It takes only steps that are plainly regular. After any other, `regular` is false, and the series
 * goes to the general code. Each change of the sources goes on a tape, if there is one, for the
 * smoother to undo. */
#ifndef SQRTFILT_STATESPACE_LATE_STATE_C
#define SQRTFILT_STATESPACE_LATE_STATE_C
#include "../bank/ud.c"
#include "loadings.c"
#include "state.c"

/* Independent observations: row l, plus y[l], plus noise of the deviation sigmas[l], is zero. */
typedef struct {
    sparse_matrix rows;
    real *y, *sigmas;
    index_t count;
} scalar_observations;

typedef struct {
    const sf_model *model;
    index_t n, m, most; /* `most` columns may be in use */
    matrix s, spare;    /* the loadings, and room for the next */
    matrix d, spare_d;  /* those of the diffuse directions; one that is spent is zero */
    matrix vague;       /* if it has rows, the root of their covariance over its infinite factor */
    index_t live;       /* the directions that are not */
    matrix noise;       /* its loadings, between a vector of zeros on either side */
    sparse_matrix f, h;
    real *a, *c; /* an observation's loadings on the sources, and on the directions */
    real peak;   /* the largest loading so far, which bounds the rounding errors */
    real product, log_product, squares, terms; /* of the innovations' deviations; as in `kalman` */
    real exact_size, exact_square; /* the largest exact observation, and variance of one */
    bool regular;
    tape *record;

    /* See late_observations.c. */
    scalar_observations seen;
    sparse_matrix combined;
    matrix root, design, reflectors;
    real *taus;
    bool *present, prepared, reduced;
} late_filter;

/* Beyond this many deviations, the rounding of y could show in a residual. */
#define MOST_SIGMAS 0x1p30

INLINE void multiply_deviation(late_filter *f, real deviation)
{
    f->product *= deviation;
    if (!likely(f->product > 1 / LOADING_RANGE && f->product < LOADING_RANGE))
        f->log_product += log(f->product), f->product = 1;
}

/* What follows the numbers of each entry on the tape. */
typedef enum { APPENDED, REFLECTED, OBSERVED, DROPPED, SPENT, FILTERED } late_event;
enum { EVENT_KIND, EVENT_COUNT, EVENT_VALUE, EVENT_NOTES };

INLINE void record_event(late_filter *f, late_event kind, index_t count, real value)
{
    if (!f->record)
        return;
    real *notes = f->record->top;
    notes[EVENT_KIND] = kind, notes[EVENT_COUNT] = (real)count, notes[EVENT_VALUE] = value;
    f->record->top += EVENT_NOTES;
}

INLINE void record_numbers(late_filter *f, const real *x, index_t count)
{
    if (f->record)
        tape_push(f->record, contiguous(x, 1, count));
}

INLINE void record_reflection(late_filter *f, reflection h)
{
    record_numbers(f, h.v + h.from, h.to - h.from);
    record_event(f, REFLECTED, h.from, h.tau);
}

/* The number of sources of process noise, at most. */
static index_t noise_rank(const sf_model *model)
{
    index_t rank = 0;
    for (index_t i = 0; i < model->n; i++)
        rank += pivot(sf_packed((real *)model->noise.data, model->n, true), i) != 0;
    return model->noise.step || model->noise.apart ? model->n : rank;
}

/* Sources may pile up to half as many again as the states. One more is an observation's noise. */
INLINE index_t late_columns(const sf_model *model)
{
    index_t rank = noise_rank(model), n = model->n;
    return padded(n + (rank > n / 2 ? rank : n / 2) + 2);
}

static index_t late_space(const sf_model *model)
{
    index_t n = model->n, m = model->m, d = model->diffuse, width = late_columns(model);
    index_t side = n + m + 2 * LANES, whole = 2 * (width + d) + 2 * LANES;
    index_t filter = (4 * n + 8) * (width + d + 3 * LANES) + 2 * n * n + (6 * n + 16) * side +
                     model->correlated * m * (m + LANES);
    return filter + (width + d + n + 4) * whole + 16 * LANES;
}

static index_t late_tape_size(const sf_model *model)
{
    index_t side = late_columns(model) + model->diffuse + 4 * EVENT_NOTES;
    return (2 * model->n + model->m + 2) * side;
}

static late_filter late_open(const sf_model *model, const real *start, bool by_steps, real **space)
{
    index_t n = model->n, m = model->m, d = model->diffuse, width = late_columns(model);
    late_filter f = {model, n, m, width, .live = d, .product = 1, .regular = true};
    real *first = *space;
    f.s = matrix_from(space, n, width), f.spare = matrix_from(space, n, width);
    f.d = matrix_from(space, n, d), f.spare_d = matrix_from(space, n, d);
    f.noise = matrix_from(space, n, noise_rank(model) + 2 * LANES);
    f.a = matrix_from(space, 1, width).data, f.c = matrix_from(space, 1, d).data;
    f.vague = matrix_from(space, d + 1, d);
    vector_clear(first, *space - first);
    f.vague.rows = by_steps * d;
    for (index_t l = 0; l < f.vague.rows; l++)
        matrix_row(f.vague, l)[l] = 1;
    f.f = sparse_from(space, n, n), f.h = sparse_from(space, m, n);
    f.combined = sparse_from(space, m, n);
    f.seen.y = matrix_from(space, 1, m + 1).data, f.seen.sigmas = matrix_from(space, 1, m).data;
    f.root = matrix_from(space, model->correlated * m, m);
    f.design = matrix_from(space, n, m + 1), f.reflectors = matrix_from(space, n, m + 1);
    f.taus = matrix_from(space, 1, n).data, f.present = matrix_from(space, 1, m).data;
    memset(f.present, 0, (size_t)m * sizeof(bool));

    triangle root = sf_packed((real *)start + 1 + n, n, true);
    f.s.columns = 1;
    for (index_t i = 0; i < n; i++) {
        matrix_row(f.s, i)[0] = start[1 + i];
        for (index_t l = 0; l < d; l++)
            matrix_row(f.d, i)[l] = start[sf_state_size(n, l) + i];
        real size = vector_abs_sum(line(root, i) + i, n - i);
        for (index_t j = i; size != 0 && j < n; j++)
            matrix_row(f.s, j)[f.s.columns] = line(root, i)[j];
        f.s.columns += size != 0, f.peak = larger(size, f.peak);
    }
    return f;
}
#endif
