/* Whether rows can be taken from R. For one row that is decided before anything changes.
 *
 * With R'a = w, the downdate keeps the fraction gamma^2 = 1 - a'a of the information in one
 * direction, and all of it in the others. Rounding errors stay as large as they were, so what
 * counts is the size of the result beside the largest that the factor has been. */
#ifndef SQRTFILT_CONDITIONING_DOWNDATE_CHECK_C
#define SQRTFILT_CONDITIONING_DOWNDATE_CHECK_C
#include "../platform/status.h"
#include "../triangle/matrix.c"
#include "../triangle/measure.c"
#include "../triangle/rows.c"
#include "../triangle/substitute.c"
#include "accumulated_loss.c"
#include "downdate_rules.c"
#include "history.c"
#include "rank.c"

/* A pivot that stays above this fraction of its peak needs no closer look. */
#define PLAINLY_SAFE ((real)1 / 32)

typedef struct {
    sf_status status;
    real gamma2;   /* gamma^2 */
    real residual; /* with a right-hand side: (y - h'x) / gamma */
    real e;        /* and the new last pivot */
} verdict;

/* w[j] - R[:j, j]'a */
static real column_residual(triangle r, index_t j, real w, const real *a)
{
    for (index_t i = 0; i < j; i++)
        w = fused(-*entry(r, i, j), a[i], w);
    return w;
}

/* g <- the column norms, or the peaks where those are larger. */
static void error_scales(triangle r, sf_history history, real *g, real *spare)
{
    column_norms(r, g, spare);
    for (index_t j = 0; j < r.n; j++)
        g[j] = g[j] <= LARGEST ? larger(g[j], peak_of(r, history, j)) : LARGEST;
}

/* A zero pivot has no information to give, so the row must ask for none. Returns the first column
 * where it does, or -1. */
static index_t violated_zero_pivot(triangle r, sf_rows row, index_t order, const real *a,
                                   real *work)
{
    real *g = work, *w = work + padded(order);
    column_norms(r, g, w);
    row_fetch(row, 0, order, w);
    for (index_t j = 0; j < r.n; j++)
        if (pivot(r, j) == 0 && !(magnitude(column_residual(r, j, w[j], a)) <= HALF_DIGITS * g[j]))
            return j;
    return -1;
}

/* The rounding error of gamma^2, to first order, from errors of noise * g[k] in column k. */
static real gamma2_error(triangle r, sf_history history, const real *a, const real *g, real *spare)
{
    for (index_t j = 0; j < r.n; j++)
        spare[j] = a[j] == 0 ? 0 : a[j] * (peak_of(r, history, j) / pivot(r, j));
    real noise = noise_level(history.roundings, r.n) * norm(spare, r.n), along = 0;
    if (history.removals > 0 && history.peak && removed_size(r, history.removed, spare) > 0)
        for (index_t j = 0; j < r.n; j++)
            along = fused(a[j], spare[j], along);
    memcpy(spare, a, (size_t)r.n * sizeof(real));
    return (noise + noise_level(0, r.n) * magnitude(along)) * weighted_solution_norm(r, spare, g);
}

/* u <- inv(root(I - a a')) u, which takes it from the coordinates of R to those that a downdate
 * will leave. With no `a`, nothing is to come. */
static void to_new_basis(real *u, index_t n, const real *a, real gamma2)
{
    real along = a ? dot(a, u, n) / (root(gamma2) + gamma2) : 0;
    for (index_t j = 0; a && j < n; j++)
        u[j] = fused(along, a[j], u[j]);
}

/* u <- inv(R') times the mixture of the rows removed, once a is among them. Returns its norm. */
static real removed_direction(triangle r, sf_history history, const real *a, real gamma2, real *u)
{
    if (removed_size(r, history.removed, u) == 0)
        vector_clear(u, r.n);
    real sign = a && dot(a, u, r.n) < 0 ? -1 : 1; /* so that it cancels none of the others */
    for (index_t j = 0; a && j < r.n; j++)
        u[j] += sign * a[j];
    to_new_basis(u, r.n, a, gamma2);
    return norm(u, r.n);
}

/* Looks at the loss from all downdates, with the one to come that has this `a` and verdict. R has n
 * parameters. Scratch: two vectors. */
