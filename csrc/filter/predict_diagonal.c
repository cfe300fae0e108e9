/* A time update with a diagonal F, one parameter or source of noise at a time, each in O(n^2). */
#ifndef SQRTFILT_FILTER_PREDICT_DIAGONAL_C
#define SQRTFILT_FILTER_PREDICT_DIAGONAL_C
#include "../triangle/matrix.c"
#include "../triangle/measure.c"
#include "../triangle/storage.c"
#include "../update/band.c"
#include "../update/sweep.c"
#include "covariance_rank_one.c"

/* Eliminates an unknown that enters rows :count of R with the coefficients a, and an extra row w
 * with the coefficient `head`. Rotating from the bottom up keeps R triangular. Returns the norm of
 * all those coefficients; unless it is zero, w has become the row that the unknown takes with it.
 */
static real eliminate_upward(triangle r, index_t count, const real *a, real head, real *restrict w)
{
    band all = {NULL, 0, count, true, true};
    r.by_rows = true;
    for (index_t number = 0; number * ROW_BAND < count; number++) {
        plane planes[ROW_BAND];
        band b = piece(all, ROW_BAND, number);
        index_t end = b.count < ROW_BAND ? r.n : b.first + ROW_BAND;
        for (index_t p = b.count - 1, i = b.first + p; p >= 0; p--, i--) {
            planes[p] = a[i] == 0 ? (plane){.rr = 1, .form = ROTATION} : givens_plane(&head, -a[i]);
            plane_along_row(r, planes[p], true, i, i, end, w);
        }
        b.planes = planes;
        if (end < r.n)
            band_along_rows(r, b, ROTATION, w);
    }
    return head;
}

/* x[j] <- f x[j] + noise of variance q, on [R z; 0 e]. The old x[j] is eliminated against the
 * equation of the noise. Column j starts anew, so nothing cancels however large q is. One of f and
 * q must not be zero. Scratch: two vectors. */
static void predict_one_information(triangle r, index_t j, real f, double q, real *a)
{
    real *w = a + padded(r.n);
    double sigma = sqrt(q);
    column_get(r, j, j + 1, a);
    bool quiet = f != 0 && sigma * norm(a, j + 1) <= EPSILON * magnitude(f);
    for (index_t i = 0; i <= j; i++)
        *entry(r, i, j) = quiet ? a[i] / f : 0;
    if (quiet)
        return;
    vector_clear(w, r.n);
    w[j] = (real)((f < 0 ? 1 : -1) / sigma);
    if (eliminate_upward(r, j + 1, a, (real)(magnitude(f) / sigma), w) == 0)
        sweep(r, (sweep_state){SF_GIVENS, 1, 1, r.n}, true, w);
}

/* The same where R is singular. A column that held information only together with column j is left
 * with rounding error alone, and is made zero. Returns how much the errors in the other columns
 * have grown beside their norms. Scratch: four vectors. */
static real predict_one_deficient(triangle r, index_t j, real f, double q, real *work)
{
    real *before = work, *after = work + padded(r.n), *spare = after + padded(r.n), growth = 1;
    column_norms(r, before, spare);
    predict_one_information(r, j, f, q, spare);
    column_norms(r, after, spare);
    for (index_t k = 0; k < r.n - 1; k++)
        if (k != j && after[k] > NEGLIGIBLE * before[k])
            growth = larger(growth, before[k] / after[k]);
        else if (k != j && f == 0)
            for (index_t i = 0; i <= k; i++)
                *entry(r, i, k) = 0;
    return growth;
}

/* P <- P + weight v v'. Scratch: two vectors. */
static void add_source(sf_filter f, index_t n, const double *v, double weight, real *work)
{
    real *g = work, *a = work + padded(f.t.n), c;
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
    for (index_t i = 0; i < count; i++)
        a[i] = dot(line(f.t, i) + i, g + i, count - i);
    vector_clear(g, f.t.n);
    eliminate_upward(f.t, count, a, 1, g);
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
 * state may have both f and q zero. Returns as predict_one_deficient does. Scratch: four vectors.
 */
static real predict_diagonal(sf_filter f, sf_transition t, index_t n, const double *q,
                             bool deficient, real *work)
{
    real growth = 1;
    for (index_t j = 0; j < n; j++) {
        real factor = transition_entry(t, j, j);
        if (factor == 1 && q[j] == 0)
            continue;
        if (abandoned(0, sweep_work(n)))
            return growth;
        if (deficient) {
            growth = larger(growth, predict_one_deficient(f.t, j, factor, q[j], work));
        } else if (f.form == SF_INFORMATION) {
            predict_one_information(f.t, j, factor, q[j], work);
        } else {
            predict_one_covariance(f.t, f.form == SF_UD, j, factor, q[j], work);
        }
    }
    for (index_t l = 0; l < t.sources.rows; l++)
        if (lone_state(t, l, n) < 0 && !abandoned(l, sweep_work(n)))
            add_source(f, n, source_of(t, l), t.weights[l], work);
    if (f.form == SF_INFORMATION)
        make_pivots_positive(f.t);
    return growth;
}
#endif
