/* Whether one row can be taken from a factor, decided before anything changes.
 *
 * With R'a = w, the downdate keeps the fraction gamma^2 = 1 - a'a of the information in one
 * direction, and all of it in the others. Rounding errors stay as large as they were, so what
 * counts is the size of the result beside the largest that the factor has been. */

/* A pivot that stays above this fraction of its peak needs no closer look. */
#define PLAINLY_SAFE ((real)1 / 32)

typedef struct {
    sf_status status;
    real kept;     /* gamma^2 */
    real residual; /* with a right-hand side: (y - h'x) / gamma */
    real e;        /* and the new last pivot */
} verdict;

/* w[j] - R[:j, j]'a */
static real unexplained(triangle r, index_t j, real w, const real *a)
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
static index_t overdrawn_column(triangle r, sf_rows row, index_t order, const real *a, real *work)
{
    real *g = work, *w = work + padded(order);
    column_norms(r, g, w);
    row_fetch(row, 0, order, w);
    for (index_t j = 0; j < r.n; j++)
        if (pivot(r, j) == 0 && !(magnitude(unexplained(r, j, w[j], a)) <= HALF_DIGITS * g[j]))
            return j;
    return -1;
}

/* The rounding error of gamma^2, to first order, from errors of noise * g[k] in column k. */
static real kept_error(triangle r, sf_history history, const real *a, const real *g, real *spare)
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

/* Looks closely at a downdate that takes much of what there is, or was. */
static sf_status judge_loss(triangle r, sf_history history, const real *a, real kept, real *work)
{
    real *g = work, *spare = work + padded(r.n), left = 1, least = 1;
    index_t weakest = 0;
    for (index_t j = 0; j < r.n; j++) {
        if (a[j] == 0)
            continue;
        real before = left, share = pivot(r, j) / peak_of(r, history, j);
        left = larger(fused(-a[j], a[j], left), kept);
        share *= share * (left / before);
        if (share < least)
            least = share, weakest = j;
    }
    error_scales(r, history, g, spare);
    if (!(kept > kept_error(r, history, a, g, spare)))
        return status(SF_INDEFINITE, 0, weakest);
    if ((kept < HALF_DIGITS || least < HALF_DIGITS) && !history.accept_loss)
        return status(SF_INACCURATE, 0, weakest);
    return review(r, history, work);
}

/* Finds the new e of [R z; 0 e], from e^2 - residual^2. That may be zero, so a difference that is
 * negative only by rounding counts as an exact fit. */
static verdict judge_fit(triangle whole, sf_history history, const real *a, verdict v, real *work)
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
    real unit = larger(larger(g[n], taken), history.blur ? ((real *)history.blur)[n] : 0);
    for (index_t i = 0; i < n; i++)
        spare[i] = *entry(whole, i, n) / unit;
    real error = noise_level(history.roundings, n) * shrunk * shrunk *
                 (1 + weighted_solution_norm(r, spare, g)) / root(v.kept);
    real had = e / unit, lost = taken / unit, most = larger(peak / unit, lost);
    real doubt =
        8 * (error * (most + error) + lost * lost * kept_error(r, history, a, g, spare) / v.kept);
    real left = (had - lost) * (had + lost);
    /* Earlier downdates may have left more error in e than this one can see. */
    if (!(left >= -doubt - HALF_DIGITS * most * most)) {
        v.status = status(SF_INDEFINITE, 0, n);
        return v;
    }
    if (history.accept_loss || v.status.code != SF_OK || peak * root(HALF_DIGITS) <= v.e)
        return v;
    /* What may be an exact fit has no digits to lose. Its error matters only if it would show
     * beside 1, the natural unit of chi2, or beside the new z. */
    for (index_t i = 0; i < n; i++)
        spare[i] = fused(-a[i], v.residual / root(v.kept), *entry(whole, i, n));
    real signal = norm(spare, n), blur = 10 * peak * root(EPSILON);
    if (left > doubt || blur > 1 || (blur > signal && signal > 8 * error * unit / root(v.kept)))
        v.status = status(SF_INACCURATE, 0, n);
    return v;
}

/* Judges the one row in `row`, and leaves a in the first vector of scratch. Scratch: that vector,
 * and two more in doubtful cases. */
INLINE verdict judge(triangle whole, sf_rows row, sf_history history, real *a)
{
    triangle r = leading(whole, whole.n - (row.rhs != NULL));
    real *work = a + padded(whole.n);
    verdict v = {success(), 1, 0, 0};
    row_fetch(row, 0, whole.n, a);
    substitute(r, true, a);

    bool singular = false;
    real fallen = 1; /* the largest ratio of a peak to its pivot */
    for (index_t j = 0; j < r.n; j++) {
        v.kept = fused(-a[j], a[j], v.kept);
        if (!likely(v.kept > 0))
            return v.status = status(SF_INDEFINITE, 0, j), v;
        real d = magnitude(pivot(r, j));
        singular |= d == 0;
        if (history.peak && ((real *)history.peak)[j] > fallen * d)
            fallen = ((real *)history.peak)[j] / d;
    }
    index_t overdrawn = singular ? overdrawn_column(r, row, whole.n, a, work) : -1;
    if (overdrawn >= 0)
        return v.status = status(SF_INDEFINITE, 0, overdrawn), v;

    real gamma = root(v.kept);
    if (gamma < PLAINLY_SAFE * fallen)
        v.status = judge_loss(r, history, a, v.kept, work);
    else if (review_due(history, 1))
        v.status = review(r, history, work);
    if (row.rhs && v.status.code != SF_INDEFINITE) {
        v.residual = unexplained(whole, r.n, a[r.n], a) / gamma;
        v = judge_fit(whole, history, a, v, work);
    }
    return v;
}
