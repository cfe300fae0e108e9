/* A time update with a diagonal F, one parameter or source of noise at a time, each in O(n^2). */
#ifndef SQRTFILT_FILTER_PREDICT_DIAGONAL_C
#define SQRTFILT_FILTER_PREDICT_DIAGONAL_C
#include "../triangle/matrix.c"
#include "../triangle/measure.c"
#include "../triangle/storage.c"
#include "../update/sweep.c"
#include "covariance_rank_one.c"
#include "eliminate_upward.c"

/* x[j] <- f x[j] + noise of variance q, on [R z; 0 e], once the old x[j] has been eliminated
 * against the equation of the noise; this adds it to the unknowns. Column j starts anew, so nothing
 * cancels however large q is. One of f and q must not be zero. */
static void predict_one_information(triangle r, index_t j, real f, double q, unknowns *u)
{
    double sigma = sqrt(q);
    index_t rows = u->rows;
    real *a = new_unknown(u, j + 1, (real)(magnitude(f) / sigma));
    column_get(r, j, j + 1, a);
    bool quiet = f != 0 && sigma * norm(a, j + 1) <= EPSILON * magnitude(f);
    for (index_t i = 0; i <= j; i++)
        *entry(r, i, j) = quiet ? a[i] / f : 0;
    if (quiet)
        u->count--, u->rows = rows;
    else
        a[u->step + j] = (real)((f < 0 ? 1 : -1) / sigma);
}

/* The same where R is singular. A column that held information only together with column j is left
 * with rounding error alone, and is made zero. Returns how much the errors in the other columns
 * have grown beside their norms. Scratch: four vectors. */
static real predict_one_deficient(triangle r, index_t j, real f, double q, real *work)
{
    real *before = work, *after = work + padded(r.n), *spare = after + padded(r.n), growth = 1;
    column_norms(r, before, spare);
    unknowns u = {.vectors = spare, .step = padded(r.n)};
    predict_one_information(r, j, f, q, &u);
    bool moves = u.count > 0;
    eliminate_upward(r, &u);
    if (moves && u.heads[0] == 0)
        sweep(r, (sweep_state){SF_GIVENS, 1, 1, r.n}, true, spare + u.step);
    column_norms(r, after, spare);
    for (index_t k = 0; k < r.n - 1; k++)
        if (k != j && after[k] > NEGLIGIBLE * before[k])
            growth = larger(growth, before[k] / after[k]);
        else if (k != j && f == 0)
            for (index_t i = 0; i <= k; i++)
                *entry(r, i, k) = 0;
    return growth;
}

/* P <- P + weight v v'; or in information form, adds that source to the unknowns. `g` is scratch.
 */
static void add_source(sf_filter f, index_t n, const double *v, double weight, unknowns *u, real *g)
{
    real c;
    double factor = source_factor(weight, f.form == SF_UD, &c);
    index_t count = 0;
    vector_clear(g, f.t.n);
    for (index_t i = 0; i < n; i++)
        if (v[i] != 0)
            g[i] = (real)(factor * v[i]), count = i + 1;
    if (f.form != SF_INFORMATION) {
        add_rank_one(f.t, f.form == SF_UD, c, g);
        return;
    }
    real *a = new_unknown(u, count, 1);
    for (index_t i = 0; i < count; i++)
        a[i] = dot(line(f.t, i) + i, g + i, count - i);
}

/* The one state that source l moves; or -1 if it moves several, or n if none. */
static index_t lone_state(sf_transition t, index_t l, index_t n)
{
    const double *v = source_of(t, l);
    index_t found = n;
    for (index_t i = 0; i < n && t.weights[l] > 0; i++)
        if (v[i] != 0 && found < n)
            return -1;
        else if (v[i] != 0)
            found = i;
    return found;
}

/* q <- the variance of the noise that each state has to itself. */
static void own_variances(sf_transition t, index_t n, double *q)
{
    for (index_t i = 0; i < n; i++)
        q[i] = t.variances ? t.variances[i] : 0;
    for (index_t l = 0; l < t.sources.rows; l++) {
        index_t i = lone_state(t, l, n);
        if (0 <= i && i < n) {
            double v = source_of(t, l)[i];
            q[i] += t.weights[l] * v * v;
        }
    }
}

/* The time update of the triangle, with no offset, given own_variances. In information form no
 * state may have both f and q zero. Returns as predict_one_deficient does. Scratch: nine vectors.
 */
static real predict_diagonal(sf_filter f, sf_transition t, index_t n, const double *q,
                             bool deficient, real *work)
{
    real growth = 1;
    unknowns u = {.vectors = work + padded(f.t.n), .step = padded(f.t.n)};
    for (index_t j = 0; j < n; j++) {
        real factor = transition_entry(t, j, j);
        if (factor == 1 && q[j] == 0)
            continue;
        if (abandoned(0, sweep_work(n)))
            return growth;
        if (deficient) {
            growth = larger(growth, predict_one_deficient(f.t, j, factor, q[j], work));
        } else if (f.form == SF_INFORMATION) {
            predict_one_information(f.t, j, factor, q[j], &u);
        } else {
            predict_one_covariance(f.t, f.form == SF_UD, j, factor, q[j], work);
        }
        if (u.count == UNKNOWNS)
            eliminate_upward(f.t, &u);
    }
    eliminate_upward(f.t, &u);
    for (index_t l = 0; l < t.sources.rows; l++) {
        if (lone_state(t, l, n) < 0 && !abandoned(l, sweep_work(n)))
            add_source(f, n, source_of(t, l), t.weights[l], &u, work);
        if (u.count == UNKNOWNS || l == t.sources.rows - 1)
            eliminate_upward(f.t, &u);
    }
    if (f.form == SF_INFORMATION)
        make_pivots_positive(f.t);
    return growth;
}
#endif
