/* Adding rows to a factor. */

/* Whether reflectors beat one sweep for each row. */
INLINE bool reflectors_pay(triangle r, sf_rows rows)
{
    return rows.count > (r.n < 1000 ? 2 : 1);
}

/* R'R <- R'R + W'W, leaving no pivot negative. Returns the norm of what the last pivot took in,
 * which for [R z; 0 e] is the root of the rise in e^2. Cannot fail on finite input whose totals
 * are safe; beyond that, SF_GIVENS overflows only if a column norm of the result does. */
static double update(triangle r, sf_rows rows, sf_method method, void *work)
{
    real *w = aligned(work), residual = 0;
    if (rows.count == 0 || r.n == 0) {
        make_pivots_positive(r);
        return 0;
    }
    if (method == SF_HOUSEHOLDER || (method == SF_AUTO && reflectors_pay(r, rows)))
        return reflect(r, rows, 1, true, w, NULL).last;
    for (index_t l = 0; l < rows.count; l++) {
        row_fetch(rows, l, r.n, w);
        real last = sweep(r, (sweep_state){method, 1, 1, r.n}, true, w).last;
        residual = l == 0 ? magnitude(last) : length(residual, last);
    }
    return residual;
}
