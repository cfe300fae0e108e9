/* Stiff groups, in tracked numbers: their elimination, as in groups.c; and rows of the inverse of
 * their factor, whose products are covariances. */
#ifndef SQRTFILT_MULTIGROUP_STIFF_C
#define SQRTFILT_MULTIGROUP_STIFF_C
#include "../stiff/observe.c"
#include "back_substitute.c"
#include "design.c"
#include "ties.c"

typedef struct {
    tracker t;
    pile top, row;
    front_layout at;
    sparse_row sparse;
    bool spoilt; /* see sf_spoils_estimate */
} stiff_front;

/* Takes in f->row, and leaves it zero. */
static void fold_row(stiff_front *f, pile top)
{
    pile row = subpile(f->row, 0, 1, 0, top.columns);
    outcome o = observe_information(&f->t, top, row, false, 0);
    f->spoilt |= sf_spoils_estimate(o.z, f->t.slack, o.least, EPSILON);
    pile_row(row, 0)[top.rows - 1] = exactly(o.z);
    fold_column(&f->t, top, top.rows - 1, row, top.rows);
    clean_pile(subpile(top, 0, top.rows, 0, top.rows - 1)), clear_pile(row);
}

static void fold_prior(stiff_front *f, sf_prior given, index_t at)
{
    matrix prior = given.rows;
    for (index_t l = 0; l < prior.rows; l++) {
        track(subpile(f->row, 0, 1, at, prior.columns), matrix_row(prior, l), NULL, EPSILON);
        *f->row.infinite = is_exact(given, l);
        fold_row(f, f->top);
    }
}

static void fold_design(stiff_front *f, const sf_design *d, index_t from, index_t to)
{
    for (index_t place = from; place < to && !f->t.stopped; place++) {
        index_t row = row_at(d, place);
        real scale = d->scale ? d->scale[row] : 1;
        compress_row(&f->sparse, d, f->at, row);
        for (index_t k = 0; k < f->sparse.count; k++) {
            tracked value = given(f->sparse.values[k], EPSILON, f->sparse.columns[k]);
            add_multiple(&f->t, pile_row(f->row, 0) + f->sparse.columns[k], exactly(scale), &value,
                         1);
        }
        fold_row(f, f->top);
    }
}

/* As front_step. */
static void stiff_step(stiff_front *f, index_t at, index_t count, index_t next, real **node)
{
    pile t = subpile(f->top, at, count + next, at, f->top.columns - at);
    for (index_t i = 0; i < count; i++)
        for (index_t k = i; k < t.columns; k++)
            *(*node)++ = t.infinite[i] ? 0 - pile_row(t, i)[k].at[0] : pile_row(t, i)[k].at[0];
    clear_pile(subpile(t, 0, count, 0, t.columns));
    for (index_t i = 0; i < next; i++)
        for (index_t k = count + i; k < t.columns; k++)
            pile_row(t, i)[k < count + next ? k - count : k] = pile_row(t, count + i)[k];
    memcpy(t.infinite, t.infinite + count, (size_t)next);
    clear_pile(subpile(t, count, next, 0, t.columns));
}

/* As eliminate_groups, into a triangle of zeros. SF_INACCURATE means that it is finished, but that
 * a residual may have spoilt the estimates. `space` holds sf_stiff_front_space numbers. */
static sf_status eliminate_stiffly(const sf_design *d, sf_priors priors, const sf_group *groups,
                                   index_t count, pile out, const index_t *slots, index_t n_global,
                                   double *slack, void *space, sf_poller *poller)
{
    stiff_front f = {0};
    tracker_open(&f.t, (pile){0}, poller);
    for (const sf_group *g = groups; g < groups + count && !f.t.stopped; g++) {
        index_t n = sf_front_order(g), local = g->size + g->next, *places = space;
        real *rest = (real *)space + n_global, *node = g->factor;
        f.sparse = (sparse_row){(index_t *)rest, 0, rest + n + 1}, rest += 2 * (n + 1);
        f.top = pile_from(&rest, n, n), f.row = pile_from(&rest, 1, n > out.rows ? n : out.rows);
        f.at = (front_layout){g->size, local, local + g->locals, n - 1, places, false};
        for (index_t j = 0; j < g->globals; j++)
            places[g->columns[j]] = j;
        fold_prior(&f, prior_at(priors.local, g - groups), local);
        for (index_t k = 0; k < bins_of(g) && !f.t.stopped; k++) {
            fold_design(&f, d, d->bins[g->bin + k], d->bins[g->bin + k + 1]);
            if (g->segments == 0)
                break;
            fold_prior(&f, prior_at(k + 1 < g->segments ? priors.inner : priors.last, g->bin + k),
                       0);
            stiff_step(&f, 0, g->size, g->next, &node);
        }
        stiff_step(&f, local, g->locals, 0, &node);
        for (index_t i = g->globals; i >= 0; i--) { /* see TrackedInformation.joined */
            for (index_t j = i; j <= g->globals; j++)
                pile_row(f.row, 0)[j < g->globals ? slots[g->columns[j]] : out.rows - 1] =
                    pile_row(f.top, f.at.global + i)[f.at.global + j];
            fold_row(&f, out);
        }
    }
    *slack = f.t.slack;
    return f.spoilt && !f.t.stopped ? status(SF_INACCURATE, 0, 0) : tracker_status(&f.t);
}

