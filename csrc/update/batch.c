/* Many rows against the whole triangle, a batch at a time. */

/* Without `pivoting` it is as stable as any QR factorisation by columns, and is fast even where R
 * is zero; but a light row may lose its digits beside a much heavier one. */
static sweep_result reflect_batch(triangle r, batch w, real sign, bool pivoting, bool commit,
                                  real *row, triangle saved)
{
    sweep_result result = {-1, 0};
    pivoting_rule rule = pivoting ? WHEN_STIFF : NEVER;
    panel h;
    for (index_t first = 0, run = 0; first < r.n; first += PANEL) {
        /* A team stops at a panel that needs care, and those tend to come together. */
        if (run == 1 && commit)
            first = reflect_together(r, w, first, sign, rule, saved), run++;
        index_t width = fewer(PANEL, r.n - first);
        if (nothing_to_reflect(r, w, first, width)) {
            save_rows(saved, r, first, first + width, r.n);
            result.last = 0;
        } else if (panel_build(&h, r, w, first, width, sign, rule)) {
            save_rows(saved, r, first, first + width, first + width);
            if (commit)
                panel_move_diagonal(&h, r, first, width, true);
            reflect_panel(&h, r, w, first, first + PANEL, r.n, sign, commit, saved);
            result.last = h.last, run++;
        } else {
            save_rows(saved, r, first, r.n, r.n);
            saved.data = NULL, run = -4;
            for (index_t j = first; j < first + width; j++)
                if (!reflect_carefully(r, w, j, sign, commit, row, &result.last))
                    return (sweep_result){j, 0};
        }
    }
    return result;
}

/* R'R <- R'R + sign W'W, in equal batches of at most SF_BATCH rows. A downdate that breaks down
 * leaves R half done. As in `sweep`, one batch can be rehearsed without `commit`. If `backup` is
 * not NULL, it receives the old R; in a row layout, as the arithmetic passes over it, which hides
 * most of the cost. Scratch: one vector for each row of a batch, and one more. */
static sweep_result reflect(triangle r, sf_rows rows, real sign, bool commit, real *work,
                            real *backup)
{
    triangle saved = sf_packed(backup, r.n, r.by_rows);
    if (backup && !r.by_rows)
        copy(saved, r), saved.data = NULL;
    sweep_result result = {-1, 0};
    index_t batches = (rows.count + SF_BATCH - 1) / SF_BATCH;
    for (index_t done = 0; batches > 0 && result.breakdown < 0; batches--) {
        batch w = {work + padded(r.n), (rows.count - done) / batches};
        for (index_t l = 0; l < w.count; l++)
            row_spread(rows, done + l, r.n, batch_vector(w, l, 0), w.count);
        sweep_result part = reflect_batch(r, w, sign, true, commit, work, saved);
        saved.data = NULL;
        result = (sweep_result){part.breakdown, length(result.last, part.last)};
        done += w.count;
    }
    return result;
}
