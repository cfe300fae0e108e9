/* Many rows against the whole triangle, a batch at a time. */
#ifndef SQRTFILT_UPDATE_BATCH_C
#define SQRTFILT_UPDATE_BATCH_C
#include "../triangle/rows.c"
#include "../triangle/storage.c"
#include "panel.c"
#include "pipeline.c"
#include "reflect.c"
#include "sweep.c"

/* Without `pivoting` it is as stable as any QR factorisation by columns, and is fast even where R
 * is zero; but a light row may lose its digits beside a much heavier one. */
static sweep_result reflect_batch(triangle r, batch w, real sign, bool pivoting, bool commit,
                                  real *row, triangle saved)
{
    sweep_result result = {-1, 0};
    pivoting_rule rule = pivoting ? WHEN_STIFF : NEVER;
    panel h;
    /* A team stops at a panel that needs care, and those tend to come together. So it starts only
     * after one ordinary panel, and starts again only after several. */
    enum { PANELS_AFTER_CARE = 5 };
    for (index_t first = 0, until_team = 1; first < r.n; first += PANEL) {
        if (until_team == 0 && commit)
            first = reflect_together(r, w, first, sign, rule, saved), until_team--;
        if (abandoned(0, 2 * PANEL * (r.n - first) * w.count))
            break;
        index_t width = fewer(PANEL, r.n - first);
        if (nothing_to_reflect(r, w, first, width)) {
            save_rows(saved, r, first, first + width, r.n);
            result.last = 0;
        } else if (panel_build(&h, r, w, first, width, sign, rule)) {
            save_rows(saved, r, first, first + width, first + width);
            if (commit)
                panel_move_diagonal(&h, r, first, width, true);
            reflect_panel(&h, r, w, first, first + PANEL, r.n, sign, commit, saved);
            result.last = h.last, until_team--;
        } else {
            save_rows(saved, r, first, r.n, r.n);
            saved.data = NULL, until_team = PANELS_AFTER_CARE;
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
    for (index_t done = 0; done < rows.count && result.breakdown < 0;) {
        batch w = {work + padded(r.n), next_batch(rows.count - done)};
        for (index_t l = 0; l < w.count; l++)
            row_scatter(rows, done + l, r.n, batch_vector(w, l, 0), w.count);
        sweep_result part = reflect_batch(r, w, sign, true, commit, work, saved);
        saved.data = NULL;
        result = (sweep_result){part.breakdown, length(result.last, part.last)};
        done += w.count;
        if (done < rows.count &&
            interrupted(sf_watcher(), (double)(w.count * (r.n + 32) * (r.n + 32))))
            break;
    }
    return result;
}
#endif