/* Clears what is only rounding error from the factors of groups that were not tracked. A stiff
 * global block could multiply it by a huge deviation. Scratch: a row of the widest front. */
static void clear_residues(const sf_group *groups, index_t count, real *sizes)
{
    for (const sf_group *g = groups; g < groups + count; g++) {
        index_t n = sf_front_order(g);
        memset(sizes, 0, (size_t)n * sizeof(real));
        for (int clears = 0; clears < 2; clears++)
            for (index_t k = 0; k <= g->segments; k++) {
                triangle node = node_of(g, k);
                real *own = sizes + n - node.n;
                for (index_t i = 0; i < (k < g->segments ? g->size : g->locals); i++)
                    for (index_t j = i; j < node.n - 1; j++) {
                        real *x = line(node, i) + j;
                        if (!clears)
                            own[j] = larger(magnitude(*x), own[j]);
                        else if (j > i && magnitude(*x) <=
                                              ZERO_MARGIN * EPSILON * fmin(own[j], pivot(node, i)))
                            *x = 0;
                    }
            }
    }
}

/* out[:count] <- inv(R') w[:count], for the first rows of a node; and passes the rest of w on. The
 * node keeps no errors, so each entry is given enough for what cancellation may have done to it. */
static void substitute_tracked(tracker *t, triangle node, index_t count, tracked *w, real *out,
                               tracked *spare)
{
    const real precision = 0x1p-42;
    for (index_t i = 0; i < count; i++) {
        cleaned(w + i);
        if (is_nothing(w + i) || pivot(node, i) == 0)
            continue;
        for (index_t k = i; k < node.n - 1; k++) {
            real value = line(node, i)[k];
            real terms =
                fmin(magnitude(pivot(node, i)), sf_stiff_ratio(EPSILON) * magnitude(value));
            spare[k] = given(value, precision, t->draws >> 8);
            spare[k] = doubted(spare[k], EPSILON * terms, t->draws++);
        }
        tracked share = quotient(w[i], spare[i]);
        out[i] = pivot(node, i) > 0 ? share.at[0] : 0;
        add_multiple(t, w + i + 1, negated(share), spare + i + 1, node.n - 2 - i);
    }
}

/* Fills the zeros in `own` and `global` with a row of the inverse of the whole factor. It is that
 * of parameter j of the group, or of global parameter j if there is no group. `top` is [R z], and
 * `held` marks its parameters that were dropped. Scratch: three tracked vectors of both orders. */
static sf_status inverse_row(const sf_group *g, index_t j, triangle top, const bool *held,
                             real *own, real *global, void *space, sf_poller *poller)
{
    index_t n = g ? sf_front_order(g) : 0;
    tracked *w = space, *all = w + n, *spare = all + top.n, one = exactly(1);
    tracker t;
    tracker_open(&t, (pile){0}, poller);
    memset(w, 0, (size_t)(n + top.n) * sizeof(tracked));
    if (!g)
        all[j] = one;
    else if (j < g->locals)
        w[g->size + g->next + j] = one;
    else
        w[(j - g->locals) % g->size] = one;
    for (index_t k = g && j >= g->locals ? (j - g->locals) / g->size : -1;
         k >= 0 && k < g->segments && !t.stopped; k++) {
        substitute_tracked(&t, node_of(g, k), g->size, w, own + g->locals + k * g->size, spare);
        for (index_t i = 0; i < g->size + g->next; i++)
            w[i] = i < g->next ? w[g->size + i] : (tracked){0};
    }
    if (g)
        substitute_tracked(&t, node_of(g, g->segments), g->locals, w + g->size + g->next, own,
                           spare);
    for (index_t k = 0; g && k < g->globals; k++)
        if (!held[g->columns[k]])
            all[g->columns[k]] = w[n - 1 - g->globals + k];
    substitute_tracked(&t, top, top.n - 1, all, global, spare);
    return tracker_status(&t);
}
#endif