OUTLINE sf_status check_history(triangle whole, index_t n, sf_history history, const real *a,
                                verdict v, real *work)
{
    triangle r = leading(whole, n);
    real *g = work, *u = work + padded(whole.n), left = 1;
    loss_sizes s = {n, removed_direction(r, history, a, v.gamma2, u), 1, v.e, 0, 0, 0, 0};
    for (index_t j = 0; j < n; j++) {
        real before = left, d = magnitude(pivot(r, j));
        left = a ? larger(fused(-a[j], a[j], left), v.gamma2) : 1;
        if (d > 0)
            s.fall = larger((real)s.fall, peak_of(r, history, j) / d * root(before / left));
    }
    s.e_peak = whole.n > n ? peak_of(whole, history, n) : 0;
    if (!loss_is_notable(history, s))
        return success();

    /* G inv(R) is tried on the direction that has lost most, and on a random one. */
    column_norms(r, g, u);
    for (index_t j = 0; j < n; j++)
        u[j] = probe(j) / root((real)n);
    s.inherent = weighted_solution_norm(r, u, g);
    error_scales(r, history, g, u);
    double turns = turnover(history, n);
    for (index_t j = 0; j < n; j++)
        g[j] = past_norm(history, j, g[j], turns);
    index_t worst = 0;
    for (int random = 0; random < 2; random++) {
        real size = random ? root((real)n) : removed_direction(r, history, a, v.gamma2, u);
        for (index_t j = 0; j < n; j++)
            u[j] = (random ? probe(j) : u[j]) / larger(size, SMALLEST);
        to_new_basis(u, n, a, v.gamma2);
        real found = weighted_solution_norm(r, u, g);
        for (index_t j = 0; found > s.condition && j < n; j++)
            worst = magnitude(u[j]) > magnitude(u[worst]) ? j : worst;
        s.condition = fmax(s.condition, found);
    }
    if (s.e_peak > 0) {
        real unit = larger((real)s.e_peak, SMALLEST / EPSILON);
        for (index_t i = 0; i < n; i++)
            unit = larger(unit, magnitude(*entry(whole, i, n)));
        for (index_t i = 0; i < n; i++)
            u[i] = *entry(whole, i, n) / unit;
        s.terms = (double)unit * weighted_solution_norm(r, u, g);
    }
    loss_kind lost = judge_loss(history, s);
    return status(lost ? SF_INACCURATE : SF_OK, 0, lost == CHI2_LOST ? n : worst);
}

/* Looks closely at a downdate that takes much of what there is, or was. */
static sf_status check_information(triangle r, sf_history history, const real *a, real gamma2,
                                   real *work)
{
    real *g = work, *spare = work + padded(r.n), left = 1, least = 1;
    index_t weakest = 0;
    for (index_t j = 0; j < r.n; j++) {
        if (a[j] == 0)
            continue;
        real before = left, share = pivot(r, j) / peak_of(r, history, j);
        left = larger(fused(-a[j], a[j], left), gamma2);
        share *= share * (left / before);
        if (share < least)
            least = share, weakest = j;
    }
    error_scales(r, history, g, spare);
    sf_code code =
        information_rule(gamma2, gamma2_error(r, history, a, g, spare), least, history.accept_loss);
    return status(code, 0, weakest);
}

/* Finds the new e of [R z; 0 e], from e^2 - residual^2. That may be zero, so a difference that is
 * negative only by rounding counts as an exact fit. */
static verdict check_chi2(triangle whole, sf_history history, const real *a, verdict v, real *work)
{
    index_t n = whole.n - 1;
    real e = pivot(whole, n), peak = peak_of(whole, history, n), taken = magnitude(v.residual);
    if (taken == 0)
        return v.e = e, v;
    v.e = taken < e ? e * root((1 - taken / e) * (1 + taken / e)) : 0;
    if (likely(v.e >= PLAINLY_SAFE * peak && taken < e))
        return v;

    /* The residual is in error by the noise in y and in each term of H x. */
    triangle r = leading(whole, n);
    real *g = work, *spare = work + padded(whole.n), shrunk = 1;
    error_scales(whole, history, g, spare);
    for (index_t j = 0; j < n; j++)
        if (a[j] != 0)
            shrunk = larger(shrunk, peak_of(r, history, j) / pivot(r, j));
    real unit = larger(larger(g[n], taken),
                       history.column_error_scale ? ((real *)history.column_error_scale)[n] : 0);
    for (index_t i = 0; i < n; i++)
        spare[i] = *entry(whole, i, n) / unit;
    real error = noise_level(history.roundings, n) * shrunk * shrunk *
                 (1 + weighted_solution_norm(r, spare, g)) / root(v.gamma2);
    real had = e / unit, lost = taken / unit, top = peak / unit;
    real chi2_error =
        ERROR_MARGIN * (error * (larger(top, lost) + error) +
                        lost * lost * gamma2_error(r, history, a, g, spare) / v.gamma2);
    sf_code code = chi2_rule((had - lost) * (had + lost), chi2_error, top * top, lost * lost, unit);
    if (code == SF_INDEFINITE)
        return v.status = status(code, 0, n), v;
    if (history.accept_loss || v.status.code != SF_OK || peak * root(HALF_DIGITS) <= v.e)
        return v;
    /* R also has z, beside which the error of an exact fit may show. */
    for (index_t i = 0; i < n; i++)
        spare[i] = fused(-a[i], v.residual / root(v.gamma2), *entry(whole, i, n));
    real z = norm(spare, n);
    if (code == SF_INACCURATE || (peak * sqrt(EPSILON / VISIBLE_CHI2) > z &&
                                  z > ERROR_MARGIN * error * unit / root(v.gamma2)))
        v.status = status(SF_INACCURATE, 0, n);
    return v;
}

/* Judges the one row in `row`, and leaves a in the first vector of scratch. Scratch: that vector,
 * and two more in doubtful cases. */
