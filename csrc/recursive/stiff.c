/* Every window of a stiff series, in tracked numbers. As in windows.c, each half of a stretch adds
 * rows to a copy of the factor of the rows that all its windows share. */
#ifndef SQRTFILT_RECURSIVE_STIFF_C
#define SQRTFILT_RECURSIVE_STIFF_C
#include "../stiff/detect.c"
#include "../stiff/observe.c"
#include "results.c"

typedef struct {
    pile r;       /* [R z; 0 e] as it stood at `time` */
    index_t time; /* of its last active row, or -1 */
    row_counts counts;
    real slack, surprise; /* see sf_spoils_estimate; and the largest residual that it has taken */
} stiff_factor;

INLINE index_t stiff_factor_size(index_t n)
{
    return sf_pile_size(n + 1, n + 1);
}

typedef struct {
    windows *s;
    tracker t;
    pile row, inverse;
} stiff_windows;

/* Adds the first of in->rows, as a row of time t. */
static void stiff_add_row(stiff_windows *w, stiff_factor *f, index_t t)
{
    const row_source *in = &w->s->in;
    index_t n = in->p->n;
    real *ages = in->work;
    for (index_t i = 0; i <= n; i++)
        ages[i] = aged(in, t > f->time ? t - f->time : f->time - t);
    track(w->row, in->rows.data, NULL, in->p->precision);
    if (ages[0] != 1)
        scale_pile(t > f->time ? f->r : w->row, ages);
    f->time = t > f->time ? t : f->time;
    w->t.slack = f->slack;
    outcome o = observe_information(&w->t, f->r, w->row, false, 0);
    pile_row(w->row, 0)[n] = exactly(o.z);
    fold_column(&w->t, f->r, n, w->row, n + 1);
    clean_triangle(subpile(f->r, 0, n, 0, n));
    f->slack = w->t.slack, f->surprise = larger(f->surprise, magnitude(o.z));
}

/* Adds the rows from:to. */
static void stiff_add(stiff_windows *w, stiff_factor *f, index_t from, index_t to)
{
    const row_source *in = &w->s->in;
    real *values = in->rows.data;
    for (index_t t = from; t < to && !w->t.stopped; t++) {
        row_kind kind = fetch_row(in, t, values);
        real alone = kind == ZERO_DESIGN ? magnitude(values[in->p->n]) : 0;
        f->counts = counts_sum(in, f->counts, (row_counts){t, kind != MISSING, alone});
        if (kind == ACTIVE)
            stiff_add_row(w, f, t);
    }
}

/* As fit_alone. */
static void stiff_fit(stiff_windows *w, const stiff_factor *f, index_t t)
{
    windows *s = w->s;
    const sf_regression *p = s->in.p;
    index_t n = p->n, rank = 0;
    row_counts now = counts_at(&s->in, f->counts, t);
    for (index_t j = 0; j < n; j++)
        rank += pile_row(f->r, j)[j].at[0] >= SMALLEST;
    if (rank < n) {
        put_no_fit(s, t, rank, now.count);
        return;
    }
    real *x = s->strips, *v = x + padded(n + 1), innovation_std = NAN, least = INFINITY;
    estimate_tracked(f->r, x, w->row.data);
    for (index_t i = 0; i < n; i++)
        least = fmin(least, magnitude(pile_row(f->r, i)[n].at[0]));
    /* The weights need not be true, so the residuals are judged beside the fitted values alone. */
    if (*s->out.suspect < 0 && t >= p->start &&
        sf_spoils_estimate(f->surprise / p->magnify, f->slack, least / p->magnify, p->precision))
        *s->out.suspect = t;
    row_kind kind = t + 1 < p->count ? fetch_row(&s->in, t + 1, v) : MISSING;
    if (kind == ACTIVE) {
        tracked *a = pile_row(w->row, 0);
        track(w->row, v, NULL, p->precision);
        for (index_t j = 0; j < n; j++) {
            v[j] = cleaned(a + j) / pile_row(f->r, j)[j].at[0];
            eliminate_entry(&w->t, a + j, pile_row(f->r, j) + j, n - j, n - j);
        }
        innovation_std = length(1, norm(v, n) / aged(&s->in, t + 1 - f->time));
    }
    if (s->out.std.data && t >= p->start) {
        clear_pile(w->inverse);
        invert_tracked(&w->t, w->inverse, subpile(f->r, 0, n, 0, n));
        for (index_t i = 0; i < n; i++) {
            for (index_t k = 0; k < n; k++)
                v[k] = pile_row(w->inverse, i)[k].at[0];
            s->std[i] = norm(v, n);
        }
    }
    put_fit(s, t,
            (solution){f->time, now, x, s->std, 1, pile_row(f->r, n)[n].at[0],
                       kind == ZERO_DESIGN ? 1 : innovation_std});
}

/* Reports the rows a:b, given the factor of the rows first_of(b - 1):a, to which it adds. */
static void stiff_stretch(stiff_windows *w, stiff_factor *f, index_t a, index_t b, real *room)
{
    const sf_regression *p = w->s->in.p;
    while (a < b && !w->t.stopped && !w->s->in.stopped) {
        index_t middle = first_of(p, a) == first_of(p, b - 1) ? a + 1 : a + (b - a) / 2;
        if (first_of(p, a) < first_of(p, b - 1)) {
            stiff_factor left = *f;
            copy_pile(left.r = pile_at(room, p->n + 1, p->n + 1), f->r);
            stiff_add(w, &left, first_of(p, middle - 1), first_of(p, b - 1));
            stiff_stretch(w, &left, a, middle, room + stiff_factor_size(p->n));
            stiff_add(w, f, a, middle);
        } else {
            stiff_add(w, f, a, middle);
            stiff_factor whole = *f;
            if (p->prior.rows > 0)
                copy_pile(whole.r = pile_at(room, p->n + 1, p->n + 1), f->r);
            for (index_t i = 0; i < p->prior.rows; i++)
                fetch_prior(&w->s->in, i, w->s->in.rows.data), stiff_add_row(w, &whole, a);
            stiff_fit(w, &whole, a);
        }
        a = middle;
    }
}

/* Reports the rows a:b, whose windows all reach back to a. `room` is for four factors, and one for
 * each time that b - a can be halved. */
static void fit_stiff(windows *s, index_t a, index_t b, real *room)
{
    index_t n = s->in.p->n;
    stiff_windows w = {s, .row = pile_from(&room, 1, n + 1)};
    w.inverse = pile_from(&room, n, n);
    stiff_factor f = {pile_from(&room, n + 1, n + 1), .time = -1};
    tracker_open(&w.t, (pile){0}, s->in.poller);
    stiff_add(&w, &f, first_of(s->in.p, b - 1), a);
    stiff_stretch(&w, &f, a, b, room);
    s->in.stopped |= w.t.stopped;
}

/* Whether a row is far lighter than the heaviest in its columns. */
static bool has_light_rows(const row_source *in)
{
    const sf_regression *p = in->p;
    index_t n = p->n;
    real *row = in->rows.data, *most = matrix_row(in->rows, 1);
    vector_clear(most, n);
    for (int judges = 0; judges < 2; judges++)
        for (index_t t = first_of(p, p->first_row); t < p->end_row + p->prior.rows; t++) {
            if (ACTIVE !=
                (t < p->end_row ? fetch_row(in, t, row) : fetch_prior(in, t - p->end_row, row)))
                continue;
            if (judges && lightness(row, most, n) > NEAR_SINGULAR)
                return true;
            for (index_t j = 0; j < n; j++)
                most[j] = larger(most[j], magnitude(row[j]));
        }
    return false;
}

#endif
