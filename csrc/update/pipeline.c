/* Many rows against a large triangle, on several threads.
 *
 * The members of a team take turns to own a band of columns, of both R and W. The owner of a band
 * builds its panels once all earlier ones have reached it, and everyone applies those to their own
 * later bands. Each number meets the same operations as on one thread. */
#ifndef SQRTFILT_UPDATE_PIPELINE_C
#define SQRTFILT_UPDATE_PIPELINE_C
#include "../platform/status.h"
#include "../platform/threads.h"
#include "panel.c"
#include "reflect.c"

enum { BAND_WIDTH = 96, BAND_PANELS = BAND_WIDTH / PANEL };

typedef struct {
    panel at[BAND_PANELS];
    bool idle[BAND_PANELS];
    int count; /* fewer than BAND_PANELS if one could not be built */
} band_panels;

typedef struct {
    triangle r, saved;
    batch w;
    real sign;
    pivoting_rule rule;
    index_t start, bands, reached;
    /* Two for each member. When it comes to fill one again, all the others have shown that they are
     * past it, by building a later band. */
    const band_panels *built[2 * SF_MOST_THREADS];
    _Atomic index_t published;
} pipeline;

static void build_band(pipeline *p, index_t band, band_panels *out, int size)
{
    index_t left = p->start + band * BAND_WIDTH;
    for (out->count = 0; out->count < BAND_PANELS; out->count++) {
        index_t first = left + out->count * PANEL;
        panel *h = out->at + out->count;
        if ((out->idle[out->count] = nothing_to_reflect(p->r, p->w, first, PANEL))) {
            save_rows(p->saved, p->r, first, first + PANEL, p->r.n);
            continue;
        }
        if (abandoned(0, 2 * size * PANEL * (p->r.n - first) * p->w.count) ||
            !panel_build(h, p->r, p->w, first, PANEL, p->sign, p->rule))
            break;
        save_rows(p->saved, p->r, first, first + PANEL, first + PANEL);
        panel_move_diagonal(h, p->r, first, PANEL, true);
        reflect_panel(h, p->r, p->w, first, first + PANEL, left + BAND_WIDTH, p->sign, true,
                      p->saved);
    }
    p->reached = left + out->count * PANEL;
    p->built[band % (2 * size)] = out;
    atomic_store_explicit(&p->published, band + 1, memory_order_release);
}

static void apply_band(const pipeline *p, index_t band, const band_panels *panels, index_t target,
                       int size)
{
    index_t top = p->start + band * BAND_WIDTH, from = p->start + target * BAND_WIDTH;
    index_t to = fewer(from + BAND_WIDTH, p->r.n);
    for (int k = 0; k < panels->count; k++) {
        bool last = k + 1 == panels->count;
        index_t next = last ? top : top + (k + 1) * PANEL, shift = last * size * BAND_WIDTH;
        for (index_t j = from; j < to && !panels->idle[k]; j += TILE_WIDTH) {
            /* These stretches of rows are too short for the hardware to fetch ahead. */
            const real *row = line(p->r, next) + j + shift;
            for (index_t i = 0; p->r.by_rows && i < PANEL; row += line_step(p->r, next + i), i++)
                unrolled_for (int c = 0; c < TILE_WIDTH; c += CACHE_LINE_REALS)
                    __builtin_prefetch(row + c, 1, 2);
            reflect_panel(panels->at + k, p->r, p->w, top + k * PANEL, j, fewer(j + TILE_WIDTH, to),
                          p->sign, true, p->saved);
        }
    }
}

static void run_pipeline(void *context, int rank, int size, void *space)
{
    pipeline *p = context;
    band_panels *own = (band_panels *)aligned(space);
    if (rank == 0)
        build_band(p, 0, own, size);
    for (index_t band = 0; band < p->bands; band++) {
        sf_await(&p->published, band + 1);
        const band_panels *panels = p->built[band % (2 * size)];
        bool whole = panels->count == BAND_PANELS;
        for (index_t target = rank; p->start + target * BAND_WIDTH < p->r.n; target += size) {
            if (target > band)
                apply_band(p, band, panels, target, size);
            if (target == band + 1 && target < p->bands && whole)
                build_band(p, target, own + target / size % 2, size);
        }
        if (!whole)
            return;
    }
}

/* Does the panels from column `first` for as long as they can be built, but never the last, and
 * returns the column that it has reached. That is `first` if threads would not pay. */
static index_t reflect_together(triangle r, batch w, index_t first, real sign, pivoting_rule rule,
                                triangle saved)
{
    index_t rest = r.n - first, bands = (rest - 1) / BAND_WIDTH;
    int most = (int)fewer(sf_threads_for((double)rest * (double)(rest * (w.count + 8))), bands / 2);
    if (most < 2)
        return first;
    pipeline p = {r, saved, w, sign, rule, first, bands, first, {0}, 0};
    sf_run_team(most, run_pipeline, &p, NULL, 2 * sizeof(band_panels) + SF_CACHE_LINE);
    return p.reached;
}
#endif