INLINE verdict check_downdate(triangle whole, sf_rows row, sf_history history, real *a)
{
    triangle r = leading(whole, whole.n - (row.rhs != NULL));
    real *work = a + padded(whole.n);
    verdict v = {success(), 1, 0, 0};
    row_fetch(row, 0, whole.n, a);
    substitute(r, true, a);

    bool singular = false;
    real peak_over_pivot = 1; /* the largest ratio of a peak to its pivot */
    for (index_t j = 0; j < r.n; j++) {
        v.gamma2 = fused(-a[j], a[j], v.gamma2);
        if (!likely(v.gamma2 > 0))
            return v.status = status(SF_INDEFINITE, 0, j), v;
        real d = magnitude(pivot(r, j));
        singular |= d == 0;
        if (history.peak && ((real *)history.peak)[j] > peak_over_pivot * d)
            peak_over_pivot = ((real *)history.peak)[j] / d;
    }
    index_t violated = singular ? violated_zero_pivot(r, row, whole.n, a, work) : -1;
    if (violated >= 0)
        return v.status = status(SF_INDEFINITE, 0, violated), v;

    real gamma = root(v.gamma2);
    if (gamma < PLAINLY_SAFE * peak_over_pivot)
        v.status = check_information(r, history, a, v.gamma2, work);
    if (row.rhs && v.status.code != SF_INDEFINITE) {
        v.residual = column_residual(whole, r.n, a[r.n], a) / gamma;
        v = check_chi2(whole, history, a, v, work);
    }
    /* A loss in R matters more than one in chi2, which a later row of the same call may excuse. */
    real e_kept = row.rhs && v.e < pivot(whole, r.n) ? v.e / pivot(whole, r.n) : 1;
    if (v.status.code != SF_INDEFINITE && look_is_due(history, v.gamma2, e_kept * e_kept) &&
        (v.status.code == SF_OK || v.status.column == r.n)) {
        sf_status all = check_history(whole, r.n, history, a, v, work);
        v.status = all.code == SF_OK ? v.status : all;
    }
    return v;
}

/* How far the pivots are below their peaks. */
typedef struct {
    real kept;        /* of det R'R; no direction has kept less */
    real least_share; /* of any one pivot */
    index_t weakest;  /* that pivot */
} shrinkage;

static shrinkage shrinkage_of(triangle r, const real *peak)
{
    shrinkage s = {1, 1, 0};
    for (index_t j = 0; j < r.n; j++) {
        real share = peak[j] > 0 ? pivot(r, j) / peak[j] : 1;
        if (!(share >= s.least_share))
            s.least_share = share > 0 ? share : 0, s.weakest = j;
        s.kept = larger(s.kept * share * share, SMALLEST / EPSILON);
    }
    return s;
}

/* Whether a finished downdate of many rows plainly kept most digits in every direction. The
 * singular values s of inv(R') W' give the fractions kept as 1 / (1 + s^2), and `mixture` mixes
 * those rows. */
static bool plainly_accurate(triangle r, sf_rows rows, const real *peak, const real *mixture,
                             real *u)
{
    shrinkage s = shrinkage_of(r, peak);
    real suspicious = (real)cbrt(EPSILON);
    r.n -= rows.rhs != NULL;
    return s.least_share >= PLAINLY_SAFE &&
           (s.kept >= suspicious || removed_size(r, mixture, u) * root(suspicious) < 1);
}

/* Counts a finished downdate of many rows, from `old` to `whole`, and looks at the loss so far if
 * that is due. Scratch: two vectors. */
static sf_status check_block(triangle whole, triangle old, index_t n, index_t rows,
                             sf_history history, real *work)
{
    double log_kept =
        2 * (log_determinant(leading(whole, n)).log - log_determinant(leading(old, n)).log);
    verdict v = {success(), 1, 0, whole.n > n ? pivot(whole, n) : 0};
    real e_kept = whole.n > n && v.e < pivot(old, n) ? v.e / pivot(old, n) : 1;
    record_depletion(history, log_kept, rows);
    if (look_is_due(history, exp(log_kept), e_kept * e_kept))
        v.status = check_history(whole, n, history, NULL, v, work);
    return status(v.status.code, rows - 1, v.status.column);
}

/* Rows that each lose a little can together lose much, or all, in a direction that no pivot shows.
 * Judges the whole change from `old` to r. Scratch: two vectors. */
static sf_status check_rows_together(triangle r, triangle old, sf_history history,
                                     const real *mixture, real *work)
{
    real *g = work, *u = work + padded(r.n);
    index_t weakest = shrinkage_of(r, history.peak).weakest;
    column_norms(old, g, u);
    real loss = removed_size(r, mixture, u);
    enum { MIXTURE_MARGIN = 4 }; /* one mixture may understate the loss */
    if (loss * PLAINLY_SAFE > 1 &&
        !(MIXTURE_MARGIN * noise_level(history.roundings, r.n) * weighted_solution_norm(r, u, g) <
          1))
        return status(SF_INDEFINITE, 0, weakest);
    if (loss * root(HALF_DIGITS) > 1 && !history.accept_loss)
        return status(SF_INACCURATE, 0, weakest);
    return success();
}
#endif
