/* Taking rows from a factor. */

INLINE void record_peaks(triangle r, sf_history history)
{
    for (index_t j = 0; history.peak && j < r.n; j++)
        ((real *)history.peak)[j] = peak_of(r, history, j);
}

/* Runs one of the methods that find their transformations as they go, and so can break down. */
static index_t hyperbolic_pass(triangle r, sf_rows row, sf_method method, bool commit, real *w)
{
    if (method == SF_HOUSEHOLDER)
        return reflect(r, row, -1, commit, w).breakdown;
    row_fetch(row, 0, r.n, w);
    return sweep(r, (sweep_state){method, -1, 1, r.n}, commit, w).breakdown;
}

/* Takes out the one row in `row`, or changes nothing. */
static sf_status downdate_row(triangle r, sf_rows row, sf_method method, sf_history history,
                              real *residual, real *w)
{
    verdict v = judge(r, row, history, w);
    if (v.status.code != SF_OK)
        return v.status;
    *residual = magnitude(v.residual);
    if (method != SF_ORTHOGONAL) {
        index_t breakdown = hyperbolic_pass(r, row, method, false, w);
        if (breakdown >= 0)
            return status(SF_INDEFINITE, 0, breakdown);
        record_peaks(r, history);
        hyperbolic_pass(r, row, method, true, w);
        return success();
    }
    record_peaks(r, history);
    /* A right-hand side rides along: its row stays out of the sweep, and its entry of w starts
     * as the residual. */
    index_t pivots = r.n - (row.rhs != NULL);
    if (row.rhs) {
        w[pivots] = v.residual * root(v.kept);
        *entry(r, pivots, pivots) = v.e;
    }
    sweep(r, (sweep_state){method, -1, v.kept, pivots}, true, w);
    return success();
}

/* After a downdate of many rows, about the least fraction of the information that any direction
 * has kept. The singular values s of inv(R') W' give those fractions as 1 / (1 + s^2). */
static real least_kept(triangle r, sf_rows rows, real *work)
{
    real *mixture = work, *w = work + padded(r.n);
    memset(mixture, 0, (size_t)padded(r.n) * sizeof(real));
    for (index_t l = 0; l < rows.count; l++) {
        vec share = splat(probe(l));
        row_fetch(rows, l, r.n, w);
        for (index_t j = 0; j < r.n; j += LANES)
            store(mixture + j, madd(share, load(w + j), load(mixture + j)));
    }
    r.n -= rows.rhs != NULL;
    substitute(r, true, mixture);
    real s = norm(mixture, r.n);
    return 1 / fused(s, s, 1);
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

/* Whether a finished downdate of many rows plainly kept most digits in every direction. */
static bool plainly_accurate(triangle r, sf_rows rows, const real *peak, real *work)
{
    shrinkage s = shrinkage_of(r, peak);
    real suspicious = (real)cbrt(EPSILON);
    return s.least_share >= PLAINLY_SAFE &&
           (s.kept >= suspicious || least_kept(r, rows, work) >= suspicious);
}

/* R'R <- R'R - W'W, leaving no pivot negative; or R and the history are unchanged. With a
 * right-hand side, the method must be SF_AUTO or SF_ORTHOGONAL, the last pivot may reach zero, and
 * *residual becomes the root of the fall in its square.
 *
 * Several rows can fail midway, and need a `backup` of sf_backup_size numbers. Reflectors that fail
 * or lose many digits are undone, and the rows are then judged and taken one at a time. */
static sf_status downdate(triangle r, sf_rows rows, sf_method method, sf_history history,
                          double *residual, void *work, void *backup)
{
    real *w = aligned(work), taken = 0;
    bool reflectors = method == SF_HOUSEHOLDER || (method == SF_AUTO && reflectors_pay(r, rows));
    sf_status result = success();
    *residual = 0;
    if (rows.count == 0 || r.n == 0) {
        make_pivots_positive(r);
        return result;
    }
    if (method == SF_AUTO)
        method = SF_ORTHOGONAL;
    if (rows.count == 1) {
        result = downdate_row(r, rows, method, history, &taken, w);
        *residual = taken;
        return result;
    }

    triangle saved = sf_packed((real *)backup + r.n, r.n, r.by_rows);
    sf_history trial = {backup, history.roundings, history.accept_loss};
    copy(saved, r);
    for (index_t j = 0; j < r.n; j++)
        ((real *)trial.peak)[j] = peak_of(r, history, j);
    if (reflectors) {
        sweep_result done = reflect(r, rows, -1, true, w);
        reflectors = done.breakdown < 0 && plainly_accurate(r, rows, trial.peak, w);
        if (reflectors)
            *residual = done.last;
        else
            copy(r, saved);
    }
    /* A loss of accuracy is reported only once every row is known to be removable. */
    for (index_t l = 0; !reflectors && l < rows.count; l++, trial.roundings++) {
        sf_status step = downdate_row(r, rows_slice(rows, l, 1), method, trial, &taken, w);
        if (step.code == SF_INACCURATE) {
            result = status(step.code, l, step.column);
            trial.accept_loss = true;
            step = downdate_row(r, rows_slice(rows, l, 1), method, trial, &taken, w);
        }
        if (step.code != SF_OK) {
            result = status(step.code, l, step.column);
            break;
        }
        *residual = hypot(*residual, taken);
    }
    /* Rows that each lose a little can together lose much, in a direction that no pivot shows. */
    if (!reflectors && result.code == SF_OK && !history.accept_loss) {
        shrinkage s = shrinkage_of(leading(r, r.n - (rows.rhs != NULL)), trial.peak);
        if (s.kept < HALF_DIGITS && least_kept(r, rows, w) < HALF_DIGITS)
            result = status(SF_INACCURATE, rows.count - 1, s.weakest);
    }
    if (result.code != SF_OK)
        copy(r, saved);
    else if (history.peak)
        memcpy(history.peak, trial.peak, (size_t)r.n * sizeof(real));
    return result;
}
