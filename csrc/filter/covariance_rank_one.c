/* Adding to a covariance factor: P <- P + c w w'. The sweep runs from the last column to the first,
 * clearing w against each pivot. */
#ifndef SQRTFILT_FILTER_COVARIANCE_RANK_ONE_C
#define SQRTFILT_FILTER_COVARIANCE_RANK_ONE_C
#include "../platform/status.h"
#include "../triangle/column.c"
#include "../triangle/rows.c"
#include "../conditioning/downdate_rules.c"
#include "../conditioning/rank.c"
#include "../update/plane.h"
#include "transition.h"

/* For S, a rotation; *c is not used. For U and D, Gentleman's form of it, which takes no root. */
INLINE plane rank_one_plane(bool unit, real *d, real w, real *c)
{
    if (!unit)
        return w == 0 ? (plane){.rr = 1, .form = ROTATION} : givens_plane(d, w);
    real v = *c * w, old = *d, new = fused(v, w, old);
    if (v == 0 || (new == 0 && *c > 0))
        return (plane){1, 0, 1, -w, SCALED};
    real share = old / new;
    *d = new;
    *c = likely(share >= SMALLEST) || old == 0 ? *c * share : *c / new * old;
    return (plane){share, v / new, 1, -w, SCALED};
}

typedef struct {
    real c;            /* the weight that w has left */
    index_t breakdown; /* the first weight to fall to zero or below, or -1 */
    real total;        /* in a rehearsal, the sum of the magnitudes that would be written */
} rank_one_state;

/* Columns first:first + count, with count = COLUMNS unless first = 0. */
INLINE void rank_one_group(triangle s, bool unit, bool commit, index_t first, int count,
                           real *restrict w, rank_one_state *state)
{
    real *columns[COLUMNS];
    plane g[COLUMNS];
    unrolled_for (int p = 0; p < COLUMNS; p++) {
        index_t j = first + count - 1 - p;
        if (p >= count)
            continue;
        real *column = columns[p] = line(s, j), d = column[j];
        g[p] = rank_one_plane(unit, &d, w[j], &state->c);
        if (!commit && !(d > 0) && d != column[j] && state->breakdown < 0)
            state->breakdown = j;
        commit ? (column[j] = d) : (state->total += magnitude(d));
        for (index_t i = first; i < j; i++) {
            real x = column[i];
            plane_apply_scalar(g[p], &x, &w[i]);
            commit ? (column[i] = x) : (state->total += magnitude(x));
        }
    }
    vec total = {0};
    for (index_t k = 0; count == COLUMNS && k < first; k += LANES) {
        bool whole = k + LANES <= first;
        vec v = load(w + k), x[COLUMNS];
        unrolled_for (int p = 0; p < COLUMNS; p++)
            x[p] = likely(whole) ? load(columns[p] + k) : load_span(columns[p] + k, 0, first - k);
        unrolled_for (int p = 0; p < COLUMNS; p++) {
            plane_apply(g[p], unit ? SCALED : ROTATION, &x[p], &v);
            if (!commit)
                total += keep(magnitudes(x[p]), span(0, fewer(LANES, first - k)));
            else if (likely(whole))
                store(columns[p] + k, x[p]);
            else
                store_span(columns[p] + k, 0, first - k, x[p]);
        }
        store(w + k, v);
    }
    if (!commit)
        state->total += lane_sum(total);
}

INLINE rank_one_state rank_one_sweep(triangle s, bool unit, bool commit, real c, real *restrict w)
{
    rank_one_state state = {c, -1, 0};
    index_t end = s.n;
    while (end > 0 && w[end - 1] == 0)
        end--;
    for (; end >= COLUMNS; end -= COLUMNS)
        rank_one_group(s, unit, commit, end - COLUMNS, COLUMNS, w, &state);
    rank_one_group(s, unit, commit, 0, (int)end, w, &state);
    return state;
}

/* Destroys w, a padded vector. For S, c must be 1 and no pivot negative. */
OUTLINE void add_rank_one(triangle s, bool unit, real c, real *restrict w)
{
    unit ? rank_one_sweep(s, true, true, c, w) : rank_one_sweep(s, false, true, c, w);
}

/* U D U' <- U D U' + c a a' for either sign of c, or nothing changes. Scratch: one vector. */
static sf_status rank_one(triangle ud, sf_rows a, double c, bool accept_loss, void *work)
{
    real *w = aligned(work), weight;
    double factor = source_factor(fabs(c), true, &weight);
    weight = c < 0 ? -weight : weight;
    a.scale = &factor;
    row_fetch(a, 0, ud.n, w);
    rank_one_state trial = rank_one_sweep(ud, true, false, weight, w);
    real gamma2 = c < 0 ? weight / trial.c : 1;
    sf_code code = information_rule(gamma2, c < 0 ? noise_level(0, ud.n) : 0, 1, accept_loss);
    if (code == SF_INDEFINITE || (c < 0 && trial.breakdown >= 0))
        return status(SF_INDEFINITE, 0, trial.breakdown < 0 ? 0 : trial.breakdown);
    if (!(trial.total <= LARGEST))
        return status(SF_OVERFLOW, 0, 0);
    if (code != SF_OK)
        return status(code, 0, 0);
    row_fetch(a, 0, ud.n, w);
    add_rank_one(ud, true, weight, w);
    return success();
}

/* x[j] <- f x[j] + noise of variance q, in O(n + j^2). The pivot takes the noise, and the part of
 * column j that it no longer explains is added to the columns before. Scratch: one vector. */
static void predict_one_covariance(triangle s, bool unit, index_t j, real f, double q, real *w)
{
    real *column = line(s, j), old = column[j], share, rest;
    if (unit) {
        column[j] = fused(f * old, f, (real)q);
        share = column[j] > 0 ? f * old / column[j] : 0;
        rest =
            column[j] > 0 ? (old > q ? old / column[j] * (real)q : (real)q / column[j] * old) : old;
    } else {
        column[j] = length(f * old, (real)sqrt(q));
        share = column[j] > 0 ? f * old / column[j] : 0;
        rest = column[j] > 0 ? (real)sqrt(q) / column[j] : 1;
    }
    for (index_t k = j + 1; f != 1 && k < s.n; k++)
        line(s, k)[j] *= f;
    for (index_t k = 0; k < j; k += LANES) {
        vec v = load_span(column + k, 0, j - k);
        store(w + k, unit ? v : rest * v);
        store_span(column + k, 0, j - k, share * v);
    }
    if (rest != 0)
        add_rank_one(leading(s, j), unit, unit ? rest : 1, w);
}

/* Makes column j zero. The earlier columns take over what it held of their parameters. */
INLINE void drop_column(triangle s, bool unit, index_t j, real *w)
{
    predict_one_covariance(leading(s, j + 1), unit, j, 0, 0, w);
}

/* Changes S to U and D, or back. Scratch: one vector. */
static void change_form(triangle s, bool to_unit, void *work)
{
    for (index_t j = s.n - 1; j >= 0; j--) {
        real *column = line(s, j), d = column[j];
        /* U has no place for a column whose pivot has no accurate square, so the others take it
         * over. */
        if (to_unit && d * d < SMALLEST * HALF_DIGITS)
            drop_column(s, false, j, aligned(work));
        real size = to_unit ? column[j] : root(d);
        for (index_t i = 0; i < j; i++)
            column[i] = !to_unit ? column[i] * size : size > 0 ? column[i] / size : 0;
        column[j] = to_unit ? size * size : size;
    }
}
#endif
