/* What past downdates have cost.
 *
 * Rounding errors stay as large as they were when the factor held the rows that have since left.
 * The pivots' peaks show much of that loss at no cost, but not a loss in a direction between the
 * parameters, as when a window slides along a trend. That shows in inv(R') W', for the removed rows
 * W; and one random mixture of them is enough to estimate its size. */

/* Rows removed between looks at that mixture, when nothing else is suspicious. */
enum { REVIEW_PERIOD = 64 };

INLINE real peak_of(triangle r, sf_history history, index_t j)
{
    real d = magnitude(pivot(r, j));
    return history.peak ? larger(((const real *)history.peak)[j], d) : d;
}

/* mixture += the rows, each times the next random number. `w` is a scratch vector. */
static void mix_rows(real *mixture, index_t n, sf_rows rows, index_t number, real *w)
{
    for (index_t l = 0; l < rows.count; l++) {
        vec share = splat(probe(number + l));
        row_fetch(rows, l, n, w);
        for (index_t k = 0; k < n; k += LANES)
            store_span(mixture + k, 0, n - k,
                       madd(share, load(w + k), load_span(mixture + k, 0, n - k)));
    }
}

/* u <- inv(R') mixture. Returns its norm, or 0 if the mixture has overflowed. */
static real removed_size(triangle r, const real *mixture, real *u)
{
    memmove(u, mixture, (size_t)r.n * sizeof(real));
    substitute(r, true, u);
    real size = norm(u, r.n);
    return size <= LARGEST ? size : 0;
}

/* Rows cost less in a block, so there the looks are further apart. */
INLINE bool review_due(sf_history history, index_t rows)
{
    index_t period = REVIEW_PERIOD * fewer(rows, 16);
    return history.peak && (history.removals + rows) / period > history.removals / period;
}

/* Whether downdates have made R much less accurate than a fresh factor of its rows would be, and
 * left it under half its digits. If so, names the worst column. Scratch: two vectors. */
static sf_status review(triangle r, sf_history history, real *work)
{
    real *g = work, *u = work + padded(r.n);
    real loss = history.peak && !history.accept_loss ? removed_size(r, history.removed, u) : 0;
    if (loss < 100)
        return success();
    column_norms(r, g, u);
    for (index_t j = 0; j < r.n; j++)
        u[j] = probe(j) / root((real)r.n);
    if (!(loss * weighted_solution_norm(r, u, g) * HALF_DIGITS > 1))
        return success();
    index_t worst = 0;
    for (index_t j = 0; j < r.n; j++)
        worst = magnitude(u[j]) > magnitude(u[worst]) ? j : worst;
    return status(SF_INACCURATE, 0, worst);
}
